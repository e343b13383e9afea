"""How an analysis's average effect has moved over the versions."""

from collections.abc import Sequence

from dcee_pipeline.errors import counted
from dcee_pipeline.estimation.plots import COLOURS, GREY
from dcee_pipeline.results.report import wording
from dcee_pipeline.results.report.blocks import Plot
from dcee_pipeline.results.report.chart import Chart, round_ticks
from dcee_pipeline.results.report.looks import Look
from dcee_pipeline.results.report.wording import Row
from dcee_pipeline.study.fields import slug
from dcee_pipeline.study.plan import Study

WIDEST = 4  # times the latest interval. The first intervals can be so wide that they would flatten the rest.


def history_plot(study: Study, name: str, looks: Sequence[Look]) -> Plot | None:
    """None until there are two versions, and one of them has an estimate."""
    estimated = [look for look in looks if name in look.averages]
    rows = {look.number: look.averages[name] for look in estimated if look.measure(name) == looks[-1].measure(name)}
    if len(looks) < 2 or not rows:
        return None
    low, high, is_cut = _y_range(list(rows.values()))
    first, last = looks[0].number, looks[-1].number
    chart = Chart((first - 0.5, last + 0.5), (low, high), height=160, left=84)
    chart.y_ticks((tick, f"{tick:z,.8g}".replace("-", "−")) for tick in round_ticks(low, high, 6))
    chart.lines([((first - 0.5, 0), (last + 0.5, 0))], GREY, 1)
    room = min((chart.x(1) - chart.x(0)) * 0.7, 7)
    for kind, colour, width, label in (
        ("anytime", COLOURS[0], min(room, 1.4), "Anytime-valid interval"),
        ("conf", COLOURS[5], room, "Ordinary interval"),
    ):
        ends = [(x, row[f"{kind}_low"], row[f"{kind}_high"]) for x, row in rows.items()]
        chart.lines((((x, a), (x, b)) for x, a, b in ends if a is not None), colour, width, label)
    chart.dots(((x, row["estimate"]) for x, row in rows.items()), max(room / 2, 1.2), "Estimate")
    for label, is_unblinding in (("Plan changed", False), ("Unblinded", True)):
        marks = [look.number - 0.5 for look in looks if look.plan_change and look.unblinds == is_unblinding]
        chart.lines((((x, low), (x, high)) for x in marks), COLOURS[1], 1.4, label, dashed=not is_unblinding)

    effect = wording.effect_label(study, study.analyses[name].outcome, 200)
    caption = f"{effect}, on average, in each version that has an estimate."
    if is_cut:
        caption += " Intervals that reach the edge go on beyond it."
    if len(rows) < len(estimated):
        caption += f" Left out: {counted(len(estimated) - len(rows), 'version')} in which it had another outcome."
    values = " and ".join(f"{wording.estimate(rows[x])} in version {x}" for x in sorted({min(rows), max(rows)}))
    unit = wording.outcome_definition(study, study.analyses[name].outcome).unit
    svg = chart.svg(
        "Version", f"Effect ({wording.shortened(unit, 18)})" if unit else "Effect", wording.shortened(name, 60)
    )
    return Plot(f"{slug(name)}_history", f"History of {name}: the average effect is {values}.", caption, svg)


def _y_range(rows: list[Row]) -> tuple[float, float, bool]:
    """It always holds zero and every estimate. The last value says whether any interval is cut off."""
    ends = [end for row in rows for key, end in row.items() if key.endswith(("_low", "_high")) and end is not None]
    estimates = [row["estimate"] for row in rows]
    reach = WIDEST * (rows[-1]["conf_high"] - rows[-1]["conf_low"])
    low, high = min(max(min(ends), min(estimates) - reach), 0), max(min(max(ends), max(estimates) + reach), 0)
    margin = 0.05 * (high - low) or 1
    return low - margin, high + margin, min(ends) < low - margin or max(ends) > high + margin
