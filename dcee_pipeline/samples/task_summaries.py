"""Runs a sensor's tasks, and adds up their summaries.

A task settles which of its samples count, and summarizes them over the windows that reach into its spans.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from dcee_pipeline.samples.grouped_times import first_from, ordered_keys
from dcee_pipeline.samples.range_summaries import Integers, Summary, range_items
from dcee_pipeline.samples.sample_patterns import NO_DAY, Tallies, count_across_parts, count_within_parts
from dcee_pipeline.samples.task_planning import Task, Windows
from dcee_pipeline.samples.task_samples import Samples, load_samples
from dcee_pipeline.samples.value_counts import count_values
from dcee_pipeline.store.cache import Draft, Entry

DAYS = "days"  # the set of windows that every task has
NO_LIMIT = 2**53


class Totals:
    """The summaries of a sensor's tasks, added up."""

    def __init__(self, windows: Mapping[str, Windows], participants: int) -> None:
        self.windows = {name: Summary.empty(len(one.starts), one.wanted) for name, one in windows.items()}
        days = len(windows[DAYS].starts)
        # Each window's samples with no value. Zeros that are never written take no memory.
        self.blanks = {name: np.zeros(len(one.starts), np.int64) for name, one in windows.items()}
        self.covered = np.zeros(days, np.int64)  # the lengths of each day's samples with a value, in microseconds
        self.first_times = np.full(days, NO_LIMIT)  # and the start of the first of them
        self.value_counts: list[pl.DataFrame] = []  # of each task
        self.tallies = Tallies(participants)

    def add_tasks(self, draft: Draft, tasks: Sequence[Task]) -> None:
        """Run all of the sensor's tasks, or find them in the cache, and add each one's summary as it comes."""
        day_parts = []
        highs = []
        computed = 0
        for task, entry in zip(tasks, draft.map_tasks(summarize_task, tasks), strict=True):
            draft.uses.append(entry.key)
            computed += not entry.reused
            self._add_windows(task, entry.table("windows"))
            self.tallies.add_table(entry.table("tallies"), task.members)
            day_parts.append(_renumber(entry.table("day_parts"), task))
            highs.append(entry.table("highs"))
            counts = entry.table("value_counts")
            self.value_counts.append(counts.with_columns(member=task.members[counts["member"].to_numpy()]))
        draft.work = computed, len(tasks)
        if tasks:
            count_across_parts(pl.concat(day_parts), pl.concat(highs), tasks[0].rules, self.tallies)

    def _add_windows(self, task: Task, table: pl.DataFrame) -> None:
        """Add a table that has the task's sets of windows one after another."""
        all_columns = {column.name: column.to_numpy() for column in table}
        start = 0
        for name, windows in task.windows.items():
            positions = task.positions[name]
            end = start + len(positions)
            columns = {key: values[start:end] for key, values in all_columns.items()}
            self.windows[name].add(positions, Summary.from_columns(columns, windows.wanted))
            if "blanks" in columns:
                self.blanks[name][positions] += columns["blanks"]
            if name == DAYS:
                self.first_times[positions] = np.minimum(self.first_times[positions], columns["first_time"])
                self.covered[positions] += columns["covered"]
            start = end


def _renumber(day_parts: pl.DataFrame, task: Task) -> pl.DataFrame:
    """Return the parts with the whole sensor's numbers for members and days, in place of the task's own."""
    own_days = day_parts["day"].to_numpy()
    days = np.full(len(own_days), NO_DAY)
    is_on_a_day = own_days != NO_DAY
    days[is_on_a_day] = task.positions[DAYS][own_days[is_on_a_day]]
    members = task.members[day_parts["member"].to_numpy()]
    return pl.DataFrame(day_parts.to_dict() | {"member": members, "day": days})


def summarize_task(task: Task) -> Entry[None]:
    """Return the entry with a task's summary."""
    return task.pieces[0].file.cache.get(_summarize, task)


