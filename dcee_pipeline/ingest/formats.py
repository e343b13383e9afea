"""Chooses a reader from a file's first bytes, and loads its cells."""

import gzip
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path, PurePath

import duckdb

from dcee_pipeline.encoding import marked_encoding
from dcee_pipeline.errors import DataError
from dcee_pipeline.ingest import binary_files
from dcee_pipeline.ingest.delimited import read_delimited, read_on_trust
from dcee_pipeline.ingest.files import InputFile
from dcee_pipeline.ingest.json_files import read_json
from dcee_pipeline.ingest.raw_table import RawTable, Reading
from dcee_pipeline.ingest.sql import connect, run, statement
from dcee_pipeline.ingest.text_lines import BLOCK_BYTES, first_bytes, line_too_long
from dcee_pipeline.study.sources import ReadOptions

_READERS_BY_START: dict[bytes, Callable[[Reading], RawTable]] = {
    b"PAR1": binary_files.read_parquet,
    b"ARROW1": binary_files.read_arrow,
    b"\xff\xff\xff\xff": binary_files.read_arrow,
    b"PK\x03\x04": binary_files.read_excel,
    b"\xd0\xcf\x11\xe0": binary_files.read_excel,
}
Choice = Callable[[RawTable], dict[str, str]]


@contextmanager
def reading_of(
    file: InputFile, options: ReadOptions, wanted: tuple[str, ...], scratch: Path, spill: Path
) -> Iterator[Reading]:
    """Read a file, and make sure that what was read is what was hashed."""
    try:
        with connect(spill) as connection:
            reading = Reading(connection, file.name, file.path, options, wanted, scratch)
            yield _unzipped(reading) if first_bytes(file.path, 2) == b"\x1f\x8b" else reading
    except duckdb.Error as error:
        cause = str(error).splitlines()[0]
        if re.search("No space left|Could not write|File too large|quota", cause):
            raise OSError(cause) from None
        raise DataError(f"{file.name} cannot be read ({cause[:200]}). Export it again.") from None
    finally:
        file.require_unchanged()


def _unzipped(reading: Reading) -> Reading:
    target = reading.working_file("unzipped")
    try:
        with gzip.open(reading.path) as source, target.open("wb") as copy:
            while block := source.read(BLOCK_BYTES):
                if len(block) == BLOCK_BYTES and not re.search(rb"[\r\n}]", block):
                    raise line_too_long(reading.name)
                copy.write(block)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise binary_files.damaged(reading.name, "gzip") from None
    return replace(reading, path=target)


def open_table(reading: Reading, on_trust: bool = True) -> RawTable:
    head = first_bytes(reading.path)
    suffix = PurePath(reading.name.lower().removesuffix(".gz")).suffix
    if suffix in binary_files.STATISTICS_READERS:
        return binary_files.read_statistics_file(reading, suffix)
    for start, read in _READERS_BY_START.items():
        if head.startswith(start):
            return read(reading)
    text = head.decode(marked_encoding(head) or "latin-1", errors="ignore")
    is_array = re.match(r"\s*\[\s*[{\]]", text) is not None
    if is_array or re.match(r'\s*\{\s*["}]', text) or suffix in (".jsonl", ".ndjson", ".json"):
        return read_json(reading, is_array)
    return (read_on_trust(reading) if on_trust else None) or read_delimited(reading)


def choose(reading: Reading, columns: dict[str, str]) -> None:
    """Make the view `chosen`: the line, and these columns under these names."""
    cells = ", ".join(f"{cell} AS {name}" for name, cell in columns.items())
    reading.connection.execute(statement("choose_cells").replace("{cells}", cells))


def load_cells(reading: Reading, table: RawTable, choice: Choice) -> RawTable:
    """Fill the table `cells` with the chosen columns, reading the file again if trusting it was a mistake."""
    choose(reading, choice(table))
    if table.expected_rows is None:
        run(reading.connection, "clean_cells")
        return table
    with suppress(duckdb.InvalidInputException, duckdb.ConversionException):
        if run(reading.connection, "clean_cells") == [(table.expected_rows, 0)]:
            return replace(table, expected_rows=None)
    return load_cells(reading, open_table(reading, on_trust=False), choice)
