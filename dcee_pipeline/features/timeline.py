"""Puts the decision log on each participant's calendar: who is in the trial, since when, and each point's number."""

from dataclasses import dataclass, field
from datetime import timedelta
from typing import Self

import polars as pl

from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.checks.clock_checks import nights_quiet
from dcee_pipeline.checks.decision_log_checks import (
    conflict_checks,
    decisions_apart,
    from_day_one,
    times_in_order,
    times_logged,
)
from dcee_pipeline.checks.identity_checks import UNKNOWN, ids_distinct
from dcee_pipeline.checks.source_checks import decisions_in_trial
from dcee_pipeline.checks.source_records import IdsSetAside, TableRecord
from dcee_pipeline.errors import DataError
from dcee_pipeline.features.gaps import with_gaps
from dcee_pipeline.features.roster import build_roster, with_surveys
from dcee_pipeline.features.standing import is_among
from dcee_pipeline.ingest.lookups import looked_up
from dcee_pipeline.ingest.rows.row_account import combined, ids_set_aside, lines_set_aside, no_id_matches
from dcee_pipeline.ingest.tables.people import People
from dcee_pipeline.ingest.tables.repeated_rows import collapse
from dcee_pipeline.ingest.times.time_zones import Zones, wall_times
from dcee_pipeline.internal_columns import FIRST_DAY, ORDER, STARTS, WITHDRAWN_AT, micros
from dcee_pipeline.messages import Message
from dcee_pipeline.samples.night_activity import night_decisions
from dcee_pipeline.store.cache import Draft, Entry
from dcee_pipeline.study.plan import ARM, LOCAL_COLUMNS, Study
from dcee_pipeline.study.source_keys import DecisionSource
from dcee_pipeline.study.value_types import microseconds

# These are reasons for setting a row aside.
AFTER_AS_OF = "after the as-of time"
AFTER_CLOSE = "after the close"
AFTER_WITHDRAWAL = "after withdrawal"
BEFORE_DAY_1 = "before day 1"


@dataclass(frozen=True, kw_only=True)
class Timeline:
    """The record of the timeline's step: what became of the log's rows, and its checks."""

    kept: int  # rows of the decision log
    repeats: int
    ids: IdsSetAside
    strangers: dict[str, list[str]]  # by survey, its ids that are not on the roster
    not_numbers: dict[str, str]  # the words among the probabilities, each by its first file and line
    checks: list[Check]


def build_timeline(
    draft: Draft,
    study: Study,
    columns: list[str],
    decisions: Entry[TableRecord],
    people: People,
    surveys: dict[str, Entry],
    as_of: int,
    today: int | None,
    is_closed: bool,
) -> Timeline:
    """Save `log` (numbered decision points), `roster` (a row per participant), `zones` and `set_aside`.

    `columns` are the logged ones that the plan uses. `today`, an instant, is needed only to tell which days are over.
    The roster includes those who start after the as-of time, so that their ids are known in other sources.
    """
    zones = people.zones()
    participant_table = people.table.table("rows") if people.table else None

    log = _Log.of("decisions", study, decisions)
    in_trial_check = decisions_in_trial(log.name, log.rows, participant_table)
    if participant_table is not None:
        log.keep_participants(participant_table["participant"])
    roster = build_roster(study, log.rows, participant_table, zones)
    log.settle(columns, roster, zones, as_of, is_closed)
    log.checks.append(in_trial_check)

    # Whoever has a decision point has started. That matters in a log with no times, which no as-of time can cut.
    has_started = pl.col("participant").is_in(log.rows["participant"].unique().cast(pl.String).implode())
    roster = roster.with_columns(pl.when(~has_started).then(STARTS).alias(STARTS))
    if participant_table is None:
        log.checks.append(ids_distinct(roster["participant"].to_list()))
    roster, strangers = with_surveys(roster, surveys)
    return log.save(draft, columns, roster, zones, today, strangers)


def build_further_timeline(
    draft: Draft,
    name: str,
    study: Study,
    columns: list[str],
    decisions: Entry[TableRecord],
    main: Entry[Timeline],
    upcoming: list[str],
    as_of: int,
    today: int | None,
    is_closed: bool,
) -> Timeline:
    """Save the same tables for a further component's log, which takes its roster and days from the `main` timeline.

    `name` is that of its source, and `upcoming` are the participants who have yet to start. A log with
    times also gets `run_in`: the draw that already stands for each participant when day 1 begins, if one does.
    """
    roster = main.table("roster")
    zones = Zones(main.table("zones"))
    log = _Log.of(name, study, decisions)
    if roster.height:
        log.keep_participants(roster["participant"])
    else:
        log.put_aside(pl.col("participant").is_not_null(), UNKNOWN)
    log.put_aside(is_among(upcoming), BEFORE_DAY_1)
    log.checks.append(decisions_in_trial(name, log.rows, roster))
    if study.sources.decisions.time and not study.sources.main_log.time:
        _require_first_days(name, log.rows, roster)
    log.settle(columns, roster, zones, as_of, is_closed)
    if log.too_early is not None:
        draft.save(run_in=_last_sound_draws(log.too_early, study.sources.decisions))
    return log.save(draft, columns, roster, zones, today, strangers={})


