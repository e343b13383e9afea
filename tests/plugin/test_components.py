"""A study's components in Dagster: their assets, lineage, checks and metadata."""

import copy

import dagster as dg
import polars as pl
import pytest

from assets_defs import build_definitions
from assets_defs.change_sensor import INPUTS_TAG
from dcee_pipeline import open_version
from tests.component_trials import hybrid, keep_analyses, rewrite, three_forms
from tests.pipeline.small_trial import QUIET
from tests.plugin.test_plan_edits import verdicts
from tests.support import FINAL, Trial

pytestmark = pytest.mark.usefixtures("no_reports")

STUDY = "three_forms"
CURRENT = ("version", "definitions_current")


def short(key):
    return "/".join(key.path[1:])


def parents(definitions):
    graph = definitions.resolve_asset_graph()
    return {short(key): set(map(short, graph.get(key).parent_keys)) for key in graph.get_all_asset_keys()}


def execute(definitions, instance=None, run_config=None, **options):
    job = definitions.resolve_job_def(f"{STUDY}_update")
    return job.execute_in_process(run_config=QUIET | (run_config or {}), instance=instance, **options)


def metadata_of(result):
    events = result.get_asset_materialization_events()
    return {short(event.asset_key): event.materialization.metadata for event in events}


def raw_columns(definitions, result):
    """The sources' columns behind each column that has a lineage. Every origin must be a column of a parent."""
    made = metadata_of(result)
    graph = parents(definitions)
    lineages = {
        asset: metadata["dagster/column_lineage"].column_lineage.deps_by_column
        for asset, metadata in made.items()
        if "dagster/column_lineage" in metadata
    }

    def behind(asset, column):
        assert column in [one.name for one in made[asset]["dagster/column_schema"].schema.columns], asset
        if asset.startswith("sources/"):
            return {f"{asset.rpartition('/')[2]}.{column}"}
        origins = lineages[asset].get(column, [])
        assert {short(origin.asset_key) for origin in origins} <= graph[asset]
        return set().union(*(behind(short(origin.asset_key), origin.column_name) for origin in origins))

    return {(asset, column): behind(asset, column) for asset, lineage in lineages.items() for column in lineage}


def request_of_sensor(definitions):
    context = dg.build_sensor_context(definitions=definitions, instance=dg.DagsterInstance.ephemeral())
    (request,) = definitions.resolve_sensor_def(f"{STUDY}_on_change").evaluate_tick(context).run_requests
    return request


def shown_checks(instance, definitions):
    return {(short(key.asset_key), key.name): verdict for key, verdict in verdicts(instance, definitions).items()}


def assert_components_agree(trial, shown):
    """Each further component's asset has just the verdicts of its rows in the version's `checks` table."""
    rows = open_version(trial.study).table("checks").filter(pl.col("severity") != "info")
    expected = {}
    for name in trial.sources.get("components", {}):
        own = rows.filter(subject=f"components.{name}").group_by("check").agg(pl.col("passed").all())
        expected |= {(name, check): passed for check, passed in own.rows()}
    on_assets = {}
    for (asset, check), verdict in shown.items():
        for prefix in ("decision_points_", "sources/components/"):
            if asset.startswith(prefix):
                on_assets[asset.removeprefix(prefix), check] = verdict.passed
    assert on_assets.items() <= expected.items()
    # The others are passes of checks that this plan cannot fail, or belong to a check of the whole study.
    for name, check in expected.keys() - on_assets.keys():
        assert expected[name, check] or f"components.{name}" in shown["decision_points", check].metadata["about"].value
    failed = {check for (asset, check), verdict in shown.items() if not verdict.passed and asset != "version"}
    assert failed == set(rows.filter(~pl.col("passed"))["check"])


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The planning log states a wrong probability, has a stranger's row, and has gone quiet."""
    trial = three_forms(Trial(tmp_path_factory.mktemp("components")))
    trial.edit({"sources.components.planning.probability": 0.2, "sources.components.planning.quiet_after": "2d"})
    with (trial.folder / "plans.csv").open("a") as plans:
        plans.write("P999,2026-03-02T20:00:00Z,1,1\n")
    definitions = build_definitions(trial.saved(), as_of=FINAL)
    instance = dg.DagsterInstance.ephemeral()
    return trial, definitions, instance, execute(definitions, instance)


