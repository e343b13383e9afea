"""Copies a database table or query into a file, which is then read like any other."""

import hashlib
import json
import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import duckdb
import pyarrow.parquet as pq

from dcee_pipeline.errors import DataError
from dcee_pipeline.ingest.database_cells import json_value, write_as_text
from dcee_pipeline.ingest.files.input_files import InputFile, stamp_of
from dcee_pipeline.ingest.sql_runner import connect, literal_path, run, statement
from dcee_pipeline.store.cache import Cache, Draft
from dcee_pipeline.study.source_keys import Database

BATCH_ROWS = 100_000
CONNECT_SECONDS = 10
LOCK_SECONDS = 10
QUERY_SECONDS = 600
_FORMS = "postgresql://USER:PASSWORD@HOST/NAME, sqlite:///PATH or duckdb:///PATH"
# The starts of PostgreSQL's codes for a broken connection, a server that shuts down, and a session that it has ended.
_DROPPED_STATES = ("08", "57P", "25P03", "25P04", "40001")


class _Selected(NamedTuple):
    """The names of a query's columns, and its rows in batches."""

    header: list[str]
    batches: Iterator[list[Any]]


def snapshot(database: Database, source: str, folder: Path, cache: Cache) -> InputFile:
    """Return a file of the rows as they are now. Nothing raised or returned holds part of the connection string."""
    before = file_stamp(database, folder)
    with cache.scratch() as scratch:
        file = _copied(database, source, folder, scratch, cache.scratch_folder)
        path = cache.get(_keep, file).folder / file.path.name
    return replace(file, path=path, stamp=stamp_of(path), database_stamp=before)


def file_stamp(database: Database, folder: Path) -> str | None:
    """Return a value that changes when a database in a file does, or None for any other database.

    The file is not opened, since that could lock out its writer.
    """
    scheme, address = _scheme_and_address(database)
    path = folder / address.removeprefix("/")
    if scheme not in ("sqlite", "duckdb") or not path.is_file():
        return None
    stamps = [stamp_of(path)]
    for log in (Path(f"{path}.wal"), Path(f"{path}-wal")):
        with suppress(FileNotFoundError):
            status = log.stat()
            # Merely reading SQLite may leave an empty log, or change a log's ctime, so neither counts.
            if status.st_size:
                stamps.append(f"{status.st_size}:{status.st_mtime_ns}")
    return " ".join(stamps)


def _scheme_and_address(database: Database) -> tuple[str, str]:
    """Return the kind of database in the connection string, without any driver's name, and what follows `://`."""
    scheme, _, address = os.environ.get(database.url_env, "").strip().partition("://")
    return scheme.partition("+")[0].lower(), address


def rows_hash(database: Database, source: str, folder: Path, cache: Cache) -> str:
    """Return the hash that `snapshot` would give, and keep nothing."""
    with cache.scratch() as scratch:
        return _copied(database, source, folder, scratch, cache.scratch_folder).sha256


def _copied(database: Database, source: str, folder: Path, scratch: Path, spill: Path) -> InputFile:
    """Copy the rows into the scratch folder. They are sorted, unless the query gives them an order."""
    copy = scratch / "rows.parquet"
    fault = _copy_rows(database, folder, copy)
    if fault:
        # This is raised outside the handler, so that the driver's exception, which may hold secrets, is not attached.
        raise DataError(f"sources.{source}: {fault}")
    if not re.search(r"\border\s+by\b", database.query or "", re.IGNORECASE):
        sorted_copy = scratch / "sorted"
        with connect(spill) as connection:
            run(connection, "databases/sort_snapshot", {"path": literal_path(copy), "target": str(sorted_copy)})
        sorted_copy.replace(copy)
    sha256, size = _hash_and_size(copy)
    return InputFile(f"database {database.table or 'query'}", copy, sha256, size, stamp="")


def _hash_and_size(path: Path) -> tuple[str, int]:
    """Return the hash and size of the rows as JSON. The file's own bytes change with the libraries that write it."""
    size = 0
    with path.open("rb") as file, pq.ParquetFile(file) as table:
        digest = hashlib.sha256(json.dumps(table.schema_arrow.names).encode())
        for batch in table.iter_batches(BATCH_ROWS):
            columns = [column.to_pylist() for column in batch.columns]
            rows = list(zip(*columns, strict=True))
            # Without the list's brackets, the text does not depend on where a batch ends.
            text = json.dumps(rows)[1:-1].encode() + b", "
            digest.update(text)
            size += len(text)
    return digest.hexdigest(), size


