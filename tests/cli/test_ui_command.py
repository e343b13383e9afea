"""What `dcee ui` prints and when it reloads. The system tests do both with a real server."""

import json
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import dagster as dg
import pytest

from assets_defs import build_definitions
from dcee_cli.ui_output import News, needed_lines
from dcee_cli.ui_reloading import Reloader
from dcee_pipeline.study.study_file import load_study
from tests.pipeline.small_trial import QUIET, small_trial

OF_RUN = "pilot_update - 028c287a-ebd2-45be-b80c-02fa009c6195 - 15891 -"


def record(level, text):
    return f"2027-01-02 07:19:36 +0000 - dagster - {level} - {text}"


def test_warnings_errors_and_crashes_are_printed_and_a_runs_log_is_not():
    lines = [
        (True, "Usage: dagster dev"),
        (False, record("DEBUG", f"{OF_RUN} STEP_START - Started.")),
        (False, "its second line"),
        (True, record("WARNING", f"{OF_RUN} Reload the code location.")),
        (False, record("ERROR", f"{OF_RUN} STEP_FAILURE - Failed.")),
        (False, "Stack Trace:"),
        (True, record("ERROR", "Sensor daemon caught an error")),
        (True, "its second line"),
        (False, record("INFO", "Serving")),
        (True, "Traceback (most recent call last):"),
        (True, "MemoryError"),
    ]
    assert list(needed_lines(line for _, line in lines)) == [line for is_needed, line in lines if is_needed]


def test_each_new_version_and_each_failed_run_is_printed_once(trial, no_reports, capsys):
    small_trial(trial).saved(analyses={})
    job = build_definitions(trial.study).resolve_job_def("pilot_update")
    with dg.DagsterInstance.ephemeral() as instance:
        news = News(trial.store, instance, "http://here")
        job.execute_in_process(QUIET, instance=instance)
        trial.study.write_text("name: pilot\nsourcse: {}\n")
        failed = job.execute_in_process(QUIET, instance=instance, raise_on_error=False)
        capsys.readouterr()
        news.poll()
        printed = capsys.readouterr()
        assert printed.out.startswith("Published version 1: 12 participants")
        assert f"Error: a run failed. Its log is at http://here/runs/{failed.run_id}\n  study.yaml" in printed.err
        news.poll()
        News(trial.store, instance, "http://here").poll()
        assert capsys.readouterr() == ("", "")


def test_the_sensor_runs_once_more_after_a_reload(trial):
    stale = build_definitions(small_trial(trial).saved())
    reloaded = build_definitions(trial.saved(analyses={}))
    instance = dg.DagsterInstance.ephemeral()

    def starts_a_run(definitions):
        context = dg.build_sensor_context(instance=instance, definitions=definitions)
        requests = definitions.resolve_sensor_def("pilot_on_change").evaluate_tick(context).run_requests
        for request in requests:
            job = definitions.resolve_job_def("pilot_update")
            instance.create_run_for_job(job, tags=request.tags, status=dg.DagsterRunStatus.SUCCESS)
        return bool(requests)

    assert [starts_a_run(loaded) for loaded in (stale, stale, reloaded, reloaded)] == [True, False, True, False]


class WebServer(BaseHTTPRequestHandler):
    """Answers a request to reload as Dagster's web server does."""

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.server.reloads += 1
        entry = {"__typename": "WorkspaceLocationEntry", "locationOrLoadError": self.server.location}
        self.send_response(200)
        self.end_headers()
        if self.server.is_ready:
            self.wfile.write(json.dumps({"data": {"reloadRepositoryLocation": entry}}).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def server():
    with HTTPServer(("127.0.0.1", 0), WebServer) as started:
        started.reloads = 0
        started.is_ready = True
        started.location = {"__typename": "RepositoryLocation"}
        Thread(target=started.serve_forever, args=[0.01], daemon=True).start()
        yield started
        started.shutdown()


@pytest.fixture
def settle(trial, server, monkeypatch):
    monkeypatch.setenv("no_proxy", "")  # restored afterwards, since the reloader adds to it
    reloader = Reloader(load_study(small_trial(trial).saved()), *server.server_address)

    def polls():
        for _ in range(3):
            reloader.poll()

    return polls


def test_only_an_edit_of_the_plan_reloads(trial, server, settle):
    settle()
    trial.study.write_text(f"# A comment.\n{trial.study.read_text()}")
    settle()
    assert server.reloads == 0
    trial.saved(blinded=True)
    settle()
    assert server.reloads == 1


@pytest.mark.parametrize("damage", [lambda path: path.write_text("sources: ["), lambda path: path.unlink()])
def test_a_broken_study_file_is_reported_once_and_reloaded_when_mended(trial, server, settle, capsys, damage):
    damage(trial.study)
    settle()
    assert capsys.readouterr().err.count("until the study file is mended") == 1
    assert server.reloads == 0
    trial.saved()
    settle()
    assert server.reloads == 1


def test_an_edit_waits_for_the_web_server(trial, server, settle, capsys):
    server.is_ready = False
    trial.saved(blinded=True)
    settle()
    assert capsys.readouterr() == ("", "")
    server.is_ready = True
    settle()
    assert capsys.readouterr().out == "Reloaded the study in Dagster.\n"


def test_a_reload_that_fails_gives_its_reason_once(trial, server, settle, capsys):
    server.location = {"__typename": "PythonError", "message": "Out of memory."}
    trial.saved(blinded=True)
    settle()
    assert capsys.readouterr().err.count("Out of memory.") == 1
