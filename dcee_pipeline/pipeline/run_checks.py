"""The checks that belong to no one step, as they need several sources, the time of the run, or the store."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import polars as pl

from dcee_pipeline.checks.analysis_checks import outcome_observed
from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.checks.clock_checks import calendar_is_local, local_times_declared, offsets_match_zone
from dcee_pipeline.checks.component_checks import checks_of
from dcee_pipeline.checks.conduct_checks import no_open_versions
from dcee_pipeline.checks.dropout_checks import dropout_check, leaving_p_value
from dcee_pipeline.checks.identity_checks import EXCLUDED, UNKNOWN, identity_checks
from dcee_pipeline.checks.source_checks import freshness, keeps_up_with_log
from dcee_pipeline.checks.source_records import LoggedOffset
from dcee_pipeline.errors import StoreError
from dcee_pipeline.features.standing import is_among
from dcee_pipeline.features.timeline import Timeline
from dcee_pipeline.ingest.times.time_zones import Zones
from dcee_pipeline.internal_columns import FILE, micros
from dcee_pipeline.messages import Message
from dcee_pipeline.pipeline.analysis_rows import MODEL_COLUMNS, AnalysisRows, may_yet_arrive
from dcee_pipeline.pipeline.source_steps import SourceSteps
from dcee_pipeline.samples.sensor_windows import SensorSummary
from dcee_pipeline.store.cache import Entry
from dcee_pipeline.store.store import Store
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.source_keys import EventSource

_USUAL_INTERVALS = 1.5  # how many of them a component's log may be quiet for, so that a weekly one need not say so


def id_checks(
    study: Study, sources: SourceSteps, timelines: dict[str, Timeline], sensors: list[SensorSummary]
) -> list[Check]:
    """Return the checks of the ids that any step set aside. `timelines` has each log's, by its source."""
    tables = [sources.optional("participants"), *map(sources.table, timelines), *sources.surveys().values()]
    tallies = [timeline.ids for timeline in timelines.values()]
    tallies += [table.record.ids for table in tables if table]
    tallies += [sensor.ids for sensor in sensors]
    tallies += [{UNKNOWN: dict.fromkeys(ids, 1), EXCLUDED: {}} for ids in timelines["decisions"].strangers.values()]
    return identity_checks(study, tallies)


def freshness_checks(study: Study, sources: SourceSteps, expected: pl.DataFrame, now: int) -> Iterator[Check]:
    """Check each source of events that can be tested. `expected` is the roster of those who may still send rows."""
    for name, source in study.sources.by_name().items():
        if not isinstance(source, EventSource) or "time" not in source.roles:
            continue
        newest = sources.newest_row(name, now)
        states_limit = "quiet_after" in source.model_fields_set
        if name.startswith("components.") and not states_limit:
            longest_pause = _USUAL_INTERVALS * _usual_interval(sources.table(name), now)
            source = source.model_copy(update={"quiet_after": max(source.quiet_after, longest_pause)})
        if study.follow_up or states_limit:
            yield freshness(study, name, source, newest, roster=expected, now=now)
            continue
        # Only the decision log says that the trial went on. It can show that a sensor died, but not that it is alive.
        behind = keeps_up_with_log(name, source, newest, sources.newest_row("decisions", now))
        if not behind["passed"]:
            yield behind


def _usual_interval(log: Entry, now: int) -> timedelta:
    """Return the median time from one of a participant's rows to the next, up to `now`. It is 0 if there is none."""
    times = log.scan("rows").select("participant", time=micros("time")).filter(pl.col("time") <= now).unique()
    intervals = times.sort("participant", "time").select(pl.col("time").diff().over("participant"))
    return timedelta(microseconds=intervals.median().collect().item() or 0)