def _quoted(table: str) -> str:
    """Return a table's name for SQL, with each of its dotted parts in quotes."""
    parts = [part.replace('"', '""') for part in table.split(".")]
    return ".".join(f'"{part}"' for part in parts)


def _keep(draft: Draft, file: InputFile) -> None:
    """Move the copy into the cache."""
    file.path.replace(draft.folder / file.path.name)


def _copy_rows(database: Database, folder: Path, target: Path) -> str | None:
    """Write the rows to a Parquet file. Return what went wrong, or None if nothing did."""
    import psycopg

    scheme, address = _scheme_and_address(database)
    if scheme not in ("postgresql", "postgres", "sqlite", "duckdb"):
        return f"set the environment variable {database.url_env} to a connection string: {_FORMS}."
    query = database.query or statement("databases/read_database_table", table=_quoted(database.table or ""))
    connected = False
    try:
        with _cursor(scheme, address, folder) as cursor:
            connected = True
            select = _select_in_duckdb if scheme == "duckdb" else _select
            selected = select(cursor, query.strip().rstrip(";"))
            if selected is None:
                return "the query must be one SELECT statement."
            write_as_text(selected.header, selected.batches, target)
    except (psycopg.Error, sqlite3.Error, sqlite3.Warning, duckdb.Error, UnicodeError) as error:
        if not connected:
            return (
                f"cannot open the database in {database.url_env}. "
                "Check that it is there, not locked, and the login. Then run again."
            )
        if isinstance(error, psycopg.Error) and _is_dropped(error):
            return f"the connection to the database in {database.url_env} was lost before its last row. Run again."
        if getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY"):
            return "the database is locked by a program that is writing to it. Run again later."
        if isinstance(error, psycopg.errors.LockNotAvailable | psycopg.errors.QueryCanceled):
            limits = f"{LOCK_SECONDS} s for a lock, and {QUERY_SECONDS} s for each {BATCH_ROWS:,} rows"
            return f"the table is locked, or the query is too slow: the limits are {limits}. Run again later."
        reason = _without_secrets(str(error), address)
        return f"the database refused the read-only query ({reason}). Mend the table or query."
    return None


def _is_dropped(error: Any) -> bool:
    """Return whether PostgreSQL's error is the end of the connection, which is no fault of the query."""
    import psycopg

    if error.sqlstate is None:  # the server said nothing
        return isinstance(error, psycopg.OperationalError)
    return error.sqlstate.startswith(_DROPPED_STATES)


def _select(cursor: Any, query: str) -> _Selected | None:
    """Run a query in PostgreSQL or SQLite. Return None if it is not one SELECT statement."""
    cursor.execute(query)
    if not cursor.description:
        return None
    return _Selected([column[0] for column in cursor.description], _batches(cursor))


def _select_in_duckdb(cursor: Any, query: str) -> _Selected | None:
    """Prepare a query in DuckDB. Return None if it is not one SELECT statement."""
    if [part.type.name for part in cursor.extract_statements(query)] != ["SELECT"]:
        return None
    relation = cursor.table_function("query", [query])  # unlike a subquery, it may have a semicolon
    return _Selected(relation.columns, _duckdb_batches(cursor, relation))


def _batches(cursor: Any) -> Iterator[list[Any]]:
    while rows := cursor.fetchmany(BATCH_ROWS):
        yield rows


def _duckdb_batches(cursor: Any, relation: duckdb.DuckDBPyRelation) -> Iterator[list[Any]]:
    """Yield the rows of a DuckDB query, with its JSON parsed."""
    is_json = [str(column_type) == "JSON" for column_type in relation.types]
    columns = [
        duckdb.SQLExpression(f"#{position}").cast(_type_to_fetch(column_type))
        for position, column_type in enumerate(relation.types, start=1)
    ]
    cursor.execute(relation.select(*columns).sql_query())
    for rows in _batches(cursor):
        if any(is_json):
            rows = [
                [json_value(cell) if cell and parse else cell for cell, parse in zip(row, is_json, strict=True)]
                for row in rows
            ]
        yield rows


