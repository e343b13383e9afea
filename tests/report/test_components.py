"""What is said of a simulated study with several components. Every count is worked out again from its files."""

import numpy as np
import polars as pl
import pytest

from dcee_cli.estimate_table import print_estimates
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.words.labels import Labels
from dcee_pipeline.study.study_file import load_study
from tests.component_trials import hybrid, keep_analyses, rewrite, three_forms
from tests.report.manuscripts import Manuscript
from tests.report.reading import Report, grouped, shows
from tests.support import Trial

LABELS = {"treatment": "prompt", "planning": "evening plan", "incentive[1]": "cash", "incentive[0]": "no cash"}


class Shown:
    def __init__(self, trial, **sections):
        self.trial = trial
        self.version = trial.publish(**sections).version
        self.published = Published(self.version, load_study(trial.study).study)
        self.report = Report(self.version)

    def file(self, name):
        return pl.read_csv(self.trial.folder / f"{name}.csv")

    def methods_of(self, analysis):
        methods = self.report.html.partition('<section id="methods">')[2]
        (paragraph,) = [one for one in methods.split("<p>") if one.startswith(f"The analysis “{analysis}”")]
        return paragraph


@pytest.fixture(scope="module")
def factorial(tmp_path_factory):
    trial = three_forms(Trial(tmp_path_factory.mktemp("factorial")))
    trial.edit(
        {
            "features.last": {"lag": "treatment", "fill": 0},
            "analyses.plans.controls": "before + last + treatment",
        }
    )
    return Shown(trial, labels=LABELS)


@pytest.fixture(scope="module")
def smart(tmp_path_factory):
    trial = hybrid(Trial(tmp_path_factory.mktemp("hybrid")))
    return Shown(trial, labels={"treatment": "prompt", "first": "coaching", "second": "booster"})


@pytest.fixture(scope="module")
def paper(factorial):
    return Manuscript(factorial.trial.study, factorial.trial.folder / "paper")


def test_each_sentence_names_its_own_component(factorial):
    subjects = [
        "one prompt",
        "without evening plan, one prompt",
        "with evening plan, one prompt",
        "one feedback treatment",
        "one evening plan",
        "one evening plan",
        "being assigned cash, against no cash,",
    ]
    for sentence, subject in zip(factorial.report.sentences, subjects, strict=True):
        assert sentence.startswith((f"On average, {subject} raised", f"On average, {subject} had no"))


def test_the_methods_give_each_components_design_and_counts(factorial):
    plans = factorial.file("plans")
    prompts = factorial.file("prompts")
    methods = factorial.report.sections["methods"]
    assert (
        "The component “evening plan” was randomized at each eligible one of its own decision points, with "
        f"probability 0.5. Eligibility is as the app logged it. It has {plans.height} decision points, of which "
        f"{plans['awake'].sum()} were eligible, in 30 participants. Its features are taken at its own decision points, "
        "and the earlier treatments in last are its own."
    ) in methods
    assert "eligible for it, with the probability that the app logged" in methods
    assert "once for each participant, at enrolment, with probability 0.5. It was drawn for 30 of 30" in methods

    assert "proximal effect of “evening plan” on" in factorial.methods_of("plans")
    assert "controls (before, last and prompt)" in factorial.methods_of("plans")
    assert f"{plans['awake'].sum()} eligible decision points" in factorial.methods_of("plans")
    assert f"{prompts['fb_ok'].sum()} eligible decision points" in factorial.methods_of("feedback_now")
    assert "It reads the latest draw of “prompt”" in factorial.methods_of("plans")
    assert "It rests on 30 participants." in factorial.methods_of("cash_effect")
    assert "decision point" not in factorial.methods_of("cash_effect")


def test_each_flow_counts_its_own_components_rows(factorial, paper):
    plans = factorial.file("plans")
    flow = grouped(paper.table("Flow of participants and decision points: evening plan"))
    assert flow["The trial"]["Followed up"] == ["30", str(plans.height)]
    assert flow["The trial"]["of which randomized"] == ["30", str(plans["awake"].sum())]
    assert flow["plans"]["of which randomized to evening plan"] == ["", str(plans["planned"].sum())]
    assert flow["plans_lasting"]["Analysed"] == ["30", str(plans.height)]

    paid = factorial.file("people")["cash"].sum()
    flow = grouped(paper.table("Flow of participants: incentive"))
    assert flow["cash_effect"]["of which randomized to cash"] == [str(paid)]
    assert flow["cash_effect"]["of which randomized to no cash"] == [str(30 - paid)]
    assert {"flow.pdf", "feedback_flow.pdf", "planning_flow.pdf", "incentive_flow.pdf"} <= paper.figures


