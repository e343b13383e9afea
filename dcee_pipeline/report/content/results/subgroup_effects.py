"""An analysis's subgroups: their table, their forest plot, and what the results and the methods say of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from textwrap import fill

import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dcee_pipeline.estimation.formulas.terms import joined
from dcee_pipeline.estimation.method_text import Sentence
from dcee_pipeline.estimation.references import PUSTEJOVSKY_TIPTON_2018
from dcee_pipeline.estimation.subgroups import FEWEST_UNITS, SMALL_LEVEL, Status
from dcee_pipeline.report.content.blocks import Plot, Table
from dcee_pipeline.report.drawing.effect_marks import axis_positions, marks_table, on_axis
from dcee_pipeline.report.drawing.phone_layout import OVER_THE_LINE, PHONE_WIDTH
from dcee_pipeline.report.drawing.plot_style import COLOURS, GREY, WIDTH, new_figure, place_axes, write
from dcee_pipeline.report.result import Estimate, Result
from dcee_pipeline.report.words import digits
from dcee_pipeline.report.words.component_words import reference_regime_notes
from dcee_pipeline.report.words.digits import ABSENT, Row
from dcee_pipeline.report.words.effect_names import estimate_heading, file_stem
from dcee_pipeline.report.words.labels import Labels
from dcee_pipeline.report.words.phrases import and_list, capitalized, shortened, unit_in_brackets
from dcee_pipeline.study.analysis_keys import BaseAnalysis

MOST_LINES = 36  # of a plot, which then fits a page
# Heights, in inches.
ROW = 0.24
PHONE_ROW = 0.4
ABOVE = 0.34
BELOW = 0.55

_WHY_ABSENT = {
    Status.TOO_FEW: "too few data",
    Status.LEFT_OUT: "too few data",
    Status.FAILED: "not estimated",
    Status.TOO_MANY_LEVELS: "not estimated",
}
_SMALL_MARK = "†"


@dataclass(frozen=True)
class _Line:
    """A level, or the heading of a column's levels, as the table and the plot show it."""

    name: str
    suffix: str = ""  # of the name, which is never cut: that it is post hoc, or has the small-sample variance
    is_heading: bool = False
    participants: int | None = None
    decision_points: int | None = None
    estimate: Estimate | None = None
    why_absent: str = ""
    interaction_p: float | None = None

    def title(self, width: int) -> str:
        """Return the name with its suffix, in about that many letters."""
        return shortened(self.name, width - len(self.suffix)) + self.suffix

    @property
    def numbers(self) -> str:
        """The estimate with its interval, a heading's p-value, or why there is neither."""
        if self.estimate:
            return f"{self.estimate.text()} ({self.estimate.interval_text()})"
        if self.interaction_p is not None:
            return f"interaction {digits.p_statement(self.interaction_p)}"
        return self.why_absent


def _columns(result: Result, part: str | None) -> Iterator[list[_Line]]:
    """Yield, for each subgroup column, its heading and then its levels for one of the effects."""
    rows = result.table("subgroups").filter(pl.col("effect").eq_missing(part))
    for of_column in rows.partition_by("variable", maintain_order=True):
        column = of_column["variable"][0]
        heading = _Line(
            result.labels.heading(column),
            suffix=" (post hoc)" if column in result.registration.new_subgroups else "",
            is_heading=True,
            interaction_p=of_column["interaction_p"][0],
        )
        yield [heading, *(_level_line(result, row) for row in of_column.iter_rows(named=True))]


def _level_line(result: Result, row: Row) -> _Line:
    status = Status(row["status"])
    if status == Status.TOO_MANY_LEVELS:
        name = "(too many distinct values)"
    else:
        name = "(missing)" if row["level"] is None else result.labels.level(row["variable"], row["level"])
    return _Line(
        name,
        suffix=f" {_SMALL_MARK}" if status == Status.SMALL_SAMPLE else "",
        participants=row["participants"],
        decision_points=row["decision_points"],
        estimate=None if row["estimate"] is None else result.estimate(row),
        why_absent=_WHY_ABSENT.get(status, ""),
    )


