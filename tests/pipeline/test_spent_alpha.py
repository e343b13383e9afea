"""The alpha that looks have spent stays spent, whatever becomes of the plan or the data. SciPy gives the boundaries."""

import math
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import optimize, stats

from dcee_pipeline import StoreError
from dcee_pipeline.pipeline.earlier_looks import EarlierLooks
from dcee_pipeline.pipeline.publish_step import publish_run
from dcee_pipeline.pipeline.run_start import publishing_run
from dcee_pipeline.pipeline.verification import differing_tables
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.content.results.look_sentences import looks_sentence
from dcee_pipeline.report.content.results.looks_section import formal_looks
from dcee_pipeline.store.ledger_files import read_ledger
from dcee_pipeline.store.store import Store
from dcee_pipeline.study.study_file import load_study
from tests.pipeline.small_trial import lock
from tests.pipeline.spent_alpha import false_crossing
from tests.pipeline.staggered_trial import FAR, day, save, staggered_trial, when_finished
from tests.pipeline.test_formal_looks import look
from tests.release.monitored_trial import MONITORED
from tests.support import FINAL, failed, warnings_in

pytestmark = pytest.mark.usefixtures("no_reports")

POCOCK = {"planned_participants": 30, "monitoring": "pocock"}
NEAR = {"kind": "proximal", "outcome": "y", "primary": True}
AT_FIRST = 0.05 * math.log(1 + (math.e - 1) * 12 / 30)


def z_for(alpha):
    return stats.norm.isf(alpha / 2)


def second_boundary(first, correlation, alpha=0.05):
    both = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]])
    z = optimize.brentq(lambda z: both.cdf([first, z], lower_limit=[-first, -z]) - (1 - alpha), 1, 5)
    return pytest.approx(z, abs=0.002)


def spent(trial):
    return EarlierLooks.of(read_ledger(trial.store)).alpha_spent


def study_file(trial):
    return load_study(trial.saved())


def supersede(trial, name, superseded):
    with publishing_run(study_file(trial), trial.store, lock=name, supersedes=superseded) as run:
        return publish_run(run).version


def card(trial, version, name="near"):
    published = Published(version, study_file(trial).study)
    return looks_sentence(published, published.results[name])


@pytest.fixture
def looked_at(trial):
    """A trial of 30, whose first look was at 12."""
    staggered_trial(trial)
    lock(trial.edit(POCOCK), "first", when_finished(12))
    return trial


def test_a_renamed_analysis_and_outcome_go_on_with_their_looks(looked_at):
    looked_at.edit({"proximal_outcomes": {"mood": {"column": "y"}}, "analyses": {"main": NEAR | {"outcome": "mood"}}})
    version = lock(looked_at, "last", FINAL)
    looks = version.table("looks")
    assert looks.select("analysis", "look", "plan_changes").rows() == [("near", 1, None), ("main", 2, None)]
    assert looks["boundary"][1] == second_boundary(z_for(AT_FIRST), math.sqrt(12 / 30))
    assert spent(looked_at) == pytest.approx(0.05)
    [(table, _)] = formal_looks(Published(version, study_file(looked_at).study))
    assert len(table.rows) == 2


def test_other_primaries_get_only_what_is_left(looked_at):
    far = FAR | {"primary": True}
    swapped = look(looked_at, "last", FINAL, analyses={"near": far})["looks"]
    assert swapped["boundary"][1] == pytest.approx(z_for(0.05 - AT_FIRST))

    # The first look spent more than the half that is now its analysis's share.
    added = look(looked_at, "last", FINAL, analyses={"near": NEAR, "far": far})["looks"]
    assert added["boundary"][1:].to_list() == [math.inf, pytest.approx(z_for(0.05 - AT_FIRST))]

    stricter = look(looked_at, "last", FINAL, analyses={"near": NEAR | {"level": 0.99}})["looks"]
    assert stricter.select("boundary", "alpha", "crossed").row(1) == (math.inf, 0, False)


