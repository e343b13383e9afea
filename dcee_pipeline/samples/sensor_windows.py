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
from dcee_pipeline.checks.sensor_profile import SensorOverview, SensorProfile, WindowCounts
from dcee_pipeline.checks.source_records import IdsSetAside
from dcee_pipeline.ingest.files.input_files import InputFile
from dcee_pipeline.ingest.lookups import for_each_row, looked_up
from dcee_pipeline.ingest.rows.row_account import combined, ids_set_aside, no_id_matches, set_aside
from dcee_pipeline.ingest.times.time_zones import Zones, local_dates
from dcee_pipeline.internal_columns import FIRST_DAY, WITHDRAWN_AT, micros
from dcee_pipeline.parallel import in_parts, release_freed_memory
from dcee_pipeline.samples.night_activity import night_totals, night_windows
from dcee_pipeline.samples.range_summaries import AGGREGATES, Integers
from dcee_pipeline.samples.sample_parsing import DAY
from dcee_pipeline.samples.sample_patterns import TALLIED
from dcee_pipeline.samples.sensor_days import date_of, day_spans, days_later
from dcee_pipeline.samples.sensor_index import SensorIndex, extents_set_aside, parsed_units
from dcee_pipeline.samples.task_planning import Windows, plan_tasks
from dcee_pipeline.samples.task_samples import SampleRules
from dcee_pipeline.samples.task_summaries import DAYS, NO_LIMIT, Totals
from dcee_pipeline.store.cache import Draft, Entry
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.source_keys import SensorSource
from dcee_pipeline.study.value_types import Aggregate, microseconds
from dcee_pipeline.study.variable_keys import ProximalDay, ProximalWindow, SensorOutcome, SensorWindow

_NIGHTS, _TRIAL = "nights", "trial"  # sets of windows that only the checks use