def subgroup_table(result: Result) -> Table:
    """Return each level's effect, under a heading for its column. It has no rows if there are no subgroups."""
    cells: list[list[str]] = []
    for effect in result.effects:
        for heading, *levels in _columns(result, effect.part):
            of_part = f"{capitalized(result.labels.part(effect.part))}: " if effect.part else ""
            test = f", {heading.numbers}" if heading.numbers else ""
            cells.append([f"{of_part}{heading.name}{heading.suffix}{test}"])
            cells += map(_cells, levels)
    headings = [
        "Subgroup",
        "Participants",
        "Decision points",
        estimate_heading(result.scale, unit_in_brackets("Estimate", result.unit)),
        f"{result.level} interval",
    ]
    notes = [*_notes(result), *_exception_sentences(result)] if cells else []
    return Table("Effects in subgroups", headings, cells, note=" ".join(notes))


def _cells(level: _Line) -> list[str]:
    counts = [ABSENT if count is None else f"{count:,}" for count in (level.participants, level.decision_points)]
    if level.estimate is None:
        return [level.name + level.suffix, *counts, ABSENT, level.why_absent]
    return [level.name + level.suffix, *counts, level.estimate.text(), level.estimate.interval_text()]


def _notes(result: Result) -> list[str]:
    """Return what a reader of the table or the plot must know."""
    rows = result.table("subgroups")
    notes = [
        "Judge a difference between levels by the interaction's p-value, and not by which intervals exclude no effect. "
        "Nothing is adjusted for multiple comparisons."
    ]
    if result.is_at_look or result.is_interim:
        notes.append(
            f"These use all the data, from {result.all_data.people}. The intervals and p-values are ordinary ones, "
            "which do not allow for repeated looks."
        )
    notes += _adjustment_sentences(result.options.moderators, rows["variable"].to_list(), result.labels)
    notes += reference_regime_notes([result.labels])
    if rows["conf_low"].is_infinite().any():
        notes.append(result.unbounded_sentence)
    by_column = rows.group_by("effect", "variable").agg(pl.col("participants").sum())
    if (by_column["participants"] > result.all_data.participants).any():
        notes.append("A participant counts in every level that any of their decision points has.")
    if Status.SMALL_SAMPLE in rows["status"]:
        notes.append(
            f"{_SMALL_MARK} A small level: its interval, and its column's test, have a small-sample correction."
        )
    return notes


def _adjustment_sentences(moderators: str, columns: list[str], labels: Labels) -> list[str]:
    """Say what became of the analysis's own moderators, if it has any besides a subgroup's column."""
    if not any(labels.formula(joined(moderators, without=frozenset([column]))) for column in columns):
        return []
    return [
        f"Each level's effect is adjusted for the analysis's other moderators ({labels.formula(moderators)}), and is "
        "averaged over their values in the whole sample."
    ]


def _exception_sentences(result: Result) -> list[str]:
    """Say what was done about missing values, and about the levels and columns that have no estimate."""
    rows = result.table("subgroups")
    units = "teams" if result.options.cluster else "participants"

    def columns_where(condition: pl.Expr) -> str:
        return and_list(map(result.labels.name, rows.filter(condition)["variable"].unique(maintain_order=True)))

    status = pl.col("status")
    given_to = "given to or received by" if result.options.received_column else "given to"
    sentences = []
    if names := columns_where(pl.col("level").is_null() & (status != Status.TOO_MANY_LEVELS)):
        sentences.append(f"Missing values of {names} form a level of their own, which the test leaves out.")
    if columns_where(status.is_in([Status.TOO_FEW, Status.LEFT_OUT])):
        sentences.append(
            f"A level has no estimate, and is not in the test, if it has fewer than {FEWEST_UNITS} {units} with the "
            f"outcome, an arm {given_to} fewer than two, or an outcome that does not vary."
        )
    if names := columns_where(status == Status.LEFT_OUT):
        sentences.append(f"For {names}, the model could be fitted only without such levels' decision points.")
    if names := columns_where(status == Status.FAILED):
        sentences.append(f"For {names}, the model could not be fitted.")
    if names := columns_where(status == Status.TOO_MANY_LEVELS):
        sentences.append(f"There are too many distinct values of {names} for subgroups.")
    return sentences


