"""The forest plot of the analyses' average effects. Outcomes differ in unit, so each has its own axis."""

from collections.abc import Sequence
from functools import partial
from textwrap import fill

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from dcee_pipeline.report.content.blocks import Plot
from dcee_pipeline.report.content.results.headlines import Headline, cause_in_words, receipt_notes
from dcee_pipeline.report.drawing.effect_marks import marks_table, on_axis
from dcee_pipeline.report.drawing.phone_layout import OVER_THE_LINE, PHONE_WIDTH
from dcee_pipeline.report.drawing.plot_style import COLOURS, GREY, WIDTH, new_figure, place_axes, write
from dcee_pipeline.report.result import Estimate
from dcee_pipeline.report.words.component_words import reference_regime_notes
from dcee_pipeline.report.words.effect_names import effect_label
from dcee_pipeline.report.words.phrases import shortened
from dcee_pipeline.study.plan import Study

MOST_ANALYSES = 24
MOST_OUTCOMES = 8
# Heights, in inches.
ROW = 0.36
PHONE_ROW = 0.56
ABOVE_PANEL = 0.34
BELOW_PANEL = 0.36
KEY = 0.28
# The intervals' lines, in points.
THICK = 3.5
THIN = 1.0
SMALL = 6.5  # the size of type for a long name


def forest_plot(study: Study, listed: Sequence[Headline]) -> Plot:
    """A panel for each component, outcome and unit, and one for each analysis that has settings."""
    by_outcome: dict[tuple[str | None, ...], list[Headline]] = {}
    for headline in listed[:MOST_ANALYSES]:
        result = headline.result
        key = (result.labels.component, result.outcome, result.unit, result.name if result.labels.across else None)
        by_outcome.setdefault(key, []).append(headline)
    panels = list(by_outcome.values())[:MOST_OUTCOMES]
    shown = [headline for panel in panels for headline in panel]
    kinds = {headline.mark_kind for headline in shown}

    if shown[0].result.names_component:
        opening = "The average effect of one draw of each analysis's component. Each panel has its own axis."
    else:
        opening = f"The average effect of {cause_in_words(shown)} in each analysis. Each outcome has its own axis."
    regime_notes = reference_regime_notes(headline.result.labels for headline in shown)
    caption = " ".join([opening, *receipt_notes(shown), *regime_notes])
    if "left over" in kinds:
        caption += " A primary effect has its repeated interval, which cannot allow for its being chosen after a look."
    elif "repeated" in kinds:
        exception = ", unless it was chosen after the last" if any(map(_lacks_a_look, shown)) else ""
        caption += f" A primary effect has its repeated interval, which allows for the planned looks{exception}."
    if len(shown) < len(listed):
        caption += f" Only {len(shown)} of the {len(listed):,} analyses fit here."
    values = [f"{headline.full_title}, {headline.amount} ({headline.estimate.interval_text()})" for headline in shown]
    return Plot(
        name="forest",
        description=f"Forest plot: {'; '.join(values)}.",
        caption=caption,
        picture=_draw(study, panels, for_phone=False),
        has_png=True,
        draw_for_phone=partial(_draw, study, panels, for_phone=True),
    )


def _lacks_a_look(headline: Headline) -> bool:
    return headline.result.is_primary and headline.result.registration.missed_a_look


def _row_title(headline: Headline, width: int) -> str:
    """Return the title in about that many letters. The words "post hoc" are never what is cut."""
    mark = headline.result.marked("")
    title = headline.part if headline.result.labels.across else headline.plain_title
    return shortened(title, width - len(mark)) + mark


def _is_long_setting(headline: Headline, width: int) -> bool:
    """Return whether a setting needs smaller type. Cut short, it could read the same as another."""
    return bool(headline.result.labels.across) and len(headline.result.marked(headline.part)) > width


def _draw(study: Study, panels: list[list[Headline]], for_phone: bool) -> Figure:
    """Draw the panels one below another, and then a key if any effect has two intervals."""
    row = PHONE_ROW if for_phone else ROW
    draw_panel = _draw_phone_panel if for_phone else _draw_panel
    heights = [ABOVE_PANEL + len(panel) * row + BELOW_PANEL for panel in panels]
    has_key = any(headline.effect.interval_kind == "anytime-valid" for panel in panels for headline in panel)
    with new_figure(sum(heights) + (KEY if has_key else 0), width=PHONE_WIDTH if for_phone else WIDTH) as figure:
        top = 0.0
        for panel, height in zip(panels, heights, strict=True):
            draw_panel(figure, study, panel, top + ABOVE_PANEL)
            top += height
        if has_key:
            lines = [Line2D([], [], color=COLOURS[0], linewidth=width) for width in (THICK, THIN)]
            figure.legend(lines, ["Ordinary interval", "Anytime-valid interval"], loc="lower center", ncols=2)
    return figure


