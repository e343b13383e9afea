"""A step's key, made from everything that the step is given."""

import dataclasses
import hashlib
import json
from collections.abc import Callable
from datetime import date, timedelta
from pathlib import Path
from types import FunctionType
from typing import Any

from pydantic import BaseModel

from dcee_pipeline.provenance import module_version

_BLOCK_BYTES = 1 << 20


def file_hash(path: Path | str) -> str:
    """Return the SHA-256 of a file's bytes."""
    digest = hashlib.sha256()
    with open(path, "rb", buffering=0) as file:  # noqa: PTH123
        while block := file.read(_BLOCK_BYTES):
            digest.update(block)
    return digest.hexdigest()


def content_hash(*parts: Any) -> str:
    """Return the SHA-256 of these values, which may be JSON's own or any that `_contents` takes."""
    return hashlib.sha256(json.dumps(parts, default=_contents).encode()).hexdigest()


def step_key(build: Callable[..., Any], /, *inputs: Any, **named_inputs: Any) -> str:
    """Return the key of what this code makes of these inputs. The order of the named ones does not matter.

    A closure or a method could see more than its inputs, and is refused.
    """
    if not isinstance(build, FunctionType) or build.__closure__:
        raise TypeError(f"A step is a plain function of its inputs, and {build!r} is not.")
    modules = {build.__module__}

    def contents(value: Any) -> Any:
        modules.add(type(value).__module__)  # the step may call its methods without importing its class
        return _contents(value)

    inputs_as_text = json.dumps([inputs, sorted(named_inputs.items())], default=contents)
    own_modules = [module for module in modules if module == build.__module__ or module.startswith("dcee_pipeline.")]
    code_versions = [module_version(module) for module in sorted(own_modules)]
    return content_hash(code_versions, build.__module__, build.__qualname__, inputs_as_text)


def _contents(value: Any) -> Any:
    """Return what stands for a value in a key, in types that JSON has.

    A dataclass's fields with `compare=False` are left out: they say where or how to work, and never what on.
    """
    if isinstance(value, BaseModel):
        return type(value).__name__, dict(value)
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
    if isinstance(value, timedelta | date):
        return str(value)
    if hasattr(value, "tobytes"):  # a numpy array, recognized without importing numpy
        return str(value.dtype), value.shape, hashlib.sha256(value.ravel()).hexdigest()
    raise TypeError(f"A {type(value).__name__} cannot be part of a cache key.")
