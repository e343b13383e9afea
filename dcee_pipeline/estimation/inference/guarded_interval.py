"""An interval for a distal effect on a skewed or rare outcome.

There a few units carry the variance, so the usual standard error is too small just when the estimate is too near zero.
The randomization gives a second variance, which does not depend on how those units' coins fell. With l for a row's
weight in the estimate, and q(d) for the t quantile on d degrees of freedom:

    vᵢ = Σₜ l² I (Y − m)² / (p (1 − p))    unit i's variance over redrawn treatments
    s = max(se, √Σ vᵢ)                     the wider standard error
    k = (Σ vᵢ)² / Σ vᵢ²                    the effective number of units

Away from zero the interval reaches q(min(k, df)) s. Toward zero it reaches q(df) se if that excludes zero, and else
q(df) s. So it excludes zero exactly when the t interval does.
"""

from itertools import pairwise

import numpy as np
import scipy

from dcee_pipeline.estimation.inference.spread import Spread
from dcee_pipeline.estimation.trial import Trial


def randomization_spread(trial: Trial, row_weights: np.ndarray, errors: np.ndarray) -> Spread:
    """Return each unit's covariance matrix of the coefficients over redrawn treatments, with the outcomes held fixed.

    `row_weights` is l as (rows, terms), and `errors` is Y − m. With several arms, their terms stand side by side.
    """
    weighted_errors = row_weights * (trial.eligible * errors)[:, None]
    participant_spans = list(pairwise([*trial.starts.tolist(), len(weighted_errors)]))

    def covariance_of(arm: int) -> np.ndarray:
        scaled = weighted_errors / np.sqrt(trial.probability_of(arm))[:, None]
        by_participant = [scaled[start:end].T @ scaled[start:end] for start, end in participant_spans]
        return trial.by_unit(np.array(by_participant))

    # Every contrast subtracts the reference arm, so they all share its variance.
    reference = covariance_of(0)
    contrast_count = len(trial.arms) - 1
    blocks = [[reference] * contrast_count for _ in range(contrast_count)]
    for contrast in range(contrast_count):
        blocks[contrast][contrast] = reference + covariance_of(contrast + 1)
    return Spread(np.block(blocks))


def interval_margins(
    estimate: np.ndarray, std_error: np.ndarray, df: np.ndarray, tail: float, guard: Spread | None, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each interval reaches below and above its estimate, leaving the area `tail` on each side.

    `weights` has a row for each estimate, in the coordinates of `guard`. Without a guard these are t intervals.
    """
    t_quantile = -scipy.special.stdtrit(df, tail)
    t_margin = t_quantile * std_error
    if guard is None:
        return t_margin, t_margin
    randomization_variance = (weights @ guard.own.sum(axis=0) * weights).sum(axis=1)
    wider_error = np.sqrt(np.maximum(std_error**2, randomization_variance))
    cautious_df = np.fmin(guard.effective_units(weights), df)
    away_from_zero = -scipy.special.stdtrit(cautious_df, tail) * wider_error
    toward_zero = np.where(np.abs(estimate) > t_margin, t_margin, t_quantile * wider_error)
    below = np.where(estimate > 0, toward_zero, away_from_zero)
    above = np.where(estimate > 0, away_from_zero, toward_zero)
    return below, above
