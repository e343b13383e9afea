"""An interval for a distal effect on a skewed or rare outcome.

There a few units carry the variance, so the usual standard error is too small just when the estimate is too near zero.
The randomization gives a second variance, which does not depend on how those units' coins fell. With l for a row's
weight in the estimate b, and q(d) for the t quantile on d degrees of freedom:

vᵢ = Σₜ l² I (Y − m)² / (p (1 − p))        s = max(se, √Σ vᵢ)        k = (Σ vᵢ)² / Σ vᵢ²
away from zero: q(min(k, df)) s            toward zero: q(df) se if that excludes zero, else q(df) s
"""

from itertools import pairwise

import numpy as np
import scipy

from dcee_pipeline.estimation.inference.spread import Spread
from dcee_pipeline.estimation.trial import Trial


def randomization_spread(trial: Trial, row_weights: np.ndarray, errors: np.ndarray) -> Spread:
    """Each unit's covariance matrix of the coefficients over redrawn treatments, with the outcomes held fixed.

    `row_weights` is l as (rows, terms), and `errors` is Y − m. With several arms, their terms stand side by side.
    """
    scaled = row_weights * (trial.eligible * errors)[:, None]
    spans = list(pairwise([*trial.starts.tolist(), len(scaled)]))

    def of_arm(arm: int) -> np.ndarray:
        columns = scaled / np.sqrt(trial.probability_of(arm))[:, None]
        return trial.by_unit(np.array([columns[start:end].T @ columns[start:end] for start, end in spans]))

    reference, *others = map(of_arm, range(len(trial.arms)))
    # Every contrast subtracts the reference arm, so they all share its variance.
    blocks = [
        [reference + own if row == at else reference for at in range(len(others))] for row, own in enumerate(others)
    ]
    return Spread(np.block(blocks))


def guarded_reaches(
    estimate: np.ndarray, error: np.ndarray, df: np.ndarray, tail: float, guard: Spread | None, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How far each interval reaches below and above its estimate, leaving the area `tail` on each side.

    `weights` has a row for each estimate, in the coordinates of `guard`. Without a guard these are t intervals.
    """
    quantile = -scipy.special.stdtrit(df, tail)
    usual = quantile * error
    if guard is None:
        return usual, usual
    variance = (weights @ guard.own.sum(axis=0) * weights).sum(axis=1)
    wider_error = np.sqrt(np.maximum(error**2, variance))
    away = -scipy.special.stdtrit(np.fmin(guard.effective_units(weights), df), tail) * wider_error
    toward = np.where(np.abs(estimate) > usual, usual, quantile * wider_error)
    return np.where(estimate > 0, toward, away), np.where(estimate > 0, away, toward)
