"""What a search for moderators found, in words, tables and two plots."""

from dataclasses import dataclass
from textwrap import fill

import polars as pl
from matplotlib.axes import Axes

from dcee_pipeline.report.content.blocks import Columns, Plot, Table, table_of
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.content.results.headlines import Headline
from dcee_pipeline.report.drawing.effect_marks import draw_estimates
from dcee_pipeline.report.drawing.plot_style import GREY, PALE_BLUE, WIDTH, new_figure, place_axes
from dcee_pipeline.report.result import Result, randomization_notes
from dcee_pipeline.report.words import digits
from dcee_pipeline.report.words.digits import Row
from dcee_pipeline.report.words.effect_names import file_stem
from dcee_pipeline.report.words.labels import Labels
from dcee_pipeline.report.words.phrases import (
    capitalized,
    direction,
    search_verdict,
    shortened,
    unit_in_brackets,
    with_unit,
)

Point = tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class Exploration:
    """The sentences, tables and plots that show the search for one effect's moderators."""

    title: str
    outcome: str
    treatments: str  # the plural word for its component's
    basis: str  # whom and what it is from
    is_found: bool
    verdict: str
    rule: str
    tables: list[Table]
    plots: list[Plot]


def exploration(published: Published, headline: Headline) -> Exploration:
    """What the search found for the effect that has this headline."""
    result = headline.result
    part = headline.effect.part

    def own_rows(table: str) -> pl.DataFrame:
        return result.table(table).filter(pl.col("effect").eq_missing(part))

    discovery = own_rows("discoveries").row(0, named=True)
    groups = own_rows("groups")
    leaves = own_rows("rule")
    ranking = [_labelled_candidate(result.labels, row) for row in own_rows("ranking").iter_rows(named=True)]

    is_found = discovery["p_value"] < 1 - result.options.level
    verdict = [search_verdict(discovery["p_value"], result.options.level)]
    if is_found:
        verdict.append(f"The strongest is {ranking[0]['candidate']}: the effect is {direction(ranking[0])}.")
    name = file_stem(result.name, part)
    plots = [_groups_plot(name, result, groups)]
    if leaves.height:
        plots.append(_rule_plot(name, result.labels, leaves, discovery["rule"]))
    return Exploration(
        title=headline.full_title,
        outcome=result.outcome_label,
        treatments=result.labels.treatments,
        basis=published.basis(result.name),
        is_found=is_found,
        verdict=" ".join([*verdict, *randomization_notes([result])]),
        rule=_rule_sentences(headline, discovery, is_found, published.extent(result.name)),
        tables=[_thirds_table(result, groups), _candidates_table(ranking)],
        plots=plots,
    )


def _labelled_candidate(labels: Labels, row: Row) -> Row:
    """A row of `ranking`, with labels in place of its names."""
    return {
        **row,
        "candidate": labels.name(row["candidate"]),
        "level": row["level"] and labels.level(row["candidate"], row["level"]),
        "interacts_with": row["interacts_with"] and labels.name(row["interacts_with"]),
    }


def _rule_sentences(headline: Headline, discovery: Row, is_found: bool, extent: str) -> str:
    result = headline.result
    labels = result.labels
    subject = "The rule" if is_found else "The best rule, which may be pure chance,"
    treatments = f"“{headline.part}” {labels.treatments}" if headline.part else labels.treatments
    share = digits.percent(discovery["share"], decimals=0)
    rise = digits.percentage(abs(discovery["change_inside"]), decimals=0)
    fall = digits.percentage(abs(discovery["change_outside"]), decimals=0)
    gain = result.estimate(discovery)
    return (
        f"{subject} is to give more {treatments} where {labels.sql(discovery['rule'])}. It holds at {share} of the "
        f"eligible decision points. Raising the probability there by up to {rise} points, and lowering it by {fall} "
        f"elsewhere, keeps their number. Rules chosen this way changed {result.outcome_label}, over {extent}, by "
        f"{with_unit(gain.text(), result.unit)} ({result.level} interval {gain.interval_text()}) among participants "
        "whom they were not chosen on."
    )


