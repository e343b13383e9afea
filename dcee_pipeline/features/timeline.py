"""Puts the decision log on each participant's calendar: who is in the trial, since when, and each point's number."""

from datetime import timedelta

import polars as pl

from dcee_pipeline.cache import Draft
from dcee_pipeline.checks import Check, check
from dcee_pipeline.errors import DataError, counted, listing
from dcee_pipeline.features.gaps import with_gaps
from dcee_pipeline.ingest.accounting import UNKNOWN, combined, ids_set_aside, lines_set_aside
from dcee_pipeline.ingest.decisions import ORDER
from dcee_pipeline.ingest.participants import FIRST_DAY, ZONE
from dcee_pipeline.ingest.repeats import collapse
from dcee_pipeline.ingest.text_source import FILE, LINE
from dcee_pipeline.ingest.zones import day_starts, local_dates, study_days
from dcee_pipeline.study.fields import microseconds
from dcee_pipeline.study.plan import Study

LAST_DAY_END, FOLLOW_UP_END = "__last_day_end", "__follow_up_end"
SOURCE = "decisions"


def micros(column: str) -> pl.Expr:
    return pl.col(column).dt.epoch("us")


def no_id_matches(source: str, ids: pl.Series, known: pl.Series) -> DataError:
    return DataError(
        f"sources.{source}: none of its ids ({listing(ids.unique().sort(), 3)}) is a known participant "
        f"({listing(known, 3)}). Check the source's 'participant' column; ids are text, so 007 is not 7."
    )


def build_timeline(draft: Draft, study: Study, rows: pl.DataFrame, table: pl.DataFrame | None, as_of: int) -> None:
    """Saves `log` (numbered decision points), `roster` (a row per participant) and `set_aside`."""
    source = study.sources.decisions
    aside: list[pl.DataFrame] = []

    def put_aside(unwanted: pl.Expr, reason: str) -> int:
        nonlocal rows
        aside.append(lines_set_aside(rows.filter(unwanted), SOURCE, reason))
        rows = rows.filter(~unwanted)
        return aside[-1].height

    if table is not None:
        unknown = ~pl.col("participant").is_in(table["participant"].implode())
        if rows.height and rows.select(unknown.all()).item():
            raise no_id_matches(SOURCE, rows["participant"], table["participant"])
        put_aside(unknown, UNKNOWN)
    if source.time:
        put_aside(micros("time") > as_of, "after the as-of time")
        rows = rows.with_columns(
            pl.when(micros("time") + microseconds(delay) <= as_of).then(pl.col(column)).alias(column)
            for column, delay in source.known_after.items()
            if column in study.logged_columns and column in rows.columns
        )
    roster = _roster(study, rows, table)
    early = 0
    if source.time:
        placed = rows.select("participant").join(roster, on="participant", how="left", maintain_order="left")
        rows = rows.with_columns(day=study_days(placed[ZONE], placed[FIRST_DAY], rows["time"]))
        early = put_aside(pl.col("day") < 1, "before day 1")

    identity = ["participant", ORDER if source.order else "time"]
    labels = {ORDER: source.order or "", **source.roles, "participant": "participant"}
    unique = collapse(rows, identity, source.on_conflict == "last", labels)
    aside.append(lines_set_aside(unique.overruled, SOURCE, "overruled by on_conflict"))
    rank = pl.col("participant").cast(pl.Enum(roster["participant"].sort())).to_physical()  # sorts quicker than text
    log = unique.kept.sort(rank, identity[1]).with_columns(decision=pl.int_range(1, pl.len() + 1).over(rank))

    conflicts = f"Rows conflict at {counted(unique.conflicts, 'decision point')}"
    stops = source.on_conflict == "stop"
    checks = [
        check("decisions_agree", unique.conflicts * stops, f"{conflicts}:\n{unique.description}"),
        check(
            "decisions_overruled", unique.conflicts * (not stops), f"{conflicts}; the {source.on_conflict} was kept."
        ),
        check("decisions_from_day_one", early, f"Set aside {counted(early, 'row')} from before day 1."),
    ]
    if source.order and source.time:
        checks.append(_times_in_order(log))
    filled, gap_checks = with_gaps(study, log.drop(ORDER, strict=False), roster, as_of)
    set_aside = combined(aside)
    draft.save(log=filled, roster=roster, set_aside=set_aside)
    draft.facts = {"kept": log.height, "repeats": unique.agreeing, "ids": ids_set_aside(set_aside)}
    draft.facts["checks"] = checks + gap_checks


def _roster(study: Study, rows: pl.DataFrame, table: pl.DataFrame | None) -> pl.DataFrame:
    if table is None:
        table = rows.select(pl.col("participant").unique().sort())
        table = table.with_columns(pl.lit("UTC").alias(ZONE), pl.lit(None, pl.Date).alias(FIRST_DAY))
    if study.sources.decisions.time:
        earliest = rows.group_by("participant").agg(pl.col("time").min())
        first = table.select("participant").join(earliest, on="participant", how="left", maintain_order="left")
        table = table.with_columns(pl.col(FIRST_DAY).fill_null(local_dates(table[ZONE], first["time"])))
    end, grace = pl.lit(None, pl.Datetime("us")), timedelta(0)
    if study.follow_up:
        end = pl.lit(day_starts(table[ZONE], table[FIRST_DAY], study.follow_up.days + 1))
        grace = study.follow_up.grace
    return table.with_columns(end.alias(LAST_DAY_END), (end + grace).alias(FOLLOW_UP_END))


def pending(study: Study, as_of: int) -> pl.Expr:
    """Whether each participant of the roster is still in follow-up. One with no day 1 has yet to start."""
    return (micros(FOLLOW_UP_END) > as_of).fill_null(study.follow_up is not None)


def _times_in_order(log: pl.DataFrame) -> Check:
    backwards = log.filter(pl.col("time") < pl.col("time").shift().over("participant"))
    message = (
        f"Time runs backwards against the order at {counted(backwards.height, 'decision point')}: {places(backwards)}."
    )
    return check("times_in_order", backwards.height, message)


def places(rows: pl.DataFrame, most: int = 3) -> str:
    """Where these decision points were logged."""
    shown = [f"{file}, line {line}" for file, line in rows.select(FILE, LINE).head(most).rows()]
    return "; ".join(shown) + (f" and {rows.height - most:,} more" if rows.height > most else "")
