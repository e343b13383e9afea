"""Assembles a run's steps into the tables of a version."""

from dataclasses import asdict

import polars as pl

from dcee_pipeline.checks.identity_checks import UNKNOWN
from dcee_pipeline.features.decision_points import published
from dcee_pipeline.features.standing import is_among
from dcee_pipeline.features.timeline import AFTER_AS_OF, AFTER_CLOSE
from dcee_pipeline.ingest.rows.row_account import combined, counts, set_aside
from dcee_pipeline.internal_columns import FIRST_DAY, FOLLOW_UP_END, WITHDRAWAL_REASON, WITHDREW, ZONE
from dcee_pipeline.messages import Text
from dcee_pipeline.pipeline.anytime_intervals import with_anytime_intervals
from dcee_pipeline.pipeline.description_steps import description_tables
from dcee_pipeline.pipeline.families import with_holm
from dcee_pipeline.pipeline.locked_primaries import revisions_of
from dcee_pipeline.pipeline.study_run import Run
from dcee_pipeline.store.table_schemas import EFFECT_SCHEMAS, SCHEMAS, conformed
from dcee_pipeline.study.blinded_view import ignores_where, without_allocations, without_hidden_values


def version_tables(run: Run) -> dict[str, pl.DataFrame]:
    """Every table of the version that this run would publish."""
    return {name: table.collect() for name, table in lazy_tables(run).items()}


def lazy_tables(run: Run) -> dict[str, pl.LazyFrame]:
    """The same, but lazy, so that millions of decision points can go from the cache to a file without being held."""
    points = {}
    for steps in (run.main, *run.further_components):
        rows = published(steps.sound_decision_points().scan("rows"))
        points[steps.component.table] = without_allocations(steps.study, rows)
    statuses = [analysis_status(run, name) for name in run.study.analyses]
    tables = {
        "sensor_days": _sensor_days(run),
        **_all_effect_tables(run),
        "analyses": pl.DataFrame(statuses, SCHEMAS["analyses"]),
        "deviations": revisions_of(run).deviations,
        **run.outcomes().tables(),
        **run.variables().tables(),
        "participants": _participants(run),
        "checks": pl.DataFrame(run.checks(), SCHEMAS["checks"]),
        **account_tables(run),
    }
    tables |= description_tables(run, tables)
    tables["outcomes"] = without_hidden_values(run.study, tables["outcomes"])
    return points | {name: table.lazy() for name, table in tables.items()}


def _sensor_days(run: Run) -> pl.DataFrame:
    parts = [
        run.sensor_summary(sensor).table("days").with_columns(sensor=pl.lit(sensor), samples="count", total="sum")
        for sensor in run.study.sources.sensors
    ]
    return run.standing.without_upcoming(conformed("sensor_days", *parts))


def _all_effect_tables(run: Run) -> dict[str, pl.DataFrame]:
    """The tables of effects, each with the rows of every analysis."""
    by_analysis = [effect_tables(run, analysis) for analysis in run.study.analyses]
    tables = {name: conformed(name, *(own[name] for own in by_analysis)) for name in EFFECT_SCHEMAS}
    tables["averages"] = with_holm(run.study, tables["averages"])
    if run.looks:
        tables["looks"] = run.looks.table
    return tables


def effect_tables(run: Run, analysis: str) -> dict[str, pl.DataFrame]:
    """One analysis's part of each table of effects. They are empty while it is blinded, waiting or failed."""
    tables = {name: conformed(name) for name in EFFECT_SCHEMAS}
    entry = run.estimates(analysis)
    if entry is None or entry.record.waiting:
        return tables
    saved = {name: table.with_columns(analysis=pl.lit(analysis)) for name, table in entry.tables().items()}
    saved = with_anytime_intervals(run, analysis, saved)
    if run.looks and analysis in run.study.primary_analyses:
        saved["averages"] = run.looks.with_repeated_intervals(analysis, saved["averages"])
    return tables | {name: conformed(name, saved[name]) for name in EFFECT_SCHEMAS if name in saved}


