"""Tells from a sensor file's first lines whether it may be read in segments, and with which other files."""

import csv
import json
from contextlib import suppress

from dcee_pipeline.ingest.files.segments import Header, first_lines
from dcee_pipeline.ingest.formats.delimited import MOST_TRUSTED_COLUMNS
from dcee_pipeline.ingest.formats.nested_records import TooDeepError, flattened
from dcee_pipeline.ingest.formats.python_rows import label_rows
from dcee_pipeline.ingest.formats.raw_table import header_score, tidy_name
from dcee_pipeline.ingest.rows.file_rows import LINE_COLUMN, FileRows
from dcee_pipeline.samples.sample_hints import may_hold_lengths
from dcee_pipeline.study.source_keys import SensorSource

# The columns that a batch of several segments gains: each row's segment, and the id that its file's name gives.
SEGMENT_COLUMN = "__segment"
ID_COLUMN = "__id"
_SUFFIXES = (".csv", ".txt", ".jsonl", ".ndjson", ".json")


class PlainHeaders:
    """Judges a source's files. Thousands may share a header, which is judged once."""

    def __init__(self, source: SensorSource) -> None:
        self._source = source
        self._verdicts: dict[Header, bool] = {}
        self._may_be_plain = (
            not source.column_step
            and source.header is None
            and source.decimal != ","
            and source.delimiter in (None, ",")
            and source.encoding in (None, "utf-8")
            and source.time_format != "excel"
            and LINE_COLUMN not in source.inputs_of(source.roles.values())
        )

    def of(self, rows: FileRows) -> Header | None:
        """Return the file's header, or None if it must be parsed whole."""
        if not self._may_be_plain or not rows.file.name.lower().endswith(_SUFFIXES):
            return None
        lines = first_lines(rows.file, 3)
        if lines is None:
            return None
        is_json = lines[0].startswith('{"')
        columns = self._json_columns(lines[0]) if is_json else self._csv_columns(lines)
        if columns is None:
            return None
        header = Header(line="" if is_json else lines[0], columns=columns, from_name=tuple(rows.from_name))
        if header not in self._verdicts:
            self._verdicts[header] = self._suits_source(header, rows.wanted)
        return header if self._verdicts[header] else None

    def _json_columns(self, line: str) -> tuple[str, ...] | None:
        return None if self._source.records or self._source.encoding else json_columns(line)

    def _csv_columns(self, lines: list[str]) -> tuple[str, ...] | None:
        with suppress(csv.Error):
            columns = _cells(lines[0].removeprefix("\ufeff"))
            # Rows of labels under the header are not data, but a `where` could count them as filtered out.
            has_labels = self._source.where and label_rows(columns, [_cells(line) for line in lines[1:] if line])
            return None if has_labels or len(columns) > MOST_TRUSTED_COLUMNS else tuple(columns)
        return None

    def _suits_source(self, header: Header, wanted: tuple[str, ...]) -> bool:
        columns = list(map(tidy_name, header.columns))
        has_wanted_columns = 1 < len(wanted) == header_score(columns, wanted)
        has_reserved_name = SEGMENT_COLUMN in columns or ID_COLUMN in columns
        # Lengths are looked for in a file's first rows, which most segments lack.
        has_lengths = may_hold_lengths([*columns, *header.from_name, *self._source.columns], self._source)
        return has_wanted_columns and not has_reserved_name and not has_lengths


def json_columns(line: str | bytes) -> tuple[str, ...] | None:
    """Return the columns of a line of JSON Lines, or None if it is no object."""
    with suppress(ValueError, TooDeepError, RecursionError):
        record = json.loads(line, parse_float=str, parse_int=str, parse_constant=str)
        return tuple(flattened(record)) if isinstance(record, dict) else None
    return None


def _cells(line: str) -> list[str]:
    return next(csv.reader([line], strict=True), [])
