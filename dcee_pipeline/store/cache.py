"""A content-addressed cache of folders. An entry appears whole or not at all, and is checked whenever it is opened."""

import hashlib
import json
import shutil
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, get_type_hints

from pydantic import TypeAdapter
from typing_extensions import TypeVar

from dcee_pipeline.parallel import ROWS_AT_ONCE, MapTasks
from dcee_pipeline.store.cache_keys import content_hash, file_hash, step_key

if TYPE_CHECKING:
    import polars as pl

Record = TypeVar("Record", covariant=True, default=Any)
_INDEX = "index"  # a file in each entry: a line with a checksum, and then JSON
ABANDONED_AFTER_SECONDS = 24 * 3_600
# The cache keeps what the last run of this many plans used, so that undoing a change of plan costs nothing.
RECENT_RUNS = 3


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


@dataclass(frozen=True)
class Entry(Generic[Record]):
    """What a step made: a folder of tables, and the record that the step returned."""

    key: str = field(compare=False)
    folder: Path = field(compare=False)
    digest: str  # of the contents; later steps key on this, so an unchanged result stops a change from spreading
    record: Record = field(compare=False)
    reused: bool = field(compare=False)
    uses: list[str] = field(compare=False)  # the keys of the entries that it was made from
    parts: tuple[int, int] | None = field(default=None, compare=False)  # if just built, its draft's `work`

    def has(self, table: str) -> bool:
        return (self.folder / f"{table}.parquet").exists()

    def table(self, name: str, columns: Iterable[str] | None = None) -> "pl.DataFrame":
        """Read a table: all of it, or those of `columns` that it has, in its own order."""
        scan = self.scan(name)
        if columns is not None:
            wanted = set(columns)
            scan = scan.select(column for column in scan.collect_schema() if column in wanted)
        return scan.collect()

    def scan(self, name: str) -> "pl.LazyFrame":
        import polars as pl

        return pl.scan_parquet(self.folder / f"{name}.parquet", glob=False, hive_partitioning=False)

    def shape(self, name: str) -> "tuple[pl.Schema, int]":
        """Return a table's columns and its number of rows, without reading it."""
        import polars as pl

        scan = self.scan(name)
        return scan.collect_schema(), scan.select(pl.len()).collect().item()

    def tables(self) -> "dict[str, pl.DataFrame]":
        return {path.stem: self.table(path.stem) for path in sorted(self.folder.glob("*.parquet"))}


class Draft:
    """An entry being built, and the tools to build it with."""

    def __init__(self, folder: Path, cache: "Cache", map_tasks: MapTasks) -> None:
        self.folder = folder
        self.cache = cache
        self.map_tasks = map_tasks
        # For an entry that is made of files or tasks: how many of them were computed, and how many there are.
        self.work: tuple[int, int] | None = None
        self.scratch = folder / "scratch"  # a step may make this folder for working files, which are not kept
        self.uses: list[str] = []  # the keys of other entries it was made from, which pruning keeps with it

    def save(self, **tables: "pl.DataFrame") -> None:
        for name, table in tables.items():
            with (self.folder / f"{name}.parquet").open("wb") as file:
                table.write_parquet(file, compression="lz4", statistics=False, row_group_size=ROWS_AT_ONCE)


