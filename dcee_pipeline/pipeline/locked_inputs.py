"""Keeps the files that a lock was made from, brings them back, and reads whose rows they hold."""

import hashlib
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from dcee_pipeline.errors import DataError
from dcee_pipeline.ingest.file_ids import FileIds, ids_in_file
from dcee_pipeline.ingest.files.archives import extract
from dcee_pipeline.ingest.files.input_files import InputFile, stamp_of
from dcee_pipeline.messages import Message
from dcee_pipeline.parallel import map_in_threads
from dcee_pipeline.pipeline.study_run import Run
from dcee_pipeline.store.cache import Cache
from dcee_pipeline.store.kept_inputs import BLOCK_BYTES
from dcee_pipeline.store.store import Store
from dcee_pipeline.store.version import DamagedError, KeptInput, Version
from dcee_pipeline.study.source_keys import Source


def keep_inputs(run: Run) -> list[KeptInput]:
    """Copy the run's input files into the store, and of an archive only the members that were read.

    The caller must hold the store's `locked()`.
    """
    kept_inputs = []
    for name, source in run.study.sources.by_name().items():
        for file in run.sources.files(name):
            sha256 = _keep_file(run, file, is_snapshot=source.database is not None)
            kept_inputs.append(KeptInput(source=name, file=file.name, sha256=sha256))
    return kept_inputs


def _keep_file(run: Run, file: InputFile, is_snapshot: bool) -> str:
    """Keep one file, and return the hash of the kept bytes."""
    kept = run.steps.store.kept_inputs
    if is_snapshot:  # a database's snapshot is in the cache, and `file.sha256` is the hash of its rows
        return kept.keep(_blocks(file.path, file.path.stat().st_size))
    if file.member:
        with run.steps.cache.scratch() as scratch:
            extract(file.path, file.name, file.member, scratch / "member")
            file.require_unchanged()
            return kept.keep(_blocks(scratch / "member", file.size))
    # Only as much is kept as the run read, so that rows appended since then do no harm.
    sha256 = kept.keep(_blocks(file.path, file.size)) if file.path.is_file() else None
    if sha256 != file.sha256:
        raise DataError(
            Message("{file} changed while the lock was being made. Nothing was locked. Run again.", file=file.name)
        )
    return file.sha256


def _blocks(path: Path, size: int) -> Iterator[bytes]:
    """Yield the first `size` bytes of a file."""
    with path.open("rb") as file:
        while block := file.read(min(BLOCK_BYTES, size - file.tell())):
            yield block


def use_kept_inputs(run: Run, lock: Version, source: str, folder: Path) -> None:
    """Have the run read this source from the lock's copies, which are unpacked into `folder`."""
    input_hashes = {file["file"]: file["sha256"] for file in lock.manifest["inputs"] if file["source"] == source}
    run.sources.found[source] = [
        _restore_file(run.steps.store, kept, folder, input_hashes[kept.file])
        for kept in lock.kept_inputs
        if kept.source == source
    ]


def _restore_file(store: Store, kept: KeptInput, folder: Path, sha256: str) -> InputFile:
    """Unpack a kept file into `folder`, and return it as the input that it once was, whose hash was `sha256`."""
    path = folder / hashlib.sha256(f"{kept.source}/{kept.file}".encode()).hexdigest()
    store.kept_inputs.restore(kept.sha256, path)
    os.utime(path, (0, 0))  # it is whole, so nothing need wait for it to grow
    return InputFile(name=kept.file, path=path, sha256=sha256, size=path.stat().st_size, stamp=stamp_of(path))


def ids_in_inputs(run: Run) -> list[tuple[str, str, FileIds]]:
    """Return the source, the name and the ids of each file that a lock of this run would keep."""
    sources = run.study.sources.by_name()
    inputs = [(name, file) for name in sources for file in run.sources.files(name)]
    results = map_in_threads(lambda task: _ids_as_read(task[1], sources[task[0]], run.steps.cache), inputs)
    return [(name, file.name, found) for (name, file), found in zip(inputs, results, strict=True)]


def _ids_as_read(file: InputFile, source: Source, cache: Cache) -> FileIds:
    """Return the ids in as much of a file as the run read."""
    found = ids_in_file(file, source, cache)
    has_changed = file.path.is_file() and stamp_of(file.path) != file.stamp
    if file.member or not has_changed:
        return found
    # Rows may have been appended. Any other change is refused when the file is kept.
    with cache.scratch() as scratch:
        start = scratch / "start"
        with start.open("wb") as copy:
            copy.writelines(_blocks(file.path, file.size))
        return ids_in_file(replace(file, path=start, stamp=stamp_of(start)), source, cache)


def ids_in_kept_file(store: Store, kept: KeptInput, source: Source) -> FileIds:
    """Return the ids in a file that a lock has kept."""
    with store.cache.scratch() as scratch:
        try:
            file = _restore_file(store, kept, scratch, kept.sha256)
        except DamagedError:
            return FileIds(is_complete=False)
        return ids_in_file(file, source, store.cache)
