"""Makes Dagster's SQLite storage quicker for the length of one run. What is stored is the same."""

import sqlite3
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import Engine, event


@contextmanager
def quick_storage(home: Path, run_id: str) -> Iterator[None]:
    """Spares two waits for the disk per event, which would be half of a small run's time.

    Dagster reconnects for each event, and SQLite rewrites its file whenever the last connection closes, so one is held
    open. Commits are not flushed either: a power cut may lose the last events, but cannot damage the storage.
    """

    def without_flushes(connection: sqlite3.Connection, _: object) -> None:
        connection.execute("PRAGMA synchronous = NORMAL")

    with ExitStack() as stack:
        stack.enter_context(_reused_engines())
        event.listen(Engine, "connect", without_flushes)
        stack.callback(event.remove, Engine, "connect", without_flushes)
        for name in ("index", run_id):
            database = stack.enter_context(closing(sqlite3.connect(home / "history" / "runs" / f"{name}.db")))
            database.executescript("PRAGMA journal_mode = WAL; PRAGMA schema_version")
        yield


@contextmanager
def _reused_engines() -> Iterator[None]:
    """Dagster makes a SQLAlchemy engine for each event, and so compiles the same statements a hundred times."""
    module: Any = sys.modules.get("dagster._core.storage.event_log.sqlite.sqlite_event_log")
    if (create := getattr(module, "create_engine", None)) is None:  # a later Dagster is only slower for it
        yield
        return
    engines: dict[str, Engine] = {}

    def reused(url: str, **options: Any) -> Engine:
        if url not in engines:
            engines[url] = create(url, **options)
        return engines[url]

    module.create_engine = reused
    try:
        yield
    finally:
        module.create_engine = create
