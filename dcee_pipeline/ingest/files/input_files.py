"""Finds a source's files and identifies each by its content."""

import glob
import hashlib
import json
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO

from dcee_pipeline.buckets import is_url
from dcee_pipeline.errors import DataError, listing
from dcee_pipeline.ingest.files.archives import is_archive, matching_members, member_size
from dcee_pipeline.parallel import map_in_threads
from dcee_pipeline.store.cache import Cache
from dcee_pipeline.store.cache_keys import content_hash

# A file younger than this may be mid-copy, and could change again without its timestamps showing it.
SETTLE_SECONDS = 2.0
_BLOCK_BYTES = 1 << 20
_NOT_DATA = re.compile(
    r"\.(part|partial|tmp|crdownload|filepart)$|_\$folder\$$|(^|/)(~\$|_(SUCCESS|(common_)?metadata|(started|committed)_\d+)$)"
)


class NoFilesError(DataError):
    """A source's path matches nothing."""


@dataclass(frozen=True)
class Location:
    """Where a table is on the disk."""

    path: Path
    member: str | None = None  # of the zip archive at `path`
    is_guess: bool = False  # the source names the archive alone, so this may be some other table


@dataclass(frozen=True)
class InputFile:
    """One of a source's files, as it was when the run listed it."""

    name: str  # as messages and manifests show it: relative to the study file
    path: Path = field(compare=False)
    sha256: str  # for a member of an archive, of the archive's hash and its name
    size: int
    stamp: str = field(compare=False)  # changes whenever the file does
    member: str | None = None
    database_stamp: str | None = field(default=None, compare=False)  # of the file that this is a snapshot of
    # The hash of as much of its start as an earlier run parsed, which shows whether it has only grown since.
    earlier_sha256: str | None = field(default=None, compare=False)

    @property
    def suffix(self) -> str:
        return table_suffix(self.name)

    def wait_for_copy(self) -> None:
        """Give a file that was written a moment ago the time to grow, if it is going to."""
        time.sleep(min(max(SETTLE_SECONDS - (time.time() - self.path.stat().st_mtime), 0), SETTLE_SECONDS))
        self.require_unchanged()

    def require_unchanged(self) -> None:
        if stamp_of(self.path) != self.stamp:
            raise DataError(f"{self.name} changed while it was being read. Run again once it has been copied.")

    @contextmanager
    def opened(self) -> Iterator[BinaryIO]:
        """Open the file, and make sure afterwards that what was read is what was hashed."""
        try:
            handle = self.path.open("rb")
        except OSError as error:
            self.require_unchanged()
            raise DataError(f"Cannot read {self.name}: {error.strerror}.") from None
        with handle:
            yield handle
        self.require_unchanged()

    def hashes_up_to(self, ends: Sequence[int]) -> list[str]:
        """Return the hash of the file's first bytes up to each of these ends, which must ascend."""
        with self.opened() as handle:
            return _hashes_up_to(handle, ends)


def _hashes_up_to(handle: BinaryIO, ends: Sequence[int]) -> list[str]:
    digest = hashlib.sha256()
    hashes = []
    for end in ends:
        while block := handle.read(min(_BLOCK_BYTES, end - handle.tell())):
            digest.update(block)
        hashes.append(digest.hexdigest())
    return hashes


def table_suffix(name: str) -> str:
    return os.path.splitext(re.sub(r"\.(gz|bz2|xz)$", "", name.lower()))[1]  # noqa: PTH122


def stamp_of(path: Path) -> str:
    try:
        status = path.stat()
    except OSError:
        return "gone"
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}:{status.st_ino}"


def _size_in(stamp: str) -> int:
    return 0 if stamp == "gone" else int(stamp.partition(":")[0])


def find_files(folder: Path, patterns: tuple[str, ...], store: Path) -> dict[str, Location]:
    """Return the files by name, in the order in which later ones overrule earlier ones."""
    found: dict[str, Location] = {}
    inside_store = os.path.normpath(store) + os.sep
    for whole_pattern in patterns:
        pattern, inside = split_at_archive(folder, whole_pattern)
        try:
            names = _matches(folder, pattern)
        except OSError as error:
            place = os.path.relpath(error.filename, folder)
            raise DataError(
                f"Cannot read {place}, where '{pattern}' may have files: {error.strerror}. Mend that, or narrow the "
                "path."
            ) from None
        for name in names:
            path = folder / name
            shown = os.path.normpath(name).replace(os.sep, "/")
            if name != pattern and os.path.normpath(path).startswith(inside_store) and not folder.is_relative_to(store):
                continue
            found |= {key: at for key, at in tables_in(path, shown, inside).items() if key not in found}
    return dict(sorted(found.items()))


def tables_in(path: Path, name: str, inside: str | None) -> dict[str, Location]:
    """Return the file itself; or, of an archive, the members that fit `inside`."""
    if not is_archive(name):
        return {name: Location(path)}
    return {
        f"{name}/{one}": Location(path, one, is_guess=inside is None) for one in matching_members(path, name, inside)
    }


