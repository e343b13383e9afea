"""The values of one column, sensor, feature or outcome, which the `variables` table shows and the checks judge."""

import math
from dataclasses import dataclass
from functools import cached_property

import polars as pl


@dataclass(frozen=True, kw_only=True)
class VariableProfile:
    """How often a variable has each value, and who has it. Nothing here depends on the order of the rows."""

    variable: str
    # A source's name, such as `decisions`, `surveys.exit` or `sensors.steps`, or else the section of the study file
    # that computes the variable: `features`, `outcomes` or `proximal_outcomes`.
    source: str
    # `participant` and `value`, which is a finite Float64 or text. With a column `count`, a row stands for that many.
    rows: pl.DataFrame
    missing: int
    filled: int = 0  # how many of the values are a `fill`

    @classmethod
    def of(
        cls, variable: str, source: str, participants: pl.Series, values: pl.Series, filled: int = 0
    ) -> "VariableProfile":
        """Return the profile of a column. Flags count as 0 and 1, and dates and times as text."""
        if values.dtype == pl.Duration:  # the only type that cannot be cast to text
            values = values.dt.to_string("polars")
        is_number = values.dtype.is_numeric() or values.dtype in (pl.Boolean, pl.Null)
        rows = pl.DataFrame({"participant": participants, "value": values.cast(pl.Float64 if is_number else pl.String)})
        rows = rows.filter(pl.col("value").is_finite() if is_number else pl.col("value").is_not_null())
        return cls(variable=variable, source=source, rows=rows, missing=len(values) - rows.height, filled=filled)

    @property
    def is_numeric(self) -> bool:
        return self.rows["value"].dtype.is_numeric()

    @cached_property
    def tally(self) -> pl.DataFrame:
        """Each distinct `value` with its `count`, in ascending order. Its two ends are the extreme values."""
        if "count" in self.rows.columns:
            tally = self.rows.group_by("value").agg(pl.sum("count")).sort("value")
        else:
            tally = self.rows["value"].sort().rle().struct.unnest().select("value", count="len")
        if self.is_numeric:  # -0.0 equals 0.0, so which of them names their count would depend on the order
            tally = tally.with_columns(value=pl.when(pl.col("value") == 0).then(0.0).otherwise("value"))
        return tally.cast({"count": pl.Int64})

    @cached_property
    def count(self) -> int:
        """How many values there are, with the filled ones and without the missing ones."""
        return int(self.tally["count"].sum())

    def quantile(self, share: float) -> float:
        """Return a quantile, interpolated as numpy and R do by default. There must be some numbers."""
        below, above = self.values_around(share)
        weight = share * (self.count - 1) % 1
        return below if below == above else below * (1 - weight) + above * weight

    def values_around(self, share: float) -> tuple[float, float]:
        """Return the two values that a quantile lies between, which are equal if it is one of the values."""
        position = share * (self.count - 1)
        ranks = pl.Series([math.floor(position), math.ceil(position)])
        below, above = self.tally["value"].gather(self.tally["count"].cum_sum().search_sorted(ranks, side="right"))
        return below, above

    def commonest(self, limit: int) -> pl.DataFrame:
        """Return the rows of the tally with the highest counts. Of equally common values, the lowest comes first."""
        order = ["count", "value"]
        repeated = self.tally.filter(pl.col("count") > 1)  # a value that occurs once may be a name or a comment
        return repeated.top_k(limit, by=order, reverse=[False, True]).sort(order, descending=[True, False])

    def participants_with(self, values: list[float] | list[str]) -> list[str]:
        """Return the ids of those who have any of these values, in order."""
        theirs = self.rows.filter(pl.col("value").is_in(values))
        return theirs["participant"].unique().cast(pl.String).sort().to_list()
