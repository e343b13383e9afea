"""Parses a sensor file's cells into samples: in one pass if they are all plain, and otherwise cell by cell."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace

import polars as pl

from dcee_pipeline.checks.file_record import AMBIGUOUS_NUMBER, FileRecord, cut_off
from dcee_pipeline.errors import DataError
from dcee_pipeline.ingest.files.segments import Batch, Header, as_one_file
from dcee_pipeline.ingest.formats.raw_table import RawTable, Reading, find_column, folded
from dcee_pipeline.ingest.rows.file_facts import file_record
from dcee_pipeline.ingest.rows.file_rows import MISREAD, FileRows, choose
from dcee_pipeline.ingest.sql_runner import literal_path, query, run, set_variables
from dcee_pipeline.ingest.times.timestamps import Evidence, likely_order, parse_times, settle_times, stated_order
from dcee_pipeline.samples.extents import SAMPLES, Stored, find_extents, segment_column
from dcee_pipeline.samples.quick_times import Spelling, likely_spellings
from dcee_pipeline.samples.sample_columns import chosen_cells, stated_length, stored_columns, value_columns
from dcee_pipeline.samples.sample_headers import ID_COLUMN, SEGMENT_COLUMN, json_columns
from dcee_pipeline.samples.sample_hints import Hints, find_hints, is_telling
from dcee_pipeline.store.cache import Draft
from dcee_pipeline.study.source_keys import SensorSource
from dcee_pipeline.study.value_types import microseconds

DAY = 86_400 * 10**6
_UNTIDY_ID = re.compile(r"^ | $|^(na|nan|null|\.)$|\.0+$", re.IGNORECASE)
_EXPECTED = {
    "participant": "a participant id",
    "time": "a date or time",
    "value": "a number",
    "end": "a time at or after the start, spelled like it",
    "duration": "a number of seconds",
    "step": "timed: a list needs the source's 'duration', 'column_step' or 'span'",
}


@dataclass(frozen=True)
class SampleParsing:
    """All that a batch's samples depend on, before their clocks and owners are known."""

    batch: Batch
    rows: FileRows  # of its first file
    source: SensorSource
    named_id: str | None  # the participant, if the name of its only file says
    added_cells: list[dict[str, str]]  # for each segment, if there are several
    piece_samples: int
    day_first: tuple[str, ...] | None = None  # None: as the study file or the file's own dates say

    def needs(self, column: str) -> bool:
        """Say whether a column must be read: for the plan, or for what it tells of the samples."""
        wanted = set(map(folded, (*self.rows.wanted, SEGMENT_COLUMN, ID_COLUMN)))
        return bool({folded(column), folded(column).rstrip("0123456789")} & wanted) or is_telling(column)


@dataclass(frozen=True, kw_only=True)
class ParsedCells(Stored):
    """What the cells showed as they were parsed. A whole file is segment 0."""

    has_wall_times: bool | None  # None if it has no samples
    are_dates: bool = False
    may_end_early: bool = False  # whether an end is before its start on the wall clock, which placing must judge
    spelling: Spelling | None = None  # of all its times, if they were read in one pass
    evidence: list[tuple[int, Evidence]] = field(default_factory=list)  # of the order of day and month, by segment
    day_first: list[str] = field(default_factory=list)  # the separators that were taken to mean that


@dataclass(frozen=True, kw_only=True)
class Parsed(ParsedCells):
    """The record of a parsed batch."""

    file: FileRecord
    hints: Hints
    lacks_value: bool  # whether it has no column of values
    filtered: list[tuple[int, int, int, int]]  # by `where`: a segment, its rows, and their first and last line
    line_counts: list[int] = field(default_factory=list)  # of each segment, unless the file was parsed whole


