"""Whether people differ in their proximal effect, by how much, and each one's own. Sums run over eligible rows.

ψ = W (R − g − (1 − 2p) r)      for a rough common effect r, and a pooled fit g from the controls and the own past
bᵢ = h + the mean of e          for ψ's residual e about a time trend that all share, whose mean is h
Q(τ) = Σ wᵢ (bᵢ − μ)²           with wᵢ = 1 / (uᵢ + τ²), uᵢ = Σ e² / Tᵢ², and μ the weighted mean of b

Q(0) is the test, and Q(τ) at the quantiles of χ² gives the SD τ and its interval. Each bᵢ is shrunk toward μ under a
normal model, averaged over τ. With one effect for all, the e are martingale differences, so serial correlation in R
needs no model.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import polars as pl
import scipy

from dcee_pipeline.errors import LogsTooShortError, TooFewParticipantsError, counted, warn
from dcee_pipeline.estimation.closed_outcomes import last_closed_rows, warn_if_still_open
from dcee_pipeline.estimation.combinations import needs_two_arms
from dcee_pipeline.estimation.estimators.estimator import Estimator
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.learners.controls import build_controls
from dcee_pipeline.estimation.learners.nuisance import Nuisance
from dcee_pipeline.estimation.linear_algebra import standardize
from dcee_pipeline.estimation.method_text import UNREVIEWED, Sentence, Vocabulary, controls_in_words
from dcee_pipeline.estimation.options import Unmoderated
from dcee_pipeline.estimation.references import PAULE_MANDEL_1982, VIECHTBAUER_2007
from dcee_pipeline.estimation.running_sums import sums_so_far
from dcee_pipeline.estimation.scales import Scale
from dcee_pipeline.estimation.selection import Selection
from dcee_pipeline.estimation.signal import Signal
from dcee_pipeline.estimation.trial import ROLES, Trial
from dcee_pipeline.estimation.variances import SmallSample, VarianceMethod
from dcee_pipeline.messages import Message

if TYPE_CHECKING:
    from dcee_pipeline.estimation.analysis import Analysis

FEWEST_POINTS = 10
FEWEST_PARTICIPANTS = 3
# τ is averaged over this many points, from 0 to this many SDs of the unshrunken effects.
GRID_POINTS = 301
GRID_SDS = 3
HEAVY_KURTOSIS = 20  # a normal outcome has 3
FALSE_ALARMS = 0.001  # of each test that leads to a warning


@dataclass(frozen=True, repr=False)
class PersonEffects:
    """The result of `person_effects()`."""

    p_value: float  # of the test that everyone has the same effect
    statistic: float  # χ², on participants − 1 degrees of freedom
    sd: pl.DataFrame  # of the effect between people: estimate, conf_low, conf_high
    effects: pl.DataFrame  # participant, decision_points, estimate, std_error, conf_low, conf_high

    def __repr__(self) -> str:
        sd, low, high = self.sd.row(0)
        test = f"The test that {self.effects.height:,} participants have the same effect: p = {self.p_value:.2g}"
        return f"{test}\nSD of the effect between people: {sd:.4g} [{low:.4g}, {high:.4g}]\n{self.effects}"


class PersonEffectsOptions(Unmoderated):
    """Options of `person_effects()`."""

    cluster: ClassVar[None] = None  # type: ignore[misc]


class PersonSpecific(Estimator[PersonEffectsOptions, PersonEffectsOptions]):
    """Whether people differ in their proximal effect, by how much, and who responds."""

    name = "person_effects"
    options = PersonEffectsOptions
    keys = PersonEffectsOptions
    outcome_per_participant = False
    roles = (*ROLES, "overlap")
    refusals = (needs_two_arms("kind: person_effects"),)

    def variance(self, options: PersonEffectsOptions) -> VarianceMethod:
        return SmallSample()

    def signal(
        self, analysis: "Analysis[PersonEffectsOptions]", selection: Selection, nuisance: Nuisance | None
    ) -> Signal:
        """Return ψ on the eligible rows that have an outcome."""
        everyone = selection.trial
        everyone.decisions("person_effects")  # stops if the rows are not numbered
        analysis.missing.check_proximal_outcomes(selection)
        is_used = selection.is_analysed
        trial = everyone.keep(is_used)
        trial.require_varying_outcome()

        flips = trial.flips[0]
        p = trial.probability
        outcome = trial.outcome - trial.outcome.mean()
        weights = flips / (p * (1 - p))
        common_effect = np.mean(weights * outcome)
        untreated = outcome - flips * common_effect

        centred = np.zeros(len(is_used))
        centred[is_used] = untreated - untreated.mean()
        own_mean, own_latest = _own_past(everyone, centred, is_used)[:, is_used]
        warn_if_still_open(trial, own_latest)
        controls = build_controls(trial, analysis.options.controls)
        controls.warn_if_imputed()
        errors = untreated - _least_squares_fit(np.column_stack([controls.matrix, own_mean, own_latest]), untreated)
        _warn_of_heavy_tails(errors, trial.roles.outcome)
        return Signal(
            trial,
            weights * (errors + flips * common_effect - (1 - 2 * p) * common_effect),
            variance=analysis.variance,
            controls=analysis.options.controls,
            imputed_controls=list(controls.imputed),
        )

    def warn_of_pooled(self, analysis: "Analysis[PersonEffectsOptions]", selection: Selection) -> None:
        trial = selection.trial.keep(selection.is_analysed)
        build_controls(trial, analysis.options.controls).warn_if_imputed()
        _has_long_enough_log(trial)

    def each_person(self, analysis: "Analysis[PersonEffectsOptions]", trial: Trial) -> PersonEffects:
        """Test whether people differ, and estimate the SD between them and each one's own effect."""
        return _estimate_person_effects(analysis.signal(analysis.select(trial), None), analysis.options.level)

    def further_tables(
        self, analysis: "Analysis[PersonEffectsOptions]", trial: Trial, nuisance: Nuisance | None
    ) -> dict[str, pl.DataFrame]:
        result = self.each_person(analysis, trial)
        heterogeneity = result.sd.with_columns(
            participants=result.effects.height, statistic=result.statistic, p_value=result.p_value
        )
        return {"person_effects": result.effects, "heterogeneity": heterogeneity}

    @property
    def title(self) -> str:
        return "person-specific effect"

    def meaning(self, labels: Vocabulary) -> str:
        return "A participant's own effect is their proximal effect, drawn toward everyone's as far as it is uncertain."

    def method(self, scale: Scale) -> Sentence:
        text = (
            "Each participant's mean proximal effect, net of a shared time trend, is estimated from "
            "inverse-probability-weighted residuals. Cochran's Q tests whether they differ. It also gives their SD, as "
            f"in {PAULE_MANDEL_1982.citation}, and that SD's interval, as in {VIECHTBAUER_2007.citation}. Each effect "
            f"is shrunk toward the mean under a normal model, which gives its interval. This is {UNREVIEWED}."
        )
        return Sentence(text, (PAULE_MANDEL_1982, VIECHTBAUER_2007))

    def settings(
        self, options: PersonEffectsOptions, done: FitRecord | None, labels: Vocabulary, per_participant: bool
    ) -> list[Sentence]:
        controls = controls_in_words(options.controls, labels)
        return [
            Sentence(f"It uses {controls} besides each participant's own earlier outcomes."),
            Sentence(f"Only those with {FEWEST_POINTS} or more analysed decision points get an effect of their own."),
        ]

    def variance_sentences(self, variance: VarianceMethod, units: str) -> list[Sentence]:
        return [sentence.of_the_average_effect() for sentence in variance.describe(units)]