def _summarize(draft: Draft, task: Task) -> None:
    """Save `windows`, `tallies`, `value_counts`, `day_parts` and `highs`."""
    rules = task.rules
    tallies = Tallies(len(task.participants))
    reach_back = NO_LIMIT if rules.cumulative else rules.margin
    samples = load_samples(task.pieces, task.participants, task.starts - reach_back, task.ends + rules.margin, rules)
    is_blank = np.isnan(samples.values)
    blanks = samples[np.flatnonzero(is_blank)]
    samples = _settle(samples.where(~is_blank), task, tallies)
    if samples.streams is not None:
        # Of the samples that start together, the greatest is the last.
        samples = samples[np.lexsort((samples.values, samples.times, samples.members))]

    columns = {name: _summarize_windows(samples, windows).columns() for name, windows in task.windows.items()}
    if len(blanks.times):
        for name, windows in task.windows.items():
            blanks_from, blanks_to = _rows_in(blanks, windows)
            columns[name]["blanks"] = blanks_to - blanks_from
    day_starts, day_ends = _rows_in(samples, task.windows[DAYS])
    has_samples = day_ends > day_starts
    columns[DAYS]["first_time"] = np.full(len(day_starts), NO_LIMIT)
    columns[DAYS]["first_time"][has_samples] = samples.times[day_starts[has_samples]]
    draft.save(value_counts=count_values(samples.values, task.windows[DAYS].members, day_starts, day_ends))
    if samples.lengths is None:
        columns[DAYS]["covered"] = (day_ends - day_starts) * rules.span
    else:
        running = np.append(0, samples.lengths.cumsum())
        columns[DAYS]["covered"] = running[day_ends] - running[day_starts]
    day_parts, highs = count_within_parts(samples, day_starts, day_ends, rules, tallies)
    draft.save(windows=_stack(list(columns.values())), tallies=tallies.table(), day_parts=day_parts, highs=highs)


def _stack(tables: list[dict[str, NDArray[Any]]]) -> pl.DataFrame:
    """Return the tables one after another, with zeros for the columns that a table lacks."""
    types = {name: values.dtype for table in tables for name, values in table.items()}
    columns = {}
    for name, dtype in types.items():
        columns[name] = np.concatenate([table.get(name, np.zeros(len(table["count"]), dtype)) for table in tables])
    return pl.DataFrame(columns)


def _settle(samples: Samples, task: Task, tallies: Tallies) -> Samples:
    """Return the task's own samples that count: the last of any repeats, as rises if of a counter, if not outranked."""
    samples = _drop_repeats(samples, task, tallies)
    if task.rules.cumulative:
        samples = _rises(samples)
    if samples.ranks is not None:
        is_outranked = _is_outranked(samples, samples.ranks, task.rules.span)
        tallies.count("outranked", _own_members(samples[is_outranked], task))
        samples = samples[~is_outranked]
        tallies.count("overlapping", _own_members(samples[_tied_rows(samples)], task))
    everyone = np.arange(len(task.participants))
    first, end = first_from(samples.members, samples.times, everyone, np.array([task.starts, task.ends]))
    are_all_own = (end - first).sum() == len(samples.times)
    return samples if are_all_own else samples[range_items(first, end)]


def _own_members(samples: Samples, task: Task) -> NDArray[Any]:
    """Return the member of each sample that is within the task's spans. The others are another task's to count."""
    is_own = (samples.times >= task.starts[samples.members]) & (samples.times < task.ends[samples.members])
    return samples.members[is_own]


def _drop_repeats(samples: Samples, task: Task, tallies: Tallies) -> Samples:
    is_last = samples.is_last()
    if is_last.all():
        return samples
    kept_rows = np.flatnonzero(is_last)
    repeated_rows = np.flatnonzero(~is_last)
    repeats = samples[repeated_rows]
    winners = samples[kept_rows[np.searchsorted(kept_rows, repeated_rows)]]  # the next kept row replaces each
    differs = repeats.values != winners.values
    clashes = differs | (not task.rules.has_values)
    if repeats.origins is not None:
        files = np.array(task.files)
        clashes &= files[repeats.origins] == files[winners.origins]
    tallies.count("repeats", _own_members(repeats, task))
    tallies.count("disagreed", _own_members(repeats[differs], task))
    tallies.count("clashes", _own_members(repeats[clashes], task))
    return samples[kept_rows]


