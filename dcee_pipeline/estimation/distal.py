"""Stage 2 of the distal estimator (Qian 2025): project ψ = W (Y − m) on the moderators.

W = I (A − p) / (p (1 − p))        m = (1 − p) μ₁ + p μ₀
β = B⁻¹ Σ ω f ψ                    B = Σ ω f fᵀ
V = B⁻¹ (Σᵢ uᵢ uᵢᵀ) B⁻¹            uᵢ = Σₜ ω f (ψ − fᵀβ)
"""

import numpy as np

from dcee_pipeline.errors import DataError, PlanError, TooFewParticipantsError, listing
from dcee_pipeline.estimation.curves import Moderators
from dcee_pipeline.estimation.dropout_model import fit_dropout_model
from dcee_pipeline.estimation.errors import warn
from dcee_pipeline.estimation.fit import Fit
from dcee_pipeline.estimation.formulas.design import learn_design
from dcee_pipeline.estimation.formulas.terms import read_formula
from dcee_pipeline.estimation.inference import Inference
from dcee_pipeline.estimation.linear_algebra import triangular_root
from dcee_pipeline.estimation.nuisance import Nuisance, fit_nuisance
from dcee_pipeline.estimation.options import DistalOptions
from dcee_pipeline.estimation.regression import Regression, degrees_of_freedom, rotate_moderators
from dcee_pipeline.estimation.trial import Trial

LEFT_OUT_GROUPS = 50
SLOW_LEFT_OUT_GROUPS = 5


def fit_distal(everyone: Trial, options: DistalOptions, nuisance: Nuisance) -> Fit:
    """`everyone` includes the participants with no outcome; `nuisance` was fitted on the others."""
    trial, formula = nuisance.trial, read_formula(options.moderators)
    weights, dropout = time_weights(trial, options), None
    participants = int(np.count_nonzero(trial.totals(weights)))
    design, blocks = learn_design(formula, trial.table, trial.refuse, moderators=True)
    df = degrees_of_freedom(participants, len(design.columns))
    if options.missing_outcome == "weight" and not everyone.has_outcome.all():
        dropout = fit_dropout_model(everyone, options)
        weights = weights * dropout.weights[trial.member]
    matrix = design.matrix(blocks, len(weights))
    rotation = rotate_moderators(matrix, weights, design.names, formula.intercept)
    regression = Regression(trial, rotation(matrix), weights)
    regression.warn_of_leverage(slice(None))

    jackknife = options.variance == "jackknife"
    in_sample = not options.cross_fits and options.learner != "zero" and options.mu0 is None
    estimates, influences, errors = [], [], []
    for mu in nuisance.mu:
        residuals = _residuals(trial, mu)
        errors.append(residuals**2 @ trial.eligible / np.count_nonzero(trial.eligible))
        estimate, scores = regression.solve(trial.contrast_weights * residuals)
        if jackknife and in_sample:
            scores = regression.solve(
                trial.contrast_weights * _residuals(trial, _left_out_predictions(trial, options))
            )[1]
        influence = regression.jackknife(scores) if jackknife else scores
        if dropout is not None:
            influence, own = dropout.influence(scores, jackknife), influence
            influence[dropout.observed] += own
        estimates.append(estimate)
        influences.append(influence)
    _warn_of_useless_predictions(trial, options, float(np.mean(errors)))
    inference = Inference(rotation, *_pool_repeats(np.array(estimates), np.array(influences)), df, options.level)
    moderators, ids = Moderators(design, trial.table, weights), trial.ids if dropout is None else everyone.ids
    return Fit(trial.roles.outcome, options, participants, len(weights), nuisance, moderators, inference, ids)


def _residuals(trial: Trial, mu: np.ndarray) -> np.ndarray:
    """Y − m. Subtracting before weighting keeps the digits of an outcome far from zero."""
    return (1 - trial.probability) * (trial.outcome - mu[1]) + trial.probability * (trial.outcome - mu[0])


def _left_out_predictions(trial: Trial, options: DistalOptions) -> np.ndarray:
    """Without cross-fitting, stage 1 has seen each outcome, so the jackknife must leave participants out of it too."""
    groups = min(len(trial.ids), LEFT_OUT_GROUPS if options.learner in ("lm", "gam") else SLOW_LEFT_OUT_GROUPS)
    return fit_nuisance(trial, options.model_copy(update={"cross_fit": True, "folds": groups})).mu[0]


def _warn_of_useless_predictions(trial: Trial, options: DistalOptions, squared_error: float) -> None:
    outcomes = trial.outcome[trial.starts]
    if np.ptp(outcomes) == 0:
        warn(f"The outcome '{trial.roles.outcome}' is the same for every participant, so the result means nothing.")
    # Among a handful of participants, even the other folds' mean can miss by this much.
    elif options.learner != "zero" and len(outcomes) >= 10 and squared_error > 3 * outcomes.var():
        warn(
            f"The controls predict the outcome {squared_error / outcomes.var():,.0f} times worse than its mean does, "
            "which makes the interval needlessly wide. Look for outliers in the controls, or use fewer of them."
        )


def _pool_repeats(estimates: np.ndarray, influences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean estimate, and a root of the mean of Vᵣ + (βᵣ − β)(βᵣ − β)ᵀ that starts with the mean influences."""
    estimate, influence = estimates.mean(axis=0), influences.mean(axis=0)
    if len(estimates) == 1:
        return estimate, influence
    between = np.vstack([*(influences - influence), estimates - estimate]) / np.sqrt(len(estimates))
    return estimate, np.vstack([influence, triangular_root(between)])


def time_weights(trial: Trial, options: DistalOptions) -> np.ndarray:
    """(rows,) ω."""
    given = options.time_weights
    if given is None:
        return np.ones(len(trial.member))
    if isinstance(given, str):
        weights = trial.numbers(given, "time weight")
        unusable = ~(np.isfinite(weights) & (weights >= 0))
        trial.refuse(unusable, f"The time weight '{given}' is unusable", "Give each a number, 0 or more.", given)
        if not weights.any():
            raise DataError(f"The time weight '{given}' is 0 on every decision point. Make at least one positive.")
    else:
        if trial.roles.decision is None:
            raise PlanError("Time weights by decision point need the column that numbers them. Name it as `decision`.")
        decision, listed = trial.numbers(trial.roles.decision, "decision"), np.array(sorted(given))
        nearest = np.minimum(np.searchsorted(listed, decision), len(listed) - 1)
        weights = np.array([given[key] for key in listed.tolist()])[nearest] * (listed[nearest] == decision)
        if len(absent := np.setdiff1d(listed, decision)):
            warn(f"The time weights list decision points that no analysed participant has: {listing(absent)}.")
    for arm in (0, 1):
        if not weights[trial.eligible & (trial.treatment == arm)].any():
            raise TooFewParticipantsError(
                f"No eligible decision point with a positive time weight has '{trial.roles.treatment}' = {arm}. "
                "Spread the weights, or wait for more participants."
            )
    return weights