def test_a_dropped_primary_keeps_what_it_spent_and_its_table(trial):
    staggered_trial(trial)
    lock(trial.edit(POCOCK | {"analyses.far": FAR | {"primary": True}}), "first", when_finished(12))
    version = lock(trial.edit({"analyses.far": None}), "last", FINAL)
    expected = second_boundary(z_for(AT_FIRST / 2), math.sqrt(12 / 30), alpha=0.05 - AT_FIRST / 2)
    assert version.table("looks")["boundary"][2] == expected
    stems = [plot.name for _, plot in formal_looks(Published(version, study_file(trial).study))]
    assert stems == ["near_looks", "far_looks_until_1"]

    # After the final look, nothing is left for another primary.
    averages = trial.tables(FINAL, analyses={"renamed": NEAR, "far": FAR | {"primary": True}})["averages"]
    assert averages["repeated_low"].to_list() == [version.table("looks")["conf_low"][2], None]


def test_deleting_monitoring_keeps_the_looks_and_their_cost(looked_at):
    monitored = looked_at.tables(FINAL)
    tables = look(looked_at.edit({"monitoring": None, "planned_participants": None}), "last", FINAL)
    assert_frame_equal(tables["looks"], monitored["looks"])
    assert tables["averages"]["repeated_low"][0] == pytest.approx(monitored["averages"]["repeated_low"][0])
    assert "stays spent" in failed(tables, "plan_unchanged")["message"]
    assert "no longer has 'monitoring'" in failed(tables, "lock_is_a_look")["message"]


def test_looks_are_correlated_by_the_participants_that_both_analysed(trial):
    people, _ = staggered_trial(trial)
    save(trial, people.with_columns(score=pl.when(pl.col("id") >= "P04").then("score")))
    lock(trial.edit(POCOCK | {"analyses": {"far": FAR | {"primary": True}}}), "first", when_finished(24))
    for excluded, analysed, shared in ((0, 26, 20), (4, 22, 16), (8, 18, 12)):
        exclude = {f"P{number:02}": "audit" for number in range(4, 4 + excluded)}
        looks = look(trial, "last", FINAL, closed=day(60), exclude=exclude)["looks"]
        assert looks["analysed"].to_list() == [20, analysed]
        assert looks["boundary"][1] == second_boundary(looks["boundary"][0], shared / math.sqrt(20 * analysed))


def test_a_look_far_beyond_the_present_and_the_logs_is_refused(trial):
    _, log = staggered_trial(trial)
    trial.edit(POCOCK | {"planned_participants": 60})
    with pytest.raises(StoreError, match=r"dated 2262-02-20.*no alpha was spent"):
        lock(trial, "slip", "2262-02-20")
    assert not read_ledger(trial.store).locks
    assert lock(trial, "soon", datetime.now(UTC) + timedelta(days=7)).table("looks").height == 1

    # A rehearsal's logs may be dated far ahead too.
    people = pl.read_csv(trial.folder / "people.csv").with_columns(pl.col("start").str.replace("2026", "2126"))
    save(trial, people, log.with_columns(pl.col("at").str.replace("2026", "2126")))
    assert lock(trial, "rehearsal", "2126-03-01", closed="2126-03-01").table("looks").height == 2


