"""Erases a participant from a store. Each step can be done again, so running it again finishes a killed erasure."""

import shutil
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import polars as pl

from dcee_pipeline.errors import PlanError, StoreError, listing
from dcee_pipeline.ingest.files.input_files import location_of
from dcee_pipeline.messages import REMOVED
from dcee_pipeline.pipeline.kept_ids import DEVICES, Holdings, LockIds, find_holdings, write_kept_ids
from dcee_pipeline.pipeline.run_start import study_of
from dcee_pipeline.pipeline.step_runner import Steps
from dcee_pipeline.report import write_report
from dcee_pipeline.store import ledger
from dcee_pipeline.store.bucket_copies import copy_versions
from dcee_pipeline.store.erased_ids import erased_hashes, id_hash, ids_with_hashes, reason_without
from dcee_pipeline.store.erased_rows import (
    ID_TABLES,
    changes_without,
    erased_among,
    file_name_without,
    ids_in_tables,
    without,
)
from dcee_pipeline.store.erased_values import OwnValues
from dcee_pipeline.store.ledger_files import ledger_of, read_ledger, update_ledger, write_version_ledger
from dcee_pipeline.store.publishing import write_manifest, write_tables
from dcee_pipeline.store.store import Store
from dcee_pipeline.store.stored_messages import MESSAGE_COLUMNS, typed_messages, without_stale_outlines
from dcee_pipeline.store.table_schemas import SCHEMAS, conformed
from dcee_pipeline.store.version import LEDGER, KeptInput, Version
from dcee_pipeline.store.version_changes import changes
from dcee_pipeline.study.study_file import StudyFile

ErasureRecord = dict[str, Any]  # as store.json and the manifests hold it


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
    read_ledger(store)  # raises if it is damaged
    for version in store.versions():
        damaged = version.damaged_files()
        if damaged:
            raise StoreError(
                f"Version {version.number} is damaged ({listing(damaged)}), so it cannot be rewritten. Restore or "
                "delete it first. Nothing was erased."
            )


@dataclass(frozen=True)
class ErasureOutcome:
    """What an erasure did, and what it could not do."""

    versions: int  # how many were rewritten
    rows: int
    removed_files: int  # of those that locks kept
    broken_locks: list[str]  # those that kept a file with their rows
    unreadable_files: list[str]  # kept files that stay, though some of their rows could be anyone's
    disputed_files: list[str]  # kept files that stay, with a device of theirs that has also had another owner
    locks_without_devices: list[str]  # those whose own participant table can no longer be read
    lacks_present_table: bool  # whether the study's participant table could not be read
    with_unowned_cells: list[int]  # the versions that quote unreadable cells without saying whose they are


def erase(study_file: StudyFile, store: Store, participant: str, erase_logs: Callable[[str], None]) -> ErasureOutcome:
    """Remove a participant from every version, the ledger, the kept inputs, the cache, the logs and the bucket's copy.

    `erase_logs` is called with their id, and with each of their devices' that a version holds. No run may be using the
    store.
    """
    now = datetime.now(UTC)
    with store.locked():
        # Take over from any attempt that was killed.
        store.finish_replacing()
        shutil.rmtree(store.folder / "staging", ignore_errors=True)
        earlier = [erasure for erasure in store.erasures if erased_among([participant], [erasure])]
        attempts = [erasure for erasure in earlier if not erasure["finished"]]
        other_erasures = [erasure for erasure in store.erasures if erasure not in attempts]
        known_devices = [device for erasure in earlier for device in erasure.get("device_sha256", [])]
        holdings = find_holdings(participant, Steps(study_file, store, store.cache, now), known_devices)
        their_files = {sha256 for sha256 in holdings.files if store.kept_inputs.has(sha256)}
        for attempt in attempts:
            their_files.update(attempt.get("kept_inputs", []))

        event = {
            "participant_sha256": id_hash(participant),
            "device_sha256": holdings.devices,
            "time": now.isoformat(timespec="seconds"),
        }
        # The files are recorded before they go, so that `dcee verify` never takes their absence for damage.
        begun = event | {"finished": False, "kept_inputs": sorted(their_files)}
        store.record(erasures=[*other_erasures, begun])
        _enter_in_ledger(store, event, study_file.study.exclude[participant])
        for own_id in sorted({participant, *_ids_in(store.versions(), [event])}):
            erase_logs(own_id)

        to_rewrite = [version for version in store.versions() if not _is_done(study_file, store, version, event)]
        removed_rows = 0
        for version in to_rewrite:
            removed_rows += _rewrite_version(study_file, store, version, event, holdings.by_lock.get(version.number))
        # Only now has an earlier release's lock a record of what these files say of other participants' devices.
        store.kept_inputs.remove(their_files)
        store.remove_stray_inputs()
        store.cache.empty()

        # The erasure has not finished until the bucket is clean, and the bucket must then hear that it has.
        _copy_to_bucket(study_file, store)
        finished = begun | {"finished": True, "versions": len(to_rewrite), "rows": removed_rows}
        store.record(erasures=[*other_erasures, finished])
        _copy_to_bucket(study_file, store)
    return _outcome(store, holdings, finished)


