"""How an asset that depends on a study reads its results."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import dagster as dg

from assets_defs.asset_keys import key_of, key_text
from assets_defs.dagster_internals import materialization_in, run_of
from dcee_pipeline.errors import StoreError
from dcee_pipeline.store.store import open_version
from dcee_pipeline.store.version import Version

_PAGE_SIZE = 100


def open_published(context: dg.AssetExecutionContext, asset: dg.AssetKey | str | Sequence[str]) -> Version:
    """Return the version that this run published, whatever has been published since.

    `asset` is the key of the study's `version` asset, such as "pilot/version". A retry gets the version of the run
    that it retries. A run that does not include that asset gets the latest version in the store.
    """
    key = key_of(asset)
    of_this_run = _materialization_by(context.instance, run_of(context).run_id, key)
    materialization = of_this_run or _latest_materialization(context.instance, key)
    if materialization is None or not {"version", "report"} <= materialization.metadata.keys():
        raise StoreError(f"The asset {key_text(key)} has published no version. Name a study's version asset.")
    report = Path(str(materialization.metadata["report"].value))
    store = report.parents[2]  # the report is in STORE/versions/NUMBER/
    if of_this_run:
        return open_version(store, str(materialization.metadata["version"].value))
    # The latest materialization may be of a backdated lock, so it says only where the store is.
    return open_version(store, None)


def _latest_materialization(instance: dg.DagsterInstance, key: dg.AssetKey) -> dg.AssetMaterialization | None:
    """Return the asset's latest materialization by any run."""
    entry = instance.get_latest_materialization_event(key)
    return materialization_in(entry) if entry else None


def _materialization_by(instance: dg.DagsterInstance, run_id: str, key: dg.AssetKey) -> dg.AssetMaterialization | None:
    """Return the asset's materialization by this run, or else by the run that it retries."""
    for entry in _materialization_events(instance, key):
        if entry.run_id == run_id:
            return materialization_in(entry)
    run = instance.get_run_by_id(run_id)
    return _materialization_by(instance, run.parent_run_id, key) if run and run.parent_run_id else None


def _materialization_events(instance: dg.DagsterInstance, key: dg.AssetKey) -> Iterator[dg.EventLogEntry]:
    """Yield the events of the asset's materializations, the newest first."""
    cursor = None
    has_more = True
    while has_more:
        records, cursor, has_more = instance.fetch_materializations(key, limit=_PAGE_SIZE, cursor=cursor)
        for record in records:
            yield record.event_log_entry
