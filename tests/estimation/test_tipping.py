"""Shifts of the missing outcomes that follow the treatment, their limits, and the tipping points."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from dcee_pipeline import DceeWarning, PlanError, dcee, shift_sensitivity, wcls
from dcee_pipeline.api import _plan
from dcee_pipeline.estimation.estimators.distal import Distal
from dcee_pipeline.estimation.estimators.proximal import Proximal
from dcee_pipeline.estimation.missing_outcomes.shift_table import ShiftKeys

pytestmark = pytest.mark.filterwarnings("ignore::dcee_pipeline.DceeWarning")

ROLES = {"participant": "id", "decision": "t", "treatment": "a", "probability": 0.5, "eligible": "free"}
NEAR = ROLES | {"outcome": "near", "proximal": True}
FAR = ROLES | {"outcome": "far", "learner": "lm"}
ARMS = {"treatment": "arm", "probability": [0.25, 0.25]}
ACROSS = {"across": {"treatment": "b", "probability": 0.5}}


@pytest.fixture(scope="module")
def gaps():
    """A simulated trial in which three outcomes in ten are missing, whatever the treatment."""
    random = np.random.default_rng(4)
    member, decision = np.indices((80, 12)).reshape(2, -1)
    free = random.random(member.size) < 0.85
    a = free * random.integers(2, size=member.size)
    x = random.normal(size=member.size)
    far = (10 + 0.6 * np.bincount(member, a) + 0.5 * random.normal(size=80))[member]
    is_recorded = random.random(member.size) < 0.7
    has_final = (random.random(80) < 0.7)[member]
    columns = {
        "id": member,
        "t": decision + 1,
        "team": member // 2,
        "free": free,
        "a": a,
        "arm": a * random.integers(1, 3, member.size),
        "b": random.integers(2, size=member.size),
        "x": x,
        "near": np.where(is_recorded, 6 + 0.5 * x + 0.6 * a + random.normal(size=member.size), np.nan),
        "event": np.where(is_recorded, random.random(member.size) < 0.12 + 0.15 * a, np.nan),
        "far": np.where(has_final, far, np.nan),
        "passed": np.where(has_final, far > 13.8, np.nan),
    }
    return pl.DataFrame(columns, nan_to_null=True)


def tipping(table, proximal=False, sensitivity=True, **arguments):
    analysis, roles = _plan(Proximal() if proximal else Distal(), table, arguments, "sensitivity")
    trial = analysis.read(table, roles)
    return ShiftKeys(sensitivity=sensitivity).shift_tables(analysis, trial, analysis.predict(trial))["tipping"]


def test_a_proximal_shift_by_treatment_adds_the_treated_share_that_is_missing(gaps):
    """With no controls the estimate is a difference of two means."""
    eligible = gaps.filter("free")
    untreated, treated = eligible.group_by("a").agg(pl.mean("near")).sort("a")["near"]
    share = eligible.filter(a=1)["near"].is_null().mean()
    for learner in ({}, {"learner": "zero"}):
        found = shift_sensitivity(gaps, **NEAR, **learner, shifts=[0, -2], shifted="treated")["estimate"]
        # Inverse probability weighting divides by the expected number treated, and not by the actual one.
        scale = 2 * eligible["a"].mean() if learner else 1
        assert found[1] - found[0] == pytest.approx(-2 * share * scale)
    ratio = shift_sensitivity(gaps, **NEAR, scale="ratio", shifts=[-2], shifted="treated")
    assert ratio["ratio"].item() == pytest.approx((treated - 2 * share) / untreated)


def test_a_shifted_odds_ratio_is_that_of_the_arms_shifted_risks(gaps):
    eligible = gaps.filter("free")
    by_arm = eligible.group_by("a").agg(pl.mean("event"), pl.len(), missing=pl.col("event").is_null().mean()).sort("a")
    # With no predictions, an arm's risk is its total over the number expected in it.
    risks = (by_arm["event"] + 0.2 * by_arm["missing"] * by_arm["a"]) * by_arm["len"] / (eligible.height / 2)
    options = NEAR | {"outcome": "event", "scale": "odds_ratio", "learner": "zero"}
    found = shift_sensitivity(gaps, **options, shifts=[0.2], shifted="treated")
    odds = risks / (1 - risks)
    assert found["ratio"].item() == pytest.approx(odds[1] / odds[0])


def test_a_sequential_shift_by_treatment_adds_the_effect_on_the_leavers_flips(gaps):
    """Everyone's log is whole, so the weighted analysis must move by nearly as much."""
    moves = []
    for method in ("sequential", "weight"):
        found = shift_sensitivity(gaps, **FAR, missing_outcome=method, shifts=[0, 1], shifted="treated")
        moves.append(found["estimate"].diff()[1])
    assert moves[0] == pytest.approx(moves[1] * 80 / 79)  # it centres on the mean of the other 79


