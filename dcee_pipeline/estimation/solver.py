"""From a signal to an effect: the one place where design, equations, variance and degrees of freedom meet.

With the moderators' columns f and the weights w, it solves Σ D r = 0 for the residual r of the scale's link, where

D = w f, for each effect by itself;        or, with a regression on controls g,  D = w (g, (A − p̃) f)
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dcee_pipeline.errors import CollinearError, TooFewParticipantsError
from dcee_pipeline.estimation.across import Setting, Settings
from dcee_pipeline.estimation.data_support import (
    degrees_of_freedom,
    no_root_error,
    require_outcomes_in_each_arm,
    require_separable_effect,
    rotate_moderators,
    warn_of_few_units,
)
from dcee_pipeline.estimation.effect import ControlFit, Effect, arm_comparisons
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.formulas.design_matrix import Design, learn_design
from dcee_pipeline.estimation.formulas.terms import read_formula
from dcee_pipeline.estimation.inference.equations import Equations
from dcee_pipeline.estimation.inference.intervals import Inference, Support
from dcee_pipeline.estimation.inference.links import JointDesign, Link, NoRootError
from dcee_pipeline.estimation.inference.moderator_grids import EachDecision, Moderators
from dcee_pipeline.estimation.inference.spread import Spread
from dcee_pipeline.estimation.linear_algebra import Rotation, orthonormalize, triangular_root
from dcee_pipeline.estimation.options import EffectOptions
from dcee_pipeline.estimation.signal import Regression, Signal
from dcee_pipeline.estimation.trial import Trial
from dcee_pipeline.messages import Message


@dataclass(frozen=True)
class _Root:
    """The solution of one set of equations."""

    equations: Equations
    coefficients: np.ndarray
    residuals: np.ndarray
    weighted_residuals: np.ndarray  # the part of the residuals that the weighting's 1/π multiplies


@dataclass(frozen=True)
class _ControlTerms:
    """How to read a regression's controls from its coefficients."""

    names: list[str]
    contrast_matrix: np.ndarray  # (names, coefficients)
    ranges: np.ndarray  # (names,) of their columns


@dataclass(frozen=True)
class _Solution:
    """What a signal's equations give under one set of weights."""

    estimates: np.ndarray  # (repeats, terms)
    influences: np.ndarray  # (repeats, units, terms)
    spreads: list[Spread]  # of each set of equations
    row_weights: np.ndarray | None  # (rows, one effect's terms); only for a guard
    control_count: int
    control_fit: Callable[[Inference], ControlFit] | None  # from the effect's inference


