"""Draws missing outcomes from a regression on the recorded ones, within the outcome's range.

A case is a decision point, or for a distal outcome a participant. A cell is the cases of one unit in one arm. Each draw

1. gives every unit an exponential weight, and solves Σ w z (Y − m(zᵀθ)) = 0 over the recorded cases;
2. draws each cell's own level u, given its residuals, so that a mean is m + s u for the range's sensitivity s;
3. draws an outcome with that mean.

Without the second step, imputed outcomes would make the units look more alike than they are, and intervals too narrow.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from dcee_pipeline.errors import TooFewParticipantsError
from dcee_pipeline.estimation.linear_algebra import newton

# A normal prior with an SD of 5 on each standardized slope, so that events that are separable still have a root.
RIDGE = 1 / 5**2
MOST_STEPS = 200
MOST_PRECISION = 1e10  # of a cell's apparent level, as a multiple of 1 / the variance between units
# Where a softplus may bend, in typical outcomes: from a mean that is nearly linear to one that is nearly log-linear.
BENDS = (1 / 16, 1 / 4, 1, 4)


@dataclass(frozen=True)
class Noise:
    """How the recorded outcomes of one arm vary about their cells' means."""

    residuals: np.ndarray
    weights: np.ndarray  # of the residuals
    dispersion: float  # their variance for each unit of sensitivity


