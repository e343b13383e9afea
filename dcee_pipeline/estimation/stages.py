"""An analysis in two stages, of which the first can be stored as tables and used again."""

import polars as pl

from dcee_pipeline.estimation.analysis import Analysis, analysis_of
from dcee_pipeline.estimation.effect import Effect
from dcee_pipeline.estimation.learners.nuisance import Nuisance
from dcee_pipeline.estimation.linear_algebra import one_thread
from dcee_pipeline.estimation.options import EffectOptions
from dcee_pipeline.estimation.trial import Roles, Trial
from dcee_pipeline.parallel import MapTasks, map_on_all_cores

Tables = dict[str, pl.DataFrame]


def predict_nuisance(
    data: pl.DataFrame, outcome: str | Roles, options: EffectOptions, map_tasks: MapTasks = map_on_all_cores
) -> Tables:
    """Fit the first stage, and return it as tables. There are none if the estimator has no such stage."""
    analysis = analysis_of(options)
    with one_thread():
        trial = analysis.read(data, Roles.of(outcome))
        nuisance = analysis.predict(trial, map_tasks)
        return {} if nuisance is None else nuisance.as_tables()


def restore_nuisance(analysis: Analysis, trial: Trial, tables: Tables | None) -> Nuisance | None:
    """Return the first stage from the tables that `predict_nuisance` gave for this trial."""
    if not tables:
        return None
    return Nuisance.from_tables(analysis.estimator.modelled_rows(analysis, trial), tables)


def estimate_effect(
    data: pl.DataFrame, outcome: str | Roles, options: EffectOptions, first_stage: Tables | None = None
) -> Effect:
    """Estimate the effect from the tables that `predict_nuisance` gave."""
    analysis = analysis_of(options)
    with one_thread():
        trial = analysis.read(data, Roles.of(outcome))
        return analysis.estimate(trial, restore_nuisance(analysis, trial, first_stage))
