"""What all of a run's steps share: its settings, the cache, and the record of what was reused."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import partial, wraps
from typing import Any, TypeVar, cast

from dcee_pipeline.checks.source_records import TableRecord
from dcee_pipeline.checks.stray_words import naming_stray_words
from dcee_pipeline.errors import DceeError
from dcee_pipeline.parallel import MapTasks, map_in_threads
from dcee_pipeline.store.cache import Cache, Entry, Record
from dcee_pipeline.store.store import Store
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.study_file import StudyFile

Progress = Callable[[str, int, int], None]  # what is being done, tasks finished, tasks in all
Method = TypeVar("Method", bound=Callable[..., Any])
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def as_instant(moment: datetime | str) -> datetime:
    """A time with no offset is UTC."""
    moment = datetime.fromisoformat(moment) if isinstance(moment, str) else moment
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


def once(method: Method) -> Method:
    """A method that gives the same answer, or the same fault, whenever its object is asked again."""

    @wraps(method)
    def remembered(self: object, *arguments: str) -> Any:
        answers, question = vars(self).setdefault("_answers", {}), (method.__name__, *arguments)
        if question not in answers:
            try:
                answers[question] = method(self, *arguments)
            except DceeError as fault:
                answers[question] = fault
        if isinstance(answers[question], DceeError):
            raise answers[question]
        return answers[question]

    return cast(Method, remembered)


@dataclass
class Steps:
    study_file: StudyFile
    store: Store
    cache: Cache
    as_of: datetime
    cluster: MapTasks | None = None
    progress: Progress = lambda label, done, total: None
    while_parsing: Callable[[], None] = lambda: None
    entries: dict[str, Entry] = field(default_factory=dict)  # by step, in the order run

    @property
    def study(self) -> Study:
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
        """What `build(draft, *inputs)` makes, built only if these inputs are new."""
        announce = partial(self.progress, step, 0, 0)
        tables = [entry.record for entry in self.entries.values() if isinstance(entry.record, TableRecord)]
        with naming_stray_words(self.study, {column: word for one in tables for column, word in one.strays.items()}):
            self.entries[step] = self.cache.get(
                build, *inputs, map_tasks=self.mapper(step, local), on_build=announce, **named_inputs
            )
        return self.entries[step]

    def tidy_cache(self) -> None:
        """At the end of a run: drop the entries that no recent run has used, or leave that to a later run."""
        is_backdated = self.as_of < datetime.now(UTC) - timedelta(days=1)
        self.cache.remember_use(self.study, self.as_of if is_backdated else None)
        if self.cache == self.store.cache:
            self.store.leases.if_alone(self.cache.keep_recent)

    def mapper(self, label: str, local: MapTasks) -> MapTasks:
        """Runs tasks on the cluster if there is one, or else with `local`, and reports their progress."""

        def map_tasks(function: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[Any]:
            for done, result in enumerate((self.cluster or local)(function, tasks), 1):
                self.progress(label, done, len(tasks))
                yield result

        return map_tasks