@pytest.mark.system
def test_a_superseding_lock_takes_the_same_look_and_spends_nothing_more(looked_at):
    trial = looked_at
    lock(trial, "no-look", f"{when_finished(12)} 06:00")
    before = lock(trial, "last", FINAL).table("looks")
    total = spent(trial)
    log = pl.read_csv(trial.folder / "log.csv")
    save(trial, log=log.with_columns(y=pl.col("y") + pl.col("sent")))

    assert supersede(trial, "still-no-look", "no-look").table("looks")["label"].to_list() == ["first"]
    assert supersede(trial, "first-again", "first").table("looks")["label"].to_list() == ["first-again"]
    # An analysis that has changed cannot take the look's place, but one that has only been renamed can.
    changed = supersede(trial.edit({"analyses.near.controls": "x"}), "changed", "last")
    assert changed.table("looks")["label"].to_list() == ["first-again", "last"]
    version = supersede(trial.edit({"analyses": {"main": NEAR}}), "last-again", "changed")

    after = version.table("looks")
    assert after["label"].to_list() == ["first-again", "last-again"]
    same = ["look", "participants", "fraction", "boundary", "alpha", "final", "as_of"]
    assert after.select(same).equals(before.select(same))
    assert after["estimate"].to_list() == pytest.approx((before["estimate"] + 1).to_list())
    assert version.table("averages")["repeated_low"][0] == after["conf_low"][1]
    assert spent(trial) == total
    assert_frame_equal(trial.tables(FINAL)["looks"], after)
    assert differing_tables(trial.study, trial.store, version) == ([], "")


def test_a_superseding_lock_adds_no_primary_to_the_look(trial):
    staggered_trial(trial)
    lock(trial.edit(POCOCK), "last", FINAL)
    version = supersede(trial.edit({"analyses.far": FAR | {"primary": True}}), "again", "last")
    assert version.table("looks").select("analysis", "label").rows() == [("near", "again")]
    assert version.table("averages")["repeated_estimate"].is_null().to_list() == [False, True]
    assert_frame_equal(trial.tables(FINAL)["averages"], version.table("averages"))


def test_the_looks_of_an_earlier_release_have_spent_what_their_function_allowed():
    looks = EarlierLooks.of(read_ledger(Store.of(MONITORED / "study/study.yaml", MONITORED / "store")))
    of_each_effect = 4 * stats.norm.sf(stats.norm.isf(0.025 / 4) / math.sqrt(looks.last["fraction"]))
    assert looks.alpha_spent == pytest.approx(2 * of_each_effect, rel=1e-6)


def test_a_card_says_what_happened_at_its_own_look(trial):
    _, log = staggered_trial(trial, effect=-2)
    first = lock(trial.edit(POCOCK), "first", when_finished(12))
    text = card(trial, first)
    assert text.startswith("This is look 1 (“first”), and its boundary was crossed, by the estimated decrease.")
    assert "%, if the estimated decrease is the truth." in text
    assert text.endswith("The last look is still to be taken, with 30 participants finished or at the close.")
    save(trial, log=log.with_columns(y=pl.col("y") + 2 * pl.col("sent")))
    with trial.run(FINAL) as run:
        assert "The trial is over, but the last look is still to be taken" in card(trial, publish_run(run).version)
    assert card(trial, lock(trial, "last", FINAL)) == (
        "This is look 2 (“last”), the last, and its boundary was not crossed. A boundary was first crossed at look 1 "
        "(“first”)."
    )


def test_a_store_that_was_blinded_lacks_the_looks_of_the_committee(trial):
    staggered_trial(trial)
    assert "looks_in_this_store" not in warnings_in(look(trial.edit(POCOCK), "last", FINAL))
    lock(trial, "blind", when_finished(12), blinded=True)
    trial.edit({"blinded": None})
    assert "committee's store" in failed(look(trial, "last", FINAL), "looks_in_this_store")["remedy"]
    assert "looks_in_this_store" in warnings_in(look(trial, "last", FINAL, monitoring=None))


def test_excluding_participants_of_the_first_look_before_the_third_spends_no_more_than_alpha(trial, no_reports):
    staggered_trial(trial)
    trial.edit({"planned_participants": 24, "monitoring": "pocock"})
    lock(trial, "first", when_finished(10))
    lock(trial, "second", when_finished(20))
    excluded = {f"P{number:02}": "ineligible" for number in range(5)}
    looks = lock(trial, "last", when_finished(30), exclude=excluded).table("looks")
    samples = (frozenset(range(10)), frozenset(range(20)), frozenset(range(5, 30)))
    assert 0.045 < false_crossing(samples, tuple(looks["boundary"])) <= 0.05
