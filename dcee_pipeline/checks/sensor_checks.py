"""Checks, from a sensor's overview, that what was read of it can be true. None needs to know the vendor."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from dcee_pipeline.checks.analysis_checks import LEAST_SHARE_FILLED, fills_have_samples
from dcee_pipeline.checks.catalogue import Check, Faults, declare, part_of
from dcee_pipeline.checks.clock_checks import local_times_declared
from dcee_pipeline.checks.missing_codes import WIDEST_SCALE, samples_not_codes
from dcee_pipeline.checks.sample_checks import rises_like_a_counter
from dcee_pipeline.checks.sample_spacing import as_span, in_words
from dcee_pipeline.checks.sensor_profile import DAY, SensorOverview
from dcee_pipeline.checks.source_checks import decisions_in_trial
from dcee_pipeline.errors import counted, listing
from dcee_pipeline.messages import Message, Text
from dcee_pipeline.study.source_keys import SensorSource

MINUTE = 60 * 10**6
HOUR = 60 * MINUTE
LEAST_OVERLAP = 0.02  # of one participant's samples
FULLEST_DAY = 36 * HOUR
FEWEST_WINDOWS = 6
LEAST_FILLED = 0.05  # of the windows
LEAST_IN_TRIAL = 0.1  # both of the samples, and of the trial's days
FEWEST_GAPS = 3  # to judge everyone's spacing
GAPS_OF_ONE = 30  # to judge that of one participant who differs from the rest
FEWEST_BLANKS = 5  # in a day
BLANK_DATE_ALPHA = 0.001
SHORTEST_NIGHT_TO_NIGHT = 18 * HOUR


@dataclass(frozen=True)
class Oddity:
    """One thing that is wrong with a sensor's samples. It is false if its count is 0."""

    count: int
    clause: Text = ""  # it follows "In sensors.steps, "

    def __bool__(self) -> bool:
        return self.count > 0


@dataclass(frozen=True, kw_only=True)
class Usage:
    """What the plan and the files say of a sensor, beyond its source's keys."""

    states_length: bool
    has_own_lengths: bool
    window_aggregates: list[str]
    daily_aggregates: list[str]  # of the outcomes that go by the calendar day
    decisions: np.ndarray  # their times


_NOTHING = Oddity(0)


def sensor_checks(name: str, source: SensorSource, usage: Usage, overview: SensorOverview) -> list[Check]:
    """Return the checks of the sensor whose source is called `name`."""
    is_amount = source.counts_steps(name) or "sum" in (*usage.window_aggregates, *usage.daily_aggregates)
    return [
        samples_agree(name, overview),
        samples_distinct(name, source, overview),
        samples_apart(name, source, usage, overview),
        samples_not_a_counter(name, source, overview),
        samples_not_codes(name, [overview.values], is_amount),
        samples_have_values(name, overview),
        fills_were_measured(name, overview),
        samples_in_trial(name, overview),
        dates_declared(name, source, usage, overview),
        windows_hold_samples(name, source, overview),
        totals_have_span(name, source, usage, overview),
    ]


def _faults(name: str, *oddities: Oddity) -> Faults:
    clauses = Message.join(". Also, ", (oddity.clause for oddity in oddities if oddity))
    return Faults(sum(oddity.count for oddity in oddities if oddity), f"In {name}, " + clauses + ".", subject=name)


def _naming(rows: pl.DataFrame, count: int, clause: str, advice: str = "") -> Oddity:
    """Return an oddity that names the first participants of these rows."""
    ids = Message.listing(rows["participant"].unique(maintain_order=True), most=3, kind="participant")
    return Oddity(count, f"{clause} (participant " + ids + f"){advice}")


def _total(rows: pl.DataFrame, column: str) -> int:
    return int(rows[column].sum())


@declare(
    stage="decision_points",
    severity="info",
    description="Repeats of a sensor sample agree.",
    remedy="The later file or row was used. Name files so that later exports sort last.",
)
def samples_agree(name: str, overview: SensorOverview) -> Faults:
    """Count the samples that a later row or file corrected."""
    count = _total(overview.people, "disagreed")
    return _faults(name, Oddity(count, f"{counted(count, 'sample')} had another value in a later row or file"))


