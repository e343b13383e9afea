"""Works out from a sensor's extents which pieces of its files each window needs, and which pieces overlap."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from dcee_pipeline.parallel import map_in_threads
from dcee_pipeline.samples.grouped_times import first_from, is_ordered, ordered_keys
from dcee_pipeline.samples.piece_samples import Piece, Rules
from dcee_pipeline.samples.piece_summaries import PieceTask
from dcee_pipeline.samples.range_summaries import Integers, spread
from dcee_pipeline.samples.sample_files import SampleFile
from dcee_pipeline.study.value_types import Aggregate


@dataclass(frozen=True)
class Windows:
    """Spans [start, end) of sample start times. Within a participant, a later start never has an earlier end."""

    wanted: tuple[Aggregate, ...]
    members: Integers  # places in the roster
    starts: Integers
    ends: Integers
    limits: Integers | None = None  # by when a sample must have ended, where each has its own length


def piece_tasks(
    extents: pl.DataFrame, files: Sequence[SampleFile], keys: Sequence[str], windows: Sequence[Windows], rules: Rules
) -> list[tuple[list[Integers], Integers, PieceTask]]:
    """For each piece: its windows' positions in each set of `windows`; its members; its task.

    `extents` is sorted by file and piece, and has each participant's place in the roster as `member`, or -1.
    """
    extents = extents.with_columns(id=pl.struct("file", "piece").rle_id())
    places = extents.select("file", "piece").unique(maintain_order=True).rows()
    pieces = [Piece(files[file], keys[file], number) for file, number in places]
    neighbours = _neighbours(extents, rules)
    if rules.cumulative:
        spans = pl.first("member"), pl.min("first_time"), pl.max("last_time")
        extents = extents.group_by("id", "participant", maintain_order=True).agg(spans)
    reaches = [_Reach(one, extents) for one in windows]
    bounds = np.searchsorted(extents["id"].to_numpy(), np.arange(len(pieces) + 1))
    participants, members = extents["participant"].to_list(), extents["member"].to_numpy()

    def task_of(index: int) -> tuple[list[Integers], Integers, PieceTask]:
        rows = slice(bounds[index], bounds[index + 1])
        found = [reach.windows_of(rows) for reach in reaches]
        bounded = [(one.wanted, own) for one, (_, own) in zip(windows, found, strict=True)]
        others = {other: (pieces[other], places[other][0] == places[index][0]) for other in sorted(neighbours[index])}
        earlier, later = (tuple(others[other] for other in others if (other > index) == side) for side in (False, True))
        task = PieceTask(pieces[index], earlier, later, participants[rows], bounded, rules)
        return [at for at, _ in found], members[rows], task

    return list(map_in_threads(task_of, range(len(pieces))))


class _Reach:
    """The run of windows that reaches into each extent."""

    def __init__(self, windows: Windows, extents: pl.DataFrame) -> None:
        self.windows = windows
        self.order, keys = (
            np.flatnonzero(windows.ends > windows.starts),
            (windows.members, windows.starts, windows.ends),
        )
        if len(self.order) < len(windows.starts) or not is_ordered(*keys[:2]):
            self.order = self.order[np.argsort(ordered_keys(*keys[:2])[self.order], kind="stable")]
            keys = keys[0][self.order], keys[1][self.order], keys[2][self.order]
        members, first, last = (extents[column].to_numpy() for column in ("member", "first_time", "last_time"))
        self.first = first_from(keys[0], keys[2], members, first + 1)
        self.last = np.maximum(first_from(keys[0], keys[1], members, last + 1), self.first)
        self.first_time, self.last_time = first, last

    def windows_of(self, rows: slice) -> tuple[Integers, Integers]:
        first, last = self.first[rows], self.last[rows]
        at = self.order[spread(first, last)]
        groups = np.repeat(np.arange(len(first)), last - first)
        # Cut to the extent, a window that covers the same samples is the same, and its cached summary serves.
        starts = np.maximum(self.windows.starts[at], self.first_time[rows][groups])
        ends = np.minimum(self.windows.ends[at], self.last_time[rows][groups] + 1)
        limits = [] if self.windows.limits is None else [self.windows.limits[at]]
        return at, np.vstack([groups, starts, ends, *limits])


def _neighbours(extents: pl.DataFrame, rules: Rules) -> dict[int, set[int]]:
    """For each piece, the others that bear on its samples."""
    found: dict[int, set[int]] = defaultdict(set)
    for earlier, later in _overlapping(extents, rules.longest):
        found[earlier].add(later)
        if rules.cumulative or rules.preference is not None:
            found[later].add(earlier)
    if rules.cumulative:
        counter = ["participant", "counter"]
        ends = extents.group_by(*counter, "last_time").agg(before=pl.col("id")).sort("last_time")
        previous = extents.sort("first_time").join_asof(
            ends,
            left_on="first_time",
            right_on="last_time",
            by=counter,
            allow_exact_matches=False,
            check_sortedness=False,
        )
        for piece, other in previous.select("id", "before").explode("before").drop_nulls().unique().rows():
            found[piece].add(other)
    return {piece: found[piece] - {piece} for piece in extents["id"].unique()}


def _overlapping(extents: pl.DataFrame, margin: int) -> set[tuple[int, int]]:
    """The pairs of pieces whose times, for some participant, come within this margin. The earlier piece is first."""
    extents = extents.with_columns(pl.col("last_time") + margin)
    spans = extents.select("participant", "id", "first_time", "last_time").sort("participant", "first_time")
    groups, ids = spans["participant"].rle_id().to_numpy(), spans["id"].to_numpy().astype(np.int64)
    starts, ends = (ordered_keys(groups, spans[column].to_numpy()) for column in ("first_time", "last_time"))
    rows, reach = np.arange(spans.height), np.searchsorted(starts, ends, side="right")
    pairs: set[tuple[int, int]] = set()
    step = 1
    while len(rows := rows[rows + step < reach[rows]]):
        one, other = ids[rows], ids[rows + step]
        coded = np.unique(np.minimum(one, other) << 32 | np.maximum(one, other))
        pairs.update(zip((coded >> 32).tolist(), (coded & 0xFFFFFFFF).tolist(), strict=True))
        step += 1
    return pairs