def solve(signal: Signal, options: EffectOptions, terms_of: Effect | None = None) -> Effect:
    """Solve a signal's equations, with the moderators and the level that `options` gives.

    If its trial has other components' draws, they are solved at each setting of those, and the effects stand side by
    side. With `terms_of`, the result has that effect's terms, so that `add_effects` can add the two.
    """
    trial = signal.trial
    weights = signal.weights / signal.recorded
    parts = trial.compared_arms if signal.parts is None else signal.parts
    comparisons = arm_comparisons(trial.arms) if signal.comparisons is None else signal.comparisons
    # In a regression a weight of zero is chance, such as a treatment before a lagged outcome. Elsewhere it is planned.
    is_counted = np.ones(len(trial.ids), dtype=bool) if signal.regression else trial.totals(weights) > 0
    units = int(min(np.count_nonzero(trial.by_unit(is_counted)), signal.most_units or np.inf))
    design, matrix = _moderators_like(terms_of, trial) if terms_of else _moderators(trial, options.moderators)
    term_count = len(design.columns) * max(len(parts), 1)  # at one setting
    df = degrees_of_freedom(units, term_count, trial.unit_name)
    rotation = terms_of._inference.rotation if terms_of else rotate_moderators(matrix, weights, design)
    unit_ids = (signal.weighting or trial).units
    population = trial.eligible / signal.recorded if signal.regression else weights
    moderators = Moderators(design, trial.table, population, trial.starts, trial.place_among(unit_ids))

    populations = []
    interactions = {}
    support = None
    settings = None
    if trial.draws:
        settings = Settings(trial, is_in_population=population > 0)
        settings.require_draws(is_used=weights > 0)
        solutions = [_solve_at(setting, signal, design, matrix, rotation, term_count) for setting in settings.each]
        support = Support(settings.has_weight, np.array([solution.control_count for solution in solutions]))
        degrees_of_freedom(units, term_count * len(solutions), trial.unit_name)  # this stops if the units are too few
        df = int((support.has_weight.sum(axis=1) - support.controls).min()) - solutions[0].estimates.shape[1]
        populations = [replace(moderators, weights=population * setting.weights) for setting in settings.each]
        comparisons = settings.comparisons(parts)
        interactions = settings.interactions(parts)
        parts = settings.parts(parts)
    else:
        link, control_terms = _link(signal, weights, design, matrix, rotation, units)
        del matrix  # a long log's is large, and the link has all that is still needed
        solutions = [_solve_link(signal, link, control_terms, design)]
        df -= solutions[0].control_count

    coefficients, influence = _average_over_repeats(
        np.concatenate([solution.estimates for solution in solutions], axis=-1),
        np.concatenate([solution.influences for solution in solutions], axis=-1),
    )
    inference = Inference(
        rotation,
        coefficients,
        influence,
        df=df,
        level=options.level,
        spread=Spread.stacked([spread for solution in solutions for spread in solution.spreads]),
        guard=_guard(signal, solutions),
        most_df=df if signal.most_units else np.inf,
        support=support,
    )
    done = FitRecord(
        participants=int(is_counted.sum()),
        scale=signal.scale.name,
        variance=signal.variance.name,
        controls=signal.controls,
        imputed_controls=list(dict.fromkeys(signal.imputed_controls)),
        folds=signal.folds,
        across={draw.name: list(draw.arms) for draw in trial.draws},
        participants_by_setting=settings.participant_counts() if settings else {},
        units_by_setting=settings.unit_counts() if settings else {},
        alike_settings=settings.alike() if settings else [],
        undrawn_shares={draw.name: float(np.mean(~draw.eligible[weights > 0])) for draw in trial.draws},
    )
    control_fit = None if trial.draws else solutions[0].control_fit  # each setting has its own, and none is reported
    effect = Effect(
        outcome=trial.roles.outcome,
        options=options,
        decision_points=len(weights),
        done=done,
        parts=parts,
        notes=list(signal.notes),
        _moderators=moderators,
        _populations=populations,
        _inference=inference,
        _ids=unit_ids,
        _comparisons=comparisons,
        _interactions=interactions,
        _controls=control_fit(inference) if control_fit else None,
    )
    if not terms_of:
        warn_of_few_units(trial, inference, effect.terms)
    return effect


def _solve_at(
    setting: Setting, signal: Signal, design: Design, matrix: np.ndarray, rotation: Rotation, term_count: int
) -> _Solution:
    """Solve the equations with the weights of one setting. An error for too little data names the setting."""
    weighted = replace(signal, weights=signal.weights * setting.weights)
    weights = weighted.weights / weighted.recorded
    units = int(np.count_nonzero(setting.has_weight))
    try:
        degrees_of_freedom(units, term_count, signal.trial.unit_name)
        rotate_moderators(matrix, weights, design)  # they may be collinear on its rows alone
        link, control_terms = _link(weighted, weights, design, matrix, rotation, units)
        return _solve_link(weighted, link, control_terms, design)
    except (TooFewParticipantsError, CollinearError) as error:
        raise type(error)(Message("At {setting}: {fault}", setting=setting.name, fault=error.message)) from None


def _link(
    signal: Signal, weights: np.ndarray, design: Design, matrix: np.ndarray, rotation: Rotation, units: int
) -> tuple[Link, _ControlTerms | None]:
    """Return the signal's link and, for a regression, how to read its controls. `matrix` is the moderators'."""
    if signal.regression:
        return _joint_link(
            signal, signal.regression, weights, terms=design.names, moderators=matrix, rotate=rotation, units=units
        )
    if signal.scale.checks_arms_first:
        require_outcomes_in_each_arm(signal.trial, weights, design, signal.scale)
    equations = Equations.least_squares(rotation(matrix), weights, signal.trial.starts, signal.trial.team_numbers)
    return signal.scale.projection_link(equations, signal.values), None


