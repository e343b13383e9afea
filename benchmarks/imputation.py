"""Bias and coverage of `missing_outcome: impute`, on simulated trials whose outcomes are missing at random."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import expit

from benchmarks import replicates as mc
from dcee_pipeline import DceeError, dcee, emee, wcls

COLUMNS = {"participant": "id", "decision": "t", "treatment": "a", "eligible": "ok", "probability": "p"}
EFFECT = 0.2  # of each arm on `y`; it is also the log ratio of `event` and of `count`
DISTAL_EFFECT = 0.15  # of one prompt on `final`
ELIGIBLE = 0.8
DISTAL_TRUTH = ELIGIBLE * DISTAL_EFFECT  # an ineligible decision point counts as zero


def patchy_trial(size, random, points=40, arms=2, team_size=1, effect_sd=0.1):
    """`y` is `whole` with gaps. It is lost more often where its noisy copy `phone` is low, above all if treated.

    `event` and `count` are lost by x and the prompt, and `final` by `base` and the prompts. The effect on `y` differs
    between teams, with the SD `effect_sd`. `b` is another component's draw, and `z` moderates nothing.
    """
    shape = (size, points)
    team = np.arange(size) // team_size
    base = random.normal(size=(size, 1))
    level, keenness = random.normal(size=(2, team.max() + 1, 1))[:, team]
    x, z, noise, error = random.normal(size=(4, *shape))
    ok = random.random(shape) < ELIGIBLE
    p = np.where(x > 0, 0.7, 0.4) / (arms - 1)
    uniform = random.random(shape)
    a = np.where(ok & (uniform < p * (arms - 1)), 1 + uniform // p, 0).astype(int)
    b = np.broadcast_to(random.random((size, 1)) < 0.5, shape).astype(int)
    treated = a > 0
    y = 0.5 * x + 0.5 * base + 0.5 * level + treated * (EFFECT + effect_sd * keenness) + noise
    phone = y + 0.6 * error
    rate = expit(0.6 * x + 0.5 * level) * np.exp(EFFECT * treated)
    is_seen = random.random(shape) < expit(0.6 + 0.5 * x * treated + 0.4 * treated)
    flips = (ok * (treated - p * (arms - 1))).sum(axis=1, keepdims=True)
    final = base + 0.3 * level + DISTAL_EFFECT * flips + 0.5 * random.normal(size=(size, 1))
    has_final = random.random((size, 1)) < expit(1 + 0.6 * base - 0.1 * flips)
    columns = {
        "id": np.arange(size)[:, None],
        "team": team[:, None],
        "t": np.arange(1, points + 1),
        **{"ok": ok.astype(int), "p": p, "a": a, "b": b, "x": x, "z": z, "base": base, "phone": phone},
        "whole": y,
        "y": np.where(random.random(shape) < expit(0.5 + (0.2 + 0.3 * treated) * phone), y, np.nan),
        "event": np.where(is_seen, random.random(shape) < 0.6 * rate, np.nan),
        "count": np.where(is_seen, random.poisson(rate * random.gamma(2, 2, shape)), np.nan),
        "final": np.where(has_final, final, np.nan),
        "success": np.where(has_final, random.random((size, 1)) < np.clip(0.5 + 0.04 * flips, 0, 1), np.nan),
    }
    return mc.stacked_table(columns)


PROXIMAL = {"outcome": "y", "controls": "x + base", "dropout_controls": "phone"}
DISTAL = {"outcome": "final", "controls": "base", "learner": "lm", "variance": "small_sample"}
# Each has its function, the arguments of the trial and of the fit, and the first term's true value.
CASES: dict[str, tuple[Callable, dict, dict, float]] = {
    "Proximal": (wcls, {}, PROXIMAL, EFFECT),
    "Proximal, effects that differ much": (wcls, {"effect_sd": 0.6}, PROXIMAL, EFFECT),
    "Proximal, two moderators": (wcls, {}, PROXIMAL | {"moderators": "z + base"}, EFFECT),
    "Proximal, three arms": (wcls, {"arms": 3}, PROXIMAL | {"probability": ["p", "p"]}, EFFECT),
    "Proximal, teams of two": (wcls, {"team_size": 2, "effect_sd": 0.4}, PROXIMAL | {"cluster": "team"}, EFFECT),
    "Proximal, across": (wcls, {}, PROXIMAL | {"across": {"treatment": "b", "probability": 0.5}}, EFFECT),
    "Proximal, with a learner": (wcls, {}, PROXIMAL | {"learner": "lm"}, EFFECT),
    "Risk ratio": (emee, {}, {"outcome": "event", "controls": "x"}, EFFECT),
    "Rate ratio": (emee, {}, {"outcome": "count", "controls": "x"}, EFFECT),
    "Distal": (dcee, {"points": 20}, DISTAL, DISTAL_TRUTH),
    "Distal, a moderator": (dcee, {"points": 20}, DISTAL | {"moderators": "z"}, DISTAL_TRUTH),
    "Distal, teams of two": (dcee, {"points": 20, "team_size": 2}, DISTAL | {"cluster": "team"}, DISTAL_TRUTH),
    "Distal, 0 or 1": (dcee, {"points": 20}, DISTAL | {"outcome": "success"}, ELIGIBLE * 0.04),
}


def one_trial(case, size, random):
    """Return the first term's estimate, interval and fraction of missing information, and the moderators' p-value."""
    function, of_trial, of_fit, _ = CASES[case]
    try:
        fit = function(patchy_trial(size, random, **of_trial), **COLUMNS | of_fit, missing_outcome="impute")
    except DceeError:
        return [np.nan] * 5
    p_value = fit.test()["p_value"][0] if "moderators" in of_fit else np.nan
    return [*mc.interval(fit), fit.estimates["missing_information"][0], p_value]


def print_case(case, size, results):
    truth = CASES[case][3]
    fitted = results[~np.isnan(results[:, 0])]
    bias = mc.mean((fitted[:, 0] - truth) / fitted[:, 0].std(), 2)
    rejections = "" if np.isnan(fitted[:, 4]).all() else mc.share(fitted[:, 4] < 0.05)
    mc.print_row(case, size, len(fitted), bias, mc.coverage(fitted, truth), f"{fitted[:, 3].mean():.2f}", rejections)


def check_imputation(count: int) -> None:
    mc.print_header("Analysis", "Participants", "Fitted", "Bias in SDs", "Coverage", "Missing information", "p < 0.05")
    for scenario, case in enumerate(CASES):
        for size in (40, 100):
            print_case(case, size, mc.simulated(partial(one_trial, case, size), count, 1000 * scenario + size))


if __name__ == "__main__":
    mc.run_tables(__doc__, {check_imputation: 400})