def end_of_logs(study: Study, sources: SourceSteps, now: int) -> datetime | None:
    """Return the time of the latest event in any source, if they have times."""
    last_times = {name: sources.entry(name).record.last_time for name in study.sources.by_name()}
    # One device with a wrong clock must not vouch for every date, so only the decision log may end after `now`.
    ends = [time for name, time in last_times.items() if time and (name == "decisions" or time <= now)]
    return datetime.fromtimestamp(max(ends) // 1_000_000, UTC) if ends else None


def clock_checks(study: Study, sources: SourceSteps, zones: Zones, roster: pl.DataFrame) -> Iterator[Check]:
    """Check the plan's expressions and each source's times against the participants' time zones."""
    zone_names = zones.spells["zone"]
    yield calendar_is_local(study, zone_names)
    for name, source in study.sources.by_name().items():
        offsets = sources.entry(name).record.offsets
        if isinstance(source, EventSource):
            yield local_times_declared(name, source, has_offsets=bool(offsets), zones=zone_names)
        if offsets:
            logged = _offsets_table(offsets).join(roster, on="participant", how="semi")
            expected = zones.offsets(logged["participant"], logged["time"])
            yield offsets_match_zone(name, logged.with_columns(expected=expected))


def _offsets_table(offsets: list[LoggedOffset]) -> pl.DataFrame:
    """Return a row for the first time, and one for the last, at which each participant logged each offset."""
    rows = []
    for participant, offset, first_time, last_time in offsets:
        rows.append((participant, offset, first_time))
        rows.append((participant, offset, last_time))
    schema = {"participant": pl.String, "offset": pl.Int64, "time": pl.Int64}
    return pl.DataFrame(rows, schema, orient="row").cast({"time": pl.Datetime("us")})


def blinding_check(store: Store) -> Check:
    """Check that no version in a blinded study's store has estimates."""
    with_estimates = []
    for version in store.versions():
        # Damage is for `dcee verify` to report.
        with suppress(StoreError, KeyError):
            if not version.manifest["blinded"] and version.table("estimates").height:
                with_estimates.append(version.number)
    return no_open_versions(with_estimates)


def component_dropout_checks(study: Study, name: str, points: Entry, outcomes: Entry) -> list[Check]:
    """Test whether lacking a distal analysis's outcome follows its own component's treatment.

    The outcome's own step has made this test of the main component. Only the first analysis that needs it makes it.
    """
    outcome = study.analyses[name].outcome
    if name != next(other for other, keys in study.view_of(name).analyses.items() if keys.outcome == outcome):
        return []
    statuses = outcomes.table("outcomes").filter(outcome=outcome)
    finished = statuses.filter(pl.col("status") != "pending")["participant"].to_list()
    missing = statuses.filter(status="missing")["participant"].to_list()
    p_value = None
    if 0 < len(missing) < len(finished):
        logged = points.table("rows", [*MODEL_COLUMNS, FILE]).drop_nulls(FILE).filter(is_among(finished))
        p_value = leaving_p_value(logged, missing)
    result = dropout_check(outcome, pl.DataFrame({"p_value": [p_value]}), len(missing))
    return checks_of(study.component_of(name), [result])


def confounded_moderators(view: Study, name: str, points: Entry) -> list[Message]:
    """Return a warning for each other component's draw that moderates an analysis, though its probability varies."""
    analysis = view.analyses[name]
    named = analysis.moderator_columns().union(analysis.subgroups)
    moderators = {view.analysed_columns(name).get(column, column) for column in named}
    warnings = []
    for column, other in view.other_components.items():
        if column not in moderators or other.name in analysis.across:
            continue
        probabilities = points.table("rows", [f"{column}.{key}" for key in other.log.probabilities])
        if any(probability.drop_nulls().n_unique() > 1 for probability in probabilities):
            template = (
                "The moderator '{column}' is a draw whose probability varies, so its terms also reflect whatever that "
                "probability follows. For the effect at each of its settings, use 'across: {component}'."
            )
            warnings.append(Message(template, column=other.name, component=other.name))
    return warnings


def missing_outcome_check(study: Study, name: str, rows: Entry[AnalysisRows], pending: list[str]) -> Check:
    """Count how much of an analysis's outcome is missing, but for what the `pending` participants may yet send."""
    roles = rows.record.roles
    outcome = study.analyses[name].outcome
    table = rows.scan("rows")
    is_missing = pl.col(roles.outcome).is_null()
    if study.is_distal(name):
        finished = table.filter(~is_among(pending)).select("participant", is_missing=is_missing).unique().collect()
        # Those who withdraw finish first, so among the finished alone a young trial would seem to lose nearly everyone.
        total = finished.height + len(pending)
        return outcome_observed(name, outcome, int(finished["is_missing"].sum()), total, unit="participant")

    is_counted = (pl.col("eligible") == 1) & ~may_yet_arrive(roles.outcome, pending)
    if roles.not_due:
        is_counted &= pl.col(roles.not_due) == 0
    if roles.analysed:
        is_counted &= pl.col(roles.analysed)
    missing, total = table.filter(is_counted).select(is_missing.sum(), pl.len()).collect().row(0)
    return outcome_observed(name, outcome, missing, total, unit="eligible decision point")
