"""A trial's decision points as checked arrays, in an order that does not depend on the order of the input."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
import polars as pl

from dcee_pipeline.errors import DataError, PlanError, TooFewParticipantsError
from dcee_pipeline.estimation.combinations import PER_PROTOCOL
from dcee_pipeline.estimation.draws import Draw, Drawn
from dcee_pipeline.estimation.formulas.formula_values import as_floats
from dcee_pipeline.estimation.linear_algebra import by_parts
from dcee_pipeline.estimation.options import listed
from dcee_pipeline.messages import Message, Text

ROLES = ("outcome", "participant", "treatment", "probability", "eligible", "decision")
_OPTIONAL_ROLES = ("eligible", "decision", "due")
# The probability of treatment, or of each arm but the reference. It is None where it is to be estimated.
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
    not_due: str | None = None  # true on rows whose proximal outcome is missing only because it cannot have come
    overlap: str | int | None = None  # how many earlier outcomes are still open at a decision point
    arms: Sequence[str] = ()  # their names, the reference first; by default their numbers
    computed: Sequence[str] = ()  # the columns that hold an estimator's `expressions`
    earlier: Sequence[str] = ()  # columns of `dropout_controls` that the study knows to precede the treatment
    across: Sequence[Draw] = ()  # other components, at each of whose settings the effect is estimated

    def __post_init__(self) -> None:
        for role in (*ROLES, "due"):
            if role == "probability":
                faulty = [value for value in listed(self.probability) if not isinstance(value, str | Real)]
            else:
                name = getattr(self, role)
                is_allowed = isinstance(name, str) or (name is None and role in _OPTIONAL_ROLES)
                faulty = [] if is_allowed else [name]
            if faulty:
                raise PlanError(f"`{role}` must be the name of a column, not {faulty[0]!r:.60}.")

    @classmethod
    def of(cls, outcome: "str | Roles") -> "Roles":
        """Return these roles, or for an outcome's name, the standard ones."""
        return outcome if isinstance(outcome, Roles) else cls(outcome)

    @property
    def columns(self) -> set[str]:
        """Every column that has a role."""
        of_draws = (name for draw in self.across for name in draw.columns)
        values = (*vars(self).values(), *listed(self.probability), *self.computed, *of_draws)
        return {value for value in values if isinstance(value, str)}


@dataclass(frozen=True)
class Rows:
    """Decision points, sorted by participant and then by decision."""

    roles: Roles
    table: pl.DataFrame
    ids: pl.Series  # (participants,) as text, sorted
    member: np.ndarray  # (rows,) each row's position in `ids`

    @cached_property
    def starts(self) -> np.ndarray:
        """Each participant's first row, as (participants,)."""
        return np.searchsorted(self.member, np.arange(len(self.ids)))

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sum (rows, ...) to (participants, ...)."""
        return np.add.reduceat(values, self.starts, axis=0)

    def has_any(self, rows: np.ndarray) -> np.ndarray:
        """Return the (participants,) mask of those who have any of the rows in a (rows,) mask."""
        return np.logical_or.reduceat(rows, self.starts)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Repeat (participants,) to (rows,)."""
        return values.repeat(np.diff(self.starts, append=len(self.member)))

    def never_varies(self, values: np.ndarray) -> bool:
        """Say whether each participant has one value, missing ones aside."""
        return not (np.fmax.reduceat(values, self.starts) > np.fmin.reduceat(values, self.starts)).any()

    def refuse(self, bad: np.ndarray, fault: Text, remedy: str, column: str | None = None) -> None:
        """Stop if any row is bad, naming the first such row and its value in `column`."""
        if not bad.any():
            return
        row = int(bad.argmax())
        count = int(bad.sum())
        place = Message("participant '{participant}'", participant=self.ids[int(self.member[row])])
        if self.roles.decision is not None:
            place += f" at {self.roles.decision} " + Message.value(str(self.table[self.roles.decision][row]))
        if column is not None:
            value = self.table[column][row]
            place += ", where it is " + ("missing" if value is None else Message.value(repr(value)))
        rows = "1 decision point: " if count == 1 else f"{count:,} decision points, the first being "
        raise DataError(
            Message("{fault} on {rows}{place}. {remedy}", fault=fault, rows=rows, place=place, remedy=remedy)
        )

    def numbers(self, name: str, role: str) -> np.ndarray:
        """Return a column as floats, with NaN where it is missing. `role` is what an error calls it."""
        column = self.table[name]
        if column.dtype.is_numeric():
            return as_floats(column)
        text = column.cast(pl.String).str.strip_chars()
        numbers = text.cast(pl.Float64, strict=False)
        is_unreadable = (numbers.is_null() & text.is_not_null()).to_numpy()
        fault = Message("The {role} '{column}' is not a number", role=role, column=name)
        self.refuse(is_unreadable, fault, "Convert the column to numbers.", name)
        return numbers.to_numpy()


