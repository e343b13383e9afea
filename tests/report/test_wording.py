"""Numbers and sentences, without a store."""

from math import log

import polars as pl
import pytest

from dcee_pipeline.checks.catalogue import all_checks
from dcee_pipeline.estimation.scales import RISK_RATIO
from dcee_pipeline.report.content.results.curve_plots import curve_reading
from dcee_pipeline.report.content.results.headlines import Headline, summary_table
from dcee_pipeline.report.content.results.results_section import moderation_sentence
from dcee_pipeline.report.result import Estimate, Result
from dcee_pipeline.report.words import digits
from dcee_pipeline.report.words.labels import Labels
from dcee_pipeline.store.table_schemas import conformed
from dcee_pipeline.study.analysis_keys import ANALYSIS_MODELS
from dcee_pipeline.study.plan import Study
from tests.support import DECISIONS, PARTICIPANTS

LABELS = Labels({"walk": "a walk", "age": "age in years", "site": "clinic", "site[a:b]": "the annex"}, ("none", "walk"))


@pytest.mark.parametrize(
    ("value", "std_error", "text"),
    [
        (66.7008, 104.99, "67"),
        (-1234.56, 4.2, "−1,234.6"),
        (8501.16666667, None, "8,501"),
        (0.01084, 0.0939, "0.011"),
        (0.004, 20, "0.004"),
        (-0.004, 20, "−0.004"),
        (-0.0, 2, "0.0"),
        (2.5e-12, 1e-12, "2.5e−12"),
        (3.0, 0.0, "3.00"),
        (None, 1, "–"),
        (float("nan"), 1, "–"),
    ],
)
def test_a_number_is_as_precise_as_its_standard_error(value, std_error, text):
    assert digits.number(value, std_error) == text


@pytest.mark.parametrize(
    ("ratio", "low", "high", "text"),
    [
        (0.99965, 0.99581, 1.00352, "0.9997 (0.9958 to 1.0035)"),
        (3.6912, 3.361, 4.058, "3.69 (3.36 to 4.06)"),
        (1.5, 1.0004, 2.249, "1.50 (1.0004 to 2.25)"),
    ],
)
def test_a_ratio_near_1_keeps_the_digits_that_tell_it_from_1(ratio, low, high, text):
    estimate = Estimate(scale=RISK_RATIO, value=log(ratio), std_error=log(high / low) / 4, low=log(low), high=log(high))
    assert f"{estimate.text()} ({estimate.interval_text()})" == text


def test_only_none_and_all_read_as_none_and_all():
    shares = [digits.percent(part, 10_000) for part in (0, 1, 9_999, 10_000)]
    assert shares == ["0.0%", "<0.1%", ">99.9%", "100.0%"]


@pytest.mark.parametrize(
    ("term", "formula", "words"),
    [
        ("Intercept", "1", "Average effect"),
        ("arm[walk]:Intercept", "1", "a walk: average effect"),
        ("indirect:day", "day", "indirect: study day"),
        ("site[a:b]:age", "site * age", "clinic: the annex × age in years"),
        ("bs(age, df=4)[2]", "bs(age, df=4)", "age in years, B-spline term 2"),
        ("log(age)", "log(age)", "log(age in years)"),
        ("other", "other", "other"),
    ],
)
def test_a_term_is_put_in_words(term, formula, words):
    assert LABELS.term(term, formula) == words


def test_sql_is_put_in_words_but_for_its_quoted_text():
    assert LABELS.sql("age >= 18 AND site <> 'age >= 2'") == "age in years ≥ 18 and clinic ≠ “age >= 2”"


def result_with(average, tables=None, failed_check=None, is_interim=False, **options):
    """It is from 40 participants, and has no record of its fit, like one of an earlier release."""
    plan = {
        "sources": {"decisions": DECISIONS, "participants": PARTICIPANTS},
        "outcomes": {"activity": {"participant_column": "activity", "unit": "steps"}},
        "analyses": {"main": {"outcome": "activity", "level": 0.9} | options},
    }
    rows = {"averages": average} | (tables or {})
    return Result.of_study(
        Study.model_validate(plan),
        {"analysis": "main", "scale": "difference", "participants": 40},
        table=lambda name: conformed(name, pl.DataFrame([rows[name]])) if name in rows else conformed(name),
        done=None,
        checks=[{"check": failed_check, "subject": None, "passed": False}] if failed_check else [],
        is_interim=is_interim,
    )


def average_of(estimate, anytime_reach=None):
    """With a standard error of 10, and an ordinary interval that reaches 20 each way."""
    average = {"estimate": estimate, "std_error": 10, "conf_low": estimate - 20, "conf_high": estimate + 20}
    if anytime_reach:
        average |= {"anytime_low": estimate - anytime_reach, "anytime_high": estimate + anytime_reach}
    return average | {"p_value": 0.01}


def headline_of(average, **settings):
    result = result_with(average, **settings)
    return Headline(result=result, effect=result.effects[0])


