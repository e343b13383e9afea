"""Reads JSON whose rows all have the same keys. DuckDB does that many times faster than Python."""

import json
import re
from typing import Any

from dcee_pipeline.ingest.formats.json_files import DECODER, KeyTwiceError
from dcee_pipeline.ingest.formats.nested_records import TooDeepError, flattened
from dcee_pipeline.ingest.formats.raw_table import NO_CELL, RawTable, Reading, checked_header, folded, header_score
from dcee_pipeline.ingest.formats.text_lines import count_bytes, first_bytes
from dcee_pipeline.ingest.sql_runner import literal_path, run


def read_json_on_trust(reading: Reading) -> RawTable | None:
    """Hand DuckDB the file itself, if every row has the keys that the first one has. The caller checks the rest."""
    options = reading.options
    head = first_bytes(reading.path, 65_536)
    if reading.needs is None or options.records or options.encoding or not re.match(rb"\s*(\[\s*)?\{", head):
        return None
    try:
        first_record, _ = DECODER.raw_decode(head.decode(errors="ignore"), head.index(b"{"))
        first_row = flattened(first_record)
    except (json.JSONDecodeError, KeyTwiceError, TooDeepError, RecursionError):
        return None
    names = list(first_row)
    paths = {name: _keys_to(first_record, name) for name in names if reading.needs(name)}
    has_wanted = header_score(names, reading.wanted) == len(reading.wanted)
    if not paths or not all(paths.values()) or not has_wanted or not _has_distinct_keys(first_record):
        return None
    is_array = head.lstrip().startswith(b"[")
    row_count = _row_count(reading, [path[-1] for path in paths.values()], is_array)
    if row_count is None:
        return None

    outer_keys = list(dict.fromkeys(path[0] for path in paths.values()))
    cells = []
    pointers = []  # for each column, the JSON pointer to its value within that of its outer key
    for position, name in enumerate(names):
        path = paths.get(name, [])
        cell = f"c{outer_keys.index(path[0])}" if path else NO_CELL
        if len(path) > 1:
            cell = f"json_extract_string({cell}, getvariable('pointers')[{position + 1}])"
        cells.append(cell)
        pointers.append("".join(f"/{key}" for key in path[1:]))
    run(
        reading.connection,
        "formats/read_json",
        path=literal_path(reading.path),
        json={"format": "array" if is_array else "newline_delimited", "columns": dict.fromkeys(outer_keys, "VARCHAR")},
        pointers=pointers,
        filled={"names": ", ".join(f"c{index}" for index in range(len(outer_keys)))},
    )
    columns = checked_header(names, reading.name)
    return RawTable(columns, cells, expected_rows=row_count, first_row=list(first_row.values()), sparse=True)


def _has_distinct_keys(record: dict[str, Any]) -> bool:
    """Return whether DuckDB can tell a record's keys apart: none is empty, and no two differ only in letter case."""
    return all(record) and len(set(map(folded, record))) == len(record)


def _row_count(reading: Reading, keys: list[str], is_array: bool) -> int | None:
    """Return how often each key is in the file. Return None unless all agree, and in JSON Lines match the lines."""
    quoted_keys = [json.dumps(key, ensure_ascii=False).encode() for key in keys]
    all_counts, last_byte = count_bytes(reading.path, b"\n", *quoted_keys)
    line_ends, *counts = all_counts
    if not is_array:
        counts.append(line_ends if last_byte == b"\n" else line_ends + 1)
    return counts[0] if len(set(counts)) == 1 else None


def _keys_to(record: dict[str, Any], name: str) -> list[str]:
    """Return the keys that lead to a column's value, or none unless it is a plain value that a pointer can name."""
    keys = [name] if name in record else name.split(".")
    value: Any = record
    for key in keys:
        if not isinstance(value, dict) or key not in value:
            return []
        value = value[key]
    needs_escaping = re.search("[~/]", "".join(keys[1:]))
    return [] if isinstance(value, dict | list) or needs_escaping else keys


def _steps_to(record: dict[str, Any], name: str) -> list[str]:
    """The keys that lead to a plain value; none if it is anything else."""
    steps = [name] if name in record else name.split(".")
    value: Any = record
    for step in steps:
        value = value.get(step, []) if isinstance(value, dict) else []
    return [] if isinstance(value, dict | list) or re.search("[~/]", "".join(steps[1:])) else steps
