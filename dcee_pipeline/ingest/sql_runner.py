"""Runs the files of sql/ on in-memory DuckDB connections. A data file's text reaches them only as bound values."""

import glob
import re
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
Parameters = dict[str, Any] | None
MEMORY_LIMIT = "500MB"
# Opening a database takes longer than parsing a small file, so a few are kept, each with the place where it spills.
_idle: deque[tuple[Path | None, Connection]] = deque(maxlen=6)
_pool_lock = threading.Lock()


def statement(name: str, /, **parts: str) -> str:
    """Return a file's text, with each `{part}` filled in. A part must be SQL that we made, never a user's text."""
    return re.sub(r"\{([a-z_]+)\}", lambda match: parts[match[1]], _text_of(name))


@cache
def _text_of(name: str) -> str:
    return (SQL_FOLDER / f"{name}.sql").read_text("utf-8")


@contextmanager
def connect(place: Path | None = None) -> Iterator[Connection]:
    """Open a session whose tables vanish with it. Given a folder to spill to, its memory is limited."""
    database = _take_idle(place) or _open(place)
    with database.cursor() as session:
        yield session
    with _pool_lock:
        _idle.append((place, database))


def _take_idle(place: Path | None) -> Connection | None:
    """Take from the pool a database that spills to this folder, if there is one."""
    with _pool_lock:
        for position, (its_place, database) in enumerate(_idle):
            if its_place == place:
                del _idle[position]
                return database
    return None


def _open(place: Path | None) -> Connection:
    # One thread each: files are parsed side by side, which is faster than sharing out each one.
    config: dict[str, Any] = {"threads": 1, "autoinstall_known_extensions": False, "temp_directory": ""}
    if place:
        config |= {"temp_directory": str(place / f"spill-{uuid.uuid4().hex}"), "memory_limit": MEMORY_LIMIT}
    database = duckdb.connect(config=config)
    run(database, "session/setup")
    run(database, "samples/quick_macros")
    return database


def run(
    connection: Connection, name: str, parameters: Parameters = None, filled: Parameters = None, **variables: Any
) -> list[tuple[Any, ...]]:
    """Run a file, and return its last statement's rows. Only that one takes `parameters`; all see `variables`."""
    set_variables(connection, **variables)
    return connection.execute(statement(name, **filled or {}), parameters).fetchall()


def query(connection: Connection, name: str, **variables: Any) -> pl.DataFrame:
    """Run a file that ends in a query, and return its rows as a data frame."""
    set_variables(connection, **variables)
    return connection.sql(statement(name)).pl()


def set_variables(connection: Connection, **variables: Any) -> None:
    """Set the values that SQL reads with `getvariable`."""
    for variable, value in variables.items():
        connection.execute(statement("session/set_variable", name=variable), [value])


def register(connection: Connection, **tables: pl.DataFrame) -> None:
    """Let SQL read each data frame under its keyword."""
    for name, table in tables.items():
        connection.register(name, table.to_arrow())


def literal_path(path: Path) -> str:
    """Return a path with its wildcards escaped. DuckDB reads every path as a glob, even a bound one."""
    return glob.escape(str(path))