def subgroup_methods(analysis: BaseAnalysis, labels: Labels, result: Result | None) -> list[Sentence]:
    """Say how the subgroups were analysed or, without a result, how they will be."""
    if not analysis.subgroups:
        return []
    names = and_list(map(labels.name, analysis.subgroups))
    subject = f"each of {names} is added in turn" if len(analysis.subgroups) > 1 else f"{names} is added"
    texts = [
        f"For subgroups, {subject} to the moderators as a category. This gives the effect at each level, with an "
        "ordinary interval, and a Wald test of interaction. Neither is adjusted for multiple comparisons.",
        *_adjustment_sentences(analysis.moderators, list(analysis.subgroups), labels),
    ]
    if result is None:
        return [Sentence(text) for text in texts]
    if post_hoc := [labels.name(name) for name in analysis.subgroups if name in result.registration.new_subgroups]:
        texts.append(f"The subgroups by {and_list(post_hoc)} are post hoc.")
    sentences = [Sentence(text) for text in [*texts, *_exception_sentences(result)]]
    if Status.SMALL_SAMPLE in result.table("subgroups")["status"]:
        units = "teams" if analysis.cluster else "participants"
        text = (
            f"A level with the equivalent of fewer than {SMALL_LEVEL} {units}, and a test that includes one, has the "
            f"small-sample correction of {PUSTEJOVSKY_TIPTON_2018.citation}."
        )
        sentences.append(Sentence(text, (PUSTEJOVSKY_TIPTON_2018,)))
    return sentences


def subgroup_plots(result: Result) -> list[Plot]:
    """Return a forest plot for each of the analysis's effects. One that would be too long is continued in another."""
    plots = []
    for effect in result.effects:
        overall = _Line("All", participants=_participants_in_all(result, effect.part), estimate=effect.ordinary)
        pages: list[list[_Line]] = []
        for lines in _columns(result, effect.part):
            if not pages or len(pages[-1]) + len(lines) > MOST_LINES:
                pages.append([overall])
            pages[-1] += lines
        for number, lines in enumerate(pages, start=1):
            plots.append(_plot(result, effect.part, lines, number))
    return plots


def _participants_in_all(result: Result, part: str | None) -> int | None:
    """Return how many an effect's ordinary estimate is from. At a look, a setting's count is only of the finished."""
    if not result.labels.across:
        return result.all_data.participants
    return None if result.is_at_look else result.sample_of(part).in_setting


def _plot(result: Result, part: str | None, lines: list[_Line], number: int) -> Plot:
    setting, _ = result.labels.setting_and_rest(part)
    subject = result.subject(part)
    opening = "The"
    if setting and not result.labels.compares_regimes:
        subject = subject.removeprefix(f"{setting}, ")
        opening = f"{capitalized(setting)}, the"
    effect = f"{opening} effect of {subject} on {result.outcome_label} in subgroups"
    caption = f"{result.title}. {effect}{', continued' if number > 1 else ''}. The dashed line is the overall effect."
    values = [f"{line.name}{line.suffix}, {line.numbers}".removesuffix(", ") for line in lines]
    return Plot(
        name=f"{file_stem(result.name, part)}_subgroups{number if number > 1 else ''}",
        description=f"Forest plot of subgroups: {'; '.join(values)}.",
        caption=" ".join(filter(None, [caption, result.average_sentence, *_notes(result)])),
        picture=_draw(result, lines),
        has_png=True,
        draw_for_phone=partial(_draw_for_phone, result, lines),
    )


