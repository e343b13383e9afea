"""Warns when a source has gone quiet while it should still be growing."""

from datetime import UTC, datetime

import polars as pl

from dcee_pipeline.checks import Check, check
from dcee_pipeline.features.timeline import LAST_DAY_END, micros
from dcee_pipeline.ingest.participants import FIRST_DAY
from dcee_pipeline.study.fields import microseconds
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.sources import EventSource


def freshness(
    study: Study, name: str, source: EventSource, last_time: int | None, roster: pl.DataFrame, now: int
) -> Check:
    quiet_since = now - microseconds(source.quiet_after)
    if study.follow_up:
        began = pl.col(FIRST_DAY).cast(pl.Datetime("us")).dt.epoch("us") < quiet_since
        expected = roster.filter(began & (micros(LAST_DAY_END) > now)).height > 0
    else:
        expected = "quiet_after" in source.model_fields_set  # nothing else says that the trial is still running
    has_times = "time" in source.roles
    is_quiet = expected and has_times and (last_time is None or last_time < quiet_since)
    since = f" after {datetime.fromtimestamp(last_time / 1e6, UTC):%Y-%m-%d %H:%M} UTC" if last_time else ""
    return check("source_fresh", is_quiet, f"The source {name} has gone quiet: it has no row{since}.", name)
