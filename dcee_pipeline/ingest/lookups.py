"""Joins long tables to their participants' values. To be small, their ids are an Enum that sorts as text does."""

import polars as pl


def with_text_ids(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the rows with their participants' ids as text."""
    return rows.cast({"participant": pl.String})


def with_coded_ids(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the rows with an Enum of just the ids that they have, so that equal rows make equal tables."""
    ids = rows["participant"].unique().cast(pl.String).sort()
    return rows.with_columns(participant=looked_up(rows["participant"], ids, ids.cast(pl.Enum(ids))))


def looked_up(ids: pl.Series, known: pl.Series, values: pl.Series, default: object = None) -> pl.Series:
    """Return the value of each id, given one of the `values` for each of the `known` ids."""
    if isinstance(ids.dtype, pl.Enum):
        by_category = looked_up(ids.dtype.categories, known, values, default)
        return by_category.gather(ids.to_physical()).alias(ids.name)
    return ids.replace_strict(known, values, default=pl.lit(default, values.dtype), return_dtype=values.dtype)


def for_each_row(rows: pl.DataFrame, table: pl.DataFrame) -> list[pl.Series]:
    """Return the other columns of a table with one row for each participant, spread over the participants' `rows`."""
    ids = rows["participant"]
    known = table["participant"]
    return [looked_up(ids, known, column).alias(column.name) for column in table if column.name != "participant"]