def analysis_status(run: Run, name: str) -> dict[str, str | int | None]:
    """An analysis's row of the `analyses` table."""
    analysis = run.study.analyses[name]
    row: dict[str, str | int | None] = dict.fromkeys(SCHEMAS["analyses"])
    row |= {"analysis": name, "kind": analysis.kind, "outcome": analysis.outcome, "primary": analysis.primary}
    row["prespecified"] = revisions_of(run).registration(name).prespecified
    if fault := run.failure(name):
        return row | {"status": "failed", "message": str(fault)}
    entry = run.estimates(name)
    if entry and not entry.record.waiting:
        fit = entry.record
        counts = {"participants": fit.participants, "decision_points": fit.decision_points}
        return row | counts | {"status": "estimated", "scale": fit.scale, "notes": fit.notes}
    row |= asdict(run.selection(name).record)
    if entry:
        return row | {"status": "waiting", "message": entry.record.waiting}
    if ignores_where(run.study, name):
        row["notes"] = (
            "Its 'where' depends on earlier treatment or on the probability, so a blinded version counts its rows "
            "without it."
        )
    return row | {"status": "blinded"}


def run_messages(run: Run) -> list[Text]:
    """The messages whose text the `checks` and `analyses` tables hold, with their types."""
    messages: list[Text | None] = [check["typed_message"] for check in run.checks() if not check["passed"]]
    for name in run.study.analyses:
        messages.append(run.failure(name))
        if fit := run.estimates(name):
            messages += [fit.record.why_waiting, fit.record.notes]
    return [message for message in messages if message is not None]


def _participants(run: Run) -> pl.DataFrame:
    has_withdrawn = is_among(run.standing.withdrawn)
    by_calendar = pl.when(run.is_pending).then(pl.lit("pending")).otherwise(pl.lit("finished"))
    taking_part = run.roster.select(
        "participant",
        status=pl.when(has_withdrawn).then(pl.lit("withdrawn")).otherwise(by_calendar),
        reason=pl.when(has_withdrawn).then(WITHDRAWAL_REASON),
        withdrew=pl.when(has_withdrawn).then(WITHDREW),
        timezone=ZONE,
        first_day=FIRST_DAY,
        follow_up_end=pl.col(FOLLOW_UP_END).dt.replace_time_zone("UTC"),
    )
    excluded = pl.DataFrame({"participant": list(run.study.exclude), "reason": list(run.study.exclude.values())})
    return conformed("participants", taking_part, excluded.with_columns(status=pl.lit("excluded"))).sort("participant")


def account_tables(run: Run) -> dict[str, pl.DataFrame]:
    """`sources` and `set_aside`, which between them account for every row read."""
    sources = []
    set_aside_parts = []
    for name in run.study.sources.by_name():
        kept, repeats, rows_set_aside = _account(run, name)
        account = counts(name, run.sources.entry(name).record.rows_read, kept, repeats, rows_set_aside)
        sources.append(account | {"files": len(run.sources.files(name))})
        set_aside_parts.append(rows_set_aside)
    return {"sources": pl.DataFrame(sources, SCHEMAS["sources"]), "set_aside": combined(set_aside_parts)}


def _account(run: Run, source: str) -> tuple[int, int, pl.DataFrame]:
    """How many of a source's rows were kept and how many were repeats, and those that were set aside."""
    if source.startswith("sensors."):
        summary = run.sensor_summary(source.removeprefix("sensors."))
        return summary.record.rows_kept, summary.record.repeats, summary.table("set_aside")
    table = run.sources.table(source)
    if log := run.log_in(source):
        timeline = log.timeline()
        rows_set_aside = combined([table.table("set_aside"), timeline.table("set_aside")])
        return timeline.record.kept, timeline.record.repeats, rows_set_aside

    # The other sources have one row for each participant.
    if source == "participants":
        ids = run.standing.upcoming
        reason = AFTER_CLOSE if run.is_closed else AFTER_AS_OF
    else:
        ids = run.timeline().record.strangers.get(source, [])
        reason = UNKNOWN
    people = pl.DataFrame({"participant": ids}, {"participant": pl.String})
    people = people.with_columns(file=pl.lit(None, pl.String), line=pl.lit(None, pl.Int64))
    rows_set_aside = combined([table.table("set_aside"), set_aside(people, source, reason)])
    return table.record.rows_kept - len(ids), table.record.repeats, rows_set_aside
