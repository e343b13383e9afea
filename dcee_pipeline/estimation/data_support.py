"""Errors and warnings for data that are too few, or too alike, for a model's coefficients."""

from collections.abc import Iterator

import numpy as np

from dcee_pipeline.errors import CollinearError, TooFewParticipantsError, listing, warn
from dcee_pipeline.estimation.formulas.design_matrix import Design
from dcee_pipeline.estimation.inference.intervals import Inference
from dcee_pipeline.estimation.linear_algebra import Rotation, orthonormalize
from dcee_pipeline.estimation.scales import Scale
from dcee_pipeline.estimation.trial import Trial
from dcee_pipeline.messages import Message

HIGH_LEVERAGE = 0.49  # each of two equal participants has 0.5
# A term's standard error cannot be trusted if it rests on fewer units than both this number and this share of all.
FEW_UNITS = 8
SMALL_SHARE = 0.2
MOST_LEVELS = 50  # a moderator with more is not searched for a level with no events


class SparseDataError(TooFewParticipantsError):
    """Some part of the data is too thin. Unlike too few participants, it is a fault once nobody is awaited."""


def degrees_of_freedom(units: int, coefficients: int, unit: str = "participant") -> int:
    """Return the units less the coefficients, which must leave at least one."""
    if units <= coefficients:
        raise TooFewParticipantsError(
            f"There are no degrees of freedom: {units} {unit}s for {coefficients} coefficients. "
            f"Use fewer terms, or wait for more {unit}s."
        )
    return units - coefficients


def rotate_moderators(matrix: np.ndarray, weights: np.ndarray, design: Design) -> Rotation:
    """Return the rotation to orthogonal columns with a mean square of 1, or say which moderators are collinear."""
    names = design.names
    has_intercept = design.formula.intercept
    rotation = orthonormalize(matrix, weights / weights.sum(), has_intercept)
    if not rotation.aliases:
        return rotation
    faults = []
    for column, others in rotation.aliases.items():
        is_constant = not others or (has_intercept and others == [0])
        if not is_constant:
            faults.append(f"{names[column]} is a combination of {listing(names[other] for other in others)}")
        elif has_intercept:
            faults.append(f"{names[column]} does not vary, so it cannot be told from the Intercept")
        else:
            faults.append(f"{names[column]} is always zero")
    raise CollinearError(
        f"The moderators are collinear on the decision points that have weight: {'; '.join(faults[:5])}. "
        "Leave out a term, or give a spline fewer degrees of freedom."
    )


def require_separable_effect(terms: list[str], controls: int, rotation: Rotation) -> None:
    """Stop if the controls repeat a term of the effect. `rotation` is of this many controls, and then the terms."""
    collinear = [term for column, term in enumerate(terms, start=controls) if column in rotation.aliases]
    if collinear:
        raise CollinearError(
            f"The effect's terms {', '.join(collinear)} are collinear with the controls: treatment does not vary where "
            "they apply, or a control repeats the treatment. Merge rare levels, or leave that control out."
        )


def warn_of_few_units(trial: Trial, inference: Inference, terms: list[str]) -> None:
    """Warn if a term rests on few units. Such units have small residuals, so the standard error misses their noise."""
    unit = trial.unit_name
    spread = inference.spread
    assert spread is not None
    dominant = trial.units.filter(spread.leverages() > HIGH_LEVERAGE)
    if len(dominant):
        template = (
            "Part of the effect rests on one or two {unit}s ({names}), so its standard error is likely too small. "
            "Merge rare levels of the moderators, look for outliers, or use fewer terms."
        )
        names = Message.listing((Message("'{participant}'", participant=name) for name in dominant), most=3)
        warn(Message(template, unit=unit, names=names), of_estimate=True)
        return
    if spread.core is not None:  # the small-sample correction allows for few units
        return
    effective_units = spread.effective_units(inference.rotated(np.eye(len(terms))))
    # A setting of other components is judged as a trial of its own size would be.
    units = inference.support.has_weight.sum(axis=1).min() if inference.support else len(trial.units)
    thin = np.flatnonzero(effective_units < min(FEW_UNITS, SMALL_SHARE * units))
    if thin.size:
        warn(
            f"The estimate of {listing((terms[index] for index in thin), 3)} rests on the equivalent of about "
            f"{effective_units[thin].min():.0f} {unit}s, so its interval is too narrow and its test rejects too often. "
            "Set variance to small_sample, or merge rare levels.",
            of_estimate=True,
        )


def no_root_error(trial: Trial, weights: np.ndarray, moderators: set[str], scale: Scale) -> TooFewParticipantsError:
    """Return the error that says which arm, or which level of a moderator in it, lacks an outcome that it needs."""
    cause = next(_cells_without_estimate(trial, weights, moderators, scale), scale.why_no_root)
    return TooFewParticipantsError(
        f"The {scale.noun} has no estimate: {cause}. Use fewer terms or the difference scale, or wait for more events."
    )


def require_outcomes_in_each_arm(trial: Trial, weights: np.ndarray, design: Design, scale: Scale) -> None:
    """Stop if an arm lacks an outcome that the scale needs, overall or at a level of a categorical moderator."""
    categories = set()
    for index, variable in design.formula.variables.items():
        levels = max(len(design.encodings[index].levels or ()), 2)
        for name in variable.columns:
            if trial.table[name].drop_nulls().n_unique() <= levels:
                categories.add(name)
    if any(_cells_without_estimate(trial, weights, categories, scale)):
        raise no_root_error(trial, weights, categories, scale)


def _cells_without_estimate(trial: Trial, weights: np.ndarray, moderators: set[str], scale: Scale) -> Iterator[str]:
    is_used = (weights > 0) & trial.eligible
    groups = {"": is_used}
    for name in sorted(moderators):
        levels = trial.table[name].drop_nulls().unique().sort()
        if len(levels) > MOST_LEVELS:
            continue
        for level in levels:
            is_at_level = (trial.table[name] == level).fill_null(False).to_numpy()
            groups[f" with {name} = {level}"] = is_used & is_at_level
    for where, is_in_group in groups.items():
        for arm, is_assigned in enumerate(trial.assigned):
            cell = is_in_group & is_assigned
            if cell.any() and (lacking := scale.lacking_outcome(trial.outcome[cell])):
                yield f"no decision point that is {trial.arm_words(arm)}{where} has {lacking}"
