"""Hands DuckDB the rows that a reader in Python has found."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any

from dcee_pipeline.ingest.formats.raw_table import (
    MAX_COLUMNS,
    NO_CELL,
    RawTable,
    Reading,
    checked_header,
    folded,
    tidy_name,
)
from dcee_pipeline.ingest.sql_runner import literal_path, run

Row = tuple[int, Sequence[str]]  # the number of a row's line, and its cells

# Some writers leave off a row's trailing empty cells. In a file with fewer such rows than this, they are damage.
FEWEST_SHORT_ROWS = 2
LEAST_SHORT_SHARE = 0.02
MOST_LAYOUTS = 1_000  # sets of keys to remember; some files have a new one in every record
_QUALTRICS_LABELS = {"StartDate": "Start Date", "ResponseId": "Response ID"}


def from_rows(reading: Reading, header: Sequence[str], rows: Iterable[Row]) -> RawTable:
    """Make the view `raw` from rows whose cells are in the header's order. Blank rows are skipped."""
    table = RawTable(checked_header(header, reading.name))
    rows = iter(rows)
    head = list(islice(rows, 2))
    label_count = label_rows(header, [cells for _, cells in head])
    table.stated_zone = _zone_in_labels(head[:label_count])
    width = len(table.columns)
    positions = reading.positions_to_read(table.columns)
    for position in set(range(width)).difference(positions):
        table.cells[position] = NO_CELL
    # A whole row has a cell for each column up to the last that has a name.
    named_width = max((position + 1 for position, name in enumerate(table.columns) if name), default=width)

    row_count = 0
    long_rows = []  # each is a line's number, and how many cells it has
    short_rows = []
    with _tidied(reading) as writer:
        for line, cells in islice(chain(head[label_count:], rows), reading.most_rows):
            if not "".join(cells).strip():
                continue
            row_count += 1
            if "".join(cells[width:]).strip():
                long_rows.append((line, len(cells)))
                continue
            if len(cells) < named_width:
                short_rows.append((line, len(cells)))
            if len(positions) == width:
                writer.writerow([line, *cells[:width]])
            else:
                writer.writerow([line, *(cells[position] for position in positions if position < len(cells))])
    if len(short_rows) >= max(FEWEST_SHORT_ROWS, LEAST_SHORT_SHARE * row_count):
        table.short_rows = len(short_rows)
        short_rows = []
    for line, cell_count in sorted(long_rows + short_rows):
        table.broken.append((line, f"the row has {cell_count} cells where the header has {named_width}"))
    _make_view(reading, positions, left_out=[line for line, _ in short_rows])
    return table


def _zone_in_labels(labels: list[Row]) -> str | None:
    """Return the time zone that Qualtrics states in the rows that describe its columns."""
    text = "".join(cell for _, cells in labels for cell in cells)
    stated = re.search(r'"timeZone": ?"([^"]+)"', text)
    if stated is None:
        return None
    return "UTC" if stated[1] == "Z" else stated[1]


def label_rows(header: Sequence[str], rows: Sequence[Sequence[str]]) -> int:
    """Return how many of the first two rows describe the columns, as in an export of Qualtrics."""
    for count in (2, 1):
        if len(rows) >= count and any(cell.startswith(('{"ImportId"', "{'ImportId'")) for cell in rows[count - 1]):
            return count
    first_row = rows[0] if rows else ()
    has_label = any(
        _QUALTRICS_LABELS.get(tidy_name(name)) == cell for name, cell in zip(header, first_row, strict=False)
    )
    return 1 if has_label else 0


def from_records(reading: Reading, records: Iterable[tuple[int, dict[str, str]]]) -> RawTable:
    """Make the view `raw` from records that name their cells, each given with its line."""
    columns = _RecordColumns(reading)
    layouts: dict[tuple[str, ...], list[str]] = {}  # the names to write, by the keys of a record
    with _tidied(reading) as writer:
        for line, record in islice(records, reading.most_rows):
            keys = tuple(record)
            layout = layouts.get(keys)
            if layout is None:
                columns.add(keys)
                layout = list(columns.stored)
                if len(layouts) > MOST_LAYOUTS:
                    layouts.clear()
                layouts[keys] = layout
            writer.writerow([line, *map(record.get, layout)])
    _make_view(reading, range(len(columns.stored)), left_out=[])
    return columns.table()


class _RecordColumns:
    """The columns that a file's records have named so far.

    Names that differ only in letter case are one column, unless some record has both.
    """

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self.stored: list[str] = []  # the names whose cells are written, in order
        self._positions: dict[str, int | None] = {}  # in `stored`; None for a column that nobody will read
        self._case_matters: set[str] = set()  # the folded names that some record spells in two ways

    def add(self, names: Sequence[str]) -> None:
        """Take in the names of one record."""
        needs = self._reading.needs
        for name in names:
            if name in self._positions:
                continue
            if needs is None or needs(name):
                self._positions[name] = len(self.stored)
                self.stored.append(name)
            else:
                self._positions[name] = None
        self._reading.require_narrow(len(self._positions))
        if len(self._positions) > MAX_COLUMNS:
            checked_header(list(self._positions), self._reading.name)  # this raises the error for too many columns
        spelling_counts = Counter(map(folded, names))
        self._case_matters.update(name for name, count in spelling_counts.items() if count > 1)

    def table(self) -> RawTable:
        """Return the table in which each column takes its cell from whichever spelling a record has."""
        spellings: dict[str, list[str]] = {}
        for name in self._positions:
            column = name if folded(name) in self._case_matters else folded(name)
            spellings.setdefault(column, []).append(name)
        cells = []
        for names in spellings.values():
            choices = [f"c{self._positions[name]}" for name in names if self._positions[name] is not None]
            cells.append(f"coalesce({', '.join([*choices, NO_CELL])})")
        header = checked_header([names[0] for names in spellings.values()], self._reading.name)
        return RawTable(header, cells, sparse=True)


@contextmanager
def _tidied(reading: Reading) -> Iterator[Any]:
    """Open a writer of the CSV file that DuckDB will read."""
    with reading.working_file("tidied.csv").open("w", encoding="utf-8", errors="replace", newline="") as file:
        yield csv.writer(file)


def _make_view(reading: Reading, positions: Iterable[int], left_out: list[int]) -> None:
    """Make the view `raw` of the tidied file, without the lines that are `left_out`."""
    columns = {"line": "BIGINT"} | {f"c{position}": "VARCHAR" for position in positions}
    path = literal_path(reading.working_file("tidied.csv"))
    run(reading.connection, "formats/read_tidied_csv", path=path, columns=columns, left_out=left_out)
