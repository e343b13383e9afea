"""The bias and coverage of `scale: odds_ratio`, on simulated trials whose true odds ratios are known."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit, logit

import dcee_pipeline as dp
from benchmarks.replicates import coverage, interval, print_header, print_row, run_tables, simulated, stacked_table
from dcee_pipeline.errors import TooFewParticipantsError

ROLES = {name: name for name in ("participant", "decision", "eligible", "treatment", "outcome")}
ELIGIBLE = 0.8
TRUTH_PARTICIPANTS = 300_000


@dataclass(frozen=True)
class Scenario:
    name: str
    is_distal: bool
    arms: int = 2
    team_size: int = 1
    loses_outcomes: bool = False
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def decisions(self) -> int:
        return 5 if self.is_distal else 30


def draw(scenario: Scenario, participants: int, random: np.random.Generator) -> tuple[pl.DataFrame, np.ndarray]:
    """Return a trial, and each row's risk had it been given each arm, as (arms, rows).

    The risk is logistic in a team's or participant's own level, a covariate `x`, and the treatments, whose effect
    depends on a 0/1 moderator `z` and on a second component `b`.
    """
    shape = (participants, scenario.decisions)
    team = np.arange(participants) // scenario.team_size
    own_level = 0.7 * random.normal(size=participants)[team, None]
    x = np.broadcast_to(random.normal(size=(participants, 1) if scenario.is_distal else shape), shape)
    z, b = random.integers(2, size=(2, *shape))
    eligible = random.random(shape) < ELIGIBLE
    treatment = eligible * random.integers(scenario.arms, size=shape)
    lift = eligible * (0.3 + 0.3 * z + 0.2 * b)
    log_odds = own_level + x - (1.2 if scenario.is_distal else 0.8)
    if scenario.is_distal:
        log_odds = log_odds + (lift * treatment).sum(axis=1, keepdims=True)
    else:
        log_odds = log_odds + lift * treatment
    risks = np.array([expit(log_odds + lift * (arm - treatment)).ravel() for arm in range(scenario.arms)])

    def uniform() -> np.ndarray:
        return random.random((participants, 1) if scenario.is_distal else shape)

    outcome = (uniform() < expit(log_odds)).astype(float)
    if scenario.loses_outcomes:
        dose = treatment.mean(axis=1, keepdims=True) if scenario.is_distal else treatment
        outcome[uniform() > expit(2 + 0.7 * x - dose)] = np.nan
    member, decision = np.indices(shape)
    columns = {"participant": member, "team": team[member], "decision": decision + 1, "eligible": eligible}
    columns |= {"treatment": treatment, "x": x, "z": z, "b": b, "outcome": outcome}
    return stacked_table(columns), risks


def true_value(scenario: Scenario) -> float:
    """Return the last term's true value, from the risks in a very large trial."""
    data, risks = draw(scenario, TRUTH_PARTICIPANTS // (1 if scenario.is_distal else 3), np.random.default_rng(0))
    is_analysed = data["eligible"].to_numpy() | scenario.is_distal

    def log_odds_ratio(rows: np.ndarray | bool) -> float:
        return float(logit(risks[-1, is_analysed & rows].mean()) - logit(risks[0, is_analysed & rows].mean()))

    if "moderators" in scenario.options:
        return log_odds_ratio(data["z"].to_numpy() == 1) - log_odds_ratio(data["z"].to_numpy() == 0)
    return log_odds_ratio(data["b"].to_numpy() == 1 if "across" in scenario.options else True)


def last_term(scenario: Scenario, participants: int, random: np.random.Generator) -> tuple[float, ...]:
    data, _ = draw(scenario, participants, random)
    probability = [1 / scenario.arms] * (scenario.arms - 1)
    function = partial(dp.dcee, learner="lm") if scenario.is_distal else dp.emee
    try:
        fit = function(data, **ROLES, probability=probability, controls="x", scale="odds_ratio", **scenario.options)
    except TooFewParticipantsError:
        return (np.nan,) * 3
    return interval(fit, -1)


def scenarios(is_distal: bool) -> list[Scenario]:
    return [
        Scenario("Average", is_distal),
        Scenario("A moderator's term", is_distal, options={"moderators": "z"}),
        Scenario("Third arm", is_distal, arms=3),
        Scenario("Teams of two", is_distal, team_size=2, options={"cluster": "team"}),
        Scenario("`across`", is_distal, options={"across": {"treatment": "b", "probability": 0.5}}),
        Scenario("Weighted", is_distal, loses_outcomes=True, options={"missing_outcome": "weight"}),
        Scenario("`small_sample`", is_distal, options={"variance": "small_sample"}),
    ]


def print_table(replicates: int, is_distal: bool) -> None:
    print_header("Analysis", "Participants", "Truth", "Bias in SDs", "Coverage", "No estimate")
    for number, scenario in enumerate(scenarios(is_distal)):
        truth = true_value(scenario)
        for participants in (40, 100):
            seed = 1000 * participants + 100 * is_distal + number
            results = simulated(partial(last_term, scenario, participants), replicates, seed)
            fitted = results[~np.isnan(results[:, 0])]
            bias = f"{(fitted[:, 0].mean() - truth) / fitted[:, 0].std():z.2f}"
            covered = coverage(fitted, truth)
            print_row(scenario.name, participants, f"{truth:.3f}", bias, covered, replicates - len(fitted))


def proximal(replicates: int) -> None:
    print_table(replicates, is_distal=False)


def distal(replicates: int) -> None:
    print_table(replicates, is_distal=True)


if __name__ == "__main__":
    run_tables(__doc__, {proximal: 1_000, distal: 1_000})
