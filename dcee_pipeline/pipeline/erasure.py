"""Erases a participant from a store. Each step can be done again, so running it again finishes a killed erasure."""

import shutil
from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import polars as pl

from dcee_pipeline.errors import PlanError, StoreError, listing
from dcee_pipeline.messages import REMOVED
from dcee_pipeline.pipeline.locked_inputs import kept_inputs_with
from dcee_pipeline.pipeline.run_start import study_of
from dcee_pipeline.report import write_report
from dcee_pipeline.store.bucket_copies import copy_versions
from dcee_pipeline.store.erased_rows import changes_without, erased_among, id_hash, without
from dcee_pipeline.store.erased_values import OwnValues
from dcee_pipeline.store.ledger_files import update_ledger
from dcee_pipeline.store.publishing import write_manifest, write_tables
from dcee_pipeline.store.store import Store
from dcee_pipeline.store.stored_messages import MESSAGE_COLUMNS, typed_messages, without_stale_outlines
from dcee_pipeline.store.table_schemas import SCHEMAS, conformed
from dcee_pipeline.store.version import LEDGER, Version
from dcee_pipeline.store.version_changes import changes
from dcee_pipeline.study.study_file import StudyFile


@dataclass(frozen=True)
class _AsToday(Version):
    """An earlier release's version, with the tables and columns that today's report reads."""

    def table(self, name: str, columns: Collection[str] | None = None) -> pl.DataFrame:
        stored = [super().table(name, columns)] if name in self.table_names else []
        return conformed(name, *stored) if name in SCHEMAS else stored[0]


def require_erasable(study_file: StudyFile, store: Store, participant: str) -> None:
    """Raise an error, before anything is changed, if the erasure could not be finished or would not last."""
    if participant not in study_file.study.exclude:
        raise PlanError(
            f"To erase '{participant}', first list the id under 'exclude' in {study_file.path.name}, or the next run "
            "would analyse them again. Ids are text, so 007 is not 7."
        )
    store.version()  # raises if the store has none
    for version in store.versions():
        damaged = version.damaged_files()
        if damaged:
            raise StoreError(
                f"Version {version.number} is damaged ({listing(damaged)}), so it cannot be rewritten. Restore or "
                "delete it first. Nothing was erased."
            )


@dataclass(frozen=True)
class Erasure:
    """What an erasure did, and what it could not do."""

    versions: int  # how many were rewritten
    rows: int
    broken_locks: list[str]  # those that kept a file with their rows
    with_unowned_cells: list[int]  # the versions that quote unreadable cells without saying whose they are


def erase(study_file: StudyFile, store: Store, participant: str, erase_logs: Callable[[], None]) -> Erasure:
    """Remove a participant from every version, the kept inputs, the cache, the logs and the bucket's copy.

    No run may be using the store.
    """
    study = study_file.study
    event = {"participant_sha256": id_hash(participant), "time": datetime.now(UTC).isoformat(timespec="seconds")}
    with store.locked():
        # Take over from any attempt that was killed.
        store.finish_replacing()
        shutil.rmtree(store.folder / "staging", ignore_errors=True)
        attempts = [erasure for erasure in store.erasures if _is_unfinished(erasure, participant)]
        other_erasures = [erasure for erasure in store.erasures if erasure not in attempts]
        input_hashes = kept_inputs_with(participant, study_file.path, store)
        for attempt in attempts:
            input_hashes.update(attempt.get("kept_inputs", []))

        # The files are recorded before they go, so that `dcee verify` never takes their absence for damage.
        begun = event | {"finished": False, "kept_inputs": sorted(input_hashes)}
        store.record(erasures=[*other_erasures, begun])
        store.kept_inputs.remove(input_hashes)
        store.remove_stray_inputs()

        erased_ids = erased_among(study.exclude, store.erasures)
        to_rewrite = [version for version in store.versions() if not erased_among([participant], version.erasures)]
        removed_rows = 0
        for version in to_rewrite:
            removed_rows += _rewrite_version(study_file, store, version, erased_ids, event)

        store.cache.empty()
        erase_logs()
        if study.copy_to and not store.is_unblinded:
            copy_versions(store.folder, store.versions(), study.copy_to)
        finished = begun | {"finished": True, "versions": len(to_rewrite), "rows": removed_rows}
        store.record(erasures=[*other_erasures, finished])
        update_ledger(store)

    broken_locks = [lock for lock in store.locks() if any(kept.sha256 in input_hashes for kept in lock.kept_inputs)]
    return Erasure(
        versions=len(to_rewrite),
        rows=removed_rows,
        broken_locks=[str(version.lock) for version in broken_locks],
        with_unowned_cells=[version.number for version in store.versions() if _has_unowned_cells(version)],
    )


def _is_unfinished(erasure: dict[str, Any], participant: str) -> bool:
    """Return whether this is the record of an erasure of the participant that was begun and not finished."""
    return bool(erased_among([participant], [erasure])) and not erasure["finished"]


def _has_unowned_cells(version: Version) -> bool:
    set_aside = version.table("set_aside")
    return set_aside.filter(pl.col("participant").is_null(), pl.col("detail") != REMOVED).height > 0


def _rewrite_version(
    study_file: StudyFile, store: Store, old: Version, erased_ids: list[str], event: dict[str, str]
) -> int:
    """Replace a version by one without these participants, and return how many rows went."""
    study = study_of(old, study_file.path).study
    own_values = OwnValues(erased_ids, study, old.table)
    messages = typed_messages(old)
    with store.staging(old.number) as folder:
        removed_rows: dict[str, int] = {}
        message_tables = {}
        for name in old.table_names:
            table = old.table(name)
            cleaned = own_values.removed_from(name, without(erased_ids, name, table, messages))
            write_tables(folder, {name: cleaned})
            if cleaned.height < table.height:
                removed_rows[name] = table.height - cleaned.height
            if name in MESSAGE_COLUMNS:
                message_tables[name] = cleaned
        if LEDGER in old.manifest["files"]:
            (folder / LEDGER).write_bytes(old.read(LEDGER))
        erasure = event | {"rows": removed_rows, "replaces": old.manifest_hash}
        manifest = without_stale_outlines(old.manifest, message_tables) | {"erasures": [*old.erasures, erasure]}
        write_manifest(folder, manifest)

        new = _AsToday(folder, old.number)
        earlier: list[Version] = [_AsToday(version.folder, version.number) for version in store.before(old)]
        changes_since = changes_without(erased_ids, changes(earlier[-1], new)) if earlier else None
        write_report(new, study, earlier, changes_since)
        write_manifest(folder, manifest)  # now with the report's hash
    return sum(removed_rows.values())
