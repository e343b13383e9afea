"""The folder that holds a study's versions, their labels and the cache."""

import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from filelock import FileLock

from dcee_pipeline.buckets import is_url
from dcee_pipeline.errors import StoreError, suggestion
from dcee_pipeline.store.bucket_copies import fetch_version
from dcee_pipeline.store.cache import Cache
from dcee_pipeline.store.kept_inputs import KeptInputs, sync
from dcee_pipeline.store.leases import Leases
from dcee_pipeline.store.version import FORMAT, DamagedError, Version, require_known_format

DEFAULT_FOLDER = ".dcee"
_REPLACEMENT = ".new"  # ends the name of a version's rewritten folder, until that takes the old one's place


def open_version(store: Path | str, version: int | str | None = None) -> Version:
    """Open a version by number or label; by default the latest.

    `store` is a store's folder, a study file, or the URL that a study's `copy_to` names.
    """
    if is_url(store):
        return fetch_version(str(store), lambda folder: Store(folder).version(version))
    path = Path(store)
    return (Store.of(path) if path.is_file() else Store(path)).version(version)


def _require_label(label: str) -> None:
    if not label.strip() or label.isdecimal() or label == "latest":
        raise StoreError(f"'{label}' cannot be a label, as it would read as a version. Choose a word such as final.")


