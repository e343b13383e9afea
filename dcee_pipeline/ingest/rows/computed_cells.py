"""Applies a source's `columns` and `where` to a file's cells."""

import duckdb

from dcee_pipeline.errors import DataError
from dcee_pipeline.ingest.formats.raw_table import (
    NO_CELL,
    RawTable,
    Reading,
    find_column,
    folded,
    no_such_column,
    tidy_name,
)
from dcee_pipeline.ingest.sql_runner import run, set_variables, statement
from dcee_pipeline.study.expressions import columns_in

# What DuckDB raises for a file that should not have been taken on trust.
MISREAD = (duckdb.InvalidInputException, duckdb.ConversionException)


def add_computed_cells(reading: Reading, table: RawTable) -> None:
    """Add the source's `columns` to the table, and its `where` as the verdict on each row."""
    options = reading.options
    cell_settings = {
        "sentinel_texts": list(options.missing_values),
        "sentinels": options.missing_numbers,
        "decimal": options.decimal or "",
        "writes_points": table.writes_points,
    }
    set_variables(reading.connection, reading=cell_settings)
    table.first_row = None
    for number, (name, sql) in enumerate(options.columns.items()):
        cell = f"computed{number}"
        _add_expression(reading, table, key=f"columns.{name}", sql=sql, result=cell)
        # A column of the same name loses that name, so that later keys find the computed one.
        table.columns = ["" if folded(column) == folded(name) else column for column in table.columns]
        table.columns.append(tidy_name(name))
        table.cells.append(cell)
    if options.where:
        table.verdict = "verdict"
        _add_expression(reading, table, key="where", sql=options.where, result=table.verdict)


def _add_expression(reading: Reading, table: RawTable, key: str, sql: str, result: str) -> None:
    """Add to the table's rows the cell `result`, computed by the expression at the source's `key`."""
    from dcee_pipeline.study.cell_expressions import for_duckdb

    aliases = {}
    inputs = []
    for index, name in enumerate(columns_in(sql)):
        position = find_column(name, table.columns, reading.name)
        if position is not None:
            cell = table.cells[position]
        elif table.sparse:
            cell = NO_CELL
            table.absent.append(name)
        else:
            raise DataError(no_such_column(reading.name, name, key, table.columns, table.records))
        aliases[name] = f"{result}_{index}"
        inputs.append(f"cell_value({cell}) AS {aliases[name]}")
    if inputs:
        table.rows = statement("cells/add_cells", cells=", ".join(inputs), rows=table.rows)

    is_condition = key == "where"
    expression = for_duckdb(sql, aliases, as_condition=is_condition)
    computed = statement("cells/verdict" if is_condition else "cells/computed_cell", **vars(expression))
    table.rows = statement("cells/add_cells", cells=f"{computed} AS {result}", rows=table.rows)


def count_filtered(reading: Reading, table: RawTable) -> bool:
    """Note in the table what `where` leaves out. Return False if the file was taken on trust and must be read again."""
    filled = {"rows": table.rows, "verdict": table.verdict}
    try:
        (totals,) = run(reading.connection, "cells/count_filtered", filled=filled)
    except MISREAD:
        if table.expected_rows is None:
            raise
        return False
    count, first_line, last_line, bad_line, bad_cell = totals
    if bad_cell is not None:
        if table.expected_rows is not None:
            return False  # the line may not be the true one
        raise DataError(
            f"{reading.name}, line {bad_line}: the source's 'where' needs a number or a time, not '{bad_cell[:80]}'. "
            "Mend the row, list the value under 'missing_values', or set 'decimal'."
        )
    table.filtered = [count, first_line, last_line] if count else None
    if table.expected_rows is not None:
        table.expected_rows -= count
    return True
