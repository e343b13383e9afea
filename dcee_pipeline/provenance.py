"""Which code a result comes from: all of it for a version, and only what a module imports for a cached step."""

import hashlib
import platform
import re
import sys
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

_PACKAGE = Path(__file__).parent
# A wheel carries the SQL inside the package; a checkout has it at the top.
SQL_FOLDER = _PACKAGE / "_sql" if (_PACKAGE / "_sql").is_dir() else _PACKAGE.parent / "sql"
# Raised when a method is corrected, so that `dcee verify` knows what an earlier version cannot be expected to repeat.
METHODS = 4
_LIBRARIES = ("dcee-pipeline", "duckdb", "fastexcel", "numpy", "polars", "pyarrow", "scikit-learn", "scipy", "sqlglot")
_EXTRAS = ("pyreadstat", "rdata")
# Parsing every module would add half a second to each run. A test holds this pattern against Python's own parser.
_IMPORT = re.compile(r"^ *(?:from ([\w.]+) import (\([^)]*\)|.+)|import ([\w.]+)(?: as \w+)?(?: *#.*)?$)", re.MULTILINE)
_IMPORT_BY_NAME = re.compile(r'import_module\(f?"(\w[\w.]*\w)')


@cache
def package_versions() -> dict[str, str]:
    """The versions of the libraries that a version's manifest lists."""
    versions = {"python": platform.python_version()} | {
        name: _version_of(metadata.distribution(name)) for name in _LIBRARIES
    }
    return versions | {name: version for name in _EXTRAS if (version := _library_version(name))}


@cache
def code_version() -> str:
    return _digest(package_versions(), _sources())


@cache
def module_version(module: str) -> str:
    """Changes with any file or library that this module imports, directly or through others."""
    if _file_of(module) is None:
        return code_version()
    files, libraries = dependencies(module)
    versions = {name: _library_version(name) for name in sorted(libraries)}
    return _digest((platform.python_version(), versions), {name: _sources()[name] for name in sorted(files)})


def dependencies(module: str) -> tuple[set[str], set[str]]:
    """The package's files that the module may run or read, and the libraries that they import."""
    files: set[str] = set()
    libraries: set[str] = set()
    waiting = set(filter(None, [_file_of(module)]))
    while waiting:
        imported, named = _direct_imports(file := waiting.pop())
        files |= {file, *_data_files(file)}
        libraries |= named
        waiting |= imported - files
    return files, libraries - sys.stdlib_module_names


@cache
def _direct_imports(file: str) -> tuple[set[str], set[str]]:
    """The package's files, and the libraries."""
    names = imports_of(file)
    return set(filter(None, map(_file_of, names))), {name.partition(".")[0] for name in names} - {_PACKAGE.name}


@cache
def imports_of(file: str) -> set[str]:
    """Those inside functions too. `from a import b` gives both `a` and `a.b`, as `b` may be a module."""
    text = _sources()[file]
    found = set(_IMPORT_BY_NAME.findall(text))
    for parent, names, module in _IMPORT.findall(text):
        found |= {parent or module, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))}
    return found


@cache
def _data_files(file: str) -> list[str]:
    """The folders of SQL that a module names, and the templates of its subpackage."""
    named = [f"_sql/{folder}/" for folder in re.findall(r'"(\w+)/', _sources()[file])]
    folders = (*named, f"{file.partition('/')[0]}/")
    return [name for name in _sources() if name.startswith(folders) and not name.endswith(".py")]


@cache
def _file_of(module: str) -> str | None:
    package, *inner = module.split(".")
    candidates = ("/".join(inner) + ".py", "/".join([*inner, "__init__.py"]))
    return next((file for file in candidates if package == _PACKAGE.name and file in _sources()), None)


@cache
def _sources() -> dict[str, str]:
    """Every file's text, read once, so that all keys of a process describe the same code."""
    own = (*_PACKAGE.rglob("*.py"), *_PACKAGE.rglob("templates/*"))
    paths = {path.relative_to(_PACKAGE).as_posix(): path for path in own if path.is_file()}
    paths |= {f"_sql/{path.relative_to(SQL_FOLDER).as_posix()}": path for path in SQL_FOLDER.rglob("*.sql")}
    return {name: paths[name].read_text("utf-8", "surrogateescape") for name in sorted(paths)}


@cache
def _library_version(name: str) -> str | None:
    """By the name that it is imported under. None if it is not installed."""
    with suppress(metadata.PackageNotFoundError):
        return _version_of(metadata.distribution(name))
    # Some are installed under another name, as sklearn is. `packages_distributions` would take ten times as long.
    owners = (one for one in metadata.distributions() if f"\n{name}/__init__.py," in (one.read_text("RECORD") or ""))
    return next((_version_of(owner) for owner in owners), None)


def _version_of(library: metadata.Distribution) -> str:
    """Its own `version` parses the whole description, which for all the libraries takes a tenth of a second."""
    match = re.search(r"^Version: (\S+)", library.read_text("METADATA") or "", re.MULTILINE)
    return match[1] if match else library.version


def _digest(versions: object, sources: dict[str, str]) -> str:
    digest = hashlib.sha256(repr(versions).encode())
    for name, text in sources.items():
        digest.update(f"\0{name}\0{text}".encode("utf-8", "surrogateescape"))
    return digest.hexdigest()[:16]
