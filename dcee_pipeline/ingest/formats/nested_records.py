"""Finds the rows in nested documents, and names their values as columns: `value.bpm`, `value[0].intVal`."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

from dcee_pipeline.ingest.formats.raw_table import header_score

MAX_NESTING = 32
MOST_INDEXED = 20  # items of a list that get a column of their own
ROOT = "."  # the path of the document itself
ANY_KEY = "*"  # in a path, it stands for every key of an object
KEY_COLUMN = "_key"  # holds the key under which a row was found
Record = dict[str, str]  # a row's cells, by their columns
# The keys under which MongoDB and Firestore wrap a single value.
_WRAPPER_KEY = re.compile(r"\$(oid|uuid|number\w+)|(timestamp|string|integer|double|boolean|null)Value")


class Number(str):
    """A JSON number, as it was written."""


class TooDeepError(Exception):
    """The document is nested past MAX_NESTING."""


def flattened(value: Any, name: str = "", depth: int = 0) -> Record:
    """Return a value's cells, each named by its path. `name` is the path of the value itself."""
    if depth > MAX_NESTING:
        raise TooDeepError
    text = _scalar(value)
    if text is not None:
        return {name or "value": text}
    cells: Record = {}
    if isinstance(value, dict):
        parts = [(f"{name}.{key}" if name else key, inner) for key, inner in value.items()]
    else:
        parts = [(f"{name}[{index}]", inner) for index, inner in enumerate(value[:MOST_INDEXED])]
    # A row's own nested value is also kept whole, as one cell of JSON. So is a list of samples at any depth.
    if name and (depth == 1 or _is_flat_list(value)):
        cells[name] = _as_json(value, depth)
    for inner_name, inner in parts:
        if isinstance(inner, str):
            cells[inner_name] = inner
        else:
            cells |= flattened(inner, inner_name, depth + 1)
    return cells


def _is_flat_list(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(item, dict | list) for item in value)


def _scalar(value: Any) -> str | None:
    """Return a single value's text. Return None for a list or an object, unless it is how a database wraps a value."""
    if isinstance(value, str):
        return value
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list) or not 0 < len(value) < 4:
        return None
    key, inner = next(iter(value.items()))
    is_only_key = len(value) == 1
    if is_only_key and key == "$date":
        text = _scalar(inner) or ""
        return f"{text[:-3]}.{text[-3:]}" if text.isdecimal() else text  # milliseconds become seconds
    if is_only_key and _WRAPPER_KEY.fullmatch(key):
        return _scalar(inner)
    if value.get("__datatype__") == "timestamp" or (is_only_key and key == "__time__"):
        return _scalar(value.get("value", inner))
    return _epoch_seconds(value)


def _epoch_seconds(value: dict[str, Any]) -> str | None:
    """Return the seconds since 1970, if the object is a timestamp in seconds and nanoseconds."""
    parts = {key.lstrip("_"): part for key, part in value.items() if part != "firestore/timestamp/1.0"}
    if parts.keys() in ({"seconds", "nanoseconds"}, {"seconds", "nanos"}):
        seconds = parts.pop("seconds")
        (nanoseconds,) = parts.values()
        with suppress(TypeError, ValueError, OverflowError):
            return f"{int(float(seconds))}.{int(float(nanoseconds)):09}"
    return None


def _as_json(value: Any, depth: int) -> str:
    """Return a value as JSON, with its numbers as they were written."""
    if depth > MAX_NESTING:
        raise TooDeepError
    if isinstance(value, list):
        items = [_as_json(item, depth + 1) for item in value]
        return "[" + ",".join(items) + "]"
    if isinstance(value, dict):
        members = [f"{_as_json(key, 0)}:{_as_json(inner, depth + 1)}" for key, inner in value.items()]
        return "{" + ",".join(members) + "}"
    return value if isinstance(value, Number) else json.dumps(value, ensure_ascii=False)


def records_at(document: Any, path: str, name: str = "", outer: set[str] | None = None) -> Iterator[Record]:
    """Yield the rows at a dotted path. `name` is the part of the path that led to this document.

    Every item of a list on the way is followed, and the values that stand beside the path join each row. Their
    columns are added to `outer`.
    """
    if path in ("", ROOT):
        yield from _own_records(document)
    elif isinstance(document, list):
        for item in document:
            yield from records_at(item, path, name, outer)
    elif isinstance(document, dict):
        step, _, rest = path.partition(".")
        if step == ANY_KEY:
            numbered_column = f"{KEY_COLUMN}{name.count(ANY_KEY) + 1}"
            for key, inner in document.items():
                keys: Record = {KEY_COLUMN: key, numbered_column: key}
                for row in records_at(inner, rest, f"{name}{ANY_KEY}.", outer):
                    yield keys | row
            return
        # A key may itself have dots in it, so the longest key that starts the path is followed.
        fitting_keys = [key for key in document if f"{path}.".startswith(f"{key}.")]
        if fitting_keys:
            key = max(fitting_keys, key=len)
            beside = flattened({name + other: value for other, value in document.items() if other != key}, depth=1)
            if outer is not None:
                outer.update(beside)
            for row in records_at(document[key], path[len(key) + 1 :], f"{name}{key}.", outer):
                yield beside | row


