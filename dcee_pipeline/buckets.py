"""Object storage, through fsspec. Credentials come from the environment, and no message repeats what a server said."""

import errno
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import PurePosixPath
from threading import Lock
from typing import Any

from dcee_pipeline.errors import DceeError

PROTOCOLS = ("s3", "s3a", "gs", "gcs", "az", "abfs", "abfss", "file", "memory")
_S3_LIMITS = {"connect_timeout": 5, "read_timeout": 30, "retries": {"total_max_attempts": 2}}
_CONNECTING = Lock()
# With no handler, Python would print what gcsfs logs of a failure: a traceback, and the server's words.
logging.getLogger("gcsfs").addHandler(logging.NullHandler())


def is_url(place: object) -> bool:
    """Return whether this is a URL, even after `Path` has dropped one of its two slashes."""
    return re.match(r"[A-Za-z][A-Za-z0-9+]+:/", str(place)) is not None


def checked_url(url: str) -> str:
    """Return the URL, or raise ValueError if its protocol is not supported or it holds credentials."""
    protocol, _, address = url.partition("://")
    is_chained = "::" in url  # fsspec would open each protocol of the chain
    if protocol not in PROTOCOLS or is_chained:
        advertised = ", ".join(f"{name}://" for name in PROTOCOLS if name != "memory")
        raise ValueError(f"A URL here starts with one of {advertised}.")
    has_password = re.match(r"[^/]*:[^@]*@", address)
    has_query = re.search(r"\?[\w-]+=", address)
    if has_password or has_query:
        raise ValueError("A URL may hold no credentials. Give them in the environment, as in AWS_ACCESS_KEY_ID.")
    return url


@contextmanager
def bucket(url: str, fault: type[DceeError]) -> Iterator[tuple[Any, str]]:
    """Yield a file system that remembers no listing, and the URL's path in it. What it raises becomes a `fault`."""
    try:
        protocol, _, address = checked_url(url).partition("://")
    except ValueError as error:
        raise fault(str(error)) from None
    bucket_name = address.partition("/")[0]
    try:
        from fsspec.core import strip_protocol

        environment = (os.getpid(), *os.environ.items())
        with _CONNECTING:
            system = _file_system(f"{protocol}://{bucket_name}", environment)
        yield system, strip_protocol(url)
        return
    except ImportError:
        problem = f"To reach {url}, install dcee-pipeline with its 'buckets' extra; and gcsfs or adlfs if it is not S3."
    except DceeError:
        raise
    except Exception as error:  # each driver has its own classes of error
        _file_system.cache_clear()  # the credentials may have been replaced in their file
        is_disk_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        if is_disk_full:
            raise
        problem = _describe_failure(url, error)
    # Raised outside the handlers, the fault carries no trace of the driver's error and what the server said in it.
    raise fault(problem) from None


def _describe_failure(url: str, error: Exception) -> str:
    """Return what went wrong and its remedy, in none of the server's words."""
    kind = type(error).__name__
    if isinstance(error, FileNotFoundError) or kind == "FileExpired":
        return f"{url} is not there, or changed while it was being read. Check the name, and run again."
    if _is_denial(error):
        return f"Access to {url} was denied. Check the credentials in the environment."
    return f"{url} cannot be reached ({kind}). Check the endpoint and account in the environment, and run again."


def _is_denial(error: Exception) -> bool:
    """Return whether a driver's error means that the credentials are missing, wrong or not enough."""
    status = getattr(error, "status_code", None) or getattr(error, "code", None)
    if status in (401, 403) or isinstance(error, PermissionError):
        return True
    if isinstance(error, OSError):
        return str(error).startswith("Forbidden")  # gcsfs has no class for this
    return re.search("Credential|Authentication", type(error).__name__) is not None


@lru_cache(maxsize=8)
def _file_system(root: str, _environment: object) -> Any:
    """Return a bucket's client. It takes a third of a second to make, so it is kept for each environment."""
    import fsspec

    options: dict[str, Any] = {}
    if root.startswith("s3"):
        options = {"config_kwargs": _S3_LIMITS}
    elif root.startswith("file"):
        options = {"auto_mkdir": True}
    system, _ = fsspec.url_to_fs(root, skip_instance_cache=True, use_listings_cache=False, **options)
    return system


def objects_under(system: Any, path: str) -> dict[str, dict[str, Any]]:
    """Return the details of each object under a path, by its path from there.

    An object that has that very path is listed under the empty string.
    """
    root = path.rstrip("/")
    listed = system.find(root, detail=True)
    if isinstance(listed, list):
        # If an object has this very path, adlfs gives its name alone, and nothing that is under it.
        container, _, prefix = root.partition("/")
        listed = system.find(container, prefix=prefix, detail=True)
    if not listed:
        with suppress(FileNotFoundError):
            listed = {root: system.info(root)}  # some releases of adlfs find only what is under a path
    folders = {str(folder) for name in listed for folder in PurePosixPath(name).parents}

    objects = {}
    for name, details in listed.items():
        is_under_root = name == root or name.startswith(f"{root}/")
        if details["type"] != "file" or not is_under_root:
            continue
        # Some tools mark a folder with an empty object of its name.
        marks_a_folder = name.endswith("/") or (not details["size"] and name in folders)
        if not marks_a_folder:
            objects[name[len(root) + 1 :]] = details
    return objects


def revision(details: dict[str, Any]) -> str:
    """Return a text that changes whenever the object with these details does."""
    keys = ("ETag", "generation", "etag", "mtime", "last_modified", "created")
    mark = next(details[key] for key in keys if details.get(key))
    unquoted = str(mark).strip('"')  # Azure quotes an ETag in some answers and not in others
    return f"{details['size']}:{unquoted}"