def _outcome(store: Store, holdings: Holdings, finished: ErasureRecord) -> ErasureOutcome:
    removed = set(finished["kept_inputs"])
    locks = store.locks()
    broken = [lock for lock in locks if any(kept.sha256 in removed for kept in lock.kept_inputs)]
    return ErasureOutcome(
        versions=finished["versions"],
        rows=finished["rows"],
        removed_files=len(removed),
        broken_locks=[str(lock.lock) for lock in broken],
        unreadable_files=_names(holdings.unreadable),
        disputed_files=_names(holdings.disputed),
        locks_without_devices=[str(lock.lock) for lock in locks if holdings.by_lock[lock.number].devices is None],
        lacks_present_table=holdings.lacks_present_table,
        with_unowned_cells=[version.number for version in store.versions() if _has_unowned_cells(version)],
    )


def _names(files: Iterable[KeptInput]) -> list[str]:
    return sorted({kept.file for kept in files})


def _enter_in_ledger(store: Store, event: ErasureRecord, reason: str) -> None:
    """Write the store's ledger with the erasure, and so without their ids. A reason that names them is left out."""
    names_anyone_erased = reason_without(erased_hashes(store.erasures), reason) != reason
    entry = ledger.Erasure(
        time=event["time"],
        participant_sha256=event["participant_sha256"],
        reason=None if names_anyone_erased else reason,
    )
    update_ledger(store, entry)


def _copy_to_bucket(study_file: StudyFile, store: Store) -> None:
    if study_file.study.copy_to and not store.is_unblinded:
        copy_versions(store.folder, store.versions(), study_file.study.copy_to)


def _ids_in(versions: Iterable[Version], erasures: Iterable[ErasureRecord]) -> list[str]:
    """Return the ids that these versions hold of the erased participants and their devices."""
    hashes = erased_hashes(erasures)
    ids: set[str] = set()
    for version in versions:
        tables = {name: version.table(name) for name in ID_TABLES if name in version.table_names}
        ids.update(ids_in_tables(hashes, tables, [file["file"] for file in version.manifest["inputs"]]))
    return sorted(ids)


def _is_done(study_file: StudyFile, store: Store, version: Version, event: ErasureRecord) -> bool:
    """Return whether the version was rewritten, or published, without all of these ids."""
    hashes = erased_hashes([event])
    if not hashes <= erased_hashes(version.erasures):
        return False
    # A log that is named after them may have been deleted since.
    inputs = version.manifest["inputs"]
    in_names = ids_with_hashes(hashes, texts=[file["file"] for file in inputs])
    return bool(_files_renamed(study_file, store, version, in_names)["inputs"] == inputs)


def _has_unowned_cells(version: Version) -> bool:
    set_aside = version.table("set_aside")
    return set_aside.filter(pl.col("participant").is_null(), pl.col("detail") != REMOVED).height > 0


def _files_renamed(study_file: StudyFile, store: Store, old: Version, erased_ids: list[str]) -> dict[str, Any]:
    """Return the manifest's lists of files, with a stand-in for the ids in their names.

    A file from which the version can still be recomputed keeps its name, since the results may depend on it.
    """
    names = {file["file"] for file in old.manifest["inputs"]}
    new_names = {name: file_name_without(erased_ids, name) for name in names}
    named_after_them = {name for name in names if new_names[name] != name}
    if old.lock:
        removed = store.erased_inputs
        gone = {kept.file for kept in old.kept_inputs if kept.sha256 in removed}
    else:
        gone = {name for name in named_after_them if not location_of(study_file.folder, name).path.is_file()}
    return {
        key: [file | {"file": new_names[file["file"]]} if file["file"] in gone else file for file in old.manifest[key]]
        for key in ("inputs", "kept_inputs")
        if key in old.manifest
    }


def _rewrite_version(
    study_file: StudyFile, store: Store, old: Version, event: ErasureRecord, lock_ids: LockIds | None
) -> int:
    """Replace a version by one without the erased participants, and return how many rows went."""
    study = study_of(old, study_file.path).study
    erasures = [*old.erasures, event]
    excluded = erased_among(study_file.study.exclude, erasures)
    # The report's changes name the files of the version before, too.
    erased_ids = sorted({*excluded, *_ids_in([*store.before(old)[-1:], old], erasures)})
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
            write_version_ledger(folder, ledger_of(old).without(erased_hashes([event])), old.manifest["blinded"])
        erasure = event | {"rows": removed_rows, "replaces": old.manifest_hash}
        manifest = without_stale_outlines(old.manifest, message_tables) | {"erasures": [*old.erasures, erasure]}
        manifest |= _files_renamed(study_file, store, old, erased_ids)
        if lock_ids:
            write_kept_ids(lock_ids.table, Version(folder, old.number))
            manifest[DEVICES] = lock_ids.devices
        write_manifest(folder, manifest)

        new = _AsToday(folder, old.number)
        earlier: list[Version] = [_AsToday(version.folder, version.number) for version in store.before(old)]
        changes_since = changes_without(erased_ids, changes(earlier[-1], new)) if earlier else None
        write_report(new, study, earlier, changes_since)
        write_manifest(folder, manifest)  # now with the report's hash
    return sum(removed_rows.values())