@pytest.mark.system
def test_the_manuscript_prints(paper, tmp_path):
    for text in (paper.printed_latex(), paper.printed_word(tmp_path)):
        assert "Flow of participants: incentive" in text


def test_the_arms_are_those_of_the_analysed_component(factorial):
    arms = grouped(factorial.report.table("The outcome in each arm"))
    people = factorial.file("people")
    for arm, cash in (("no cash", 0), ("cash", 1)):
        final = people.filter(cash=cash)["final"]
        count, mean_and_sd, _ = arms["cash_effect: final_steps"][arm]
        assert count == str(len(final))
        assert shows(mean_and_sd, final.mean(), final.std())

    # The probability of feedback varies, so its means show whose probability weighs them.
    points = factorial.version.table("decision_points_feedback", ["next_30m"]).to_series()
    given = factorial.file("prompts").with_columns(points).filter(fb_ok=1, fb=1)
    count, mean_and_sd, _ = arms["feedback_now: next_30m"]["feedback"]
    assert count == str(given.height)
    assert shows(mean_and_sd.split()[0], np.average(given["next_30m"], weights=1 / given["p_fb"]))


def test_each_component_has_its_randomization_and_variables(factorial):
    plans = factorial.file("plans")
    prompts = factorial.file("prompts")
    text = factorial.report.sections["randomization"]
    assert f"Treated: {plans['planned'].sum()} of {plans['awake'].sum()} eligible decision points" in text
    assert f"Treated: {prompts['fb'].sum()} of {prompts['fb_ok'].sum()} eligible decision points" in text
    assert f"Treated: {factorial.file('people')['cash'].sum()} of 30 eligible participants" in text
    assert "planning_treatment_rate.svg" in factorial.report.plot_files

    variables = factorial.version.table("variables")
    counts = {(source, name): count for name, source, count in variables["variable", "source", "count"].rows()}
    assert counts["components.planning", "treatment"] == plans.height
    assert counts["components.planning.features", "before"] == plans.height
    assert counts["features", "before"] == counts["decisions", "p_fb"] == prompts.height
    assert counts["participants", "cash"] == 30


def test_the_outputs_agree_on_each_effect_and_contrast(factorial, paper, capsys):
    averages = factorial.version.table("averages").to_dicts()
    in_report = factorial.report.table("Summary of the average effects")
    in_paper = paper.table("Summary of the average effects")
    for row, reported, printed in zip(averages, in_report, in_paper, strict=True):
        assert reported[:3] == printed[:3]
        assert reported[4:] == printed[4:]
        assert printed[3] == str(row["participants"])
        assert shows(" ".join(printed[4:6]), row["estimate"], row["conf_low"], row["conf_high"])
        assert printed[5].replace("−", "$-$") in paper.latex
    assert [row[1] for row in in_paper] == [*["prompt"] * 3, "feedback", *["evening plan"] * 2, "incentive"]

    without, with_plan = (row["estimate"] for row in averages if row["analysis"] == "prompts_by_plan")
    eligible = factorial.file("prompts").filter(available=1).with_columns(pl.col("at").str.to_datetime(time_zone="UTC"))
    plans = factorial.file("plans").select("id", "awake", pl.col("at").str.to_datetime(time_zone="UTC"))
    was_drawn = eligible.join_asof(plans, on="at", by="id", check_sortedness=False)["awake"].fill_null(0)
    assert f"For {1 - was_drawn.mean():.1%} of the analysed decision points there was no draw" in paper.text
    (contrast,) = factorial.report.table("Contrasts")
    assert contrast[0] == "with evening plan, against without evening plan"
    assert shows(contrast[1], with_plan - without)
    assert f"the difference is {contrast[1]} (95% interval {contrast[3]})" in factorial.report.text

    print_estimates(list(factorial.published.results.values()), factorial.published.study, {})
    terminal = capsys.readouterr().out
    assert "Plans (effect of evening plan)" in terminal
    (line,) = [line for line in terminal.splitlines() if "Contrast: with evening plan" in line]
    assert f"{with_plan - without:.1f}" in line or f"{with_plan - without:.2f}" in line


def test_regimes_are_told_apart_and_read_against_the_reference(smart):
    regimes = [
        "without coaching and with booster",
        "with coaching and without booster",
        "with coaching and with booster",
    ]
    reference = "the regime without coaching and without booster"
    for sentence, regime in zip(smart.report.sentences[-3:], regimes, strict=True):
        assert sentence.startswith(f"On average, the regime {regime}, against {reference}, ")
    forest = " ".join(smart.report.plot_text("forest"))
    assert all(forest.count(regime) == 2 for regime in regimes)  # for the prompts, and for the regimes themselves

    redrawn = smart.file("people")["no_response"].sum()
    assert f"It was drawn for {redrawn} of 60 participants." in smart.report.sections["methods"]
    assert f"60 participants, of whom {redrawn} were eligible for the draw" in smart.methods_of("second_stage")
    assert f"in which the {60 - redrawn} who were not eligible count as zero" in smart.report.text
    undrawn = f"For {1 - redrawn / 60:.1%} of the analysed participants there was no draw of booster"
    assert undrawn in smart.report.text

    following = smart.file("people").filter((pl.col("no_response") == 0) | (pl.col("step_up") == 1), coaching=1)
    assert smart.report._all(r'<p class="small figures">(.*?)</p>')[-1].endswith(
        f"{following.height} of 60 participants."
    )