def parse_samples(draft: Draft, task: SampleParsing) -> Parsed | None:
    """Save SAMPLES, `labels`, and `unreadable` if any rows are. Return None for segments that are not all plain."""
    if task.batch.header is None:
        return _parse(draft, task, task.rows)
    parsed = _parse_segments(draft, task, task.batch.header)
    if parsed is None:
        (draft.folder / SAMPLES).unlink(missing_ok=True)
    return parsed


def _parse_segments(draft: Draft, task: SampleParsing, header: Header) -> Parsed | None:
    # The columns of JSON Lines are taken from the first row read, which must not differ from the file's first row.
    if not header.line and json_columns(task.batch.segments[0].first_line()) != header.columns:
        return None
    file = task.rows.file
    line_counts = None
    if not task.batch.is_all_of_one_file:
        draft.scratch.mkdir()
        joined = as_one_file(task.batch, draft.scratch / "batch", task.added_cells)
        if joined is None:
            return None
        file, line_counts = joined
    try:
        parsed = _parse(draft, task, replace(task.rows, file=file))
    except DataError:
        return None  # the fault is reported when the files are parsed whole, with its own file and line
    if parsed is None:
        return None
    if line_counts is None:
        # Each line of a plain file is a row, so one that is read in place needs no pass to count its lines.
        filtered_rows = sum(rows for _, rows, _, _ in parsed.filtered)
        line_counts = [sum(parsed.extents["rows"]) + filtered_rows]
    return replace(parsed, line_counts=line_counts)


def _parse(draft: Draft, task: SampleParsing, rows: FileRows) -> Parsed | None:
    source = task.source
    name = rows.file.name
    must_be_plain = task.batch.header is not None
    with rows.reading(draft.scratch, draft.cache.scratch_folder) as whole:
        # Segments that DuckDB cannot take as they are will be given up, so a careful reader need not go through them.
        reading = replace(whole, needs=task.needs, most_rows=1 if must_be_plain else None)
        if task.named_id:
            set_variables(reading.connection, id_in_name=task.named_id)
        table = rows.open(reading)
        if must_be_plain and table.expected_rows is None:
            return None
        cells = _parse_quickly(draft, reading, table, task)
        if cells is None:
            if must_be_plain:
                return None
            table = rows.keep_cells(reading, table, lambda reread: chosen_cells(reread, source, name))
            cells = _parse_carefully(draft, reading, table, task)
        record = file_record(rows.file, table)
        own_columns = [column for column in record.columns if column not in (SEGMENT_COLUMN, ID_COLUMN)]
        return Parsed(
            **vars(cells),
            file=replace(record, columns=own_columns),
            lacks_value=bool(source.value and table.columns and not value_columns(table, source, name)),
            filtered=_filtered(reading, table),
            hints=find_hints(draft, reading, table, source, cells.stored, cells.are_dates),
        )


def _filtered(reading: Reading, table: RawTable) -> list[tuple[int, int, int, int]]:
    if not table.filtered:
        return []
    if SEGMENT_COLUMN not in table.columns:
        count, first, last = table.filtered
        return [(0, count, first, last)]
    filled = {"segment": table.cells[table.columns.index(SEGMENT_COLUMN)], "rows": table.rows, "verdict": table.verdict}
    return run(reading.connection, "samples/filtered_by_segment", filled=filled)


def _parse_quickly(draft: Draft, reading: Reading, table: RawTable, task: SampleParsing) -> ParsedCells | None:
    """Parse in one pass, or return None unless every cell is plain and every time is spelled like the first."""
    source = task.source
    if source.column_step or source.decimal == "," or table.broken or table.open_line or not table.writes_points:
        return None
    choose(reading, table, chosen_cells(table, source, reading.name))
    stated = stated_order(source.time_format)
    known_order = list(task.day_first) if stated is None and task.day_first is not None else stated
    first = ""
    with suppress(*MISREAD):
        first = _first_time(reading, table, source.time)
    for spelling in likely_spellings(first, source.time_format, known_order):
        with suppress(*MISREAD):
            cells = _write_quickly(draft, reading, table, task, spelling)
            if cells and spelling.separator and stated is None:
                evidence = _date_evidence(draft, reading, spelling, cells.stored)
                return replace(cells, evidence=evidence, day_first=[spelling.separator] if spelling.day_first else [])
            return cells
    return None


