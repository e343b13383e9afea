"""The two ways in which commands use a store: alone, or without publishing."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dcee_cli import terminal
from dcee_cli.shared_arguments import open_store

if TYPE_CHECKING:
    from dcee_pipeline.pipeline.study_run import Run
    from dcee_pipeline.store.store import Store
    from dcee_pipeline.study.study_file import StudyFile


@contextmanager
def alone_in(store: "Store") -> Iterator[None]:
    """Wait until no other command is writing to the store's cache and Dagster instance, and keep others out."""
    from filelock import FileLock, Timeout

    store.create()
    lock = FileLock(store.folder / "command.lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        _say_waiting()
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


@contextmanager
def with_no_run_in(store: "Store") -> Iterator[None]:
    """Wait until no run at all is using the store, not even a Dagster deployment's, and keep new ones out."""
    with alone_in(store), store.leases.exclusive(_say_waiting):
        yield


def _say_waiting() -> None:
    click.echo("Waiting for another run on this store to finish.", err=True)


@contextmanager
def unpublished_runs(
    study: Path, store: Path | None, as_of: datetime | None, scheduler: str | None = None
) -> Iterator[Callable[["StudyFile"], "Run"]]:
    """Yield a function that starts a run. It uses the store's cache if it can, and otherwise leaves nothing behind."""
    from dcee_pipeline.store.cache import Cache

    results = open_store(study, store)
    with ExitStack() as stack:
        cache = results.cache
        is_read_only = results.folder.exists() and not results.is_writable
        if is_read_only or not (cache.folder.exists() or scheduler):
            scratch = stack.enter_context(tempfile.TemporaryDirectory())
            cache = Cache(Path(scratch))
        progress = stack.enter_context(terminal.progress())

        def start(study_file: "StudyFile") -> "Run":
            from dcee_pipeline.pipeline.study_run import start_run

            return stack.enter_context(start_run(study_file, results, as_of, scheduler, progress, cache))

        yield start
