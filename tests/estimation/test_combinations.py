"""Options together: each pair equals a slow twin or keeps an identity. test_refusals.py has the others."""

from functools import partial
from itertools import combinations

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from benchmarks.feedback_model import feedback_trial
from dcee_pipeline import (
    DceeError,
    DceeWarning,
    TooFewParticipantsError,
    dcee,
    effect_size,
    emee,
    mcee,
    placebo_check,
    shift_sensitivity,
    wcls,
)
from dcee_pipeline.estimation.analysis import REFUSED
from tests.estimation.slow_twins import distal_twin, proximal_twin

pytestmark = pytest.mark.filterwarnings("ignore::dcee_pipeline.DceeWarning")
ARMS = {"probability": ["p", "p2"]}
# By their names in the table of refusals.
DISTAL = {
    "several arms": ARMS,
    "scale: ratio": {"scale": "ratio"},
    "steps": {"steps": 2},
    "cluster": {"cluster": "team"},
    "probability_controls": {"probability_controls": "X + Z"},
    "missing_outcome: weight": {"missing_outcome": "weight"},
    "time_weights": {"time_weights": "t"},
    "variance: small_sample": {"variance": "small_sample"},
    "learner: history": {"learner": "history"},
    "repeats": {"repeats": 2},
    "kind: mediation": {"mediator": "M"},
}
PROXIMAL = {
    "several arms": ARMS,
    "lag": {"lag": 1, "between": "untreated"},
    "cluster": {"cluster": "team"},
    "missing_outcome: weight": {"missing_outcome": "weight"},
    "variance: small_sample": {"variance": "small_sample"},
}
FORMS = {"wcls": {}, "emee": {"scale": "ratio"}, "centred": {"scale": "ratio", "centred": True}}
ONLY_DISTAL = [{"kind: mediation", key} for key in ("scale: ratio", "steps", "probability_controls")]
NOT_TOGETHER = ONLY_DISTAL + [{clash.feature, other} for clash in REFUSED for other in clash.others]
# The twins have the sandwich. With 100 teams or 300 participants, the corrections for few of them add less than this.
EXACT, CORRECTED = 1e-6, 0.05


@pytest.fixture(scope="module")
def trials():
    """By number of arms: simulated trials with effects, whose outcomes W and R go missing in ways that matter."""
    random, found = np.random.default_rng(0), {}
    for arms in (2, 3):
        table = feedback_trial(300, random, arms, team_size=3).filter(pl.col("t") <= 6)
        gains = (pl.col("M") + 2 * pl.col("Z") * (pl.col("A") == 1)).sum().over("id")
        stays = pl.col("X").mean().over("id") + random.logistic(size=300).repeat(6) > -1.5
        found[arms] = table.with_columns(
            W=pl.when(stays).then(30 + gains), R=pl.when(pl.col("M_seen").is_not_nan()).then("count")
        )
    return found


def assert_equals_twin(table, estimates, errors, tolerance):
    assert_allclose(table["estimate"], estimates, rtol=1e-6)
    assert_allclose(table["std_error"], errors, rtol=tolerance)


def assert_equals_distal_twin(table, options):
    fit = (mcee if "mediator" in options else dcee)(table, **options)
    repeats = [distal_twin(table, options, one) for one in fit.nuisance.predictions.partition_by("repeat")]
    estimates, errors = np.array(repeats).transpose(1, 0, 2)
    # The library's variance leaves out the slope of Firth's penalty.
    tolerance = CORRECTED if {"cluster", "variance", "missing_outcome"} & options.keys() else EXACT
    errors = np.sqrt(np.mean(errors**2, axis=0) + estimates.var(axis=0))
    assert_equals_twin(fit.estimates, estimates.mean(axis=0), errors, tolerance)
    assert_allclose(fit.curve("Z")["estimate"], estimates.mean(axis=0).reshape(-1, 2).cumsum(axis=1).ravel(), rtol=1e-5)
    assert fit.test()["df1"][0] == fit.average().height == len(fit.terms) / 2 and fit.terms[-1] in repr(fit)