def test_an_analysis_depends_on_its_component_and_those_it_is_across(finished, trial):
    graph = parents(finished[1])
    assert graph["analyses/prompts_estimates"] == {"decision_points"}
    assert graph["analyses/prompts_by_plan_estimates"] == {"decision_points", "decision_points_planning"}
    assert graph["analyses/feedback_now_estimates"] == {"decision_points_feedback"}
    assert graph["analyses/cash_effect_nuisance"] == {"decision_points_incentive", "outcomes"}
    assert {asset for asset in graph if asset.startswith("sources/components")} == {"sources/components/planning"}
    shared = {"decision_points", "sources/participants", "sources/sensors/steps"}
    assert graph["decision_points_planning"] == shared | {"sources/components/planning"}
    assert graph["decision_points_feedback"] == shared | {"sources/decisions"}
    assert graph["decision_points_incentive"] == {"decision_points", "sources/participants"}
    assert graph["outcomes"] == shared

    graph = parents(build_definitions(keep_analyses(hybrid(trial), "first_stage").study))
    assert "decision_points_second" in graph["version"], "its checks must block the version, though nothing analyses it"


def test_column_lineage_leads_to_each_components_own_columns(finished):
    _, definitions, _, result = finished
    raw = raw_columns(definitions, result)

    def behind(analysis):
        return raw[f"analyses/{analysis}_estimates", "estimate"]

    steps = {"steps.at", "steps.steps"}
    times = {"decisions.id", "decisions.at"}
    prompts = {"decisions.sent", "decisions.available"}
    plans = {"planning.at", "planning.planned", "planning.awake"}
    assert behind("prompts") == steps | times | prompts
    assert behind("prompts_by_plan") == steps | times | prompts | plans
    assert behind("feedback_now") == steps | times | {"decisions.fb", "decisions.p_fb", "decisions.fb_ok"}
    assert behind("plans") == steps | plans | {"planning.id"}
    assert behind("cash_effect") == {f"participants.{column}" for column in ("id", "cash", "usual", "final")}


@pytest.mark.system
def test_column_lineage_of_timed_draws_in_a_survey_and_of_the_main_draw(trial):
    keep_analyses(hybrid(trial), "prompts_by_regime", "second_stage", "regimes")
    pl.read_csv(trial.folder / "people.csv").write_csv(trial.folder / "review.csv")
    second = {"participant_column": "review.step_up", "eligible": "review.no_response", "time": "review.reviewed"}
    changes = {
        "name": STUDY,
        "sources.surveys.review": {"path": "review.csv", "participant": "id", "measured": "after"},
        "sources.components.second": second | {"arms": {"0": 0.5, "1": 0.5}},
        "analyses.second_stage.controls": "first + treatment",
    }
    definitions = build_definitions(trial.edit(changes).saved(), as_of=FINAL)
    raw = raw_columns(definitions, execute(definitions))
    review = {f"review.{column}" for column in second.values()}
    assert raw["decision_points", "second"] == review | {"decisions.at"}
    assert raw["decision_points_second", "first"] == {"participants.coaching"}
    prompts = {"decisions.sent", "decisions.available", "decisions.at"}
    assert raw["decision_points_second", "main_treatment"] == prompts | {"review.review.reviewed"}
    assert raw["analyses/regimes_estimates", "estimate"] > review | {"participants.coaching"}


def test_each_components_checks_are_the_versions(finished):
    trial, definitions, instance, _ = finished
    shown = shown_checks(instance, definitions)
    assert_components_agree(trial, shown)
    assert shown[CURRENT].passed
    quiet = shown["decision_points", "source_fresh"]
    assert not quiet.passed and quiet.metadata["about"].value == "components.planning"
    rates = {asset: verdict.passed for (asset, check), verdict in shown.items() if check == "treatment_rate"}
    assert rates == {
        "decision_points": True,
        "decision_points_feedback": True,
        "decision_points_planning": False,
        "decision_points_incentive": True,
    }


def test_a_component_lists_only_checks_that_it_evaluates(finished):
    trial, definitions, _, _ = finished
    checks = open_version(trial.study).table("checks")
    listed = definitions.resolve_asset_graph().asset_check_keys
    for name in trial.sources["components"]:
        own = {key.name for key in listed if short(key.asset_key) == f"decision_points_{name}"}
        assert "treatment_rate" in own
        assert own <= set(checks.filter(subject=f"components.{name}")["check"])


