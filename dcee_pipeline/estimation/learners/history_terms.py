"""The terms that the `history` learner builds from the plain controls.

A term used to predict at decision point t is either known before treatment t, or is a sum of later coin flips
I (A − p), each times something known before that flip. Anything else from later would be a mediator. In particular
nothing depends on how long a participant's log turns out to be. `flip`, `surprise`, `soon` and the totals
do look ahead; they serve to fit on training participants, and have no coefficient in a prediction.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from dcee_pipeline.estimation.learners.additive import standardize
from dcee_pipeline.estimation.learners.controls import Controls
from dcee_pipeline.estimation.linear_algebra import CHUNK_ROWS
from dcee_pipeline.estimation.trial import Trial

# Of controls that vary within participants, and of those that do not. With more, history terms are built from their
# leading principal components.
MOST_VARYING, MOST_FIXED = 12, 8
DISCOUNT = 0.75  # how quickly `soon` fades, for each decision point
HORIZON = 32


@dataclass(frozen=True)
class Chunk:
    """Some participants' terms, padded to the longest log among them."""

    participants: np.ndarray  # (n,)
    rows: np.ndarray  # (n, points) positions in the trial; −1 in the padding
    terms: np.ndarray  # (terms, n, points)
    totals: np.ndarray  # (n, events + 2): 1, each event summed over the whole log, the outcome


class HistoryTerms:
    """`blocks` gives each block's place among the terms.

    time     1, τ, τ², where τ runs from −1 to 1 over the longest log
    current  the controls, and those times τ
    means    running means of the controls that vary, and of earlier treatments; and those times τ
    state    1, the controls and the previous treatment, and those times τ
    past     the events before t, summed; events are 1, the controls and treatment × state, and those times τ
    later    flip × state, summed after t; plus (1 − 2p) × state, the mean of t's own flip under the weights W²
    flip     t's own flip × state
    surprise `flip` less that mean: part of Y, so a fit allows for it
    soon     the events from t on, discounted
    """

    def __init__(self, trial: Trial, controls: Controls) -> None:
        self.trial, self.lengths = trial, np.bincount(trial.member)
        self.controls = standardize(controls.matrix)(controls.matrix).T[1:]
        is_fixed = np.array([trial.never_varies(column) for column in self.controls], dtype=bool)
        varying, fixed = _leading(self.controls[~is_fixed], MOST_VARYING), _leading(self.controls[is_fixed], MOST_FIXED)
        self.components, self.varying = np.vstack([varying, fixed]), len(varying)
        rate = np.mean(trial.eligible * trial.probabilities, axis=1, keepdims=True)
        unit = np.sqrt(rate * (1 - rate))
        self.treatment, self.flips = (trial.assigned[1:] - rate) / unit, trial.flips / unit
        self.own_flip = (1 - 2 * trial.probabilities) / unit
        self.centre, self.unit = float(np.nanmean(trial.outcome)), float(np.nanstd(trial.outcome)) or 1.0
        count, arms = len(self.components), len(rate)
        state = 2 * (1 + count + arms)
        events, flips = 2 * (1 + count) + arms * state, arms * state
        sizes = {
            "time": 3,
            "current": 2 * len(self.controls),
            "means": 2 * (self.varying + arms),
            "past": events,
            "later": flips,
        }
        sizes |= {"state": state, "flip": flips, "surprise": flips, "soon": events, "outcome": 1}
        ends = list(accumulate(sizes.values()))
        self.blocks = {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}
        self.count = ends[-1]
        # Which participant-level control, counted from 1, each term of the state and each event is or has; else 0.
        own = np.concatenate([np.zeros(1 + self.varying, dtype=int), 1 + np.arange(len(fixed))])
        of_state = np.append(own, [0] * arms)
        self.fixed_in_state, self.fixed_in_events = np.tile(of_state, 2), np.tile([*own, *np.tile(of_state, arms)], 2)
        self.has_treatment = np.arange(events) % (events // 2) >= len(own)

    def chunks(self, participants: np.ndarray) -> Iterator[Chunk]:
        size = max(CHUNK_ROWS // self.lengths.max(), 1)
        for start in range(0, len(participants), size):
            yield self._chunk(participants[start : start + size])

    def _chunk(self, participants: np.ndarray) -> Chunk:
        trial, lengths = self.trial, self.lengths[participants]
        position = np.arange(lengths.max())
        logged = position < lengths[:, None]
        rows = np.where(logged, trial.starts[participants, None] + position, -1)
        tau = 2 * position / max(self.lengths.max() - 1, 1) - 1
        terms = np.empty((self.count, *rows.shape))
        block = {name: terms[span] for name, span in self.blocks.items()}

        def with_time(*parts: np.ndarray) -> np.ndarray:
            plain = np.concatenate(parts) * logged
            return np.concatenate([plain, plain * tau])

        components, treatment = self.components[:, rows], self.treatment[:, rows]
        previous = np.zeros_like(treatment)
        previous[..., 1:] = treatment[..., :-1]
        block["time"][:] = tau ** np.arange(3)[:, None, None]
        block["current"][:] = with_time(self.controls[:, rows])
        block["means"][:] = with_time(
            np.concatenate([components[: self.varying], previous]).cumsum(axis=2) / (position + 1)
        )
        state = block["state"]
        state[:] = with_time(logged[None], components, previous)
        events = with_time(logged[None], components, *(treatment[:, None] * state[: len(state) // 2]))
        running = events.cumsum(axis=2)
        block["past"][:] = running - events
        block["flip"][:] = np.concatenate(self.flips[:, None, rows] * state)
        flips_so_far = block["flip"].cumsum(axis=2)
        own_flip = np.concatenate(self.own_flip[:, None, rows] * state)
        block["later"][:] = flips_so_far[:, :, -1:] - flips_so_far + own_flip
        block["surprise"][:] = block["flip"] - own_flip
        step = 1
        while step < min(HORIZON, len(position)):  # each pass doubles the reach of the discounted sum
            events[:, :, :-step] += DISCOUNT**step * events[:, :, step:]
            step *= 2
        block["soon"][:] = events
        # Nothing is fitted to a participant with no outcome, so any finite value will do there.
        outcome = np.nan_to_num((trial.outcome[rows[:, 0]] - self.centre) / self.unit)
        block["outcome"][:] = outcome[:, None]
        return Chunk(participants, rows, terms, np.column_stack([np.ones(len(rows)), running[:, :, -1].T, outcome]))


def _leading(columns: np.ndarray, most: int) -> np.ndarray:
    if len(columns) <= most:
        return columns
    variances, axes = np.linalg.eigh(columns @ columns.T / columns.shape[1])
    return (axes[:, -most:] / np.sqrt(variances[-most:])).T @ columns
