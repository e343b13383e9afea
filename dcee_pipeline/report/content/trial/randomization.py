"""How the randomization went: eligibility by day and by failed rule, and the treatment rate against the plan."""

import math
from dataclasses import dataclass

import numpy as np
import polars as pl

from dcee_pipeline.errors import counted
from dcee_pipeline.report.content.blocks import Plot, Table, table_of
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.drawing.monitoring_axes import draw_boxes, key_columns, labelled, monitoring_axes, show_shares
from dcee_pipeline.report.drawing.plot_style import COLOURS, PALE_BLUE
from dcee_pipeline.report.words.digits import percent
from dcee_pipeline.report.words.labels import STANDARD_WORDS
from dcee_pipeline.report.words.phrases import shortened
from dcee_pipeline.study.plan import ARM

MOST_BARS = 120
MOST_RULES = 4  # that get a colour of their own
HEIGHT = 1.5  # inches
RULE_COLOURS = (COLOURS[0], COLOURS[4], "#000000", COLOURS[3], "#8a8a8a")  # neighbours differ in lightness too


@dataclass(frozen=True)
class Randomization:
    """A sentence and a plot each on eligibility and on the treatment rate, and the rules that failed."""

    eligibility: str
    eligibility_plot: Plot
    failed_rules: Table
    treatment: str
    treatment_plot: Plot | None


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


def randomization(published: Published) -> Randomization | None:
    """How the randomization went, or None if the log has no decision point yet."""
    points = published.points
    if points.is_empty():
        return None
    along = "day" if "day" in points.columns else "decision"
    last = points.select(pl.max(along)).item()
    bars = _Bars(along, last, width=math.ceil(last / MOST_BARS))
    counts = _counts_by_bar(points, bars)
    eligible = counts.filter(pl.col("failed_rule").is_null())
    rules = counts.drop_nulls("failed_rule").group_by("failed_rule").agg(pl.sum("points", "treated"))
    rules = rules.sort("points", "failed_rule", descending=[True, False])
    rule_labels = {rule: published.labels.name(rule) for rule in rules["failed_rule"]}

    total = points.height
    randomized = int(eligible["points"].sum())
    eligibility = f"Eligible: {randomized:,} of {counted(total, 'decision point')} ({percent(randomized, total)})."
    treatment = "No decision point has been randomized."
    treatment_plot = None
    if randomized:
        # An algorithm that learns moves the probability toward what works, so its level can give the effect away.
        hides_level = published.is_blinded and _probability_varies(published)
        treatment = _treatment_words(published, eligible, hides_level)
        if published.study.sources.decisions.probabilities:
            treatment_plot = _treatment_plot(bars, eligible, treatment, hides_level)
    failed_rules = table_of(
        "Ineligible decision points, by the first rule that failed",
        rules,
        {
            "Rule": lambda row: rule_labels[row["failed_rule"]],
            "Decision points": lambda row: row["points"],
            "Share of all": lambda row: percent(row["points"], total),
            "Treated anyway": lambda row: row["treated"],
        },
        "failed_rule in the decision_points table",
    )
    return Randomization(
        eligibility=eligibility,
        eligibility_plot=_eligibility_plot(bars, counts, rule_labels, eligibility),
        failed_rules=failed_rules,
        treatment=treatment,
        treatment_plot=treatment_plot,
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
        .collect()
    )


def _probability_varies(published: Published) -> bool:
    probabilities = published.study.sources.decisions.probabilities
    logged_columns = [column for column, given in probabilities.items() if isinstance(given, str)]
    is_eligible = published.points["failed_rule"].is_null()
    return any(published.points[column].filter(is_eligible).n_unique() > 1 for column in logged_columns)


