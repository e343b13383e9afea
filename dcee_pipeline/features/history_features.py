"""Features drawn from a participant's earlier decision points."""

from datetime import timedelta
from itertools import pairwise

import numpy as np
import polars as pl

from dcee_pipeline.errors import DataError
from dcee_pipeline.ingest.rows.text_source import is_word
from dcee_pipeline.internal_columns import FILE, LINE, micros
from dcee_pipeline.messages import Message
from dcee_pipeline.parallel import ROWS_AT_ONCE, map_in_threads
from dcee_pipeline.samples.grouped_times import first_from
from dcee_pipeline.samples.range_summaries import Floats, Integers, Summary, as_floats
from dcee_pipeline.study.value_types import Aggregate, microseconds
from dcee_pipeline.study.variable_keys import ColumnWindow, Lag, Since

HistoryFeature = ColumnWindow | Lag | Since
_MICROSECONDS_IN_A_MINUTE = 60e6
_UNKNOWN_TIME = -1


def history_feature(name: str, feature: HistoryFeature, rows: pl.DataFrame, delay: timedelta) -> pl.Series:
    """Return the feature's value on each of `rows`, which are sorted by participant and decision.

    The column that it reads is complete `delay` after its own row, and counts as missing until then.
    """

    def compute_part(part: pl.DataFrame) -> pl.Series:
        is_logged = part[FILE].is_not_null()
        if is_logged.all():
            return _compute(name, feature, part, delay)
        # Gaps have no time, so they have no history and are in nobody's.
        logged_values = _compute(name, feature, part.filter(is_logged), delay)
        position_in_log = pl.select(pl.when(is_logged).then(is_logged.cum_sum().cast(pl.Int64) - 1)).to_series()
        return logged_values.gather(position_in_log)

    return pl.concat(map_in_threads(compute_part, _parts_of_whole_participants(rows)), rechunk=True)