def test_a_failed_check_qualifies_only_the_analyses_that_rest_on_that_component(trial):
    keep_analyses(three_forms(trial), "prompts", "prompts_by_plan", "plans")
    shown = Shown(trial.edit({"sources.components.planning.probability": 0.1}), labels=LABELS)
    doubted = {name for name, result in shown.published.results.items() if result.randomization_doubts}
    assert doubted == {"prompts_by_plan", "plans"}
    assert "For evening plan: The treatments given do not match" in shown.report.text


def test_columns_that_only_a_further_component_reads_are_described(trial):
    keep_analyses(three_forms(trial), "feedback_now", "cash_effect")
    prompts = pl.read_csv(trial.folder / "prompts.csv")
    prompts.with_columns(mood=np.arange(prompts.height) % 7).write_csv(trial.folder / "prompts.csv")
    tables = trial.edit({"analyses.feedback_now.controls": "mood", "sources.participants.baseline": None}).tables()
    counts = {
        (source, name): count for name, source, count in tables["variables"]["variable", "source", "count"].rows()
    }
    assert counts["decisions", "mood"] == prompts.height
    assert counts["participants", "usual"] == 30
    assert tables["baseline"]["variable"].to_list() == ["usual"]


def test_a_draw_that_is_still_to_come_is_counted_as_such(trial):
    keep_analyses(hybrid(trial), "second_stage")
    report = Shown(trial, as_of="2026-03-05T00:00:00Z", follow_up={"days": 8}).report
    assert "With no draw so far (60 participants)" in report.sections["participants"]
    assert "Nobody has been drawn yet." in report.sections["randomization"]
    assert "It was drawn for 0 of 60 participants." in report.sections["methods"]


def test_a_code_for_missing_is_found_in_a_components_own_log(trial):
    keep_analyses(three_forms(trial), "plans")
    position = pl.int_range(pl.len())
    mood = pl.when(position % 20 > 0).then(position % 5 + 1).otherwise(-999)
    rewrite(trial, "plans.csv", lambda rows: rows.with_columns(mood=mood))
    checks = trial.edit({"analyses.plans.controls": "mood"}).tables()["checks"]
    assert checks.filter(check="samples_not_codes", passed=False)["subject"].to_list() == ["components.planning"]


def test_a_blinded_report_counts_nobody_in_an_arm(trial):
    three_forms(trial).edit({"sources.participants.baseline": ["usual"]})
    shown = Shown(trial, labels=LABELS, blinded=True)
    text = shown.report.text
    assert "does not say how many participants are in each arm" in text
    assert "Randomized to" not in text
    assert "It gives the effect at each of these settings: without evening plan; with evening plan." in text
    assert {"cash", "fb", "p_fb", "treatment"}.isdisjoint(shown.version.table("variables")["variable"])


def test_settings_and_arms_take_their_own_components_labels():
    texts = {"arm[walk]": "a walk", "bonus[walk]": "a walking bonus", "bonus": "incentive"}
    bonus = Labels(texts, ("a:b", "walk"), "bonus")
    labels = Labels(texts, ("none", "walk", "stand"), across=(bonus,))
    assert labels.part("bonus[walk]:arm[walk]") == "a walk with a walking bonus"
    assert labels.term("bonus[a:b]:arm[stand]:day", "day") == "stand with incentive “a:b”: study day"
    assert bonus.part("arm[walk]") == "a walking bonus"


def test_the_terminal_counts_each_setting_and_gives_a_contrast_no_count(smart, capsys):
    result = smart.published.results["prompts_by_regime"]
    print_estimates([result], load_study(smart.trial.study).study, {})
    lines = capsys.readouterr().out.splitlines()
    assert sum(line.endswith(" of 60") for line in lines) == 4
    contrasts = [line for line in lines if "Contrast:" in line]
    assert len(contrasts) == 6
    assert not any(line.endswith(" 60") for line in contrasts)


def test_a_fits_notes_give_each_setting_in_words(factorial):
    assert "Participants with weight: without evening plan, 30; with evening plan, 30." in factorial.report.html
    assert "at planning[0]" not in factorial.report.html
