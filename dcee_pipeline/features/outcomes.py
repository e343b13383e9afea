"""One number per participant and outcome, with its status."""

import numpy as np
import polars as pl

from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.checks.outcome_checks import (
    late_values_hidden,
    outcome_within_follow_up,
    summary_complete,
    tracker_worn,
)
from dcee_pipeline.features.history_features import require_numbers
from dcee_pipeline.features.row_expressions import apply_transform, compare_with_duckdb, evaluate
from dcee_pipeline.features.standing import Standing, is_among
from dcee_pipeline.ingest.lookups import with_text_ids
from dcee_pipeline.internal_columns import LAST_DAY_END, micros
from dcee_pipeline.samples.range_summaries import Summary, as_floats
from dcee_pipeline.store.table_schemas import OUTCOMES
from dcee_pipeline.study.late_columns import known_at_baseline, late_columns
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.value_types import microseconds
from dcee_pipeline.study.variable_keys import ColumnOutcome, ComputedOutcome, ParticipantOutcome, SensorOutcome

# Zeros are usual in a column of flags or ratings. In one whose median is this large, a participant with no other value
# probably did not wear the tracker.
_LARGE_TOTAL = 100


def within(days: tuple[int, int] | None, decisions: tuple[int, int] | None, last_day: pl.Expr | None = None) -> pl.Expr:
    """Return whether a row is in the range of days or of decision points. With no range, every row is.

    A negative end counts from the participant's last decision point, or from its day.
    """
    ends = days or decisions
    if not ends:
        return pl.lit(True)
    position = pl.col("day" if days else "decision")
    own_last = position.max().over("participant") if last_day is None else last_day
    lower, upper = (end if end > 0 else own_last + 1 + end for end in ends)
    return position.is_between(lower, upper)


def build_outcome(
    study: Study,
    name: str,
    roster: pl.DataFrame,
    standing: Standing,
    points: pl.DataFrame,
    days: pl.DataFrame | None,
) -> tuple[pl.DataFrame, list[Check]]:
    """Return one outcome's rows of the `outcomes` table, in the roster's order, and its checks.

    For an `expr`, `roster` also has the outcomes above it. `days` are the daily values of the outcome's sensor.
    """
    outcome = study.outcomes[name]
    if isinstance(outcome, ParticipantOutcome | ComputedOutcome):
        values, checks = _values_from_roster(study, name, outcome, roster, standing)
    else:
        values, checks = _summarized_values(study, name, outcome, roster, standing, points, days)

    is_pending = roster.select(is_among(standing.pending)).to_series()
    values = values.set(is_pending, None)
    values, transform_checks = apply_transform(outcome.transform, values, roster["participant"], f"outcomes.{name}")
    status = (
        pl.when(is_pending)
        .then(pl.lit("pending"))
        .when(values.is_null())
        .then(pl.lit("missing"))
        .otherwise(pl.lit("observed"))
    )
    table = roster.select("participant").with_columns(outcome=pl.lit(name), status=status, value=values)
    return table.cast(OUTCOMES), checks + transform_checks


def _values_from_roster(
    study: Study, name: str, outcome: ParticipantOutcome | ComputedOutcome, roster: pl.DataFrame, standing: Standing
) -> tuple[pl.Series, list[Check]]:
    """Return an outcome that is a participant's own column, or an expression on such columns."""
    place = f"outcomes.{name}"
    roster, hidden = _without_late_values(study, study.columns_of(name, outcome), roster, standing)
    checks = [late_values_hidden(name, hidden)] if hidden else []
    if isinstance(outcome, ParticipantOutcome):
        require_numbers(roster, outcome.participant_column, place)
        return roster[outcome.participant_column].cast(pl.Float64), checks
    values = evaluate(outcome.expr, roster, place)
    require_numbers(roster.with_columns(values.alias(outcome.expr)), outcome.expr, place, is_sql=True)
    checks += compare_with_duckdb(outcome.expr, roster.filter(~is_among(standing.pending)), place)
    return values.cast(pl.Float64), checks


def _without_late_values(
    study: Study, columns: tuple[str, ...], roster: pl.DataFrame, standing: Standing
) -> tuple[pl.DataFrame, list[str]]:
    """Empty these columns for those whose data ended early. Return the roster, and the ids whose values went.

    A participant's column has no date, so it counts as measured when follow-up ends, unless it is a baseline value.
    """
    source = study.sources.participants
    withdrawal_columns = (source.withdrew, source.withdrawal_reason) if source else ()
    measured_at_end = [
        column
        for column in columns
        if column in roster.columns and column not in withdrawal_columns and not known_at_baseline(study, column)
    ]
    if not (measured_at_end and study.follow_up and standing.last_days):
        return roster, []
    ended_early = is_among(standing.ended_before(study.follow_up.days))
    has_value = pl.any_horizontal(pl.col(measured_at_end).is_not_null())
    hidden = roster.filter(ended_early, has_value, ~is_among(standing.pending))["participant"].to_list()
    return roster.with_columns(pl.when(~ended_early).then(pl.col(measured_at_end)).name.keep()), hidden


