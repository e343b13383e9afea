"""Dagster's records of a store's runs, and their erasure. An error's message may name a participant."""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

import dagster as dg
from filelock import FileLock

from assets_defs.asset_keys import STORE_TAG, Keys, store_tag
from assets_defs.dagster_internals import (
    delete_captured_output,
    error_messages,
    events_of,
    failure_metadata,
    recorded_runs,
)
from dcee_pipeline.errors import StoreError
from dcee_pipeline.store.erased_rows import mentions
from dcee_pipeline.store.leases import is_held
from dcee_pipeline.store.store import Store
from dcee_pipeline.study.value_types import slug

_FAILURE_EVENTS = {
    dg.DagsterEventType.STEP_FAILURE,
    dg.DagsterEventType.STEP_UP_FOR_RETRY,
    dg.DagsterEventType.RESOURCE_INIT_FAILURE,
    dg.DagsterEventType.PIPELINE_FAILURE,
}


def serving(store: Store) -> FileLock:
    """Return a lock for `dcee ui` to hold while its Dagster keeps the store's instance open."""
    return FileLock(store.folder / "runs" / f"{uuid.uuid4().hex}.ui")


def require_no_ui(store: Store) -> None:
    """Refuse to go on while any `dcee ui` is serving this store."""
    if any(is_held(lock) for lock in store.folder.glob("runs/*.ui")):
        raise StoreError("`dcee ui` is serving this store, and holds its logs open. Stop it first.")


def failure_reasons(instance: dg.DagsterInstance, run_id: str) -> list[str]:
    """Return why a run failed, with each reason once: its steps' errors or, if no step failed, its own."""
    failures = events_of(instance, run_id, {dg.DagsterEventType.STEP_FAILURE})
    reasons = []
    for failure in failures or events_of(instance, run_id, _FAILURE_EVENTS):
        messages = list(error_messages(failure)) or [failure.message]
        # Dagster puts the name of its own class before a message.
        reasons += [re.sub(r"^dagster\.[\w.]+: ", "", message).strip() for message in messages]
    return list(dict.fromkeys(reasons))


def erase_logs(store: Store, study: str, participant: str) -> None:
    """Remove the store's own instance, and from a deployment's instance each run whose errors name the participant."""
    _remove_own_instance(store)
    home = os.environ.get("DAGSTER_HOME")
    if not home or not Path(home).is_dir():
        return
    with dg.DagsterInstance.get() as instance:
        for record in recorded_runs(instance):
            run = record.run
            if any(mentions(message, participant) for message in _error_messages(instance, run, store, study)):
                delete_captured_output(instance, run.run_id)
                instance.delete_run(run.run_id)


def _remove_own_instance(store: Store) -> None:
    """Remove the whole instance, since SQLite's files keep the rows that are deleted from them."""
    home = store.folder / "dagster"
    removed = store.folder / "dagster.removed"
    shutil.rmtree(removed, ignore_errors=True)
    if home.exists():
        home.rename(removed)  # first, so that an interruption leaves no half of an instance in use
        shutil.rmtree(removed)


def _error_messages(instance: dg.DagsterInstance, run: dg.DagsterRun, store: Store, study: str) -> Iterator[str]:
    """Yield the messages of the errors that this study caused in the run, whichever job it is a run of."""
    our_tag = store_tag(store.folder)[STORE_TAG]
    if STORE_TAG in run.tags and run.tags[STORE_TAG] != our_tag:
        return
    is_our_job = STORE_TAG in run.tags or run.job_name == Keys(study).job
    for entry in events_of(instance, run.run_id, _FAILURE_EVENTS):
        if is_our_job or _is_our_step(entry, our_tag, study):
            yield from error_messages(entry)


def _is_our_step(entry: dg.EventLogEntry, our_tag: str, study: str) -> bool:
    """Return whether the step that failed is one of this study's assets."""
    metadata = failure_metadata(entry)
    if STORE_TAG in metadata:
        return bool(metadata[STORE_TAG].value == our_tag)
    # An earlier release marked no failure, and named each step after its study.
    return f"__{slug(study)}__" in f"__{entry.step_key}"
