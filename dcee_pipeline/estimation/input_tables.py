"""Takes the columns that an analysis names from any kind of table, as numbers or text."""

from collections.abc import Iterable, Mapping
from typing import Any

import polars as pl

from dcee_pipeline.errors import DataError, suggestion
from dcee_pipeline.estimation.formulas.formula_values import label
from dcee_pipeline.messages import Message


def column_names(data: Any) -> list[str]:
    """Return the names of the columns of a polars, pandas, pyarrow or DuckDB table, or of a mapping."""
    if isinstance(data, pl.LazyFrame):
        return data.collect_schema().names()
    if isinstance(data, Mapping):
        return list(data)
    for attribute in ("column_names", "columns"):
        if hasattr(data, attribute):
            return [name for name in getattr(data, attribute) if isinstance(name, str)]
    raise DataError(f"The data must be a polars, pandas, pyarrow or DuckDB table, not {type(data).__name__}.")


def select_columns(data: Any, wanted: Iterable[str], ids: str | None = None) -> pl.DataFrame:
    """Return the wanted columns as a polars table of numbers, times and text.

    No other column is converted, so no other can fail an analysis. The column `ids` may stay an Enum.
    """
    names = column_names(data)
    wanted = sorted(set(wanted))
    for name in wanted:
        if name not in names:
            hint = suggestion(name, names)
            raise DataError(Message("The data have no column '{column}'. {hint}", column=name, hint=hint))
        if names.count(name) > 1:
            raise DataError(f"The data have {names.count(name)} columns named '{name}'. Rename or drop one.")
    if isinstance(data, pl.LazyFrame):
        # By position, since polars reads a name such as "*" or "^a$" as a pattern.
        data = data.select(pl.nth([names.index(name) for name in wanted])).collect()
    elif hasattr(data, "to_arrow_table"):
        data = _select_from_duckdb(data, wanted)
    columns = []
    for name in wanted:
        if not isinstance(data, pl.DataFrame):
            columns.append(_convert_through_arrow(data[name], name))
        elif name == ids and data.get_column(name).dtype == pl.Enum:
            columns.append(data.get_column(name))
        else:
            columns.append(_with_plain_type(data.get_column(name)))
    if len({len(column) for column in columns}) > 1:
        raise DataError("The data's columns differ in length.")
    return pl.DataFrame(columns)


def as_text(column: pl.Series) -> pl.Series:
    """Return ids or levels as text, in which the number 7.0 is 7."""
    if column.dtype.is_float():
        return pl.Series(column.name, [label(value) for value in column], dtype=pl.String)
    return column.cast(pl.String)


def _select_from_duckdb(relation: Any, wanted: list[str]) -> Any:
    """Return these columns of a DuckDB relation as an Arrow table."""
    quoted_names = ['"' + name.replace('"', '""') + '"' for name in wanted]
    table = relation.select(", ".join(quoted_names)).to_arrow_table()
    return table.rename_columns(wanted)


def _convert_through_arrow(values: Any, name: str) -> pl.Series:
    """Convert a column of pandas, Arrow or NumPy, or a list."""
    import pyarrow as pa

    try:
        array = values if isinstance(values, pa.Array | pa.ChunkedArray) else pa.array(values, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        raise DataError(f"The column '{name}' mixes kinds of value. Make it all numbers or all text.") from None
    if not pa.types.is_dictionary(array.type):
        return _with_plain_type(pl.Series(name, array))
    column = _with_plain_type(pl.Series(name, array.cast(array.type.value_type)))
    if not column.dtype.is_numeric():
        return column
    # A categorical of numbers is a category, with its levels in the numbers' order.
    numbers = column.drop_nulls().unique().sort()
    levels = as_text(numbers)
    return column.replace_strict(numbers, levels, return_dtype=pl.String).cast(pl.Enum(levels))


def _with_plain_type(column: pl.Series) -> pl.Series:
    """Return the column as integers, 64-bit floats with null in place of NaN, times or text."""
    dtype = column.dtype
    if dtype == pl.Boolean:
        return column.cast(pl.Int8)
    if isinstance(dtype, pl.Decimal) and dtype.scale == 0:
        return column.cast(pl.Int128)
    if dtype.is_float() or dtype.is_decimal() or dtype == pl.Null:
        column = column.cast(pl.Float64)
        return column.fill_nan(None) if column.is_nan().any() else column
    if dtype in (pl.Categorical, pl.Enum):
        return column.cast(pl.String)
    if not (dtype.is_integer() or dtype.is_temporal() or dtype == pl.String):
        raise DataError(f"The column '{column.name}' has the type {dtype}. Convert it to numbers or text.")
    return column
