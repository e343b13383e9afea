"""All that a plan needs from one sensor: its windows around decision points, and its days."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.checks.clock_checks import nights_quiet
from dcee_pipeline.checks.identity_checks import EXCLUDED, UNKNOWN
from dcee_pipeline.checks.sample_spacing import Spacing
from dcee_pipeline.checks.sensor_checks import Usage, sensor_checks
from dcee_pipeline.checks.sensor_profile import DAY, SensorOverview, SensorProfile, WindowCounts, values_profile
from dcee_pipeline.checks.source_records import IdsSetAside
from dcee_pipeline.ingest.files.input_files import InputFile
from dcee_pipeline.ingest.lookups import for_each_row, looked_up
from dcee_pipeline.ingest.rows.row_account import combined, ids_set_aside, no_id_matches, set_aside
from dcee_pipeline.ingest.times.time_zones import Zones, local_dates
from dcee_pipeline.internal_columns import FIRST_DAY, WITHDRAWN_AT, micros
from dcee_pipeline.parallel import in_parts, release_freed_memory
from dcee_pipeline.samples.night_activity import night_totals, night_windows
from dcee_pipeline.samples.range_summaries import AGGREGATES, Integers
from dcee_pipeline.samples.sample_patterns import TALLIED
from dcee_pipeline.samples.sensor_index import SensorIndex, extents_set_aside, stored_batches
from dcee_pipeline.samples.task_planning import Windows, plan_tasks
from dcee_pipeline.samples.task_samples import SampleRules
from dcee_pipeline.samples.task_summaries import DAYS, NO_LIMIT, Totals
from dcee_pipeline.samples.value_counts import values_table
from dcee_pipeline.store.cache import Draft, Entry
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.source_keys import SensorSource
from dcee_pipeline.study.value_types import Aggregate, microseconds
from dcee_pipeline.study.variable_keys import ProximalDay, ProximalWindow, SensorOutcome, SensorWindow

# The sets of windows that only the checks use.
_NIGHTS = "nights"
_TRIAL = "trial"


@dataclass(frozen=True)
class SensorNeeds:
    """What a plan asks of one sensor."""

    name: str  # of the source
    source: SensorSource
    variables: dict[str, SensorWindow | ProximalWindow | ProximalDay]
    last_day: int  # the last study day that an outcome or follow-up names
    needs_every_day: bool
    daily_aggregates: list[str]  # of the outcomes that go by the calendar day
    excluded: list[str]
    states_length: bool

    @classmethod
    def of(cls, study: Study, sensor: str) -> Self:
        """Gather the plan's uses of the sensor with this name."""
        variables = {
            name: variable
            for name, variable in (*study.features.items(), *study.proximal_outcomes.items())
            if isinstance(variable, SensorWindow | ProximalWindow | ProximalDay) and variable.sensor == sensor
        }
        outcomes = [
            outcome
            for outcome in study.outcomes.values()
            if isinstance(outcome, SensorOutcome) and outcome.sensor == sensor
        ]
        outcome_days = [outcome.days for outcome in outcomes]
        daily_aggregates = {outcome.daily for outcome in outcomes}
        daily_aggregates.update(one.aggregate for one in variables.values() if isinstance(one, ProximalDay))
        last_days = [days[1] for days in outcome_days if days]
        if study.follow_up:
            last_days.append(study.follow_up.days)
        return cls(
            name=f"sensors.{sensor}",
            source=study.sources.sensors[sensor],
            variables=variables,
            last_day=max([0, *last_days]),
            needs_every_day=None in outcome_days,
            daily_aggregates=sorted(daily_aggregates),
            excluded=sorted(study.exclude),
            states_length=study.sources.sensors[sensor].states_length,
        )

    @property
    def reach(self) -> int:
        """How far past a decision point a window goes, in microseconds."""
        ahead = (microseconds(one.delay) for one in self.variables.values() if not isinstance(one, SensorWindow))
        has_days = any(isinstance(one, ProximalDay) for one in self.variables.values())
        return max(ahead, default=0) + (DAY if has_days else 0)  # a local day may be a long one

    @property
    def days_ahead(self) -> int:
        """How many days after a decision point's own a proximal outcome looks."""
        return max((one.day for one in self.variables.values() if isinstance(one, ProximalDay)), default=0)

    @property
    def windows(self) -> dict[tuple[int, int], set[Aggregate]]:
        """What is wanted of each window, by its start and end relative to the decision point."""
        wanted: dict[tuple[int, int], set[Aggregate]] = {}
        for one in self.variables.values():
            if not isinstance(one, ProximalDay):
                wanted.setdefault(_bounds(one), set()).add(one.aggregate)
        return wanted