def test_a_distal_shift_by_treatment_adds_the_effect_on_the_made_up_outcome(gaps):
    flips = (pl.col("free") * (pl.col("a") - 0.5)).sum().over("id")
    made_up = gaps.with_columns(far=pl.col("far").is_null() * flips).with_columns(pl.col("far") - pl.mean("far"))
    added = dcee(made_up, **FAR | {"learner": "zero"}, moderators="x")
    weighted = dcee(gaps, **FAR, moderators="x", missing_outcome="weight")
    found = shift_sensitivity(gaps, **FAR, moderators="x", shifts=[-0.4], shifted="treated")
    assert_allclose(found["estimate"], weighted.estimates["estimate"] - 0.4 * added.estimates["estimate"])
    influence = (weighted.influence["influence"] - 0.4 * added.influence["influence"]).to_numpy().reshape(-1, 2)
    assert_allclose(found["std_error"], np.linalg.norm(influence, axis=0))


def test_with_equal_shares_missing_only_the_shift_by_treatment_moves_the_estimate(gaps):
    is_kept = pl.int_range(pl.len()).over("free", "a")
    even = gaps.filter(is_kept < 360).with_columns(near=pl.when(is_kept % 4 > 0).then("x"))
    assert np.ptp(shift_sensitivity(even, **NEAR)["estimate"].to_numpy()) < 1e-8
    treated = shift_sensitivity(even, **NEAR, shifts=[0, 1], shifted="treated")["estimate"]
    assert treated[1] - treated[0] == pytest.approx(0.25)


@pytest.mark.parametrize(
    "options",
    [
        NEAR | {"controls": "x"},
        NEAR | ARMS | {"cluster": "team", "level": 0.9},
        NEAR | ACROSS,
        NEAR | {"lag": 1, "between": "untreated", "variance": "small_sample"},
        NEAR | {"learner": "lm", "controls": "x", "repeats": 2},
        NEAR | {"scale": "ratio"} | ARMS,
        NEAR | {"scale": "ratio", "learner": "lm"},
        NEAR | {"scale": "ratio", "outcome": "event"},
        NEAR | {"scale": "odds_ratio", "outcome": "event"},
        FAR | {"variance": "small_sample"},
        FAR | ARMS | {"cluster": "team"},
        FAR | ACROSS,
        FAR | {"missing_outcome": "sequential"},
        FAR | {"scale": "ratio"},
        FAR | {"scale": "odds_ratio", "outcome": "passed"},
    ],
    ids=str,
)
def test_a_refit_at_a_tipping_point_ends_at_no_effect_and_no_nearer_shift_does(gaps, options):
    table = tipping(gaps, **options)
    parts = table["effect"].unique(maintain_order=True).to_list()
    points = table.filter("is_tipping_point")
    assert "treated" in points["shifted"]
    for point in points.iter_rows(named=True):
        shifts = point["shift"] * np.array([1, 0, 0.5, 0.99, -0.5, -0.99])
        if "scale" in options:  # a root on the other side does not count if it takes a mean below zero
            shifts = shifts[(shifts * point["shift"] >= 0) | (shifts > -gaps[options["outcome"]].mean() / 2)]
        refits = shift_sensitivity(gaps, **options, shifts=shifts, shifted=point["shifted"])
        ends = refits[parts.index(point["effect"]) :: len(parts)]["conf_low", "conf_high"].to_numpy()
        assert_allclose(ends[0], [point["conf_low"], point["conf_high"]], atol=1e-9)
        assert np.abs(ends[0]).min() < 1e-7
        assert (np.sign(ends[1:]) == np.sign(ends[1])).all()