def _thirds_table(result: Result, groups: pl.DataFrame) -> Table:
    columns: Columns = {
        "Third": lambda row: capitalized(row["group"]),
        unit_in_brackets("Estimate", result.unit): lambda row: result.estimate(row).text(),
        f"{result.level} interval": lambda row: result.estimate(row).interval_text(),
    }
    return table_of("The effect in each third of the eligible decision points, on unseen participants", groups, columns)


def _candidates_table(ranking: list[Row]) -> Table:
    rows = [
        [
            f"{row['candidate']}: {row['level']}" if row["level"] else row["candidate"],
            direction(row),
            *digits.side_by_side([row["mean_most"], row["mean_least"]]),
            digits.p_value(row["p_value"]),
        ]
        for row in ranking
    ]
    return Table(
        "The candidates, the strongest first",
        ["Candidate", "The effect is", "Mean in the most promising third", "In the least", "p"],
        rows,
        text_columns=2,
        note="Each p allows for the whole search, and not for repeated looks.",
        source="the ranking table",
    )


def _groups_plot(name: str, result: Result, groups: pl.DataFrame) -> Plot:
    unit = result.unit and shortened(result.unit, 30)
    label = unit_in_brackets(f"Effect on {shortened(result.outcome_label, 50)}", unit)
    with new_figure(1.75) as figure:
        ax = place_axes(figure, left=1.5, top=0.1, width=5.2, height=1.15)
        draw_estimates(ax, groups.rename({"group": "term"}), label, scale=result.scale)
    values = "; ".join(f"{row['group']}, {result.estimate(row).text()}" for row in groups.iter_rows(named=True))
    caption = "Exploratory. The effect in each third, where the thirds were learned on other participants."
    return Plot(f"{name}_groups", f"The effect by third: {values}.", caption, figure)


def _rule_plot(name: str, labels: Labels, leaves: pl.DataFrame, rule: str) -> Plot:
    """The rule as a tree. Its root is at depth 0, its first splits at 1 and its leaves at 2."""

    def condition(sql: str | None, width: int) -> str:
        return fill(shortened(labels.sql(sql or ""), 2 * width), width)

    with new_figure(2.3) as figure:
        ax = place_axes(figure, left=0.1, top=0.1, width=WIDTH - 0.2, height=2.1)
        ax.set(xlim=(-0.5, leaves.height - 0.5), ylim=(2.4, -0.3))
        ax.set_axis_off()
        root = ((leaves.height - 1) / 2, 0)
        _draw_node(ax, "Eligible decision points", root, parent=root)
        for (first_split,), branch in leaves.with_row_index().group_by("first", maintain_order=True):
            fork = (sum(branch["index"]) / branch.height, 1)
            _draw_node(ax, condition(str(first_split), 32), fork, parent=root)
            for leaf in branch.iter_rows(named=True):
                amount = "More" if leaf["in_rule"] else "Fewer"
                advice = f"{amount} {shortened(labels.treatments, 14)} ({digits.percent(leaf['share'], decimals=0)})"
                text = f"{condition(leaf['second'], 24)}\n{advice}" if leaf["second"] else advice
                _draw_node(ax, text, (leaf["index"], 2), parent=fork, colour=PALE_BLUE if leaf["in_rule"] else "white")
    caption = "Exploratory. The rule learned on all participants, with each branch's share of decision points."
    return Plot(f"{name}_rule", f"A tree: more {labels.treatments} where {labels.sql(rule)}.", caption, figure)


def _draw_node(ax: Axes, text: str, place: Point, parent: Point, colour: str = "white") -> None:
    x, y = place
    parent_x, parent_y = parent
    ax.plot((x, parent_x), (y, parent_y), color=GREY, linewidth=0.8)
    box = {"boxstyle": "round", "fc": colour, "ec": GREY}
    ax.text(x, y, text, ha="center", va="center", size="small", bbox=box)