@dataclass(frozen=True)
class Trial(Rows):
    """Decision points with their randomization and their outcome."""

    eligible: np.ndarray  # (rows,) bool
    treatment: np.ndarray  # (rows,) the arm's number as logged, where 0.0 is the reference
    probabilities: np.ndarray  # (arms − 1, rows) of each arm but the reference; a placeholder where ineligible
    outcome: np.ndarray  # (rows,) NaN where missing
    teams: pl.Series | None  # (participants,) as text
    draws: Sequence[Drawn] = ()  # of the components in `roles.across`

    @property
    def arms(self) -> list[str]:
        """The arms' names, the reference first."""
        return list(self.roles.arms) or [str(arm) for arm in range(len(self.probabilities) + 1)]

    @property
    def compared_arms(self) -> list[str]:
        """What each effect's terms start with. With two arms there is one effect, which needs no name."""
        return [f"arm[{name}]" for name in self.arms[1:]] if len(self.probabilities) > 1 else []

    @property
    def probability(self) -> np.ndarray:
        """The (rows,) probability of any arm but the reference."""
        return self.probabilities.sum(axis=0) if len(self.probabilities) > 1 else self.probabilities[0]

    def probability_of(self, arm: int, rows: slice = slice(None)) -> np.ndarray:
        """Return the probability of one arm on these rows."""
        if arm == 0:
            return np.asarray(1 - self.probabilities[:, rows].sum(axis=0))
        return self.probabilities[arm - 1, rows]

    @cached_property
    def assigned(self) -> np.ndarray:
        """The (arms, rows) mask of the arm that each row was given."""
        return self.treatment == np.arange(len(self.arms))[:, None]

    @property
    def flips(self) -> np.ndarray:
        """The coin flips I (A − p), as (arms − 1, rows). They have mean zero given any history."""
        return self.eligible * (self.assigned[1:] - self.probabilities)

    def followed(self, arm: int) -> np.ndarray:
        """Return ρ, as (rows,): 1 / p where this arm was drawn, 0 where another was, and 1 where nothing was drawn."""
        is_drawn = self.assigned[arm]

        def of_rows(rows: slice) -> np.ndarray:
            return np.where(self.eligible[rows], is_drawn[rows] / self.probability_of(arm, rows), 1)

        return by_parts(of_rows, len(is_drawn))

    @property
    def contrasts(self) -> np.ndarray:
        """The weights ρₐ − ρ₀, as (arms − 1, rows). Times an outcome, their mean is each arm's effect on it."""
        return np.array([self.followed(arm) - self.followed(0) for arm in range(1, len(self.arms))])

    @property
    def has_outcome(self) -> np.ndarray:
        """The (participants,) mask of those who have their distal outcome."""
        return ~np.isnan(self.outcome[self.starts])

    @property
    def analysed(self) -> np.ndarray:
        """The (rows,) mask of the rows that are there for their own sake, and not only to be looked ahead to."""
        if self.roles.analysed is None:
            return np.ones_like(self.eligible)
        return np.asarray(self.table[self.roles.analysed].to_numpy() > 0)

    @cached_property
    def units(self) -> pl.Series:
        """The sorted ids of what is independent: teams, or else participants."""
        return self.ids if self.teams is None else self.teams.unique().sort()

    @property
    def unit_name(self) -> str:
        """What a message calls one of the `units`."""
        return "participant" if self.teams is None else "team"

    def place_among(self, units: pl.Series) -> np.ndarray:
        """Return the position of each participant's unit among these sorted ids."""
        own_units = self.ids if self.teams is None else self.teams
        return units.search_sorted(own_units).to_numpy().astype(np.int64)

    @cached_property
    def team_numbers(self) -> np.ndarray | None:
        """Each participant's team, counted from 0, if there are teams."""
        return None if self.teams is None else self.place_among(self.units)

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        """Sum (participants, ...) to (units, ...)."""
        return sum_by_team(values, self.team_numbers)

    def decisions(self, needed_by: str) -> np.ndarray:
        """Return each row's decision number. `needed_by` is what an error says needs them."""
        name = self.roles.decision
        if name is None or self.table[name].dtype.is_temporal():
            raise PlanError(f"{needed_by} needs the column that numbers decision points. Name it as `decision`.")
        numbers = self.numbers(name, "decision")
        self.refuse(numbers % 1 != 0, f"The decision '{name}' is not a whole number", "Number them 1, 2, 3.", name)
        return numbers.astype(np.int64)

    def later_rows(self, count: int, needed_by: str) -> Iterator[np.ndarray]:
        """Yield, for 1 to `count` decision numbers later, each row's position then, or −1 where the log has none."""
        decision = self.decisions(needed_by)
        steps_within_logs = np.diff(decision)[np.diff(self.member) == 0]
        if steps_within_logs.size and steps_within_logs.min() > 1:
            raise DataError(
                f"{needed_by} counts in steps of 1, and '{self.roles.decision}' has none. Number it 1, 2, 3."
            )
        # Participants' keys lie so far apart that no step from one's log reaches the next one's.
        key = self.member * (np.ptp(decision) + count + 1) + (decision - decision.min())
        for step in range(1, count + 1):
            nearest = np.minimum(np.searchsorted(key, key + step), len(key) - 1)
            yield np.where(key[nearest] == key + step, nearest, -1)

    def keep(self, rows: np.ndarray) -> "Trial":
        """Return the trial of the rows in a mask. A participant with none of them is left out."""
        if rows.all():
            return self
        present, member = np.unique(self.member[rows], return_inverse=True)
        return replace(
            self,
            table=self.table.filter(rows),
            ids=self.ids.gather(present),
            member=member,
            eligible=self.eligible[rows],
            treatment=self.treatment[rows],
            probabilities=self.probabilities[..., rows],
            outcome=self.outcome[rows],
            teams=None if self.teams is None else self.teams.gather(present),
            draws=[draw.keep(rows) for draw in self.draws],
        )

    def require_outcomes(self, among: np.ndarray | bool = True) -> None:
        """Stop unless every arm has an eligible row with an outcome, among the rows in a mask."""
        has_outcome = among & ~np.isnan(self.outcome)
        if not has_outcome.any():
            raise TooFewParticipantsError(
                Message("No participant has the outcome '{outcome}'.", outcome=self.roles.outcome)
            )
        for arm, is_assigned in enumerate(self.assigned):
            if not (self.eligible & has_outcome & is_assigned).any():
                # Keeping only the rows whose prompt was opened leaves none untreated.
                per_protocol = "" if arm else f" {PER_PROTOCOL}"
                raise TooFewParticipantsError(
                    f"No eligible decision point with an outcome is {self.arm_words(arm)} ('{self.roles.treatment}' = "
                    f"{self.arms[arm]}), so there is nothing to compare. Check the treatment and eligibility columns, "
                    f"or wait for more data.{per_protocol}"
                )

    def require_varying_outcome(self) -> None:
        """Stop a search for differences in the effect if the outcome has only one value."""
        if np.ptp(self.outcome) == 0:
            template = "The outcome '{outcome}' never varies, so there is nothing to find."
            raise TooFewParticipantsError(Message(template, outcome=self.roles.outcome))

    def arm_words(self, arm: int) -> str:
        """Return what a message says of a row in this arm, such as "treated"."""
        if self.compared_arms:
            return f"in the arm {self.arms[arm]}"
        return "treated" if arm else "untreated"


def sum_by_team(values: np.ndarray, teams: np.ndarray | None) -> np.ndarray:
    """Sum (participants, ...) to (teams, ...), by each one's team number. Without teams, nothing is summed."""
    if teams is None:
        return values
    sums = np.zeros((teams.max() + 1, *values.shape[1:]))
    np.add.at(sums, teams, values)
    return sums
