"""A content-addressed cache of folders. An entry appears whole or not at all, and is checked whenever it is opened."""

import hashlib
import json
import shutil
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel

from dcee_pipeline.provenance import code_version

if TYPE_CHECKING:
    import polars as pl

_INDEX = "index"  # a checksum, and then JSON
ABANDONED_AFTER_SECONDS = 24 * 3_600


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def content_hash(*parts: Any) -> str:
    def plain(value: Any) -> Any:
        return dict(value) if isinstance(value, BaseModel) else str(value)

    return _checksum(json.dumps(parts, default=plain))


def cache_key(*parts: Any) -> str:
    """Names the result of running this code on these inputs."""
    return content_hash(code_version(), *parts)


@dataclass(frozen=True)
class Entry:
    key: str
    folder: Path
    digest: str  # of the contents; later steps key on this, so an unchanged result stops a change from spreading
    facts: dict[str, Any]
    reused: bool

    def has(self, table: str) -> bool:
        return (self.folder / f"{table}.parquet").exists()

    def table(self, name: str) -> "pl.DataFrame":
        import polars as pl

        return pl.read_parquet(self.folder / f"{name}.parquet", glob=False, hive_partitioning=False)

    def shape(self, name: str) -> "tuple[pl.Schema, int]":
        """A table's columns and its number of rows, without reading it."""
        import polars as pl

        scan = pl.scan_parquet(self.folder / f"{name}.parquet", glob=False, hive_partitioning=False)
        return scan.collect_schema(), scan.select(pl.len()).collect().item()

    def tables(self) -> "dict[str, pl.DataFrame]":
        return {path.stem: self.table(path.stem) for path in sorted(self.folder.glob("*.parquet"))}


class Draft:
    """An entry being built."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.scratch = folder / "scratch"  # for working files, once made; it is not kept
        self.facts: dict[str, Any] = {}
        self.uses: list[str] = []  # the keys of the entries it was made from, which pruning keeps with it

    def save(self, **tables: "pl.DataFrame") -> None:
        for name, table in tables.items():
            with (self.folder / f"{name}.parquet").open("wb") as file:
                table.rechunk().write_parquet(file, compression="lz4", row_group_size=250_000)


@dataclass(frozen=True)
class Cache:
    folder: Path

    def get(self, key: str, build: Callable[[Draft], None]) -> Entry:
        """The entry for this key, built first if it is absent or damaged."""
        if entry := self._open(key, reused=True):
            return entry
        target = self._place(key)
        with self.scratch() as folder:
            draft = Draft(folder)
            build(draft)
            if draft.scratch.exists():
                shutil.rmtree(draft.scratch)
            files = {path.name: file_hash(path) for path in sorted(folder.iterdir())}
            index = {"files": files, "facts": draft.facts, "uses": draft.uses}
            text = json.dumps(index)
            (folder / _INDEX).write_text(f"{_checksum(text)}\n{text}", "utf-8")
            if target.exists() and self._open(key, reused=True) is None:
                with self.scratch() as bin_folder, suppress(FileNotFoundError):
                    target.rename(bin_folder / "damaged")
            try:
                target.parent.mkdir(parents=True, exist_ok=True)
                folder.rename(target)
            except OSError:
                # Another run built the same entry meanwhile.
                if entry := self._open(key, reused=False):
                    return entry
                raise
        return self._entry(key, json.loads(text), reused=False)

    @property
    def scratch_folder(self) -> Path:
        return self.folder / "scratch"

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        folder = self.scratch_folder / uuid.uuid4().hex
        folder.mkdir(parents=True)
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def sweep(self) -> None:
        """Remove what killed runs left behind."""
        for folder in self.scratch_folder.glob("*"):
            with suppress(OSError):
                if time.time() - folder.stat().st_mtime > ABANDONED_AFTER_SECONDS:
                    shutil.rmtree(folder)

    def prune(self, keep: Iterable[str]) -> tuple[int, int]:
        """Remove all but these entries and those they were made from. Returns the entries and bytes removed."""
        kept, waiting = set(), list(keep)
        while waiting:
            if (key := waiting.pop()) not in kept:
                kept.add(key)
                waiting += (self._index(key) or {}).get("uses", [])
        unwanted = [folder for folder in self.folder.glob("entries/*/*") if folder.name not in kept]
        size = sum(path.stat().st_size for folder in unwanted for path in folder.iterdir())
        for folder in unwanted:
            shutil.rmtree(folder)
        self.sweep()
        return len(unwanted), size

    def _place(self, key: str) -> Path:
        return self.folder / "entries" / key[:2] / key

    def _index(self, key: str) -> dict[str, Any] | None:
        try:
            checksum, _, text = (self._place(key) / _INDEX).read_text("utf-8").partition("\n")
        except (OSError, ValueError):
            return None
        return dict(json.loads(text)) if checksum == _checksum(text) else None

    def _open(self, key: str, reused: bool) -> Entry | None:
        index = self._index(key)
        with suppress(OSError):
            if index and all(file_hash(self._place(key) / name) == sha for name, sha in index["files"].items()):
                return self._entry(key, index, reused)
        return None

    def _entry(self, key: str, index: dict[str, Any], reused: bool) -> Entry:
        return Entry(key, self._place(key), content_hash(index["files"], index["facts"]), index["facts"], reused)