def _last_sound_draws(rows: pl.DataFrame, source: DecisionSource) -> pl.DataFrame:
    """Return each participant's last row, if it is a sound draw. No check sees these rows, and some are only tests."""
    last = rows.filter(pl.col("time") == pl.col("time").max().over("participant"))
    if source.on_conflict == "stop":
        design = [column for column in ("treatment", ARM, "eligible", *source.probabilities) if column in rows.columns]
        distinct = last.unique(["participant", *design], keep="first", maintain_order=True)
        distinct = distinct.filter(pl.col("participant").is_unique())
    else:
        distinct = last.unique("participant", keep=source.on_conflict, maintain_order=True)
    is_sound = pl.col("treatment").is_not_null()
    for probability in source.probabilities:
        is_sound &= pl.col(probability).is_between(0, 1, closed="none")
    if source.eligible:
        is_sound |= pl.col("eligible") == 0
    return distinct.filter(is_sound)


def _require_first_days(name: str, rows: pl.DataFrame, roster: pl.DataFrame) -> None:
    undated = rows["participant"].filter(
        looked_up(rows["participant"], roster["participant"], roster[FIRST_DAY]).is_null()
    )
    if len(undated):
        raise DataError(
            Message(
                "sources.{source} has times, but sources.decisions has none, so day 1 is not known for {participants}. "
                "Give their dates under sources.participants.enrolled, or replace this log's 'time' by 'order'.",
                source=name,
                participants=undated.unique().cast(pl.String).sort(),
            )
        )


def _time_checks(name: str, source: DecisionSource, rows: pl.DataFrame, zones: Zones, has_offsets: bool) -> list[Check]:
    checks = [times_in_order(rows), times_logged(rows)] if source.order else [decisions_apart(rows)]
    may_be_on_wrong_clock = not has_offsets and (zones.spells["zone"] != "UTC").any()
    if may_be_on_wrong_clock:
        checks.append(nights_quiet(name, source.clock, "decision points", night_decisions(rows, zones, source.clock)))
    return checks


