"""Runs the study file's SQL expressions in polars, and finds where a source's `columns` would give other values."""

import re

import duckdb
import polars as pl

from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.checks.expression_checks import expressions_one_meaning
from dcee_pipeline.errors import DataError, PlanError, counted
from dcee_pipeline.ingest.rows.text_source import is_word
from dcee_pipeline.ingest.sql_runner import connect, register, set_variables, statement
from dcee_pipeline.messages import Message
from dcee_pipeline.study.expressions import columns_in

_REPEATS = "__repeats"
# The two engines' logarithms and powers may differ in their last bits.
_RELATIVE_TOLERANCE = 1e-12


def evaluate(sql: str, rows: pl.DataFrame, place: str, as_condition: bool = False) -> pl.Series:
    """Return an expression's value on each row: a number, text or a time. A truth value is 0 or 1.

    With `as_condition` the values are booleans, and false where SQL gives null. `place` is the expression's key in the
    study file, for errors.
    """
    from dcee_pipeline.study.polars_expressions import for_polars, is_condition

    aliases = _aliases(sql)
    inputs = _inputs(rows, aliases)
    # A column with no value yet has no known type: it may turn out to be text.
    untyped = [
        alias for alias in aliases.values() if inputs[alias].is_null().all() and inputs[alias].dtype.is_numeric()
    ]
    types_to_try = (pl.Float64, pl.String, pl.Null) if untyped else (pl.Float64,)
    causes = []
    for dtype in types_to_try:
        try:
            expression = pl.sql_expr(for_polars(sql, aliases, as_condition))
            typed_inputs = inputs.cast(dict.fromkeys(untyped, dtype))
            result = _as_result(typed_inputs.with_columns(result=expression)["result"], as_condition)
        except pl.exceptions.PolarsError as error:
            causes.append(str(error).splitlines()[0])
            continue
        return result.cast(pl.Int64) if is_condition(sql) and not as_condition else result
    if rows.is_empty():
        return pl.Series(dtype=pl.Boolean if as_condition else pl.Float64)
    column_types = [_describe_column(column, inputs[alias], rows) for column, alias in aliases.items()]
    raise PlanError(
        Message(
            "{place}: cannot compute {sql} ({quote}). Here {types}. "
            "Text goes in 'single quotes', and columns of yes and no or true and false are read as 1 and 0.",
            place=place,
            sql=sql,
            quote=causes[0],
            types=Message.join(", ", column_types) or "no column is used",
        )
    )


def _aliases(sql: str) -> dict[str, str]:
    """Return a plain name for each column of the expression, since its own may be anything."""
    return {column: f"c{position}" for position, column in enumerate(columns_in(sql))}


def _inputs(rows: pl.DataFrame, aliases: dict[str, str]) -> pl.DataFrame:
    """Return the columns under their aliases, beside a row number that keeps the height if there are none."""
    numbered = pl.DataFrame({"row": pl.int_range(rows.height, eager=True)})
    return numbered.with_columns(_as_input(rows[column]).alias(alias) for column, alias in aliases.items())


def _as_input(column: pl.Series) -> pl.Series:
    # Numbers are always floats, so that a column behaves the same on the day that its first fraction arrives.
    if column.dtype.is_numeric():
        return column.cast(pl.Float64)
    return column.cast(pl.String) if column.dtype == pl.Enum else column


def _as_result(values: pl.Series, as_condition: bool) -> pl.Series:
    if as_condition:
        return values.cast(pl.Boolean).fill_null(False)
    if values.dtype == pl.String or values.dtype.is_temporal():
        return values
    numbers = values.cast(pl.Float64)
    is_undefined = ~numbers.is_finite().fill_null(True)
    return numbers.set(is_undefined, None)


def _describe_column(name: str, values: pl.Series, rows: pl.DataFrame) -> Message:
    """Return the clause that gives a column's type in an error. `values` has one for each of `rows`."""
    if values.dtype != pl.String:
        return Message("'{column}' is {type}", column=name, type="a number" if values.dtype.is_numeric() else "a time")
    word_rows = is_word(values).arg_true()
    if word_rows.is_empty():
        return Message("'{column}' is text", column=name)
    row = word_rows[0]
    owners = [rows["participant"][row]] if "participant" in rows.columns else []
    return Message("'{column}' is text (such as '{value}')", column=name, value=values[row][:40], about=owners)


