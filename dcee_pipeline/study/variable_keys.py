"""The forms of features and outcomes."""

from datetime import timedelta
from typing import Annotated, Any, Self

from pydantic import Field, FiniteFloat, field_validator, model_validator

from dcee_pipeline.study.expressions import Expression, columns_in
from dcee_pipeline.study.value_types import (
    MAX_DAYS,
    Aggregate,
    DayRange,
    Name,
    Range,
    Section,
    Window,
    WindowOrAll,
    told_apart_by_key,
)


class Variable(Section):
    """A feature or an outcome."""

    @property
    def inputs(self) -> tuple[str, ...]:
        """The columns that this is computed from. A sensor's samples are not columns."""
        return ()

    @property
    def needs_time(self) -> bool:
        """Whether this can be computed only if the decision points have times."""
        return isinstance(self, SensorVariable)


class BaseFeature(Variable):
    """The keys that every feature has."""

    fill: FiniteFloat | str | None = None
    """What replaces a missing value."""


class SensorWindow(BaseFeature):
    """A summary of the samples that ended by the decision point."""

    sensor: Name
    """The name of a sensor."""
    window: Window
    """How far back from the decision point: a duration, or for a column `all`."""
    aggregate: Aggregate
    """How the values are summarized: sum, mean, min, max, count or last."""
    fill_empty_days: bool | None = None
    """Whether to fill a window whose rows are all empty. Unless set, it fills and warns."""


class ColumnWindow(BaseFeature):
    """A summary of a column over earlier decision points."""

    column: Name
    """A column of the decision log."""
    window: WindowOrAll
    """How far back from the decision point: a duration, or for a column `all`."""
    aggregate: Aggregate
    """How the values are summarized: sum, mean, min, max, count or last."""

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.column,)

    @property
    def needs_time(self) -> bool:
        return self.window != "all"


class Lag(BaseFeature):
    """A column's value some decision points earlier."""

    lag: Name
    """The column whose earlier value is taken."""
    by: Annotated[int, Field(ge=1, le=1_000_000)] = 1
    """How many decision points earlier."""

    @field_validator("by", mode="before")
    @classmethod
    def _looks_back(cls, by: Any) -> Any:
        if isinstance(by, int) and by < 0:
            raise ValueError(
                f"A feature cannot see a later row. Under proximal_outcomes, write {{column, lead: {-by}}}."
            )
        return by

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.lag,)


class Since(BaseFeature):
    """Minutes since a 0/1 column was last 1."""

    since: Name
    """The 0/1 column from whose last 1 the minutes are counted."""

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.since,)

    @property
    def needs_time(self) -> bool:
        return True


class RowExpression(BaseFeature):
    """A SQL expression on this row alone."""

    expr: Expression
    """A SQL expression."""

    @property
    def inputs(self) -> tuple[str, ...]:
        return columns_in(self.expr)


class BaseOutcome(Variable):
    """The keys that every outcome has."""

    label: Name | None = None
    """What the report calls this outcome."""
    unit: Name | None = None
    """The outcome's unit, such as `steps a day`."""
    transform: Expression | None = None
    """SQL on `value`, applied last: `ln(value + 0.5)`, `value > 0`."""

    @field_validator("transform")
    @classmethod
    def _reads_the_value_alone(cls, sql: str | None) -> str | None:
        if sql is not None and columns_in(sql) != ("value",):
            raise ValueError("A transform is SQL on `value` alone, as in ln(value + 0.5).")
        return sql


class SummaryOutcome(BaseOutcome):
    """The keys of an outcome that aggregates many values of a participant."""

    days: DayRange | None = None
    """The study days that count; all by default."""
    aggregate: Aggregate
    """How the values are summarized: sum, mean, min, max, count or last."""
    min_count: Annotated[int, Field(ge=1)] = 1
    """With fewer values than this the outcome is missing."""
    worn_at_least: FiniteFloat | None = None
    """The least daily value that counts as worn. Lower ones are missing."""


class SensorOutcome(SummaryOutcome):
    """A summary over days of a sensor's daily values."""

    sensor: Name
    """The name of a sensor."""
    daily: Aggregate
    """How each local day's samples are summarized."""


class ColumnOutcome(SummaryOutcome):
    """A summary of a column of the decision log."""

    column: Name
    """A column of the decision log."""
    decisions: Range | None = None
    """The decision points that count; all by default."""

    @model_validator(mode="after")
    def _has_one_range(self) -> Self:
        if self.days and self.decisions:
            raise ValueError("Give 'days' or 'decisions', not both.")
        return self

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.column,)

    @property
    def needs_time(self) -> bool:
        return self.days is not None


class ParticipantOutcome(BaseOutcome):
    """A column of the participant table, such as an exit survey."""

    participant_column: Name
    """A column of the participant table or a survey."""

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.participant_column,)


class ComputedOutcome(BaseOutcome):
    """SQL on participant columns, survey columns and the outcomes above it."""

    expr: Expression
    """A SQL expression."""

    @property
    def inputs(self) -> tuple[str, ...]:
        return columns_in(self.expr)


class ProximalSamples(BaseOutcome):
    """The keys of a proximal outcome that aggregates a sensor's samples."""

    sensor: Name
    """The name of a sensor."""
    aggregate: Aggregate
    """How the values are summarized: sum, mean, min, max, count or last."""
    fill: FiniteFloat | None = None
    """The value of a window or day that has ended with no samples."""
    fill_empty_days: bool | None = None
    """Whether to fill on a day with no sample at all, or where all rows are empty. Unless set, it fills and warns."""


class ProximalWindow(ProximalSamples):
    """A summary of the samples in a window that starts at the decision point."""

    window: Window
    """How far forward from the decision point."""

    @property
    def delay(self) -> timedelta:
        """How long after its decision point the value is complete."""
        return self.window


class ProximalDay(ProximalSamples):
    """A summary of the samples that start on a local calendar day."""

    day: Annotated[int, Field(ge=0, le=MAX_DAYS)]
    """0 is the decision point's own day, and 1 the next."""

    @property
    def delay(self) -> timedelta:
        """How long after its decision point the value is complete, at whatever hour that point is."""
        return timedelta(days=self.day + 1)


class ProximalColumn(BaseOutcome):
    """A column of the decision log."""

    column: Name
    """A column of the decision log."""
    lead: Annotated[int, Field(ge=0, le=1_000_000)] = 0
    """How many decision points later its value is taken."""

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.column,)

    @property
    def is_as_logged(self) -> bool:
        """Whether the outcome is just the row's own value of the column, and so needs no column of its own."""
        return not self.lead and not self.transform


SensorVariable = SensorWindow | SensorOutcome | ProximalSamples


Feature = Annotated[
    SensorWindow | ColumnWindow | Lag | Since | RowExpression,
    told_apart_by_key(sensor=SensorWindow, column=ColumnWindow, lag=Lag, since=Since, expr=RowExpression),
]
Outcome = Annotated[
    SensorOutcome | ColumnOutcome | ParticipantOutcome | ComputedOutcome,
    told_apart_by_key(
        sensor=SensorOutcome, column=ColumnOutcome, participant_column=ParticipantOutcome, expr=ComputedOutcome
    ),
]
ProximalOutcome = Annotated[
    ProximalWindow | ProximalDay | ProximalColumn,
    told_apart_by_key(day=ProximalDay, sensor=ProximalWindow, column=ProximalColumn),
]
