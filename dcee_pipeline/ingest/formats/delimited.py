"""Reads CSV, and text with other delimiters."""

import csv
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import mode
from typing import NoReturn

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
from dcee_pipeline.ingest.formats.split_rows import STRAY_QUOTE, split_rows
from dcee_pipeline.ingest.formats.stated_header import (
    from_stated_header,
    joined_names,
    names_for_rows,
    require_header_lines,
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
    if options.header is not None:
        return None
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
    head = list(islice(lines, reading.options.last_header_line + HEADER_SEARCH_ROWS))
    if not "".join(head).strip():
        raise DataError(f"{reading.name} is empty, without even a header. Wait until it is copied, or remove it.")
    if "\0" in head[0]:
        raise DataError(f"{reading.name} is neither text nor a known format. Export it as CSV, or narrow the 'path'.")
    if reading.options.header is not None:
        table, delimiter, header_end = _read_below_stated_header(reading, lines, head)
    elif is_actigraph(head):
        delimiter = reading.options.delimiter or delimiter_of(head)
        header_end = HEADER_LINES + 1  # the line of the columns' names, if there is one
        # A row's time may be counted from its place, so none can be left out.
        rows = split_rows(lines, delimiter, HEADER_LINES, partial(_refuse_stray_quote, reading.name))
        table = read_epochs(reading, head, rows)
    else:
        delimiter, lines_above = _find_layout(head, reading)
        header, header_end = _header_row(reading, lines, delimiter, lines_above + 1)
        table = _read_rows(partial(from_rows, reading, header), lines, delimiter, header_end, width=len(header))
    ends_with_header = lines.open_line == header_end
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
        rows = [_cells_of(line, delimiter) for line in head]
        lines_above = header_position(rows, reading.wanted)
        header = rows[lines_above]
        fitting_rows = sum(len(row) == len(header) > 1 for row in rows[lines_above:])
        merits[delimiter, lines_above] = (header_score(header, reading.wanted), fitting_rows, len(header))
    return max(merits, key=lambda layout: merits[layout])


def _read_below_stated_header(reading: Reading, lines: TextLines, head: list[str]) -> tuple[RawTable, str, int]:
    """Return the table under the source's `header`, its delimiter, and the line on which the header ends."""
    require_header_lines(reading, len(head), reading.name)
    delimiter = reading.options.delimiter or _delimiter_below_stated_header(head, reading)
    header_rows = []
    header_end = 0
    for line in reading.options.header_lines:
        if line <= header_end:
            raise DataError(
                f"{reading.name}, line {line}: the source's 'header' names this line, but it is inside a quoted cell. "
                "Name the line on which each row of the header starts."
            )
        cells, header_end = _header_row(reading, lines, delimiter, line)
        header_rows.append(cells)
    readable_rows = split_rows(lines, delimiter, header_end, on_stray_quote=lambda line: None)
    names = names_for_rows(reading, joined_names(header_rows), readable_rows)
    above = "".join(islice(lines, header_end)).removesuffix("\n")
    make_table = partial(from_stated_header, reading, names, above=above)
    return _read_rows(make_table, lines, delimiter, header_end, width=len(names)), delimiter, header_end


def _delimiter_below_stated_header(head: list[str], reading: Reading) -> str:
    """Return the delimiter that finds the most wanted columns, then splits the most rows, then gives the most cells.

    A comma loses a tie, since it may be the decimal mark, and no header need be there to show that.
    """
    options = reading.options
    below = [line for line in head[options.last_header_line :] if line.strip()]
    commas_are_decimal = options.decimal == "," and not any('"' in line for line in below)
    merits = {}
    for delimiter in DELIMITERS:
        if delimiter == "," and commas_are_decimal:
            continue
        names = joined_names(_cells_of(head[line - 1], delimiter) for line in options.header_lines)
        widths = [len(_cells_of(line, delimiter)) for line in below]
        width = mode(widths) if widths else len(names)
        split_count = sum(cell_count > 1 for cell_count in widths) if width > 1 else 0
        wins_tie = width > 1 and delimiter != ","
        merits[delimiter] = (header_score(names, reading.wanted), split_count, width, wins_tie)
    return max(merits, key=lambda delimiter: merits[delimiter])


def _cells_of(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line, whatever its quotes."""
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _header_row(reading: Reading, lines: TextLines, delimiter: str, line: int) -> tuple[Sequence[str], int]:
    """Return the cells of the row that starts on this line, and the line on which it ends."""
    _, cells = next(split_rows(lines, delimiter, line - 1, partial(_refuse_stray_quote, reading.name)))
    return cells, line + sum(cell.count("\n") for cell in cells)


def _read_rows(
    make_table: Callable[[Iterator[Row]], RawTable], lines: TextLines, delimiter: str, header_end: int, width: int
) -> RawTable:
    """Return the table of the rows below the header. Those with a stray quote are among its `broken` lines."""
    stray_lines: list[int] = []
    table = make_table(split_rows(lines, delimiter, header_end, stray_lines.append, width))
    table.broken = sorted([*table.broken, *((line, STRAY_QUOTE) for line in stray_lines)])
    return table


def _refuse_stray_quote(file: str, line: int) -> NoReturn:
    raise DataError(
        f"{file}, line {line}: {STRAY_QUOTE}. "
        "If the file is still being copied, wait for it; otherwise mend the quotes."
    )
