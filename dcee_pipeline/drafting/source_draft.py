"""One source of the draft, and the keys that any kind of source needs."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from dcee_pipeline.drafting.columns import TIME_OF_DAY, SampledColumn
from dcee_pipeline.drafting.guesses import TableGuesses
from dcee_pipeline.drafting.yaml_lines import DraftKeys, Line, answer_line, value_of, without_keys
from dcee_pipeline.errors import listing
from dcee_pipeline.study.source_keys import ReadOptions
from dcee_pipeline.study.study_file import FILL_IN

_CLOCK_HINT = "UTC unless it has an offset, or add clock: local"
_KEYS_THAT_NAME_COLUMNS = (
    "participant",
    "timezone",
    "enrolled",
    "withdrew",
    "withdrawal_reason",
    "devices",
    "baseline",
    "time",
    "zone",
    "order",
    "treatment",
    "probability",
    "eligible",
    "known_after",
    "value",
    "end",
    "duration",
    "key",
    "prefer",
)


class Doubt(NamedTuple):
    """What a check or an error says against a source, and the key on whose line that is written."""

    key: str
    text: str


@dataclass(frozen=True, eq=False)
class SourceDraft:
    """A source's drafted keys, with the sampled rows that they were guessed from."""

    name: str  # as in `sensors.steps`
    table: TableGuesses
    keys: DraftKeys
    outcomes: tuple[str, ...] = ()  # columns that only the plan names
    doubts: tuple[Doubt, ...] = ()

    @property
    def is_sensor(self) -> bool:
        """Whether it goes under `sensors`."""
        return self.name.startswith("sensors.")

    def with_keys(self, keys: DraftKeys) -> Self:
        """Return the source with these keys added or replaced."""
        return replace(self, keys=self.keys | keys)

    def without(self, *keys: str) -> Self:
        """Return the source without these keys."""
        return replace(self, keys=without_keys(self.keys, keys))

    def value(self, key: str) -> object:
        """Return a key's value, or None if the source lacks the key."""
        return value_of(self.keys, key)

    def column(self, key: str) -> SampledColumn | None:
        """Return the column that this key names, if the files have it."""
        name = self.value(key)
        return self.table.group.column(name) if isinstance(name, str) else None

    @property
    def used_columns(self) -> list[SampledColumn]:
        """The columns that the keys, the filters and the plan read, directly or through a computed column."""
        names = [*self.outcomes, *(rule.column for rule in self.table.group.filters)]
        for key in _KEYS_THAT_NAME_COLUMNS:
            value = self.value(key)
            if isinstance(value, str):
                names.append(value)
            elif isinstance(value, list | dict):
                names += value
        inputs = ReadOptions(columns=value_of(self.keys, "columns", {})).inputs_of(names)
        columns = [self.table.group.column(name) for name in inputs]
        return [column for column in columns if column]

    @property
    def whole_keys(self) -> DraftKeys:
        """The keys as they are written, with those that follow from its columns and filters, and with its doubts."""
        used = self.used_columns
        keys = self.keys | self._columns_key(used) | self._where_key() | self._missing_values_key(used)
        for doubt in self.doubts:
            line = keys[doubt.key]
            comment = ". ".join(filter(None, [line.comment, doubt.text]))
            keys[doubt.key] = line._replace(comment=comment)
        return keys

    def _columns_key(self, used: list[SampledColumn]) -> DraftKeys:
        """Return `columns`, with each used column that the files lack before those that the keys compute."""
        computed = {column.name: column.sql for column in used if column.sql}
        computed |= value_of(self.keys, "columns", {})
        return {"columns": Line(computed)} if computed else {}

    def _where_key(self) -> DraftKeys:
        """Return `where`, with the filters that the sampled rows have passed after any condition of its own."""
        filters = self.table.group.filters
        if not filters:
            return {}
        conditions = [rule.sql for rule in filters]
        if own_condition := value_of(self.keys, "where"):
            conditions.insert(0, own_condition)
        question = next((rule.question for rule in filters if rule.question and rule.question.is_open), None)
        return {"where": Line(" AND ".join(conditions), question=question)}

    def _missing_values_key(self, used: list[SampledColumn]) -> DraftKeys:
        """Return `missing_values` with the words among numbers, but for any that is also a value of a text column."""
        with_words = [column for column in used if column.stray_words and column is not self.column("participant")]
        words = {word for column in with_words for word in column.stray_words}
        for column in used:
            if column.numbers is None:
                words.difference_update(column.labels[:100])
        if not words:
            return {}
        comment = (
            f"words among the numbers of {listing(column.name for column in with_words)}. "
            "If one means beyond the range, give it a number under 'columns'"
        )
        return {"missing_values": Line([*value_of(self.keys, "missing_values", []), *sorted(words)], comment)}


def reading_keys(table: TableGuesses) -> DraftKeys:
    """Return the keys that any source of these files needs: where its table is, its vendor's keys, and its clock."""
    group = table.group
    layout = group.layout
    header = list(group.header) if isinstance(group.header, tuple) else group.header
    place = {"sheet": group.sheet, "records": group.records, "header": header}
    keys = {key: Line(value) for key, value in place.items() if value not in (None, "")}
    if layout:
        keys |= {key: Line(value) for key, value in layout.keys.items()}
    if group.stated_zone:
        keys["clock"] = Line(group.stated_zone, "as the file says")
    elif layout and layout.keys.get("clock") == "utc":
        keys["clock"] = Line("utc", "the vendor does not say. If the nights look active, write local")
    elif layout and layout.vendor == "Qualtrics":
        keys["clock"] = Line("local", "or the time zone that was chosen for the export")
    return keys


def time_keys(table: TableGuesses, question: str) -> DraftKeys:
    """Return `time`, and `clock` if that column is named local and has no offset."""
    time = table.time[0]
    if time.named_like("local") and time.text.str.contains(f"[ T]{TIME_OF_DAY}$").all():
        return {"time": answer_line(table.time_question(question)), "clock": Line("local", "or utc")}
    return {"time": answer_line(table.time_question(question), "" if time.is_dates else _CLOCK_HINT)}


def date_order_key(column: SampledColumn) -> DraftKeys:
    """Return a `time_format` for the user to fill in, if the column's day and month could be in either order."""
    if not column.ambiguous_dates:
        return {}
    example = column.text.drop_nulls().first()
    return {"time_format": Line(FILL_IN, f"day_first or month_first, for {example!s}")}
