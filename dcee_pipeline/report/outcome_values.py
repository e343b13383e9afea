"""An outcome's values, from the tables of a run or of a version."""

import polars as pl

from dcee_pipeline.study.plan import Study


def values_of_outcome(study: Study, outcome: str, outcomes: pl.LazyFrame, points: pl.LazyFrame) -> pl.Series:
    """Return the outcome of each participant who has finished, or of each eligible decision point. It may be null."""
    if outcome in study.outcomes:
        finished = outcomes.filter(pl.col("status") != "pending", outcome=outcome)
        return finished.select("value").collect().to_series()
    column = study.proximal_column(outcome)
    if column not in points.collect_schema():
        return pl.Series(dtype=pl.Float64)
    eligible = points.filter(pl.col("failed_rule").is_null())
    return eligible.select(column).collect().to_series().cast(pl.Float64, strict=False).fill_nan(None)


def are_binary(values: pl.Series) -> bool:
    """Return whether there are values, and all are 0 or 1."""
    observed = values.drop_nulls()
    return not observed.is_empty() and bool(((observed == 0) | (observed == 1)).all())
