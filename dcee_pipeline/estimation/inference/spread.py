"""How the weight of an estimate is spread over independent units, and the degrees of freedom that this leaves.

An estimate's variance is a quadratic form in the rows' errors. Were those independent and alike, its mean and variance
would follow from P = diag(s) + Y C Yᵀ, which has a row for each unit (Pustejovsky and Tipton 2018). Here sᵢ is the sum
of the squared weights of unit i's rows, and Y C Yᵀ is what the units share through the fitted coefficients.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcee_pipeline.estimation.linear_algebra import block_diagonal


@dataclass(frozen=True)
class Spread:
    """The parts of P, for every combination of the terms. Each `contrasts` is (combinations, terms)."""

    own: np.ndarray  # (units, terms, terms) s
    moments: np.ndarray | None = None  # (units, columns, terms) Y; only for the small-sample variance
    core: np.ndarray | None = None  # (columns, columns) C; likewise

    @classmethod
    def stacked(cls, parts: Sequence["Spread"]) -> "Spread":
        """Return the spread of several effects side by side, which are taken to have independent errors."""
        own = block_diagonal([part.own for part in parts])
        moments = [part.moments for part in parts if part.moments is not None]
        cores = [part.core for part in parts if part.core is not None]
        if not cores:
            return cls(own)
        return cls(own, block_diagonal(moments), block_diagonal(cores))

    def transformed(self, matrix: np.ndarray) -> "Spread":
        """Return the spread of the terms that are this square matrix times the present ones."""
        moments = None if self.moments is None else self.moments @ matrix.T
        return Spread(matrix @ self.own @ matrix.T, moments, self.core)

    def effective_units(self, contrasts: np.ndarray) -> np.ndarray:
        """Return, for each combination, how many units of equal weight would carry it (Kish's effective size)."""
        variances = (self.own @ contrasts.T * contrasts.T).sum(axis=1)  # (units, combinations)
        with np.errstate(invalid="ignore"):
            return variances.sum(axis=0) ** 2 / (variances**2).sum(axis=0)

    def leverages(self) -> np.ndarray:
        """Return the largest share that each unit has in any combination of the terms, as (units,)."""
        eigenvalues, eigenvectors = np.linalg.eigh(self.own.sum(axis=0))
        has_weight = eigenvalues > 1e-14 * eigenvalues[-1]
        whitening = eigenvectors / np.sqrt(np.where(has_weight, eigenvalues, np.inf))
        shares = np.linalg.eigvalsh(whitening.T @ self.own @ whitening)
        return shares[:, -1]

    def degrees_of_freedom(self, contrasts: np.ndarray) -> float:
        """Return those of the joint test of these combinations, as Hotelling's T². For one, they are Satterthwaite's.

        They are those of the Wishart matrix that has the same mean and total variance as the estimated covariance.
        """
        assert self.moments is not None and self.core is not None
        own = contrasts @ self.own @ contrasts.T
        moments = self.moments @ contrasts.T
        shared = moments.mT @ self.core @ moments

        # Change to coordinates in which the estimated covariance has the identity for its mean.
        eigenvalues, eigenvectors = np.linalg.eigh((own + shared).sum(axis=0))
        if eigenvalues[0] <= 1e-12 * own.sum(axis=0).trace():
            return 1.0  # the residuals say nothing of some combination
        whitening = eigenvectors / np.sqrt(eigenvalues)
        own = whitening.T @ own @ whitening
        shared = whitening.T @ shared @ whitening
        moments = moments @ whitening

        # The total variance is a sum over pairs of units. The parts with s pair a unit only with itself.
        own_traces = np.trace(own, axis1=1, axis2=2)
        shared_traces = np.trace(shared, axis1=1, axis2=2)
        total_variance = (own * (own + 2 * shared)).sum() + own_traces @ (own_traces + 2 * shared_traces)
        # The rest is summed through C Yₛᵀ Yₜ, for combinations s and t, so that no matrix is units by units.
        crossed = self.core @ np.tensordot(moments, moments, (0, 0)).transpose(1, 3, 0, 2)
        total_variance += np.einsum("stab,stba", crossed, crossed) + np.einsum("stab,tsba", crossed, crossed)
        count = len(contrasts)
        return float(count * (count + 1) / total_variance)
