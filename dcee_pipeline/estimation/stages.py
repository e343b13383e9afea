"""The estimators as the pipeline calls them, on a table with the standard column names.

`predict_nuisance` and then `estimate_effect` give exactly what `dcee()` gives. The checks of the log that `dcee()`
adds are the pipeline's own data checks there.
"""

import polars as pl

from dcee_pipeline.estimation.distal import fit_distal
from dcee_pipeline.estimation.fit import Fit
from dcee_pipeline.estimation.linear_algebra import one_thread
from dcee_pipeline.estimation.nuisance import Nuisance, fit_nuisance
from dcee_pipeline.estimation.options import DistalOptions, ProximalOptions
from dcee_pipeline.estimation.proximal import fit_proximal
from dcee_pipeline.estimation.trial import Roles, read_trial
from dcee_pipeline.parallel import MapTasks


def predict_nuisance(
    data: pl.DataFrame, outcome: str, options: DistalOptions, map_tasks: MapTasks = map
) -> dict[str, pl.DataFrame]:
    """Stage 1, as the tables "predictions" and "summary"."""
    with one_thread():
        nuisance = fit_nuisance(read_trial(data, Roles(outcome), options, distal=True).observed(), options, map_tasks)
        return {"predictions": nuisance.predictions, "summary": nuisance.summary}


def estimate_effect(data: pl.DataFrame, outcome: str, options: DistalOptions, nuisance: dict[str, pl.DataFrame]) -> Fit:
    """Stage 2, from the tables of `predict_nuisance`."""
    with one_thread():
        trial = read_trial(data, Roles(outcome), options, distal=True)
        fitted = Nuisance.from_predictions(trial.observed(), nuisance["predictions"], options.repeats)
        return fit_distal(trial, options, fitted)


def estimate_proximal(data: pl.DataFrame, outcome: str, options: ProximalOptions) -> Fit:
    with one_thread():
        return fit_proximal(read_trial(data, Roles(outcome), options, distal=False), options)