def _draw(result: Result, lines: list[_Line]) -> Figure:
    """Draw each level's interval, with its name and size to the left and its numbers to the right."""
    with new_figure(ABOVE + len(lines) * ROW + BELOW) as figure:
        write(figure, 2.65, ABOVE / 2, "Participants", ha="right", color=GREY, size="small")
        heading = f"{estimate_heading(result.scale)} ({result.level} interval)"
        write(figure, WIDTH - 0.1, ABOVE / 2, heading, ha="right", color=GREY, size="small")
        _draw_intervals(place_axes(figure, left=2.85, top=ABOVE, width=2.25, height=len(lines) * ROW), result, lines)
        for row, line in enumerate(lines):
            middle = ABOVE + (row + 0.5) * ROW
            if line.is_heading:
                _write_name(figure, 0.1, middle, line, letters=32, weight="bold")
            else:
                _write_name(figure, 0.25 if row else 0.1, middle, line, letters=28)
            if line.participants is not None:
                write(figure, 2.65, middle, f"{line.participants:,}", ha="right")
            size = min(9, 235 / max(len(line.numbers), 1))
            write(figure, WIDTH - 0.1, middle, line.numbers, ha="right", size=size, color=_colour_of(line))
    return figure


def _write_name(figure: Figure, left: float, middle: float, line: _Line, letters: int, weight: str = "normal") -> None:
    """Write a name on one line of so many letters or, if it is longer, in small type on two."""
    if len(line.name + line.suffix) <= letters:
        write(figure, left, middle, line.title(letters), weight=weight)
    else:
        width = round(1.3 * letters)
        write(figure, left, middle, fill(line.title(2 * width - 12), width), weight=weight, size=6.5)


def _draw_for_phone(result: Result, lines: list[_Line]) -> Figure:
    """Draw each level's interval across the whole width, below its name and its numbers."""
    with new_figure(0.1 + len(lines) * PHONE_ROW + BELOW, width=PHONE_WIDTH) as figure:
        ax = place_axes(figure, left=0.3, top=0.1, width=PHONE_WIDTH - 0.6, height=len(lines) * PHONE_ROW)
        _draw_intervals(ax, result, lines)
        ax.set_ylim(len(lines) - 0.75, -0.75)  # so that each interval lies low in its row
        for row, line in enumerate(lines):
            top = 0.1 + row * PHONE_ROW
            if line.is_heading:
                write(figure, 0.1, top + 0.16, line.title(42), weight="bold", bbox=OVER_THE_LINE)
                write(figure, 0.1, top + 0.32, line.numbers, size=7.5, color=GREY, bbox=OVER_THE_LINE)
                continue
            count = "" if line.participants is None else f", n = {line.participants:,}"
            name = line.title(max(54 - len(line.numbers) - len(count), 14)) + count
            write(figure, 0.1, top + 0.13, name, size=8, bbox=OVER_THE_LINE)
            write(
                figure,
                PHONE_WIDTH - 0.1,
                top + 0.13,
                line.numbers,
                ha="right",
                size=7.5,
                color=GREY,
                bbox=OVER_THE_LINE,
            )
    return figure


def _colour_of(line: _Line) -> str:
    return "black" if line.estimate else GREY


def _draw_intervals(ax: Axes, result: Result, lines: list[_Line]) -> None:
    """Draw the estimates, of which the first is the overall effect."""
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    estimates = {row: line.estimate for row, line in enumerate(lines) if line.estimate}
    table = marks_table((estimate, None) for estimate in estimates.values())
    marks = on_axis(ax, "x", table, result.scale)
    ax.axvline(axis_positions(table["estimate"], result.scale)[0], color=GREY, linewidth=0.8, linestyle=(0, (4, 3)))
    for row, mark in zip(estimates, marks.iter_rows(named=True), strict=True):
        ax.plot((mark["conf_low"], mark["conf_high"]), (row, row), color=COLOURS[0], linewidth=2, solid_capstyle="butt")
        ax.plot(mark["estimate"], row, "o" if row else "D", color="black", markeredgecolor="white", markersize=7)
    ax.set(ylim=(len(lines) - 0.5, -0.5), yticks=[])
    ax.set_xlabel(shortened(unit_in_brackets(f"Effect on {result.outcome_label}", result.unit), 50))
    ax.spines["left"].set_visible(False)
