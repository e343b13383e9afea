"""Runs the files of sql/ on in-memory DuckDB connections. Users' text reaches them only as bound values."""

import glob
import threading
import uuid
from collections import deque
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
# Opening a database takes longer than parsing a small file, so a few are kept, each with the place where it spills.
_idle: deque[tuple[Path | None, Connection]] = deque(maxlen=6)
_pool_lock = threading.Lock()


@cache
def statement(name: str) -> str:
    return (SQL_FOLDER / f"{name}.sql").read_text("utf-8")


@contextmanager
def connect(place: Path | None = None) -> Iterator[Connection]:
    """A session whose tables vanish with it. Given a folder to spill to, its memory is limited."""
    with _pool_lock:
        if found := next((idle for idle in _idle if idle[0] == place), None):
            _idle.remove(found)
    database = found[1] if found else _open(place)
    with database.cursor() as session:
        yield session
    with _pool_lock:
        _idle.append((place, database))


def _open(place: Path | None) -> Connection:
    # One thread each: files are parsed side by side, which is faster than sharing out each one.
    config: dict[str, Any] = {"threads": 1, "autoinstall_known_extensions": False, "temp_directory": ""}
    if place:
        config |= {"temp_directory": str(place / f"spill-{uuid.uuid4().hex}"), "memory_limit": MEMORY_LIMIT}
    database = duckdb.connect(config=config)
    run(database, "setup")
    return database


def run(connection: Connection, name: str, parameters: dict[str, Any] | None = None, **variables: Any) -> pl.DataFrame:
    """Run a file, and return what its last statement gives. Only that one takes `parameters`; all see `variables`."""
    for variable, value in variables.items():
        connection.execute(f"SET VARIABLE {variable} = ?", [value])
    result = connection.sql(statement(name), params=parameters)
    return pl.DataFrame() if result is None else result.pl()


def rows_of(connection: Connection, name: str, parameters: dict[str, Any]) -> list[tuple[Any, ...]]:
    """For a few rows, this is quicker than a frame."""
    return connection.execute(statement(name), parameters).fetchall()


def register(connection: Connection, **tables: pl.DataFrame) -> None:
    for name, table in tables.items():
        connection.register(name, table.to_arrow())


def literal_path(path: Path) -> str:
    """DuckDB reads every path as a glob, even a bound one."""
    return glob.escape(str(path))
