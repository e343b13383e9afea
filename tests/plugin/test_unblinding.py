"""One blinded plan serves the trial team, and the independent statistician in a store of their own."""

from types import SimpleNamespace

import dagster as dg
import pytest

from assets_defs import DceeStudy, build_definitions
from dcee_pipeline import PlanError, open_version
from dcee_pipeline.store.store import Store
from tests.pipeline.small_trial import small_trial
from tests.plugin.test_platform_life import failure, materialize_all
from tests.support import dcee


@pytest.fixture
def blinded(trial, no_reports):
    small_trial(trial).saved(blinded=True)
    return trial


@pytest.mark.system
def test_the_closed_analysis_stays_in_its_own_store(blinded, tmp_path):
    closed, bucket = tmp_path / "closed", tmp_path / "bucket"
    expected = blinded.tables(store=tmp_path / "open", blinded=False)["estimates"]
    blinded.saved(blinded=True, copy_to=bucket.as_uri())
    assert "These results are unblinded" in dcee("lock", blinded.study, "look", "--unblind", "--store", closed).stdout
    version = open_version(closed, "look")
    assert version.table("estimates").equals(expected) and version.manifest["unblinded"] and Store(closed).is_unblinded
    assert "every table matches" in dcee("verify", blinded.study, "--store", closed, "--strict").stdout
    assert "Add --unblind" in dcee("run", blinded.study, "--store", closed, status=1).stderr
    dcee("erase", blinded.saved(exclude={"P01": "withdrew"}), "P01", "--yes", "--store", closed)
    assert not bucket.exists() and not blinded.store.folder.exists()


def test_the_blinded_store_cannot_be_unblinded(blinded, tmp_path):
    blinded.publish(store=tmp_path / "team")
    for store in ([], ["--store", blinded.store.folder / "inside"], ["--store", tmp_path / "team"]):
        assert "is the study's blinded store" in dcee("run", blinded.study, "--unblind", *store, status=1).stderr
    assert not Store(tmp_path / "team").is_unblinded and not list(tmp_path.rglob("estimates.parquet"))


def test_the_same_holds_in_dagster(blinded, tmp_path):
    with pytest.raises(PlanError, match="'store' of its own"):
        build_definitions(blinded.study, unblind=True)
    blinded.publish(store=tmp_path / "team")
    refused = materialize_all(build_definitions(blinded.study, store=tmp_path / "team", unblind=True))
    assert "is the study's blinded store" in failure(refused).message
    component = DceeStudy(study=str(blinded.study), store=str(tmp_path / "closed"), unblind=True)
    assert materialize_all(component.build_defs(SimpleNamespace(path=tmp_path))).success
    assert open_version(tmp_path / "closed").table("estimates").height == 1


def test_blinding_after_an_open_run_warns_and_diff_shows_no_estimate(blinded):
    blinded.publish(blinded=False)
    blinded.publish(exclude={"P01": "left"})
    assert "m: Intercept" in dcee("diff", blinded.study).stdout
    result = materialize_all(build_definitions(blinded.saved(blinded=True)))
    (warning,) = [check for check in result.get_asset_check_evaluations() if check.check_name == "no_open_versions"]
    assert not warning.passed and "wipe the study's assets" in warning.description
    (message,) = open_version(blinded.study).table("checks").filter(check="no_open_versions")["message"]
    assert "versions 1, 2 hold" in message and "Dagster's history" in message
    for pair in ((1, 2), (2, 3), (3, 2)):
        assert "Intercept" not in dcee("diff", blinded.study, *pair).stdout


def test_export_withholds_an_open_versions_results_while_the_study_is_blinded(blinded, tmp_path):
    blinded.publish(blinded=False)
    assert "Intercept" in dcee("export", blinded.study, "estimate_history").stdout
    study = blinded.saved(blinded=True)
    assert "The study is blinded" in dcee("export", study, "estimates", status=1).stderr
    blinded.publish()
    history = dcee("export", study, "estimate_history")
    assert len(history.stdout.splitlines()) == 1 and "estimates of version 1 are left out" in history.stderr
    for table in ("averages", "arm_means", "dropout", "checks"):
        output = tmp_path / "table.csv"
        dcee("export", study, table, "--from-version", 1, "--output", output, status=1)
        assert not output.exists()
    assert "P01" in dcee("export", study, "participants", "--from-version", 1).stdout
    assert "Keep them from the trial team" in dcee("export", study, "decision_points").stderr

    dcee("run", study, "--unblind", "--store", tmp_path / "closed")
    assert "Intercept" in dcee("export", study, "estimate_history", "--store", tmp_path / "closed").stdout
    study.write_text("sources: [")
    assert "Intercept" not in dcee("export", study, "estimate_history").stdout


@pytest.mark.system
def test_dagster_shows_the_same_whether_treatment_helps_or_harms(blinded, tmp_path):
    """Flipping every treatment flips each effect: on the outcome, on leaving, and on a later covariate."""

    def shown(flipped):
        rows = ["id,t,a,y,mood"]
        for one in range(60):
            sent = [(one * 37 + 11) >> t & 1 for t in range(6)]
            for t, now in enumerate(sent):
                outcome = "" if sum(sent) > 3 else 100 * sum(sent[: t + 1]) + one % 7
                rows.append(f"P{one},{t + 1},{now ^ flipped},{outcome},{10 * sum(sent[:t]) + one % 3}")
        blinded.write("log.csv", *rows)
        blinded.plan["analyses"] = {"m": {"outcome": "o", "moderators": "mood", "controls": "mood", "curve": "mood"}}
        blinded.saved()
        result = materialize_all(build_definitions(blinded.study, store=tmp_path / "store"))
        assert result.success
        Store(tmp_path / "store").folder.rename(tmp_path / f"store {flipped}")
        made = [event.materialization for event in result.get_asset_materialization_events()]
        checks = result.get_asset_check_evaluations()
        assert not [check for check in checks if not check.passed and "unrelated" in check.check_name]
        return [dg.serialize_value([one.description, dict(one.metadata)]) for one in (*made, *checks)]

    assert shown(flipped=0) == shown(flipped=1)
