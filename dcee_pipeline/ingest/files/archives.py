"""Unpacks zip archives and compressed files, within limits on their size."""

import bz2
import fnmatch
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

from dcee_pipeline.errors import DataError

MAX_MEMBERS = 200_000
MAX_UNPACKED_BYTES = 64 * 2**30
MAX_EXPANSION = 200  # real exports shrink up to 40 times
ALWAYS_ALLOWED_BYTES = 50_000_000
_BLOCK_BYTES = 1 << 22
_ENCRYPTED_FLAG = 1
# The name of each compression and the function that opens it, by the bytes that its files start with.
_COMPRESSIONS: dict[bytes, tuple[str, Callable[[IO[bytes]], Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    **{b"BZh%d1AY" % level: ("bzip2", bz2.open) for level in range(1, 10)},
    b"\xfd7zXZ": ("xz", lzma.open),
}


def damaged(file: str, kind: str) -> DataError:
    """Return the error for a file that is cut off or corrupt."""
    return DataError(
        f"{file} is not a whole {kind} file. If it is still being copied, wait; otherwise export it again."
    )


def is_archive(name: str) -> bool:
    return name.lower().endswith(".zip")


def matching_members(path: Path, name: str, pattern: str | None) -> list[str]:
    """Return the files in an archive that fit a glob or lie in a folder. With no pattern, return all of them."""
    entries = _opened(path, name).infolist()
    members = [entry.filename for entry in entries if not entry.is_dir() and not _is_hidden(entry.filename)]
    if len(set(members)) < len(members):
        raise DataError(f"{name} holds two files of one name. Pack it again.")
    if pattern is None:
        return members
    pattern_parts = pattern.strip("/").split("/")
    matching = []
    for member in members:
        folder = member.rpartition("/")[0]
        if pattern in (member, folder) or fits_glob(member.split("/"), pattern_parts):
            matching.append(member)
    return matching


def _is_hidden(member: str) -> bool:
    """Return whether a member is one of the files that operating systems and Office leave behind."""
    return any(part.startswith((".", "__MACOSX", "~$")) for part in member.split("/"))


def fits_glob(parts: list[str], pattern: list[str]) -> bool:
    """Return whether a path fits a glob, given both as lists of their parts."""
    if pattern[:1] == ["**"]:
        return any(fits_glob(parts[skipped:], pattern[1:]) for skipped in range(len(parts) + 1))
    if not parts or not pattern:
        return parts == pattern
    return fnmatch.fnmatchcase(parts[0], pattern[0]) and fits_glob(parts[1:], pattern[1:])


def member_size(path: Path, name: str, member: str) -> int:
    """Return the unpacked size of a file in an archive, in bytes."""
    try:
        return _opened(path, name).getinfo(member).file_size
    except KeyError:
        raise DataError(f"{name} is no longer in its archive.") from None


def extract(path: Path, name: str, member: str, target: Path) -> None:
    """Unpack one file of an archive to `target`."""
    archive = _opened(path, name)
    about = archive.getinfo(member)
    if about.flag_bits & _ENCRYPTED_FLAG:
        raise DataError(f"{name} is locked with a password. Unpack the archive, and read its files.")
    if about.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise DataError(f"{name} is packed in a way that is not read here. Unpack the archive, and read its files.")
    require_within_limits(name, about.file_size, about.compress_size)
    try:
        with archive.open(about) as source, target.open("wb") as copy:
            while block := source.read(_BLOCK_BYTES):
                copy.write(block)
    except (EOFError, zipfile.BadZipFile, zlib.error):
        raise damaged(name, "zip") from None


def decompressed(path: Path, name: str, working_file: Callable[[str], Path]) -> Path:
    """Return the path of an unpacked copy of a compressed file, or the path itself for any other file."""
    with path.open("rb") as packed:
        head = packed.read(7)
        signature = next(filter(head.startswith, _COMPRESSIONS), None)
        if signature is None:
            return path
        kind, unpack = _COMPRESSIONS[signature]
        target = working_file("decompressed")
        packed.seek(0)
        with unpack(packed) as source, target.open("wb") as copy:
            while True:
                try:
                    block = source.read(_BLOCK_BYTES)
                except (EOFError, OSError, zlib.error, lzma.LZMAError):
                    raise damaged(name, kind) from None
                if not block:
                    return target
                copy.write(block)
                require_within_limits(name, unpacked=copy.tell(), packed=packed.tell())


def require_within_limits(name: str, unpacked: int, packed: int) -> None:
    """Stop if so many packed bytes unpack to more than a real table would."""
    allowed = max(MAX_EXPANSION * packed, ALWAYS_ALLOWED_BYTES)
    if unpacked > min(allowed, MAX_UNPACKED_BYTES):
        raise DataError(
            f"{name} unpacks past the limit of {MAX_EXPANSION} times its size, or {MAX_UNPACKED_BYTES >> 30} GiB. "
            "If it is a real table, unpack it yourself."
        )


def _opened(path: Path, name: str) -> zipfile.ZipFile:
    """Return the open archive. It is opened again only if the file has changed."""
    try:
        status = path.stat()
        archive = _open_once(path, (status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    except (zipfile.BadZipFile, NotImplementedError, UnicodeError):
        raise damaged(name, "zip") from None
    except OSError as error:
        raise DataError(f"Cannot read {name}: {error.strerror}.") from None
    if len(archive.infolist()) > MAX_MEMBERS:
        raise DataError(f"{name} holds more than the limit of {MAX_MEMBERS:,} files. Split it.")
    return archive


@lru_cache(maxsize=8)
def _open_once(path: Path, _stamp: object) -> zipfile.ZipFile:
    """Open an archive and remember it, since opening reads the whole list of members, which may be thousands."""
    return zipfile.ZipFile(path)
