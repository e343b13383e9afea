"""Writes a database's rows as text, so that each value reads as it does from a file.

An array or an object is spelled and named as in a JSON file: it is one cell, and each value in it has a column too.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from dcee_pipeline.ingest.formats.nested_records import Number, Record, TooDeepError, flattened
from dcee_pipeline.ingest.formats.raw_table import MAX_COLUMNS, checked_header, folded, tidy_name

MOST_INNER_COLUMNS = 500  # for one column; objects whose keys are ids or times would have no end of them
_INNER_BATCH_ROWS = 10_000
_NESTED = (list, tuple, dict)
_DECODER = json.JSONDecoder(parse_float=Number, parse_int=Number, parse_constant=Number)


def json_value(text: str | bytes) -> Any:
    """Return the value of a JSON cell, with its numbers as they were written. What cannot be parsed stays text."""
    text = text if isinstance(text, str) else text.decode()
    try:
        return _DECODER.decode(text)
    except (json.JSONDecodeError, RecursionError):
        return text


def write_as_text(header: Sequence[str], batches: Iterable[Sequence[Sequence[Any]]], target: Path) -> None:
    """Write batches of rows to a Parquet file in which every column is text. Working files go beside it."""
    names = checked_header(header, "The query")
    schema = pa.schema((name, pa.string()) for name in names)
    inner = _InnerColumns()
    inner_path = target.with_name("inner.jsonl")  # a line for each row; the columns are known only after the last
    with target.open("wb") as file, pq.ParquetWriter(file, schema) as writer, inner_path.open("w") as inner_file:
        for rows in batches:
            columns, records = _batch_as_text(names, rows, inner)
            writer.write_batch(pa.record_batch(columns, schema=schema))
            for row in range(len(rows)):
                inner_file.write(json.dumps(records[row]) + "\n" if row in records else "{}\n")
    added = inner.beside(names)
    if added:
        _add_columns(target, added, inner_path)


def _batch_as_text(
    names: Sequence[str], rows: Sequence[Sequence[Any]], inner: "_InnerColumns"
) -> tuple[list[list[str | None]], dict[int, Record]]:
    """Return the cells of each column, and the inner cells of each row that has a nested value."""
    columns = []
    records: dict[int, Record] = defaultdict(dict)
    for name, values in zip(names, zip(*rows, strict=True), strict=True):
        cells: list[str | None] = []
        for row, value in enumerate(values):
            if isinstance(value, _NESTED):
                whole, parts = _nested_cells(value)
                cells.append(whole)
                records[row] |= inner.named(name, parts)
            else:
                cells.append(None if value is None else _text(value))
        columns.append(cells)
    return columns, records


def _text(value: Any) -> str:
    """Return a single value's text. Bytes are text if they are UTF-8, as in Parquet, and otherwise hexadecimal."""
    if not isinstance(value, bytes):
        return str(value)
    with suppress(UnicodeDecodeError):
        return value.decode()
    return f"\\x{value.hex()}"


def _as_parsed_json(value: Any) -> Any:
    """Return a driver's value as the reader of JSON files would have it."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, int | float | Decimal):
        return Number(value)
    if isinstance(value, list | tuple):
        return [_as_parsed_json(item) for item in value]
    if isinstance(value, dict):
        return {_text(key): _as_parsed_json(item) for key, item in value.items()}
    return _text(value)


def _nested_cells(value: Any) -> tuple[str, Record]:
    """Return a nested value's own text, and the cells inside it by their paths, such as `.bpm` and `[0]`."""
    try:
        cells = flattened(_as_parsed_json(value), "$", depth=1)
    except (TooDeepError, RecursionError):
        return json.dumps(value, default=_text), {}
    whole = cells.pop("$")
    return whole, {path[1:]: cell for path, cell in cells.items()}


class _InnerColumns:
    """The columns that nested values have named so far. Names that differ only in letter case are one column."""

    def __init__(self) -> None:
        self._spellings: dict[str, dict[str, str]] = defaultdict(dict)  # by the outer column, then the folded name
        self._ambiguous: set[str] = set()  # the folded names that one value has twice

    def named(self, column: str, parts: Record) -> Record:
        """Take in the cells inside one value of a column, and return them by their folded names."""
        spellings = self._spellings[column]
        if not column or len(spellings) > MOST_INNER_COLUMNS:
            return {}
        record: Record = {}
        for path, cell in parts.items():
            name = tidy_name(column + path)
            key = folded(name)
            if key in record:
                self._ambiguous.add(key)
            record[key] = cell
            # The least spelling is kept, so that the order of the rows does not decide it.
            spellings[key] = min(name, spellings.get(key, name))
        return record

    def beside(self, names: Sequence[str]) -> dict[str, str]:
        """Return the columns to add to those of the query, each by its folded name. The query's own come first."""
        taken = self._ambiguous.union(map(folded, names))
        added: dict[str, str] = {}
        for _, spellings in sorted(self._spellings.items()):
            if len(spellings) <= min(MOST_INNER_COLUMNS, MAX_COLUMNS - len(names) - len(added)):
                added |= {key: name for key, name in sorted(spellings.items()) if key not in taken}
        return added


def _add_columns(target: Path, added: dict[str, str], inner_path: Path) -> None:
    """Write the file again, with the inner columns after its own."""
    widened = target.with_name("widened")
    with target.open("rb") as file, pq.ParquetFile(file) as table, inner_path.open() as inner_file:
        schema = pa.schema((name, pa.string()) for name in [*table.schema_arrow.names, *added.values()])
        with widened.open("wb") as copy, pq.ParquetWriter(copy, schema) as writer:
            for batch in table.iter_batches(_INNER_BATCH_ROWS):
                records = [json.loads(line) for line in islice(inner_file, len(batch))]
                columns = [pa.array([record.get(key) for record in records], pa.string()) for key in added]
                writer.write_batch(pa.record_batch([*batch.columns, *columns], schema=schema))
    widened.replace(target)
