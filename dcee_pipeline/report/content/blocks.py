"""The tables and plots that the report and the manuscript are made of. They hold plain text, never markup."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import polars as pl
from matplotlib.figure import Figure

from dcee_pipeline.report.drawing.drawings import Drawing
from dcee_pipeline.report.words.digits import ABSENT, Row

Columns = dict[str, Callable[[Row], str | int]]  # under each heading, how a row gives its cell


@dataclass(frozen=True)
class Table:
    """A table of text. Its text columns come first and are set left. A table with no rows is not shown."""

    caption: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]  # one with a single cell is the heading of the rows below it
    text_columns: int = 1
    note: str = ""
    source: str = ""  # where all its rows are, if the report may show only the first

    @property
    def has_groups(self) -> bool:
        return any(len(row) == 1 for row in self.rows)

    def cells_in(self, column: int) -> list[str]:
        """The cells of one column, without the headings of groups."""
        return [row[column] for row in self.rows if len(row) > 1]


def table_of(
    caption: str, rows: pl.DataFrame, columns: Columns, source: str = "", text_columns: int = 1, note: str = ""
) -> Table:
    """A table with a line for each of the rows, and a cell in it from each of the columns."""
    cells = [[_text(cell(row)) for cell in columns.values()] for row in rows.iter_rows(named=True)]
    return Table(caption, list(columns), cells, text_columns=text_columns, note=note.strip(), source=source)


def _text(cell: str | int | None) -> str:
    if cell is None:
        return ABSENT
    return cell if isinstance(cell, str) else f"{cell:,}"


@dataclass(frozen=True)
class Plot:
    """A figure, with the words that go with it."""

    name: str  # of its files. Those made from a user's name have an ending, such as _curve, that no others have.
    description: str  # for a reader who cannot see it
    caption: str
    picture: Figure | Drawing  # a Drawing if later versions may show the same, so that the cache can keep it
    has_png: bool = False  # whether a version keeps a PNG of it, besides the SVG
    draw_for_phone: Callable[[], Figure] | None = None  # for a figure that cannot simply be made narrower

    def figure(self) -> Figure:
        """Return the figure, which is drawn now if it was a `Drawing`."""
        return self.picture.draw() if isinstance(self.picture, Drawing) else self.picture
