"""Blinding, erasure, locks and the commands that read them cover every component. The trials are simulated."""

import io

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dcee_cli.export_command import TABLES
from dcee_pipeline import PlanError, open_version
from dcee_pipeline.pipeline.anytime_intervals import planned_points
from dcee_pipeline.pipeline.formal_looks import planned_effects
from dcee_pipeline.pipeline.input_watching import inputs_of, look
from dcee_pipeline.pipeline.placebo_and_pilot import pilot_noise
from dcee_pipeline.pipeline.publish_step import finish_if_unchanged
from dcee_pipeline.study.study_file import load_study
from tests.component_trials import hybrid, keep_analyses, rewrite, three_forms
from tests.pipeline.small_trial import files_with, lock
from tests.pipeline.test_blinding import without_run_details
from tests.support import FINAL, Trial, assert_same_tables, dcee

COMPONENT_TABLES = [f"decision_points_{name}" for name in ("feedback", "planning", "incentive")]
# Each way in which a plan could carry another component's draw into a summary.
TELLING = {
    "blinded": True,
    "sources.participants.baseline": None,
    "sources.participants.columns": {"cash": "CAST(allocated = 'cash' AS INTEGER)", "paid": "50 * cash"},
    "features.bonus": {"expr": "incentive * usual"},
    "features.last_fb": {"lag": "fb", "fill": 0},
    "sources.decisions.known_after": {"fb": "1m"},
    "outcomes.feedbacks": {"column": "fb", "aggregate": "sum"},
    "analyses.lasting": {"outcome": "final_steps", "controls": "usual + cash + paid + bonus + planning + last_fb"},
    "analyses.if_paid": {"kind": "proximal", "outcome": "next_30m", "where": "incentive = 1"},
    "analyses.if_planned": {"kind": "proximal", "outcome": "next_30m", "where": "planning = 1"},
    "analyses.by_cash": {"kind": "proximal", "outcome": "next_30m", "across": "incentive"},
    "analyses.plans_if_sent": {
        "kind": "proximal",
        "component": "planning",
        "outcome": "next_day",
        "where": "treatment = 1",
    },
}


def twin(folder, is_mirrored):
    """In the mirror image the incentive is reversed, and the plans and feedback go to others, as often each day."""
    trial = three_forms(Trial(folder)).edit(TELLING)
    arms = {0: "cash", 1: "none"} if is_mirrored else {0: "none", 1: "cash"}
    has_final = pl.int_range(pl.len()) % 5 > 0
    people = {"allocated": pl.col("cash").replace_strict(arms), "final": pl.when(has_final).then("final")}
    rewrite(trial, "people.csv", lambda rows: rows.with_columns(**people).drop("cash"))
    if is_mirrored:
        rewrite(trial, "plans.csv", lambda rows: rows.with_columns(pl.col("planned").reverse().over("at", "awake")))
        rewrite(trial, "prompts.csv", lambda rows: rows.with_columns(pl.col("fb").reverse().over("fb_ok", "p_fb")))
    return trial


def test_a_blinded_version_is_the_same_whoever_had_which_arm(tmp_path):
    real, mirror = (twin(tmp_path / str(is_mirrored), is_mirrored).tables() for is_mirrored in (False, True))
    logs = {"decision_points", "decision_points_feedback", "decision_points_planning"}
    assert real["dropout"]["variable"].to_list() == ["usual"]
    assert_same_tables(real, mirror, sorted(set(real) - logs))
    # The logs have their own treatments row by row, as the main one always has, but nobody's incentive.
    drawn_often = pl.exclude("treatment", "fb", "last_fb", "^planning.*$", "^feedback.*$")
    for name in logs:
        assert_frame_equal(real[name].select(drawn_often), mirror[name].select(drawn_often))


@pytest.mark.system
def test_a_blinded_study_shows_the_same_whoever_had_which_arm(tmp_path):
    def shown(is_mirrored):
        trial = twin(tmp_path / str(is_mirrored), is_mirrored)
        study = trial.saved()
        commands = [
            ("check", "--as-of", FINAL),
            ("run", "--as-of", FINAL),
            ("calibrate", "--analysis", "cash_effect", "--analysis", "plans", "--draws", 10),
            ("power", "--analysis", "cash_effect", "--effect", 100),
            ("manuscript", "--output", trial.folder / "paper"),
            *(("export", table) for table in (*TABLES, "decision_points_incentive") if table != "decision_points"),
        ]
        texts = {f"{name} {rest[0]}": dcee(name, study, *rest).output for name, *rest in commands}
        for path in (trial.store.version().report, *(trial.folder / "paper").rglob("*.md")):
            texts[path.name] = path.read_text()
        return {origin: without_run_details(text, trial) for origin, text in texts.items()}

    real = shown(is_mirrored=False)
    mirror = shown(is_mirrored=True)
    assert [origin for origin in real if real[origin] != mirror[origin]] == []


