"""Killed runs and erasures, full or separate disks, runs at once, and files that would fill memory."""

import gzip
import json
import os
import re
import shutil
import signal
import subprocess
import zipfile
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import polars as pl
import pytest
import xlsxwriter

from assets_defs import build_definitions
from dcee_pipeline import StoreError, open_version
from dcee_pipeline.pipeline.verification import damaged_inputs
from dcee_pipeline.store.ledger_files import ledger_faults, read_ledger
from tests.pipeline.small_trial import IDS, QUIET, files_with, lock, log_lines, samples, small_trial, with_sensor
from tests.pipeline.spent_alpha import pocock_boundaries
from tests.pipeline.staggered_trial import save, staggered_trial, when_finished
from tests.support import DCEE, Trial, assert_same_tables, dcee
from tests.system.killed_commands import exit_status, restore, start, states_at_each_write

pytestmark = [pytest.mark.system, pytest.mark.usefixtures("no_reports")]

STAGES = [
    ("dagster._core.storage.sql.stamp", 1),  # while Dagster's storage is being made
    ("dagster.DagsterInstance.create_run_for_job", 1),
    ("dcee_pipeline.samples.sample_parsing._parse", 2),
    ("dcee_pipeline.samples.task_summaries._summarize_windows", 1),
    ("dcee_pipeline.pipeline.study_run.Run.nuisance", 1),
    ("dcee_pipeline.store.publishing.write_arrow", 4),
    ("dcee_pipeline.store.publishing.write_manifest", 2),
    ("dcee_pipeline.store.cache.Cache.remember_use", 1),  # just after the version appears
]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """A study that has version 1, an empty cache and a new plan; and a copy of it that has then run undisturbed."""
    before = with_sensor(Trial(tmp_path_factory.mktemp("faults") / "before"), IDS)
    for part in range(3):
        before.write(f"hr_{part}.csv", *samples(*IDS[part::3]))
    before.plan["features"] = {"pulse": {"sensor": "hr", "window": "2h", "aggregate": "mean"}}
    assert exit_status(start("run", before.saved())) == 0
    before.store.prune_cache(everything=True)
    shutil.rmtree(before.store.folder / "dagster")
    before.saved(exclude={"P01": "left"})
    after = Trial(shutil.copytree(before.folder, before.folder.with_name("after")))
    assert exit_status(start("run", after.study, draws_report=True)) == 0
    assert after.store.version(2).table("decision_points")["pulse"].to_list() == [60] * 11
    return SimpleNamespace(before=before, after=after)


@pytest.fixture
def due(runs, tmp_path):
    """A study whose next run makes version 2."""
    return Trial(shutil.copytree(runs.before.folder, tmp_path / "trial"))


@contextmanager
def small_disk(folder, size):
    folder.mkdir(parents=True, exist_ok=True)
    if os.geteuid() or subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", folder]).returncode:
        pytest.skip("mounting a small file system needs root")
    try:
        yield folder
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


def size_of(store):
    return sum(path.stat().st_size for path in store.folder.rglob("*") if path.is_file())


def assert_has_undisturbed_results(trial, runs):
    assert [(version.number, version.damaged_files()) for version in trial.store.versions()] == [(1, []), (2, [])]
    ours, undisturbed = (
        {name: version.table(name) for name in version.table_names}
        for version in (trial.store.version(), runs.after.store.version())
    )
    assert_same_tables(undisturbed, ours)


def assert_whole_and_recovers(trial, runs):
    assert all(version.damaged_files() == [] for version in trial.store.versions())
    dcee("run", trial.study)
    assert_has_undisturbed_results(trial, runs)


@pytest.mark.parametrize("stage", STAGES, ids=lambda stage: stage[0].rpartition(".")[2])
def test_sigkill_at_any_stage(due, runs, stage):
    assert exit_status(start("run", due.study, after=stage)) == -signal.SIGKILL
    assert_whole_and_recovers(due, runs)


@pytest.mark.parametrize("share_that_fits", [0, 0.1, 0.5, 0.75, 0.95])
def test_a_full_disk(due, runs, tmp_path, share_that_fits):
    with small_disk(due.store.folder, "30m") as disk:
        shutil.copytree(runs.before.store.folder, disk, dirs_exist_ok=True)
        free = int(share_that_fits * (size_of(runs.after.store) - size_of(runs.before.store)))
        (disk / "ballast").write_bytes(bytes(shutil.disk_usage(disk).free - free))
        status = exit_status(start("run", due.study, errors=tmp_path / "errors", draws_report=True))
        said = (tmp_path / "errors").read_text()
        assert (status, "Traceback" in said, "disk is full" in said) == (1, False, True), said
        (disk / "ballast").unlink()
        assert_whole_and_recovers(due, runs)


