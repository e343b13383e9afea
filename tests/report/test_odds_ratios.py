"""Every output calls an odds ratio by its name. The trial is simulated."""

import math
import re

import polars as pl
import pytest

from assets_defs import asset_metadata
from dcee_pipeline.pipeline.run_results import result_of_run
from tests.pipeline import staggered_trial as staggered
from tests.report.manuscripts import Manuscript
from tests.report.reading import Report
from tests.support import dcee

ALL_FINISHED = staggered.day(90)
NEAR = {"kind": "proximal", "outcome": "y", "scale": "odds_ratio"}
OF_ANOTHER_RATIO = re.compile("(?i)risk ratio|rate ratio|relative risk|as likely|as large|ratios? of means|EMEE")
CAVEAT = "not the marginal odds ratio"


def test_no_output_calls_it_a_risk_ratio_or_calls_a_moderated_average_marginal(trial, tmp_path):
    people, log = staggered.staggered_trial(trial, size=40, effect=1)
    log = log.with_columns(y=(pl.col("y") > 0.5).cast(pl.Int8))
    staggered.save(trial, people.with_columns(score=(pl.col("score") > 3).cast(pl.Int8)), log)
    analyses = {
        "near": NEAR | {"primary": True},
        "by_x": NEAR | {"moderators": "x", "curve": "x"},
        "far": {"outcome": "final", "scale": "odds_ratio"},
    }
    trial.edit({"analyses": analyses})
    terminal = " ".join(dcee("run", trial.saved(), "--as-of", ALL_FINISHED).output.split())
    version = trial.publish(ALL_FINISHED).version
    assert version.table("analyses")["scale"].to_list() == ["odds ratio"] * 3
    report = Report(version)
    manuscript = Manuscript(trial.saved(), tmp_path / "paper")
    with trial.run(ALL_FINISHED) as run:
        dagster = {name: asset_metadata._headline_metadata(result_of_run(run, name), run) for name in analyses}
    for text in (terminal, report.text, manuscript.text, manuscript.methods, str(dagster)):
        assert "odds ratio" in text and CAVEAT in text
        assert not OF_ANOTHER_RATIO.search(text)
    assert "multiplied the odds of" in dagster["near"]["result"]
    assert CAVEAT not in dagster["near"]["result"]

    near = version.table("averages").row(0, named=True)
    assert near["ratio"] == pytest.approx(math.exp(near["estimate"]))
    roles = ["--participant", "id", "--treatment", "sent", "--probability", 0.5, "--outcome", "y"]
    printed = dcee("fit", trial.folder / "log.csv", *roles, "--proximal", "--scale", "odds_ratio").output
    assert "Odds ratio" in printed and f"{near['estimate']:.3f}"[:-1] in printed
    assert not OF_ANOTHER_RATIO.search(printed)
