"""A text file's lines, whatever its encoding and line ends."""

import codecs
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from dcee_pipeline.errors import DataError
from dcee_pipeline.ingest.formats.raw_table import Reading
from dcee_pipeline.text_encoding import marked_encoding, undecodable, unmarked_encoding

MAX_LINE = 1_000_000
BLOCK_BYTES = 1 << 20  # a larger one takes new pages from the system each time, which triples the time


def blocks(path: Path) -> Iterator[bytes]:
    """Yield a file's bytes, a block at a time."""
    with path.open("rb") as file:
        while block := file.read(BLOCK_BYTES):
            yield block


def first_bytes(path: Path, count: int = 4_096) -> bytes:
    """Return the start of a file."""
    with path.open("rb") as file:
        return file.read(count)


def is_utf8(path: Path) -> bool:
    """Return whether the whole file is valid UTF-8."""
    try:
        for _ in codecs.iterdecode(blocks(path), "utf-8"):
            pass
    except UnicodeError:
        return False
    return True


def line_too_long(where: str) -> DataError:
    """Return the fault of a line that is past the limit."""
    return DataError(f"{where}: a line is longer than the limit of {MAX_LINE:,} characters. Is this a table?")


class TextLines:
    """Yields each line with a plain line end, and remembers a last line that had none."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self.open_line: int | None = None
        self.encoding = (
            marked_encoding(first_bytes(reading.path))
            or reading.options.encoding
            or unmarked_encoding(blocks(reading.path), reading.name)
        )

    def __iter__(self) -> Iterator[str]:
        for number, line in enumerate(self.pieces(), 1):
            if len(line) > MAX_LINE:
                raise line_too_long(f"{self._reading.name}, line {number}")
            if line[-1] != "\n":
                line = line.rstrip("\x1a")  # the end-of-file mark of DOS programs
                self.open_line = number if line.strip() else None
            yield line

    def pieces(self) -> Iterator[str]:
        """Yield the text, in lines or in parts of very long ones."""
        return self._read(lambda file: file.readline(MAX_LINE + 1))

    def chunks(self, size: int) -> Iterator[str]:
        """Yield the text, this many characters at a time."""
        return self._read(lambda file: file.read(size))

    def _read(self, read: Callable[[IO[str]], str]) -> Iterator[str]:
        try:
            with self._reading.path.open(encoding=self.encoding) as file:
                while piece := read(file):
                    yield piece
        except UnicodeError:
            raise undecodable(self._reading.name, self.encoding) from None


def count_bytes(path: Path, *texts: bytes) -> tuple[list[int], bytes]:
    """Return how often each text is in the file, and the file's last byte. A text is a line end, or holds none."""
    counts = [0] * len(texts)
    last_byte = b""
    with path.open("rb") as file:
        while block := file.read(BLOCK_BYTES):
            if len(texts) > 1:
                block += file.readline(MAX_LINE)  # so that no text is split between two blocks
            for position, text in enumerate(texts):
                counts[position] += _count_in_block(block, text)
            last_byte = block[-1:]
    return counts, last_byte


def _count_in_block(block: bytes, text: bytes) -> int:
    if len(text) > 1:
        return block.count(text)
    codes = np.frombuffer(block, np.uint8)  # numpy counts one byte faster than `bytes.count` does
    return int(np.count_nonzero(codes == text[0]))
