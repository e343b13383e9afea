"""The one summary of a sensor that its checks judge, and the few figures of it that `dcee init` prints."""

from dataclasses import dataclass
from datetime import date

import polars as pl

from dcee_pipeline.checks.sample_spacing import Spacing, in_largest_unit, in_words
from dcee_pipeline.checks.variable_profile import VariableProfile

DAY = 86_400 * 10**6


@dataclass(frozen=True, kw_only=True)
class SensorProfile:
    """A few figures of the known participants' samples, pooled over the arms."""

    samples: int
    spacing: int | None  # the usual gap, in seconds
    is_regular: bool
    first_date: str | None  # on the participants' own calendars
    last_date: str | None
    daily_total: float | None  # the median over participants' study days
    daily_mean: float | None
    at_utc_midnight: bool

    def __str__(self) -> str:
        if not self.first_date or not self.last_date:
            return "no samples"
        parts = [] if self.spacing is None else [self._rate(self.spacing)]
        parts.append(_date_range(date.fromisoformat(self.first_date), date.fromisoformat(self.last_date)))
        parts.append(self._daily_amount())
        return ", ".join(parts)

    def _rate(self, spacing: int) -> str:
        count, unit = in_largest_unit(spacing)
        if count != 1:
            rate = f"every {in_words(spacing)}"
        elif unit == "hour":
            rate = "an hour"
        else:
            rate = f"a {unit}"
        return f"one {rate}" if self.is_regular else f"roughly one {rate}"

    def _daily_amount(self) -> str:
        if self.daily_total is None:
            return "none on a study day"
        rounded = float(f"{self.daily_total:.2g}")
        return f"about {rounded:,.0f} a day" if abs(rounded) >= 10 else f"about {rounded:g} a day"


def _date_range(first: date, last: date) -> str:
    if first == last:
        return f"{first.day} {first:%B}"
    month_format = "%B" if first.year == last.year else "%B %Y"
    return f"{first.day} {first:{month_format}} to {last.day} {last:{month_format}}"


@dataclass(frozen=True)
class WindowCounts:
    """The counts of one variable's windows that have ended."""

    ended: int
    filled: int  # those that hold a sample
    covered: int  # those within a day of the time over which their participant has samples
    unmeasured: int  # those that have only empty rows and take the `fill`, where the plan does not say that they may
    left_unfilled: int  # those that have only empty rows and stay missing, though their day has samples


def values_profile(source: str, variable: str, values: pl.DataFrame) -> VariableProfile:
    """Return the profile of a sensor, from the table `values` of its summary."""
    missing = int(values.filter(pl.col("value").is_null())["count"].sum())
    return VariableProfile(variable=variable, source=source, rows=values.drop_nulls("value"), missing=missing)


@dataclass(frozen=True, kw_only=True)
class SensorOverview:
    """All that the checks know of a sensor's samples."""

    # A row for each participant of the roster: `participant`; `rows` with a value, their `first_time` and `last_time`,
    # and those as `first_date` and `last_date`; the counts of `sample_patterns.TALLIED`; the samples `in_trial`; and
    # the trial's `first_day`, `last_day` and the `elapsed` days.
    people: pl.DataFrame
    spacing: Spacing  # of the same participants
    # A row for each study day with a sample: `participant`, `day`, `date`, its `start`, each aggregate of its values,
    # their `first_time` and `last_time`, the microseconds `covered`, and the samples that are `blanks`.
    days: pl.DataFrame
    values: VariableProfile  # of the samples on those days
    windows: dict[str, WindowCounts]
    blank_files: list[str]  # those with rows, and no value

    @property
    def valued_days(self) -> pl.DataFrame:
        """The days on which some sample has a value."""
        return self.days.drop_nulls("count")

    @property
    def some_times(self) -> pl.Series:
        """Each participant's first and last sample, and each day's last."""
        return pl.concat([self.people["first_time"], self.people["last_time"], self.days["last_time"]]).drop_nulls()

    @property
    def at_utc_midnight(self) -> bool:
        """Whether the samples are whole days apart, and at midnight UTC."""
        times = self.some_times
        spacing, _ = self.spacing.usual()
        return spacing in (None, 86_400, 172_800, 604_800) and len(times) > 0 and (times % DAY == 0).all()

    def profile(self) -> SensorProfile:
        """Return the figures that a run keeps."""
        spacing, is_regular = self.spacing.usual()
        first_date, last_date = self.people.select(pl.min("first_date"), pl.max("last_date")).cast(pl.String).row(0)
        total, mean = self.valued_days.select(pl.median("sum"), pl.median("mean")).row(0)
        return SensorProfile(
            samples=int((self.people["rows"] - self.people["repeats"]).sum()),
            spacing=spacing,
            is_regular=is_regular,
            first_date=first_date,
            last_date=last_date,
            daily_total=total,
            daily_mean=mean,
            at_utc_midnight=self.at_utc_midnight,
        )
