"""One number per participant and outcome, with its status."""

import numpy as np
import polars as pl

from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.checks.outcome_checks import outcome_within_follow_up, tracker_worn
from dcee_pipeline.features.history_features import require_numbers
from dcee_pipeline.features.row_expressions import evaluate, transformed
from dcee_pipeline.ingest.lookups import with_text_ids
from dcee_pipeline.internal_columns import LAST_DAY_END, micros
from dcee_pipeline.samples.range_summaries import Summary, as_floats
from dcee_pipeline.store.table_schemas import OUTCOMES
from dcee_pipeline.study.late_columns import late_columns
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.value_types import microseconds
from dcee_pipeline.study.variable_keys import ColumnOutcome, ComputedOutcome, ParticipantOutcome, SensorOutcome


def within(days: tuple[int, int] | None, decisions: tuple[int, int] | None, last_day: pl.Expr | None = None) -> pl.Expr:
    """Whether a row is in the range of days or of decision points, if there is one.

    A negative end counts from the participant's last decision point, or from its day.
    """
    if not (ends := days or decisions):
        return pl.lit(True)
    column = pl.col("day" if days else "decision")
    last = column.max().over("participant") if last_day is None else last_day
    first, final = (end if end > 0 else last + 1 + end for end in ends)
    return column.is_between(first, final)


def build_outcome(
    study: Study,
    name: str,
    roster: pl.DataFrame,
    is_pending: pl.Series,
    points: pl.DataFrame,
    days: pl.DataFrame | None,
) -> tuple[pl.DataFrame, list[Check]]:
    """For an `expr`, `roster` also has the outcomes above. `days` are those of the outcome's sensor."""
    outcome, place = study.outcomes[name], f"outcomes.{name}"
    checks: list[Check] = []
    if isinstance(outcome, ParticipantOutcome):
        require_numbers(roster, outcome.participant_column, place)
        values = roster[outcome.participant_column].cast(pl.Float64)
    elif isinstance(outcome, ComputedOutcome):
        values = evaluate(outcome.expr, roster, place)
        require_numbers(roster.with_columns(values.alias(outcome.expr)), outcome.expr, place)
        values = values.cast(pl.Float64)
    else:
        if isinstance(outcome, SensorOutcome):
            assert days is not None
            used = _daily_values(study, outcome, days, points)
        else:
            used = _logged_values(study, name, outcome, points, roster).drop_nulls("value")
        if outcome.worn_at_least is not None:
            used = used.filter(pl.col("value") >= outcome.worn_at_least)
        members = used["participant"].replace_strict(
            roster["participant"], np.arange(roster.height), return_dtype=pl.Int64
        )
        bounds = np.searchsorted(members.to_numpy(), np.arange(roster.height + 1))
        summary = Summary.of(as_floats(used["value"]), bounds[:-1], bounds[1:])
        values = summary.aggregate(outcome.aggregate).set(pl.Series(summary.count < outcome.min_count), None)
        checks = [tracker_worn(name, outcome, used), outcome_within_follow_up(study, name, outcome, used)]
    values = transformed(roster, values.set(is_pending, None), outcome.transform, place)
    status = pl.when(is_pending).then(pl.lit("pending")).when(values.is_null()).then(pl.lit("missing"))
    table = roster.select("participant").with_columns(
        outcome=pl.lit(name), status=status.otherwise(pl.lit("observed")), value=values
    )
    return table.cast(OUTCOMES), checks


def _daily_values(study: Study, outcome: SensorOutcome, days: pl.DataFrame, points: pl.DataFrame) -> pl.DataFrame:
    ends = with_text_ids(points.group_by("participant").agg(end=pl.max("day")))
    days = days.join(ends, on="participant", how="left", maintain_order="left")
    last_day = study.follow_up.days if study.follow_up else None
    return days.filter(within(outcome.days, None, pl.col("end"))).select(
        "participant",
        value=outcome.daily,
        all_zero=(pl.col("min") == 0) & (pl.col("max") == 0),
        too_late=pl.col("day") > pl.lit(last_day),
    )


def _logged_values(
    study: Study, name: str, outcome: ColumnOutcome, points: pl.DataFrame, roster: pl.DataFrame
) -> pl.DataFrame:
    points = with_text_ids(points.filter(within(outcome.days, outcome.decisions)))
    require_numbers(points, outcome.column, f"outcomes.{name}")
    value = pl.col(outcome.column).cast(pl.Float64)
    too_late: pl.Expr = pl.lit(False)
    if study.follow_up:
        late = late_columns(study).get(outcome.column)
        points = points.join(roster.select("participant", LAST_DAY_END), on="participant", maintain_order="left")
        too_late = micros("time") + max(microseconds(late.delay) if late and late.delay else 0, 1) > micros(
            LAST_DAY_END
        )
    # Zeros are usual in a column of flags or ratings. In one of large totals, a participant with no other value is not.
    all_zero = (value.abs().max().over("participant") == 0) & (value.median() >= 100)
    return points.select("participant", value=value, all_zero=all_zero, too_late=too_late)
