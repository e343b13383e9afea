"""A real Dask scheduler, with two worker processes on 127.0.0.1."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client

from dcee_pipeline.ingest.files import reader
from tests.support import FINAL, assert_same_tables, dcee, free_port, wait_until

pytestmark = pytest.mark.system
FOREST = {
    "outcome": "final_steps",
    "controls": "steps_30m + age",
    "learner": "forest",
    "learner_options": {"n_estimators": 30},
}


@pytest.fixture
def cluster(tmp_path):
    address = f"tcp://127.0.0.1:{(port := free_port())}"

    def start(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
        return subprocess.Popen([*command, "--dashboard-address", "127.0.0.1:0"], cwd=tmp_path)

    processes = [start("scheduler", "--port", str(port))]
    processes += [start("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]
    try:
        with Client(address, timeout=90, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=90)
            yield address, client
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_results_equal_the_local_ones_even_when_a_worker_is_killed(walk, tmp_path, cluster):
    address, client = cluster
    walk.plan["analyses"]["forest"] = FOREST
    local, pids = walk.tables(), client.run(os.getpid)
    with ThreadPoolExecutor() as pool:
        remote = pool.submit(walk.tables, FINAL, tmp_path / "killed", address)
        busy = wait_until(lambda: [worker for worker, tasks in client.processing().items() if tasks], 60, "a task")
        os.kill(pids[busy[0]], 9)
        assert not remote.done()
        assert_same_tables(local, remote.result(300))
    assert len(client.nthreads()) == 1


def test_each_kind_of_work_runs_on_the_workers(walk, tmp_path, cluster):
    address, client = cluster
    walk.plan["analyses"]["forest"] = FOREST
    dcee("run", walk.saved(), "--as-of", FINAL, "--scheduler", address)
    version = walk.store.version()
    assert_same_tables(
        walk.tables(FINAL, tmp_path / "local"), {name: version.table(name) for name in version.table_names}
    )
    small = ["--participants", 30, "--replicates", 4, "--forest-replicates", 0, "--truth-draws", 1_000]
    dcee("simulate", tmp_path / "remote", *small, "--scheduler", address)
    dcee("simulate", tmp_path / "here", *small, "--jobs", 1)
    assert (tmp_path / "remote" / "summary.csv").read_text() == (tmp_path / "here" / "summary.csv").read_text()
    done = " ".join(client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes)))
    assert all(name in done for name in ("entry_or_fault", "summarize_task", "run_arm_task"))


def test_appended_segments_parsed_on_workers_equal_whole_files_parsed_here(walk, tmp_path, cluster, monkeypatch):
    address, _ = cluster
    whole = walk.tables(FINAL, tmp_path / "whole")
    monkeypatch.setattr(reader, "SHORT_FILE_BYTES", 0)
    monkeypatch.setattr(reader, "BATCH_BYTES", 200_000)
    contents = {path: path.read_bytes() for path in walk.folder.glob("steps/*.csv")}
    for path, content in contents.items():
        path.write_bytes(content[: content.index(b"\n", len(content) * 9 // 10) + 1])
    walk.tables(FINAL, None, address)
    for path, content in contents.items():
        path.write_bytes(content)
    with walk.run(FINAL, None, address) as run:
        assert run.sources.sensor("sensors.steps").table("segments").height > len(contents)
    assert_same_tables(whole, walk.tables(FINAL, None, address))


def test_a_worker_without_the_package_stops_the_run(walk, cluster):
    address, client = cluster
    client.run(exec, "import sys; sys.modules['dcee_pipeline'] = None", {}, workers=list(client.nthreads())[:1])
    assert "lacks dcee-pipeline" in dcee("run", walk.study, "--scheduler", address, status=1).stderr
