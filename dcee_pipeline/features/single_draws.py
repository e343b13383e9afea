"""The timeline of a component that is drawn once: at most one decision point for each participant."""

import polars as pl

from dcee_pipeline.checks.decision_log_checks import draws_logged
from dcee_pipeline.checks.source_records import TableRecord
from dcee_pipeline.errors import DataError
from dcee_pipeline.features.standing import Standing, is_among
from dcee_pipeline.features.timeline import Timeline, with_local_columns
from dcee_pipeline.ingest.lookups import with_coded_ids, with_text_ids
from dcee_pipeline.ingest.rows.row_account import combined, ids_set_aside
from dcee_pipeline.ingest.times.time_zones import Zones
from dcee_pipeline.internal_columns import FIRST_DAY, WITHDRAWN_AT, micros, places
from dcee_pipeline.messages import Message
from dcee_pipeline.store.cache import Draft, Entry
from dcee_pipeline.study.components import Component
from dcee_pipeline.study.plan import ARM
from dcee_pipeline.study.source_keys import DecisionSource


def build_single_draws(
    draft: Draft,
    component: Component,
    columns: list[str],
    draws: Entry[TableRecord],
    main: Entry[Timeline],
    standing: Standing,
    as_of: int,
    is_over: bool,
) -> Timeline:
    """Save the tables of a timeline. A participant has a row once they have been drawn, or found ineligible.

    `columns` are the logged ones that the plan uses. `is_over` is whether those who are not pending have finished,
    which only `follow_up` or the close can say.
    """
    roster = main.table("roster")
    zones = Zones(main.table("zones"))
    people = standing.without_upcoming(roster).sort("participant")
    rows = people.select("participant").join(
        with_text_ids(draws.table("rows")), "participant", "left", maintain_order="left"
    )
    rows = rows.with_columns(people[FIRST_DAY])
    if component.log.eligible and "eligible" not in rows.columns:
        rows = rows.with_columns(eligible=_eligibility_elsewhere(component, people, component.log.eligible))
    if not component.is_at_enrolment:
        is_unseen = ((micros("time") > as_of) | (pl.col("time") >= people[WITHDRAWN_AT])).fill_null(False)
        rows = rows.filter(~is_unseen)
        has_finished = ~is_among([*standing.pending, *standing.withdrawn]) & is_over
        is_due = pl.col("time").is_not_null() | has_finished
    elif component.log.time:
        rows = rows.with_columns(time=zones.day_starts(rows["participant"], rows[FIRST_DAY], 1))
        is_due = pl.col(FIRST_DAY).is_not_null()
    else:
        is_due = pl.lit(True)
    is_settled = _is_settled(component.log)
    check = draws_logged(component.log, rows.filter(is_due & ~is_settled)["participant"])
    rows = rows.filter(is_settled)
    if not component.is_at_enrolment:
        _require_times(component, rows)

    if component.log.time:
        days = zones.study_days(rows["participant"], rows[FIRST_DAY], rows["time"])
        # A draw at consent may precede day 1, and still counts.
        rows = rows.with_columns(day=days.fill_null(1) if component.is_at_enrolment else days.clip(lower_bound=1))
        rows = with_local_columns(rows, columns, roster, zones)
    rows = with_coded_ids(rows.drop(FIRST_DAY).with_columns(decision=pl.lit(1, pl.Int64)))
    set_aside = combined([])
    draft.save(log=rows, roster=roster, zones=zones.spells, set_aside=set_aside)
    return Timeline(
        kept=rows.height,
        repeats=0,
        not_numbers=draws.record.not_numbers,
        ids=ids_set_aside(set_aside),
        strangers={},
        checks=[check],
    )


def _eligibility_elsewhere(component: Component, people: pl.DataFrame, column: str) -> pl.Series:
    """Return each participant's eligibility, from a table other than the one that has their draw."""
    values = people[column]
    wrong = people.filter(~values.cast(pl.String).is_in(["0", "1", "0.0", "1.0"]))
    if wrong.height:
        raise DataError(
            Message(
                "{place}.eligible needs '{column}' to be 0 or 1, but it is '{value}' for participant {participant}. "
                "Mend that, or compute a 0/1 column under its source's 'columns'.",
                place=component.place,
                column=column,
                value=wrong[column][0],
                participant=wrong["participant"][0],
            )
        )
    return values.cast(pl.Float64).cast(pl.Int8)


def _require_times(component: Component, rows: pl.DataFrame) -> None:
    """Stop at a draw with no time, which could not be placed among the other components' decision points."""
    undated = rows.filter(pl.col("time").is_null())
    if component.log.eligible:
        undated = undated.filter(eligible=1)
    if undated.height:
        raise DataError(
            Message(
                "{place}: '{column}' has no time for the draw in {places}. Give the time, or empty the draw's cell.",
                place=component.place,
                column=component.log.time,
                places=places(undated),
                about=undated["participant"],
            )
        )


def _is_settled(log: DecisionSource) -> pl.Expr:
    """Return whether a participant's row holds a draw, or says that they get none."""
    # A word that is no arm counts as a draw, so that the check of treatments refuses it.
    has_draw = pl.col(ARM if log.arms else "treatment").is_not_null()
    if not log.eligible:
        return has_draw
    return pl.col("eligible").is_not_null() & (has_draw | (pl.col("eligible") == 0))