def _estimate_person_effects(signal: Signal, level: float) -> PersonEffects:
    residuals, trend = _about_trend(signal.trial, signal.values[0, 0])
    is_kept = signal.trial.by_row(_has_long_enough_log(signal.trial))
    trial = signal.trial.keep(is_kept)
    residuals = residuals[is_kept]
    counts = np.bincount(trial.member)
    means = trial.totals(residuals) / counts
    # The test needs the variance about a common effect: that about each one's own mean gives it false alarms.
    variance_about_common = trial.totals(residuals**2) / counts**2
    variance_about_own = trial.totals((residuals - trial.by_row(means)) ** 2) / (counts * (counts - 1))
    unshrunken = trend + means
    _warn_of_personal_probabilities(trial, unshrunken)

    df = len(counts) - 1
    tail = (1 - level) / 2
    statistic = float(_Cochran.at(0.0, unshrunken, variance_about_common).q)
    targets = {
        "estimate": df,
        "conf_low": scipy.special.chdtri(df, tail),
        "conf_high": scipy.special.chdtri(df, 1 - tail),
    }
    sd = pl.DataFrame({name: _sd_at(target, unshrunken, variance_about_common) for name, target in targets.items()})
    estimate, std_error = _shrink(unshrunken, variance_about_own)
    margin = -scipy.special.ndtri(tail) * std_error
    effects = pl.DataFrame(
        {
            "participant": trial.ids,
            "decision_points": counts,
            "estimate": estimate,
            "std_error": std_error,
            "conf_low": estimate - margin,
            "conf_high": estimate + margin,
        }
    )
    return PersonEffects(float(scipy.special.chdtrc(df, statistic)), statistic, sd, effects)