def _treatment_words(published: Published, eligible: pl.DataFrame, hides_level: bool) -> str:
    """How many were treated, against the plan. `eligible` has the eligible rows of `_counts_by_bar`."""
    log = published.study.sources.decisions
    randomized = int(eligible["points"].sum())
    treated = int(eligible["treated"].sum())
    expected = float(eligible["expected"].sum())
    among = counted(randomized, "eligible decision point")
    if hides_level:
        return (
            f"Of {among}, {abs(treated - expected):,.0f} {'more' if treated >= expected else 'fewer'} were treated "
            "than planned. The probability varies, and may follow the outcomes, so a blinded report leaves it out."
        )
    text = f"Treated: {treated:,} of {among} ({percent(treated, randomized)})"
    text += f", against {percent(expected, randomized)} planned." if log.probabilities else "."
    for arm, column in list(zip(log.arms, log.probabilities, strict=False))[1:]:
        points = published.points.select("failed_rule", ARM, column).filter(pl.col("failed_rule").is_null())
        given, planned = points.select((pl.col(ARM) == arm).sum(), pl.sum(column)).row(0)
        text += f" The arm {published.labels.arm(arm)}: {given:,}, against {planned:,.0f} planned."
    return text


def _eligibility_plot(bars: _Bars, counts: pl.DataFrame, rules: dict[str, str], summary: str) -> Plot:
    """Stacked bars of the eligible share and each rule's. `rules` has each rule's label, the commonest first."""
    labels = ["Eligible", *(f"Failed: {shortened(rule, 34)}" for rule in list(rules.values())[:MOST_RULES])]
    if len(rules) > MOST_RULES:
        labels.append("Failed another rule")
    layer_of_rule = {rule: min(index, MOST_RULES) + 1 for index, rule in enumerate(rules)}
    layer = pl.col("failed_rule").cast(pl.String).replace_strict(layer_of_rule, default=0, return_dtype=pl.Int64)
    stacked = counts.group_by("start", layer=layer).agg(pl.sum("points")).sort("start", "layer")
    stacked = stacked.with_columns(total=pl.sum("points").over("start"), upto=pl.col("points").cum_sum().over("start"))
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
        figure = labelled(ax, key, STANDARD_WORDS[bars.along].capitalize(), "Share of decision points")
    fewest, most = stacked.select(fewest=pl.min("total"), most=pl.max("total")).row(0)
    sizes = counted(most, "decision point") if fewest == most else f"{fewest:,} to {most:,} decision points"
    caption = f"Eligibility at each {bars.name}, over all participants. A bar holds {sizes}."
    return Plot("eligibility", f"Stacked bars of eligibility at each {bars.name}. {summary}", caption, figure)


def _treatment_plot(bars: _Bars, eligible: pl.DataFrame, summary: str, hides_level: bool) -> Plot:
    """The share treated in each bar, against the planned share and the range that chance allows."""
    points = eligible["points"].to_numpy()
    start = eligible["start"].to_numpy()
    end = start + bars.width
    observed = eligible["treated"].to_numpy() / points
    planned = eligible["expected"].to_numpy() / points
    margin = 1.96 * np.sqrt(eligible["variance"].to_numpy()) / points
    if hides_level:
        observed = observed - planned
        planned = np.zeros_like(planned)
        # The range for a probability of a half is the widest, and says nothing of the probability that was used.
        margin = 1.96 * 0.5 / np.sqrt(points)
    low = planned - margin
    high = planned + margin
    bottom = max(min(*low, *observed) - 0.05, -1 if hides_level else 0)
    top = min(max(*high, *observed) + 0.05, 1)
    dot_size = 4 if len(points) < 70 else 2.5
    y_label = "Treated minus planned" if hides_level else "Share treated"
    with monitoring_axes(bars.x_range, HEIGHT) as ax:
        show_shares(ax, bottom, top)
        key = [
            draw_boxes(ax, zip(start, end, low, high, strict=True), PALE_BLUE, "Range due to chance"),
            ax.hlines(planned, start, end, COLOURS[0], linewidth=1.2, label="Planned"),
            *ax.plot((start + end) / 2, observed, "o", color="black", ms=dot_size, clip_on=False, label="Observed"),
        ]
        figure = labelled(ax, key, STANDARD_WORDS[bars.along].capitalize(), y_label)
    caption = (
        f"The treatment rate at each {bars.name}, among eligible decision points. The planned rate is their mean "
        "probability. If the randomization works, about 19 dots in 20, or more, fall within the shading."
    )
    return Plot("treatment_rate", f"Observed against planned treatment rate. {summary}", caption, figure)
