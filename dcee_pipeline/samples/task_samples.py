"""Loads the samples of some participants, from the pieces that hold them, as sorted arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from dcee_pipeline.samples.extents import SAMPLES
from dcee_pipeline.samples.grouped_times import is_ordered, ordered_keys
from dcee_pipeline.samples.range_summaries import Floats, Integers
from dcee_pipeline.samples.sample_files import SampleFile, stored_samples

_NOT_WANTED = -1  # the member of a sample whose participant is not the task's
_LINE_COLUMN = 0  # its place in SAMPLES
_PARTICIPANT_COLUMN = 1


@dataclass(frozen=True)
class Piece:
    """Up to PIECE_SAMPLES of the samples of a parsed batch."""

    file: SampleFile = field(compare=False)  # its key stands for it
    file_key: str
    number: int
    # Each segment's place among all that a task loads. A later one overrules the repeats in an earlier one.
    origins: list[int]


@dataclass(frozen=True, kw_only=True)
class SampleRules:
    """What a sensor's samples mean."""

    span: int  # the length of a sample that has none of its own, in microseconds
    has_lengths: bool
    has_values: bool
    preference: tuple[str, ...] | None
    cumulative: bool | None
    margin: int  # how long before or after a sample another can start, and still outrank it

    @property
    def may_be_a_counter(self) -> bool:
        """Whether the plan leaves open that the values are running totals."""
        return self.cumulative is None and self.has_values


@dataclass(frozen=True)
class Samples:
    """Arrays with an element for each sample."""

    members: NDArray[Any]  # places in the task's list of participants
    times: Integers
    values: Floats  # NaN for an empty one
    lengths: Integers | None = None
    streams: NDArray[np.uint64] | None = None  # samples of different streams are never repeats of each other
    keys: NDArray[np.uint64] | None = None  # the part of a stream that is not its device
    ranks: Integers | None = None  # the lower wins an overlap
    origins: NDArray[np.int32] | None = None  # None if all are of one segment

    def __getitem__(self, rows: Any) -> "Samples":
        return Samples(**{name: array[rows] for name, array in self._arrays().items()})

    @classmethod
    def concatenate(cls, parts: Sequence["Samples"]) -> "Samples":
        """Return the samples of all the parts, which must have the same arrays."""
        return Samples(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0]._arrays()})

    def _arrays(self) -> dict[str, Any]:
        return {name: array for name, array in vars(self).items() if array is not None}

    def where(self, is_wanted: NDArray[np.bool_]) -> "Samples":
        """Return the wanted samples, with no copy if all are."""
        return self if is_wanted.all() else self[is_wanted]

    def sorted(self) -> "Samples":
        """Sort by member, time and stream. Repeats come in the order of their origins, and then of their lines."""
        samples = self
        if self.origins is not None and (self.origins[1:] < self.origins[:-1]).any():
            samples = self[np.argsort(self.origins, kind="stable")]
        if samples.streams is not None:
            return samples[np.lexsort((samples.streams, samples.times, samples.members))]
        # Exports nearly always keep each participant's samples in time order, which spares a full sort.
        if (samples.members[1:] < samples.members[:-1]).any():
            samples = samples[np.argsort(samples.members, kind="stable")]
        if not is_ordered(samples.members, samples.times):
            (keys,) = ordered_keys((samples.members, samples.times))
            samples = samples[np.argsort(keys, kind="stable")]
        return samples

    def is_last(self) -> NDArray[np.bool_]:
        """Return whether no repeat follows each of these sorted samples."""
        is_last = np.ones(len(self.times), bool)
        is_last[:-1] = (self.times[1:] != self.times[:-1]) | (self.members[1:] != self.members[:-1])
        if self.streams is not None:
            is_last[:-1] |= self.streams[1:] != self.streams[:-1]
        return is_last


def load_samples(
    pieces: Sequence[Piece], participants: list[str], starts: Integers, ends: Integers, rules: SampleRules
) -> Samples:
    """Return, sorted, at least each participant's samples from their time in `starts` to before that in `ends`."""
    member_of = {participant: member for member, participant in enumerate(participants)}
    if len(pieces) == 1:
        return _load_piece(pieces[0], member_of, rules, with_origins=len(pieces[0].origins) > 1).sorted()
    parts = []
    for piece in pieces:
        part = _load_piece(piece, member_of, rules, with_origins=True)
        is_needed = (part.times >= starts[part.members]) & (part.times < ends[part.members])
        parts.append(part.where(is_needed))
    return Samples.concatenate(parts).sorted()


