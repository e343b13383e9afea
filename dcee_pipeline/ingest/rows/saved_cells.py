"""Saves a file's cells as text: all of them, or of a wide file only those in the columns that the plan uses."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from pathlib import Path

import polars as pl

from dcee_pipeline.checks.file_record import cut_off
from dcee_pipeline.errors import raise_if_any
from dcee_pipeline.ingest.formats.delimited import plain_start
from dcee_pipeline.ingest.formats.raw_table import (
    MOST_NARROW_COLUMNS,
    NO_CELL,
    RawTable,
    Reading,
    WideFileError,
    folded,
)
from dcee_pipeline.ingest.formats.text_lines import is_utf8
from dcee_pipeline.ingest.rows.file_rows import FileRows, choose
from dcee_pipeline.ingest.sql_runner import Connection, query, run
from dcee_pipeline.store.cache import Draft

COLUMNS_AT_ONCE = 250  # DuckDB holds 2,048 rows of each column that a query reads


def save_cells(
    draft: Draft, rows: FileRows, columns: Collection[str] | None, most_rows: int | None = None
) -> RawTable | None:
    """Save the table `cells`, without blank rows. It has `line`, and c0, c1, ... by the columns' positions.

    Only the named `columns` are saved. With None all are, unless the file is wide: the result is then None.
    `most_rows` limits the readers that go through the rows in Python.
    """
    target = draft.folder / "cells.parquet"
    with rows.reading(draft.scratch, draft.cache.scratch_folder) as whole_reading:
        reading = replace(whole_reading, most_rows=most_rows)
        if columns is None:
            narrow = replace(reading, most_columns=MOST_NARROW_COLUMNS)
            try:
                table = rows.keep_cells(narrow, rows.open(narrow), RawTable.every_cell, partial(_write_cells, target))
            except WideFileError:
                return None
        else:
            table = _save_columns(reading, rows, columns, target)
    raise_if_any(_broken_lines(table, rows.file.name), most=3)
    return table


def _save_columns(reading: Reading, rows: FileRows, columns: Collection[str], target: Path) -> RawTable:
    """Save these columns. The others are not read, unless it takes them to tell whether a row is blank."""
    needed = set(map(folded, rows.options.inputs_of([*rows.named, *columns])))
    in_part = replace(reading, needs=lambda column: folded(column) in needed)
    # DuckDB does not check the encoding of the cells that it skips. The quick reader of JSON knows only the keys of the
    # first row, and a table may gain a key later.
    is_plain_csv = plain_start(reading.path, reading.options, reading.wanted) is not None
    opened = rows.open(in_part, on_trust=is_plain_csv and is_utf8(reading.path))
    choice = partial(_cells_named, set(map(folded, columns)))
    table = rows.keep_cells(in_part, opened, choice, partial(_write_cells, target))

    ((row_count,),) = reading.connection.view("chosen").count("*").fetchall()
    saved_count = pl.scan_parquet(target, glob=False, hive_partitioning=False).select(pl.len()).collect().item()
    if saved_count < row_count:
        # A row with nothing in these columns is a fault to report if it has anything in another.
        in_full = rows.open(reading, on_trust=False)
        choose(reading, in_full, choice(in_full))
        cells = reading.connection.view("chosen").pl()
        cells.filter(_is_filled(reading, in_full, cells.height)).write_parquet(target)
    return table


def _cells_named(folded_names: set[str], table: RawTable) -> dict[str, str]:
    cells = {}
    for position, column in enumerate(table.columns):
        if folded(column) in folded_names:
            cells[f"c{position}"] = table.cells[position]
    return cells or {"c0": NO_CELL}


def _is_filled(reading: Reading, table: RawTable, row_count: int) -> pl.Series:
    """Return whether each row has any cell that is not missing."""
    is_filled = pl.repeat(False, row_count, eager=True)
    for first in range(0, len(table.cells), COLUMNS_AT_ONCE):
        some_cells = table.cells[first : first + COLUMNS_AT_ONCE]
        choose(reading, table, {f"c{position}": cell for position, cell in enumerate(some_cells)})
        is_filled |= query(reading.connection, "cells/filled_rows")["is_filled"]
        if is_filled.all():
            break
    return is_filled


def _write_cells(target: Path, connection: Connection) -> int:
    """Write the rows of the view `chosen` that are not blank, and return their number."""
    cells = connection.view("chosen").columns[1:]  # the first is the line
    cleaned = ", ".join(f"clean({cell})" for cell in cells)
    ((row_count,),) = run(connection, "cells/write_cells", {"target": str(target)}, {"cleaned": cleaned})
    return int(row_count)


def _broken_lines(table: RawTable, file: str) -> list[str]:
    """Return a fault for each line that is not a row."""
    faults = []
    for line, why in table.broken:
        if line == table.open_line:
            faults.append(cut_off(file, line))
        else:
            faults.append(f"{file}, line {line}: {why}. Mend or remove it.")
    return faults
