"""A newcomer's visit to the demo in `dcee ui`, with a real browser. The server is slow to start, so one serves all."""

import re
import shlex
import signal
from contextlib import suppress
from functools import partial

import dagster as dg
import psutil
import pytest
import requests
from playwright.sync_api import expect

from dcee_pipeline import open_version
from tests.support import DCEE, ROOT, Trial, dcee, free_port, wait_until
from tests.system.processes import running

pytestmark = pytest.mark.system
LAUNCH = "mutation($run: ExecutionParams!) {launchRun(executionParams: $run) {... on LaunchRunSuccess {run {id}}}}"
PAGE_MILLISECONDS = 60_000
RUN_SECONDS = 300


class Visit:
    """The demo, the server that serves it, and a browser's page."""

    def __init__(self, demo, instance, page, log):
        self.demo = demo
        self.instance = instance
        self.page = page
        self.log = log
        self.port = free_port()
        self.address = f"http://127.0.0.1:{self.port}"

    def answers(self):
        with suppress(requests.ConnectionError):
            return requests.get(f"{self.address}/server_info", timeout=30).ok

    def ask(self, query, **variables):
        answer = requests.post(f"{self.address}/graphql", json={"query": query, "variables": variables}, timeout=120)
        return answer.json()["data"]

    def asset_keys(self):
        return [node["assetKey"] for node in self.ask("{assetNodes {assetKey {path}}}")["assetNodes"]]

    def shows(self, path, *texts):
        self.page.goto(self.address + path)
        for text in texts:
            self.page.get_by_text(text).first.wait_for(timeout=PAGE_MILLISECONDS)

    def shows_check(self, asset, check, result, *texts):
        self.shows(f"/assets/demo/{asset}?view=checks&checkDetail={check}", *texts)
        shown = re.compile(rf"Evaluation result\s*{result}")
        expect(self.page.locator("body")).to_contain_text(shown, timeout=PAGE_MILLISECONDS)

    def wait_for_line(self, text):
        wait_until(lambda: text in self.log.read_text(), RUN_SECONDS, f"the terminal to say '{text}'")

    def wait_for_runs(self):
        wait_until(lambda: all(run.is_finished for run in self.instance.get_runs()), RUN_SECONDS, "the runs to end")


def readme_command(start):
    """Return the arguments of the README's command that starts in this way."""
    line = re.search(rf"^\.venv/bin/dcee ({start}.*)", (ROOT / "README.md").read_text(), re.MULTILINE)[1]
    return shlex.split(line, comments=True)


def test_a_visit_to_the_demo(tmp_path, page, no_reports, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dcee("demo")
    demo = Trial(tmp_path / "dcee-demo")
    page.route(re.compile(r"^https?://(?!127\.0\.0\.1)"), lambda route: route.abort())
    in_background = partial(signal.signal, signal.SIGINT, signal.SIG_IGN)  # as a shell starts it with &
    with dg.DagsterInstance.from_config(str(demo.store.folder / "dagster")) as instance:
        assert not instance.telemetry_enabled and not instance.nux_enabled
        visit = Visit(demo, instance, page, tmp_path / "log")
        command = [*DCEE, *readme_command("ui"), "--port", visit.port]
        with running(command, visit.log, preexec_fn=in_background) as server:
            wait_until(visit.answers, 180, "the web server")
            see_the_first_run(visit)
            see_version_2_arrive(visit)
            materialize_all(visit)
            break_the_study_file(visit)
            see_an_edited_plan_and_its_failed_checks(visit)
            assert "DEBUG" not in visit.log.read_text()
            stop(visit, server)


def see_the_first_run(visit):
    first_run = visit.instance.get_runs()[-1]
    visit.shows("/runs", first_run.run_id[:8], "Success")
    visit.shows("/asset-groups/", "decision_points", "with_history_nuisance", "by_day_curve")
    visit.shows("/assets/demo/analyses/with_history_estimates", "Intercept: estimate", "with_history_nuisance.mu0")
    visit.shows("/automation", "demo_on_change", "demo_on_schedule")


def see_version_2_arrive(visit):
    visit.shows("/assets/demo/version", "000001")
    dcee(*readme_command("demo --next-day"))
    # Nobody reloads the page.
    visit.page.get_by_text("000002").first.wait_for(timeout=RUN_SECONDS * 1_000)
    expect(visit.page.get_by_text("Parsed 2 files")).to_be_visible()
    visit.wait_for_line("Published version 2")
    visit.wait_for_runs()
    assert visit.instance.get_runs(dg.RunsFilter(tags={"dagster/sensor_name": "demo_on_change"}))
    assert "Warning" not in visit.log.read_text()
    visit.shows_check("decision_points", "days_complete", "Passed")


def materialize_all(visit):
    keys = visit.asset_keys()
    selector = {"jobName": "__ASSET_JOB", "repositoryName": "__repository__", "assetSelection": keys}
    selector["repositoryLocationName"] = "assets_defs.served_definitions"
    launched = visit.ask(LAUNCH, run={"selector": selector})["launchRun"]["run"]["id"]
    visit.wait_for_runs()
    assert visit.instance.get_run_by_id(launched).is_success
    steps = visit.instance.all_logs(launched, of_type=dg.DagsterEventType.STEP_SUCCESS)
    assert len(steps) == len(keys)
    assert len({step.dagster_event.pid for step in steps}) == 1
    assert open_version(visit.demo.study).number == 2


def break_the_study_file(visit):
    keys = visit.asset_keys()
    visit.demo.study.write_text("sources: [")
    visit.wait_for_line("until the study file is mended")
    assert visit.asset_keys() == keys


def see_an_edited_plan_and_its_failed_checks(visit):
    """The mended file is blinded and has another analysis, and a file with a bad row has arrived meanwhile."""
    demo = visit.demo
    header, first_row = min(demo.folder.glob("steps/day-*.csv")).read_text().splitlines()[:2]
    demo.write("steps/late.csv", header, first_row, "p001,yesterday,12")
    demo.saved(blinded=True, labels={}, analyses={"renamed": demo.plan["analyses"]["opening"]})
    visit.wait_for_line("Reloaded the study")
    visit.wait_for_line("Published version 3")
    added = dg.AssetKey(["demo", "analyses", "renamed_estimates"])
    wait_until(lambda: visit.instance.get_latest_materialization_event(added), RUN_SECONDS, "the new asset")
    visit.wait_for_runs()

    visit.shows("/asset-groups/", "renamed_estimates")
    expect(visit.page.get_by_text("by_day_curve")).to_have_count(0)
    checks = open_version(demo.study).table("checks")
    (open_versions,) = checks.filter(check="no_open_versions", passed=False)["message"]
    visit.shows_check("decision_points", "no_open_versions", "Failed", open_versions)
    visit.shows_check("version", "definitions_current", "Passed")
    visit.shows_check("sources/sensors/steps", "samples_readable", "Failed", re.compile(r"late\.csv.*line 3"))
    expect(visit.page.get_by_text("p001")).to_have_count(0)


def stop(visit, server):
    family = psutil.Process(server.pid).children(recursive=True)
    study = visit.demo.saved(exclude={"p007": "left"})
    assert "Stop it first" in dcee("erase", study, "p007", "--yes", status=1).stderr
    server.send_signal(signal.SIGINT)
    server.wait(60)
    wait_until(lambda: not any(one.is_running() and one.status() != "zombie" for one in family), 30, "Dagster to stop")