@dataclass(frozen=True, kw_only=True)
class SensorSummary:
    """The counts and checks of a sensor's samples. Its tables are in the same entry."""

    rows_read: int
    rows_kept: int
    repeats: int
    ids: IdsSetAside
    profile: SensorProfile
    left_unfilled: list[str]  # the proximal outcomes that are missing somewhere only because a window's rows are empty
    checks: list[Check]


def summarize_sensor(
    draft: Draft,
    needs: SensorNeeds,
    index: Entry[SensorIndex],
    inputs: list[InputFile],
    deletions: Entry | None,
    timeline: Entry,
    as_of: int,
) -> SensorSummary:
    """Save `days`, `values`, `set_aside` and, if the plan has any, `windows` and the tables that describe them.

    Those are `fills`, `filled_on_empty_days` and `still_open`. Like `windows`, each has a row for each row of the log.
    """
    log = _decision_points(timeline)
    decision_times = log["time"].dt.epoch("us").fill_null(0).to_numpy()
    zones = Zones(timeline.table("zones"))
    roster = timeline.table("roster", ["participant", FIRST_DAY, WITHDRAWN_AT])
    roster = roster.with_columns(member=pl.int_range(pl.len()))
    extents = index.table("extents").join(roster.select("participant", "member"), "participant", "left")
    known = extents.drop_nulls("member")
    people = _people(needs, roster, known, log, as_of)
    rules = _rules(needs.source, index.record, extents)

    days = _study_days(needs, people, log, zones)
    windows = _decision_windows(needs, rules, people, log["participant"], decision_times)
    windows[DAYS] = _day_windows(rules, people, days)
    windows[_TRIAL] = _trial_windows(needs, people)
    may_be_misread = needs.source.counts_steps(needs.name) and not index.record.offsets
    night_members, night_starts, night_ends = night_windows(
        days if may_be_misread else days.clear(), zones, needs.source.clock
    )
    windows[_NIGHTS] = _whole_samples({"sum"}, night_members, night_starts, night_ends, people, rules)

    batches = stored_batches(index, inputs, needs.source, deletions, draft.cache)
    tasks = list(plan_tasks(known, batches, windows, rules))
    totals = Totals(windows, roster.height)
    del windows  # each task has its own, and in a long trial they take much memory
    totals.add_tasks(draft, tasks)
    del tasks
    release_freed_memory()

    days = _with_summaries(days, totals)
    daily = days.select("participant", "day", *AGGREGATES).drop_nulls("count")
    values = values_table(totals.value_counts, days, roster["participant"])
    draft.save(days=daily, values=values)
    people = _with_tallies(people, zones, totals)
    overview = SensorOverview(
        people=people,
        spacing=Spacing(totals.tallies.gaps),
        days=days,
        values=values_profile(needs.name, str(needs.source.value), values),
        windows=_save_windows(draft, needs, log=log, people=people, zones=zones, days=days, totals=totals, as_of=as_of),
        blank_files=_blank_files(known, extents, inputs),
    )
    usage = Usage(
        states_length=needs.states_length,
        has_own_lengths=rules.has_lengths,
        window_aggregates=[aggregate for wanted in needs.windows.values() for aggregate in wanted],
        daily_aggregates=needs.daily_aggregates,
        decisions=decision_times,
    )
    at_night = night_totals(night_members, totals.windows[_NIGHTS].aggregate("sum"))
    aside = _set_aside(needs, index, inputs, extents.filter("has_value"), people)
    draft.save(set_aside=aside)
    repeats = int(people["repeats"].sum())
    kept = int(people["rows"].sum()) - int(people["outranked"].sum()) - repeats
    return SensorSummary(
        rows_read=index.record.rows_read,
        rows_kept=kept,
        repeats=repeats,
        ids=ids_set_aside(aside),
        profile=overview.profile(),
        left_unfilled=[name for name, windows in overview.windows.items() if windows.left_unfilled],
        checks=[
            *sensor_checks(needs.name, needs.source, usage, overview),
            nights_quiet(needs.name, needs.source.clock, "steps", at_night),
        ],
    )


def _decision_points(timeline: Entry) -> pl.DataFrame:
    """Return each one's `participant`, `time` and `day`. The last two are null in a log that has no times."""
    log = timeline.table("log", ["participant", "time", "day"])
    if "day" in log.columns:
        return log
    return log.with_columns(time=pl.lit(None, pl.Datetime("us")), day=pl.lit(None, pl.Int64))


