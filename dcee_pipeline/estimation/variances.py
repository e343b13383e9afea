"""The ways to estimate a variance. The formulas themselves are in `inference/equations.py`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from dcee_pipeline.errors import warn
from dcee_pipeline.estimation.combinations import Clash
from dcee_pipeline.estimation.inference.guarded_interval import randomization_spread
from dcee_pipeline.estimation.inference.spread import Spread
from dcee_pipeline.estimation.method_text import EXTENSION, UNREVIEWED, Sentence
from dcee_pipeline.estimation.options import Variance
from dcee_pipeline.estimation.references import MANCL_DEROUEN_2001, PUSTEJOVSKY_TIPTON_2018, QIAN_2021
from dcee_pipeline.estimation.trial import Trial
from dcee_pipeline.messages import Message

SMALL_TRIAL = 50  # up to this many units, WCLS's residuals get Mancl and DeRouen's correction, as in R
PARTICIPANTS_PER_SKEW = 40  # a mean is near normal from some tens of participants per squared skewness

# From the rows' weights in the estimate, a second variance that may widen the intervals.
Guard = Callable[[np.ndarray], Spread]


@dataclass(frozen=True)
class VarianceMethod:
    """The sandwich estimate. The other methods say how they differ from it."""

    name: ClassVar[str] = "sandwich"
    formula: ClassVar[Variance] = "sandwich"  # which formula of `Equations` gives the units' influences
    allows_for_leverage: ClassVar[bool] = False
    has_own_degrees_of_freedom: ClassVar[bool] = False  # whether each combination of terms gets Satterthwaite's
    leaves_units_out: ClassVar[bool] = False  # of the first stage too, where that is not cross-fitted
    steady_jacobian: ClassVar[bool] = False  # whether a proximal ratio's leverages are as in Qian et al. (2021)
    most_skewness: ClassVar[float] = 1.5  # of a distal outcome, before a small trial is warned
    skew_advice: ClassVar[str] = (
        "so the interval is likely too narrow, which the placebo check cannot show. For a distal effect, set variance "
        "to guarded. Or try a transform such as the log, or the ratio scale."
    )
    refusals: ClassVar[tuple[Clash, ...]] = ()

    def for_units(self, units: int) -> "VarianceMethod":
        """Return the method to use with this many participants or teams."""
        return self

    def guard(self, trial: Trial, prediction_errors: Callable[[], np.ndarray]) -> Guard | None:
        """Return a second variance for a distal effect, if the method has one."""
        return None

    def warn_of_skew(self, outcomes: np.ndarray, outcome: str) -> None:
        """Warn if the participants' distal outcomes are too skewed for this method's intervals."""
        standardized = (outcomes - outcomes.mean()) / outcomes.std()
        skewness = abs(np.mean(standardized**3))
        if skewness > self.most_skewness and len(outcomes) < PARTICIPANTS_PER_SKEW * skewness**2:
            template = "The outcome '{outcome}' is too skewed ({skewness:.1f}) for {count} participants, {advice}"
            warn(Message(template, outcome=outcome, skewness=skewness, count=len(outcomes), advice=self.skew_advice))

    def describe(self, units: str) -> list[Sentence]:
        """Say how the standard errors were found. `units` is "participants" or "teams"."""
        return [Sentence("Standard errors are sandwich estimates.")]


class Jackknife(VarianceMethod):
    """Leaves out one unit at a time."""

    name = "jackknife"
    formula = "jackknife"
    allows_for_leverage = True
    leaves_units_out = True

    def describe(self, units: str) -> list[Sentence]:
        return [Sentence(f"Standard errors are from the jackknife over {units} ({EXTENSION}).")]


class SmallSample(VarianceMethod):
    """The bias-reduced sandwich, with Satterthwaite's degrees of freedom."""

    name = "small_sample"
    formula: ClassVar[Variance] = "small_sample"
    allows_for_leverage = True
    has_own_degrees_of_freedom = True
    steady_jacobian = True

    def describe(self, units: str) -> list[Sentence]:
        text = "Standard errors and degrees of freedom have the small-sample correction of"
        return [Sentence(f"{text} {PUSTEJOVSKY_TIPTON_2018.citation}.", (PUSTEJOVSKY_TIPTON_2018,))]


class Guarded(SmallSample):
    """The small-sample variance, with intervals that the variance over redrawn treatments may widen."""

    name = "guarded"
    formula = "guarded"
    most_skewness = 4  # with 40 participants, one outcome then dwarfs all the others
    skew_advice = "so even the guarded interval may be too narrow. Try a transform such as the log."
    refusals = (
        Clash(
            "variance: guarded",
            ("kind: proximal", "kind: mediation", "kind: discovery", "steps", "probability_controls"),
            "it is for a distal difference over one step with a logged probability, so use small_sample",
        ),
    )

    def guard(self, trial: Trial, prediction_errors: Callable[[], np.ndarray]) -> Guard:
        return partial(randomization_spread, trial, errors=prediction_errors())

    def describe(self, units: str) -> list[Sentence]:
        widened = Sentence(
            "To guard against a skewed or rare outcome, intervals are widened, mostly away from zero, by a second "
            f"variance from the randomization ({UNREVIEWED}). Estimates and p-values are unchanged."
        )
        return [*super().describe(units), widened]


class ManclDeRouen(Jackknife):
    """The sandwich with residuals corrected for leverage, which has the jackknife's formula."""

    name = "mancl_derouen"

    def describe(self, units: str) -> list[Sentence]:
        return [self._sentence("")]

    def _sentence(self, condition: str) -> Sentence:
        text = "Standard errors are sandwich estimates, with the small-sample correction of"
        return Sentence(f"{text} {MANCL_DEROUEN_2001.citation}{condition}.", (MANCL_DEROUEN_2001,))


class PublishedForWcls(ManclDeRouen):
    """What R does for WCLS: it corrects the residuals only in a small trial."""

    name = "published_for_wcls"

    def for_units(self, units: int) -> VarianceMethod:
        return ManclDeRouen() if units <= SMALL_TRIAL else SANDWICH

    def describe(self, units: str) -> list[Sentence]:
        return [self._sentence(f" if there are {SMALL_TRIAL} {units} or fewer")]


class PublishedForEmee(Jackknife):
    """What R does for EMEE."""

    name = "published_for_emee"
    steady_jacobian = True

    def describe(self, units: str) -> list[Sentence]:
        text = "Standard errors are sandwich estimates, with the small-sample correction of"
        return [Sentence(f"{text} {QIAN_2021.citation}.", (QIAN_2021,))]


SANDWICH = VarianceMethod()
# The values of the option `variance`, and then the published methods' own, which a fit's record may name.
VARIANCES = {
    method.name: method
    for method in (SANDWICH, Jackknife(), SmallSample(), Guarded(), ManclDeRouen(), PublishedForEmee())
}
