"""Adds a version to a store, unless the latest one is the same. A lock is always added."""

import json
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any

import polars as pl

from dcee_pipeline.errors import StoreError
from dcee_pipeline.store.blinding import require_blinded
from dcee_pipeline.store.cache_keys import file_hash
from dcee_pipeline.store.ledger import Event, Ledger, Lock, Look, recorded_plan
from dcee_pipeline.store.ledger_files import read_ledger, update_ledger, write_ledger, write_version_ledger
from dcee_pipeline.store.store import Store
from dcee_pipeline.store.table_files import write_arrow
from dcee_pipeline.store.version import FORMAT, LOCK, MANIFEST, MANIFEST_HASH, KeptInput, Version
from dcee_pipeline.store.version_changes import changes


@dataclass(frozen=True)
class Publication:
    """The version that holds a run's results, which may be one that was there already."""

    version: Version
    is_new: bool
    changes: pl.DataFrame | None = None  # since the version before


@dataclass(frozen=True)
class LockRequest:
    """A lock that is to be made."""

    name: str
    keep_inputs: Callable[[], list[KeptInput]]  # copies its input files into the store
    record_ids: Callable[[Version], None]  # writes whose rows each of them holds into the staged version
    look: pl.DataFrame  # its rows of `looks`, of which it has none if it is no formal look
    reason: str | None = None
    supersedes: str | None = None

    def events(self, record: dict[str, Any]) -> list[Event]:
        """Return what the lock adds to the ledger."""
        lock = Lock(
            name=self.name,
            as_of=record["as_of"],
            blinded=record["blinded"],
            plan=recorded_plan(record["plan"]),
            supersedes=self.supersedes,
        )
        return [lock, Look.of(self.name, self.look)] if self.look.height else [lock]


# Takes a version, those before it, and its changes since the last of them.
WriteReport = Callable[[Version, list[Version], pl.DataFrame | None], None]
BuildTables = Callable[[], dict[str, pl.LazyFrame]]


def publish(
    store: Store,
    study_path: Path,
    record: dict[str, Any],
    ledger: Ledger,
    build_tables: BuildTables,
    write_report: WriteReport,
    lock: LockRequest | None = None,
) -> Publication:
    """Publish a run, and return the version that holds its results.

    `record` is the manifest's account of the run, and `ledger` is the ledger as the run saw it. The tables are built
    only if they are needed.
    """
    tables = cache(build_tables)
    with store.locked():
        latest = _prepare_store(store, study_path, record)
        if lock:
            return _add_lock(store, lock, latest, record, ledger, tables(), write_report)
        if latest and _stays_latest(latest, record, tables):
            return Publication(latest, is_new=False)
        return _add_version(store, record, ledger, tables(), write_report)


def confirm_latest(
    store: Store, study_path: Path, record: dict[str, Any], build_tables: BuildTables
) -> Publication | None:
    """Do what `publish` does if that would add no version. Otherwise return None."""
    with store.locked():
        latest = _prepare_store(store, study_path, record)
        if latest and _stays_latest(latest, record, build_tables):
            return Publication(latest, is_new=False)
        return None


def _prepare_store(store: Store, study_path: Path, record: dict[str, Any]) -> Version | None:
    """Refuse a run that does not belong here, update the store's records, and return its latest version if whole."""
    latest = store.latest()
    if latest and latest.damaged_files():
        latest = None
    _require_same_study(store, study_path, latest, record)
    if record["blinded"]:
        require_blinded(store)
    store.record(study=os.path.relpath(study_path, store.folder), highest_version=store.highest_number)
    _catch_up(store)
    return latest


def _stays_latest(latest: Version, record: dict[str, Any], tables: BuildTables) -> bool:
    return _has_overtaken(latest, record) or _is_same(latest, record, tables)


def _catch_up(store: Store) -> None:
    """Record what an earlier release, or a run that was killed, has left only in a version."""
    ledger = read_ledger(store)
    write_ledger(store, ledger)
    # A lock that was killed before it was labelled would otherwise give up its name if its folder were lost.
    labels = store.labels()
    for lock in ledger.locks:
        if lock.version and lock.name not in labels:
            store.record_label(lock.name, lock.version)


def _has_overtaken(latest: Version, record: dict[str, Any]) -> bool:
    """Return whether a run that began later has published. It has seen later data, and must stay the latest."""
    return bool(record["started"] < latest.manifest["started"] <= datetime.now(UTC).isoformat())


def _is_same(latest: Version, record: dict[str, Any], tables: BuildTables) -> bool:
    """Return whether the run had the latest version's inputs, plan and code, and got its tables."""
    if any(latest.manifest[key] != record[key] for key in ("inputs", "plan", "code_version", "blinded")):
        return False
    if latest.manifest["results_key"] == record["results_key"]:
        return True
    return all(latest.table(name).equals(table.collect()) for name, table in tables().items())


