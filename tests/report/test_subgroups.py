"""Subgroups in the report and the manuscript, after a lock, at a look and after an erasure."""

import pytest

from tests.pipeline.small_trial import files_with, lock
from tests.pipeline.staggered_trial import staggered_trial, when_finished
from tests.pipeline.test_subgroups import HOSTILE, NEAR, study_of
from tests.report.manuscripts import Manuscript
from tests.report.reading import Report, shows
from tests.support import Trial, dcee

LABELS = {"sex": "Sex", "sex[f]": "Women", "site": "Clinic", "main": "Next steps"}


@pytest.fixture(scope="module")
def revised(tmp_path_factory):
    """A trial whose first lock had subgroups by sex, and which then gained those by site and age."""
    trial = study_of(Trial(tmp_path_factory.mktemp("subgroups")), main=NEAR | {"primary": True, "subgroups": "sex"})
    lock(trial, "first", labels=LABELS)
    trial.edit({"analyses.main.subgroups": ["sex", "site", "age"]})
    return trial, trial.publish().version


def test_the_table_and_the_plot_show_the_stored_rows(revised):
    _, version = revised
    report = Report(version)
    rows = report.table("Effects in subgroups")
    assert [row[0].partition(", interaction")[0] for row in rows] == [
        *("Sex", "Women", "m"),
        *("Clinic (post hoc)", f"{HOSTILE} †", "Oslo", "north", "south", "(missing)"),
        *("age (post hoc)", "(too many distinct values)"),
    ]
    assert HOSTILE not in report.html
    stored = version.table("subgroups").drop_nulls("estimate")
    shown = [row for row in rows if len(row) > 1 and " to " in row[4]]
    plotted = report.plot_text("main_subgroups")
    for cells, row in zip(shown, stored.iter_rows(named=True), strict=True):
        assert cells[1:3] == [str(row["participants"]), str(row["decision_points"])]
        assert shows(" ".join(cells[3:5]), row["estimate"], row["conf_low"], row["conf_high"])
        assert f"{cells[3]} ({cells[4]})" in plotted
    assert shows(rows[0][0], stored["interaction_p"][0])


def test_only_the_later_subgroups_are_post_hoc(revised):
    _, version = revised
    assert version.table("analyses")["prespecified"].to_list() == [True]
    assert version.table("deviations")["key"].to_list() == ["analyses.main.subgroups"]
    assert "The subgroups by Clinic and age are post hoc." in Report(version).text


@pytest.mark.system
def test_the_manuscript_has_them_in_word_and_latex(revised, tmp_path):
    trial, version = revised
    manuscript = Manuscript(trial.study, tmp_path)
    in_word = manuscript.table("Next steps. Effects in subgroups")
    assert [row[0].strip() for row in in_word] == [row[0] for row in Report(version).table("Effects in subgroups")]
    assert "main_subgroups.pdf" in manuscript.figures
    assert "each of Sex, Clinic and age is added in turn to the moderators" in manuscript.methods
    assert "Missing values of Clinic form a level of their own" in manuscript.methods
    assert "R&D" in manuscript.printed_latex()


@pytest.mark.system
def test_an_erasure_takes_a_level_that_only_that_participant_had(trial):
    study_of(trial, main=NEAR | {"subgroups": "site"}).publish()
    assert files_with(trial.store, "Oslo")
    dcee("erase", trial.saved(exclude={"P58": "asked"}), "P58", "--yes")
    assert not files_with(trial.store, "Oslo")


@pytest.mark.system
def test_at_a_look_the_intervals_are_said_to_be_ordinary(trial):
    staggered_trial(trial)
    trial.edit({"features.high": {"expr": "x > 0"}, "analyses.near.subgroups": "high"})
    version = lock(trial, "first", when_finished(20), planned_participants=30, monitoring="pocock")
    assert version.table("averages")["repeated_estimate"].count() == 1
    assert version.table("subgroups")["estimate"].count() == 2
    assert "The intervals and p-values are ordinary ones" in Report(version).text
