"""The effect of a received prompt, against a plain twin and against the sent prompt's own analysis."""

import numpy as np
import polars as pl
import pytest
import scipy
from numpy.testing import assert_allclose

import dcee_pipeline as dp
from dcee_pipeline.estimation.inference.anytime_valid import stretched

PEOPLE = 30
POINTS = 20
COLUMNS = {"participant": "id", "decision": "t", "treatment": "a", "probability": "p", "eligible": "free"}
NUMBERS = ["estimate", "std_error", "conf_low", "conf_high"]


def simulated(arms=2, reach=0.6, seed=0):
    random = np.random.default_rng(seed)
    person, t = np.indices((PEOPLE, POINTS)).reshape(2, -1)
    z, b, mood = random.integers(2, size=(3, len(t)))
    x = random.normal(size=len(t))
    free = 1 * (random.random(len(t)) < 0.8)
    p = 0.4 + 0.2 * (x > 0)
    a = free * (random.random(len(t)) < p) * random.integers(1, arms, size=len(t))
    opened = 1 * (a > 0) * (random.random(len(t)) < reach * (0.5 + 0.5 * mood + 0.3 * z))
    y = x + mood + opened * (1 + z) + random.normal(size=len(t))
    final = (np.bincount(person, opened) + random.normal(size=PEOPLE))[person]
    columns = {"id": person, "t": t + 1, "team": person // 2, "x": x, "z": z, "b": b, "free": free, "a": a}
    return pl.DataFrame(columns | {"p": p / (arms - 1), "opened": opened, "y": y, "final": final})


DATA = simulated()


def proximal(data=DATA, **options):
    return dp.wcls(data, **COLUMNS | {"outcome": "y", "received": "opened"} | options)


def distal(data=DATA, **options):
    return dp.dcee(data, **COLUMNS | {"outcome": "final", "received": "opened", "learner": "lm"} | options)


def twin(data, outcome, weight, arm=1, arms=2, unit="id", is_jackknife=True, terms=1):
    """The ratio of two weighted means, with every value that a t test of their difference keeps. It has no learner."""
    rows = data.with_columns(weight=weight, unit=unit).to_dicts()
    units = sorted({row["unit"] for row in rows})
    sums = np.zeros((len(units), 3))
    for position, own in enumerate(units):
        share = np.mean([row["opened"] for row in rows if row["unit"] != own and row["a"] == arm])
        for row in rows:
            if row["unit"] != own:
                continue
            treated = row["free"] * (row["a"] == arm) / row["p"]
            untreated = row["free"] * (row["a"] == 0) / (1 - (arms - 1) * row["p"])
            uptake = row["free"] * share + treated * (row["opened"] - share)
            sums[position] += row["weight"] * np.array([(treated - untreated) * row[outcome], uptake, 1])
    sent, received, weights = sums.T

    def mean_and_error(value):
        totals = sent - value * received
        mean = totals.sum() / weights.sum()
        return mean, np.linalg.norm((totals - mean * weights) / (weights.sum() - is_jackknife * weights))

    def excess(value):
        mean, error = mean_and_error(value)
        return abs(mean) - scipy.stats.t.ppf(0.975, len(units) - terms) * error

    estimate = sent.sum() / received.sum()
    std_error = mean_and_error(estimate)[1] * weights.sum() / received.sum()
    low = scipy.optimize.brentq(excess, estimate - 100, estimate)
    high = scipy.optimize.brentq(excess, estimate, estimate + 100)
    return estimate, std_error, low, high


@pytest.mark.parametrize("unit", ["id", "team"])
def test_a_proximal_effect_is_its_twins(unit):
    fit = proximal(learner="zero", cluster="team" if unit == "team" else None)
    assert_allclose(fit.estimates.select(NUMBERS).row(0), twin(DATA, "y", "free", unit=unit))


def test_a_distal_effect_is_its_twins_and_is_not_diluted_by_ineligible_points():
    fit = distal(learner="zero", time_weights="t")
    assert_allclose(fit.estimates.select(NUMBERS).row(0), twin(DATA, "final", "t", is_jackknife=False))
    everything_arrives = distal(received="a").estimates["estimate"][0]
    assert everything_arrives == pytest.approx(distal(received=None).estimates["estimate"][0] / DATA["free"].mean())


def test_each_level_of_a_moderator_has_the_interval_of_its_own_rows():
    curve = proximal(learner="zero", moderators="z").curve("z")
    for level in (0, 1):
        expected = twin(DATA, "y", pl.col("free") * (pl.col("z") == level), terms=2)
        assert_allclose(curve.select(NUMBERS).row(level), expected)


def test_each_arm_is_divided_by_its_own_share():
    data = simulated(arms=3)
    fit = proximal(data, probability=["p", "p"], learner="zero")
    for arm in (1, 2):
        assert_allclose(fit.estimates.select(NUMBERS).row(arm - 1), twin(data, "y", "free", arm, arms=3, terms=2))
    first, second = fit.estimates["estimate"]
    assert fit.comparisons()["estimate"].to_list() == pytest.approx([second - first])


def test_each_setting_is_its_twins():
    fit = proximal(learner="zero", across={"treatment": "b", "probability": 0.5})
    for setting in (0, 1):
        expected = twin(DATA, "y", pl.col("free") * (pl.col("b") == setting))
        assert_allclose(fit.estimates.select(NUMBERS).row(setting), expected)


@pytest.mark.parametrize("fit", [proximal, distal])
@pytest.mark.parametrize(
    "options",
    [{}, {"moderators": "x + z"}, {"variance": "small_sample", "moderators": "z"}, {"missing_outcome": "weight"}],
)
def test_the_evidence_is_the_sent_prompts(fit, options):
    data = DATA
    if "missing_outcome" in options:
        data = DATA.with_columns(pl.when(pl.col("id") % 7 > 0).then(pl.col("y", "final")))
    options = options | {"controls": "x", "learner": "lm", "repeats": 2}
    received = fit(data, **options)
    sent = fit(data, **options, received=None)
    assert_allclose(received.average().select("df", "p_value"), sent.average().select("df", "p_value"))
    assert_allclose(received.test(received.terms)["p_value"], sent.test(sent.terms)["p_value"])


def test_a_terms_interval_just_reaches_zero_at_the_level_of_its_p_value():
    fit = proximal(moderators="x + z")
    p_value = fit.estimates["p_value"][1]
    assert fit.test("x")["p_value"][0] == pytest.approx(p_value)
    ends = proximal(moderators="x + z", level=1 - p_value).estimates.select("conf_low", "conf_high").row(1)
    assert min(map(abs, ends)) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("reach", "is_bounded"), [(0.6, True), (0.08, False)])
