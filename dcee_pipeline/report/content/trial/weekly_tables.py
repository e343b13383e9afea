"""Adherence and the completeness of the data in each study week, pooled over the arms."""

from dataclasses import dataclass, replace

import polars as pl

from dcee_pipeline.features.gaps import NOT_LOGGED
from dcee_pipeline.report.content.blocks import Columns, Table, table_of
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.content.trial.sensor_coverage import last_sampled_day
from dcee_pipeline.report.words.digits import percent
from dcee_pipeline.report.words.phrases import shortened

MOST_WEEKS = 104
MOST_COLUMNS = 6  # of shares in one table
WEEK = ((pl.col("day") - 1) // 7 + 1).alias("week")


@dataclass(frozen=True)
class _Share:
    """A column of the completeness table: one of the weekly counts as a share of another."""

    heading: str
    part: str
    whole: str


def weekly_tables(published: Published, people: pl.DataFrame) -> list[Table]:
    """The tables of adherence and of completeness. `people` is the `participants` table with each one's `days_over`.

    Only study days that are over count, so logs without times give no tables. Nor does a component that is drawn once.
    """
    study = published.view
    points = published.points
    if published.labels.is_drawn_once or "day" not in points.columns or not points["day"].count():
        return []
    outcomes = [name for name in study.proximal_outcomes if study.proximal_column(name) in points]
    logged = _daily_counts(published, outcomes)
    last_logged = logged.select(pl.max("day")).item()
    days = _days_over(people, study.follow_up.days if study.follow_up else last_logged)
    days = days.join(logged, on=["participant", "day"], how="left")
    counts = [
        pl.col("participant").n_unique().alias("participants"),
        pl.col("participant").filter(pl.col("logged") > 0).n_unique().alias("active"),
        (pl.col("day") <= last_logged).sum().alias("log days due"),
        (pl.col("logged") > 0).sum().alias("log days"),
        pl.sum("logged", "eligible", *(f"outcome {name}" for name in outcomes)),
    ]
    shares = []
    for sensor in study.sources.sensors if published.component.is_main else ():
        share = _Share(f"Days with samples: {published.labels.name(sensor)}", f"sensor {sensor}", f"due {sensor}")
        sampled = published.table("sensor_days").filter(pl.col("samples") > 0, sensor=sensor)
        flagged = sampled.select("participant", "day", pl.lit(True).alias(share.part))
        days = days.join(flagged, on=["participant", "day"], how="left")
        is_due = pl.col("day") <= last_sampled_day(study, sensor, sampled, points)
        counts.append((is_due & pl.col(share.part)).sum().alias(share.part))
        counts.append(is_due.sum().alias(share.whole))
        shares.append(share)
    for name in outcomes:
        shares.append(_Share(f"Observed: {published.labels.name(name)}", f"outcome {name}", "eligible"))
    weeks = days.group_by(WEEK).agg(counts).sort("week")
    tables = [_adherence(weeks, study.sources.decisions.per_day), *_completeness(weeks, shares)]
    return [replace(table, caption=published.titled(table.caption)) for table in tables]


def _daily_counts(published: Published, outcomes: list[str]) -> pl.DataFrame:
    """For each participant and day, how many decision points were logged, were eligible, and have each outcome."""
    is_eligible = pl.col("failed_rule").is_null()
    flags = {"logged": pl.col("failed_rule").cast(pl.String).ne_missing(NOT_LOGGED), "eligible": is_eligible}
    for name in outcomes:
        flags[f"outcome {name}"] = is_eligible & pl.col(published.study.proximal_column(name)).is_not_null()
    # A lazy query streams, which keeps a long log from being copied.
    flagged = published.points.lazy().select("participant", "day", **flags)
    return flagged.group_by("participant", "day").sum().collect().cast({"day": pl.Int64})


def _days_over(people: pl.DataFrame, last_day: int) -> pl.DataFrame:
    """A row for each study day that a participant has been through."""
    last = pl.col("days_over").clip(upper_bound=min(last_day, 7 * MOST_WEEKS))
    return people.filter(pl.col("days_over") > 0).select("participant", day=pl.int_ranges(1, last + 1)).explode("day")


def _adherence(weeks: pl.DataFrame, per_day: int | None) -> Table:
    columns: Columns = {
        "Week": lambda row: row["week"],
        "Participants": lambda row: row["participants"],
        "With a decision point": lambda row: percent(row["active"], row["participants"]),
        "Days with a decision point": lambda row: percent(row["log days"], row["log days due"]),
        "Decision points": lambda row: row["logged"],
    }
    if per_day:
        columns["Of those planned"] = lambda row: percent(row["logged"], per_day * row["log days due"])
    columns["Eligible"] = lambda row: percent(row["eligible"], row["logged"])
    note = "A participant counts for each study day that was over, up to any withdrawal."
    return table_of("Adherence by study week", weeks.filter(pl.col("log days due") > 0), columns, note=note)


def _completeness(weeks: pl.DataFrame, shares: list[_Share]) -> list[Table]:
    """The shares in each week, in as many tables as it takes to fit them on a page."""
    note = "A sensor's share is of participants' days, and an outcome's of eligible decision points."
    tables = []
    for start in range(0, len(shares), MOST_COLUMNS):
        shown = shares[start : start + MOST_COLUMNS]
        rows = []
        for week in weeks.iter_rows(named=True):
            cells = [percent(week[share.part], week[share.whole]) for share in shown]
            rows.append([str(week["week"]), *cells])
        headings = ["Week", *(shortened(share.heading, 60) for share in shown)]
        tables.append(Table("Data completeness by study week", headings, rows, note=note))
    return tables
