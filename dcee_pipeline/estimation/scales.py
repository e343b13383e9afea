"""The scales on which arms are compared. Each owns its equations, its checks, its display and its words.

A scale is asked for by its `key`. Once it has seen the outcome it may take a more exact `name`, such as "risk ratio",
which is what a fit and a version store.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import polars as pl

from dcee_pipeline.errors import counted, warn
from dcee_pipeline.estimation.combinations import Clash
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.inference.equations import Equations
from dcee_pipeline.estimation.inference.links import JointDesign, Link, LogitLink, LogLink
from dcee_pipeline.estimation.method_text import EXTENSION, Sentence
from dcee_pipeline.estimation.references import BORUVKA_2018, QIAN_2021
from dcee_pipeline.estimation.trial import Trial
from dcee_pipeline.estimation.variances import PublishedForEmee, PublishedForWcls, VarianceMethod
from dcee_pipeline.messages import Message

FEWEST_EVENTS = 10
LARGEST_LOG = 700  # the exponential of anything much larger overflows


@dataclass(frozen=True)
class Scale:
    """The difference between the arms' means, in the outcome's unit. The other scales say how they differ from it."""

    name: str = "difference"

    key: ClassVar[str] = "difference"  # the value of the option `scale`
    noun: ClassVar[str] = "difference"  # what an estimate is called
    unit: ClassVar[str | None] = None  # of the effect, if that is not the outcome's unit
    is_logarithmic: ClassVar[bool] = False  # whether tables hold the log of what readers are shown
    is_linear: ClassVar[bool] = True  # whether the estimate is a linear function of the outcomes
    multiple: ClassVar[str] = "times"  # the words after a logarithmic scale's number, where it stands alone
    why_no_root: ClassVar[str] = ""  # what is said if the equations have no solution, and no arm lacks an outcome
    checks_arms_first: ClassVar[bool] = False  # whether `lacking_outcome` stops a fit even if it has a solution
    # What qualifies an average over moderators, as a clause, if it is not the effect without them.
    moderated_average: ClassVar[str] = ""
    # These three describe the published estimator of a proximal effect on this scale.
    proximal_estimator: ClassVar[str] = "WCLS"
    adjusts_for_moderators: ClassVar[bool] = True  # whether their main effects join the controls
    published_variance: ClassVar[VarianceMethod] = PublishedForWcls()
    refusals: ClassVar[tuple[Clash, ...]] = (
        Clash("scale: difference", ("centred",), "it is a form of the ratio estimator"),
    )

    def for_outcome(self, trial: Trial, rows: np.ndarray | bool = True, is_used: np.ndarray | bool = True) -> "Scale":
        """Check the outcome where it `is_used`, and return the scale as named for the outcomes on these `rows`."""
        return self

    def pseudo_outcomes(self, corrections: np.ndarray, outcome: np.ndarray) -> np.ndarray:
        """Return a signal's values from each arm's φ − Y, which is (repeats, arms, rows)."""
        return corrections[:, 1:] - corrections[:, :1]

    def projection_link(self, equations: Equations, values: np.ndarray) -> Link:
        """Return the link that projects a signal's values on the moderators."""
        return Link(equations, np.eye(equations.instruments.shape[1]))

    def regression_link(self, design: JointDesign) -> Link:
        """Return the link that fits the controls and the effect together."""
        return Link(design.equations, design.to_effect, design.outcome.mean())

    def lacking_outcome(self, outcomes: np.ndarray) -> str | None:
        """Name the kind of outcome that an arm needs for an estimate on this scale, if these include none."""
        return None

    def warn_of_few_events(self, outcomes: np.ndarray, outcome: str) -> None:
        """Warn if the participants' distal outcomes hold too few events for this scale."""

    def with_displayed_columns(self, table: pl.DataFrame) -> pl.DataFrame:
        """Add to a table of estimates the columns that give them as readers see them."""
        return table

    def display(self, value: float) -> float:
        """Return a stored estimate, or an end of its interval, as readers are shown it."""
        return value

    @property
    def no_effect(self) -> float:
        """What readers are shown if the treatment does nothing."""
        return self.display(0.0)

    def comparison(self, is_binary: bool) -> str:
        """Return the words that follow the number in a result's sentence. `is_binary` describes the outcome."""
        return ""

    def finding(self, outcome: str, number: str, is_binary: bool) -> str:
        """Return what a treatment with a clear effect did, on a logarithmic scale."""
        return f"made {outcome} about {number} {self.comparison(is_binary)}"

    def proximal_method(self) -> Sentence:
        """Say how a proximal effect on this scale is estimated."""
        text = "Proximal differences are estimated by the weighted and centred least squares (WCLS) of"
        return Sentence(f"{text} {BORUVKA_2018.citation}.", (BORUVKA_2018,))

    def describe(self, outcome_per_participant: bool, done: FitRecord | None) -> list[Sentence]:
        """Say what the scale is, unless it goes without saying."""
        return []


