"""Shares a printed page's width among a table's columns. Text is measured in ems, the size of its type."""

import math
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from dcee_pipeline.report.content.blocks import Table

TEXT_WIDTH = 6.5  # inches across the page, within its margins
GAP = 0.16  # inches between two columns
POINTS_PER_INCH = 72
FONT_SIZES = (9, 8, 7)  # points
LONGEST_WORD = 14  # ems; a longer word may break
LONGEST_LINE = 28  # ems; longer text always wraps
INDENT = 1.2  # ems, of the rows under a group's heading
BOLD = 1.12  # how many times as wide bold text is
MOST_LINES_ON_A_PAGE = 36  # a longer table may run over several
UNWRAPPED_SHARE = 0.3  # smaller type is chosen until this much of the text that wraps has room on one line


@dataclass(frozen=True)
class TableLayout:
    """How a table is set on a printed page."""

    font_size: int
    widths: list[float]  # in inches, each with its gap
    fits_a_page: bool


def lay_out(table: Table) -> TableLayout:
    """Choose the largest type at which no word or number breaks, and give any spare width to text that would wrap."""
    columns = range(len(table.headings))
    narrowest = [_narrowest_width(table, column) for column in columns]
    unwrapped = [max(_unwrapped_width(table, column), narrowest[column]) for column in columns]
    room = TEXT_WIDTH - GAP * len(columns)

    wrapped_text = sum(unwrapped[: table.text_columns]) - sum(narrowest[: table.text_columns])
    font_size = _largest_font(ems=sum(narrowest) + UNWRAPPED_SHARE * wrapped_text, inches=room)

    spare = max(room * POINTS_PER_INCH / font_size - sum(narrowest), 0)
    wanted = sum(unwrapped) - sum(narrowest)
    share_given = min(spare / wanted, 1) if wanted else 0
    ems = [least + share_given * (most - least) for least, most in zip(narrowest, unwrapped, strict=True)]
    widths = [GAP + room * width / sum(ems) for width in ems]

    lines = sum(_lines_in_row(row, widths, font_size) for row in table.rows)
    return TableLayout(font_size, widths, fits_a_page=lines <= MOST_LINES_ON_A_PAGE)


def _largest_font(ems: float, inches: float) -> int:
    """Return the largest size at which that many ems fit in the inches, or else the smallest size."""
    for size in FONT_SIZES:
        if ems * size / POINTS_PER_INCH <= inches:
            return size
    return FONT_SIZES[-1]


def _lines_in_row(row: Sequence[str], widths: list[float], font_size: int) -> int:
    """Return how many lines the row's tallest cell takes."""
    if len(row) == 1:  # a group's heading runs across the whole table
        widths = [TEXT_WIDTH]
    lines = 1
    for cell, width in zip(row, widths, strict=True):
        inches = _ems(cell) * font_size / POINTS_PER_INCH
        lines = max(lines, math.ceil(inches / (width - GAP)))
    return lines


def _narrowest_width(table: Table, column: int) -> float:
    """Return the width at which text wraps between words, and numbers do not wrap at all."""
    words = [BOLD * _ems(word) for word in table.headings[column].split()]
    if column < table.text_columns:
        indent = _indent(table, column)
        for cell in table.cells_in(column):
            words += [indent + _ems(word) for word in cell.split()]
        return min(max(words, default=1), LONGEST_WORD)
    longest_word = min(max(words, default=1), LONGEST_WORD)
    longest_number = min(max(_cell_widths(table, column), default=1), LONGEST_LINE)
    return max(longest_word, longest_number)


def _unwrapped_width(table: Table, column: int) -> float:
    """Return the width at which nothing wraps but the very longest text."""
    heading = BOLD * _ems(table.headings[column])
    return min(max([heading, *_cell_widths(table, column)]), LONGEST_LINE)


def _cell_widths(table: Table, column: int) -> list[float]:
    indent = _indent(table, column)
    return [indent + _ems(cell) for cell in table.cells_in(column)]


def _indent(table: Table, column: int) -> float:
    return INDENT if column == 0 and table.has_groups else 0


def _ems(text: str) -> float:
    """Return the text's width in a wide serif font, since a reader's computer may put one in place of Times."""
    return sum(map(_letter_ems, text))


def _letter_ems(letter: str) -> float:
    if letter in "mwMW%<>+−@" or unicodedata.east_asian_width(letter) in ("W", "F"):
        return 1.0
    if letter in " .,:;'()-fijlt":
        return 0.4
    return 0.8 if letter.isupper() else 0.64