def test_with_moderators_the_tipping_point_is_that_of_the_average_effect(gaps):
    moderated = gaps.with_columns(pl.col("x") + 5)
    options = {"moderators": "x", "controls": "x"}
    table = tipping(moderated, **NEAR, **options).filter(shifted="treated")
    average = wcls(moderated, **ROLES, outcome="near", **options, missing_outcome="weight").average()
    assert_allclose(table.filter(shift=0)["estimate", "conf_low"], average["estimate", "conf_low"])
    assert table.filter("is_tipping_point")["conf_low"].item() == pytest.approx(0, abs=1e-9)


def test_a_guarded_interval_has_the_ordinary_tipping_points(gaps):
    guarded = tipping(gaps, **FAR, variance="guarded").filter("is_tipping_point")
    assert guarded.height == 2
    assert_allclose(guarded["conf_low"], 0, atol=1e-9)


@pytest.mark.parametrize("scale", ["difference", "ratio", "odds_ratio"])
@pytest.mark.parametrize("shifted", ["all", "treated"])
def test_default_shifts_keep_each_arms_rate_possible(gaps, scale, shifted):
    for table in (gaps, gaps.with_columns(event=1 - pl.col("event"))):
        rates = table.filter("free").group_by("a").agg(pl.mean("event")).sort("a")["event"].to_numpy()
        rates = rates[1:] if shifted == "treated" else rates
        shifts = shift_sensitivity(table, **NEAR | {"outcome": "event"}, scale=scale, shifted=shifted)["shift"]
        implied = rates[:, None] + shifts.to_numpy()
        # The last default that is possible puts one arm's rate at 0 or at 1.
        assert min(implied.min(), 1 - implied.max()) == pytest.approx(0, abs=1e-8)


def test_default_shifts_keep_a_distal_rate_possible(gaps):
    rate = gaps["passed"].mean()
    shifts = shift_sensitivity(gaps, **FAR | {"outcome": "passed"}, dropout_controls="1")["shift"]
    assert gaps["passed"].std() > rate
    assert 0 <= rate + shifts.min() < 0.06


def test_an_impossible_shift_that_is_asked_for_draws_a_warning(gaps):
    with pytest.warns(DceeWarning, match="A shift of -0.5 gives the missing outcomes a rate outside 0 to 1"):
        assert shift_sensitivity(gaps, **NEAR | {"outcome": "event"}, shifts=[-0.5]).height == 1
    assert tipping(gaps, **NEAR | {"outcome": "event"}, sensitivity=[-0.5, 0.1])["shift"].min() > -0.5


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_an_impossible_root_is_no_tipping_point(gaps, scale):
    few_missing = gaps.with_columns(event=pl.when(pl.col("t") > 1).then(pl.col("near").fill_null(6) + pl.col("a") > 7))
    options = NEAR | {"outcome": "event", "scale": scale}
    assert not tipping(few_missing, **options)["is_tipping_point"].any()
    ends = shift_sensitivity(few_missing, **options, shifts=[0, -3.5], shifted="treated")["conf_low"]
    assert ends[0] > 0 > ends[1]


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_a_shift_that_reaches_no_outcome_has_no_tipping_point(gaps, scale):
    complete = gaps.with_columns(pl.col("near").fill_null(6))
    assert not tipping(complete, **NEAR, scale=scale)["is_tipping_point"].any()
    treated_complete = gaps.with_columns(near=pl.when(a=1).then(pl.col("near").fill_null(7)).otherwise("near"))
    assert tipping(treated_complete, **NEAR, scale=scale).filter("is_tipping_point")["shifted"].to_list() == ["all"]


def test_an_unknown_kind_of_shift_is_refused(gaps):
    with pytest.raises(PlanError, match="shifted must be 'all' or 'treated', not 'untreated'"):
        shift_sensitivity(gaps, **NEAR, shifted="untreated")
