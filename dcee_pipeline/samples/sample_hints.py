"""Notes what a sensor file says of its samples in columns that the plan leaves unread. The checks judge it."""

import re
from dataclasses import dataclass
from functools import lru_cache

import polars as pl

from dcee_pipeline.checks.sample_checks import LABELS_KEPT, PREFERRED_KEPT, OwnLength
from dcee_pipeline.ingest.formats.raw_table import RawTable, Reading, find_column, folded
from dcee_pipeline.ingest.rows.file_rows import choose
from dcee_pipeline.ingest.sql_runner import connect, literal_path, query, register, run
from dcee_pipeline.ingest.times.timestamps import likely_order, parse_times, settle_times, stated_order
from dcee_pipeline.samples.extents import SAMPLES, segment_column
from dcee_pipeline.store.cache import Draft
from dcee_pipeline.study.source_keys import SensorSource

FIRST_ROWS = 2_000  # of a file, in which its samples' lengths are looked for
_UNIT = r"[mnu]s|(milli|micro|nano)?s(ec(ond)?s?)?"
_OF_A_TIME = rf"( ?(at|in|date|time|stamp|ts|dt|utc|gmt|local|iso|unix|epoch|{_UNIT})){{0,5}}"
# What a column can tell of a sample, and the words of the names that say so.
_TELLING = {
    "type": r"((data|sample|record|quantity|sensor|measurement) )?type( name)?"
    r"|metric|measure(ment)?|variable|parameter|sensor",
    "unit": r"units?",
    "device": r"(data )?(source|origin)( name| id)?|device( ?(name|model|id|uuid|type))?|model|origin data source id",
    "end": rf"(.* )?(end|stop|finish)(ed)?{_OF_A_TIME}|((date|time|valid) ?){{0,2}}(to|until){_OF_A_TIME}|date",
    "start": rf"(.* )?(start|begin)(ed)?{_OF_A_TIME}|((date|time|valid) ?){{0,2}}from{_OF_A_TIME}",
    "duration": r"duration( .*)?|(time )?interval",
}


@dataclass(frozen=True)
class Hints:
    """What a batch's rows say beyond their samples."""

    # Each is a segment, an id, an offset from UTC, and the first and last instant that it is logged at.
    offsets: list[tuple[int, str, int, int, int]]
    own_length: OwnLength | None
    preferred: list[str]  # the values in the column that `prefer` names


@lru_cache(maxsize=20_000)
def meaning_of(column: str) -> str | None:
    """Return what a column tells of a sample, going by its name."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column.rpartition(".")[2])
    words = " ".join(re.findall(r"[a-z]+", spaced.lower()))
    return next((meaning for meaning, pattern in _TELLING.items() if re.fullmatch(pattern, words)), None)


def is_telling(column: str) -> bool:
    """Return whether a column may give a hint, so that it is read though the plan does not name it."""
    return meaning_of(column) is not None


def may_hold_lengths(columns: list[str], source: SensorSource) -> bool:
    """Return whether `find_hints` would look for lengths in the first rows of a file with these columns."""
    return bool(_length_columns(columns, source))


def find_hints(
    draft: Draft, reading: Reading, table: RawTable, source: SensorSource, stored: list[str], are_dates: bool
) -> Hints:
    """Return the hints of a parsed batch, and save `labels` if it names types, units or devices."""
    path = literal_path(draft.folder / SAMPLES)
    label_columns = _label_columns(table.columns, source)
    if label_columns:
        cells = dict(zip(table.columns, table.cells, strict=True))
        choose(reading, table, {f"c{place}": cells[column] for place, column in enumerate(label_columns)})
        labels = query(reading.connection, "samples/sample_labels", parsed=path, most_labels=LABELS_KEPT)
        draft.save(labels=labels.with_columns(column=pl.Series(label_columns).gather(labels["place"])).drop("place"))
    own_length = None if are_dates else _own_length(reading, table, source)
    offsets = []
    if "utc_offset" in stored:
        offsets = run(reading.connection, "samples/logged_offsets", {"path": path}, segment_column(stored))
    preferred = []
    if source.prefer:
        rows = run(reading.connection, "samples/preferred_values", {"path": path, "most": PREFERRED_KEPT})
        preferred = [value for (value,) in rows]
    return Hints(offsets=offsets, own_length=own_length, preferred=preferred)


def _read_columns(source: SensorSource) -> set[str]:
    return set(map(folded, source.inputs_of(source.roles.values())))


def _label_columns(columns: list[str], source: SensorSource) -> list[str]:
    """Return the unread columns that name a sample's unit, type or device."""
    read = _read_columns(source)
    kinds = ("unit", "type") if source.value else ("unit",)
    labels = [column for column in columns if meaning_of(column) in kinds and folded(column) not in read]
    if not source.prefer:
        # A `where` that drops some devices may still keep two, so the columns that it reads are looked at too.
        named = set(map(folded, source.rests_on(source.roles.values(), every=True)))
        labels += [column for column in columns if meaning_of(column) == "device" and folded(column) not in named]
    return [column for column in dict.fromkeys(columns) if column in labels]