def apply_transform(
    sql: str | None, values: pl.Series, participants: pl.Series, place: str
) -> tuple[pl.Series, list[Check]]:
    """Return an outcome after its `transform`, and the checks of that expression.

    A missing value stays missing. Any other that becomes so is an error, unless the expression plainly intends it.
    """
    if sql is None:
        return values, []
    place = f"{place}.transform"
    inputs = values.to_frame("value")
    result = evaluate(sql, inputs, place)
    if not result.dtype.is_numeric():
        raise PlanError(f"{place}: {sql} is not a number.")
    lost_rows = (result.is_null() & values.is_not_null()).arg_true()
    intends_missing = re.search(r"(?i)\b(null|nullif|case)\b", sql)
    if len(lost_rows) and not intends_missing:
        raise DataError(
            Message(
                "{place}: {sql} is undefined for {count}, such as {value:g} of participant {participant}. "
                "Shift it, as in ln(value + 0.5), or use CASE.",
                place=place,
                sql=sql,
                count=counted(len(lost_rows), "value"),
                value=values[lost_rows[0]],
                participant=participants[lost_rows[0]],
            )
        )
    checks = compare_with_duckdb(sql, inputs.drop_nulls(), place)
    return result.cast(pl.Float64).set(values.is_null(), None), checks


def compare_with_duckdb(sql: str, rows: pl.DataFrame, place: str, as_condition: bool = False) -> list[Check]:
    """Check that on these rows the expression has the values that it would have under a source's `columns`.

    The list is empty, and DuckDB is not asked, unless the expression has a form on which the two may differ.
    """
    from dcee_pipeline.study.sql_differences import possible_differences

    differences = possible_differences(sql)
    if not differences:
        return []
    distinct = _distinct_inputs(sql, rows)
    differing_rows = 0
    duckdb_result = _evaluate_in_duckdb(sql, distinct, as_condition)
    if duckdb_result is not None:
        polars_values = evaluate(sql, distinct, place, as_condition)
        # Where DuckDB would refuse a cell, it has no second value to give.
        is_refused = duckdb_result["value"].is_null() & duckdb_result["has_misfit"]
        differs = ~_are_same(polars_values, duckdb_result["value"]) & ~is_refused
        differing_rows = int(distinct[_REPEATS].filter(differs).sum())
    explanations = [difference.explanation for difference in differences]
    return [expressions_one_meaning(place, differing_rows, rows.height, explanations)]


def _distinct_inputs(sql: str, rows: pl.DataFrame) -> pl.DataFrame:
    """Return each combination of the expression's columns once, with the number of rows that have it."""
    columns = columns_in(sql)
    if not columns:
        return pl.DataFrame({_REPEATS: [rows.height]})
    return rows.group_by(columns).len(_REPEATS)


def _evaluate_in_duckdb(sql: str, rows: pl.DataFrame, as_condition: bool) -> pl.DataFrame | None:
    """Return each row's `value` as text, and whether it `has_misfit`. It is None if DuckDB refuses the expression."""
    from dcee_pipeline.study.sql_differences import duckdb_twin

    aliases = _aliases(sql)
    twin = duckdb_twin(sql, aliases, as_condition)
    inputs = _inputs(rows, aliases)
    cells = inputs.with_columns(_as_cells(inputs[alias]) for alias in aliases.values())
    with connect() as connection:
        set_variables(connection, reading={"decimal": ".", "writes_points": True})
        register(connection, expression_inputs=cells)
        try:
            return connection.sql(statement("cells/expression_twin", value=twin.value, misfit=twin.misfit)).pl()
        except duckdb.Error:
            return None


def _as_cells(column: pl.Series) -> pl.Series:
    """Return a column as a file would hold it: as text, with 2 for 2.0."""
    if column.dtype == pl.String:
        return column
    if column.dtype == pl.Duration:
        column = column.dt.total_seconds()
    return column.cast(pl.String).str.replace(r"\.0+$", "")


def _are_same(polars_values: pl.Series, duckdb_text: pl.Series) -> pl.Series:
    """Return whether each of polars's values is the one that DuckDB has written as text."""
    if polars_values.dtype == pl.Boolean:
        return polars_values == (duckdb_text == "true").fill_null(False)
    if polars_values.dtype == pl.String:
        return _without_trailing_zeros(polars_values).eq_missing(_without_trailing_zeros(duckdb_text))
    if polars_values.dtype == pl.Duration:
        return polars_values.is_null() == duckdb_text.is_null()  # DuckDB's text of a length has no fixed form
    if polars_values.dtype.is_temporal():
        to_the_second = polars_values.cast(pl.String).str.head(len("2026-01-01 00:00:00"))
        # DuckDB may write a date as its midnight, and adds a zone to some times.
        is_close = duckdb_text.str.starts_with(pl.lit(to_the_second))
    else:
        numbers = duckdb_text.replace({"true": "1", "false": "0"}).cast(pl.Float64, strict=False)
        is_close = (polars_values - numbers).abs() <= _RELATIVE_TOLERANCE * numbers.abs()
    return is_close.fill_null(polars_values.is_null() & duckdb_text.is_null())


def _without_trailing_zeros(text: pl.Series) -> pl.Series:
    """Spell '2.0' as '2' and '2.50' as '2.5'. As the name of a level, either spelling gives the same estimates."""
    return text.str.replace_all(r"(\d)\.0+(\D|$)", "${1}${2}").str.replace_all(r"(\.\d*[1-9])0+(\D|$)", "${1}${2}")
