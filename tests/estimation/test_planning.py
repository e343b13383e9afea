"""The placebo check and power."""

import doctest
import inspect
import re

import numpy as np
import polars as pl
import pytest
from scipy import stats

from dcee_pipeline import PlanError, anytime_multiplier, dcee, placebo_check, power
from dcee_pipeline.simulation.example_trials import PROBABILITY, idle_history
from dcee_pipeline.simulation.paper_model import COLUMNS

DESIGN = {"decision_points": 30, "eligibility": 0.8, "probability": PROBABILITY, "outcome_sd": 2.0}


@pytest.mark.parametrize("options", [{"learner": "lm"}, {"proximal": True, "outcome": "next_X"}])
def test_placebo_intervals_cover_zero_whatever_the_real_treatments(options, standard):
    arguments = COLUMNS | {"controls": "X", "level": 0.8} | options
    result = placebo_check(standard, **arguments, draws=210).row(0, named=True)
    assert result["draws"] == 210
    assert abs(result["coverage"] - 0.8) < 3 * result["simulation_error"]
    assert result["mean_std_error"] == pytest.approx(result["sd_estimate"], rel=0.15)
    erased = standard.with_columns(treatment=0)
    assert placebo_check(erased, **arguments, draws=3).equals(placebo_check(standard, **arguments, draws=3))


def test_the_placebo_check_catches_a_standard_error_that_is_too_small(standard):
    lone = standard.with_columns(first=pl.col("participant") == "1")
    assert placebo_check(lone, **COLUMNS, moderators="first", draws=40)["coverage"][1] < 0.7


def test_power_from_a_pilot_is_the_one_sample_t_test():
    plan = power(effect=0.5, power=0.8, pilot_std_error=0.1, pilot_participants=100)
    assert plan.participants == 34  # R's power.t.test(delta = 0.5, power = 0.8, type = "one.sample") gives 33.4
    critical, signal = stats.t.ppf(0.975, 33), 0.5 * np.sqrt(34)
    assert plan.power == pytest.approx(stats.nct.sf(critical, 33, signal) + stats.nct.cdf(-critical, 33, signal))


def test_the_three_questions_agree():
    plan = power(effect=-0.2, power=0.9, **DESIGN)
    assert power(participants=plan.participants - 1, effect=0.2, **DESIGN).power < 0.9 <= plan.power
    assert power(participants=plan.participants, power=plan.power, **DESIGN).effect == pytest.approx(0.2)
    assert power(participants=50, effect=0, **DESIGN).power == pytest.approx(0.05)
    assert power(participants=10**6, effect=0.5, **DESIGN).power == 1


@pytest.mark.parametrize("effect", [0.0, 0.5])
def test_a_designs_standard_error_is_the_simulated_one(effect):
    table, effects = idle_history(10_000, np.random.default_rng(0), effect=effect)
    plan = power(participants=10_000, effect=effects[0], **DESIGN | {"outcome_sd": table["Y"].std()})
    assert plan.std_error == pytest.approx(dcee(table, **COLUMNS).estimates["std_error"][0], rel=0.04)


def test_power_for_a_large_effect_is_the_simulated_one():
    random, n, points, effect = np.random.default_rng(0), 24, 30, 0.5
    flips = random.binomial(points, PROBABILITY, (20_000, n)) - points * PROBABILITY
    outcome = effect * flips + random.standard_normal(flips.shape)
    detected = stats.ttest_1samp(flips * outcome, 0, axis=1).pvalue < 0.05
    plan = power(participants=n, effect=effect, **DESIGN | {"eligibility": 1, "outcome_sd": outcome.std()})
    assert plan.power == pytest.approx(detected.mean(), abs=0.03)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"effect": 1, **DESIGN}, "exactly two"),
        ({"effect": 1, "power": 0.8}, "either a design"),
        ({"effect": 1, "power": 80, **DESIGN}, "power must be between"),
        ({"effect": 0, "power": 0.8, **DESIGN}, "too small"),
        ({"effect": 3, "power": 0.8, **DESIGN}, "largest possible effect"),
        ({"participants": 3, "power": 0.8, **DESIGN}, "No effect reaches"),
    ],
)
def test_an_impossible_plan_is_refused(arguments, message):
    with pytest.raises(PlanError, match=message):
        power(**arguments)


