"""Divides each participant's time into spans, and shares the spans among tasks that each load few pieces.

A task sees every sample of its spans, whichever pieces hold them, so repeats and overlaps are settled inside it. Where
pieces do not overlap, a span is what one piece has of a participant, and a task is one piece.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from dcee_pipeline.samples import sample_files
from dcee_pipeline.samples.grouped_times import first_from, is_ordered, ordered_keys
from dcee_pipeline.samples.range_summaries import Integers, range_items
from dcee_pipeline.samples.sensor_index import StoredBatch
from dcee_pipeline.samples.task_samples import Piece, SampleRules
from dcee_pipeline.study.value_types import Aggregate

_NO_LEADER = -1


@dataclass(frozen=True)
class Windows:
    """Ranges [start, end) of samples' start times. Within a participant, a later start never has an earlier end."""

    wanted: tuple[Aggregate, ...]
    members: Integers  # places in the roster, or in a task's `participants`
    starts: Integers
    ends: Integers
    limits: Integers | None = None  # by when a sample must have ended, where each has its own length


@dataclass(frozen=True, kw_only=True)
class Task:
    """One span of each of some participants, and all that is needed to summarize it."""

    pieces: list[Piece]
    files: list[int]  # a number for the file of each of the pieces' origins
    participants: list[str]
    # Each participant's span: the times [start, end) of the samples that are this task's own.
    starts: Integers
    ends: Integers
    windows: dict[str, Windows]  # those that reach into the spans, cut to them
    rules: SampleRules
    # These say where the results go. They are not part of the key, so a new enrolment leaves the summary valid.
    members: Integers = field(compare=False)  # each participant's place in the roster
    positions: dict[str, Integers] = field(compare=False)  # each window's place in its whole set


def plan_tasks(
    extents: pl.DataFrame, batches: Sequence[StoredBatch], windows: Mapping[str, Windows], rules: SampleRules
) -> Iterator[Task]:
    """Yield the tasks. `extents` are the known participants', with each one's place in the roster as `member`."""
    if extents.is_empty():
        return
    extents = extents.with_columns(piece_id=pl.struct("batch", "piece").rank("dense").cast(pl.Int64) - 1)
    pieces = extents.select("piece_id", "batch", "piece").unique().sort("piece_id").drop("piece_id").rows()
    spans, piece_ids_by_task = _divide(extents, rules)
    task_bounds = np.searchsorted(spans["task"].to_numpy(), np.arange(len(piece_ids_by_task) + 1))
    participants = spans["participant"].to_list()
    members, starts, ends = _arrays(spans, "member", "start", "end")
    finders = {name: _WindowFinder(one, spans) for name, one in windows.items()}
    for number, piece_ids in enumerate(piece_ids_by_task):
        rows = slice(task_bounds[number], task_bounds[number + 1])
        own_pieces, files = _ordered_pieces([pieces[piece_id] for piece_id in piece_ids], batches)
        positions = {}
        own_windows = {}
        for name, finder in finders.items():
            positions[name], own_windows[name] = finder.windows_of(rows)
        yield Task(
            pieces=own_pieces,
            files=files,
            participants=participants[rows],
            starts=starts[rows],
            ends=ends[rows],
            windows=own_windows,
            rules=rules,
            members=members[rows],
            positions=positions,
        )


def _arrays(table: pl.DataFrame, *columns: str) -> list[Integers]:
    return [table[column].to_numpy() for column in columns]


def _divide(extents: pl.DataFrame, rules: SampleRules) -> tuple[pl.DataFrame, list[list[int]]]:
    """Return the spans in the order of their `task`, and the pieces that each task loads."""
    held = extents.group_by("member", "piece_id").agg(
        pl.first("participant"), pl.sum("rows"), start=pl.min("first_time"), end=pl.max("last_time") + 1
    )
    held = held.sort("member", "start", "piece_id")
    spans = _spans(held)
    needs = _needed_pieces(spans, held, rules.margin)
    spans = _assign_tasks(spans, needs)
    needs = needs.select("span", "piece_id")
    if rules.cumulative:
        needs = pl.concat([needs, _previous_readings(spans, extents, rules.margin)])
    loads = spans.select("span", "task").join(needs, on="span").group_by("task").agg(pl.col("piece_id").unique().sort())
    return spans, loads.sort("task")["piece_id"].to_list()


def _spans(held: pl.DataFrame) -> pl.DataFrame:
    """Return each participant's spans. A span starts where its `leader`, a piece, begins to hold their samples."""
    members, starts, ends = _arrays(held, "member", "start", "end")
    middles = (starts + ends) // 2
    start_keys, end_keys, middle_keys = ordered_keys((members, starts), (members, ends), (members, middles))
    begun = np.searchsorted(start_keys, middle_keys, "right")
    ended = np.searchsorted(np.sort(end_keys), middle_keys, "right")
    # Where n pieces overlap, start a span at only every nth. Otherwise n spans would each load n pieces.
    # n is rounded up to a power of two, so that participants with unlike overlaps still share their leaders.
    every_nth = 2 ** np.ceil(np.log2(begun - ended)).astype(np.int64)
    leaders = held.filter(held["piece_id"].to_numpy() % every_nth == 0).unique(["member", "start"], keep="first")
    leaders = leaders.select("member", leader="piece_id", cut="start")
    whole = held.group_by("member").agg(pl.first("participant"), pl.min("start"), pl.max("end"))
    spans = whole.join(leaders, on="member", how="left").sort("member", "cut")
    return spans.select(
        "member",
        "participant",
        pl.col("leader").fill_null(_NO_LEADER),
        start=pl.when(pl.col("member").is_first_distinct()).then("start").otherwise("cut"),
        end=pl.when(pl.col("member").is_last_distinct()).then("end").otherwise(pl.col("cut").shift(-1)),
        span=pl.int_range(pl.len()),
    )


