"""Error rates when a trial is looked at more than once: anytime-valid intervals, and formal looks."""

from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple, get_args

import numpy as np
import polars as pl
import scipy

from benchmarks import replicates as mc
from dcee_pipeline import anytime_multiplier, dcee, emee, wcls
from dcee_pipeline.estimation.inference.equations import Equations
from dcee_pipeline.estimation.inference.group_sequential import (
    LookSeries,
    Spending,
    alpha_spent,
    correlation_of_looks,
    correlation_to_credit,
)
from dcee_pipeline.simulation.paper_model import COLUMNS, excursion_effects, long_table, paper_trial, true_values

PLANNED = 200
LOOKS = range(20, PLANNED + 1, 5)

STAGGERED_SIZE, ENROLMENT_DAYS, FOLLOW_UP_DAYS = 60, 120, 30
LOOK_DAYS = (70, 110, ENROLMENT_DAYS + FOLLOW_UP_DAYS)
OPTIONS = COLUMNS | {"controls": "x", "variance": "small_sample"}
ALPHA = 0.05
NEWTON_STEPS = 5

# A trial's columns, each as (participants, decision points). The distal outcome "Y" is (participants,).
Arrays = dict[str, np.ndarray]


class Look(NamedTuple):
    """Whom a formal look counts, and whom it analyses."""

    finished: int
    analysed: frozenset[int]


def _among(finished: int, *left_out: range) -> Look:
    return Look(finished, frozenset(range(finished)).difference(*left_out))


# In each, the last look is the final one of a trial that planned 60 participants.
CHANGED_SAMPLES = {
    "20 and 60 finish; 8 and 48 are analysed": [_among(20, range(12)), _among(60, range(12))],
    "55 finish; 7 are then excluded, and the trial closes": [_among(55), _among(55, range(7))],
    "30, 55 and 60 finish; 7 of the first 30 are excluded last": [_among(30), _among(55), _among(60, range(7))],
    "The same, but 7 of the next 25": [_among(30), _among(55), _among(60, range(30, 37))],
}


def anytime(count: int) -> None:
    """How often an interval misses the truth at least once, looking after every 5 participants from 20 to 200."""
    truth = true_values(pl.concat(excursion_effects(20_000, random) for random in mc.generators(20, 0)))["marginal"]
    multipliers = np.array([anytime_multiplier(size, PLANNED, 0.95) for size in LOOKS])
    misses = []
    for random in mc.generators(count, PLANNED):
        trial = paper_trial(PLANNED, random)
        looks = pl.concat(
            dcee(trial.filter(pl.col("participant") <= size), **COLUMNS, controls="X + Z").estimates for size in LOOKS
        )
        ordinary = (looks["conf_low"] > truth) | (looks["conf_high"] < truth)
        anytime_valid = (looks["estimate"] - truth).abs() > looks["std_error"] * multipliers
        misses.append([ordinary.any(), anytime_valid.any()])
    mc.print_header("95% interval", f"Trials with a miss in {len(LOOKS)} looks")
    for name, missed in zip(("Ordinary", "Anytime-valid"), np.array(misses).T, strict=True):
        mc.print_row(name, mc.share(missed))


def distal(count: int) -> None:
    """How often a trial with no distal effect crosses a boundary, at three looks on fixed dates."""
    _print_crossings("Distal", _distal_test, count)


def difference(count: int) -> None:
    """The same for a proximal difference."""
    _check_against_the_product(is_ratio=False)
    _print_crossings("Proximal difference", partial(_proximal_test, is_ratio=False), count)


def ratio(count: int) -> None:
    """The same for a proximal ratio."""
    _check_against_the_product(is_ratio=True)
    _print_crossings("Proximal ratio", partial(_proximal_test, is_ratio=True), count)


