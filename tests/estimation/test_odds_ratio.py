"""`scale: odds_ratio`, against a plain twin. All the data are simulated."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import dcee_pipeline as dp
from dcee_pipeline.errors import DataError, PlanError, TooFewParticipantsError
from tests.estimation.slow_twins import solved_together

ROLES = {name: name for name in ("participant", "decision", "eligible", "treatment")}
ODDS = ROLES | {"scale": "odds_ratio", "probability": [0.3, 0.3]}
PEOPLE = 60
POINTS = 8


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(3)
    member, decision = np.divmod(np.arange(PEOPLE * POINTS), POINTS)
    eligible = random.random(len(member)) < 0.8
    treatment = eligible * random.choice(3, len(member), p=[0.4, 0.3, 0.3])
    x = random.normal(size=len(member))
    near = random.random(len(member)) < expit(x + 0.4 * treatment - 0.5)
    columns = {"participant": member + 100, "team": member // 2, "decision": decision + 1, "eligible": eligible}
    columns |= {"treatment": treatment, "x": x, "z": random.integers(2, size=len(member)), "near": near.astype(int)}
    return pl.DataFrame(columns | {"far": random.integers(2, size=PEOPLE)[member]})


def twin(data, outcome, mu, features, weights, units):
    """Return β and its sandwich errors, from all the arms' equations stacked and differentiated numerically."""
    y, arm, eligible = (data[name].to_numpy() for name in (outcome, "treatment", "eligible"))
    phi = [np.where(eligible, mu[a] + (arm == a) / p * (y - mu[a]), y) for a, p in enumerate([0.4, 0.3, 0.3])]

    def scores(theta):
        residuals = [weights * (phi[a] - expit(features @ own)) for a, own in enumerate(theta.reshape(3, -1))]
        return np.hstack([features * residual[:, None] for residual in residuals])

    theta, covariances = solved_together(lambda theta: scores(theta).T, 3 * features.shape[1], units)
    contrast = np.kron([[-1, 1, 0], [-1, 0, 1]], np.eye(features.shape[1]))
    return contrast @ theta, np.sqrt(np.diag(contrast @ covariances["sandwich"] @ contrast.T))


@pytest.mark.parametrize("cluster", [None, "team"])
@pytest.mark.parametrize("moderators", ["1", "z + x"])
@pytest.mark.parametrize("outcome", ["near", "far"])
def test_the_estimates_and_errors_are_the_twins(data, outcome, moderators, cluster):
    function = dp.emee if outcome == "near" else dp.dcee
    options = {"moderators": moderators, "controls": "x", "cluster": cluster, "variance": "sandwich"}
    fit = function(data, **ODDS, outcome=outcome, **options)
    eligible = data["eligible"].to_numpy()
    mu = np.zeros((3, data.height))
    mu[:, eligible if outcome == "near" else slice(None)] = fit.nuisance.mu[0]
    features = np.column_stack([np.ones(data.height), *([] if moderators == "1" else [data["z"], data["x"]])])
    weights = eligible if outcome == "near" else 1
    estimate, std_error = twin(data, outcome, mu, features, weights, data[cluster or "participant"].to_numpy())
    assert_allclose(fit.estimates["estimate"], estimate, atol=1e-8)
    assert_allclose(fit.estimates["std_error"], std_error, rtol=1e-6)
    assert_allclose(fit.estimates["ratio"], np.exp(estimate))
    assert fit.scale == "odds ratio"
    assert ("not the marginal odds ratio" in str(fit)) == (moderators != "1")


def test_a_balanced_trial_with_no_predictions_gives_the_two_by_two_tables_odds_ratio():
    events = [1] * 12 + [0] * 8 + [1] * 5 + [0] * 15
    table = pl.DataFrame({"id": range(40), "a": [1] * 20 + [0] * 20, "y": events})
    fit = dp.dcee(
        table, participant="id", treatment="a", probability=0.5, outcome="y", learner="zero", scale="odds_ratio"
    )
    assert fit.estimates["ratio"][0] == pytest.approx((12 / 8) / (5 / 15))
    assert fit.estimates["estimate"][0] == pytest.approx(logit(0.6) - logit(0.25))


@pytest.mark.parametrize("variance", ["jackknife", "small_sample"])
def test_counting_the_other_outcome_inverts_the_odds_ratio(data, variance):
    options = ODDS | {"outcome": "near", "controls": "x", "moderators": "z", "variance": variance}
    fit = dp.emee(data, **options).estimates
    inverse = dp.emee(data.with_columns(near=1 - pl.col("near")), **options).estimates
    assert_allclose(inverse["ratio_low"], 1 / fit["ratio_high"])


def test_another_outcome_is_refused(data):
    with pytest.raises(DataError, match="'near' is neither 0 nor 1"):
        dp.emee(data.with_columns(near=2 * pl.col("near")), **ODDS, outcome="near")


@pytest.mark.parametrize("value", [0, 1])
@pytest.mark.parametrize("moderators", ["1", "z"])
def test_an_arm_with_one_outcome_waits(data, value, moderators):
    is_in_cell = (pl.col("treatment") == 1) & ((pl.col("z") == 1) | (moderators == "1"))
    alike = data.with_columns(near=pl.when(is_in_cell).then(value).otherwise("near"))
    with pytest.raises(TooFewParticipantsError, match=f"odds ratio has no estimate.*an outcome of {1 - value}"):
        dp.emee(alike, **ODDS, outcome="near", controls="x", moderators=moderators)


def test_a_mean_above_one_waits():
    table = pl.DataFrame({"id": range(40), "a": [1] * 28 + [0] * 12, "y": [1] * 25 + [0] * 10 + [1] * 5})
    with pytest.raises(TooFewParticipantsError, match="risk is not between 0 and 1"):
        dp.dcee(
            table, participant="id", treatment="a", probability=0.5, outcome="y", learner="zero", scale="odds_ratio"
        )


def test_what_has_no_odds_ratio_is_refused(data):
    with pytest.raises(PlanError, match="guarded"):
        dp.dcee(data, **ODDS, outcome="far", variance="guarded")
    with pytest.raises(PlanError, match="centred"):
        dp.emee(data, **ODDS, outcome="near", centred=True)
    with pytest.raises(PlanError, match="use wcls"):
        dp.emee(data, **ODDS | {"scale": "difference"}, outcome="near")
