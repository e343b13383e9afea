"""The draws of other randomized components, as they stand on an analysis's rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from dcee_pipeline.errors import PlanError, suggestion
from dcee_pipeline.estimation.options import listed

_KEYS = ("treatment", "probability", "eligible")
_EXAMPLE = "{'treatment': 'b', 'probability': 0.5}"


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


@dataclass(frozen=True)
class Drawn:
    """Another component's draws as checked arrays, with a value for each of a trial's rows."""

    name: str
    arms: Sequence[str]  # their names, the reference first
    eligible: np.ndarray  # (rows,) bool
    treatment: np.ndarray  # (rows,) the arm's number as logged
    probabilities: np.ndarray  # (arms − 1, rows) of each arm but the reference; a placeholder where ineligible

    @property
    def assigned(self) -> np.ndarray:
        """The (arms, rows) mask of the arm that was drawn for each row. An ineligible row has none."""
        return self.eligible & (self.treatment == np.arange(len(self.arms))[:, None])

    @property
    def flips(self) -> np.ndarray:
        """The coin flips I (B − q), as (arms − 1, rows)."""
        return self.assigned[1:] - self.eligible * self.probabilities

    def followed(self, arm: int) -> np.ndarray:
        """Return ρ, as (rows,): 1 / q where this arm was drawn, 0 where another was, and 1 where nothing was drawn."""
        probability = self.probabilities[arm - 1] if arm else 1 - self.probabilities.sum(axis=0)
        return np.where(self.eligible, (self.treatment == arm) / probability, 1)

    def keep(self, rows: np.ndarray) -> "Drawn":
        """Return the draws of the rows in a mask."""
        return replace(
            self,
            eligible=self.eligible[rows],
            treatment=self.treatment[rows],
            probabilities=self.probabilities[:, rows],
        )


def draws_from_argument(across: Any) -> tuple[Draw, ...]:
    """Return the draws that a Python function's `across` describes: one mapping, a list of them, or None."""
    draws = tuple(map(_draw_from_mapping, listed(across)))
    names = [draw.name for draw in draws]
    for name in names:
        if names.count(name) > 1:
            raise PlanError(f"across lists the treatment '{name}' twice. List each component once.")
    return draws


def _draw_from_mapping(given: Any) -> Draw:
    if not isinstance(given, Mapping):
        raise PlanError(f"across takes a mapping such as {_EXAMPLE}, or a list of them, not {given!r:.60}.")
    for key in given:
        if key not in _KEYS:
            raise PlanError(f"across has no key '{key}'. {suggestion(str(key), _KEYS)}")
    treatment = given.get("treatment")
    probabilities = listed(given.get("probability"))
    eligible = given.get("eligible")
    if treatment is None or not probabilities:
        raise PlanError(f"across needs the other component's treatment and its probability, as in {_EXAMPLE}.")
    if not isinstance(treatment, str) or not isinstance(eligible, str | None):
        raise PlanError("In across, `treatment` and `eligible` must be the names of columns.")
    if not all(isinstance(value, str | Real) for value in probabilities):
        raise PlanError("In across, `probability` must be a column, a number, or a list with one for each arm but 0.")
    return Draw(treatment, treatment, given["probability"], eligible)