def _rules(source: SensorSource, index: SensorIndex, extents: pl.DataFrame) -> SampleRules:
    span = microseconds(source.span)
    preference = next(iter(source.prefer.values()), None)
    longest = extents.filter("has_value").select(pl.max("longest")).item() or 0
    return SampleRules(
        span=span,
        has_lengths=index.has_lengths,
        preference=preference,
        cumulative=source.cumulative,
        has_values=bool(source.value),
        margin=0 if preference is None else max(span, longest),
    )


def _people(
    needs: SensorNeeds, roster: pl.DataFrame, extents: pl.DataFrame, log: pl.DataFrame, as_of: int
) -> pl.DataFrame:
    """Return the roster, with how far each one's samples and trial go.

    No sample that starts at or after `unseen_from` counts, and no window that ends after `now` has ended.
    """
    valued = pl.col("has_value")
    held = extents.group_by("participant").agg(
        pl.col("rows").filter(valued).sum(),
        pl.col("first_time").filter(valued).min(),
        pl.col("last_time").filter(valued).max(),
        reached=pl.max("last_time"),
    )
    logged = log.group_by("participant").agg(logged=pl.max("day")).cast({"participant": pl.String})
    people = roster.join(held, "participant", "left", maintain_order="left")
    people = people.join(logged, "participant", "left", maintain_order="left")
    withdrawn = micros(WITHDRAWN_AT) if WITHDRAWN_AT in roster.columns else pl.lit(None, pl.Int64)
    return people.with_columns(
        pl.col("rows").fill_null(0),
        now=pl.min_horizontal(withdrawn, pl.lit(as_of, pl.Int64)),
        unseen_from=pl.min_horizontal(withdrawn, pl.lit(as_of + 1, pl.Int64)),
        trial_days=pl.max_horizontal(pl.col("logged") + needs.days_ahead, pl.lit(needs.last_day, pl.Int64)),
        trial_start=pl.col(FIRST_DAY).cast(pl.Int64) * DAY,  # to within a zone's offset
    )


def _bounds(variable: SensorWindow | ProximalWindow) -> tuple[int, int]:
    """Return the window's start and end, relative to the decision point."""
    length = microseconds(variable.window)
    return (-length, 0) if isinstance(variable, SensorWindow) else (0, length)


def _study_days(needs: SensorNeeds, people: pl.DataFrame, log: pl.DataFrame, zones: Zones) -> pl.DataFrame:
    """Return each study `day` with its `start` and `end` as instants, so that no sample's time has to be converted.

    A participant's days go as far as their samples, or as far as the plan needs if that is less.
    """
    last_logged = log.select(pl.max("day")).item() or 0
    last_needed = None if needs.needs_every_day else max(needs.last_day, last_logged + needs.days_ahead)
    people = people.drop_nulls([FIRST_DAY, "reached"])
    last_days = zones.study_days(people["participant"], people[FIRST_DAY], people["reached"].cast(pl.Datetime("us")))
    # One more day is made, because its start is the last one's end.
    numbers = pl.int_ranges(1, last_days.clip(0, last_needed) + 2)
    days = people.select("member", "participant", FIRST_DAY).with_columns(day=numbers).explode("day").drop_nulls("day")
    days = days.with_columns(start=zones.day_starts(days["participant"], days[FIRST_DAY], days["day"]).dt.epoch("us"))
    # Across the date line a day can vanish, but none may start before the one that it follows.
    days = days.with_columns(pl.col("start").cum_max().over("member"), date=_date_of(pl.col("day")))
    return days.with_columns(end=pl.col("start").shift(-1).over("member")).drop_nulls("end")


def _date_of(day: pl.Expr) -> pl.Expr:
    return (pl.col(FIRST_DAY).cast(pl.Int64) + day - 1).cast(pl.Date)


def _decision_windows(
    needs: SensorNeeds, rules: SampleRules, people: pl.DataFrame, participants: pl.Series, times: Integers
) -> dict[str, Windows]:
    """Return each set of windows around the decision points, named by its bounds."""
    members = looked_up(participants, people["participant"], people["member"].cast(pl.Int32)).to_numpy()
    return {
        str((start, end)): _whole_samples(wanted, members, times + start, times + end, people, rules)
        for (start, end), wanted in needs.windows.items()
    }


def _day_windows(rules: SampleRules, people: pl.DataFrame, days: pl.DataFrame) -> Windows:
    """Return a window for each day. A sample counts on the day that it starts, however long it lasts."""
    members, starts, ends = days.select("member", "start", "end").to_numpy().T
    limits = np.full(days.height, NO_LIMIT) if rules.has_lengths else None
    return Windows(AGGREGATES, members, starts, _cut_to_seen(ends, members, people), limits)


