"""The variance of every estimator. Each solves Σ D r = 0, with J = −∂r/∂θ. For each independent unit i:

uᵢ = Σₜ D r        Kᵢ = Σₜ D Jᵀ        K = Σᵢ Kᵢ        V = Σᵢ dᵢ dᵢᵀ
sandwich: dᵢ = K⁻¹ uᵢ        jackknife: dᵢ = (K − Kᵢ)⁻¹ uᵢ        small_sample: dᵢ = K⁻¹ Dᵢᵀ Aᵢ rᵢ

Aᵢ is the inverse root of i's block of (I − H)(I − H)ᵀ, with H = J K⁻¹ Dᵀ (Bell and McCaffrey 2002).
A `contrast_matrix` is a matrix whose rows are the combinations of θ that are reported.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from dcee_pipeline.estimation.inference.spread import Spread
from dcee_pipeline.estimation.options import Variance
from dcee_pipeline.estimation.trial import sum_by_team

FULL_LEVERAGE = 1e-8  # a residual is ignored where 1 − leverage is below this
SMALL_SAMPLE = ("small_sample", "guarded")


@dataclass(frozen=True)
class Equations:
    instruments: np.ndarray  # (rows, coefficients) D
    jacobian: np.ndarray  # (rows, coefficients) J
    starts: np.ndarray  # (participants,) each one's first row
    teams: np.ndarray | None = None  # (participants,) each one's team, counted from 0
    steady_jacobian: np.ndarray | None = None  # in place of J in the jackknife's Kᵢ

    @classmethod
    def least_squares(
        cls, design: np.ndarray, weights: np.ndarray, starts: np.ndarray, teams: np.ndarray | None
    ) -> "Equations":
        jacobian = design if weights.all() else design * (weights > 0)[:, None]
        return cls(design if (weights == 1).all() else design * weights[:, None], jacobian, starts, teams)

    @cached_property
    def inverse(self) -> np.ndarray:
        return np.linalg.inv(self.instruments.T @ self.jacobian)

    def solve(self, response: np.ndarray) -> np.ndarray:
        """θ, where r = response − Jᵀθ."""
        return self.inverse @ (response @ self.instruments)

    def row_weights(self, contrast_matrix: np.ndarray) -> np.ndarray:
        """(rows, reported): the weight of each row's residual in the estimate."""
        return self.instruments @ (contrast_matrix @ self.inverse).T

    def influence(self, residuals: np.ndarray, variance: Variance, contrast_matrix: np.ndarray) -> np.ndarray:
        """(units, reported) dᵢ."""
        scores = self.totals(self.instruments * residuals[:, None])
        if variance in SMALL_SAMPLE:
            moments = np.hstack([self.totals(self.jacobian * residuals[:, None]), scores * self._balance])
            return np.einsum("ijk,ij->ik", self._corrected(contrast_matrix), moments)
        plain = scores @ self.inverse.T
        return (self._left_out(plain) if variance == "jackknife" else plain) @ contrast_matrix.T

    def spread(self, variance: Variance, contrast_matrix: np.ndarray) -> Spread:
        if variance not in SMALL_SAMPLE:
            weights = self.row_weights(contrast_matrix)
            return Spread(self._products(weights, weights))
        (grams, core, _), recipes = self._correction, self._corrected(contrast_matrix)
        moments = grams @ recipes
        return Spread(recipes.mT @ moments, moments, core)

    def _left_out(self, plain: np.ndarray) -> np.ndarray:
        """The jackknife's influences, from the sandwich's."""
        jacobian = self.jacobian if self.steady_jacobian is None else self.steady_jacobian
        if len(plain) == len(jacobian) and self.teams is None:  # with one row to a unit, no matrix need be inverted
            spare = 1 - (jacobian @ self.inverse * self.instruments).sum(axis=1, keepdims=True)
            return plain / np.where(np.abs(spare) > FULL_LEVERAGE, spare, np.inf)
        own = self._products(self.instruments, jacobian)
        left, values, right = np.linalg.svd(np.eye(len(self.inverse)) - self.inverse @ own)
        inverses = right.mT / np.where(values > FULL_LEVERAGE, values, np.inf)[:, None] @ left.mT
        return np.einsum("ijk,ik->ij", inverses, plain)

    @cached_property
    def _balance(self) -> float:
        """Scaling D changes no result, and this keeps the digits of both D and J in one Gram matrix."""
        return float(np.linalg.norm(self.jacobian) / np.linalg.norm(self.instruments))

    @cached_property
    def _correction(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """UᵢᵀUᵢ, C and Mᵢ, where U = (J, D), (I − H)(I − H)ᵀ = I + U C Uᵀ and Aᵢ = I + Uᵢ Mᵢ Uᵢᵀ.

        So no matrix has a row and a column for each decision point.
        """
        both, inverse = np.hstack([self.jacobian, self.instruments * self._balance]), self.inverse / self._balance
        grams, size = self._products(both, both), len(inverse)
        shared = inverse @ grams[:, size:, size:].sum(axis=0) @ inverse.T
        core = np.block([[shared, -inverse], [-inverse.T, np.zeros_like(inverse)]])
        lengths, axes = np.linalg.eigh(grams)
        roots = axes * np.sqrt(np.maximum(lengths, 0))[:, None]
        values, vectors = np.linalg.eigh(roots.mT @ core @ roots)
        # (1 + s)^−½ = 1 − s/2 + s² · rest(s). Where 1 + s is zero, the pseudo-inverse is zero.
        root = np.sqrt(np.maximum(1 + values, FULL_LEVERAGE))
        rest = np.where(1 + values > FULL_LEVERAGE, (root + 2) / (2 * root * (root + 1) ** 2), -1.5)
        turned = core @ roots @ vectors
        return grams, core, turned * rest[:, None] @ turned.mT - core / 2

    def _corrected(self, contrast_matrix: np.ndarray) -> np.ndarray:
        """Tᵢ, where Uᵢ Tᵢ is the unit's corrected row weights."""
        grams, _, middle = self._correction
        plain = np.vstack([np.zeros_like(self.inverse), self.inverse.T / self._balance]) @ contrast_matrix.T
        return plain + middle @ (grams @ plain)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """(rows, ...) summed to (units, ...)."""
        return sum_by_team(np.add.reduceat(values, self.starts, axis=0), self.teams)

    def _products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(units, left's columns, right's columns)."""
        if left.shape[1] == 1:
            return self.totals(left * right)[:, None]
        spans = pairwise([*self.starts.tolist(), len(left)])
        return sum_by_team(np.array([left[start:end].T @ right[start:end] for start, end in spans]), self.teams)
