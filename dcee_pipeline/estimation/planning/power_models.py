"""The standard error that an estimate will have under a design, and the power that follows."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import fdtri, ncfdtr, nctdtr, ndtr, ndtri, stdtrit

from dcee_pipeline.errors import PlanError

MOST_PARTICIPANTS = 10**9
EFFECT_BRACKETS = (4, 16, 256, 65_536)  # in standard errors: how far to look, in turn, for a detectable effect
QUADRATURE_POINTS = 60


@dataclass(frozen=True)
class PowerModel(ABC):
    """Gives the power of a two-sided test at this confidence level, and solves it for the effect or the sample."""

    level: float

    @abstractmethod
    def std_error(self, participants: int, effect: float) -> float:
        """Return the standard error of the estimate, if this is the true effect."""

    @abstractmethod
    def power(self, participants: int, effect: float) -> float:
        """Return the probability that the test rejects, if this is the true effect."""

    @abstractmethod
    def require_possible(self, effect: float) -> None:
        """Raise if the outcome, as it was described, cannot have this effect."""

    def detectable_effect(self, participants: int, power: float) -> float:
        """Return the positive effect that has this power."""
        null_std_error = self.std_error(participants, 0)

        def excess_power(effect_in_std_errors: float) -> float:
            return self.power(participants, effect_in_std_errors * null_std_error) - power

        if excess_power(0) < 0:
            for high in EFFECT_BRACKETS:
                if excess_power(high) > 0:
                    return null_std_error * brentq(excess_power, 0, high, xtol=1e-12)
        raise PlanError(f"No effect reaches a power of {power:g} with {participants} participants. Plan for more.")

    def participants_needed(self, effect: float, power: float) -> int:
        """Return the fewest participants who give at least this power, by bisection."""
        if self.power(MOST_PARTICIPANTS, effect) < power:
            raise PlanError(f"An effect of {effect:g} is too small to detect with any number of participants.")
        too_few = 1
        enough = MOST_PARTICIPANTS
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            if self.power(middle, effect) >= power:
                enough = middle
            else:
                too_few = middle
        return enough


class _ScoreMoments(NamedTuple):
    """The distribution of one participant's score, with its sign turned so that the effect is positive."""

    variance: float
    skewness: float
    excess_kurtosis: float


@dataclass(frozen=True)
class DistalPowerModel(PowerModel):
    """The t test of a marginal distal effect.

    Over many decision points, a participant's score is the product of their sum of coin flips, which is nearly normal,
    and their outcome's residual. For a normal outcome its variance is null_variance + product_share · effect². A binary
    outcome is taken for a normal that passes a threshold.
    """

    null_variance: float  # n times the estimate's variance, with no effect
    product_share: float = 0.0  # how far the score is such a product: 0 for a pilot, and near 1 for a long design
    unadjusted_variance: float = math.inf  # `null_variance` with no controls
    rate: float | None = None  # the mean of a binary outcome
    flip_skewness: float = 0.0  # of a participant's sum of flips

    @property
    def _largest_effect(self) -> float:
        """The effect at which the flips alone would decide the outcome."""
        if self.rate is None:
            return math.sqrt(self.unadjusted_variance)
        # The outcome's SD is replaced by the normal density at its threshold.
        outcome_variance = self.rate * (1 - self.rate)
        threshold = ndtri(self.rate)
        return math.sqrt(self.unadjusted_variance / (outcome_variance * 2 * math.pi)) * math.exp(-(threshold**2) / 2)

    def require_possible(self, effect: float) -> None:
        if abs(effect) > self._largest_effect:
            raise PlanError(
                f"An effect of {effect:.3g} at each decision point would by itself spread the outcome more than it "
                f"is said to be spread. The largest possible effect is {self._largest_effect:.3g}."
            )

    def std_error(self, participants: int, effect: float) -> float:
        return math.sqrt(self._score_moments(effect).variance / participants)

    def power(self, participants: int, effect: float) -> float:
        noncentrality = abs(effect) / self.std_error(participants, effect)
        df = participants - 1
        critical_t = stdtrit(df, (1 + self.level) / 2)
        same_side = float(nctdtr(df, -noncentrality, -critical_t))
        other_side = float(nctdtr(df, noncentrality, -critical_t))
        # SciPy gives NaN for a tail too far out to compute.
        if math.isnan(same_side):
            return 1.0
        if math.isnan(other_side):
            other_side = 0
        same_side = self._allow_for_skew(min(same_side, 1), effect, participants)
        return min(same_side + other_side, 1)

    def _allow_for_skew(self, normal_power: float, effect: float, participants: int) -> float:
        """Correct the power that normal scores would give.

        A large estimate comes with a large standard error, which steadies the t statistic. Its mean and variance follow
        from the score's skewness and kurtosis by the delta method.
        """
        moments = self._score_moments(effect)
        theta = _standardized_effect(effect, moments.variance)
        skewness = self.product_share * moments.skewness
        excess_kurtosis = self.product_share * moments.excess_kurtosis
        t_shift = (3 * theta * excess_kurtosis / 8 - skewness / 2) / math.sqrt(participants)
        normal_t_variance = 1 + theta**2 / 2
        t_variance = normal_t_variance - skewness * theta + theta**2 * excess_kurtosis / 4
        margin = ndtri(normal_power) * math.sqrt(normal_t_variance) + t_shift  # of the mean t over the critical one
        return float(ndtr(margin / math.sqrt(t_variance)))

    def _score_moments(self, effect: float) -> _ScoreMoments:
        if self.rate is None:
            return self._normal_outcome_moments(effect)
        return self._binary_outcome_moments(effect, self.rate)

    def _normal_outcome_moments(self, effect: float) -> _ScoreMoments:
        """Return the moments of a product of two correlated normals."""
        variance = self.null_variance + self.product_share * effect**2
        theta = _standardized_effect(effect, variance)
        r2 = theta**2 / (1 - theta**2)  # their squared correlation
        return _ScoreMoments(
            variance,
            skewness=2 * math.sqrt(r2) * (3 + r2) / (1 + r2) ** 1.5,
            excess_kurtosis=6 * (1 + 6 * r2 + r2**2) / (1 + r2) ** 2,
        )

    def _binary_outcome_moments(self, effect: float, rate: float) -> _ScoreMoments:
        """Return the moments by Gauss–Hermite quadrature over the standardized sum of flips."""
        flips, weights = np.polynomial.hermite_e.hermegauss(QUADRATURE_POINTS)
        weights = weights / weights.sum()
        flips += self.flip_skewness / 6 * (flips**2 - 1)  # Cornish and Fisher's expansion
        correlation = np.clip(effect / self._largest_effect, -0.99, 0.99)  # of the flips with the latent normal
        risk = ndtr((ndtri(rate) + correlation * flips) / math.sqrt(1 - correlation**2))
        # Both are (2, quadrature points): with the event, and without it.
        scores = np.outer([1 - rate, -rate], flips) * math.copysign(1, effect)
        probabilities = np.array([risk, 1 - risk]) * weights
        deviations = scores - (probabilities * scores).sum()
        second, third, fourth = ((probabilities * deviations**order).sum() for order in (2, 3, 4))
        return _ScoreMoments(
            variance=self.null_variance * second / (rate * (1 - rate)),
            skewness=third / second**1.5,
            excess_kurtosis=fourth / second**2 - 3,
        )


