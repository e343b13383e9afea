"""`across`: an effect at each setting of other components, against a plain twin and against known truths."""

import io
import json
import warnings
from itertools import product

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from dcee_pipeline import (
    DataError,
    DceeWarning,
    PlanError,
    TooFewParticipantsError,
    dcee,
    emee,
    placebo_check,
    shift_sensitivity,
    wcls,
)
from dcee_pipeline.estimation.analysis import analysis_of
from dcee_pipeline.report.words.labels import Labels
from tests import support
from tests.estimation.slow_twins import grids, later, solved_together

pytestmark = pytest.mark.filterwarnings("ignore::dcee_pipeline.DceeWarning")
B = {"treatment": "b", "probability": "q", "eligible": "b_ok"}
C = {"treatment": "c", "probability": [0.3, 0.25]}
REGIMES = [
    {"treatment": "first", "probability": 0.5},
    {"treatment": "second", "probability": 0.5, "eligible": "not_responding"},
]
INTERACTION = -0.4  # of A and b, where b is drawn
ARMS = {"treatment": "arm", "probability": [0.3, 0.3]}


def factorial(size, seed, points=8):
    """Simulate a trial in which b's probability follows X, which also moderates A. The other draws do nothing."""
    random = np.random.default_rng(seed)
    shape = (size, points)

    def of_people(values):
        return np.repeat(values[:, None], points, axis=1)

    x = random.normal(size=shape)
    q = np.clip(expit(-1.2 * x), 0.2, 0.8)
    b_ok = random.random(shape) < 0.75
    b = b_ok & (random.random(shape) < q)
    eligible = random.random(shape) < 0.9 - 0.1 * b
    p = np.clip(expit(0.4 * x), 0.3, 0.7)
    a = eligible & (random.random(shape) < p)
    y = x + 0.3 * b + a * (0.5 + 0.5 * x + INTERACTION * b) + random.normal(size=shape)
    count = random.poisson(np.exp(0.5 + 0.2 * y))
    total = of_people(30 + y.sum(axis=1))
    not_responding = of_people(y[:, 0] < 0.8)
    columns = {
        "id": of_people(np.arange(size)),
        "team": of_people(np.arange(size) // 3),
        "t": np.tile(np.arange(1, points + 1), (size, 1)),
        "X": x,
        "Z": random.integers(2, size=shape),
        "eligible": eligible,
        "p": p,
        "A": a,
        "arm": eligible * random.choice(3, shape, p=[0.4, 0.3, 0.3]),
        "b_ok": b_ok,
        "q": np.where(b_ok, q, np.nan),
        "b": b,
        "c": random.choice(3, shape, p=[0.45, 0.3, 0.25]),
        "first": of_people(random.random(size) < 0.5),
        "not_responding": not_responding,
        "second": not_responding & of_people(random.random(size) < 0.5),
        "y": y,
        "count": count,
        "some_counts": np.where(random.random(shape) < expit(1.5 + 0.5 * x - b), count, np.nan),
        "total": total,
        "some_totals": np.where(of_people(random.random(size) < 0.8), total, np.nan),
    }
    table = pl.DataFrame({name: values.ravel() for name, values in columns.items()})
    return table.with_columns(pl.col(pl.Boolean).cast(pl.Int64))


@pytest.fixture(scope="module")
def table():
    return factorial(240, seed=0)


def arm_weights(table, draw):
    """Each arm's 1(drawn) / probability, or 1 where nothing was drawn, as (participants, decision points)."""
    (drawn,) = grids(table, draw["treatment"])
    eligible = grids(table, draw["eligible"])[0] if "eligible" in draw else np.ones_like(drawn)
    given = draw["probability"] if isinstance(draw["probability"], list) else [draw["probability"]]
    chances = [grids(table, one)[0] if isinstance(one, str) else one for one in given]
    return [np.where(eligible, (drawn == arm) / chance, 1) for arm, chance in enumerate([1 - sum(chances), *chances])]


def setting_weights(table, across):
    draws = across if isinstance(across, list) else [across]
    return [np.prod(factors, axis=0) for factors in product(*(arm_weights(table, draw) for draw in draws))]


def twin(table, options, is_distal):
    """Every setting's equations in one stack, with Z as the moderator. Returns the effects and their covariance."""
    a, eligible, z, x, y, team = grids(table, options["treatment"], "eligible", "Z", "X", options["outcome"], "team")
    units = team[:, 0].astype(int) if "cluster" in options else np.arange(len(a))
    own = arm_weights(table, options)
    arms = range(1, len(own))
    is_ratio = options.get("scale") == "ratio"
    f = np.array([z**0, z])
    g = np.array([z**0, x, z])
    weights = eligible
    if "lag" in options:
        y = later(y, np.nan)
        weights = eligible * later(own[0], 0)
    seen = ~np.isnan(y)
    y = np.nan_to_num(y)
    h = g[:0]
    if "missing_outcome" in options:
        b, b_ok = grids(table, "b", "b_ok")
        h = np.vstack([np.array([*g, b, b_ok]) * (a == arm) for arm in range(len(own))])

    def distal(beta):
        for arm, line in zip(arms, np.tensordot(beta.reshape(-1, 2), f, 1), strict=True):
            yield from f * (own[arm] * y * np.exp(-line) - own[0] * y if is_ratio else (own[arm] - own[0]) * y - line)

    def proximal(theta):
        centre = [1 - 0.3 * len(arms), *[0.3] * len(arms)]
        centred = np.vstack([f * ((a == arm) - 0.3) for arm in arms])
        exposure = np.vstack([f * (a == arm) for arm in arms]) if is_ratio else centred
        base = np.tensordot(theta[:3], g, 1)
        effect = np.tensordot(theta[3:], exposure, 1)
        residual = y * np.exp(-effect) - np.exp(base) if is_ratio else y - base - effect
        return np.vstack([g, centred]) * weights * seen * np.tensordot(centre, own, 1) * residual

    settings = setting_weights(table, options["across"])
    controls = 0 if is_distal else 3
    size = len(h) + len(settings) * (controls + 2 * len(arms))

    def equations(theta):
        pi = expit(np.tensordot(theta[: len(h)], h, 1)) if len(h) else 1
        rows = list(h * eligible * (seen - pi))
        for rho, of_setting in zip(settings, theta[len(h) :].reshape(len(settings), -1), strict=True):
            rows += [row * rho / pi for row in (distal if is_distal else proximal)(of_setting)]
        return np.sum(rows, axis=2)

    theta, covariances = solved_together(equations, size, units)
    effects = np.arange(len(h), size).reshape(len(settings), -1)[:, controls:].ravel()
    return theta[effects], covariances[options["variance"]][np.ix_(effects, effects)]


def assert_equals_twin(fit, estimates, covariance):
    assert_allclose(fit.estimates["estimate"], estimates, rtol=1e-6, atol=1e-8)
    assert_allclose(fit.vcov, covariance, rtol=1e-5, atol=1e-6 * covariance.max())


CASES = {
    "one component": {"across": B},
    "its three arms": {"across": C},
    "our three arms": {"across": B} | ARMS,
    "regimes": {"across": REGIMES},
    "regimes in teams": {"across": REGIMES, "cluster": "team"},
}
PROXIMAL_CASES = CASES | {
    "a lag": {"across": B, "lag": 1, "between": "untreated"},
    "weighted for gaps": {"across": B, "outcome": "some_counts", "missing_outcome": "weight"},
}


@pytest.mark.parametrize("scale", ["difference", "ratio"])
@pytest.mark.parametrize("case", PROXIMAL_CASES)
def test_a_proximal_effect_equals_its_twin(table, columns, case, scale):
    options = columns | {"outcome": "count", "moderators": "Z", "controls": "X + Z", "variance": "sandwich"}
    options |= PROXIMAL_CASES[case]
    centre = [0.3, 0.3] if options["treatment"] == "arm" else 0.3
    fit = (emee if scale == "ratio" else wcls)(table, **options, numerator_probability=centre)
    assert_equals_twin(fit, *twin(table, options | {"scale": scale}, is_distal=False))


@pytest.mark.parametrize(("scale", "variance"), [("difference", "jackknife"), ("ratio", "sandwich")])
@pytest.mark.parametrize("case", CASES)
def test_a_distal_effect_equals_its_twin(table, columns, case, scale, variance):
    options = columns | {"outcome": "total", "moderators": "Z", "scale": scale, "variance": variance} | CASES[case]
    assert_equals_twin(dcee(table, **options, learner="zero"), *twin(table, options, is_distal=True))


@pytest.mark.parametrize("variance", ["jackknife", "small_sample", "guarded"])
@pytest.mark.parametrize("more", [{"repeats": 2}, {"missing_outcome": "weight", "dropout_controls": "X"}, ARMS])
def test_a_distal_setting_is_the_fit_with_its_weights_as_time_weights(table, columns, variance, more):
    options = columns | {"outcome": "some_totals", "learner": "lm", "controls": "X", "variance": variance} | more
    fit = dcee(table, **options, moderators="Z", across=B)
    predictions = fit.nuisance.predictions
    for setting, rho in enumerate(setting_weights(table, B)):
        alone = dcee(table.with_columns(rho=rho.ravel()), **options, moderators="Z", time_weights="rho")
        assert alone.nuisance.predictions.equals(predictions)
        compared = ["estimate", "std_error"] + (["conf_low", "conf_high"] if variance != "jackknife" else [])
        for ours, theirs in ((fit.estimates, alone.estimates), (fit.average(), alone.average())):
            of_setting = ours.filter(pl.col("term").str.starts_with(f"b[{setting}]"))
            assert_allclose(of_setting.select(compared), theirs.select(compared), rtol=1e-7)


def test_the_model_of_having_a_distal_outcome_has_the_other_draws(table, columns):
    options = columns | {"outcome": "some_totals", "learner": "lm", "controls": "X", "missing_outcome": "weight"}
    with_flips = table.with_columns(flip=(pl.col("b") - pl.col("q")).fill_nan(0))
    spelled_out = dcee(with_flips, **options, across=B, dropout_controls="X + A + flip")
    assert_allclose(dcee(table, **options, across=B).vcov, spelled_out.vcov, rtol=1e-6)


def test_a_component_is_tested_among_regimes(table):
    people = table.filter(t=1)
    fit = dcee(people, participant="id", **REGIMES[0], outcome="total", learner="zero", across=REGIMES)
    differences = np.array([[1, 0, 0], [0, -1, 1]])  # of second[1] and second[0], after each first draw
    gaps = differences @ fit.estimates["estimate"].to_numpy()
    t_squared = gaps @ np.linalg.solve(differences @ fit.vcov @ differences.T, gaps)
    df = 240 - 4
    assert_allclose(fit.test("second")["statistic"][0], t_squared * (df - 1) / df / 2)


def test_a_moderator_is_biased_where_across_is_not(columns):
    large = factorial(3_000, seed=1).filter(pl.col("b_ok") == 1)
    options = columns | {"outcome": "y", "controls": "X"}
    weighted = wcls(large, **options, across=B).comparisons().row(0, named=True)
    moderated = wcls(large, **options, moderators="b").estimates.row(1, named=True)
    assert weighted["term"] == "b[1] against b[0]"
    assert abs(weighted["estimate"] - INTERACTION) < 3 * weighted["std_error"]
    assert abs(moderated["estimate"] - INTERACTION) > 8 * moderated["std_error"]


def test_names_comparisons_and_tests_agree(table, columns):
    fit = wcls(table, **columns | ARMS, outcome="y", across=B)
    assert fit.terms == [f"b[{b}]:arm[{arm}]:Intercept" for b in (0, 1) for arm in (1, 2)]
    comparisons = fit.comparisons()
    assert comparisons.height == 4
    for name, estimate, std_error in comparisons.select("term", "estimate", "std_error").iter_rows():
        one, other = name.split(" against ")
        by_hand = fit.contrast({f"{one}:Intercept": 1, f"{other}:Intercept": -1})
        assert_allclose(by_hand.select("estimate", "std_error").row(0), (estimate, std_error))

    differences = np.array([[-1, 0, 1, 0], [0, -1, 0, 1]])
    gaps = differences @ fit.estimates["estimate"].to_numpy()
    t_squared = gaps @ np.linalg.solve(differences @ fit.vcov @ differences.T, gaps)
    df = 240 - 4 - 1
    assert_allclose(fit.test("b").select("statistic", "df1", "df2").row(0), (t_squared * (df - 1) / df / 2, 2, df - 1))


def test_a_curve_averages_the_other_moderators_within_each_setting(table, columns):
    fit = wcls(table, **columns, outcome="y", moderators="Z + X", across=B)
    x, eligible = grids(table, "X", "eligible")
    for setting, rho in enumerate(setting_weights(table, B)):
        intercept, of_z, of_x = fit.estimates["estimate"].to_numpy().reshape(2, 3)[setting]
        at_zero = intercept + of_x * np.average(x, weights=eligible * rho)
        assert_allclose(fit.curve("Z").filter(effect=f"b[{setting}]")["estimate"], [at_zero, at_zero + of_z])


def test_degrees_of_freedom_follow_the_people_in_each_contrast(table, columns):
    fit = dcee(table, **columns, outcome="total", learner="zero", across=REGIMES)
    follows = np.array(setting_weights(table, REGIMES))[:, :, 0] > 0
    assert fit.done.variance == "jackknife"
    assert fit.estimates["df"].to_list() == list(follows.sum(axis=1) - 1)
    df = dict(fit.comparisons().select("term", "df").iter_rows())
    assert df["first[1]:second[1] against first[1]:second[0]"] == np.count_nonzero(follows[3] | follows[2]) - 2
    assert df["first[1]:second[1] against first[0]:second[0]"] == np.count_nonzero(follows[3] | follows[0]) - 2


def test_wcls_corrects_its_variance_when_a_setting_is_small(table, columns):
    some = table.filter(pl.col("id") < 80)
    assert wcls(some, **columns, outcome="y", across=B).done.variance == "sandwich"
    assert wcls(some, **columns, outcome="y", across=REGIMES).done.variance == "mancl_derouen"


def test_regimes_that_no_draw_separates_are_not_compared(table, columns):
    only_after_first = table.with_columns(pl.col("not_responding", "second") * pl.col("first"))
    fit = wcls(only_after_first, **columns, outcome="y", across=REGIMES)
    assert "first[0]:second[1] against first[0]:second[0]" not in fit.comparisons()["term"]
    assert fit.comparisons().height == 5
    assert "so they are not compared" in repr(fit)
    within_first = fit.comparisons().row(-1, named=True)
    assert_allclose(fit.test("second")["p_value"][0], within_first["p_value"])


def test_a_setting_with_too_few_people_is_named(table, columns):
    options = columns | {"outcome": "y", "across": REGIMES}
    given_both = (pl.col("first") == 1) & (pl.col("second") == 1)
    with pytest.raises(TooFewParticipantsError, match=r"first\[1\]:second\[1\] has no estimate: no analysed"):
        wcls(table.filter(~given_both), **options)
    with pytest.warns(DceeWarning, match=r"first\[1\]:second\[1\] is likely too narrow: only one participant"):
        wcls(table.filter(~given_both | (pl.col("id") == pl.col("id").filter(given_both).min())), **options)
    with pytest.raises(TooFewParticipantsError, match="No analysed decision point has a draw of 'second'"):
        wcls(table.filter(not_responding=0), **options)
    two_given_first = (pl.col("first") == 0) | (pl.col("id").rank("dense").over("first") <= 2)
    with pytest.raises(TooFewParticipantsError, match=r"At first\[1\]: There are no degrees of freedom: 2 part"):
        wcls(table.filter(two_given_first), **options | {"across": REGIMES[0]})


def test_the_shifts_and_the_placebo_are_for_each_setting(table, columns):
    options = columns | {"outcome": "some_totals", "learner": "zero", "dropout_controls": "X", "variance": "jackknife"}
    shifted = shift_sensitivity(table, **options, shifts=[0, 5], across=B)
    for setting, rho in enumerate(setting_weights(table, B)):
        alone = shift_sensitivity(table.with_columns(rho=rho.ravel()), **options, shifts=[0, 5], time_weights="rho")
        ours = shifted.filter(term=f"b[{setting}]:Intercept")
        assert_allclose(ours.select("estimate", "std_error"), alone.select("estimate", "std_error"))
    placebo = placebo_check(table, **columns, outcome="y", proximal=True, across=B, draws=100)
    assert placebo["term"].to_list() == ["b[0]:Intercept", "b[1]:Intercept"]
    assert placebo["coverage"].min() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 100)


