"""`missing_outcome: sequential`: the distal effect among those still present, had nobody left afterwards.

Q is a forecast of Y from the log up to a row's treatment, and is Y itself at the step after the last row. G = π K is
the probability of observing a step. Each row's outcome is completed by the later changes of the forecast:

Ŷₜ = Qₜ + Gₜ Σ over the observed s > t of (Qₛ − Qₛ₋₁) / Gₛ

The `history` learner's sum of later coin flips is completed likewise. Ŷ then takes the place of Y in the distal
estimator, and rows weigh 1 / K. With nothing missing, Ŷ = Y.
"""

from dataclasses import replace

import numpy as np

from dcee_pipeline.errors import warn
from dcee_pipeline.estimation.learners.follow_up import FollowUp
from dcee_pipeline.estimation.learners.nuisance import Nuisance
from dcee_pipeline.estimation.options import TwoStageOptions
from dcee_pipeline.estimation.running_sums import following, last_rows, previous, sums_from_here
from dcee_pipeline.estimation.signal import Signal
from dcee_pipeline.estimation.solver import solve

LEAST_STAYING = 0.1  # π is kept above this
MOST_FLOORED = 0.1  # of those with an outcome, before a warning
FEWEST_TESTED = 25  # participants with an outcome


def with_staying(nuisance: Nuisance, options: TwoStageOptions) -> Nuisance:
    """Adds the probability of still being present just after each row to stage 1."""
    staying = FollowUp.of(nuisance.trial).staying(options.dropout_controls or options.controls)
    return replace(nuisance, others=nuisance.others | {"staying": np.tile(staying, (len(nuisance.mu), 1))})


def completed(nuisance: Nuisance) -> list[Nuisance]:
    """Stage 1 for each repeat, with Ŷ as its trial's outcome."""
    trial = nuisance.trial
    follow_up, ends = FollowUp.of(trial), last_rows(trial)
    staying = np.maximum(nuisance.others["staying"][0], LEAST_STAYING)
    seen = previous(trial, staying, first=1.0) * follow_up.share_due(follow_up.step)
    next_seen = following(trial, seen, last=staying[ends] * follow_up.share_due(follow_up.steps + 1))

    def later(values: np.ndarray) -> np.ndarray:
        """`values` belong to the step after each row."""
        return seen * sums_from_here(trial, values / next_seen)

    repeats = []
    for repeat, mu in enumerate(nuisance.mu):
        forecast, flip_worth = _forecasts(nuisance, repeat)
        final = np.where(trial.has_outcome, trial.outcome[ends], forecast[ends])
        outcome = forecast + later(following(trial, forecast, last=final) - forecast)
        next_flips = following(trial, flip_worth)
        predictions = mu + later(next_flips) - sums_from_here(trial, next_flips)
        repeats.append(Nuisance(replace(trial, outcome=outcome), predictions[None], nuisance.folds[[repeat]]))
    return repeats


def weighted_by_calendar(signal: Signal, nuisance: Nuisance, options: TwoStageOptions) -> Signal:
    """Rows weigh 1 / K, and only those with an outcome count toward the degrees of freedom."""
    trial, follow_up = signal.trial, FollowUp.of(signal.trial)
    if trial.has_outcome.all():
        return signal
    if options.moderator_columns():
        # A term that those with an outcome cannot bear would rest on the forecast alone. This fit stops or warns then.
        solve(replace(signal, weights=signal.weights * trial.by_row(trial.has_outcome), guard=None), options)
    return replace(
        signal,
        weights=signal.weights / follow_up.share_due(follow_up.step),
        most_units=int(np.count_nonzero(trial.by_unit(trial.has_outcome.astype(float)))),
        notes=[*signal.notes, _counted(follow_up, nuisance.others["staying"][0, last_rows(trial)])],
    )


def _forecasts(nuisance: Nuisance, repeat: int) -> tuple[np.ndarray, np.ndarray]:
    """Q, and the part of it that is due to the row's own coin flip, which only `history` learns."""
    if "forecast" in nuisance.others:
        return nuisance.others["forecast"][repeat], nuisance.others["flip_worth"][repeat]
    trial, mu = nuisance.trial, nuisance.mu[repeat]
    return mu[0] + (trial.eligible * trial.probabilities * (mu[1:] - mu[0])).sum(axis=0), np.zeros(mu.shape[1])


def _counted(follow_up: FollowUp, staying_to_the_end: np.ndarray) -> str:
    has_outcome = follow_up.trial.has_outcome
    complete, left = np.count_nonzero(has_outcome), np.count_nonzero(follow_up.has_left)
    floored = np.count_nonzero(staying_to_the_end[has_outcome] < LEAST_STAYING)
    floor_note = f"The chance of staying was raised to {LEAST_STAYING} for {floored:,} of those with an outcome."
    if floored > MOST_FLOORED * complete:
        warn(f"{floor_note} So few like them stayed that the estimate rests on the forecast of the outcome.")
    if complete < FEWEST_TESTED:
        warn(
            f"Only {complete} participants have the outcome. With under {FEWEST_TESTED}, the interval of "
            "missing_outcome: sequential has not been tested."
        )
    return (
        "The effect is among those still present, had nobody left afterwards. Participants: "
        f"{complete:,} with an outcome, {left:,} who left and {len(has_outcome) - complete - left:,} unfinished. "
        f"{floor_note}"
    )
