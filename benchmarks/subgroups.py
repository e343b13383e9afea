"""The coverage of subgroups' intervals, and the size of the test of interaction, in simulated trials."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from benchmarks.replicates import print_header, print_row, run_tables, share, simulated, stacked_table
from dcee_pipeline.estimation.analysis import analysis_of
from dcee_pipeline.estimation.options import DistalOptions, EffectOptions, ProximalOptions
from dcee_pipeline.estimation.subgroups import subgroup_table
from dcee_pipeline.estimation.trial import Roles

POINTS = 30
ELIGIBLE = 0.8
EFFECT = 0.3  # of a prompt on the next outcome: a difference, or the log of a risk ratio
LEVEL_SIZES = ((20, 20), (34, 6), (15, 15, 10), (40, 30, 20, 10))


@dataclass(frozen=True)
class Case:
    name: str
    options: EffectOptions
    outcome: str
    truth: float
    arms: int = 2
    fewest_levels: int = 3  # it is run on the `LEVEL_SIZES` that have at least so many


CASES = (
    Case("Distal", DistalOptions(controls="x + base", learner="lm"), "total", EFFECT * ELIGIBLE, fewest_levels=2),
    Case("Proximal", ProximalOptions(controls="x"), "y", EFFECT, fewest_levels=2),
    Case("Proximal risk ratio", ProximalOptions(controls="x", scale="ratio"), "event", EFFECT),
    Case("Proximal, moderated", ProximalOptions(controls="x", moderators="x"), "y", EFFECT),
    Case("Proximal, three arms", ProximalOptions(controls="x"), "y", EFFECT, arms=3),
    Case("Proximal, teams of 2", ProximalOptions(controls="x", cluster="team"), "y", EFFECT),
)


def trial(random: np.random.Generator, sizes: tuple[int, ...], arms: int) -> pl.DataFrame:
    """Each participant has their own effect, and every level has the same average one. The last level is noisier."""
    people = sum(sizes)
    shape = (people, POINTS)
    level = np.repeat(np.arange(len(sizes)), sizes)[:, None]
    base = random.normal(size=(people, 1))
    x = random.normal(size=shape)
    eligible = random.random(shape) < ELIGIBLE
    arm = eligible * random.integers(0, arms, shape)
    is_treated = arm > 0
    noise = random.normal(size=shape) * np.where(level == len(sizes) - 1, 1.5, 1)
    y = 0.3 * level + 0.5 * base + 0.5 * x + is_treated * random.normal(EFFECT, 0.2, (people, 1)) + noise
    risk = (0.25 + 0.05 * level + 0.1 * np.tanh(x + base)) * np.exp(EFFECT * is_treated)
    columns = {
        "participant": np.arange(1000, 1000 + people)[:, None],  # so that they sort alike as numbers and as text
        "team": np.arange(people)[:, None] // 2,
        "decision": np.arange(1, POINTS + 1),
        "group": level,
        "base": base,
        "x": x,
        "eligible": 1 * eligible,
        "treatment": arm,
        "y": y,
        "event": 1 * (random.random(shape) < risk),
        "total": y.sum(axis=1, keepdims=True),
    }
    return stacked_table(columns)


def one_trial(case: Case, sizes: tuple[int, ...], random: np.random.Generator) -> list[float]:
    """For the first effect: whether the first and the last level are covered, the last's error, and the p-value."""
    data = trial(random, sizes, case.arms)
    analysis = analysis_of(case.options)
    read = analysis.read(data, Roles(case.outcome, probability=[1 / case.arms] * (case.arms - 1)))
    rows = subgroup_table(analysis, data, read, read.compared_arms, ["group"]).head(len(sizes))
    covers = (rows["conf_low"] <= case.truth) & (case.truth <= rows["conf_high"])
    return [covers[0], covers[-1], (rows["estimate"] - case.truth)[-1], rows["interaction_p"][0]]


def levels_and_tests(count: int) -> None:
    print_header("Analysis", "Participants", "Largest level", "Smallest level", "Its bias in SDs", "Test's size")
    for number, case in enumerate(CASES):
        for place, sizes in enumerate(LEVEL_SIZES):
            if len(sizes) < case.fewest_levels:
                continue
            results = simulated(partial(one_trial, case, sizes), count, 10 * number + place)
            largest, smallest, errors, p_values = results.T
            print_row(
                case.name,
                ", ".join(map(str, sizes)),
                share(largest),
                share(smallest),
                f"{errors.mean() / errors.std():z.2f}".replace("-", "−"),
                share(p_values < 0.05),
            )


if __name__ == "__main__":
    run_tables(__doc__, {levels_and_tests: 1_000})
