"""Divides a source's files into batches, so that a rerun parses little more than what has arrived.

The cache remembers each source's last batches. Those whose segments are still in their files are kept, and the rest of
the files' bytes make new batches. So the batches depend on earlier runs, and no result may depend on the batches: a
parser that cannot read one exactly as it would read the whole files must fall back to those.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import astuple, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from dcee_pipeline.ingest.files.input_files import InputFile, read_memo, write_memo
from dcee_pipeline.ingest.files.segments import Batch, Header, Segment
from dcee_pipeline.parallel import map_in_threads
from dcee_pipeline.store.cache import Cache
from dcee_pipeline.store.cache_keys import content_hash

BATCH_BYTES = 32 << 20
MOST_SEGMENTS = 5_000  # in a batch
# So few short files are quick to parse one by one, and a change in one then leaves the others alone.
FEW_FILES = 50
SHORT_FILE_BYTES = 1 << 20


class Reader:
    """Holds the batches of one source. Each row of each file is in exactly one of them.

    Parse `batches`, and call `fall_back` with the files of any that cannot be parsed as plain rows. Repeat that until
    all can, and then call `remember`.
    """

    def __init__(
        self,
        cache: Cache,
        source: str,
        files: Sequence[InputFile],
        header_of: Callable[[InputFile], Header | None],
        batch_bytes: int | None = None,
        shares_batches: bool = True,
    ) -> None:
        """`header_of` gives None for a file to parse whole. Without `shares_batches`, a batch has one segment."""
        self._cache = cache
        self._source = source
        self._files = {file.name: file for file in files}
        self._batch_bytes = batch_bytes or BATCH_BYTES
        self._small_bytes = self._batch_bytes // 8
        self._shares_batches = shares_batches
        has_many_short_files = sum(file.size < SHORT_FILE_BYTES for file in files) > FEW_FILES
        self._headers = {
            file.name: header_of(file) if has_many_short_files or file.size >= SHORT_FILE_BYTES else None
            for file in files
        }
        self.batches = self._completed(self._without_small_batches(self._still_valid()))

    def fall_back(self, names: Collection[str]) -> None:
        """Have these files parsed whole. The segments of other files that shared their batches are batched anew."""
        self._headers.update(dict.fromkeys(names))
        unaffected = [batch for batch in self.batches if batch.header is None or batch.file_names.isdisjoint(names)]
        self.batches = self._completed(unaffected)

    def remember(self) -> None:
        """Note the batches in the cache, for the next run to start from."""
        stored = [
            {
                "header": astuple(batch.header) if batch.header else None,
                "segments": [(one.file.name, one.start, one.end, one.sha256) for one in batch.segments],
            }
            for batch in self.batches
        ]
        write_memo(self._cache, _memo_path(self._cache, self._source), stored)

    def _still_valid(self) -> list[Batch]:
        """Return the remembered batches whose bytes are all still in their files."""
        remembered = []
        for stored in _remembered(self._cache, self._source):
            if all(name in self._files for name, *_ in stored["segments"]):
                segments = tuple(Segment(self._files[name], *rest) for name, *rest in stored["segments"])
                remembered.append(Batch(segments, _stored_header(stored["header"])))
        remembered = [batch for batch in remembered if self._may_keep(batch)]
        by_file = _segments_by_file(batch for batch in remembered if batch.header)
        intact_bytes = {name: segments[-1].end for name, segments in by_file.items()}
        in_doubt = {name: segments for name, segments in by_file.items() if not _is_proven(segments[-1])}
        intact_bytes.update(zip(in_doubt, map_in_threads(_intact_bytes, list(in_doubt.values())), strict=True))
        return [
            batch
            for batch in remembered
            if batch.header is None or all(one.end <= intact_bytes[one.file.name] for one in batch.segments)
        ]

    def _may_keep(self, batch: Batch) -> bool:
        """Say whether a remembered batch suits its files as they are now, as far as that shows without hashing."""
        if batch.header is None:
            (segment,) = batch.segments
            return segment.sha256 == segment.file.sha256
        if len(batch.segments) > 1 and not self._shares_batches:
            return False
        return all(self._headers[one.file.name] == batch.header and one.end <= one.file.size for one in batch.segments)

    def _without_small_batches(self, kept: list[Batch]) -> list[Batch]:
        """Drop the small batches that new rows can join. Otherwise each day would leave one more for ever."""
        growing = {segment.file.name for segment in self._gaps(kept)}
        growing_headers = {self._headers[name] for name in growing}

        def can_be_joined(batch: Batch) -> bool:
            if batch.header is None or batch.size >= self._small_bytes or len(batch.segments) >= MOST_SEGMENTS:
                return False
            return batch.header in growing_headers if self._shares_batches else bool(batch.file_names & growing)

        return [batch for batch in kept if not can_be_joined(batch)]

    def _gaps(self, kept: list[Batch]) -> Iterator[Segment]:
        """Yield the rows that these batches lack. A gap before a kept segment has no hash yet."""
        by_file = _segments_by_file(kept)
        for name, file in self._files.items():
            header = self._headers[name]
            if header is None:
                continue
            reached = header.size
            for segment in by_file.get(name, []):
                if segment.start > reached:
                    yield Segment(file, reached, segment.start, sha256="")
                reached = segment.end
            if reached < file.size:
                yield Segment(file, reached, file.size, file.sha256)

    def _completed(self, kept: list[Batch]) -> list[Batch]:
        """Return these batches, and after them new ones for all the rows that they lack."""
        gaps = list(self._gaps(kept))
        # Cutting costs a copy and a second hashing. It pays only where one file would keep the other cores waiting.
        longest_uncut = max(4 * self._batch_bytes, sum(gap.size for gap in gaps) // 4)
        to_hash = [gap for gap in gaps if gap.size > longest_uncut or not gap.sha256]
        segments = [gap for gap in gaps if gap.size <= longest_uncut and gap.sha256]
        for cut in map_in_threads(
            lambda gap: _cut(gap, self._batch_bytes if gap.size > longest_uncut else None), to_hash
        ):
            segments += cut
        numbers = {name: number for number, name in enumerate(self._files)}
        segments.sort(key=lambda segment: (numbers[segment.file.name], segment.start))

        batches = [*kept, *self._packed(segments)]
        in_batches = {segment.file.name for batch in batches for segment in batch.segments}
        return batches + [Batch.whole(file) for name, file in self._files.items() if name not in in_batches]

    def _packed(self, segments: list[Segment]) -> Iterator[Batch]:
        """Yield batches of these segments. One that is not small has its own, which spares marking its rows."""
        filling: dict[Header | None, list[Segment]] = defaultdict(list)
        filled_bytes: dict[Header | None, int] = defaultdict(int)
        for segment in segments:
            header = self._headers[segment.file.name]
            if segment.size >= self._small_bytes or not self._shares_batches:
                yield Batch((segment,), header)
                continue
            filling[header].append(segment)
            filled_bytes[header] += segment.size
            if filled_bytes[header] >= self._batch_bytes or len(filling[header]) >= MOST_SEGMENTS:
                del filled_bytes[header]
                yield Batch(tuple(filling.pop(header)), header)
        for header, rest in filling.items():
            yield Batch(tuple(rest), header)


def parsed_sizes(cache: Cache, source: str) -> dict[str, int]:
    """Return how long each file that was read in segments was then. `identify` hashes that much of it on the way."""
    sizes: dict[str, int] = {}
    for stored in _remembered(cache, source):
        for name, _, end, _ in stored["segments"] if stored["header"] else ():
            sizes[name] = max(end, sizes.get(name, 0))
    return sizes


def _stored_header(fields: Sequence[Any] | None) -> Header | None:
    """Return the header that was stored as JSON."""
    if fields is None:
        return None
    line, columns, from_name = fields
    return Header(line, tuple(columns), tuple(from_name))


def _memo_path(cache: Cache, source: str) -> Path:
    return cache.folder / f"batches-{content_hash(source)[:16]}.json"


def _remembered(cache: Cache, source: str) -> list[dict[str, Any]]:
    return read_memo(_memo_path(cache, source)) or []


def _segments_by_file(batches: Iterable[Batch]) -> dict[str, list[Segment]]:
    """Return each file's segments in the order of its bytes."""
    by_file = defaultdict(list)
    for batch in batches:
        for segment in batch.segments:
            by_file[segment.file.name].append(segment)
    for segments in by_file.values():
        segments.sort(key=lambda segment: segment.start)
    return by_file


