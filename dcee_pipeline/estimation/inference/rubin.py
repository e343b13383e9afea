"""Rubin's rules, which pool the fits to M completed tables (Rubin 1987; Barnard and Rubin 1999).

With Ū the mean of a combination's variances, B the variance of its estimates, and ν₀ its usual degrees of freedom:

T = Ū + (1 + 1/M) B        λ = (1 + 1/M) B / T        1/ν = λ² / (M − 1) + (ν₀ + 3) / ((ν₀ + 1) ν₀ (1 − λ))
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from dcee_pipeline.estimation.inference.intervals import Inference
from dcee_pipeline.estimation.linear_algebra import triangular_root

LARGEST_FRACTION = 1 - 1e-12  # rounding may put λ at 1 or above, where ν has no meaning


@dataclass(frozen=True, kw_only=True)
class PooledInference(Inference):
    """The mean of several fits. Its `influence` is a root of T, and starts with the units' mean influences."""

    between: np.ndarray  # (imputations, terms) a root of (1 + 1/M) B

    @classmethod
    def of(cls, fits: Sequence[Inference]) -> Self:
        """Pool fits that differ only in their outcomes. ν₀ follows the design, so it is taken from the first."""
        count = len(fits)
        estimates = np.array([fit.coefficients for fit in fits])
        influences = np.array([fit.influence for fit in fits])
        estimate = estimates.mean(axis=0)
        influence = influences.mean(axis=0)
        rest_of_within = triangular_root(np.vstack(list(influences - influence))) / np.sqrt(count)
        between = (estimates - estimate) * np.sqrt((1 + 1 / count) / (count - 1))
        pooled = {"coefficients": estimate, "influence": np.vstack([influence, rest_of_within, between])}
        return cls(**(vars(fits[0]) | pooled), between=between)

    def table(self, names: list[str], weights: np.ndarray, further: np.ndarray | None = None) -> pl.DataFrame:
        """Return the usual table, with λ as `missing_information`."""
        table = super().table(names, weights, further)
        return table.with_columns(missing_information=self._fractions(weights, table["std_error"].to_numpy()))

    def _fractions(self, weights: np.ndarray, std_error: np.ndarray) -> np.ndarray:
        """Return each combination's λ."""
        between = np.square(self.between @ self.rotated(weights).T).sum(axis=0)
        fractions = np.divide(between, std_error**2, out=np.zeros(len(between)), where=std_error > 0)
        return np.asarray(np.minimum(fractions, LARGEST_FRACTION))

    def _df_of_each(self, weights: np.ndarray, std_error: np.ndarray) -> np.ndarray:
        fractions = self._fractions(weights, std_error)
        usual = super()._df_of_each(weights, std_error)
        return np.asarray(1 / (fractions**2 / (len(self.between) - 1) + 1 / _observed_df(usual, fractions)))

    def _joint_df(self, weights: np.ndarray, basis: np.ndarray) -> float:
        """Return those of the Wishart matrix with the mean and total variance of T. For one combination they are ν.

        The combinations need not have equal fractions of missing information.
        """
        count = len(weights)
        whitened = self.between @ basis @ np.linalg.pinv(triangular_root(self.influence @ basis))
        fractions = np.minimum(np.linalg.eigvalsh(whitened.T @ whitened), LARGEST_FRACTION)
        mean_square = (np.sum(fractions**2) + fractions.sum() ** 2) / (count * (count + 1))
        observed = _observed_df(super()._joint_df(weights, basis), fractions.mean())
        return float(1 / (mean_square / (len(self.between) - 1) + 1 / observed))


def _observed_df(usual: np.ndarray | float, fraction: np.ndarray) -> np.ndarray:
    """Return the degrees of freedom that the recorded outcomes would give with endless imputations."""
    return np.asarray(usual * (usual + 1) / (usual + 3) * (1 - fraction))
