"""How a signal's values y, the controls g and the exposure x make a residual.

identity:   r = y − Jᵀθ
log:        r = y exp(−xᵀβ) − y₀ exp(gᵀα)        θ = (α, β)

A distal ratio has no controls, and y₀ is the reference arm's value. In a regression y₀ is a constant.
"""

from dataclasses import dataclass, replace

import numpy as np

from dcee_pipeline.estimation.inference.equations import Equations
from dcee_pipeline.estimation.linear_algebra import newton

CONVERGED = 1e-10


class NoRootError(Exception):
    """The equations have no finite solution."""


@dataclass(frozen=True)
class IdentityLink:
    equations: Equations
    contrast_matrix: np.ndarray  # what of θ is the effect
    intercept: float = 0.0  # is subtracted from y first, which avoids rounding error in an outcome far from zero

    def responses(self, values: np.ndarray) -> np.ndarray:
        """One for each set of equations."""
        return values

    def root(self, response: np.ndarray) -> tuple[Equations, np.ndarray]:
        return self.equations, self.equations.solve(response - self.intercept)

    def residuals(self, response: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        return response - self.intercept - self.equations.jacobian @ coefficients


@dataclass(frozen=True)
class LogLink:
    equations: Equations
    contrast_matrix: np.ndarray
    intercept: float  # the log of a typical y, by which y is divided so that θ = 0 is a good start
    controls: np.ndarray  # (rows, α)
    exposure: np.ndarray  # (rows, β)
    steady_jacobian: bool = False

    def responses(self, values: np.ndarray) -> list[np.ndarray]:
        """y and y₀ for each set of equations."""
        scaled = values / np.exp(self.intercept)
        if self.controls.size:
            return [np.array([scaled[0], np.ones_like(scaled[0])])]
        return [np.array([arm, scaled[0]]) for arm in scaled[1:]]

    def root(self, response: np.ndarray) -> tuple[Equations, np.ndarray]:
        """A control's coefficient may run off to −∞, at a level with no events. The effect has a limit all the same."""
        instruments = self.equations.instruments
        sizes = np.abs(instruments).sum(axis=0)

        def step_at(coefficients: np.ndarray) -> tuple[np.ndarray, bool]:
            with np.errstate(over="ignore", invalid="ignore"):
                undone, base = self._means(response, coefficients)
                score, bread = (undone - base) @ instruments, instruments.T @ self._jacobian(undone, base)
            if not (np.isfinite(bread).all() and np.isfinite(score).all()) or np.linalg.cond(bread) > 1e15:
                raise NoRootError
            step = np.linalg.solve(bread, score)
            has_converged = max(np.abs(self.contrast_matrix @ step).max(), np.abs(score / sizes).max()) < CONVERGED
            return np.zeros_like(step) if has_converged else step, has_converged

        coefficients, has_converged = newton(step_at, len(sizes), most_steps=200, longest_step=1)
        if not has_converged:
            raise NoRootError
        undone, base = self._means(response, coefficients)
        steady = self._jacobian(base, base) if self.steady_jacobian else None
        return replace(self.equations, jacobian=self._jacobian(undone, base), steady_jacobian=steady), coefficients

    def residuals(self, response: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        return np.subtract(*self._means(response, coefficients))

    def _means(self, response: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y with the effect undone, and what it is compared with."""
        alpha, beta = np.split(coefficients, [self.controls.shape[1]])
        return response[0] * np.exp(-self.exposure @ beta), response[1] * np.exp(self.controls @ alpha)

    def _jacobian(self, undone: np.ndarray, base: np.ndarray) -> np.ndarray:
        return np.hstack([self.controls * base[:, None], self.exposure * undone[:, None]])


Link = IdentityLink | LogLink