def _is_proven(segment: Segment) -> bool:
    """Say whether the hashes at hand show that a file is unchanged up to this segment's end."""
    return segment.sha256 in (segment.file.sha256, segment.file.earlier_sha256)


def _intact_bytes(segments: list[Segment]) -> int:
    """Return the end of the last of a file's segments whose hash still holds, or 0."""
    hashes = segments[0].file.hashes_up_to([segment.end for segment in segments])
    intact = [segment.end for segment, sha256 in zip(segments, hashes, strict=True) if segment.sha256 == sha256]
    return max(intact, default=0)


def _cut(segment: Segment, size: int | None) -> list[Segment]:
    """Return the segment with its hash, and cut at line ends into ones of about `size` bytes if that is given."""
    bounds = {segment.start, segment.end}
    if size is not None:
        with segment.file.opened() as handle:
            for offset in range(segment.start + size, segment.end - size // 2, size):
                handle.seek(offset - 1)
                handle.readline()
                bounds.add(min(handle.tell(), segment.end))
    ordered = sorted(bounds)
    hashes = segment.file.hashes_up_to(ordered[1:])
    return [
        replace(segment, start=start, end=end, sha256=sha256)
        for (start, end), sha256 in zip(pairwise(ordered), hashes, strict=True)
    ]
