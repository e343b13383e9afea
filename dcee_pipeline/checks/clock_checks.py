"""Checks that times are read on the right clock."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from dcee_pipeline.checks.catalogue import Faults, declare
from dcee_pipeline.checks.file_record import FileRecord
from dcee_pipeline.errors import counted, listing
from dcee_pipeline.messages import Message
from dcee_pipeline.study.components import MAIN
from dcee_pipeline.study.expressions import reads_calendar
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.source_keys import Source
from dcee_pipeline.study.variable_keys import RowExpression

# A participant is restless who has more than this many in a week's small hours, and RESTLESS_RATIO times as many as
# they would have on the other clock.
RESTLESS = {"steps": 200, "decision points": 2}
RESTLESS_RATIO = 5
FEWEST_RESTLESS = 3
_NAMES_OF_UTC = "^(Etc/)?(UTC|UCT|GMT0?|Zulu|Universal)$"


@declare(
    stage="source",
    description="The source's 'clock' has an effect, and is the zone that its files state.",
    remedy=(
        "Set 'clock' to the zone that the files state. If epochs or times marked Z hold a wall clock, add "
        "'ignore_offset: true'; if not, leave 'clock' out."
    ),
)
def clock_fits(
    name: str, source: Source, files: Mapping[str, FileRecord], has_wall_times: bool | None, in_no_order: Sequence[str]
) -> Faults:
    """Compare the source's `clock` with its files.

    `has_wall_times` is None if the source has no times yet. `in_no_order` lists the files whose rows are out of order
    in the hour that clocks repeat.
    """
    if has_wall_times is None:
        return Faults(0, subject=name)
    file_by_zone = {record.stated_zone: file for file, record in files.items() if record.stated_zone}
    contradictions = [
        Message("{file} says {zone}", file=file, zone=zone)
        for zone, file in file_by_zone.items()
        if zone.lower() not in (source.clock.lower(), f"etc/{source.clock}")
    ]
    if contradictions and has_wall_times:
        message = f"In {name}, 'clock' is {source.clock}, but " + Message.listing(contradictions) + "."
        return Faults(len(contradictions), message, subject=name)
    set_once = [file for file, record in files.items() if record.clock_set_at]
    if set_once and has_wall_times and "clock" not in source.model_fields_set:
        message = Message(
            "{file} is on its device's wall clock, and is read as UTC. Write 'clock: local'.", file=set_once[0]
        )
        return Faults(len(set_once), message, subject=name)
    if in_no_order:
        message = Message(
            "In {files}, the rows of the hour that clocks repeat are out of order, so those of its second pass may be "
            "read an hour early. Export them in order of time, or with their offsets.",
            files=Message.listing(in_no_order, most=3, kind="file"),
        )
        return Faults(len(in_no_order), message, subject=name)
    has_no_effect = source.clock != "utc" and not has_wall_times
    text = f"In {name}, 'clock: {source.clock}' has no effect: every time is an epoch or has an offset."
    return Faults(has_no_effect, text, subject=name)


@declare(
    stage="decision_points",
    description="Logged offsets from UTC are those of the participant's time zone.",
    remedy=(
        "Study days and local clocks follow the zone. Correct the participant table's 'timezone', or list travels "
        "under sources.time_zones."
    ),
)
def offsets_match_zone(name: str, logged: pl.DataFrame) -> Faults:
    """Compare each row's `offset` as logged with the `expected` one, in seconds. It has a participant and a time."""
    first_wrong = (
        logged.filter(pl.col("offset") != pl.col("expected"))
        .sort("participant", "time")
        .unique("participant", keep="first", maintain_order=True)
    )
    examples = [
        Message(
            "{participant} on {value:%Y-%m-%d} ({offsets})",
            participant=row["participant"],
            value=row["time"],
            offsets=Message.value(f"UTC{row['offset'] / 3_600:+g}, not UTC{row['expected'] / 3_600:+g}"),
        )
        for row in first_wrong.iter_rows(named=True)
    ]
    message = Message(
        "In {source}, logged offsets contradict the zone of {people}: {examples}.",
        source=name,
        people=counted(first_wrong.height, "participant"),
        examples=Message.listing(examples, most=3),
    )
    return Faults(first_wrong.height, message, subject=name)


@declare(
    stage="decision_points",
    description="No expression takes an hour or a weekday from UTC time.",
    remedy="Use the columns 'hour', 'weekday' or 'local_time', which are in each participant's zone.",
    applies=lambda study: any(column == "time" for _, column in study.uses()),
)
def calendar_is_local(study: Study, zones: pl.Series) -> Faults:
    """Find the expressions that take an hour or a date from `time`, if any participant lives away from UTC."""
    other_zones = _away_from_utc(zones)
    if other_zones.is_empty():
        return Faults(0)
    places = [place for place, sql in _expressions(study).items() if reads_calendar(sql, "time")]
    return Faults(
        len(places),
        f"{listing(places)} takes an hour or a date from 'time', which is UTC, but participants are in "
        f"{listing(other_zones, 3)}.",
    )


