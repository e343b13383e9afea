"""`missing_outcome: sequential`: the distal effect among those still present, had nobody left afterwards.

Q is a forecast of Y from the log up to a row's treatment, and is Y itself at the step after the last row. G = π K is
the probability of observing a step. Each row's outcome is completed by the later changes of the forecast:

Ŷₜ = Qₜ + Gₜ Σ over the observed s > t of (Qₛ − Qₛ₋₁) / Gₛ

The `history` learner's sum of later coin flips is completed likewise. Ŷ then takes the place of Y in the distal
estimator, and rows weigh 1 / K. With nothing missing, Ŷ = Y.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from dcee_pipeline.errors import warn
from dcee_pipeline.estimation.combinations import Clash
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.learners.attendance import Attendance
from dcee_pipeline.estimation.learners.controls import build_controls
from dcee_pipeline.estimation.learners.nuisance import Nuisance
from dcee_pipeline.estimation.method_text import UNREVIEWED, Sentence, Vocabulary
from dcee_pipeline.estimation.missing_outcomes.leaving_effects import leaving_signal, leaving_table
from dcee_pipeline.estimation.missing_outcomes.method import MissingOutcomes, Multiples
from dcee_pipeline.estimation.references import BANG_ROBINS_2005
from dcee_pipeline.estimation.running_sums import following, last_rows, previous, sums_from_here
from dcee_pipeline.estimation.selection import Selection
from dcee_pipeline.estimation.signal import Signal
from dcee_pipeline.estimation.solver import solve
from dcee_pipeline.estimation.trial import Trial

if TYPE_CHECKING:
    from dcee_pipeline.estimation.analysis import Analysis

LEAST_STAYING = 0.1  # π is kept above this
MOST_FLOORED = 0.1  # the share of those with an outcome whose π may be raised to that, before a warning
FEWEST_TESTED = 25  # participants with an outcome
_FEATURE = "missing_outcome: sequential"


class Sequential(MissingOutcomes):
    """Uses the logs of the participants who left, or who have not finished."""

    key = "sequential"
    uses_unfinished = True
    basis = "the effect is among those still present, had nobody left afterwards"
    refusals = (
        Clash(
            _FEATURE,
            ("kind: proximal", "kind: mediation", "kind: discovery", "steps", "probability_controls"),
            "it is for a distal effect over one step with a logged probability, so use omit or weight",
        ),
        Clash(_FEATURE, ("learner: zero", "mu0"), "it needs a learner to forecast the outcome"),
        Clash(_FEATURE, ("policies",), "a gain sums over whole logs"),
        Clash(_FEATURE, ("sensitivity",), "the shifts are for a difference", unless=("scale: difference",)),
        Clash(_FEATURE, ("where",), "leaving may follow the points left out, so use time_weights"),
    )

    def rows_left_out(self, trial: Trial) -> np.ndarray:
        return np.zeros(len(trial.member), dtype=bool)

    def warn_of_few_outcomes(self, trial: Trial) -> None:
        complete = np.count_nonzero(trial.has_outcome)
        if complete < min(FEWEST_TESTED, len(trial.ids)):
            warn(
                f"Only {complete} participants have the outcome. With under {FEWEST_TESTED}, the interval of "
                "missing_outcome: sequential has not been tested."
            )

    def extend_first_stage(self, nuisance: Nuisance) -> Nuisance:
        """Add the probability of still being present just after each row."""
        staying = Attendance.of(nuisance.trial).staying(self._formula)
        return replace(nuisance, others=nuisance.others | {"staying": np.tile(staying, (len(nuisance.mu), 1))})

    def complete(self, nuisance: Nuisance) -> list[Nuisance]:
        """Return the first stage of each repeat, with Ŷ as its trial's outcome."""
        trial = nuisance.trial
        if trial.has_outcome.all():
            return [nuisance]
        attendance = Attendance.of(trial)
        ends = last_rows(trial)
        staying = np.maximum(nuisance.others["staying"][0], LEAST_STAYING)
        step_seen = previous(trial, staying, first=1.0) * attendance.share_due(attendance.step)
        outcome_seen = staying[ends] * attendance.share_due(attendance.steps + 1)
        next_step_seen = following(trial, step_seen, last=outcome_seen)

        def weighted_later_sums(values: np.ndarray) -> np.ndarray:
            """Return Gₜ Σ values / Gₛ over s > t, for values that belong to the step after each row."""
            return step_seen * sums_from_here(trial, values / next_step_seen)

        repeats = []
        for repeat, mu in enumerate(nuisance.mu):
            forecast, flip_worth = _forecasts(nuisance, repeat)
            final_forecast = np.where(trial.has_outcome, trial.outcome[ends], forecast[ends])
            changes = following(trial, forecast, last=final_forecast) - forecast
            outcome = forecast + weighted_later_sums(changes)
            next_flips = following(trial, flip_worth)
            predictions = mu + weighted_later_sums(next_flips) - sums_from_here(trial, next_flips)
            repeats.append(Nuisance(replace(trial, outcome=outcome), predictions[None], nuisance.folds[[repeat]]))
        return repeats

    def adjust(self, signal: Signal, selection: Selection, nuisance: Nuisance | None) -> Signal:
        """Weigh the rows by 1 / K, and count only those with an outcome toward the degrees of freedom."""
        assert nuisance is not None
        trial = signal.trial
        attendance = Attendance.of(trial)
        if trial.has_outcome.all():
            return signal
        if self.options.moderator_columns():
            # A term that those with an outcome cannot bear would rest on the forecast alone. This fit then says so.
            completers_only = replace(signal, weights=signal.weights * trial.by_row(trial.has_outcome), guard=None)
            solve(completers_only, self.options)
        staying_to_the_end = nuisance.others["staying"][0, last_rows(trial)]
        imputed = build_controls(trial, self._formula).imputed if attendance.has_left.any() else {}
        note = _count_participants(attendance, staying_to_the_end)
        self.warn_of_few_outcomes(trial)
        return replace(
            signal,
            imputed_controls=[*signal.imputed_controls, *imputed],
            weights=signal.weights / attendance.share_due(attendance.step),
            most_units=int(np.count_nonzero(trial.by_unit(trial.has_outcome.astype(float)))),
            notes=[*signal.notes, note],
        )

    def signal_of_unit_shift(self, signal: Signal, selection: Selection, multiples: Multiples) -> Signal:
        return leaving_signal(signal, cost=multiples(signal.trial)[signal.trial.starts])

    def tables(self, analysis: "Analysis[Any]", trial: Trial, nuisance: Nuisance | None) -> dict[str, pl.DataFrame]:
        signal = analysis.signal(analysis.select(trial), nuisance)
        return {"leaving": leaving_table(signal, self.options)}

    def sentences(self, done: FitRecord | None, labels: Vocabulary, per_participant: bool) -> list[Sentence]:
        terms = labels.formula(self._formula)
        predictors = f"recent treatment and {terms}" if terms else "recent treatment"
        text = (
            "Analysed participants who have no outcome contribute their logs. Each is completed by the changes "
            "in a forecast of the outcome, weighted by the inverse probability of still being observed, from the "
            f"calendar and, if anybody left, a logistic model of leaving on {predictors} ({UNREVIEWED}). It is doubly "
            f"robust in the sense of {BANG_ROBINS_2005.citation}. The effect is that among those still present, had "
            "nobody left afterwards."
        )
        return [Sentence(text, (BANG_ROBINS_2005,))]

    def assumed(self, labels: Vocabulary, per_participant: bool) -> list[str]:
        return [
            "Leaving depends only on what was logged before it, and the date of entry is unrelated to a "
            "participant's data."
        ]

    @property
    def _formula(self) -> str:
        return str(self.options.dropout_controls or self.options.controls)


