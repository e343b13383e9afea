"""What a fit really did, which may differ from what its options asked for."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self


@dataclass(frozen=True, kw_only=True)
class FitRecord:
    """The facts from which an analysis's methods are written. It holds no id and no estimate."""

    participants: int  # those analysed: the N of every output
    scale: str  # the name of a `Scale`
    variance: str  # the name of the `VarianceMethod` that was used
    teams: int | None = None  # of the analysed participants, if the variance is over teams

    # These come from the selection of rows.
    decision_points: int = 0  # those analysed
    eligible_points: int = 0  # of the analysed decision points
    outcome_per_participant: bool = True
    participants_with_outcome: int = 0  # of the analysed participants
    missing_outcomes: int = 0  # participants with no outcome, or for a proximal one, eligible decision points
    imputed_outcomes: int = 0  # those of them that were imputed, and analysed

    imputation_model: str | None = None  # in words, if any outcome was imputed
    missing_information: list[float] = field(default_factory=list)  # then, its fraction in each average effect
    controls: str | None = None  # the formula that was adjusted for; None if the outcome was not modelled
    imputed_controls: list[str] = field(default_factory=list)  # the variables whose gaps were filled with their mean
    folds: int | None = None  # None without cross-fitting
    across: dict[str, list[str]] = field(default_factory=dict)  # the other components that were set, and their arms
    participants_by_setting: dict[str, int] = field(default_factory=dict)  # those who have weight in each
    units_by_setting: dict[str, int] = field(default_factory=dict)  # the same, or with clusters, their teams
    alike_settings: list[list[str]] = field(default_factory=list)  # the pairs that no analysed draw parts
    undrawn_shares: dict[str, float] = field(default_factory=dict)  # of the rows used, for each component of `across`
    compares_regimes: bool = False  # whether `across` listed the analysed component itself
    figures: dict[str, float] = field(default_factory=dict)  # what only one part needs for its sentences

    @property
    def has_one_draw_each(self) -> bool:
        """Whether every participant has a single analysed decision point, as for a component that is drawn once."""
        return self.decision_points == self.participants

    def as_json(self) -> dict[str, Any]:
        """Return the record as a version's manifest holds it."""
        return asdict(self)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        """Read a record from a manifest, leaving out any fact that this release does not know."""
        known = {fact.name for fact in fields(cls)}
        return cls(**{name: value for name, value in stored.items() if name in known})