@declare(
    stage="decision_points",
    description="No file has different samples with one start.",
    remedy=(
        "Only the last counted. Tell them apart with the source's 'key' or 'prefer', keep some with 'where', or add "
        "the time of day under 'columns'."
    ),
    applies=lambda study: study.sources.sensors,
)
def samples_distinct(name: str, source: SensorSource, overview: SensorOverview) -> Faults:
    """Count the samples that share their start with a different one in the same file."""
    people = overview.people.filter(pl.col("clashes") > 0)
    count = _total(people, "clashes")
    clash = "another value at the same time" if source.value else "the same time as another"
    return _faults(name, _naming(people, count, f"{counted(count, 'sample')} had {clash} in one file"))


@declare(
    stage="decision_points",
    description="A sensor's samples do not overlap in time, and no day holds much more than its share of them.",
    remedy="A sum counts that time twice. Set the source's 'prefer', 'where' or 'deleted', or correct its 'span'.",
    applies=lambda study: study.sources.sensors,
)
def samples_apart(name: str, source: SensorSource, usage: Usage, overview: SensorOverview) -> Faults:
    """Find samples that overlap the next, days that hold far more than a day of them, and days with two nights."""
    samples = pl.col("rows") - pl.col("repeats")
    people = overview.people.filter(pl.col("overlapping") > LEAST_OVERLAP * samples)
    count = _total(people, "overlapping")
    overlapping = _naming(people, count, f"{counted(count, 'sample')} overlap the next")
    overfull = _overfull_days(source, overview)
    if overlapping or overfull or not (source.value and usage.daily_aggregates):
        return _faults(name, overlapping, overfull)
    remedy = (
        "A sample counts on the day that it starts. Set the source's 'time' to one that keeps clear of midnight, such "
        "as the time of waking or the date that the sample describes."
    )
    return replace(_faults(name, doubled_days(overview.valued_days)), remedy=remedy)


def doubled_days(days: pl.DataFrame) -> Oddity:
    """Find a daily sample whose time wanders across midnight, so that some days get two and others none."""
    is_repeated = pl.col("count") > 1
    is_doubled = is_repeated & (pl.col("last_time") - pl.col("first_time") >= SHORTEST_NIGHT_TO_NIGHT)
    people = days.group_by("participant", maintain_order=True).agg(
        repeated=is_repeated.sum(),
        doubled=(is_doubled & (pl.col("count") <= 3)).sum(),  # the third may be a nap
        skipped=pl.max("day") - pl.min("day") + 1 - pl.len(),
        samples=pl.sum("count"),
    )
    all_days = days.height + _total(people, "skipped")
    is_daily = 0.5 * all_days <= _total(people, "samples") <= 1.5 * all_days
    # Samples at random times also come twice on some days, but seldom at the day's two ends.
    is_beyond_chance = 2 * _total(people, "doubled") >= _total(people, "repeated")
    if not (is_daily and is_beyond_chance):
        return _NOTHING
    people = people.filter(pl.col("doubled") > 0, pl.col("skipped") > 0)
    count = _total(people, "doubled")
    skipped = _total(people, "skipped")
    clause = f"a sample that comes about once a day falls twice on {counted(count, 'day')}, and never on {skipped:,}"
    return _naming(people, count, clause)


def _overfull_days(source: SensorSource, overview: SensorOverview) -> Oddity:
    days = overview.days.filter((pl.col("covered") > FULLEST_DAY) & (pl.col("count") > 1))
    if source.key or days.is_empty():  # samples with different keys may rightly share their time
        return _NOTHING
    hours = days.select(pl.max("covered")).item() / HOUR
    clause = f"there are up to {hours:,.0f} hours of samples in one day, on {counted(days.height, 'day')}"
    advice = (
        ". A sample counts on the day that it starts: if these run from one night to the next, compute a 'time' "
        "within the day that they describe under 'columns'"
    )
    return _naming(days, days.height, clause, advice)