@dataclass(frozen=True)
class OutcomeRange:
    """Any number: the mean is linear, and the noise is a recorded residual. Subclasses have narrower ranges."""

    @property
    def words(self) -> str:
        """What the methods call the model."""
        return "a linear regression, with a residual drawn from the recorded ones"

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        """Return the mean at each value of zᵀθ."""
        return predictor

    def fit(self, design: np.ndarray, outcomes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return θ, for a design that is orthonormal and starts with its intercept."""
        weighted = design.T * weights
        return np.asarray(np.linalg.solve(weighted @ design, weighted @ outcomes))

    def sensitivity(self, mean: np.ndarray) -> np.ndarray:
        """Return how far a cell's level moves each mean. An outcome's variance is taken to be in proportion to it."""
        return np.ones(len(mean))

    def draw(self, mean: np.ndarray, noise: Noise, random: "np.random.Generator") -> np.ndarray:
        """Return an outcome for each mean."""
        shares = noise.weights / noise.weights.sum()
        centred = noise.residuals - shares @ noise.residuals
        return np.asarray(mean + random.choice(centred, len(mean), p=shares))


@dataclass(frozen=True)
class _Bounded(OutcomeRange):
    """A range whose mean is a curve in zᵀθ."""

    size: float = 1.0  # the outcome's unit in the equations

    def slope(self, predictor: np.ndarray) -> np.ndarray:
        """Return the derivative of the mean, divided by `size`."""
        raise NotImplementedError

    def fit(self, design: np.ndarray, outcomes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        penalty = np.append(1e-8, np.full(design.shape[1] - 1, RIDGE))
        start = self.start(design, outcomes, weights)

        def score_at(coefficients: np.ndarray) -> np.ndarray:
            residuals = (outcomes - self.mean(design @ coefficients)) / self.size
            return np.asarray(weights * residuals @ design - penalty * coefficients)

        def step_at(change: np.ndarray) -> tuple[np.ndarray, bool]:
            coefficients = start + change
            score = score_at(coefficients)
            information = design.T * (weights * self.slope(design @ coefficients)) @ design + np.diag(penalty)
            step = np.linalg.solve(information, score)
            if step @ score < 1e-10 * len(outcomes):
                return step, True
            # The score is the gradient of a concave function, so a step has gone too far if the score turns against it.
            while score_at(coefficients + step) @ step < -0.1 * (score @ step):
                step /= 2
            return step, False

        change, has_converged = newton(step_at, len(start), MOST_STEPS, longest_step=np.inf)
        if not has_converged:
            raise TooFewParticipantsError("The imputation model does not converge. Give dropout_controls fewer terms.")
        return np.asarray(start + change)

    def start(self, design: np.ndarray, outcomes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return a first guess at θ."""
        return np.zeros(design.shape[1])


class Binary(_Bounded):
    """0 or 1."""

    @property
    def words(self) -> str:
        return "a logistic regression"

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return np.asarray(scipy.special.expit(predictor))

    def slope(self, predictor: np.ndarray) -> np.ndarray:
        return self.sensitivity(self.mean(predictor))

    def sensitivity(self, mean: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(mean * (1 - mean), 1e-9))

    def draw(self, mean: np.ndarray, noise: Noise, random: "np.random.Generator") -> np.ndarray:
        return np.asarray(random.random(len(mean)) < mean, dtype=float)


class NonNegative(_Bounded):
    """Counts and amounts. The mean is log-linear below `size` and linear above, so no outlier in z makes it explode."""

    @property
    def words(self) -> str:
        return "a gamma distribution whose mean is a softplus regression, so that none is negative"

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return np.asarray(self.size * np.logaddexp(0, predictor))

    def slope(self, predictor: np.ndarray) -> np.ndarray:
        return np.asarray(scipy.special.expit(predictor))

    def start(self, design: np.ndarray, outcomes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return OutcomeRange().fit(design, outcomes, weights) / self.size

    def sensitivity(self, mean: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(mean, 1e-2 * self.size))

    def draw(self, mean: np.ndarray, noise: Noise, random: "np.random.Generator") -> np.ndarray:
        dispersion = max(noise.dispersion, 1e-12 * self.size)
        return np.asarray(random.gamma(np.maximum(mean, 0) / dispersion, dispersion))


@dataclass(frozen=True)
class Cases:
    """Each array has a row for each case."""

    design: np.ndarray  # z, orthonormal over the recorded cases
    outcome: np.ndarray  # NaN where it is missing
    weights: np.ndarray
    unit: np.ndarray  # the participant or team, counted from 0
    arm: np.ndarray  # counted from 0; always 0 for a distal outcome

    def keep(self, mask: np.ndarray) -> "Cases":
        """Return the cases in a mask."""
        return Cases(**{name: values[mask] for name, values in vars(self).items()})


def range_of(recorded: Cases) -> OutcomeRange:
    """Return the narrowest range that holds the recorded outcomes. A softplus gets the bend that fits them best."""
    outcomes = recorded.outcome
    if np.isin(outcomes, (0, 1)).all():
        return Binary()
    if outcomes.min() < 0 or np.ptp(outcomes) == 0:
        return OutcomeRange()
    typical = float(min(outcomes.mean(), outcomes.std()))
    candidates = [NonNegative(size=bend * typical) for bend in BENDS]
    return min(candidates, key=lambda candidate: recorded.weights @ (outcomes - _fitted(candidate, recorded)) ** 2)


def _fitted(outcome_range: OutcomeRange, recorded: Cases) -> np.ndarray:
    """Return the cases' fitted means, with no random weights."""
    coefficients = outcome_range.fit(recorded.design, recorded.outcome, recorded.weights / recorded.weights.mean())
    return outcome_range.mean(recorded.design @ coefficients)


@dataclass(frozen=True)
class OutcomeModel:
    """The regression from which the missing outcomes of some cases are drawn."""

    cases: Cases

    @cached_property
    def outcome_range(self) -> OutcomeRange:
        """The range of the recorded outcomes, which the drawn ones keep to."""
        return range_of(self._recorded)

    def completed(self, random: "np.random.Generator") -> np.ndarray:
        """Return every case's outcome, with a draw in place of each missing one."""
        recorded = self._recorded
        missing = self._missing
        outcome_range = self.outcome_range
        unit_weights = random.exponential(size=self._cell_shape[0])
        weights = recorded.weights * unit_weights[recorded.unit]
        coefficients = outcome_range.fit(recorded.design, recorded.outcome, weights / weights.mean())
        levels = self._draw_levels(outcome_range.mean(recorded.design @ coefficients), random)

        mean = outcome_range.mean(missing.design @ coefficients)
        mean = mean + self._offsets(outcome_range.sensitivity(mean), levels)
        drawn = np.empty(len(mean))
        for arm, noise in enumerate(self._noise):
            is_in_arm = missing.arm == arm
            drawn[is_in_arm] = outcome_range.draw(mean[is_in_arm], noise, random)
        outcomes = self.cases.outcome.copy()
        outcomes[np.isnan(outcomes)] = drawn
        return outcomes

    def _offsets(self, sensitivity: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return s u for each missing case, less what z explains of it among those cases.

        The regression alone then decides every mean. A level may depend on z, and would otherwise bias them.
        """
        missing = self._missing
        own_levels = levels[missing.unit, missing.arm]
        weighted = missing.design.T * (missing.weights * sensitivity)
        explained = np.linalg.lstsq(weighted @ missing.design, weighted @ own_levels, rcond=1e-10)[0]
        return np.asarray(sensitivity * (own_levels - missing.design @ explained))

    @cached_property
    def _recorded(self) -> Cases:
        return self.cases.keep(~np.isnan(self.cases.outcome))

    @cached_property
    def _missing(self) -> Cases:
        return self.cases.keep(np.isnan(self.cases.outcome))

    @cached_property
    def _cell_shape(self) -> tuple[int, int]:
        return int(self.cases.unit.max()) + 1, int(self.cases.arm.max()) + 1

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        """Sum over the recorded cases, to (units, arms)."""
        units, arms = self._cell_shape
        cell = self._recorded.unit * arms + self._recorded.arm
        return np.bincount(cell, values, minlength=units * arms).reshape(units, arms)

    def _apparent_levels(self, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's level as its residuals from these means show it, and its total sensitivity."""
        totals = self._by_cell(self.outcome_range.sensitivity(mean))
        return self._by_cell(self._recorded.outcome - mean) / np.where(totals > 0, totals, np.inf), totals

    @cached_property
    def _fitted_mean(self) -> np.ndarray:
        return _fitted(self.outcome_range, self._recorded)

    @cached_property
    def has_levels(self) -> bool:
        """Whether the cells hold enough cases to tell their own levels from noise."""
        recorded = self._recorded
        counts = self._by_cell(np.ones(len(recorded.outcome)))
        spare_cases = np.maximum(counts - 1, 0).sum(axis=0)
        return bool((spare_cases > recorded.design.shape[1]).all())

    @cached_property
    def _noise(self) -> list[Noise]:
        """Each arm's noise. The residuals are stretched by as much as fitting shrank them."""
        recorded = self._recorded
        case_count, coefficient_count = recorded.design.shape
        sensitivity = self.outcome_range.sensitivity(self._fitted_mean)
        residuals = recorded.outcome - self._fitted_mean
        share_left = np.ones(case_count)
        if self.has_levels:
            levels, totals = self._apparent_levels(self._fitted_mean)
            residuals = residuals - sensitivity * levels[recorded.unit, recorded.arm]
            share_left = 1 - sensitivity / totals[recorded.unit, recorded.arm]
        noises = []
        for arm in range(self._cell_shape[1]):
            is_used = (recorded.arm == arm) & (share_left > 1e-9)
            stretched = residuals[is_used] / np.sqrt(share_left[is_used] * (1 - coefficient_count / case_count))
            dispersion = np.sum(stretched**2) / sensitivity[is_used].sum()
            noises.append(Noise(stretched, recorded.weights[is_used], float(dispersion)))
        return noises

    @cached_property
    def _level_covariance(self) -> np.ndarray:
        """The (arms, arms) covariance of a unit's levels, by the method of moments."""
        levels, totals = self._apparent_levels(self._fitted_mean)
        weights = np.sqrt(totals)
        sampling = np.count_nonzero(totals, axis=0) * [noise.dispersion for noise in self._noise]
        products = (weights * levels).T @ (weights * levels) - np.diag(sampling)
        shared = weights.T @ weights
        eigenvalues, eigenvectors = np.linalg.eigh(products / np.where(shared > 0, shared, np.inf))
        return np.asarray(eigenvectors * np.maximum(eigenvalues, 0) @ eigenvectors.T)

    def _draw_levels(self, mean: np.ndarray, random: "np.random.Generator") -> np.ndarray:
        """Draw the (units, arms) levels from their normal distribution, given the residuals from these means."""
        if not self.has_levels:
            return np.zeros(self._cell_shape)
        apparent, totals = self._apparent_levels(mean)
        dispersions = np.array([noise.dispersion for noise in self._noise])
        precision = totals / np.where(dispersions > 0, dispersions, np.inf)
        # The levels are root · v for a standard normal v. Working with v allows for a covariance that is singular.
        eigenvalues, eigenvectors = np.linalg.eigh(self._level_covariance)
        root = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0)) @ eigenvectors.T
        if eigenvalues.max() > 0:
            # An arm whose outcomes never vary has only rounding error for noise, which would swamp the identity below.
            precision = np.minimum(precision, MOST_PRECISION / eigenvalues.max())
        information = np.eye(len(root)) + root @ (precision[:, :, None] * root)
        score = (precision * apparent) @ root
        perturbation = np.linalg.cholesky(information) @ random.standard_normal((*self._cell_shape, 1))
        return np.asarray(np.linalg.solve(information, score[:, :, None] + perturbation)[:, :, 0] @ root)
