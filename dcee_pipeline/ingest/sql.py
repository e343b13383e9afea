"""Runs the files of sql/ on in-memory DuckDB connections. Users' text reaches them only as bound values."""

import glob
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import duckdb
import polars as pl

from dcee_pipeline.provenance import SQL_FOLDER

Connection = duckdb.DuckDBPyConnection
MEMORY_LIMIT = "600MB"


@cache
def statement(name: str) -> str:
    return (SQL_FOLDER / f"{name}.sql").read_text("utf-8")


@contextmanager
def connect(spill_folder: Path | None = None) -> Iterator[Connection]:
    """One thread each: files are parsed side by side, which is faster than sharing out each one."""
    config: dict[str, Any] = {"threads": 1, "autoinstall_known_extensions": False, "temp_directory": ""}
    if spill_folder:
        config |= {"temp_directory": str(spill_folder / "spill"), "memory_limit": MEMORY_LIMIT}
    with duckdb.connect(config=config) as connection:
        connection.execute(statement("setup"))
        yield connection


def run(connection: Connection, name: str, parameters: dict[str, Any] | None = None, **variables: Any) -> pl.DataFrame:
    """Run a file, and return what its last statement gives. Only that one takes `parameters`; all see `variables`."""
    for variable, value in variables.items():
        connection.execute(f"SET VARIABLE {variable} = ?", [value])
    result = connection.sql(statement(name), params=parameters)
    return pl.DataFrame() if result is None else result.pl()


def register(connection: Connection, **tables: pl.DataFrame) -> None:
    for name, table in tables.items():
        connection.register(name, table.to_arrow())


def literal_path(path: Path) -> str:
    """DuckDB reads every path as a glob, even a bound one."""
    return glob.escape(str(path))
