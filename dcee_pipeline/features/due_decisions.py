"""How far the calendar has let each participant get, which tells those who left from those who have not finished."""

import math
from dataclasses import dataclass
from typing import Any

import polars as pl

from dcee_pipeline.features.standing import Standing, is_among
from dcee_pipeline.ingest.lookups import looked_up, with_text_ids
from dcee_pipeline.internal_columns import FILE, STARTS, micros
from dcee_pipeline.store.cache import Entry

DUE = "due decision"
LOG_COLUMNS = ("participant", "decision", "time", FILE)


@dataclass(frozen=True)
class Calendar:
    """When each participant started, and where each now stands."""

    timeline: Entry[Any]  # its roster has the starts
    standing: Standing


def without_trailing_gaps(rows: pl.DataFrame, outcome: str, log: pl.DataFrame) -> pl.DataFrame:
    """Drop the gaps after the last logged row of each participant who has no outcome.

    `gaps: ineligible` fills a log to the study's end, which would hide when they left.
    """
    if not log[FILE].has_nulls():
        return rows
    log_ends = with_text_ids(log.drop_nulls(FILE).group_by("participant").agg(pl.col("decision").max()))
    last_logged = looked_up(rows["participant"], log_ends["participant"], log_ends["decision"])
    return rows.filter(pl.col(outcome).is_not_null() | (pl.col("decision") <= last_logged))


def with_due(rows: pl.DataFrame, outcome: str, log: pl.DataFrame, calendar: Calendar) -> pl.DataFrame:
    """Return an analysis's rows with the column DUE, the last decision number that the calendar has allowed so far.

    After follow-up it is infinite. `rows` includes the unfinished, with no outcome. `log` has the LOG_COLUMNS of every
    decision point.
    """
    rows = without_trailing_gaps(rows, outcome, log)
    standing = calendar.standing
    if not standing.pending:
        return rows.with_columns(pl.lit(math.inf).alias(DUE))
    people = _silences(log, calendar.timeline.table("roster"))
    has_left = is_among(standing.withdrawn) | pl.col("is_overdue")
    due = (
        pl.when(~is_among(standing.pending))
        .then(math.inf)
        .when(has_left)
        .then(pl.col("last") + pl.max_horizontal("missed", 1))
    )
    due_if_ended = looked_up(rows["participant"], people["participant"], people.select(due).to_series())
    # Whoever is still taking part is due exactly as far as their rows go.
    due_of_everyone = pl.lit(due_if_ended).fill_null(pl.col("decision").max().over("participant"))
    return rows.with_columns(due_of_everyone.alias(DUE))


def _silences(log: pl.DataFrame, roster: pl.DataFrame) -> pl.DataFrame:
    """Return each participant's `last` logged decision, how many they have `missed` since, and `is_overdue`.

    A log is overdue once it has been silent for as long as the longest pause in a typical log. Silence counts only up
    to the newest row of any log, so a late export makes no leavers, and as far into the study as prompts have run.
    """
    time = micros("time")
    logs = (
        log.drop_nulls([FILE, "time"])
        .group_by("participant")
        .agg(
            last=pl.col("decision").max(),
            end=time.max(),
            span=time.max() - time.min(),
            steps=pl.col("decision").max() - pl.col("decision").min(),
            pause=time.sort().diff().max(),
        )
    )
    people = roster.select("participant", start=micros(STARTS)).join(
        with_text_ids(logs), on="participant", how="left", maintain_order="left"
    )
    start = pl.col("start")
    end = pl.col("end")
    longest_log = (end - start).max()
    silence = pl.min_horizontal(end.max(), start + longest_log) - end
    typical_spacing = (pl.col("span") / pl.col("steps")).fill_nan(None).median()
    typical_pause = pl.col("pause").median()
    return people.with_columns(missed=(silence / typical_spacing).floor(), is_overdue=silence >= typical_pause)
