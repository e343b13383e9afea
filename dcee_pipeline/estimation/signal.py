"""What an estimator makes of a trial, and all that the solver needs to know of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dcee_pipeline.estimation.inference.spread import Spread
from dcee_pipeline.estimation.inference.weighting import Weighting
from dcee_pipeline.estimation.learners.controls import Controls
from dcee_pipeline.estimation.options import Variance
from dcee_pipeline.estimation.trial import Trial


@dataclass(frozen=True)
class Regression:
    """For a signal that is the outcome itself: the controls and the treatment are then fitted together."""

    controls: Controls
    centred: np.ndarray  # (arms − 1, rows) A − p̃
    exposure: np.ndarray  # (arms − 1, rows) what multiplies a log ratio
    steady_jacobian: bool  # whether the jackknife has the adjustment of Qian et al. (2021)


@dataclass(frozen=True)
class Signal:
    """A value on each row whose mean, given the moderators, is the effect.

    `values` is (repeats, effects, rows); leading axes of length 1 may be left out. For a ratio, the values' means are
    those of the outcome under each arm, the reference first. With a `regression`, they are the outcome.
    """

    trial: Trial
    values: np.ndarray
    weights: np.ndarray | float = 1.0  # (rows,)
    variance: Variance = "sandwich"
    scale: str = "difference"  # or risk ratio, or rate ratio
    parts: Sequence[str] | None = None  # the effects' names; by default, the arms'
    comparisons: Mapping[str, Sequence[float]] | None = None  # of the effects, by name; by default, of the arms
    notes: Sequence[str] = ()  # what the estimator counted on the way
    regression: Regression | None = None
    weighting: Weighting | None = None  # for missing outcomes; it divides the weights
    shift: np.ndarray | float = 0.0  # (effects, rows): what a row's values would gain were its outcome missing
    unseen: np.ndarray | None = None  # for the variance: the values from models that left out the row's participant
    guard: Callable[[np.ndarray], Spread] | None = None  # from the rows' weights in the estimate, a second variance
    most_units: int | None = None  # if only this many count toward the degrees of freedom

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", np.array(self.values, ndmin=3, copy=None))

    @property
    def recorded(self) -> np.ndarray:
        """(rows,) π, the probability of having an outcome; 1 without weighting."""
        return self.weighting.probability[self.weighting.cases] if self.weighting else np.ones(len(self.trial.member))