def _has_long_enough_log(trial: Trial) -> np.ndarray:
    """Return the mask of the participants who get an effect of their own. Stop if they are too few."""
    is_long_enough = np.bincount(trial.member) >= FEWEST_POINTS
    count = int(is_long_enough.sum())
    if count < FEWEST_PARTICIPANTS:
        fault = TooFewParticipantsError if len(trial.ids) < FEWEST_PARTICIPANTS else LogsTooShortError
        raise fault(
            f"Person-specific effects need {FEWEST_PARTICIPANTS} participants with {FEWEST_POINTS} eligible decision "
            f"points each, and there are {count}. It takes more participants, or longer logs."
        )
    if count < len(trial.ids):
        warn(
            f"{counted(len(trial.ids) - count, 'participant')} had under {FEWEST_POINTS} eligible decision points with "
            "an outcome, and got no effect of their own."
        )
    return is_long_enough


def _own_past(trial: Trial, outcomes: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Return, as (2, rows), a running mean of the outcomes that were over before each treatment, and their latest."""
    running_mean = sums_so_far(trial, outcomes) / (sums_so_far(trial, is_used) + 1)
    last_closed = last_closed_rows(trial)
    return np.where(last_closed < 0, 0, np.array([running_mean, outcomes])[:, last_closed])


def _about_trend(trial: Trial, psi: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the residuals from a parabola in time, and its mean. Else a fading effect would set short logs apart."""
    decision = trial.decisions("person_effects")
    trend = _least_squares_fit(np.vander(decision - decision.mean(), 3, increasing=True), psi)
    _, one_row_of_each = np.unique(decision, return_index=True)
    return psi - trend, float(trend[one_row_of_each].mean())


def _least_squares_fit(columns: np.ndarray, response: np.ndarray) -> np.ndarray:
    design = standardize(columns)(columns)
    return np.asarray(design @ np.linalg.solve(design.T @ design, response @ design))


@dataclass(frozen=True)
class _Cochran:
    """Cochran's Q with its weights w and their mean μ, for one τ or for a column of them."""

    weights: np.ndarray
    mean: np.ndarray
    q: np.ndarray

    @classmethod
    def at(cls, sd: float | np.ndarray, effects: np.ndarray, variances: np.ndarray) -> "_Cochran":
        weights = 1 / (variances + sd**2)
        mean = np.average(np.broadcast_to(effects, weights.shape), axis=-1, weights=weights, keepdims=True)
        return cls(weights, mean, (weights * (effects - mean) ** 2).sum(axis=-1))


def _sd_at(target: float, effects: np.ndarray, variances: np.ndarray) -> float:
    """Return the τ at which Q falls to `target`, or 0 if it starts below."""

    def excess(sd: float) -> float:
        return float(_Cochran.at(sd, effects, variances).q - target)

    if excess(0) <= 0:
        return 0.0
    upper_bound = np.sqrt(len(effects) * effects.var() / target)  # Q is under the sum of squares over τ²
    return float(scipy.optimize.brentq(excess, 0, 2 * upper_bound, xtol=1e-12 * upper_bound))


def _shrink(effects: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each participant's posterior mean and SD, with flat priors on μ and τ."""
    grid = np.linspace(0, GRID_SDS * effects.std(ddof=1), GRID_POINTS)[:, None]
    cochran = _Cochran.at(grid, effects, variances)
    total_weight = cochran.weights.sum(axis=1, keepdims=True)
    log_likelihood = (np.log(cochran.weights).sum(axis=1) - np.log(total_weight[:, 0]) - cochran.q) / 2
    posterior = scipy.special.softmax(log_likelihood)
    shrinkage = variances * cochran.weights
    means = shrinkage * cochran.mean + (1 - shrinkage) * effects
    estimate = posterior @ means
    variance_given_sd = (1 - shrinkage) * variances + shrinkage**2 / total_weight
    return estimate, np.sqrt(posterior @ (variance_given_sd + (means - estimate) ** 2))


def _warn_of_heavy_tails(errors: np.ndarray, outcome: str) -> None:
    if np.mean(errors**4) > HEAVY_KURTOSIS * np.mean(errors**2) ** 2:
        template = (
            "The outcome '{outcome}' has very heavy tails, so each person's interval is likely too narrow, and the "
            "test that people differ rejects too often. Try a transform such as the log."
        )
        warn(Message(template, outcome=outcome))


def _warn_of_personal_probabilities(trial: Trial, effects: np.ndarray) -> None:
    """Warn of an algorithm that learns for each person, and so treats more often those whose effect looks large."""
    rates = trial.totals(trial.probability) / np.bincount(trial.member)
    if trial.never_varies(trial.probability) or np.ptp(rates) < 1e-9:
        return
    correlation = np.corrcoef(rates, effects)[0, 1]
    df = len(effects) - 2
    p_value = scipy.special.betainc(df / 2, 0.5, 1 - correlation**2)
    if p_value < FALSE_ALARMS:
        warn(
            "Participants' probabilities of treatment follow their own effects, as when an algorithm learns for each "
            "person. Each person's interval is then likely too narrow."
        )
