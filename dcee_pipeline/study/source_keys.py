"""Where the logs are, and how to read them."""

import codecs
import re
from collections.abc import Iterable
from datetime import timedelta
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, WithJsonSchema, field_validator, model_validator

from dcee_pipeline.buckets import checked_url, is_url
from dcee_pipeline.estimation.options import listed
from dcee_pipeline.study.expressions import CellExpression, columns_in
from dcee_pipeline.study.value_types import Duration, Name, Section, Window, told_apart_by_key

TIME_FORMAT_WORDS = ("day_first", "month_first", "excel")
LAST_HEADER_LINE = 10_000
ROUNDING = 0.005  # how far from 1 the probabilities of all the arms may add up
# The keys, of any kind of source, that name columns.
_ROLES = (
    *("participant", "id", "enrolled", "withdrew", "withdrawal_reason", "devices", "time", "zone"),
    *("order", "treatment", "probability", "eligible"),
    *("value", "end", "duration", "key", "prefer"),
)


def _columns_named_by(value: Any) -> list[str]:
    """Return the columns that a key's value names: one, several, or none if it is a number or is not given."""
    if isinstance(value, str):
        return [value]
    return list(value) if isinstance(value, tuple | dict) else []


def _strictly_inside(value: Any) -> Any:
    """Refuse a probability that is a number outside (0, 1). Any other text is a column's name."""
    if isinstance(value, str) and re.fullmatch(r"\d*\.\d+", value):
        value = float(value)
    if isinstance(value, int | float) and not 0 < value < 1:
        raise ValueError(f"{value} is impossible: a probability must be strictly between 0 and 1 (60% is 0.6).")
    return value


def _header_lines(value: Any) -> Any:
    """Refuse a `header` that is not 0, a line's number, or a list of lines in the file's order."""
    is_list = isinstance(value, list | tuple)
    lines = list(value) if is_list else [value]
    lowest = 1 if is_list else 0
    are_lines = all(type(line) is int and lowest <= line <= LAST_HEADER_LINE for line in lines)
    if value is not None and not (lines and are_lines and lines == sorted(set(lines))):
        raise ValueError(
            f"Write the header's line, from 1 to {LAST_HEADER_LINE:,}; a list of its lines in rising order, "
            "such as [1, 4]; or 0 if there is no header."
        )
    return value


Probability = Annotated[float | Name, BeforeValidator(_strictly_inside)]


def _require_one_design(probability: float | str | None, arms: dict[str, float | str]) -> None:
    """Refuse `arms` that come with `probability`, or that cannot be all the arms of one randomization."""
    if arms and probability is not None:
        raise ValueError("Give 'probability' or 'arms', not both.")
    distinct_names = {name.casefold() for name in arms}
    if len(arms) == 1 or len(distinct_names) < len(arms):
        raise ValueError("'arms' lists two or more different values, the reference arm first.")
    numbers = [given for given in arms.values() if isinstance(given, float)]
    if arms and len(numbers) == len(arms) and abs(sum(numbers) - 1) > ROUNDING:
        raise ValueError(f"The arms' probabilities add up to {sum(numbers):g}, not 1. List the reference arm too.")


class Database(Section):
    """A table or query in PostgreSQL, SQLite or DuckDB."""

    url_env: Name
    """The name of the environment variable that holds the connection string."""
    table: Name | None = None
    """A table or view, as `name` or `schema.name`."""
    query: Name | None = None
    """One SELECT statement."""

    @field_validator("url_env")
    @classmethod
    def _is_a_variable_name(cls, name: str) -> str:
        if not re.fullmatch(r"[A-Za-z_]\w*", name):
            raise ValueError("Give the name of an environment variable here, not the connection string itself.")
        return name

    @model_validator(mode="after")
    def _has_table_or_query(self) -> Self:
        if (self.table is None) == (self.query is None):
            raise ValueError("Give either 'table' or 'query'.")
        return self


