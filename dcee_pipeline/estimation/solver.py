"""From a signal to an effect: the one place where design, equations, variance and degrees of freedom meet.

With the moderators' columns f and the weights w, it solves Σ D r = 0 for the residual r of `links.py`, where

D = w f, for each effect by itself;        or, with a regression on controls g,  D = w (g, (A − p̃) f)
"""

from dataclasses import dataclass, replace

import numpy as np

from dcee_pipeline.estimation.data_support import (
    degrees_of_freedom,
    no_root,
    require_separable_effect,
    rotate_moderators,
    warn_of_few_units,
)
from dcee_pipeline.estimation.effect import ControlFit, Effect, arm_comparisons, is_ratio
from dcee_pipeline.estimation.formulas.design_matrix import Design, learn_design
from dcee_pipeline.estimation.formulas.terms import read_formula
from dcee_pipeline.estimation.inference.equations import SMALL_SAMPLE, Equations
from dcee_pipeline.estimation.inference.intervals import Inference
from dcee_pipeline.estimation.inference.links import IdentityLink, Link, LogLink, NoRootError
from dcee_pipeline.estimation.inference.moderator_grids import EachDecision, Moderators
from dcee_pipeline.estimation.inference.spread import Spread
from dcee_pipeline.estimation.linear_algebra import Rotation, orthonormalize, triangular_root
from dcee_pipeline.estimation.options import EffectOptions
from dcee_pipeline.estimation.signal import Regression, Signal
from dcee_pipeline.estimation.trial import Trial

UNSETTLED = 1e-3  # a further Newton step that would move a log mean this much shows a coefficient with no limit


@dataclass(frozen=True)
class _Root:
    equations: Equations
    coefficients: np.ndarray
    residuals: np.ndarray
    weighted_residuals: np.ndarray  # the part of them that the weighting's 1/π multiplies


@dataclass(frozen=True)
class _ControlTerms:
    names: list[str]
    contrast_matrix: np.ndarray  # (names, coefficients)
    ranges: np.ndarray  # (names,) of their columns


def solve(signal: Signal, options: EffectOptions, terms_of: Effect | None = None) -> Effect:
    """`options` gives the moderators and the level. With `terms_of`, the result can be `added` to that effect."""
    trial, weights = signal.trial, signal.weights / signal.recorded
    parts = trial.compared_arms if signal.parts is None else signal.parts
    # As in R, a regression counts every participant, and a projection only those who have weight.
    counted = np.ones(len(trial.ids), dtype=bool) if signal.regression else trial.totals(weights) > 0
    units = int(min(np.count_nonzero(trial.by_unit(counted)), signal.most_units or np.inf))
    design, matrix = _moderators_like(terms_of, trial) if terms_of else _moderators(trial, options.moderators)
    df = degrees_of_freedom(units, len(design.columns) * max(len(parts), 1), trial.unit_name)
    rotation = terms_of._inference.rotation if terms_of else rotate_moderators(matrix, weights, design)
    if signal.regression:
        link, controls = _regression(signal, signal.regression, weights, design.names, matrix, rotation, units)
        df = units - link.contrast_matrix.shape[1]
    else:
        link, controls = _projection(signal, weights, rotation(matrix)), None
    del matrix

    estimates, influences = [], []
    for values in signal.values:
        roots = _roots(signal, link, values, design)
        estimates.append(np.concatenate([link.contrast_matrix @ root.coefficients for root in roots]))
        if signal.unseen is not None:
            roots = _roots(signal, link, signal.unseen[0], design)
        influences.append(np.hstack([_influence(signal, root, link.contrast_matrix) for root in roots]))
    inference = Inference(
        rotation,
        *_pooled(np.array(estimates), np.array(influences)),
        df=df,
        level=options.level,
        spread=Spread.stacked([root.equations.spread(signal.variance, link.contrast_matrix) for root in roots]),
        guard=signal.guard(link.equations.row_weights(link.contrast_matrix)) if signal.guard else None,
        most_df=df if signal.most_units else np.inf,
    )
    ids = (signal.weighting or trial).units
    population = trial.eligible / signal.recorded if signal.regression else weights
    effect = Effect(
        outcome=trial.roles.outcome,
        options=options,
        participants=int(counted.sum()),
        decision_points=len(weights),
        scale=signal.scale,
        parts=parts,
        notes=signal.notes,
        _moderators=Moderators(design, trial.table, population, trial.starts, trial.place_among(ids)),
        _inference=inference,
        _ids=ids,
        _comparisons=arm_comparisons(trial.arms) if signal.comparisons is None else signal.comparisons,
        _controls=_control_fit(signal, link, controls, roots[0], inference) if controls else None,
    )
    if not terms_of:
        warn_of_few_units(trial, inference, effect.terms)
    return effect


