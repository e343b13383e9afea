"""Dagster as it is deployed: the real daemon, web server, storage and command line."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import dagster as dg
import psutil
import psycopg
import pytest
import requests

from dcee_pipeline import open_version
from tests.pipeline.small_trial import small_trial
from tests.support import DCEE, ROOT, dcee, free_port, wait_until

pytestmark = pytest.mark.system
BIN = Path(sys.executable).parent
EXAMPLE = ROOT / "examples" / "dagster_project"
NO_REPORTS = "from dcee_pipeline.pipeline import publish_step; publish_step.write_report = lambda *_: None"
LAUNCH = "mutation($run: ExecutionParams!) {launchRun(executionParams: $run) {... on LaunchRunSuccess {run {id}}}}"


@contextmanager
def running(command, log, **options):
    with log.open("w") as output:
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=subprocess.STDOUT, **options)
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            for member in (*psutil.Process(process.pid).children(recursive=True), psutil.Process(process.pid)):
                with suppress(psutil.NoSuchProcess):
                    member.kill()
        process.wait()
        print(log.read_text()[-5_000:])


def documented_postgres_settings():
    return re.search(r"```yaml\n# dagster.yaml\n(.*?)```", (ROOT / "docs" / "dagster.md").read_text(), re.DOTALL)[1]


def test_the_daemon_on_postgres_publishes_as_files_arrive_and_alerts(trial, tmp_path, postgres):
    small_trial(trial)
    home = tmp_path / "home"
    home.mkdir()
    (home / "dagster.yaml").write_text(documented_postgres_settings())
    (home / "trial.py").write_text(
        f"{(EXAMPLE / 'src/my_trials/defs/alerts.py').read_text()}\n"
        f"ALERTS = Path({str(tmp_path / 'alerts')!r})\n"
        "from assets_defs import build_definitions, change_sensor\n"
        "change_sensor.INTERVAL_SECONDS = change_sensor.FAULT_SECONDS = 1\n"
        f"{NO_REPORTS}\n"
        f"defs = build_definitions({str(trial.study)!r})\n"
        "defs = dg.Definitions.merge(defs, dg.Definitions(sensors=[alert_on_failure]))\n"
    )
    environment = os.environ | {
        "DAGSTER_HOME": str(home),
        "DAGSTER_POSTGRES_URL": postgres.replace("postgresql:", "postgresql+psycopg2:"),
    }

    def has_published(inputs):
        latest = trial.store.latest()
        return latest and (len(latest.manifest["inputs"]), latest.manifest["plan"]) == (inputs, trial.plan)

    with running([BIN / "dagster-daemon", "run", "-f", home / "trial.py"], tmp_path / "log", env=environment, cwd=home):
        wait_until(lambda: has_published(inputs=1), 240, "the first version")

        # The daemon still has the old assets loaded.
        trial.write("log_late.csv", "id,t,a,y", "P00,4,1,7")
        trial.saved(analyses={"renamed": trial.plan["analyses"]["m"]})
        wait_until(lambda: has_published(inputs=2), 240, "a version with the late file and the new plan")
        assert open_version(trial.study).table("estimates")["analysis", "decision_points"].rows() == [("renamed", 37)]

        trial.study.write_text("name: pilot\nsourcse: {}\n")
        alerts = tmp_path / "alerts"
        wait_until(lambda: alerts.exists() and "pilot_update failed: study.yaml" in alerts.read_text(), 240, "an alert")
    with psycopg.connect(postgres) as connection:
        assert connection.execute("SELECT count(*) FROM runs WHERE status = 'SUCCESS'").fetchone()[0] >= 2


def test_dcee_ui_shows_the_graph_and_the_run(walk, tmp_path, page, no_reports):
    dcee("run", walk.study)
    with dg.DagsterInstance.from_config(str(walk.store.folder / "dagster")) as instance:
        assert not instance.telemetry_enabled and not instance.nux_enabled
        (run,) = instance.get_runs()
    port = free_port()
    address = f"http://127.0.0.1:{port}"

    def answers():
        with suppress(requests.ConnectionError):
            return requests.get(f"{address}/server_info", timeout=30).ok

    def ask(query, **variables):
        return requests.post(f"{address}/graphql", json={"query": query, "variables": variables}, timeout=120).json()[
            "data"
        ]

    def shows(path, *texts):
        page.goto(address + path)
        for text in texts:
            page.get_by_text(text).first.wait_for(timeout=60_000)

    page.route(re.compile(r"^https?://(?!127\.0\.0\.1)"), lambda route: route.abort())
    in_background = partial(signal.signal, signal.SIGINT, signal.SIG_IGN)  # as a shell starts it with &
    with running([*DCEE, "ui", walk.study, "--port", port], tmp_path / "log", preexec_fn=in_background) as server:
        wait_until(answers, 180, "the web server")
        shows("/runs", run.run_id[:8], "Success")
        shows("/asset-groups/", "decision_points", "marginal_nuisance", "by_day_curve")
        shows("/assets/walk/decision_points?view=checks", "probability_in_range")
        shows("/assets/walk/analyses/marginal_estimates", "Intercept: estimate", "marginal_nuisance.mu0")
        shows("/automation", "walk_on_change", "walk_on_schedule")

        # "Materialize all".
        keys = [node["assetKey"] for node in ask("{assetNodes {assetKey {path}}}")["assetNodes"]]
        selector = {"jobName": "__ASSET_JOB", "repositoryName": "__repository__", "assetSelection": keys}
        selector["repositoryLocationName"] = "assets_defs.served_definitions"
        launched = ask(LAUNCH, run={"selector": selector})["launchRun"]["run"]["id"]
        with dg.DagsterInstance.from_config(str(walk.store.folder / "dagster")) as instance:
            wait_until(lambda: instance.get_run_by_id(launched).is_finished, 240, "the run")
            assert instance.get_run_by_id(launched).is_success
            steps = instance.all_logs(launched, of_type=dg.DagsterEventType.STEP_SUCCESS)
            assert len(steps) == len(keys) and len({step.dagster_event.pid for step in steps}) == 1

        # A broken edit leaves the UI as it was. The mended file has another analysis, which the UI then runs.
        printed = (tmp_path / "log").read_text
        walk.study.write_text("sources: [")
        wait_until(lambda: "until the study file is mended" in printed(), 60, "the fault")
        assert len(ask("{assetNodes {id}}")["assetNodes"]) == len(keys)
        walk.saved(analyses={"renamed": walk.plan["analyses"]["marginal"]})
        wait_until(lambda: "Reloaded the study" in printed(), 120, "the reload")
        added = dg.AssetKey(["walk", "analyses", "renamed_estimates"])
        with dg.DagsterInstance.from_config(str(walk.store.folder / "dagster")) as instance:
            wait_until(lambda: instance.get_latest_materialization_event(added), 240, "the new asset")
        wait_until(lambda: "Published version" in printed(), 120, "the new version")
        assert "DEBUG" not in printed()

        family = psutil.Process(server.pid).children(recursive=True)
        assert "Stop it first" in dcee("erase", walk.saved(exclude={"7": "left"}), "7", "--yes", status=1).stderr
        server.send_signal(signal.SIGINT)
        server.wait(60)
        wait_until(
            lambda: not any(one.is_running() and one.status() != "zombie" for one in family), 30, "Dagster to stop"
        )


def test_the_example_project_checks_and_launches(tmp_path):
    project = shutil.copytree(EXAMPLE, tmp_path / "project")
    shutil.copy(ROOT / "dagster.yaml", tmp_path)
    environment = os.environ | {
        "DAGSTER_HOME": str(tmp_path),
        "DAGSTER_DISABLE_TELEMETRY": "1",
        "PYTHONPATH": str(project / "src"),
    }
    environment["PATH"] = f"{BIN}{os.pathsep}{environment['PATH']}"
    for arguments in (
        "list components",
        "check defs",
        "launch --assets *",
        "launch --job pilot_update --config lock.yaml",
    ):
        result = subprocess.run(
            [BIN / "dg", *arguments.split()], cwd=project, env=environment, capture_output=True, text=True
        )
        assert result.returncode == 0, result.stdout + result.stderr
        assert arguments != "list components" or "DceeStudy" in result.stdout
    assert open_version(project / "pilot.yaml").table("estimates")["participants"].to_list() == [40, 40]
    assert (project / "data" / "estimates-1.csv").read_text().startswith("analysis,term,estimate")
    assert open_version(project / "pilot.yaml", "interim").is_backdated


def test_post_processing_sets_the_examples_owners_and_tags(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLE / "src")
    specs = dg.load_from_defs_folder(path_within_project=EXAMPLE).resolve_all_asset_specs()
    ours = [spec for spec in specs if spec.key.path[0] == "pilot"]
    assert len(ours) == 7 and all((spec.owners, spec.tags["trial"]) == (["team:statistics"], "pilot") for spec in ours)


FED_STUDY = """
from pathlib import Path
import dagster as dg
from assets_defs import build_definitions

