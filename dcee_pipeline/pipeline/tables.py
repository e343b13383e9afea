"""Assembles a run's steps into the tables of a version."""

import shutil
from pathlib import Path

import polars as pl

from dcee_pipeline.cache import Entry
from dcee_pipeline.features.decision_points import published
from dcee_pipeline.features.timeline import FOLLOW_UP_END
from dcee_pipeline.ingest.accounting import combined, counts
from dcee_pipeline.ingest.participants import FIRST_DAY, ZONE
from dcee_pipeline.pipeline.run import Run
from dcee_pipeline.results.schemas import EFFECT_SCHEMAS, SCHEMAS, conformed
from dcee_pipeline.results.table_files import write_arrow


def version_tables(run: Run) -> dict[str, pl.DataFrame]:
    return _large_tables(run) | _small_tables(run)


def write_tables(run: Run, folder: Path) -> None:
    """Each of `version_tables` as an Arrow file."""
    for path in large_table_files(run).folder.glob("*.arrow"):
        shutil.copyfile(path, folder / path.name)
    _write(_small_tables(run), folder)


def large_table_files(run: Run) -> Entry:
    """A step of its own, as these need no estimate and can be compressed during the fits."""
    entries = [run.sound_decision_points(), *map(run.sensor_summary, run.study.sources.sensors)]
    return run.steps.run(
        "large tables",
        lambda: ([entry.digest for entry in entries], list(run.study.sources.sensors)),
        lambda draft: _write(_large_tables(run), draft.folder),
    )


def _write(tables: dict[str, pl.DataFrame], folder: Path) -> None:
    for name, table in tables.items():
        with (folder / f"{name}.arrow").open("wb") as file:
            write_arrow(table, file)


def _large_tables(run: Run) -> dict[str, pl.DataFrame]:
    days = (
        run.sensor_summary(sensor).table("days").with_columns(sensor=pl.lit(sensor), samples="count", total="sum")
        for sensor in run.study.sources.sensors
    )
    return {
        "decision_points": published(run.sound_decision_points().table("rows")),
        "sensor_days": conformed("sensor_days", *days),
    }


def _small_tables(run: Run) -> dict[str, pl.DataFrame]:
    effects = [effect_tables(run, name) for name in run.study.analyses]
    return {
        **{name: conformed(name, *(tables[name] for tables in effects)) for name in EFFECT_SCHEMAS},
        "analyses": pl.DataFrame([analysis_status(run, name) for name in run.study.analyses], SCHEMAS["analyses"]),
        **run.outcomes().tables(),
        "participants": _participants(run),
        "checks": pl.DataFrame(run.checks(), SCHEMAS["checks"]),
        **account_tables(run),
    }


def effect_tables(run: Run, analysis: str) -> dict[str, pl.DataFrame]:
    entry = run.estimates(analysis)
    saved = {
        name: table.with_columns(analysis=pl.lit(analysis)) for name, table in (entry.tables() if entry else {}).items()
    }
    if entry and saved and run.study.planned_participants:
        from dcee_pipeline.estimation.sequential import anytime_multiplier

        level = run.study.analyses[analysis].level
        multiplier = anytime_multiplier(entry.facts["participants"], run.study.planned_participants, level)
        reach = pl.col("std_error") * pl.lit(multiplier, pl.Float64)
        for name in ("estimates", "averages"):
            saved[name] = saved[name].with_columns(
                anytime_low=pl.col("estimate") - reach, anytime_high=pl.col("estimate") + reach
            )
    return {name: conformed(name, saved[name]) if name in saved else conformed(name) for name in EFFECT_SCHEMAS}


def analysis_status(run: Run, name: str) -> dict[str, str | int | None]:
    analysis, entry = run.study.analyses[name], run.estimates(name)
    facts = run.analysis_rows(name).facts | (entry.facts if entry else {})
    return {
        "analysis": name,
        "kind": analysis.kind,
        "outcome": analysis.outcome,
        "status": "blinded" if entry is None else "waiting" if facts["waiting"] else "estimated",
        "message": facts.get("waiting"),
        "participants": facts["participants"],
        "decision_points": facts["decision_points"],
    }


def _participants(run: Run) -> pl.DataFrame:
    taking_part = run.roster.select(
        "participant",
        status=pl.when(run.is_pending).then(pl.lit("pending")).otherwise(pl.lit("finished")),
        timezone=ZONE,
        first_day=FIRST_DAY,
        follow_up_end=pl.col(FOLLOW_UP_END).dt.replace_time_zone("UTC"),
    )
    excluded = pl.DataFrame({"participant": list(run.study.exclude), "reason": list(run.study.exclude.values())})
    return conformed("participants", taking_part, excluded.with_columns(status=pl.lit("excluded"))).sort("participant")


def account_tables(run: Run) -> dict[str, pl.DataFrame]:
    log, timeline = run.sources.entry("decisions"), run.timeline()
    aside = combined([log.table("set_aside"), timeline.table("set_aside")])
    rows = {
        "decisions": counts(
            "decisions", log.facts["rows_read"], timeline.facts["kept"], timeline.facts["repeats"], aside
        )
    }
    others = [
        entry for entry in (run.sources.participants(), *map(run.sensor_summary, run.study.sources.sensors)) if entry
    ]
    rows |= {entry.facts["counts"]["source"]: entry.facts["counts"] for entry in others}
    listed = [rows[name] | {"files": len(run.sources.files(name))} for name in run.study.sources.by_name()]
    return {
        "sources": pl.DataFrame(listed, SCHEMAS["sources"]),
        "set_aside": combined([aside, *(entry.table("set_aside") for entry in others)]),
    }
