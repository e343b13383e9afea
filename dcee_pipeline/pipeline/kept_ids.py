"""Records whose rows each of a lock's kept files holds, and finds a participant's files from that record.

A lock has a table of the ids in each kept file, and every version's manifest says whose each device is. Both hold
hashes in place of ids, so an erasure need not change them.
"""

import io
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

import polars as pl

from dcee_pipeline.errors import DceeError
from dcee_pipeline.ingest.file_ids import FileIds, ids_in_file
from dcee_pipeline.parallel import map_in_threads
from dcee_pipeline.pipeline.locked_inputs import ids_in_kept_file
from dcee_pipeline.pipeline.run_start import study_of
from dcee_pipeline.pipeline.source_steps import SourceSteps
from dcee_pipeline.pipeline.step_runner import Steps
from dcee_pipeline.store.erased_ids import id_hash
from dcee_pipeline.store.store import Store
from dcee_pipeline.store.version import KeptInput, Version
from dcee_pipeline.study.plan import Study

KEPT_IDS = "kept_ids.parquet"
DEVICES = "devices"  # the manifest's key
Devices = dict[str, list[str]]  # the hashes of each participant's devices, by the hash of their id
# A file goes by the hash of its name, which may hold an id. A null `id_sha256` stands for rows that could not be read.
_SCHEMA = pl.Schema({"source": pl.String, "file_sha256": pl.String, "id_sha256": pl.String})


def ids_table(ids_by_file: Iterable[tuple[str, str, FileIds]]) -> pl.DataFrame:
    """Return the record of the ids in these files, each of which comes with its source and its name."""
    rows: list[tuple[str, str, str | None]] = []
    for source, file, found in ids_by_file:
        name_hash = id_hash(file)
        rows += [(source, name_hash, sha256) for sha256 in sorted(map(id_hash, found.ids))]
        if not found.is_complete:
            rows.append((source, name_hash, None))
    return pl.DataFrame(rows, _SCHEMA, orient="row")


def write_kept_ids(table: pl.DataFrame, lock: Version) -> None:
    """Write the record into the folder of a lock that is being staged."""
    with (lock.folder / KEPT_IDS).open("wb") as file:
        table.write_parquet(file)


def has_devices(study: Study) -> bool:
    """Return whether the plan's participant table lists devices."""
    return bool(study.sources.participants and study.sources.participants.devices)


def devices_of_run(steps: Steps, sources: SourceSteps) -> Devices:
    """Return the devices in a run's participant table, with those on the rows that its `where` leaves out."""
    pairs = {(owner, device) for device, owner in sources.people().devices().items()}
    table = steps.study.sources.participants
    if table and table.where:
        for file in sources.files("participants"):
            pairs |= ids_in_file(file, table, steps.cache).devices
    return _hashed(pairs)


def _hashed(pairs: Iterable[tuple[str, str]]) -> Devices:
    devices: Devices = {}
    for owner, device in pairs:
        devices.setdefault(id_hash(owner), []).append(id_hash(device))
    return {owner: sorted(set(devices[owner])) for owner in sorted(devices)}


def _devices_in(files: Collection[FileIds]) -> Devices | None:
    """Return the devices that a participant table's files list, or None if any of them could not be read."""
    if not all(found.is_complete for found in files):
        return None
    return _hashed(pair for found in files for pair in found.devices)


@dataclass(frozen=True)
class LockIds:
    """What is known of the ids in one lock's kept files."""

    table: pl.DataFrame
    devices: Devices | None  # None if its participant table can no longer be read


@dataclass
class Holdings:
    """Where a store keeps a participant's rows."""

    by_lock: dict[int, LockIds]  # by the number of each lock's version
    devices: list[str]  # the hashes of the devices that no table gives to anyone else
    files: set[str] = field(default_factory=set)  # the hashes of the kept files that hold their rows
    unreadable: list[KeptInput] = field(default_factory=list)  # other kept files, in which some rows have no known id
    disputed: list[KeptInput] = field(default_factory=list)  # others, with a device that has also had another owner
    lacks_present_table: bool = False  # whether the study's own participant table could not be read


