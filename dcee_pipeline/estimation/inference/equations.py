"""The estimating equations that every estimator shares, and their variances.

An estimator solves Σ D r = 0, where r is a row's residual, D its instruments and J = −∂r/∂θ its Jacobian. For each
independent unit i:

    uᵢ = Σₜ D r     its score
    Kᵢ = Σₜ D Jᵀ    its part of the bread K = Σᵢ Kᵢ

The covariance is Σᵢ dᵢ dᵢᵀ, where the unit's influence dᵢ depends on the kind of variance:

    sandwich        K⁻¹ uᵢ
    jackknife       (K − Kᵢ)⁻¹ uᵢ
    small_sample    K⁻¹ Dᵢᵀ Aᵢ rᵢ

Aᵢ is the inverse root of i's block of (I − H)(I − H)ᵀ, with the hat matrix H = J K⁻¹ Dᵀ (Bell and McCaffrey 2002).
That correction takes J for fixed. A proximal ratio's J holds the outcome, so it is correlated with r, and Aᵢ would
shrink the residuals. Its H is made from the steady Jacobian, which has the fitted mean in the outcome's place.

A `contrast_matrix` is (reported, coefficients): its rows are the combinations of θ that are reported.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dcee_pipeline.estimation.inference.spread import Spread
from dcee_pipeline.estimation.options import Variance
from dcee_pipeline.estimation.trial import sum_by_team

FULL_LEVERAGE = 1e-8  # a residual is ignored where 1 − leverage is below this
SMALL_SAMPLE = ("small_sample", "guarded")


class _LowRankCorrection(NamedTuple):
    """The small-sample correction, in a form where no matrix has a row and a column for each decision point.

    With U = (J, D), whose columns are twice as many as the coefficients, (I − H)(I − H)ᵀ = I + U C Uᵀ and
    Aᵢ = I + Uᵢ Mᵢ Uᵢᵀ.
    """

    grams: np.ndarray  # (units, columns, columns) UᵢᵀUᵢ
    core: np.ndarray  # (columns, columns) C
    adjustments: np.ndarray  # (units, columns, columns) Mᵢ


@dataclass(frozen=True)
class Equations:
    """One estimator's equations, on rows that are sorted by participant. A unit is a team, or else a participant."""

    instruments: np.ndarray  # (rows, coefficients) D
    jacobian: np.ndarray  # (rows, coefficients) J
    starts: np.ndarray  # (participants,) each one's first row
    teams: np.ndarray | None = None  # (participants,) each one's team, counted from 0
    steady_jacobian: np.ndarray | None = None  # in place of J in the jackknife's Kᵢ, and in the hat matrix

    @classmethod
    def least_squares(
        cls, design: np.ndarray, weights: np.ndarray, starts: np.ndarray, teams: np.ndarray | None
    ) -> "Equations":
        """Return the equations of weighted least squares. The design is copied only where the weights require it."""
        instruments = design if (weights == 1).all() else design * weights[:, None]
        jacobian = design if weights.all() else design * (weights > 0)[:, None]
        return cls(instruments, jacobian, starts, teams)

    @cached_property
    def inverse(self) -> np.ndarray:
        """The inverse of the bread, K⁻¹."""
        return np.linalg.inv(self.instruments.T @ self.jacobian)

    def solve(self, response: np.ndarray) -> np.ndarray:
        """Return the θ that solves the equations with the residuals r = response − Jᵀθ."""
        return self.inverse @ (response @ self.instruments)

    def row_weights(self, contrast_matrix: np.ndarray) -> np.ndarray:
        """Return the weight of each row's residual in each estimate, as (rows, reported)."""
        return self.instruments @ (contrast_matrix @ self.inverse).T

    def influence(self, residuals: np.ndarray, variance: Variance, contrast_matrix: np.ndarray) -> np.ndarray:
        """Return each unit's influence dᵢ on each estimate, as (units, reported)."""
        scores = self.totals(self.instruments * residuals[:, None])
        if variance in SMALL_SAMPLE:
            jacobian_moments = self.totals(self._leverage_jacobian * residuals[:, None])
            moments = np.hstack([jacobian_moments, scores * self._instrument_scale])  # Uᵢᵀ rᵢ
            return np.einsum("ijk,ij->ik", self._corrected_loadings(contrast_matrix), moments)
        influence = scores @ self.inverse.T
        if variance == "jackknife":
            influence = self._jackknife_influence(influence)
        return influence @ contrast_matrix.T

    def spread(self, variance: Variance, contrast_matrix: np.ndarray) -> Spread:
        """Return how the weight of the reported estimates is spread over the units."""
        if variance not in SMALL_SAMPLE:
            weights = self.row_weights(contrast_matrix)
            return Spread(self._cross_products(weights, weights))
        loadings = self._corrected_loadings(contrast_matrix)
        moments = self._correction.grams @ loadings
        return Spread(own=loadings.mT @ moments, moments=moments, core=self._correction.core)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sum an array of (rows, ...) to (units, ...)."""
        by_participant = np.add.reduceat(values, self.starts, axis=0)
        return sum_by_team(by_participant, self.teams)

    @property
    def _leverage_jacobian(self) -> np.ndarray:
        """The J from which leverages are found. The K⁻¹ that turns scores into influences always has the true J."""
        return self.jacobian if self.steady_jacobian is None else self.steady_jacobian

    def _cross_products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return leftᵀ right over each unit's rows, as (units, left's columns, right's columns)."""
        if left.shape[1] == 1:  # the commonest case needs no loop
            return self.totals(left * right)[:, None]
        participant_spans = pairwise([*self.starts.tolist(), len(left)])
        by_participant = np.array([left[start:end].T @ right[start:end] for start, end in participant_spans])
        return sum_by_team(by_participant, self.teams)

    def _jackknife_influence(self, sandwich_influence: np.ndarray) -> np.ndarray:
        """Multiply each unit's influence by (I − K⁻¹ Kᵢ)⁻¹, which turns K⁻¹ uᵢ into (K − Kᵢ)⁻¹ uᵢ."""
        jacobian = self._leverage_jacobian
        has_one_row_per_unit = len(sandwich_influence) == len(jacobian) and self.teams is None
        if has_one_row_per_unit:  # then no matrix need be inverted
            leverages = (jacobian @ self.inverse * self.instruments).sum(axis=1, keepdims=True)
            complements = 1 - leverages
            return sandwich_influence / np.where(np.abs(complements) > FULL_LEVERAGE, complements, np.inf)
        unit_breads = self._cross_products(self.instruments, jacobian)
        left, singular_values, right = np.linalg.svd(np.eye(len(self.inverse)) - self.inverse @ unit_breads)
        divisors = np.where(singular_values > FULL_LEVERAGE, singular_values, np.inf)
        pseudo_inverses = right.mT / divisors[:, None] @ left.mT
        return np.einsum("ijk,ik->ij", pseudo_inverses, sandwich_influence)

    @cached_property
    def _instrument_scale(self) -> float:
        """What D is multiplied by in U. That changes no result, and keeps the digits of J and D in one Gram matrix."""
        return float(np.linalg.norm(self.jacobian) / np.linalg.norm(self.instruments))

    @cached_property
    def _correction(self) -> _LowRankCorrection:
        size = len(self.inverse)
        jacobian = self._leverage_jacobian
        inverse = self.inverse if self.steady_jacobian is None else np.linalg.inv(self.instruments.T @ jacobian)
        inverse = inverse / self._instrument_scale
        columns = np.hstack([jacobian, self.instruments * self._instrument_scale])  # U
        grams = self._cross_products(columns, columns)
        instrument_gram = grams[:, size:, size:].sum(axis=0)
        # H Hᵀ gives the first block, and −H − Hᵀ the two beside it.
        core = np.block([[inverse @ instrument_gram @ inverse.T, -inverse], [-inverse.T, np.zeros_like(inverse)]])

        # With Rᵢ Rᵢᵀ = UᵢᵀUᵢ, the small matrix Rᵢᵀ C Rᵢ has the nonzero eigenvalues s of Uᵢ C Uᵢᵀ.
        gram_eigenvalues, gram_eigenvectors = np.linalg.eigh(grams)
        gram_roots = gram_eigenvectors * np.sqrt(np.maximum(gram_eigenvalues, 0))[:, None]
        eigenvalues, eigenvectors = np.linalg.eigh(gram_roots.mT @ core @ gram_roots)
        # Writing (1 + s)^−½ as 1 − s/2 + s² · remainder needs no division by s, which is often zero. Where 1 + s is
        # zero the pseudo-inverse is zero too, and a remainder of −1.5 gives that.
        root = np.sqrt(np.maximum(1 + eigenvalues, FULL_LEVERAGE))
        remainder = np.where(1 + eigenvalues > FULL_LEVERAGE, (root + 2) / (2 * root * (root + 1) ** 2), -1.5)
        directions = core @ gram_roots @ eigenvectors
        adjustments = directions * remainder[:, None] @ directions.mT - core / 2
        return _LowRankCorrection(grams, core, adjustments)

    def _corrected_loadings(self, contrast_matrix: np.ndarray) -> np.ndarray:
        """Return Tᵢ as (units, columns of U, reported), where Uᵢ Tᵢ is Aᵢ times the unit's row weights."""
        # Uncorrected, the row weights are D K⁻ᵀ, and take nothing from J.
        from_jacobian = np.zeros_like(self.inverse)
        from_instruments = self.inverse.T / self._instrument_scale
        uncorrected = np.vstack([from_jacobian, from_instruments]) @ contrast_matrix.T
        return uncorrected + self._correction.adjustments @ (self._correction.grams @ uncorrected)