def _parts_of_whole_participants(rows: pl.DataFrame) -> list[pl.DataFrame]:
    """Cut the rows between participants, into parts of about ROWS_AT_ONCE."""
    participant_ends = rows["participant"].rle().struct.field("len").cum_sum()
    part_ends = participant_ends.filter((participant_ends // ROWS_AT_ONCE).is_last_distinct())
    return [rows[start:end] for start, end in pairwise([0, *part_ends])] or [rows]


def _compute(name: str, feature: HistoryFeature, log: pl.DataFrame, delay: timedelta) -> pl.Series:
    place = f"features.{name}"
    if isinstance(feature, Lag):
        return _lagged_values(feature, log, delay)
    if isinstance(feature, Since):
        return _minutes_since(feature.since, log, delay, place)
    return _window_values(feature, log, delay, place)


def _lagged_values(feature: Lag, log: pl.DataFrame, delay: timedelta) -> pl.Series:
    earlier_value = pl.col(feature.lag).shift(feature.by).over("participant")
    if delay:
        earlier_time = micros("time").shift(feature.by).over("participant")
        is_complete = earlier_time + microseconds(delay) <= micros("time")
        earlier_value = pl.when(is_complete).then(earlier_value)
    return log.select(earlier_value).to_series()


def _minutes_since(column: str, log: pl.DataFrame, delay: timedelta, place: str) -> pl.Series:
    flags = log[column]
    if flags.dtype == pl.String:
        _refuse_rows(log, is_word(flags), column, place, wanted="0 or 1")
    is_flag = flags.is_in([0, 1]) if flags.dtype.is_integer() else flags.cast(pl.String).is_in(["0.0", "1.0"])
    _refuse_rows(log, ~is_flag, column, place, wanted="0 or 1")

    times = log.select(micros("time")).to_series()
    # A 1 on a row with no time must still hide the 1s before it, so it gets a mark in place of a time.
    flagged_times = np.where(as_floats(flags) == 1, as_floats(times.fill_null(_UNKNOWN_TIME)), np.nan)
    last_flagged = _aggregate_earlier_rows(flagged_times, log, window=None, delay=delay, aggregate="last")
    return (times - last_flagged.replace(_UNKNOWN_TIME, None)) / _MICROSECONDS_IN_A_MINUTE


def _window_values(feature: ColumnWindow, log: pl.DataFrame, delay: timedelta, place: str) -> pl.Series:
    values = log[feature.column]
    window = None if feature.window == "all" else feature.window
    if not values.dtype.is_numeric() and feature.aggregate in ("count", "last"):
        # Text and times cannot be aggregated, but the numbers of their rows can.
        row_numbers = np.where(values.is_null().to_numpy(), np.nan, np.arange(log.height))
        summary = _aggregate_earlier_rows(row_numbers, log, window, delay, feature.aggregate)
        return values.gather(summary.cast(pl.Int64)) if feature.aggregate == "last" else summary
    require_numbers(log, feature.column, place)
    return _aggregate_earlier_rows(as_floats(values), log, window, delay, feature.aggregate)


def _aggregate_earlier_rows(
    values: Floats, log: pl.DataFrame, window: timedelta | None, delay: timedelta, aggregate: Aggregate
) -> pl.Series:
    """Aggregate, for each row, the participant's earlier values that are inside the window and complete."""
    participants = log["participant"].rle_id().to_numpy()
    participant_starts = np.searchsorted(participants, np.arange(participants.max(initial=0) + 1))
    first_own_row = participant_starts[participants]
    row_numbers = np.arange(log.height)
    if window is None and not delay:
        return Summary.of(values, first_own_row, row_numbers, wanted=[aggregate]).aggregate(aggregate)
    if log["time"].has_nulls():
        # A row with no time has no window, and is in none.
        is_timed = log["time"].is_not_null().to_numpy()
        timed = _aggregate_earlier_rows(values[is_timed], log.filter(is_timed), window, delay, aggregate)
        return timed.clear(log.height).scatter(np.flatnonzero(is_timed), timed)

    # A row's window holds the times from `earliest` to `latest`, both included, which are the rows [start, end).
    times = log["time"].dt.epoch("us").to_numpy()
    earliest = np.zeros_like(times) if window is None else times - microseconds(window)
    latest = times - max(microseconds(delay), 1)
    starts = first_from(participants, times, participants, earliest)
    next_is_own = participants[1:] == participants[:-1]
    is_complete_by_next = times[:-1] <= latest[1:]
    if (is_complete_by_next | ~next_is_own).all():
        ends = row_numbers
    else:
        ends = np.minimum(first_from(participants, times, participants, latest + 1), row_numbers)

    # Where a participant's time runs backwards, a window is no longer a run of rows. Each of their windows is then
    # picked out and appended to the values, where it is a run again.
    out_of_order = participants[1:][next_is_own & (times[1:] < times[:-1])]
    picked_rows: list[Integers] = []
    value_count = len(values)
    for row in np.flatnonzero(np.isin(participants, out_of_order)):
        earlier_times = times[first_own_row[row] : row]
        in_window = (earlier_times >= earliest[row]) & (earlier_times <= latest[row])
        window_rows = first_own_row[row] + np.flatnonzero(in_window)
        picked_rows.append(window_rows)
        starts[row] = value_count
        value_count += len(window_rows)
        ends[row] = value_count
    values = np.concatenate([values, *(values[rows] for rows in picked_rows)])
    return Summary.of(values, starts, ends, wanted=[aggregate]).aggregate(aggregate)


def require_numbers(rows: pl.DataFrame, column: str, place: str, is_sql: bool = False) -> None:
    """Raise a DataError unless the column holds numbers or nothing. It quotes a word if there is one.

    With `is_sql`, the column's name is the expression that computed it.
    """
    values = rows[column]
    if values.dtype.is_numeric():
        return
    words = is_word(values.cast(pl.String))
    _refuse_rows(rows, words if words.any() else values.is_not_null(), column, place, wanted="a number", is_sql=is_sql)


def _refuse_rows(
    rows: pl.DataFrame, is_wrong: pl.Series, column: str, place: str, wanted: str, is_sql: bool = False
) -> None:
    """Raise a DataError about the first wrong row, if there is one. The rows are decision points or participants."""
    wrong_rows = rows.filter(is_wrong)
    if wrong_rows.is_empty():
        return
    participant = wrong_rows["participant"][0]
    if "decision" in rows.columns:
        location = Message(
            "for the decision point at {file}, line {line}", file=wrong_rows[FILE][0], line=wrong_rows[LINE][0]
        )
        if wrong_rows.height > 1:
            location += f" and {wrong_rows.height - 1:,} more"
    else:
        location = Message("participant {participant}", participant=participant)
    raise DataError(
        Message(
            "{place} needs '{name}' to be {wanted}, but it is '{value}' ({location}). "
            "If that means missing, list it under the source's 'missing_values'.",
            place=place,
            name=Message("{quote}", quote=column) if is_sql else Message("{column}", column=column),
            wanted=wanted,
            value=wrong_rows[column][0],
            location=location,
            about=[participant],
        )
    )
