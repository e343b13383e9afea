"""Each lock of a monitored trial is a look, worked out here from the Python functions and SciPy."""

import math

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

from dcee_pipeline import PlanError, StoreError, dcee, wcls
from tests import support
from tests.pipeline.small_trial import lock
from tests.pipeline.staggered_trial import FAR, WITHDRAWALS, day, save, staggered_trial, when_finished, withdrawn
from tests.support import FINAL, failed, warnings_in

MONITORED = {"planned_participants": 30, "monitoring": "obrien_fleming"}
COLUMNS = {"participant": "id", "treatment": "sent", "probability": 0.5, "eligible": None, "decision": None}
REPEATED = ("repeated_estimate", "repeated_low", "repeated_high")


def look(trial, name, as_of, **sections):
    """The tables that a lock would have, without its report."""
    with trial.run(as_of, **sections) as run:
        run.lock = name
        return support.version_tables(run)


def first_boundary(alpha, fraction):
    return stats.norm.isf(2 - 2 * stats.norm.cdf(stats.norm.isf(alpha / 4) / math.sqrt(fraction)))


def test_a_look_uses_the_finished_and_shares_alpha_among_the_primary_effects(trial):
    people, log = staggered_trial(trial)
    save(trial, withdrawn(withdrawn(people, "P02", day(4)), "P17", day(18)))
    trial.edit(MONITORED | WITHDRAWALS | {"analyses.far": FAR | {"primary": True}, "analyses.other": FAR})
    tables = look(trial, "half", when_finished(15))
    rows = log.filter(pl.col("id") < "P15", (pl.col("id") != "P02") | (pl.col("at") < day(5)))
    with_scores = rows.filter(pl.col("id") != "P02").join(people, "id", maintain_order="left")
    fits = {
        "near": wcls(rows, outcome="y", **COLUMNS),
        "far": dcee(with_scores, outcome="score", learner="zero", cross_fit=False, **COLUMNS),
    }
    assert tables["looks"]["analysis"].to_list() == list(fits)
    boundary = first_boundary(0.025, 0.5)
    for row, fit in zip(tables["looks"].to_dicts(), fits.values(), strict=True):
        estimate, error, df, p_value = fit.estimates.select("estimate", "std_error", "df", "p_value").row(0)
        reach = stats.t.isf(stats.norm.sf(boundary), df) * error
        expected = {"look": 1, "participants": 15, "fraction": 0.5, "boundary": boundary, "p_value": p_value}
        expected |= {"estimate": estimate, "conf_low": estimate - reach, "conf_high": estimate + reach}
        assert {key: row[key] for key in expected} == pytest.approx(expected)
        assert (row["label"], row["crossed"], row["final"]) == ("half", abs(estimate) > reach, False)
        headline = tables["averages"].filter(analysis=row["analysis"]).select(REPEATED).row(0)
        assert headline == (row["estimate"], row["conf_low"], row["conf_high"])
    assert tables["averages"].filter(analysis="other").select(REPEATED).row(0) == (None, None, None)


@pytest.mark.system
def test_looks_from_the_first_to_the_last(trial):
    _, log = staggered_trial(trial, effect=0.6)
    trial.edit(MONITORED)
    early = lock(trial, "early", day(3))
    assert early.table("looks").is_empty()
    assert "from the 0 who have finished" in failed({"checks": early.table("checks")}, "lock_is_a_look")["message"]
    first = lock(trial, "first", when_finished(15)).table("looks")
    z = stats.norm.isf(first["p_value"][0] / 2)
    assert first["conditional_power"][0] == pytest.approx(stats.norm.cdf((z / 0.5**0.5 - 1.9686) / 0.5**0.5), abs=1e-4)

    # Later data, and a correction of earlier data, leave it as it was.
    save(trial, log=log.with_columns(y=pl.col("y") + pl.col("x") / 2))
    between = trial.tables(when_finished(22))
    assert_frame_equal(between["looks"], first)
    assert between["averages"]["repeated_low"][0] is None and between["averages"]["anytime_low"][0] is not None
    assert trial.tables(when_finished(10))["looks"].is_empty()
    with pytest.raises(StoreError, match=r"before the look 'first'.*order of time"):
        lock(trial, "backdated", when_finished(14))
    again = look(trial, "again", f"{when_finished(15)} 06:00")
    assert_frame_equal(again["looks"], first)
    assert "No more participants" in failed(again, "lock_is_a_look")["message"]

    # The headline of a complete trial allows for the looks, even before the last lock.
    unlocked = trial.tables(FINAL)
    assert_frame_equal(unlocked["looks"], first)
    looks = lock(trial, "last", FINAL).table("looks")
    assert_frame_equal(looks.head(1), first)
    assert looks["boundary"].to_list() == pytest.approx([2.96259, 1.9686], abs=1e-4)
    assert looks.select("look", "final", "crossed", "conditional_power").row(1) == (2, True, True, None)
    after = look(trial, "corrected", "2026-12-02")
    assert_frame_equal(after["looks"], looks)
    assert "has spent all" in failed(after, "lock_is_a_look")["message"]
    for tables in (unlocked, after):
        assert tables["averages"].select(REPEATED).row(0) == looks.select("estimate", "conf_low", "conf_high").row(1)


