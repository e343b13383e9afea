"""Draws effects on matplotlib axes. Users' names are drawn as written, never as mathtext."""

from collections.abc import Iterable
from itertools import cycle, product
from typing import Any, Literal

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import Locator, LogLocator, MaxNLocator, NullLocator

from dcee_pipeline.estimation.scales import Scale
from dcee_pipeline.report.drawing.plot_style import COLOURS, GREY
from dcee_pipeline.report.result import Estimate

MOST_SEPARATE_POINTS = 2  # a line between two values would suggest that there is something between them
MOST_LEVEL_LETTERS = 50  # along the x axis; with more, the levels' names are tilted
LARGEST_DRAWN_LOG = 30  # matplotlib cannot lay out an axis that reaches much further
FAR_OFF = 100  # how many lengths of the axis away the end of an unbounded interval is drawn
UNBOUNDED_KEY = "Edge to edge: unbounded, as too few were received"

_EFFECT_COLUMNS = pl.selectors.matches("^(estimate|(conf|band|anytime)_(low|high))$")
_BAND_DASHES = (0, (4, 3))
_HOLLOW_DOT: dict[str, Any] = {"markerfacecolor": "white", "markersize": 4}


def new_axes() -> Axes:
    """Return new axes made through pyplot, so that a notebook or `plt.show()` displays their figure."""
    from matplotlib import pyplot

    _, ax = pyplot.subplots(figsize=(7, 4), layout="constrained")
    return ax


def marks_table(effects: Iterable[tuple[Estimate, Estimate | None]]) -> pl.DataFrame:
    """Return the table for `on_axis`, from each effect's estimate and its anytime-valid interval if it has one."""
    rows = []
    for estimate, anytime in effects:
        anytime_ends = (anytime.low, anytime.high) if anytime else (None, None)
        rows.append((estimate.value, estimate.low, estimate.high, *anytime_ends))
    columns = ("estimate", "conf_low", "conf_high", "anytime_low", "anytime_high")
    return pl.DataFrame(rows, schema=dict.fromkeys(columns, pl.Float64), orient="row")


def axis_positions(effects: pl.Series, scale: Scale) -> pl.Series:
    """Return where these effects, given as the tables store them, lie along an axis of this scale."""
    if scale.is_logarithmic:
        return effects.clip(-LARGEST_DRAWN_LOG, LARGEST_DRAWN_LOG).exp()
    return effects


def on_axis(ax: Axes, direction: Literal["x", "y"], effects: pl.DataFrame, scale: Scale) -> pl.DataFrame:
    """Make one axis an axis of effects with a line at no effect, and return the table with its positions on it."""
    draw_line = ax.axvline if direction == "x" else ax.axhline
    draw_line(scale.no_effect, color=GREY, linewidth=0.8, zorder=1)
    stored = effects.select(_EFFECT_COLUMNS)
    if scale.is_logarithmic:
        ax.set(**{f"{direction}scale": "log"})
        axis = ax.xaxis if direction == "x" else ax.yaxis
        axis.set_major_locator(_log_ticks(stored.to_numpy()))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(NullLocator())
    elif np.isinf(stored.to_numpy()).any():
        return effects.with_columns(_off_the_edges(ax, direction, stored))
    return effects.with_columns(axis_positions(column, scale) for column in stored)


def _off_the_edges(ax: Axes, direction: Literal["x", "y"], stored: pl.DataFrame) -> pl.DataFrame:
    """Fit the axis to what is finite, say why, and return positions at which an unbounded interval runs off it."""
    values = stored.to_numpy()
    finite = np.append(values[np.isfinite(values)], 0)
    length = np.ptp(finite) or 1
    ax.set(**{f"{direction}lim": (finite.min() - length / 4, finite.max() + length / 4)})
    ax.annotate(UNBOUNDED_KEY, (1, 0), (-2, 1), "axes fraction", "offset points", ha="right", va="bottom", size=6.5)
    return stored.select(pl.all().clip(finite.min() - FAR_OFF * length, finite.max() + FAR_OFF * length))


def _log_ticks(logs: np.ndarray) -> Locator:
    """Choose ticks for a log axis that holds these logs and no effect. The longer it is, the fewer in each decade."""
    length = max(np.nanmax(logs), 0) - min(np.nanmin(logs), 0)
    if length > 5:
        return LogLocator(subs=(1,))
    if length > 2:
        return LogLocator(subs=(1, 2, 5))
    if length > 1:
        return LogLocator(subs=(1, 1.5, 2, 3, 5, 7))
    return MaxNLocator(5, steps=[1, 2, 5, 10])


def draw_estimates(ax: Axes, estimates: pl.DataFrame, label: str, *, scale: Scale) -> None:
    """Draw a row for each term, with its estimate and interval beside the line of no effect."""
    marks = on_axis(ax, "x", estimates, scale)
    rows = np.arange(marks.height)
    ax.hlines(rows, marks["conf_low"], marks["conf_high"], color=COLOURS[0], linewidth=2)
    ax.plot(marks["estimate"], rows, "o", color=COLOURS[0])
    ax.set_yticks(rows, marks["term"].to_list(), parse_math=False)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlabel(label, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)