def _length_columns(columns: list[str], source: SensorSource) -> dict[str, str]:
    """Return the unread columns that may say how long a sample lasts, with their meanings."""
    if source.end or source.duration:
        return {}
    read = _read_columns(source)
    time_is_start = meaning_of(source.time) == "start"
    meanings = {}
    for column in columns:
        meaning = meaning_of(column)
        if meaning is None or folded(column) in read:
            continue
        is_end = meaning == "end" and (time_is_start or folded(column) != "date")
        # A sample with no length is soundly stamped with its end.
        is_start = meaning == "start" and bool(source.span) and not time_is_start
        if is_end or is_start or meaning == "duration":
            meanings[column] = meaning
    return meanings


def _is_of_the_sample(column: str, table: RawTable, source: SensorSource) -> bool:
    """Return whether a column of JSON or XML describes the sample, and not another list's item or a parent."""
    placing = source.rests_on([source.time, source.value_column or source.time])
    list_item = column[: column.rfind("]") + 1]
    if table.sparse and list_item:
        return any(folded(name).startswith(folded(list_item)) for name in placing)
    # An interval that stands above the samples is that of each one, but an end or a duration there is of them all.
    return column not in table.outer_columns or "interval" in folded(column)


def _own_length(reading: Reading, table: RawTable, source: SensorSource) -> OwnLength | None:
    """Return the first sign that the samples last longer, or start earlier, than the plan says."""
    span = (table.stated_span or source.span).total_seconds()
    cells = dict(zip(table.columns, table.cells, strict=True))
    for column, meaning in _length_columns(table.columns, source).items():
        if not _is_of_the_sample(column, table, source):
            continue
        time = table.cells[find_column(source.time, table.columns, reading.name) or 0]
        choose(reading, table, {"own": time, "other": cells[column]})
        rows = reading.connection.view("chosen").limit(FIRST_ROWS).pl()
        if meaning == "duration":
            seconds = _durations(rows["other"])
            seconds = seconds.filter(seconds != 1_000 * span)  # those are the span, in milliseconds
        else:
            seconds = _seconds_to_other(rows, source.time_format) * (1 if meaning == "end" else -1)
        longest = max(seconds.drop_nulls(), default=0)
        longest_allowed = 0 if meaning == "start" else span + 1
        if longest > longest_allowed:
            return OwnLength(column, meaning, float(longest))
    time_is_end = meaning_of(source.time) == "end" and folded(source.time) != "date"
    if time_is_end and (source.span or source.duration):
        return OwnLength(source.time, "time", 0.0)
    return None


def _durations(cells: pl.Series) -> pl.Series:
    """Return the numbers in these cells, each of which may be a list."""
    items = cells.str.strip_chars("[]").str.split(",").explode()
    return items.str.strip_chars().cast(pl.Float64, strict=False)


def _seconds_to_other(rows: pl.DataFrame, time_format: str | None) -> pl.Series:
    """Return the seconds from each row's time in `own` to that in `other`. It is null where either is only a date."""
    with connect() as connection:
        register(connection, time_cells=pl.concat([rows["own"], rows["other"]]).to_frame("text"))
        evidence = parse_times(connection, time_format)
        settle_times(connection, stated_order(time_format) or likely_order(evidence))
        times = connection.view("settled_times").pl().filter(~pl.col("is_date"))
    instants = times.select(pl.col("wall") - pl.duration(seconds=pl.col("offset_seconds").fill_null(0))).to_series()
    own = rows["own"].replace_strict(times["text"], instants, default=None, return_dtype=instants.dtype)
    other = rows["other"].replace_strict(times["text"], instants, default=None, return_dtype=instants.dtype)
    return (other - own).dt.total_seconds()
