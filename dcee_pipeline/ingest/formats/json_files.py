"""Reads JSON Lines, JSON arrays, and JSON documents that have the rows somewhere inside."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from datetime import timedelta
from itertools import chain, islice
from typing import Any

from dcee_pipeline.errors import DataError, listing
from dcee_pipeline.ingest.formats.nested_records import (
    ANY_KEY,
    MAX_NESTING,
    ROOT,
    Number,
    Record,
    TooDeepError,
    flattened,
    likeliest_paths,
    records_at,
)
from dcee_pipeline.ingest.formats.python_rows import from_records
from dcee_pipeline.ingest.formats.raw_table import RawTable, Reading, header_score
from dcee_pipeline.ingest.formats.repeated_items import unread_repeats
from dcee_pipeline.ingest.formats.text_lines import MAX_LINE, TextLines

MAX_DOCUMENT = 200_000_000  # characters of a document, or of an array's item, which is held in memory whole
_BLOCK_CHARACTERS = 1 << 18
_ITEMS_TO_JUDGE = 100
_SPACE = re.compile(r"[\s\ufeff]*")
Item = tuple[int, Any]  # the number of a line, or a position in an array, and the value that is there


class KeyTwiceError(Exception):
    """An object has one key twice, and a parser would silently keep the last."""


def _checked_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        raise KeyTwiceError
    return members


DECODER = json.JSONDecoder(
    object_pairs_hook=_checked_object, parse_float=Number, parse_int=Number, parse_constant=Number
)


def read_json(reading: Reading) -> RawTable:
    """Read the rows at the source's `records`, or else where the file's first value seems to have them."""
    lines = TextLines(reading)
    rows = _JsonRows(reading, lines)
    try:
        table = from_records(reading, rows)
    except KeyTwiceError:
        raise DataError(f"{reading.name}, after line {rows.place}: an object has a key twice. Remove one.") from None
    except (TooDeepError, RecursionError):
        raise DataError(f"{reading.name} is nested deeper than the limit of {MAX_NESTING} levels.") from None
    if len(rows.spans) > 1:
        spans = listing(sorted(rows.spans))
        raise DataError(f"{reading.name} states several sample lengths ({spans}). Save each apart.")
    table.stated_span = next(iter(rows.spans), None)
    # A last line with no line end is whole if it parses, so it may be cut off only if it is broken.
    if rows.broken and rows.broken[-1][0] == lines.open_line:
        table.open_line = lines.open_line
    table.broken = rows.broken
    table.encoding = lines.encoding
    table.records = rows.path
    # A list of plain values is read whole through its own column, so none of its items is lost.
    inside_items = {column: count for column, count in rows.cell_counts.items() if not column.endswith("]")}
    table.unread_repeats = unread_repeats(inside_items, rows.path)
    table.outer_columns = rows.outer_columns
    return table


class _JsonRows:
    """Yields a file's numbered records, and keeps what it learns of the file on the way."""

    def __init__(self, reading: Reading, lines: TextLines) -> None:
        self._reading = reading
        self._lines = lines
        self.path = reading.options.records  # where each item has its rows; None if it is itself a row
        self.place = 0  # the line or position of the last item that was read
        self.broken: list[tuple[int, str]] = []
        self.spans: set[timedelta] = set()  # the lengths of a sample that the file states
        self.cell_counts: Counter[str] = Counter()  # by column
        self.outer_columns: set[str] = set()  # those that stand beside the rows, or above them

    def __iter__(self) -> Iterator[tuple[int, Record]]:
        for place, record in self._records():
            self.cell_counts.update(record.keys())
            yield place, record

    def _settle_path(self, items: Iterator[Item]) -> list[Item]:
        """Find where the items have their rows, and return the items that were read to find it.

        The first item decides, unless it lacks a wanted column and one soon after it has them all. Otherwise an empty
        list in a first row that has no value would be taken for the place of all the rows.
        """
        wanted = self._reading.wanted
        judged = []
        for place, item in islice(items, _ITEMS_TO_JUDGE):
            self.place = place
            judged.append((place, item))
            path = _found_path(self._reading, item)
            rows = [flattened(item)] if path is None else islice(records_at(item, path), _ITEMS_TO_JUDGE)
            has_wanted = header_score([column for row in rows for column in row], wanted) == len(wanted)
            if has_wanted or len(judged) == 1:
                self.path = path
            if has_wanted:
                break
        return judged

    def _records(self) -> Iterator[tuple[int, Record]]:
        items = _items(self._reading, self._lines, self.broken)
        judged = [] if self.path else self._settle_path(items)
        first_item = None
        count = 0
        for place, item in chain(judged, items):
            self.place = place
            if first_item is None:
                first_item = item
            if self.path is None:
                yield place, flattened(item)
                continue
            for record in records_at(item, self.path, outer=self.outer_columns):
                span = _stated_span(record, self.path)
                if span:
                    self.spans.add(span)
                count += 1
                yield count, record
        if first_item and self.path and not count:
            _require_path(self._reading.name, first_item, self.path)


def _stated_span(record: Record, path: str) -> timedelta | None:
    """Return the length of a sample, which Fitbit's Web API states beside the `dataset`."""
    count = record.get(f"{path}Interval", "")
    unit = record.get(f"{path}Type")
    if unit in ("second", "minute", "hour") and re.fullmatch(r"[1-9]\d{0,5}", count):
        return timedelta(**{f"{unit}s": int(count)})
    return None


def _found_path(reading: Reading, item: Any) -> str | None:
    """Return where an item has its rows, or None if it is itself a row. Stop if several places would do."""
    if not isinstance(item, dict):
        return None
    paths = likeliest_paths(item, reading.wanted)
    if len(paths) > 1:
        raise DataError(f"{reading.name} has such rows at {listing(paths)}. Choose one as the source's 'records'.")
    return paths[0]