FOLDER = Path(__file__).parent

@dg.asset
def export():
    (FOLDER / "arriving").rename(FOLDER / "log_2.csv")

def job():
    study = build_definitions(FOLDER / "study.yaml", upstream={"decisions": export})
    own = dg.Definitions(assets=[export], jobs=[dg.define_asset_job("everything")])
    return dg.Definitions.merge(study, own).resolve_job_def("everything")

if __name__ == "__main__":
    forked = {"start_method": {"forkserver": {"preload_modules": ["assets_defs"]}}, "max_concurrent": 2}
    with dg.instance_for_test() as instance:
        for count in (4, 5):  # with a cold cache, and then a warm one
            (FOLDER / "arriving").write_text("id,t,a,y\\n" + "".join(f"P00,{t + 1},1,7\\n" for t in range(3, count)))
            config = {"execution": {"config": {"multiprocess": forked}}}
            assert dg.execute_job(dg.reconstructable(job), instance, run_config=config).success
"""


def test_a_process_for_each_step_publishes_what_the_upstream_asset_wrote(trial):
    small_trial(trial, people=True).saved(analyses={})
    trial.write("fed_study.py", NO_REPORTS, FED_STUDY)
    result = subprocess.run([sys.executable, "fed_study.py"], cwd=trial.folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-3_000:]
    assert [version.table("decision_points").height for version in trial.store.versions()] == [37, 38]
