"""Reads a ready long table, as carefully as a study's logs."""

import tempfile
from collections.abc import Collection
from pathlib import Path

import polars as pl

from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.checks.column_checks import spoiled_column
from dcee_pipeline.errors import DataError, raise_if_any, suggestion
from dcee_pipeline.ingest.files.input_files import Location, identify
from dcee_pipeline.ingest.rows.text_files import parse_text_files, text_rows
from dcee_pipeline.ingest.rows.text_source import TextSource
from dcee_pipeline.ingest.sql_runner import connect
from dcee_pipeline.store.cache import Cache
from dcee_pipeline.study.source_keys import Source


def read_ready_table(
    path: Path,
    source: Source,
    flags: Collection[str],
    numbers: Collection[str],
    lenient: Collection[str],
    order: str | None,
    others: Collection[str],
) -> tuple[pl.DataFrame, list[str], list[Check]]:
    """Return the typed table of the participant and the named columns, the file's header, and its checks.

    `flags` must be 0 or 1 and `numbers` numeric. In a `lenient` column, what is not a number is missing.
    """
    order_columns = [order] if order else []
    named = list(dict.fromkeys([*flags, *numbers, *lenient, *order_columns, *sorted(others)]))
    with tempfile.TemporaryDirectory() as scratch, connect() as connection:
        cache = Cache(Path(scratch))
        files = identify({path.name: Location(path)}, cache, "table")
        parsed = parse_text_files(cache, "table", [text_rows(files[0], source, tuple(flags))], optional=named)
        text = TextSource("table", source, files, parsed, named, connection)
        _require_columns(text, named, path.name)
        columns = {
            name: text.indicator(name, required=False) if name in flags else text.inferred(name) for name in named
        }
        columns |= {name: text.number(name) for name in lenient}
        for name in numbers:
            _complain_of_words(text, name, columns[name])
        if order and columns[order].dtype == pl.String:
            columns[order] = text.moments(order)
        spoiled = [spoiled_column(name, text.spoiled[name]) for name in others if name in text.spoiled]
        raise_if_any([*text.problems, *spoiled])
        columns[str(source.participant)] = text.rows["participant"]
        return pl.DataFrame(columns), text.columns, text.checks()


def _require_columns(text: TextSource, names: list[str], file: str) -> None:
    """Stop, with a line for each, if the file lacks any of these columns."""
    faults = [
        f"{file} has no column '{name}'. {suggestion(name, text.columns)}" for name in names if not text.has(name)
    ]
    if faults:
        raise DataError("\n".join(faults))


def _complain_of_words(text: TextSource, name: str, values: pl.Series) -> None:
    """Complain of the cells that keep a column from being numeric."""
    if values.dtype == pl.String:
        is_word = text.number(name).is_null() & values.is_not_null()
        text.complain(is_word, name, values, "is not a number. Mend it, or list it under --missing-values.")