def _expressions(study: Study) -> dict[str, str]:
    """Return the SQL that the plan evaluates on decision points, by its place in the study file."""
    expressions = {}
    for name, feature in study.features.items():
        if isinstance(feature, RowExpression):
            expressions[f"features.{name}"] = feature.expr
    for name, rule in study.eligibility.items():
        expressions[f"eligibility.{name}"] = rule
    for name, analysis in study.analyses.items():
        if analysis.where:
            expressions[f"analyses.{name}.where"] = analysis.where
    return expressions


def _may_have_local_times(study: Study) -> bool:
    sources = study.sources
    if sources.sensors and (sources.participants or sources.time_zones):
        return True
    return any("local" in source.roles.get("time", "").lower() for source in sources.by_name().values())


@declare(
    stage="decision_points",
    description="No times that are named local, or that are dates, are read as UTC.",
    remedy="Set the source's 'clock: local', with 'ignore_offset: true' if the times are epochs or marked Z.",
    applies=_may_have_local_times,
)
def local_times_declared(name: str, source: Source, has_offsets: bool, zones: pl.Series) -> Faults:
    """Find a column of times that is named local and is read as UTC."""
    column = source.roles.get("time", "")
    other_zones = _away_from_utc(zones)
    is_read_as_utc = source.clock == "utc" and not has_offsets
    is_misread = _is_named_local_time(column) and is_read_as_utc and len(other_zones) > 0
    message = Message(
        "In {source}, '{column}' is read as UTC, but participants are in {zones}.",
        source=name,
        column=column,
        zones=listing(other_zones, 3),
    )
    return Faults(is_misread, message, subject=name)


def _is_named_local_time(column: str) -> bool:
    """Return whether its words say local, and say more than a date: `localStartTime` does, and `local_day` does not."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", column)
    words = set(re.findall("[a-z]+", spaced.lower()))
    return bool(words & {"local", "localtime"}) and bool(words - {"local", "date", "day"})


@declare(
    stage="component",
    description="Decision points and steps are not at night, as they seem to be on the wrong clock.",
    remedy="Correct the source's 'clock'. If epochs or times marked Z hold a wall clock, add 'ignore_offset: true'.",
    applies=lambda study: (
        (study.sources.participants or study.sources.time_zones)
        and (study.summarized_sensors or study.viewed_component.form == "log")
    ),
)
def nights_quiet(name: str, clock: str, what: str, totals: np.ndarray) -> Faults:
    """Find a source whose participants are up at night, and would not be on the other clock.

    `totals` has the shape (2, participants). It holds how many steps or decision points, as `what` says, each has in
    the small hours: first as the times were read, and then on the other clock.
    """
    as_read, on_other_clock = totals
    restless = int((as_read > np.maximum(RESTLESS[what], RESTLESS_RATIO * on_other_clock)).sum())
    judged = int((totals.max(axis=0) > RESTLESS[what]).sum())
    if restless < max(FEWEST_RESTLESS, judged / 2):
        return Faults(0, subject=name)
    other_clock = "local" if clock == "utc" else "UTC"
    message = (
        f"In {name}, {counted(restless, 'participant')} have {what} between 1 and 5 at night, and would have next to "
        f"none if its times were {other_clock}."
    )
    return Faults(restless, message, subject=name)


@declare(
    stage="component",
    description="A component whose draws stand on another's decision points has their times of day.",
    remedy=(
        "If they were made later in the day, the effects across them are biased. Add the hour under the log's "
        "'columns', as in {drawn: \"date || ' 20:00'\"}, and give that as its 'time'. Use 00:01 if they did come first."
    ),
    applies=lambda study: study.viewed != MAIN and study.sources.decisions.time,
    forms=("log",),
)
def draws_timed(times: pl.Series, local_times: pl.Series, is_read_by_others: bool) -> Faults:
    """Find a log of bare dates, which are read as midnight in UTC or on the participant's clock."""
    has_only_dates = any(one.count() and (one == one.dt.truncate("1d")).all() for one in (times, local_times))
    message = "Every draw is at midnight, as if only its date were logged, so it is taken to precede all of that day."
    return Faults(bool(has_only_dates) and is_read_by_others, message)


def _away_from_utc(zones: pl.Series) -> pl.Series:
    return zones.filter(~zones.str.contains(_NAMES_OF_UTC)).unique().sort()
