"""Intervals and tests for an effect β = Π⁻¹ Γ, where Γ is the effect of sending and Π is its effect on receiving.

A value is kept in the interval if the test of Γ − Π β = 0 does not reject it, with the variance that it would have
there (Fieller 1954). At a distance u from its estimate, a combination of the terms has the influences dᵢ − u gᵢ, where
gᵢ is how the unit moves Π, relative to Π. With the t quantile q, the interval is every u for which

    u² ≤ q² Σ (dᵢ − u gᵢ)²

It is unbounded unless q² Σ gᵢ² < 1, which says that the share received is itself clearly above zero.

With several terms, the others take the values that fit best at each u. For one level of a category, that gives just the
interval of that level's own rows.
"""

from dataclasses import dataclass, fields, replace

import numpy as np
import polars as pl
import scipy

from dcee_pipeline.estimation.inference.intervals import Inference
from dcee_pipeline.estimation.linear_algebra import block_diagonal


@dataclass(frozen=True, kw_only=True)
class FiellerInference(Inference):
    """An inference whose influences depend on the true coefficients. `influence` has them at the estimate."""

    # (sources, effects, terms, terms) how fast each influence falls as each of the same effect's coefficients rises
    influence_slopes: np.ndarray

    @classmethod
    def of_ratio(cls, sent: Inference, uptake: np.ndarray, uptake_influence: np.ndarray) -> "FiellerInference":
        """Return the inference for Π⁻¹ Γ, from that for Γ.

        `uptake` is Π, as (effects, terms, terms), and `uptake_influence` has each unit's influence on it.
        """
        inverses = np.linalg.inv(uptake)
        inverse = block_diagonal(list(inverses))
        slopes = np.zeros((len(sent.influence), *uptake.shape))
        slopes[: len(uptake_influence)] = inverses @ uptake_influence
        coefficients = inverse @ sent.coefficients
        changes = {
            "coefficients": coefficients,
            "influence": sent.influence @ inverse.T - _fall(slopes, coefficients),
            "spread": sent.spread.transformed(inverse) if sent.spread else None,
        }
        return cls(**(vars(sent) | changes), influence_slopes=slopes)

    def wald(self, weights: np.ndarray) -> pl.DataFrame:
        rotated = self.rotated(weights)
        to_null = self._nearest_changes(rotated) @ -(rotated @ self.coefficients)
        at_estimate = Inference(**{field.name: getattr(self, field.name) for field in fields(Inference)})
        return replace(at_estimate, influence=self.influence - _fall(self.influence_slopes, to_null)).wald(weights)

    def _errors_under_null(
        self, weights: np.ndarray, further: np.ndarray | None, estimate: np.ndarray, std_error: np.ndarray
    ) -> np.ndarray:
        influence, slopes = self._influences_and_slopes(weights, further)
        return np.asarray(np.linalg.norm(influence + estimate * slopes, axis=0))

    def _margins(
        self,
        weights: np.ndarray,
        further: np.ndarray | None,
        *,
        estimate: np.ndarray,
        std_error: np.ndarray,
        df: np.ndarray,
        tail: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        influence, slopes = self._influences_and_slopes(weights, further)
        squared_quantile = scipy.special.stdtrit(df, tail) ** 2
        # The ends are the roots of curvature · u² + 2 · tilt · u − spread.
        curvature = 1 - squared_quantile * (slopes**2).sum(axis=0)
        tilt = squared_quantile * (influence * slopes).sum(axis=0)
        spread = squared_quantile * std_error**2
        is_bounded = curvature > 0
        curvature = np.where(is_bounded, curvature, 1)
        root = np.sqrt(tilt**2 + curvature * spread)
        below = np.where(is_bounded, (root + tilt) / curvature, np.inf)
        above = np.where(is_bounded, (root - tilt) / curvature, np.inf)
        return below, above

    def _influences_and_slopes(self, weights: np.ndarray, further: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return d and g, each as (sources, combinations)."""
        rotated = self.rotated(weights)
        influence = self.influence_on(rotated, further)
        slopes = [_fall(self.influence_slopes, self._nearest_changes(row[None])[:, 0]) @ row for row in rotated]
        return influence, np.column_stack(slopes)

    def _nearest_changes(self, rotated: np.ndarray) -> np.ndarray:
        """Return, as (terms, combinations), the likeliest change of the coefficients that raises each by 1 alone."""
        of_combinations = self.influence @ rotated.T
        covariances = self.influence.T @ of_combinations
        return np.asarray(covariances @ np.linalg.pinv(of_combinations.T @ of_combinations, hermitian=True))


def _fall(slopes: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return how far the influences fall, as (sources, all terms), with this change of the coefficients."""
    by_effect = change.reshape(slopes.shape[1], -1)
    return np.asarray(np.einsum("seij,ej->sei", slopes, by_effect).reshape(len(slopes), -1))


def widened(table: pl.DataFrame, quantile: np.ndarray, wider_quantile: np.ndarray) -> tuple[pl.Series, pl.Series]:
    """Return the low and high ends that a table's Fieller intervals have with a larger quantile than their own.

    The reciprocals of the two margins are the roots of a quadratic. Their difference does not depend on the quantile,
    and their product is (1/q² − Σ g²) / Σ d², so the table holds all that is needed.
    """
    estimate, std_error, low, high = table.select("estimate", "std_error", "conf_low", "conf_high").to_numpy().T
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse_below = 1 / (estimate - low)
        inverse_above = 1 / (high - estimate)
        half_difference = (inverse_above - inverse_below) / 2
        product = inverse_below * inverse_above - (quantile**-2.0 - wider_quantile**-2.0) / std_error**2
        half_sum = np.sqrt(half_difference**2 + product)
        below = np.where(product > 0, 1 / (half_sum - half_difference), np.inf)
        above = np.where(product > 0, 1 / (half_sum + half_difference), np.inf)
    has_no_error = std_error == 0
    wider_low = np.where(has_no_error, low, estimate - below)
    wider_high = np.where(has_no_error, high, estimate + above)
    return pl.Series(wider_low), pl.Series(wider_high)
