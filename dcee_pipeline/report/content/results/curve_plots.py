"""Effect curves: each by itself with what it shows in words, and a proximal one beside a distal one."""

import math
from collections.abc import Callable
from functools import partial
from itertools import groupby, product

import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import MaxNLocator

from dcee_pipeline.errors import listing
from dcee_pipeline.estimation.received import unbounded_note
from dcee_pipeline.report.content.blocks import Plot
from dcee_pipeline.report.drawing.drawings import Drawing
from dcee_pipeline.report.drawing.effect_marks import MOST_SEPARATE_POINTS, draw_curve
from dcee_pipeline.report.drawing.plot_style import COLOURS, image_file, new_figure, place_axes, write
from dcee_pipeline.report.result import Estimate
from dcee_pipeline.report.words import digits
from dcee_pipeline.report.words.digits import Row
from dcee_pipeline.report.words.effect_names import effect_label, file_stem, no_effect_in_words
from dcee_pipeline.report.words.labels import Labels
from dcee_pipeline.report.words.phrases import shortened
from dcee_pipeline.study.analysis_keys import BaseAnalysis
from dcee_pipeline.study.plan import Study

MOST_CURVES = len(COLOURS)
MOST_LEVELS = 24
PREVIEW_DPI = 80
# The widths, in letters, of a row of the key, of an entry's symbol, and of the words for a level of `curve_by`.
KEY_LETTERS = 100
SYMBOL_LETTERS = 8
LEVEL_LETTERS = 35


def curve_plot(study: Study, name: str, curve: pl.DataFrame) -> Plot:
    """The plot of one analysis's rows of the `curves` table."""
    analysis = study.analyses[name]
    labels = Labels.of(study)
    reading = curve_reading(analysis, _labelled_curve(study, name, curve), labels)
    caption = f"{effect_label(study, name)} by {labels.name(analysis.curve or '')}. {reading}"
    plan = study.only("outcomes", "proximal_outcomes", "labels", "sources", analyses={name: analysis})
    drawing = Drawing.of(_curve_figure, study=plan, name=name, curve=curve)
    return Plot(f"{file_stem(name)}_curve", caption, caption, drawing, has_png=True)


def curve_preview(study: Study, name: str, curve: pl.DataFrame) -> bytes:
    """The same plot as a small PNG."""
    return image_file(_curve_figure(study, name, curve), "png", PREVIEW_DPI)


def _labelled_curve(study: Study, name: str, curve: pl.DataFrame) -> pl.DataFrame:
    """The curve with labels for its arms and levels, unless two of them share one."""
    analysis = study.analyses[name]
    labels = Labels.of_analysis(study, name)
    label_for: dict[str, Callable[[str], str]] = {
        "effect": labels.part,
        "by": partial(labels.level, analysis.curve_by or ""),
        "x_level": partial(labels.level, analysis.curve or ""),
    }
    for column, label in label_for.items():
        words = {value: label(value) for value in curve[column].drop_nulls().unique()}
        if words and len(set(words.values())) == len(words):
            curve = curve.with_columns(pl.col(column).replace(words))
    return curve


def _is_one_line(curve: pl.DataFrame) -> bool:
    """Whether it runs along a number, for one effect and one group."""
    return not (curve["x"].has_nulls() or curve["by"].count() or curve["effect"].count())


def curve_reading(analysis: BaseAnalysis, curve: pl.DataFrame, labels: Labels) -> str:
    """What the curve shows, in sentences."""
    scale = analysis.method.scale
    along = labels.name(analysis.curve or "")
    sentences = []
    if _is_one_line(curve) and curve.height > 1:
        ends = []
        for row in curve[[0, -1]].iter_rows(named=True):
            estimate = Estimate.of_row(row, scale, "band")
            ends.append(f"{estimate.text()} at {along} {_place(row)}")
        sentences.append(f"The estimate is {ends[0]} and {ends[1]}.")

    no_effect = no_effect_in_words(scale)
    sides = _clear_places(analysis, curve, labels)
    clear = [f"{side} {no_effect} at {along} {listing(places)}" for side, places in sides.items() if places]
    where = "lies " + ", and ".join(clear) if clear else f"includes {no_effect} all along the curve"
    sentences.append(f"The {digits.level(analysis.level)} simultaneous band {where}.")
    if curve["band_low"].is_infinite().any():
        sentences.append(unbounded_note(labels))
    if curve["thin"].any():
        sentences.append("At the hollow marks too few participants are left to trust the interval or the band.")
    if analysis.moderator_columns() - {analysis.curve, analysis.curve_by}:
        sentences.append("The effect is averaged over the other moderators.")
    return " ".join(sentences)


def _clear_places(analysis: BaseAnalysis, curve: pl.DataFrame, labels: Labels) -> dict[str, list[str]]:
    """Where the simultaneous band lies above no effect, and where below."""
    scale = analysis.method.scale

    def line_and_side(row: Row) -> tuple[str | None, str | None, str | None]:
        band = Estimate.of_row(row, scale, "band")
        side = "above" if band.is_increase else "below"
        return row["effect"], row["by"], side if band.is_clear else None

    sides: dict[str, list[str]] = {"above": [], "below": []}
    for (part, group, side), stretch in groupby(curve.iter_rows(named=True), line_and_side):
        if side is None:
            continue
        rows = list(stretch)
        places = [_place(row) for row in rows]
        if rows[0]["x"] is not None and len(rows) > 2:
            places = [f"{places[0]} to {places[-1]}"]
        line = [part] if part else []
        if group:
            line.append(f"{labels.name(analysis.curve_by or '')} = {group}")
        sides[side] += [f"{place} ({', '.join(line)})" if line else place for place in places]
    return sides


