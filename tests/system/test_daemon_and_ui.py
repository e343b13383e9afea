"""Dagster as it is deployed: the real daemon, web server, storage and command line."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import dagster as dg
import psycopg
import pytest

from dcee_pipeline import open_version
from tests.pipeline.small_trial import small_trial
from tests.support import ROOT, wait_until
from tests.system.processes import running

pytestmark = pytest.mark.system
BIN = Path(sys.executable).parent
EXAMPLE = ROOT / "examples" / "dagster_project"
NO_REPORTS = "from dcee_pipeline.pipeline import publish_step; publish_step.write_report = lambda *_: None"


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
