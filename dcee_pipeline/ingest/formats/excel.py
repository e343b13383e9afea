"""Reads the workbooks of Excel and of OpenDocument."""

import csv
import io
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from xml.parsers.expat import ExpatError

import polars as pl

from dcee_pipeline.errors import DataError, listing, suggestion
from dcee_pipeline.ingest.files.archives import damaged
from dcee_pipeline.ingest.formats.python_rows import from_rows
from dcee_pipeline.ingest.formats.raw_table import (
    HEADER_SEARCH_ROWS,
    RawTable,
    Reading,
    header_position,
    header_score,
    position_name,
)
from dcee_pipeline.ingest.formats.sheet_sizes import sheet_guard
from dcee_pipeline.ingest.formats.stated_header import from_stated_header, joined_names, require_header_lines
from dcee_pipeline.ingest.formats.typed_times import clock_text

# Excel holds a time of day or a length as days from 1900 or 1904, so it is read as a date in about those years.
_EARLY_DATE = r"^(1899|1900|1903|1904)-\d\d-\d\d "
_OPEN_DOCUMENT_CLOCK = rb'office:time-value="(-?)PT(\d+)H(\d+)M([\d.]+)S"'


def read_excel(reading: Reading) -> RawTable:
    """Read the sheet that the source names, or else the one that has most of its columns."""
    import fastexcel

    try:
        require_readable = sheet_guard(reading.path, reading.name)
        workbook = fastexcel.read_excel(_with_plain_clocks(reading.path))

        def load(name: str, dtype: str, rows: int | None = None) -> pl.DataFrame:
            require_readable(name)
            sheet: Any = workbook.load_sheet(name, header_row=None, skip_rows=0, n_rows=rows, dtypes=dtype)  # type: ignore[call-overload]
            cells = pl.DataFrame(sheet.to_polars())
            if reading.options.header is None or cells.is_empty():
                return cells
            # The reader leaves out the empty columns at the left, but `_1` is column A.
            margin = range(sheet.selected_columns[0].absolute_index)
            empty_columns = [pl.lit(None, cells.dtypes[0]).alias(position_name(position)) for position in margin]
            return cells.select(*empty_columns, pl.all())

        name = _sheet_name(workbook.sheet_names, load, reading)
        texts = load(name, "string")
        numbers = load(name, "float")
        if _has_match(texts, _EARLY_DATE):
            lengths = load(name, "duration")
            texts = pl.DataFrame(list(map(_with_clocks, texts, lengths)))
    except DataError:
        raise
    except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, ExpatError, KeyError, ValueError, struct.error):
        raise damaged(reading.name, "Excel") from None
    if texts.is_empty():
        raise DataError(f"{reading.name}: the sheet '{name}' is empty. Set the source's 'sheet'.")
    cells = pl.DataFrame([_exact_cells(text, number) for text, number in zip(texts, numbers, strict=True)])
    # A cell formatted as a date comes with a time of day, though the sheet shows none.
    cells = cells.with_columns(column.str.strip_suffix(" 00:00:00") for column in cells if _holds_dates(column))
    if reading.options.header is None:
        header = header_position(cells.head(HEADER_SEARCH_ROWS).rows(), reading.wanted)
        rows = enumerate(cells.slice(header + 1).iter_rows(), start=header + 2)
        table = from_rows(reading, cells.row(header), rows)
    else:
        require_header_lines(reading, cells.height, f"{reading.name}: the sheet '{name}'")
        table = _read_below_stated_header(reading, cells)
    table.writes_points = not _has_continental_text(texts)
    table.sheets = list(dict.fromkeys([name, *workbook.sheet_names]))
    return table


def _read_below_stated_header(reading: Reading, cells: pl.DataFrame) -> RawTable:
    """Return the table under the source's `header`. The rows down to the header's end are given as CSV in `above`."""
    header_end = reading.options.last_header_line
    above = io.StringIO()
    csv.writer(above, lineterminator="\n").writerows(cells.head(header_end).iter_rows())
    rows = enumerate(cells.slice(header_end).iter_rows(), start=header_end + 1)
    return from_stated_header(reading, _stated_names(reading, cells), rows, above.getvalue().removesuffix("\n"))


