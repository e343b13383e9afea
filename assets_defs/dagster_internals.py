"""The members of Dagster's classes that it does not mark as public, and for which it has no public equal.

A release of Dagster may change these without notice. So no other module uses one, each has a test, and the loss of one
gives an error that names it.
"""

import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from importlib import metadata
from typing import Any

import dagster as dg

from dcee_pipeline.errors import DceeError

TESTED_RELEASE = "1.13.27"
_RECENT_BACKFILLS = 50


@dataclass(frozen=True)
class RecordedRun:
    """A run, and the time at which Dagster last heard of it."""

    run: dg.DagsterRun
    updated: datetime


def recorded_runs(
    instance: dg.DagsterInstance, which: dg.RunsFilter | None = None, limit: int | None = None
) -> list[RecordedRun]:
    """Return the instance's runs, the newest first."""
    records = instance.get_run_records(which, limit=limit)
    return [RecordedRun(_member(record, "dagster_run"), _member(record, "update_timestamp")) for record in records]


def add_tags(instance: dg.DagsterInstance, run_id: str, tags: Mapping[str, str]) -> None:
    """Add tags to a run that has started, or replace their values."""
    _call(instance, "add_run_tags", run_id, tags)


def fail_run(instance: dg.DagsterInstance, run: dg.DagsterRun, reason: str) -> None:
    """Record that an unfinished run has failed."""
    _call(instance, "report_run_failed", run, reason)


def events_of(instance: dg.DagsterInstance, run_id: str, types: set[dg.DagsterEventType]) -> list[dg.EventLogEntry]:
    """Return a run's events of these types, the oldest first."""
    return list(_call(instance, "all_logs", run_id, of_type=types))


def assets_in_backfills(instance: dg.DagsterInstance) -> set[dg.AssetKey]:
    """Return the assets of the recent backfills that have not finished."""
    assets: set[dg.AssetKey] = set()
    for backfill in _call(instance, "get_backfills", limit=_RECENT_BACKFILLS):
        if _member(backfill, "status").name == "REQUESTED":
            assets.update(_member(backfill, "asset_selection") or ())
    return assets


def has_verdict(instance: dg.DagsterInstance, check: dg.AssetCheckKey) -> bool:
    """Return whether the UI shows a check as passed or failed, and not as skipped or never run."""
    latest = _call(instance, "get_latest_asset_check_evaluation_record", check)
    return latest is not None and _member(latest, "status").name != "PLANNED"


def delete_captured_output(instance: dg.DagsterInstance, run_id: str) -> None:
    """Delete what a run's steps printed, which deleting the run leaves behind."""
    _call(_member(instance, "compute_log_manager"), "delete_logs", prefix=[run_id])


def manager_that_captures_nothing() -> type:
    """Return the class of that compute log manager. Dagster exports no name for it, but ephemeral instances have it."""
    with dg.DagsterInstance.ephemeral() as instance:
        return type(_member(instance, "compute_log_manager"))


def materialization_in(entry: dg.EventLogEntry) -> dg.AssetMaterialization | None:
    """Return the materialization that an event reports, if it reports one."""
    materialization: dg.AssetMaterialization | None = _member(entry, "asset_materialization")
    return materialization


def error_messages(failure: dg.EventLogEntry) -> Iterator[str]:
    """Yield the message of a failure's error, and then those of its causes."""
    details = _member(failure.get_dagster_event(), "event_specific_data")
    error = _member(details, "error") if details else None
    while error:
        yield _member(error, "message")
        error = _member(error, "cause") or _member(error, "context")


def failure_metadata(failure: dg.EventLogEntry) -> Mapping[str, dg.MetadataValue[Any]]:
    """Return the metadata of the `Failure` that a step raised. Any other failure has none."""
    event = failure.get_dagster_event()
    if not event.is_step_failure:
        return {}
    raised = _member(_member(event, "event_specific_data"), "user_failure_data")
    return _member(raised, "metadata") if raised else {}


def run_of(context: dg.AssetExecutionContext) -> dg.DagsterRun:
    """Return the run that a step is part of."""
    run: dg.DagsterRun = _member(context, "run")
    return run


def resolved_job(definitions: dg.Definitions, name: str) -> dg.JobDefinition:
    """Return an asset job with its assets and resources, ready to run."""
    job: dg.JobDefinition = _call(definitions, "resolve_job_def", name)
    return job


def _member(owner: object, name: str) -> Any:
    try:
        return getattr(owner, name)
    except AttributeError as error:
        raise _unsupported(owner, name) from error


def _call(owner: object, name: str, *arguments: Any, **keywords: Any) -> Any:
    method = _member(owner, name)
    try:
        inspect.signature(method).bind(*arguments, **keywords)
    except TypeError as error:
        raise _unsupported(owner, name) from error
    return method(*arguments, **keywords)


def _unsupported(owner: object, name: str) -> DceeError:
    return DceeError(
        f"Dagster {metadata.version('dagster')} has removed or changed {type(owner).__name__}.{name}, which "
        f"dcee-pipeline uses. Upgrade dcee-pipeline, or install dagster=={TESTED_RELEASE}."
    )