def changed_samples(count: int) -> None:
    """How often normal statistics with no effect cross, when those analysed are not those who have finished."""
    mc.print_header("Looks", "O'Brien–Fleming", "Pocock")
    for random, (name, looks) in zip(mc.generators(len(CHANGED_SAMPLES), 0), CHANGED_SAMPLES.items(), strict=True):
        shared = np.array([[len(first.analysed & second.analysed) for first in looks] for second in looks])
        sums = random.multivariate_normal(np.zeros(len(looks)), shared, size=count)
        z = sums / np.sqrt(shared.diagonal())
        finished = tuple(look.finished for look in looks)
        correlations: list[float] = []
        for k in range(1, len(looks)):
            with_each = [correlation_of_looks(shared[j, j], shared[k, k], shared[j, k]) for j in range(k)]
            correlations.append(correlation_to_credit(with_each, steps=[None, *correlations]))
        boundaries = [_boundaries(spending, finished, tuple(correlations)) for spending in get_args(Spending)]
        mc.print_row(name, *(mc.share((np.abs(z) > each).any(axis=1)) for each in boundaries))


def _print_crossings(name: str, test: Callable[[Arrays], tuple[float, int]], count: int) -> None:
    """`test` gives the p-value of a look at these participants, and how many of them it analyses."""
    rejections = []
    for random in mc.generators(count, STAGGERED_SIZE):
        trial = _staggered_trial(random)
        samples = [_finished_by(day, trial) for day in LOOK_DAYS]
        p_values, analysed = np.array([test(sample) for sample in samples]).T
        finished = tuple(len(sample["Y"]) for sample in samples)
        correlations = tuple(correlation_of_looks(*pair) for pair in pairwise(analysed))
        boundaries = [_boundaries(spending, finished, correlations) for spending in get_args(Spending)]
        levels = [*(2 * scipy.special.ndtr(-each) for each in boundaries), ALPHA]
        rejections.append([(p_values < level).any() for level in levels])
    mc.print_header("Effect", "O'Brien–Fleming", "Pocock", "Unadjusted tests")
    mc.print_row(name, *map(mc.share, np.array(rejections).T))


@cache
def _boundaries(spending: Spending, finished: tuple[int, ...], correlations: tuple[float, ...]) -> np.ndarray:
    """Return each look's boundary. Each correlation is that of a look with the one before it."""
    fractions = [*(count / STAGGERED_SIZE for count in finished[:-1]), 1]
    alphas = np.diff([alpha_spent(spending, ALPHA, fraction) for fraction in fractions], prepend=0)
    series = LookSeries()
    boundaries = []
    for correlation, alpha in zip([None, *correlations], alphas, strict=True):
        boundaries.append(series.next_boundary(correlation, alpha))
        series = series.followed_by(correlation, boundaries[-1])
    return np.array(boundaries)


def _staggered_trial(random: np.random.Generator) -> Arrays:
    """People enrol at random, and one in ten withdraws. Their own effects differ, and average zero."""
    shape = STAGGERED_SIZE, FOLLOW_UP_DAYS
    enrolled = random.uniform(0, ENROLMENT_DAYS, (STAGGERED_SIZE, 1))
    level, effect = random.normal(size=(2, STAGGERED_SIZE, 1))
    level = level + enrolled / ENROLMENT_DAYS  # those who enrol later differ
    x, eligible = random.normal(size=shape), random.random(shape) < 0.8
    treatment = eligible & (random.random(shape) < 0.5)
    near = level + 0.5 * x + 0.2 * effect * treatment + random.normal(size=shape)
    risk = (0.3 + 0.1 * np.tanh(level + x)) * (1 + 0.2 * np.tanh(effect) * treatment)
    withdraws = random.random(STAGGERED_SIZE) < 0.1
    last = np.where(withdraws, random.integers(1, FOLLOW_UP_DAYS, STAGGERED_SIZE), FOLLOW_UP_DAYS)
    return {
        "Y": np.where(withdraws, np.nan, near.mean(axis=1) + random.normal(size=STAGGERED_SIZE)),
        "x": x,
        "eligible": eligible.astype(int),
        "treatment": treatment.astype(int),
        "near": near,
        "event": (random.random(shape) < risk).astype(int),
        "finishes": np.broadcast_to(enrolled + FOLLOW_UP_DAYS, shape),
        "is_logged": np.arange(1, FOLLOW_UP_DAYS + 1) <= last[:, None],
    }


