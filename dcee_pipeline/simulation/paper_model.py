"""The generative model of section 4 of Qian (2025), and its true effects."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit

DECISION_POINTS = 30
ELIGIBILITY = 0.8
COLUMNS: dict[str, Any] = {
    "participant": "participant",
    "decision": "decision",
    "treatment": "treatment",
    "probability": "probability",
    "eligible": "eligible",
    "outcome": "Y",
}


@dataclass(frozen=True)
class _DecisionPoint:
    """One decision point of every participant. Each array has one value for each participant."""

    decision: int
    X: np.ndarray
    Z: np.ndarray
    eligible: np.ndarray
    probability: np.ndarray
    treatment: np.ndarray
    previous_treatment: np.ndarray

    def contribution(self) -> np.ndarray:
        """Return what this decision point adds to each participant's outcome."""
        progress = (self.decision - 1) / (DECISION_POINTS - 1)  # 0 at the first decision point, and 1 at the last
        scaled_x = self.X / 12 + 0.5
        beta_density = np.maximum(6 * scaled_x * (1 - scaled_x), 0)
        effect = 1 + 2 * progress + (1 + progress) * (self.X - self.previous_treatment) + (1 + progress / 2) * self.Z
        return (1 + progress) * (beta_density + self.Z) + self.treatment * effect


class _TrialDraws:
    """All the randomness of a trial's decision points, so that it can be played again with one treatment changed."""

    def __init__(self, participants: int, random: np.random.Generator, as_in_text: bool, change: float = 0.0) -> None:
        self.participants = participants
        self.as_in_text = as_in_text
        self.change = change
        self.normal = random.standard_normal((DECISION_POINTS, participants))
        self.uniform = random.random((DECISION_POINTS, 3, participants))

    def play(self) -> list[_DecisionPoint]:
        """Return the trial's decision points, in order."""
        zeros = np.zeros(self.participants)
        point = _DecisionPoint(
            decision=0, X=zeros, Z=zeros, eligible=zeros, probability=zeros, treatment=zeros, previous_treatment=zeros
        )
        return self.play_after(point)

    def play_after(self, point: _DecisionPoint) -> list[_DecisionPoint]:
        """Return the decision points that follow this one, to the end of the trial."""
        later_points = []
        while point.decision < DECISION_POINTS:
            point = self._next_point(point)
            later_points.append(point)
        return later_points

    def _next_point(self, previous: _DecisionPoint) -> _DecisionPoint:
        decision = previous.decision + 1
        draw_of_z, draw_of_eligibility, draw_of_treatment = self.uniform[decision - 1]
        x = -0.5 + 0.5 * previous.treatment + 0.5 * previous.X + self.normal[decision - 1]
        z = (draw_of_z < expit(previous.treatment + previous.Z - 1)).astype(float)
        eligible = (draw_of_eligibility < ELIGIBILITY).astype(float)

        logit = (decision - DECISION_POINTS / 2) / DECISION_POINTS + z - 0.5 + x / 6
        # The published true values come from the second form, not from the one that the paper prints.
        probability = expit(logit) if self.as_in_text else np.clip(expit(2 * logit), 0.1, 0.9)
        probability = np.minimum(probability + self.change, 1)
        return _DecisionPoint(
            decision=decision,
            X=x,
            Z=z,
            eligible=eligible,
            probability=probability,
            treatment=eligible * (draw_of_treatment < probability),
            previous_treatment=previous.treatment,
        )


def long_table(outcome: np.ndarray, **columns: np.ndarray) -> pl.DataFrame:
    """Return a table with the columns of `COLUMNS`, from arrays of the shape (participants, decision points)."""
    participant, decision = np.indices(columns["treatment"].shape).reshape(2, -1)
    keys = {"participant": participant + 1, "decision": decision + 1, "Y": outcome[participant]}
    return pl.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})


def paper_trial(
    participants: int, random: np.random.Generator, as_in_text: bool = False, change: float = 0.0
) -> pl.DataFrame:
    """Simulate one trial from the model of Qian (2025), with 30 decision points for each participant.

    Parameters
    ----------
    participants
        The number of participants.
    random
        The source of all draws, such as `numpy.random.default_rng(0)`.
    as_in_text
        Use the probability of treatment that the paper prints, and not the one behind its published true values.
    change
        Raise every probability of treatment by this much, up to 1.

    Returns
    -------
    polars.DataFrame
        A row for each decision point, with the columns of `COLUMNS` and the controls X and Z.
    """
    points = _TrialDraws(participants, random, as_in_text, change).play()
    outcome = random.standard_normal(participants) + sum(point.contribution() for point in points)
    return long_table(
        outcome,
        X=np.column_stack([point.X for point in points]),
        Z=np.column_stack([point.Z for point in points]),
        eligible=np.column_stack([point.eligible for point in points]),
        probability=np.column_stack([point.probability for point in points]),
        treatment=np.column_stack([point.treatment for point in points]),
    )


def excursion_effects(participants: int, random: np.random.Generator, as_in_text: bool = False) -> pl.DataFrame:
    """Simulate the effect of treating at each decision point, from pairs of trials that share all other draws.

    The table has a row for each `decision` and value of `Z`, with the `count` of participants and the `total` of their
    outcome if treated there less their outcome if not.
    """
    draws = _TrialDraws(participants, random, as_in_text)
    points = draws.play()
    contributions = [point.contribution() for point in points]
    # Each row sums the contributions from its decision point to the last.
    remaining_outcomes = np.cumsum(contributions[::-1], axis=0)[::-1]

    records = []
    for actual, actual_outcome in zip(points, remaining_outcomes, strict=True):
        switched = replace(actual, treatment=actual.eligible - actual.treatment)
        switched_outcome = switched.contribution()
        for later in draws.play_after(switched):
            switched_outcome += later.contribution()
        sign = 1 - 2 * actual.treatment  # +1 where the switch gave treatment, and -1 where it took it away
        effect = (switched_outcome - actual_outcome) * sign
        for z in (0, 1):
            has_z = z == actual.Z
            records.append((actual.decision, z, np.count_nonzero(has_z), effect[has_z].sum()))
    return pl.DataFrame(records, schema=["decision", "Z", "count", "total"], orient="row")


def true_values(effects: pl.DataFrame) -> dict[str, float]:
    """Return the true value of each estimand, from one or more stacked tables of `excursion_effects`."""
    cells = (effects["decision"].to_numpy() - 1, effects["Z"].to_numpy())
    count = np.zeros((DECISION_POINTS, 2))
    total = np.zeros((DECISION_POINTS, 2))
    np.add.at(count, cells, effects["count"].to_numpy())
    np.add.at(total, cells, effects["total"].to_numpy())

    # The estimator's target weights a decision point by how common each Z is there. The other weights them equally.
    by_z = total.sum(axis=0) / count.sum(axis=0)
    by_z_with_equal_weights = (total / count).mean(axis=0)
    by_decision = total.sum(axis=1) / count.sum(axis=1)
    time_slope, time_intercept = np.polyfit(np.arange(DECISION_POINTS), by_decision, 1)
    values = {
        "marginal": total.sum() / count.sum(),
        "intercept": by_z[0],
        "slope": by_z[1] - by_z[0],
        "equal_weight_intercept": by_z_with_equal_weights[0],
        "equal_weight_slope": by_z_with_equal_weights[1] - by_z_with_equal_weights[0],
        "time_intercept": time_intercept,
        "time_slope": time_slope,
    }
    return {name: float(value) for name, value in values.items()}
