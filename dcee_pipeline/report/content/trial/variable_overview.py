"""A line and a small histogram for every variable that the plan uses, so that an impossible value is seen at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.words.digits import VALUES, Row
from dcee_pipeline.store.variable_figures import BAR, COMMONEST, QUANTILES, VARIABLE, figure_rows, value_text
from dcee_pipeline.study.components import MAIN
from dcee_pipeline.study.plan import ARM

FIGURES = ("Values", "Missing", "Filled", "Min", "Q1", "Median", "Q3", "Max")
# A bar is measured in percent of its histogram. The lowest is still seen, since a rare value is often a wrong one.
_LOWEST_BAR = 8
_FEWEST_PLACES = 6  # for bars, so that those of a flag are not drawn as two slabs
_TITLES = {
    "decisions": "Decision log, by decision point",
    "participants": "Participant table, by participant",
    "sensors": "Sensors, by sample",
    "features": "Features, by decision point",
    "proximal_outcomes": "Proximal outcomes, by decision point",
    "outcomes": "Distal outcomes, by participant",
}


@dataclass(frozen=True)
class HistogramBar:
    """One bar's place and size, in percent of its histogram's width and height."""

    left: float
    width: float
    height: float


@dataclass(frozen=True, kw_only=True)
class VariableLine:
    """One variable as the report shows it."""

    name: str
    figures: list[str]  # one for each of FIGURES
    commonest: list[str]
    bars: list[HistogramBar]


@dataclass(frozen=True)
class VariableOverview:
    """The lines of all variables. It has none for a version of an earlier release."""

    groups: dict[str, list[VariableLine]]  # by their title
    note: str
    headings: tuple[str, ...] = FIGURES


def variable_overview(published: Published) -> VariableOverview:
    """Return the version's `variables` in the study's own words, grouped by where they come from."""
    values = published.table("variable_values")
    commonest = figure_rows(values, COMMONEST).rows_by_key(VARIABLE, named=True)
    bars = figure_rows(values, BAR).rows_by_key(VARIABLE, named=True)
    groups: dict[str, list[VariableLine]] = {}
    for row in published.table("variables").iter_rows(named=True):
        key = (row["source"], row["variable"])
        counts = [f"{row[column]:,}" for column in ("count", "missing", "filled")]
        line = VariableLine(
            name=_name(published, row["source"], row["variable"]),
            figures=counts + [VALUES.number(row[figure]) for figure in QUANTILES],
            commonest=[_common_value(published, row["variable"], value) for value in commonest.get(key, [])],
            bars=_histogram(bars.get(key, [])),
        )
        groups.setdefault(_title(published, row["source"]), []).append(line)
    return VariableOverview(groups, _note(published))


def _name(published: Published, source: str, variable: str) -> str:
    """Return a variable's words. In a component's own log, `treatment` or `arm` is that component's."""
    kind, _, component = source.partition(".")
    if kind == "components" and variable in (MAIN, ARM):
        return published.labels.name(component)
    return published.labels.column_or_level(variable)


def _title(published: Published, source: str) -> str:
    kind, _, name = source.partition(".")
    if kind == "surveys":
        return f"Survey “{published.labels.name(name)}”, by participant"
    if kind == "components":
        component, _, section = name.partition(".")
        return published.of_component(component).titled(_TITLES[section or "decisions"])
    return published.titled(_TITLES[kind]) if kind in ("features", "proximal_outcomes") else _TITLES[kind]


def _common_value(published: Published, variable: str, row: Row) -> str:
    if row["level"] is None:
        text = value_text(row["value"], None).replace("-", VALUES.minus)
    else:
        text = value_text(None, published.labels.level(variable, row["level"]))
    return f"{text} ({row['count']:,})"


def _histogram(rows: Sequence[Row]) -> list[HistogramBar]:
    """Return the bars of these rows of `variable_values`, which are in ascending order and of one width."""
    if not rows:
        return []
    start = rows[0]["value"]
    width = rows[0]["upper"] - start
    span = max(rows[-1]["upper"] - start, _FEWEST_PLACES * width)
    if not (width > 0 and math.isfinite(span)):  # the values are at the limits of what a float can hold
        return []
    most = max(row["count"] for row in rows)
    return [
        HistogramBar(
            left=round((row["value"] - start) / span * 100, 1),
            width=round(width / span * 100, 1),
            height=round(max(100 * row["count"] / most, _LOWEST_BAR), 1),
        )
        for row in rows
    ]


def _note(published: Published) -> str:
    sentences = [
        "Values include the filled ones. Each histogram runs from the lowest value to the highest, and a bar that "
        "holds any value is drawn high enough to be seen. Participants in follow-up have no distal outcome yet, and "
        "are not counted for it."
    ]
    if published.is_blinded:
        sentences.append("The treatment, its probability and whatever is computed from them are left out.")
    if any(erasure.get("replaces") for erasure in published.version.erasures):
        sentences.append("A figure or bar that rested on an erased participant's own value is left out.")
    return " ".join(sentences)