def _finished_by(day: int, trial: Arrays) -> Arrays:
    has_finished = trial["finishes"][:, 0] <= day
    return {name: values[has_finished] for name, values in trial.items()}


def _as_table(trial: Arrays) -> pl.DataFrame:
    columns = {name: values for name, values in trial.items() if name != "Y"}
    return long_table(trial["Y"], **columns).with_columns(probability=0.5).filter("is_logged")


def _distal_test(trial: Arrays) -> tuple[float, int]:
    fit = dcee(_as_table(trial), learner="lm", **OPTIONS)
    return fit.estimates["p_value"][0], fit.participants


def _proximal_test(trial: Arrays, is_ratio: bool) -> tuple[float, int]:
    """Test as `emee()` or `wcls()` does, with their variance but without their checks, which take most of the time."""
    is_used = trial["is_logged"] & (trial["eligible"] == 1)
    row_counts = is_used.sum(axis=1)
    row_counts = row_counts[row_counts > 0]
    starts = row_counts.cumsum() - row_counts
    treatment = trial["treatment"][is_used]
    design = np.column_stack([np.ones(len(treatment)), trial["x"][is_used], treatment - 0.5])
    if is_ratio:
        equations, coefficients, residuals = _solve_ratio(design, treatment, trial["event"][is_used], starts)
    else:
        equations = Equations(design, design, starts)
        coefficients = equations.solve(trial["near"][is_used])
        residuals = trial["near"][is_used] - design @ coefficients
    effect = np.array([[0.0, 0.0, 1.0]])
    std_error = np.linalg.norm(equations.influence(residuals, "small_sample", effect))
    df = equations.spread("small_sample", effect).degrees_of_freedom(np.ones((1, 1)))
    return 2 * scipy.special.stdtr(df, -abs(coefficients[2]) / std_error), len(starts)


def _solve_ratio(
    design: np.ndarray, treatment: np.ndarray, event: np.ndarray, starts: np.ndarray
) -> tuple[Equations, np.ndarray, np.ndarray]:
    """Return EMEE's equations, their root and its residuals."""
    controls = design[:, :2]
    coefficients = np.array([np.log(event.mean()), 0, 0])
    for _ in range(NEWTON_STEPS):
        fitted = np.exp(controls @ coefficients[:2])
        untreated = event * np.exp(-treatment * coefficients[2])
        residuals = untreated - fitted
        jacobian = np.column_stack([controls * fitted[:, None], treatment * untreated])
        coefficients = coefficients + np.linalg.solve(design.T @ jacobian, residuals @ design)
    steady = np.column_stack([controls, treatment]) * fitted[:, None]
    return Equations(design, jacobian, starts, steady_jacobian=steady), coefficients, residuals


def _check_against_the_product(is_ratio: bool) -> None:
    """Raise unless the quick test gives the p-value and N of the public function, at each look of a few trials."""
    function, outcome = (emee, "event") if is_ratio else (wcls, "near")
    for random in mc.generators(3, STAGGERED_SIZE):
        trial = _staggered_trial(random)
        for day in LOOK_DAYS:
            sample = _finished_by(day, trial)
            fit = function(_as_table(sample), **OPTIONS | {"outcome": outcome})
            expected = (fit.estimates["p_value"][0], fit.participants)
            np.testing.assert_allclose(_proximal_test(sample, is_ratio), expected, rtol=1e-5)


if __name__ == "__main__":
    tables = {anytime: 2_000, distal: 2_000, difference: 10_000, ratio: 10_000, changed_samples: 1_000_000}
    mc.run_tables(__doc__, tables)
