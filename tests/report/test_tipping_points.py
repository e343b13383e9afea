"""How the tipping points for missing outcomes are published and reported."""

import re

import polars as pl
import pytest

from dcee_pipeline.pipeline.corrected_methods import Comparison, leave_out_corrected
from dcee_pipeline.pipeline.version_tables import version_tables
from tests.report.manuscripts import Manuscript
from tests.report.reading import Report, shows
from tests.report.studies import simulate
from tests.support import Trial

pytestmark = pytest.mark.system

CAPTION = "Tipping points for the missing outcomes"


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    """Every fourth mood and exit score is missing, and so is one in fifty of a strongly affected event."""
    trial = simulate(Trial(tmp_path_factory.mktemp("tipping")), 60, 6, 3, effect=0.6)
    position = pl.int_range(pl.len())
    log = pl.read_parquet(trial.folder / "decisions.parquet").with_columns(
        mood=pl.when(position % 4 > 0).then("mood"),
        good=pl.when(position % 50 > 0).then((pl.col("mood") > 1).cast(pl.Int8)),
        whole="mood",
    )
    log.write_parquet(trial.folder / "decisions.parquet")
    people = pl.read_csv(trial.folder / "people.csv")
    people.with_columns(pl.when(position % 4 > 0).then("score")).write_csv(trial.folder / "people.csv")
    trial.plan["analyses"] = {
        "near": {"kind": "proximal", "outcome": "mood", "sensitivity": True},
        "far": {"outcome": "score", "learner": "lm", "missing_outcome": "weight", "sensitivity": [-0.5]},
        "event": {"kind": "proximal", "outcome": "good", "scale": "ratio", "sensitivity": True},
        "complete": {"kind": "proximal", "outcome": "whole", "sensitivity": True},
    }
    outcomes = {name: {"column": name} for name in ("mood", "good", "whole")}
    trial.publish(proximal_outcomes=outcomes, labels={"treatment": "prompt"})
    return trial


@pytest.fixture(scope="module")
def report(trial):
    return Report(trial.store.version())


def test_the_two_tables_and_the_average_agree(report):
    tipping = report.version.table("tipping")
    common = tipping.filter(shifted="all", is_tipping_point=False)
    both = report.version.table("sensitivity").join(common, on=["analysis", "shift"], how="left")
    assert both["conf_low_right"].to_list() == pytest.approx(both["conf_low"].to_list())
    average = report.version.table("averages").filter(analysis="far")["estimate"].item()
    assert tipping.filter(analysis="far", shift=0)["estimate"].to_list() == pytest.approx([average] * 2)


def test_the_sentence_gives_the_shift_beside_the_effect(report):
    rows = report.version.table("tipping").filter(analysis="near", shifted="treated")
    effect = rows.filter(shift=0).row(0, named=True)
    shift = rows.filter("is_tipping_point")["shift"].item()
    pattern = r"the difference is (.*?)\. That interval would just reach 0 if one prompt added (.*?) less (.*?) times"
    sentence = re.search(pattern, report.text)
    assert shows(sentence[1], effect["estimate"], 95, effect["conf_low"], effect["conf_high"])
    assert shows(sentence[2], -shift)
    assert shows(sentence[3], -shift / effect["estimate"])


def test_the_report_says_when_no_shift_changes_the_verdict_and_does_not_reassure_falsely(report):
    assert not report.version.table("tipping").filter(analysis="event")["is_tipping_point"].any()
    assert "No possible shift in the missing outcomes, of either kind, changes that verdict." in report.text
    assert "does not show that the missing outcomes are harmless" in report.sections["analyses"]
    assert len(report.tables(CAPTION)) == 3  # the analysis that lacks no outcome has none


def test_verify_leaves_out_only_the_default_shifts_of_a_binary_outcome(trial):
    with trial.run() as run:
        tables = Comparison(version_tables(run), version_tables(run))
        left_out = leave_out_corrected(4, run, tables)
    assert [words for words in left_out if "shifts" in words] == [
        "the default shifts of event (they could imply a rate outside 0 to 1)"
    ]
    compared = dict(tables.stored["sensitivity"]["analysis"].value_counts().rows())
    assert compared == {"near": 7, "far": 1, "event": 1, "complete": 7}


def test_the_manuscript_has_the_table_and_its_sentence(trial, report, tmp_path):
    paper = Manuscript(trial.study, tmp_path)
    assert paper.table(f"near. {CAPTION}") == report.tables(CAPTION)[0]
    assert "times the size of the effect itself" in paper.text
    assert "tipping point" in paper.methods
