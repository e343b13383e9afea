"""The second process of `dcee run`. Here the run's own progress shows who did the work."""

import subprocess
from contextlib import contextmanager

import psutil
import pytest

from dcee_pipeline import DataError, open_version
from dcee_pipeline.cache import Cache
from dcee_pipeline.pipeline.helper import started_helper
from dcee_pipeline.pipeline.publication import reuse_summary
from dcee_pipeline.pipeline.tables import version_tables
from dcee_pipeline.pipeline.watching import inputs_of, look
from tests.support import DCEE, FINAL, WALK, assert_expected, assert_same_tables, wait_until


def helpers_of(process):
    return [child for child in process.children() if "dcee_pipeline.pipeline.ahead" in " ".join(_command(child))]


def _command(process):
    try:
        return process.cmdline()
    except psutil.Error:
        return []


@contextmanager
def helped(trial, on_progress=lambda label: None, **sections):
    with started_helper() as helper, trial.run(**sections) as run:
        run.steps.progress = lambda label, done, total: on_progress(label)
        helper.work_on(run)
        yield run


def test_the_helper_does_every_step_and_changes_no_bit(walk, tmp_path, monkeypatch):
    walk.plan["analyses"]["near"] = {"kind": "proximal", "outcome": "next", "controls": "steps_30m"}
    walk.plan["analyses"]["by_day"] |= {"learner": "history", "cross_fit": True, "sensitivity": True}
    walk.saved(proximal_outcomes={"next": {"sensor": "steps", "window": "1h", "aggregate": "sum", "fill": 0}})
    with walk.run(store=tmp_path / "alone") as run:
        alone, work = version_tables(run), reuse_summary(run)
    monkeypatch.setattr(Cache, "get", lambda *_: pytest.fail("this process did a step itself"))
    with helped(walk) as run:
        assert_same_tables(alone, version_tables(run))
        assert reuse_summary(run) == work
    with helped(walk) as run:
        assert_same_tables(alone, version_tables(run))
        assert reuse_summary(run).startswith("Parsed 0 files and reused 13. Reused the fit of")


@pytest.mark.parametrize("step", ["sensors.steps", "nuisance of marginal"])
def test_the_run_finishes_what_a_killed_helper_left(walk, step):
    killed = []

    def kill(label):
        if label == step and not killed:
            killed.extend(helpers_of(psutil.Process()))
            killed[0].kill()

    with helped(walk, kill) as run:
        assert_expected(version_tables(run).get, WALK / "expected" / "final")
    assert len(killed) == 1


@pytest.mark.parametrize(
    ("change", "message"), [({"value": "step"}, "Did you mean 'steps'"), ({"path": "none/*"}, "no file matches")]
)
def test_a_fault_reaches_the_run_and_leaves_no_helper(walk, change, message):
    walk.sources["sensors"]["steps"] |= change
    with pytest.raises(DataError, match=message), helped(walk) as run:
        version_tables(run)
    assert helpers_of(psutil.Process()) == []
    assert list(walk.store.cache.scratch_folder.iterdir()) == []


def test_a_file_that_arrives_during_a_run_is_left_for_the_next(walk):
    with helped(walk) as run:
        before = look(run.steps.study_file, walk.store)
        walk.write("steps/2026-12-01.csv", "user_id,start_utc,steps", "007,2026-10-28 15:01:00,400")
        assert_expected(version_tables(run).get, WALK / "expected" / "final")
        assert inputs_of(run) == before != look(run.steps.study_file, walk.store)


@pytest.mark.system
@pytest.mark.parametrize("stop", ["kill", "terminate"])
def test_the_helper_ends_with_a_stopped_command(walk, stop):
    slow = {"outcome": "final_steps", "controls": "steps_30m + age", "learner": "forest", "repeats": 100}
    plan = dict(walk.plan["analyses"])
    command = [*DCEE, "run", walk.saved(analyses={"slow": slow}), "--as-of", FINAL]
    with psutil.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert any("nuisance of slow" in line for line in process.stderr)
        (helper,) = helpers_of(process)
        getattr(process, stop)()
    wait_until(lambda: not _command(helper), 10, "the helper to end")
    assert walk.store.versions() == []
    subprocess.run([*DCEE, "run", walk.saved(analyses=plan), "--as-of", FINAL], check=True)
    assert_expected(open_version(walk.study).table, WALK / "expected" / "final")