def added(effect: Effect, other: Effect, times: float, times_influence: np.ndarray | None = None) -> Effect:
    """effect + times · other, for effects with the same terms and units. `times_influence` is (units,)."""
    first, second = effect._inference, other._inference
    influence = np.zeros((max(len(first.influence), len(second.influence)), len(first.coefficients)))
    influence[: len(first.influence)] += first.influence
    influence[: len(second.influence)] += times * second.influence
    if times_influence is not None:
        influence[: len(times_influence)] += np.outer(times_influence, second.coefficients)
    coefficients = first.coefficients + times * second.coefficients
    return replace(effect, _inference=replace(first, coefficients=coefficients, influence=influence), _controls=None)


def from_refits(trial: Trial, options: EffectOptions, terms: EachDecision, refits: np.ndarray, scale: str) -> Effect:
    """For an estimate that solves no equation. `refits` has it without each unit in turn, and then with all."""
    *left_out, estimate = refits
    df = degrees_of_freedom(len(left_out), 1, trial.unit_name)
    influence = (np.mean(left_out, axis=0) - left_out) * np.sqrt(df / len(left_out))
    return Effect(
        outcome=trial.roles.outcome,
        options=options,
        participants=len(trial.ids),
        decision_points=len(trial.member),
        scale=scale,
        _moderators=terms,
        _inference=Inference(Rotation.identity(len(estimate)), estimate, influence, df, options.level),
        _ids=trial.units,
    )


def _moderators(trial: Trial, formula: str) -> tuple[Design, np.ndarray]:
    design, blocks = learn_design(read_formula(formula), trial.table, trial.refuse, moderators=True)
    return design, design.matrix(blocks, len(trial.member))


def _moderators_like(effect: Effect, trial: Trial) -> tuple[Design, np.ndarray]:
    assert isinstance(effect._moderators, Moderators)
    design = effect._moderators.design
    matrix = design.matrix({index: design.block(index, trial.table) for index in design.encodings}, len(trial.member))
    trial.refuse(
        ~np.isfinite(matrix).all(axis=1),
        "A moderator is missing, or has a level that nobody with an outcome has,",
        "The sensitivity table needs the moderators of participants with no outcome too.",
    )
    return design, matrix


def _projection(signal: Signal, weights: np.ndarray, features: np.ndarray) -> Link:
    equations = Equations.least_squares(features, weights, signal.trial.starts, signal.trial.team_numbers)
    contrast_matrix = np.eye(features.shape[1])
    if not is_ratio(signal.scale):
        return IdentityLink(equations, contrast_matrix)
    return LogLink(equations, contrast_matrix, _log_size(signal.values[0, 0]), features[:, :0], equations.jacobian)


