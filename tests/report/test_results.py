"""The effects in a report, against the expected files and known truths."""

import re
import subprocess
import sys

import matplotlib
import numpy as np
import polars as pl
import pytest
from matplotlib.image import imread

from dcee_pipeline.report import curve_image
from dcee_pipeline.study.plan import Study
from tests.pipeline.small_trial import small_trial
from tests.release.option_pairs import simulated_trial
from tests.report.reading import Report, grouped, numbers, shows
from tests.report.studies import RAW_NAMES, simulate
from tests.support import CASES, WALK


def test_sentence_and_tables_hold_the_expected_estimates(walk_reports):
    report = walk_reports["interim"]
    expected = pl.read_csv(WALK / "expected" / "interim" / "estimates.csv")
    rows = [row for table in report.tables("Estimates") for row in table]
    assert [row[0] for row in rows[:3]] == ["Average effect", "Effect at the reference values", "Study day"]
    for row, values in zip(rows, expected["estimate", "std_error", "conf_low", "conf_high"].rows(), strict=True):
        assert shows(" ".join(row[1:4]), *values)
    low, high = rows[0][4].removeprefix("−").split(" to ")
    assert report.sentences[0] == (
        "On average, one treatment had no clear effect on final activity: "
        f"anywhere from a fall of {low} to a rise of {high} steps a day."
    )
    assert "anytime-valid" not in report.sections["results"] and "ineligible" not in report.sections["results"]
    assert (
        f"From {expected['participants'][0]} participants and {expected['decision_points'][0]} decision" in report.html
    )


def test_a_moderated_analysis_is_summed_up_by_its_average_not_its_intercept(walk_reports):
    report = walk_reports["interim"]
    average = report.version.table("averages").filter(analysis="by_day")["estimate"].item()
    intercept = report.version.table("estimates").filter(analysis="by_day", term="Intercept")["estimate"].item()
    assert abs(average - intercept) > 1
    assert shows(report.table("Summary")[1][3], average)


def test_a_board_is_told_which_interval_to_rely_on(walk_reports):
    assert "rely on the anytime-valid interval. It holds" in walk_reports["interim"].sections["analyses"]
    assert "so the results use the ordinary interval" in walk_reports["final"].sections["analyses"]


def test_a_curve_is_labelled_and_saved_for_print(walk_reports):
    report = walk_reports["final"]
    labels = {
        "Study day",
        "Effect on final activity",
        "(steps a day)",
        "95% pointwise interval",
        "95% simultaneous band",
    }
    assert labels <= set(report.plot_text("by_day_curve"))
    for name in ("by_day_curve", "forest"):
        assert imread(report.version.folder / "plots" / f"{name}.png").shape[1] == 2_100
        assert f"plots/{name}.png" in report.version.manifest["files"]


def test_the_preview_is_small_and_ignores_the_users_matplotlib_settings(walk_reports):
    version = walk_reports["final"].version
    arguments = Study.model_validate(version.manifest["plan"]), "by_day", version.table("curves")
    image = curve_image(*arguments)
    with matplotlib.rc_context({"text.usetex": True, "figure.facecolor": "black"}):
        assert curve_image(*arguments) == image
    assert image.startswith(b"\x89PNG") and len(image) < 60_000


@pytest.mark.system
def test_proximal_beside_distal_in_a_trial_too_small_for_anytime_intervals(trial):
    simulate(trial, 18, 4, 5, effect=-3)
    by_day = {"moderators": "day", "curve": "day"}
    trial.plan["analyses"]["main"] |= by_day | {
        "learner": "history",
        "variance": "jackknife",
        "missing_outcome": "weight",
    }
    trial.plan["analyses"]["near"] = by_day | {"kind": "proximal", "outcome": "mood", "level": 0.8}
    report = Report(trial.publish(planned_participants=50, proximal_outcomes={"mood": {"column": "mood"}}).version)

    methods = report.sections["methods"]
    assert report.verdicts[1] == "Provisional decrease on average"
    assert "lowered mood" in report.sentences[1] and numbers(report.sentences[1])[0] == pytest.approx(3, abs=0.3)
    assert report.table("Summary")[1][4].endswith("(80%)")
    assert "withheld below 20 analysed participants" in report.sections["analyses"]
    assert all(
        text in report.sections["analyses"] for text in ("compare their directions", "among eligible decision points")
    )
    assert {"Proximal: near", "Distal: main"} <= set(report.plot_text("proximal_beside_distal"))
    panels = {"Distal effect on the exit score (points)", "Proximal effect on mood"}
    assert panels <= set(report.plot_text("forest"))
    assert "Qian (2025)" in methods and "Boruvka et al. (2018)" in methods
    for extension in ("history learner", "jackknife over participants"):
        assert f"{extension} (an extension of dcee-pipeline" in methods
    assert "No participant lack" in methods and "the treatment and the controls" not in methods


