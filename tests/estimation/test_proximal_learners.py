"""A proximal effect with a learner agrees with a plain twin, and `history` reads closed outcomes alone."""

import warnings

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from benchmarks.proximal_learners import EFFECT, MEANS, trial
from dcee_pipeline import DceeWarning, emee, placebo_check, wcls
from dcee_pipeline.errors import TooFewParticipantsError
from dcee_pipeline.estimation.analysis import analysis_of
from dcee_pipeline.estimation.closed_outcomes import overlap_from_correlation
from dcee_pipeline.estimation.options import ProximalOptions
from dcee_pipeline.estimation.trial import Roles
from dcee_pipeline.simulation.paper_model import COLUMNS

HISTORY = COLUMNS | {"controls": "x + w + base", "learner": "history"}


def simulated(model="curved", size=24, **design):
    table = trial(MEANS[model], size, np.random.default_rng(1), **{"points": 20} | design)
    return table.with_columns(fold=pl.col("team") % 3)


def plain_phi(rows, outcome, arms):
    """Each arm's φ, from a least squares fit on the other folds."""
    x, w, given, y, fold, p = rows.select("x", "w", "treatment", outcome, "fold", "probability").to_numpy().T

    def design(arm):
        effects = [(arm == other) * column for other in range(1, arms) for column in (np.ones_like(w), w)]
        return np.column_stack([np.ones_like(x), x, w, *effects])

    phi = np.empty((arms, len(y)))
    for held_out in (fold == value for value in set(fold)):
        coefficients = np.linalg.lstsq(design(given)[~held_out], y[~held_out])[0]
        for arm in range(arms):
            mu = design(arm) @ coefficients
            phi[arm, held_out] = (mu + (given == arm) * (y - mu) / (p if arm else 1 - (arms - 1) * p))[held_out]
    return phi


@pytest.mark.parametrize(("arms", "team_size", "lag"), [(2, 1, 0), (3, 1, 0), (2, 2, 0), (2, 1, 1)])
def test_a_difference_agrees_with_a_plain_twin(arms, team_size, lag):
    table = simulated(arms=arms, team_size=team_size)
    options = {"probability": ["probability"] * (arms - 1), "controls": "x", "moderators": "w", "cluster": "team"}
    if lag:
        options |= {"lag": lag, "between": "untreated"}
    fit = wcls(table, **COLUMNS | options, learner="lm", folds="fold")

    untreated = pl.when(eligible=1).then((pl.col("treatment") == 0) / (1 - pl.col("probability"))).otherwise(1)
    rows = table.with_columns(
        pl.col("Y").shift(-lag).over("participant"), weight=untreated.shift(-1).over("participant") if lag else 1.0
    )
    rows = rows.drop_nulls("Y").filter(eligible=1)
    phi = plain_phi(rows, "Y", arms)
    root = np.sqrt(rows["weight"].to_numpy())[:, None]
    f = np.column_stack([np.ones(rows.height), rows["w"]])
    team = rows["team"].to_numpy()

    def estimate(kept):
        return np.linalg.lstsq((root * f)[kept], (root * (phi[1:] - phi[0]).T)[kept])[0].T.ravel()

    everyone = estimate(team >= 0)
    changes = np.array([estimate(team != left_out) - everyone for left_out in set(team)])
    assert_allclose(fit.estimates["estimate"], everyone, rtol=1e-8)
    assert_allclose(fit.estimates["std_error"], np.sqrt((changes**2).sum(axis=0)), rtol=1e-8)
    assert set(fit.estimates["df"]) == {len(set(team)) - len(everyone)}


def test_a_ratio_is_that_of_the_arms_mean_phi():
    table = simulated()
    fit = emee(table, **COLUMNS | {"outcome": "count"}, controls="x", moderators="w", learner="lm", folds="fold")
    rows = table.filter(eligible=1)
    untreated, treated = plain_phi(rows, "count", arms=2)
    f = np.column_stack([np.ones(rows.height), rows["w"]])
    residuals = treated * np.exp(-f @ fit.estimates["estimate"].to_numpy()) - untreated
    assert_allclose(residuals @ f / rows.height, 0, atol=1e-8)


