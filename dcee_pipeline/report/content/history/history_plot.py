"""How an analysis's average effect has moved over the versions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from dcee_pipeline.errors import counted
from dcee_pipeline.report.content.blocks import Plot
from dcee_pipeline.report.content.history.past_versions import EffectKey, PastVersion
from dcee_pipeline.report.drawing.effect_marks import axis_positions, marks_table, on_axis
from dcee_pipeline.report.drawing.monitoring_axes import labelled, monitoring_axes
from dcee_pipeline.report.drawing.plot_style import COLOURS
from dcee_pipeline.report.words.effect_names import effect_label, effect_unit
from dcee_pipeline.report.words.labels import Labels
from dcee_pipeline.report.words.phrases import shortened
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.value_types import slug

WIDEST = 4  # times the latest interval. The first intervals can be so wide that they would flatten the rest.
WIDEST_MARK = 5  # points
ROOM_FOR_MARKS = 290  # points along the axis, which the versions share


@dataclass(frozen=True)
class _Limits:
    """The ends of the axis of effects, as the tables store effects."""

    low: float
    high: float
    cuts_an_interval: bool


def history_plots(study: Study, versions: Sequence[PastVersion]) -> list[Plot]:
    """Return a plot of each effect that has had an estimate, in the plan's order, once there are two versions."""
    if len(versions) < 2:
        return []
    keys = dict.fromkeys(key for version in versions for key in version.effects)
    plots = []
    for planned in study.analyses:
        plots += [_history_plot(study, (analysis, part), versions) for analysis, part in keys if analysis == planned]
    return [plot for plot in plots if plot]


def _history_plot(study: Study, key: EffectKey, versions: Sequence[PastVersion]) -> Plot | None:
    """Plot one effect in the versions that measured it as the latest does. Return None if there are none."""
    analysis, part = key
    measure = versions[-1].measure(analysis)
    estimated = [version for version in versions if key in version.effects]
    effects = {version.number: version.effects[key] for version in estimated if version.measure(analysis) == measure}
    if not effects:
        return None

    labels = Labels.of_analysis(study, analysis)
    title = labels.effect(analysis, part)
    unit = effect_unit(study, analysis)
    scale = next(iter(effects.values())).ordinary.scale
    table = marks_table((effect.ordinary, effect.anytime) for effect in effects.values())
    limits = _limits(table)
    first = versions[0].number
    last = versions[-1].number
    with monitoring_axes((first - 0.5, last + 0.5), height=1.6, title=shortened(title, 60)) as ax:
        marks = on_axis(ax, "y", table, scale).with_columns(version=pl.Series(list(effects)))
        ax.set_ylim(*axis_positions(pl.Series([limits.low, limits.high], dtype=pl.Float64), scale))
        ax.grid(axis="y")
        symbols = _draw_effects(ax, marks, mark_width=min(ROOM_FOR_MARKS / (last - first + 1), WIDEST_MARK))
        symbols += _draw_plan_changes(ax, versions)
        figure = labelled(ax, symbols, "Version", f"Effect ({shortened(unit, 18)})" if unit else "Effect")

    setting = f", {labels.part(part)}" if part and labels.across else ""
    caption = f"{effect_label(study, analysis)}{setting}, on average, in each version that has an estimate."
    if limits.cuts_an_interval:
        caption += " Intervals that reach the edge go on beyond it."
    if len(effects) < len(estimated):
        other = "another outcome or component" if study.sources.components else "another outcome"
        caption += f" Left out: {counted(len(estimated) - len(effects), 'version')} in which it had {other}."
    first_and_last = sorted({min(effects), max(effects)})
    values = " and ".join(f"{effects[number].ordinary.text()} in version {number}" for number in first_and_last)
    name = slug(f"{analysis}: {part}" if part else analysis)
    return Plot(f"{name}_history", f"{title}: the average effect is {values}.", caption, figure)


def _limits(table: pl.DataFrame) -> _Limits:
    """Choose an axis that holds no effect and every estimate, and as much of the intervals as `WIDEST` allows."""
    ends = pl.concat(table.drop("estimate").get_columns()).drop_nulls().to_list()
    estimates = table["estimate"].to_list()
    finite_ends = [*filter(math.isfinite, ends), *estimates]
    reach = WIDEST * (table["conf_high"][-1] - table["conf_low"][-1])
    lowest_drawn = max(min(finite_ends), min(estimates) - reach)
    highest_drawn = min(max(finite_ends), max(estimates) + reach)
    low = min(lowest_drawn, 0)
    high = max(highest_drawn, 0)
    margin = 0.05 * (high - low) or 1
    low -= margin
    high += margin
    return _Limits(low, high, cuts_an_interval=min(ends) < low or max(ends) > high)


def _draw_effects(ax: Axes, marks: pl.DataFrame, mark_width: float) -> list[Artist]:
    """Draw each version's intervals and estimate, `mark_width` points wide, and return their symbols for the key."""
    symbols: list[Artist] = []
    for interval, colour, width, label in (
        ("anytime", COLOURS[0], min(mark_width, 1), "Anytime-valid interval"),
        ("conf", COLOURS[5], mark_width, "Ordinary interval"),
    ):
        known = marks.select("version", low=f"{interval}_low", high=f"{interval}_high").drop_nulls()
        if known.height:
            lines = ax.vlines(known["version"], known["low"], known["high"], color=colour, linewidth=width, label=label)
            symbols.append(lines)
    dot_size = max(mark_width, 1.7)
    symbols += ax.plot(marks["version"], marks["estimate"], "o", color="black", markersize=dot_size, label="Estimate")
    return symbols


def _draw_plan_changes(ax: Axes, versions: Sequence[PastVersion]) -> list[Artist]:
    """Draw a line before each version whose plan changed, and return the lines' symbols for the key."""
    unblindings = [version for version in versions if version.unblinds]
    other_changes = [version for version in versions if version.plan_change and not version.unblinds]
    symbols: list[Artist] = []
    for label, changed, dashes in (("Plan changed", other_changes, "--"), ("Unblinded", unblindings, "-")):
        if changed:
            places = [version.number - 0.5 for version in changed]
            symbols.append(
                ax.vlines(places, *ax.get_ylim(), color=COLOURS[1], linewidth=1, linestyle=dashes, label=label)
            )
    return symbols