@pytest.mark.parametrize(
    ("call", "count", "is_locked"),
    [
        ("dcee_pipeline.store.kept_inputs.KeptInputs.keep", 1, False),
        ("dcee_pipeline.store.publishing.write_manifest", 1, False),
        ("dcee_pipeline.store.store.Store.finish_replacing", 1, True),  # before labels.json has the name
    ],
)
def test_a_killed_lock_is_whole_or_absent(trial, call, count, is_locked):
    small_trial(trial, people=True)
    assert exit_status(start("lock", trial.study, "final", after=(call, count))) == -signal.SIGKILL
    assert (trial.store.labels(), len(trial.store.versions())) == (({"final": 1}, 1) if is_locked else ({}, 0))
    if not is_locked:
        trial.write("people.csv", "id", *IDS[::-1])
        lock(trial, "final")
    assert len(list(trial.store.kept_inputs.folder.iterdir())) == 2
    (trial.folder / "log.csv").unlink()
    dcee("verify", trial.study, "--version", "final", "--strict")


@pytest.mark.parametrize(
    ("options", "sizes"),
    [
        (["--as-of", when_finished(20)], [10, 20, 30]),
        (["--supersedes", "first", "--reason", "A typing error"], [10, 30]),
    ],
    ids=["new", "superseding"],
)
def test_a_lock_killed_at_any_write_is_there_with_its_look_or_not_at_all(trial, options, sizes):
    _, log = staggered_trial(trial)
    store = trial.edit({"planned_participants": 30, "monitoring": "pocock"}).store
    lock(trial, "first", when_finished(10))
    save(trial, log=log.with_columns(pl.col("y").round(1)))
    states = states_at_each_write(store, "lock", trial.saved(labels={"y": "Mood"}), "second", *options)
    before = [("lock", 1), ("look", 1)]
    after = [*before, ("plan", 2), ("lock", 2), ("look", 2)]
    right_boundaries = {False: pocock_boundaries([10, 30], 30), True: pocock_boundaries(sizes, 30)}

    outcomes = []
    for state in states:
        restore(store.folder, state)
        is_locked = "second" in store.labels()
        outcomes.append(is_locked)
        assert [(event.kind, event.version) for event in read_ledger(store).events] == (after if is_locked else before)
        assert [version.lock for version in store.versions()] == (["first", "second"] if is_locked else ["first"])
        assert (ledger_faults(store), store.highest_number) == ([], len(store.versions()))
        for version in store.versions():
            assert version.damaged_files() == damaged_inputs(store, version, store.kept_inputs.is_whole) == []
    assert outcomes == sorted(outcomes) and outcomes.count(False) > 20 and outcomes.count(True) > 5

    # The next lock clears away what was half written, so it is tried on the fullest state of each kind.
    for state in {finished_files(state): state for state in states}.values():
        restore(store.folder, state)
        is_locked = "second" in store.labels()
        last = lock(trial, "last" if is_locked else "second", when_finished(30))
        assert last.table("looks")["boundary"].to_list() == pytest.approx(right_boundaries[is_locked], abs=1e-3)
        assert ledger_faults(store) == []
        if any(event["kind"] == "plan" for event in json.loads(state[Path("ledger.json")])["events"]):
            # Once the store's own ledger has the lock, its name and number outlast its folder.
            restore(store.folder, state)
            shutil.rmtree(store.version("second").folder)
            with pytest.raises(StoreError, match="Version 2 already has the name 'second'"):
                lock(trial, "second", when_finished(30))
            assert store.highest_number == 2
    restore(store.folder, states[outcomes.index(True)])
    dcee("verify", trial.study, "--all", "--strict")


def finished_files(state):
    """What a state holds apart from drafts and the version that is being staged."""
    is_draft = re.compile(r"staging/.*|.*\.tmp|inputs/draft").fullmatch
    return frozenset((name, content) for name, content in state.items() if not is_draft(name.as_posix()))


