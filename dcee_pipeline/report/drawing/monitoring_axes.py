"""The frame of the plots that run along whole numbers: study days, decision points or versions."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from dcee_pipeline.report.drawing.plot_style import GREY, WIDTH, new_figure, place_axes, write

# These sizes are in inches.
LEFT_MARGIN = 1.0
RIGHT_MARGIN = 0.2
TOP_MARGIN = 0.15
BOTTOM_MARGIN = 0.5
TITLE_HEIGHT = 0.25
KEY_ROW_HEIGHT = 0.19

KEY_LETTERS = 100  # that fit in a row of the key
SYMBOL_LETTERS = 7  # whose room each symbol in the key takes
ROUND_STEPS = [1, 2, 5, 10]


@contextmanager
def monitoring_axes(x_range: tuple[float, float], height: float, title: str = "", key_rows: int = 1) -> Iterator[Axes]:
    """Yield the axes of a new figure, `height` inches high, with room above them for the title and the key."""
    top = TOP_MARGIN + KEY_ROW_HEIGHT * key_rows + (TITLE_HEIGHT if title else 0)
    width = WIDTH - LEFT_MARGIN - RIGHT_MARGIN
    with new_figure(top + height + BOTTOM_MARGIN) as figure:
        if title:
            write(figure, left=LEFT_MARGIN, top=TOP_MARGIN, text=title, weight="bold")
        ax = place_axes(figure, left=LEFT_MARGIN, top=top, width=width, height=height)
        ax.set_xlim(x_range)
        # Fixed places for the labels spare matplotlib from measuring every tick.
        ax.xaxis.set_label_coords(0.5, -0.27 / height)
        ax.yaxis.set_label_coords(-0.8 / width, 0.5)
        ax.xaxis.set_major_locator(MaxNLocator(10, integer=True, steps=ROUND_STEPS, min_n_ticks=1))
        ax.yaxis.set_major_locator(MaxNLocator(6, steps=ROUND_STEPS))
        yield ax


def show_shares(ax: Axes, low: float = 0, high: float = 1) -> None:
    """Make the y axis one of percentages, between these shares."""
    ax.set_ylim(low, high)
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.grid(axis="y")


def draw_boxes(ax: Axes, boxes: Iterable[tuple[float, float, float, float]], colour: str, label: str) -> Patch:
    """Draw boxes given as (left, right, bottom, top), and return their symbol for the key."""
    corners = [[(left, bottom), (right, bottom), (right, top), (left, top)] for left, right, bottom, top in boxes]
    ax.add_collection(PolyCollection(corners, facecolors=colour, linewidths=0), autolim=False)
    return swatch(colour, label)


def swatch(colour: str, label: str) -> Patch:
    """Return a box of colour for the key."""
    return Patch(facecolor=colour, edgecolor=GREY, linewidth=0.4, label=label)


def key_columns(labels: Sequence[str], letters: int = KEY_LETTERS) -> int:
    """Return how many columns a key with these labels can have, in rows of that many letters."""
    widths = [SYMBOL_LETTERS + len(label) for label in labels]
    if sum(widths) <= letters:
        return len(labels)
    return max(letters // max(widths), 1)


def labelled(ax: Axes, key: Sequence[Artist], x_label: str, y_label: str) -> Figure:
    """Add the key and the axes' labels, and return the finished figure."""
    columns = key_columns([str(symbol.get_label()) for symbol in key])
    ax.legend(handles=key, ncols=columns, loc="lower left", bbox_to_anchor=(0, 1), borderpad=0, columnspacing=1.2)
    ax.set(xlabel=x_label, ylabel=y_label)
    return ax.figure.figure
