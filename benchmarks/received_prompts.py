"""Bias and coverage of the effect of a received prompt, on simulated trials of 30 decision points.

Keen participants in a good mood receive more prompts and do better anyway, and neither fact is logged. The keen also
gain more from a prompt, and one that is not received does nothing.
"""

from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import polars as pl

import dcee_pipeline as dp
from benchmarks.replicates import coverage, interval, print_header, print_row, run_tables, simulated, stacked_table

POINTS = 30
LASTING = 0.3  # the share of a proximal effect that stays in the distal outcome
COLUMNS = {"participant": "id", "decision": "t", "treatment": "a", "eligible": "free", "received": "opened"}


def chance_of_receiving(keen: Any, mood: Any, z: Any) -> Any:
    return 0.15 + 0.25 * keen + 0.2 * mood + 0.15 * z


def effect(keen: Any, z: Any) -> Any:
    return 0.3 + 0.2 * keen + 0.2 * z


def true_effect(levels_of_z: tuple[int, ...]) -> float:
    """The mean effect where a prompt would be received, over the equally likely cells."""
    keen, mood, z = np.array(list(product((0, 1), (0, 1), levels_of_z))).T
    return float(np.average(effect(keen, z), weights=chance_of_receiving(keen, mood, z)))


@dataclass(frozen=True)
class Scenario:
    """A trial and its analysis. What is judged is the last effect's average, or with a moderator, its last term."""

    name: str
    truth: float = true_effect((0, 1))
    arms: int = 2  # the last arm is received less often
    team_size: int = 1
    reach: float = 1  # multiplies the chance of receiving
    loses_outcomes: bool = False
    options: dict[str, Any] = field(default_factory=dict)


SCENARIOS = [
    Scenario("Average"),
    Scenario("A moderator's slope", true_effect((1,)) - true_effect((0,)), options={"moderators": "z"}),
    Scenario("The second of two prompts", arms=3),
    Scenario("Teams of two", team_size=2, options={"cluster": "team"}),
    Scenario("At one setting of another component", options={"across": {"treatment": "b", "probability": 0.5}}),
    Scenario("Weighted for missing outcomes", loses_outcomes=True, options={"missing_outcome": "weight"}),
    Scenario("1% received", reach=0.025),
]


def trial(scenario: Scenario, participants: int, random: np.random.Generator) -> pl.DataFrame:
    shape = (participants, POINTS)
    person, t = np.indices(shape)
    team = person // scenario.team_size
    keen = random.integers(2, size=participants)[team]
    base = random.normal(size=participants)[person]
    mood, z, b = random.integers(2, size=(3, *shape))
    x = random.normal(size=shape)
    free = random.random(shape) < 0.8
    p = 0.4 + 0.2 * (x > 0)
    a = free * (random.random(shape) < p) * random.integers(1, scenario.arms, size=shape)
    chance = scenario.reach * np.where(a == 2, 0.7, 1) * chance_of_receiving(keen, mood, z)
    opened = (a > 0) & (random.random(shape) < chance)
    gain = opened * effect(keen, z)
    y = 0.5 * base + 0.6 * x + 0.5 * keen + mood + gain + random.normal(size=shape)
    final = base + (LASTING * gain.sum(axis=1) + random.normal(0, 0.5, participants))[person]
    if scenario.loses_outcomes:
        y[random.random(shape) < 1 / (1 + np.exp(1.5 - x - 0.5 * a))] = np.nan
        final[(random.random(participants)[person] < 1 / (1 + np.exp(1.5 - 0.7 * base)))] = np.nan
    columns = {"id": person, "t": t + 1, "team": team, "base": base, "x": x, "z": z, "b": b, "free": free, "a": a}
    columns |= {"p": p / (scenario.arms - 1), "opened": opened, "y": y, "final": final}
    return stacked_table(columns)


def intervals(scenario: Scenario, participants: int, random: np.random.Generator) -> list[tuple[float, ...]]:
    """The proximal estimate with its interval, and then the distal one's. They are NaN if nothing was received."""
    data = trial(scenario, participants, random)
    arguments = COLUMNS | scenario.options | {"probability": ["p"] * (scenario.arms - 1)}
    try:
        fits = (
            dp.wcls(data, **arguments, outcome="y", controls="base + x"),
            dp.dcee(data, **arguments, outcome="final", controls="base", learner="lm"),
        )
    except dp.TooFewParticipantsError:
        return [(np.nan,) * 3] * 2
    return [interval(fit, -1) for fit in fits]


def bias_and_coverage(replicates: int) -> None:
    print_header("Analysis", "Participants", "Effect", "Trials", "Bias ÷ SD", "Coverage", "Bounded")
    for number, (scenario, participants) in enumerate(product(SCENARIOS, (40, 100))):
        results = simulated(partial(intervals, scenario, participants), replicates, number)
        results = results[~np.isnan(results[:, 0, 0])]
        for index, (kind, truth) in enumerate((("proximal", scenario.truth), ("distal", LASTING * scenario.truth))):
            estimate, low, _ = results[:, index].T
            bias = f"{(estimate.mean() - truth) / estimate.std():z.2f}"
            covers = coverage(results[:, index], truth)
            print_row(scenario.name, participants, kind, len(results), bias, covers, f"{np.isfinite(low).mean():.0%}")


if __name__ == "__main__":
    run_tables(__doc__, {bias_and_coverage: 600})