@pytest.mark.parametrize(("first", "second"), [pair for pair in combinations(DISTAL, 2) if {*pair} not in NOT_TOGETHER])
def test_distal_options_in_pairs(trials, columns, first, second):
    options = columns | {"learner": "lm", "moderators": "Z", "controls": "X", "outcome": "W", "folds": 2}
    assert_equals_distal_twin(trials[3 if first == "several arms" else 2], options | DISTAL[first] | DISTAL[second])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("first", "second"), list(combinations(PROXIMAL, 2)))
def test_proximal_options_in_pairs(trials, columns, form, first, second):
    table = trials[3 if first == "several arms" else 2]
    options = columns | {"moderators": "Z", "controls": "X + Z", "outcome": "R", "variance": "sandwich"}
    options |= PROXIMAL[first] | PROXIMAL[second]
    fit = wcls(table, **options) if form == "wcls" else emee(table, **options, centred=form == "centred")
    both = pl.concat([fit.control_estimates, fit.estimates])
    tolerance = EXACT if options["variance"] == "sandwich" else CORRECTED
    assert_equals_twin(both, *proximal_twin(table, options | FORMS[form]), tolerance)


@pytest.mark.parametrize("learner", ["zero", "gam", "forest", "boosting", "stack"])
def test_every_learner_serves_arms_and_mediation(trials, columns, learner):
    small = {"forest": {"n_estimators": 3}, "boosting": {"max_iter": 3}, "stack": {"learners": ["lm", "gam"]}}
    options = columns | {"outcome": "W", "moderators": "Z", "controls": "s(X)", "folds": 2, "learner": learner}
    options["learner_options"] = small.get(learner, {})
    assert_equals_distal_twin(trials[3], options | ARMS)
    assert_equals_distal_twin(trials[2], options | {"mediator": "s(M)"})


def test_direct_and_indirect_add_up_to_the_distal_effect(mixed, columns):
    split = mcee(mixed, **columns, outcome="Y", mediator="M", controls="X + Z")
    ordered = mixed.sort(pl.col("id").cast(pl.String), "t").hstack(split.nuisance.predictions["mu0", "mu1"])
    whole = dcee(ordered, **columns, outcome="Y", mu0="mu0", mu1="mu1")
    assert_allclose(split.contrast([1, 1])["estimate", "std_error"], whole.estimates["estimate", "std_error"])


def test_a_list_of_one_probability_is_two_arms(mixed, fit):
    assert fit(mixed, probability=["p"], moderators="Z").estimates.equals(fit(mixed, moderators="Z").estimates)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_shifting_missing_proximal_outcomes_equals_the_twin(trials, columns, scale):
    options = columns | {"outcome": "R", "moderators": "Z", "controls": "X + Z", "variance": "sandwich", "scale": scale}
    found = shift_sensitivity(trials[2], **options, proximal=True, shifts=[0.7])
    estimates, errors = proximal_twin(trials[2], options | {"missing_outcome": "weight"}, shift=0.7)
    assert_equals_twin(found, estimates[3:], errors[3:], EXACT)


@pytest.mark.parametrize("arms", [2, 3])
def test_shifting_a_distal_ratio_equals_the_twin(trials, columns, arms):
    options = columns | {"outcome": "W", "moderators": "Z", "controls": "X", "scale": "ratio", "learner": "lm"}
    options |= {"missing_outcome": "weight"} | (ARMS if arms == 3 else {})
    with pytest.warns(DceeWarning, match="A shift of -100 makes the missing outcomes negative"):
        found = shift_sensitivity(trials[arms], **options, shifts=[-100, 0, 20])
    weighted = dcee(trials[arms], **options)
    assert found["shift"].unique().to_list() == [0, 20]
    assert_allclose(found.filter(shift=0)["ratio", "ratio_low"], weighted.estimates["ratio", "ratio_low"])
    twin = distal_twin(trials[arms], options, weighted.nuisance.predictions, shift=20)
    assert_equals_twin(found.filter(shift=20), *twin, CORRECTED)