@pytest.mark.filterwarnings("ignore:Too few prompts")
def test_a_widened_interval_is_fiellers_at_the_higher_level(reach, is_bounded):
    data = simulated(reach=reach)
    table = proximal(data).estimates
    assert table["conf_low"].is_finite().all()
    strict = proximal(data, level=0.99999).estimates.select("conf_low", "conf_high").row(0)
    quantile = scipy.stats.t.ppf((1 + 0.99999) / 2, PEOPLE - 1)
    assert_allclose(np.ravel(stretched(quantile, 0.95, table, is_fieller=True)), strict)
    assert np.isfinite(strict).all() == is_bounded


def test_too_few_received_prompts_give_an_unbounded_interval_and_none_an_error():
    data = DATA.with_columns(opened=pl.col("opened") * (pl.col("id") == 0))
    with pytest.warns(dp.DceeWarning, match="Too few prompts were opened"):
        fit = proximal(data, moderators="z")
    assert fit.average().select("conf_low", "conf_high").row(0) == (-np.inf, np.inf)
    assert "unbounded" in repr(fit).splitlines()[-1]
    axes = fit.plot()
    (_, bottom), (_, top) = axes.collections[0].get_segments()[0]
    assert bottom < axes.get_ylim()[0] < axes.get_ylim()[1] < top
    with pytest.raises(dp.TooFewParticipantsError, match="has 'opened' = 1"):
        proximal(DATA.with_columns(opened=0))


def with_value(value, arm):
    row = DATA.with_row_index().filter(a=arm, id=4).row(0, named=True)
    opened = DATA["opened"].clone().scatter(row["index"], value)
    return DATA.with_columns(opened), f"participant '4' at t {row['t']}"


@pytest.mark.parametrize(("value", "arm", "fault"), [(1, 0, "1 without a"), (None, 1, "missing"), (2, 1, "not 0 or 1")])
def test_a_bad_value_is_refused_with_its_row(value, arm, fault):
    data, place = with_value(value, arm)
    with pytest.raises(dp.DataError, match=f"'opened' is {fault}.*{place}"):
        proximal(data)


def test_the_column_may_be_true_or_false_and_empty_where_nothing_was_sent():
    data = DATA.with_columns(pl.when(a=1).then(pl.col("opened") == 1))
    assert proximal(data).estimates.equals(proximal().estimates)


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"controls": "opened"}, "not known before treatment"),
        ({"moderators": "opened"}, "not known before treatment"),
        ({"scale": "ratio"}, "use the difference scale"),
        ({"steps": 2}, "does not go with received"),
        ({"variance": "guarded"}, "no guarded form"),
        ({"missing_outcome": "sequential"}, "does not go with received"),
    ],
)
def test_what_has_no_method_is_refused(options, fault):
    with pytest.raises(dp.PlanError, match=fault):
        distal(**options)


def test_a_per_protocol_filter_is_pointed_to_received():
    with pytest.raises(dp.TooFewParticipantsError, match="use `received`"):
        proximal(DATA.filter(opened=1), received=None)
