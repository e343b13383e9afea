"""How the randomization went: eligibility by day and by failed rule, and the treatment rate against the plan."""

import math
from dataclasses import dataclass

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from dcee_pipeline.errors import counted
from dcee_pipeline.report.content.blocks import Columns, Plot, Table, table_of
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.content.trial.table_one import balance_table
from dcee_pipeline.report.drawing.drawings import Drawing
from dcee_pipeline.report.drawing.monitoring_axes import draw_boxes, key_columns, labelled, monitoring_axes, show_shares
from dcee_pipeline.report.drawing.plot_style import COLOURS, PALE_BLUE
from dcee_pipeline.report.result import component_checked
from dcee_pipeline.report.words.digits import percent
from dcee_pipeline.report.words.labels import STANDARD_WORDS
from dcee_pipeline.report.words.phrases import shortened
from dcee_pipeline.study.blinded_view import hides_rate
from dcee_pipeline.study.plan import ARM

MOST_BARS = 120
MOST_RULES = 4  # that get a colour of their own
HEIGHT = 1.5  # inches
RULE_COLOURS = (COLOURS[0], COLOURS[4], "#000000", COLOURS[3], "#8a8a8a")  # neighbours differ in lightness too


@dataclass(frozen=True, kw_only=True)
class Randomization:
    """A sentence and a plot each on a component's eligibility and treatment rate, with its failed rules and balance.

    One with no decision point yet has only the first sentence, and one that is drawn once has no plots.
    """

    title: str  # empty if the study has one component
    eligibility: str
    eligibility_plot: Plot | None = None
    failed_rules: Table | None = None
    treatment: str = ""
    treatment_plot: Plot | None = None
    balance: Table | None = None