@pytest.mark.parametrize(
    ("estimate", "anytime_reach", "is_interim", "verdict", "ending"),
    [
        (30, None, False, "Increase", "raised activity by about 30 steps: anywhere from 10 to 50 steps."),
        (-30, None, False, "Decrease", "lowered activity by about 30 steps: anywhere from 10 to 50 steps."),
        (21, None, False, "Borderline increase", "by about 21 steps: anywhere from almost nothing to 41 steps."),
        (-21, None, False, "Borderline decrease", "by about 21 steps: anywhere from almost nothing to 41 steps."),
        (-5, None, False, "No clear effect", "on activity: anywhere from a fall of 25 to a rise of 15 steps."),
        (25, 30, True, "No clear effect yet", "anywhere from a fall of 5 to a rise of 55 steps."),
        (45, 30, True, "Increase", "anywhere from 15 to 75 steps."),
        (25, 30, False, "Increase", "anywhere from 5 to 45 steps."),
        (25, None, True, "Provisional increase", "anywhere from 5 to 45 steps."),
    ],
)
def test_the_verdict_follows_the_interval_that_is_valid(estimate, anytime_reach, is_interim, verdict, ending):
    headline = headline_of(average_of(estimate, anytime_reach), is_interim=is_interim)
    assert headline.verdict == verdict
    assert headline.sentence.endswith(ending)
    assert headline.is_firm == (verdict in ("Increase", "Decrease"))


def test_each_warning_about_the_randomization_qualifies_the_verdict():
    warnings = {name: check for name, check in all_checks().items() if check.severity == "warning"}
    assert warnings["treatment_rate"].tests_randomization
    for name, check in warnings.items():
        headline = headline_of(average_of(30), failed_check=name, controls="age")
        assert (headline.verdict == "Increase, but a randomization check failed") == check.tests_randomization, name
        assert headline.is_firm != check.tests_randomization
        assert ("may bias" in summary_table([headline], with_verdicts=False).note) == check.tests_randomization
    assert headline_of(average_of(30), failed_check="controls_precede_treatment").verdict == "Increase"


def test_an_ordinary_interval_that_disagrees_is_not_hidden():
    assert "5 to 45: it excludes zero, but" in headline_of(average_of(25, 30), is_interim=True).which_interval


def test_the_p_value_of_all_the_data_is_not_put_beside_the_estimate_of_the_finished():
    estimate = headline_of(average_of(25) | {"repeated_estimate": 12, "repeated_low": -9, "repeated_high": 33}).estimate
    assert (estimate.value, estimate.low, estimate.p_value) == (12, -9, None)


@pytest.mark.parametrize(
    ("at_look", "finished", "people"), [(25, 60, "40 participants."), (12, 30, "at most 30 participants.")]
)
def test_a_look_of_an_earlier_release_claims_no_more_participants_than_it_can(at_look, finished, people):
    average = average_of(25) | {"repeated_estimate": at_look, "repeated_low": -9, "repeated_high": 53}
    look = {"estimate": at_look, "std_error": 11, "participants": finished}
    assert headline_of(average, tables={"looks": look}).figures.endswith(f"; {people}")


def test_a_look_with_no_alpha_to_spend_finds_nothing():
    headline = headline_of(average_of(90, 30) | {"repeated_estimate": 90}, is_interim=True)
    assert headline.verdict == "No clear effect yet"
    assert headline.sentence.endswith("the estimate is 90 steps.")


def test_variation_is_claimed_only_by_a_test_of_variation():
    def moderation(tests=(), **options):
        tables = {"tests": {"test": "all moderators", "p_value": 0.01}}
        return moderation_sentence(result_with(average_of(0), tables, **options), tests)

    assert moderation(moderators="site") == "There is evidence that the effect varies with site (p = 0.010)."
    assert "no clear evidence" in moderation(moderators="site", level=0.999)
    assert moderation(moderators="0 + site") == ""
    assert moderation(moderators="site", tests={"all moderators": ["Intercept"]}) == ""


def test_a_curve_is_read_by_its_simultaneous_band():
    estimate = pl.col("estimate")
    curve = pl.DataFrame({"x": range(1, 8), "estimate": [5.0, 4, 3, 1, 0, -1, -3]}).with_columns(
        std_error=1.0, band_low=estimate - 2, band_high=estimate + 2, by=None, x_level=None, effect=None, thin=False
    )
    assert curve_reading(ANALYSIS_MODELS["distal"](outcome="y", moderators="day", curve="day"), curve, LABELS) == (
        "The estimate is 5.0 at study day 1 and −3.0 at study day 7. "
        "The 95% simultaneous band lies above zero at study day 1 to 3, and below zero at study day 7."
    )


def test_a_half_is_rounded_away_from_zero():
    assert digits.count_and_percent(5, 16) == "5 (31.3%)"
    assert [digits.percent(share, decimals=0) for share in (0.125, 0.285, 0.675)] == ["13%", "29%", "68%"]
    assert [digits.number(value, 10) for value in (2.5, -2.5, 0.5)] == ["3", "−3", "1"]
    assert digits.number(2.675, 0.1) == "2.68"
    assert digits.p_value(0.0625) == "0.063"
    assert digits.TERMINAL.number(-1234.25, 50) == "-1234.3"
    assert digits.PYTHON.number(1.0625, 50) == "1.063"