def _rises(readings: Samples) -> Samples:
    """Return the rise since each counter's reading before, or the reading itself after a reset.

    A counter's first reading gives no sample.
    """
    streams = readings.members if readings.streams is None else readings.streams
    order = np.lexsort((readings.times, streams, readings.members))
    members = readings.members[order]
    streams = streams[order]
    values = readings.values[order]
    follows = (members[1:] == members[:-1]) & (streams[1:] == streams[:-1])
    was_reset = values[1:] < values[:-1]
    rises = np.full(len(values), np.nan)
    rises[order[1:][follows]] = np.where(was_reset, values[1:], np.diff(values))[follows]
    return replace(readings, values=rises)[~np.isnan(rises)]


def _is_outranked(samples: Samples, ranks: Integers, span: int) -> NDArray[np.bool_]:
    """Return whether each sample shares any time with one of a better rank."""
    lengths = np.maximum(span if samples.lengths is None else samples.lengths, 1)
    starts, ends = ordered_keys((samples.members, samples.times), (samples.members, samples.times + lengths))
    is_outranked = np.zeros(len(starts), bool)
    for rank in np.unique(ranks)[1:]:
        is_better = ranks < rank
        has_rank = ranks == rank
        better_begun = np.searchsorted(starts[is_better], ends[has_rank])
        latest_end = np.maximum.accumulate(ends[is_better])[better_begun - 1]
        is_outranked[has_rank] = (better_begun > 0) & (latest_end > starts[has_rank])
    return is_outranked


def _tied_rows(samples: Samples) -> Integers:
    """Return the samples that share their start and key with another device's, where neither is preferred."""
    assert samples.keys is not None
    columns = np.array([samples.keys.view(np.int64), samples.times, samples.members])
    order = np.lexsort(columns)
    equals_next = (np.diff(columns[:, order]) == 0).all(axis=0)
    return order[:-1][equals_next]


def _rows_in(samples: Samples, windows: Windows) -> tuple[Integers, Integers]:
    """Return, for each window, the first row of the samples that start in it, and one past the last."""
    first, end = first_from(samples.members, samples.times, windows.members, np.array([windows.starts, windows.ends]))
    return first, end


def _summarize_windows(samples: Samples, windows: Windows) -> Summary:
    wanted = windows.wanted
    first, end = _rows_in(samples, windows)
    if windows.limits is None and wanted == ("count",):
        return Summary(np.maximum(end - first, 0), picks={}, limbs={})
    if windows.limits is None or samples.lengths is None or not len(first):
        return Summary.of(samples.values, first, end, samples.times, wanted)

    # Up to some row of each window, all samples have ended in time.
    sample_ends = samples.times + samples.lengths
    limits = np.minimum(windows.limits, sample_ends.max(initial=0))
    end_keys, limit_keys = ordered_keys((samples.members, sample_ends), (windows.members, limits))
    sure_end = np.searchsorted(np.maximum.accumulate(end_keys), limit_keys, side="right")
    sure_end = np.clip(sure_end, first, end)
    summary = Summary.of(samples.values, first, sure_end, samples.times, wanted)

    # The rows after that are judged one by one.
    rows = range_items(sure_end, end)
    sizes = end - sure_end
    ends_in_time = sample_ends[rows] <= np.repeat(limits, sizes)
    values = np.where(ends_in_time, samples.values[rows], np.nan)
    rest = Summary.of(values, sizes.cumsum() - sizes, sizes.cumsum(), samples.times[rows], wanted)
    summary.add(np.arange(len(first)), rest)
    return summary
