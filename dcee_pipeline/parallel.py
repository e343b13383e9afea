"""Where independent tasks run: in this process, or on a Dask cluster."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from dcee_pipeline.errors import DceeError, listing
from dcee_pipeline.provenance import code_version

if TYPE_CHECKING:
    from distributed import Client

# Like the built-in `map`, for one picklable function over a sequence of tasks. Results keep the tasks' order.
MapTasks = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
Part = TypeVar("Part")

ROWS_AT_ONCE = 200_000  # of a long table, so that what is made on the way stays small
CONNECT_SECONDS = 10
WORKER_WAIT_SECONDS = 120
MOST_THREADS = 3  # each holds up to one piece of a sensor file, and a fourth would bring a run near 2 GiB


def usable_cores() -> int:
    """Return how many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count() -> int:
    """Return how many tasks that hold much memory may run at once."""
    return min(usable_cores(), MOST_THREADS)


def map_in_threads(function: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[Any]:
    """Run tasks in a few threads, and yield their results in order.

    This speeds up only tasks that spend their time outside Python: in DuckDB, numpy or hashing.
    """
    pool = ThreadPoolExecutor(thread_count())
    try:
        yield from pool.map(function, tasks)
    finally:
        pool.shutdown(cancel_futures=True)


def in_parts(function: Callable[[slice], Part], rows: int, size: int | None = None) -> Iterator[Part]:
    """Yield what `function` makes of each slice of `size` rows, in order.

    The slices never depend on the machine, so neither do the last bits of a sum over them.
    """
    size = size or ROWS_AT_ONCE
    parts = [slice(start, start + size) for start in range(0, max(rows, 1), size)]
    # Starting threads costs more than it saves on fewer rows.
    return map_in_threads(function, parts) if rows > 2 * ROWS_AT_ONCE else map(function, parts)


def map_on_all_cores(function: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[Any]:
    """Run tasks in a thread for each core, and yield their results in order. Each must hold little memory."""
    with ThreadPoolExecutor(usable_cores()) as pool:
        yield from pool.map(function, tasks)


@contextmanager
def task_runner(scheduler: str | None) -> Iterator[MapTasks]:
    """Run tasks on the Dask scheduler at this address, or one by one here if there is none."""
    if scheduler is None:
        yield map
        return
    with _connect(scheduler) as client:
        try:
            client.run_on_scheduler(usable_cores)  # any function of this package shows whether it is installed
        except ImportError:
            raise DceeError(f"The Dask scheduler at {scheduler} lacks dcee-pipeline. Install it there too.") from None
        yield partial(_map_on_cluster, client, scheduler)


def _connect(scheduler: str) -> "Client":
    try:
        from distributed import Client
    except ImportError:
        raise DceeError("A scheduler needs Dask. Install dcee-pipeline with its 'dask' extra.") from None
    try:
        return Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise DceeError(f"No Dask scheduler answers at {scheduler}. Start it, or leave the address out.") from None


def _map_on_cluster(
    client: "Client", scheduler: str, function: Callable[[Any], Any], tasks: Sequence[Any]
) -> Iterator[Any]:
    """Submit all the tasks, and return an iterator over their results in order."""
    if tasks:
        _require_matching_workers(client, scheduler)
    # Bound in a partial, a task is opaque to Dask, which would otherwise search it for keys and tuples.
    futures = [client.submit(partial(function, task), pure=False) for task in tasks]
    return (future.result() for future in futures)


def _require_matching_workers(client: "Client", scheduler: str) -> None:
    """Wait for a worker, and refuse any whose code or libraries differ from this machine's."""
    try:
        client.wait_for_workers(1, timeout=WORKER_WAIT_SECONDS)
    except TimeoutError:
        raise DceeError(f"The Dask scheduler at {scheduler} has no workers. Start one.") from None

    # Workers may join or leave meanwhile, so only those that are there both before and after are judged.
    workers_before = set(client.nthreads())
    versions = client.run(code_version, on_error="ignore")  # a worker that lacks the package gives no answer
    workers = [worker for worker in client.nthreads() if worker in workers_before]
    mismatched = [worker for worker in workers if versions.get(worker) != code_version()]
    if mismatched:
        raise DceeError(
            f"The Dask worker {listing(mismatched)} lacks dcee-pipeline, or has other versions of it or its "
            "libraries than this machine. Install the same ones, and restart it."
        )


def release_freed_memory() -> None:
    """Give freed memory back to the system. Each thread's allocator keeps it, where no later step could use it."""
    import pyarrow as pa

    for pool in (pa.default_memory_pool(), pa.system_memory_pool()):  # the second is numpy's too
        pool.release_unused()
