"""A column of the sampled rows, and what its values seem to be."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import polars as pl

from dcee_pipeline.ingest.rows.text_source import truth_values
from dcee_pipeline.ingest.sql_runner import Connection, register
from dcee_pipeline.ingest.times.timestamps import likely_order, parse_times, settle_times

TIME_OF_DAY = r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?"
MOST_WORDS = 10  # different ones, in a column that still counts as numbers
LEAST_TIMES = 0.95  # the share of a column's values that must be times
_WRITTEN_DATE = r"^[^\[{]*\d[-./ ]\w+[-./ ,]+\d"
_EPOCH = r"^1\d{9}(\d{3}){0,3}(\.\d+)?$"  # in seconds, or in any of the three smaller units
_EPOCH_WITH_EXPONENT = r"^1\.\d+[eE]\+?(0?9|12)$"
_LOOKS_LIKE_TIME = f"{_WRITTEN_DATE}|{_EPOCH}|{_EPOCH_WITH_EXPONENT}"


@dataclass(frozen=True, eq=False)
class SampledColumn:
    """The cells of one column as text. Two columns are equal only if they are the same object."""

    name: str
    text: pl.Series
    times: pl.Series | None = None  # the wall clock as written, if it is a column of dates or times
    ambiguous_dates: bool = False  # whether the day and the month could be in either order
    sql: str | None = None  # computes a column that the file lacks

    def where(self, keep: pl.Series) -> Self:
        """Return the column with only the rows for which `keep` is true."""
        times = None if self.times is None else self.times.filter(keep)
        return replace(self, text=self.text.filter(keep), times=times)

    @cached_property
    def numbers(self) -> pl.Series | None:
        """The values as numbers, or None unless they are numbers or truth values. A few words like `Low` are null."""
        # A comma is a thousands mark if a point follows it, or if there are several. Otherwise it is a decimal mark.
        without_thousands = self.text.str.replace_all(r"^(-?\d{1,3}),(\d{3})[,.].*", "${1}${2}")
        values = without_thousands.str.replace(",", ".").cast(pl.Float64, strict=False)
        values = values.fill_null(truth_values(self.text))
        if not values.count() or 2 * values.count() < self.text.count():
            return None
        distinct_words = self.text.filter(values.is_null()).drop_nulls().n_unique()
        distinct_numbers = values.drop_nulls().n_unique()
        return values if distinct_words <= MOST_WORDS and distinct_words < distinct_numbers else None

    @property
    def stray_words(self) -> list[str]:
        """The different words in a column of numbers, sorted."""
        if self.numbers is None:
            return []
        return sorted(self.text.filter(self.numbers.is_null()).drop_nulls().unique())

    @cached_property
    def labels(self) -> list[str]:
        """The different values, the commonest first."""
        counts = self.text.drop_nulls().alias("label").value_counts()
        return counts.sort("count", "label", descending=[True, False])["label"].to_list()

    @property
    def is_dates(self) -> bool:
        """Whether it holds dates alone, with neither a time of day nor an epoch."""
        return self.times is not None and not self.text.str.contains(r":|^\d{9}|[eE]\+?\d").any()

    @property
    def is_times_of_day(self) -> bool:
        """Whether every row holds a time of day with no date."""
        return self.is_complete and self.text.str.contains(f"^{TIME_OF_DAY}$").all()

    @property
    def is_flag(self) -> bool:
        """Whether it holds only 0 and 1, or truth values."""
        return self.numbers is not None and self.numbers.drop_nulls().is_in([0.0, 1.0]).all()

    @property
    def is_complete(self) -> bool:
        """Whether no cell is empty."""
        return not self.text.null_count()

    @cached_property
    def _snake_case_name(self) -> str:
        return re.sub(r"([a-z])([A-Z])", r"\1_\2", self.name).lower()

    def named_like(self, pattern: str) -> bool:
        """Return whether a word of the name starts with the pattern."""
        return re.search(rf"(?<![a-z])({pattern})", self._snake_case_name) is not None

    def is_named(self, pattern: str) -> bool:
        """Return whether the pattern fits the whole name, with an underscore between its words."""
        words = re.sub(r"[\W_]+", "_", self._snake_case_name).strip("_")
        return re.fullmatch(pattern, words) is not None


def typed_column(connection: Connection, name: str, text: pl.Series, sql: str | None = None) -> SampledColumn:
    """Return a column of these cells, with their times if a run's own parser reads nearly all of them."""
    column = SampledColumn(name, text, sql=sql)
    is_id = column.named_like("(id|user|participant|subject|pid)$")  # Fitbit's ids have ten digits, as epochs do
    times_needed = LEAST_TIMES * text.count()
    if is_id or not text.count() or text.str.contains(_LOOKS_LIKE_TIME).sum() < times_needed:
        return column
    register(connection, time_cells=text.unique().to_frame("text"))
    evidence = parse_times(connection, None)
    settle_times(connection, likely_order(evidence))
    parsed = connection.view("settled_times").pl()
    times = text.replace_strict(parsed["text"], parsed["wall"], default=None, return_dtype=parsed["wall"].dtype)
    if times.count() < times_needed:
        return column
    is_ambiguous = any(orders["either"] and not (orders["day_first"] or orders["month_first"]) for orders in evidence)
    return replace(column, times=times, ambiguous_dates=is_ambiguous)