FAULTS = {
    "is not 0 or 1": {"b": pl.col("b") * 2},
    "mark it with 0 in the `eligible` column": {"b": pl.when(pl.col("t") > 1).then("b")},
    "'q' is not strictly between 0 and 1": {"q": pl.when(pl.col("t") > 1).then("q").otherwise(1.0)},
    "'b_ok' is not 0 or 1": {"b_ok": pl.when(pl.col("t") > 1).then("b_ok")},
    "probability of the arm received": {"q": pl.when(pl.col("b") == 1).then("q").otherwise(1 - pl.col("q"))},
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_draw_stops_the_fit(table, columns, message):
    with pytest.raises(DataError, match=message):
        wcls(table.with_columns(**FAULTS[message]), **columns, outcome="y", across=B)


def test_a_doubtful_draw_warns(table, columns):
    with pytest.warns(DceeWarning, match="'b': Decision points treated while ineligible"):
        wcls(table.with_columns(b=pl.col("b") | (1 - pl.col("b_ok"))), **columns, outcome="y", across=B)
    with pytest.warns(DceeWarning, match="'first': The treatment rate is far from the probability"):
        wcls(table, **columns, outcome="y", across={"treatment": "first", "probability": 0.25})


@pytest.mark.parametrize("decision", ["t", None])
@pytest.mark.parametrize("across", [B, C, REGIMES])
def test_sound_draws_give_no_warning(table, columns, across, decision):
    # A mark on this test would lose to the module's, which ignores these warnings.
    with warnings.catch_warnings(action="error", category=DceeWarning):
        assert wcls(table, **columns | {"decision": decision}, outcome="y", across=across).parts


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"across": "b"}, "takes a mapping"),
        ({"across": {"treatment": "b"}}, "its probability"),
        ({"across": B | {"elegible": "b_ok"}}, "no key 'elegible'"),
        ({"across": [B, B]}, "twice"),
        ({"across": B | {"probability": 1}}, "strictly between"),
        ({"across": B, "moderators": "factor(b)"}, "cannot be a moderator too"),
    ],
)
def test_a_wrong_argument_is_explained(table, columns, arguments, message):
    with pytest.raises(PlanError, match=message):
        wcls(table, **columns, outcome="y", **arguments)


