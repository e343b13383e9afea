"""Reads ActiLife's epochs. The ten lines above them say when each row starts, and what its cells are."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from itertools import chain

from dcee_pipeline.errors import DataError
from dcee_pipeline.ingest.formats.python_rows import Row, from_rows
from dcee_pipeline.ingest.formats.raw_table import RawTable, Reading

HEADER_LINES = 10
TIMESTAMP = "Timestamp"
_HOUR = timedelta(hours=1)
# The channels in the order that they are written, each with the bit of "Mode" that says it is there.
_CHANNELS = {"Axis1": 0, "Axis2": 4, "Axis3": 8, "Steps": 1, "HR": 2, "Lux": 16}


def is_actigraph(head: Sequence[str]) -> bool:
    """Return whether a file's first lines are ActiLife's."""
    if len(head) < HEADER_LINES:
        return False
    return "created by actigraph" in head[0].lower() and "---" in head[HEADER_LINES - 1][:5]


def was_misread(head: Sequence[str]) -> bool:
    """Return whether earlier releases took this file's times for UTC, or did not know it for ActiLife's."""
    if not is_actigraph(head):
        return False
    start = _start("".join(head[:HEADER_LINES]))
    cells = re.split(r'[,;\t"]', "".join(head[HEADER_LINES : HEADER_LINES + 2]).replace("\n", ","))
    return "Created By ActiGraph" not in head[0] or any(_is_start_marked_utc(cell, start) for cell in cells)


def delimiter_of(head: Sequence[str]) -> str:
    """Return the commonest delimiter below the header. It need not be a comma, if a spreadsheet saved the file."""
    return max(",;\t", key="".join(head[HEADER_LINES:]).count)


def read_epochs(reading: Reading, head: Sequence[str], rows: Iterator[Row]) -> RawTable:
    """Read the rows below the header, and give each a timestamp if it has none.

    The device counts elapsed time from its start, and does not follow a change of clocks.
    """
    header = "".join(head[:HEADER_LINES])
    names, rows = _names_and_rows(header, rows)
    stated_format = _stated(header, r"date format (\S+)")
    date_format = _strptime_format(stated_format)
    start = _start(header)
    epoch = _epoch_length(header)

    folded_names = [name.casefold() for name in names]
    if TIMESTAMP.casefold() in folded_names:
        time_position = folded_names.index(TIMESTAMP.casefold())
        rows = _without_false_utc(rows, time_position, start)
    else:
        if "date" in folded_names and "time" in folded_names:
            rows = _with_joined_times(rows, folded_names.index("date"), folded_names.index("time"), date_format)
        elif not epoch:
            raise DataError(
                f"{reading.name} has neither times nor an Epoch Period. Export epochs, or timestamps, from ActiLife."
            )
        elif start is None:
            raise DataError(
                f"{reading.name}: the start '{_stated_start(header)}' does not fit the date format '{stated_format}'. "
                "Export it again."
            )
        else:
            rows = _with_counted_times(rows, start, epoch)
        names = [TIMESTAMP, *names]
        time_position = 0

    jumps: set[timedelta] = set()
    table = from_rows(reading, names, _noting_jumps(rows, time_position, date_format, jumps))
    # Times that jump by an hour were put on the wall clock after the export.
    is_adjusted = epoch + _HOUR in jumps or epoch - _HOUR in jumps
    table.stated_span = epoch or None
    table.clock_set_at = None if is_adjusted else start
    return table


def _stated_start(header: str) -> str:
    """Return the header's Start Date and Start Time as they are written."""
    date = _stated(header, r"Start Date ([\d:/.-]+)")
    time = _stated(header, r"Start Time ([\d:/.-]+)")
    return f"{date} {time}"


def _start(header: str) -> datetime | None:
    """Return the wall clock at which the device started, or None if the header's format does not fit it."""
    return _moment(_stated_start(header), _strptime_format(_stated(header, r"date format (\S+)")))


def _is_start_marked_utc(cell: str, start: datetime | None) -> bool:
    """Return whether the cell is the header's start, which is local, with a Z after it."""
    text = cell.strip()
    return start is not None and text.endswith("Z") and _moment(text, "") == start


