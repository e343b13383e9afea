"""What a change of policy would gain, to first order: the mean over participants of Σₜ Σₐ δₐ ψₐ.

δₐ is how much the probability of arm a moves, at the cost of the reference arm's.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from dcee_pipeline.errors import PlanError, warn
from dcee_pipeline.estimation.inference.spread import Spread
from dcee_pipeline.estimation.options import EffectOptions
from dcee_pipeline.estimation.signal import Signal
from dcee_pipeline.estimation.solver import solve
from dcee_pipeline.estimation.trial import Trial
from dcee_pipeline.estimation.variances import Guard

LARGEST_RELIABLE = 0.1  # beyond this change, intervals covered too little where treatments interact
ROUNDING = 1e-12


def estimate_gain(
    signal: Signal, options: EffectOptions, everyone: Trial, name: str, columns: Sequence[str]
) -> pl.DataFrame:
    """Estimate one policy's gain, from the signal of the distal effect.

    `columns` hold the change: one for each arm but the reference, or one that the arms share. `everyone` includes those
    with no outcome, who would get the extra prompts too.
    """
    trial = signal.trial
    everyones_changes = _changes(everyone, name, columns)
    changes = _changes(trial, name, columns)
    warn_of_large_change(everyone, name, columns)

    def participants_gains(values: np.ndarray) -> np.ndarray:
        """Return each participant's total gain on all of their rows, as (repeats, 1, rows)."""
        gains = [trial.totals((changes * repeat).sum(axis=0)) for repeat in values]
        return np.array([trial.by_row(gain) for gain in gains])[:, None]

    is_first_row = np.diff(trial.member, prepend=-1) > 0
    of_participants = replace(
        signal,
        values=participants_gains(signal.values),
        weights=is_first_row.astype(float),  # so that each participant counts once
        parts=(),
        comparisons={},
        left_out_values=None if signal.left_out_values is None else participants_gains(signal.left_out_values),
        guard=partial(_guard_of_gain, signal.guard, trial, changes) if signal.guard else None,
    )
    mean = solve(of_participants, options.model_copy(update={"moderators": "1"})).estimates
    prompts = everyones_changes.sum() / len(everyone.ids)
    return mean.select("estimate", "std_error", "conf_low", "conf_high", "p_value", prompts=prompts)


def warn_of_large_change(trial: Trial, name: str, columns: Sequence[str]) -> None:
    """Warn if a policy moves any arm's probability, or the reference arm's, too far for a first-order gain."""
    changes = _given_changes(trial, columns)
    largest = max(np.abs(changes).max(), np.abs(changes.sum(axis=0)).max())
    if largest > LARGEST_RELIABLE + ROUNDING:
        warn(
            f"The change '{name}' moves a probability by {largest:.3g}, which is more than {LARGEST_RELIABLE}. A gain "
            "is right to first order only: if treatments interact, as when prompts wear off, it is biased and its "
            "interval may miss most of the time."
        )


def _guard_of_gain(guard_of_rows: Guard, trial: Trial, changes: np.ndarray, weights: np.ndarray) -> Spread:
    """Treat each arm's change as a term. The gain then sums each arm's effect for its own change."""
    row_weights = (changes * trial.by_row(weights[trial.starts, 0])).T
    own_changes = np.eye(len(changes)).reshape(1, -1)
    return Spread(own_changes @ guard_of_rows(row_weights).own @ own_changes.T)


def _given_changes(trial: Trial, columns: Sequence[str]) -> np.ndarray:
    """Return the changes as the plan gives them, as (columns, rows)."""
    return np.array([np.where(trial.eligible, trial.numbers(column, "change"), 0) for column in columns])


def _changes(trial: Trial, name: str, columns: Sequence[str]) -> np.ndarray:
    """Return δ, as (arms − 1, rows). It is 0 where nothing is randomized."""
    if len(columns) not in (1, len(trial.probabilities)):
        raise PlanError(
            f"The change '{name}' lists {len(columns)} values. Give one, or one for each arm but the reference: "
            f"{len(trial.probabilities)}."
        )
    changes = _given_changes(trial, columns)
    is_missing = np.isnan(changes).any(axis=0)
    trial.refuse(is_missing, f"The change '{name}' is missing", "Give every eligible point one, be it 0.")
    if len(changes) < len(trial.probabilities):  # the arms share it in proportion to their probabilities
        changes = changes * trial.probabilities / trial.probability
    moved = trial.probabilities + changes
    trial.refuse(
        (moved < -ROUNDING).any(axis=0) | (moved.sum(axis=0) > 1 + ROUNDING),
        f"The change '{name}' takes the probability outside [0, 1]",
        "Write 10 points as 0.1, or limit it, as in LEAST(0.1, 1 - probability).",
        columns[0] if len(columns) == 1 else None,
    )
    return changes
