"""What a change of policy would gain, to first order: the mean over participants of Σₜ Σₐ δₐ ψₐ.

δₐ is how much the probability of arm a moves, at the cost of the reference arm's.
"""

from collections.abc import Callable, Sequence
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

LARGEST_RELIABLE = 0.1  # beyond this, intervals covered too little where treatments interact
ROUNDING = 1e-12


def gain(signal: Signal, options: EffectOptions, everyone: Trial, name: str, columns: Sequence[str]) -> pl.DataFrame:
    """`columns` hold the change: one for each arm but the reference, or one that the arms share."""
    trial, planned = signal.trial, _changes(everyone, name, columns)
    changes = _changes(trial, name, columns)
    if (largest := max(np.abs(planned).max(), np.abs(planned.sum(axis=0)).max())) > LARGEST_RELIABLE + ROUNDING:
        warn(
            f"The change '{name}' moves a probability by {largest:.3g}, which is more than {LARGEST_RELIABLE}. A gain "
            "is right to first order only: if treatments interact, as when prompts wear off, it is biased and its "
            "interval may miss most of the time."
        )

    def totals(values: np.ndarray) -> np.ndarray:
        return np.array([trial.by_row(trial.totals((changes * one).sum(axis=0))) for one in values])[:, None]

    # Each participant's total stands on their first row.
    of_participants = replace(
        signal,
        values=totals(signal.values),
        weights=(np.diff(trial.member, prepend=-1) > 0).astype(float),
        parts=(),
        comparisons={},
        unseen=None if signal.unseen is None else totals(signal.unseen),
        guard=partial(_guard, signal.guard, trial, changes) if signal.guard else None,
    )
    mean = solve(of_participants, options.model_copy(update={"moderators": "1"})).estimates
    prompts = planned.sum() / len(everyone.ids)
    return mean.select("estimate", "std_error", "conf_low", "conf_high", "p_value", prompts=prompts)


def _guard(of_rows: Callable[[np.ndarray], Spread], trial: Trial, changes: np.ndarray, weights: np.ndarray) -> Spread:
    """Each arm's change counts as a term, and the gain sums each arm's effect for its own change."""
    own = np.eye(len(changes)).reshape(1, -1)
    return Spread(own @ of_rows((changes * trial.by_row(weights[trial.starts, 0])).T).own @ own.T)


def _changes(trial: Trial, name: str, columns: Sequence[str]) -> np.ndarray:
    """(arms − 1, rows) δ, which is 0 where nothing is randomized."""
    if len(columns) not in (1, len(trial.probabilities)):
        raise PlanError(
            f"The change '{name}' lists {len(columns)} values. Give one, or one for each arm but the reference: "
            f"{len(trial.probabilities)}."
        )
    changes = np.array([np.where(trial.eligible, trial.numbers(column, "change"), 0) for column in columns])
    missing = np.isnan(changes).any(axis=0)
    trial.refuse(missing, f"The change '{name}' is missing", "Give every eligible point one, be it 0.")
    if len(changes) < len(trial.probabilities):
        changes = changes * trial.probabilities / trial.probability
    moved = trial.probabilities + changes
    trial.refuse(
        (moved < -ROUNDING).any(axis=0) | (moved.sum(axis=0) > 1 + ROUNDING),
        f"The change '{name}' takes the probability outside [0, 1]",
        "Write 10 points as 0.1, or limit it, as in LEAST(0.1, 1 - probability).",
        columns[0] if len(columns) == 1 else None,
    )
    return changes