def _regression(
    signal: Signal,
    regression: Regression,
    weights: np.ndarray,
    names: list[str],
    moderators: np.ndarray,
    rotate: Rotation,
    units: int,
) -> tuple[Link, _ControlTerms]:
    trial, features, used = signal.trial, rotate(moderators), weights > 0
    controls, control_names = regression.controls.matrix, regression.controls.names
    if not is_ratio(signal.scale):  # WCLS has the moderators' main effects among its controls, and EMEE does not
        controls, control_names = np.hstack([controls, moderators]), control_names + names
    full = np.hstack([controls, *(features * arm[:, None] for arm in regression.centred)])
    rotation = orthonormalize(full, weights / weights.sum(), intercept=True)  # drops what the controls repeat
    size, count = rotation.matrix.shape[1], full.shape[1] - len(control_names)
    degrees_of_freedom(units, size, trial.unit_name)
    require_separable_effect(names * len(regression.centred), len(control_names), rotation)
    equations = Equations.least_squares(rotation(full), weights, trial.starts, trial.team_numbers)
    outcome, to_columns = signal.values[0, 0, used], rotation.matrix.copy()
    link: Link
    if is_ratio(signal.scale):
        # The rotation is triangular, so its first columns span the controls. The last of θ are then β itself.
        exposure = np.hstack([features * (arm * used)[:, None] for arm in regression.exposure])
        spanning, to_columns[:, -count:] = equations.jacobian[:, :-count], 0
        contrast_matrix = np.eye(size)[-count:]
        link = LogLink(equations, contrast_matrix, _log_size(outcome), spanning, exposure, regression.steady_jacobian)
    else:
        link = IdentityLink(equations, rotation.matrix[-count:], outcome.mean())
    to_columns[0] -= rotation.centre @ to_columns
    kept = [at for at in range(len(control_names)) if at not in rotation.aliases]
    ranges = np.append(1, np.ptp(controls, axis=0)[kept[1:]])
    return link, _ControlTerms([control_names[at] for at in kept], to_columns[kept], ranges)


def _log_size(values: np.ndarray) -> float:
    return float(np.log(np.abs(values).mean() or 1))


def _roots(signal: Signal, link: Link, values: np.ndarray, design: Design) -> list[_Root]:
    """With a shift, each row stands for a mean of recorded outcomes, and of a share 1 − π of shifted ones."""
    is_shifted = np.any(signal.shift)
    means = values + (1 - signal.recorded) * signal.shift if is_shifted else values
    roots = []
    for at, response in enumerate(link.responses(means)):
        try:
            equations, coefficients = link.root(response)
        except NoRootError:
            raise no_root(signal.trial, signal.weights / signal.recorded, design.formula.columns) from None
        residuals = link.residuals(response, coefficients)
        weighted = link.residuals(link.responses(values + signal.shift)[at], coefficients) if is_shifted else residuals
        roots.append(_Root(equations, coefficients, residuals, weighted))
    return roots


def _influence(signal: Signal, root: _Root, contrast_matrix: np.ndarray) -> np.ndarray:
    """(units, reported), from the effect's equations and the weighting's together."""
    own = root.equations.influence(root.residuals, signal.variance, contrast_matrix)
    if not (weighting := signal.weighting):
        return own
    contributions = root.equations.row_weights(contrast_matrix) * root.weighted_residuals[:, None]
    influence = weighting.influence(contributions, corrected=signal.variance != "sandwich")
    influence[weighting.units.search_sorted(signal.trial.units).to_numpy()] += own
    return influence


def _pooled(estimates: np.ndarray, influences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over repeats: the mean, and a root of the mean of Vᵣ + (βᵣ − β)(βᵣ − β)ᵀ that starts with the mean influences."""
    estimate, influence = estimates.mean(axis=0), influences.mean(axis=0)
    if len(estimates) == 1:
        return estimate, influence
    between = np.vstack([*(influences - influence), estimates - estimate]) / np.sqrt(len(estimates))
    return estimate, np.vstack([influence, triangular_root(between)])


def _control_fit(signal: Signal, link: Link, terms: _ControlTerms, root: _Root, effect: Inference) -> ControlFit:
    estimates = terms.contrast_matrix @ root.coefficients
    estimates[0] += link.intercept
    inference = replace(
        effect,
        rotation=Rotation.identity(len(estimates)),
        coefficients=estimates,
        influence=_influence(signal, root, terms.contrast_matrix),
        spread=root.equations.spread(signal.variance, terms.contrast_matrix)
        if signal.variance in SMALL_SAMPLE
        else None,
    )
    is_finite = np.ones(len(estimates), dtype=bool)
    if is_ratio(signal.scale):
        is_finite = np.abs(terms.contrast_matrix @ root.equations.solve(root.residuals)) * terms.ranges < UNSETTLED
    return ControlFit(terms.names, inference, is_finite)
