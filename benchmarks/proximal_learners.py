"""Proximal effects with a learner: precision against WCLS and EMEE, and bias and coverage."""

from functools import partial
from itertools import product

import numpy as np
import polars as pl
from scipy.special import expit

from benchmarks import replicates as mc
from benchmarks.heartsteps_table import LOG, heartsteps_proximal
from dcee_pipeline import emee, wcls
from dcee_pipeline.simulation.paper_model import COLUMNS

EFFECT = 0.2
SLOPE = 0.2  # of the effect in w, whose mean is 0
LEARNERS = ("lm", "gam", "history")
SPLITS = 20

# Each model's mean outcome without treatment, from a state x, a context w, a baseline value and a hidden habit.
MEANS = {
    "curved": lambda x, w, base, habit: 1.2 * np.sin(2 * x) + np.abs(w) + np.tanh(x) * w + (base + habit) / 2,
    "threshold": lambda x, w, base, habit: 2.0 * (x > 0.5) * (w > 0) + habit,
    "linear": lambda x, w, base, habit: x + w / 2 + base / 2,
    "useless": lambda x, w, base, habit: 0 * x,
    "useless, people differ": lambda x, w, base, habit: habit,
}


def trial(mean, size, random, points=60, arms=2, team_size=1, window=1):
    """`Y` sums a `window` of decision points, and `count` is Poisson. Arm a has a times the effect of arm 1."""
    shape = (points + window - 1, size)
    team = np.arange(size) // team_size
    base, habit, team_habit, team_effect = random.normal(size=(4, size))
    has_teams = team_size > 1
    habit = habit + has_teams * team_habit[team]
    w, shock, noise = random.normal(size=(3, *shape))
    eligible = random.random(shape) < 0.8
    x, p, arm = np.zeros((3, *shape))
    for t in range(shape[0]):
        # A prompt moves the next state, unless outcomes overlap, where that would add to its effect.
        carried_over = 0.5 * x[t - 1] + 0.3 * (window == 1) * (arm[t - 1] > 0) if t else 0
        x[t] = 0.85 * shock[t] + carried_over
        p[t] = np.clip(expit(x[t] / 2), 0.2, 0.8)
        arm[t] = eligible[t] * (random.random(size) < p[t]) * random.integers(1, arms, size)
    usual = mean(x, w, base, habit)
    steps = usual + arm * (EFFECT + SLOPE * w + has_teams * 0.1 * team_effect[team]) + noise
    columns = {
        "participant": np.arange(size),
        "decision": np.arange(shape[0])[:, None] + 1,
        "eligible": eligible.astype(int),
        "treatment": arm,
        "probability": p / (arms - 1),
        "team": team,
        "base": base,
        "x": x,
        "w": w,
        "skewed": random.lognormal(sigma=1.5, size=shape),
        "Y": sum(np.roll(steps, -later, axis=0) for later in range(window)),
        "count": random.poisson(np.exp(usual / 2 + EFFECT * arm)),
    }
    return pl.DataFrame({name: np.broadcast_to(values, shape)[:points].T.ravel() for name, values in columns.items()})


def with_learner(learner, overlap=0):
    return {"learner": learner, "overlap": overlap if learner == "history" else None}


def errors_of_each(name, size, points, random):
    table = trial(MEANS[name], size, random, points)
    extra = " + skewed" if "useless" in name else ""
    linear = wcls(table, **COLUMNS, controls="x + w + base" + extra)
    learned = [wcls(table, **COLUMNS, controls="s(x) + s(w) + base" + extra, **with_learner(one)) for one in LEARNERS]
    return [fit.estimates["estimate"][0] - EFFECT for fit in (linear, *learned)]