def _solve_link(signal: Signal, link: Link, control_terms: _ControlTerms | None, design: Design) -> _Solution:
    """Solve a link's equations for each repeat of the signal's values."""
    estimates = []
    influences = []
    for values in signal.values:
        roots = _roots(signal, link, values, design)
        effects = link.effects([link.contrast_matrix @ root.coefficients for root in roots])
        estimates.append(np.concatenate(effects))
        if signal.left_out_values is not None:
            roots = _roots(signal, link, signal.left_out_values[0], design)
        influences.append(np.hstack(link.effects([_influence(signal, root, link.contrast_matrix) for root in roots])))
    own_roots = roots[-len(effects) :]  # where the reference arm has equations of its own, they come first
    reported, coefficients = link.contrast_matrix.shape
    return _Solution(
        estimates=np.array(estimates),
        influences=np.array(influences),
        spreads=[root.equations.spread(signal.variance.formula, link.contrast_matrix) for root in own_roots],
        row_weights=link.equations.row_weights(link.contrast_matrix) if signal.guard else None,
        control_count=coefficients - reported,
        control_fit=partial(_control_fit, signal, link, control_terms, roots[0]) if control_terms else None,
    )


def _guard(signal: Signal, solutions: list[_Solution]) -> Spread | None:
    """Return the signal's second variance, if it has one. Settings that share rows are correlated in it."""
    if signal.guard is None:
        return None
    row_weights = [solution.row_weights for solution in solutions if solution.row_weights is not None]
    own = signal.guard(np.hstack(row_weights)).own
    # Its terms are in order of arm and then of setting, and the effect's are the other way round.
    positions = np.arange(own.shape[1]).reshape(-1, len(solutions), row_weights[0].shape[1])
    order = positions.swapaxes(0, 1).ravel()
    return Spread(own[:, order][:, :, order])


def add_effects(effect: Effect, other: Effect, times: float, times_influence: np.ndarray | None = None) -> Effect:
    """Return effect + times · other, for effects with the same terms and units.

    If `times` was itself estimated, `times_influence` is each unit's influence on it.
    """
    first = effect._inference
    second = other._inference
    influence = np.zeros((max(len(first.influence), len(second.influence)), len(first.coefficients)))
    influence[: len(first.influence)] += first.influence
    influence[: len(second.influence)] += times * second.influence
    if times_influence is not None:
        influence[: len(times_influence)] += np.outer(times_influence, second.coefficients)
    coefficients = first.coefficients + times * second.coefficients
    return replace(effect, _inference=replace(first, coefficients=coefficients, influence=influence), _controls=None)


def effect_from_refits(
    trial: Trial, options: EffectOptions, terms: EachDecision, refits: np.ndarray, done: FitRecord
) -> Effect:
    """Return an effect that solves no equation, with the jackknife's variance.

    `refits` has the estimate without each unit in turn, and then with all of them.
    """
    left_out = refits[:-1]
    estimate = refits[-1]
    df = degrees_of_freedom(len(left_out), 1, trial.unit_name)
    influence = (np.mean(list(left_out), axis=0) - left_out) * np.sqrt(df / len(left_out))
    return Effect(
        outcome=trial.roles.outcome,
        options=options,
        decision_points=len(trial.member),
        done=done,
        _moderators=terms,
        _inference=Inference(Rotation.identity(len(estimate)), estimate, influence, df, options.level),
        _ids=trial.units,
    )


def _moderators(trial: Trial, formula: str) -> tuple[Design, np.ndarray]:
    design, blocks = learn_design(read_formula(formula), trial.table, trial.refuse, moderators=True)
    return design, design.matrix(blocks, len(trial.member))


def _moderators_like(effect: Effect, trial: Trial) -> tuple[Design, np.ndarray]:
    """Return another effect's design, with its knots and levels, and this trial's rows of it."""
    assert isinstance(effect._moderators, Moderators)
    design = effect._moderators.design
    blocks = {index: design.block(index, trial.table) for index in design.encodings}
    matrix = design.matrix(blocks, len(trial.member))
    trial.refuse(
        ~np.isfinite(matrix).all(axis=1),
        "A moderator is missing, or has a level that nobody with an outcome has,",
        "The sensitivity table needs the moderators of participants with no outcome too.",
    )
    return design, matrix