@dataclass(frozen=True)
class Standardized(Scale):
    """A difference in standard deviations of the outcome."""

    name: str = "standardized"

    key = "standardized"
    unit = "standard deviations"
    is_linear = False
    refusals = ()


@dataclass(frozen=True)
class Ratio(Scale):
    """The ratio of the arms' means: a risk ratio for an outcome of 0 or 1, and a rate ratio for any other."""

    name: str = "ratio"

    key = "ratio"
    noun = "ratio"
    unit = "ratio"
    is_logarithmic = True
    is_linear = False
    why_no_root = "too few outcomes are above zero for these terms"
    proximal_estimator = "EMEE"
    adjusts_for_moderators = False
    published_variance = PublishedForEmee()
    refusals = (
        Clash("policies", ("scale: ratio",), "a gain is a difference"),
        Clash("variance: guarded", ("scale: ratio",), "it is for a difference, so use small_sample"),
    )

    def for_outcome(self, trial: Trial, rows: np.ndarray | bool = True, is_used: np.ndarray | bool = True) -> Scale:
        trial.refuse(
            is_used & (trial.outcome < 0),
            Message("The outcome '{outcome}' is negative", outcome=trial.roles.outcome),
            "A ratio needs events, counts or amounts. Use the difference scale.",
        )
        is_binary = (np.isin(trial.outcome, (0, 1)) | np.isnan(trial.outcome)).all(where=rows)
        return RISK_RATIO if is_binary else RATE_RATIO

    def pseudo_outcomes(self, corrections: np.ndarray, outcome: np.ndarray) -> np.ndarray:
        """Return each arm's φ, the reference arm's first."""
        return corrections + outcome

    def projection_link(self, equations: Equations, values: np.ndarray) -> Link:
        rows, terms = equations.instruments.shape
        return LogLink(
            equations,
            contrast_matrix=np.eye(terms),
            intercept=_log_of_typical_size(values[0, 0]),
            controls=np.empty((rows, 0)),
            exposure=equations.jacobian,
        )

    def regression_link(self, design: JointDesign) -> Link:
        # The design's rotation is triangular, so its first columns span the controls, and the last of θ are β itself.
        effect_terms, coefficients = design.to_effect.shape
        return LogLink(
            design.equations,
            contrast_matrix=np.eye(coefficients)[-effect_terms:],
            intercept=_log_of_typical_size(design.outcome),
            controls=design.equations.jacobian[:, :-effect_terms],
            exposure=design.exposure(),
            steady_jacobian=design.steady_jacobian,
        )

    def lacking_outcome(self, outcomes: np.ndarray) -> str | None:
        return None if outcomes.any() else "an outcome above zero"

    def warn_of_few_events(self, outcomes: np.ndarray, outcome: str) -> None:
        events = int(np.count_nonzero(outcomes))
        if events < FEWEST_EVENTS:
            people = counted(events, "participant")
            template = "Only {people} had an outcome '{outcome}' above zero, so the interval is too narrow."
            warn(Message(template, people=people, outcome=outcome))

    def with_displayed_columns(self, table: pl.DataFrame) -> pl.DataFrame:
        return table.with_columns(
            ratio=pl.col("estimate").exp(), ratio_low=pl.col("conf_low").exp(), ratio_high=pl.col("conf_high").exp()
        )

    def display(self, value: float) -> float:
        return math.exp(min(value, LARGEST_LOG))

    def comparison(self, is_binary: bool) -> str:
        return "times as likely" if is_binary else "times as large"

    def proximal_method(self) -> Sentence:
        text = "Proximal ratios of means are estimated by the estimator of the marginal excursion effect (EMEE) of"
        return Sentence(f"{text} {QIAN_2021.citation}.", (QIAN_2021,))

    def describe(self, outcome_per_participant: bool, done: FitRecord | None) -> list[Sentence]:
        source = f" ({EXTENSION})" if outcome_per_participant else ""
        return [Sentence(f"The effect is a ratio of means{source}.")]