def test_proximal_power_gives_heartsteps_published_size():
    """Liao et al. (2016): 42 participants for a mean effect of 0.1 that starts at 0 and peaks on day 29."""
    # Their effect is a function of the day, so a day's five decision points count as one with a fifth of the variance.
    design = {"decision_points": 42, "eligibility": 0.5, "probability": 0.4, "outcome_sd": 5**-0.5, "proximal": True}
    plan = power(effect=0.1, power=0.8, initial_effect=0, peak=29, **design)
    assert plan.participants == 42
    assert power(participants=42, power=plan.power, initial_effect=0, peak=29, **design).effect == pytest.approx(0.1)


def test_a_constant_risk_ratio_has_the_delta_methods_error():
    design = {"decision_points": 50, "eligibility": 0.8, "probability": 0.3, "outcome_rate": 0.2, "proximal": True}
    plan = power(participants=40, effect=np.log(1.5), **design)
    assert plan.std_error**2 == pytest.approx((0.7 / 0.3 / 0.3 + 0.8 / 0.2 / 0.7) / (40 * 50 * 0.8))
    with pytest.raises(PlanError, match="rate above 1"):
        power(participants=40, effect=2, **design)


@pytest.mark.parametrize("correlation", [0.3, -0.3])
def test_power_for_a_rare_binary_outcome_is_the_simulated_one(correlation):
    effect = correlation * stats.norm.pdf(stats.norm.ppf(0.12)) / np.sqrt(200 * 0.25)
    plan = power(effect=effect, power=0.8, decision_points=200, probability=0.5, outcome_rate=0.12)
    flips, other = np.random.default_rng(0).standard_normal((2, 10_000, plan.participants))
    outcome = correlation * flips + np.sqrt(1 - correlation**2) * other > stats.norm.isf(0.12)
    detected = stats.ttest_1samp(flips * (outcome - outcome.mean(axis=1, keepdims=True)), 0, axis=1).pvalue < 0.05
    assert plan.power == pytest.approx(detected.mean(), abs=0.03)


@pytest.mark.parametrize("probability", [0.2, 0.8])
def test_power_for_a_binary_outcome_allows_for_an_uneven_coin(probability):
    doses = np.arange(21)
    risk = stats.norm.cdf(0.25 * (doses - 20 * probability) - 1.3)
    rate, effect = (
        stats.binom.pmf(doses, 20, probability) @ risk,
        stats.binom.pmf(doses[:-1], 19, probability) @ np.diff(risk),
    )
    plan = power(effect=effect, power=0.8, decision_points=20, probability=probability, outcome_rate=rate)
    random = np.random.default_rng(0)
    treated = random.binomial(20, probability, (10_000, plan.participants))
    outcome = random.random(treated.shape) < risk[treated]
    scores = (treated - 20 * probability) * (outcome - outcome.mean(axis=1, keepdims=True))
    assert plan.power == pytest.approx((stats.ttest_1samp(scores, 0, axis=1).pvalue < 0.05).mean(), abs=0.03)


@pytest.mark.parametrize("function", [power, anytime_multiplier])
def test_the_help_explains_each_parameter_and_its_examples_hold(function):
    assert re.findall(r"^(\w+) : ", inspect.getdoc(function), re.MULTILINE) == list(
        inspect.signature(function).parameters
    )
    (examples,) = doctest.DocTestFinder().find(function)
    results = doctest.DocTestRunner().run(examples)
    assert results.attempted > 0
    assert results.failed == 0
