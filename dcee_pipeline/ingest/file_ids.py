"""Reads which ids a source's file holds, on every row: also those that a run filters out or sets aside.

This is all that locks and erasure need to know of how files are read.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

from dcee_pipeline.errors import DataError
from dcee_pipeline.ingest.files.input_files import InputFile
from dcee_pipeline.ingest.formats.delimited import DELIMITERS
from dcee_pipeline.ingest.formats.raw_table import (
    ID_IN_NAME,
    NO_CELL,
    RawTable,
    Reading,
    find_column,
    folded,
    no_such_column,
)
from dcee_pipeline.ingest.formats.text_lines import TextLines
from dcee_pipeline.ingest.rows.file_facts import id_in_name
from dcee_pipeline.ingest.rows.file_rows import READ_KEYS, FileRows
from dcee_pipeline.ingest.sql_runner import Connection, run, set_variables
from dcee_pipeline.ingest.tables.participant_table import DEVICE_ID
from dcee_pipeline.store.cache import Cache
from dcee_pipeline.study.expressions import columns_in
from dcee_pipeline.study.source_keys import Source


@dataclass(frozen=True)
class FileIds:
    """The ids in a file, as it writes them: a device's id is not replaced by its owner's."""

    ids: frozenset[str] = frozenset()
    devices: frozenset[tuple[str, str]] = frozenset()  # of a participant table: each participant with each device
    is_complete: bool = True  # False if the file, or a row of it, could not be read


def ids_in_file(file: InputFile, source: Source, cache: Cache) -> FileIds:
    """Return the ids in one of a source's files. The cache only lends a folder to work in."""
    if not source.names_participants:
        return FileIds()
    try:
        found, other_sheets = _read_table(file, source, cache)
    except DataError:
        return FileIds(is_complete=False)
    # Another sheet's header need not be where the source's `header` says, so it is also looked for.
    for sheet, header in product(other_sheets, {source.header, None}):
        with suppress(DataError):  # a sheet without the column of ids is some other table
            in_sheet, _ = _read_table(file, source.model_copy(update={"sheet": sheet, "header": header}), cache)
            found = replace(found, ids=found.ids | in_sheet.ids)
    return found


def _read_table(file: InputFile, source: Source, cache: Cache) -> tuple[FileIds, list[str]]:
    """Return the ids in the table that the source reads, and the names of the file's other sheets."""
    # The filter's columns are still asked for, so that the same header and sheet are found as in a run.
    filter_columns = columns_in(source.where) if source.where else ()
    unfiltered = source.model_copy(update={"where": None})
    columns = (*source.roles.values(), *filter_columns)
    rows = FileRows.of(file, unfiltered.only(*READ_KEYS), columns)
    wanted = set(map(folded, rows.wanted))
    named_id = id_in_name(file, source)
    groups: list[tuple[str | None, list[str], int]] = []

    def count_by_id(connection: Connection) -> int:
        groups[:] = run(connection, "cells/rows_by_id", device_pattern=DEVICE_ID)
        return sum(count for participant, _, count in groups if participant is not None)

    with cache.scratch() as scratch, rows.reading(scratch, cache.scratch_folder) as whole:
        reading = replace(whole, needs=lambda column: folded(column) in wanted)
        if named_id:
            set_variables(reading.connection, id_in_name=named_id)
        id_cells = partial(_id_cells, source, file.name)
        table = rows.keep_cells(reading, rows.open(reading), id_cells, count_by_id)
        ids = {participant for participant, _, _ in groups if participant is not None}
        if table.broken:
            ids.update([named_id] if named_id else _likely_ids_of_broken_rows(reading, table, source))
    devices = {(owner, device) for owner, listed, _ in groups for device in listed if owner and device}
    is_complete = named_id is not None or not table.broken
    return FileIds(frozenset(ids), frozenset(devices), is_complete), table.sheets[1:]


def _id_cells(source: Source, file: str, table: RawTable) -> dict[str, str]:
    """Return the cells of the participant and of their devices, by their names in the view `chosen`."""
    cells = {"participant": ID_IN_NAME if source.participant_from_name else NO_CELL, "devices": NO_CELL}
    for key, column in source.roles.items():
        if key != "participant" and not key.startswith("devices"):
            continue
        position = find_column(column, table.columns, file)
        if position is not None:
            cells[key] = table.cells[position]
        elif table.columns and not table.sparse:
            raise DataError(no_such_column(file, column, key, table.columns, table.records))
    return cells


def _likely_ids_of_broken_rows(reading: Reading, table: RawTable, source: Source) -> Iterator[str]:
    """Yield what stands in the id's place on each line that is no whole row, such as one with a cell too many."""
    column = source.participant
    if column is None or table.encoding is None:
        return
    broken_lines = {line for line, _ in table.broken}
    position = find_column(column, table.columns, reading.name)
    if position is not None:
        position = table.cells.index(table.cells[position])  # a name such as `_2` is listed after the file's own
    json_value = rf'"{re.escape(column.rpartition(".")[2])}"\s*:\s*"?([^",}}]+)'
    for number, line in enumerate(TextLines(reading), start=1):
        if number not in broken_lines:
            continue
        if not table.is_csv:
            yield from (value.strip() for value in re.findall(json_value, line, re.IGNORECASE))
            continue
        has_open_quote = line.count('"') % 2 == 1
        text = line.replace('"', "") if has_open_quote else line
        cells = _split(text, [source.delimiter] if source.delimiter else DELIMITERS)
        if position is not None and position < len(cells):
            yield cells[position].strip()


def _split(line: str, delimiters: Sequence[str]) -> list[str]:
    """Return a line's cells, by the delimiter that gives the most."""
    splits = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for delimiter in delimiters]
    return max(splits, key=len)
