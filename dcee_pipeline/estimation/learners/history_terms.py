"""The terms that the `history` learner builds from the plain controls.

A term used to predict at decision point t is either known before treatment t, or is a sum of later coin flips
I (A − p), each times something known before that flip. Anything else from later would be a mediator. In particular
nothing depends on how long a participant's log turns out to be. `flip`, `surprise`, `soon` and the totals do look
ahead; they serve to fit on training participants, and have no coefficient in a prediction.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcee_pipeline.estimation.learners.controls import Controls
from dcee_pipeline.estimation.linear_algebra import CHUNK_ROWS, standardize
from dcee_pipeline.estimation.trial import Trial

# With more controls than these, history terms are built from their leading principal components.
MOST_VARYING = 12  # of the controls that vary within participants
MOST_FIXED = 8  # of the participant-level ones
DISCOUNT = 0.75  # how quickly `soon` fades, for each decision point
HORIZON = 32  # how many decision points `soon` reaches


@dataclass(frozen=True)
class PaddedTerms:
    """The terms of a chunk of participants, padded to the longest log among them."""

    participants: np.ndarray  # (participants,) their positions in the trial
    rows: np.ndarray  # (participants, points) positions in the trial; −1 in the padding
    terms: np.ndarray  # (terms, participants, points)
    totals: np.ndarray  # (participants, events + 2): 1, each event summed over the whole log, and the outcome


class HistoryTerms:
    """Builds the terms, a chunk of participants at a time. `blocks` gives the place of each of these among them:

    time      1, τ and τ², where τ runs from −1 to 1 over the longest log
    current   the controls, and those times τ
    means     running means of the controls that vary, and of earlier treatments; and those times τ
    past      the events before t, summed; the events are 1, the controls and treatment × state, and those times τ
    later     flip × state, summed after t; plus (1 − 2p) × state, the mean of t's own flip under the weights W²
    state     1, the controls and the previous treatment, and those times τ
    flip      t's own flip × state
    surprise  `flip` less that mean: part of Y, so a fit allows for it
    soon      the events from t on, discounted
    outcome   the standardized Y

    Everything about treatment has a copy for each arm but the reference.
    """

    def __init__(self, trial: Trial, controls: Controls) -> None:
        self.trial = trial
        self.log_lengths = np.bincount(trial.member)  # (participants,)
        self.outcome_mean = float(np.nanmean(trial.outcome))
        self.outcome_sd = float(np.nanstd(trial.outcome)) or 1.0

        rotation = standardize(controls.matrix)
        self.controls = rotation(controls.matrix).T[1:]  # (controls, rows), without the intercept
        is_fixed = np.array([trial.never_varies(column) for column in self.controls], dtype=bool)
        varying = _leading_components(self.controls[~is_fixed], MOST_VARYING)
        fixed = _leading_components(self.controls[is_fixed], MOST_FIXED)
        self._components = np.vstack([varying, fixed])  # what stands for the controls in all blocks but `current`
        self._varying_count = len(varying)

        # These three are (arms − 1, rows), in units of the treatment's SD.
        treatment_rate = np.mean(trial.eligible * trial.probabilities, axis=1, keepdims=True)
        treatment_sd = np.sqrt(treatment_rate * (1 - treatment_rate))
        self.treatment = (trial.assigned[1:] - treatment_rate) / treatment_sd
        self.flips = trial.flips / treatment_sd
        self.expected_flip = (1 - 2 * trial.probabilities) / treatment_sd

        self.blocks = self._lay_out_blocks()
        self.count = self.blocks["outcome"].stop

        # For each term of the state and each event: the participant-level control in it, counted from 1, or else 0.
        arm_count = len(self.treatment)
        in_controls = np.concatenate([np.zeros(1 + len(varying), dtype=int), 1 + np.arange(len(fixed))])
        in_state = np.append(in_controls, [0] * arm_count)
        in_events = np.concatenate([in_controls, np.tile(in_state, arm_count)])
        self.fixed_in_state = np.tile(in_state, 2)  # plain, and then times τ
        self.fixed_in_events = np.tile(in_events, 2)
        self.event_has_treatment = np.tile(np.arange(len(in_events)) >= len(in_controls), 2)

    def _lay_out_blocks(self) -> dict[str, slice]:
        arm_count = len(self.treatment)
        state_size = 2 * (1 + len(self._components) + arm_count)
        flip_size = arm_count * state_size
        event_size = 2 * (1 + len(self._components)) + flip_size
        sizes = {
            "time": 3,
            "current": 2 * len(self.controls),
            "means": 2 * (self._varying_count + arm_count),
            "past": event_size,
            "later": flip_size,
            "state": state_size,
            "flip": flip_size,
            "surprise": flip_size,
            "soon": event_size,
            "outcome": 1,
        }
        blocks = {}
        start = 0
        for name, size in sizes.items():
            blocks[name] = slice(start, start + size)
            start += size
        return blocks

    def size_of(self, block: str) -> int:
        """Return the number of terms in a block."""
        return self.blocks[block].stop - self.blocks[block].start

    def chunks(self, participants: np.ndarray) -> Iterator[PaddedTerms]:
        """Yield the terms of these participants in order, about `CHUNK_ROWS` decision points at a time."""
        chunk_size = max(CHUNK_ROWS // self.log_lengths.max(), 1)
        for start in range(0, len(participants), chunk_size):
            yield self._build(participants[start : start + chunk_size])

    def _build(self, participants: np.ndarray) -> PaddedTerms:
        """Build one chunk. Each array of terms here is (terms, participants, points)."""
        lengths = self.log_lengths[participants]
        position = np.arange(lengths.max())
        is_logged = position < lengths[:, None]
        rows = np.where(is_logged, self.trial.starts[participants, None] + position, -1)
        tau = 2 * position / max(self.log_lengths.max() - 1, 1) - 1
        terms = np.empty((self.count, *rows.shape))
        block = {name: terms[span] for name, span in self.blocks.items()}  # views, so filling them fills `terms`

        def plain_and_times_tau(*parts: np.ndarray) -> np.ndarray:
            plain = np.concatenate(parts) * is_logged
            return np.concatenate([plain, plain * tau])

        ones = is_logged[None]
        components = self._components[:, rows]
        treatment = self.treatment[:, rows]
        previous_treatment = np.zeros_like(treatment)
        previous_treatment[..., 1:] = treatment[..., :-1]

        block["time"][:] = tau ** np.arange(3)[:, None, None]
        block["current"][:] = plain_and_times_tau(self.controls[:, rows])
        averaged = np.concatenate([components[: self._varying_count], previous_treatment])
        block["means"][:] = plain_and_times_tau(averaged.cumsum(axis=2) / (position + 1))
        block["state"][:] = plain_and_times_tau(ones, components, previous_treatment)

        state = block["state"]
        plain_state = state[: len(state) // 2]
        events = plain_and_times_tau(ones, components, _for_each_arm(treatment, plain_state))
        events_so_far = events.cumsum(axis=2)
        block["past"][:] = events_so_far - events
        _discount_forward(events)
        block["soon"][:] = events

        block["flip"][:] = _for_each_arm(self.flips[:, rows], state)
        flips_so_far = block["flip"].cumsum(axis=2)
        all_flips = flips_so_far[:, :, -1:]
        expected_flip = _for_each_arm(self.expected_flip[:, rows], state)
        block["later"][:] = all_flips - flips_so_far + expected_flip
        block["surprise"][:] = block["flip"] - expected_flip

        # Nothing is fitted to a participant with no outcome, so any finite value will do there.
        outcome = np.nan_to_num((self.trial.outcome[rows[:, 0]] - self.outcome_mean) / self.outcome_sd)
        block["outcome"][:] = outcome[:, None]
        totals = np.column_stack([np.ones(len(rows)), events_so_far[:, :, -1].T, outcome])
        return PaddedTerms(participants, rows, terms, totals)


def _for_each_arm(by_arm: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Multiply each arm's values by every term. The first axis of the result has arms × terms, arm by arm."""
    products = by_arm[:, None] * terms
    return products.reshape(-1, *terms.shape[1:])


def _discount_forward(events: np.ndarray) -> None:
    """Replace each value, in place, by the discounted sum of it and those after it. Each pass doubles the reach."""
    lag = 1
    while lag < min(HORIZON, events.shape[2]):
        events[:, :, :-lag] += DISCOUNT**lag * events[:, :, lag:]
        lag *= 2


def _leading_components(columns: np.ndarray, most: int) -> np.ndarray:
    """Return the centred (columns, rows) as they are if they are few, and else their leading principal components."""
    if len(columns) <= most:
        return columns
    variances, axes = np.linalg.eigh(columns @ columns.T / columns.shape[1])
    loadings = axes[:, -most:] / np.sqrt(variances[-most:])  # so that each component has variance 1
    return loadings.T @ columns
