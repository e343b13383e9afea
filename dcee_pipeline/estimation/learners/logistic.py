"""Logistic regression over decision points."""

import numpy as np
import scipy

from dcee_pipeline.estimation.linear_algebra import newton, standardize


def fit_logistic(
    design: np.ndarray, events: np.ndarray, offset: np.ndarray | float, penalty: np.ndarray | float = 0.0
) -> np.ndarray:
    """Return the (columns,) coefficients for 0/1 `events`, on a (rows, columns) design that is already standardized.

    `penalty` is 1 / SD² of a normal prior on each coefficient; by default this is maximum likelihood. Where the events
    are separable the coefficients do not converge, but the probabilities do.
    """

    def step_at(coefficients: np.ndarray) -> tuple[np.ndarray, bool]:
        p = scipy.special.expit(offset + design @ coefficients)
        score = (events - p) @ design - penalty * coefficients
        information = design.T * (p * (1 - p)) @ design + penalty * np.eye(len(score))
        step = np.linalg.lstsq(information, score, rcond=1e-12)[0]
        # This is about twice what the step adds to the log likelihood. What is left after it is about the square.
        newton_decrement = step @ score
        return step, newton_decrement < 1e-11 * len(events)

    coefficients, _ = newton(step_at, size=design.shape[1], most_steps=100, longest_step=2)
    return coefficients


def predict_logistic(
    controls: np.ndarray, events: np.ndarray, training: np.ndarray, folds: np.ndarray, offset: np.ndarray
) -> np.ndarray:
    """Return each row's probability, fitted on the `training` rows of the other folds, or of its own if it is alone.

    `controls` is (rows, columns), with the intercept first. The other arrays have an entry for each row.
    """
    rotation = standardize(controls)
    design = rotation(controls)
    probabilities = np.empty(len(events))
    for fold in range(folds.max() + 1):
        held_out = np.flatnonzero(folds == fold)
        is_fitted = training & (folds != fold) if folds.any() else training
        fitted = np.flatnonzero(is_fitted)
        # Taking rows through the transpose keeps the design stored by column.
        coefficients = fit_logistic(design.T.take(fitted, axis=1).T, events[fitted], offset[fitted])
        probabilities[held_out] = scipy.special.expit(offset[held_out] + design[held_out] @ coefficients)
    return probabilities