def test_a_blinded_check_counts_nobodys_single_draw(trial):
    keep_analyses(hybrid(trial)).edit({"blinded": True, "sources.components.first.probability": 0.1})
    rewrite(trial, "people.csv", lambda rows: rows.with_columns(pl.col("step_up").clip(1 - pl.col("no_response"))))
    checks = trial.tables()["checks"].filter(passed=False)
    assert checks["check"].sort().to_list() == ["treated_while_ineligible", "treatment_rate"]
    assert not checks["message"].str.contains(r"%|line \d| of \d").any()


def test_export_withholds_an_open_versions_allocation_once_the_study_is_blinded(trial, no_reports):
    keep_analyses(three_forms(trial, people=6, days=3)).publish()
    drawn = pl.read_csv(io.StringIO(dcee("export", trial.study, "decision_points_incentive").stdout))
    assert drawn["treatment"].to_list() == pl.read_csv(trial.folder / "people.csv")["cash"].to_list()
    assert "decision_points_planning" in dcee("export", trial.study, "decision_points_planing", status=1).output
    for table in ("decision_points_incentive", "decision_points", "baseline"):
        assert "is blinded" in dcee("export", trial.saved(blinded=True), table, status=1).output


@pytest.mark.system
def test_a_lock_keeps_copies_and_verifies_every_component_until_an_erasure(trial, tmp_path, no_reports):
    keep_analyses(three_forms(trial), "plans", "cash_effect")
    place = pl.when(pl.col("id") == "P007").then(pl.lit("Svalbard")).otherwise(pl.lit("home"))
    rewrite(trial, "plans.csv", lambda rows: rows.with_columns(place=place))
    trial.edit({"analyses.plans.moderators": "place", "copy_to": (tmp_path / "bucket").as_uri()})
    locked = lock(trial, "final")
    assert "components.planning" in {kept.source for kept in locked.kept_inputs}
    copy = open_version(trial.plan["copy_to"])
    assert_same_tables(*({name: one.table(name) for name in COMPONENT_TABLES} for one in (locked, copy)))
    plans = (trial.folder / "plans.csv").read_bytes()
    (trial.folder / "plans.csv").unlink()
    dcee("verify", trial.study, "--version", "final", "--strict")
    trial.write("plans.csv", plans)

    assert files_with(trial.store, "Svalbard")
    dcee("erase", trial.saved(exclude={"P007": "withdrew"}), "P007", "--yes")
    assert files_with(trial.store, "P007") == files_with(trial.store, "Svalbard") == []
    for version in (trial.store.version(), open_version(trial.plan["copy_to"])):
        assert [version.table(name)["participant"].n_unique() for name in COMPONENT_TABLES] == [29] * 3


def test_a_change_to_a_components_log_alone_is_seen(trial, no_reports):
    keep_analyses(three_forms(trial), "plans").publish()
    with trial.run() as run:
        seen = inputs_of(run)
        assert seen == look(load_study(trial.study), trial.store)
        assert finish_if_unchanged(run)
    rewrite(trial, "plans.csv", lambda rows: rows.with_columns(planned=pl.col("awake") - pl.col("planned")))
    with trial.run() as run:
        assert seen != look(load_study(trial.study), trial.store)
        assert not finish_if_unchanged(run)
    trial.publish()
    changes = dcee("diff", trial.study, "--all").output
    assert "plans.csv (components.planning)" in changes
    assert "plans: Intercept" in changes


def test_check_reports_the_faults_of_every_component(trial):
    three_forms(trial)
    rewrite(trial, "plans.csv", lambda rows: rows.with_columns(pl.when(pl.col("id") != "P002").then("planned")))
    rewrite(trial, "prompts.csv", lambda rows: rows.with_columns(p_fb=100 * pl.col("p_fb")))
    output = dcee("check", trial.study, status=1).output
    assert output.count("In sources.components.planning: The treatment") == 1
    assert output.count("In sources.components.feedback: The probability") == 1


