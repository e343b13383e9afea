"""Reads a file's first rows with the reader that a run uses, and finds where its header or its records are."""

import re
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from dcee_pipeline.errors import DataError
from dcee_pipeline.ingest.files.input_files import InputFile, Location, stamp_of
from dcee_pipeline.ingest.formats.raw_table import RawTable, are_positions
from dcee_pipeline.ingest.formats.readers import SUFFIXES
from dcee_pipeline.ingest.rows.file_rows import FileRows
from dcee_pipeline.study.source_keys import ReadOptions

SAMPLE_ROWS = 100_000
MOST_TITLE_ROWS = 30
_DATE_AS_KEY = re.compile(r"(?<![^.])\d{4}-?\d\d-?\d\d(?![^.])")  # a whole step of a path through JSON
_DATA = r"^[-+.(]?\d"  # starts as numbers and most dates do, and as names of columns seldom do
_NUMBER = r"[-+]?\d+([.,]\d+)?"
_DATE_OR_EPOCH = r"\d+[-./]\w+[-./]\d|1\d{9}"


@dataclass(frozen=True)
class FileSample:
    """The first rows of one table of one file."""

    name: str  # of the file, relative to the folder
    cells: pl.DataFrame  # as text, under the columns' names
    table: RawTable
    header: int | tuple[int, ...] | None  # the key, where a row of data would otherwise be taken for the header

    @property
    def sheet(self) -> str | None:
        """The sheet that was read, where the file has several."""
        return self.table.sheets[0] if len(self.table.sheets) > 1 else None


def sample_file(name: str, location: Location, spill: Path, sheet: str | None = None) -> FileSample:
    """Return a file's first rows. It is read again if its records are under dates, or if its header is elsewhere."""
    file = InputFile(name, location.path, "", 0, stamp_of(location.path), location.member)
    options = ReadOptions(sheet=sheet)
    sample = _read(file, options, spill)
    table = sample.table
    if table.records and _DATE_AS_KEY.search(table.records):
        return _read(file, ReadOptions(records=_DATE_AS_KEY.sub("*", table.records)), spill)
    if table.sparse:
        return sample
    is_prose = sample.cells.width < 2 or 2 * (table.short_rows + len(table.broken)) >= sample.cells.height
    if table.is_csv and is_prose and file.suffix not in SUFFIXES:
        raise DataError(f"{name} is not rows of cells with a known delimiter. If it is a table, give its 'delimiter'.")
    if true_names := _header_among(sample.cells):
        return _read(file, options, spill, true_names)
    if (table.is_csv or table.sheets) and _has_data_for_names(sample.cells):
        return _read_with_header_key(file, sheet, spill, first_row=sample.cells.columns)
    return sample


def _read(
    file: InputFile, options: ReadOptions, spill: Path, wanted: tuple[str, ...] = (), most_rows: int = SAMPLE_ROWS
) -> FileSample:
    """Return the file's first rows. The reader knows the header by the `wanted` columns, if there are any."""
    rows = FileRows.of(file, options, wanted)
    with tempfile.TemporaryDirectory() as scratch, rows.reading(Path(scratch), spill) as whole_reading:
        reading = replace(whole_reading, most_rows=most_rows)
        opened = rows.open(reading, on_trust=not wanted)
        table = rows.keep_cells(reading, opened, RawTable.every_cell)
        cells = reading.connection.table("cells").limit(most_rows).pl()
    named_cells = {}
    for position, name in enumerate(table.columns):
        is_second_name = are_positions([name]) and table.cells[position] in table.cells[:position]
        if name and not is_second_name:
            named_cells[name] = cells[f"c{position}"]
    return FileSample(file.name, pl.DataFrame(named_cells), table, options.header)


def _has_data_for_names(cells: pl.DataFrame) -> bool:
    """Return whether a row of data was taken for the header: a time, or every name, is written as the cells below."""
    alike = []
    for column in cells.head(3 * MOST_TITLE_ROWS):
        if not column.count() or column.str.replace_all(_NUMBER, "0").eq(re.sub(_NUMBER, "0", column.name)).any():
            alike.append(column)
    data = [column for column in alike if column.count() and re.match(_DATA, column.name)]
    has_time = any(re.match(_DATE_OR_EPOCH, column.name) for column in data)
    return has_time or (bool(data) and len(alike) == cells.width)


def _read_with_header_key(file: InputFile, sheet: str | None, spill: Path, first_row: list[str]) -> FileSample:
    """Return the rows under the `header` that makes the first row of data a row, or raise a DataError if none does.

    That header is the last line above the data, with the first lines that name the columns which it leaves unnamed.
    """
    named_above: dict[int, set[int]] = {}  # by line, the positions of its cells that are not empty
    for line in range(1, MOST_TITLE_ROWS):
        table = _read(file, ReadOptions(sheet=sheet, header=line), spill, most_rows=1).table
        names = {position: name for position, name in enumerate(table.columns) if not are_positions([name])}
        if set(first_row) == set(names.values()):
            break
        if names:
            named_above[line] = set(names)
    header_lines = list(named_above)[-1:]
    for line, positions in named_above.items():
        if positions.difference(*(named_above[chosen] for chosen in header_lines)):
            header_lines.append(line)
    sample = _read(file, ReadOptions(sheet=sheet, header=tuple(sorted(header_lines)) or 0), spill)
    if header_lines and (sample.cells.width < len(first_row) or _has_data_for_names(sample.cells)):
        raise DataError(
            f"{file.name} has no line that names its columns. Set 'header' to the last line above its rows, "
            "or to 0, and name the columns _1, _2 and so on."
        )
    return sample


def _header_among(cells: pl.DataFrame) -> tuple[str, ...]:
    """Return the true header if a title as wide as the table was taken for it, and otherwise nothing.

    A run finds that row by the columns that the study file names.
    """
    first_rows = cells.head(3 * MOST_TITLE_ROWS)
    for position in reversed(range(min(MOST_TITLE_ROWS, first_rows.height - 2))):
        if _is_header(first_rows, position):
            return first_rows.row(position)
    return ()


def _is_header(cells: pl.DataFrame, position: int) -> bool:
    """Return whether this row holds different names, with numbers below them."""
    row = cells.row(position)
    if not all(row) or len(row) < 2 or len(set(row)) < len(row) or any(re.match(_DATA, cell) for cell in row):
        return False
    above = cells.head(position)
    below = cells.slice(position + 1)
    data_columns = [column.name for column in below if column.count() > 1 and column.str.contains(_DATA).all()]
    # A row of data may hold a word such as `Low`, but rows like those below it then come first too.
    has_data_above = above.height > 0 and all(above[name].str.contains(_DATA).all() for name in data_columns)
    is_repeated_below = any(cell in column for cell, column in zip(row, below, strict=True))
    return bool(data_columns) and not has_data_above and not is_repeated_below
