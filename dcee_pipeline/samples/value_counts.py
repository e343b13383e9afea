"""Counts how often each participant has each value of a sensor. The counts of any parts add up."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from dcee_pipeline.samples.range_summaries import Floats, Integers

SIGNIFICANT_DIGITS = 4
EXACT_DECIMALS = 2
_COUNTS = pl.Schema({"member": pl.Int64, "value": pl.Float64, "count": pl.Int64})


def count_values(values: Floats, day_members: Integers, day_starts: Integers, day_ends: Integers) -> pl.DataFrame:
    """Return the `count` of each `member` and `value`, among the values that lie on one of these days.

    Each day has the values from its place in `day_starts` to before that in `day_ends`. A member's days adjoin.
    """
    members, first_days, day_counts = np.unique(day_members, return_index=True, return_counts=True)
    if not len(members):
        return pl.DataFrame(schema=_COUNTS)
    bounds = zip(day_starts[first_days], day_ends[first_days + day_counts - 1], strict=True)
    distinct, counts = zip(*(np.unique(values[start:end], return_counts=True) for start, end in bounds), strict=True)
    table = {
        "member": np.repeat(members, [len(own) for own in distinct]),
        "value": _rounded(np.concatenate(distinct)),
        "count": np.concatenate(counts),
    }
    return _added_up(pl.DataFrame(table, _COUNTS))


def _rounded(values: Floats) -> pl.Series:
    """Round what has many decimals, so that a continuous sensor has few distinct values. Codes stay as they are."""
    exact = pl.Series(values + 0.0)  # adding makes −0 the same as 0
    return exact.zip_with(exact.round(EXACT_DECIMALS) == exact, exact.round_sig_figs(SIGNIFICANT_DIGITS))


def _added_up(counts: pl.DataFrame) -> pl.DataFrame:
    return counts.group_by("member", "value").agg(pl.sum("count")).sort("member", "value")


def values_table(parts: Sequence[pl.DataFrame], days: pl.DataFrame, participants: pl.Series) -> pl.DataFrame:
    """Return the `count` of each `participant` and `value`. A null value stands for the `blanks` of their days."""
    blanks = days.filter(pl.col("blanks") > 0).select("member", value=None, count="blanks").cast(_COUNTS)
    counts = _added_up(pl.concat([*parts, blanks]))
    return counts.select(participants.gather(counts["member"]).alias("participant"), "value", "count")
