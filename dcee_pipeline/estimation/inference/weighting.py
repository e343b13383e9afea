"""Weights that were estimated, and what that adds to the variance."""

from dataclasses import dataclass

import numpy as np
import polars as pl

LEAST_SPARE_LEVERAGE = 0.1  # so that the correction multiplies no case's residual by more than ten


@dataclass(frozen=True, kw_only=True)
class Weighting:
    """A logistic regression of having an outcome. Its cases are participants or decision points."""

    design: np.ndarray  # (cases, coefficients)
    observed: np.ndarray  # (cases,) bool
    probability: np.ndarray  # (cases,)
    units: pl.Series  # the ids of the participants or teams, those with no outcome too
    unit: np.ndarray  # (cases,) each one's position in `units`
    cases: np.ndarray  # (weighted rows,) each one's case

    def influence(self, contributions: np.ndarray, corrected: bool) -> np.ndarray:
        """Return how each unit moves the estimate by moving the weights, as (units, terms).

        `contributions` is what each weighted row adds to the estimate. `corrected` allows for each case's leverage.
        """
        design = self.design
        p = self.probability
        information = design.T * (p * (1 - p)) @ design
        to_coefficients = design @ np.linalg.pinv(information, rtol=1e-12)
        residuals = self.observed - p
        if corrected:
            leverage = p * (1 - p) * (to_coefficients * design).sum(axis=1)
            residuals = residuals / np.maximum(1 - leverage, LEAST_SPARE_LEVERAGE)
        by_case = np.array([np.bincount(self.cases, column, len(p)) for column in contributions.T])
        gradient = by_case * (1 - p) @ design
        influence = np.zeros((len(self.units), len(by_case)))
        np.add.at(influence, self.unit, -residuals[:, None] * (to_coefficients @ gradient.T))
        return influence