def _require_path(file: str, document: Any, path: str) -> None:
    """Stop if a document lacks even the first key of the path. With that key, it merely has no rows."""
    first_key = path.split(".")[0]
    if first_key not in (*document, ANY_KEY, ""):
        likeliest = likeliest_paths(document, ())[0] or ROOT
        raise DataError(
            f"{file} has nothing at '{path}' (the source's 'records'). Its rows seem to be at '{likeliest}'."
        )


def _items(reading: Reading, lines: TextLines, broken: list[tuple[int, str]]) -> Iterator[Item]:
    """Return the items of an array, the documents of a file, or its lines. Lines that fail are added to `broken`."""
    filled_lines = filter(str.strip, lines.pieces())
    first = next(filled_lines, "")
    second = next(filled_lines, "")
    del filled_lines  # this closes the file before it is read again
    if first.lstrip(" \t\ufeff").startswith("["):
        return enumerate(_JsonStream(reading.name, lines, is_array=True), start=1)
    if _on_one_line(first) is not None:
        return _line_by_line(lines, broken)
    # Either a document spans several lines, or this is JSON Lines and its first line is broken.
    documents = enumerate(_JsonStream(reading.name, lines, is_array=False), start=1)
    try:
        first_document = list(islice(documents, 1))
    except DataError:
        is_lines = reading.suffix in (".jsonl", ".ndjson") or (second.startswith("{") and _on_one_line(second))
        if len(first) > MAX_LINE:
            raise DataError(
                f"{reading.name} is not a whole JSON document of up to {MAX_DOCUMENT:,} characters, and as JSON "
                f"Lines its first line is past the limit of {MAX_LINE:,}. If it is still being copied, wait for it."
            ) from None
        if not is_lines:
            raise
        return _line_by_line(lines, broken)
    return chain(first_document, documents)


def _on_one_line(line: str) -> dict[str, Any] | None:
    """Return the object that a line holds, or None if it holds anything else."""
    try:
        value = DECODER.decode(line.strip(" \t\n\ufeff"))
    except json.JSONDecodeError:
        return None
    return value if isinstance(value, dict) else None


def _line_by_line(lines: TextLines, broken: list[tuple[int, str]]) -> Iterator[Item]:
    for number, line in enumerate(lines, start=1):
        value = _on_one_line(line)
        if value is not None:
            yield number, value
        elif line.strip():
            broken.append((number, "the line is not one JSON object"))


class _JsonStream:
    """Yields an array's items, or documents one after another, without holding more than one in memory."""

    def __init__(self, file: str, lines: TextLines, is_array: bool) -> None:
        self._file = file
        self._is_array = is_array
        self._blocks = lines.chunks(_BLOCK_CHARACTERS)
        self._text = ""  # the part of the file that is held
        self._position = 0  # in that text, of the first character that is not yet parsed
        self._lines_before = 0  # that text
        self._has_ended = False

    def __iter__(self) -> Iterator[Any]:
        return self._array_items() if self._is_array else self._documents()

    def _documents(self) -> Iterator[Any]:
        while self._peek():
            yield self._value()

    def _array_items(self) -> Iterator[Any]:
        """Yield the items of an array, and of any arrays that follow it."""
        while self._peek():
            self._step_over("[")
            if self._peek() != "]":
                yield self._value()
                while self._peek() == ",":
                    self._position += 1
                    self._peek()
                    yield self._value()
            self._step_over("]")

    def _step_over(self, mark: str) -> None:
        """Step over the next character, which must be this one."""
        if self._peek() != mark:
            raise self._not_whole(self._position)
        self._position += 1

    def _peek(self) -> str:
        """Step over white space, and return the next character. At the end of the file, return an empty string."""
        while True:
            self._position = _SPACE.match(self._text, self._position).end()  # type: ignore[union-attr]
            if self._position < len(self._text):
                return self._text[self._position]
            if not self._read_more():
                return ""

    def _value(self) -> Any:
        """Parse the value that starts at the position, reading on until it is whole."""
        while True:
            try:
                value, end = DECODER.raw_decode(self._text, self._position)
            except json.JSONDecodeError as error:
                if self._has_ended:
                    raise self._not_whole(error.pos) from None
            else:
                # A number that reaches the end of the text may go on in the next block.
                if end < len(self._text) or self._has_ended:
                    self._position = end
                    return value
            self._read_more()

    def _read_more(self) -> bool:
        """Drop the parsed text and read on. Return whether there was any more to read."""
        unparsed = self._text[self._position :]
        if len(unparsed) > MAX_DOCUMENT:
            raise DataError(
                f"{self._file} has a JSON value past the limit of {MAX_DOCUMENT:,} characters. Export it in parts, "
                "as an array of rows, or as JSON Lines."
            )
        # The text is doubled each time, so that a long value is parsed only a few times.
        wanted = max(len(unparsed), _BLOCK_CHARACTERS)
        wanted = min(wanted, MAX_DOCUMENT + 1 - len(unparsed))
        blocks = [unparsed]
        added = 0
        while added < wanted and not self._has_ended:
            block = next(self._blocks, "")
            blocks.append(block)
            added += len(block)
            self._has_ended = not block
        self._lines_before += self._text.count("\n", 0, self._position)
        self._text = "".join(blocks)
        self._position = 0
        return added > 0

    def _not_whole(self, position: int) -> DataError:
        kind = "array" if self._is_array else "document"
        line = self._lines_before + self._text.count("\n", 0, position) + 1
        return DataError(
            f"{self._file} is not a whole JSON {kind}: see line {line}. If it is still being copied, wait for it."
        )
