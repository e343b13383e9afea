"""What was written against a release keeps working. The files of tests/data/release-* are never edited."""

import re
import shutil
from datetime import date

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dcee_pipeline import open_version
from dcee_pipeline.simulation.demo_trial import true_effects, write_trial
from tests.release.monitored_trial import MONITORED
from tests.release.surface import EVERY_KIND, RELEASE, surface
from tests.support import FINAL, WALK, Trial, assert_expected, dcee

# Keys that a kind only ever took at their defaults. They have left the schema, and a plan that has them still runs.
UNLISTED = re.compile(
    r"study file: analyses\.NAME("
    r"\(mediation\)\.(scale|steps|probability_controls|mu0|mu1)"
    r"|\(discovery\)\.(moderators|scale|steps|probability_controls)"
    r"|\(effect_size\)\.moderators) "
)


def test_nothing_released_is_gone_and_no_default_has_changed(tmp_path):
    recorded = {line for path in RELEASE.parent.glob("release-*/surface.txt") for line in path.read_text().splitlines()}
    assert len(recorded) > 3_000
    assert sorted(fact for fact in recorded - surface(tmp_path) if not UNLISTED.match(fact)) == []


def test_the_released_walk_study_runs_unchanged(walk, no_reports):
    shutil.copyfile(RELEASE / "walk.yaml", walk.study)
    dcee("run", walk.study, "--as-of", FINAL)
    assert_expected(open_version(walk.study).table, WALK / "expected" / "final")


@pytest.mark.system
def test_a_store_of_33edcd3_opens_whole_is_recomputed_and_takes_new_versions(tmp_path):
    trial = Trial.copy_of(EVERY_KIND, tmp_path / "trial")
    shutil.copytree(EVERY_KIND.parent / "store", trial.store.folder)
    assert [version.damaged_files() for version in trial.store.versions()] == [[], []]
    assert open_version(trial.study, 1).table("estimates").is_empty()  # it was blinded
    released = open_version(trial.study, "final").table("averages")
    assert released.filter(analysis="far")["estimate"].round(3).to_list() == [0.597]
    assert "every table matches" in dcee("verify", trial.study).stdout
    assert trial.publish(exclude={}).version.number == 3


@pytest.mark.system
def test_the_released_demo_study_runs_unchanged(tmp_path, no_reports):
    write_trial(tmp_path, date(2026, 12, 1))
    study = shutil.copyfile(RELEASE / "demo.yaml", tmp_path / "study.yaml")
    assert "Warning" not in dcee("run", study, "--as-of", FINAL).stderr
    estimates = open_version(study).table("estimates")
    # The distal effects are within three standard errors of zero too, so the truth alone could not fail them.
    released = pl.read_csv(MONITORED / "demo_estimates.csv")
    assert_frame_equal(estimates.select(released.columns), released, rel_tol=1e-6, abs_tol=0)
    for row in estimates.to_dicts():
        assert row["estimate"] == pytest.approx(true_effects()[row["analysis"], row["term"]], abs=3 * row["std_error"])
