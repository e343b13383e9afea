"""Makes the table of a text file or a sheet whose header is where the source's `header` says."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice, zip_longest

from dcee_pipeline.errors import DataError, counted
from dcee_pipeline.ingest.formats.python_rows import FEWEST_SHORT_ROWS, LEAST_SHORT_SHARE, Row, from_rows
from dcee_pipeline.ingest.formats.raw_table import RawTable, Reading, are_positions, position_name, tidy_name


def require_header_lines(reading: Reading, line_count: int, place: str) -> None:
    """Raise a DataError if the header is past the end of `place`, a file or a sheet with this many lines."""
    last_line = reading.options.last_header_line
    if last_line > line_count:
        raise DataError(
            f"{place} has {counted(line_count, 'line')}, but the source's 'header' names line {last_line}. "
            "Correct 'header', wait until the file is copied, or narrow the 'path'."
        )


def joined_names(header_rows: Iterable[Sequence[str]]) -> list[str]:
    """Return each column's name: its cells in these rows, with a space between those that are not empty."""
    return [tidy_name(" ".join(cells)) for cells in zip_longest(*header_rows, fillvalue="")]


def names_for_rows(reading: Reading, names: list[str], rows: Iterable[Row]) -> list[str]:
    """Return the names, or an empty one for each of the rows' cells if the header does not describe the rows.

    A source that reads every column by position may name as its header a line that only ends a preamble. One that
    reads a column by name may not, since a row with a cell too many would then be read with its cells shifted.
    """
    if any(names) and not are_positions(reading.wanted):
        return names
    width = _width_of(islice(rows, reading.most_rows))
    if width is None:
        # There are no rows yet, so none lacks a column that the source reads.
        last_position = max((int(name[1:]) for name in reading.wanted if are_positions([name])), default=0)
        return names + [""] * (last_position - len(names))
    return names if len(names) == width else [""] * width


def _width_of(rows: Iterable[Row]) -> int | None:
    """Return the greatest number of cells that is too common to be damage, or None if there are no rows."""
    row_counts = Counter(len(cells) for _, cells in rows if "".join(cells).strip())
    if not row_counts:
        return None
    fewest_rows = max(FEWEST_SHORT_ROWS, LEAST_SHORT_SHARE * row_counts.total())
    common_widths = [width for width, count in row_counts.items() if count >= fewest_rows]
    return max(common_widths or row_counts)


def from_stated_header(reading: Reading, names: Sequence[str], rows: Iterable[Row], above: str) -> RawTable:
    """Make the view `raw`, in which every column answers to its position as well as to any name that it has."""
    table = from_rows(reading, names, rows)
    table.above = above
    for position in range(len(names)):
        own_name = table.columns[position]
        if own_name and not are_positions([own_name]):
            table.columns.append(position_name(position))
            table.cells.append(table.cells[position])
        else:
            table.columns[position] = position_name(position)
    return table