def test_metadata_is_the_versions_and_names_no_participant(finished):
    trial, definitions, instance, result = finished
    made = metadata_of(result)
    version = open_version(trial.study)
    for name in trial.sources["components"]:
        table = f"decision_points_{name}"
        assert made[table]["dagster/row_count"].value == version.table(table).height
    assert made["sources/components/planning"]["newest row"].value == "2026-03-08 20:00:00 UTC"
    for row in version.table("estimates").to_dicts():
        assert made[f"analyses/{row['analysis']}_estimates"][f"{row['term']}: estimate"].value == row["estimate"]
    by_plan = made["analyses/prompts_by_plan_estimates"]
    assert "deciding result: planning[1]: estimate" in by_plan
    points = version.table("decision_points").filter(eligible=1)
    has_weight = points.filter((pl.col("planning") == 1) | (pl.col("planning.eligible") == 0))
    assert by_plan["deciding result: planning[1]: participants"].value == has_weight["participant"].n_unique()

    assert "[id]" in shown_checks(instance, definitions)["decision_points", "participants_known"].description
    told = "".join(dg.serialize_value(event.event_specific_data) for event in result.all_events)
    assert "P999" not in told and "P00" not in told


def test_the_sensor_watches_a_components_log(trial):
    definitions = build_definitions(three_forms(trial).study)
    before = request_of_sensor(definitions).tags[INPUTS_TAG]
    assert request_of_sensor(definitions).tags[INPUTS_TAG] == before
    rewrite(trial, "plans.csv", lambda rows: rows.with_columns(awake=1, note=pl.lit("corrected")))
    assert request_of_sensor(definitions).tags[INPUTS_TAG] != before


def test_a_components_log_can_have_an_upstream_asset(trial):
    definitions = build_definitions(three_forms(trial).study, upstream={"components.planning": "app/plans"})
    assert parents(definitions)["sources/components/planning"] == {"plans"}


@pytest.mark.system
def test_a_components_failed_error_blocks_the_version(trial):
    keep_analyses(three_forms(trial), "prompts")
    rewrite(trial, "prompts.csv", lambda rows: rows.with_columns(p_fb=1.5))
    definitions = build_definitions(trial.study, as_of=FINAL)
    for selection in (None, [dg.AssetKey([STUDY, "version"])]):
        result = execute(definitions, raise_on_error=False, asset_selection=selection)
        failed = [check for check in result.get_asset_check_evaluations() if not check.passed]
        blocking = [(short(check.asset_key), check.check_name) for check in failed if check.severity.value == "ERROR"]
        assert blocking == [("decision_points_feedback", "probability_in_range")]
        assert not result.success
    assert trial.store.versions() == []


@pytest.mark.system
def test_a_blinded_study_shows_no_components_effect(trial):
    definitions = build_definitions(three_forms(trial).saved(blinded=True), as_of=FINAL)
    instance = dg.DagsterInstance.ephemeral()
    made = metadata_of(execute(definitions, instance))
    for analysis in trial.plan["analyses"]:
        metadata = made[f"analyses/{analysis}_estimates"]
        assert metadata["status"].value == "blinded"
        assert not any("estimate" in label or "result" in label for label in metadata)
    assert_components_agree(trial, shown_checks(instance, definitions))


@pytest.mark.system
@pytest.mark.parametrize("fresh_worker", [False, True])
def test_components_come_and_go_under_a_loaded_code_location(trial, fresh_worker):
    keep_analyses(three_forms(trial), "prompts", "feedback_now", "plans", "prompts_by_plan")
    trial.edit({"sources.components.planning.probability": 0.2})
    whole = copy.deepcopy(trial.plan)
    instance = dg.DagsterInstance.ephemeral()

    def without_planning():
        trial.edit({"sources.components.planning": None, "proximal_outcomes.next_day": None})
        keep_analyses(trial, "prompts", "feedback_now")

    def run_by_sensor(loaded):
        request = request_of_sensor(loaded)
        worker = build_definitions(trial.study, as_of=FINAL) if fresh_worker else loaded
        execute(worker, instance, request.run_config, asset_selection=request.asset_selection)
        return shown_checks(instance, loaded)

    without_planning()
    loaded = build_definitions(trial.study, as_of=FINAL)
    trial.saved(**copy.deepcopy(whole))
    summary = run_by_sensor(loaded)[CURRENT]
    assert "plans" in open_version(trial.study).table("estimates")["analysis"]
    assert f"`treatment_rate` of `{STUDY}/decision_points_planning` failed" in summary.description

    loaded = build_definitions(trial.study, as_of=FINAL)
    shown = run_by_sensor(loaded)
    assert shown[CURRENT].passed
    assert_components_agree(trial, shown)

    without_planning()
    shown = run_by_sensor(loaded)
    assert "Assets that are gone" in shown[CURRENT].description
    assert not any("planning" in asset for asset, _ in shown)
    assert_components_agree(trial, shown)
