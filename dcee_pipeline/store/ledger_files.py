"""Reads and writes the ledger.

The store's `ledger.json` outlives any version. Each version also holds the ledger that its run saw, with its own
events, so these appear in the same rename as the version does. The store's file is brought up to date just afterwards,
and a reader adds whatever a kill, or a release that kept no ledger, has left out of it.
"""

import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

from dcee_pipeline.store.erased_ids import erased_hashes
from dcee_pipeline.store.ledger import Erasure, Event, Ledger, Lock, Look, Unblinding, recorded_plan, same_events
from dcee_pipeline.store.store import Store
from dcee_pipeline.store.version import LEDGER, DamagedError, Version


def read_ledger(store: Store) -> Ledger:
    """Return the store's whole ledger, or raise if any of it has been lost."""
    # The count is read first: it is written after the ledger, so a run that publishes meanwhile cannot outdate it.
    expected = store.recorded.get("ledger_events", 0)
    ledger, last_version = _read_store_file(store)
    marked = list(_events_in_marker(store))
    for version in store.versions():
        if version.number > last_version:
            ledger = _including_version(ledger, version, marked)
    ledger = ledger.including(marked)
    if len(ledger.events) < expected:
        raise DamagedError(
            f"The ledger of {store.folder} had {expected:,} entries, and only {len(ledger.events):,} can be found. "
            f"Restore {LEDGER} from a backup, or from the copy at 'copy_to'."
        )
    # An erased id is hidden from the moment that its erasure begins, whichever file the event was read from.
    return ledger.without(erased_hashes(store.erasures))


def update_ledger(store: Store, *events: Event) -> None:
    """Write the store's ledger, with these events and those of every version. The caller must hold `locked()`."""
    write_ledger(store, read_ledger(store).including(events))


def write_ledger(store: Store, ledger: Ledger) -> None:
    """Replace the store's ledger in one step. The caller must hold `locked()`."""
    if ledger.gap:
        return  # the damaged lock may yet be restored, and its looks must then take their place in the order
    # Numbers that no folder has reached are left out, so that a version whose rename is still to come will be read.
    last_version = max((version.number for version in store.versions()), default=0)
    content = {"last_version": last_version, "events": ledger.to_json()}
    store.write_json(LEDGER, content | {"sha256": _checksum(content)})
    store.record(ledger_events=len(ledger.events))


def write_version_ledger(folder: Path, ledger: Ledger, blinded: bool) -> None:
    """Write a version's copy of the ledger. That of a blinded version leaves out the looks, which hold estimates."""
    if blinded:
        ledger = ledger.only(lambda event: not isinstance(event, Look))
    content = {"events": ledger.to_json(), "erased": sorted(ledger.erased)}
    (folder / LEDGER).write_text(json.dumps(content, indent=1) + "\n", "utf-8")


def ledger_of(version: Version) -> Ledger:
    """Return the ledger as it stood when this version was published, with the version's own events.

    A version of a release that kept no ledger knows only of its own lock and of the looks in its table.
    """
    if LEDGER in version.manifest["files"]:
        content = json.loads(version.read(LEDGER))
        return replace(Ledger.from_json(content["events"]), erased=frozenset(content.get("erased", ())))
    return _adopt(Ledger(), version).without(erased_hashes(version.erasures))


def ledger_seen_by(version: Version, store: Store) -> Ledger:
    """Return the ledger that the run of this version began with."""
    if LEDGER in version.manifest["files"]:
        return ledger_of(version).only(lambda event: event.version != version.number)
    locks = version.manifest.get("earlier_locks", [])
    # Looks go by name, since one whose own folder was lost has the number of the version that it was restored from.
    looks = {look.lock for look in ledger_of(version).looks} - {version.lock}

    def was_seen(event: Event) -> bool:
        if isinstance(event, Look) and event.lock in looks:
            return True
        return isinstance(event, Lock | Look) and event.version in locks

    return read_ledger(store).only(was_seen)


