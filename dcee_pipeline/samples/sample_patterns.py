"""Counts, for each participant, the patterns in settled samples by which the checks know a misread source.

No count may depend on where the samples were divided among tasks. So a task counts only what lies within a **day
part**, which is the samples that it has of one participant on one day, and describes each part's two ends. What passes
from one part to the next, and what needs a whole day, is counted once all tasks are done.
"""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from dcee_pipeline.checks.sample_spacing import GAP_BINS, gap_bins
from dcee_pipeline.samples.range_summaries import Floats, Integers, range_items
from dcee_pipeline.samples.task_samples import SampleRules, Samples

TALLIED = (
    "repeats",
    "disagreed",  # repeats with another value
    "clashes",  # repeats that disagree within one file
    "outranked",
    "overlapping",
    "rises",  # from one sample to the next
    "falls",
    "changing_days",  # days on which the value changes at least FEWEST_CHANGES times
    "rising_days",  # those on which it hardly ever falls
    "rising_steps",  # the rises on those days
    "highs",  # a day's new highest values that have other samples between them and the high before
    "summing_highs",  # those that exceed the high before by the sum of the samples between
)
FEWEST_CHANGES = 5
RISES_TO_A_FALL = 12
LEAST_RISE = 10  # smaller whole numbers add up by chance
SUM_TOLERANCE = 0.1
MOST_HIGHS = 32  # only a day's last highs are judged, because every sample of a running total is one
NO_DAY = -1  # of the samples before or after a participant's study days

# Highs are judged in whole hundredths, because integers add up alike in any order.
_HUNDREDTHS = 100
_LARGEST_VALUE = 1e9
_ABOVE_ANY_RISE = 2**38  # in hundredths

_DAY_PARTS = pl.Schema(
    {
        "member": pl.Int64,
        "day": pl.Int64,  # a place among the days' windows, or NO_DAY
        "first_time": pl.Int64,
        "last_time": pl.Int64,
        "first_value": pl.Float64,
        "last_value": pl.Float64,
        "last_length": pl.Int64,
        "rises": pl.Int64,
        "falls": pl.Int64,
        "total": pl.Int64,  # of its values, in hundredths
        "highs": pl.Int64,  # how many rows of the table of highs are this part's
    }
)
# Each high's value, and the sum of its part's values up to and including it. Both are in hundredths.
_HIGHS = pl.Schema({"value": pl.Int64, "total": pl.Int64})


class Tallies:
    """The counts of TALLIED, and of the gaps between samples in each bin. Each participant has a column."""

    def __init__(self, participants: int) -> None:
        self._participants = participants
        self._cells = np.zeros((len(TALLIED) + GAP_BINS, participants), np.int64)
        self.counts = self._cells[: len(TALLIED)]
        self.gaps = self._cells[len(TALLIED) :]

    def count(self, what: str, members: NDArray[Any], weights: NDArray[Any] | None = None) -> None:
        """Add one, or its weight, for each entry of `members`."""
        self.counts[TALLIED.index(what)] += np.bincount(members, weights, self._participants).astype(np.int64)

    def count_gaps(self, members: NDArray[Any], gaps: Integers, weights: Integers | None = None) -> None:
        """Add one, or its weight, to the bin of each gap."""
        cells = gap_bins(gaps) * self._participants + members
        self.gaps += np.bincount(cells, weights, self.gaps.size).astype(np.int64).reshape(self.gaps.shape)

    def table(self) -> pl.DataFrame:
        """Return the counts that are not 0."""
        rows, members = np.nonzero(self._cells)
        return pl.DataFrame({"row": rows, "member": members, "count": self._cells[rows, members]})

    def add_table(self, table: pl.DataFrame, members: Integers) -> None:
        """Add a task's `table()`. `members` gives the column here of each of the task's participants."""
        self._cells[table["row"].to_numpy(), members[table["member"].to_numpy()]] += table["count"].to_numpy()