def _needed_pieces(spans: pl.DataFrame, held: pl.DataFrame, margin: int) -> pl.DataFrame:
    """Return each span with each piece that comes within the margin of it, and about how many `rows` they share."""
    span_members, span_starts, span_ends = _arrays(spans, "member", "start", "end")
    members, starts, ends = _arrays(held, "member", "start", "end")
    first_span = first_from(span_members, span_ends, members, starts - margin + 1)
    end_span = first_from(span_members, span_starts, members, ends + margin)
    span = range_items(first_span, end_span)
    pairs = held.select("piece_id", "rows", "start", "end")[np.repeat(np.arange(held.height), end_span - first_span)]
    shared_from = pl.max_horizontal("start", pl.Series(span_starts[span]))
    shared_to = pl.min_horizontal("end", pl.Series(span_ends[span]))
    share = (shared_to - shared_from).clip(lower_bound=0) / (pl.col("end") - pl.col("start"))
    return pairs.select("piece_id", "end", span=span, rows=(pl.col("rows") * share).cast(pl.Int64))


def _assign_tasks(spans: pl.DataFrame, needs: pl.DataFrame) -> pl.DataFrame:
    """Add `task`. A leader's spans are one task, or several if they have more samples than a piece may."""
    sizes = needs.group_by("span").agg(pl.sum("rows"), reached=pl.max("end"))
    # A span that ends at its last sample stays the same when later ones arrive, so its cached summary serves.
    spans = spans.join(sizes, on="span").with_columns(end=pl.min_horizontal("end", "reached")).sort("leader", "member")
    rows_before = pl.col("rows").cum_sum().over("leader") - pl.col("rows")
    return spans.with_columns(task=pl.struct("leader", rows_before // sample_files.PIECE_SAMPLES).rle_id())


def _previous_readings(spans: pl.DataFrame, extents: pl.DataFrame, margin: int) -> pl.DataFrame:
    """Return the pieces with each counter's last reading before each span, however long before."""
    counter = ["member", "counter"]
    last_readings = extents.filter("has_value").group_by(*counter, "last_time").agg("piece_id").sort("last_time")
    starts = spans.select("span", "member", pl.col("start") - margin)
    starts = starts.join(last_readings.select(counter).unique(), on="member").sort("start")
    previous = starts.join_asof(
        last_readings,
        left_on="start",
        right_on="last_time",
        by=counter,
        allow_exact_matches=False,
        check_sortedness=False,
    )
    return previous.select("span", "piece_id").drop_nulls().explode("piece_id")


def _ordered_pieces(pieces: Sequence[tuple[int, int]], batches: Sequence[StoredBatch]) -> tuple[list[Piece], list[int]]:
    """Return the pieces with their origins numbered in the order of the source's rows, and each origin's file."""
    places = sorted((*place, number) for batch, number in pieces for place in batches[batch].places)
    origin_of = {place: origin for origin, place in enumerate(places)}
    # Files are numbered afresh, so that a new file elsewhere in the source leaves this task's key alone.
    file_numbers = {file: number for number, file in enumerate(dict.fromkeys(file for file, _, _ in places))}
    ordered = []
    for batch, number in pieces:
        origins = [origin_of[*place, number] for place in batches[batch].places]
        ordered.append(Piece(batches[batch].task, batches[batch].key, number, origins))
    ordered.sort(key=lambda piece: max(piece.origins))
    return ordered, [file_numbers[file] for file, _, _ in places]


class _WindowFinder:
    """Finds the windows of one set that reach into each span."""

    def __init__(self, windows: Windows, spans: pl.DataFrame) -> None:
        self._windows = windows
        members = windows.members
        starts = windows.starts
        ends = windows.ends
        self._order = np.flatnonzero(ends > starts)
        if len(self._order) < len(starts) or not is_ordered(members, starts):
            (keys,) = ordered_keys((members, starts))
            self._order = self._order[np.argsort(keys[self._order], kind="stable")]
            members = members[self._order]
            starts = starts[self._order]
            ends = ends[self._order]
        span_members, self._span_starts, self._span_ends = _arrays(spans, "member", "start", "end")
        self._first = first_from(members, ends, span_members, self._span_starts + 1)
        self._end = np.maximum(first_from(members, starts, span_members, self._span_ends), self._first)

    def windows_of(self, spans: slice) -> tuple[Integers, Windows]:
        """Return the places of the windows that reach into these spans, and those windows cut to the spans."""
        first = self._first[spans]
        end = self._end[spans]
        positions = self._order[range_items(first, end)]
        members = np.repeat(np.arange(len(first)), end - first)
        # Once it is cut to the span, a window that covers the same samples is the same, so a cached summary serves.
        starts = np.maximum(self._windows.starts[positions], self._span_starts[spans][members])
        ends = np.minimum(self._windows.ends[positions], self._span_ends[spans][members])
        limits = None if self._windows.limits is None else self._windows.limits[positions]
        return positions, Windows(self._windows.wanted, members, starts, ends, limits)
