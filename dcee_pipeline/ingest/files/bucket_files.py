"""Finds a source's objects in a bucket, and keeps a copy of each in the cache. A `file://` URL is read in place."""

import os
import re
import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dcee_pipeline.buckets import bucket, is_url, objects_under, revision
from dcee_pipeline.errors import DataError
from dcee_pipeline.ingest.files.archives import fits_glob
from dcee_pipeline.ingest.files.input_files import is_data, split_at_archive, stamp_of
from dcee_pipeline.store.cache import Cache, Draft

BLOCK_BYTES = 16 * 2**20
_COPY = "object"


@dataclass(frozen=True)
class BucketObject:
    """One state of an object that a URL names."""

    url: str
    revision: str  # changes whenever the object does


def find_objects(patterns: Iterable[str]) -> list[tuple[BucketObject, str | None]]:
    """Return each object, with the pattern for its members if it is an archive.

    A pattern means what it does on a disk.
    """
    found = []
    for whole_pattern in filter(is_url, patterns):
        pattern, member_pattern = split_at_archive(Path(), whole_pattern.rstrip("/"))
        root, listed = _list_objects(pattern)
        glob_parts = pattern[len(root) :].split("/")[1:]
        for name, details in sorted(listed.items()):
            if not _is_wanted(name, glob_parts):
                continue
            url = f"{root}/{name}" if name else root
            # A file's size and modification time can both survive a rewrite. Its stamp cannot.
            path = _path_on_disk(url)
            state = stamp_of(path) if path else revision(details)
            found.append((BucketObject(url, state), member_pattern))
    return found


def _is_wanted(name: str, glob_parts: list[str]) -> bool:
    """Return whether an object is data that fit the glob. Without a glob, only a Hive table's folders are entered."""
    parts = name.split("/")
    is_hidden = any(part.startswith(".") for part in parts)
    if is_hidden or not is_data(name):
        return False
    if glob_parts:
        return fits_glob(parts, glob_parts)
    return all("=" in folder for folder in parts[:-1])


def _list_objects(pattern: str) -> tuple[str, dict[str, dict[str, Any]]]:
    """Return the part of the pattern that is a plain name, and the objects there.

    Brackets that exist as written are plain.
    """
    root = re.sub(r"/[^/]*[*?].*", "", pattern)
    while True:
        with bucket(root, DataError) as (system, path):
            listed = objects_under(system, path)
        shorter = re.sub(r"(.*)/[^/]*\[.*", r"\1", root)
        if listed or shorter == root:
            return root, listed
        root = shorter


def _path_on_disk(url: str) -> Path | None:
    """Return the file that a `file://` URL names, and None for any other URL."""
    if not url.startswith("file://"):
        return None
    from fsspec.core import strip_protocol

    return Path(strip_protocol(url))


def fetch(cache: Cache, wanted: BucketObject) -> Path:
    """Return where an object can be read: in place if it is on this machine, and otherwise as a copy in the cache."""
    return _path_on_disk(wanted.url) or cache.get(_download, wanted).folder / _COPY


def _download(draft: Draft, wanted: BucketObject) -> None:
    target = draft.folder / _COPY
    with bucket(wanted.url, DataError) as (system, path), target.open("wb") as copy:
        with system.open(path, "rb", block_size=BLOCK_BYTES) as source:
            shutil.copyfileobj(source, copy, BLOCK_BYTES)
        details = system.info(path)
        if revision(details) != wanted.revision or copy.tell() != details["size"]:
            raise DataError(f"{wanted.url} changed while it was being read. Run again once it has been written.")
    os.utime(target, (0, 0))  # it is whole, so nothing need wait for it to grow
