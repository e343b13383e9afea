"""What a study's cron schedule means to Dagster."""

from datetime import timedelta

import dagster as dg

from dcee_pipeline.study.plan import DAILY


def schedule_fault(cron: str) -> str | None:
    """Return why Dagster does not accept this schedule, or None if it does."""
    try:
        dg.ScheduleDefinition(name="trial", job_name="trial", cron_schedule=cron)
    except dg.DagsterInvalidDefinitionError:
        return (
            f"Dagster does not accept the schedule '{cron}', and will use '{DAILY}'. Write days as 1 or Mon, and a "
            "date that exists."
        )
    return None


def freshness_policy(cron: str) -> dg.FreshnessPolicy:
    """Return the policy that a version is late six hours after the schedule's longest gap, and stale a day after it."""
    gap = timedelta(days=_longest_gap_days(cron))
    return dg.FreshnessPolicy.time_window(fail_window=gap + timedelta(days=1), warn_window=gap + timedelta(hours=6))


def _longest_gap_days(cron: str) -> int:
    """Return the most days that can pass between two ticks of the schedule, roughly."""
    date_fields = cron.split()[2:]  # a name such as @weekly has none
    day, month, weekday = [*date_fields, "*", "*", "*"][:3]
    if cron == "@yearly" or month != "*":
        return 366
    if cron == "@monthly" or day != "*":
        return 62  # a month may lack the 31st
    if "#" in weekday:  # the nth weekday of each month
        return 35
    return 7 if cron == "@weekly" or weekday != "*" else 1
