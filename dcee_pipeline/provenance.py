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
METHODS = 5
_LIBRARIES = ("dcee-pipeline", "duckdb", "fastexcel", "numpy", "polars", "pyarrow", "scikit-learn", "scipy", "sqlglot")
_EXTRAS = ("pyreadstat", "rdata")
# Parsing every module would add half a second to each run. A test holds this pattern against Python's own parser.
_IMPORT = re.compile(r"^ *(?:from ([\w.]+) import (\([^)]*\)|.+)|import ([\w.]+)(?: as \w+)?(?: *#.*)?$)", re.MULTILINE)
_IMPORT_BY_NAME = re.compile(r'import_module\(f?"(\w[\w.]*\w)')
_SQL_FOLDER_NAME = re.compile(r'"(\w+)/')  # the start of a path in quotes


@cache
def package_versions() -> dict[str, str]:
    """Return the versions of Python and of the libraries that a version's manifest lists."""
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES:
        versions[name] = metadata.version(name)
    for name in _EXTRAS:
        version = _library_version(name)
        if version:
            versions[name] = version
    return versions


@cache
def code_version() -> str:
    """Return a hash that changes with any of the package's files, or with the version of a listed library."""
    return _digest(package_versions(), _sources())


@cache
def module_version(module: str) -> str:
    """Return a hash that changes with any file or library that this module imports, directly or through others.

    For a module outside the package, it is the version of all the code.
    """
    if _file_of(module) is None:
        return code_version()
    files, libraries = dependencies(module)
    library_versions = {name: _library_version(name) for name in sorted(libraries)}
    texts = {file: _sources()[file] for file in sorted(files)}
    return _digest((platform.python_version(), library_versions), texts)


def dependencies(module: str) -> tuple[set[str], set[str]]:
    """Return the package's files that the module may run or read, and the libraries that those import."""
    files: set[str] = set()
    libraries: set[str] = set()
    own_file = _file_of(module)
    unvisited = {own_file} if own_file else set()
    while unvisited:
        file = unvisited.pop()
        imported_files, imported_libraries = _direct_imports(file)
        files |= {file, *_data_files(file)}
        libraries |= imported_libraries
        unvisited |= imported_files - files
    return files, libraries - sys.stdlib_module_names


@cache
def _direct_imports(file: str) -> tuple[set[str], set[str]]:
    """Return the package's files, and the libraries, that this file itself imports."""
    modules = imports_of(file)
    files = {imported for imported in map(_file_of, modules) if imported}
    top_level_names = {module.partition(".")[0] for module in modules}
    return files, top_level_names - {_PACKAGE.name}


@cache
def imports_of(file: str) -> set[str]:
    """Return the names that a file imports, inside functions too.

    `from a import b` gives both `a` and `a.b`, as `b` may be a module.
    """
    text = _sources()[file]
    modules = set(_IMPORT_BY_NAME.findall(text))
    for parent, members, whole_module in _IMPORT.findall(text):
        modules.add(parent or whole_module)
        modules.update(f"{parent}.{member}" for member in re.findall(r"\w+", members))
    return modules


@cache
def _data_files(file: str) -> list[str]:
    """Return the SQL files of the folders that this file names, and the templates of its subpackage."""
    sql_folders = [f"_sql/{folder}/" for folder in _SQL_FOLDER_NAME.findall(_sources()[file])]
    subpackage = file.partition("/")[0]
    folders = (*sql_folders, f"{subpackage}/")
    return [name for name in _sql_and_templates() if name.startswith(folders)]


@cache
def _sql_and_templates() -> list[str]:
    return [name for name in _sources() if not name.endswith(".py")]


@cache
def _file_of(module: str) -> str | None:
    """Return the module's path inside the package, or None if it is not one of the package's modules."""
    package, *parts = module.split(".")
    if package != _PACKAGE.name:
        return None
    for file in ("/".join(parts) + ".py", "/".join([*parts, "__init__.py"])):
        if file in _sources():
            return file
    return None


@cache
def _sources() -> dict[str, str]:
    """Return every file's text by its path. It is read once, so that all keys of a process describe the same code."""
    in_package = (*_PACKAGE.rglob("*.py"), *_PACKAGE.rglob("templates/*"))
    paths = {path.relative_to(_PACKAGE).as_posix(): path for path in in_package if path.is_file()}
    paths |= {f"_sql/{path.relative_to(SQL_FOLDER).as_posix()}": path for path in SQL_FOLDER.rglob("*.sql")}
    return {name: paths[name].read_text("utf-8", "surrogateescape") for name in sorted(paths)}


@cache
def _library_version(name: str) -> str | None:
    """Return the version of the library that is imported under this name, or None if it is not installed."""
    with suppress(metadata.PackageNotFoundError):
        return metadata.version(name)
    # Some are installed under another name, as sklearn is. `packages_distributions` would add 0.2 s to each run.
    for library in metadata.distributions():
        installed_files = library.read_text("RECORD") or ""
        if f"\n{name}/__init__.py," in installed_files:
            return library.version
    return None


def _digest(versions: object, sources: dict[str, str]) -> str:
    """Return a short hash of the libraries' versions and the files' names and texts."""
    digest = hashlib.sha256(repr(versions).encode())
    for name, text in sources.items():
        digest.update(f"\0{name}\0{text}".encode("utf-8", "surrogateescape"))
    return digest.hexdigest()[:16]
