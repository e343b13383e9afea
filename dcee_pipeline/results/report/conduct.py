"""How the randomization went: eligibility by day and by failed rule, and the treatment rate against the plan."""

import math
from dataclasses import dataclass

import polars as pl

from dcee_pipeline.errors import counted
from dcee_pipeline.estimation.plots import COLOURS
from dcee_pipeline.results.report.blocks import Plot, Table, table_of
from dcee_pipeline.results.report.chart import Chart, round_ticks
from dcee_pipeline.results.report.wording import column_label, percent, shortened

MOST_BARS, MOST_RULES = 120, 4
PALE_BLUE = "#bcd9ec"
RULE_COLOURS = (COLOURS[0], COLOURS[4], "#000000", COLOURS[3], "#8a8a8a")  # neighbours differ in lightness too


@dataclass(frozen=True)
class Conduct:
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
        return ((pl.col(self.along) - 1) // self.width * self.width + 0.5).alias("start")

    @property
    def name(self) -> str:
        return column_label(self.along) if self.width == 1 else f"run of {self.width} {column_label(self.along)}s"

    def chart(self, low: float = 0, high: float = 1) -> Chart:
        chart = Chart((0.5, math.ceil(self.last / self.width) * self.width + 0.5), (low, high), height=170)
        chart.y_ticks((tick, f"{tick:.0%}") for tick in round_ticks(low, high, 6))
        return chart


def conduct(points: pl.DataFrame) -> Conduct | None:
    """`points` is the `decision_points` table."""
    if points.is_empty():
        return None
    along = "day" if "day" in points.columns else "decision"
    last = points.select(pl.max(along)).item()
    bars = _Bars(along, last, math.ceil(last / MOST_BARS))
    is_treated, p = pl.col("treatment") == 1, pl.col("probability")
    counts = (
        points.group_by(bars.start, "failed_rule")
        .agg(points=pl.len(), treated=is_treated.sum(), expected=p.sum(), variance=(p * (1 - p)).sum())
        .sort("start", "failed_rule")
    )
    eligible = counts.filter(pl.col("failed_rule").is_null())
    rules = counts.drop_nulls("failed_rule").group_by("failed_rule").agg(pl.sum("points", "treated"))
    rules = rules.sort("points", "failed_rule", descending=[True, False])
    total, randomized, treated = points.height, int(eligible["points"].sum()), int(eligible["treated"].sum())
    eligibility = f"Eligible: {randomized:,} of {counted(total, 'decision point')} ({percent(randomized, total)})."
    treatment = (
        f"Treated: {treated:,} of {counted(randomized, 'eligible decision point')} ({percent(treated, randomized)}), "
        f"against {percent(float(eligible['expected'].sum()), randomized)} planned."
    )
    table = table_of(
        "Ineligible decision points, by the first rule that failed",
        rules,
        {
            "Rule": lambda row: row["failed_rule"],
            "Decision points": lambda row: row["points"],
            "Share of all": lambda row: percent(row["points"], total),
            "Treated anyway": lambda row: row["treated"],
        },
        "failed_rule in the decision_points table",
    )
    return Conduct(
        eligibility,
        _eligibility_plot(bars, counts, rules["failed_rule"].to_list(), eligibility),
        table,
        treatment if randomized else "No decision point has been randomized.",
        _treatment_plot(bars, eligible, treatment) if randomized else None,
    )


def _eligibility_plot(bars: _Bars, counts: pl.DataFrame, rules: list[str], summary: str) -> Plot:
    labels = ["Eligible", *(f"Failed: {shortened(rule, 24)}" for rule in rules[:MOST_RULES])]
    labels += ["Failed another rule"] if len(rules) > MOST_RULES else []
    layers = {rule: min(index, MOST_RULES) + 1 for index, rule in enumerate(rules)}
    layer = pl.col("failed_rule").cast(pl.String).replace_strict(layers, default=0, return_dtype=pl.Int64)
    stacked = counts.group_by("start", layer=layer).agg(pl.sum("points")).sort("start", "layer")
    stacked = stacked.with_columns(total=pl.sum("points").over("start"), upto=pl.col("points").cum_sum().over("start"))
    chart, gap = bars.chart(), 0.06 * bars.width
    for index, (label, colour) in enumerate(zip(labels, (PALE_BLUE, *RULE_COLOURS), strict=False)):
        rows = stacked.filter(layer=index).select("start", "points", "total", "upto").rows()
        boxes = ((x + gap, x + bars.width - gap, (upto - size) / total, upto / total) for x, size, total, upto in rows)
        chart.boxes(boxes, colour, label)
    fewest, most = stacked.select(fewest=pl.min("total"), most=pl.max("total")).row(0)
    sizes = counted(most, "decision point") if fewest == most else f"{fewest:,} to {most:,} decision points"
    caption = f"Eligibility at each {bars.name}, over all participants. A bar holds {sizes}."
    svg = chart.svg(column_label(bars.along).capitalize(), "Share of decision points")
    return Plot("eligibility", f"Stacked bars of eligibility at each {bars.name}. {summary}", caption, svg)


def _treatment_plot(bars: _Bars, eligible: pl.DataFrame, summary: str) -> Plot:
    rows = eligible.select(
        "start",
        observed=pl.col("treated") / pl.col("points"),
        planned=pl.col("expected") / pl.col("points"),
        reach=1.96 * pl.col("variance").sqrt() / pl.col("points"),
    ).rows()
    drawn = [value for _, observed, p, reach in rows for value in (observed, p - reach, p + reach)]
    chart, width = bars.chart(max(min(drawn) - 0.05, 0), min(max(drawn) + 0.05, 1)), bars.width
    chart.boxes(((x, x + width, p - reach, p + reach) for x, _, p, reach in rows), PALE_BLUE, "Range due to chance")
    chart.lines((((x, p), (x + width, p)) for x, _, p, _ in rows), COLOURS[0], 1.5, "Planned")
    chart.dots(((x + width / 2, observed) for x, observed, _, _ in rows), 2.6 if len(rows) < 70 else 1.8, "Observed")
    caption = (
        f"The treatment rate at each {bars.name}, among eligible decision points. The planned rate is their mean "
        "probability. If the randomization works, about 19 dots in 20 fall within the shading."
    )
    svg = chart.svg(column_label(bars.along).capitalize(), "Share treated")
    return Plot("treatment_rate", f"Observed against planned treatment rate. {summary}", caption, svg)