def _summarized_values(
    study: Study,
    name: str,
    outcome: SensorOutcome | ColumnOutcome,
    roster: pl.DataFrame,
    standing: Standing,
    points: pl.DataFrame,
    days: pl.DataFrame | None,
) -> tuple[pl.Series, list[Check]]:
    """Return an outcome that aggregates each participant's days of a sensor, or their rows of the log."""
    if isinstance(outcome, SensorOutcome):
        assert days is not None
        measurements = _daily_values(study, outcome, days, points)
    else:
        measurements = _logged_values(study, name, outcome, points, roster).drop_nulls("value")
    if outcome.worn_at_least is not None:
        measurements = measurements.filter(pl.col("value") >= outcome.worn_at_least)

    # The measurements are in the roster's order, so each participant's are one run of rows.
    roster_rows = measurements["participant"].replace_strict(
        roster["participant"], np.arange(roster.height), return_dtype=pl.Int64
    )
    bounds = np.searchsorted(roster_rows.to_numpy(), np.arange(roster.height + 1))
    summary = Summary.of(as_floats(measurements["value"]), bounds[:-1], bounds[1:])
    has_too_few = pl.Series(summary.count < outcome.min_count)
    values = summary.aggregate(outcome.aggregate).set(has_too_few, None)

    checks = [tracker_worn(name, outcome, measurements), outcome_within_follow_up(study, name, outcome, measurements)]
    is_cut_short = is_among(_cut_short(study, outcome, points, standing))
    partial = roster.filter(is_cut_short, values.is_not_null(), ~is_among(standing.pending))["participant"].to_list()
    if partial:
        checks.append(summary_complete(name, outcome, partial))
    return values, checks


def _cut_short(
    study: Study, outcome: SensorOutcome | ColumnOutcome, points: pl.DataFrame, standing: Standing
) -> list[str]:
    """Return those whose data a withdrawal or the close ended before the outcome's range did."""
    if outcome.days and outcome.days[1] > 0:
        return standing.ended_before(outcome.days[1])
    ended_early = standing.ended_before(study.follow_up.days) if study.follow_up else standing.withdrawn
    if ended_early and isinstance(outcome, ColumnOutcome) and outcome.decisions and outcome.decisions[1] > 0:
        reached_the_end = set(points.filter(decision=outcome.decisions[1])["participant"])
        return [participant for participant in ended_early if participant not in reached_the_end]
    return ended_early


def _daily_values(study: Study, outcome: SensorOutcome, days: pl.DataFrame, points: pl.DataFrame) -> pl.DataFrame:
    """Return the `value` of each day in the outcome's range, and whether it is `all_zero` or `too_late`."""
    log_ends = with_text_ids(points.group_by("participant").agg(end=pl.max("day")))
    days = days.join(log_ends, on="participant", how="left", maintain_order="left")
    last_study_day = study.follow_up.days if study.follow_up else None
    return days.filter(within(outcome.days, decisions=None, last_day=pl.col("end"))).select(
        "participant",
        value=outcome.daily,
        all_zero=(pl.col("min") == 0) & (pl.col("max") == 0),
        too_late=pl.col("day") > pl.lit(last_study_day),
    )


def _logged_values(
    study: Study, name: str, outcome: ColumnOutcome, points: pl.DataFrame, roster: pl.DataFrame
) -> pl.DataFrame:
    """Return the columns of `_daily_values` for each decision point in the outcome's range."""
    points = with_text_ids(points.filter(within(outcome.days, outcome.decisions)))
    require_numbers(points, outcome.column, f"outcomes.{name}")
    value = pl.col(outcome.column).cast(pl.Float64)
    too_late: pl.Expr = pl.lit(False)
    if study.follow_up:
        late = late_columns(study).get(outcome.column)
        points = points.join(roster.select("participant", LAST_DAY_END), on="participant", maintain_order="left")
        # With no delay, a row at the very instant that the last day ends is already too late.
        delay = microseconds(late.delay) if late and late.delay else 1
        too_late = micros("time") + delay > micros(LAST_DAY_END)
    all_zero = (value.abs().max().over("participant") == 0) & (value.median() >= _LARGE_TOTAL)
    return points.select("participant", value=value, all_zero=all_zero, too_late=too_late)
