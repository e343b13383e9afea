"""Who is using a store's cache. Each run locks a file of its own, which the system releases if the run dies."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout


@dataclass(frozen=True)
class Leases:
    """The folder of the runs' lock files."""

    folder: Path

    @contextmanager
    def shared(self) -> Iterator[None]:
        """Hold a lease for a run. Any number of runs may hold one at once."""
        path = self.folder / f"{uuid.uuid4().hex}.lease"
        lease = FileLock(path, thread_local=False)
        with self._gate:
            lease.acquire()
        try:
            yield
        finally:
            lease.release()
            path.unlink(missing_ok=True)

    @contextmanager
    def exclusive(self, on_wait: Callable[[], None]) -> Iterator[None]:
        """Hold the cache alone, to remove things from it. This waits for the runs under way, and new ones wait."""
        with self._gate:
            if self.any_held():
                on_wait()
            for path in self.folder.glob("*.lease"):
                with FileLock(path):
                    path.unlink(missing_ok=True)
            yield

    def if_alone(self, action: Callable[[], object]) -> None:
        """Do this unless a run other than the caller's holds a lease. New runs wait until it is done."""
        with suppress(Timeout), self._gate.acquire(blocking=False):
            if sum(map(is_held, self.folder.glob("*.lease"))) == 1:
                action()

    def any_held(self) -> bool:
        return any(map(is_held, self.folder.glob("*.lease")))

    @property
    def _gate(self) -> FileLock:
        """The lock that a run passes through to take a lease, so that holding it keeps new runs out."""
        return FileLock(self.folder / "gate.lock")


def is_held(path: Path) -> bool:
    """Return whether a living process holds this lock file."""
    try:
        with FileLock(path, blocking=False):
            return False
    except Timeout:
        return True