def _write_quickly(
    draft: Draft, reading: Reading, table: RawTable, task: SampleParsing, spelling: Spelling
) -> ParsedCells | None:
    """Write SAMPLES with this spelling of times, and return None if they turn out not to be plain."""
    source = task.source
    target = draft.folder / SAMPLES
    if source.ignore_offset and spelling.offset_from:
        return None  # only its offsets of zero are ignored
    is_naive = source.ignore_offset or not spelling.has_zone
    stored = stored_columns(
        source,
        utc_offset=spelling.offset_from > 0,
        length=stated_length(table, source) is not None,
        segment=SEGMENT_COLUMN in table.columns,
    )
    quick = {key: value for key, value in asdict(spelling).items() if value is not None}
    quick |= {"is_naive": is_naive, "sentinels": source.missing_numbers}
    run(
        reading.connection,
        "samples/quick_samples",
        {"target": str(target)},
        _quick_columns(spelling, stored),
        quick=quick,
    )
    extents, is_plain = find_extents(reading.connection, target, stored, task.piece_samples, source.cumulative)
    has_every_row = table.expected_rows in (None, sum(extents["rows"]))
    if not (is_plain and has_every_row and all(map(_is_plain_id, set(extents["participant"])))):
        return None
    return ParsedCells(
        stored=stored, piece_lines=task.piece_samples, extents=extents, has_wall_times=is_naive, spelling=spelling
    )


def _quick_columns(spelling: Spelling, stored: list[str]) -> dict[str, str]:
    """Name only the macros that are needed: planning them all takes a third as long as reading a small file."""
    read = "quick_epoch" if spelling.epoch_digits else "quick_zoned" if spelling.offset_from else "quick_pattern"
    optional = {
        "length": f'quick_length({read}(chosen.time), {read}("end"), duration)',
        "utc_offset": "quick_offset(chosen.time)",
        "key": "clean(key)",
        "prefer": "clean(prefer)",
        "deleted": "participant_id(clean(deleted))",
        "segment": "segment::INT",
    }
    wanted = (f"{optional[name]} AS {name}" for name in stored if name in optional)
    return {"read_time": read, "optional": ", ".join(wanted)}


def _date_evidence(draft: Draft, reading: Reading, spelling: Spelling, stored: list[str]) -> list[tuple[int, Evidence]]:
    parameters = {
        "path": literal_path(draft.folder / SAMPLES),
        "pattern": spelling.pattern.replace("%m", "%-m").replace("%d", "%-d"),
    }
    nothing = {"separator": spelling.separator, "day_first": None, "month_first": None}
    order = "day_first" if spelling.day_first else "month_first"
    examples = run(reading.connection, "samples/date_examples", parameters, segment_column(stored))
    return [(segment, nothing | {order: telling, "either": either}) for segment, telling, either in examples]


def _first_time(reading: Reading, table: RawTable, column: str) -> str:
    position = find_column(column, table.columns, reading.name)
    if table.first_row is None or position is None or position >= len(table.first_row):
        return "".join(time or "" for (time,) in reading.connection.view("chosen").select("time").limit(1).fetchall())
    return table.first_row[position]


def _is_plain_id(text: str | None) -> bool:
    """Say whether careful parsing would certainly leave this id as it is."""
    return bool(text and text.isprintable() and unicodedata.is_normalized("NFC", text) and not _UNTIDY_ID.search(text))