def _trial_windows(needs: SensorNeeds, people: pl.DataFrame) -> Windows:
    """Return each participant's whole time in the trial, with a day to spare and room for the plan's windows."""
    longest_look_back = -min([0, *(start for start, _ in needs.windows)])
    trial_start = pl.col("trial_start").fill_null(0)
    members, starts, ends = (
        people.select(
            "member",
            start=trial_start - DAY - longest_look_back,
            end=trial_start + (pl.col("trial_days") + 1) * DAY + needs.reach,
        )
        .to_numpy()
        .T
    )
    return Windows(("count",), members, starts, ends)


def _whole_samples(
    aggregates: set[Aggregate],
    members: Integers,
    starts: Integers,
    ends: Integers,
    people: pl.DataFrame,
    rules: SampleRules,
) -> Windows:
    """Return windows in which a sample counts only if it both starts and ends there."""
    wanted = tuple(sorted(aggregates))
    if rules.has_lengths:
        return Windows(wanted, members, starts, _cut_to_seen(ends, members, people), limits=ends)
    too_late_to_start = ends - max(rules.span - 1, 0)
    return Windows(wanted, members, starts, _cut_to_seen(too_late_to_start, members, people))


def _cut_to_seen(ends: Integers, members: Integers, people: pl.DataFrame) -> Integers:
    """Return the ends, none of them later than its participant's withdrawal or the as-of time."""
    limits = people["unseen_from"].to_numpy()[members]
    return np.minimum(ends, limits, out=limits)


def _with_summaries(days: pl.DataFrame, totals: Totals) -> pl.DataFrame:
    """Return the days that have a sample, even an empty one, with their aggregates."""
    summary = totals.windows[DAYS]
    days = days.with_columns(
        **{how: summary.aggregate(how) for how in AGGREGATES},
        last_time=pl.Series(summary.picks["last_time"]).cast(pl.Int64, strict=False),
        first_time=pl.Series(totals.first_times).replace(NO_LIMIT, None),
        blanks=totals.blanks[DAYS],
        covered=totals.covered,
    )
    return days.filter(pl.col("count").is_not_null() | (pl.col("blanks") > 0))


def _with_tallies(people: pl.DataFrame, zones: Zones, totals: Totals) -> pl.DataFrame:
    """Return the people with the columns that `SensorOverview` describes."""

    def dates(column: str) -> pl.Series:
        moments = people[column].cast(pl.Datetime("us"))
        return local_dates(zones.at(people["participant"], moments), moments)

    elapsed = (pl.col("now") - pl.col("trial_start")) // DAY + 1
    return people.with_columns(
        **dict(zip(TALLIED, totals.tallies.counts, strict=True)),
        first_date=dates("first_time"),
        last_date=dates("last_time"),
        in_trial=totals.windows[_TRIAL].count,
        first_day=FIRST_DAY,
        last_day=_date_of(pl.col("trial_days")),
        elapsed=elapsed.clip(upper_bound="trial_days").fill_null(0),
    )