class ReadOptions(Section):
    """Settings for what a file cannot say about itself."""

    encoding: Name | None = None
    """The text encoding, if not UTF-8, UTF-16 or cp1252."""
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    """The character between cells, if not a comma, semicolon, tab or bar."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, for files in which a number such as 1,234 could be read in two ways."""
    sheet: Name | None = None
    """The Excel sheet, or the data frame of an .rda file, if several have the columns."""
    header: Annotated[int | tuple[int, ...] | None, BeforeValidator(_header_lines)] = None
    """In delimited text or a workbook: the header's line, a list of lines to join, or 0 for none. With it, `_1`, `_2`
    and so on name the columns by position, and `_above` is the text from the file's start to the header's end."""
    records: Name | None = None
    """In JSON or XML, the dotted path to the rows: a list, or an object keyed by id."""
    columns: dict[Name, CellExpression] = {}
    """Columns computed by SQL from each row as it is read. Any other key may name them. `_file` is the file's path."""
    where: CellExpression | None = None
    """A SQL condition on each row. The others are counted as filtered out."""
    missing_values: tuple[Annotated[str, WithJsonSchema({"type": ["string", "number"]})], ...] = ()
    """Values that mean missing, besides NA, NaN, NULL, a full stop and an empty cell."""

    @property
    def header_lines(self) -> tuple[int, ...]:
        """The lines that `header` names. There are none if it is 0 or is not given."""
        if isinstance(self.header, tuple):
            return self.header
        return (self.header,) if self.header else ()

    @property
    def last_header_line(self) -> int:
        """The last of `header_lines`, or 0."""
        return max(self.header_lines, default=0)

    @property
    def missing_numbers(self) -> list[float]:
        """The missing values that are numbers, and so match however they are spelled."""
        return [
            float(text) for text in self.missing_values if re.fullmatch(r"[+-]?[0-9]*\.?[0-9]+(e[+-]?[0-9]+)?", text)
        ]

    def inputs_of(self, names: Iterable[str]) -> list[str]:
        """Return the file's own columns that must be read for these names, for `where` and for all of `columns`."""
        filter_columns = columns_in(self.where) if self.where else ()
        return self.rests_on([*names, *filter_columns], every=True)

    def rests_on(self, names: Iterable[str], every: bool = False) -> list[str]:
        """Return the names, with each computed one replaced by what it is computed from.

        With `every`, the inputs of all of `columns` are included, whether or not a name needs them.
        """
        needed = list(names)
        # A column reads only those above it, so one pass from the bottom replaces them all.
        for computed, sql in reversed(self.columns.items()):
            others = [name for name in needed if name.casefold() != computed.casefold()]
            is_needed = len(others) < len(needed)
            if every or is_needed:
                needed = [*others, *columns_in(sql)]
        return list(dict.fromkeys(needed))

    @field_validator("encoding")
    @classmethod
    def _is_a_text_encoding(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            "".encode(name)
            return codecs.lookup(name).name
        except LookupError:
            raise ValueError(f"'{name}' is not an encoding. Examples: utf-8, cp1250, shift_jis.") from None


class Source(ReadOptions):
    """What every source has."""

    names_participants: ClassVar[bool] = True
    may_have_no_file: ClassVar[bool] = False

    path: Name | tuple[Name, ...] | None = None
    """A file, a folder, a glob or a list of them, relative to the study file; or a URL. It may lead into a zip."""
    database: Database | None = None
    """A database to read in place of files."""
    participant: Name | None = None
    """The column of participant ids."""
    participant_from_name: Name | None = None
    """A regular expression whose one group finds the participant id in each file's path."""
    clock: Annotated[Name, WithJsonSchema({"anyOf": [{"enum": ["utc", "local"]}, {"type": "string"}]})] = "utc"
    """What a time with no offset means: `utc`, `local` (the participant's zone), or an IANA zone."""
    ignore_offset: bool = False
    """Read an epoch, or a time marked Z, as the wall clock that `clock` names."""
    time_format: Name | None = None
    """`day_first`, `month_first`, `excel` (serial days), or a strptime pattern such as `%m/%d/%Y %H:%M`."""

    @field_validator("path")
    @classmethod
    def _urls_are_plain(cls, path: str | tuple[str, ...] | None) -> str | tuple[str, ...] | None:
        for url in filter(is_url, listed(path)):
            checked_url(url)
        return path

    @field_validator("participant_from_name")
    @classmethod
    def _has_one_group(cls, pattern: str | None) -> str | None:
        try:
            if pattern is not None and re.compile(pattern).groups != 1:
                raise ValueError(r"Put one pair of brackets around the id, as in 'ID (\d+)_'.")
        except re.error as error:
            raise ValueError(f"This is not a regular expression: {error}.") from None
        return pattern

    @field_validator("clock")
    @classmethod
    def _could_be_a_clock(cls, clock: str) -> str:
        if clock.lower() in ("utc", "local"):
            return clock.lower()
        if not re.fullmatch(r"[A-Za-z]+(/[\w+-]+)+", clock):
            raise ValueError("Write utc, local, or an IANA time zone such as America/Denver.")
        return clock

    @field_validator("time_format")
    @classmethod
    def _is_a_time_format(cls, text: str | None) -> str | None:
        if text is not None and text not in TIME_FORMAT_WORDS and not re.search("%[Yy]", text):
            raise ValueError(f"Write {', '.join(TIME_FORMAT_WORDS)}, or a strptime pattern such as '%m/%d/%Y %H:%M'.")
        return text

    @model_validator(mode="after")
    def _has_a_place_and_an_id(self) -> Self:
        if bool(self.path) == (self.database is not None):
            raise ValueError("Give either 'path' or 'database'.")
        if self.database and self.header is not None:
            raise ValueError("'header' is for text files and workbooks. Remove it from a source with 'database'.")
        if self.names_participants and (self.participant is None) == (self.participant_from_name is None):
            raise ValueError("Give either 'participant' (a column) or 'participant_from_name'.")
        if self.ignore_offset and self.clock == "utc":
            raise ValueError("'ignore_offset' needs 'clock': local, or the zone whose wall clock the times show.")
        return self

    @property
    def patterns(self) -> tuple[str, ...]:
        """The source's `path` as a tuple, which is empty for a database."""
        return (self.path,) if isinstance(self.path, str) else self.path or ()

    @property
    def roles(self) -> dict[str, str]:
        """The columns that the source must have, by the key that names each. A key's second is under `KEY 2`."""
        roles = {}
        for key in _ROLES:
            for number, column in enumerate(_columns_named_by(getattr(self, key, None)), start=1):
                roles[key if number == 1 else f"{key} {number}"] = column
        return roles


class ParticipantSource(Source):
    """One row per participant."""

    timezone: Name = "UTC"
    """A column of IANA time zones, or one zone for everyone."""
    enrolled: Name | None = None
    """The column with the date of day 1. Without it, day 1 is the date of the first decision point."""
    devices: Name | tuple[Name, ...] | None = None
    """The column, or columns, with the ids that other sources use for this participant. A cell may list several."""
    baseline: tuple[Name, ...] | None = None
    """The columns known before day 1. Once given, no other may be a control or moderator."""
    withdrew: Name | None = None
    """The column with the date of withdrawal. Nothing after the end of that local day is used."""
    withdrawal_reason: Name | None = None
    """The column with the reason for withdrawal."""

    @model_validator(mode="after")
    def _has_a_date_for_the_reason(self) -> Self:
        if self.withdrawal_reason and not self.withdrew:
            raise ValueError("'withdrawal_reason' needs 'withdrew', the column with the date.")
        return self


class SurveySource(Source):
    """One row per participant, joined by id. Its columns are named NAME.column."""

    measured: Literal["before", "after"]
    """Before or after the trial. What was measured after can only be an outcome."""


class TimeZoneSource(Source):
    """One row each time that a participant's time zone changes."""

    time: Name
    """The column with the time or date from which the zone holds. 0 or nothing means from the start."""
    zone: Name
    """The column of IANA time zones."""


class DeletionSource(Source):
    """The samples that a later export has withdrawn."""

    names_participants = False
    may_have_no_file = True

    id: Name
    """The column, here and in the sensor's own files, with each sample's id."""

    @property
    def roles(self) -> dict[str, str]:
        return {"id": self.id}


class EventSource(Source):
    """A source that grows while the trial runs."""

    quiet_after: Window = timedelta(days=3)
    """Warn when the newest row is older than this while participants are in follow-up."""


class DecisionSource(EventSource):
    """One row per decision point."""

    treatment: Name
    """The 0/1 column that says whether the prompt was sent; with `arms`, the column that names the arm."""
    probability: Probability | None = None
    """P(treatment = 1): a column or a number."""
    arms: dict[Name, Probability] = {}
    """In place of `probability`: each value of the treatment with its probability, the reference arm first."""
    time: Name | None = None
    """The column with the time of the decision point."""
    order: Name | tuple[Name, ...] | None = None
    """The column of numbers or dates that orders each participant's decision points, or several: a day and a slot."""
    eligible: Name | None = None
    """The 0/1 column that says whether the app randomized."""
    known_after: dict[Name, Duration] = {}
    """For each column, how long after its decision point the value is complete."""
    on_conflict: Literal["stop", "first", "last"] = "stop"
    """Which row to keep when repeats of a decision point disagree."""
    per_day: Annotated[int, Field(ge=1, le=1_440)] | None = None
    """How many decision points a day should have."""
    gaps: Literal["report", "ineligible"] = "report"
    """What to do about days with fewer rows than `per_day`."""

    @model_validator(mode="after")
    def _arms_are_a_design(self) -> Self:
        _require_one_design(self.probability, self.arms)
        return self

    @property
    def probabilities(self) -> dict[str, float | str]:
        """The number or logged column of each probability, by the column of the decision points that holds it."""
        if self.probability is not None:
            return {"probability": self.probability}
        return {f"probability[{name}]": probability for name, probability in self.arms.items()}

    @property
    def logged_probabilities(self) -> dict[str, str]:
        """Those of `probabilities` that are logged columns, and not numbers."""
        return {key: column for key, column in self.probabilities.items() if isinstance(column, str)}

    @property
    def roles(self) -> dict[str, str]:
        return super().roles | self.logged_probabilities

    @model_validator(mode="after")
    def _can_be_ordered(self) -> Self:
        if self.time is None and not self.order:
            raise ValueError("Give 'time', 'order' or both, so that decision points can be put in order.")
        if self.gaps == "ineligible" and self.per_day is None:
            raise ValueError("'gaps: ineligible' needs 'per_day'.")
        return self


class ComponentLog(DecisionSource):
    """A further component's decision points, declared as the decision log is. No study file holds one."""

    component: str
    main: DecisionSource


class Randomization(Section):
    """The keys of a component that has no log of its own."""

    probability: Probability | None = None
    """P(treatment = 1): a column or a number."""
    arms: dict[Name, Probability] = {}
    """In place of `probability`: each value of the treatment with its probability, the reference arm first."""
    eligible: Name | None = None
    """The 0/1 column that says whether this component was randomized. Without it, it always was."""

    @model_validator(mode="after")
    def _arms_are_a_design(self) -> Self:
        _require_one_design(self.probability, self.arms)
        return self


class ColumnsComponent(Randomization):
    """A component that is randomized at the same decision points, and logged in other columns of the decision log."""

    treatment: Name
    """The 0/1 column that says whether it was given; with `arms`, the column that names the arm."""


class OnceComponent(Randomization):
    """A component that is randomized once for each participant."""

    participant_column: Name
    """The 0/1 column of the participant table or a survey that holds the draw; with `arms`, it names the arm."""
    time: Name | None = None
    """The column, in the same table, with the time of the draw. Without it, the draw is at the start of day 1."""


ComponentKeys = Annotated[
    DecisionSource | OnceComponent | ColumnsComponent,
    told_apart_by_key(
        participant_column=OnceComponent, path=DecisionSource, database=DecisionSource, treatment=ColumnsComponent
    ),
]


class SensorSource(EventSource):
    """One row per sample."""

    time: Name
    """The column with the start of each sample."""
    value: Name | Annotated[tuple[Name, ...], Field(min_length=1)] | None = None
    """The column of values; with `column_step`, the start of their names. Without it, each row is an event worth 1.
    A list of a survey's items makes a sensor NAME.item of each."""
    span: Duration = timedelta(0)
    """How long a sample lasts from its timestamp."""
    end: Name | None = None
    """The column with each sample's end, in place of `span`."""
    duration: Name | None = None
    """The column with each sample's length, in seconds or as 00:15:00, in place of `span`."""
    key: Name | tuple[Name, ...] | None = None
    """The columns that tell apart samples with the same start, such as an activity type."""
    prefer: Annotated[dict[Name, tuple[Name, ...]], Field(max_length=1)] = {}
    """`{column: [first, second]}`: where samples overlap in time, which one counts."""
    cumulative: bool | None = None
    """`true` for a counter: a sample is the rise since the reading before. `false` says that rising values are none."""
    deleted: DeletionSource | None = None
    """The files that list samples which were withdrawn."""
    column_step: Window | None = None
    """The time from one value of a row to the next: in columns named `value` plus a number, or in a list."""
    max_unreadable: Annotated[float, Field(ge=0, le=1)] = 0.05
    """The share of a file's rows that may be unreadable before the run stops."""

    @model_validator(mode="after")
    def _has_one_length(self) -> Self:
        if sum(map(bool, (self.span, self.end, self.duration))) > 1:
            raise ValueError("Give only one of 'span', 'end' and 'duration'.")
        if not self.value and (self.cumulative or self.column_step):
            raise ValueError("'cumulative' and 'column_step' need 'value'.")
        names_other_unit = re.search(r"(?i:milli|micro|nano|minute|hour|[ _(]m(s|ins?)\b)|Ms$", self.duration or "")
        if names_other_unit and self.duration not in self.columns:
            raise ValueError(f"'duration' is in seconds. Convert '{self.duration}' under 'columns', and name that.")
        return self

    @property
    def states_length(self) -> bool:
        """Whether the plan says how long a sample lasts, be it no time at all."""
        return bool("span" in self.model_fields_set or self.end or self.duration or self.cumulative or not self.value)

    def counts_steps(self, name: str) -> bool:
        """Return whether the sensor of this name seems to count steps, going by its name and its column's."""
        return "step" in f"{name} {self.value}".lower()

    @property
    def value_column(self) -> str | None:
        return self.roles.get("value")

    @property
    def roles(self) -> dict[str, str]:
        return super().roles | ({"deleted": self.deleted.id} if self.deleted else {})


class Sources(Section):
    """The trial's logs."""

    participants: ParticipantSource | None = None
    """One row per participant."""
    time_zones: TimeZoneSource | None = None
    """One row for each change of a traveller's zone."""
    decisions: DecisionSource
    """One row per decision point. The only source that is required."""
    components: dict[Name, ComponentKeys] = {}
    """Further randomized components: each a log of its own, other columns of `decisions`, or one draw a participant."""
    surveys: dict[Name, SurveySource] = {}
    """Named tables of one row per participant."""
    sensors: dict[Name, SensorSource] = {}
    """Named streams of samples."""

    @field_validator("sensors")
    @classmethod
    def _one_for_each_item(cls, sensors: dict[str, SensorSource]) -> dict[str, SensorSource]:
        """Replace each sensor whose `value` is a list by a sensor NAME.item for each item."""
        expanded = {name: sensor for name, sensor in sensors.items() if not isinstance(sensor.value, tuple)}
        for name, sensor in sensors.items():
            items = sensor.value if isinstance(sensor.value, tuple) else ()
            for item in items:
                if f"{name}.{item}" in expanded:
                    raise ValueError(f"Two sensors would be named '{name}.{item}'. Rename one.")
                expanded[f"{name}.{item}"] = sensor.model_copy(update={"value": item})
        return expanded

    @property
    def main_log(self) -> DecisionSource:
        """The study file's `decisions`, also in a view of another component."""
        return self.decisions.main if isinstance(self.decisions, ComponentLog) else self.decisions

    def by_name(self) -> dict[str, Source]:
        """Return every source, under the name that tables and messages use for it."""
        sources: dict[str, Source | None] = {
            "participants": self.participants,
            "time_zones": self.time_zones,
            "decisions": self.main_log,
        }
        for name, component in self.components.items():
            if isinstance(component, DecisionSource):
                sources[f"components.{name}"] = component
        for name, survey in self.surveys.items():
            sources[f"surveys.{name}"] = survey
        for name, sensor in self.sensors.items():
            sources[f"deleted.{name}"] = sensor.deleted
            sources[f"sensors.{name}"] = sensor
        return {name: source for name, source in sources.items() if source}

    def declared_needs(self, name: str) -> list[str]:
        """Return those of `needed_by` that the plan itself shows to matter.

        The participant table matters to a local clock and to devices' ids. It also matters to a file of bare dates,
        but only the data can show that.
        """
        has_devices = bool(self.participants and self.participants.devices)
        uses_participants = has_devices or self.by_name()[name].clock == "local"
        return [other for other in self.needed_by(name) if other != "participants" or uses_participants]

    def needed_by(self, name: str) -> list[str]:
        """Return the sources that say whose this one's rows are, what their times mean, and which were withdrawn."""
        group, _, own_name = name.partition(".")
        needs_of_group = {
            "time_zones": ["participants"],
            "surveys": ["participants"],
            "decisions": ["participants", "time_zones"],
            "components": ["participants", "time_zones"],
            "sensors": ["participants", "time_zones", f"deleted.{own_name}"],
        }
        return [other for other in needs_of_group.get(group, []) if other in self.by_name()]