@dataclass
class _Log:
    """The decision log as it is narrowed down, sorted by participant and then in order."""

    name: str  # of its source
    study: Study
    record: TableRecord
    identity: list[str]  # the columns that tell decision points apart
    rows: pl.DataFrame
    too_early: pl.DataFrame | None = None  # the rows before day 1, in a log with times
    repeats: int = 0
    set_aside: list[pl.DataFrame] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)

    @classmethod
    def of(cls, name: str, study: Study, decisions: Entry[TableRecord]) -> Self:
        identity = ["participant", ORDER if study.sources.decisions.order else "time"]
        return cls(name, study, decisions.record, identity, decisions.table("rows").sort(identity, maintain_order=True))

    def settle(self, columns: list[str], roster: pl.DataFrame, zones: Zones, as_of: int, is_closed: bool) -> None:
        """Keep one row for each decision point that is in the trial by the as-of time, and number them."""
        source = self.study.sources.decisions
        if source.time:
            delays = {column: delay for column, delay in source.known_after.items() if column in columns}
            self.keep_known_by(as_of, AFTER_CLOSE if is_closed else AFTER_AS_OF, roster, delays)
            self.keep_from_day_one(roster, zones)
        self.collapse_repeats(source)
        self.rows = self.rows.with_columns(decision=pl.int_range(1, pl.len() + 1, dtype=pl.Int64).over("participant"))
        self.checks.append(from_day_one(0 if self.too_early is None else self.too_early.height))

    def save(
        self,
        draft: Draft,
        columns: list[str],
        roster: pl.DataFrame,
        zones: Zones,
        today: int | None,
        strangers: dict[str, list[str]],
    ) -> Timeline:
        """Save the timeline's tables, with the log's gaps and local times, and return its record."""
        source = self.study.sources.decisions
        full_log, gap_checks = with_gaps(self.study, self.rows.drop(ORDER, strict=False), roster, zones, today)
        if source.time:
            self.checks += _time_checks(self.name, source, self.rows, zones, has_offsets=bool(self.record.offsets))
            full_log = with_local_columns(full_log, columns, roster, zones)
        set_aside = combined(self.set_aside)
        draft.save(log=full_log, roster=roster, zones=zones.spells, set_aside=set_aside)
        return Timeline(
            kept=self.rows.height,
            repeats=self.repeats,
            not_numbers=self.record.not_numbers,
            ids=ids_set_aside(set_aside),
            strangers=strangers,
            checks=self.checks + gap_checks,
        )

    def keep_participants(self, participants: pl.Series) -> None:
        """Leave out the rows of any other id. If that is all of them, the ids must be of another kind."""
        unknown = ~pl.col("participant").is_in(participants.implode())
        if self.rows.height and self.rows.select(unknown.all()).item():
            raise no_id_matches(self.name, self.rows["participant"], participants)
        self.put_aside(unknown, UNKNOWN)

    def keep_known_by(self, as_of: int, reason: str, roster: pl.DataFrame, delays: dict[str, timedelta]) -> None:
        """Leave out the rows, and blank the values, that came after the as-of time or a withdrawal."""
        time = micros("time")
        # A row with an order and no time is as late as the last timed row before it.
        reached = time.forward_fill().over("participant", order_by=ORDER) if self.rows["time"].has_nulls() else time
        self.put_aside(reached > as_of, reason)
        known_until = pl.lit(as_of)
        if roster[WITHDRAWN_AT].count():
            self.put_aside(reached >= self._withdrawal_times(roster), AFTER_WITHDRAWAL)
            known_until = pl.min_horizontal(as_of, pl.lit(self._withdrawal_times(roster)))
        known_values = []
        for column, delay in delays.items():
            if column in self.rows.columns:
                is_known = (time + microseconds(delay) <= known_until).fill_null(True)
                known_values.append(pl.when(is_known).then(pl.col(column)).alias(column))
        self.rows = self.rows.with_columns(known_values)

    def keep_from_day_one(self, roster: pl.DataFrame, zones: Zones) -> None:
        """Add `day`, and leave out the rows before day 1."""
        days = zones.study_days(self.rows["participant"], self._from_roster(roster, FIRST_DAY), self.rows["time"])
        self.rows = self.rows.with_columns(day=days)
        if self.rows["time"].has_nulls():
            nearest = pl.col("day").forward_fill().backward_fill().over("participant", order_by=ORDER)
            self.rows = self.rows.with_columns(nearest)
        # A time has no day if the main log, whose first row would be day 1, has no row of that participant yet.
        awaits_day_one = pl.col("day").is_null() & pl.col("time").is_not_null()
        self.too_early = self.put_aside((pl.col("day") < 1) | awaits_day_one, BEFORE_DAY_1)

    def collapse_repeats(self, source: DecisionSource) -> None:
        """Keep one row for each decision point. Count the repeats that agree, and check the others."""
        order = ", ".join(column for key, column in source.roles.items() if key.startswith("order"))
        labels = {ORDER: order, **source.roles, "participant": "participant"}
        unique = collapse(self.rows, self.identity, source.on_conflict == "last", labels)
        overruled_share = unique.overruled.height / max(self.rows.height, 1)
        self.rows = unique.kept
        self.set_aside.append(lines_set_aside(unique.overruled, self.name, "overruled by on_conflict"))
        self.repeats = unique.agreeing
        self.checks += conflict_checks(source, unique.conflicts, unique.description, overruled_share)

    def _withdrawal_times(self, roster: pl.DataFrame) -> pl.Series:
        return self._from_roster(roster, WITHDRAWN_AT).dt.epoch("us")

    def _from_roster(self, roster: pl.DataFrame, column: str) -> pl.Series:
        """Return each row's participant's value of a column of the roster."""
        return looked_up(self.rows["participant"], roster["participant"], roster[column])

    def put_aside(self, unwanted: pl.Expr, reason: str) -> pl.DataFrame:
        """Move these rows to `set_aside`, and return them."""
        is_unwanted = self.rows.lazy().select(unwanted.fill_null(False)).collect().to_series()
        if not is_unwanted.any():
            return self.rows.clear()
        moved = self.rows.filter(is_unwanted)
        self.set_aside.append(lines_set_aside(moved, self.name, reason))
        self.rows = self.rows.filter(~is_unwanted)
        return moved


def with_local_columns(rows: pl.DataFrame, used: list[str], roster: pl.DataFrame, zones: Zones) -> pl.DataFrame:
    """Add those of LOCAL_COLUMNS that the plan has `used`, and that neither the log nor the roster has."""
    wanted = set(LOCAL_COLUMNS).intersection(used).difference(rows.columns, roster.columns)
    if not wanted:
        return rows
    local_time = pl.lit(wall_times(zones.at(rows["participant"], rows["time"]), rows["time"]))
    columns = {
        "local_time": local_time,
        "hour": local_time.dt.hour().cast(pl.Int64),
        "weekday": local_time.dt.weekday().cast(pl.Int64),
    }
    return rows.with_columns(**{name: column for name, column in columns.items() if name in wanted})
