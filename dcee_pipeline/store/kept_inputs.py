"""The input files that locks keep: compressed, and named by the hash of their bytes, so that each is kept once."""

import hashlib
import os
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from dcee_pipeline.store.version import DamagedError

BLOCK_BYTES = 1 << 22


def sync(path: Path) -> None:
    """Have a file, or a folder's entries, reach the disk."""
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@dataclass(frozen=True)
class KeptInputs:
    """The folder of kept files. Whoever adds or removes one must hold the store's `locked()`."""

    folder: Path

    def keep(self, blocks: Iterable[bytes]) -> str:
        """Keep these bytes, and return their hash. A copy that is there is replaced, which mends a damaged one."""
        import pyarrow as pa

        self.folder.mkdir(exist_ok=True)
        draft = self.folder / "draft"
        digest = hashlib.sha256()
        with draft.open("wb") as file, pa.CompressedOutputStream(file, "zstd") as packed:
            for block in blocks:
                digest.update(block)
                packed.write(block)
        sync(draft)
        draft.replace(self._path(digest.hexdigest()))
        sync(self.folder)
        return digest.hexdigest()

    def has(self, sha256: str) -> bool:
        return self._path(sha256).is_file()

    def is_whole(self, sha256: str) -> bool:
        """Return whether the file is there, and still unpacks to bytes with this hash."""
        try:
            for _ in self._blocks(sha256):
                pass
        except DamagedError:
            return False
        return True

    def restore(self, sha256: str, target: Path) -> None:
        """Unpack a kept file to `target`."""
        with target.open("wb") as file:
            file.writelines(self._blocks(sha256))

    def remove(self, hashes: Iterable[str]) -> None:
        for sha256 in hashes:
            self._path(sha256).unlink(missing_ok=True)

    def remove_all_but(self, hashes: Collection[str]) -> None:
        for path in self.folder.glob("*"):
            if path.stem not in hashes and path.is_file():
                path.unlink()

    def _blocks(self, sha256: str) -> Iterator[bytes]:
        """Yield a kept file's bytes. If they are not the right ones, a DamagedError follows the last of them."""
        import pyarrow as pa

        path = self._path(sha256)
        digest = hashlib.sha256()
        damaged = DamagedError(f"The kept input {path} is missing or changed. Restore it from a backup.")
        try:
            with path.open("rb") as file, pa.CompressedInputStream(file, "zstd") as packed:
                while block := packed.read(BLOCK_BYTES):
                    digest.update(block)
                    yield block
        except OSError:
            raise damaged from None
        if digest.hexdigest() != sha256:
            raise damaged

    def _path(self, sha256: str) -> Path:
        return self.folder / f"{sha256}.zst"
