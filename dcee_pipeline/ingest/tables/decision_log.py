"""Gives the decision log its types. Repeated rows are left in it."""

from datetime import time

import polars as pl

from dcee_pipeline.checks.source_records import LoggedOffset
from dcee_pipeline.errors import raise_if_any
from dcee_pipeline.ingest.lookups import for_each_row
from dcee_pipeline.ingest.rows.text_source import TextSource
from dcee_pipeline.ingest.tables.distinct_rows import TypedRows
from dcee_pipeline.ingest.tables.people import People
from dcee_pipeline.ingest.times.time_zones import Zones, clock_zone, in_second_pass, instants
from dcee_pipeline.internal_columns import FILE, ORDER, micros
from dcee_pipeline.study.plan import ARM
from dcee_pipeline.study.source_keys import DecisionSource


def type_decisions(text: TextSource, source: DecisionSource, columns: list[str], people: People) -> TypedRows:
    """Return the log's typed rows. Ids are an Enum and flags take one byte, to keep a long log small."""
    rows = _with_treatment(text, source)
    if source.eligible:
        rows = rows.with_columns(eligible=text.indicator(source.eligible, required=True))
    if source.order:
        rows = rows.with_columns(_order(text, source).alias(ORDER))
    last_time = None
    offsets = []
    if source.time:
        times = text.times(source.time, required=not source.order, sentinels=False)
        clock = clock_zone(text.name, source.clock)
        rows = rows.with_columns(time=_instants(rows, times, clock, people.zones()))
        last_time = rows.select(micros("time").max()).item()
        offsets = _logged_offsets(rows, times)
    rows = rows.with_columns(text.inferred(column).alias(column) for column in columns)
    raise_if_any(text.problems)
    same_as_table = _same_in_both(rows, people.table.table("rows"), columns) if people.table else []
    return TypedRows(rows, last_time=last_time, offsets=offsets, same_as_table=same_as_table)


def type_single_draws(text: TextSource, log: DecisionSource, people: People) -> TypedRows:
    """Return a participants' table as the log of a component that is drawn once. Any cell may be empty as yet."""
    rows = _with_treatment(text, log)
    if log.eligible:
        rows = rows.with_columns(eligible=text.indicator(log.eligible, required=False))
    last_time = None
    if log.time:
        times = text.times(log.time, required=False)
        # Spreadsheets and databases write a date as its midnight.
        is_midnight = (pl.col("wall").dt.time() == time(0)) & pl.col("offset_seconds").is_null()
        times = times.with_columns(is_date=(pl.col("is_date") | is_midnight).fill_null(True))
        clock = clock_zone(text.name, text.source.clock)
        rows = rows.with_columns(time=_instants(rows, times, clock, people.zones()))
        last_time = rows.select(micros("time").max()).item()
    raise_if_any(text.problems)
    # The table's own step has made sure that a participant's repeated rows agree.
    return TypedRows(rows.unique("participant", keep="first", maintain_order=True), last_time=last_time)


def _with_treatment(text: TextSource, source: DecisionSource) -> pl.DataFrame:
    """Return the rows with their treatment and its probability. Every arm but the first counts as treatment."""
    probabilities = {
        key: text.number(stated) if isinstance(stated, str) else stated for key, stated in source.probabilities.items()
    }
    placeholders = {"treatment": None, "probability": pl.lit(None, pl.Float64)}
    rows = text.coded_rows.with_columns(**(placeholders | probabilities))
    if not source.arms:
        return rows.with_columns(treatment=text.indicator(source.treatment, required=False))
    arms = _arms(text, source)
    treatment_of_arm = {name: min(position, 1) for position, name in enumerate(source.arms)}
    treatment = arms.replace_strict(treatment_of_arm, default=None, return_dtype=pl.Int8)
    probability = pl.sum_horizontal(list(probabilities)[1:], ignore_nulls=False)
    return rows.with_columns(arms.alias(ARM), treatment=treatment, probability=probability)


def _order(text: TextSource, source: DecisionSource) -> pl.Series:
    """Return the values that order the rows. Several columns are joined in a struct."""
    parts = [text.ordinal(column) for key, column in source.roles.items() if key.startswith("order")]
    if len(parts) == 1:
        return parts[0]
    return pl.DataFrame({str(position): part for position, part in enumerate(parts)}).to_struct()


def _same_in_both(rows: pl.DataFrame, people: pl.DataFrame, columns: list[str]) -> list[str]:
    """Return the columns in which every row has its participant's value from the participant table."""
    shared = [column for column in columns if column in people.columns]
    from_table = for_each_row(rows, people.select("participant", *shared))
    return [column.name for column in from_table if column.equals(rows[column.name])]


def _arms(text: TextSource, source: DecisionSource) -> pl.Series:
    """Return each row's arm as the plan spells it: 1.0 is 1, and Active is active. Other values stay as logged."""
    cells = text.text(source.treatment, sentinels=False)
    folded = cells.str.to_lowercase().str.replace(r"^(\d+)[.,]0+$", "${1}")
    return folded.replace_strict({name.lower(): name for name in source.arms}, default=cells, return_dtype=pl.String)


def _instants(rows: pl.DataFrame, times: pl.DataFrame, clock: str | None, zones: Zones) -> pl.Series:
    """Return each row's instant. A time with no offset is in the zone `clock`, or else in its participant's."""
    offsets = times["offset_seconds"]
    as_utc = pl.col("wall") - pl.duration(seconds=pl.col("offset_seconds").fill_null(0))
    is_all_utc = clock == "UTC" and not times["is_date"].any()
    if is_all_utc or not offsets.has_nulls():
        return times.select(as_utc).to_series() if offsets.count() else times["wall"]

    table = pl.concat([rows.select(FILE, "participant"), times], how="horizontal")
    # A file of bare dates is local. In a file that also has times of day, a bare date means midnight.
    is_local = pl.col("is_date").all().over(FILE) | (clock is None)
    own_zone = zones.at(rows["participant"], times["wall"], "wall").cast(pl.String)
    zone = table.select(pl.when(is_local).then(own_zone).otherwise(pl.lit(clock))).to_series()
    table = table.hstack(instants(zone, times["wall"]))

    # When clocks go back, a wall-clock time has two instants, and the order of the rows tells which is meant.
    has_no_offset = pl.col("offset_seconds").is_null()
    position = pl.lit(rows[ORDER].rank("dense")) if ORDER in rows.columns else pl.int_range(pl.len())
    clock_rows = table.select(
        series=pl.int_range(pl.len()).first().over(FILE, "participant"),
        position=position.cast(pl.Int64),
        wall="wall",
        is_repeated=(pl.col("first") != pl.col("last")).fill_null(False) & has_no_offset,
    )
    from_zone = pl.when(in_second_pass(clock_rows)).then("last").otherwise("first")
    return table.select(pl.when(has_no_offset).then(from_zone).otherwise(as_utc)).to_series()


def _logged_offsets(rows: pl.DataFrame, times: pl.DataFrame) -> list[LoggedOffset]:
    """Return each participant's offsets from UTC, with the first and last instant that each is logged at."""
    logged = rows.select("participant", "time", offset=times["offset_seconds"]).filter(pl.col("offset") != 0)
    spans = logged.group_by("participant", "offset").agg(first=micros("time").min(), last=micros("time").max())
    return spans.sort("participant", "offset").rows()
