"""Whether the user's assets that write a study's files are at work, so that the files may be half there."""

import time
from collections.abc import Collection

import dagster as dg

from assets_defs.asset_keys import key_text
from assets_defs.dagster_internals import assets_in_backfills, events_of, recorded_runs

# A run whose process was killed looks unfinished for ever.
LONGEST_RUN_SECONDS = 12 * 3_600
_UNFINISHED = [
    dg.DagsterRunStatus.QUEUED,
    dg.DagsterRunStatus.NOT_STARTED,
    dg.DagsterRunStatus.STARTING,
    dg.DagsterRunStatus.STARTED,
    dg.DagsterRunStatus.CANCELING,
]


def work_on(instance: dg.DagsterInstance, assets: Collection[dg.AssetKey]) -> str | None:
    """Return a sentence on a backfill or a run that is materializing any of these assets, or None."""
    return backfill_of(instance, assets) or _run_of(instance, assets)


def backfill_of(instance: dg.DagsterInstance, assets: Collection[dg.AssetKey]) -> str | None:
    """Return a sentence on an unfinished backfill of any of these assets. Between its runs, no run shows it."""
    if not assets:
        return None
    busy = assets_in_backfills(instance).intersection(assets)
    return f"Waiting for the backfill of {key_text(min(busy))}." if busy else None


def _run_of(instance: dg.DagsterInstance, assets: Collection[dg.AssetKey]) -> str | None:
    """Return a sentence on an unfinished run that materializes any of these assets."""
    if not assets:
        return None
    for record in recorded_runs(instance, dg.RunsFilter(statuses=_UNFINISHED)):
        idle_seconds = time.time() - record.updated.timestamp()
        if idle_seconds >= LONGEST_RUN_SECONDS:
            continue
        run = record.run
        busy = set(assets).intersection(run.asset_selection or _planned_assets(instance, run))
        if busy:
            return f"Waiting for run {run.run_id[:8]} to materialize {key_text(min(busy))}."
    return None


def _planned_assets(instance: dg.DagsterInstance, run: dg.DagsterRun) -> list[dg.AssetKey | None]:
    """Return the assets of a run of a whole job, which has no selection of its own."""
    entries = events_of(instance, run.run_id, {dg.DagsterEventType.ASSET_MATERIALIZATION_PLANNED})
    return [entry.get_dagster_event().asset_key for entry in entries]
