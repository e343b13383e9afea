"""Holds a source's typed rows, and checks the sources that must have one row for each participant."""

from dataclasses import dataclass, field

import polars as pl

from dcee_pipeline.checks.source_records import LoggedOffset
from dcee_pipeline.errors import DataError, counted, raise_if_any
from dcee_pipeline.ingest.rows.text_source import TextSource
from dcee_pipeline.ingest.tables.repeated_rows import collapse
from dcee_pipeline.internal_columns import FILE, LINE
from dcee_pipeline.messages import Message


@dataclass(frozen=True)
class TypedRows:
    """A source's rows, with their types. The fields after `rows` are those of `TableRecord`."""

    rows: pl.DataFrame
    repeats: int = 0
    last_time: int | None = None
    offsets: list[LoggedOffset] = field(default_factory=list)
    same_as_table: list[str] = field(default_factory=list)


def distinct_rows(text: TextSource, rows: pl.DataFrame, identity: list[str], labels: dict[str, str]) -> TypedRows:
    """Return one row for each identity, or stop if two disagree. `labels` are the columns' names in the files."""
    raise_if_any(text.problems)
    collapsed = collapse(rows.sort(identity, maintain_order=True), identity, keep_last=False, labels=labels)
    if collapsed.conflicts:
        raise DataError(
            Message(
                "sources.{source} has conflicting rows for {count}:\n{description}\nKeep one row for each: choose an "
                "event with the source's 'where', and give each survey its own entry under sources.surveys.",
                source=text.name,
                count=counted(collapsed.conflicts, "participant"),
                description=collapsed.description,
            )
        )
    return TypedRows(collapsed.kept.drop(FILE, LINE), repeats=collapsed.agreeing)