def _add_lock(
    store: Store,
    lock: LockRequest,
    latest: Version | None,
    record: dict[str, Any],
    ledger: Ledger,
    tables: dict[str, pl.LazyFrame],
    write_report: WriteReport,
) -> Publication:
    """Keep the inputs first, so that the version appears whole and with its name in it."""
    store.require_free(lock.name)
    if record["earlier_locks"] != [earlier.version for earlier in read_ledger(store).locks]:
        raise StoreError(f"Another lock was made while '{lock.name}' was running. Nothing was locked. Run again.")
    if lock.supersedes:
        ledger.lock_to_supersede(lock.supersedes)  # another may have superseded it while this run waited to start
    is_backdated = latest is not None and datetime.fromisoformat(record["as_of"]) < latest.as_of
    store.remove_stray_inputs()
    try:
        kept = [kept_input._asdict() for kept_input in lock.keep_inputs()]
        locked = record | {"lock": {"name": lock.name, "backdated": is_backdated}, "kept_inputs": kept}
        publication = _add_version(store, locked, ledger, tables, write_report, lock)
    except BaseException:
        store.remove_stray_inputs()
        raise
    store.record_label(lock.name, publication.version.number)
    return publication


def _add_version(
    store: Store,
    record: dict[str, Any],
    ledger: Ledger,
    tables: dict[str, pl.LazyFrame],
    write_report: WriteReport,
    lock: LockRequest | None = None,
) -> Publication:
    number = store.highest_number + 1
    events = read_ledger(store).plan_events(record["plan"], record["blinded"])
    if lock:
        events = [replace(event, reason=lock.reason or event.reason) for event in (*events, *lock.events(record))]
    ledger = ledger.including(replace(event, version=number) for event in events)
    with store.staging(number) as folder:
        write_tables(folder, tables)
        write_version_ledger(folder, ledger, record["blinded"])
        status = pl.read_ipc((folder / "participants.arrow").read_bytes())["status"]
        manifest = {
            "format": FORMAT,
            "version": number,
            "created": datetime.now(UTC).isoformat(timespec="microseconds"),
            "participants": int((status != "excluded").sum()),
            "finished": int((status == "finished").sum()),
            **record,
        }
        write_manifest(folder, manifest)
        version = Version(folder, number)
        if lock:
            lock.record_ids(version)
        earlier = store.before(version)
        changes_since = None
        # Damage to an earlier version is for `dcee verify` to report. It must not keep new results back.
        with suppress(StoreError, KeyError):
            changes_since = changes(earlier[-1], version) if earlier else None
        write_report(version, earlier, changes_since)
        # The report needed a manifest to read, and the manifest now needs the report's hash.
        write_manifest(folder, manifest)
    store.record(highest_version=number)  # first, so that the ledger never holds a number that could be used again
    update_ledger(store)
    return Publication(store.version(number), is_new=True, changes=changes_since)


def write_tables(folder: Path, tables: Mapping[str, pl.DataFrame | pl.LazyFrame]) -> None:
    for name, table in tables.items():
        with (folder / f"{name}.arrow").open("wb") as file:
            write_arrow(table, file)


def _require_same_study(store: Store, study_path: Path, latest: Version | None, ours: dict[str, Any]) -> None:
    """A study may be renamed where it is, or be moved under its name. Anything else is another study."""
    if latest is None:
        return
    theirs = latest.manifest
    knows_its_study = "study" in store.recorded
    # A store that has not recorded its study's place is taken to be beside it.
    relative_path = store.recorded.get("study", f"../{theirs['study_file']['name']}")
    their_path = Path(os.path.normpath(store.folder / relative_path))
    if their_path.resolve() == study_path.resolve():
        return
    if theirs["name"] == ours["name"]:
        has_moved = not knows_its_study or not their_path.is_file()
        if has_moved:
            return
        is_a_copy = their_path.read_bytes() == study_path.read_bytes() and _share_a_decision_log(theirs, ours)
        if is_a_copy:
            return
    where = their_path if knows_its_study else their_path.name
    raise StoreError(
        f"This store holds the study '{theirs['name']}' ({where}), not this '{ours['name']}'. Give each study its own "
        "store. If the study has moved, keep its name for one run, and remove the old file."
    )


def _share_a_decision_log(theirs: dict[str, Any], ours: dict[str, Any]) -> bool:
    their_logs = {file["sha256"] for file in theirs["inputs"] if file["source"] == "decisions"}
    return any(file["sha256"] in their_logs for file in ours["inputs"])


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    """Write the manifest with the hash of each file now in the folder, and then the manifest's own hash."""
    if "lock" in manifest:
        (folder / LOCK).write_text(json.dumps(manifest["lock"], ensure_ascii=False) + "\n", "utf-8")
    paths = sorted(path for path in folder.rglob("*") if path.is_file() and path.name not in (MANIFEST, MANIFEST_HASH))
    file_hashes = {path.relative_to(folder).as_posix(): file_hash(path) for path in paths}
    text = json.dumps(manifest | {"files": file_hashes}, indent=1, ensure_ascii=False)
    (folder / MANIFEST).write_text(text + "\n", "utf-8")
    (folder / MANIFEST_HASH).write_text(f"{file_hash(folder / MANIFEST)}  {MANIFEST}\n", "utf-8")
