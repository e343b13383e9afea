"""A trial's decision points as checked arrays, in an order that does not depend on the order of the input."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
import polars as pl

from dcee_pipeline.errors import DataError, PlanError, TooFewParticipantsError
from dcee_pipeline.estimation.formulas.formula_values import as_floats
from dcee_pipeline.estimation.linear_algebra import by_parts
from dcee_pipeline.estimation.options import listed

ROLES = ("outcome", "participant", "treatment", "probability", "eligible", "decision")
# That of treatment, or of each arm but the reference. None where it is to be estimated.
Probability = str | float | Sequence[str | float] | None


@dataclass(frozen=True)
class Roles:
    """Which column is which. The defaults are the pipeline's standard names."""

    outcome: str
    participant: str = "participant"
    treatment: str = "treatment"
    probability: Probability = "probability"
    eligible: str | None = "eligible"
    decision: str | None = "decision"
    analysed: str | None = None  # false on rows that are there only for the decision points before them to look at
    due: str | None = None  # how far the calendar has let each participant get
    overlap: str | int | None = None  # how many earlier outcomes are still open at a decision point
    arms: Sequence[str] = ()  # their names, the reference first; by default their numbers
    computed: Sequence[str] = ()  # the columns that hold a kind's `expressions`

    def __post_init__(self) -> None:
        for role in (*ROLES, "due"):
            for name in listed(self.probability) if role == "probability" else [getattr(self, role)]:
                optional = name is None and role in ("eligible", "decision", "due")
                if not (isinstance(name, str) or optional or (role == "probability" and isinstance(name, Real))):
                    raise PlanError(f"`{role}` must be the name of a column, not {name!r:.60}.")

    @classmethod
    def of(cls, outcome: "str | Roles") -> "Roles":
        return outcome if isinstance(outcome, Roles) else cls(outcome)

    @property
    def columns(self) -> set[str]:
        return {
            name for name in (*vars(self).values(), *listed(self.probability), *self.computed) if isinstance(name, str)
        }


@dataclass(frozen=True)
class Rows:
    """Decision points sorted by participant and then by decision."""

    roles: Roles
    table: pl.DataFrame
    ids: pl.Series  # (participants,) as text, sorted
    member: np.ndarray  # (rows,) each row's position in `ids`

    @cached_property
    def starts(self) -> np.ndarray:
        """(participants,) each one's first row."""
        return np.searchsorted(self.member, np.arange(len(self.ids)))

    def totals(self, values: np.ndarray) -> np.ndarray:
        """(rows, ...) summed to (participants, ...)."""
        return np.add.reduceat(values, self.starts, axis=0)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """(participants,) repeated to (rows,)."""
        return values.repeat(np.diff(self.starts, append=len(self.member)))

    def never_varies(self, values: np.ndarray) -> bool:
        """Whether each participant has one value, missing ones aside."""
        return not (np.fmax.reduceat(values, self.starts) > np.fmin.reduceat(values, self.starts)).any()

    def refuse(self, bad: np.ndarray, fault: str, remedy: str, column: str | None = None) -> None:
        """Raise if any row is bad, naming the first, and its value in `column`."""
        if not bad.any():
            return
        row, count = int(bad.argmax()), int(bad.sum())
        place = f"participant '{self.ids[int(self.member[row])]}'"
        if self.roles.decision is not None:
            place += f" at {self.roles.decision} {self.table[self.roles.decision][row]}"
        if column is not None:
            value = self.table[column][row]
            place += ", where it is " + ("missing" if value is None else repr(value))
        rows = "1 decision point: " if count == 1 else f"{count:,} decision points, the first being "
        raise DataError(f"{fault} on {rows}{place}. {remedy}")

    def numbers(self, name: str, role: str) -> np.ndarray:
        """A numeric column, with NaN where it is missing."""
        column = self.table[name]
        if column.dtype.is_numeric():
            return as_floats(column)
        text = column.cast(pl.String).str.strip_chars()
        numbers = text.cast(pl.Float64, strict=False)
        unreadable = (numbers.is_null() & text.is_not_null()).to_numpy()
        self.refuse(unreadable, f"The {role} '{name}' is not a number", "Convert the column to numbers.", name)
        return numbers.to_numpy()


