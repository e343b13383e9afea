"""What every format's reader gives: a header, and a DuckDB view of the cells as text."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from statistics import median_high

from dcee_pipeline.checks.file_record import UnreadRepeats
from dcee_pipeline.errors import DataError, counted, suggestion
from dcee_pipeline.ingest.formats.repeated_items import records_hint
from dcee_pipeline.ingest.formats.typed_times import SECONDS_IN
from dcee_pipeline.ingest.sql_runner import Connection
from dcee_pipeline.study.source_keys import ReadOptions

MAX_COLUMNS = 10_000
MOST_NARROW_COLUMNS = 64  # a file with more is wide, and only the columns that are needed are read
HEADER_SEARCH_ROWS = 100
ABOVE_COLUMN = "_above"
# SQL that can stand in for a cell.
NO_CELL = "''"
ID_IN_NAME = "getvariable('id_in_name')"


class WideFileError(Exception):
    """A file has more columns than its reading's `most_columns`."""


@dataclass(frozen=True)
class Reading:
    """One file to read, and what its reader needs."""

    connection: Connection
    name: str  # for messages
    suffix: str
    path: Path
    options: ReadOptions
    wanted: tuple[str, ...]  # columns by which to know the header row
    scratch: Path
    needs: Callable[[str], bool] | None = None  # which columns will be read; None for all
    most_rows: int | None = None  # where a look at the first rows will do
    most_columns: int | None = None  # where the caller would read a wider file in another way

    def working_file(self, name: str) -> Path:
        """Return the path for a file that lasts only as long as this reading."""
        self.scratch.mkdir(exist_ok=True)
        return self.scratch / name

    def require_narrow(self, column_count: int) -> None:
        """Raise WideFileError past `most_columns`. A reader calls it before it goes through the rows."""
        if self.most_columns is not None and column_count > self.most_columns:
            raise WideFileError

    def positions_to_read(self, columns: Sequence[str]) -> list[int]:
        """Return the positions of the columns to read: all of a narrow file's, and the needed ones of a wide file."""
        self.require_narrow(len(columns))
        if self.needs is None or len(columns) <= MOST_NARROW_COLUMNS:
            return list(range(len(columns)))
        has_positions = self.options.header is not None
        return [
            position
            for position, column in enumerate(columns)
            if self.needs(column) or (has_positions and self.needs(position_name(position)))
        ]


@dataclass
class RawTable:
    """Describes the view `raw`, which has a `line` column and the cells."""

    columns: list[str]
    cells: list[str] = field(default_factory=list)  # how the view refers to each column; by default c0, c1, ...
    broken: list[tuple[int, str]] = field(default_factory=list)  # lines that are not a row, and why
    expected_rows: int | None = None  # set when the file was taken on trust, and the rows must add up to this
    first_row: list[str] | None = None  # where it is known without a query
    is_csv: bool = False
    open_line: int | None = None  # the last line, if it has no line end
    encoding: str | None = None
    writes_points: bool = True  # whether 1.234 can be taken as a decimal
    sparse: bool = False  # whether a row may leave a column out, as JSON does
    short_rows: int = 0  # those that left off their last cells
    stated_zone: str | None = None  # of its times, if the file says
    stated_span: timedelta | None = None  # how long each sample lasts, if the file says
    clock_set_at: datetime | None = None  # its times keep the offset that their zone had then, whatever clocks do later
    time_units: dict[str, str] = field(default_factory=dict)  # of the columns that are typed as lengths of time
    records: str | None = None  # where the rows were found, in JSON or XML
    other_records: list[str] = field(default_factory=list)  # the other kinds of element under XML's root
    unread_repeats: dict[str, UnreadRepeats] = field(default_factory=dict)  # by the column that has only one of them
    outer_columns: set[str] = field(default_factory=set)  # those that stand beside the rows, or above them
    sheets: list[str] = field(default_factory=list)  # of a workbook, or R's data frames; the one that was read is first
    above: str | None = None  # the text from the file's start to the header's end, if the source gives `header`
    # What the source's `columns` and `where` add.
    rows: str = "raw"  # what to select from
    verdict: str | None = None  # on a row: null to keep it, empty if it is filtered out, or else a cell at fault
    absent: list[str] = field(default_factory=list)  # columns that they read, and no row of this file has
    filtered: list[int] | None = None  # once counted: rows, first line and last line

    def __post_init__(self) -> None:
        if not self.cells:
            self.cells = [f"c{position}" for position in range(len(self.columns))]

    def as_duration(self, position: int) -> str:
        """Return a column's cell, in seconds if the file states its unit."""
        cell = self.cells[position]
        unit = self.time_units.get(self.columns[position])
        return f"in_seconds({cell}, {SECONDS_IN[unit]})" if unit else cell

    def every_cell(self) -> dict[str, str]:
        """Return all the cells, under the names c0, c1, ... A table with no columns gets one empty cell."""
        cells = {f"c{position}": cell for position, cell in enumerate(self.cells)}
        return cells or {"c0": NO_CELL}


