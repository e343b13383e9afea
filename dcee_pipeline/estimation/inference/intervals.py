"""From coefficients and each unit's influence on them to intervals, bands and tests."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import scipy

from dcee_pipeline.errors import CollinearError, TooFewParticipantsError
from dcee_pipeline.estimation.inference.guarded_interval import interval_margins
from dcee_pipeline.estimation.inference.spread import Spread
from dcee_pipeline.estimation.linear_algebra import Rotation, triangular_root

BAND_DRAWS = 20_000
BAND_BATCHES = 20  # so that the draws are never all held at every point of a curve


@dataclass(frozen=True)
class Support:
    """Which units each of several fits rests on. Their terms stand side by side, and each fit has equally many."""

    has_weight: np.ndarray  # (fits, units) bool
    controls: np.ndarray  # (fits,) how many coefficients each has besides its terms

    def df(self, weights: np.ndarray) -> int:
        """Return the degrees of freedom of some (combinations, terms), taken together.

        They are the units with weight in any fit that is involved, less those fits' terms and one fit's controls.
        """
        by_fit = weights.reshape(len(weights), len(self.has_weight), -1)
        is_involved = np.asarray(by_fit.any(axis=(0, 2)))
        units = np.count_nonzero(self.has_weight[is_involved].any(axis=0))
        terms = np.count_nonzero(is_involved) * by_fit.shape[2]
        return int(max(units - terms - self.controls[is_involved].max(initial=0), 1))


@dataclass(frozen=True)
class Inference:
    """The estimate in orthonormal coordinates, so that a moderator's units or origin cause no rounding error.

    The methods take `weights` as (combinations, terms), in the terms' own units. Weights may themselves be estimated,
    as a moderator's mean is. Then `further` is what that adds to each unit's influence, as (units, combinations).
    """

    rotation: Rotation  # of one effect's terms; several effects stand side by side
    coefficients: np.ndarray  # (terms,)
    influence: np.ndarray  # (sources, terms): the units, then any other source. The covariance is influenceᵀ influence.
    df: int
    level: float
    spread: Spread | None = None
    guard: Spread | None = None  # the variance over redrawn treatments, which may widen intervals
    most_df: float = np.inf  # a limit on Satterthwaite's degrees of freedom
    support: Support | None = None  # if the effects rest on different units; `df` is then the least of any effect's

    def rotated(self, weights: np.ndarray) -> np.ndarray:
        """Return the weights in the orthonormal coordinates."""
        terms_per_effect = len(self.rotation.centre)
        one_row_per_effect = weights.reshape(-1, terms_per_effect)
        return self.rotation(one_row_per_effect).reshape(len(weights), -1)

    def combine(self, weights: np.ndarray, further: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the combinations' estimates, and a root R of their covariance R Rᵀ, which has a row for each."""
        rotated = self.rotated(weights)
        estimates = rotated @ self.coefficients
        if further is None:
            return estimates, rotated @ triangular_root(self.influence).T
        return estimates, triangular_root(self.influence_on(rotated, further)).T

    def influence_on(self, rotated: np.ndarray, further: np.ndarray | None) -> np.ndarray:
        """Return each source's influence on some combinations, as (sources, combinations), from rotated weights."""
        influence: np.ndarray = self.influence @ rotated.T
        if further is not None:
            influence[: len(further)] += further
        return influence

    def table(self, names: list[str], weights: np.ndarray, further: np.ndarray | None = None) -> pl.DataFrame:
        """Return a row for each named combination, with its estimate, t test and interval."""
        estimate, root = self.combine(weights, further)
        std_error = np.linalg.norm(root, axis=1)
        df = self._df_of_each(weights, std_error)
        tail = (1 - self.level) / 2
        below, above = self._margins(weights, further, estimate=estimate, std_error=std_error, df=df, tail=tail)
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = estimate / self._errors_under_null(weights, further, estimate, std_error)
        return pl.DataFrame(
            {
                "term": names,
                "estimate": estimate,
                "std_error": std_error,
                "statistic": statistic,
                "df": df,
                "p_value": 2 * scipy.special.stdtr(df, -np.abs(statistic)),
                "conf_low": estimate - below,
                "conf_high": estimate + above,
            },
            nan_to_null=True,
        )

    def band(self, weights: np.ndarray, further: np.ndarray | None, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Return low and high limits that hold for all these combinations at once. Each keeps its own df."""
        estimate, root = self.combine(weights, further)
        std_error = np.linalg.norm(root, axis=1)
        tail = self._simultaneous_tail(root, std_error, seed)
        df = self._df_of_each(weights, std_error)
        below, above = self._margins(weights, further, estimate=estimate, std_error=std_error, df=df, tail=tail)
        return estimate - below, estimate + above

    def wald(self, weights: np.ndarray) -> pl.DataFrame:
        """Test that all these combinations are zero, and return one row.

        It is Hotelling's F form of the Wald test, which allows for an estimated covariance. For one row, F = t².
        """
        count = len(weights)
        basis = np.linalg.qr(self.rotated(weights).T).Q  # (terms, count), orthonormal, with the same span
        df = self._joint_df(weights, basis)
        denominator_df = df - count + 1
        if denominator_df <= 0:
            raise TooFewParticipantsError(f"{df:.3g} degrees of freedom are too few to test {count} terms at once.")
        root = triangular_root(self.influence @ basis)
        if np.linalg.matrix_rank(root, rtol=1e-8) < count:
            raise CollinearError(
                "These terms cannot be tested together: a combination of them has no sampling variance."
            )
        whitened = np.linalg.solve(root.T, self.coefficients @ basis)
        t_squared = float(whitened @ whitened)
        statistic = t_squared * denominator_df / (df * count)
        p_value = scipy.special.fdtrc(count, denominator_df, statistic)
        return pl.DataFrame({"statistic": statistic, "df1": count, "df2": denominator_df, "p_value": p_value})

    @property
    def _small_sample_spread(self) -> Spread | None:
        """The spread if it can give Satterthwaite's degrees of freedom, as that of the small-sample variance can."""
        return self.spread if self.spread and self.spread.core is not None else None

    def _joint_df(self, weights: np.ndarray, basis: np.ndarray) -> float:
        """Return the degrees of freedom of these combinations together. `basis` spans them, in rotated terms."""
        if self._small_sample_spread:
            return min(self._small_sample_spread.degrees_of_freedom(basis.T), self._most_df(weights))
        return self.support.df(weights) if self.support else self.df

    def _df_of_each(self, weights: np.ndarray, std_error: np.ndarray) -> np.ndarray:
        """Return each combination's degrees of freedom. Only those of pooled fits depend on its standard error."""
        spread = self._small_sample_spread
        if spread is None and self.support:
            return np.array([self.support.df(row[None]) for row in weights])
        if spread is None:
            return np.full(len(weights), self.df)
        satterthwaite = [spread.degrees_of_freedom(row[None]) for row in self.rotated(weights)]
        return np.minimum(satterthwaite, [self._most_df(row[None]) for row in weights])

    def _most_df(self, weights: np.ndarray) -> float:
        """Return the limit on Satterthwaite's degrees of freedom, which count twice a unit that two fits share."""
        return min(self.support.df(weights), self.most_df) if self.support else self.most_df

    def _errors_under_null(
        self, weights: np.ndarray, further: np.ndarray | None, estimate: np.ndarray, std_error: np.ndarray
    ) -> np.ndarray:
        """Return the standard error by which each combination is tested against zero."""
        return std_error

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
        """Return how far each interval reaches below and above its estimate, leaving the area `tail` on each side."""
        return interval_margins(estimate, std_error, df, tail, guard=self.guard, weights=self.rotated(weights))

    def _simultaneous_tail(self, root: np.ndarray, std_error: np.ndarray, seed: int) -> float:
        """Return one t statistic's tail area beyond the `level` quantile of the largest |t|, found by simulation."""
        pointwise_tail = (1 - self.level) / 2
        varies = std_error > 0
        correlation_root = root[varies] / std_error[varies, None]
        if len(correlation_root) < 2:
            return pointwise_tail
        rank = np.linalg.matrix_rank(correlation_root, tol=1e-8)
        if rank < 2:
            return pointwise_tail
        # Principal axes with a fixed sign make the draws, and so the band, the same in any units. Each axis is turned
        # to point along an arbitrary vector that no regular pattern is orthogonal to.
        axes, lengths, _ = np.linalg.svd(correlation_root, full_matrices=False)
        signs = np.where(np.cos(np.arange(len(axes))) @ axes < 0, -1, 1)
        axes *= lengths * signs
        axes = axes[:, : max(rank, len(self.coefficients))]

        random = np.random.default_rng(seed)
        denominators = np.sqrt(random.chisquare(self.df, BAND_DRAWS) / self.df)
        normals = random.standard_normal((BAND_DRAWS, axes.shape[1]))
        batches = np.array_split(normals, BAND_BATCHES)
        largest_z = np.concatenate([np.abs(batch @ axes.T).max(axis=1) for batch in batches])
        critical_t = np.quantile(largest_z / denominators, self.level)
        return float(min(scipy.special.stdtr(self.df, -critical_t), pointwise_tail))
