"""Whether the user's assets that write a study's files are at work, so that the files may be half there."""

import time
from collections.abc import Collection

import dagster as dg

# A run whose process was killed looks unfinished for ever.
LONGEST_RUN_SECONDS = 12 * 3_600
_UNFINISHED = [
    dg.DagsterRunStatus.QUEUED,
    dg.DagsterRunStatus.NOT_STARTED,
    dg.DagsterRunStatus.STARTING,
    dg.DagsterRunStatus.STARTED,
    dg.DagsterRunStatus.CANCELING,
]
_RECENT_BACKFILLS = 50


def work_on(instance: dg.DagsterInstance, assets: Collection[dg.AssetKey]) -> str | None:
    """Return a sentence on a backfill or a run that is materializing any of these assets, or None."""
    return backfill_of(instance, assets) or _run_of(instance, assets)


def backfill_of(instance: dg.DagsterInstance, assets: Collection[dg.AssetKey]) -> str | None:
    """Return a sentence on an unfinished backfill of any of these assets. Between its runs, no run shows it."""
    if not assets:
        return None
    for backfill in instance.get_backfills(limit=_RECENT_BACKFILLS):
        if backfill.status.name != "REQUESTED":
            continue
        busy = set(assets).intersection(backfill.asset_selection or ())
        if busy:
            return f"Waiting for the backfill of {min(busy).to_user_string()}."
    return None


def _run_of(instance: dg.DagsterInstance, assets: Collection[dg.AssetKey]) -> str | None:
    """Return a sentence on an unfinished run that materializes any of these assets."""
    if not assets:
        return None
    for record in instance.get_run_records(dg.RunsFilter(statuses=_UNFINISHED)):
        idle_seconds = time.time() - record.update_timestamp.timestamp()
        if idle_seconds >= LONGEST_RUN_SECONDS:
            continue
        run = record.dagster_run
        busy = set(assets).intersection(run.asset_selection or _planned_assets(instance, run))
        if busy:
            return f"Waiting for run {run.run_id[:8]} to materialize {min(busy).to_user_string()}."
    return None


def _planned_assets(instance: dg.DagsterInstance, run: dg.DagsterRun) -> list[dg.AssetKey | None]:
    """Return the assets of a run of a whole job, which has no selection of its own."""
    entries = instance.all_logs(run.run_id, of_type=dg.DagsterEventType.ASSET_MATERIALIZATION_PLANNED)
    return [entry.get_dagster_event().asset_key for entry in entries]
