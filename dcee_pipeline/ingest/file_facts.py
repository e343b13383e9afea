"""What is recorded about each parsed file, whichever source it belongs to."""

import re
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from dcee_pipeline.cache import Entry
from dcee_pipeline.checks import Check, check
from dcee_pipeline.encoding import LEGACY_ENCODING
from dcee_pipeline.errors import DataError, counted, listing
from dcee_pipeline.ingest.files import InputFile
from dcee_pipeline.ingest.raw_table import RawTable
from dcee_pipeline.study.sources import Source

Task = TypeVar("Task")


def file_facts(file: InputFile, table: RawTable) -> dict[str, Any]:
    if table.open_line:
        file.wait_for_copy()
    return {"columns": table.columns, "open_line": table.open_line, "encoding": table.encoding, "csv": table.is_csv}


def id_in_name(file: InputFile, source: Source) -> str | None:
    if source.participant_from_name is None:
        return None
    pattern = source.participant_from_name
    match = re.search(pattern, file.name.rpartition("/")[2]) or re.search(pattern, file.name)
    if not match or not match[1]:
        raise DataError(f"{file.name}: 'participant_from_name' ({pattern}) finds no id in this name. Mend either.")
    return match[1]


def cut_off(file: str, line: int) -> str:
    return f"{file}, line {line}: the file is cut off in its last line. Wait until it is copied, or mend the line."


def entry_or_fault(parse: Callable[[Task], Entry], task: Task) -> Entry | str:
    """Lets every file be tried, so that all faults are reported at once."""
    try:
        return parse(task)
    except DataError as error:
        return str(error)


def file_checks(name: str, source: Source, files: Sequence[InputFile], entries: Sequence[Entry]) -> list[Check]:
    facts = [(file.name, entry.facts) for file, entry in zip(files, entries, strict=True)]
    # A line cut inside its last value looks whole. Among files that all end in a line end, it is taken to be cut.
    open_lines = [cut_off(file, fact["open_line"]) for file, fact in facts if fact["open_line"]]
    if len(open_lines) == 1 and sum(fact["csv"] for _, fact in facts) > 2:
        raise DataError(f"{open_lines[0]} The source's other files end in a line end: if it is whole, add one.")
    unended = [f"{file} (line {fact['open_line']})" for file, fact in facts if fact["open_line"]]
    assumed = [file for file, fact in facts if fact["encoding"] == LEGACY_ENCODING and not source.encoding]
    return [
        check("files_complete", len(unended), f"No line end follows the last line of {listing(unended)}.", name),
        check(
            "files_encoding",
            len(assumed),
            f"{counted(len(assumed), 'file')} not in UTF-8 had to be read as {LEGACY_ENCODING}: {listing(assumed)}.",
            name,
        ),
    ]
