"""Indexes what a sensor's parsed batches hold, by the files and lines that the rows came from.

The tables `extents` and `segments` and the list of batches follow how the files happened to be batched. Nothing else
here may.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from dcee_pipeline.checks.sample_checks import label_checks, lengths_declared, samples_readable, unmatched_preference
from dcee_pipeline.checks.source_checks import file_checks
from dcee_pipeline.checks.source_records import LoggedOffset, SourceRecord
from dcee_pipeline.errors import DataError, raise_if_any
from dcee_pipeline.ingest.files.input_files import InputFile
from dcee_pipeline.ingest.files.segments import Batch, Header, Segment
from dcee_pipeline.ingest.formats.raw_table import no_such_column
from dcee_pipeline.ingest.rows.file_facts import require_same_units
from dcee_pipeline.ingest.rows.row_account import FILTERED, combined, set_aside
from dcee_pipeline.ingest.tables.people import People
from dcee_pipeline.ingest.times.time_zones import clock_zone
from dcee_pipeline.samples.extents import EXTENTS
from dcee_pipeline.samples.sample_batches import BatchParser, ParsedBatch, Placing, SensorFiles
from dcee_pipeline.samples.sample_files import SampleFile, Stay
from dcee_pipeline.samples.sample_hints import meaning_of
from dcee_pipeline.samples.sample_parsing import Parsed
from dcee_pipeline.store.cache import Cache, Draft, Entry
from dcee_pipeline.study.source_keys import SensorSource

# So few unreadable rows never stop a run, unless they are most of their file.
A_FEW = 10
MOST_LABELS = 20
TO_COUNT_ROWS = " To count the rows as events, leave 'value' out."
_SEGMENTS = pl.Schema(
    {
        "batch": pl.Int64,
        "segment": pl.Int64,  # the segment's number in its batch
        "file": pl.Int64,
        "start": pl.Int64,
        "end": pl.Int64,
        "sha256": pl.String,
        "lines": pl.Int64,  # 0 for a file that was parsed whole
    }
)
_FILTERED = pl.Schema(dict.fromkeys(("batch", "segment", "rows", "line", "last_line"), pl.Int64))


@dataclass(frozen=True)
class BatchRecord:
    """What it takes, besides its segments, to make a batch's task again."""

    key: str  # of the entry with its samples
    header: Header | None
    day_first: tuple[str, ...] | None
    stays: tuple[Stay, ...]


@dataclass(frozen=True, kw_only=True)
class SensorIndex(SourceRecord):
    """The record of a sensor."""

    has_lengths: bool
    batches: list[BatchRecord]
    labels: dict[str, list[str]]  # the values of the columns that name a type, a unit or a device


@dataclass(frozen=True)
class StoredBatch:
    """A batch, as later steps load it."""

    task: SampleFile
    key: str
    places: list[tuple[int, int]]  # each segment's file, and its first byte there


def index_sensor(
    draft: Draft, name: str, source: SensorSource, files: list[InputFile], people: People, deletions: Entry | None
) -> SensorIndex:
    """Parse a sensor's files, and save `segments`, `extents` and `set_aside`.

    `extents` adds a `batch` and a `file` to EXTENTS, and has the files' own line numbers.
    """
    sensor_files = SensorFiles(files, source, deletions, draft.cache)
    placing = Placing(people, clock_zone(name, source.clock))
    batches = BatchParser(draft, source, sensor_files, placing).parse(name)
    devices = people.devices()

    # All of a file's batches have its header, so any of them tells its columns.
    of_any_batch = {segment.file.name: batch.parsed.record for batch in batches for segment in batch.segments}
    by_file = {file.name: of_any_batch[file.name] for file in files}
    _require_values(source, by_file)
    records = {file: parsed.file for file, parsed in by_file.items()}
    require_same_units(source.inputs_of(column for key, column in source.roles.items() if key != "duration"), records)
    unreadable = _unreadable(name, source, files, batches).with_columns(pl.col("participant").replace(devices))

    segments = _segments(batches, sensor_files.numbers)
    shifts = _line_shifts(segments)
    extents = _on_own_lines(_extents(batches), shifts, "first_line", "last_line")
    filtered = _on_own_lines(_filtered(batches), shifts, "line", "last_line")
    deleted = _on_own_lines(_deleted(batches), shifts, "line", "last_line")
    dropped = [
        unreadable,
        _set_aside_by_file(filtered, [], files, name, FILTERED),
        _set_aside_by_file(deleted, ["participant"], files, name, "deleted by a later export"),
    ]
    valueless = extents_set_aside(extents.filter(~pl.col("has_value")), files, name, "no value")
    draft.save(segments=segments, extents=extents, set_aside=combined([*dropped, valueless]))

    labels = [batch.parsed.table("labels") for batch in batches if batch.parsed.has("labels")]
    preferred = sorted({value for batch in batches for value in batch.parsed.record.hints.preferred})
    unmatched = unmatched_preference(source, preferred) if extents.height else None
    wall_times = {batch.parsed.record.has_wall_times for batch in batches} - {None}
    has_wall_times = any(wall_times) if wall_times else None
    own_lengths = {file: parsed.hints.own_length for file, parsed in by_file.items() if parsed.hints.own_length}
    return SensorIndex(
        batches=[_batch_record(batch) for batch in batches],
        rows_read=int(extents["rows"].sum()) + sum(int(rows["rows"].sum()) for rows in dropped),
        last_time=extents.select(pl.max("last_time")).item(),
        has_lengths=any("length" in batch.final.record.stored for batch in batches),
        columns=list(dict.fromkeys(column for record in records.values() for column in record.columns)),
        offsets=_offsets(batches, sensor_files.numbers, devices),
        labels=_label_values(labels) | dict.fromkeys(source.prefer, preferred[:MOST_LABELS]),
        checks=[
            *file_checks(name, source, records, has_wall_times, _files_with_guessed_hours(batches, files)),
            samples_readable(name, unreadable),
            *label_checks(name, labels, meaning_of, devices, unmatched),
            lengths_declared(name, source, own_lengths),
        ],
    )


