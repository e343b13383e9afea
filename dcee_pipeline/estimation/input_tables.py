"""Takes the columns an analysis names from any kind of table, as numbers or text."""

from collections.abc import Iterable, Mapping
from typing import Any

import polars as pl

from dcee_pipeline.errors import DataError, suggestion
from dcee_pipeline.estimation.formulas.formula_values import label


def column_names(data: Any) -> list[str]:
    if isinstance(data, pl.LazyFrame):
        return data.collect_schema().names()
    if isinstance(data, Mapping):
        return list(data)
    for attribute in ("column_names", "columns"):
        if hasattr(data, attribute):
            return [name for name in getattr(data, attribute) if isinstance(name, str)]
    raise DataError(f"The data must be a polars, pandas, pyarrow or DuckDB table, not {type(data).__name__}.")


def select_columns(data: Any, wanted: Iterable[str], ids: str | None = None) -> pl.DataFrame:
    """Only the wanted columns are converted, so the others cannot fail an analysis. `ids` may stay an Enum."""
    names, wanted = column_names(data), sorted(set(wanted))
    for name in wanted:
        if name not in names:
            raise DataError(f"The data have no column '{name}'. {suggestion(name, names)}")
        if names.count(name) > 1:
            raise DataError(f"The data have {names.count(name)} columns named '{name}'. Rename or drop one.")
    if isinstance(data, pl.LazyFrame):
        data = data.select(pl.nth([names.index(name) for name in wanted])).collect()
    if isinstance(data, pl.DataFrame):
        columns = [data.get_column(name) for name in wanted]
        columns = [one if one.name == ids and one.dtype == pl.Enum else _plain(one) for one in columns]
    else:
        if hasattr(data, "to_arrow_table"):  # a DuckDB relation
            data = data.select(", ".join('"' + name.replace('"', '""') + '"' for name in wanted)).to_arrow_table()
            data = data.rename_columns(wanted)
        columns = [_from_other(data[name], name) for name in wanted]
    if len({len(column) for column in columns}) > 1:
        raise DataError("The data's columns differ in length.")
    return pl.DataFrame(columns)


def _from_other(values: Any, name: str) -> pl.Series:
    import pyarrow as pa

    try:
        array = values if isinstance(values, pa.Array | pa.ChunkedArray) else pa.array(values, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        raise DataError(f"The column '{name}' mixes kinds of value. Make it all numbers or all text.") from None
    if not pa.types.is_dictionary(array.type):
        return _plain(pl.Series(name, array))
    column = _plain(pl.Series(name, array.cast(array.type.value_type)))
    if not column.dtype.is_numeric():
        return column
    # A categorical of numbers is a category, with its levels in the numbers' order.
    levels = column.drop_nulls().unique().sort()
    return column.replace_strict(levels, as_text(levels), return_dtype=pl.String).cast(pl.Enum(as_text(levels)))


def _plain(column: pl.Series) -> pl.Series:
    dtype = column.dtype
    if dtype == pl.Boolean:
        return column.cast(pl.Int8)
    if dtype.is_decimal() and getattr(dtype, "scale", None) == 0:
        return column.cast(pl.Int128)
    if dtype.is_float() or dtype.is_decimal() or dtype == pl.Null:
        column = column.cast(pl.Float64)
        return column.fill_nan(None) if column.is_nan().any() else column
    if dtype in (pl.Categorical, pl.Enum):
        return column.cast(pl.String)
    if not (dtype.is_integer() or dtype.is_temporal() or dtype == pl.String):
        raise DataError(f"The column '{column.name}' has the type {dtype}. Convert it to numbers or text.")
    return column


def as_text(column: pl.Series) -> pl.Series:
    """Ids and levels as text, in which the number 7.0 is 7."""
    if column.dtype.is_float():
        return pl.Series(column.name, [label(value) for value in column], dtype=pl.String)
    return column.cast(pl.String)
