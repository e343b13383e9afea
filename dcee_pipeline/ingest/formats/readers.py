"""Chooses a reader from a file's first bytes."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from dcee_pipeline.errors import DataError
from dcee_pipeline.ingest.formats.delimited import read_delimited, read_on_trust
from dcee_pipeline.ingest.formats.excel import read_excel
from dcee_pipeline.ingest.formats.json_files import read_json
from dcee_pipeline.ingest.formats.parquet_and_arrow import read_arrow, read_parquet
from dcee_pipeline.ingest.formats.r_files import read_r_file
from dcee_pipeline.ingest.formats.raw_table import RawTable, Reading
from dcee_pipeline.ingest.formats.regular_json import read_json_on_trust
from dcee_pipeline.ingest.formats.statistics_files import STATISTICS_READERS, read_statistics_file
from dcee_pipeline.ingest.formats.text_lines import first_bytes
from dcee_pipeline.ingest.formats.xml_files import read_xml
from dcee_pipeline.text_encoding import marked_encoding


@dataclass(frozen=True)
class Format:
    """How to recognize one kind of file, and how to read it."""

    read: Callable[[Reading], RawTable]
    suffixes: tuple[str, ...]  # `dcee init` looks at such files
    start: bytes | None = None  # a pattern for the first bytes, in UTF-8 if they are text; None if the suffix decides
    read_on_trust: Callable[[Reading], RawTable | None] = lambda reading: None  # quicker, and checked by its caller


# The first that fits reads the file. One that none fits is delimited text.
FORMATS = (
    Format(read_statistics_file, tuple(STATISTICS_READERS)),
    Format(read_parquet, (".parquet",), b"PAR1"),
    Format(read_arrow, (".arrow", ".feather", ".ipc"), rb"ARROW1|\xff{4}"),
    Format(read_excel, (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), rb"PK\x03\x04|\xd0\xcf\x11\xe0"),
    Format(read_r_file, (".rds", ".rda", ".rdata"), rb"(RD[XA][23]\n)?(X\n\0\0\0[\2\3]|A\n[23]\n\d{6}\n\d{6}\n)"),
    Format(read_xml, (".xml",), rb"\s*<(\?xml|!DOCTYPE|!--|[A-Za-z][\w:.-]*(\s+[\w:.-]+=|>\s*<))"),
    Format(read_json, (), rb'\s*(\[\s*[{\[\]]|\{\s*["}])', read_json_on_trust),
    Format(read_json, (".json", ".jsonl", ".ndjson")),
)
_DELIMITED_SUFFIXES = (".csv", ".tsv", ".txt")
SUFFIXES = {*_DELIMITED_SUFFIXES, *(suffix for file_format in FORMATS for suffix in file_format.suffixes)}
_DELIMITED = Format(read_delimited, (), read_on_trust=read_on_trust)


def open_table(reading: Reading, on_trust: bool = True) -> RawTable:
    """Make the view `raw` of a file's cells. With `on_trust`, the caller must check any `expected_rows`."""
    file_format = _format_of(reading) if reading.options.header is None else _format_with_header(reading)
    trusted = file_format.read_on_trust(reading) if on_trust else None
    return trusted or file_format.read(reading)


def _format_with_header(reading: Reading) -> Format:
    """Return the format of a file whose source gives `header`, or raise a DataError if it has no such line."""
    file_format = _format_of(reading)
    if file_format.read in (read_delimited, read_excel):
        return file_format
    if file_format.read in (read_json, read_xml) and reading.suffix in _DELIMITED_SUFFIXES:
        return _DELIMITED  # what looks like JSON or XML is the text above the header
    raise DataError(
        f"{reading.name} is neither delimited text nor a workbook, so the source's 'header' cannot apply to it. "
        "Remove 'header', or narrow the 'path'."
    )


def _format_of(reading: Reading) -> Format:
    head = first_bytes(reading.path)
    starts = [head]
    encoding = marked_encoding(head)
    if encoding:
        starts.append(head.decode(encoding, errors="ignore").encode())
    for file_format in FORMATS:
        if file_format.start is None:
            fits = reading.suffix in file_format.suffixes
        else:
            fits = any(re.match(file_format.start, start) for start in starts)
        if fits:
            return file_format
    return _DELIMITED
