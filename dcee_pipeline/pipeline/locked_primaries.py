"""Keeps the first lock's primary analyses in the results, after the plan has changed or dropped them."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import polars as pl

from dcee_pipeline.checks.catalogue import require_passed
from dcee_pipeline.errors import DataError, PlanError, StoreError
from dcee_pipeline.pipeline.study_run import Run
from dcee_pipeline.store.ledger import Lock
from dcee_pipeline.store.plan_revisions import Revisions
from dcee_pipeline.store.table_schemas import conformed
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.plan_comparison import PlanComparison, same_analyses
from dcee_pipeline.study.plan_entries import DATA_HANDLING, LAYOUT_KEYS, TIME_ZONES, Place, sources_of
from dcee_pipeline.study.source_keys import DecisionSource

_GROUPS_OF_SOURCES = ("components", "surveys", "sensors")
_RECORDED_COLUMNS = ("effect", "estimate", "std_error", "conf_low", "conf_high", "p_value", "participants")


def revisions_of(run: Run) -> Revisions:
    """Return how the run's plan stands to the locks, which include the one that the run is to make."""
    revisions = Revisions.of(run.ledger, run.steps.study_file.written)
    if run.lock is None:
        return revisions
    own_lock = Lock(
        name=run.lock,
        as_of=run.steps.as_of.isoformat(),
        blinded=run.study.blinded,
        plan=revisions.plan,
        reason=run.reason,
    )
    return replace(revisions, ledger=run.ledger.including([own_lock]))


def locked_primary_records(run: Run) -> dict[str, dict[str, Any]]:
    """Return the average effects of each locked primary analysis that the plan has lost, as the manifest holds them.

    They are from this run's data if its logs still allow. Otherwise they are from the `lock` that last had them.
    """
    revisions = revisions_of(run)
    comparison = revisions.since_first_lock
    if run.study.blinded or comparison is None:
        return {}
    records = {}
    for name, present_name in revisions.displaced_primaries.items():
        if present_name is not None:
            continue
        averages = _refitted(run, comparison, name)
        lock = None
        if averages is None:
            lock, averages = _last_locked(run, name)
        if averages.height:
            effects = conformed("averages", averages).select(_RECORDED_COLUMNS).fill_nan(None)
            records[name] = {"lock": lock, "effects": effects.to_dicts()}
    return records


def refitted_effects(records: dict[str, dict[str, Any]]) -> pl.DataFrame:
    """Return those of the records that are from their own version's data, as rows of `averages`."""
    refitted = {name: record["effects"] for name, record in records.items() if record["lock"] is None}
    rows = [effect | {"analysis": name} for name, effects in refitted.items() for effect in effects]
    return conformed("averages", pl.DataFrame(rows))


def _refitted(run: Run, comparison: PlanComparison, name: str) -> pl.DataFrame | None:
    """Return the `averages` of a locked analysis on this run's files, or None if they cannot give it."""
    locked_plan = _plan_of_one(comparison, name)
    present_places = {earlier: later for later, earlier in comparison.earlier_sources.items()}
    present_places[TIME_ZONES] = TIME_ZONES
    study = _on_present_data(locked_plan, run.study, present_places)
    if study is None:
        return None
    locked = Run(replace(run.steps, study_file=replace(run.steps.study_file, study=study), entries={}))
    for place in sources_of(study):
        present = present_places[place]
        locked.sources.found[".".join(place[1:])] = run.sources.files(".".join(present[1:]))
        if place[1] == "sensors" and study.sources.sensors[place[2]].deleted:
            locked.sources.found[f"deleted.{place[2]}"] = run.sources.files(f"deleted.{present[2]}")
    try:
        for source in study.sources.by_name():
            require_passed(locked.sources.entry(source).record.checks)
        require_passed([*locked.outcomes().record.checks, *locked.analysis_rows(name).record.checks])
        fit = locked.estimates(name)
    except (DataError, PlanError):
        return None
    return None if fit is None or fit.record.waiting else fit.table("averages")


def _plan_of_one(comparison: PlanComparison, name: str) -> Study:
    """Return the earlier plan with one analysis and only what it uses, since the logs may have lost the rest."""
    study = comparison.earlier
    used = comparison.earlier_inputs(name)

    def used_of(section: dict[str, Any], *place: str) -> dict[str, Any]:
        return {key: value for key, value in section.items() if (*place, key) in used}

    sections = ("features", "eligibility", "outcomes", "proximal_outcomes", "analyses")
    sources: dict[str, Any] = {key: used_of(getattr(study.sources, key), "sources", key) for key in _GROUPS_OF_SOURCES}
    update: dict[str, Any] = {key: used_of(getattr(study, key), key) for key in sections}

    # These declarations name columns too.
    trimmed = study.model_copy(update=update | {"sources": study.sources.model_copy(update=sources)})
    declarations = ("sources.decisions.known_after", "sources.participants.baseline")
    columns = {column for place, column in trimmed.uses() if place not in declarations}

    def with_used_delays(log: DecisionSource) -> DecisionSource:
        delays = {column: delay for column, delay in log.known_after.items() if column in columns}
        return log.model_copy(update={"known_after": delays})

    sources["decisions"] = with_used_delays(study.sources.decisions)
    for component, keys in sources["components"].items():
        if isinstance(keys, DecisionSource):
            sources["components"][component] = with_used_delays(keys)
    people = study.sources.participants
    if people and people.baseline:
        baseline = tuple(column for column in people.baseline if column in columns)
        sources["participants"] = people.model_copy(update={"baseline": baseline})
    return trimmed.model_copy(update={"sources": study.sources.model_copy(update=sources)})


def _on_present_data(locked: Study, present: Study, present_places: dict[Place, Place]) -> Study | None:
    """Return the locked plan with today's files and exclusions, or None if one of its sources is no longer read."""
    present_sources = sources_of(present)
    update: dict[str, Any] = {group: dict(getattr(locked.sources, group)) for group in _GROUPS_OF_SOURCES}
    update["time_zones"] = present.sources.time_zones
    for place, source in sources_of(locked).items():
        if place == TIME_ZONES:
            continue
        if present_places.get(place) not in present_sources:
            return None
        today = present_sources[present_places[place]]
        if source.database and today.database and source.database.query != today.database.query:
            return None
        keys = [key for key in (*LAYOUT_KEYS, *DATA_HANDLING, "database") if key in type(source).model_fields]
        moved = source.model_copy(update={key: getattr(today, key) for key in keys})
        if place[1] in _GROUPS_OF_SOURCES:
            update[place[1]][place[2]] = moved
        else:
            update[place[1]] = moved
    conduct = {"exclude": present.exclude, "closed": present.closed, "blinded": False, "monitoring": None}
    return locked.model_copy(update=conduct | {"sources": locked.sources.model_copy(update=update)})


def _last_locked(run: Run, name: str) -> tuple[str | None, pl.DataFrame]:
    """Return the last lock by the as-of time to estimate one of the first lock's analyses, and its `averages`."""
    first, *_ = run.ledger.locks
    for lock in reversed(run.ledger.locks):
        names = [later for later, earlier in same_analyses(first.plan, lock.plan).items() if earlier == name]
        # A lock whose folder is lost or damaged is passed over.
        with suppress(StoreError):
            version = run.steps.store.version(lock.version)
            if names and version.as_of <= run.steps.as_of:
                averages = version.table("averages").filter(analysis=names[0])
                if averages.height:
                    return lock.name, averages
    return None, conformed("averages")
