"""The flow of participants and decision points. In each flow, the first row less those between is the last."""

from collections.abc import Mapping
from typing import NamedTuple

import polars as pl

from dcee_pipeline.features.gaps import NOT_LOGGED
from dcee_pipeline.store.table_schemas import conformed

REASON = "__reason"  # the column that says why a decision point is left out: an Enum of steps, in the flow's order
INELIGIBLE = "ineligible: "  # starts the step of each rule
OUTCOME_MISSING = "outcome missing"


class FlowRow(NamedTuple):
    """A row of the `flow` table."""

    step: str
    participants: int = 0
    decision_points: int = 0


def enrolment_flow(
    not_enrolled: Mapping[str, int], participants: pl.DataFrame, log: Mapping[str, int], set_aside: pl.DataFrame
) -> pl.DataFrame:
    """The flow from everyone screened, and from every row of the decision log, to what the analyses start from.

    `log` is the decision log's row of `sources`, and `set_aside` has its rows of that table.
    """
    excluded = participants.filter(status="excluded")
    exits = [FlowRow(f"not enrolled: {reason}", participants=count) for reason, count in not_enrolled.items()]
    for reason, count in excluded.group_by("reason").len().sort("reason").rows():
        exits.append(FlowRow(f"excluded: {reason}", participants=count))
    exits.append(FlowRow("set aside: repeated", decision_points=log["repeats"]))
    for reason, count in set_aside.group_by("reason").agg(pl.sum("rows")).sort("reason").rows():
        exits.append(FlowRow(f"set aside: {reason}", decision_points=count))
    screened = FlowRow("screened", participants.height + sum(not_enrolled.values()), log["rows_read"])
    enrolled = FlowRow("enrolled", participants.height - excluded.height, log["rows_kept"])
    return _flow(screened, exits, enrolled)


def component_flow(points: pl.DataFrame, enrolled: int) -> pl.DataFrame:
    """The flow of a further component, from its decision points' `participant` and `failed_rule` to the randomized."""
    steps = [f"{INELIGIBLE}{rule}" for rule in failed_rules(points["failed_rule"], [])]
    reason = (INELIGIBLE + pl.col("failed_rule").cast(pl.String)).cast(pl.Enum(steps))
    return analysis_flow(points.with_columns(reason.alias(REASON)), enrolled, last_step="randomized")


def analysis_flow(points: pl.DataFrame, enrolled: int, last_step: str = "analysed") -> pl.DataFrame:
    """The flow of one analysis, from each decision point's `participant`, `failed_rule` and REASON.

    A participant leaves with the last of their decision points.
    """
    reasons = points.schema[REASON]
    assert isinstance(reasons, pl.Enum)
    steps = [*reasons.categories, last_step]
    exits = points.select("participant", place=pl.col(REASON).to_physical().fill_null(len(steps) - 1))
    last_exits = exits.group_by("participant").agg(pl.max("place"))
    points_by_place = dict(exits["place"].value_counts().rows())
    people_by_place = dict(last_exits["place"].value_counts().rows())
    *left_out, analysed = (
        FlowRow(step, people_by_place.get(place, 0), points_by_place.get(place, 0)) for place, step in enumerate(steps)
    )
    has_gaps = NOT_LOGGED in points["failed_rule"].unique().cast(pl.String)
    start = FlowRow("logged or expected" if has_gaps else "logged", enrolled, points.height)
    without_points = FlowRow("no decision point", participants=enrolled - last_exits.height)
    return _flow(start, [without_points, *left_out], analysed)


def failed_rules(failed_rule: pl.Series, planned: list[str]) -> list[str]:
    """The rules that this column names: those of the plan in its order, and then the reasons that come from the log."""
    failed = set(failed_rule.drop_nulls().unique().cast(pl.String))
    return [*(rule for rule in planned if rule in failed), *sorted(failed.difference(planned))]


def _flow(first: FlowRow, exits: list[FlowRow], last: FlowRow) -> pl.DataFrame:
    rows = [first, *(row for row in exits if row.participants or row.decision_points), last]
    return conformed("flow", pl.DataFrame(rows, FlowRow._fields, orient="row"))
