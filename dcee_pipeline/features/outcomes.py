"""One number per participant and outcome, with its status."""

import numpy as np
import polars as pl

from dcee_pipeline.checks import Check, check
from dcee_pipeline.errors import counted, listing
from dcee_pipeline.features.history import require_numbers
from dcee_pipeline.features.summaries import Summary, as_floats
from dcee_pipeline.features.timeline import LAST_DAY_END, micros
from dcee_pipeline.study.fields import microseconds
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.timing import late_columns
from dcee_pipeline.study.variables import ColumnOutcome, ParticipantOutcome, SensorOutcome

OUTCOMES = pl.Schema({"participant": pl.String, "outcome": pl.String, "status": pl.String, "value": pl.Float64})


def within(days: tuple[int, int] | None, decisions: tuple[int, int] | None) -> pl.Expr:
    """Whether a row is in the range of days or of decision points, if there is one."""
    if days:
        return pl.col("day").is_between(*days)
    return pl.col("decision").is_between(*decisions) if decisions else pl.lit(True)


def build_outcome(
    study: Study, name: str, roster: pl.DataFrame, is_pending: pl.Series, rows: pl.DataFrame
) -> tuple[pl.DataFrame, list[Check]]:
    """`rows` are the sensor's days or the decision points, as the outcome needs."""
    outcome = study.outcomes[name]
    checks: list[Check] = []
    if isinstance(outcome, ParticipantOutcome):
        require_numbers(roster, outcome.participant_column, f"outcomes.{name}")
        values = roster[outcome.participant_column].cast(pl.Float64)
    else:
        if isinstance(outcome, SensorOutcome):
            used = _daily_values(study, outcome, rows)
        else:
            used = _logged_values(study, name, outcome, rows, roster).drop_nulls("value")
        if outcome.worn_at_least is not None:
            used = used.filter(pl.col("value") >= outcome.worn_at_least)
        members = used["participant"].replace_strict(
            roster["participant"], np.arange(roster.height), return_dtype=pl.Int64
        )
        bounds = np.searchsorted(members.to_numpy(), np.arange(roster.height + 1))
        summary = Summary.of(as_floats(used["value"]), bounds[:-1], bounds[1:])
        values = summary.aggregate(outcome.aggregate).set(pl.Series(summary.count < outcome.min_count), None)
        checks = [_worn(name, outcome, used), _within_follow_up(study, name, outcome, used)]
    status = pl.when(is_pending).then(pl.lit("pending")).when(values.is_null()).then(pl.lit("missing"))
    table = roster.select("participant").with_columns(
        outcome=pl.lit(name), status=status.otherwise(pl.lit("observed")), value=pl.when(~is_pending).then(values)
    )
    return table.cast(OUTCOMES), checks


def _daily_values(study: Study, outcome: SensorOutcome, days: pl.DataFrame) -> pl.DataFrame:
    last_day = study.follow_up.days if study.follow_up else None
    return days.filter(within(outcome.days, None)).select(
        "participant",
        value=outcome.daily,
        all_zero=(pl.col("min") == 0) & (pl.col("max") == 0),
        too_late=pl.col("day") > pl.lit(last_day),
    )


def _logged_values(
    study: Study, name: str, outcome: ColumnOutcome, points: pl.DataFrame, roster: pl.DataFrame
) -> pl.DataFrame:
    points = points.filter(within(outcome.days, outcome.decisions))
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


def _worn(name: str, outcome: SensorOutcome | ColumnOutcome, used: pl.DataFrame) -> Check:
    counts = pl.len().over("participant") >= outcome.min_count
    zeros = used.filter("all_zero", counts) if outcome.worn_at_least is None else used.clear()
    what = counted(zeros.height, "all-zero day" if isinstance(outcome, SensorOutcome) else "zero")
    whose = listing(zeros["participant"].unique(maintain_order=True))
    return check("tracker_worn", zeros.height, f"The outcome '{name}' includes {what}, of participant {whose}.", name)


def _within_follow_up(study: Study, name: str, outcome: SensorOutcome | ColumnOutcome, used: pl.DataFrame) -> Check:
    last_day = study.follow_up.days if study.follow_up else None
    count = used.filter("too_late").height
    message = f"The outcome '{name}' uses {counted(count, 'value')} from after follow-up ends on day {last_day}."
    if not count and last_day and outcome.days and outcome.days[1] > last_day:
        count = outcome.days[1] - last_day
        message = f"The outcome '{name}' runs to day {outcome.days[1]}, after follow-up ends on day {last_day}."
    return check("outcome_within_follow_up", count, message, name)