def _without_false_utc(rows: Iterator[Row], position: int, start: datetime | None) -> Iterator[Row]:
    """Yield the rows, without the Z of their timestamps if the first shows that they are local."""
    is_local = None
    for line, cells in rows:
        timestamp = "".join(cells[position : position + 1])  # a short row may lack it
        if is_local is None:
            is_local = _is_start_marked_utc(timestamp, start)
        if is_local and timestamp:
            yield line, [*cells[:position], timestamp.strip().removesuffix("Z"), *cells[position + 1 :]]
        else:
            yield line, cells


def _names_and_rows(header: str, rows: Iterator[Row]) -> tuple[list[str], Iterator[Row]]:
    """Return the columns' names, from the first row or else from the header, and the rows that hold data."""
    filled_rows = (row for row in rows if any(row[1]))
    first_row = next(filled_rows, None)
    if first_row is None:
        return _channels(header, []), filled_rows
    _, cells = first_row
    if re.match(r"\s*[A-Za-z]{2}", cells[0]):
        return [cell.strip() for cell in cells], filled_rows
    return _channels(header, cells), chain([first_row], filled_rows)


def _strptime_format(stated_format: str) -> str:
    """Return a format of dates such as M/d/yyyy as `strptime` spells it."""
    date_format = re.sub("M+", "%m", stated_format)
    date_format = re.sub("d+", "%d", date_format)
    return re.sub("y+", "%Y", date_format)


def _epoch_length(header: str) -> timedelta:
    """Return the header's Epoch Period, or zero if it states none."""
    period = _stated(header, r"Period.*?(\d{1,3}:\d\d:\d\d)") or "0:0:0"
    hours, minutes, seconds = map(int, period.split(":"))
    return timedelta(hours=hours, minutes=minutes, seconds=seconds)


def _with_counted_times(rows: Iterator[Row], start: datetime, epoch: timedelta) -> Iterator[Row]:
    """Put a timestamp before each row's cells, one epoch after that of the row before."""
    for number, (line, cells) in enumerate(rows):
        yield line, [str(start + number * epoch), *cells]


def _with_joined_times(rows: Iterator[Row], date: int, time: int, date_format: str) -> Iterator[Row]:
    """Put a timestamp before each row's cells, joined from those at the positions `date` and `time`."""
    for line, cells in rows:
        text = " ".join([*cells[date : date + 1], *cells[time : time + 1]])  # a short row may lack either
        yield line, [str(_moment(text, date_format) or text), *cells]


def _noting_jumps(rows: Iterator[Row], position: int, date_format: str, jumps: set[timedelta]) -> Iterator[Row]:
    """Yield the rows unchanged, and add to `jumps` the time from each to the next."""
    previous = None
    for line, cells in rows:
        text = cells[position] if position < len(cells) else ""
        moment = _moment(text, date_format)
        if previous and moment:
            jumps.add(moment - previous)
        previous = moment
        yield line, cells


def _channels(header: str, cells: Sequence[str]) -> list[str]:
    """Return the names that the header's Mode gives to a row's cells. Any further cells are numbered."""
    mode = _stated(header, r"Mode = (\d+)")
    names = [name for name, bit in _CHANNELS.items() if mode and int(mode) & bit == bit]
    if cells and not re.fullmatch(r"\s*-?\d+([.,]\d+)?([eE]\+?\d+)?\s*", cells[0]):
        names = ["Date", "Time", *names]
    if cells and len(names) > len(cells):
        names = []  # the mode does not describe these rows
    return names + [f"Column{position + 1}" for position in range(len(names), len(cells))]


def _stated(header: str, pattern: str) -> str:
    """Return the text of the pattern's group, or an empty string if the header does not have it."""
    match = re.search(pattern, header)
    return match[1] if match else ""


def _moment(text: str, date_format: str) -> datetime | None:
    """Parse a time in ISO form or in the header's format. Return None if it is in neither."""
    with suppress(ValueError):
        return datetime.fromisoformat(text).replace(tzinfo=None)
    with suppress(ValueError):
        return datetime.strptime(text, f"{date_format} %H:%M:%S")
    return None
