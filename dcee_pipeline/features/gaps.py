"""Decision points that the design calls for and the log lacks."""

import polars as pl

from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.checks.decision_log_checks import days_complete
from dcee_pipeline.ingest.lookups import with_coded_ids, with_text_ids
from dcee_pipeline.ingest.times.time_zones import Zones
from dcee_pipeline.internal_columns import FILE, FIRST_DAY, WITHDRAWN_AT
from dcee_pipeline.study.plan import Study

NOT_LOGGED = "not logged"
_DAY_REACHED = "__reached"


def with_gaps(
    study: Study, log: pl.DataFrame, roster: pl.DataFrame, zones: Zones, as_of: int | None
) -> tuple[pl.DataFrame, list[Check]]:
    """Return the log and the check of its days. If gaps count as ineligible, each adds a row that has no time."""
    source = study.sources.decisions
    if source.per_day is None or log.is_empty():
        return log, []
    logged_counts = with_text_ids(log.group_by("participant", "day").agg(logged=pl.len().cast(pl.Int64)))
    short_days = (
        _finished_days(study, log, roster, zones, as_of)
        .join(logged_counts, on=["participant", "day"], how="left", maintain_order="left")
        .select("participant", "day", absent=source.per_day - pl.col("logged").fill_null(0))
        .filter(pl.col("absent") > 0)
    )
    checks = [days_complete(source, short_days)]
    if source.gaps == "report":
        return log, checks
    return _insert_gaps(log, short_days), checks


def _finished_days(
    study: Study, log: pl.DataFrame, roster: pl.DataFrame, zones: Zones, as_of: int | None
) -> pl.DataFrame:
    """Return a row for each `participant` and `day` that is over, but only as far as anyone's prompts have run."""
    observed_until = pl.repeat(as_of, roster.height, eager=True).cast(pl.Datetime("us"))
    if WITHDRAWN_AT in roster.columns:
        observed_until = roster.select(pl.min_horizontal(observed_until, WITHDRAWN_AT)).to_series()
    horizon = log.select(pl.max("day")).item() or 0
    if study.follow_up:
        horizon = min(horizon, study.follow_up.days)
    current_day = zones.study_days(roster["participant"], roster[FIRST_DAY], observed_until)
    last_day = (current_day - 1).clip(0, horizon).fill_null(0)
    return roster.select("participant", day=pl.int_ranges(1, last_day + 1)).explode("day").drop_nulls()


def _insert_gaps(log: pl.DataFrame, short_days: pl.DataFrame) -> pl.DataFrame:
    """Return the log with a row for each decision point that is `absent` from a short day, and numbered anew."""
    gaps = short_days.select("participant", "day", slot=pl.int_ranges("absent")).explode("slot").drop("slot")
    rows = pl.concat([with_text_ids(log), gaps], how="diagonal")
    # A gap's time is unknown, so it goes after the last logged point of its day or of an earlier one.
    rows = rows.with_columns(pl.col("day").cum_max().over("participant").alias(_DAY_REACHED))
    is_gap = pl.col(FILE).is_null()
    sorting_day = pl.when(is_gap).then("day").otherwise(_DAY_REACHED)
    rows = rows.sort("participant", sorting_day, "decision", nulls_last=True).drop(_DAY_REACHED)
    rows = rows.with_columns(decision=pl.int_range(1, pl.len() + 1).over("participant"))
    return with_coded_ids(rows)
