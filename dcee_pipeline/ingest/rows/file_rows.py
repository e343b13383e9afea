"""A file's rows as its source sees them: unpacked, with the columns that it computes, and filtered by its `where`."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self
from urllib.parse import unquote

import duckdb

from dcee_pipeline.errors import DataError
from dcee_pipeline.ingest.files.archives import decompressed, extract
from dcee_pipeline.ingest.files.input_files import InputFile
from dcee_pipeline.ingest.formats.raw_table import ABOVE_COLUMN, RawTable, Reading, folded
from dcee_pipeline.ingest.formats.readers import open_table
from dcee_pipeline.ingest.rows.computed_cells import MISREAD, add_computed_cells, count_filtered
from dcee_pipeline.ingest.sql_runner import Connection, connect, run, set_variables
from dcee_pipeline.study.source_keys import ReadOptions

FILE_COLUMN = "_file"
LINE_COLUMN = "_line"
READ_KEYS = tuple(ReadOptions.model_fields)
Choice = Callable[[RawTable], dict[str, str]]  # gives the cells to keep, by their names in the view `chosen`
Keep = Callable[[Connection], int]  # stores the view `chosen`, and gives the number of its rows that are not blank


def into_table(connection: Connection) -> int:
    """Keep the view `chosen` as the table `cells`, cleaned. It may be larger than memory."""
    ((filled,),) = run(connection, "cells/clean_cells")
    return int(filled)


@dataclass(frozen=True)
class FileRows:
    """All that a file's rows depend on.

    A file that is renamed, and whose name means nothing, is therefore not parsed again.
    """

    file: InputFile = field(compare=False)
    contents: tuple[str, str]  # its hash and suffix
    from_name: dict[str, str]  # the columns that its path gives
    options: ReadOptions
    named: tuple[str, ...]  # the columns that the source's keys name

    @classmethod
    def of(cls, file: InputFile, options: ReadOptions, named: tuple[str, ...]) -> Self:
        """Return the rows of a file, with the columns that its path gives."""
        from_name = _partition_columns(file.name)
        if FILE_COLUMN in options.inputs_of(named):
            from_name[FILE_COLUMN] = file.name
        return cls(file, contents=(file.sha256, file.suffix), from_name=from_name, options=options, named=named)

    @property
    def wanted(self) -> tuple[str, ...]:
        """The columns that the file itself must have."""
        elsewhere = {*map(folded, self.from_name), LINE_COLUMN}
        if self.options.header is not None:
            elsewhere.add(ABOVE_COLUMN)
        return tuple(name for name in self.options.inputs_of(self.named) if folded(name) not in elsewhere)

    @contextmanager
    def reading(self, scratch: Path, spill: Path) -> Iterator[Reading]:
        """Read the file, and make sure that what was read is what was hashed."""
        file = self.file
        try:
            with connect(spill) as connection:
                reading = Reading(
                    connection=connection,
                    name=file.name,
                    suffix=file.suffix,
                    path=file.path,
                    options=self.options,
                    wanted=self.wanted,
                    scratch=scratch,
                )
                if file.member:
                    reading = replace(reading, path=reading.working_file("member"))
                    extract(file.path, file.name, file.member, reading.path)
                yield replace(reading, path=decompressed(reading.path, file.name, reading.working_file))
        except duckdb.Error as error:
            cause = str(error).splitlines()[0]
            if re.search("No space left|Could not write|File too large|quota", cause):
                raise OSError(cause) from None
            computes = self.options.columns or self.options.where
            remedy = "Check the source's 'columns' and 'where'." if computes else "Export it again."
            raise DataError(f"{file.name} cannot be read ({cause[:200]}). {remedy}") from None
        finally:
            file.require_unchanged()

    def open(self, reading: Reading, on_trust: bool = True) -> RawTable:
        """Return the file's table, with the columns that its path and the source add, and the verdict of `where`."""
        table = open_table(reading, on_trust)
        if not table.columns:
            return table
        known = set(map(folded, table.columns))
        constants = {name: value for name, value in self.from_name.items() if folded(name) not in known}
        if table.above is not None and ABOVE_COLUMN in map(folded, self.options.inputs_of(self.named)):
            constants[ABOVE_COLUMN] = table.above
        if constants:
            set_variables(reading.connection, from_name=list(constants.values()))
        table.columns += constants
        table.cells += [f"getvariable('from_name')[{index + 1}]" for index in range(len(constants))]
        if LINE_COLUMN in self.options.inputs_of(self.named):
            table.columns.append(LINE_COLUMN)
            table.cells.append("line::VARCHAR")
        if self.options.columns or self.options.where:
            add_computed_cells(reading, table)
            if table.verdict and not count_filtered(reading, table):
                return self.open(reading, on_trust=False)
        return table

    def keep_cells(self, reading: Reading, table: RawTable, choice: Choice, keep: Keep = into_table) -> RawTable:
        """Store the chosen columns. The file is read again if trusting it was a mistake."""
        choose(reading, table, choice(table))
        if table.expected_rows is None:
            keep(reading.connection)
            return table
        with suppress(*MISREAD):
            if keep(reading.connection) == table.expected_rows:
                return replace(table, expected_rows=None)
        return self.keep_cells(reading, self.open(reading, on_trust=False), choice, keep)


def choose(reading: Reading, table: RawTable, columns: dict[str, str]) -> None:
    """Make the view `chosen`: the line, and these cells under these names."""
    cells = ", ".join(f'{cell} AS "{name}"' for name, cell in columns.items())
    filled = {"cells": cells, "rows": table.rows, "verdict": table.verdict or "NULL"}
    run(reading.connection, "cells/choose_cells", filled=filled)


def _partition_columns(file_name: str) -> dict[str, str]:
    """Return the columns that a Hive table's folders give, such as `day=3`."""
    columns = {}
    for folder in file_name.split("/")[:-1]:
        if "=" in folder[1:]:
            name, value = folder.split("=", 1)
            columns[unquote(name)] = unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "")
    return columns