def count_within_parts(
    samples: Samples, day_starts: Integers, day_ends: Integers, rules: SampleRules, tallies: Tallies
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Count the gaps and overlaps inside a task's day parts, and return the tables of those parts and of their highs.

    Each day has the samples from its place in `day_starts` to before that in `day_ends`.
    """
    size = len(samples.times)
    if not size:
        return pl.DataFrame(schema=_DAY_PARTS), pl.DataFrame(schema=_HIGHS)
    everyone = np.arange(int(samples.members[-1]) + 1, dtype=samples.members.dtype)
    filled_days = np.flatnonzero(day_ends > day_starts)
    participant_starts = np.searchsorted(samples.members, everyone)
    edges = np.unique(np.concatenate([participant_starts, day_starts[filled_days], day_ends[filled_days], [size]]))
    first = edges[:-1]
    last = edges[1:] - 1
    days = np.full(len(first), NO_DAY)
    days[np.searchsorted(first, day_starts[filled_days])] = filled_days

    _count_gaps(samples, last, rules, tallies)
    zeros = np.zeros(len(first), np.int64)
    parts = dict.fromkeys(_DAY_PARTS, zeros) | {
        "member": samples.members[first].astype(np.int64),
        "day": days,
        "first_time": samples.times[first],
        "last_time": samples.times[last],
        "first_value": samples.values[first],
        "last_value": samples.values[last],
        "last_length": zeros + rules.span if samples.lengths is None else samples.lengths[last],
    }
    if not rules.may_be_a_counter:
        return pl.DataFrame(parts, _DAY_PARTS), pl.DataFrame(schema=_HIGHS)

    for name, moves in (("rises", np.greater), ("falls", np.less)):
        has_moved = np.append(moves(samples.values[1:], samples.values[:-1]), False)
        has_moved[last] = False
        parts[name] = np.add.reduceat(has_moved, first, dtype=np.int64)

    values = _in_hundredths(samples.values)
    highs, parts["highs"] = _last_highs(values, first)
    high_values = values[highs]
    running = np.cumsum(values, out=values)
    total_before = np.append(0, running[last[:-1]])
    parts["total"] = running[last] - total_before
    high_totals = running[highs] - np.repeat(total_before, parts["highs"])
    return pl.DataFrame(parts, _DAY_PARTS), pl.DataFrame({"value": high_values, "total": high_totals}, _HIGHS)


def _count_gaps(samples: Samples, last_of_parts: Integers, rules: SampleRules, tallies: Tallies) -> None:
    """Count the gap from each sample to the next of its part, and whether the two overlap."""
    gaps = np.empty_like(samples.times)
    np.subtract(samples.times[1:], samples.times[:-1], out=gaps[:-1])
    gaps[last_of_parts] = 0
    # Regular samples have long series of one gap, and a series is sorted into its bin once.
    starts = np.append(0, np.flatnonzero(gaps[1:] != gaps[:-1]) + 1)
    sizes = np.diff(starts, append=len(gaps))
    is_gap = gaps[starts] > 0
    tallies.count_gaps(samples.members[starts[is_gap]], gaps[starts[is_gap]], sizes[is_gap])
    if samples.lengths is None:
        overlaps = _overlaps(gaps[starts], rules.span)
        tallies.count("overlapping", samples.members[starts[overlaps]], sizes[overlaps])
    else:
        tallies.count("overlapping", samples.members[_overlaps(gaps, samples.lengths)])


def _overlaps(gaps: Integers, lengths: Integers | int) -> NDArray[np.bool_]:
    """Return whether the next sample starts while a quarter or more of each is still to run. Less is clock jitter."""
    return (gaps > 0) & (gaps < 3 * lengths // 4)


def _in_hundredths(values: Floats) -> Integers:
    scaled = np.clip(values, -_LARGEST_VALUE, _LARGEST_VALUE)
    scaled *= _HUNDREDTHS
    return np.rint(scaled, out=scaled).astype(np.int64)


def _last_highs(values: Integers, starts: Integers) -> tuple[Integers, Integers]:
    """Return the places of each group's last MOST_HIGHS highs, and how many of them each group has.

    A high is a value above all earlier ones of its group. The groups begin at `starts`, and none is empty.
    """
    sizes = np.diff(starts, append=len(values))
    # Each group is lifted above the one before, so that one running maximum starts afresh in each.
    highest = np.repeat(np.arange(len(starts)) * _ABOVE_ANY_RISE, sizes)
    highest += values
    np.maximum.accumulate(highest, out=highest)
    highs = np.append(0, np.flatnonzero(highest[1:] > highest[:-1]) + 1)
    ends = np.searchsorted(highs, starts + sizes)
    kept_from = np.maximum(np.searchsorted(highs, starts), ends - MOST_HIGHS)
    return highs[range_items(kept_from, ends)], ends - kept_from


def count_across_parts(parts: pl.DataFrame, highs: pl.DataFrame, rules: SampleRules, tallies: Tallies) -> None:
    """Count what `count_within_parts` left, from the tables of all tasks. Members and days are the whole sensor's."""
    parts = parts.with_columns(first_high=pl.col("highs").cum_sum() - pl.col("highs")).sort("member", "first_time")
    parts = parts.with_columns(
        follows=pl.col("member").eq_missing(pl.col("member").shift()),
        continues_day=pl.col("day").eq_missing(pl.col("day").shift()),
        gap=pl.col("first_time") - pl.col("last_time").shift(),
        length_before=pl.col("last_length").shift(),
        rose=pl.col("first_value") > pl.col("last_value").shift(),
        fell=pl.col("first_value") < pl.col("last_value").shift(),
    )
    members, gaps, lengths = parts.filter("follows").select("member", "gap", "length_before").to_numpy().T
    tallies.count_gaps(members, gaps)
    tallies.count("overlapping", members[_overlaps(gaps, lengths)])
    if not rules.may_be_a_counter:
        return

    members, rises, falls = parts.select("member", *_changes(pl.col("follows"))).to_numpy().T
    tallies.count("rises", members, rises)
    tallies.count("falls", members, falls)
    parts_of_days = parts.filter(pl.col("day") != NO_DAY)
    if parts_of_days.height:
        _count_rising_days(parts_of_days, tallies)
        _count_summing_highs(parts_of_days, highs, tallies)


def _changes(is_joined: pl.Expr) -> tuple[pl.Expr, pl.Expr]:
    """Return each part's rises and falls, with the one from the part before where the two are joined."""
    return pl.col("rises") + (is_joined & pl.col("rose")), pl.col("falls") + (is_joined & pl.col("fell"))


def _count_rising_days(parts: pl.DataFrame, tallies: Tallies) -> None:
    days = parts.select("member", "day", *_changes(pl.col("continues_day"))).group_by("member", "day").sum()
    members, rises, falls = days.select("member", "rises", "falls").to_numpy().T
    is_changing = rises + falls >= FEWEST_CHANGES
    is_rising = is_changing & (falls <= rises // RISES_TO_A_FALL)
    tallies.count("changing_days", members[is_changing])
    tallies.count("rising_days", members[is_rising])
    tallies.count("rising_steps", members[is_rising], rises[is_rising])


def _count_summing_highs(parts: pl.DataFrame, highs: pl.DataFrame, tallies: Tallies) -> None:
    """Look for running totals among increments. A day's last highs are among the last highs of its parts."""
    first_high, sizes, part_totals = parts.select("first_high", "highs", "total").to_numpy().T
    rows = range_items(first_high, first_high + sizes)
    values = highs["value"].to_numpy()[rows]
    totals = highs["total"].to_numpy()[rows] + np.repeat(part_totals.cumsum() - part_totals, sizes)

    opens_day = ~parts["continues_day"].to_numpy()
    kept, highs_per_day = _last_highs(values, (sizes.cumsum() - sizes)[opens_day])
    values = values[kept]
    totals = totals[kept]
    day = np.repeat(np.arange(len(highs_per_day)), highs_per_day)
    is_opening = values == _in_hundredths(parts["first_value"].to_numpy()[opens_day])[day]

    rise = np.diff(values)
    between = np.diff(totals) - values[1:]
    is_judged = (day[1:] == day[:-1]) & ~is_opening[:-1] & (between > 0) & (rise >= LEAST_RISE * _HUNDREDTHS)
    is_sum = is_judged & (np.abs(rise - between) <= SUM_TOLERANCE * rise)
    members = parts["member"].to_numpy()[opens_day][day[1:]]
    tallies.count("highs", members[is_judged])
    tallies.count("summing_highs", members[is_sum])