@dataclass(frozen=True)
class SensorNeeds:
    name: str  # of the source
    source: SensorSource
    variables: dict[str, SensorWindow | ProximalWindow | ProximalDay]
    last_day: int  # the last study day that an outcome or follow-up names
    needs_every_day: bool
    excluded: list[str]
    states_length: bool

    @classmethod
    def of(cls, study: Study, sensor: str) -> Self:
        variables = {
            name: one
            for name, one in (*study.features.items(), *study.proximal_outcomes.items())
            if isinstance(one, SensorWindow | ProximalWindow | ProximalDay) and one.sensor == sensor
        }
        spans = [one.days for one in study.outcomes.values() if isinstance(one, SensorOutcome) and one.sensor == sensor]
        return cls(
            name=f"sensors.{sensor}",
            source=study.sources.sensors[sensor],
            variables=variables,
            last_day=max([study.follow_up.days if study.follow_up else 0, *(days[1] for days in spans if days)]),
            needs_every_day=None in spans,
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
    rows_read: int
    rows_kept: int
    repeats: int
    ids: IdsSetAside
    profile: SensorProfile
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
    """Saves `days`, `set_aside` and, if the plan has any, `windows` and `filled_on_empty_days`.

    Those two have a row for each row of the log.
    """
    log, zones = timeline.table("log", ["participant", "time", "day"]), Zones(timeline.table("zones"))
    roster = timeline.table("roster", ["participant", FIRST_DAY, WITHDRAWN_AT])
    roster = roster.with_columns(member=pl.int_range(pl.len()))
    extents = index.table("extents").join(roster.select("participant", "member"), "participant", "left")
    known = extents.drop_nulls("member")
    people, rules = _people(needs, roster, known, log, as_of), _rules(needs.source, index.record, extents)
    most = max(needs.last_day, (log.select(pl.max("day")).item() or 0) + needs.days_ahead)
    days = day_spans(people.with_columns(last_time="reached"), zones, None if needs.needs_every_day else most)
    times = log["time"].dt.epoch("us").fill_null(0).to_numpy()
    windows = _windows(needs, rules, people, log["participant"], times, days)
    may_be_misread = needs.source.counts_steps(needs.name) and not index.record.offsets
    nights = night_windows(days if may_be_misread else days.clear(), zones, needs.source.clock)
    windows[_NIGHTS] = _whole_samples({"sum"}, *nights, people, rules)

    units = parsed_units(index.record, inputs, needs.source, deletions, draft.cache)
    tasks = list(plan_tasks(known, units, windows, rules))
    totals = Totals(windows, roster.height)
    del windows
    totals.add_tasks(draft, tasks)
    del tasks
    release_freed_memory()

    days = _with_summaries(days, totals)
    daily = days.select("participant", "day", *AGGREGATES).drop_nulls("count")
    draft.save(days=daily)
    people = _with_tallies(people, zones, totals)
    seen = SensorOverview(
        people=people,
        spacing=Spacing(totals.tallies.gaps),
        days=days,
        windows=_save_windows(draft, needs, log, people, zones, daily, totals),
        blank_files=_blank_files(known, extents, inputs),
    )
    usage = Usage(
        states_length=needs.states_length,
        has_own_lengths=rules.has_lengths,
        window_aggregates=[aggregate for wanted in needs.windows.values() for aggregate in wanted],
        decisions=times,
    )
    at_night = night_totals(nights[0], totals.windows[_NIGHTS].aggregate("sum"))
    draft.save(set_aside=(aside := _set_aside(needs, index, inputs, extents.filter("has_value"), people)))
    repeats = int(people["repeats"].sum())
    kept = int(people["rows"].sum()) - int(people["outranked"].sum()) - repeats
    return SensorSummary(
        rows_read=index.record.rows_read,
        rows_kept=kept,
        repeats=repeats,
        ids=ids_set_aside(aside),
        profile=seen.profile(),
        checks=[
            *sensor_checks(needs.name, needs.source, usage, seen),
            nights_quiet(needs.name, needs.source.clock, "steps", at_night),
        ],
    )


def _rules(source: SensorSource, index: SensorIndex, extents: pl.DataFrame) -> SampleRules:
    span, preference = microseconds(source.span), next(iter(source.prefer.values()), None)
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
    """The roster, with how far each one's samples and trial go.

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
    """The window's start and end, relative to the decision point."""
    length = microseconds(variable.window)
    return (-length, 0) if isinstance(variable, SensorWindow) else (0, length)


def _windows(
    needs: SensorNeeds, rules: SampleRules, people: pl.DataFrame, whose: pl.Series, times: Integers, days: pl.DataFrame
) -> dict[str, Windows]:
    """Those around the decision points, the days, and each participant's whole time in the trial."""
    members = looked_up(whose, people["participant"], people["member"].cast(pl.Int32)).to_numpy()
    windows = {
        str((start, end)): _whole_samples(wanted, members, times + start, times + end, people, rules)
        for (start, end), wanted in needs.windows.items()
    }
    members, starts, ends = days.select("member", "start", "end").to_numpy().T
    unlimited = np.full(days.height, NO_LIMIT) if rules.has_lengths else None
    windows[DAYS] = Windows(AGGREGATES, members, starts, _seen(ends, members, people), unlimited)
    before = DAY - min([0, *(start for start, _ in needs.windows)])
    start = pl.col("trial_start").fill_null(0)
    trial = people.select("member", start - before, end=start + (pl.col("trial_days") + 1) * DAY + needs.reach)
    windows[_TRIAL] = Windows(("count",), *trial.to_numpy().T)
    return windows


def _whole_samples(
    aggregates: set[Aggregate],
    members: Integers,
    starts: Integers,
    ends: Integers,
    people: pl.DataFrame,
    rules: SampleRules,
) -> Windows:
    """A sample must start and end inside its window."""
    wanted = tuple(sorted(aggregates))
    if rules.has_lengths:
        return Windows(wanted, members, starts, _seen(ends, members, people), ends)
    return Windows(wanted, members, starts, _seen(ends - max(rules.span - 1, 0), members, people))


def _seen(ends: Integers, members: Integers, people: pl.DataFrame) -> Integers:
    limits = people["unseen_from"].to_numpy()[members]
    return np.minimum(ends, limits, out=limits)


def _with_summaries(days: pl.DataFrame, totals: Totals) -> pl.DataFrame:
    """The days that have a sample, be it an empty one."""
    summary = totals.windows[DAYS]
    days = days.with_columns(
        **{how: summary.aggregate(how) for how in AGGREGATES},
        last_time=pl.Series(summary.picks["last_time"]).cast(pl.Int64, strict=False),
        blanks=totals.blanks,
        covered=totals.covered,
    )
    return days.filter(pl.col("count").is_not_null() | (pl.col("blanks") > 0))


def _with_tallies(people: pl.DataFrame, zones: Zones, totals: Totals) -> pl.DataFrame:
    """As `SensorOverview` describes them."""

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
        last_day=date_of(pl.col("trial_days")),
        elapsed=elapsed.clip(upper_bound="trial_days").fill_null(0),
    )


