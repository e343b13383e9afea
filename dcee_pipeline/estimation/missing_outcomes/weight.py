"""The two methods that analyse only the recorded outcomes: `omit`, and `weight`, which makes up for the others.

`weight` divides each row's weight by its probability of having an outcome, from a logistic regression.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from dcee_pipeline.errors import TooFewParticipantsError, warn
from dcee_pipeline.estimation.combinations import Clash
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.inference.weighting import Weighting
from dcee_pipeline.estimation.learners.controls import build_controls
from dcee_pipeline.estimation.learners.logistic import fit_logistic
from dcee_pipeline.estimation.learners.nuisance import Nuisance
from dcee_pipeline.estimation.linear_algebra import orthonormalize
from dcee_pipeline.estimation.method_text import EXTENSION, Sentence, Vocabulary
from dcee_pipeline.estimation.missing_outcomes.by_arm import rows_due
from dcee_pipeline.estimation.missing_outcomes.method import MissingOutcomes, Multiples
from dcee_pipeline.estimation.selection import Selection, checked_time_weights
from dcee_pipeline.estimation.signal import Signal
from dcee_pipeline.estimation.trial import Trial
from dcee_pipeline.messages import Message

MOST_STEPS = 500
HEAVY_PARTICIPANT = 10  # a participant who stands for more than this many draws a warning
HEAVY_DECISION_POINT = 50  # there are hundreds of decision points for each participant, so one may stand for more
_NEEDS_SEQUENTIAL = "it is for missing_outcome: sequential"


class Omit(MissingOutcomes):
    """Leaves out the participants, or the decision points, that have no outcome."""

    key = "omit"
    is_complete_case = True
    refusals = (Clash("due", ("missing_outcome: omit",), _NEEDS_SEQUENTIAL),)
    ignored = (Clash("missing_outcome: omit", ("dropout_controls",), "nothing is weighted", unless=("sensitivity",)),)

    def follow_up_ends(self, log_ends: np.ndarray, longest: int) -> np.ndarray:
        return log_ends

    def warn_of_left_out(self, selection: Selection) -> None:
        trial = selection.trial
        is_due = rows_due(selection, self.options.reach)
        is_missing = is_due & np.isnan(trial.outcome)
        if not is_missing.any():
            return
        eligible = np.count_nonzero(is_missing & trial.eligible)
        bias = " That biases the effect if treatment changes whether the outcome is recorded." if eligible else ""
        counts = f"{is_missing.sum():,} of {is_due.sum():,} decision points ({eligible:,} eligible)"
        template = "The proximal outcome '{outcome}' is missing on {counts}, which were left out."
        warn(Message(template, outcome=trial.roles.outcome, counts=counts) + bias)

    def for_shifts(self) -> MissingOutcomes:
        return Weight(self.options)

    def sentences(self, done: FitRecord | None, labels: Vocabulary, per_participant: bool) -> list[Sentence]:
        cases = "Participants" if per_participant else "Decision points"
        return [Sentence(f"{cases} with a missing outcome are left out.")]


class Weight(MissingOutcomes):
    """Weights those with an outcome by the inverse of their probability of having one."""

    key = "weight"
    refusals = (Clash("due", ("missing_outcome: weight",), _NEEDS_SEQUENTIAL),)

    def adjust(self, signal: Signal, selection: Selection, nuisance: Nuisance | None) -> Signal:
        if selection.outcome_per_participant:
            return self._weigh_participants(signal, selection.trial.keep(selection.is_in_scope))
        # The variance is over the signal's units, and over those whose outcomes are all missing.
        trial = selection.trial
        is_in_signal = trial.by_row(trial.ids.is_in(signal.trial.ids.implode()).to_numpy())
        is_modelled = selection.is_in_population | (selection.is_in_scope & is_in_signal)
        return self._weigh_decision_points(signal, trial.keep(is_modelled))

    def signal_of_unit_shift(self, signal: Signal, selection: Selection, multiples: Multiples) -> Signal | None:
        if not (selection.outcome_per_participant and signal.scale.is_linear):
            return None
        # The estimate is linear in the outcome, so a shift of 1 adds the effect on `added`, each outcome's gain.
        everyone = selection.trial
        added = np.isnan(everyone.outcome) * multiples(everyone)
        values = everyone.contrasts * (added - added.mean())
        return Signal(everyone, values, checked_time_weights(everyone, self.options.time_weights), signal.variance)

    def sentences(self, done: FitRecord | None, labels: Vocabulary, per_participant: bool) -> list[Sentence]:
        cases = "Participants" if per_participant else "Decision points"
        text = (
            f"{cases} with a missing outcome are left out, and the others are weighted by the inverse of their "
            f"probability of having an outcome, modelled on {self._predictors(labels, per_participant)} ({EXTENSION})."
        )
        return [Sentence(text)]

    def assumed(self, labels: Vocabulary, per_participant: bool) -> list[str]:
        if per_participant:
            return ["Given the model of who has an outcome, having one is unrelated to what it would be."]
        return [f"Given {self._predictors(labels, False)}, whether an outcome is recorded is unrelated to its value."]

    @property
    def _formula(self) -> str:
        return str(self.options.dropout_controls or self.options.controls)

    def _predictors(self, labels: Vocabulary, per_participant: bool) -> str:
        terms = labels.formula(self._formula)
        if per_participant and self.options.dropout_controls is not None:
            return terms or "a constant"
        treatment = f"the treatment{self.other_draws_in_words(labels)}"
        return f"{treatment} and {terms}" if terms else treatment

    def _weigh_participants(self, signal: Signal, everyone: Trial) -> Signal:
        """Model who has an outcome on the means of their decision points."""
        has_outcome = everyone.has_outcome
        if has_outcome.all():
            return signal
        controls = build_controls(everyone, self._formula)
        rows = controls.matrix
        if self.options.dropout_controls is None:
            # The draws are centred, since merely having reached one would show that a participant had not left by then.
            other_flips = [flips for draw in everyone.draws for flips in draw.flips]
            rows = np.column_stack([rows, *everyone.assigned[1:], *other_flips])
        means = everyone.totals(rows) / np.bincount(everyone.member)[:, None]
        design = _orthonormal_design(means, "participant")
        probability = _firth_probabilities(design, has_outcome)
        _warn_of_heavy_weights(probability[has_outcome].min(), HEAVY_PARTICIPANT, "participant")
        weighting = Weighting(
            design=design,
            observed=has_outcome,
            probability=probability,
            units=everyone.units,
            unit=everyone.place_among(everyone.units),
            cases=np.flatnonzero(has_outcome)[signal.trial.member],
        )
        return replace(signal, weighting=weighting, imputed_controls=[*signal.imputed_controls, *controls.imputed])

    def _weigh_decision_points(self, signal: Signal, everyone: Trial) -> Signal:
        """Model which eligible rows have an outcome on the controls and any other draws, by arm."""
        if not np.isnan(everyone.outcome[everyone.eligible]).any():
            return signal
        eligible = everyone.keep(everyone.eligible)
        has_outcome = ~np.isnan(eligible.outcome)
        controls = build_controls(eligible, self._formula)
        other_arms = [arm for draw in eligible.draws for arm in draw.assigned]
        rows = np.column_stack([controls.matrix, *other_arms]) if other_arms else controls.matrix
        products = [rows * arm[:, None] for arm in eligible.assigned[1:]]
        design = _orthonormal_design(np.hstack([rows, *products]), "decision point")
        probability = scipy.special.expit(design @ fit_logistic(design, has_outcome, 0.0))
        _warn_of_heavy_weights(probability[has_outcome].min(), HEAVY_DECISION_POINT, "decision point")
        cases = np.full(
            len(signal.trial.member), probability.argmax()
        )  # an ineligible row has no weight, so any will do
        cases[signal.trial.eligible] = np.flatnonzero(has_outcome)
        weighting = Weighting(
            design=design,
            observed=has_outcome,
            probability=probability,
            units=everyone.units,
            unit=eligible.place_among(everyone.units)[eligible.member],
            cases=cases,
        )
        return replace(signal, weighting=weighting, imputed_controls=[*signal.imputed_controls, *controls.imputed])


def _orthonormal_design(columns: np.ndarray, case: str) -> np.ndarray:
    rotation = orthonormalize(columns, np.full(len(columns), 1 / len(columns)), intercept=True)
    design = rotation(columns)
    cases, coefficients = design.shape
    if 2 * coefficients > cases:
        raise TooFewParticipantsError(
            f"The model of having an outcome has {coefficients} coefficients for {cases} {case}s. "
            "Give dropout_controls fewer terms."
        )
    return design


def _warn_of_heavy_weights(least_probability: float, limit: float, case: str) -> None:
    if 1 / least_probability > limit:
        warn(
            f"Weighting for missing outcomes lets one {case} stand for {1 / least_probability:.0f}, so the estimate "
            "and its standard error are unstable. Give dropout_controls fewer terms.",
            of_estimate=True,
        )


@dataclass(frozen=True)
class _FirthFit:
    """A logistic regression at some coefficients."""

    coefficients: np.ndarray
    probability: np.ndarray
    information: np.ndarray
    penalized_likelihood: float

    @classmethod
    def at(cls, coefficients: np.ndarray, design: np.ndarray, observed: np.ndarray) -> "_FirthFit":
        logit = design @ coefficients
        p = scipy.special.expit(logit)
        information = design.T * (p * (1 - p)) @ design
        likelihood = observed @ logit - np.logaddexp(0, logit).sum()
        return cls(coefficients, p, information, likelihood + np.linalg.slogdet(information)[1] / 2)


def _firth_probabilities(design: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Fit a logistic regression with Firth's penalty, as a few dropouts are often perfectly separable from the rest."""
    fit = _FirthFit.at(np.zeros(design.shape[1]), design, observed)
    for _ in range(MOST_STEPS):
        p = fit.probability
        to_coefficients = design @ np.linalg.inv(fit.information)
        leverage = p * (1 - p) * (to_coefficients * design).sum(axis=1)
        step = (observed - p + leverage * (0.5 - p)) @ to_coefficients
        next_fit = _FirthFit.at(fit.coefficients + step, design, observed)
        while next_fit.penalized_likelihood < fit.penalized_likelihood and np.abs(step).max() > 1e-8:
            step /= 2
            next_fit = _FirthFit.at(fit.coefficients + step, design, observed)
        if next_fit.penalized_likelihood - fit.penalized_likelihood < 1e-10:
            return next_fit.probability
        fit = next_fit
    raise TooFewParticipantsError(
        "The model of having an outcome does not converge. Give dropout_controls fewer terms."
    )