def _type_to_fetch(stored: Any) -> Any:
    """Return a DuckDB type with text in place of what Python would change: months to days, and a FLOAT's digits."""
    if stored.id in ("interval", "float"):
        return duckdb.sqltype("VARCHAR")
    if stored.id in ("list", "array"):
        return duckdb.list_type(_type_to_fetch(stored.children[0][1]))
    if stored.id == "map":
        return duckdb.map_type(*(_type_to_fetch(child) for _, child in stored.children))
    if stored.id == "struct" and all(name for name, _ in stored.children):
        return duckdb.struct_type({name: _type_to_fetch(child) for name, child in stored.children})
    return stored


@contextmanager
def _cursor(scheme: str, address: str, folder: Path) -> Iterator[Any]:
    """Open a read-only cursor on any of the three kinds of database."""
    path = folder / address.removeprefix("/")
    with ExitStack() as stack:
        if scheme == "sqlite":
            database = stack.enter_context(closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)))
            yield database.execute(statement("databases/read_only_sqlite"))
        elif scheme == "duckdb":
            config: dict[str, Any] = {"enable_external_access": False, "autoinstall_known_extensions": False}
            duck = stack.enter_context(duckdb.connect(path, read_only=True, config=config))
            yield duck.execute(statement("databases/duckdb_session"))
        else:
            yield stack.enter_context(_postgres_cursor(address))


@contextmanager
def _postgres_cursor(address: str) -> Iterator[Any]:
    """Open a read-only cursor that streams its rows, with limits on how long it waits."""
    import psycopg

    patience: dict[str, Any] = {"connect_timeout": CONNECT_SECONDS, "keepalives_idle": 30, "keepalives_interval": 10}
    # Closed and never committed, so that whatever a query did is rolled back.
    with closing(psycopg.connect(f"postgresql://{address}", client_encoding="UTF8", **patience)) as server:
        server.read_only = True
        server.execute(statement("databases/postgres_session", lock=str(LOCK_SECONDS), query=str(QUERY_SECONDS)))
        _set_loaders(server)
        # A named cursor streams, and takes nothing but a single query.
        with server.cursor("dcee") as cursor:
            yield cursor


def _set_loaders(server: Any) -> None:
    """Have a PostgreSQL connection give the server's own text wherever Python's value would be spelled otherwise."""
    import psycopg
    from psycopg.types import TypeInfo
    from psycopg.types import datetime as times
    from psycopg.types.json import set_json_loads
    from psycopg.types.multirange import MultirangeInfo
    from psycopg.types.range import RangeInfo
    from psycopg.types.string import TextLoader

    for name in ("Date", "Time", "Timetz", "Timestamp", "Timestamptz"):
        server.adapters.register_loader(name.lower(), _lenient(getattr(times, f"{name}Loader"), psycopg.DataError))
    ranges = [known.name for known in server.adapters.types if isinstance(known, RangeInfo | MultirangeInfo)]
    for name in ("interval", "record", *ranges):
        server.adapters.register_loader(name, TextLoader)
    set_json_loads(json_value, server)
    for name, oid, array_oid in server.execute(statement("databases/postgres_own_arrays")).fetchall():
        TypeInfo(name, oid, array_oid).register(server)


def _lenient(loader: Any, fault: type[Exception]) -> Any:
    """Return a loader that leaves as text what Python has no value for, such as an infinite date."""

    class Lenient(loader):
        def load(self, data: Any) -> Any:
            try:
                return super().load(data)
            except (fault, OverflowError):
                return bytes(data).decode()

    return Lenient


def _without_secrets(message: str, address: str) -> str:
    """Return the start of a driver's message, with stars for each part of the connection string."""
    lines = message.splitlines()
    shown = lines[0][:200] if lines else ""
    for part in sorted(re.split(r"[:/@?&=]", address), key=len, reverse=True):
        if part:
            shown = re.sub(rf"(?<!\w){re.escape(part)}(?!\w)", "***", shown)
    return shown