@pytest.mark.system
@pytest.mark.parametrize("name", ["plans", "cash_effect", "prompts_by_plan"])
def test_a_locked_primary_that_the_plan_drops_is_fitted_again_on_its_own_component(trial, no_reports, name):
    keep_analyses(three_forms(trial), name).edit({f"analyses.{name}.primary": True})
    locked = lock(trial, "protocol").table("averages")
    (trial.folder / "plans.csv").rename(trial.folder / "evenings.csv")
    later = trial.edit({"sources.components.planning.path": "evenings.csv"}).publish(analyses={}).version
    record = later.manifest["locked_primaries"][name]
    assert record["lock"] is None
    assert [effect["estimate"] for effect in record["effects"]] == pytest.approx(locked["estimate"].to_list())


def test_planned_points_are_the_components_own(trial):
    changes = {"follow_up.days": 8, "sources.decisions.per_day": 3, "sources.components.planning.per_day": 1}
    study = load_study(three_forms(trial).edit(changes).saved()).study
    planned = [planned_points(study, name) for name in ("prompts", "feedback_now", "plans", "cash_effect")]
    assert planned == [24, 24, 8, 1]


@pytest.mark.system
def test_a_look_shares_alpha_among_the_effects_of_every_component(trial, no_reports):
    keep_analyses(three_forms(trial), "plans", "cash_effect", "prompts_by_plan")
    trial.edit({f"analyses.{name}.primary": True for name in trial.plan["analyses"]})
    version = lock(trial, "final", planned_participants=30, monitoring="pocock", follow_up={"days": 8})
    looks = version.table("looks")
    averages = version.table("averages")
    assert looks["analysis", "effect", "estimate"].rows() == averages["analysis", "effect", "estimate"].rows()
    assert looks["alpha"].to_list() == pytest.approx([0.05 / averages.height] * averages.height)
    assert averages["anytime_low"].null_count() == 0

    # A component's new name leaves its effects the same ones, so the look can be taken again.
    renamed = {"sources.components.evening": trial.sources["components"].pop("planning")}
    trial.edit(renamed | {"analyses.plans.component": "evening", "analyses.prompts_by_plan.across": "evening"})
    dcee("lock", trial.saved(), "again", "--supersedes", "final", "--reason", "A clearer name")
    again = trial.store.version().table("looks")
    assert again["label"].to_list() == ["again"] * looks.height
    assert again["boundary"].to_list() == pytest.approx(looks["boundary"].to_list())


@pytest.mark.system
@pytest.mark.parametrize("component", ["feedback", "incentive"])
def test_a_look_follows_the_new_name_of_a_component_with_no_log_of_its_own(trial, no_reports, component):
    keep_analyses(three_forms(trial), "prompts").edit({"analyses.prompts.primary": True})
    trial.edit({"analyses.prompts.across": component, "follow_up.days": 8})
    dcee("lock", trial.saved(planned_participants=30, monitoring="pocock"), "final", "--as-of", FINAL)
    looks = trial.store.version().table("looks")

    keys = trial.sources["components"].pop(component)
    trial.edit({"sources.components.renamed": keys, "analyses.prompts.across": "renamed"})
    dcee("lock", trial.saved(), "again", "--supersedes", "final", "--reason", "A clearer name")
    again = trial.store.version().table("looks")
    assert again.select("effect", "label").rows() == [("renamed[0]", "again"), ("renamed[1]", "again")]
    assert again["boundary"].to_list() == pytest.approx(looks["boundary"].to_list())


def test_an_analysis_that_waits_keeps_a_share_for_each_effect_that_it_will_have(trial):
    hybrid(trial).edit(
        {"sources.components.first.probability": None, "sources.components.first.arms": {"1": 0.5, "0": 0.5}}
    )
    with trial.run() as run:
        for name in run.study.analyses:
            assert planned_effects(run.study, name) == run.estimates(name).table("averages")["effect"].to_list()


def test_a_pilot_has_the_noise_of_its_own_component(trial):
    with keep_analyses(three_forms(trial), "plans", "cash_effect", "prompts_by_plan", "prompts").run() as run:
        assert pilot_noise(run, None).analysis == "prompts"
        for name in ("plans", "cash_effect"):
            assert pilot_noise(run, name).std_error == run.estimates(name).table("averages")["std_error"].item()
        with pytest.raises(PlanError, match="cannot be a pilot, since with 'across'"):
            pilot_noise(run, "prompts_by_plan")


def test_calibrate_redraws_each_analysis_own_component_and_passes_over_regimes(trial):
    output = dcee("calibrate", hybrid(trial).study, "--draws", 20).output
    for name in ("prompts_by_regime", "first_stage", "second_stage"):
        assert f"\n{name} " in output
    assert "The analysis regimes compares regimes" in output
