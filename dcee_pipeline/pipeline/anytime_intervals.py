"""Decides what each analysis's anytime-valid interval counts, and adds that interval to its tables."""

from dataclasses import asdict
from typing import Any

import polars as pl

from dcee_pipeline.estimation.inference.anytime_valid import FEWEST_PARTICIPANTS, ConfidenceSequence
from dcee_pipeline.pipeline.study_run import Run
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.value_types import counts_from_end

ANYTIME_TABLES = ("estimates", "averages")


def with_anytime_intervals(run: Run, name: str, tables: dict[str, pl.DataFrame]) -> dict[str, pl.DataFrame]:
    """Return an analysis's tables, with its anytime-valid intervals if it has any."""
    sequence = _sequence_of(run, name)
    if sequence is None:
        return tables
    tables = dict(tables)
    analysis = run.study.analyses[name]
    for table in ANYTIME_TABLES:
        low, high = sequence.interval(tables[table], analysis.level, analysis.has_fieller_intervals)
        tables[table] = tables[table].with_columns(anytime_low=low, anytime_high=high)
    return tables


def confidence_sequences(run: Run) -> dict[str, ConfidenceSequence]:
    """Return the sequence of each analysis that has anytime-valid intervals."""
    return {name: sequence for name in run.study.analyses if (sequence := _sequence_of(run, name))}


def sequence_records(run: Run) -> dict[str, dict[str, Any]]:
    """Return the same, as the manifest holds them."""
    return {name: asdict(sequence) for name, sequence in confidence_sequences(run).items()}


def _sequence_of(run: Run, name: str) -> ConfidenceSequence | None:
    planned_participants = run.study.planned_participants
    entry = run.estimates(name)
    if not planned_participants or entry is None or entry.record.waiting:
        return None
    fit = entry.record
    # A sequential analysis has participants with no outcome, who do not count here.
    with_outcome = min(fit.participants, run.analysis_rows(name).record.participants)
    if min(fit.units, with_outcome) < FEWEST_PARTICIPANTS:
        return None
    if run.study.is_distal(name) or _logs_are_whole(run, planned_participants):
        return ConfidenceSequence("participants", with_outcome, planned_participants)
    points_each = planned_points(run.study, name)
    if points_each is None:
        return ConfidenceSequence("participants, widened", with_outcome, planned_participants)
    return ConfidenceSequence("decision points", fit.decision_points, planned_participants * points_each)


def _logs_are_whole(run: Run, planned_participants: int) -> bool:
    """Return whether the trial is over. With no `follow_up` nobody is pending, yet any log may still grow."""
    if run.is_closed:
        return True
    has_enrolled_all = run.roster.height >= planned_participants
    return has_enrolled_all and run.study.follow_up is not None and not run.standing.pending


def planned_points(study: Study, name: str) -> int | None:
    """Return how many decision points the plan gives an analysis from each participant, or None if it does not say."""
    analysis = study.analyses[name]
    # No plan says how many points will meet a condition, and a range that counts from the end moves as a log grows.
    if analysis.where or counts_from_end(analysis):
        return None
    component = study.component_of(name)
    if component.form == "once":
        return 1
    per_day = component.log.per_day
    last_point = per_day * study.follow_up.days if per_day and study.follow_up else None
    if analysis.decisions:
        first, last = analysis.decisions
    elif analysis.days and per_day:
        first_day, last_day = analysis.days
        first = (first_day - 1) * per_day + 1
        last = last_day * per_day
    else:
        return last_point
    count = min(last, last_point or last) - first + 1
    return count if count > 0 else None
