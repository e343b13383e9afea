"""The forest plot of the analyses' average effects. Outcomes differ in unit, so each has its own axis."""

from collections.abc import Sequence
from textwrap import fill

import polars as pl
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from dcee_pipeline.report.content.blocks import Plot
from dcee_pipeline.report.content.results.headlines import Headline
from dcee_pipeline.report.drawing.effect_marks import on_axis
from dcee_pipeline.report.drawing.plot_style import COLOURS, GREY, WIDTH, new_figure, place_axes, write
from dcee_pipeline.report.result import Estimate
from dcee_pipeline.report.words.effect_names import effect_label
from dcee_pipeline.report.words.phrases import shortened
from dcee_pipeline.store.table_schemas import conformed
from dcee_pipeline.study.plan import Study

MOST_ANALYSES = 24
MOST_OUTCOMES = 8
# Heights, in inches.
ROW = 0.36
ABOVE_PANEL = 0.34
BELOW_PANEL = 0.36
KEY = 0.28
# The intervals' lines, in points.
THICK = 3.5
THIN = 1.0


def forest_plot(study: Study, listed: Sequence[Headline]) -> Plot:
    """A panel for each outcome and unit, with a row for each of its effects."""
    by_outcome: dict[tuple[str, str | None], list[Headline]] = {}
    for headline in listed[:MOST_ANALYSES]:
        by_outcome.setdefault((headline.result.outcome, headline.result.unit), []).append(headline)
    panels = list(by_outcome.values())[:MOST_OUTCOMES]
    shown = [headline for panel in panels for headline in panel]
    kinds = {headline.effect.interval_kind for headline in shown}
    has_key = "anytime-valid" in kinds
    height = len(shown) * ROW + len(panels) * (ABOVE_PANEL + BELOW_PANEL)
    with new_figure(height + KEY if has_key else height) as figure:
        top = 0.0
        for panel in panels:
            _draw_panel(figure, study, panel, top + ABOVE_PANEL)
            top += ABOVE_PANEL + len(panel) * ROW + BELOW_PANEL
        if has_key:
            lines = [Line2D([], [], color=COLOURS[0], linewidth=width) for width in (THICK, THIN)]
            figure.legend(lines, ["Ordinary interval", "Anytime-valid interval"], loc="lower center", ncols=2)

    treatment = shown[0].result.labels.treatment
    caption = f"The average effect of one {treatment} in each analysis. Each outcome has its own axis."
    if "repeated" in kinds:
        caption += " A primary effect has its repeated interval, which allows for the planned looks."
    if len(shown) < len(listed):
        caption += f" Only {len(shown)} of the {len(listed):,} analyses fit here."
    values = [f"{headline.full_title}, {headline.amount} ({headline.estimate.interval_text()})" for headline in shown]
    return Plot("forest", f"Forest plot: {'; '.join(values)}.", caption, figure, has_png=True)


def _drawn_intervals(headline: Headline) -> tuple[Estimate, Estimate | None]:
    """The thick interval and the thin. The anytime-valid one is drawn around the ordinary one, while it decides."""
    effect = headline.effect
    if effect.interval_kind == "anytime-valid":
        return effect.ordinary, effect.anytime
    return effect.deciding, None


def _numbers_to_draw(panel: list[Headline]) -> pl.DataFrame:
    """A row for each effect, with the columns of the `averages` table."""
    rows = []
    for headline in panel:
        thick, thin = _drawn_intervals(headline)
        row = {"estimate": thick.value, "conf_low": thick.low, "conf_high": thick.high}
        if thin:
            row |= {"anytime_low": thin.low, "anytime_high": thin.high}
        row["ratio"] = 1.0 if thick.scale.is_logarithmic else None
        rows.append(row)
    return conformed("averages", pl.DataFrame(rows))


def _draw_panel(figure: Figure, study: Study, panel: list[Headline], top: float) -> None:
    first = panel[0].result
    levels_differ = any(headline.result.level != first.level for headline in panel)
    kind = "Distal effect" if first.is_distal else "Proximal effect"
    title = effect_label(study, first.name, width=50).replace("Effect", kind, 1)
    heading = "Estimate (interval)" if levels_differ else f"Estimate ({first.level} interval)"
    write(figure, 0.1, top - 0.17, shortened(title, 66), weight="bold")
    write(figure, WIDTH - 0.1, top - 0.17, heading, ha="right", color=GREY, size="small")

    ax = place_axes(figure, left=2.35, top=top, width=2.6, height=len(panel) * ROW)
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    marks = on_axis(ax, "x", _numbers_to_draw(panel)).to_dicts()
    for row, (headline, mark) in enumerate(zip(panel, marks, strict=True)):
        for interval, width in (("conf", THICK), ("anytime", THIN)):
            ends = (mark[f"{interval}_low"], mark[f"{interval}_high"])
            if ends[0] is not None:
                ax.plot(ends, (row, row), color=COLOURS[0], linewidth=width, solid_capstyle="butt")
        ax.plot(mark["estimate"], row, "o", color="black", markeredgecolor="white", markersize=7)
        _write_row(figure, headline, middle=top + (row + 0.5) * ROW, with_level=levels_differ)
    ax.set(ylim=(len(panel) - 0.5, -0.5), yticks=[])
    ax.spines["left"].set_visible(False)


def _write_row(figure: Figure, headline: Headline, middle: float, with_level: bool) -> None:
    """Writes an effect's name to the left of its interval, and its numbers to the right."""
    write(figure, 0.1, middle, fill(shortened(headline.full_title, 56), 32, max_lines=2, placeholder="…"))
    thick, thin = _drawn_intervals(headline)
    level = f"{headline.result.level}: " if with_level else ""
    numbers = f"{thick.text()} ({level}{thick.interval_text()})"
    size = min(9, 250 / len(numbers))
    if thin:
        anytime = f"anytime-valid {thin.interval_text()}"
        write(figure, WIDTH - 0.1, middle + 0.08, anytime, ha="right", size=0.8 * size, color=GREY)
        middle -= 0.07
    write(figure, WIDTH - 0.1, middle, numbers, ha="right", size=size)
