"""What a simulated study imputes, what it leaves alone, and how it counts both."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

from benchmarks.imputation import COLUMNS, DISTAL, PROXIMAL, patchy_trial
from dcee_pipeline import dcee as fit_distal
from dcee_pipeline import wcls
from tests.report.manuscripts import Manuscript
from tests.report.reading import Report
from tests.support import dcee

DAYS = 12
FINISHED = 40  # of the 50 participants; the others started 6 days later
START = datetime(2026, 1, 1, 9)
AS_OF = "2026-01-15T12:00:00Z"
IMPUTE = {"missing_outcome": "impute", "imputations": 8, "seed": 3}


@pytest.fixture
def log(trial):
    """The rows that the study has by AS_OF."""
    table = patchy_trial(50, np.random.default_rng(0), points=DAYS)
    delay = 6 * (pl.col("id") >= FINISHED)
    table = table.with_columns(at=START + pl.duration(days=pl.col("t") - 1 + delay))
    table = table.filter(pl.col("at") < START + timedelta(days=14, hours=3))
    table.drop("final", "success", "base").write_csv(trial.folder / "decisions.csv")
    people = table.group_by("id").agg(pl.first("final", "base"), start=pl.min("at").dt.date(), tz=pl.lit("UTC"))
    people.sort("id").write_csv(trial.folder / "people.csv")
    trial.sources["decisions"] |= {"treatment": "a", "probability": "p", "eligible": "ok"}
    trial.sources["participants"] = {"path": "people.csv", "participant": "id", "timezone": "tz", "enrolled": "start"}
    trial.sources["participants"]["baseline"] = ["base"]
    trial.plan |= {
        "follow_up": {"days": DAYS},
        "outcomes": {"fitness": {"participant_column": "final"}},
        "proximal_outcomes": {"watch": {"column": "y"}},
        "analyses": {
            "near": PROXIMAL | IMPUTE | {"kind": "proximal", "outcome": "watch", "primary": True},
            "far": DISTAL | IMPUTE | {"outcome": "fitness"},
        },
    }
    return table


def due_rows(log):
    """The eligible rows, less those after the last outcome of someone in follow-up."""
    last_recorded = pl.col("t").filter(pl.col("y").is_not_null()).max().over("id")
    return log.filter((pl.col("id") < FINISHED) | (pl.col("t") <= last_recorded), ok=1)


@pytest.mark.system
def test_only_what_is_due_is_imputed_and_every_output_counts_it(trial, log, tmp_path):
    due = due_rows(log)
    finished = log.filter(pl.col("id") < FINISHED)
    imputed_points = due["y"].null_count()
    imputed_people = finished.filter(t=1)["final"].null_count()
    not_due = log.filter(ok=1).height - due.height
    assert not_due > 0

    version = trial.publish(AS_OF).version
    by_hand = {
        "near": wcls(due, **COLUMNS, **PROXIMAL, **IMPUTE),
        "far": fit_distal(finished, **COLUMNS, **DISTAL, **IMPUTE),
    }
    for name, fit in by_hand.items():
        for column in ("estimate", "std_error", "df", "missing_information"):
            assert version.table("averages").filter(analysis=name)[column][0] == pytest.approx(fit.average()[column][0])
    flow = {(name, step): counts for name, step, *counts in version.table("flow").rows()}
    assert flow["near", "analysed"] == [50, due.height]
    assert flow["near", "outcome missing"] == [0, not_due]
    assert flow["far", "analysed"] == [FINISHED, finished.height]
    assert flow["far", "still in follow-up"][0] == 50 - FINISHED

    report = " ".join(Report(version).sections.values())
    manuscript = Manuscript(trial.saved(), tmp_path / "paper")
    assert f"{due.height:,} eligible decision points ({imputed_points} with an imputed outcome)" in report
    assert f"({FINISHED - imputed_people} with the outcome, and {imputed_people} imputed)" in report
    assert "Where it was recorded, its mean was" in report
    for text in (report, manuscript.methods):
        assert f"left out and not imputed ({not_due} in all)" in text
        for fit in by_hand.values():
            assert f"information in the average effect is {fit.done.missing_information[0]:.2f}." in text
    for text in (report, manuscript.text):
        assert f"Analysed, {imputed_people} with an imputed outcome" in text


def test_a_blinded_study_counts_the_same_rows(trial, log):
    flow = trial.tables(AS_OF, blinded=True)["flow"]
    assert flow.filter(analysis="near", step="analysed")["decision_points"][0] == due_rows(log).height


def test_the_command_imputes_as_python_does(log, tmp_path):
    log.write_csv(tmp_path / "table.csv")
    options = COLUMNS | PROXIMAL | IMPUTE
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    assert repr(wcls(log, **options)) in dcee("fit", tmp_path / "table.csv", "--proximal", *flags).output


@pytest.mark.system
def test_an_interim_run_points_to_its_further_tables_and_allows_for_outcomes_not_yet_due(trial, log):
    plain = {"kind": "proximal", "outcome": "watch"}
    further = {"sensitivity": True, "subgroups": ["keen"], "across": "second"}
    trial.sources["components"] = {"second": {"treatment": "b2", "probability": 0.5}}
    draws = np.random.default_rng(1).integers(2, size=log.height)
    rows = log.with_columns(b2=draws, keen=pl.col("id") % 2).drop("final", "success", "base")
    rows.write_csv(trial.folder / "decisions.csv")
    trial.plan["analyses"] = {"plain": plain, "further": plain | further}
    terminal = " ".join(dcee("run", trial.saved(), "--as-of", AS_OF).output.split())
    assert "For the subgroups of further, see" in terminal and "For the tipping points of further, see" in terminal
    report = " ".join(Report(trial.store.version()).sections.values())
    assert "Outcome missing, or not yet due" in report
    assert "than those of similar decision points that have one" in report
    assert "Without second, the effect of one" in report

    dcee("run", trial.saved(), "--as-of", "2026-03-01")
    report = " ".join(Report(trial.store.version()).sections.values())
    assert "Outcome missing" in report and "Outcome missing, or not yet due" not in report