@dataclass(frozen=True)
class OddsRatio(Ratio):
    """The ratio of the arms' odds of an outcome of 1. It is marginal over everything but the moderators."""

    name: str = "odds ratio"

    key = "odds_ratio"
    noun = "odds ratio"
    unit = "odds ratio"
    multiple = "times the odds"
    why_no_root = "an arm's estimated risk is not between 0 and 1, overall or at some values of the moderators"
    checks_arms_first = True  # chance in the predictions can put an arm with no events just above a risk of 0
    moderated_average = (
        "the average is the geometric mean of the odds ratios given the moderators, and not the marginal odds ratio"
    )
    refusals = (
        Clash("policies", ("scale: odds_ratio",), "a gain is a difference"),
        Clash("variance: guarded", ("scale: odds_ratio",), "it is for a difference, so use small_sample"),
    )

    def for_outcome(self, trial: Trial, rows: np.ndarray | bool = True, is_used: np.ndarray | bool = True) -> Scale:
        trial.refuse(
            is_used & ~np.isin(trial.outcome, (0, 1)) & ~np.isnan(trial.outcome),
            Message("The outcome '{outcome}' is neither 0 nor 1", outcome=trial.roles.outcome),
            "An odds ratio needs an event that happened or did not. Recode it, or use the ratio or difference scale.",
        )
        return self

    def projection_link(self, equations: Equations, values: np.ndarray) -> Link:
        return LogitLink(equations, np.eye(equations.instruments.shape[1]))

    def regression_link(self, design: JointDesign) -> Link:
        raise NotImplementedError("An odds ratio that is fitted together with the controls is conditional on them.")

    def lacking_outcome(self, outcomes: np.ndarray) -> str | None:
        return next((f"an outcome of {value}" for value in (1, 0) if value not in outcomes), None)

    def warn_of_few_events(self, outcomes: np.ndarray, outcome: str) -> None:
        rarer = int(outcomes.mean() <= 0.5)
        count = int(np.count_nonzero(outcomes == rarer))
        if count < FEWEST_EVENTS and np.isin(outcomes, (0, 1)).all():
            template = "Only {people} had an outcome '{outcome}' of {rarer}, so the interval is too narrow."
            warn(Message(template, people=counted(count, "participant"), outcome=outcome, rarer=rarer))

    def comparison(self, is_binary: bool) -> str:
        return self.multiple

    def finding(self, outcome: str, number: str, is_binary: bool) -> str:
        return f"multiplied the odds of {outcome} by about {number}"

    def describe(self, outcome_per_participant: bool, done: FitRecord | None) -> list[Sentence]:
        text = (
            "The effect is an odds ratio that is marginal over everything but any moderators, from a logistic fit of "
            f"each arm's risk on those alone ({EXTENSION})."
        )
        return [Sentence(text)]


def _log_of_typical_size(values: np.ndarray) -> float:
    return float(np.log(np.abs(values).mean() or 1))


DIFFERENCE = Scale()
STANDARDIZED = Standardized()
RISK_RATIO = Ratio("risk ratio")
RATE_RATIO = Ratio("rate ratio")

# The values of the option `scale`.
SCALES = {scale.key: scale for scale in (DIFFERENCE, Ratio(), OddsRatio())}
_BY_NAME = SCALES | {scale.name: scale for scale in (*SCALES.values(), STANDARDIZED, RISK_RATIO, RATE_RATIO)}


def scale_named(name: str | None) -> Scale:
    """Return the scale that a plan, a fit or a version names. The first release named none: it had differences."""
    return DIFFERENCE if name is None else _BY_NAME[name]
