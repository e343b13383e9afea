"""Finds which of a sensor file's cells are its samples' ids, times, values and lengths."""

import re

from dcee_pipeline.errors import raise_if_any
from dcee_pipeline.ingest.formats.raw_table import ID_IN_NAME, NO_CELL, RawTable, find_column, folded, no_such_column
from dcee_pipeline.ingest.sql_runner import statement
from dcee_pipeline.samples.sample_headers import ID_COLUMN, SEGMENT_COLUMN
from dcee_pipeline.study.source_keys import SensorSource
from dcee_pipeline.study.value_types import microseconds

_OPTIONAL_CELLS = ("end", "duration", "key", "prefer", "deleted")


def value_columns(table: RawTable, source: SensorSource, name: str) -> dict[int, int]:
    """Return each value column's position, and how long after the row's time its sample starts."""
    value = source.value_column
    if value is None:
        return {}
    if source.column_step:
        numbered = re.compile(re.escape(folded(value)) + r"(\d{1,5})")
        shifts = {}
        for position, column in enumerate(table.columns):
            match = numbered.fullmatch(folded(column))
            if match:
                shifts[position] = int(match[1]) * microseconds(source.column_step)
        if shifts:
            return shifts
    found = find_column(value, table.columns, name)
    return {} if found is None else {found: 0}


def stated_length(table: RawTable, source: SensorSource) -> int | None:
    """Return how long the file says that each sample lasts, in microseconds, if that overrules the source's `span`."""
    if source.end or source.duration or source.cumulative:
        return None
    if not table.stated_span or table.stated_span == source.span:
        return None
    return microseconds(table.stated_span)


def chosen_cells(table: RawTable, source: SensorSource, name: str) -> dict[str, str]:
    """Return the SQL of each column of the view `chosen`. A file without the value's column has empty samples."""
    chosen = {"participant": ID_IN_NAME, "time": NO_CELL, "value": "'1'"}
    chosen |= dict.fromkeys(_OPTIONAL_CELLS, "NULL::VARCHAR")
    if not table.columns:
        return chosen | {"participant": NO_CELL}
    for key, column in (("participant", ID_COLUMN), ("segment", SEGMENT_COLUMN)):
        if column in table.columns:
            chosen[key] = table.cells[table.columns.index(column)]
    length = stated_length(table, source)
    if length:
        chosen["duration"] = f"'{length / 1e6:f}'"
    problems = []
    keys = []
    for key, column in source.roles.items():
        if key == "value":
            places = list(value_columns(table, source, name))
        else:
            found = find_column(column, table.columns, name)
            places = [] if found is None else [found]
        cells = [table.as_duration(place) if key == "duration" else table.cells[place] for place in places]
        if key == "value" and not cells:
            chosen["value"] = NO_CELL
        elif not cells:
            problems.append(no_such_column(name, column, key, table.columns, table.records))
        elif key.startswith("key"):
            keys += cells
        else:
            chosen |= {f"{key}{index or ''}": cell for index, cell in enumerate(cells)}
    raise_if_any(problems)
    if len(keys) > 1:
        chosen["key"] = statement("samples/joined_key", cells=", ".join(keys))
    elif keys:
        chosen["key"] = keys[0]
    return chosen


def stored_columns(source: SensorSource, **needed: bool) -> list[str]:
    """Return the columns of SAMPLES: the source's own, and those that this file is found to need."""
    needed |= {key: key in source.roles for key in ("key", "prefer", "deleted")}
    needed["length"] = needed.get("length") or bool(source.end or source.duration)
    return ["line", "participant", "time", "is_naive", "value", *(name for name in sorted(needed) if needed[name])]
