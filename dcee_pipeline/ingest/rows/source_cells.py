"""Gathers the wanted columns of all of a source's files into one table of text."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from dcee_pipeline.errors import raise_if_any
from dcee_pipeline.ingest.files.input_files import InputFile
from dcee_pipeline.ingest.formats.raw_table import find_column, folded, no_such_column
from dcee_pipeline.ingest.rows.file_facts import id_in_name
from dcee_pipeline.ingest.rows.text_files import TextFile
from dcee_pipeline.ingest.sql_runner import Connection, query, register
from dcee_pipeline.internal_columns import FILE, LINE
from dcee_pipeline.study.source_keys import Source

ID_FROM_NAME = "__id"


@dataclass(frozen=True)
class Cells:
    """One column's cells, held as its distinct texts. Logs repeat their cells, so typing each text once is quick."""

    texts: pl.Series  # trimmed, and null if missing
    places: pl.Series  # for each row, the position of its text in `texts`

    @classmethod
    def of(cls, written: pl.Series, connection: Connection) -> Self:
        """Return the cells of a Categorical column. It must have its own categories, so that its codes are small."""
        distinct = written.unique(maintain_order=True)
        distinct_codes = _codes(distinct).to_numpy()
        place_of_code = np.zeros(distinct_codes.max(initial=0) + 1, np.uint32)
        place_of_code[distinct_codes] = np.arange(len(distinct))
        places = pl.Series(place_of_code).gather(_codes(written))
        register(connection, written_texts=distinct.cast(pl.String).to_frame("text"))
        texts = query(connection, "cells/cleaned_texts")["text"]
        return cls(texts, places)

    def by_row(self, values: pl.Series | None = None) -> pl.Series:
        """Return each row's value, given one for each of `texts`. By default the values are the texts."""
        return (self.texts if values is None else values).gather(self.places)

    def blanked(self, unwanted: pl.Series) -> Self:
        """Return the cells with some made missing. `unwanted` has a flag for each of `texts`."""
        return replace(self, texts=self.texts.clone().set(unwanted.fill_null(False), None))


def _codes(categorical: pl.Series) -> pl.Series:
    """Return each value's code, counted from 1, and 0 for a null."""
    return (categorical.to_physical() + 1).fill_null(0)


def gather_cells(
    source: Source, files: Sequence[InputFile], parsed: Sequence[TextFile], names: Sequence[str]
) -> pl.DataFrame:
    """Return each row's FILE, LINE, ID_FROM_NAME and named columns. A column that a file lacks is null in its rows."""
    _require_roles(source, files, parsed)
    types = {name: pl.Categorical(pl.Categories.random()) for name in (ID_FROM_NAME, *names)}
    scans = [pl.LazyFrame(schema={FILE: pl.UInt32, LINE: pl.UInt32, **types})]
    for number, (file, text) in enumerate(zip(files, parsed, strict=True)):
        for segment in text.segments:
            cells = {ID_FROM_NAME: pl.lit(id_in_name(file, source), pl.String)}
            for name in names:
                position = find_column(name, segment.record.columns, file.name)
                cells[name] = pl.lit(None, pl.String) if position is None else pl.col(f"c{position}")
            scans.append(
                segment.entry.scan("cells").select(
                    pl.lit(number, pl.UInt32).alias(FILE),
                    (pl.col("line") + segment.lines_before).cast(pl.UInt32).alias(LINE),
                    *(cell.cast(types[name]).alias(name) for name, cell in cells.items()),
                )
            )
    table = pl.concat(scans, rechunk=True).collect()
    file_names = pl.Series(FILE, [file.name for file in files], dtype=pl.String)
    return table.with_columns(file_names.cast(pl.Enum(file_names)).gather(table[FILE]))


def _require_roles(source: Source, files: Sequence[InputFile], parsed: Sequence[TextFile]) -> None:
    """Raise a DataError if a file lacks a column that the source's keys name.

    JSON may leave out a column that is empty, so it is enough for some other file to have it.
    """
    in_any_file = {folded(column) for text in parsed for column in text.record.columns}
    keys = {column: key for key, column in source.roles.items()}
    faults = []
    for file, text in zip(files, parsed, strict=True):
        columns = text.record.columns
        if not columns:
            continue
        for name, key in keys.items():
            may_lack_it = text.record.sparse and folded(name) in in_any_file
            if find_column(name, columns, file.name) is None and not may_lack_it:
                faults.append(no_such_column(file.name, name, key, columns, text.record.records))
    raise_if_any(faults, most=5)