@declare(
    stage="decision_points",
    description="A sensor's values are not running totals, or a mix of those and increments.",
    remedy=(
        "If it is a running total, set the source's 'cumulative: true', and if only some rows are, leave them out with "
        "'where'. If none is, set 'cumulative: false'."
    ),
    applies=lambda study: study.sources.sensors,
)
def samples_not_a_counter(name: str, source: SensorSource, overview: SensorOverview) -> Faults:
    """Find values that are all running totals, or else running totals among increments."""
    rises = _total(overview.people, "rises")
    falls = _total(overview.people, "falls")
    if rises_like_a_counter(rises, falls):
        return _faults(name, Oddity(rises, f"the values rise {rises:,} times, and fall only {falls:,} times"))
    if source.cumulative is not None or not source.value:
        return _faults(name)
    return _faults(name, _totals_among_increments(overview))


def _totals_among_increments(overview: SensorOverview) -> Oddity:
    """Look in turn for days of rising values, for values that sum those before, and for a day's total in the day."""
    advice = ". That is running totals among increments: keep one kind with the source's 'where'"
    rising_days = pl.col("rising_days")
    people = overview.people.filter(
        rising_days >= 2, rising_days >= 0.1 * pl.col("changing_days"), pl.col("rising_steps") >= 20
    )
    if people.height:
        count = _total(people, "rising_days")
        return _naming(people, count, f"the values keep rising through at least {count:,} days", advice)

    people = _mostly(overview.people, hits="summing_highs", tries="highs", fewest_in_all=5, fewest_of_one=12)
    if people.height:
        count = _total(people, "summing_highs")
        return _naming(people, count, f"at least {count:,} values are an earlier one plus those since", advice)

    days = overview.valued_days.filter(pl.col("count") > 3, pl.col("max") >= 2 * WIDEST_SCALE, pl.col("min") >= 0)
    largest_is_total = (2 * pl.col("max") - pl.col("sum")).abs() <= 0.005 * pl.col("max")
    people = days.group_by("participant", maintain_order=True).agg(totals=largest_is_total.sum(), days=pl.len())
    people = _mostly(people, hits="totals", tries="days", fewest_in_all=2, fewest_of_one=4)
    count = _total(people, "totals")
    return _naming(people, count, f"one value is the total of the day's others, on {counted(count, 'day')}", advice)


def _mostly(people: pl.DataFrame, hits: str, tries: str, fewest_in_all: int, fewest_of_one: int) -> pl.DataFrame:
    """Return those with hits, if two thirds of all tries hit; or else those for whom that holds on their own."""
    if _total(people, hits) >= max(fewest_in_all, 2 / 3 * _total(people, tries)):
        return people.filter(pl.col(hits) > 0)
    return people.filter(pl.col(hits) >= fewest_of_one, pl.col(hits) >= 2 / 3 * pl.col(tries))


@part_of(fills_have_samples)
def fills_were_measured(name: str, overview: SensorOverview) -> Faults:
    """Count the windows that take their `fill`, though their rows say that nothing was measured."""
    oddities = []
    for variable, windows in overview.windows.items():
        clause = Message(
            "{count:,} of the {total:,} windows of '{column}' have only empty rows, and take its 'fill'",
            count=windows.unmeasured,
            total=windows.ended,
            column=variable,
        )
        oddities.append(Oddity(windows.unmeasured, clause))
    is_slight = all(one.unmeasured <= LEAST_SHARE_FILLED * one.ended for one in overview.windows.values())
    remedy = (
        "An empty row says that nothing was measured. Set that feature's or outcome's 'fill_empty_days': false to "
        "leave these missing, or true to fill them."
    )
    return replace(_faults(name, *oddities), is_note=is_slight, remedy=remedy)


