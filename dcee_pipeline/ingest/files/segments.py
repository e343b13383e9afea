"""Segments of text files, and how a batch of them is put before a parser as one file."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from dcee_pipeline.ingest.files.input_files import InputFile, stamp_of

_BLOCK_BYTES = 1 << 20
_LONGEST_FIRST_LINE = 1 << 20


@dataclass(frozen=True)
class Segment:
    """Whole lines of a file: its bytes from `start` up to `end`."""

    file: InputFile = field(compare=False)  # left out of cache keys, so that an append to it changes none
    start: int
    end: int
    # The hash of the file's first `end` bytes. A file's last segment thus has the file's own hash, and while a
    # segment's hash holds, so do those of all the segments before it.
    sha256: str

    @property
    def size(self) -> int:
        return self.end - self.start

    def first_line(self) -> bytes:
        with self.file.opened() as handle:
            handle.seek(self.start)
            return handle.readline(_LONGEST_FIRST_LINE)


@dataclass(frozen=True)
class Header:
    """What files must have in common to share a batch."""

    line: str  # as in the file, with any byte-order mark and its line end; empty for JSON Lines
    columns: tuple[str, ...] = ()  # those that the file has
    from_name: tuple[str, ...] = ()  # the columns that its path gives

    @property
    def size(self) -> int:
        return len(self.line.encode())


@dataclass(frozen=True)
class Batch:
    """Segments that are parsed as one task."""

    segments: tuple[Segment, ...]
    header: Header | None  # None for one file that is parsed whole, whatever its format

    @classmethod
    def whole(cls, file: InputFile) -> "Batch":
        """Return the batch that parses this file whole."""
        return cls((Segment(file, 0, file.size, file.sha256),), header=None)

    @property
    def size(self) -> int:
        return sum(segment.size for segment in self.segments)

    @property
    def is_all_of_one_file(self) -> bool:
        first = self.segments[0]
        first_row = self.header.size if self.header else 0
        return len(self.segments) == 1 and first.start == first_row and first.end == first.file.size

    @property
    def file_names(self) -> set[str]:
        return {segment.file.name for segment in self.segments}


def first_lines(file: InputFile, count: int) -> list[str] | None:
    """Return a file's first lines, or None unless they are UTF-8 and the file ends with a line end.

    Only such a file can be read in segments. A line that the file lacks is empty.
    """
    if file.member or not file.size:
        return None
    with suppress(OSError, UnicodeError), file.path.open("rb") as handle:
        lines = [handle.readline(_LONGEST_FIRST_LINE).decode() for _ in range(count)]
        handle.seek(file.size - 1)
        if handle.read(1) == b"\n" and lines[0].endswith("\n") and "\r" not in lines[0].removesuffix("\r\n"):
            return lines
    return None


def as_one_file(
    batch: Batch, path: Path, added_cells: Sequence[Mapping[str, str]] = ()
) -> tuple[InputFile, list[int]] | None:
    """Return a file with the batch's header and rows, and the number of lines in each segment.

    The file is written at `path`, unless the batch is all of a file as it stands. `added_cells` has the columns to put
    before each segment's own. The result is None if a segment ends inside a quoted cell or has a lone carriage return,
    since its lines then cannot be counted by their line feeds.
    """
    assert batch.header is not None
    header = batch.header
    first_file = batch.segments[0].file
    if batch.is_all_of_one_file and not any(added_cells):
        lines = _copy_lines(batch.segments[0], header, cells={}, target=None)
        return None if lines is None else (first_file, [lines])

    added_cells = added_cells or [{}] * len(batch.segments)
    line_counts = []
    with path.open("wb") as target:
        if header.line and added_cells[0]:
            target.write(_csv_prefix(list(added_cells[0])) + header.line.removeprefix("\ufeff").encode())
        else:
            target.write(header.line.encode())
        for segment, cells in zip(batch.segments, added_cells, strict=True):
            lines = _copy_lines(segment, header, cells, target)
            if lines is None:
                return None
            line_counts.append(lines)
    return replace(first_file, path=path, stamp=stamp_of(path)), line_counts


def _copy_lines(segment: Segment, header: Header, cells: Mapping[str, str], target: BinaryIO | None) -> int | None:
    """Copy a segment to `target`, if there is one. Return its number of lines, or None if that is in doubt."""
    is_csv = bool(header.line)
    lines = 0
    quotes = 0
    has_lone_return = False
    for block in _blocks(segment):
        codes = np.frombuffer(block, np.uint8)
        lines += int(np.count_nonzero(codes == ord("\n")))
        if is_csv and b'"' in block:
            quotes += int(np.count_nonzero(codes == ord('"')))
        if b"\r" in block:
            has_lone_return |= bool(((codes[:-1] == ord("\r")) & (codes[1:] != ord("\n"))).any())
        if target is not None:
            target.write(_with_cells(block, cells, is_csv) if cells else block)
    return None if quotes % 2 or has_lone_return else lines


def _blocks(segment: Segment) -> Iterator[bytes]:
    """Yield a segment in blocks that each end with a line."""
    with segment.file.opened() as handle:
        handle.seek(segment.start)
        while block := handle.read(max(0, min(_BLOCK_BYTES, segment.end - handle.tell()))):
            yield block if block.endswith(b"\n") else block + handle.readline()


def _with_cells(lines: bytes, cells: Mapping[str, str], is_csv: bool) -> bytes:
    """Put the cells at the start of each line."""
    if is_csv:
        prefix = _csv_prefix(list(cells.values()))
        return prefix + lines[:-1].replace(b"\n", b"\n" + prefix) + b"\n"
    opening = json.dumps(cells, ensure_ascii=False).removesuffix("}").encode(errors="surrogateescape")
    return (b"\n" + lines).replace(b"\n{", b"\n" + opening + b",")[1:]


def _csv_prefix(texts: list[str]) -> bytes:
    """Return these texts as cells that can stand before a line's own."""
    quoted = (text if text.isalnum() else '"' + text.replace('"', '""') + '"' for text in texts)
    return "".join(f"{cell}," for cell in quoted).encode(errors="surrogateescape")
