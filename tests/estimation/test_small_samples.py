"""The small-sample variance, and the warnings where an interval cannot be trusted."""

import json
import warnings
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from benchmarks import other_models
from dcee_pipeline import DceeWarning, dcee, emee, wcls
from dcee_pipeline.estimation.learners import nuisance
from dcee_pipeline.estimation.options import DistalOptions
from dcee_pipeline.estimation.stages import predict_nuisance
from tests.estimation.conftest import REFERENCE

CLUB = json.loads(Path(__file__).with_name("club_sandwich.json").read_text())
PLAIN = {"outcome": "Y", "learner": "zero"}
FITS = {
    "distal": (dcee, PLAIN),
    "weighted": (dcee, PLAIN | {"time_weights": "omega"}),
    "teams": (dcee, PLAIN | {"cluster": "team"}),
    "proximal": (wcls, {"outcome": "M", "controls": "X", "numerator_probability": 0.4}),
}


@pytest.mark.filterwarnings("ignore:Part of the effect rests")
@pytest.mark.parametrize("name", FITS)
def test_it_equals_club_sandwich(name, columns):
    function, arguments = FITS[name]
    data = pl.read_csv(REFERENCE / "mixed_30.csv")
    fit = function(data, **columns, **arguments, moderators="Z + t", variance="small_sample")
    for column in ("estimate", "std_error", "df", "p_value"):
        assert_allclose(fit.estimates[column], CLUB[name][column], rtol=1e-8)
    assert_allclose(fit.test().row(0), CLUB[name]["test"], rtol=1e-8)
    assert_allclose(fit.contrast([1, 1, 1])["df", "p_value"].row(0), CLUB[name]["sum"], rtol=1e-8)


def test_it_does_not_depend_on_units(mixed, fit):
    options = {"moderators": "t", "time_weights": "omega", "variance": "small_sample"}
    rescaled = mixed.with_columns(pl.col("omega") * 1e9, pl.col("t") + 1e9)
    assert_allclose(
        fit(rescaled, **options).estimates.row(1)[1:], fit(mixed, **options).estimates.row(1)[1:], rtol=1e-6
    )


@pytest.mark.parametrize(("function", "outcome"), [(dcee, "Y"), (wcls, "M"), (emee, "count")])
def test_a_level_with_four_participants_warns_unless_the_variance_allows_for_it(mixed, columns, function, outcome):
    table, arguments = mixed.with_columns(rare=pl.col("id") <= 4), columns | {"outcome": outcome, "moderators": "rare"}
    with pytest.warns(DceeWarning, match="estimate of rare rests on the equivalent of about 4 participants"):
        function(table, **arguments)
    with warnings.catch_warnings(action="error"):
        assert 2.5 < function(table, **arguments, variance="small_sample").estimates["df"][1] < 4
        function(table.with_columns(rare=pl.col("id") <= 20), **arguments)


def test_a_skewed_outcome_warns_in_a_small_trial_alone(fit):
    random, model = np.random.default_rng(0), other_models.Model(points=5, outcome="skewed")
    with pytest.warns(DceeWarning, match="too skewed .* transform .* ratio scale"):
        fit(table := model(60, random), learner="lm")
    with warnings.catch_warnings(action="error"):
        fit(table.with_columns(pl.col("Y").log()), learner="lm")
        fit(other_models.Model(points=5, outcome="binary")(2_000, random), learner="lm")


def test_the_end_of_a_curve_that_few_logs_reach_is_marked(fit):
    table = other_models.Model(effect=0, points=70, hazard=0.03)(40, np.random.default_rng(0))
    curve = fit(table, moderators="bs(t, df=6)", variance="small_sample").curve("t")
    assert curve["thin"][-1] and not curve["thin"].head(15).any()
    multipliers = (curve["band_high"] - curve["estimate"]) / curve["std_error"]
    assert multipliers[-1] > 1.2 * multipliers[5]


def mean_variance(fit, **options):
    trials = (other_models.Model(points=60)(40, np.random.default_rng(seed)) for seed in range(25))
    return np.mean([fit(trial, **options).vcov[0, 0] for trial in trials])


@pytest.mark.system
def test_a_participant_level_smooth_costs_little(fit):
    assert mean_variance(fit, controls="s(base)") < 1.25 * mean_variance(fit, controls="base", learner="lm")


@pytest.mark.system
def test_useless_controls_cost_history_little(fit):
    wide = mean_variance(fit, controls="base + X + b1 + b2 + b3 + b4 + b5 + b6", learner="history")
    assert wide < 1.1 * mean_variance(fit, controls="base + X", learner="history")


def test_a_forest_is_the_same_on_one_core_and_on_all(standard):
    options = DistalOptions(controls="X + Z", learner="forest", learner_options={"n_estimators": 10})
    alone, together = (predict_nuisance(standard, "Y", options, tasks) for tasks in (map, nuisance.map_on_all_cores))
    assert alone["predictions"].equals(together["predictions"])


def test_a_proximal_ratios_leverages_have_the_fitted_mean_in_the_outcomes_place(columns):
    data = pl.read_csv(REFERENCE / "mixed_80.csv").filter(pl.col("id") <= 12, eligible=1)
    options = {"outcome": "count", "controls": "X", "moderators": "t", "numerator_probability": 0.4}
    fit = emee(data, **columns, **options, variance="small_sample")

    # CR2 with whole matrices, which have a row and a column for each decision point.
    ids, treatment, probability, outcome = data.select("id", "A", "p", "count").to_numpy().T
    controls = np.column_stack([np.ones(data.height), data["X"]])
    moderators = np.column_stack([np.ones(data.height), data["t"]])
    exposure = moderators * treatment[:, None]
    weights = np.where(treatment == 1, 0.4 / probability, 0.6 / (1 - probability))
    instruments = weights[:, None] * np.hstack([controls, moderators * (treatment - 0.4)[:, None]])
    fitted = np.exp(controls @ fit.control_estimates["estimate"].to_numpy())
    untreated = outcome * np.exp(-exposure @ fit.estimates["estimate"].to_numpy())
    jacobian = np.hstack([controls * fitted[:, None], exposure * untreated[:, None]])
    steady = np.hstack([controls, exposure]) * fitted[:, None]
    residual_maker = np.eye(data.height) - steady @ np.linalg.solve(instruments.T @ steady, instruments.T)
    influences = []
    for participant in np.unique(ids):
        own = ids == participant
        eigenvalues, eigenvectors = np.linalg.eigh(residual_maker[own] @ residual_maker[own].T)
        corrected = eigenvectors / np.sqrt(eigenvalues) @ eigenvectors.T @ (untreated - fitted)[own]
        influences.append(np.linalg.solve(instruments.T @ jacobian, corrected @ instruments[own]))
    assert_allclose(fit.estimates["std_error"], np.linalg.norm(influences, axis=0)[2:], rtol=1e-7)
