"""A copy of a store's versions in a bucket. A version is there once its manifest is, which goes last."""

import atexit
import re
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dcee_pipeline.buckets import bucket, objects_under
from dcee_pipeline.errors import StoreError
from dcee_pipeline.store.version import LEDGER, LOCK, MANIFEST, MANIFEST_HASH, Version, hash_in

_STORE_FILES = (LEDGER, "store.json", "labels.json")


def copy_versions(folder: Path, versions: list[Version], url: str) -> None:
    """Upload the versions that the bucket lacks, or holds as they were before an erasure.

    `folder` is the store's. The caller must hold the store's `locked()`.
    """
    with bucket(url, StoreError) as (system, root):
        objects = objects_under(system, root)
        for version in versions:
            place = f"versions/{version.number:06}"
            copied_hash = None
            if f"{place}/{MANIFEST}" in objects:
                copied_hash = hash_in(system.cat_file(f"{root}/{place}/{MANIFEST_HASH}"))
            if copied_hash == version.manifest_hash or version.damaged_files():
                continue
            earlier_hashes = [erasure["replaces"] for erasure in version.erasures]
            if copied_hash and copied_hash not in earlier_hashes:
                raise StoreError(f"{url} holds another version {version.number}. Give each store its own 'copy_to'.")
            # The old manifest goes first, so that no reader meets a version that is half of each.
            old_names = [name for name in objects if name.startswith(f"{place}/")]
            for name in sorted(old_names, key=lambda name: not name.endswith(MANIFEST)):
                system.rm_file(f"{root}/{name}")
            for name in (*version.manifest["files"], MANIFEST_HASH, MANIFEST):
                system.put_file(str(version.folder / name), f"{root}/{place}/{name}")
        for name in _STORE_FILES:
            if (folder / name).exists():
                system.put_file(str(folder / name), f"{root}/{name}")


def fetch_version(url: str, choose: Callable[[Path], Version]) -> Version:
    """Download one version to a temporary folder, and return it.

    `choose` picks it from an outline of the store, which has the labels and an almost empty folder for each version.
    """
    folder = Path(tempfile.mkdtemp(prefix="dcee-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    with bucket(url, StoreError) as (system, root):
        objects = objects_under(system, root)
        manifests = [name for name in objects if re.fullmatch(rf"versions/\d+/{MANIFEST}", name)]
        if not manifests:
            raise StoreError(f"There is no version at {url}. A study's 'copy_to' puts them there.")
        outline = list(_STORE_FILES)
        for manifest in manifests:
            place = manifest.removesuffix(f"/{MANIFEST}")
            (folder / place).mkdir(parents=True)
            outline.append(f"{place}/{LOCK}")
        _download(system, root, [name for name in outline if name in objects], folder)
        version = choose(folder)
        own_names = [name for name in objects if name.startswith(f"versions/{version.folder.name}/")]
        _download(system, root, own_names, folder)
    return version


def _download(system: Any, root: str, names: list[str], folder: Path) -> None:
    for name in names:
        if ".." not in Path(name).parts:  # an object's name must not lead out of the folder
            (folder / name).parent.mkdir(exist_ok=True, parents=True)
            system.get_file(f"{root}/{name}", str(folder / name))
