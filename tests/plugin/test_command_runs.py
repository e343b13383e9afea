"""`dcee run` plans no checks, to write fewer events. Its record must say what a deployment's says."""

import dagster as dg
import pytest

from assets_defs import build_definitions
from tests.support import FINAL, dcee

pytestmark = [pytest.mark.system, pytest.mark.usefixtures("no_reports")]


def last_evaluations(trial):
    with dg.DagsterInstance.from_config(str(trial.store.folder / "dagster")) as instance:
        entries = instance.all_logs(instance.get_runs(limit=1)[0].run_id, dg.DagsterEventType.ASSET_CHECK_EVALUATION)
    return [entry.dagster_event.event_specific_data for entry in entries]


def shown(evaluations):
    return sorted(
        (one.asset_check_key, one.passed, one.severity.value, one.description, one.metadata) for one in evaluations
    )


def test_the_command_evaluates_each_check_as_a_deployment_does(walk):
    walk.saved(exclude={"nobody": "a slip"})
    dcee("run", walk.study, "--as-of", FINAL)
    definitions = build_definitions(walk.study, store=walk.store.folder, as_of=FINAL)
    deployed = definitions.resolve_job_def("walk_update").execute_in_process().get_asset_check_evaluations()
    assert {one.passed for one in deployed} == {True, False}
    assert shown(last_evaluations(walk)) == shown(deployed)


def test_a_run_that_cannot_read_a_source_leaves_no_check_passed(walk):
    dcee("run", walk.study, "--as-of", FINAL)
    (walk.study.parent / "participants.csv").write_text("nobody\n")
    dcee("run", walk.study, "--as-of", FINAL, status=1)
    declared = [key for asset in build_definitions(walk.study).assets for key in asset.check_keys]
    with dg.DagsterInstance.from_config(str(walk.store.folder / "dagster")) as instance:
        latest = instance.event_log_storage.get_latest_asset_check_execution_by_key(declared)
    assert {latest[key].status.name for key in declared} == {"FAILED"}