def test_a_changed_plan_is_flagged_and_the_close_spends_what_is_left(trial):
    staggered_trial(trial)
    first = lock(trial, "first", when_finished(12), planned_participants=40, monitoring="pocock").table("looks")
    trial.edit({"labels": {"y": "Steps"}, "not_enrolled": {"declined": 3}, "closed": day(60)})
    assert "plan_unchanged" not in warnings_in(trial.tables(when_finished(20)))
    trial.edit({"analyses.near.controls": "x", "exclude": {"P01": "a tester"}, "planned_participants": 50})
    assert "'first'" in failed(trial.tables(when_finished(20)), "plan_unchanged")["message"]
    last = look(trial, "last", FINAL)["looks"].row(1, named=True)
    assert set(last["plan_changes"].split(", ")) == {"analyses.near.controls", "exclude", "planned_participants"}
    assert (last["participants"], last["fraction"], last["final"]) == (29, 29 / 50, True)

    # The controls have changed, so the correlation with the first look is unknown, and none is assumed.
    left = 0.05 - 2 * stats.norm.sf(first["boundary"][0])
    assert (last["correlation"], last["boundary"]) == (None, pytest.approx(stats.norm.isf(left / 2)))


def test_each_arm_of_a_ratio_effect_has_its_share(trial):
    _, log = staggered_trial(trial)
    arm = (
        pl.when(pl.col("sent") == 0).then(pl.lit("none")).when(pl.col("x") > 0).then(pl.lit("a")).otherwise(pl.lit("b"))
    )
    save(trial, log=log.with_columns(sent=arm, y=(pl.col("y") > 0).cast(int)))
    trial.edit({"sources.decisions.probability": None, "sources.decisions.arms": {"none": 0.5, "a": 0.25, "b": 0.25}})
    looks = look(trial.edit(MONITORED | {"analyses.near.scale": "ratio"}), "first", when_finished(21))["looks"]
    assert looks["effect"].n_unique() == 2
    assert looks["boundary"].to_list() == pytest.approx([first_boundary(0.025, 0.7)] * 2)


@pytest.mark.parametrize(
    "analysis",
    [
        {"kind": "mediation", "outcome": "final", "mediator": "y"},
        {"kind": "effect_size", "outcome": "y", "span": 0},
        {"outcome": "final", "variance": "guarded"},
        {"kind": "proximal", "outcome": "y", "lag": 1, "moderators": "x"},
        {"outcome": "final", "controls": "x", "variance": "jackknife", "learner": "lm", "cross_fit": False},
    ],
    ids=lambda analysis: analysis.get("kind", "distal"),
)
def test_any_primary_analysis_can_be_looked_at(trial, analysis):
    staggered_trial(trial, size=40)
    trial.edit(MONITORED | {"planned_participants": 40, "analyses": {"main": analysis | {"primary": True}}})
    looks = look(trial, "first", when_finished(30))["looks"]
    assert looks.height and looks["boundary"].to_list() == pytest.approx(
        [first_boundary(0.05 / looks.height, 0.75)] * looks.height
    )
    assert looks.select(((pl.col("conf_low") > 0) | (pl.col("conf_high") < 0)) == pl.col("crossed")).to_series().all()


def test_a_look_with_no_follow_up_warns_while_logs_are_growing(trial):
    staggered_trial(trial)
    trial.edit(MONITORED | {"follow_up": None})
    assert failed(look(trial, "first", day(20)), "follow_up_declared")["count"] == 7
    assert "follow_up_declared" not in warnings_in(look(trial, "last", FINAL))


def test_an_outcome_that_has_not_varied_gives_no_look(trial):
    _, log = staggered_trial(trial)
    save(trial, log=log.with_columns(y=pl.when(pl.col("id") < "P15").then(0).otherwise("y")))
    tables = look(trial.edit(MONITORED), "first", when_finished(15))
    assert tables["looks"].is_empty()
    assert "cannot be estimated yet" in failed(tables, "lock_is_a_look")["message"]


def test_a_blinded_lock_is_no_look(trial):
    staggered_trial(trial)
    assert look(trial.edit(MONITORED), "first", when_finished(15), blinded=True)["looks"].is_empty()


@pytest.mark.parametrize("lacking", ["planned_participants", "analyses.near.primary"])
def test_monitoring_needs_a_planned_size_and_a_primary_analysis(trial, lacking):
    staggered_trial(trial)
    with pytest.raises(PlanError, match=lacking.rpartition(".")[2]):
        trial.edit(MONITORED).edit({lacking: None}).tables()
