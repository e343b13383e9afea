"""The tables that span all of a store's versions."""

from collections.abc import Sequence
from datetime import datetime

import polars as pl

from dcee_pipeline.store.plan_revisions import deviations_of
from dcee_pipeline.store.store import Store
from dcee_pipeline.store.table_schemas import INSTANT, VERSIONS
from dcee_pipeline.store.version import Version


def versions_table(store: Store) -> pl.DataFrame:
    """Return the `versions` table, which has a row for each."""
    labels = store.labels()
    rows = []
    previous_plan = None
    for version in store.versions():
        manifest = version.manifest
        own_labels = [label for label, number in labels.items() if number == version.number]
        rows.append(
            {
                "version": manifest["version"],
                "created": datetime.fromisoformat(manifest["created"]),
                "as_of": version.as_of,
                "participants": manifest["participants"],
                "finished": manifest["finished"],
                "blinded": manifest["blinded"],
                "plan_changed": previous_plan is not None and previous_plan != manifest["plan"],
                "labels": ", ".join(own_labels) or None,
            }
        )
        previous_plan = manifest["plan"]
    return pl.DataFrame(rows, schema=VERSIONS)


def history_of(table: str, versions: Sequence[Version]) -> pl.DataFrame:
    """Return one table of each of these versions, stacked, with `version` and `as_of` in front."""
    parts = []
    for version in versions:
        number = pl.lit(version.number, pl.Int64).alias("version")
        as_of = pl.lit(version.as_of, INSTANT).alias("as_of")
        parts.append(version.table(table).select(number, as_of, pl.all()))
    return pl.concat(parts, how="diagonal_relaxed")


def read_table(store: Store, name: str, which: int | str | None) -> pl.DataFrame:
    """Return any table by name: of one version, or of all versions up to it."""
    version = store.version(which)
    last_number = store.highest_number if which is None else version.number
    if name == "versions":
        return versions_table(store).filter(pl.col("version") <= last_number)
    if name == "estimate_history":
        return history_of("estimates", [other for other in store.versions() if other.number <= last_number])
    if name == "deviations":
        return deviations_of(version, store)
    return version.table(name)