def ledger_faults(store: Store) -> list[str]:
    """Return a sentence for each way in which the store's ledger is damaged, or disagrees with a version."""
    try:
        ledger = read_ledger(store)
    except DamagedError as error:
        return [str(error)]
    recorded = {event.identity: event for event in ledger.events}
    faults = []
    for version in store.versions():
        # The version's own damage is reported with its files.
        with suppress(DamagedError):
            has_own_ledger = LEDGER in version.checked_manifest["files"]
            copy = ledger_of(version).without(ledger.erased)
            own_events = [event for event in copy.events if event.version == version.number]
            if not has_own_ledger:
                own_events = [event for event in own_events if isinstance(event, Lock)]
            for event in own_events:
                if event.identity not in recorded or not same_events(event, recorded[event.identity]):
                    faults.append(
                        f"The ledger does not agree with the {event.kind} that version {version.number} records. "
                        f"Restore {LEDGER} from a backup."
                    )
    return faults


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def _read_store_file(store: Store) -> tuple[Ledger, int]:
    """Return the ledger in the store's file, and the number of the last version whose events it has."""
    path = store.folder / LEDGER
    try:
        content = json.loads(path.read_bytes())
        if content.pop("sha256") == _checksum(content):
            return Ledger.from_json(content["events"]), content["last_version"]
    except (FileNotFoundError, NotADirectoryError):
        return Ledger(), 0
    except (ValueError, KeyError, TypeError, AttributeError):
        pass
    raise DamagedError(
        f"The ledger {path} is damaged or was edited. Restore it from a backup, or delete it, and it is made again "
        "from the copies that the versions hold."
    )


def _including_version(ledger: Ledger, version: Version, marked: list[Event]) -> Ledger:
    """Return the ledger with the events that a version records, after those of store.json that came before it."""
    try:
        manifest = version.checked_manifest  # an edited plan must not enter the ledger, where it would stay
        if LEDGER in manifest["files"]:
            return ledger.including(ledger_of(version).events)
        created = datetime.fromisoformat(manifest["created"]).replace(microsecond=0)  # as exact as store.json's times
        earlier = [event for event in marked if _came_before(event, created)]
        return _adopt(ledger.including(earlier), version)
    except DamagedError as error:
        if not version.lock:
            return ledger  # only a lock spends alpha
        return replace(ledger, gap=f"{error} It is the lock '{version.lock}', on which later looks depend.")


def _came_before(event: Event, created: datetime) -> bool:
    """Within one second, an unblinding is taken to lead to a version, and an erasure to follow one."""
    time = datetime.fromisoformat(event.time).replace(microsecond=0)
    return time <= created if isinstance(event, Unblinding) else time < created


def _adopt(ledger: Ledger, version: Version) -> Ledger:
    """Return the ledger with the events of a version from a release that kept none."""
    manifest = version.manifest
    events = ledger.plan_events(manifest["plan"], manifest["blinded"])
    if version.lock:
        plan = recorded_plan(manifest["plan"])
        events.append(Lock(name=version.lock, as_of=manifest["as_of"], blinded=manifest["blinded"], plan=plan))
    # The table repeats the earlier looks, so it also restores those whose own folders have been lost.
    if "looks" in version.table_names:
        looks = version.table("looks").sort("look", maintain_order=True)
        events += [Look.of(rows["label"][0], rows) for rows in looks.partition_by("label", maintain_order=True)]
    return ledger.including(replace(event, time=manifest["created"], version=version.number) for event in events)


def _events_in_marker(store: Store) -> Iterable[Event]:
    """Yield the unblinding and the erasures that store.json records, which is all that earlier releases wrote."""
    if store.is_unblinded:
        yield Unblinding(time=store.recorded["unblinded"])
    for erasure in store.erasures:
        if erasure["finished"]:
            yield Erasure(time=erasure["time"], participant_sha256=erasure["participant_sha256"])