def _load_piece(piece: Piece, member_of: dict[str, int], rules: SampleRules, with_origins: bool) -> Samples:
    entry = stored_samples(piece.file)
    stored = entry.record.stored
    piece_lines = entry.record.piece_lines
    lines = range(piece.number * piece_lines, (piece.number + 1) * piece_lines)
    optional_columns = [name for name in ("length", "key", "prefer", "segment") if name in stored]
    table = _read_row_groups(entry.folder / SAMPLES, lines, member_of, optional_columns)

    members = _members(table["participant"], member_of)
    samples = Samples(members, _numbers(table["time"]).view(np.int64), _numbers(table["value"]))
    is_wanted = members != _NOT_WANTED
    if "line" in table.column_names:
        is_wanted &= _numbers(table["line"]) // piece_lines == piece.number
    if with_origins:
        segments = _numbers(table["segment"]) if "segment" in stored else np.zeros(len(members), np.int8)
        samples = replace(samples, origins=np.array(piece.origins, np.int32)[segments])
    if rules.has_lengths:
        lengths = _numbers(table["length"]) if "length" in stored else np.full(len(members), rules.span)
        samples = replace(samples, lengths=lengths)
    if "key" in stored or "prefer" in stored:
        streams = pl.DataFrame({name: pl.Series(table[name]) for name in ("key", "prefer") if name in stored})
        samples = replace(samples, streams=streams.hash_rows().to_numpy())
        if rules.preference is not None:
            keys = streams["key"].hash().to_numpy() if "key" in stored else np.zeros(len(members), np.uint64)
            samples = replace(samples, keys=keys, ranks=_ranks(streams["prefer"], rules.preference))
    return samples.where(is_wanted)


def _read_row_groups(path: Path, lines: range, member_of: dict[str, int], optional_columns: Sequence[str]) -> pa.Table:
    """Read the row groups that may hold these lines of these participants. It has `line` if it has other lines too."""
    lowest_id = min(member_of)
    highest_id = max(member_of)
    with path.open("rb") as handle:
        metadata = pq.read_metadata(handle)
        groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
        line_ranges = [group.column(_LINE_COLUMN).statistics for group in groups]
        id_columns = [group.column(_PARTICIPANT_COLUMN) for group in groups]
        of_piece = [
            index for index, held in enumerate(line_ranges) if held.max >= lines.start and held.min < lines.stop
        ]
        wanted = [index for index in of_piece if _may_hold(id_columns[index].statistics, lowest_id, highest_id)]
        wanted = wanted or of_piece[:1]
        columns = ["participant", "time", "value", *optional_columns]
        if any(line_ranges[index].min < lines.start or line_ranges[index].max >= lines.stop for index in wanted):
            columns.append("line")
        # Ids are quickest read as a dictionary, which pyarrow can do only where they were written as one.
        as_dictionary = ["participant"] if all(column.has_dictionary_page for column in id_columns) else None
        file = pq.ParquetFile(handle, metadata=metadata, read_dictionary=as_dictionary)
        return file.read_row_groups(wanted, columns=columns, use_threads=False)


def _may_hold(statistics: Any, lowest_id: str, highest_id: str) -> bool:
    """Return whether a row group with these statistics of its ids may have one in this range."""
    if statistics is None or not statistics.has_min_max:
        return True
    lowest_cut_short = lowest_id.encode()[: len(statistics.max_raw)]  # as the statistics store a long id
    return bool(statistics.min_raw <= highest_id.encode() and lowest_cut_short <= statistics.max_raw)


def _members(ids: pa.ChunkedArray, member_of: dict[str, int]) -> NDArray[Any]:
    dtype = np.int16 if len(member_of) < 2**15 else np.int32  # numpy sorts 16-bit integers in linear time
    members = []
    for encoded in ids.dictionary_encode().chunks:
        distinct = np.array([member_of.get(one, _NOT_WANTED) for one in encoded.dictionary.to_pylist()], dtype)
        members.append(distinct[_numbers(encoded.indices)])
    return np.concatenate(members)


def _ranks(devices: pl.Series, preference: tuple[str, ...]) -> Integers:
    """Return each device's place in the preference, whatever its case. Those that are not listed come last."""
    rank_of: dict[str, int] = {}
    for rank, device in enumerate(preference):
        rank_of.setdefault(device.lower(), rank)
    return devices.str.to_lowercase().replace_strict(rank_of, default=len(preference), return_dtype=pl.Int64).to_numpy()


def _numbers(array: Any) -> NDArray[Any]:
    """Return an Arrow array as numpy's, with NaN for null. pyarrow's own conversion would import pandas."""
    return pl.Series(array).to_numpy()