def _drawn_intervals(headline: Headline) -> tuple[Estimate, Estimate | None]:
    """The thick interval and the thin. The anytime-valid one is drawn around the ordinary one, while it decides."""
    effect = headline.effect
    if effect.interval_kind == "anytime-valid":
        return effect.ordinary, effect.anytime
    return effect.deciding, None


def _draw_panel(figure: Figure, study: Study, panel: list[Headline], top: float) -> None:
    """Draw each effect's interval, with its name to the left and its numbers to the right."""
    heading = "Estimate (interval)" if _levels_differ(panel) else f"Estimate ({panel[0].result.level} interval)"
    write(figure, 0.1, top - 0.17, shortened(_title(study, panel), 66), weight="bold")
    write(figure, WIDTH - 0.1, top - 0.17, heading, ha="right", color=GREY, size="small")
    _draw_intervals(place_axes(figure, left=2.35, top=top, width=2.6, height=len(panel) * ROW), panel)
    for row, headline in enumerate(panel):
        middle = top + (row + 0.5) * ROW
        if _is_long_setting(headline, 56):
            write(figure, 0.1, middle, fill(_row_title(headline, 126), 46, max_lines=3, placeholder="…"), size=SMALL)
        else:
            write(figure, 0.1, middle, fill(_row_title(headline, 56), 32, max_lines=2, placeholder="…"))
        numbers = _numbers(headline, with_level=_levels_differ(panel))
        size = min(9, 250 / len(numbers))
        anytime = _anytime_numbers(headline)
        if anytime:
            write(figure, WIDTH - 0.1, middle + 0.08, anytime, ha="right", size=0.8 * size, color=GREY)
            middle -= 0.07
        write(figure, WIDTH - 0.1, middle, numbers, ha="right", size=size)


def _draw_phone_panel(figure: Figure, study: Study, panel: list[Headline], top: float) -> None:
    """Draw each effect's interval across the whole width, below its name and its numbers."""
    title = fill(shortened(_title(study, panel), 76), 42, max_lines=2, placeholder="…")
    write(figure, 0.1, top - 0.17, title, weight="bold")
    ax = place_axes(figure, left=0.3, top=top, width=PHONE_WIDTH - 0.6, height=len(panel) * PHONE_ROW)
    _draw_intervals(ax, panel)
    ax.set_ylim(len(panel) - 0.8, -0.8)  # so that each interval lies low in its row
    for row, headline in enumerate(panel):
        row_top = top + row * PHONE_ROW
        numbers = "; ".join(filter(None, (_numbers(headline, with_level=True), _anytime_numbers(headline))))
        size = min(7.5, 440 / len(numbers))
        if _is_long_setting(headline, 48):
            name = fill(_row_title(headline, 126), 70, max_lines=2, placeholder="…")
            write(figure, 0.1, row_top + 0.1, name, size=SMALL, bbox=OVER_THE_LINE)
        else:
            write(figure, 0.1, row_top + 0.12, _row_title(headline, 48), bbox=OVER_THE_LINE)
        write(figure, 0.1, row_top + 0.28, numbers, size=size, color=GREY, bbox=OVER_THE_LINE)


def _draw_intervals(ax: Axes, panel: list[Headline]) -> None:
    """Draw a row for each effect, the first at the top."""
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    table = marks_table(_drawn_intervals(headline) for headline in panel)
    marks = on_axis(ax, "x", table, panel[0].result.scale)
    for row, mark in enumerate(marks.iter_rows(named=True)):
        for interval, width in (("conf", THICK), ("anytime", THIN)):
            ends = (mark[f"{interval}_low"], mark[f"{interval}_high"])
            if ends[0] is not None:
                ax.plot(ends, (row, row), color=COLOURS[0], linewidth=width, solid_capstyle="butt")
        ax.plot(mark["estimate"], row, "o", color="black", markeredgecolor="white", markersize=7)
    ax.set(ylim=(len(panel) - 0.5, -0.5), yticks=[])
    ax.spines["left"].set_visible(False)


def _title(study: Study, panel: list[Headline]) -> str:
    first = panel[0].result
    kind = "Distal effect" if first.is_distal else "Proximal effect"
    label = effect_label(study, first.name, width=50)
    if first.labels.across:
        return f"{first.labels.name(first.name)}: {label.replace('Effect', 'effect', 1)}"
    return label.replace("Effect", kind, 1)


def _levels_differ(panel: list[Headline]) -> bool:
    return len({headline.result.level for headline in panel}) > 1


def _numbers(headline: Headline, with_level: bool) -> str:
    """Return the estimate with its thick interval."""
    thick, _ = _drawn_intervals(headline)
    level = f"{headline.result.level}: " if with_level else ""
    return f"{thick.text()} ({level}{thick.interval_text()})"


def _anytime_numbers(headline: Headline) -> str:
    """Return the thin interval, or nothing if there is none."""
    _, thin = _drawn_intervals(headline)
    return f"anytime-valid {thin.interval_text()}" if thin else ""
