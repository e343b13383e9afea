"""One published version."""

import json
from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from dcee_pipeline.errors import StoreError, suggestion
from dcee_pipeline.store.cache_keys import file_hash

FORMAT = 1
MANIFEST = "manifest.json"
MANIFEST_HASH = "manifest.sha256"
REPORT = "report.html"
LOCK = "lock.json"
LEDGER = "ledger.json"


class DamagedError(StoreError):
    """A stored file is missing or has changed."""


def require_known_format(number: Any, what: str) -> None:
    """Raise a StoreError unless this release can read that format. `what` names the store or the version."""
    if not isinstance(number, int):
        raise DamagedError(f"{what} does not say which format it has. Restore it from a backup.")
    if number > FORMAT:
        raise StoreError(
            f"{what} has format {number}, which is newer than this release reads (format {FORMAT}). "
            "Upgrade dcee-pipeline. Nothing was changed."
        )


def hash_in(hash_file: bytes) -> str:
    """Return the hash that starts the contents of MANIFEST_HASH. Damaged bytes give a wrong hash, and no error."""
    return hash_file[:64].decode("latin-1")


class KeptInput(NamedTuple):
    """An input file of which a lock keeps a copy."""

    source: str
    file: str
    sha256: str  # of the kept bytes, which for a database or an archive's member is not the input's own hash


@dataclass(frozen=True)
class Version:
    """An immutable set of results. Each table is checked against its recorded hash when it is read."""

    folder: Path
    number: int

    @cached_property
    def manifest(self) -> dict[str, Any]:
        """The account of the run: its plan, inputs, software and the hash of each file."""
        try:
            manifest = json.loads((self.folder / MANIFEST).read_bytes())
            require_known_format(manifest.get("format"), f"Version {self.number}")
        except (OSError, ValueError, AttributeError):
            raise self._damaged(MANIFEST) from None
        return dict(manifest)

    @property
    def checked_manifest(self) -> dict[str, Any]:
        """The manifest, provided that it has not changed since it was published."""
        manifest = self.manifest  # first, so that a newer format is refused and not taken for damage
        hash_file = self.folder / MANIFEST_HASH
        if not hash_file.is_file() or not self._is_whole(MANIFEST, hash_in(hash_file.read_bytes())):
            raise self._damaged(MANIFEST)
        return manifest

    @property
    def as_of(self) -> datetime:
        """The time up to which the run used data."""
        return datetime.fromisoformat(self.manifest["as_of"])

    @property
    def lock(self) -> str | None:
        """The name under which it was locked, if it was."""
        return self._lock_record.get("name")

    @property
    def is_backdated(self) -> bool:
        """Whether it is a lock dated before the version that was then the latest, which it did not displace."""
        return bool(self._lock_record.get("backdated"))

    @property
    def kept_inputs(self) -> list[KeptInput]:
        """The input files that were kept with this version, if it is a lock."""
        return [KeptInput(**record) for record in self.manifest.get("kept_inputs", [])]

    @cached_property
    def _lock_record(self) -> dict[str, Any]:
        """The manifest's `lock`. A small file repeats it, so that finding labels and the latest version is quick."""
        try:
            return dict(json.loads((self.folder / LOCK).read_bytes()))
        except FileNotFoundError:
            return {}
        except (OSError, ValueError, TypeError):
            return dict(self.manifest.get("lock", {}))

    @property
    def manifest_hash(self) -> str | None:
        """The SHA-256 of the manifest as it is now, or None if it is missing."""
        return file_hash(self.folder / MANIFEST) if (self.folder / MANIFEST).is_file() else None

    @property
    def erasures(self) -> list[dict[str, Any]]:
        """The record of each erasure that has rewritten this version."""
        return list(self.manifest.get("erasures", []))

    @property
    def report(self) -> Path:
        """The path of the HTML report."""
        return self.folder / REPORT

    @property
    def table_names(self) -> list[str]:
        """The names that `table` takes."""
        return [name.removesuffix(".arrow") for name in self.manifest["files"] if name.endswith(".arrow")]

    def table(self, name: str, columns: Collection[str] | None = None) -> pl.DataFrame:
        """Read a table: all of it, or those of `columns` that it has."""
        if name not in self.table_names:
            raise StoreError(f"Version {self.number} has no table '{name}'. {suggestion(name, self.table_names)}")
        scan = pl.scan_ipc(self.read(f"{name}.arrow"))
        if columns is not None:
            scan = scan.select(column for column in scan.collect_schema() if column in columns)
        return scan.collect()

    def read(self, file: str) -> bytes:
        """Return the contents of one of the files that the manifest lists, or raise if they have changed."""
        if not self._is_whole(file, self.manifest["files"][file]):
            raise self._damaged(file)
        return (self.folder / file).read_bytes()

    def damaged_files(self) -> list[str]:
        """Return the files that are missing, or differ from what was published."""
        try:
            files = self.checked_manifest["files"]
        except DamagedError:
            return [MANIFEST]
        return [name for name, sha256 in files.items() if not self._is_whole(name, sha256)]

    def _is_whole(self, name: str, sha256: str) -> bool:
        return (self.folder / name).is_file() and file_hash(self.folder / name) == sha256

    def _damaged(self, name: str) -> StoreError:
        return DamagedError(
            f"Version {self.number} is damaged: {name} is missing or changed. Restore it from a backup."
        )