def _parse_carefully(draft: Draft, reading: Reading, table: RawTable, task: SampleParsing) -> ParsedCells:
    """Parse the table `cells` one cell at a time, and set aside the rows that cannot be read."""
    source = task.source
    connection = reading.connection
    target = draft.folder / SAMPLES
    shifts = list(value_columns(table, source, reading.name).values()) or [0]
    length_in_file = stated_length(table, source)

    ((has_bracket,),) = run(connection, "samples/row_samples", shifts=shifts)
    has_lists = has_bracket and len(shifts) == 1
    samples_per_row = len(shifts)
    if has_lists:
        step = microseconds(source.column_step) if source.column_step else length_in_file or microseconds(source.span)
        ((samples_per_row,),) = run(connection, "samples/listed_samples", step=step)
    run(
        connection,
        "samples/sample_cells",
        filled={"timed": "listed" if has_lists else "cells"},
        writes_points=table.writes_points,
        sentinels=source.missing_numbers,
        sentinel_texts=list(source.missing_values),
    )

    evidence = parse_times(connection, source.time_format)
    stated_first = stated_order(source.time_format)
    day_first = likely_order(evidence) if task.day_first is None else list(task.day_first)
    settle_times(connection, day_first if stated_first is None else stated_first, source.ignore_offset)
    run(connection, "cells/parse_numbers", decimal=source.decimal or "")
    own_length = "end" if source.end else "duration" if source.duration else ""
    # On a local clock that goes back, a sample can end up to an hour before it starts.
    slack = 3_600 if source.end and source.clock != "utc" else 0
    ((are_dates, has_wall_times, has_offsets),) = run(
        connection, "samples/samples_careful", own_length=own_length, clock_slack=slack
    )

    lasts_a_day = are_dates and microseconds(source.span) <= DAY
    has_length = lasts_a_day or bool(length_in_file)
    stored = stored_columns(source, utc_offset=has_offsets, length=has_length, elapsed=has_lists)
    parameters = {"target": str(target), "day": DAY if lasts_a_day else 0}
    run(connection, "samples/write_parsed", parameters, filled={"kept": ", ".join(stored)})
    _save_unreadable(draft, reading, table, source, samples_per_row=len(shifts))
    piece_lines = max(1, task.piece_samples // samples_per_row)
    extents, is_plain = find_extents(connection, target, stored, piece_lines, source.cumulative)
    return ParsedCells(
        stored=stored,
        piece_lines=piece_lines,
        extents=extents,
        has_wall_times=has_wall_times,
        are_dates=are_dates,
        may_end_early=bool(slack) and not is_plain,
        evidence=[(0, found) for found in evidence if stated_first is None],
        day_first=day_first if stated_first is None else [],
    )


def _save_unreadable(
    draft: Draft, reading: Reading, table: RawTable, source: SensorSource, samples_per_row: int
) -> None:
    faults = query(reading.connection, "samples/unreadable_samples")
    ambiguous = faults.filter("ambiguous", fault="value")
    if ambiguous.height:
        line, text = ambiguous.select("line", "text").row(0)
        raise DataError(f"{reading.name}, line {line}, column '{source.value}': '{text}' {AMBIGUOUS_NUMBER}")
    broken = pl.DataFrame(table.broken, schema={"line": pl.Int64, "detail": pl.String}, orient="row")
    broken = broken.with_columns(rows=pl.lit(samples_per_row, pl.Int64))
    described = faults.select("line", "participant", detail=_description(source), rows=pl.lit(1, pl.Int64))
    unreadable = pl.concat([described, broken], how="diagonal")
    if table.open_line and table.open_line in unreadable["line"]:
        raise DataError(cut_off(reading.name, table.open_line))
    if unreadable.height:
        draft.save(unreadable=unreadable.sort("line", maintain_order=True))


def _description(source: SensorSource) -> pl.Expr:
    fault = pl.col("fault")
    column = fault.replace(source.roles | {"step": source.value_column or ""})
    value = pl.format("'{}'", pl.col("text").str.head(80)).fill_null("a missing value")
    return pl.format("in column '{}', {} is not {}", column, value, fault.replace(_EXPECTED))
