"""What all of a run's steps share: its settings, the cache, and the record of what was reused."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

from dcee_pipeline.cache import Cache, Draft, Entry, cache_key
from dcee_pipeline.errors import DceeError
from dcee_pipeline.parallel import MapTasks, map_in_threads
from dcee_pipeline.results.store import Store
from dcee_pipeline.study.loading import StudyFile
from dcee_pipeline.study.plan import Study

Progress = Callable[[str, int, int], None]  # what is being done, tasks finished, tasks in all
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def as_instant(moment: datetime | str) -> datetime:
    """A time with no offset is UTC."""
    moment = datetime.fromisoformat(moment) if isinstance(moment, str) else moment
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


@dataclass
class Steps:
    study_file: StudyFile
    store: Store
    cache: Cache
    as_of: datetime
    cluster: MapTasks | None = None
    progress: Progress = lambda label, done, total: None
    entries: dict[str, Entry] = field(default_factory=dict)  # by step, in the order run
    parts: dict[str, tuple[int, int]] = field(default_factory=dict)  # by step: files or pieces computed, and in all
    has_built: bool = False
    computed_elsewhere: Callable[[str], Entry | None] = lambda step: None  # waits for a helper's entry of the step
    on_entry: Callable[[str, Entry], None] = lambda step, entry: None
    stopped: threading.Event = field(default_factory=threading.Event)  # ends any step at its next task
    _locks: dict[str, threading.Lock] = field(default_factory=dict)
    _faults: dict[str, DceeError] = field(default_factory=dict)

    @property
    def study(self) -> Study:
        return self.study_file.study

    @property
    def now(self) -> int:
        """The as-of time in microseconds."""
        return (self.as_of - _EPOCH) // timedelta(microseconds=1)

    def run(self, step: str, inputs: Callable[[], Any], build: Callable[[Draft], Any]) -> Entry:
        """The step's entry, built only if these inputs are new. A step runs, or fails, once per run."""

        def announced(draft: Draft) -> None:
            self.has_built = True
            self._report(step, 0, 0)
            build(draft)

        with self._locks.setdefault(step, threading.Lock()):
            if step in self._faults:
                raise self._faults[step]
            if step not in self.entries:
                try:
                    key, ready = cache_key(step, inputs()), self.computed_elsewhere(step)
                    self.entries[step] = ready if ready and ready.key == key else self.cache.get(key, announced)
                except DceeError as fault:
                    self._faults[step] = fault
                    raise
                self.on_entry(step, self.entries[step])
            return self.entries[step]

    def count_parts(self, step: str, parts: Sequence[Entry]) -> None:
        self.parts[step] = (sum(not part.reused for part in parts), len(parts))

    def mapper(self, label: str, local: MapTasks = map_in_threads) -> MapTasks:
        """Runs tasks on the cluster if there is one, or else with `local`, and reports their progress."""
        return partial(self._map, label, self.cluster or local)

    def _map(
        self, label: str, map_tasks: MapTasks, function: Callable[[Any], Any], tasks: Sequence[Any]
    ) -> Iterator[Any]:
        for done, result in enumerate(map_tasks(function, tasks), 1):
            self._report(label, done, len(tasks))
            yield result

    def _report(self, label: str, done: int, total: int) -> None:
        if self.stopped.is_set():
            raise CancelledError
        self.progress(label, done, total)
