"""`missing_outcome: impute`, on simulated trials. The twin fits each completed table and pools by the formulas."""

import numpy as np
import polars as pl
import pytest
import scipy
from numpy.testing import assert_allclose

from benchmarks.imputation import COLUMNS, DISTAL, DISTAL_TRUTH, EFFECT, PROXIMAL, patchy_trial
from dcee_pipeline import DceeWarning, TooFewParticipantsError, dcee, emee, wcls
from dcee_pipeline.estimation.data_support import SparseDataError
from dcee_pipeline.estimation.missing_outcomes.outcome_draws import Cases, OutcomeModel

pytestmark = pytest.mark.filterwarnings("ignore::dcee_pipeline.DceeWarning")
IMPUTE = COLUMNS | {"missing_outcome": "impute"}
ACROSS = {"across": {"treatment": "b", "probability": 0.5}}
COUNT = 6


@pytest.fixture(scope="module")
def patchy():
    """Its ids sort as text in the order of its rows."""
    return patchy_trial(60, np.random.default_rng(0), points=15, team_size=2).with_columns(pl.col("id") + 100)


@pytest.fixture
def drawn(monkeypatch):
    """The completed outcomes of each imputation, as they are drawn."""
    outcomes = []
    complete = OutcomeModel.completed

    def record(model, random):
        outcomes.append(complete(model, random))
        return outcomes[-1]

    monkeypatch.setattr(OutcomeModel, "completed", record)
    return outcomes