def _forecasts(nuisance: Nuisance, repeat: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Q, and the part of it that is due to the row's own coin flip, which only `history` learns."""
    if "forecast" in nuisance.others:
        return nuisance.others["forecast"][repeat], nuisance.others["flip_worth"][repeat]
    trial = nuisance.trial
    mu = nuisance.mu[repeat]
    expected_lift = (trial.eligible * trial.probabilities * (mu[1:] - mu[0])).sum(axis=0)
    return mu[0] + expected_lift, np.zeros(mu.shape[1])


def _count_participants(attendance: Attendance, staying_to_the_end: np.ndarray) -> str:
    """Return the fit's note on who finished, left or is unfinished, and warn if too few stayed."""
    has_outcome = attendance.trial.has_outcome
    complete = np.count_nonzero(has_outcome)
    left = np.count_nonzero(attendance.has_left)
    unfinished = len(has_outcome) - complete - left
    floored = np.count_nonzero(staying_to_the_end[has_outcome] < LEAST_STAYING)
    floor_note = f"The chance of staying was raised to {LEAST_STAYING} for {floored:,} of those with an outcome."
    if floored > MOST_FLOORED * complete:
        warn(f"{floor_note} So few like them stayed that the estimate rests on the forecast of the outcome.")
    return (
        "The effect is among those still present, had nobody left afterwards. Participants: "
        f"{complete:,} with an outcome, {left:,} who left and {unfinished:,} unfinished. {floor_note}"
    )