def find_holdings(participant: str, steps: Steps, known_devices: Collection[str]) -> Holdings:
    """Find the kept files that hold a participant's rows, under their id or a device's.

    `steps` are those of the present plan. `known_devices` are hashes that an earlier attempt found to be theirs.
    """
    store = steps.store
    own_hash = id_hash(participant)
    by_lock = _ids_of_locks(steps)
    present_table = _present_devices(steps)
    tables = [present_table or {}, {own_hash: list(known_devices)}]
    tables += [version.manifest.get(DEVICES) or {} for version in store.versions()]
    tables += [lock_ids.devices or {} for lock_ids in by_lock.values()]
    ever_theirs = {device for table in tables for device in table.get(own_hash, ())}
    only_theirs = ever_theirs - _ids_of_others(own_hash, tables)

    holdings = Holdings(by_lock, sorted(only_theirs), lacks_present_table=present_table is None)
    for lock in store.locks():
        lock_ids = by_lock[lock.number]
        # A device that has had several owners is theirs only in the locks whose own table says so.
        theirs = {own_hash, *only_theirs, *(lock_ids.devices or {}).get(own_hash, ())}
        hashes = pl.col("id_sha256")
        holdings.files.update(kept.sha256 for kept in _kept_where(lock, lock_ids, hashes.is_in(list(theirs))))
        holdings.disputed += _kept_where(lock, lock_ids, hashes.is_in(list(ever_theirs - theirs)))
        holdings.unreadable += _kept_where(lock, lock_ids, hashes.is_null())
    holdings.disputed = _staying(holdings.disputed, holdings.files, store)
    holdings.unreadable = _staying(holdings.unreadable, holdings.files, store)
    return holdings


def _ids_of_others(own_hash: str, tables: Iterable[Mapping[str, list[str]]]) -> set[str]:
    """Return the hashes of the other participants in these tables, and of their devices."""
    others: set[str] = set()
    for table in tables:
        for owner, devices in table.items():
            if owner != own_hash:
                others.update((owner, *devices))
    return others


def _kept_where(lock: Version, lock_ids: LockIds, condition: pl.Expr) -> list[KeptInput]:
    """Return those of a lock's kept files for which the record has a row that meets the condition."""
    matching = set(lock_ids.table.filter(condition).select("source", "file_sha256").rows())
    return [kept for kept in lock.kept_inputs if (kept.source, id_hash(kept.file)) in matching]


def _staying(files: Iterable[KeptInput], removed: Collection[str], store: Store) -> list[KeptInput]:
    return [kept for kept in files if kept.sha256 not in removed and store.kept_inputs.has(kept.sha256)]


def _present_devices(steps: Steps) -> Devices | None:
    """Return the devices that the study's participant table lists now, or None if it cannot be read."""
    table = steps.study.sources.participants
    if table is None or not table.devices:
        return {}
    try:
        files = SourceSteps(steps).files("participants")
    except DceeError:
        return None
    return _devices_in([ids_in_file(file, table, steps.cache) for file in files])


def _ids_of_locks(steps: Steps) -> dict[int, LockIds]:
    """Return each lock's record. That of an earlier release's lock is made here, by reading its kept files."""
    by_lock = {}
    # Several locks may keep one file, which is read once for each way that their plans read it.
    already_read: dict[tuple[KeptInput, str], FileIds] = {}
    for lock in steps.store.locks():
        if KEPT_IDS not in lock.manifest["files"]:
            by_lock[lock.number] = _read_lock(steps, lock, already_read)
            continue
        table = pl.read_parquet(io.BytesIO(lock.read(KEPT_IDS)))
        by_lock[lock.number] = LockIds(table, lock.manifest.get(DEVICES, {}))  # null if its table was unreadable
    return by_lock


def _read_lock(steps: Steps, lock: Version, already_read: dict[tuple[KeptInput, str], FileIds]) -> LockIds:
    """Read the ids in a lock's kept files, and add them to `already_read`."""
    study = study_of(lock, steps.study_file.path).study
    sources = study.sources.by_name()
    readings = {kept: (kept, repr(sources[kept.source])) for kept in lock.kept_inputs}
    unread = [kept for kept, reading in readings.items() if reading not in already_read]
    results = map_in_threads(lambda kept: ids_in_kept_file(steps.store, kept, sources[kept.source]), unread)
    for kept, found in zip(unread, results, strict=True):
        already_read[readings[kept]] = found

    by_file = {kept: already_read[reading] for kept, reading in readings.items()}
    table = ids_table((kept.source, kept.file, found) for kept, found in by_file.items())
    if not has_devices(study):
        return LockIds(table, {})
    return LockIds(table, _devices_in([found for kept, found in by_file.items() if kept.source == "participants"]))
