"""SQL expressions as values of the study file. sqlglot is loaded only for a study that has one."""

from functools import cache
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator


@cache
def columns_in(sql: str) -> tuple[str, ...]:
    """Return the columns that an expression reads. It raises a PlanError if the expression is not allowed."""
    from dcee_pipeline.study.sql_syntax import column_names

    return column_names(sql)


def reads_calendar(sql: str, column: str) -> bool:
    """Return whether an expression takes an hour, a weekday or a date from this column."""
    from dcee_pipeline.study.sql_syntax import reads_calendar_of

    return reads_calendar_of(sql, column)


def _require_valid(sql: str) -> str:
    columns_in(sql)
    return sql


def _spell_truth_value(value: Any) -> Any:
    """YAML reads the expression `true` as a truth value, and not as text."""
    return str(value) if isinstance(value, bool) else value


# polars computes an Expression on typed columns, and DuckDB computes a CellExpression on a file's cells.
Expression = Annotated[str, BeforeValidator(_spell_truth_value), AfterValidator(_require_valid)]
CellExpression = Annotated[str, AfterValidator(_require_valid)]
