"""Keeps the files that a lock was made from, brings them back, and finds those that hold a participant's rows."""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

from dcee_pipeline.errors import DataError, DceeError
from dcee_pipeline.ingest.files.archives import extract
from dcee_pipeline.ingest.files.input_files import InputFile, stamp_of
from dcee_pipeline.ingest.rows.text_files import parse_text_file, text_rows
from dcee_pipeline.ingest.rows.text_source import TextSource
from dcee_pipeline.ingest.sql_runner import connect
from dcee_pipeline.messages import Message
from dcee_pipeline.pipeline.run_start import study_of
from dcee_pipeline.pipeline.step_runner import Steps
from dcee_pipeline.pipeline.study_run import Run
from dcee_pipeline.store.cache import Cache
from dcee_pipeline.store.kept_inputs import BLOCK_BYTES
from dcee_pipeline.store.store import Store
from dcee_pipeline.store.version import KeptInput, Version
from dcee_pipeline.study.source_keys import Source
from dcee_pipeline.study.study_file import StudyFile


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


def kept_inputs_with(participant: str, study_path: Path, store: Store) -> set[str]:
    """Return the hashes of the kept files that hold a participant's rows, even filtered or excluded ones.

    A file that cannot be searched is taken to hold them.
    """
    hashes: set[str] = set()
    # Several locks may keep one file, which is searched once for each way that their plans read it.
    ids_by_reading: dict[tuple[KeptInput, str], set[str] | None] = {}
    for lock in store.locks():
        study_file = study_of(lock, study_path)
        own_ids = _ids_of_participant(participant, study_file, store, lock)
        for kept in lock.kept_inputs:
            source = study_file.study.sources.by_name()[kept.source]
            if kept.sha256 in hashes or not source.names_participants or not store.kept_inputs.has(kept.sha256):
                continue
            reading = (kept, repr(source))
            if reading not in ids_by_reading:
                ids_by_reading[reading] = _ids_in_file(store, kept, source)
            file_ids = ids_by_reading[reading]
            if file_ids is None or own_ids is None or file_ids & own_ids:
                hashes.add(kept.sha256)
    return hashes


def _ids_of_participant(participant: str, study_file: StudyFile, store: Store, lock: Version) -> set[str] | None:
    """Return their id and their devices' ids, or None if the table of devices can no longer be read."""
    table = study_file.study.sources.participants
    if table is None or not table.devices:
        return {participant}
    with store.cache.scratch() as scratch:
        run = Run(Steps(study_file, store, Cache(scratch), lock.as_of))  # erasure holds the store, so it takes no lease
        try:
            use_kept_inputs(run, lock, "participants", scratch)
            devices = run.sources.people().devices()
        except DceeError:
            return None
    return {participant, *(device for device, owner in devices.items() if owner == participant)}


def _ids_in_file(store: Store, kept: KeptInput, source: Source) -> set[str] | None:
    """Return the participant ids on any row of a kept file, or None if it cannot be read."""
    unfiltered = source.model_copy(update={"where": None})
    with store.cache.scratch() as scratch, connect() as connection:
        try:
            file = _restore_file(store, kept, scratch, kept.sha256)
            entry = parse_text_file(Cache(scratch), text_rows(file, unfiltered))
            text = TextSource(kept.source, unfiltered, [file], [entry], [], connection)
            return set(text.rows["participant"].unique())
        except DceeError:
            return None
