"""The roster: a row for each participant, with the instants at which their time in the trial starts and ends."""

from datetime import timedelta

import polars as pl

from dcee_pipeline.ingest.lookups import with_text_ids
from dcee_pipeline.ingest.rows.row_account import no_id_matches
from dcee_pipeline.ingest.times.time_zones import Zones, local_dates
from dcee_pipeline.internal_columns import (
    FIRST_DAY,
    FOLLOW_UP_END,
    LAST_DAY_END,
    STARTS,
    WITHDRAWAL_REASON,
    WITHDRAWN_AT,
    WITHDREW,
    ZONE,
)
from dcee_pipeline.store.cache import Entry
from dcee_pipeline.study.plan import Study


def build_roster(study: Study, log: pl.DataFrame, table: pl.DataFrame | None, zones: Zones) -> pl.DataFrame:
    """Return the roster of those in the participant table or, if there is none, of those in the decision log."""
    roster = _participants_in(log) if table is None else table
    roster = roster.with_columns(
        _start_of_day(roster, zones, day=1, counted_from=FIRST_DAY).alias(STARTS),
        # A withdrawal takes effect when its local day is over.
        _start_of_day(roster, zones, day=2, counted_from=WITHDREW).alias(WITHDRAWN_AT),
    )
    if study.sources.decisions.time and roster[FIRST_DAY].has_nulls():
        roster = _with_starts_from_log(roster, log, zones)
    last_day_end = pl.lit(None, pl.Datetime("us"))
    grace = timedelta(0)
    if study.follow_up:
        last_day_end = _start_of_day(roster, zones, day=study.follow_up.days + 1, counted_from=FIRST_DAY)
        grace = study.follow_up.grace
    return roster.with_columns(last_day_end.alias(LAST_DAY_END), (last_day_end + grace).alias(FOLLOW_UP_END))


def _participants_in(log: pl.DataFrame) -> pl.DataFrame:
    """Return a participant table that has the log's ids, and knows nothing else of them."""
    ids = log.select(pl.col("participant").unique().cast(pl.String).sort())
    return ids.with_columns(
        pl.lit("UTC").alias(ZONE),
        pl.lit(None, pl.Date).alias(FIRST_DAY),
        pl.lit(None, pl.Date).alias(WITHDREW),
        pl.lit(None, pl.String).alias(WITHDRAWAL_REASON),
    )


def _with_starts_from_log(roster: pl.DataFrame, log: pl.DataFrame, zones: Zones) -> pl.DataFrame:
    """Let whoever has no date of enrolment start at their first decision point."""
    earliest = with_text_ids(log.group_by("participant").agg(pl.col("time").min()))
    first_times = roster.select("participant").join(earliest, on="participant", how="left", maintain_order="left")[
        "time"
    ]
    first_dates = local_dates(zones.at(roster["participant"], first_times), first_times)
    return roster.with_columns(pl.col(FIRST_DAY).fill_null(first_dates), pl.col(STARTS).fill_null(first_times))


def _start_of_day(roster: pl.DataFrame, zones: Zones, day: int, counted_from: str) -> pl.Expr:
    """Return the instant at which each participant's local day begins, where the column `counted_from` dates day 1."""
    if not roster[counted_from].count():
        return pl.lit(None, pl.Datetime("us"))
    return pl.lit(zones.day_starts(roster["participant"], roster[counted_from], day))


def with_surveys(roster: pl.DataFrame, surveys: dict[str, Entry]) -> tuple[pl.DataFrame, dict[str, list[str]]]:
    """Return the roster with the surveys' columns, and for each survey its ids that are not on the roster."""
    strangers = {}
    for name, survey in surveys.items():
        answers = survey.table("rows")
        unknown_ids = answers.join(roster, on="participant", how="anti")["participant"].sort()
        if answers.height and roster.height and len(unknown_ids) == answers.height:
            raise no_id_matches(name, unknown_ids, roster["participant"])
        roster = roster.join(answers, on="participant", how="left", maintain_order="left")
        strangers[name] = unknown_ids.to_list()
    return roster, strangers
