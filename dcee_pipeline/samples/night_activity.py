"""Measures the activity in the small hours of participants' first week, as times are read and on the other clock.

The other clock is the local one for times that are read as UTC, and UTC for those that are read as local.
"""

import numpy as np
import polars as pl

from dcee_pipeline.ingest.times.time_zones import Zones
from dcee_pipeline.samples.range_summaries import Floats, Integers

HOUR = 3_600 * 10**6
FIRST_HOUR = 1
LAST_HOUR = 5
NIGHTS = 7
LEAST_OFFSET = 3 * HOUR  # nearer to UTC, the two nights are mostly one


def night_windows(days: pl.DataFrame, zones: Zones, clock: str) -> tuple[Integers, Integers, Integers]:
    """Return the members, starts and ends of all the nights as read, and then of those on the other clock."""
    days = _far_from_utc(days.with_columns(time=pl.col("start").cast(pl.Datetime("us"))), zones, clock)
    midnights = np.concatenate([days["start"], days["start"] + days["shift"]])
    return np.tile(days["member"].to_numpy(), 2), midnights + FIRST_HOUR * HOUR, midnights + LAST_HOUR * HOUR


def night_totals(members: Integers, sums: pl.Series) -> Floats:
    """Return each participant's total as read and on the other clock, in two rows, from `night_windows`' sums."""
    members_as_read, _ = np.split(members, 2)
    as_read, on_other_clock = np.split(sums.fill_null(0).to_numpy(), 2)
    return np.array([np.bincount(members_as_read, as_read), np.bincount(members_as_read, on_other_clock)])


def night_decisions(log: pl.DataFrame, zones: Zones, clock: str) -> Integers:
    """Return each participant's number of decision points at night, as read and on the other clock, in two rows."""
    wall = pl.col("time").dt.epoch("us") + pl.col("offset")
    rows = _far_from_utc(log.select("participant", "day", "time"), zones, clock)
    counts = rows.group_by("participant").agg(
        as_read=_is_at_night(wall).sum(), on_other_clock=_is_at_night(wall - pl.col("shift")).sum()
    )
    return counts.drop("participant").to_numpy().T


def _is_at_night(wall: pl.Expr) -> pl.Expr:
    return (wall // HOUR % 24).is_between(FIRST_HOUR, LAST_HOUR, closed="left")


def _far_from_utc(rows: pl.DataFrame, zones: Zones, clock: str) -> pl.DataFrame:
    """Return the first week's rows that are far from UTC, with their `offset` and the wrong clock's `shift`."""
    rows = rows.filter(pl.col("day") <= NIGHTS)
    offsets = zones.offsets(rows["participant"], rows["time"]) * 10**6
    rows = rows.with_columns(offset=offsets, shift=offsets * {"utc": 1, "local": -1}.get(clock, 0))
    return rows.filter(pl.col("shift").abs() >= LEAST_OFFSET)
