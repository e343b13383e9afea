"""Caches the files of a source of rows, such as the decision log, as text. Types are settled later, over all files.

A long file of plain CSV or JSON Lines is cached in segments, so that after an append only its end is parsed.
"""

import json
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from dcee_pipeline.checks.file_record import FileRecord
from dcee_pipeline.errors import DataError, listing, raise_if_any
from dcee_pipeline.ingest.files.input_files import InputFile
from dcee_pipeline.ingest.files.reader import SHORT_FILE_BYTES, Reader
from dcee_pipeline.ingest.files.segments import Batch, Header, as_one_file, first_lines
from dcee_pipeline.ingest.formats.delimited import plain_start
from dcee_pipeline.ingest.formats.raw_table import MAX_COLUMNS, are_positions, folded, header_score
from dcee_pipeline.ingest.formats.readers import open_table
from dcee_pipeline.ingest.formats.text_lines import MAX_LINE
from dcee_pipeline.ingest.rows.file_facts import entry_or_fault, file_record
from dcee_pipeline.ingest.rows.file_rows import LINE_COLUMN, READ_KEYS, FileRows
from dcee_pipeline.ingest.rows.saved_cells import save_cells
from dcee_pipeline.parallel import MapTasks
from dcee_pipeline.store.cache import Cache, Draft, Entry
from dcee_pipeline.study.source_keys import Source

SEGMENT_BYTES = 8 << 20


@dataclass(frozen=True)
class ParsedText:
    """The record of a parsed segment. Its entry's table `cells` has `line`, and c0, c1, ... for the file's columns."""

    file: FileRecord | None  # None if the segment must be parsed in another way
    line_count: int = 0  # counted only where another segment may follow
    is_wide: bool = False  # whether that other way is to name the columns to save


@dataclass(frozen=True)
class CachedSegment:
    """Where the cells of a segment are, and how they fit into its file."""

    entry: Entry[ParsedText]
    record: FileRecord
    lines_before: int  # to add to its line numbers


@dataclass(frozen=True)
class TextFile:
    """A parsed file. One that was parsed whole has one segment."""

    record: FileRecord
    segments: list[CachedSegment]
    keys: list[str]  # of all the cache's entries that it took to read the file

    @property
    def is_reused(self) -> bool:
        """Whether all of it was in the cache."""
        return all(segment.entry.reused for segment in self.segments)


def text_rows(file: InputFile, source: Source, also: tuple[str, ...] = ()) -> FileRows:
    """Return a file's rows as this source reads them. The file must have the source's columns, and those in `also`."""
    return FileRows.of(file, source.only(*READ_KEYS), (*source.roles.values(), *also))


def parse_text_files(
    cache: Cache, name: str, files: Sequence[FileRows], optional: Sequence[str], map_tasks: MapTasks = map
) -> list[TextFile]:
    """Parse the files of the source `name`, or stop with the faults of all of them at once.

    Of a wide file, only the source's own columns and the `optional` ones are saved.
    """
    rows_of = {rows.file.name: rows for rows in files}
    reader = Reader(
        cache,
        name,
        files=[rows.file for rows in files],
        header_of=lambda file: _header_of(rows_of[file.name]),
        batch_bytes=SEGMENT_BYTES,
        shares_batches=False,
    )
    parse = partial(entry_or_fault, partial(_parse_batch, cache, tuple(optional)))
    parsed: dict[str, TextFile | str | None] = dict.fromkeys(rows_of)  # a file, its fault, or None while it is to do
    while to_do := {file for file, text in parsed.items() if text is None}:
        batches = [batch for batch in reader.batches if batch.file_names <= to_do]
        batches.sort(key=lambda batch: batch.segments[0].start)
        tasks = [(rows_of[batch.segments[0].file.name], batch) for batch in batches]
        results_of_file = defaultdict(list)
        for (rows, _), result in zip(tasks, map_tasks(parse, tasks), strict=True):
            results_of_file[rows.file.name].append(result)
        for file, results in results_of_file.items():
            parsed[file] = _join_segments(rows_of[file], results)
        reader.fall_back([file for file in to_do if parsed[file] is None])
    raise_if_any((text for text in parsed.values() if isinstance(text, str)), most=5)
    reader.remember()
    return [text for text in parsed.values() if isinstance(text, TextFile)]


def _header_of(rows: FileRows) -> Header | None:
    """Return what each segment needs above it, or None for a file to parse whole."""
    file = rows.file
    options = rows.options
    if file.size < SHORT_FILE_BYTES or options.header is not None or LINE_COLUMN in options.inputs_of(rows.named):
        return None
    lines = first_lines(file, 1)
    if lines is None:
        return None
    if file.suffix in (".jsonl", ".ndjson"):
        # A column from the path gives way to a key of its name, which any row of the file might have.
        is_plain = not (options.records or rows.from_name) and options.encoding in (None, "utf-8")
        return Header("") if is_plain and _starts_with_json_line(file) else None
    return Header(lines[0]) if plain_start(file.path, options, rows.wanted) else None


def _starts_with_json_line(file: InputFile) -> bool:
    """Return whether the first line is one JSON object, so that the file will be read line by line."""
    with suppress(ValueError, RecursionError), file.opened() as handle:
        return isinstance(json.loads(handle.readline(MAX_LINE).decode()), dict)
    return False


