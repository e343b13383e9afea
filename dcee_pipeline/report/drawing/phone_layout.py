"""Lays a finished plot out again for a phone. Shrinking it instead would leave its labels too small to read."""

import math
from textwrap import wrap

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator
from matplotlib.transforms import blended_transform_factory

from dcee_pipeline.report.drawing.monitoring_axes import KEY_ROW_HEIGHT, RIGHT_MARGIN, key_columns
from dcee_pipeline.report.drawing.plot_style import our_style, write

# These sizes are in inches.
PHONE_WIDTH = 3.8
EDGE = 0.08
LINE_HEIGHT = 0.16

# These are the numbers of letters that fit on one line.
TITLE_LETTERS = 42
KEY_LETTERS = 60
X_AXIS_LETTERS = 34

MOST_TICK_GAPS = 5
OVER_THE_LINE = {"facecolor": "white", "linewidth": 0, "pad": 1}  # the box behind text that a line would cross


def _can_be_narrowed(figure: Figure) -> bool:
    """Return whether the figure is one pair of axes under at most a title, with room for any levels along x."""
    if len(figure.axes) != 1 or len(figure.texts) > 1 or not figure.axes[0].axison:
        return False
    x_axis = figure.axes[0].xaxis
    if not isinstance(x_axis.get_major_locator(), FixedLocator):
        return True
    levels = [label.get_text() for label in x_axis.get_ticklabels()]
    return len(levels) * (max(map(len, levels), default=0) + 1) <= X_AXIS_LETTERS


def narrow(figure: Figure) -> Figure | None:
    """Change the figure to a phone's width and return it, or return None if its layout does not allow that.

    Its type keeps its size, so its title, key and x label wrap.
    """
    if not _can_be_narrowed(figure):
        return None
    ax = figure.axes[0]
    old_box = ax.get_position()
    left = old_box.x0 * figure.get_figwidth()
    height = old_box.height * figure.get_figheight()

    title_lines = _take_title(figure)
    x_label_lines = wrap(ax.get_xlabel(), X_AXIS_LETTERS) or [""]
    key_top = EDGE + LINE_HEIGHT * len(title_lines)
    top = key_top + KEY_ROW_HEIGHT * _key_rows(ax) + EDGE
    # The first extra line is for a date axis, whose year stands where a narrow plot's label would.
    extra_lines = len(x_label_lines)
    bottom = old_box.y0 * figure.get_figheight() + LINE_HEIGHT * extra_lines
    figure_height = top + height + bottom

    with our_style():
        figure.set_size_inches(PHONE_WIDTH, figure_height)
        width = PHONE_WIDTH - left - RIGHT_MARGIN
        ax.set_position((left / PHONE_WIDTH, bottom / figure_height, width / PHONE_WIDTH, height / figure_height))
        if title_lines:
            write(figure, left=EDGE, top=(EDGE + key_top) / 2, text="\n".join(title_lines), weight="bold")
        _move_key(ax, top=1 - key_top / figure_height)
        _place_axis_labels(ax, x_label_lines)
        locator = ax.xaxis.get_major_locator()
        if isinstance(locator, MaxNLocator):
            locator.set_params(nbins=MOST_TICK_GAPS)
    return figure


def _take_title(figure: Figure) -> list[str]:
    """Remove the figure's title, and return the lines that it takes on a phone."""
    if not figure.texts:
        return []
    title = figure.texts[0]
    title.remove()
    return wrap(title.get_text(), TITLE_LETTERS)


def _key_labels(ax: Axes) -> list[str]:
    legend = ax.get_legend()
    return [text.get_text() for text in legend.get_texts()] if legend else []


def _key_rows(ax: Axes) -> int:
    labels = _key_labels(ax)
    return math.ceil(len(labels) / key_columns(labels, KEY_LETTERS)) if labels else 0


def _move_key(ax: Axes, top: float) -> None:
    """Draw the key again across the whole figure, starting at this share of its height."""
    legend = ax.get_legend()
    if legend is None:
        return
    labels = _key_labels(ax)
    ax.legend(
        [symbol for symbol in legend.legend_handles if symbol is not None],
        labels,
        ncols=key_columns(labels, KEY_LETTERS),
        loc="upper left",
        bbox_to_anchor=(0, top),
        bbox_transform=ax.figure.transSubfigure,
        borderpad=0,
        columnspacing=1.2,
    )


def _place_axis_labels(ax: Axes, x_label_lines: list[str]) -> None:
    """Put the axes' labels at the figure's left and bottom edges."""
    figure = ax.figure.figure
    along_left_edge = blended_transform_factory(figure.transFigure, ax.transAxes)
    ax.yaxis.set_label_coords(EDGE / PHONE_WIDTH, 0.5, transform=along_left_edge)
    ax.yaxis.label.set_verticalalignment("top")

    along_bottom_edge = blended_transform_factory(ax.transAxes, figure.transFigure)
    ax.xaxis.set_label_coords(0.5, EDGE / figure.get_figheight(), transform=along_bottom_edge)
    ax.xaxis.label.set(text="\n".join(x_label_lines), verticalalignment="bottom")