def test_methods_follow_the_plan_and_cite_only_what_it_uses(walk_reports):
    methods = walk_reports["interim"].sections["methods"]
    assert "until 1 day after the end of study day 14" in methods
    assert "the mean, over study days 11 to 14, of the daily sum of the sensor “steps”" in methods
    assert "least squares with controls (steps_30m, home_work and age), without cross-fitting" in methods
    assert "Boruvka" not in methods


def test_the_methods_of_a_ratio_name_its_own_estimator_and_correction(trial):
    trial.write("log.csv", (CASES / "reports" / "ratio_only.csv").read_bytes())
    log = {"path": "log.csv", "participant": "id", "order": "day", "treatment": "sent", "probability": 0.5}
    plan = {"sources": {"decisions": log}, "proximal_outcomes": {"y": {"column": "y"}}}
    plan["analyses"] = {"main": {"kind": "proximal", "outcome": "y", "scale": "ratio"}}
    methods = Report(trial.publish(**plan).version).sections["methods"]
    assert "(EMEE) of Qian et al. (2021)" in methods and "small-sample correction of Qian et al. (2021)" in methods
    assert "Qian T, Yoo H" in methods and "120 eligible decision points" in methods
    assert not re.search("Boruvka|WCLS|least squares|Mancl|Qian T .2025|Holm|Anytime|Lan ", methods)


def test_a_gain_is_captioned_with_the_days_that_it_covers(trial):
    simulate(trial, 12, 4, 3).edit({"analyses.main.policies": {"more": "0.05"}, "analyses.main.days": [1, 2]})
    analyses = Report(trial.publish().version).sections["analyses"]
    assert "would gain, over study days 1 to 2" in analyses and "whole programme" not in analyses
    assert "Gain in the exit score (points)" in analyses and "above 0.1 in probability" in analyses


@pytest.mark.system
def test_no_reader_meets_a_name_that_has_a_label(three_arms):
    report = Report(three_arms.store.version())
    plots = [name.removesuffix(".svg") for name in report.plot_files if name.endswith(".svg")]
    shown = [text for name, text in report.sections.items() if name not in ("warnings", "provenance")]
    shown += [text or "" for name in plots for text in report.plot_text(name)]
    assert not re.findall(RAW_NAMES, " ".join(shown))
    assert "one “walk” message" in report.sections["results"]
    terms = [row[0] for row in report.tables("Estimates")[2]]
    assert terms[:2] == ["walk: effect at the reference values", "walk: at home"]
    assert "would gain, over the whole programme" in report.sections["analyses"]


@pytest.mark.system
def test_pooled_arms_are_not_taken_for_the_arm_named_1(three_arms):
    report, rows = Report(three_arms.store.version()), simulated_trial(3).filter("eligible")
    others = rows.filter(pl.col("A") > 0)
    assert f"Randomized to any other arm ({others.height} decision points)" in report.sections["participants"]
    balance = grouped(report.table("Balance"))
    assert [[cell != "–" for cell in balance[name]["stress"][:4]] for name in ("Visits", "Taps; Search")] == [
        [True, True, False, False],
        [True, False, True, True],
    ]


@pytest.mark.system
def test_each_arm_has_its_own_effect_beside_its_outcome(three_arms):
    report, rows = Report(three_arms.store.version()), simulated_trial(3).filter("eligible")
    arms = grouped(report.table("The outcome in each arm"))["Taps"]
    ratios = report.version.table("averages").filter(analysis="near_term")["ratio", "ratio_low", "ratio_high"].rows()
    for arm, (name, chance) in enumerate({"nothing": "p0", "walk": "p", "stretch": "p2"}.items()):
        own, (count, mean_and_sd, effect) = rows.filter(A=arm), arms[name]
        assert shows(count, own.height)
        assert shows(mean_and_sd.split()[0], np.average(own["count"], weights=1 / own[chance]))
        assert shows(effect, *ratios[arm - 1]) if arm else effect == "Reference"


def test_importing_the_package_loads_neither_matplotlib_nor_jinja():
    code = "import sys, dcee_pipeline.report; print(sorted({'matplotlib', 'jinja2'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60).strip() == "[]"


def test_a_warning_uses_the_label_of_its_analysis(trial):
    small_trial(trial).edit({"analyses.m.decisions": [-2, -1], "labels.m": "Mean mood"})
    page = trial.publish().version.report.read_text()
    assert "The analysis “Mean mood”, or its outcome, counts a range" in page
