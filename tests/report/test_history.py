"""The history over versions, blinding and damage."""

import shutil

import pytest

from dcee_pipeline.report import write_report
from dcee_pipeline.store.version import Version
from dcee_pipeline.study.plan import Study
from tests.report.reading import Report
from tests.report.studies import simulate


@pytest.mark.system
def test_the_history_plot_draws_each_versions_estimate_and_intervals(walk_reports):
    report, name = walk_reports["final"], "marginal_history"
    rows = [walk_reports[which].version.table("averages").row(0, named=True) for which in ("interim", "final")]
    assert report.y_values(name, report.dots(name)) == pytest.approx([row["estimate"] for row in rows], abs=0.5)
    for label, kind in (("Anytime-valid interval", "anytime"), ("Ordinary interval", "conf")):
        for (_, low, _, high), row in zip(report.marks(name, label), rows, strict=True):
            ends = [row[f"{kind}_low"], row[f"{kind}_high"]]
            assert report.y_values(name, [low, high]) == pytest.approx(ends, abs=0.5)
    assert {"Unblinded", "Plan changed"} <= set(report.plot_text(name))


def test_changes_of_plan_and_unblinding_show(walk_reports):
    report = walk_reports["final"]
    assert [row[3] for row in report.table("Versions")] == ["", "Blinded", "Unblinded", "Changed: exclude"]
    assert ["exclude.u19", "–", "withdrew"] in report.table("Changes to the plan")
    assert "1 participant went from finished to excluded." in report.sections["history"]
    assert "This version was unblinded." in walk_reports["interim"].sections["warnings"]
    before, now = (walk_reports[which].tables("Estimates")[0][0] for which in ("interim", "final"))
    assert report.table("Average effects")[0][1:3] == [f"{row[1]} ({row[3]})" for row in (before, now)]


def test_a_blinded_version_shows_no_effect_even_from_earlier_versions(walk_reports):
    report = walk_reports["blinded_again"]
    assert "This version is blinded." in report.sections["results"]
    # The probability varies, so the rate of treatment is hidden too.
    assert report.plot_files == ["eligibility.svg", "enrolment.svg", "steps_coverage.svg"]
    assert report.html.count("<img") == 3
    assert not report.verdicts and not report.tables("Estimates") and not report.tables("Average effects")
    for earlier in ("interim", "final"):
        for row in (row for table in walk_reports[earlier].tables("Estimates") for row in table):
            assert row[3] not in report.html


def test_damaged_versions_are_skipped_and_named(walk_reports, tmp_path):
    originals = [walk_reports[which].version for which in ("first_week", "blinded", "interim", "final")]
    *earlier, version = (
        Version(shutil.copytree(one.folder, tmp_path / one.folder.name), one.number) for one in originals
    )
    (earlier[0].folder / "manifest.json").write_text("{")
    (earlier[2].folder / "averages.arrow").write_bytes(b"")
    write_report(version, Study.model_validate(version.manifest["plan"]), earlier, None)
    report = Report(version)
    assert "cannot be read: version 1, 3." in report.sections["warnings"]
    assert [row[0] for row in report.table("Versions")] == ["2", "4"]
    assert len(report.dots("marginal_history")) == 1


@pytest.mark.system
def test_estimates_of_another_outcome_do_not_share_the_history_plot(trial):
    simulate(trial, 12, 2, 3).publish()
    report = Report(trial.publish(outcomes={"score": {"column": "mood", "aggregate": "mean"}}).version)
    assert len(report.dots("main_history")) == 1
    assert "Left out: 1 version in which it had another outcome." in report.sections["history"]
    assert report.table("Average effects")[0][0] == "main (its outcome changed)"
    assert "12 outcomes changed after being final." in report.sections["warnings"]


@pytest.mark.system
def test_hundreds_of_versions_stay_short_and_keep_the_unblinding(walk_reports, tmp_path):
    blinded, interim = walk_reports["blinded"].version, walk_reports["interim"].version
    earlier = [Version((blinded if number < 100 else interim).folder, number) for number in range(1, 300)]
    version = Version(shutil.copytree(interim.folder, tmp_path / "version"), 300)
    write_report(version, Study.model_validate(version.manifest["plan"]), earlier, None)
    report = Report(version)
    assert [int(row[0]) for row in report.table("Versions")] == [1, 100, *range(291, 301)]
    assert len(report.dots("marginal_history")) == 201
