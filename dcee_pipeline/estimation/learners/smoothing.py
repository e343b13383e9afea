"""Chooses each smooth's penalty by generalized cross-validation (GCV), from cross-products alone."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

GRID = np.linspace(0, 1, 129)  # the log weights that are tried at once, as shares of the range being searched
REFINEMENTS = 3  # each narrows the range 64 times
MAX_SWEEPS = 30
# The penalties' weights at the start of a search.
STIFF = 1e4
LOOSE = 1e-4
JITTER = 1e-12


@dataclass(frozen=True)
class PenalizedProblem:
    """Least squares on the smooths' columns X, after the unpenalized columns are projected out of X and y."""

    gram: np.ndarray  # (columns, columns) XᵀX
    moments: np.ndarray  # (columns,) Xᵀy
    total_squares: float  # yᵀy, the residual sum of squares with no smooth
    rows: float
    unpenalized: int  # how many columns were projected out
    penalties: list[np.ndarray]  # each smooth's (columns, columns), scaled so that a weight of 1 is moderate
    gamma: float  # above 1, each degree of freedom counts for more
    costs: np.ndarray  # (columns,) a further such factor for each column


class PenalizedFit(NamedTuple):
    """The solution of a `PenalizedProblem` at some weights of its penalties."""

    gcv: float
    coefficients: np.ndarray  # (columns,)
    edf: np.ndarray  # (columns,) each one's effective degrees of freedom


def minimize_gcv(problem: PenalizedProblem) -> PenalizedFit:
    """Return the fit that minimizes GCV = N·RSS/(N − γ·edf)².

    Each penalty in turn goes to its global minimum with the others held. With several smooths that is done from a
    stiff and from a loose start, since the surface can have more than one valley.
    """
    if len(problem.penalties) == 1:
        _, fit = _optimize_one_weight(problem, np.array([STIFF]), smooth=0)
        return fit
    from_stiff = _coordinate_descent(problem, STIFF)
    from_loose = _coordinate_descent(problem, LOOSE)
    return from_loose if from_loose.gcv < from_stiff.gcv else from_stiff


def _coordinate_descent(problem: PenalizedProblem, starting_weight: float) -> PenalizedFit:
    """Optimize each penalty's weight in turn, until a sweep through them all gains nothing."""
    weights = np.full(len(problem.penalties), starting_weight)
    previous_gcv = np.inf
    for _ in range(MAX_SWEEPS):
        for smooth in range(len(weights)):
            weights[smooth], fit = _optimize_one_weight(problem, weights, smooth)
        has_improved = fit.gcv < previous_gcv * (1 - 1e-9)
        if not has_improved:
            break
        previous_gcv = fit.gcv
    return fit


def _optimize_one_weight(problem: PenalizedProblem, weights: np.ndarray, smooth: int) -> tuple[float, PenalizedFit]:
    """Return the best weight of this smooth's penalty, with the other `weights` held, and the fit there."""
    penalty = problem.penalties[smooth]
    held = problem.gram + JITTER * np.eye(len(penalty))
    for other, other_penalty in enumerate(problem.penalties):
        if other != smooth:
            held = held + weights[other] * other_penalty

    # The fit solves (held + weight · penalty) β = Xᵀy. Along axes that make both matrices diagonal, trying a weight
    # costs only a division. `axes` takes coefficients along them back to those of the columns.
    inverse_root = np.linalg.inv(np.linalg.cholesky(held + penalty))
    penalty_diagonal, eigenvectors = np.linalg.eigh(inverse_root @ penalty @ inverse_root.T)
    axes = inverse_root.T @ eigenvectors
    rank = np.count_nonzero(penalty.diagonal())
    penalty_diagonal = np.maximum(penalty_diagonal, 1e-15)
    penalty_diagonal[:-rank] = 0  # these are zero but for rounding
    held_diagonal = np.maximum(((held @ axes) * axes).sum(axis=0), 1e-15)
    gram = axes.T @ problem.gram @ axes
    moments = problem.moments @ axes
    gram_times_axes = problem.gram @ axes
    costs = (gram_times_axes * axes * problem.costs[:, None]).sum(axis=0)

    # At these log weights an axis is shrunk by half. Well outside their range the fit no longer changes.
    halfway_points = np.log(held_diagonal[-rank:] / penalty_diagonal[-rank:])
    low = max(halfway_points.min() - 9, -25)
    high = min(halfway_points.max() + 14, 30)
    for _ in range(REFINEMENTS):
        log_weights = high + (low - high) * GRID  # the stiffest first, so that it wins a tie
        shrinkage = 1 / (held_diagonal + np.exp(log_weights)[:, None] * penalty_diagonal)  # (grid, axes)
        coefficients = shrinkage * moments
        residual_squares = problem.total_squares + ((coefficients @ gram - 2 * moments) * coefficients).sum(axis=1)
        residual_df = problem.rows - problem.gamma * (problem.unpenalized + shrinkage @ costs)
        gcv = problem.rows * np.maximum(residual_squares, 0) / np.maximum(residual_df, 0.5) ** 2
        gcv = np.where(residual_df > 0.5, gcv, np.inf)
        best = int(gcv.argmin())
        high = log_weights[max(best - 1, 0)]
        low = log_weights[min(best + 1, len(log_weights) - 1)]
    edf = ((axes * shrinkage[best]) * gram_times_axes).sum(axis=1)
    return float(np.exp(log_weights[best])), PenalizedFit(float(gcv[best]), axes @ coefficients[best], edf)