def assert_follows_rubin(pooled, tables, tolerance=1e-7):
    estimates = np.array([table["estimate"] for table in tables])
    within = np.mean([table["std_error"] ** 2 for table in tables], axis=0)
    between = (1 + 1 / COUNT) * estimates.var(axis=0, ddof=1)
    total = within + between
    fraction = between / total
    assert_allclose(pooled["estimate"], estimates.mean(axis=0), rtol=1e-6)
    assert_allclose(pooled["std_error"], np.sqrt(total), rtol=tolerance)
    assert_allclose(pooled["missing_information"], fraction, rtol=10 * tolerance)
    usual = tables[0]["df"].to_numpy()
    df = 1 / (fraction**2 / (COUNT - 1) + (usual + 3) / ((usual + 1) * usual * (1 - fraction)))
    margin = scipy.stats.t.ppf(0.975, df) * np.sqrt(total)
    assert_allclose(pooled["conf_high"] - pooled["estimate"], margin, rtol=10 * tolerance)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (wcls, {"outcome": "y"}),
        (wcls, {"outcome": "y", "cluster": "team", "variance": "small_sample"}),
        (wcls, {"outcome": "y", **ACROSS}),
        (emee, {"outcome": "event"}),
        (emee, {"outcome": "count"}),
        (emee, {"outcome": "event", "scale": "odds_ratio", "learner": "zero"}),
        (dcee, {"outcome": "final", "learner": "zero"}),
        (dcee, {"outcome": "success", "learner": "zero", "scale": "ratio"}),
    ],
)
def test_every_table_follows_rubins_rules(patchy, drawn, function, options):
    table = patchy if function is dcee else patchy.filter(ok=1)
    options = options | {"moderators": "z", "controls": "x"}
    fit = function(table, **IMPUTE, **options, imputations=COUNT)
    recorded = table[options["outcome"]].to_numpy()
    twins = []
    for outcomes in list(drawn):
        outcomes = outcomes.repeat(len(recorded) // len(outcomes))
        assert_allclose(outcomes[~np.isnan(recorded)], recorded[~np.isnan(recorded)])
        if options["outcome"] in ("event", "success"):
            assert set(outcomes) == {0, 1}
        if options["outcome"] == "count":
            assert outcomes.min() >= 0
        twins.append(function(table.with_columns(pl.Series(options["outcome"], outcomes)), **COLUMNS, **options))

    assert len(twins) == COUNT
    assert_follows_rubin(fit.estimates, [twin.estimates for twin in twins])
    weights = np.arange(len(fit.terms)) + 1
    assert_follows_rubin(fit.contrast(weights), [twin.contrast(weights) for twin in twins])
    # What averaging over the moderator adds to the variance is taken at the pooled slope.
    assert_follows_rubin(fit.average(), [twin.average() for twin in twins], tolerance=0.01)
    if fit.control_estimates is not None:
        assert_follows_rubin(fit.control_estimates, [twin.control_estimates for twin in twins])
    assert fit.done.missing_information == fit.average()["missing_information"].to_list()
    assert (fit.participants, fit.scale) == (twins[0].participants, twins[0].scale)


def test_a_curve_and_a_test_agree_with_the_terms(patchy):
    fit = wcls(patchy, **IMPUTE, **PROXIMAL, moderators="z + base")
    assert fit.test("z")["p_value"][0] == pytest.approx(fit.estimates["p_value"][1])
    joint = fit.test().row(0, named=True)
    slopes = fit.estimates["estimate"].to_numpy()[1:]
    t_squared = slopes @ np.linalg.solve(fit.vcov[1:, 1:], slopes)
    assert joint["statistic"] == pytest.approx(t_squared * joint["df2"] / (2 * (joint["df2"] + 1)))
    assert joint["df2"] < wcls(patchy, **COLUMNS, outcome="y", moderators="z + base").test()["df2"][0]

    fit = wcls(patchy, **IMPUTE, **PROXIMAL, moderators="z")
    point = fit.curve("z").row(0, named=True)
    assert point["conf_low"] == pytest.approx(fit.contrast([1, point["x"]])["conf_low"][0])
    assert point["band_low"] < point["conf_low"]


@pytest.mark.parametrize(
    ("function", "options"), [(wcls, PROXIMAL), (wcls, PROXIMAL | {"learner": "lm"}), (dcee, DISTAL)]
)
def test_only_the_seed_changes_the_draws_and_without_gaps_nothing_does(patchy, function, options):
    fit = function(patchy, **IMPUTE, **options, imputations=3)
    shuffled = patchy.sample(fraction=1, shuffle=True, seed=1)
    assert function(shuffled, **IMPUTE, **options, imputations=3).estimates.equals(fit.estimates)
    assert not function(patchy, **IMPUTE, **options, imputations=3, seed=1).estimates.equals(fit.estimates)
    whole = patchy.drop_nulls(options["outcome"])
    assert function(whole, **IMPUTE, **options).estimates.equals(function(whole, **COLUMNS, **options).estimates)


def test_it_takes_out_the_bias_of_omitting():
    table = patchy_trial(600, np.random.default_rng(1), arms=3)
    arms = {"probability": ["p", "p"]}
    whole = wcls(table, **COLUMNS | arms, outcome="whole", controls="x + base").estimates["estimate"]
    omitted = wcls(table, **COLUMNS | arms, **PROXIMAL).estimates["estimate"]
    imputed = wcls(table, **IMPUTE | arms, **PROXIMAL).estimates
    # This is the error that the gaps add to the estimate from the whole data.
    added_error = imputed["std_error"] * imputed["missing_information"].sqrt()
    assert ((imputed["estimate"] - whole).abs() < 3 * added_error).all()
    assert ((omitted - whole).abs() > 3 * added_error).all()
    table = patchy_trial(3000, np.random.default_rng(2), points=10)
    row = dcee(table, **IMPUTE, **DISTAL | {"variance": "sandwich"}, imputations=5).estimates.row(0, named=True)
    assert abs(row["estimate"] - DISTAL_TRUTH) < 3 * row["std_error"] < 0.2 * DISTAL_TRUTH


def test_a_model_without_what_drives_the_probability_brings_no_confounding():
    table = patchy_trial(400, np.random.default_rng(3))
    is_lost = np.random.default_rng(4).random(table.height) < 0.5
    table = table.with_columns(y=pl.when(~pl.Series(is_lost)).then(pl.col("phone") + 2 * pl.col("x")))
    row = wcls(table, **IMPUTE, outcome="y", imputations=5).estimates.row(0, named=True)
    assert abs(row["estimate"] - EFFECT) < 3 * row["std_error"] < 0.3  # the arms' raw means differ by 1.4


@pytest.mark.parametrize("curve", [np.exp, lambda x: np.maximum(x, 0)])
def test_amounts_are_imputed_around_a_mean_that_is_linear_or_log_linear(curve):
    random = np.random.default_rng(6)
    x = random.normal(size=20_000)
    outcome = curve(x) * random.gamma(8, 1 / 8, len(x))
    is_missing = random.random(len(x)) < scipy.special.expit(-x)
    ones = np.ones(len(x))
    unit = np.arange(len(x))
    model = OutcomeModel(Cases(np.column_stack([ones, x]), np.where(is_missing, np.nan, outcome), ones, unit, 0 * unit))
    completed = model.completed(random)
    assert completed.min() >= 0
    bias_of_omitting = outcome[~is_missing].mean() - outcome.mean()
    assert abs(completed.mean() - outcome.mean()) < 0.1 * bias_of_omitting


def test_imputed_outcomes_keep_the_differences_between_units():
    random = np.random.default_rng(5)
    unit = np.arange(100).repeat(60)
    outcome = random.normal(size=100)[unit] + random.normal(size=len(unit))
    is_missing = random.random(len(unit)) < 0.5
    ones = np.ones(len(unit))
    model = OutcomeModel(Cases(ones[:, None], np.where(is_missing, np.nan, outcome), ones, unit, 0 * unit))
    completed = model.completed(random)
    spread_of_means = [values.reshape(100, -1).mean(axis=1).std() for values in (completed, outcome)]
    assert spread_of_means[0] == pytest.approx(spread_of_means[1], rel=0.05)
    assert completed[is_missing].std() == pytest.approx(outcome[is_missing].std(), rel=0.05)


def test_a_lagged_outcome_is_not_imputed_beyond_its_log(patchy):
    table = patchy.filter(pl.col("t") <= 10 + pl.col("id") % 5)
    fit = wcls(table, **IMPUTE, **PROXIMAL, lag=2, learner="history", overlap=0, imputations=3)
    lagged = table.with_columns(later=pl.col("y").shift(-2).over("id"))
    due = lagged.filter(pl.col("t") + 2 <= pl.max("t").over("id"), ok=1)
    assert (fit.done.decision_points, fit.done.imputed_outcomes) == (due.height, due["later"].null_count())
    assert fit.estimates["std_error"][0] > 0


def test_what_cannot_be_imputed_is_said(patchy):
    sites = patchy.with_columns(site=pl.col("id") % 3)
    unseen = sites.with_columns(y=pl.when((pl.col("site") > 0) | (pl.col("a") == 0)).then("y"))
    with pytest.raises(SparseDataError, match="cannot be imputed"):
        wcls(unseen, **IMPUTE, outcome="y", moderators="factor(site)")
    with pytest.warns(DceeWarning, match="that none with an outcome has"):
        wcls(unseen, **IMPUTE, outcome="y", controls="factor(site)")
    with pytest.raises(TooFewParticipantsError, match="imputation model has"):
        dcee(patchy.filter(pl.col("id") < 112), **IMPUTE, **DISTAL, dropout_controls="base + x + z + phone")
    rare = patchy.with_columns(success=pl.col("success") * (pl.col("id") % 4 == 0))
    events = int(rare.filter(t=1)["success"].sum())
    with pytest.warns(DceeWarning, match=f"Only {events} participants had an outcome"):
        dcee(rare, **IMPUTE, outcome="success", scale="ratio", learner="zero", imputations=3)
    mostly_missing = patchy.with_columns(y=pl.when(pl.col("t") < 4).then("y"))
    with pytest.warns(DceeWarning, match="Raise imputations"):
        wcls(mostly_missing, **IMPUTE, outcome="y", imputations=5)


def test_an_arm_with_no_recorded_event_has_a_difference_and_no_ratio(patchy):
    data = patchy.with_columns(event=pl.col("event") * (1 - pl.col("a")))
    arguments = IMPUTE | {"outcome": "event", "imputations": COUNT}
    imputed = wcls(data, **arguments, learner="lm").estimates.row(0, named=True)
    weighted = wcls(data, **COLUMNS, outcome="event", missing_outcome="weight").estimates["estimate"][0]
    assert imputed["estimate"] == pytest.approx(weighted, abs=imputed["std_error"])
    for scale in ("ratio", "odds_ratio"):
        with pytest.raises(TooFewParticipantsError, match="no decision point that is treated has an outcome"):
            emee(data, **arguments, scale=scale)


@pytest.mark.parametrize("learner", ["lm", "history"])
def test_a_learner_waits_while_only_one_participant_has_outcomes(patchy, learner):
    data = patchy.with_columns(y=pl.when(id=100).then("whole"))
    with pytest.raises(TooFewParticipantsError, match="recorded outcomes are in one fold"):
        wcls(data, **IMPUTE, outcome="y", controls="x", learner=learner)
    all_but_the_first = patchy.with_columns(y=pl.when(pl.col("t") > 5).then("whole"))
    assert wcls(all_but_the_first, **IMPUTE, outcome="y", learner=learner, imputations=2).participants == 60