def _own_records(document: Any) -> Iterator[Record]:
    """Yield the rows of a list or of a keyed table. Any other value but null is one row."""
    if isinstance(document, dict) and _is_keyed(document, is_named=True):
        for key, row in document.items():
            yield {KEY_COLUMN: key} | flattened(row)
    elif isinstance(document, list):
        yield from map(flattened, document)
    elif document is not None:
        yield flattened(document)


def _is_keyed(value: dict[str, Any], is_named: bool = False) -> bool:
    """Return whether an object is a table whose keys are ids or times, and not one row.

    `is_named` says that a path leads to it. Its rows then need not share a key.
    """
    rows = list(islice(value.values(), 20))
    if all(isinstance(row, dict) and _scalar(row) is None for row in rows):
        return is_named or (bool(rows) and all(row.keys() & rows[0].keys() for row in rows))
    return all(re.fullmatch(r"[\d\W_TZ]+", key) for key in islice(value, 20))


class _PathFit(NamedTuple):
    """How well the rows at a path fit a source. The better fit compares as greater."""

    wanted_columns: int
    rows: int


def likeliest_paths(document: Any, wanted: Sequence[str]) -> list[str | None]:
    """Return the paths whose rows have most of the wanted columns. None means that the document is itself a row."""
    fits = _path_fits(document, wanted)
    if not wanted:
        return [_largest_table(document, fits)]
    most_columns = max((fit.wanted_columns for fit in fits.values()), default=0)
    if most_columns < len(wanted):
        empty = [path for path, fit in fits.items() if not fit.rows]
        if empty:
            return empty[:1]  # this is an export of a day with no rows
        if len(fits) > 1:
            return [max(fits, key=lambda path: fits[path])]  # the error about its columns will help most
    best = [path for path, fit in fits.items() if fit.wanted_columns == most_columns]
    if None in best:
        return [None]
    # A deeper list sees its parents' columns, so the shallower one is meant.
    return [path for path in best if not any(str(path).startswith(f"{parent}.") for parent in best)]


def _path_fits(document: Any, wanted: Sequence[str]) -> dict[str | None, _PathFit]:
    """Return the fit of each path that could hold rows, judged by its first rows."""
    fits: dict[str | None, _PathFit] = {}
    if isinstance(document, dict):
        fits[None] = _PathFit(wanted_columns=header_score(list(flattened(document)), wanted), rows=1)
    for path in dict.fromkeys(_table_paths(document, path="", depth=0)):
        rows = list(islice(records_at(document, path), 1_000))
        columns = [name for row in rows[:100] for name in row]
        fits[path] = _PathFit(wanted_columns=header_score(columns, wanted), rows=len(rows))
    return fits


def _largest_table(document: Any, fits: dict[str | None, _PathFit]) -> str | None:
    """Return the path with the most rows, and of those the shortest. Return None if the document is itself a row."""
    # An object with several plain values is a row, even if it also holds a short list.
    is_row = isinstance(document, dict) and sum(_scalar(value) is not None for value in document.values()) > 3
    sizes = {path: fit.rows for path, fit in fits.items() if path and (fit.rows > MOST_INDEXED or not is_row)}
    return max(sizes, key=lambda path: (sizes[path], -len(path)), default=None)


def _table_paths(value: Any, path: str, depth: int) -> Iterator[str]:
    """Yield the path of each list of rows and each keyed table in a value, perhaps more than once."""
    if depth > 6:
        return
    if isinstance(value, list):
        if not value or isinstance(value[0], dict | list):
            yield path or ROOT
        for item in value[:5]:
            if isinstance(item, dict) and not _is_keyed(item):
                yield from _table_paths(item, path, depth + 1)
    elif isinstance(value, dict) and _scalar(value) is None:
        is_keyed = bool(value) and _is_keyed(value)
        if is_keyed:
            yield path or ROOT
        for key, inner in islice(value.items(), 100):
            is_id_or_time = is_keyed and len(value) > 1 and re.search(r"\d", key)
            step = ANY_KEY if is_id_or_time else key
            yield from _table_paths(inner, f"{path}.{step}" if path else step, depth + 1)
