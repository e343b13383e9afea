"""The store of release f3b4d00 stays usable. It has two formal looks, an erasure, and a version made after that."""

import shutil

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dcee_pipeline import open_version
from tests.release.monitored_trial import ERASED, MONITORED, run_until_after_the_erasure, take_the_last_look
from tests.support import Trial, dcee

# The tables that hold results. Those that describe the sample have since been corrected, for a look.
RESULTS = (
    *("estimates", "averages", "control_estimates", "looks", "leaving", "person_effects", "heterogeneity"),
    *("influence", "nuisance", "outcomes", "decision_points", "participants", "baseline", "dropout"),
)


@pytest.fixture
def released(tmp_path):
    trial = Trial.copy_of(MONITORED / "study", tmp_path / "released")
    shutil.copytree(MONITORED / "store", trial.store.folder)
    return trial


def assert_same_results(computed, stored):
    assert_frame_equal(computed.select(stored.columns), stored, rel_tol=1e-8, abs_tol=1e-12)


def blanked(table, columns, condition):
    return table.with_columns(pl.when(~condition).then(columns).name.keep())


def without_corrections(version, name):
    """A table, less the results that have been corrected since the release."""
    table = version.table(name)
    if "analysis" in table:
        table = table.filter(pl.col("analysis") != "first_prompt")
    # The release counted participants in a proximal effect's anytime-valid interval.
    if name in ("estimates", "averages"):
        table = blanked(table, pl.col("anytime_low", "anytime_high"), pl.col("analysis").is_in(["near", "persons"]))
    # It correlated looks by those who had finished, and some of them lack the outcome of `far`.
    is_far = pl.col("analysis") == "far"
    if name == "looks":
        from_boundary = pl.col("boundary", "conf_low", "conf_high", "conditional_power")
        table = blanked(table, from_boundary, is_far & (pl.col("look") == 2))
    if name == "averages" and version.lock == "second":
        table = blanked(table, pl.col("repeated_low", "repeated_high"), is_far)
    return table


def test_it_opens_whole(released):
    versions = released.store.versions()
    assert [version.damaged_files() for version in versions] == [[], [], []]
    assert [version.lock for version in versions] == ["first", "second", None]
    assert [ERASED in version.table("outcomes")["participant"] for version in versions] == [False] * 3

    first = open_version(released.study, "first")
    assert first.table("participants").filter(status="pending").height == 13
    assert first.table("looks")["estimate"].round(3).to_list() == [0.730, -0.188]


@pytest.mark.system
def test_it_is_recomputed_except_for_the_lock_whose_files_were_erased(released):
    lines = dcee("verify", released.study, "--all").stdout.splitlines()
    assert ["every table matches" in line for line in lines if line.startswith("Version")] == [True, False, True]
    assert any("an erasure removed the kept copies" in line for line in lines)


@pytest.mark.system
def test_its_next_look_is_the_one_that_the_release_would_have_taken(released, no_reports):
    assert_same_results(take_the_last_look(released), pl.read_parquet(MONITORED / "last_look.parquet"))


@pytest.mark.system
def test_the_manuscript_of_its_first_look_has_the_repeated_interval(released, tmp_path):
    dcee("manuscript", released.study, "--from-version", "first", "--output", tmp_path / "paper")
    look = open_version(released.study, "first").table("looks").row(0, named=True)
    text = "".join(path.read_text() for path in (tmp_path / "paper").glob("*.tex"))
    for column in ("estimate", "conf_low", "conf_high"):
        assert f"{look[column]:.2f}" in text or f"{look[column]:.3f}" in text


@pytest.mark.system
def test_another_participant_can_be_erased_from_it(released):
    looks = released.store.version().table("looks")
    released.edit({"exclude.3": "withdrew consent"})
    dcee("erase", released.saved(), "3", "--yes")
    for version in released.store.versions():
        assert version.damaged_files() == []
        assert "3" not in version.table("decision_points")["participant"]
    assert_frame_equal(released.store.version().table("looks"), looks)


@pytest.mark.system
def test_the_same_commands_give_the_same_results_today(released, tmp_path, no_reports):
    today = run_until_after_the_erasure(tmp_path / "today")
    for computed, stored in zip(today.store.versions(), released.store.versions(), strict=True):
        for name in RESULTS:
            assert_same_results(without_corrections(computed, name), without_corrections(stored, name))

        # The release counted those who were never eligible in the N and the degrees of freedom.
        now, then = (version.table("estimates").filter(analysis="first_prompt") for version in (computed, stored))
        eligible = stored.table("flow").filter(analysis="first_prompt", step="analysed")["participants"].item()
        assert now["participants"].item() == eligible < then["participants"].item()
        assert now["df"].item() == eligible - 2
        assert_same_results(now, then.select("estimate", "std_error"))