def draw_curve(
    ax: Axes,
    curve: pl.DataFrame,
    x_label: str,
    y_label: str,
    by_label: str | None = None,
    *,
    scale: Scale,
    key_columns: int = 3,
) -> None:
    """Draw a table from `Fit.curve`: the estimate, its pointwise interval and its simultaneous band."""
    curve = on_axis(ax, "y", curve, scale)
    if "effect" in curve.columns and curve["effect"].count():
        level = pl.lit(f"{by_label} = ") + pl.col("by")
        curve = curve.with_columns(by=pl.concat_str("effect", level, separator=", ", ignore_nulls=True))
        by_label = None
    x_values = curve["x"].unique(maintain_order=True).to_list()
    has_separate_points = not curve["x"].dtype.is_numeric() or len(x_values) <= MOST_SEPARATE_POINTS

    groups = curve.partition_by("by", maintain_order=True)
    styles = cycle(product(("-", "--", ":"), COLOURS))
    key: list[tuple[Line2D | Patch, str]] = []
    for index, group in enumerate(groups):
        dashes, colour = next(styles)
        if has_separate_points:
            # The groups stand side by side, within half the distance between two values.
            shift = 0.5 * ((index + 0.5) / len(groups) - 0.5)
            x = np.array([x_values.index(value) for value in group["x"]]) + shift
            symbol = _draw_points(ax, x, group, colour)
        else:
            x = group["x"].to_numpy()
            symbol = _draw_line(ax, x, group, colour, dashes)
        is_thin = group["thin"].fill_null(False).to_numpy()
        if is_thin.any():
            ax.plot(x[is_thin], group["estimate"].filter(is_thin), "o", color=colour, **_HOLLOW_DOT)
        key.append((symbol, _group_name(group["by"][0], by_label)))

    if has_separate_points:
        _name_levels(ax, x_values)
    if curve["thin"].any():
        key.append((Line2D([], [], marker="o", linewidth=0, color=GREY, **_HOLLOW_DOT), "Too few participants"))
    colour = COLOURS[0] if len(groups) == 1 else GREY
    band = Line2D([], [], color=colour, linewidth=0.9, linestyle="-" if has_separate_points else _BAND_DASHES)
    key.append((Patch(color=colour, alpha=0.25, linewidth=0), "Pointwise interval"))
    key.append((band, "Simultaneous band"))
    _add_key(ax, key, key_columns)
    ax.set_xlabel(x_label, parse_math=False)
    ax.set_ylabel(y_label, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)


def _draw_points(ax: Axes, x: np.ndarray, group: pl.DataFrame, colour: str) -> Line2D:
    """Draw each value's estimate on a thick interval and a thin band, and return the symbol for the key."""
    ax.vlines(x, group["band_low"], group["band_high"], color=colour, linewidth=1)
    ax.vlines(x, group["conf_low"], group["conf_high"], color=colour, linewidth=5, alpha=0.4)
    return ax.plot(x, group["estimate"], "o", color=colour)[0]


def _draw_line(ax: Axes, x: np.ndarray, group: pl.DataFrame, colour: str, dashes: str) -> Line2D:
    """Draw the estimate within a shaded interval and a dashed band, and return the symbol for the key."""
    ax.fill_between(x, group["conf_low"], group["conf_high"], color=colour, alpha=0.18, linewidth=0)
    for edge in ("band_low", "band_high"):
        ax.plot(x, group[edge], color=colour, linewidth=0.9, linestyle=_BAND_DASHES)
    return ax.plot(x, group["estimate"], color=colour, linewidth=2, linestyle=dashes)[0]


def _group_name(level: str | None, by_label: str | None) -> str:
    if level is None:
        return "Estimate"
    return f"{by_label} = {level}" if by_label else level


def _name_levels(ax: Axes, values: list[str | float]) -> None:
    """Put the values along the x axis, evenly spaced."""
    names = [value if isinstance(value, str) else f"{value:g}" for value in values]
    is_tilted = sum(map(len, names)) > MOST_LEVEL_LETTERS
    ax.set_xticks(
        range(len(names)),
        names,
        parse_math=False,
        rotation=30 if is_tilted else 0,
        ha="right" if is_tilted else "center",
    )
    ax.set_xlim(-0.5, len(names) - 0.5)


def _add_key(ax: Axes, key: list[tuple[Line2D | Patch, str]], columns: int) -> None:
    symbols = [symbol for symbol, _ in key]
    names = [name for _, name in key]
    legend = ax.legend(
        symbols, names, frameon=False, fontsize="small", ncols=columns, loc="lower left", bbox_to_anchor=(0, 1)
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
