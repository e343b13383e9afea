"""The study file is edited under a loaded code location. What Dagster shows must agree with each version."""

import copy
import os
import random

import dagster as dg
import pytest

from assets_defs import build_definitions
from dcee_pipeline import open_version
from tests.pipeline.small_trial import IDS, QUIET, log_lines, small_trial
from tests.support import dcee

pytestmark = [pytest.mark.system, pytest.mark.usefixtures("no_reports")]

VERSION = dg.AssetKey(["pilot", "version"])
CURRENT = dg.AssetCheckKey(VERSION, "definitions_current")
MARGINAL = {"outcome": "o", "learner": "lm", "cross_fit": False}
EDITS = {
    "blind": {"blinded": True},
    "exclude a stranger": {"exclude": {"nobody": "a slip"}},
    "add an analysis": {"analyses": {"m": MARGINAL, "by_t": MARGINAL | {"moderators": "t", "curve": "t"}}},
    "add one that fails": {"analyses": {"m": MARGINAL | {"primary": True}, "bad": MARGINAL | {"moderators": "mood"}}},
    "rename the analysis": {"analyses": {"renamed": MARGINAL}},
    "drop a source": {"sources.participants": None},
    "keep the last of two rows": {"sources.decisions.on_conflict": "last"},
    "change the schedule": {"schedule": "0 7 * * *"},
}
# How a run starts, and whether its process loads the study file anew, as a deployment's run workers do.
STARTS = ["whole job", "version alone", "sensor", "sensor, fresh worker"]


@pytest.fixture
def small(trial):
    small_trial(trial, people=True)
    trial.write("log.csv", *log_lines([*IDS, "stranger"]))
    return trial


def run(trial, loaded, instance, start):
    options = {"run_config": QUIET}
    if start == "version alone":
        options["asset_selection"] = [VERSION]
    if start.startswith("sensor"):
        context = dg.build_sensor_context(definitions=loaded, instance=dg.DagsterInstance.ephemeral())
        (request,) = loaded.resolve_sensor_def("pilot_on_change").evaluate_tick(context).run_requests
        options = {"run_config": QUIET | request.run_config, "asset_selection": request.asset_selection}
    worker = build_definitions(trial.study) if start.endswith("fresh worker") else loaded
    return worker.resolve_job_def("pilot_update").execute_in_process(instance=instance, **options)


def check_keys(definitions):
    return definitions.resolve_asset_graph().asset_check_keys


def verdicts(instance, definitions):
    """The latest evaluation of each check that the UI lists, without those that show as skipped or never run."""
    latest = instance.event_log_storage.get_latest_asset_check_execution_by_key(list(check_keys(definitions)))
    return {key: record.evaluation for key, record in latest.items() if record.status.name != "PLANNED"}


def is_about(key, row):
    """Whether a row of the `checks` table can be one of this check of Dagster's."""
    asset = key.asset_key.path
    if asset[1] == "analyses" and row["subject"] not in (None, asset[-1].removesuffix("_estimates")):
        return False
    return key.name == row["check"]


def assert_agrees(trial, loaded, instance):
    rows = open_version(trial.study).table("checks").to_dicts()
    failures = [row for row in rows if not row["passed"] and row["severity"] != "info"]
    shown = verdicts(instance, loaded)
    summary = shown.pop(CURRENT)
    for row in failures:
        is_red = any(is_about(key, row) and not one.passed for key, one in shown.items())
        assert is_red or (not summary.passed and f"`{row['check']}`" in summary.description), row
    fresh = build_definitions(trial.study)
    for key, one in shown.items():
        if one.passed:
            assert key in check_keys(fresh), key
            assert any(is_about(key, row) and row not in failures for row in rows), key
        else:
            assert any(is_about(key, row) for row in failures), key

    def shape(definitions):
        return check_keys(definitions), {one.key for one in definitions.assets}, definitions.schedules[0].cron_schedule

    needs_reload = shape(loaded) != shape(fresh)
    assert summary.passed != needs_reload
    assert ("Reload the code location" in summary.description) == needs_reload
    estimated = set(open_version(trial.study).table("estimates")["analysis"])
    for asset in loaded.assets:
        name = asset.key.path[-1]
        if name.endswith("_estimates") and name.removesuffix("_estimates") not in estimated:
            metadata = instance.get_latest_materialization_event(asset.key).asset_materialization.metadata
            assert not any("estimate" in label for label in metadata), name


@pytest.mark.parametrize("seed", range(int(os.environ.get("PLAN_HISTORIES", "1"))))
def test_dagsters_checks_are_the_versions_after_any_edit(small, seed):
    chance = random.Random(seed)
    base = copy.deepcopy(small.plan)

    def save_some_edits():
        small.plan = copy.deepcopy(base)
        for name in chance.sample(sorted(EDITS), chance.randint(1, 3)):
            small.edit(EDITS[name])
        small.saved()

    instance = dg.DagsterInstance.ephemeral()
    save_some_edits()
    loaded = build_definitions(small.study)
    run(small, loaded, instance, "whole job")
    assert_agrees(small, loaded, instance)
    for start in chance.sample(STARTS, len(STARTS)):
        save_some_edits()
        run(small, loaded, instance, start)
        assert_agrees(small, loaded, instance)


def test_blinding_shows_at_once_and_under_its_own_name_after_a_reload(small):
    instance = dg.DagsterInstance.ephemeral()
    loaded = build_definitions(small.study)
    run(small, loaded, instance, "whole job")
    small.saved(blinded=True)
    run(small, loaded, instance, "sensor, fresh worker")
    assert_agrees(small, loaded, instance)
    assert "`no_open_versions`" in verdicts(instance, loaded)[CURRENT].description
    reloaded = build_definitions(small.study)
    key = dg.AssetCheckKey(dg.AssetKey(["pilot", "decision_points"]), "no_open_versions")
    assert not verdicts(instance, reloaded)[key].passed


def test_a_check_that_stops_applying_loses_its_pass_in_a_commands_run(small):
    key = dg.AssetCheckKey(dg.AssetKey(["pilot", "analyses", "by_y_estimates"]), "model_fit")
    small.plan["analyses"] = {"m": MARGINAL | {"primary": True}, "by_y": MARGINAL | {"moderators": "mood"}}
    header, *rows = log_lines(IDS)
    small.write("log.csv", f"{header},mood", *(f"{row},{number % 5}" for number, row in enumerate(rows)))
    dcee("run", small.saved())
    definitions = build_definitions(small.study)
    with dg.DagsterInstance.from_config(str(small.store.folder / "dagster")) as instance:
        assert verdicts(instance, definitions)[key].passed
        small.write("log.csv", header, *rows)
        dcee("run", small.study, status=1)
        assert key not in verdicts(instance, definitions)
        assert_agrees(small, definitions, instance)
