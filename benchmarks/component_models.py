"""Simulated trials with several randomized components.

A model gives a row for each decision point. Its random numbers do not depend on what is imposed, so two runs from one
seed differ only by what the imposed arms cause.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from scipy.special import expit

POINTS = 40
SECOND_STAGE = 21  # the first decision point after a SMART's second draw
STRENGTHS = np.array([0, 1, -0.5])  # of each arm
RATES = np.array([0.5, 0, 0.8])  # of prompts, in each arm of `randomized_rates`


@dataclass(frozen=True)
class Imposed:
    """Arms that replace the draws which stand on one decision point of each participant."""

    arms: Mapping[str, int] = field(default_factory=dict)  # by component
    point: np.ndarray | int = 0  # (participants,) counted from 0

    def arm(self, component: str, drawn: np.ndarray, first: int = 0, length: int = POINTS) -> np.ndarray:
        """Return the arms of a draw that stands for `length` decision points, from `first`."""
        if component not in self.arms:
            return drawn
        is_covered = (first <= self.point) & (self.point < first + length)
        return np.where(is_covered, self.arms[component], drawn)


AS_RANDOMIZED = Imposed()


def two_components(
    size: int,
    random: np.random.Generator,
    imposed: Imposed = AS_RANDOMIZED,
    every: int = 1,
    arms: int = 2,
    team_size: int = 1,
) -> pl.DataFrame:
    """A prompt at each decision point, and a plan that is drawn before every `every` of them and weakens the prompts.

    A plan is less likely after a high reading `x`, which also strengthens the prompt. So the plan as a plain moderator
    does not give the interaction. `x_plan` is the reading before the plan, and `y_plan` the mean of `y` under it.
    """
    team, team_bonus = _teams(size, team_size, random)
    base, habit, keenness = random.standard_normal((3, size))
    x = np.zeros(size)
    prompt = np.zeros(size, dtype=int)
    points = []
    for t in range(POINTS):
        x = 0.7 * x + 0.2 * prompt + random.normal(0, 0.7, size)
        if t % every == 0:
            x_plan = x
            plan_eligible = random.random(size) < 0.7
            any_plan = expit(-0.8 * x).clip(0.2, 0.8)
            drawn = (random.random(size) < any_plan) * random.integers(1, arms, size)
            plan = plan_eligible * imposed.arm("plan", drawn, t, every)
        eligible = random.random(size) < 0.8
        p = expit(0.3 * x).clip(0.2, 0.8)
        prompt = eligible * imposed.arm("prompt", random.random(size) < p, t, 1).astype(int)
        effect = 0.25 + 0.2 * x + 0.1 * keenness + 0.15 * team_bonus - 0.15 * STRENGTHS[plan]
        usual = 0.7 * x + 0.5 * base + 0.3 * habit + random.standard_normal(size)
        y = usual + prompt * effect + 0.3 * STRENGTHS[plan]
        points.append(
            {"x": x, "eligible": eligible, "p": p, "prompt": prompt, "y": y}
            | {"x_plan": x_plan, "plan_eligible": plan_eligible, "q": any_plan / (arms - 1), "plan": plan}
            | {"event": random.random(size) < 0.3 * expit(x) * np.exp(prompt * (0.4 - 0.3 * STRENGTHS[plan]) + 0.4)}
        )
    final = 0.1 * sum(point["y"] for point in points) + random.normal(0, 0.3, size)
    table = _long_table(points, {"team": team, "base": base, "final": final})
    y_plan = table["y"].to_numpy().reshape(-1, every).mean(axis=1).repeat(every)
    return table.with_columns(y_plan=y_plan, plan_is_drawn=(pl.col("t") - 1) % every == 0)


def hybrid_smart(
    size: int, random: np.random.Generator, imposed: Imposed = AS_RANDOMIZED, arms: int = 2, team_size: int = 1
) -> pl.DataFrame:
    """A SMART with prompts inside. Everyone draws `first`, and halfway those who have not responded draw `second`.

    Both raise the outcome and strengthen the prompts. `final_seen` is missing more often for the low and untreated.
    """
    team, team_bonus = _teams(size, team_size, random)
    level = random.standard_normal(size)
    base = level + random.normal(0, 0.5, size)
    first = imposed.arm("first", random.integers(arms, size=size))
    offered = imposed.arm("second", random.integers(2, size=size))
    second = np.zeros(size, dtype=int)
    x = np.zeros(size)
    points = []
    for t in range(POINTS):
        if t + 1 == SECOND_STAGE:
            not_responding = np.mean([point["y"] for point in points], axis=0) < 0.3
            second = not_responding * offered
        x = 0.5 * x + random.normal(0, 0.85, size)
        eligible = random.random(size) < 0.8
        prompt = eligible * imposed.arm("prompt", random.integers(2, size=size), t, 1)
        effect = 0.2 + 0.1 * STRENGTHS[first] + 0.2 * second + 0.15 * level
        of_stages = STRENGTHS[first] * (0.2 + 0.1 * base + 0.15 * team_bonus) + 0.3 * second
        y = 0.5 * level + 0.5 * x + of_stages + prompt * effect + random.standard_normal(size)
        points.append({"x": x, "eligible": eligible, "prompt": prompt, "y": y})
    final = 0.1 * sum(point["y"] for point in points[SECOND_STAGE - 1 :]) + random.normal(0, 0.3, size)
    is_seen = random.random(size) < expit(1.3 + 0.5 * base + 0.5 * (first > 0))
    people = {"team": team, "base": base, "first": first, "not_responding": not_responding, "second": second}
    people |= {"final": final, "final_seen": np.where(is_seen, final, np.nan), "success": final > 0.3}
    return _long_table(points, people)


def randomized_rates(size: int, random: np.random.Generator, imposed: Imposed = AS_RANDOMIZED) -> pl.DataFrame:
    """Each person's probability of a prompt is drawn once, from `RATES`. Every prompt weakens all later ones."""
    base = random.standard_normal(size)
    rate = imposed.arm("rate", random.integers(len(RATES), size=size))
    eligible = random.random((POINTS, size)) < 0.8
    prompts = eligible & (random.random((POINTS, size)) < RATES[rate])
    earlier_prompts = prompts.cumsum(axis=0) - prompts
    gain = (0.25 * prompts * np.exp(-earlier_prompts / 10)).sum(axis=0)
    people = {"base": base, "rate": rate, "final": base + gain + random.normal(0, 0.5, size)}
    return _long_table([{"prompt": prompt} for prompt in prompts], people)


def _teams(size: int, team_size: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return each participant's team, and what it adds to an effect. That is 0 for people who are alone."""
    team = np.arange(size) // team_size
    return team, random.standard_normal(size)[team] * (team_size > 1)


def _long_table(points: list[dict[str, np.ndarray]], people: dict[str, np.ndarray]) -> pl.DataFrame:
    """Return the rows, by `id` and then `t`, from each decision point's columns and the participants' own."""
    size = len(people["final"])
    columns = {"id": np.arange(size).repeat(POINTS), "t": np.tile(np.arange(1, POINTS + 1), size)}
    columns |= {name: np.column_stack([point[name] for point in points]).ravel() for name in points[0]}
    columns |= {name: values.repeat(POINTS) for name, values in people.items()}
    return pl.DataFrame(columns).cast({pl.Boolean: pl.Int64})
