"""A component that is drawn once for each participant, and a SMART's regimes."""

from functools import partial

import numpy as np
import polars as pl
import pytest

from benchmarks.component_models import hybrid_smart
from benchmarks.components import FIRST, SECOND
from dcee_pipeline import DceeWarning, dcee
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
