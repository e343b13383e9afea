"""The timeline of a component that is drawn once: one decision point for each participant, drawn or not."""

import polars as pl

from dcee_pipeline.checks.decision_log_checks import draws_logged
from dcee_pipeline.checks.source_records import TableRecord
from dcee_pipeline.features.standing import Standing, is_among
from dcee_pipeline.features.timeline import Timeline, with_local_columns
from dcee_pipeline.ingest.lookups import with_coded_ids, with_text_ids
from dcee_pipeline.ingest.rows.row_account import combined, ids_set_aside
from dcee_pipeline.ingest.times.time_zones import Zones
from dcee_pipeline.internal_columns import FILE, FIRST_DAY, WITHDRAWN_AT, micros
from dcee_pipeline.store.cache import Draft, Entry
from dcee_pipeline.study.components import Component
from dcee_pipeline.study.plan import ARM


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
    """Save the tables of a timeline. A participant with no draw has a row with no file, as a gap in a log has.

    `columns` are the logged ones that the plan uses. `is_over` is whether those who are not pending have finished,
    which only `follow_up` or the close can say.
    """
    roster = main.table("roster")
    zones = Zones(main.table("zones"))
    people = standing.without_upcoming(roster).sort("participant")
    rows = people.select("participant").join(
        with_text_ids(draws.table("rows")), "participant", "left", maintain_order="left"
    )

    is_hidden = pl.lit(False)
    is_due = pl.lit(True)
    if not component.is_at_enrolment:
        is_hidden = ((micros("time") > as_of) | (pl.col("time") >= people[WITHDRAWN_AT])).fill_null(False)
        has_finished = ~is_among([*standing.pending, *standing.withdrawn]) & is_over
        is_due = ~is_hidden & (pl.col("time").is_not_null() | has_finished)
    is_ineligible = (pl.col("eligible") == 0).fill_null(False) if component.log.eligible else pl.lit(False)
    # A word that is no arm is a draw all the same, which a later check refuses.
    is_settled = is_ineligible | pl.col(ARM if component.log.arms else "treatment").is_not_null()
    if component.log.eligible:
        is_settled &= pl.col("eligible").is_not_null()
    check = draws_logged(component.log, rows.filter(is_due & ~is_settled)["participant"])
    rows = rows.with_columns(pl.when(is_settled & ~is_hidden).then(pl.exclude("participant")))

    if component.log.time:
        if component.is_at_enrolment:
            rows = rows.with_columns(time=zones.day_starts(people["participant"], people[FIRST_DAY], 1))
        days = zones.study_days(people["participant"], people[FIRST_DAY], rows["time"])
        # A draw at consent may precede day 1, and still counts.
        rows = rows.with_columns(day=days.fill_null(1) if component.is_at_enrolment else days.clip(lower_bound=1))
        rows = with_local_columns(rows, columns, roster, zones)
    rows = with_coded_ids(rows.with_columns(decision=pl.lit(1, pl.Int64)))
    set_aside = combined([])
    draft.save(log=rows, roster=roster, zones=zones.spells, set_aside=set_aside)
    return Timeline(
        kept=rows[FILE].count(),
        repeats=0,
        not_numbers=draws.record.not_numbers,
        ids=ids_set_aside(set_aside),
        strangers={},
        checks=[check],
    )