def _save_windows(
    draft: Draft,
    needs: SensorNeeds,
    *,
    log: pl.DataFrame,
    people: pl.DataFrame,
    zones: Zones,
    days: pl.DataFrame,
    totals: Totals,
    as_of: int,
) -> dict[str, WindowCounts]:
    """Save each variable's column, which is null where its window has not ended, and return its windows' counts.

    `fills` says where each variable takes its `fill`. A feature's may be text, so it is put in by a later step.
    `still_open` says where a proximal outcome's window ends after `as_of`, which a withdrawal does not change.
    """
    daily = days.select("participant", "day", *AGGREGATES, "blanks")
    columns = {}
    fills = {}
    counts = {}
    filled_on_empty_days = {}
    still_open = {}
    is_covered = _is_covered(log, people)
    now = looked_up(log["participant"], people["participant"], people["now"])
    for name, variable in needs.variables.items():
        if isinstance(variable, ProximalDay):
            day = _days_later(log, daily, variable.day)
            first_days = looked_up(log["participant"], people["participant"], people[FIRST_DAY])
            ends = zones.day_starts(log["participant"], first_days, day["day"] + 1).dt.epoch("us")
            column = day[variable.aggregate]
            has_samples = day["count"].is_not_null()
            has_blanks = day["blanks"].fill_null(0) > 0
        else:
            bounds = _bounds(variable)
            summary = totals.windows[str(bounds)]
            ends = log["time"].dt.epoch("us") + bounds[1]
            column = summary.aggregate(variable.aggregate)
            has_samples = pl.Series(summary.count > 0)
            has_blanks = pl.Series(totals.blanks[str(bounds)] > 0)
        has_ended = (ends <= now).fill_null(False)
        if not isinstance(variable, SensorWindow):
            still_open[name] = (ends > as_of).fill_null(False)
        del ends
        if not has_ended.all():
            column = column.set(~has_ended, None)
        is_empty = has_ended & ~has_samples
        is_unmeasured = is_empty & has_blanks
        left_unfilled = 0
        leaves_missing = variable.fill_empty_days is False
        if isinstance(variable, SensorWindow):
            # A feature may not depend on whether the rest of its day has samples.
            if variable.fill is not None:
                fills[name] = column.is_null() & ~(is_unmeasured & leaves_missing)
        elif variable.fill is not None:
            days_ahead = variable.day if isinstance(variable, ProximalDay) else 0
            is_on_empty_day = is_empty & _days_later(log, daily, days_ahead)["count"].is_null()
            fills[name] = is_empty & ~((is_on_empty_day | is_unmeasured) & leaves_missing)
            left_unfilled = int((is_empty & ~is_on_empty_day & ~fills[name]).sum())
            column = column.set(fills[name], variable.fill)
            if variable.fill_empty_days is None and needs.source.value:
                filled_on_empty_days[name] = is_on_empty_day
        columns[name] = column
        # A count of values is truly 0 where the rows have none.
        is_in_doubt = variable.fill is not None and variable.fill_empty_days is None and variable.aggregate != "count"
        counts[name] = WindowCounts(
            ended=int(has_ended.sum()),
            filled=int((has_ended & has_samples).sum()),
            covered=int((has_ended & is_covered).sum()),
            unmeasured=int(is_unmeasured.sum()) if is_in_doubt else 0,
            left_unfilled=left_unfilled,
        )
    if columns:
        draft.save(windows=pl.DataFrame(columns))
    if fills:
        draft.save(fills=pl.DataFrame(fills))
    if filled_on_empty_days:
        draft.save(filled_on_empty_days=pl.DataFrame(filled_on_empty_days))
    if still_open:
        draft.save(still_open=pl.DataFrame(still_open))
    return counts


def _days_later(log: pl.DataFrame, daily: pl.DataFrame, later: int) -> pl.DataFrame:
    """Return, for each decision point, the summary of the day that is this many after its own."""
    wanted = log.select("participant", pl.col("day") + later)
    daily = daily.cast({"participant": wanted["participant"].dtype}, strict=False)
    return wanted.join(daily, on=["participant", "day"], how="left", maintain_order="left")


def _is_covered(log: pl.DataFrame, people: pl.DataFrame) -> pl.Series:
    """Return whether each decision point is within a day of the time over which its participant has samples."""
    spans = people.select("participant", pl.col("first_time") - DAY, pl.col("last_time") + DAY)

    def of_part(rows: slice) -> pl.Series:
        first, last = for_each_row(log[rows], spans)
        return log["time"][rows].dt.epoch("us").is_between(first, last).fill_null(False)

    return pl.concat(in_parts(of_part, log.height))


def _blank_files(known: pl.DataFrame, extents: pl.DataFrame, inputs: list[InputFile]) -> list[str]:
    """Return the files that have rows of a participant, and no value of anyone."""
    blank = set(known["file"].unique()).difference(extents.filter("has_value")["file"].unique())
    return [inputs[file].name for file in sorted(blank)]


def _set_aside(
    needs: SensorNeeds, index: Entry, inputs: list[InputFile], extents: pl.DataFrame, people: pl.DataFrame
) -> pl.DataFrame:
    """Return the index's rows that were set aside, with the unknown, the excluded and the outranked."""
    source = needs.name
    is_excluded = pl.col("participant").is_in(needs.excluded)
    unknown = extents.filter(pl.col("member").is_null() & ~is_excluded)
    if not people["rows"].sum() and unknown.height and people.height:
        raise no_id_matches(source, unknown["participant"], people["participant"])
    outranked = people.filter(pl.col("outranked") > 0).select(
        "participant", rows="outranked", file=pl.lit(None), line=pl.lit(None)
    )
    return combined(
        [
            index.table("set_aside"),
            extents_set_aside(unknown, inputs, source, UNKNOWN),
            extents_set_aside(extents.filter(is_excluded), inputs, source, EXCLUDED),
            set_aside(outranked, source, "overlapped by a preferred sample"),
        ]
    )