@dataclass(frozen=True)
class Cache:
    """A folder of entries, each named by the key of the step that made it."""

    folder: Path
    used: set[str] = field(default_factory=set, compare=False)  # the keys asked for, and those they were made from

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return Cache, (self.folder,)  # a worker needs only the folder

    def get(
        self,
        build: Callable[..., Record],
        /,
        *inputs: Any,
        unread: str | None = None,
        map_tasks: MapTasks = map,
        on_build: Callable[[], None] = lambda: None,
        **named_inputs: Any,
    ) -> Entry[Record]:
        """Return what `build(draft, *inputs, **named_inputs)` makes, building it first if it is absent or damaged.

        The key is made from the code and from all the inputs, by position and by name. The file that `unread` names
        is not checked for damage, because the caller will not read it. `on_build` is called before any building.
        """
        key = step_key(build, *inputs, **named_inputs)
        target = self._entry_folder(key)
        entry = _open_entry(target, build, reused=True, unread=unread)
        if entry is None:
            on_build()
            entry = self._build(target, build, inputs, named_inputs, map_tasks)
        self.used.update([key, *entry.uses])
        return entry

    def _build(
        self,
        target: Path,
        build: Callable[..., Record],
        inputs: tuple[Any, ...],
        named_inputs: dict[str, Any],
        map_tasks: MapTasks,
    ) -> Entry[Record]:
        """Build an entry in a scratch folder, and move it to `target` in one step."""
        with self.scratch() as folder:
            draft = Draft(folder, self, map_tasks)
            record = build(draft, *inputs, **named_inputs)
            stored_record = _record_type(build).dump_python(record, warnings="error")
            if draft.scratch.exists():
                shutil.rmtree(draft.scratch)
            index = _write_index(draft, stored_record)
            is_damaged = target.exists() and _open_entry(target, build, reused=True) is None
            if is_damaged:
                with self.scratch() as bin_folder, suppress(FileNotFoundError):
                    target.rename(bin_folder / "damaged")
            try:
                target.parent.mkdir(parents=True, exist_ok=True)
                folder.rename(target)
            except OSError:
                # Another run may have built the same entry meanwhile.
                built_meanwhile = _open_entry(target, build, reused=False)
                if built_meanwhile is None:
                    raise
                return built_meanwhile
        entry = _entry_from_index(target, build, index, reused=False)
        return replace(entry, parts=draft.work)

    @property
    def scratch_folder(self) -> Path:
        return self.folder / "scratch"

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """Lend an empty folder on the cache's disk, from which a file can be moved into place in one step."""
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

    def remember_use(self, *request: Any, keep_earlier: bool = False) -> None:
        """Note the entries that this run used. It supersedes earlier runs of the same request, whose logs are older.

        With `keep_earlier`, what those runs used counts as used by this one.
        """
        request_mark = content_hash(*request)[:16]
        notes_folder = self.folder / "used"
        notes_folder.mkdir(parents=True, exist_ok=True)
        if keep_earlier:
            for earlier_note in notes_folder.glob(f"*-{request_mark}"):
                self.used.update(_keys_in(earlier_note))
        with self.scratch() as scratch:
            note = scratch / "keys"
            note.write_text("\n".join(sorted(self.used)), "ascii")
            note.replace(notes_folder / f"{time.time_ns():020}-{request_mark}")
        notes = self._notes_of_use()
        of_this_request = [path for path in notes if path.name.endswith(request_mark)]
        superseded = of_this_request[1:]
        current = [path for path in notes if path not in superseded]
        for path in (*superseded, *current[RECENT_RUNS:]):
            path.unlink(missing_ok=True)

    def keep_recent(self, runs: int = RECENT_RUNS) -> tuple[int, int]:
        """Remove what the last few runs did not use, and return how many entries and bytes that was.

        No other run may be under way: see `Leases`.
        """
        kept_keys: set[str] = set()
        for note in self._notes_of_use()[:runs]:
            kept_keys.update(_keys_in(note))
        unwanted = [folder for folder in self.folder.glob("entries/*/*") if folder.name not in kept_keys]
        removed_bytes = 0
        for folder in unwanted:
            removed_bytes += sum(path.stat().st_size for path in folder.rglob("*"))
            shutil.rmtree(folder, ignore_errors=True)
        self.sweep()
        return len(unwanted), removed_bytes

    def _notes_of_use(self) -> list[Path]:
        """Return the files that list each recent run's keys, the newest first."""
        return sorted(self.folder.glob("used/*"), reverse=True)

    def empty(self) -> None:
        """Remove everything but the folder, which may be a disk of its own."""
        for path in self.folder.glob("*"):
            if path.name == "lost+found":
                continue
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()

    def _entry_folder(self, key: str) -> Path:
        return self.folder / f"entries/{key[:2]}/{key}"


def _keys_in(note: Path) -> list[str]:
    """Return the keys in a note of use. It has none if another run has just superseded it."""
    try:
        return note.read_text("ascii", "ignore").split()
    except FileNotFoundError:
        return []


def _write_index(draft: Draft, stored_record: Any) -> dict[str, Any]:
    """Write the index of a finished draft, and return it as a later run would read it."""
    file_hashes = {path.name: file_hash(path) for path in sorted(draft.folder.iterdir())}
    index = {
        "files": file_hashes,
        "record": stored_record,
        "uses": sorted(set(draft.uses)),
        "digest": content_hash(file_hashes, stored_record),
    }
    text = json.dumps(index)
    (draft.folder / _INDEX).write_bytes(f"{_checksum(text)}\n{text}".encode())
    return dict(json.loads(text))


def _read_index(folder: Path) -> dict[str, Any] | None:
    """Return an entry's index, or None if it is absent or damaged."""
    try:
        checksum, _, text = (folder / _INDEX).read_bytes().decode().partition("\n")
    except (OSError, ValueError):
        return None
    if checksum != _checksum(text):
        return None
    return dict(json.loads(text))


def _open_entry(
    folder: Path, build: Callable[..., Record], reused: bool, unread: str | None = None
) -> Entry[Record] | None:
    """Return the entry in this folder, or None unless its index and files are all whole."""
    index = _read_index(folder)
    if index is None:
        return None
    try:
        for name, expected_hash in index["files"].items():
            if name != unread and file_hash(folder / name) != expected_hash:
                return None
    except OSError:
        return None
    return _entry_from_index(folder, build, index, reused)


def _entry_from_index(folder: Path, build: Callable[..., Record], index: dict[str, Any], reused: bool) -> Entry[Record]:
    return Entry(
        key=folder.name,
        folder=folder,
        digest=index["digest"],
        record=_record_type(build).validate_python(index["record"]),
        reused=reused,
        uses=index["uses"],
    )


@cache
def _record_type(build: Callable[..., Any]) -> TypeAdapter[Any]:
    """A step's return annotation says how its record is stored and read back."""
    return TypeAdapter(get_type_hints(build).get("return", type(None)))
