"""Makes Dagster's SQLite event log quicker for the length of one run. What is stored is the same."""

import sqlite3
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy import Engine, QueuePool, event

_EVENT_LOG = "dagster._core.storage.event_log.sqlite.sqlite_event_log"


@contextmanager
def quick_storage() -> Iterator[None]:
    """Keeps one engine and its connections for each database.

    For each event Dagster would connect, compile its statements and wait twice for the disk, which is most of a small
    run's time. A Dagster that is laid out otherwise is left alone.
    """
    module: Any = sys.modules.get(_EVENT_LOG)
    if (create := getattr(module, "create_engine", None)) is None:
        yield
        return
    engines: dict[str, Any] = {}

    def kept_engine(url: str, **options: Any) -> Any:
        if url not in engines:
            engines[url] = engine = create(url, **options | {"poolclass": QueuePool})
            engine.dispose = lambda: None
            event.listen(engine, "connect", _without_flushes)
        return engines[url]

    module.create_engine = kept_engine
    try:
        yield
    finally:
        module.create_engine = create
        for engine in engines.values():
            Engine.dispose(engine)


def _without_flushes(connection: sqlite3.Connection, _: object) -> None:
    """A power cut may lose the last events, but cannot damage the storage."""
    connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")
