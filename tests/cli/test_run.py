import io
import shutil
import subprocess
import sys
import time
from functools import partial

import dagster as dg
import polars as pl
import pytest

from dcee_cli.export_command import TABLES
from dcee_pipeline import open_version
from dcee_pipeline.pipeline import analysis_steps, publish_step, source_steps
from dcee_pipeline.pipeline.input_watching import look
from dcee_pipeline.study.study_file import load_study
from tests.support import FINAL, INTERIM, WALK, Trial, assert_expected, dcee


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    """The walk study, run at both as-of times."""
    walk = Trial.copy_of(WALK, tmp_path_factory.mktemp("published") / "walk")
    walk.outputs = [dcee("run", walk.study, "--as-of", as_of) for as_of in (INTERIM, FINAL)]
    return walk


@pytest.fixture
def copy(published, tmp_path):
    return Trial(shutil.copytree(published.folder, tmp_path / "walk"))


def exported(trial, table, *options):
    text = dcee("export", trial.study, table, *options).stdout
    return pl.read_csv(io.StringIO(text), schema_overrides={"participant": pl.String}, infer_schema_length=None)


def test_run_and_export_give_the_expected_results(published):
    assert_expected(lambda name: exported(published, name, "--from-version", 1), WALK / "expected" / "interim")
    assert_expected(lambda name: exported(published, name), WALK / "expected" / "final")
    final = published.outputs[1]
    assert "63.4   50.0  [-39.1, 165.8]" in final.stdout
    assert f"Report: {open_version(published.study).report}" in final.stdout
    assert "Parsed 0 files and reused 13" in final.stderr
    assert {path.name for path in published.folder.iterdir()} == {".dcee", *(p.name for p in WALK.iterdir())} - {
        "expected"
    }


def test_every_table_can_be_exported(published, tmp_path):
    version = open_version(published.study)
    assert set(TABLES) == {*version.table_names, "versions", "estimate_history"}
    assert exported(published, "versions")["version", "participants"].rows() == [(1, 30), (2, 30)]
    assert exported(published, "estimate_history")["participants"].to_list() == [23] * 4 + [29] * 4
    for suffix, read in {"parquet": pl.read_parquet, "arrow": pl.read_ipc, "csv": pl.read_csv}.items():
        dcee("export", published.study, "estimates", "--output", tmp_path / f"out.{suffix}")
        assert read(tmp_path / f"out.{suffix}")["estimate"].equals(version.table("estimates")["estimate"])


def test_exported_text_never_runs_as_a_formula(trial):
    ids = ["=1+1", "+SUM(A1)", "-2+3", "@x", "-5"]
    trial.write("decisions.csv", "id,at,sent,=x", *(f"{one},2026-10-01 09:00:00,1,-1.5" for one in ids))
    trial.publish(features={"f": {"expr": '"=x"'}})
    table = exported(trial, "decision_points")
    assert set(table["participant"]) == {"'=1+1", "'+SUM(A1)", "'-2+3", "'@x", "-5"}
    assert table["'=x"].to_list() == [-1.5] * 5


def wrong_column(trial):
    trial.sources["decisions"]["treatment"] = "send"
    return "no column 'send' (the source's 'treatment'). Did you mean 'sent'?"


def impossible_probability(trial):
    path = trial.folder / "decisions/2026-11-23.jsonl"
    path.write_text(path.read_text() + ROW.format(time="2026-11-20T10:00:00Z", prob=60, sent="true"))
    return "The probability (column 'prob') is 60 at 1 eligible decision point: decisions/2026-11-23.jsonl, line 8"


def conflicting_rows(trial):
    rows = (ROW.format(time="2026-11-20T10:00:00Z", prob=0.6, sent=sent).strip() for sent in ("true", "false"))
    trial.write("decisions/retry.jsonl", *rows)
    return "decisions/retry.jsonl, line 2: sent = 0"


def post_treatment_control(trial):
    trial.plan["analyses"]["marginal"]["controls"] = "sent"
    return "'sent' comes after the decision"


ROW = '{{"user_id":"7", "decided_at":"{time}", "connected":1, "activity": "still", "prob": {prob}, "sent": {sent}}}\n'


@pytest.mark.parametrize("fault", [wrong_column, impossible_probability, conflicting_rows, post_treatment_control])
@pytest.mark.system
def test_a_fault_gets_a_short_message_and_publishes_nothing(copy, fault):
    def versions():
        return {path: path.read_bytes() for path in copy.store.folder.glob("versions/**/*.*")}

    before, message = versions(), fault(copy)
    result = dcee("run", copy.saved(), "--as-of", FINAL, status=1)
    assert message in result.stderr
    assert len([line for line in result.stderr.splitlines() if not line.startswith("Working")]) <= 6
    assert (result.stdout, versions()) == ("", before)


