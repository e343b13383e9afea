"""What all of a run's steps share: its settings, the cache, and the record of what was reused."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import partial, wraps
from typing import Any, TypeVar, cast

from dcee_pipeline.checks.source_records import TableRecord
from dcee_pipeline.checks.stray_words import naming_stray_words
from dcee_pipeline.errors import DceeError
from dcee_pipeline.messages import Message
from dcee_pipeline.parallel import MapTasks, map_in_threads
from dcee_pipeline.store.cache import Cache, Entry, Record
from dcee_pipeline.store.store import Store
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.study_file import StudyFile

Progress = Callable[[str, int, int], None]  # what is being done, tasks finished, tasks in all
Method = TypeVar("Method", bound=Callable[..., Any])
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def as_instant(moment: datetime | str) -> datetime:
    """Return a time in UTC. One with no offset is taken to be in UTC already."""
    if isinstance(moment, str):
        moment = datetime.fromisoformat(moment)
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


def once(method: Method) -> Method:
    """Make a method give the same answer, or the same fault, whenever its object is asked again."""

    @wraps(method)
    def remembered(self: object, *arguments: str | int) -> Any:
        answers = vars(self).setdefault("_answers", {})
        question = (method.__name__, *arguments)
        if question not in answers:
            try:
                answers[question] = method(self, *arguments)
            except DceeError as fault:
                answers[question] = fault
        if isinstance(answers[question], DceeError):
            raise answers[question]
        return answers[question]

    return cast(Method, remembered)


class NotCachedError(Exception):
    """A step would have to be built while the run may only look steps up. It is no fault, so `once` forgets it."""


@dataclass
class Steps:
    """Runs a run's steps through the cache, and remembers their entries."""

    study_file: StudyFile
    store: Store
    cache: Cache
    as_of: datetime
    cluster: MapTasks | None = None
    progress: Progress = lambda label, done, total: None
    entries: dict[str, Entry] = field(default_factory=dict)  # by step, in the order run
    may_build: bool = True

    @property
    def study(self) -> Study:
        """The plan that is run."""
        return self.study_file.study

    @property
    def now(self) -> int:
        """The as-of time in microseconds."""
        return (self.as_of - _EPOCH) // timedelta(microseconds=1)

    @property
    def parts(self) -> dict[str, tuple[int, int]]:
        """For each step that this run built from files or pieces: how many it computed, and how many there are."""
        return {step: entry.parts for step, entry in self.entries.items() if entry.parts}

    def run(
        self,
        step: str,
        build: Callable[..., Record],
        /,
        *inputs: Any,
        local: MapTasks = map_in_threads,
        **named_inputs: Any,
    ) -> Entry[Record]:
        """Return what `build(draft, *inputs, **named_inputs)` makes, built only if these inputs are new."""
        with naming_stray_words(self.study, self._stray_words()):
            self.entries[step] = self.cache.get(
                build,
                *inputs,
                map_tasks=self.mapper(step, local),
                on_build=partial(self._start_building, step),
                **named_inputs,
            )
        return self.entries[step]

    @contextmanager
    def looking_up(self) -> Iterator[None]:
        """Within this block, a step that is not in the cache raises NotCachedError and is not built."""
        self.may_build = False
        try:
            yield
        finally:
            self.may_build = True

    def _start_building(self, step: str) -> None:
        if not self.may_build:
            raise NotCachedError(step)
        self.progress(step, 0, 0)

    def _stray_words(self) -> dict[str, Message]:
        """Return the word that made each column text, for the tables that have been read so far."""
        words: dict[str, Message] = {}
        for entry in self.entries.values():
            if isinstance(entry.record, TableRecord):
                words |= entry.record.strays
        return words

    def tidy_cache(self) -> None:
        """Drop the entries that no recent run has used, unless another run is under way. Call it at a run's end."""
        is_backdated = self.as_of < datetime.now(UTC) - timedelta(days=1)
        # A run that only looked steps up has not asked for the plots and descriptions, which the next change needs.
        self.cache.remember_use(self.study, self.as_of if is_backdated else None, keep_earlier=not self.may_build)
        if self.cache == self.store.cache:
            self.store.leases.if_alone(self.cache.keep_recent)

    def mapper(self, label: str, local: MapTasks) -> MapTasks:
        """Return a `map` that runs tasks on the cluster if there is one, or else with `local`, and reports progress."""

        def map_tasks(function: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[Any]:
            run_tasks = self.cluster or local
            for done, result in enumerate(run_tasks(function, tasks), 1):
                self.progress(label, done, len(tasks))
                yield result

        return map_tasks