def tidy_name(name: str) -> str:
    """Return a column's name without stray spaces or a byte-order mark."""
    words = name.replace("\ufeff", "").split()
    return unicodedata.normalize("NFC", " ".join(words))


def folded(name: str) -> str:
    """Return the form in which two names of columns are compared."""
    return tidy_name(name).casefold()


def position_name(position: int) -> str:
    """Return the name that a source with `header` has for the column at this position: `_1` for the first."""
    return f"_{position + 1}"


def are_positions(names: Sequence[str]) -> bool:
    """Return whether there are names, and all are like `_1`. Such names say nothing of what a file holds."""
    return bool(names) and all(re.fullmatch(r"_[1-9][0-9]{0,4}", name) for name in names)


def find_column(name: str, columns: Sequence[str], file: str) -> int | None:
    """Return the position of a column, whatever its letter case, unless only the case tells two apart."""
    folded_name = folded(name)
    in_any_case = [position for position, column in enumerate(columns) if column.casefold() == folded_name]
    in_this_case = [position for position in in_any_case if columns[position] == tidy_name(name)]
    matches = in_this_case or in_any_case
    if len(matches) > 1:
        raise DataError(f"{file} has {len(matches)} columns named '{name}'. Rename or remove all but one.")
    return matches[0] if matches else None


def no_such_column(file: str, name: str, key: str, columns: Sequence[str], records: str | None = None) -> str:
    """Return the fault of a file that lacks the column which the source's `key` names. Its rows are at `records`."""
    shown = [column[:60] for column in columns if column]
    nested = [column for column in shown if column.casefold().endswith(f".{name.casefold()}")]
    hint = records_hint(name, columns, records) or suggestion(nested[0] if nested else name, shown)
    if (are_positions([name]) or name == ABOVE_COLUMN) and position_name(0) not in columns:
        hint = "It exists only where the source has the key 'header': the header's line, or 0 for none."
    elif are_positions([name]):
        positions = [column for column in columns if are_positions([column])]
        hint = f"Its rows have {counted(len(positions), 'cell')}. Check the position, and the source's 'delimiter'."
    return f"{file} has no column '{name}' (the source's '{key}'). {hint}"


def header_score(row: Sequence[str], wanted: Sequence[str]) -> int:
    """Return how many of the wanted columns this row names. Steps00, Steps01 and so on count as naming Steps."""
    names = {folded(cell) for cell in set(row)}
    names |= {re.sub(r"\d+$", "", name) for name in names}
    return sum(folded(name) in names for name in wanted)


def header_position(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> int:
    """Return which of a file's first rows is the header.

    It is the first to name the most wanted columns, or else the first full one.
    """
    scores = []
    for row in rows:
        scores.append(header_score(row, wanted))
        if scores[-1] == len(wanted):
            break  # no later row can name more
    best = max(scores)
    return scores.index(best) if best else _first_full_row(rows)


def _first_full_row(rows: Sequence[Sequence[str]]) -> int:
    counts = [_count_filled_cells(row) for row in rows]
    usual_count = median_high([count for count in counts if count] or [0])
    first = next(position for position, count in enumerate(counts) if count >= usual_count)
    # Above sparse rows a title may look full. The header then has more names than the title has cells.
    fullest = counts.index(max(counts))
    is_names = not any(re.match(r"[-+.]?\d", cell.strip()) for cell in rows[fullest])
    is_wider = counts[fullest] > len(rows[first]) + 1
    fits_rows = all(len(row) >= counts[fullest] for row in rows[fullest : fullest + 3])
    return fullest if is_names and is_wider and fits_rows else first


def _count_filled_cells(row: Sequence[str]) -> int:
    """Count a row's first cell whenever any cell is filled, since pandas and R leave it empty in the header."""
    if not "".join(row).strip():
        return 0
    return 1 + sum(bool(cell.strip()) for cell in row[1:])


def checked_header(row: Sequence[str], file: str) -> list[str]:
    """Return a header's tidy names, or raise a DataError if they are too many."""
    if len(row) > MAX_COLUMNS:
        raise DataError(f"{file} has {len(row):,} columns, past the limit of {MAX_COLUMNS:,}. Export fewer.")
    return [tidy_name(cell) for cell in row]