@dataclass(frozen=True)
class Store:
    """A study's folder of versions, with its labels, the inputs that locks keep, and the cache."""

    folder: Path

    def __post_init__(self) -> None:
        marker = self._read("store.json")
        if marker is not None:
            require_known_format(marker.get("format"), f"The store {self.folder}")

    @classmethod
    def of(cls, study_path: Path, chosen: Path | str | None = None) -> "Store":
        """Return the store that was chosen, or else the default one beside the study file."""
        return cls(cls.folder_of(study_path, chosen))

    @staticmethod
    def folder_of(study_path: Path, chosen: Path | str | None) -> Path:
        """Return the folder of the store that `of` would open."""
        if is_url(chosen):
            raise StoreError(
                "A store is a folder on a disk, not a URL: it needs locks and renames. To publish to a bucket, give "
                "the study file 'copy_to: URL'."
            )
        return Path(chosen or study_path.parent / DEFAULT_FOLDER).absolute()

    @property
    def cache(self) -> Cache:
        return Cache(self.folder / "cache")

    @property
    def is_writable(self) -> bool:
        """Whether the store exists and a run could write to it. Its modes are asked too, as root may write anywhere."""
        places = [place for place in (self.folder, self.cache.folder, self.cache.scratch_folder) if place.exists()]
        return bool(places) and all(os.access(place, os.W_OK) and place.stat().st_mode & 0o222 for place in places)

    @property
    def leases(self) -> Leases:
        return Leases(self.folder / "runs")

    @property
    def kept_inputs(self) -> KeptInputs:
        return KeptInputs(self.folder / "inputs")

    @property
    def is_unblinded(self) -> bool:
        return "unblinded" in self.recorded

    def create(self) -> None:
        """Make the store's folder and its marker, unless they exist."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if self._read("store.json") is None:
                self.write_json("store.json", {"format": FORMAT})
        except OSError as error:
            raise StoreError(
                f"Cannot write the store {self.folder}: {error.strerror}. Choose another with --store."
            ) from None

    def versions(self) -> list[Version]:
        """Return the versions, the oldest first.

        One that a killed erasure was replacing is found under its new name, if not under its old.
        """
        folders = {}
        # In reverse, so that the old name comes last and wins.
        for folder in sorted(self.folder.glob("versions/*"), reverse=True):
            match = re.fullmatch(rf"([0-9]+)({_REPLACEMENT})?", folder.name)
            if match:
                folders[int(match[1])] = folder
        return [Version(folders[number], number) for number in sorted(folders)]

    def locks(self) -> list[Version]:
        """Return the versions that `dcee lock` made, the oldest first."""
        return [version for version in self.versions() if version.lock]

    def latest(self) -> Version | None:
        """Return the newest version that is not a backdated lock or, if there are only such locks, the newest one."""
        versions = self.versions()
        for version in reversed(versions):
            if not version.is_backdated:
                return version
        return versions[-1] if versions else None

    def before(self, version: Version) -> list[Version]:
        """Return the versions that led up to this one, which its report shows as its history."""
        earlier = [other for other in self.versions() if other.number < version.number]
        if not version.is_backdated:
            return [other for other in earlier if not other.is_backdated]
        history = [other for other in earlier if not other.damaged_files() and other.as_of <= version.as_of]
        return sorted(history, key=lambda other: other.as_of)

    @property
    def highest_number(self) -> int:
        """The highest number that any version has had, so that a deleted one's number and label go to no other."""
        numbers = [self.recorded.get("highest_version", 0)]
        numbers += [event["version"] for event in self._label_events()]
        numbers += [version.number for version in self.versions()]
        return max(numbers)

    @property
    def recorded(self) -> dict[str, Any]:
        """The facts in store.json."""
        return self._read("store.json") or {"format": FORMAT}

    def record(self, **facts: Any) -> None:
        """Add or replace facts in store.json. The caller must hold `locked()`."""
        before = self.recorded
        after = before | facts
        if after != before:
            self.write_json("store.json", after)

    @property
    def erasures(self) -> list[dict[str, Any]]:
        """The record of each erasure that was begun, the oldest first."""
        return list(self.recorded.get("erasures", []))

    @property
    def erased_inputs(self) -> set[str]:
        """The hashes of the kept files that erasures removed."""
        return {sha256 for erasure in self.erasures for sha256 in erasure.get("kept_inputs", [])}

    def version(self, which: int | str | None = None) -> Version:
        """Return the version with this number or label, or by default the latest."""
        versions = {version.number: version for version in self.versions()}
        latest = self.latest()
        if latest is None:
            raise StoreError(f"There is no version in {self.folder} yet. `dcee run` makes one; --store names a store.")
        if which is None or which == "latest":
            return latest
        if isinstance(which, str) and not which.isdecimal():
            labels = self.labels()
            if which not in labels:
                raise StoreError(f"No version has the label '{which}'. {suggestion(which, labels)}")
            which = labels[which]
        if int(which) not in versions:
            any_more = " any more" if 0 < int(which) <= self.highest_number else ""
            raise StoreError(f"There is no version {which}{any_more}. The latest is {latest.number}.")
        return versions[int(which)]

    def labels(self) -> dict[str, int]:
        """Return the number of the version that each label names.

        A lock has its name from the moment that it appears, even if a kill keeps it out of labels.json.
        """
        given = {event["label"]: event["version"] for event in self._label_events()}
        return given | {str(version.lock): version.number for version in self.locks()}

    def label(self, which: int | str | None, label: str, move: bool = False) -> Version:
        """Give a version a label, and return it. Only with `move` is the label taken from another version."""
        _require_label(label)
        version = self.version(which)
        with self.locked():
            holder = self.labels().get(label)
            if holder == version.number:
                return version
            if holder is not None:
                if any(lock.lock == label for lock in self.locks()):
                    raise StoreError(f"Version {holder} is the lock '{label}', and a lock's name cannot be moved.")
                if not move:
                    raise StoreError(f"Version {holder} has the label '{label}'. To move it, add --move.")
            self.record_label(label, version.number)
        return version

    def record_label(self, label: str, number: int) -> None:
        """Append the giving of a label to labels.json. The caller must hold `locked()`."""
        event = {"label": label, "version": number, "time": datetime.now(UTC).isoformat()}
        self.write_json("labels.json", {"events": [*self._label_events(), event]})

    def require_free(self, label: str) -> None:
        """Raise a StoreError unless a new lock may take this name."""
        _require_label(label)
        number = self.labels().get(label)
        if number:
            raise StoreError(f"Version {number} already has the name '{label}'. Give this lock another name.")

    def locked(self) -> FileLock:
        """Return the file lock that is held while versions or labels change. It is released if its holder dies."""
        return FileLock(self.folder / "publish.lock")

    @contextmanager
    def staging(self, number: int) -> Iterator[Path]:
        """Lend a folder that becomes this version, all at once, if the block succeeds.

        The caller must hold `locked()`.
        """
        folder = self.folder / "staging"
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        try:
            yield folder
            for path in (*folder.rglob("*"), folder):
                sync(path)
            (self.folder / "versions").mkdir(exist_ok=True)
            target = self.folder / "versions" / f"{number:06}"
            folder.rename(target.with_suffix(_REPLACEMENT) if target.exists() else target)
            self.finish_replacing()
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def finish_replacing(self) -> None:
        """Put each rewritten version in its old form's place. The caller must hold `locked()`."""
        discarded = self.folder / "replaced"
        for replacement in self.folder.glob(f"versions/*{_REPLACEMENT}"):
            shutil.rmtree(discarded, ignore_errors=True)
            target = replacement.with_suffix("")
            if target.exists():
                target.rename(discarded)
            replacement.rename(target)
        sync(self.folder / "versions")
        if discarded.exists():
            shutil.rmtree(discarded)

    def remove_stray_inputs(self) -> None:
        """Remove the kept inputs of locks that were killed, failed or deleted. The caller must hold `locked()`."""
        if not self.kept_inputs.folder.exists():
            return
        with suppress(DamagedError):  # a damaged manifest may list any of them
            wanted = {kept.sha256 for version in self.versions() for kept in version.kept_inputs}
            self.kept_inputs.remove_all_but(wanted)

    def prune_cache(self, everything: bool) -> tuple[int, int]:
        """Remove the cache entries that the last run did not use, or all of them."""
        return self.cache.keep_recent(runs=0 if everything else 1)

    def _label_events(self) -> list[dict[str, Any]]:
        return list((self._read("labels.json") or {}).get("events", []))

    def _read(self, name: str) -> dict[str, Any] | None:
        """Return one of the store's JSON files, or None if it is absent."""
        try:
            return dict(json.loads((self.folder / name).read_bytes()))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (ValueError, TypeError):
            raise StoreError(f"{self.folder / name} is damaged. Restore it from a backup.") from None

    def write_json(self, name: str, content: dict[str, Any]) -> None:
        """Replace one of the store's JSON files in one step."""
        new = (self.folder / name).with_suffix(f".{uuid.uuid4().hex}.tmp")
        try:
            new.write_text(json.dumps(content, indent=1) + "\n", "utf-8")
            sync(new)
            new.replace(self.folder / name)
        finally:
            new.unlink(missing_ok=True)