def _place(row: Row) -> str:
    if row["x"] is None:
        return str(row["x_level"])
    return digits.whole_number(row["x"]) if row["x"] == round(row["x"]) else digits.number(row["x"])


def paired_plot(study: Study, curves: dict[str, pl.DataFrame]) -> Plot | None:
    """One component's first curves of a proximal and of a distal outcome along the same number, if there are any."""
    pair = _first_pair(study, [name for name, curve in curves.items() if _is_one_line(curve)])
    if pair is None:
        return None
    proximal, distal = map(Labels.of(study).name, pair)
    titles = (f"Proximal: {proximal}", f"Distal: {distal}")
    with new_figure(3.3) as figure:
        for left, name, title in zip((0.9, 4.4), pair, titles, strict=True):
            ax = place_axes(figure, left=left, top=0.4, width=2.5, height=2.35)
            legend = _draw(ax, study, name, curves[name], label_width=34)
            legend.remove()
            write(figure, left, 0.2, shortened(title, 31), weight="bold")
    subject = f"The proximal effect ({proximal}) beside the distal effect ({distal}), each on its own scale."
    key = "Shading is the pointwise interval; dashes are the simultaneous band."
    return Plot("proximal_beside_distal", subject, f"{subject} {key}", figure, has_png=True)


def _first_pair(study: Study, names: list[str]) -> tuple[str, str] | None:
    proximal_names = [name for name in names if study.analyses[name].outcome in study.proximal_outcomes]
    distal_names = [name for name in names if study.analyses[name].outcome in study.outcomes]
    for proximal, distal in product(proximal_names, distal_names):
        near = study.analyses[proximal]
        far = study.analyses[distal]
        if near.curve == far.curve and near.component == far.component:
            return proximal, distal
    return None


def _curve_figure(study: Study, name: str, curve: pl.DataFrame) -> Figure:
    shown = _readable_part(_labelled_curve(study, name, curve))
    # The key has an entry for each line, the interval, the band, and perhaps the hollow mark.
    key_entries = shown.n_unique(["by", "effect"]) + 2 + shown["thin"].any()
    above = 0.5 + 0.19 * math.ceil(key_entries / _key_columns(study, name, shown))
    are_levels_tilted = sum(map(len, shown["x_level"].drop_nulls().unique())) > 50
    below = 1.25 if are_levels_tilted else 0.55
    title = f"{shortened(Labels.of(study).name(name), 44)}: {study.analyses[name].method.estimator.title}"
    if shown.height < curve.height:
        title += " (first levels only)"
    with new_figure(above + 2.7 + below) as figure:
        ax = place_axes(figure, left=1.0, top=above, width=5.8, height=2.7)
        _draw(ax, study, name, shown, label_width=42)
        write(figure, 1.0, 0.2, title, weight="bold")
    return figure


def _key_columns(study: Study, name: str, curve: pl.DataFrame) -> int:
    """How many entries fit in a row of the key. The words for a setting are never cut, so they may need it all."""
    if not study.analyses[name].across:
        return 3
    longest = max(map(len, curve["effect"])) + (LEVEL_LETTERS if curve["by"].count() else 0)
    return min(max(KEY_LETTERS // (longest + SYMBOL_LETTERS), 1), 3)


def _draw(ax: Axes, study: Study, name: str, curve: pl.DataFrame, label_width: int) -> Legend:
    """Draws the curve with the plan's labels, and returns its key."""
    analysis = study.analyses[name]
    labels = Labels.of(study)
    along = analysis.curve or ""
    if curve["x"].has_nulls():
        curve = curve.with_columns(x="x_level")
    by_label = None
    if analysis.curve_by:
        longest_level = max(map(len, curve["by"]))
        by_label = shortened(labels.name(analysis.curve_by), 30 - longest_level)
    draw_curve(
        ax,
        curve,
        x_label=shortened(labels.heading(along), label_width),
        y_label=effect_label(study, name, label_width, separator="\n"),
        by_label=by_label,
        scale=analysis.method.scale,
        key_columns=_key_columns(study, name, curve),
    )
    if along in ("day", "decision") and curve["x"].n_unique() > MOST_SEPARATE_POINTS:
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.yaxis.get_offset_text().set_horizontalalignment("right")  # clear of the legend
    legend = ax.get_legend() or ax.legend()
    for text in legend.get_texts()[-2:]:  # those of the interval and the band
        text.set_text(f"{digits.level(analysis.level)} {text.get_text().lower()}")
    return legend


def _readable_part(curve: pl.DataFrame) -> pl.DataFrame:
    """As many levels as can be told apart, under short names that are still distinct."""
    for column, most in (("by", MOST_CURVES), ("x_level", MOST_LEVELS)):
        levels = curve[column].drop_nulls().unique(maintain_order=True).head(most).to_list()
        if not levels:
            continue
        names = [shortened(level, 18) for level in levels]
        if len(set(names)) < len(names):
            names = [f"{index}: {name}" for index, name in enumerate(names, 1)]
        curve = curve.filter(pl.col(column).is_in(levels))
        curve = curve.with_columns(pl.col(column).replace(levels, names))
    return curve