@declare(
    stage="decision_points",
    description="No file or day of a sensor has only empty values.",
    remedy=(
        "The results lack those days. Export them again, or check the source's 'value' and 'missing_values'. If they "
        "are rightly empty, leave the empty rows out with 'where'."
    ),
    applies=lambda study: study.sources.sensors,
)
def samples_have_values(name: str, overview: SensorOverview) -> Faults:
    """Find files that have rows and no value, or else such days."""
    files = overview.blank_files
    if not files:
        return _faults(name, _blank_days(overview))
    clause = f"every value is empty or absent in {counted(len(files), 'file')}: " + Message.listing(files, 3, "file")
    return _faults(name, Oddity(len(files), clause))


def _blank_days(overview: SensorOverview) -> Oddity:
    """Unanswered surveys and unworn trackers leave blank days too, so a day is named only if they cannot explain it."""
    is_blank = pl.col("count").is_null()
    blank_days = overview.days.filter(is_blank)
    if blank_days.is_empty():
        return _NOTHING
    dates = overview.days.group_by("date").agg(blank=is_blank.sum(), people=pl.len()).sort("date")
    ordinary_dates = dates.filter(pl.col("blank") < pl.col("people"))
    blank_rate = (_total(ordinary_dates, "blank") + 1) / (_total(ordinary_dates, "people") + 2)
    is_beyond_chance = blank_rate ** pl.col("people") * dates.height < BLANK_DATE_ALPHA
    blank_dates = dates.filter(pl.col("blank") == pl.col("people"), is_beyond_chance)["date"].cast(pl.String)
    if len(blank_dates):
        return Oddity(len(blank_dates), f"every value of {listing(blank_dates, 3)} is empty")
    blank_days = blank_days.filter(pl.col("blanks") >= FEWEST_BLANKS)
    if blank_days.is_empty() or _total(overview.valued_days, "blanks"):
        return _NOTHING
    days = counted(blank_days.height, "day")
    clause = f"every value is empty on {days} such as {blank_days['date'][0]}, and none on other days"
    return _naming(blank_days, blank_days.height, clause)


@part_of(decisions_in_trial)
def samples_in_trial(name: str, overview: SensorOverview) -> Faults:
    """Find a sensor whose samples mostly lie outside the trial, and cover few of its days."""
    people = overview.people.filter(pl.col("rows") > 0, pl.col("elapsed") > 0)
    inside = _total(people, "in_trial")
    samples = _total(people, "rows") - _total(people, "repeats")
    covered_days = overview.valued_days.join(people, on="participant").filter(pl.col("day") <= pl.col("elapsed"))
    if inside >= LEAST_IN_TRIAL * samples or covered_days.height >= LEAST_IN_TRIAL * _total(people, "elapsed"):
        return _faults(name)
    ends = people.select(pl.min("first_date", "first_day"), pl.max("last_date", "last_day")).row(0, named=True)
    clause = (
        f"only {inside:,} of {counted(samples, 'sample')} lie in their participants' time in the trial. The samples "
        f"run from {ends['first_date']} to {ends['last_date']}, and the trial from {ends['first_day']} to "
        f"{ends['last_day']}"
    )
    return _faults(name, Oddity(samples - inside, clause))


@part_of(local_times_declared)
def dates_declared(name: str, source: SensorSource, usage: Usage, overview: SensorOverview) -> Faults:
    """Find dates that are read as instants at midnight UTC."""
    are_instants = usage.states_length and not (source.span or usage.has_own_lengths or source.cumulative)
    if (are_instants and source.value) or _total(overview.people, "rows") < 2 or not overview.at_utc_midnight:
        return _faults(name)
    days_away_from_utc = overview.valued_days.filter(pl.col("start") % DAY != 0)
    clause = (
        f"every '{source.time}' is midnight UTC, though participants live elsewhere. These are dates, and west of "
        "Greenwich each counts on the day before"
    )
    return _faults(name, Oddity(days_away_from_utc.height, clause))