@dataclass(frozen=True)
class Trial(Rows):
    eligible: np.ndarray  # (rows,) bool
    treatment: np.ndarray  # (rows,) the arm's number as logged, where 0.0 is the reference
    probabilities: (
        np.ndarray
    )  # (arms − 1, rows) of each arm but the reference; all equal where ineligible, and never used
    outcome: np.ndarray  # (rows,) NaN where missing
    teams: pl.Series | None  # (participants,) as text

    @property
    def arms(self) -> list[str]:
        return list(self.roles.arms) or [str(arm) for arm in range(len(self.probabilities) + 1)]

    @property
    def compared_arms(self) -> list[str]:
        """What each effect's terms start with. With two arms there is one effect, which needs no name."""
        return [f"arm[{name}]" for name in self.arms[1:]] if len(self.probabilities) > 1 else []

    @property
    def probability(self) -> np.ndarray:
        """(rows,) of any arm but the reference."""
        return self.probabilities.sum(axis=0) if len(self.probabilities) > 1 else self.probabilities[0]

    def probability_of(self, arm: int, rows: slice = slice(None)) -> np.ndarray:
        return np.asarray(self.probabilities[arm - 1, rows] if arm else 1 - self.probabilities[:, rows].sum(axis=0))

    @cached_property
    def assigned(self) -> np.ndarray:
        """(arms, rows) bool."""
        return self.treatment == np.arange(len(self.arms))[:, None]

    @property
    def flips(self) -> np.ndarray:
        """(arms − 1, rows) I (A − p): the coin flips, which have mean zero given any history."""
        return self.eligible * (self.assigned[1:] - self.probabilities)

    def followed(self, arm: int) -> np.ndarray:
        """(rows,) ρ: 1 / p where this arm was drawn, 0 where another was, and 1 where nothing was drawn."""
        drawn = self.assigned[arm]
        return by_parts(lambda at: np.where(self.eligible[at], drawn[at] / self.probability_of(arm, at), 1), len(drawn))

    @property
    def contrasts(self) -> np.ndarray:
        """(arms − 1, rows) ρₐ − ρ₀. Times an outcome, its mean is each arm's effect on that outcome."""
        return np.array([self.followed(arm) - self.followed(0) for arm in range(1, len(self.arms))])

    @property
    def has_outcome(self) -> np.ndarray:
        """(participants,) for a distal outcome."""
        return ~np.isnan(self.outcome[self.starts])

    @property
    def analysed(self) -> np.ndarray:
        return self.table[self.roles.analysed].to_numpy() > 0 if self.roles.analysed else np.ones_like(self.eligible)

    @cached_property
    def units(self) -> pl.Series:
        """The ids of what is independent, sorted: teams, or else participants."""
        return self.ids if self.teams is None else self.teams.unique().sort()

    @property
    def unit_name(self) -> str:
        return "participant" if self.teams is None else "team"

    def place_among(self, units: pl.Series) -> np.ndarray:
        """(participants,) the position of each one's unit."""
        return units.search_sorted(self.ids if self.teams is None else self.teams).to_numpy().astype(np.int64)

    @cached_property
    def team_numbers(self) -> np.ndarray | None:
        return None if self.teams is None else self.place_among(self.units)

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        """(participants, ...) summed to (units, ...)."""
        return sum_by_team(values, self.team_numbers)

    def decisions(self, needed_by: str) -> np.ndarray:
        """(rows,) their numbers."""
        if (name := self.roles.decision) is None or self.table[name].dtype.is_temporal():
            raise PlanError(f"{needed_by} needs the column that numbers decision points. Name it as `decision`.")
        numbers = self.numbers(name, "decision")
        self.refuse(numbers % 1 != 0, f"The decision '{name}' is not a whole number", "Number them 1, 2, 3.", name)
        return numbers.astype(np.int64)

    def later_rows(self, count: int, needed_by: str) -> Iterator[np.ndarray]:
        """For 1 to `count` decision numbers later: each row's position then, or −1 where the log has none."""
        decision = self.decisions(needed_by)
        if (steps := np.diff(decision)[np.diff(self.member) == 0]).size and steps.min() > 1:
            raise DataError(
                f"{needed_by} counts in steps of 1, and '{self.roles.decision}' has none. Number it 1, 2, 3."
            )
        key = self.member * (np.ptp(decision) + count + 1) + (decision - decision.min())
        for step in range(1, count + 1):
            found = np.minimum(np.searchsorted(key, key + step), len(key) - 1)
            yield np.where(key[found] == key + step, found, -1)

    def keep(self, rows: np.ndarray) -> "Trial":
        if rows.all():
            return self
        present, member = np.unique(self.member[rows], return_inverse=True)
        arrays = {
            name: getattr(self, name)[..., rows] for name in ("eligible", "treatment", "probabilities", "outcome")
        }
        ids, teams = self.ids.gather(present), None if self.teams is None else self.teams.gather(present)
        return replace(self, table=self.table.filter(rows), ids=ids, teams=teams, member=member, **arrays)

    def observed(self) -> "Trial":
        """The rows with an outcome, which must hold every arm."""
        self.require_outcomes()
        return self.keep(~np.isnan(self.outcome))

    def require_outcomes(self) -> None:
        if not (has_outcome := ~np.isnan(self.outcome)).any():
            raise TooFewParticipantsError(f"No participant has the outcome '{self.roles.outcome}'.")
        for arm, rows in enumerate(self.assigned):
            if not (self.eligible & has_outcome & rows).any():
                raise TooFewParticipantsError(
                    f"No eligible decision point with an outcome is {self.arm_words(arm)} ('{self.roles.treatment}' = "
                    f"{self.arms[arm]}), so there is nothing to compare. Check the treatment and eligibility columns, "
                    "or wait for more data."
                )

    def arm_words(self, arm: int) -> str:
        if self.compared_arms:
            return f"in the arm {self.arms[arm]}"
        return "treated" if arm else "untreated"


def sum_by_team(values: np.ndarray, teams: np.ndarray | None) -> np.ndarray:
    """(participants, ...) summed to (teams, ...), by each one's team number. Without teams, nothing is summed."""
    if teams is None:
        return values
    sums = np.zeros((teams.max() + 1, *values.shape[1:]))
    np.add.at(sums, teams, values)
    return sums
