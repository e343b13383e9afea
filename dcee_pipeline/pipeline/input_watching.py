"""A quick look at a study's inputs, to tell whether they have changed."""

import time
from pathlib import Path

from dcee_pipeline.buckets import is_url
from dcee_pipeline.errors import DataError
from dcee_pipeline.ingest.files.input_files import stamp_of
from dcee_pipeline.messages import Message
from dcee_pipeline.pipeline.source_steps import source_files
from dcee_pipeline.pipeline.study_run import Run
from dcee_pipeline.store.cache_keys import content_hash
from dcee_pipeline.store.store import Store
from dcee_pipeline.study.study_file import StudyFile

# Within this time of its last write, a file that does not end in a line end is taken to be mid-copy.
COPY_SECONDS = 30
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl", ".ndjson")


def look(study_file: StudyFile, store: Store) -> str:
    """Return a fingerprint that changes with the study file or any source.

    Files are judged by their sizes and times, without being parsed. A database server's rows are read.
    """
    seen: list[object] = []
    for name, source in study_file.study.sources.by_name().items():
        if source.database:
            from dcee_pipeline.ingest.database_snapshot import file_stamp, rows_hash

            stamp = file_stamp(source.database, study_file.folder)
            seen.append(stamp or rows_hash(source.database, name, study_file.folder, store.cache))
            continue
        files, objects = source_files(study_file.folder, name, source, store.folder)
        seen += [bucket_object for bucket_object, _ in objects]
        for file, location in files.items():
            seen.append((file, stamp_of(location.path)))
            _require_copied(file, location.path)
    return _fingerprint(study_file, seen)


def inputs_of(run: Run) -> str:
    """Return what `look` gives for just the files that this run reads, whatever has arrived since it listed them."""
    seen: list[object] = []
    for name, source in run.study.sources.by_name().items():
        run.sources.files(name)  # lists the source, if no step has
        files = run.sources.listed[name]
        seen += run.sources.objects.get(name, [])
        if source.database:
            seen += [file.database_stamp or file.sha256 for file in files]
        else:
            seen += [(file.name, file.stamp) for file in files if not is_url(file.name)]
    return _fingerprint(run.steps.study_file, seen)


def _fingerprint(study_file: StudyFile, seen: list[object]) -> str:
    if study_file.demo_time:
        seen = [*seen, study_file.demo_time.isoformat()]
    return content_hash([study_file.text, *seen])[:24]


def _require_copied(name: str, path: Path) -> None:
    """Raise a DataError if a text file was written a moment ago, and stops in the middle of a line."""
    if path.suffix.lower() not in _TEXT_SUFFIXES:
        return
    try:
        status = path.stat()
        if not 0 <= time.time() - status.st_mtime < COPY_SECONDS:
            return
        with path.open("rb") as file:
            file.seek(max(status.st_size - 2, 0))  # a line end has two bytes in UTF-16
            last_bytes = file.read()
    except OSError:
        return  # the run will report a file that cannot be read
    if b"\n" not in last_bytes and b"\r" not in last_bytes:
        raise DataError(Message("{file} seems to be still being copied.", file=name))