@declare(
    stage="component",
    description="Windows around decision points are not nearly all empty.",
    remedy=(
        "Check the 'clock' and 'ignore_offset' of both sources, and that a whole sample fits in the window. For a "
        "day's total as a proximal outcome, write 'day: 0' in place of 'window'."
    ),
    applies=lambda study: study.summarized_sensors,
)
def windows_hold_samples(name: str, source: SensorSource, overview: SensorOverview) -> Faults:
    """Find the variables whose windows are nearly all empty."""
    has_samples = _total(overview.people, "rows") > 0
    empty = []
    for variable, windows in overview.windows.items():
        is_sparse = windows.covered >= FEWEST_WINDOWS and windows.filled <= LEAST_FILLED * windows.covered
        fills_none = windows.filled == 0 and windows.ended > 0 and has_samples
        # Events, which have no value, may well be rare. For them only none at all, in enough windows, is a fault.
        is_fault = (is_sparse or fills_none) if source.value else (is_sparse and fills_none)
        if is_fault:
            empty.append(f"{windows.filled:,} of the {windows.covered or windows.ended:,} windows of '{variable}'")
    return _faults(name, Oddity(len(empty), f"a whole sample lies in only {listing(empty)}"))


@declare(
    stage="decision_points",
    description="Samples that are totals of a period have that period as their length.",
    remedy=(
        "A total that includes time after the prompt then counts as before it, which biases the effect. Set the "
        "source's 'span', as in 1d or 15m; or 'span: 0s' if each is the reading of an instant."
    ),
    applies=lambda study: any(sensor.span or not sensor.states_length for sensor in study.sources.sensors.values()),
)
def totals_have_span(name: str, source: SensorSource, usage: Usage, overview: SensorOverview) -> Faults:
    """Find samples that look like totals of a longer period than their `span`, or of a period where they have none."""
    return _faults(name, _longer_than_declared(source, usage, overview) or _no_length(usage, overview))


def _longer_than_declared(source: SensorSource, usage: Usage, overview: SensorOverview) -> Oddity:
    span = source.span.total_seconds()
    if not span or usage.has_own_lengths or source.cumulative or not source.value:
        return _NOTHING
    periods = overview.spacing.periods
    gaps = overview.spacing.gaps
    is_apart = periods >= 1.5 * span
    if gaps[is_apart].sum() < max(FEWEST_GAPS, gaps.sum() / 2):
        is_apart &= gaps >= GAPS_OF_ONE
    if not is_apart.any():
        return _NOTHING
    with_most_gaps = gaps[is_apart].argmax()
    period = int(periods[is_apart][with_most_gaps])
    clause = f"samples come every {in_words(period)}, but 'span' says that they last {in_words(span)}"
    advice = f". If they are totals, set 'span: {as_span(period)}'"
    return _naming(overview.people.filter(is_apart), 1, clause, advice)


def _no_length(usage: Usage, overview: SensorOverview) -> Oddity:
    """Samples on a grid are totals of its periods. With no length, one that straddles a decision point precedes it."""
    if usage.states_length or usage.has_own_lengths or not usage.window_aggregates:
        return _NOTHING
    days = overview.valued_days
    times = overview.some_times.unique().to_numpy()
    is_summed = "sum" in usage.window_aggregates
    if len(times) >= FEWEST_WINDOWS:
        at_midnight = (days["last_time"] == days["start"]) | (days["last_time"] % DAY == 0)
        if days.height and (days["count"] == 1).all() and at_midnight.all():
            return Oddity(1, "there is one sample a day, at midnight, and no 'span'")
        grid = int(np.gcd(np.gcd.reduce(times), HOUR))
        if grid % MINUTE == 0:
            finest_harmful_grid = MINUTE if is_summed else 15 * MINUTE
            straddles = grid >= finest_harmful_grid and (usage.decisions % grid).any()
            clause = f"the samples all start on a grid of {counted(grid // MINUTE, 'minute')}, and have no 'span'"
            return Oddity(int(straddles), clause)
    seconds, is_regular = overview.spacing.usual()
    if seconds and is_regular and seconds >= 60 and is_summed and overview.spacing.gaps.sum() >= GAPS_OF_ONE:
        grid = min(seconds * 10**6, HOUR)
        is_off_the_grid = (np.append(times, usage.decisions) % grid).any()
        return Oddity(int(is_off_the_grid), f"samples come every {in_words(seconds)}, and have no 'span'")
    return _NOTHING
