"""A lock can be recomputed whatever becomes of the logs, and is whole or absent."""

import shutil
import sqlite3
import zipfile
from contextlib import closing

import pytest

from dcee_pipeline import DataError, StoreError, open_version
from dcee_pipeline.pipeline.publish_step import publish_run
from dcee_pipeline.store.tables_across_versions import read_table
from tests.pipeline.small_trial import IDS, lock, log_lines, small_trial
from tests.support import FINAL, INTERIM, WALK, assert_expected, dcee

pytestmark = pytest.mark.usefixtures("no_reports")


@pytest.fixture
def small(trial):
    return small_trial(trial, people=True)


def kept(trial):
    return sorted(trial.store.kept_inputs.folder.glob("*"))


def recomputed(trial, name):
    return "every table matches" in dcee("verify", trial.study, "--version", name, "--strict").stdout


@pytest.mark.system
def test_a_lock_is_recomputed_after_the_logs_have_gone(walk):
    walk.publish(FINAL)
    said = dcee("lock", walk.study, "interim", "--as-of", INTERIM).stdout
    assert "locked as 'interim', and the store keeps its 13 inputs" in said and "version 1, which stays the" in said
    logs = [walk.folder / "participants.csv", *walk.folder.glob("[sd]*/2026*")]
    assert sum(path.stat().st_size for path in kept(walk)) < sum(path.stat().st_size for path in logs) / 3
    for path in logs:
        path.unlink()
    dcee("prune", walk.study, "--all")
    assert recomputed(walk, "interim")
    assert_expected(open_version(walk.study, "interim").table, WALK / "expected" / "interim")
    assert "Not recomputed" in dcee("verify", walk.study).stdout
    assert "Version 1 was not recomputed" in dcee("verify", walk.study, "--all", "--strict", status=1).stderr


def test_locks_share_what_has_not_changed(small):
    lock(small, "first")
    small.write("log.csv", *log_lines(IDS), "P00,4,1,7")
    lock(small, "second")
    assert lock(small, "third").number == 3 and len(kept(small)) == 3
    assert dcee("verify", small.study, "--all", "--strict").stdout.count("every table matches") == 3
    assert not small.publish().is_new


def test_an_archives_members_and_a_database_are_kept(small, monkeypatch):
    (small.folder / "log.csv").unlink()
    with zipfile.ZipFile(small.folder / "export.zip", "w") as archive:
        archive.writestr("log.csv", "\n".join(log_lines(IDS)) + "\n")
        archive.writestr("notes.csv", "note\nnot read\n")
    with closing(sqlite3.connect(small.folder / "app.db")) as database, database:
        database.execute("CREATE TABLE people (id text)")
        database.executemany("INSERT INTO people VALUES (?)", [[one] for one in IDS])
    monkeypatch.setenv("APP_DB", "sqlite:///app.db")
    small.sources["decisions"]["path"] = "export.zip"
    small.sources["participants"] |= {"path": None, "database": {"url_env": "APP_DB", "table": "people"}}
    assert [one.file for one in lock(small, "final").kept_inputs] == ["database people", "export.zip/log.csv"]
    monkeypatch.delenv("APP_DB")
    for name in ("export.zip", "app.db"):
        (small.folder / name).unlink()
    assert recomputed(small, "final")


def test_a_backdated_lock_is_not_the_latest_but_a_backdated_run_is(small):
    small.edit({"copy_to": (small.folder.parent / "copies").as_uri()}).publish(FINAL)
    assert lock(small, "interim", INTERIM).is_backdated
    for place in (small.study, small.plan["copy_to"]):
        assert [open_version(place, which).number for which in (None, "interim")] == [1, 2]
    assert read_table(small.store, "versions", None)["labels"].to_list() == [None, "interim"]
    # The first lock has made the analyses pre-specified, which version 1 could not say.
    assert small.publish(FINAL).version.table("analyses")["prespecified"].to_list() == [True]
    assert lock(small, "earlier", INTERIM).is_backdated
    assert small.publish(FINAL).version.number == 3
    small.write("log.csv", *log_lines(IDS), "P00,4,1,7")
    assert small.publish(INTERIM).version == open_version(small.study)
    assert "From version 3 to version 5" in dcee("diff", small.study).stdout


def test_a_locks_name_is_its_own_for_good(small):
    lock(small, "final")
    (small.store.folder / "labels.json").unlink()  # as after a kill just before it was written
    small.publish(exclude={"P01": "left"})
    assert open_version(small.study, "final").number == 1
    assert "already has the name 'final'" in dcee("lock", small.study, "final", status=1).stderr
    assert "cannot be moved" in dcee("label", small.study, "final", "--move", status=1).stderr
    for name in ("7", "latest", ""):
        assert "cannot be a label" in dcee("lock", small.study, name, status=1).stderr


def test_a_file_that_changes_during_a_lock_leaves_no_lock_unless_it_only_grew(small):
    def locked_while_it_becomes(*lines):
        with small.run() as run:
            run.lock, _ = "final", run.checks()
            small.write("log.csv", *lines)
            return publish_run(run).version

    with pytest.raises(DataError, match=r"log\.csv changed while the lock was being made"):
        locked_while_it_becomes(*log_lines(IDS[::-1]))
    assert (small.store.versions(), kept(small)) == ([], [])
    locked_while_it_becomes(*log_lines(IDS[::-1]), "P00,4,1,7")
    assert recomputed(small, "final")


def test_a_lock_that_did_not_see_the_one_before_it_is_refused(small):
    with small.run() as slow:
        slow.lock = "second"
        lock(small, "first")
        with pytest.raises(StoreError, match="Another lock was made"):
            publish_run(slow)


@pytest.mark.parametrize("damage", [lambda path: path.unlink(), lambda path: path.write_bytes(path.read_bytes()[:-9])])
def test_verify_finds_a_damaged_kept_file_and_the_next_lock_mends_it(small, damage):
    lock(small, "first")
    damage(kept(small)[0])
    assert "Version 1 is damaged: the kept copy of" in dcee("verify", small.study, status=1).stderr
    lock(small, "second")
    assert recomputed(small, "first")


def test_prune_removes_the_inputs_of_a_deleted_lock(small):
    shutil.rmtree(lock(small, "trial run").folder)
    dcee("prune", small.study)
    assert kept(small) == []
