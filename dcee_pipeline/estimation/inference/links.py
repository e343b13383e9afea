"""How a signal's values y, the controls g and the exposure x make a residual. A scale chooses its link.

identity:   r = y − Jᵀθ
log:        r = y exp(−xᵀβ) − y₀ exp(gᵀα)        θ = (α, β)
logit:      r = yₐ − expit(fᵀθₐ)                 for each arm by itself, and β = θₐ − θ₀

A distal ratio has no controls, and y₀ is the reference arm's value. In a regression y₀ is a constant.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from dcee_pipeline.estimation.inference.equations import Equations
from dcee_pipeline.estimation.linear_algebra import newton

CONVERGED = 1e-10
UNSETTLED = 1e-3  # a further Newton step that would move a log mean this much shows a coefficient with no limit
# If an event's variance is below this in any direction of the moderators, a fitted risk is 0 or 1 but for rounding.
LEAST_VARIANCE = 1e-8


class NoRootError(Exception):
    """The equations have no finite solution."""


@dataclass(frozen=True, kw_only=True)
class JointDesign:
    """A regression of the outcome on the controls and the centred treatment, from which a scale makes its link."""

    equations: Equations  # in orthonormal coordinates
    to_effect: np.ndarray  # (the effect's terms, coefficients) takes those coordinates to the treatment's columns
    outcome: np.ndarray  # on the rows that are used
    moderators: np.ndarray  # (rows, terms)
    arm_exposure: np.ndarray  # (arms − 1, rows)
    is_used: np.ndarray  # (rows,)
    steady_jacobian: bool

    def exposure(self) -> np.ndarray:
        """Return x, as (rows, the effect's terms). It is zero on the rows that are not used."""
        return np.hstack([self.moderators * (arm * self.is_used)[:, None] for arm in self.arm_exposure])


@dataclass(frozen=True)
class Link:
    """The identity link. The other links say how they differ from it."""

    equations: Equations
    contrast_matrix: np.ndarray  # which combinations of θ are the effect
    intercept: float = 0.0  # is subtracted from y first, which avoids rounding error in an outcome far from zero

    def responses(self, values: np.ndarray) -> Sequence[np.ndarray]:
        """Split one repeat's values into the response of each set of equations."""
        return list(values)

    def effects(self, by_response: list[np.ndarray]) -> list[np.ndarray]:
        """Return each effect's estimates, or its influences, from those of each set of equations."""
        return by_response

    def root(self, response: np.ndarray) -> tuple[Equations, np.ndarray]:
        """Return the equations as they are at their solution, and that solution."""
        return self.equations, self.equations.solve(response - self.intercept)

    def residuals(self, response: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return r, as (rows,)."""
        return response - self.intercept - self.equations.jacobian @ coefficients

    def to_columns(self, rotation: np.ndarray) -> np.ndarray:
        """Return the matrix that takes θ to the coefficients of a regression's own columns."""
        return rotation.copy()

    def is_finite(self, next_step: np.ndarray) -> np.ndarray:
        """Say which coefficients have a limit, from how far one more step would move what each predicts."""
        return np.ones(len(next_step), dtype=bool)


@dataclass(frozen=True, kw_only=True)
class LogLink(Link):
    """The log link. Its `intercept` is the log of a typical y, by which y is divided so that θ = 0 is a good start."""

    controls: np.ndarray  # (rows, α)
    exposure: np.ndarray  # (rows, β)
    steady_jacobian: bool = False

    def responses(self, values: np.ndarray) -> Sequence[np.ndarray]:
        """Return y and y₀ for each set of equations."""
        scaled = values / np.exp(self.intercept)
        if self.controls.size:
            return [np.array([scaled[0], np.ones_like(scaled[0])])]
        return [np.array([arm, scaled[0]]) for arm in scaled[1:]]

    def root(self, response: np.ndarray) -> tuple[Equations, np.ndarray]:
        """Solve by Newton's method.

        A control's coefficient may run off to −∞, at a level with no events. The effect has a limit all the same.
        """
        instruments = self.equations.instruments
        sizes = np.abs(instruments).sum(axis=0)

        def step_at(coefficients: np.ndarray) -> tuple[np.ndarray, bool]:
            with np.errstate(over="ignore", invalid="ignore"):
                untreated, baseline = self._means(response, coefficients)
                score = (untreated - baseline) @ instruments
                bread = instruments.T @ self._jacobian(untreated, baseline)
            if not (np.isfinite(bread).all() and np.isfinite(score).all()) or np.linalg.cond(bread) > 1e15:
                raise NoRootError
            step = np.linalg.solve(bread, score)
            effect_change = np.abs(self.contrast_matrix @ step).max()
            has_converged = max(effect_change, np.abs(score / sizes).max()) < CONVERGED
            return np.zeros_like(step) if has_converged else step, has_converged

        coefficients, has_converged = newton(step_at, len(sizes), most_steps=200, longest_step=1)
        if not has_converged:
            raise NoRootError
        untreated, baseline = self._means(response, coefficients)
        steady = self._jacobian(baseline, baseline) if self.steady_jacobian else None
        equations = replace(self.equations, jacobian=self._jacobian(untreated, baseline), steady_jacobian=steady)
        return equations, coefficients

    def residuals(self, response: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        untreated, baseline = self._means(response, coefficients)
        return np.asarray(untreated - baseline)

    def to_columns(self, rotation: np.ndarray) -> np.ndarray:
        to_columns = rotation.copy()
        to_columns[:, self.controls.shape[1] :] = 0  # β multiplies the exposure, and none of the regression's columns
        return to_columns

    def is_finite(self, next_step: np.ndarray) -> np.ndarray:
        return np.asarray(np.abs(next_step) < UNSETTLED)

    def _means(self, response: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return y with the effect undone, and the baseline that it is compared with."""
        alpha, beta = np.split(coefficients, [self.controls.shape[1]])
        untreated = response[0] * np.exp(-self.exposure @ beta)
        baseline = response[1] * np.exp(self.controls @ alpha)
        return untreated, baseline

    def _jacobian(self, untreated: np.ndarray, baseline: np.ndarray) -> np.ndarray:
        return np.hstack([self.controls * baseline[:, None], self.exposure * untreated[:, None]])


@dataclass(frozen=True)
class LogitLink(Link):
    """The logit link. The responses are the arms' values, the reference arm's first, and need not lie in [0, 1]."""

    def effects(self, by_response: list[np.ndarray]) -> list[np.ndarray]:
        reference, *others = by_response
        return [arm - reference for arm in others]

    def root(self, response: np.ndarray) -> tuple[Equations, np.ndarray]:
        """Solve by Newton's method. There is no root if the response's mean is not between 0 and 1."""
        instruments = self.equations.instruments
        total_weight = np.vdot(instruments[:, 0], self.equations.jacobian[:, 0])  # each column's mean square is 1

        def step_at(coefficients: np.ndarray) -> tuple[np.ndarray, bool]:
            bread = instruments.T @ self._jacobian(coefficients)
            if np.linalg.eigvalsh(bread)[0] < LEAST_VARIANCE * total_weight:
                raise NoRootError
            step = np.linalg.solve(bread, self.residuals(response, coefficients) @ instruments)
            return step, np.abs(step).max() < CONVERGED

        coefficients, has_converged = newton(step_at, instruments.shape[1], most_steps=200, longest_step=1)
        if not has_converged:
            raise NoRootError
        return replace(self.equations, jacobian=self._jacobian(coefficients)), coefficients

    def residuals(self, response: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        return np.asarray(response - self._risks(coefficients))

    def _risks(self, coefficients: np.ndarray) -> np.ndarray:
        return np.asarray(scipy.special.expit(self.equations.jacobian @ coefficients))

    def _jacobian(self, coefficients: np.ndarray) -> np.ndarray:
        risks = self._risks(coefficients)
        return np.asarray(self.equations.jacobian * (risks * (1 - risks))[:, None])
