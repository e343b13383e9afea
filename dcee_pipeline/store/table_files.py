"""Writes tables for other programs to read."""

from pathlib import Path
from typing import BinaryIO

import polars as pl

from dcee_pipeline.errors import PlanError

# A spreadsheet runs a cell that starts with one of these, unless it is just a number.
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def write_arrow(table: pl.DataFrame | pl.LazyFrame, file: BinaryIO) -> None:
    # The oldest level avoids string views, which older Arrow readers refuse.
    table.lazy().sink_ipc(file, compression="zstd", compat_level=pl.CompatLevel.oldest(), record_batch_size=250_000)


def write_csv(table: pl.DataFrame, file: BinaryIO) -> None:
    """Numbers keep full precision. Text that a spreadsheet would run gets a leading apostrophe."""
    names = _inert(pl.Series(table.columns))
    columns = [(_inert(column) if column.dtype == pl.String else column) for column in table]
    safe = pl.DataFrame([column.alias(name) for column, name in zip(columns, names, strict=True)])
    for start in range(0, max(safe.height, 1), 100_000):
        text = safe.slice(start, 100_000).write_csv(include_header=not start, datetime_format="%Y-%m-%dT%H:%M:%S%.fZ")
        file.write(text.encode())


def _inert(text: pl.Series) -> pl.Series:
    runs = text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)
    return pl.select(pl.when(runs).then("'" + text).otherwise(text)).to_series()


def write_table(table: pl.DataFrame, path: Path) -> None:
    writers = {".csv": write_csv, ".parquet": pl.DataFrame.write_parquet}
    writers |= dict.fromkeys((".arrow", ".feather", ".ipc"), write_arrow)
    if path.suffix.lower() not in writers:
        raise PlanError(f"Cannot tell a format from '{path.name}'. End the name with {', '.join(writers)}.")
    with path.open("wb") as file:
        writers[path.suffix.lower()](table, file)  # type: ignore[operator]