def _stated_names(reading: Reading, cells: pl.DataFrame) -> list[str]:
    """Return the names in the rows that the source's `header` gives. With `header: 0` they are all empty."""
    header_rows = [cells.row(line - 1) for line in reading.options.header_lines]
    return joined_names([[""] * cells.width, *header_rows])


def _exact_cells(texts: pl.Series, numbers: pl.Series) -> pl.Series:
    """Return a column's cells, each from the reading that loses nothing.

    Read as text, a number keeps only nine decimals. Read as a number, the id 007 is 7.
    """
    is_rounded = texts.cast(pl.Float64, strict=False) != numbers
    exact = pl.select(pl.when(is_rounded).then(numbers.cast(pl.String)).otherwise(texts)).to_series()
    return exact.alias(texts.name).fill_null("")


def _has_match(texts: pl.DataFrame, pattern: str) -> bool:
    return any(column.str.contains(pattern).any() for column in texts)


def _has_continental_text(texts: pl.DataFrame) -> bool:
    """Return whether numbers were pasted as text, with decimal commas and with points between thousands."""
    decimal_comma = r"^-?[\d.]+,\d\d?$"
    thousands_point = r"^-?[1-9]\d{0,2}\.\d\d0$"  # a cell that holds a number never ends in a zero, as 1.200 does
    return _has_match(texts, decimal_comma) and _has_match(texts, thousands_point)


def _with_clocks(texts: pl.Series, lengths: pl.Series) -> pl.Series:
    """Return a column with hours, minutes and seconds in place of each date that is really a time or a length."""
    is_clock = texts.str.contains(_EARLY_DATE) & (lengths.dt.total_days().abs() < 366)
    rows = is_clock.arg_true()
    clocks = [clock_text(length.total_seconds()) for length in lengths.gather(rows)]
    return texts.clone().scatter(rows, clocks) if clocks else texts


def _with_plain_clocks(path: Path) -> bytes:
    """Return the workbook with OpenDocument's times (PT36H05M00S) as text, since fastexcel reads them as empty."""
    if not zipfile.is_zipfile(path):
        return path.read_bytes()
    copy = io.BytesIO()
    with zipfile.ZipFile(path) as book:
        if "content.xml" not in book.namelist():
            return path.read_bytes()
        with zipfile.ZipFile(copy, "w") as target:
            for part in ("mimetype", "META-INF/manifest.xml", "content.xml"):
                content = re.sub(_OPEN_DOCUMENT_CLOCK, rb'office:string-value="\1\2:\3:\4"', book.read(part))
                target.writestr(part, content)
    return copy.getvalue()


def _holds_dates(column: pl.Series) -> bool:
    """Return whether a column has times, and all of them are at midnight."""
    times = column.filter(column.str.contains(r"^\d{4}-\d\d-\d\d \d\d:"))
    return times.len() > 0 and times.str.ends_with(" 00:00:00").all()


def _sheet_name(names: list[str], load: Callable[..., pl.DataFrame], reading: Reading) -> str:
    """Return the sheet that the source names, or else the first of those that have most of its columns."""
    chosen = reading.options.sheet
    if chosen:
        if chosen not in names:
            raise DataError(f"{reading.name} has no sheet '{chosen}'. {suggestion(chosen, names)}")
        return chosen
    if len(names) == 1 or not reading.wanted:
        return names[0]
    row_count = reading.options.last_header_line + HEADER_SEARCH_ROWS
    heads = [_possible_headers(reading, load(name, "string", row_count).fill_null("")) for name in names]
    scores = [max((header_score(row, reading.wanted) for row in rows), default=0) for rows in heads]
    fitting = [name for name, score in zip(names, scores, strict=True) if score == len(reading.wanted)]
    if len(fitting) > 1:
        raise DataError(
            f"{reading.name}: the sheets {listing(fitting)} all have the columns. Set the source's 'sheet'."
        )
    return names[scores.index(max(scores))]


def _possible_headers(reading: Reading, head: pl.DataFrame) -> Sequence[Sequence[str]]:
    """Return each list of names that a sheet with these first rows could have."""
    if reading.options.header is None:
        return head.rows()
    if head.height < reading.options.last_header_line:
        return []
    return [[*_stated_names(reading, head), *map(position_name, range(head.width))]]
