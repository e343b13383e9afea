"""Bias and coverage at the true shift, when a treatment does less where the outcome is missing."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit

from benchmarks.replicates import coverage, generators, print_header, print_row, run_tables, stacked_table
from dcee_pipeline import shift_sensitivity

ROLES: dict[str, Any] = {"participant": "id", "decision": "t", "treatment": "a", "eligible": "free", "outcome": "y"}
PROXIMAL_SHIFT = -0.5
DISTAL_SHIFT = -0.1
TEAM_SIZE = 2

Arrays = dict[str, np.ndarray]  # each is (participants, decision points)


def unworn_watch(random: np.random.Generator, participants: int, arms: int) -> Arrays:
    """Simulate a watch that is worn more after a prompt. A prompt does less while it is off."""
    shape = (participants, 60)
    x = 0.5 * random.normal(size=(participants, 1)) + 0.85 * random.normal(size=shape)
    of_team = random.normal(size=(participants // TEAM_SIZE, 1)).repeat(TEAM_SIZE, axis=0)
    free = random.random(shape) < 0.8
    p = np.clip(expit(0.5 * x), 0.25, 0.75) / (arms - 1)
    a = _draw(random, p, free, arms)
    untreated = 5 + 0.7 * x + 0.3 * x**2 + 0.5 * of_team
    lift = 0.3 + 0.15 * x + 0.1 * of_team
    worn_if_treated = expit(1.3 + 0.5 * x)
    worn = np.where(a > 0, worn_if_treated, expit(0.9 + 0.3 * x - 0.2 * x**2))
    y = np.maximum(untreated + (a > 0) * lift + 0.8 * random.normal(size=shape), 0)
    return {
        "x": x,
        "free": free,
        "p": p,
        "a": a,
        "y": np.where(random.random(shape) < worn, y, np.nan),
        "untreated": untreated,
        "effect": lift + PROXIMAL_SHIFT * (1 - worn_if_treated),
    }


def lost_at_follow_up(random: np.random.Generator, participants: int, arms: int) -> Arrays:
    """Simulate a final survey that prompts make a little less likely. Each does less for those who skip it."""
    shape = (participants, 20)
    x = np.broadcast_to(random.normal(size=(participants, 1)), shape)
    free = random.random(shape) < 0.8
    p = np.full(shape, 0.5 / (arms - 1))
    a = _draw(random, p, free, arms)
    flips = free * ((a > 0) - 0.5)
    total = flips.sum(axis=1, keepdims=True)

    def chance_of_loss(total: np.ndarray) -> np.ndarray:
        return np.asarray(expit(-1 - 0.5 * x + 0.15 * total))

    def expected(total: np.ndarray) -> np.ndarray:
        return np.asarray((0.15 + DISTAL_SHIFT * chance_of_loss(total)) * total)

    y = 8 + x + 0.15 * total + 0.5 * random.normal(size=(participants, 1))
    half_flip = 0.5 * free
    untreated = expected(total - flips - half_flip)
    return {
        "x": x,
        "free": free,
        "p": p,
        "a": a,
        "y": np.where(random.random((participants, 1)) < chance_of_loss(total), np.nan, y),
        "untreated": 8 + x + untreated,
        "effect": expected(total - flips + half_flip) - untreated,
    }


def _draw(random: np.random.Generator, p: np.ndarray, free: np.ndarray, arms: int) -> np.ndarray:
    """Return each row's arm, where every arm but the reference has the probability p."""
    arm = (random.random(p.shape) // p + 1).astype(int)
    return np.asarray(arm * (free & (arm < arms)))


def _table(arrays: Arrays) -> pl.DataFrame:
    member, decision = np.indices(arrays["y"].shape)
    return stacked_table(arrays | {"id": member, "t": decision + 1, "team": member // TEAM_SIZE})


def _truth(arrays: Arrays, options: dict[str, Any]) -> float:
    """Return the last term's true value, from each row's own effect in a very large trial."""
    rows = arrays["free"] if options.get("proximal") else np.ones_like(arrays["free"])
    effect = arrays["effect"][rows]
    if options.get("scale") == "ratio":
        return float(np.log1p(effect.mean() / arrays["untreated"][rows].mean()))
    if "moderators" in options:
        return float(np.polyfit(arrays["x"][rows], effect, 1)[0])
    return float(effect.mean())


def _report(model: Callable[..., Arrays], shift: float, cases: dict[str, dict[str, Any]], count: int) -> None:
    print_header(model.__name__, "Truth", "Bias in SDs, n = 40", "Coverage", "Bias in SDs, n = 100", "Coverage")
    for scenario, (name, options) in enumerate(cases.items()):
        options = ROLES | {"probability": ["p"]} | options
        simulate = partial(model, arms=len(options["probability"]) + 1)
        truth = _truth(simulate(np.random.default_rng(0), 50_000), options)
        cells = []
        for participants in (40, 100):
            trials = (_table(simulate(random, participants)) for random in generators(count, scenario))
            tables = (shift_sensitivity(trial, **options, shifts=[shift], shifted="treated") for trial in trials)
            intervals = np.array([table["estimate", "conf_low", "conf_high"].row(-1) for table in tables])
            bias = (intervals[:, 0].mean() - truth) / intervals[:, 0].std(ddof=1)
            cells += [f"{bias:z.2f}", coverage(intervals, truth)]
        print_row(name, f"{truth:.3f}", *cells)


CASES: dict[str, dict[str, Any]] = {
    "Average": {},
    "A moderator's slope": {"moderators": "x"},
    "Second of two arms": {"probability": ["p", "p"]},
    "Teams of two": {"cluster": "team"},
    "Log ratio": {"scale": "ratio"},
}


def proximal(count: int) -> None:
    shared = {"proximal": True, "controls": "x + I(x ** 2)"}
    cases = CASES | {"With a learner": {"learner": "lm"}}
    _report(unworn_watch, PROXIMAL_SHIFT, {name: shared | options for name, options in cases.items()}, count)


def distal(count: int) -> None:
    shared = {"controls": "x", "learner": "lm", "variance": "jackknife"}
    cases = CASES | {"Average, by the sandwich": {"variance": "sandwich"}}
    _report(lost_at_follow_up, DISTAL_SHIFT, {name: shared | options for name, options in cases.items()}, count)


if __name__ == "__main__":
    run_tables(__doc__, {proximal: 500, distal: 500})
