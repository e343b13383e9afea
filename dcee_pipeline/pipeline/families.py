"""Holm's adjustment of the average effects' p-values, within each family of analyses."""

import polars as pl

from dcee_pipeline.study.analysis_keys import PRIMARY_FAMILY
from dcee_pipeline.study.plan import Study


def with_holm(study: Study, averages: pl.DataFrame) -> pl.DataFrame:
    """Fill in `p_holm`, `family` and `family_size`. An analysis that is waiting or failed counts as one effect."""
    for family, analyses in study.families.items():
        is_member = averages["analysis"].is_in(analyses)
        unestimated = set(analyses).difference(averages["analysis"])
        size = int(is_member.sum()) + len(unestimated)
        # A named family of one is shown all the same, so that a misspelt name can be seen.
        if family == PRIMARY_FAMILY and size < 2:
            continue
        p_values = averages["p_value"].fill_null(1).set(~is_member, None)
        values = {"p_holm": _holm(p_values, size), "family": family, "family_size": size}
        averages = averages.with_columns(
            pl.when(is_member).then(pl.lit(value)).otherwise(column).alias(column) for column, value in values.items()
        )
    return averages


def _holm(p_values: pl.Series, size: int) -> pl.Series:
    """Adjust the p-values that are not null. The rest of the family's `size` are taken to be 1."""
    ascending = p_values.to_frame("p").with_row_index().sort("p", nulls_last=True)
    tests_left = size - pl.int_range(pl.len())
    adjusted = ascending.with_columns((pl.col("p") * tests_left).cum_max().clip(upper_bound=1))
    return adjusted.sort("index")["p"]
