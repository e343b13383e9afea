"""What is recorded about each parsed file, whichever source it belongs to."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from typing import TypeVar

from dcee_pipeline.checks.file_record import FileRecord
from dcee_pipeline.errors import DataError
from dcee_pipeline.ingest.files.input_files import InputFile
from dcee_pipeline.ingest.formats.raw_table import RawTable, folded
from dcee_pipeline.ingest.formats.typed_times import SECONDS_IN
from dcee_pipeline.study.source_keys import Source

Task = TypeVar("Task")
Parsed = TypeVar("Parsed")


def file_record(file: InputFile, table: RawTable) -> FileRecord:
    """Return what is kept of a parsed file. One that ends inside a line is first given the time to grow."""
    if table.open_line:
        file.wait_for_copy()
    values = {field.name: getattr(table, field.name) for field in fields(FileRecord)}
    values["stated_span"] = table.stated_span.total_seconds() if table.stated_span else None
    values["clock_set_at"] = table.clock_set_at.isoformat() if table.clock_set_at else None
    return FileRecord(**values)


def require_same_units(columns: Iterable[str], records: Mapping[str, FileRecord]) -> None:
    """Raise a DataError if one of these columns has different units of time in two files.

    A length of time is read as a number of its own unit, and R picks that unit afresh for each table.
    """
    used = set(map(folded, columns))
    first_seen: dict[str, tuple[str, str]] = {}  # by column, a file and its unit
    for file, record in records.items():
        for column, unit in record.time_units.items():
            if folded(column) not in used:
                continue
            first_file, first_unit = first_seen.setdefault(folded(column), (file, unit))
            if SECONDS_IN[unit] != SECONDS_IN[first_unit]:
                raise DataError(
                    f"Column '{column}' is in {first_unit} in {first_file}, but in {unit} in {file}. "
                    "Save the files with one unit."
                )


def id_in_name(file: InputFile, source: Source) -> str | None:
    """Return the participant whom a file's path names, or None if the source takes ids from a column."""
    if source.participant_from_name is None:
        return None
    pattern = source.participant_from_name
    base_name = file.name.rpartition("/")[2]
    match = re.search(pattern, base_name) or re.search(pattern, file.name)
    if not match or not match[1]:
        raise DataError(f"{file.name}: 'participant_from_name' ({pattern}) finds no id in this name. Mend either.")
    return match[1]


def entry_or_fault(parse: Callable[[Task], Parsed], task: Task) -> Parsed | str:
    """Return what `parse` does, or the text of its DataError, so that all files' faults are reported at once."""
    try:
        return parse(task)
    except DataError as error:
        return str(error)