def test_a_lock_on_a_full_disk_leaves_nothing(trial):
    header, *rows = log_lines(IDS)
    small_trial(trial).write("log.csv", f"{header},noise", *(f"{row},{os.urandom(10_000).hex()}" for row in rows))
    with small_disk(trial.store.kept_inputs.folder, "100k") as disk:
        assert "disk is full" in dcee("lock", trial.study, "final", status=1).stderr
        assert (trial.store.versions(), trial.store.labels(), list(disk.iterdir())) == ([], {}, [])


def test_runs_at_once_make_one_version(due, runs):
    deployed = build_definitions(due.study).resolve_job_def("pilot_update")
    commands = [start("run", due.study) for _ in range(2)]
    assert deployed.execute_in_process(QUIET).success
    assert [exit_status(command) for command in commands] == [0, 0]
    assert_has_undisturbed_results(due, runs)


@pytest.mark.parametrize(
    ("call", "count"),
    [
        ("dcee_pipeline.store.store.Store.record", 1),
        ("dcee_pipeline.store.kept_inputs.KeptInputs.remove", 1),
        ("dcee_pipeline.pipeline.erasure.write_manifest", 1),
        *(("pathlib.Path.rename", count) for count in (1, 2, 3)),  # while a version is being replaced
        ("dcee_pipeline.store.cache.Cache.empty", 1),
    ],
)
def test_an_erasure_survives_a_kill(trial, call, count):
    lock(small_trial(trial), "first")
    trial.publish(exclude={"P07": "withdrew"})
    assert exit_status(start("erase", trial.study, "P07", "--yes", after=(call, count))) == -signal.SIGKILL
    assert [version.damaged_files() for version in trial.store.versions()] == [[], []]
    assert "did not finish" in dcee("verify", trial.study, status=1).stderr
    assert "no longer be recomputed: 'first'" in dcee("erase", trial.study, "P07", "--yes").stdout
    assert {path.name for path in files_with(trial.store, "P07")} == {"manifest.json"}  # its study file excludes them
    assert dcee("verify", trial.study).stdout.count("was erased") == 2


def test_ctrl_c_prints_one_line(trial, tmp_path):
    call, errors = "dcee_pipeline.pipeline.study_run.Run.nuisance", tmp_path / "errors"
    status = exit_status(start("run", small_trial(trial).study, after=(call, 1), sent=signal.SIGINT, errors=errors))
    assert (status, len(errors.read_text().splitlines())) == (130, 1), errors.read_text()


def test_the_cache_may_be_a_disk_of_its_own(trial):
    with small_disk(small_trial(trial).store.cache.folder, "30m") as disk:
        dcee("lock", trial.saved(exclude={"P07": "withdrew"}), "final")
        dcee("erase", trial.study, "P07", "--yes")
        assert open_version(trial.study, "final").damaged_files() == [] and not list(disk.iterdir())


def stray_cell(path):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["id", "at", "sent"])
        sheet.write(1_048_575, 16_383, " ")


def repeated_cells(path):
    cell = '<table:table-cell table:number-columns-repeated="16000" office:value-type="float" office:value="1"/>'
    row = f'<table:table-row table:number-rows-repeated="1000000">{cell}</table:table-row>'
    with zipfile.ZipFile(path, "w") as book:
        book.writestr(
            "content.xml",
            f"<table:table>{row}</table:table>",
        )


def zip_of_zeros(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv", bytes(200_000_000))


BOMBS = {
    "decisions.xlsx": stray_cell,
    "decisions.ods": repeated_cells,
    "decisions.csv.gz": lambda path: path.write_bytes(gzip.compress(bytes(50_000_000)) * 2_000),
    "decisions.zip": zip_of_zeros,
    "decisions_packed.xlsx": zip_of_zeros,
}


@pytest.mark.parametrize("name", BOMBS)
def test_a_small_file_that_would_fill_memory_is_refused_quickly(trial, name):
    BOMBS[name](trial.folder / name)
    capped = ["prlimit", f"--data={2 * 2**30}", f"--fsize={2**30}", "--cpu=30", *DCEE, "check", trial.saved()]
    result = subprocess.run(capped, capture_output=True, text=True, timeout=120)
    assert result.returncode == 1 and "past the limit" in result.stderr, result.stderr


def test_a_gzipped_arrow_file_is_read(trial):
    table = pl.DataFrame({"id": "a", "at": pl.int_range(0, 200_000, eager=True) * 60 + 1_760_000_000, "sent": 0})
    trial.write("decisions.arrow.gz", gzip.compress(table.write_ipc(None).getvalue()))
    assert trial.tables()["decision_points"].height == 200_000
