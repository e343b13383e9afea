"""Finds the files that look like a source's own, by their names or their columns, and that its path leaves out."""

import glob
import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath

from dcee_pipeline.buckets import is_url
from dcee_pipeline.errors import DataError
from dcee_pipeline.ingest.files.input_files import InputFile, is_data, stamp_of, table_suffix
from dcee_pipeline.ingest.formats.raw_table import are_positions, folded
from dcee_pipeline.ingest.formats.readers import SUFFIXES, open_table
from dcee_pipeline.ingest.rows.file_rows import FileRows
from dcee_pipeline.ingest.rows.text_files import text_rows
from dcee_pipeline.store.cache import Cache, Draft
from dcee_pipeline.study.source_keys import Source

MOST_OPENED = 100  # files whose columns are looked at
LARGEST_OF_OTHER_FORMAT = 20_000_000  # in bytes; a larger file is opened only if it has the source's own format
_MONTHS = (
    r"jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|(nov|dec)(ember)?"
)
_EXTENSIONS = r"(\.[a-z]\w*)+$"
# Every sensor of a vendor may have such a column, so it does not tell them apart.
_ANY_VALUE = re.compile(r"(?i).*(val(ue)?s?|qty|quantity|data|reading|amount|measurement)[\W\d_]*")


def unread_beside(
    folder: Path, source: Source, own: list[InputFile], read: Callable[[], set[Path]], store: Path, cache: Cache
) -> list[str]:
    """Return the names of the files that look like the source's `own`, but that no source reads.

    `read` returns the files of every source. It is called only if there is a file to ask about.
    """
    files = {file.name: file for file in own if not file.member and not is_url(file.name)}
    inside_globs = [f"{glob.escape(owned)}/**/*" for owned in _owned_folders(folder, source)]
    beside_globs = [f"{place}*" for place in _folder_globs(list(files))]
    inside = _unlisted(folder, inside_globs, files)
    beside = _unlisted(folder, beside_globs, files) - inside
    if not inside and not beside:
        return []
    paths = {name: Path(os.path.normpath(folder / name)) for name in inside | beside}
    taken = read()
    unread = {
        name for name, path in paths.items() if path not in taken and not path.is_relative_to(store) and path.is_file()
    }
    by_shape: dict[str, list[str]] = {}
    for name in sorted(unread & beside):
        by_shape.setdefault(_shape(name), []).append(name)
    own_shapes = set(map(_shape, files)) if by_shape else set()
    left_out = unread & inside
    for number, (shape, names) in enumerate(by_shape.items()):
        may_open = number < MOST_OPENED
        if shape in own_shapes or (may_open and _are_alike(names, paths[names[0]], files, source, cache)):
            left_out.update(names)
    return sorted(left_out)


def _owned_folders(folder: Path, source: Source) -> list[str]:
    """Return the folders of which the source takes every file, or every file of a type. The study's is never one."""
    owned = []
    for pattern in source.patterns:
        name = re.sub(r"/\*(\.\w+)*$", "", pattern)
        path = folder / name
        if path.is_dir() and not folder.is_relative_to(path.resolve()):
            owned.append(name)
    return owned


def _unlisted(folder: Path, patterns: list[str], own: dict[str, InputFile]) -> set[str]:
    """Return the names of the tables that fit these globs and are not the source's own."""
    matches: set[str] = set()
    for pattern in patterns:
        matches.update(glob.glob(pattern, root_dir=folder, recursive=True))  # noqa: PTH207
    others = {os.path.normpath(name) for name in matches.difference(own)}.difference(own)
    table_suffixes = SUFFIXES - {".txt"}
    return {name for name in others if table_suffix(name) in table_suffixes and is_data(name)}


def _are_alike(names: list[str], path: Path, own: dict[str, InputFile], source: Source, cache: Cache) -> bool:
    """Return whether the first of these files, at `path`, has the columns of the source's newest or oldest file."""
    if _may_be_another_sensor(names, list(own), source):
        return False
    stamp = stamp_of(path)
    size = path.stat().st_size
    newest_and_oldest = [own[max(own)], own[min(own)]]
    own_suffixes = {file.suffix for file in newest_and_oldest}
    if size > LARGEST_OF_OTHER_FORMAT and table_suffix(names[0]) not in own_suffixes:
        return False
    # Its stamp stands in for a hash, which would mean reading all of a file that no source wants.
    rows = text_rows(InputFile(names[0], path, stamp, size, stamp), source)
    if are_positions(rows.wanted):
        return False  # any file with enough columns would have these
    columns = set(cache.get(_columns_of, rows).record)
    if not columns.issuperset(map(folded, rows.wanted)):
        return False
    own_headers = (cache.get(_columns_of, text_rows(file, source)).record for file in newest_and_oldest)
    return any(map(columns.issuperset, own_headers))


def _may_be_another_sensor(names: list[str], own: list[str], source: Source) -> bool:
    """Return whether these files have another word for the same dates, while the value's column has a general name.

    An example is calories-0601.json beside steps-0601.json, each with a column named value.
    """
    value_columns = source.rests_on([source.roles["value"]]) if "value" in source.roles else []
    if not value_columns or not all(map(_ANY_VALUE.fullmatch, value_columns)):
        return False
    own_words = [shape.rstrip("0") for shape in set(map(_shape, own)) if shape.strip("0")]
    if any(word in _shape(names[0]) for word in own_words):
        return False
    return not set(map(_numbers, names)).isdisjoint(map(_numbers, own))


def _columns_of(draft: Draft, rows: FileRows) -> list[str]:
    """Return a file's folded column names, or none if it cannot be read as the source's files are."""
    with suppress(DataError), rows.reading(draft.scratch, draft.cache.scratch_folder) as reading:
        table = open_table(replace(reading, most_rows=1_000))
        return sorted({folded(name) for name in table.columns if name})
    return []


def _numbers(name: str) -> tuple[str, ...]:
    """Return the runs of digits in a file's name, apart from those in its extensions."""
    stem = re.sub(_EXTENSIONS, "", name)
    return tuple(re.findall(r"\d+", stem))


def _shape(name: str) -> str:
    """Return a file's name with 0 for each date or number, and without extensions or marks such as "copy"."""
    stem = re.sub(_EXTENSIONS, "", name.rpartition("/")[2].casefold())
    stem = re.sub(rf"(?<![a-z])({_MONTHS})(?![a-z])", "0", stem)
    stem = re.sub(r"[\W_]*(\(\d+\)|copy|deleted)", "", stem)
    return re.sub(r"[\d\W_]*\d[\d\W_]*", "0", stem)


def _folder_globs(names: list[str]) -> set[str]:
    """Return globs for the files' folders, and for the folders of other days and participants."""
    by_depth: dict[int, set[tuple[str, ...]]] = {}
    for name in names:
        parts = PurePosixPath(name).parts[:-1]
        by_depth.setdefault(len(parts), set()).add(parts)
    globs = set()
    for folders in by_depth.values():
        levels = [set(level) for level in zip(*folders, strict=True)]
        glob_parts = [glob.escape(*level) if len(level) == 1 else "*" for level in levels]
        # Outside the study's folder, digits in a folder's name are not taken for a day or a participant.
        is_outside = bool(levels and {"/", ".."} & levels[0])
        if not is_outside:
            glob_parts = [re.sub(r"\d+", "[0-9]*", part) for part in glob_parts]
        globs.add("".join(f"{part.rstrip('/')}/" for part in glob_parts))
    return globs
