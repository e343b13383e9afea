"""Writes tables for other programs to read."""

from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import polars as pl

from dcee_pipeline.errors import PlanError

# A spreadsheet runs a cell that starts with one of these, unless it is just a number.
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_CSV_ROWS_AT_ONCE = 100_000


def write_arrow(table: pl.DataFrame | pl.LazyFrame, file: BinaryIO) -> None:
    # The oldest level avoids string views, which older Arrow readers refuse.
    table.lazy().sink_ipc(file, compression="zstd", compat_level=pl.CompatLevel.oldest(), record_batch_size=250_000)


def write_csv(table: pl.DataFrame, file: BinaryIO) -> None:
    """Write numbers at full precision, and text that a spreadsheet would run with a leading apostrophe."""
    headers = _escape_formulas(pl.Series(table.columns))
    columns = [_escape_formulas(column) if column.dtype == pl.String else column for column in table]
    escaped = pl.DataFrame([column.alias(header) for column, header in zip(columns, headers, strict=True)])
    # An empty table still gets one pass, which writes its header.
    for start in range(0, max(escaped.height, 1), _CSV_ROWS_AT_ONCE):
        rows = escaped.slice(start, _CSV_ROWS_AT_ONCE)
        text = rows.write_csv(include_header=start == 0, datetime_format="%Y-%m-%dT%H:%M:%S%.fZ")
        file.write(text.encode())


def _escape_formulas(text: pl.Series) -> pl.Series:
    would_run = text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)
    return pl.select(pl.when(would_run).then("'" + text).otherwise(text)).to_series()


def write_table(table: pl.DataFrame, path: Path) -> None:
    """Write a table in the format that the path's suffix names."""
    writers: dict[str, Callable[[pl.DataFrame, BinaryIO], None]] = {
        ".csv": write_csv,
        ".parquet": pl.DataFrame.write_parquet,
        ".arrow": write_arrow,
        ".feather": write_arrow,
        ".ipc": write_arrow,
    }
    write = writers.get(path.suffix.lower())
    if write is None:
        raise PlanError(f"Cannot tell a format from '{path.name}'. End the name with {', '.join(writers)}.")
    with path.open("wb") as file:
        write(table, file)
