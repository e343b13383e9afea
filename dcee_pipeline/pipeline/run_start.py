"""Starts a run that will publish: as a lock or not, and blinded or not."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from dcee_pipeline.errors import PlanError
from dcee_pipeline.pipeline.step_runner import Progress, as_instant
from dcee_pipeline.pipeline.study_run import Run, start_run
from dcee_pipeline.store.blinding import mark_unblinded, require_blinded
from dcee_pipeline.store.ledger_files import read_ledger
from dcee_pipeline.store.store import Store
from dcee_pipeline.store.version import Version
from dcee_pipeline.study.study_file import StudyFile, parse_study


@contextmanager
def publishing_run(
    study_file: StudyFile,
    store: Store,
    as_of: datetime | str | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    *,
    lock: str | None = None,
    reason: str | None = None,
    supersedes: str | None = None,
    unblind: bool = False,
) -> Iterator[Run]:
    """Yields a run that may publish. What the store would refuse is refused before any work is done."""
    if lock is not None:
        store.require_free(lock)
    elif reason is not None or supersedes is not None:
        raise PlanError("'reason' and 'supersedes' belong to a lock. Name the lock too, or leave them out.")
    if supersedes is not None:
        as_of = _time_of_superseded(store, supersedes, as_of)
    if unblind:
        mark_unblinded(store, study_file.path, reason)
        study_file = _unblinded(study_file)
    elif study_file.study.blinded:
        require_blinded(store)
    with start_run(study_file, store, as_of=as_of, scheduler=scheduler, progress=progress) as run:
        run.lock = lock
        run.reason = (reason or "").strip() or None
        run.supersedes = supersedes
        yield run


def _time_of_superseded(store: Store, name: str, asked: datetime | str | None) -> datetime:
    """The as-of time of the lock that is to be taken again, which the new lock must keep."""
    as_of = datetime.fromisoformat(read_ledger(store).lock_to_supersede(name).as_of)
    if asked is not None and as_instant(asked) != as_of:
        raise PlanError(
            f"A lock that supersedes '{name}' is taken at the time of '{name}', {as_of:%Y-%m-%d %H:%M} UTC. "
            "Leave out the as-of time."
        )
    return as_of


def study_of(version: Version, study_path: Path) -> StudyFile:
    """The plan as it was run for this version."""
    study_file = parse_study(version.manifest["study_file"]["text"], study_path.absolute())
    return _unblinded(study_file) if version.manifest.get("unblinded") else study_file


def _unblinded(study_file: StudyFile) -> StudyFile:
    return replace(study_file, study=study_file.study.model_copy(update={"blinded": False}))
