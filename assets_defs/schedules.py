"""What a study's cron schedule means to Dagster."""

from datetime import datetime, timedelta
from functools import cache
from itertools import pairwise

import dagster as dg

from dcee_pipeline.study.plan import DAILY

_NAMED_SCHEDULES = {"@hourly": "0 * * * *", "@daily": "0 0 * * *", "@weekly": "0 0 * * 0", "@monthly": "0 0 1 * *"}
_DAY = timedelta(days=1)
_CALENDAR_CYCLE = timedelta(days=30 * 365)  # dates fall on the same weekdays every 28 years
_START = datetime(2001, 1, 1)


def schedule_fault(cron: str) -> str | None:
    """Return why Dagster does not accept this schedule, or None if it does."""
    try:
        dg.ScheduleDefinition(name="trial", job_name="trial", cron_schedule=cron)
        _longest_gap(cron)  # a date such as 31 April is refused only when its ticks are sought
    except (dg.DagsterInvalidDefinitionError, ValueError):
        return (
            f"Dagster does not accept the schedule '{cron}', and will use '{DAILY}'. Write days as 1 or Mon, and a "
            "date that exists."
        )
    return None


def freshness_policy(cron: str) -> dg.FreshnessPolicy:
    """Return the policy that a version is late six hours after the schedule's longest gap, and stale a day after it."""
    gap = _longest_gap(cron)
    return dg.FreshnessPolicy.time_window(fail_window=gap + _DAY, warn_window=gap + timedelta(hours=6))


@cache
def _longest_gap(cron: str) -> timedelta:
    """Return the longest time between two ticks. Days and times are listed apart, as together they can be millions."""
    minute, hour, *date_fields = _NAMED_SCHEDULES.get(cron, cron).split()
    times = [tick for tick in _ticks(f"{minute} {hour} * * *", 3 * _DAY) if tick < _START + _DAY]
    is_every_day = set(date_fields) == {"*"}
    days = _ticks(f"0 0 {' '.join(date_fields)}", 3 * _DAY if is_every_day else _CALENDAR_CYCLE)
    between_days = max(_gaps(days), default=_CALENDAR_CYCLE)
    overnight = between_days - (times[-1] - times[0])
    return max([overnight, *_gaps(times)])


def _ticks(cron: str, span: timedelta) -> list[datetime]:
    """Return the ticks in the span but its last, as Dagster reads the cron. Only its partitions list them publicly."""
    windows = dg.TimeWindowPartitionsDefinition(start=_START, fmt="%Y-%m-%dT%H:%M", cron_schedule=cron)
    return [datetime.fromisoformat(key) for key in windows.get_partition_keys(current_time=_START + span)]


def _gaps(ticks: list[datetime]) -> list[timedelta]:
    return [later - earlier for earlier, later in pairwise(ticks)]