def _save_windows(
    draft: Draft,
    needs: SensorNeeds,
    log: pl.DataFrame,
    people: pl.DataFrame,
    zones: Zones,
    daily: pl.DataFrame,
    totals: Totals,
) -> dict[str, WindowCounts]:
    """Each variable's column, which is null where its window has not ended."""
    columns, held, filled = {}, {}, {}
    is_covered, now = _is_covered(log, people), looked_up(log["participant"], people["participant"], people["now"])
    for name, variable in needs.variables.items():
        if isinstance(variable, ProximalDay):
            day = days_later(log, daily, variable.day)
            first_days = looked_up(log["participant"], people["participant"], people[FIRST_DAY])
            ends = zones.day_starts(log["participant"], first_days, day["day"] + 1).dt.epoch("us")
            column, has_samples = day[variable.aggregate], day["count"].is_not_null()
        else:
            summary = totals.windows[str(_bounds(variable))]
            ends = log["time"].dt.epoch("us") + _bounds(variable)[1]
            column, has_samples = summary.aggregate(variable.aggregate), pl.Series(summary.count > 0)
        has_ended = (ends <= now).fill_null(False)
        del ends
        columns[name] = column if has_ended.all() else column.set(~has_ended, None)
        if not isinstance(variable, SensorWindow) and variable.fill is not None:
            is_filled = has_ended & columns[name].is_null()
            on_empty_days = is_filled & days_later(log, daily, getattr(variable, "day", 0))["count"].is_null()
            is_filled = is_filled & ~on_empty_days if variable.fill_empty_days is False else is_filled
            columns[name] = columns[name].set(is_filled, variable.fill)
            if variable.fill_empty_days is None and needs.source.value:
                filled[name] = on_empty_days
        ended, with_samples, covered = (int((has_ended & which).sum()) for which in (True, has_samples, is_covered))
        held[name] = WindowCounts(ended, with_samples, covered)
    if columns:
        draft.save(windows=pl.DataFrame(columns))
    if filled:
        draft.save(filled_on_empty_days=pl.DataFrame(filled))
    return held


def _is_covered(log: pl.DataFrame, people: pl.DataFrame) -> pl.Series:
    """Whether each decision point is within a day of the time over which its participant has samples."""
    spans = people.select("participant", pl.col("first_time") - DAY, pl.col("last_time") + DAY)

    def of_part(rows: slice) -> pl.Series:
        first, last = for_each_row(log[rows], spans)
        return log["time"][rows].dt.epoch("us").is_between(first, last).fill_null(False)

    return pl.concat(in_parts(of_part, log.height))


def _blank_files(known: pl.DataFrame, extents: pl.DataFrame, inputs: list[InputFile]) -> list[str]:
    """Those with rows of a participant, and no value of anyone."""
    blank = set(known["file"].unique()).difference(extents.filter("has_value")["file"].unique())
    return [inputs[file].name for file in sorted(blank)]


def _set_aside(
    needs: SensorNeeds, index: Entry, inputs: list[InputFile], extents: pl.DataFrame, people: pl.DataFrame
) -> pl.DataFrame:
    source, is_excluded = needs.name, pl.col("participant").is_in(needs.excluded)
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
