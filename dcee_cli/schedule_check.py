"""Asks Dagster whether it accepts a study's schedule, and loads it for that as seldom as possible."""

from importlib import metadata

from dcee_pipeline.store.cache import Cache, Draft
from dcee_pipeline.study.plan import DAILY


def schedule_fault(cron: str) -> str | None:
    """Return why Dagster refuses this schedule, or None if it accepts it."""
    if cron == DAILY:
        return None
    from assets_defs import schedules

    return schedules.schedule_fault(cron)


def remembered_schedule_fault(cron: str, cache: Cache) -> str | None:
    """Return the same from the cache, so that a run with no change need not load Dagster."""
    if cron == DAILY:
        return None
    return cache.get(_ask_dagster, cron, dagster_version=metadata.version("dagster")).record


def _ask_dagster(draft: Draft, cron: str, dagster_version: str) -> str | None:
    """The step whose record is the fault. The version is an input only so that it is part of the key."""
    return schedule_fault(cron)
