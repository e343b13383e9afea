"""Reads CSV, and text with other delimiters."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from dcee_pipeline.errors import DataError
from dcee_pipeline.ingest.formats.actigraph import HEADER_LINES, delimiter_of, is_actigraph, read_epochs
from dcee_pipeline.ingest.formats.python_rows import Row, from_rows, label_rows
from dcee_pipeline.ingest.formats.raw_table import (
    HEADER_SEARCH_ROWS,
    RawTable,
    Reading,
    checked_header,
    header_position,
    header_score,
)
from dcee_pipeline.ingest.formats.text_lines import MAX_LINE, TextLines, count_bytes, first_bytes
from dcee_pipeline.ingest.sql_runner import literal_path, run
from dcee_pipeline.study.source_keys import ReadOptions
from dcee_pipeline.text_encoding import marked_encoding

DELIMITERS = (",", ";", "\t", "|")
# DuckDB takes time for each column of a CSV file in every query, even a column that the query does not read. Past this
# many, Python is quicker to pick out the columns that are needed.
MOST_TRUSTED_COLUMNS = 500
csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))


def plain_start(path: Path, options: ReadOptions, wanted: tuple[str, ...]) -> tuple[list[str], list[str]] | None:
    """Return the header and the first row, if the file starts like clean UTF-8 with commas."""
    head = first_bytes(path, 65_536).rpartition(b"\n")[0]
    if marked_encoding(head) not in (None, "utf-8-sig") or options.encoding not in (None, "utf-8"):
        return None
    first_lines = head.split(b"\n", 3)[:3]
    try:
        header, *rows = csv.reader((line.decode("utf-8-sig") for line in first_lines), strict=True)
    except (UnicodeError, csv.Error):
        return None
    has_columns = 1 < len(wanted) == header_score(header, wanted)
    is_plain = options.delimiter in (None, ",") and has_columns and rows and not label_rows(header, rows)
    return (header, rows[0]) if is_plain else None


def read_on_trust(reading: Reading) -> RawTable | None:
    """Hand DuckDB the file itself, if it starts plainly. The caller checks the rest."""
    start = plain_start(reading.path, reading.options, reading.wanted)
    if start is None:
        return None
    header, first_row = start
    reading.require_narrow(len(header))
    if reading.needs is not None and len(header) > MOST_TRUSTED_COLUMNS:
        return None
    (line_ends,), last_byte = count_bytes(reading.path, b"\n")
    if last_byte != b"\n":
        return None
    names = checked_header(header, reading.name)
    columns = {f"c{index}": "VARCHAR" for index in range(len(names))}
    run(reading.connection, "formats/read_csv", path=literal_path(reading.path), columns=columns, max_line=MAX_LINE)
    return RawTable(names, expected_rows=line_ends - 1, first_row=first_row, is_csv=True)


def read_delimited(reading: Reading) -> RawTable:
    """Find the encoding, delimiter and header, and keep each row's true line number."""
    lines = TextLines(reading)
    head = list(islice(lines, HEADER_SEARCH_ROWS))
    if not "".join(head).strip():
        raise DataError(f"{reading.name} is empty, without even a header. Wait until it is copied, or remove it.")
    if "\0" in head[0]:
        raise DataError(f"{reading.name} is neither text nor a known format. Export it as CSV, or narrow the 'path'.")
    if is_actigraph(head):
        delimiter = reading.options.delimiter or delimiter_of(head)
        lines_above = HEADER_LINES
        table = read_epochs(reading, head, _split_rows(lines, delimiter, lines_above, reading.name))
    else:
        delimiter, lines_above = _find_layout(head, reading)
        rows = _split_rows(lines, delimiter, lines_above, reading.name)
        _, header = next(rows)
        table = from_rows(reading, header, rows)
    ends_with_header = lines.open_line == lines_above + 1
    table.open_line = None if ends_with_header else lines.open_line
    table.is_csv = True
    table.encoding = lines.encoding
    table.writes_points = delimiter == ","
    return table


def _find_layout(head: list[str], reading: Reading) -> tuple[str, int]:
    """Return the delimiter, and the number of lines above the header.

    The best delimiter finds the most wanted columns, then the most rows as wide as the header, then the widest header.
    """
    delimiters = (reading.options.delimiter,) if reading.options.delimiter else DELIMITERS
    merits = {}
    for delimiter in delimiters:
        rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in head]
        lines_above = header_position(rows, reading.wanted)
        header = rows[lines_above]
        fitting_rows = sum(len(row) == len(header) > 1 for row in rows[lines_above:])
        merits[delimiter, lines_above] = (header_score(header, reading.wanted), fitting_rows, len(header))
    return max(merits, key=lambda layout: merits[layout])


def _split_rows(lines: Iterable[str], delimiter: str, lines_above: int, file: str) -> Iterator[Row]:
    """Yield the cells of each row after the first `lines_above` lines, with the line on which the row starts."""
    below = islice(lines, lines_above, None)
    space_after_quote = re.compile(f'" +(?={re.escape(delimiter)}|$)')
    trimmed = (space_after_quote.sub('"', line) if '" ' in line else line for line in below)
    # Strict, since a lenient reader lets one stray quote swallow the rows below it.
    reader = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = lines_above + 1
    try:
        for cells in reader:
            yield line, cells
            line = lines_above + reader.line_num + 1
    except csv.Error:
        raise DataError(
            f"{file}, line {line}: a quoted cell does not end where it should. "
            "If the file is still being copied, wait for it; otherwise mend the quotes."
        ) from None