def no_files(source: str, patterns: tuple[str, ...]) -> NoFilesError:
    remedy = "Check the name." if all(map(is_url, patterns)) else "Paths are relative to the study file."
    return NoFilesError(f"sources.{source}: no file matches {listing(map(repr, patterns))}. {remedy}")


def location_of(folder: Path, name: str) -> Location:
    outside, member = split_at_archive(folder, name)
    return Location(folder / outside, member)


def split_at_archive(folder: Path, pattern: str) -> tuple[str, str | None]:
    match = re.fullmatch(r"(.*?\.zip)/(.+)", pattern, re.IGNORECASE)
    return (match[1], match[2]) if match and not (folder / match[1]).is_dir() else (pattern, None)


def _matches(folder: Path, pattern: str) -> list[str]:
    if (folder / pattern).is_file():
        return [pattern]
    # The leading folders that exist as written are names, even if they have brackets.
    parts = Path(pattern).parts
    literal = max(count for count in range(len(parts) + 1) if folder.joinpath(*parts[:count]).is_dir())
    escaped = Path(*map(glob.escape, parts[:literal]), *(parts[literal:] or ["*"]))
    # A glob skips, without a word, a folder that it cannot list and a link that leads nowhere.
    deepest = len(escaped.parts) if parts[-1:] == ("**",) else len(escaped.parts) - 1
    for depth in range(literal, deepest + 1):
        level = str(Path(*escaped.parts[:depth]))
        for name in glob.glob(level, root_dir=folder, recursive=True) if depth else [""]:  # noqa: PTH207
            with suppress(NotADirectoryError):
                os.scandir(os.path.join(folder, name)).close()  # noqa: PTH118
    found = []
    for name in glob.glob(str(escaped), root_dir=folder, recursive=True):  # noqa: PTH207
        if not (folder / name).is_dir():
            found.append(name)
        elif literal == len(parts) and "=" in Path(name).name:  # a partition of a Hive table
            found += _matches(folder, name)
    return list(filter(is_data, found))


def is_data(name: str) -> bool:
    """Return False for an unfinished download, and for the marks that Excel, Spark and Hadoop leave behind."""
    return not _NOT_DATA.search(name)


def identify(
    locations: dict[str, Location], cache: Cache, source: str, parsed_sizes: Callable[[], Mapping[str, int]] = dict
) -> list[InputFile]:
    """Hash the files, skipping those whose size, times and inode are as they were when last hashed.

    `parsed_sizes` gives the length that each file had when it was last parsed, for its `earlier_sha256`.
    """
    memo_path = cache.folder / f"file-hashes-{content_hash(source)[:16]}.json"
    known: dict[str, list[str]] = read_memo(memo_path) or {}
    names = {location.path: name for name, location in locations.items()}
    stamps = {path: stamp_of(path) for path in names}
    to_hash = [path for path, stamp in stamps.items() if stamp not in known]
    earlier_sizes = parsed_sizes() if to_hash else {}
    settled = {stamp: known[stamp] for stamp in stamps.values() if stamp in known}

    def hashes_of(path: Path) -> list[str]:
        """Return the hashes of the file's earlier length and of all of it."""
        size = _size_in(stamps[path])
        try:
            age = time.time() - path.stat().st_ctime
            with path.open("rb") as handle:
                hashes = _hashes_up_to(handle, [min(earlier_sizes.get(names[path], 0), size), size])
        except OSError as error:
            raise DataError(f"Cannot read {names[path]}: {error.strerror}.") from None
        if age > SETTLE_SECONDS:
            settled[stamps[path]] = hashes
        return hashes

    map_files = map_in_threads if len(to_hash) > 1 else map
    fresh = dict(zip(to_hash, map_files(hashes_of, to_hash), strict=True))
    if settled != known:
        write_memo(cache, memo_path, dict(sorted(settled.items())))
    whole = {}
    for path, stamp in stamps.items():
        earlier_sha256, sha256 = fresh.get(path) or known[stamp]
        whole[path] = InputFile(names[path], path, sha256, _size_in(stamp), stamp, earlier_sha256=earlier_sha256)
    return [
        _member_of(whole[at.path], name, at.member) if at.member else whole[at.path] for name, at in locations.items()
    ]


def _member_of(archive: InputFile, name: str, member: str) -> InputFile:
    size = member_size(archive.path, name, member)
    return replace(archive, name=name, sha256=content_hash(archive.sha256, member), size=size, member=member)


def read_memo(path: Path) -> Any:
    """Return what `write_memo` left here, or None if it is absent or damaged."""
    with suppress(OSError):
        checksum, _, text = path.read_bytes().partition(b"\n")
        if checksum == hashlib.sha256(text).hexdigest().encode():
            return json.loads(text)
    return None


def write_memo(cache: Cache, path: Path, memo: Any) -> None:
    """Leave a note in the cache that saves a later run some work. It appears whole or not at all."""
    text = json.dumps(memo).encode()
    with cache.scratch() as scratch:
        (scratch / "memo").write_bytes(hashlib.sha256(text).hexdigest().encode() + b"\n" + text)
        (scratch / "memo").replace(path)