def test_the_methods_say_what_was_set(table, columns):
    fit = wcls(table, **columns, outcome="some_counts", missing_outcome="weight", across=REGIMES)
    text = analysis_of(fit.options).describe(fit.done, Labels())
    (sentence,) = [sentence for sentence in text.settings if "settings of first and second" in sentence.text]
    assert sentence.references[0].citation in sentence.text
    assert "logged probability of first and second" in text.assumptions[0]
    assert "with the draws of first and second" in text.assumptions[1]


def test_the_command_agrees_with_python(table, columns, tmp_path):
    path = tmp_path / "table.csv"
    table.fill_nan(None).write_csv(path)
    flags = [part for key, value in columns.items() for part in (f"--{key}", value)]
    flags += ["--outcome", "y", "--proximal", "--across", json.dumps(B), "--across", json.dumps(C)]
    printed = pl.read_csv(io.StringIO(support.dcee("fit", path, *flags, "--output", "-").stdout))
    expected = wcls(table, **columns, outcome="y", across=[B, C]).estimates
    assert printed["term"].to_list() == expected["term"].to_list()
    assert_allclose(printed.select("estimate", "std_error"), expected.select("estimate", "std_error"))
    assert "b[1]:c[2] against b[0]:c[0]" in support.dcee("fit", path, *flags).stdout
