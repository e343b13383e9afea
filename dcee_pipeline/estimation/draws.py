"""The draws of other randomized components, as they stand on an analysis's rows."""

from collections.abc import Sequence
from dataclasses import dataclass

from dcee_pipeline.estimation.options import listed


@dataclass(frozen=True)
class Draw:
    """Which columns hold another component's draw. Each value is repeated on every row that the draw stands for."""

    name: str  # what the terms call it
    treatment: str
    probability: str | float | Sequence[str | float]  # with more than two arms, of each but the reference
    eligible: str | None = None  # 0 where nothing was drawn, or nothing yet; by default something always was
    arms: Sequence[str] = ()  # their names, the reference first; by default their numbers

    @property
    def columns(self) -> set[str]:
        """Every column that it names."""
        values = (self.treatment, self.eligible, *listed(self.probability))
        return {value for value in values if isinstance(value, str)}
