"""Splits delimited text into rows, so that a stray quote spoils only its own line."""

import csv
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

from dcee_pipeline.ingest.formats.python_rows import Row

STRAY_QUOTE = "a quoted cell does not end where it should"
_SHORTEST_TIME = 8  # characters, as in 09:05:00 or 20240108


def split_rows(
    lines: Iterable[str],
    delimiter: str,
    lines_above: int,
    on_stray_quote: Callable[[int], object],
    width: int | None = None,
) -> Iterator[Row]:
    """Yield the cells of each row after the first `lines_above` lines, with the line on which the row starts.

    A line with a stray quote is read if it can only be a row of `width` cells. Otherwise `on_stray_quote` is called
    with its number, and the next row starts on the next line.
    """
    space_after_quote = re.compile(f'" +(?={re.escape(delimiter)}|$)')
    unread = (space_after_quote.sub('"', line) if '" ' in line else line for line in islice(lines, lines_above, None))
    given_back: deque[str] = deque()  # the lines that a stray quote had run on into
    row_lines: list[str] = []  # the lines that the reader has taken for the current row

    def next_lines() -> Iterator[str]:
        while given_back:
            row_lines.append(given_back.popleft())
            yield row_lines[-1]
        for text in unread:
            row_lines.append(text)
            yield text

    line = lines_above + 1
    while True:
        try:
            # Strict, since a lenient reader lets one stray quote swallow the rows below it.
            for cells in csv.reader(next_lines(), delimiter=delimiter, skipinitialspace=True, strict=True):
                if len(row_lines) > 1 and _swallows_rows(row_lines, delimiter, width):
                    break
                yield line, cells
                line += len(row_lines)
                row_lines.clear()
            else:
                return
        except csv.Error:
            pass
        plain_cells = _cells_between_delimiters(row_lines[0], delimiter)
        if plain_cells and len(plain_cells) == width:
            yield line, plain_cells
        else:
            on_stray_quote(line)
        line += 1
        given_back.extendleft(reversed(row_lines[1:]))
        row_lines.clear()


def _cells_between_delimiters(line: str, delimiter: str) -> list[str] | None:
    """Return a line's cells if every quote is closed before the next delimiter, as in `"1" is my score`.

    Such a line has the same cells whatever its quotes were meant to do. A badly quoted cell stays as written.
    """
    cells = []
    for written in line.rstrip("\n").split(delimiter):
        if written.count('"') % 2:
            return None
        quoted = re.fullmatch(r' *"((?:[^"]|"")*)"', written)
        cells.append(quoted[1].replace('""', '"') if quoted else written)
    return cells


def _swallows_rows(row_lines: Sequence[str], delimiter: str, width: int | None) -> bool:
    """Return whether a cell over several lines is really the rows between two stray quotes.

    Each stray quote then stands in a row of its own. A note that quotes whole rows differs: it starts with one of
    them, or it closes on a line that is no row.
    """
    first, *others = (line.replace('"', "").strip("\n").split(delimiter) for line in row_lines if line.strip())
    last = others[-1]
    fewest_cells = min(width or len(first), len(first))
    are_rows = [len(cells) >= fewest_cells and _have_like_numbers(first, cells) for cells in others]
    has_room_for_two_rows = len(first) >= 2 * len(last) - 1 > 1
    starts_with_row = has_room_for_two_rows and _have_like_numbers(first[-len(last) :], last)
    return are_rows[-1] and sum(are_rows) > len(others) / 2 and not starts_with_row


def _have_like_numbers(first: Sequence[str], second: Sequence[str]) -> bool:
    """Return whether two lines have a time, or two numbers, in the same columns and the same form. Prose has not."""
    alike = [
        cell
        for cell, other in zip(first, second, strict=False)
        if re.search(r"\d", cell) and re.sub(r"\d+", "0", cell) == re.sub(r"\d+", "0", other)
    ]
    return len(alike) > 1 or any(len(cell) >= _SHORTEST_TIME for cell in alike)