def test_an_effect_size_by_team_is_the_jackknife_over_teams(mixed, columns):
    table = mixed.filter(pl.col("t") <= 4)
    fit = partial(effect_size, **columns, outcome="M", controls="X", span=0)
    by_team, teams = fit(table, cluster="team").estimates, table["team"].unique()
    refits = np.array([fit(table.filter(pl.col("team") != team)).estimates["estimate"] for team in teams])
    assert_equals_twin(by_team, fit(table).estimates["estimate"], refits.std(axis=0) * np.sqrt(len(teams) - 1), EXACT)
    assert set(by_team["df"]) == {len(teams) - 1}
    with pytest.raises(TooFewParticipantsError, match="one arm's eligible rows are in one team"):
        fit(table.with_columns(team=pl.col("id") > 1), cluster="team")


def test_a_ratio_with_no_root_says_where(mixed, columns):
    fit = partial(emee, **columns, outcome="event")
    with pytest.raises(TooFewParticipantsError, match="no decision point that is treated has an outcome above zero"):
        fit(mixed.with_columns(event=pl.col("event") * (1 - pl.col("A"))))
    none_there = mixed.with_columns(event=pl.when(A=0, Z=1).then(0).otherwise("event"))
    with pytest.raises(TooFewParticipantsError, match="untreated with Z = 1 has"):
        fit(none_there, moderators="Z", controls="Z")
    # A control's level with no events leaves the effect where the other rows put it.
    quiet, options = mixed.with_columns(event=pl.col("event") * (pl.col("t") > 2)), {"numerator_probability": 0.5}
    rest = fit(quiet.filter(pl.col("t") > 2), **options).estimates["estimate"]
    assert_allclose(fit(quiet, controls="I(t > 2)", **options).estimates["estimate"], rest, rtol=1e-7)
    controls = fit(quiet, controls="X + I(t <= 2)", **options).control_estimates
    assert controls["estimate"].is_null().to_list() == controls["p_value"].is_null().to_list() == [False, False, True]


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (dcee, {"outcome": "Y_binary", "scale": "ratio"}, "Only 4 participants had an outcome"),
        (dcee, {"outcome": "Y", "steps": 10}, "runs of 10 decision points.* too few"),
        (dcee, {"outcome": "Y", "probability": None, "probability_controls": "echo"}, "probabilities were clipped"),
        (mcee, {"outcome": "Y", "mediator": "echo"}, "probability of treatment is near 0"),
    ],
)
def test_what_weakens_an_estimate_warns(mixed, columns, function, options, message):
    table = mixed.with_columns(Y_binary=pl.col("id") <= 4, echo=4 * pl.col("A") + pl.col("M"))
    with pytest.warns(DceeWarning, match=message):
        function(table, **columns | options)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (wcls, {"outcome": "M", "probability": "p1"}, "not 0 or 1.* list of probabilities"),
        (wcls, {"outcome": "M", "probability": [0.5, 0.5]}, "leaves nothing for arm 0"),
        (wcls, {"outcome": "M", "numerator_probability": 0.3}, "one value for each arm"),
        (wcls, {"outcome": "M", "cluster": "t"}, "cluster 't' varies within a participant"),
        (wcls, {"outcome": "M", "lag": 1, "decision": None}, "lag needs the column"),
        (emee, {"outcome": "M"}, "'M' is negative"),
        (dcee, {"outcome": "Y", "cluster": "team", "folds": "id"}, "varies within a team"),
        (dcee, {"outcome": "Y", "mu0": "X", "mu1": "X"}, "mu0 does not go with several arms"),
        (effect_size, {"outcome": "M"}, "effect size does not go with several arms"),
    ],
)
def test_a_fault_is_named(arms, columns, function, options, message):
    with pytest.raises(DceeError, match=message):
        function(arms, **columns | {"probability": ["p1", "p2"]} | options)


def test_the_checks_and_the_placebo_understand_arms(arms, columns):
    options = columns | {"probability": ["p1", "p2"], "outcome": "M"}
    with pytest.warns(DceeWarning, match="in the arm 1, overall"):
        wcls(arms.with_columns(A=pl.when(pl.col("t") < 8).then(pl.col("A").clip(0, 1)).otherwise("A")), **options)
    found = placebo_check(arms, **options, proximal=True, draws=100, level=0.8)
    assert found["term"].to_list() == ["arm[1]:Intercept", "arm[2]:Intercept"]
    assert ((found["coverage"] - 0.8).abs() < 3 * found["simulation_error"]).all()
