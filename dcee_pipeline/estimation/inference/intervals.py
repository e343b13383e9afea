"""From coefficients and their participant-level influence to intervals, bands and tests."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import scipy

from dcee_pipeline.errors import CollinearError, TooFewParticipantsError
from dcee_pipeline.estimation.inference.guarded_interval import guarded_reaches
from dcee_pipeline.estimation.inference.spread import Spread
from dcee_pipeline.estimation.linear_algebra import Rotation, triangular_root

BAND_DRAWS = 20_000


@dataclass(frozen=True)
class Inference:
    """The estimate in orthonormal coordinates, so that a moderator's units or origin cause no rounding error.

    `weights` have a row for each combination of the terms. Where they are themselves estimated, `further` is what that
    adds to each unit's influence, as (units, rows).
    """

    rotation: Rotation  # of one effect's terms; several effects stand side by side
    coefficients: np.ndarray  # (terms,)
    influence: np.ndarray  # (sources, terms): the units' influences, and any other source; V = noiseᵀ influence
    df: int
    level: float
    spread: Spread | None = None
    guard: Spread | None = None  # the variance over redrawn treatments, which may widen intervals
    most_df: float = np.inf  # a limit on Satterthwaite's

    def rotated(self, weights: np.ndarray) -> np.ndarray:
        return self.rotation(weights.reshape(-1, len(self.rotation.centre))).reshape(len(weights), -1)

    def combine(self, weights: np.ndarray, further: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The estimates, and a root of their covariance with a row for each."""
        rotated = self.rotated(weights)
        if further is None:
            return rotated @ self.coefficients, rotated @ triangular_root(self.influence).T
        influence = self.influence @ rotated.T
        influence[: len(further)] += further
        return rotated @ self.coefficients, triangular_root(influence).T

    @property
    def _satterthwaite(self) -> Spread | None:
        return self.spread if self.spread and self.spread.core is not None else None

    def _df(self, weights: np.ndarray) -> np.ndarray:
        if not (spread := self._satterthwaite):
            return np.full(len(weights), self.df)
        return np.minimum([spread.degrees_of_freedom(row[None]) for row in self.rotated(weights)], self.most_df)

    def _limits(
        self, weights: np.ndarray, estimate: np.ndarray, error: np.ndarray, df: np.ndarray, tail: float
    ) -> tuple[np.ndarray, np.ndarray]:
        below, above = guarded_reaches(estimate, error, df, tail, self.guard, self.rotated(weights))
        return estimate - below, estimate + above

    def table(self, names: list[str], weights: np.ndarray, further: np.ndarray | None = None) -> pl.DataFrame:
        estimate, root = self.combine(weights, further)
        error, df = np.linalg.norm(root, axis=1), self._df(weights)
        low, high = self._limits(weights, estimate, error, df, (1 - self.level) / 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = estimate / error
        return pl.DataFrame(
            {
                "term": names,
                "estimate": estimate,
                "std_error": error,
                "statistic": statistic,
                "df": df,
                "p_value": 2 * scipy.special.stdtr(df, -np.abs(statistic)),
                "conf_low": low,
                "conf_high": high,
            },
            nan_to_null=True,
        )

    def band(self, weights: np.ndarray, further: np.ndarray | None, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Limits that hold for all these combinations at once. Each has its own degrees of freedom."""
        estimate, root = self.combine(weights, further)
        error = np.linalg.norm(root, axis=1)
        return self._limits(weights, estimate, error, self._df(weights), self._band_tail(root, error, seed))

    def _band_tail(self, root: np.ndarray, error: np.ndarray, seed: int) -> float:
        """The tail area of the quantile of the largest |t|, by simulating the combinations' joint distribution."""
        pointwise = (1 - self.level) / 2
        directions = root[error > 0] / error[error > 0, None]
        if len(directions) < 2 or (rank := np.linalg.matrix_rank(directions, tol=1e-8)) < 2:
            return pointwise
        # Principal axes with a fixed sign make the draws, and so the band, the same in any units.
        axes, lengths, _ = np.linalg.svd(directions, full_matrices=False)
        axes *= lengths * np.where(np.cos(np.arange(len(axes))) @ axes < 0, -1, 1)
        axes = axes[:, : max(rank, len(self.coefficients))]
        random = np.random.default_rng(seed)
        scale = np.sqrt(random.chisquare(self.df, BAND_DRAWS) / self.df)
        draws = random.standard_normal((BAND_DRAWS, axes.shape[1]))
        largest = np.concatenate([np.abs(part @ axes.T).max(axis=1) for part in np.array_split(draws, 20)])
        return float(min(scipy.special.stdtr(self.df, -np.quantile(largest / scale, self.level)), pointwise))

    def wald(self, weights: np.ndarray) -> pl.DataFrame:
        """Hotelling's F form of the Wald test, which allows for an estimated covariance. For one row it is t²."""
        count, span = len(weights), np.linalg.qr(self.rotated(weights).T).Q
        df = min(self._satterthwaite.degrees_of_freedom(span.T), self.most_df) if self._satterthwaite else self.df
        if (df2 := df - count + 1) <= 0:
            raise TooFewParticipantsError(f"{df:.3g} degrees of freedom are too few to test {count} terms at once.")
        root = triangular_root(self.influence @ span)
        if np.linalg.matrix_rank(root, rtol=1e-8) < count:
            raise CollinearError(
                "These terms cannot be tested together: a combination of them has no sampling variance."
            )
        distance = np.linalg.solve(root.T, self.coefficients @ span)
        statistic = float(distance @ distance) * df2 / (df * count)
        return pl.DataFrame(
            {"statistic": statistic, "df1": count, "df2": df2, "p_value": scipy.special.fdtrc(count, df2, statistic)}
        )
