"""The columns z of the imputation model. They hold every comparison that the analysis makes, or it would be diluted.

With the predictors g, the moderators f, the time weights ω, each setting's ρ and W = I (A − p) / (p (1 − p)):

proximal:   z = (h, A h),   h = (g, f, 1(ρ > 0) f)         each eligible row, weighted by 1 / P(its draws)
distal:     z = (mean g, mean f, Σ I (A − p) f, Σ ω ρ W f, Σ (ρ − 1) f)      each participant

The weights, and the sums with W, keep a wrong model from bringing back the confounding of a probability that varies.
"""

import numpy as np

from dcee_pipeline.errors import TooFewParticipantsError, warn
from dcee_pipeline.estimation.across import Settings
from dcee_pipeline.estimation.data_support import SparseDataError
from dcee_pipeline.estimation.formulas.design_matrix import learn_design
from dcee_pipeline.estimation.formulas.terms import read_formula
from dcee_pipeline.estimation.linear_algebra import Rotation, orthonormalize
from dcee_pipeline.estimation.missing_outcomes.outcome_draws import Cases
from dcee_pipeline.estimation.trial import Trial


def decision_point_cases(trial: Trial, predictors: np.ndarray, moderators: str) -> Cases:
    """Return a case for each of a trial's rows, which are all eligible. `predictors` is g, as (rows, columns)."""
    features = _moderator_columns(trial, moderators)
    compared = [np.ones((len(features), 1)), features]
    compared += [features * (of_setting > 0)[:, None] for of_setting in _setting_weights(trial)]
    arm = trial.treatment.astype(np.int64)
    weights = sum(trial.followed(number) for number in range(len(trial.arms)))
    for draw in trial.draws:
        weights = weights * np.max([draw.followed(number) for number in range(len(draw.arms))], axis=0)

    def in_each_arm(columns: np.ndarray) -> np.ndarray:
        return np.hstack([columns, *(columns * is_assigned[:, None] for is_assigned in trial.assigned[1:])])

    design = _design(in_each_arm(np.hstack(compared)), in_each_arm(predictors), trial.outcome, "decision point")
    unit = trial.by_row(trial.place_among(trial.units))
    return Cases(design, trial.outcome, np.asarray(weights), unit, arm)


def participant_cases(trial: Trial, predictors: np.ndarray, moderators: str, time_weights: np.ndarray) -> Cases:
    """Return a case for each participant. `predictors` is g, as (rows, columns)."""
    count = len(trial.ids)
    features = _moderator_columns(trial, moderators)
    contrasts = trial.contrasts * time_weights
    multipliers = list(contrasts)
    for weights in _setting_weights(trial):
        multipliers += [weights - 1, *(weights * contrasts)]
    compared = np.hstack([np.ones((count, 1)), *(trial.totals(features * row[:, None]) for row in multipliers)])
    means = trial.totals(np.hstack([predictors, features])) / np.bincount(trial.member)[:, None]
    flips = [trial.totals(features * row[:, None]) for row in trial.flips]
    outcome = trial.outcome[trial.starts]
    design = _design(compared, np.hstack([means, *flips]), outcome, "participant")
    return Cases(design, outcome, np.ones(count), trial.place_among(trial.units), np.zeros(count, dtype=np.int64))


def _moderator_columns(trial: Trial, formula: str) -> np.ndarray:
    design, blocks = learn_design(read_formula(formula), trial.table, trial.refuse, moderators=True)
    return design.matrix(blocks, len(trial.member))


def _setting_weights(trial: Trial) -> list[np.ndarray]:
    """Return each setting's ρ, if the effect is estimated across other components."""
    return [setting.weights for setting in Settings(trial, trial.eligible).each] if trial.draws else []


def _design(compared: np.ndarray, predictors: np.ndarray, outcome: np.ndarray, case: str) -> np.ndarray:
    """Return both sets of columns, orthonormal over the recorded cases. Those cases must tell `compared` apart."""
    is_recorded = ~np.isnan(outcome)
    columns = np.hstack([compared, predictors])
    rotation = _rotation(columns[is_recorded])
    recorded = int(is_recorded.sum())
    coefficients = rotation.matrix.shape[1]
    if 2 * coefficients > recorded:
        raise TooFewParticipantsError(
            f"The imputation model has {coefficients} coefficients for {recorded} {case}s with an outcome. Give "
            "dropout_controls or the moderators fewer terms, or wait for more participants."
        )
    unlearned = set(rotation.aliases) - set(_rotation(columns).aliases)
    if unlearned and min(unlearned) < compared.shape[1]:
        raise SparseDataError(
            "No outcome is recorded in some arm at some level of the moderators, or at some setting, so the effect "
            "there cannot be imputed. Merge that level with another, or wait for more data."
        )
    if unlearned:
        warn(
            f"Some {case}s with no outcome have a level or a gap in the imputation model's columns that none with an "
            "outcome has, so they are imputed from the other columns. Merge rare levels, and use columns that are "
            "always recorded."
        )
    return rotation(columns)


def _rotation(columns: np.ndarray) -> Rotation:
    return orthonormalize(columns, np.full(len(columns), 1 / len(columns)), intercept=True)
