"""What an estimator makes of a trial, and all that the solver needs to know of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dcee_pipeline.estimation.inference.weighting import Weighting
from dcee_pipeline.estimation.learners.controls import Controls
from dcee_pipeline.estimation.scales import DIFFERENCE, Scale
from dcee_pipeline.estimation.trial import Trial
from dcee_pipeline.estimation.variances import SANDWICH, Guard, VarianceMethod


@dataclass(frozen=True)
class Regression:
    """What is needed to fit the controls and the treatment together, when the signal is the outcome itself."""

    controls: Controls
    centred_treatment: np.ndarray  # (arms − 1, rows) A − p̃
    exposure: np.ndarray  # (arms − 1, rows) what multiplies a log ratio


@dataclass(frozen=True)
class Signal:
    """A value on each row whose mean, given the moderators, is the effect.

    `values` is (repeats, effects, rows), and leading axes of length 1 may be left out. The scale says what they are:
    for a ratio, their means are those of the outcome under each arm. With a `regression`, they are the outcome.
    """

    trial: Trial
    values: np.ndarray
    weights: np.ndarray | float = 1.0  # (rows,)
    variance: VarianceMethod = SANDWICH
    scale: Scale = DIFFERENCE
    parts: Sequence[str] | None = None  # the effects' names; by default, the arms'
    comparisons: Mapping[str, Sequence[float]] | None = None  # of the effects, by name; by default, of the arms
    notes: Sequence[str] = ()  # what the estimator counted on the way
    regression: Regression | None = None
    weighting: Weighting | None = None  # for missing outcomes; it divides the weights
    shift: np.ndarray | float = 0.0  # (effects, rows) what a row's values would gain were its outcome missing
    left_out_values: np.ndarray | None = None  # for the variance: from models that left out the row's participant
    guard: Guard | None = None
    most_units: int | None = None  # if only this many count toward the degrees of freedom
    # These are only recorded, for the methods.
    controls: str | None = None  # the formula that the values, or the regression, adjust for
    imputed_controls: Sequence[str] = ()  # of any of the analysis's models
    folds: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", np.array(self.values, ndmin=3, copy=None))

    @property
    def recorded(self) -> np.ndarray:
        """The (rows,) probability π of having an outcome, which is 1 without weighting."""
        if self.weighting is None:
            return np.ones(len(self.trial.member))
        return np.asarray(self.weighting.probability[self.weighting.cases])