def _parse_batch(cache: Cache, optional: tuple[str, ...], task: tuple[FileRows, Batch]) -> list[Entry[ParsedText]]:
    """Return the entries that it takes to parse a batch. The last has the result.

    All of a narrow file's columns are saved, so that it is not parsed again when the plan uses another of them.
    """
    rows, batch = task
    (segment,) = batch.segments
    rows = replace(rows, contents=(segment.sha256, rows.file.suffix))
    in_full = cache.get(_parse_text, rows, batch, columns=None)
    if not in_full.record.is_wide:
        return [in_full]
    columns = sorted({*rows.named, *optional})
    return [in_full, cache.get(_parse_text, rows, batch, columns=columns)]


def _parse_text(draft: Draft, rows: FileRows, batch: Batch, columns: list[str] | None) -> ParsedText:
    """Save the cells in these columns, or with None in all."""
    if batch.header is not None:
        return _parse_segment(draft, rows, batch, columns)
    table = save_cells(draft, rows, columns)
    if table is None:
        return ParsedText(None, is_wide=True)
    return ParsedText(file_record(rows.file, table))


def _parse_segment(draft: Draft, rows: FileRows, batch: Batch, columns: list[str] | None) -> ParsedText:
    """Parse a segment, unless it has a fault or might be read otherwise as part of its file."""
    draft.scratch.mkdir()
    written = as_one_file(batch, draft.scratch / "segment")
    if written is None:
        return ParsedText(None)
    copy, (line_count,) = written
    is_csv = batch.header != Header("")
    if not is_csv and not _starts_with_json_line(copy):
        return ParsedText(None)
    try:
        # CSV that DuckDB cannot take on trust will be given up, so the careful reader need not go through it.
        table = save_cells(draft, replace(rows, file=copy), columns, most_rows=1 if is_csv else None)
    except DataError:
        return ParsedText(None)  # the fault is reported when the file is parsed whole, with its true line
    if table is None:
        return ParsedText(None, is_wide=True)
    was_trusted = table.encoding is None  # only the careful readers look for the encoding
    is_plain_json = table.encoding == "utf-8" and table.records is None and not table.unread_repeats
    is_plain = was_trusted if is_csv else is_plain_json
    return ParsedText(file_record(copy, table), line_count) if is_plain else ParsedText(None)


def _join_segments(rows: FileRows, results: Sequence[list[Entry[ParsedText]] | str]) -> TextFile | str | None:
    """Return the file whose segments gave these results, in order; or its fault; or None to have it parsed whole."""
    segments = []
    keys = []
    lines_before = 0
    for entries in results:
        if isinstance(entries, str):
            return entries
        parsed = entries[-1].record
        if parsed.file is None:
            return None
        segments.append(CachedSegment(entries[-1], parsed.file, lines_before))
        keys += [entry.key for entry in entries]
        lines_before += parsed.line_count
    record = _record_of_file(rows, segments)
    if record.sparse and len(segments) > 1:
        # Whether keys that differ only in letter case are one column depends on all the rows.
        has_twin_keys = len(set(map(folded, record.columns))) < len(record.columns)
        if has_twin_keys or len(record.columns) > MAX_COLUMNS:
            return None
    return TextFile(record, segments, keys)


def _record_of_file(rows: FileRows, segments: Sequence[CachedSegment]) -> FileRecord:
    """Return one record for all of a file's segments. It is the same wherever the file was cut."""
    records = [segment.record for segment in segments if segment.record.columns] or [segments[0].record]
    first = records[0]
    columns = first.columns
    if first.sparse:
        computed = set(map(folded, rows.options.columns))
        names = dict.fromkeys(column for record in records for column in record.columns if column)
        columns = sorted(names, key=lambda column: folded(column) in computed)  # the computed ones come last
    absent = [name for name in first.absent if all(name in record.absent for record in records)]
    return replace(first, columns=columns, absent=absent, filtered=_filtered_in_file(segments))


def _filtered_in_file(segments: Sequence[CachedSegment]) -> list[int] | None:
    """Return how many rows `where` left out, with their first and last line; or None if it left out none."""
    total = 0
    lines = []
    for segment in segments:
        if segment.record.filtered:
            count, first_line, last_line = segment.record.filtered
            total += count
            lines += [segment.lines_before + first_line, segment.lines_before + last_line]
    return [total, min(lines), max(lines)] if lines else None


def require_names_to_choose_by(name: str, members: Sequence[FileRows]) -> None:
    """Raise a DataError if an archive has several tables, and the source `name` would find its columns in any table."""
    names_by_archive = defaultdict(list)
    for rows in members:
        if rows.options.header is not None and are_positions(rows.wanted):
            names_by_archive[rows.file.path].append(rows.file.name)
    for names in names_by_archive.values():
        if len(names) > 1:
            raise DataError(
                f"sources.{name} reads its columns by position, so they do not show which of {listing(sorted(names))} "
                "are its own. Name its files as ARCHIVE.zip/GLOB."
            )


def has_columns(cache: Cache, rows: FileRows) -> bool:
    """Return whether a member of an archive is one of the source's tables."""
    return cache.get(_look_for_columns, rows).record


def _look_for_columns(draft: Draft, rows: FileRows) -> bool:
    with rows.reading(draft.scratch, draft.cache.scratch_folder) as reading:
        anywhere = rows.options.model_copy(update={"records": None})
        glance = replace(reading, options=anywhere, most_rows=1_000, needs=lambda column: False)
        is_empty = not reading.path.stat().st_size
        columns = [] if is_empty else open_table(glance, on_trust=False).columns
    return header_score(columns, rows.wanted) == len(rows.wanted)
