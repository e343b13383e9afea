"""Caches one file of the decision log or participant table as text. Types are settled later, over all files."""

from dataclasses import dataclass

import polars as pl

from dcee_pipeline.cache import Cache, Draft, Entry, cache_key
from dcee_pipeline.errors import raise_if_any
from dcee_pipeline.ingest.file_facts import cut_off, file_facts
from dcee_pipeline.ingest.files import InputFile
from dcee_pipeline.ingest.formats import load_cells, open_table, reading_of
from dcee_pipeline.ingest.raw_table import RawTable
from dcee_pipeline.study.sources import ReadOptions


@dataclass(frozen=True)
class TextFile:
    file: InputFile
    options: ReadOptions
    wanted: tuple[str, ...]
    cache: Cache


def parse_text_file(task: TextFile) -> Entry:
    """An entry with the table `cells`: `line`, and a text column c0, c1, ... for each of the file's columns."""

    def build(draft: Draft) -> None:
        name = task.file.name
        with reading_of(task.file, task.options, task.wanted, draft.scratch, task.cache.scratch_folder) as reading:
            table = load_cells(reading, open_table(reading), RawTable.every_cell)
            cells = reading.connection.table("cells").pl()
        raise_if_any(
            (
                cut_off(name, line) if line == table.open_line else f"{name}, line {line}: {why}. Mend or remove it."
                for line, why in table.broken
            ),
            most=3,
        )
        draft.save(cells=cells.filter(pl.any_horizontal(pl.exclude("line").is_not_null())))
        draft.facts = file_facts(task.file, table) | {"writes_points": table.writes_points, "sparse": table.sparse}

    options = task.options
    key = cache_key("text", task.file.sha256, options.encoding, options.delimiter, options.sheet, task.wanted)
    return task.cache.get(key, build)