def _joint_link(
    signal: Signal,
    regression: Regression,
    weights: np.ndarray,
    *,
    terms: list[str],
    moderators: np.ndarray,
    rotate: Rotation,
    units: int,
) -> tuple[Link, _ControlTerms]:
    """Return the link that fits the controls and the effect together, and how to read the controls from it."""
    trial = signal.trial
    features = rotate(moderators)
    controls = regression.controls.matrix
    control_names = regression.controls.names
    if signal.scale.adjusts_for_moderators:
        controls = np.hstack([controls, moderators])
        control_names = control_names + terms
    columns = np.hstack([controls, *(features * arm[:, None] for arm in regression.centred_treatment)])
    rotation = orthonormalize(columns, weights / weights.sum(), intercept=True)  # drops what the controls repeat
    effect_terms = columns.shape[1] - len(control_names)
    degrees_of_freedom(units, rotation.matrix.shape[1], trial.unit_name)
    require_separable_effect(terms * len(regression.centred_treatment), len(control_names), rotation)
    is_used = weights > 0
    joint = JointDesign(
        equations=Equations.least_squares(rotation(columns), weights, trial.starts, trial.team_numbers),
        to_effect=rotation.matrix[-effect_terms:],
        outcome=signal.values[0, 0, is_used],
        moderators=features,
        arm_exposure=regression.exposure,
        is_used=is_used,
        steady_jacobian=signal.variance.steady_jacobian,
    )
    link = signal.scale.regression_link(joint)

    to_columns = link.to_columns(rotation.matrix)
    to_columns[0] -= rotation.centre @ to_columns
    kept = [column for column in range(len(control_names)) if column not in rotation.aliases]
    ranges = np.append(1, np.ptp(controls, axis=0)[kept[1:]])
    return link, _ControlTerms([control_names[column] for column in kept], to_columns[kept], ranges)


def _roots(signal: Signal, link: Link, values: np.ndarray, design: Design) -> list[_Root]:
    """Solve each set of equations for one repeat's values.

    With a shift, each row stands for a mean of recorded outcomes, and of a share 1 − π of shifted ones.
    """
    is_shifted = np.any(signal.shift)
    means = values + (1 - signal.recorded) * signal.shift if is_shifted else values
    roots = []
    for index, response in enumerate(link.responses(means)):
        try:
            equations, coefficients = link.root(response)
        except NoRootError:
            weights = signal.weights / signal.recorded
            raise no_root_error(signal.trial, weights, design.formula.columns, signal.scale) from None
        residuals = link.residuals(response, coefficients)
        weighted_residuals = residuals
        if is_shifted:
            shifted_response = link.responses(values + signal.shift)[index]
            weighted_residuals = link.residuals(shifted_response, coefficients)
        roots.append(_Root(equations, coefficients, residuals, weighted_residuals))
    return roots


def _influence(signal: Signal, root: _Root, contrast_matrix: np.ndarray) -> np.ndarray:
    """Return each unit's influence, as (units, contrasts), through the effect's equations and the weighting's."""
    through_effect = root.equations.influence(root.residuals, signal.variance.formula, contrast_matrix)
    weighting = signal.weighting
    if weighting is None:
        return through_effect
    contributions = root.equations.row_weights(contrast_matrix) * root.weighted_residuals[:, None]
    influence = weighting.influence(contributions, corrected=signal.variance.allows_for_leverage)
    with_outcome = weighting.units.search_sorted(signal.trial.units).to_numpy()
    influence[with_outcome] += through_effect
    return influence


def _average_over_repeats(estimates: np.ndarray, influences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean estimate β, and a root of the mean of Vᵣ + (βᵣ − β)(βᵣ − β)ᵀ.

    The root's first rows are the units' mean influences.
    """
    estimate = estimates.mean(axis=0)
    influence = influences.mean(axis=0)
    if len(estimates) == 1:
        return estimate, influence
    between_repeats = np.vstack([*(influences - influence), estimates - estimate]) / np.sqrt(len(estimates))
    return estimate, np.vstack([influence, triangular_root(between_repeats)])


def _control_fit(signal: Signal, link: Link, terms: _ControlTerms, root: _Root, effect: Inference) -> ControlFit:
    estimates = terms.contrast_matrix @ root.coefficients
    estimates[0] += link.intercept
    spread = None
    if signal.variance.has_own_degrees_of_freedom:
        spread = root.equations.spread(signal.variance.formula, terms.contrast_matrix)
    inference = replace(
        effect,
        rotation=Rotation.identity(len(estimates)),
        coefficients=estimates,
        influence=_influence(signal, root, terms.contrast_matrix),
        spread=spread,
    )
    next_step = terms.contrast_matrix @ root.equations.solve(root.residuals)
    return ControlFit(terms.names, inference, link.is_finite(next_step * terms.ranges))
