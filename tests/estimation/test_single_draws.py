"""A component that is drawn once for each participant, and a SMART's regimes."""

from functools import partial

import numpy as np
import polars as pl
import pytest

from benchmarks.component_models import hybrid_smart
from benchmarks.components import FIRST, SECOND
from dcee_pipeline import DataError, DceeWarning, PlanError, dcee, placebo_check, shift_sensitivity
from dcee_pipeline.report.result import Result

fit = partial(dcee, participant="id", decision="t", outcome="final", controls="base")


@pytest.fixture(scope="module")
def people():
    table = hybrid_smart(60, np.random.default_rng(1), team_size=3).filter(t=1)
    return table.drop("eligible").with_columns(fold=pl.col("team") % 4)


def out_of_fold(people, rows):
    """Least squares of the outcome on the baseline, among these rows of the other folds."""
    base, final, fold = people["base", "final", "fold"].to_numpy().T
    lines = [np.polyfit(base[rows & (fold != k)], final[rows & (fold != k)], 1) for k in range(4)]
    return np.array([np.polyval(lines[int(k)], x) for k, x in zip(fold, base, strict=True)])


def test_a_single_draw_is_the_augmented_difference_of_means(people):
    first, final = people["first", "final"].to_numpy().T
    untreated, treated = (out_of_fold(people, first == arm) for arm in (0, 1))
    differences = treated + 2 * first * (final - treated) - untreated - 2 * (1 - first) * (final - untreated)
    result = fit(people, **FIRST, folds="fold")
    assert result.estimates["estimate", "std_error"].row(0) == pytest.approx(
        (differences.mean(), differences.std() / np.sqrt(60))
    )
    assert not result.notes and not Result.of_fit(result).text.basis


def test_the_ineligible_dilute_a_single_draw_and_the_fit_says_so(people):
    eligible = people.filter(not_responding=1)
    unadjusted = partial(fit, **SECOND, controls="1", learner="zero")
    over_everyone = unadjusted(people)
    among_eligible = unadjusted(eligible)
    share = eligible.height / 60
    assert over_everyone.estimates["estimate"][0] == pytest.approx(share * among_eligible.estimates["estimate"][0])
    responders = f"the {60 - eligible.height} not eligible"
    assert responders in Result.of_fit(over_everyone).text.basis
    assert responders in repr(over_everyone) and "where: eligible" in repr(over_everyone)
    assert "eligible" not in repr(among_eligible)


def test_a_forest_that_cannot_split_says_so_once(people):
    forest = partial(fit, people, **FIRST, learner="forest")
    with pytest.warns(DceeWarning, match="needs 40 rows of an arm") as caught:
        unsplit = forest(learner_options={"n_estimators": 5})
    assert len(caught) == 1
    split = forest(learner_options={"n_estimators": 5, "min_samples_leaf": 2})
    assert unsplit.nuisance.predictions["mu1"].n_unique() <= 5 < split.nuisance.predictions["mu1"].n_unique()


@pytest.mark.filterwarnings("error")
def test_a_smooth_with_too_few_rows_warns_and_its_remedy_does_not(people):
    with pytest.warns(DceeWarning, match=r"too few for s\(base\)"):
        fit(people, **FIRST, controls="s(base)")
    fit(people, **FIRST, controls="s(base, k=4)")


REGIMES = [(0, 0), (0, 1), (1, 0), (1, 1)]
regimes = partial(fit, **FIRST, across=[FIRST, SECOND], folds="fold")


def regime_weights(people, regime):
    first, second, not_responding = people["first", "second", "not_responding"].to_numpy().T
    return 2 * (first == regime[0]) * np.where(not_responding, 2 * (second == regime[1]), 1)


@pytest.mark.filterwarnings("ignore:Part of the effect rests")
@pytest.mark.parametrize(("unit", "moderators"), [("id", "1"), ("team", "1"), ("id", "base")])
def test_regimes_equal_weighted_regressions_refitted_without_each_unit(people, unit, moderators):
    first, base, final, units = people["first", "base", "final", unit].to_numpy().T
    residuals = final - (out_of_fold(people, first == 0) + out_of_fold(people, first == 1)) / 2
    weights = np.array([regime_weights(people, regime) for regime in REGIMES])
    degree = int(moderators == "base")

    def differences(kept):
        means = np.array([np.polyfit(base, residuals, degree, w=np.sqrt(rho * kept))[::-1] for rho in weights])
        return (means[1:] - means[0]).ravel()

    estimates = differences(True)
    influences = np.array([estimates - differences(units != one) for one in np.unique(units)])
    result = regimes(people, moderators=moderators, cluster=None if unit == "id" else unit)
    assert result.parts == ["first[0]:second[1]", "first[1]:second[0]", "first[1]:second[1]"]
    assert result.estimates["estimate"].to_numpy() == pytest.approx(estimates)
    assert result.vcov == pytest.approx(influences.T @ influences)
    with_weight = [len(set(units[rho + weights[0] > 0])) for rho in weights[1:]]
    assert result.average()["df"].to_list() == [count - 2 * (1 + degree) for count in with_weight]
    averages = estimates.reshape(3, -1) @ [1, base.mean()][: 1 + degree]
    assert result.average()["estimate"].to_numpy() == pytest.approx(averages)
    compared = dict(result.comparisons()["term", "estimate"].rows())
    assert len(compared) == 3
    assert compared["first[1]:second[1] against first[1]:second[0]"] == pytest.approx(averages[2] - averages[1])


def test_regimes_with_the_small_sample_variance_and_their_words(people):
    usual = regimes(people)
    corrected = regimes(people, variance="small_sample")
    assert corrected.estimates["estimate"].to_list() == pytest.approx(usual.estimates["estimate"].to_list())
    assert (corrected.estimates["std_error"] < usual.estimates["std_error"]).all()
    assert (corrected.estimates["df"] <= usual.estimates["df"]).all()
    text = Result.of_fit(usual).text
    prose = " ".join(sentence.text for sentence in (text.method, *text.settings))
    assert "Regimes are compared" in prose and "decision point" not in prose


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"outcome": "success", "scale": "ratio"}, "scale: ratio does not go with across that lists"),
        ({"variance": "guarded"}, "variance: guarded does not go with across that lists"),
        ({"controls": "not_responding"}, "'not_responding' follows the first draw"),
        ({"controls": "base + second"}, "'second' follows the first draw"),
    ],
)
def test_regimes_refuse_what_has_no_method(people, options, error):
    with pytest.raises(PlanError, match=error):
        regimes(people, **options)


def test_regimes_need_one_row_each_and_have_no_shifts_or_placebo(people):
    with pytest.raises(DataError, match="one row for each participant"):
        regimes(pl.concat([people, people.with_columns(pl.col("t") + 1)]))
    for function in (shift_sensitivity, placebo_check):
        with pytest.raises(PlanError, match="not for regimes"):
            function(people, **regimes.keywords | {"outcome": "final_seen"})