@dataclass(frozen=True)
class _Bars:
    """Splits study days, or decision points where there are no days, into bars of `width` each."""

    along: str
    last: int
    width: int

    @property
    def start(self) -> pl.Expr:
        """The left edge of each decision point's bar."""
        return ((pl.col(self.along) - 1) // self.width * self.width + 0.5).alias("start")

    @property
    def name(self) -> str:
        return STANDARD_WORDS[self.along] if self.width == 1 else f"run of {self.width} {STANDARD_WORDS[self.along]}s"

    @property
    def x_range(self) -> tuple[float, float]:
        return 0.5, math.ceil(self.last / self.width) * self.width + 0.5


def randomization(published: Published) -> Randomization:
    """How one component's randomization went."""
    points = published.points
    if points.is_empty():
        nothing = "Nobody has been drawn" if published.labels.is_drawn_once else "No decision point has been logged"
        return Randomization(title=published.component_title, eligibility=f"{nothing} yet.")
    point = published.labels.point
    has_plots = not published.labels.is_drawn_once
    along = "day" if "day" in points.columns and has_plots else "decision"
    last = points.select(pl.max(along)).item()
    bars = _Bars(along, last, width=math.ceil(last / MOST_BARS))
    counts = _counts_by_bar(points, bars)
    eligible = counts.filter(pl.col("failed_rule").is_null())
    rules = counts.drop_nulls("failed_rule").group_by("failed_rule").agg(pl.sum("points", "treated"))
    rules = rules.sort("points", "failed_rule", descending=[True, False])
    rule_labels = {rule: published.labels.name(rule) for rule in rules["failed_rule"]}

    total = points.height
    randomized = int(eligible["points"].sum())
    eligibility = f"Eligible: {randomized:,} of {counted(total, point)} ({percent(randomized, total)})."
    treatment = f"No {point} has been randomized."
    treatment_plot = None
    is_rate_hidden = published.is_blinded and hides_rate(published.view, points)
    if randomized and is_rate_hidden:
        treatment = _hidden_rate_words(published)
    elif randomized:
        treatment = _treatment_words(published, eligible)
        if published.component.log.probabilities and has_plots:
            treatment_plot = _treatment_plot(published, bars, eligible, treatment)
    columns: Columns = {
        "Rule": lambda row: rule_labels[row["failed_rule"]],
        f"{point.capitalize()}s": lambda row: row["points"],
        "Share of all": lambda row: percent(row["points"], total),
    }
    if not is_rate_hidden:
        columns["Treated anyway"] = lambda row: row["treated"]
    failed_rules = table_of(
        published.titled(f"Ineligible {point}s, by the first rule that failed"),
        rules,
        columns,
        f"failed_rule in the {published.component.table} table",
    )
    return Randomization(
        title=published.component_title,
        eligibility=eligibility,
        eligibility_plot=_eligibility_plot(published, bars, counts, rule_labels, eligibility) if has_plots else None,
        failed_rules=failed_rules,
        treatment=treatment,
        treatment_plot=treatment_plot,
        balance=balance_table(published),
    )


def _counts_by_bar(points: pl.DataFrame, bars: _Bars) -> pl.DataFrame:
    """For each bar and failed rule, the `points`, the number `treated`, and its `expected` value and `variance`."""
    probability = pl.col("probability")
    return (
        points.lazy()
        .group_by(bars.start, "failed_rule")
        .agg(
            points=pl.len(),
            treated=(pl.col("treatment") == 1).sum(),
            expected=probability.sum(),
            variance=(probability * (1 - probability)).sum(),
        )
        .sort("start", "failed_rule")
        .collect(engine="in-memory")  # streamed sums differ in their last bits, and the plot would be drawn again
    )


def _hidden_rate_words(published: Published) -> str:
    """Why no rate is given, and what its check found.

    Even the gap between the treated and the planned is left out. Where the app sent nothing, it is the probability.
    """
    why = "and may follow the outcomes, so a blinded report does not say how many decision points were treated."
    if not published.component.log.probabilities:
        return f"The probability was not logged, {why}"
    checks = published.table("checks").filter(check="treatment_rate").to_dicts()
    own_checks = [check for check in checks if component_checked(published.study, check) == published.component.name]
    has_passed = all(check["passed"] for check in own_checks)
    verdict = "found no fault" if has_passed else "found a fault, which is among the warnings"
    reason = f"The probability varies, {why}"
    if published.labels.is_drawn_once:
        reason = "A blinded report does not say how many participants are in each arm."
    return f"{reason} The check of the treatments against their probabilities {verdict}."


def _treatment_words(published: Published, eligible: pl.DataFrame) -> str:
    """How many were treated, against the plan. `eligible` has the eligible rows of `_counts_by_bar`."""
    log = published.component.log
    randomized = int(eligible["points"].sum())
    treated = int(eligible["treated"].sum())
    expected = float(eligible["expected"].sum())
    among = counted(randomized, f"eligible {published.labels.point}")
    text = f"Treated: {treated:,} of {among} ({percent(treated, randomized)})"
    text += f", against {percent(expected, randomized)} planned." if log.probabilities else "."
    for arm, column in list(zip(log.arms, log.probabilities, strict=False))[1:]:
        points = published.points.select("failed_rule", ARM, column).filter(pl.col("failed_rule").is_null())
        given, planned = points.select((pl.col(ARM) == arm).sum(), pl.sum(column)).row(0)
        text += f" The arm {published.labels.arm(arm)}: {given:,}, against {planned:,.0f} planned."
    return text


def _eligibility_plot(
    published: Published, bars: _Bars, counts: pl.DataFrame, rules: dict[str, str], summary: str
) -> Plot:
    """Stacked bars of the eligible share and each rule's. `rules` has each rule's label, the commonest first."""
    labels = ["Eligible", *(f"Failed: {shortened(rule, 34)}" for rule in list(rules.values())[:MOST_RULES])]
    if len(rules) > MOST_RULES:
        labels.append("Failed another rule")
    layer_of_rule = {rule: min(index, MOST_RULES) + 1 for index, rule in enumerate(rules)}
    layer = pl.col("failed_rule").cast(pl.String).replace_strict(layer_of_rule, default=0, return_dtype=pl.Int64)
    stacked = counts.group_by("start", layer=layer).agg(pl.sum("points")).sort("start", "layer")
    stacked = stacked.with_columns(total=pl.sum("points").over("start"), upto=pl.col("points").cum_sum().over("start"))
    drawing = Drawing.of(_draw_eligibility, bars=bars, stacked=stacked, labels=labels)
    fewest, most = stacked.select(fewest=pl.min("total"), most=pl.max("total")).row(0)
    sizes = counted(most, "decision point") if fewest == most else f"{fewest:,} to {most:,} decision points"
    caption = f"Eligibility at each {bars.name}, over all participants. A bar holds {sizes}."
    description = f"Stacked bars of eligibility at each {bars.name}. {summary}"
    return Plot(published.plot_name("eligibility"), description, caption, drawing)


def _draw_eligibility(bars: _Bars, stacked: pl.DataFrame, labels: list[str]) -> Figure:
    """Draw a box for each row of `stacked`, in the colour of its layer. `labels` has one for each layer."""
    gap = 0.06 * bars.width
    edges = {
        "left": pl.col("start") + gap,
        "right": pl.col("start") + bars.width - gap,
        "bottom": (pl.col("upto") - pl.col("points")) / pl.col("total"),
        "top": pl.col("upto") / pl.col("total"),
    }
    with monitoring_axes(bars.x_range, HEIGHT, key_rows=math.ceil(len(labels) / key_columns(labels))) as ax:
        show_shares(ax)
        key = []
        for index, (label, colour) in enumerate(zip(labels, (PALE_BLUE, *RULE_COLOURS), strict=False)):
            boxes = stacked.filter(layer=index).select(**edges).rows()
            key.append(draw_boxes(ax, boxes, colour, label))
        return labelled(ax, key, STANDARD_WORDS[bars.along].capitalize(), "Share of decision points")


def _treatment_plot(published: Published, bars: _Bars, eligible: pl.DataFrame, summary: str) -> Plot:
    """The share treated in each bar, against the planned share and the range that chance allows."""
    drawing = Drawing.of(_draw_treatment, bars=bars, eligible=eligible)
    caption = (
        f"The treatment rate at each {bars.name}, among eligible decision points. The planned rate is their mean "
        "probability. If the randomization works, about 19 dots in 20, or more, fall within the shading."
    )
    description = f"Observed against planned treatment rate. {summary}"
    return Plot(published.plot_name("treatment_rate"), description, caption, drawing)


def _draw_treatment(bars: _Bars, eligible: pl.DataFrame) -> Figure:
    """Draw the observed and the planned rate in each of the eligible rows of `_counts_by_bar`."""
    points = eligible["points"].to_numpy()
    start = eligible["start"].to_numpy()
    end = start + bars.width
    observed = eligible["treated"].to_numpy() / points
    planned = eligible["expected"].to_numpy() / points
    margin = 1.96 * np.sqrt(eligible["variance"].to_numpy()) / points
    low = planned - margin
    high = planned + margin
    bottom = max(min(*low, *observed) - 0.05, 0)
    top = min(max(*high, *observed) + 0.05, 1)
    dot_size = 4 if len(points) < 70 else 2.5
    with monitoring_axes(bars.x_range, HEIGHT) as ax:
        show_shares(ax, bottom, top)
        key = [
            draw_boxes(ax, zip(start, end, low, high, strict=True), PALE_BLUE, "Range due to chance"),
            ax.hlines(planned, start, end, COLOURS[0], linewidth=1.2, label="Planned"),
            *ax.plot((start + end) / 2, observed, "o", color="black", ms=dot_size, clip_on=False, label="Observed"),
        ]
        return labelled(ax, key, STANDARD_WORDS[bars.along].capitalize(), "Share treated")