@pytest.mark.parametrize(("overlap", "lag"), [(0, 0), (4, 0), (2, 2)])
def test_a_prediction_follows_the_last_closed_outcome_and_nothing_later(overlap, lag):
    table = simulated("useless, people differ", points=40).with_columns(eligible=1)
    now = 20

    def prediction(changed_from):
        is_changed = (pl.col("participant") == 0) & (pl.col("decision") >= changed_from)
        is_redrawn = is_changed & (pl.col("decision") >= now)
        changed = table.with_columns(
            Y=pl.when(is_changed).then(pl.when(pl.col("decision") % 7 > 0).then(-pl.col("Y"))).otherwise("Y"),
            treatment=pl.when(is_redrawn).then(1 - pl.col("treatment")).otherwise("treatment"),
        )
        with warnings.catch_warnings(action="ignore", category=DceeWarning):
            fit = wcls(changed, **COLUMNS, learner="history", overlap=overlap, lag=lag, folds="fold")
        return fit.nuisance.predictions.filter(participant="0", decision=now)["mu0"].item()

    as_logged = prediction(changed_from=100)
    assert prediction(now - overlap) == pytest.approx(as_logged, abs=1e-10)
    assert prediction(now - overlap - 1) != pytest.approx(as_logged, abs=1e-3)


def test_an_outcome_over_five_points_is_not_adjusted_for_while_it_is_open():
    table = simulated("useless, people differ", size=600, points=100, window=5)
    options = COLUMNS | {"learner": "history"}
    for overlap in (4, None):
        fit = wcls(table, **options, overlap=overlap)
        estimate, std_error = fit.estimates.select("estimate", "std_error").row(0)
        assert abs(estimate - EFFECT) < 3 * std_error < EFFECT / 2
        assert any("Nothing says when" in note for note in fit.notes) == (overlap is None)
    with pytest.warns(DceeWarning, match="seems to be still open"):
        assert wcls(table, **options, overlap=0).estimates["conf_high"][0] < EFFECT / 2


@pytest.mark.parametrize("window", [1, 2, 5, 12])
@pytest.mark.parametrize("points", [40, 200])
def test_an_unstated_window_is_not_judged_too_short(window, points):
    table = simulated("useless, people differ", size=40, points=points, window=window)
    log = analysis_of(ProximalOptions()).read(table, Roles("Y"))
    assert window - 1 <= overlap_from_correlation(log) <= 4 * window


def variance_ratio(table, controls):
    fits = (wcls(table, **COLUMNS, controls=controls), wcls(table, **HISTORY | {"controls": controls}, overlap=0))
    linear, learned = (fit.estimates["std_error"][0] for fit in fits)
    return (linear / learned) ** 2


def test_history_finds_curves_products_and_habits_from_linear_terms():
    assert variance_ratio(simulated(size=300, points=60), "x + w + base") > 2


def test_a_curve_in_a_very_skewed_control_does_not_go_wild():
    table = simulated("useless", size=40, points=40).with_columns(pl.col("skewed") ** 2)
    assert variance_ratio(table.with_columns(pl.col("Y") + pl.col("skewed").log()), "skewed") > 2


@pytest.mark.filterwarnings("ignore::dcee_pipeline.DceeWarning")
@pytest.mark.parametrize(("size", "points"), [(2, 20), (3, 4), (30, 1)])
def test_history_runs_on_a_young_trial(size, points):
    fit = wcls(simulated(size=size, points=points), **HISTORY, overlap=5)
    assert fit.estimates["std_error"].is_finite().all()
    assert fit.done.folds == min(size, 5)


def test_one_participant_is_too_few():
    with pytest.raises(TooFewParticipantsError):
        wcls(simulated(size=1), **HISTORY, overlap=0)


def test_any_learner_is_fitted_on_the_arm_that_was_given():
    table = simulated()
    options = COLUMNS | {"controls": "x + w", "moderators": "w"}
    ours, theirs = (wcls(table, **options, learner=name) for name in ("lm", "sklearn.linear_model.LinearRegression"))
    assert_allclose(ours.estimates["estimate"], theirs.estimates["estimate"], rtol=1e-8)


def test_the_placebo_check_runs_with_a_learner():
    check = placebo_check(simulated(), **HISTORY, overlap=0, proximal=True, draws=4)
    assert check["draws"].to_list() == [4]