def _batch_record(batch: ParsedBatch) -> BatchRecord:
    parsing = batch.task.parsing
    return BatchRecord(batch.final.key, parsing.batch.header, parsing.day_first, batch.task.stays)


def stored_batches(
    index: Entry[SensorIndex], files: Sequence[InputFile], source: SensorSource, deletions: Entry | None, cache: Cache
) -> list[StoredBatch]:
    """Return an index's batches, each with the task that can rebuild its samples if they are damaged."""
    sensor_files = SensorFiles(files, source, deletions, cache)
    segments: list[list[Segment]] = [[] for _ in index.record.batches]
    for batch, file, start, end, sha256 in index.table("segments", ["batch", "file", "start", "end", "sha256"]).rows():
        segments[batch].append(Segment(files[file], start, end, sha256))
    return [
        StoredBatch(
            task=sensor_files.task(Batch(tuple(own), record.header), record.day_first, record.stays),
            key=record.key,
            places=list(map(sensor_files.place_of, own)),
        )
        for record, own in zip(index.record.batches, segments, strict=True)
    ]


def extents_set_aside(extents: pl.DataFrame, files: Sequence[InputFile], name: str, reason: str) -> pl.DataFrame:
    """Set a participant's samples in a file aside together, as there can be millions."""
    return _set_aside_by_file(extents.rename({"first_line": "line"}), ["participant", "counter"], files, name, reason)


def _set_aside_by_file(
    rows: pl.DataFrame, keys: list[str], files: Sequence[InputFile], name: str, reason: str
) -> pl.DataFrame:
    rows = rows.group_by("file", *keys).agg(pl.sum("rows"), pl.min("line"), pl.max("last_line"))
    names = pl.Series([file.name for file in files], dtype=pl.String)
    return set_aside(rows.with_columns(file=names.gather(rows["file"])), name, reason)


def _segments(batches: Sequence[ParsedBatch], file_numbers: Mapping[str, int]) -> pl.DataFrame:
    rows = []
    for number, batch in enumerate(batches):
        line_counts = batch.parsed.record.line_counts or [0]
        for position, (segment, lines) in enumerate(zip(batch.segments, line_counts, strict=True)):
            file = file_numbers[segment.file.name]
            rows.append((number, position, file, segment.start, segment.end, segment.sha256, lines))
    return pl.DataFrame(rows, _SEGMENTS, orient="row")


def _line_shifts(segments: pl.DataFrame) -> pl.DataFrame:
    """Return each segment's `file`, and the `shift` from a line of its batch to that file's own line."""
    lines = pl.col("lines")
    above_in_file = lines.cum_sum().over("file", order_by="start") - lines
    above_in_batch = lines.cum_sum().over("batch") - lines
    return segments.select("batch", "segment", "file", shift=above_in_file - above_in_batch)


def _on_own_lines(rows: pl.DataFrame, shifts: pl.DataFrame, *lines: str) -> pl.DataFrame:
    """Return the rows with their `file`, and with these columns as that file's line numbers."""
    rows = rows.join(shifts, on=["batch", "segment"], maintain_order="left")
    return rows.with_columns(pl.col(*lines) + pl.col("shift")).drop("shift")


