"""Tests whether leaving follows treatment, from the randomization alone.

D is the indicator of leaving just after a row, less its mean at that place in the logs. For each memory ρ:

    kₜ = Σ over s ≥ t of ρ^(s − t) Dₛ    how much unexpected leaving follows decision point t
    U = Σ k I (A − p)                    the score
    Cov(U, U′) = Σ k k′ I p (1 − p)      between the scores of two memories

The statistic is the largest standardized |U|. With several arms, A is any treatment.
"""

import numpy as np
import scipy

from dcee_pipeline.estimation.running_sums import last_rows, positions, sums_from_here
from dcee_pipeline.estimation.trial import Trial

MEMORIES = np.array([0.5, 0.8, 0.95, 1.0])
# What each memory's standardized score is multiplied by. The whole log counts for a little less, since leaving more
# often follows recent treatment. It is there for those who stay logged to the end and then give no outcome.
EMPHASIS = np.array([1.0, 1.0, 1.0, 0.85])
DRAWS = 4_000


def leaving_follows_treatment(trial: Trial, has_left: np.ndarray) -> float | None:
    """Return the p-value, or None if there is nothing to compare.

    `has_left` is the (participants,) mask of those who left after their last row.
    """
    if has_left.all() or not has_left.any():
        return None
    if trial.roles.decision is None:
        # Without their order, all of a participant's treatments count alike.
        weights = trial.by_row(has_left - has_left.mean())[None]
        emphasis = np.ones(1)
    else:
        weights = _later_leaving(trial, has_left)
        emphasis = EMPHASIS
    flip_variances = trial.eligible * trial.probability * (1 - trial.probability)
    covariance = weights * flip_variances @ weights.T
    std_errors = np.sqrt(covariance.diagonal())
    if not std_errors.all():
        return None
    scores = weights @ trial.flips.sum(axis=0)
    statistic = np.abs(emphasis * scores / std_errors).max()
    correlation = covariance / np.outer(std_errors, std_errors)
    return _probability_of_exceeding(statistic / emphasis, correlation)


def _later_leaving(trial: Trial, has_left: np.ndarray) -> np.ndarray:
    """Return k, as (memories, rows)."""
    leaves_here = np.zeros(len(trial.member))
    leaves_here[last_rows(trial)] = has_left
    place = positions(trial)
    hazard = np.bincount(place, weights=leaves_here) / np.bincount(place)
    unexpected_leaving = leaves_here - hazard[place]
    return np.array([sums_from_here(trial, unexpected_leaving, memory) for memory in MEMORIES])


def _probability_of_exceeding(bounds: np.ndarray, correlation: np.ndarray) -> float:
    """Return the probability that any of these correlated standard normals lies beyond ± its bound.

    This is importance sampling, so the relative error is small even far into the tail. Each draw is made given that
    one of the normals is beyond its bound, and counts as 1 over the number that are.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    # The symmetric root does not depend on the signs that the eigenvectors happen to get.
    root = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0)) @ eigenvectors.T
    unconditional = np.random.default_rng(0).standard_normal((DRAWS, len(bounds))) @ root
    probability = 0.0
    for given, tail in enumerate(scipy.special.ndtr(-bounds)):
        if tail > 1e-300:
            # The given normal takes evenly spaced quantiles of its tail, and the others follow it by regression.
            in_tail = -scipy.special.ndtri(tail * (np.arange(DRAWS) + 0.5) / DRAWS)
            draws = unconditional + np.outer(in_tail - unconditional[:, given], correlation[given])
            exceeding_count = np.maximum((np.abs(draws) > bounds).sum(axis=1), 1)
            probability += 2 * tail * np.mean(1 / exceeding_count)
    return min(float(probability), 1.0)