def precision(count):
    """The mean squared error of WCLS with linear controls, over that with each learner."""
    mc.print_header("Model", "Participants", "Decision points", *LEARNERS)
    cases = [("curved", 100, 60)]
    cases += [(name, 40, 60) for name in MEANS]
    cases += [(name, 40, 15) for name in ("linear", "useless", "useless, people differ")]
    for scenario, case in enumerate(cases):
        linear, *learned = mc.simulated(partial(errors_of_each, *case), count, scenario).T ** 2
        mc.print_row(*case, *(mc.ratio(linear, errors) for errors in learned))


# Each case's function, the trial's settings, the fit's, and the truth of its last term.
CASES = {
    "Average": (wcls, {}, {}, EFFECT),
    "Moderator's slope": (wcls, {}, {"moderators": "w"}, SLOPE),
    "Third arm": (wcls, {"arms": 3}, {"probability": ["probability"] * 2}, 2 * EFFECT),
    "Teams of four": (wcls, {"team_size": 4}, {"cluster": "team"}, EFFECT),
    "Log ratio": (emee, {}, {"outcome": "count"}, EFFECT),
    "Outcome over five points": (wcls, {"window": 5}, {"overlap": 4}, EFFECT),
    "The same, with no window stated": (wcls, {"window": 5}, {"overlap": None}, EFFECT),
}


def last_interval(name, size, random):
    function, design, options, _ = CASES[name]
    table = trial(MEANS["curved"], size, random, points=30, **design)
    fit = function(table, **(COLUMNS | with_learner("history") | options), controls="x + w + base")
    return mc.interval(fit, -1)


def coverage(count):
    mc.print_header("Effect", "Participants", "Bias in SDs", "Coverage")
    for scenario, (name, size) in enumerate(product(CASES, (40, 100)), start=20):
        intervals = mc.simulated(partial(last_interval, name, size), count, scenario)
        truth = CASES[name][-1]
        bias = (intervals[:, 0] - truth) / intervals[:, 0].std()
        mc.print_row(name, size, mc.mean(bias, 2), mc.coverage(intervals, truth))


def heartsteps(_):
    """The squared standard error of WCLS over that of `history`, for the steps in 24 hours."""
    if not LOG.exists():
        return
    table = heartsteps_proximal()
    eligible = table.filter(eligible=1)
    design = eligible.select(pl.lit(1), "log_steps_before", "home_work", "decision", "treatment").cast(float).to_numpy()
    linear_errors = eligible["Y"].to_numpy() - design @ np.linalg.lstsq(design, eligible["Y"].to_numpy())[0]
    usual = "log_steps_before + home_work + decision"
    linear = wcls(table, **COLUMNS, controls=usual).estimates
    mc.print_header("Analysis", "Estimate", "Standard error", "Ratio", "Its range", "Ratio of residual variances")
    mc.print_row("WCLS", f"{linear['estimate'][0]:.0f}", f"{linear['std_error'][0]:.0f}", 1, "", 1)
    for name, controls, overlap in (
        ("history", usual, "open_outcomes"),
        ("history, with the hour", f"{usual} + hour", "open_outcomes"),
        ("history, with no window stated", usual, None),
        ("history, wrongly with overlap 0", usual, 0),
    ):
        options = {"controls": controls, **with_learner("history", overlap)}
        fits = [wcls(table, **COLUMNS, **options, seed=seed) for seed in range(SPLITS)]
        estimates = pl.concat(fit.estimates for fit in fits)
        ratios = (linear["std_error"][0] / estimates["std_error"]) ** 2
        residual_variance = np.mean([fit.nuisance.prediction_errors() ** 2 for fit in fits])
        mc.print_row(
            name,
            *(f"{estimates[column].mean():.0f}" for column in ("estimate", "std_error")),
            f"{ratios.mean():.2f}",
            f"{ratios.min():.2f} to {ratios.max():.2f}",
            f"{linear_errors.var() / residual_variance:.2f}",
        )


if __name__ == "__main__":
    mc.run_tables(__doc__, {precision: 150, coverage: 300, heartsteps: 1})