def _standardized_effect(effect: float, score_variance: float) -> float:
    """Return the score's mean over its SD. For a product of two normals that is at most √½."""
    return min(abs(effect) / math.sqrt(score_variance), math.sqrt(0.5))


@dataclass(frozen=True)
class ProximalPowerModel(PowerModel):
    """The F test of a proximal effect's terms, with as many controls: Liao et al. (2016), or Cohn et al. (2023).

    The effect is constant; or a line from `initial_effect`; or a parabola that also turns at the decision point `peak`.
    Each method's `effect` is its mean over the decision points.
    """

    decision_points: int
    eligibility: float
    probability: float
    residual_variance: float  # of a continuous outcome
    rate: float | None  # of a binary outcome without treatment; the effect is then the log of a risk ratio
    initial_effect: float | None
    peak: float | None

    def require_possible(self, effect: float) -> None:
        if self.rate is not None and self._effects_over_time(effect).max() >= -math.log(self.rate):
            raise PlanError(f"An effect of {effect:.3g}, as the log of the risk ratio, takes the rate above 1.")

    def std_error(self, participants: int, effect: float) -> float:
        _, covariance = self._coefficients_and_covariance(effect)
        return math.sqrt(covariance[0, 0] / participants)

    def power(self, participants: int, effect: float) -> float:
        coefficients, covariance = self._coefficients_and_covariance(effect)
        term_count = len(coefficients)
        df = participants - 2 * term_count
        if df < 1:
            return 0.0
        noncentrality = participants * coefficients @ np.linalg.solve(covariance, coefficients)
        critical_f = fdtri(term_count, df, self.level)
        type_2_error = ncfdtr(term_count, df, noncentrality, critical_f)
        # SciPy gives NaN for a tail too far out to compute.
        return 1.0 if math.isnan(type_2_error) else float(1 - type_2_error)

    @property
    def _elapsed(self) -> np.ndarray:
        """The share of the study that has passed at each decision point."""
        return np.arange(self.decision_points) / self.decision_points

    def _terms(self) -> np.ndarray:
        """Return the powers of time, as (decision points, terms). They are centred, so the intercept is the mean."""
        term_count = 1 + (self.initial_effect is not None) + (self.peak is not None)
        terms = np.vander(self._elapsed, term_count, increasing=True)
        terms[:, 1:] -= terms[:, 1:].mean(axis=0)
        return terms

    def _effects_over_time(self, effect: float) -> np.ndarray:
        """Return the effect at each decision point."""
        if self.initial_effect is None:
            return np.full(self.decision_points, effect)
        shape = self._elapsed
        if self.peak is not None:
            elapsed_at_peak = (self.peak - 1) / self.decision_points
            shape = shape * (2 * elapsed_at_peak - shape)
        if abs(shape.mean()) < 1e-9:
            raise PlanError("A parabola with that peak has its initial effect for its mean. Move the peak.")
        return self.initial_effect + (effect - self.initial_effect) * shape / shape.mean()

    def _coefficients_and_covariance(self, effect: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the true coefficients of the terms, and n times the sandwich covariance of their estimates."""
        effects = self._effects_over_time(effect)
        terms = self._terms()
        p = self.probability
        if self.rate is None:
            bread_weights = np.ones(self.decision_points)
            meat_weights = np.full(self.decision_points, self.residual_variance)
        else:
            effects = np.minimum(effects, -math.log(self.rate))  # a search may try a risk above 1
            bread_weights = self.rate * np.exp(p * effects)
            meat_weights = self.rate * np.exp(2 * p * effects) * ((1 - p) * np.exp(-effects) + p - self.rate)
        inverse_bread = np.linalg.inv(terms.T * bread_weights @ terms)
        meat = terms.T * meat_weights @ terms
        covariance = inverse_bread @ meat @ inverse_bread / (self.eligibility * p * (1 - p))
        coefficients = np.linalg.lstsq(terms, effects)[0]
        return coefficients, covariance