def test_check_lists_every_problem_at_once_and_leaves_nothing(walk):
    assert "no errors, 0 warnings" in dcee("check", walk.study).stdout
    walk.plan["analyses"]["by_day"]["controls"] = "agee"
    messages = [impossible_probability(walk), conflicting_rows(walk), post_treatment_control(walk), "'agee'"]
    output = dcee("check", walk.saved(), status=1).stderr
    assert all(output.count(message) == 1 for message in messages)
    walk.sources["participants"]["enrolled"] = "startdate"
    walk.sources["sensors"]["steps"]["value"] = "step"
    walk.plan["features"]["steps_30m"]["window"] = 30
    messages = [wrong_column(walk), "not a duration", "Did you mean 'start_date'", "Did you mean 'steps'"]
    output = dcee("check", walk.saved(), status=1).stderr
    assert all(message in output for message in messages)
    assert not walk.store.folder.exists()


@pytest.mark.system
def test_diff_and_the_next_run_say_what_a_correction_changed(copy):
    copy.write("steps/2026-12-01.csv", "user_id,start_utc,steps", "007,2026-10-28 15:01:00,400")
    (copy.folder / "steps/2026-11-23.csv").rename(copy.folder / "steps/2026-11-24.csv")
    copy.plan["analyses"]["marginal"]["level"] = 0.9
    run = dcee("run", copy.saved(exclude={"p2": "withdrew consent"}), "--as-of", FINAL)
    assert "1 final outcome changed: final_steps of 007 (5,652 to 5,752)" in run.stderr
    lines = [" ".join(line.split()) for line in dcee("diff", copy.study).stdout.splitlines()]
    for start in (
        "From version 2 to version 3",
        "analyses.marginal.level added 0.9",
        "steps/2026-12-01.csv (sensors.steps) added",
        "steps/2026-11-24.csv (sensors.steps) renamed steps/2026-11-23.csv",
        "p2 changed finished excluded (withdrew consent)",
        "final_steps of 007 changed 5651.5 5751.5",
        "marginal: Intercept changed 63.3557 [-39.1366, 165.848]",
    ):
        assert any(line.startswith(start) for line in lines), start
    assert "Zoë changed pending finished" in " ".join(dcee("diff", copy.study, 1, 2).stdout.split())


def test_labels_name_a_version_and_move_only_when_told(copy):
    dcee("label", copy.study, "final", "--version", 1)
    assert exported(copy, "estimates", "--from-version", "final")["participants"][0] == 23
    assert "--move" in dcee("label", copy.study, "final", status=1).stderr
    dcee("label", copy.study, "final", "--move")
    assert open_version(copy.store.folder, "final").number == 2
    assert "Did you mean 'final'" in dcee("export", copy.study, "curves", "--from-version", "finl", status=1).stderr


def test_verify_recomputes_where_the_inputs_still_match(copy, monkeypatch):
    copy.write("steps/later.csv", "user_id,start_utc,steps", "007,2026-10-28 15:01:00,400")
    copy.saved(analyses={})
    assert "Recomputed, and every table matches" in dcee("verify", copy.study, "--version", 1).stdout
    with monkeypatch.context() as patch:
        patch.setattr("dcee_pipeline.pipeline.analysis_rows.within", lambda *_: pl.col("day") < 5)
        assert "Version 2 is not reproduced: allocation, analyses" in dcee("verify", copy.study, status=1).stderr
    (copy.folder / "steps/2026-11-23.csv").write_text("user_id,start_utc,steps\n")
    assert (
        "Not recomputed: these inputs have changed or gone: steps/2026-11-23.csv" in dcee("verify", copy.study).stdout
    )


def test_prune_keeps_what_the_last_run_used_and_every_version(copy):
    assert not dcee("prune", copy.study).stdout.startswith("Removed 0")
    copy.sources["decisions"]["quiet_after"] = copy.sources["sensors"]["steps"]["quiet_after"] = "9d"
    with copy.run() as run:
        run.outcomes()
        assert [computed for computed, _ in run.steps.parts.values()] == [0, 0, 0]
    dcee("prune", copy.study, "--all")
    assert not list(copy.store.cache.folder.rglob("*.parquet"))
    assert [version.damaged_files() for version in copy.store.versions()] == [[], []]


@pytest.mark.parametrize(
    "call", [["run"], ["run", "s.yaml", "--as-of", "soon"], ["export", "s.yaml", "estimate"], ["nope"]]
)
def test_a_wrong_call_exits_2(call):
    assert "Usage:" in dcee(*call, status=2).stderr


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "dcee_cli", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"dagster", "sklearn", "polars", "duckdb", "numpy", "pydantic"}


@pytest.mark.system
def test_dagsters_step_times_are_those_of_the_work(walk, monkeypatch):
    work = []

    def timed(step, function, *arguments):
        start, result = time.time(), function(*arguments)
        work.append((step, start, time.time()))
        return result

    for owner, name, step in (
        (source_steps, "identify", "sources"),
        (analysis_steps, "predict_nuisance", "nuisance"),
        (publish_step, "write_report", "version"),
    ):
        monkeypatch.setattr(owner, name, partial(timed, step, getattr(owner, name)))
    dcee("run", walk.study, "--as-of", FINAL)
    with dg.DagsterInstance.from_config(str(walk.store.folder / "dagster")) as instance:
        (run,) = instance.get_runs()
        steps = instance.get_run_step_stats(run.run_id)
    assert len(work) == 6
    for name, start, end in work:
        assert any(name in step.step_key and step.start_time <= start <= end <= step.end_time for step in steps)
    assert run.tags["dcee/inputs"] == look(load_study(walk.study), walk.store)
