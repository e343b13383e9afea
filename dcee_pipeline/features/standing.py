"""Where each participant of the roster stands at one time: yet to start, in follow-up, finished or withdrawn."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Self

import polars as pl

from dcee_pipeline.ingest.times.time_zones import Zones
from dcee_pipeline.internal_columns import FIRST_DAY, FOLLOW_UP_END, STARTS, WITHDRAWN_AT, WITHDREW, micros
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.value_types import microseconds


@dataclass(frozen=True)
class Standing:
    """The status of every participant at one time.

    It changes only when someone's status does, so a step that is given it need not be given the time.
    """

    upcoming: list[str]  # they start later, and so are not yet in the trial
    # In follow-up by the calendar. So are those who withdrew, or early leavers would reach an interim analysis before
    # those who enrolled with them and stayed.
    pending: list[str]
    withdrawn: list[str]
    last_days: dict[str, int]  # the last whole study day of those whose data a withdrawal or the close has ended

    @classmethod
    def of(cls, study: Study, roster: pl.DataFrame, zones: Zones, now: int, is_closed: bool) -> Self:
        """Return the standing at `now`, which is in microseconds and no later than the close."""
        is_upcoming = (micros(STARTS) > now).fill_null(False)
        enrolled = roster.filter(~is_upcoming)
        # WITHDRAWN_AT ends the day of withdrawal, and a participant counts as withdrawn throughout that day.
        withdrawal_day_start = micros(WITHDRAWN_AT) - microseconds(timedelta(days=1))
        has_withdrawn = (withdrawal_day_start <= now).fill_null(False)
        # One who has no day 1 has yet to start, unless they have withdrawn.
        is_pending = (micros(FOLLOW_UP_END) > now).fill_null(~has_withdrawn & (study.follow_up is not None))
        day_of_withdrawal = (pl.col(WITHDREW) - pl.col(FIRST_DAY)).dt.total_days() + 1
        last_day: pl.Expr = pl.when(has_withdrawn).then(day_of_withdrawal.fill_null(0))
        if is_closed and study.sources.decisions.time:
            close = pl.repeat(now, enrolled.height, eager=True).cast(pl.Datetime("us"))
            closing_day = zones.study_days(enrolled["participant"], enrolled[FIRST_DAY], close)
            last_day = pl.min_horizontal(last_day, pl.lit(closing_day) - 1)
        return cls(
            upcoming=roster.filter(is_upcoming)["participant"].to_list(),
            pending=[] if is_closed else enrolled.filter(is_pending)["participant"].to_list(),
            withdrawn=enrolled.filter(has_withdrawn)["participant"].to_list(),
            last_days=dict(enrolled.select("participant", last_day=last_day).drop_nulls().rows()),
        )

    def without_upcoming(self, table: pl.DataFrame) -> pl.DataFrame:
        return table.filter(~is_among(self.upcoming))

    def ended_before(self, day: int) -> list[str]:
        """Return those whose data a withdrawal or the close ended before this study day was over."""
        return [participant for participant, last_day in self.last_days.items() if last_day < day]


def is_among(participants: list[str]) -> pl.Expr:
    """Return whether a row's participant is one of these, whether its ids are text or coded."""
    return pl.col("participant").cast(pl.String).is_in(pl.Series(participants, dtype=pl.String).implode())
