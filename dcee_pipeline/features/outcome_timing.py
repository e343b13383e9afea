"""Tells a proximal outcome that was lost from one that cannot have come, because the data end before it is complete."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Self

import polars as pl

from dcee_pipeline.ingest.lookups import looked_up, with_text_ids
from dcee_pipeline.ingest.times.time_zones import Zones
from dcee_pipeline.internal_columns import FIRST_DAY, micros
from dcee_pipeline.store.cache import Entry
from dcee_pipeline.study.late_columns import declared_reach
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.value_types import microseconds
from dcee_pipeline.study.variable_keys import ProximalColumn, ProximalDay

NOT_DUE = "outcome not due"


@dataclass(frozen=True, kw_only=True)
class OutcomeTiming:
    """What the plan says of when a proximal outcome is complete."""

    name: str
    lead: int  # how many decision points later it is logged
    days_later: int | None  # for the outcome of a calendar day
    delay: timedelta | None  # how long after its decision point it is complete
    last_day: int | None  # of follow-up
    timeline: Entry  # for each participant's calendar

    @classmethod
    def of(cls, study: Study, outcome: str, timeline: Entry) -> Self:
        """Gather the timing of the proximal outcome with this name."""
        definition = study.proximal_outcomes[outcome]
        reach = declared_reach(study, outcome)
        return cls(
            name=outcome,
            lead=definition.lead if isinstance(definition, ProximalColumn) else 0,
            days_later=definition.day if isinstance(definition, ProximalDay) else None,
            delay=reach.time if reach else None,
            last_day=study.follow_up.days if study.follow_up else None,
            timeline=timeline,
        )

    def is_beyond_the_data(self, decision_points: Entry, sensor: Entry | None) -> pl.Series:
        """Return whether each point's outcome is complete only after the present, or after follow-up.

        Without `follow_up`, a participant's ends with the last day of their log. `sensor` is the outcome's summary.
        """
        if self.lead:
            rows_after = pl.int_range(pl.len()).reverse().over("participant")
            return decision_points.table("rows", ["participant"]).select(rows_after < self.lead).to_series()
        if not self.delay:
            _, row_count = decision_points.shape("rows")
            return pl.repeat(False, row_count, eager=True)
        points = decision_points.table("rows", ["participant", "day", "time"])
        last_day = pl.max("day") if self.last_day is None else pl.lit(self.last_day, pl.Int64)
        people = with_text_ids(points.group_by("participant").agg(last_day=last_day))
        ends = micros("time") + microseconds(self.delay)
        if self.days_later is None:
            follow_up_ends = looked_up(points["participant"], people["participant"], self._ends_of_last_days(people))
            is_after_follow_up = ends > follow_up_ends
        else:
            last_days = looked_up(points["participant"], people["participant"], people["last_day"])
            is_after_follow_up = pl.col("day") + self.days_later > last_days
        # A log says nothing of when it was exported, except by its newest row.
        is_open = ends > micros("time").max() if sensor is None else pl.lit(sensor.table("still_open")[self.name])
        return points.select((is_open | is_after_follow_up).fill_null(False)).to_series()

    def _ends_of_last_days(self, people: pl.DataFrame) -> pl.Series:
        """Return the instant, in microseconds, at which each `participant`'s `last_day` ends."""
        roster = self.timeline.table("roster", ["participant", FIRST_DAY])
        first_days = looked_up(people["participant"], roster["participant"], roster[FIRST_DAY])
        zones = Zones(self.timeline.table("zones"))
        return zones.day_starts(people["participant"], first_days, people["last_day"] + 1).dt.epoch("us")