def _extents(batches: Sequence[ParsedBatch]) -> pl.DataFrame:
    columns: dict[str, list[object]] = {column: [] for column in ("batch", *EXTENTS)}
    for number, batch in enumerate(batches):
        extents = batch.final.record.extents
        for column, values in extents.items():
            columns[column] += values
        columns["batch"] += [number] * len(extents["rows"])
    return pl.DataFrame(columns, schema={"batch": pl.Int64, **EXTENTS})


def _filtered(batches: Sequence[ParsedBatch]) -> pl.DataFrame:
    rows = [(number, *found) for number, batch in enumerate(batches) for found in batch.parsed.record.filtered]
    return pl.DataFrame(rows, _FILTERED, orient="row")


def _deleted(batches: Sequence[ParsedBatch]) -> pl.DataFrame:
    tables = [
        batch.final.table("deleted").with_columns(batch=number).cast({"batch": pl.Int64, "segment": pl.Int64})
        for number, batch in enumerate(batches)
        if batch.placed and batch.placed.has("deleted")
    ]
    return pl.concat(tables) if tables else pl.DataFrame(schema={**_FILTERED, "participant": pl.String})


def _offsets(
    batches: Sequence[ParsedBatch], file_numbers: Mapping[str, int], devices: Mapping[str, str]
) -> list[LoggedOffset]:
    """Return when each file logs each offset from UTC for each participant."""
    spans: dict[tuple[int, str, int], tuple[int, int]] = {}
    for batch in batches:
        for position, logged_id, offset, first, last in batch.parsed.record.hints.offsets:
            key = file_numbers[batch.segments[position].file.name], logged_id, offset
            known_first, known_last = spans.get(key, (first, last))
            spans[key] = min(first, known_first), max(last, known_last)
    return [
        (devices.get(logged_id, logged_id), offset, first, last)
        for (_, logged_id, offset), (first, last) in sorted(spans.items())
    ]


def _files_with_guessed_hours(batches: Sequence[ParsedBatch], files: Sequence[InputFile]) -> list[str]:
    """Return the files whose rows of a repeated hour are in an order that does not tell its two passes apart."""
    guessed = {
        batch.segments[hour.segment].file.name
        for batch in batches
        for hour in (batch.placed.record.repeated_hours if batch.placed else ())
        if hour.guesses
    }
    return [file.name for file in files if file.name in guessed]


def _label_values(labels: list[pl.DataFrame]) -> dict[str, list[str]]:
    if not labels:
        return {}
    values = pl.concat(labels).group_by("column").agg(pl.col("label").unique().sort().head(MOST_LABELS))
    return dict(values.sort("column").rows())


def _require_values(source: SensorSource, by_file: Mapping[str, Parsed]) -> None:
    """Some exports leave out a column on a day that has none of it. If all do, the plan has the wrong name."""
    tables = {file: parsed for file, parsed in by_file.items() if parsed.file.columns}
    if tables and all(parsed.lacks_value for parsed in tables.values()):
        file, parsed = next(iter(tables.items()))
        fault = no_such_column(file, source.value_column or "", "value", parsed.file.columns, parsed.file.records)
        raise DataError(fault + TO_COUNT_ROWS)


def _entries_with_unreadable(batch: ParsedBatch) -> list[Entry]:
    """Return those of a batch's parsed and placed entries that set rows aside, in that order."""
    return [entry for entry in (batch.parsed, batch.placed) if entry and entry.has("unreadable")]


def _unreadable(
    name: str, source: SensorSource, files: Sequence[InputFile], batches: Sequence[ParsedBatch]
) -> pl.DataFrame:
    """Return the rows that could not be read, unless a file has too many. Only a file parsed whole can have any."""
    by_file = {batch.segments[0].file.name: batch for batch in batches if _entries_with_unreadable(batch)}
    tables = []
    problems = []
    for file in files:
        if file.name not in by_file:
            continue
        batch = by_file[file.name]
        parts = [entry.table("unreadable") for entry in _entries_with_unreadable(batch)]
        rows = pl.concat(parts, how="diagonal").sort("line", maintain_order=True)
        tables.append(set_aside(rows.with_columns(file=pl.lit(file.name)), name, "unreadable"))
        count = int(rows["rows"].sum())
        total = sum(batch.parsed.record.extents["rows"])
        if batch.parsed.has("unreadable"):
            total += int(parts[0]["rows"].sum())
        if count > source.max_unreadable * total and (count > A_FEW or count > total / 2):
            problems.append(
                f"{file.name}: {count:,} of {total:,} rows are unreadable, past the limit of "
                f"{source.max_unreadable * 100:g}% ('max_unreadable'). On line {rows['line'][0]}, {rows['detail'][0]}. "
                "Mend the file, or set the source's 'time_format', 'columns', 'where' or 'missing_values'. "
                "To count rows that have no number, leave 'value' out."
            )
    raise_if_any(problems, most=5)
    return combined(tables)
