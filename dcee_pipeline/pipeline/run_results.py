"""The results of a run that has not been published yet. They equal those that its version will give."""

import polars as pl

from dcee_pipeline.features.decision_points import published
from dcee_pipeline.pipeline.study_run import Run
from dcee_pipeline.pipeline.version_tables import analysis_status, effect_tables
from dcee_pipeline.report.outcome_values import are_binary, values_of_outcome
from dcee_pipeline.report.result import Result, trial_is_interim
from dcee_pipeline.store.table_schemas import conformed


def result_of_run(run: Run, name: str) -> Result | None:
    """The analysis's result, or None while it is blinded, waiting or failed."""
    status = analysis_status(run, name)
    fit = run.deciding_fit(name) if status["status"] == "estimated" else None
    if fit is None:
        return None
    looks = run.looks.table if run.looks else conformed("looks")
    tables = effect_tables(run, name) | {"looks": run.looks.table_of(name) if run.looks else looks}
    further_checks = [check for other in run.further_components for check in other.checks()]
    return Result.of_study(
        run.study,
        status,
        table=tables.__getitem__,
        done=fit.record.done,
        checks=[
            *run.decision_point_checks(),
            *further_checks,
            *run.outcomes().record.checks,
            *run.analysis_checks(name),
        ],
        is_interim=_is_interim(run, looks),
    )


def outcome_is_binary(run: Run, analysis: str) -> bool:
    """Whether the analysis's outcome has values, and all are 0 or 1."""
    outcome = run.study.analyses[analysis].outcome
    points = published(run.component_of(analysis).sound_decision_points().scan("rows"))
    return are_binary(values_of_outcome(run.study, outcome, run.outcomes().scan("outcomes"), points))


def _is_interim(run: Run, looks: pl.DataFrame) -> bool:
    enrolled = run.roster.height
    finished = enrolled - len(run.standing.pending)
    return trial_is_interim(run.study, is_closed=run.is_closed, looks=looks, enrolled=enrolled, finished=finished)
