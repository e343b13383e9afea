"""The SQL that a draft writes: users' names and values in quotes, and conditions on rows."""

from dataclasses import dataclass

import polars as pl

from dcee_pipeline.drafting.questions import Question

EMPTY = ""  # among the labels of a filter, stands for an empty cell


def sql_name(column: str) -> str:
    """Return a column's name as a quoted SQL identifier."""
    escaped = column.replace('"', '""')
    return f'"{escaped}"'


def sql_text(text: str) -> str:
    """Return text as a SQL string literal."""
    escaped = text.replace("'", "''")
    return f"'{escaped}'"


@dataclass(frozen=True)
class RowFilter:
    """A condition on one column's values, which can be both written as SQL and tried on the sampled rows."""

    column: str
    labels: tuple[str, ...]
    keeps: bool = True  # the rows that have these labels; if False, the others
    is_optional: bool = False  # skipped where it would keep no row
    question: Question | None = None  # that which chose the labels

    def passes(self, text: pl.Series) -> pl.Series:
        """Return whether each row is kept, given the cells of the filter's column."""
        has_label = text.fill_null(EMPTY).is_in(self.labels)
        return has_label if self.keeps else ~has_label

    @property
    def sql(self) -> str:
        """The condition as it is written under a source's `where`."""
        cell = sql_name(self.column)
        if self.labels == (EMPTY,):
            return f"{cell} IS NULL" if self.keeps else f"{cell} IS NOT NULL"
        if EMPTY in self.labels or not self.keeps:
            cell = f"COALESCE({cell}, '')"  # a comparison with NULL would drop the row
        labels = ", ".join(sql_text(label) for label in self.labels)
        if len(self.labels) == 1:
            operator = "=" if self.keeps else "<>"
            return f"{cell} {operator} {labels}"
        operator = "IN" if self.keeps else "NOT IN"
        return f"{cell} {operator} ({labels})"
