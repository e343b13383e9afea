"""The ledger keeps a trial's record, whatever happens to the version folders."""

import json
import shutil

import pytest
from polars.testing import assert_frame_equal

from dcee_pipeline import DceeError, PlanError, StoreError, open_version
from dcee_pipeline.pipeline.publish_step import publish_run
from dcee_pipeline.pipeline.run_start import publishing_run
from dcee_pipeline.store.ledger_files import ledger_faults, ledger_of, ledger_seen_by, read_ledger, update_ledger
from dcee_pipeline.store.store import Store
from dcee_pipeline.study.study_file import load_study
from tests.pipeline.staggered_trial import staggered_trial, when_finished
from tests.release.monitored_trial import MONITORED
from tests.support import Trial, dcee

pytestmark = pytest.mark.usefixtures("no_reports")


def take_lock(trial, name, as_of=None, store=None, **options):
    with publishing_run(load_study(trial.saved()), store or trial.store, as_of, lock=name, **options) as run:
        return publish_run(run).version


def outline(ledger):
    return [(event.kind, event.version, event.reason) for event in ledger.events]


@pytest.fixture
def monitored(trial):
    staggered_trial(trial)
    return trial.edit({"planned_participants": 30, "monitoring": "pocock"})


def test_it_records_locks_looks_and_changes_of_plan_with_their_reasons(monitored):
    monitored.publish(when_finished(8))
    monitored.publish(when_finished(8), labels={"y": "Mood"})
    assert outline(read_ledger(monitored.store)) == []  # a plan is a draft until the first lock
    first = take_lock(monitored, "first", when_finished(10), reason="As planned")
    monitored.publish(when_finished(12), exclude={"P03": "a test phone"})
    ledger = read_ledger(monitored.store)
    assert outline(ledger) == [("lock", 3, "As planned"), ("look", 3, "As planned"), ("plan", 4, None)]
    assert_frame_equal(ledger.looks[0].table, first.table("looks"))
    assert outline(ledger_of(first)) == outline(ledger)[:2]
    assert "P03" not in (monitored.store.folder / "ledger.json").read_text()
    assert ledger_faults(monitored.store) == []


def test_it_records_both_ways_of_unblinding(monitored, tmp_path):
    monitored.publish(when_finished(8), blinded=True)
    committee = Store(tmp_path / "committee")
    take_lock(monitored, "first", when_finished(10), committee, unblind=True, reason="First meeting")
    assert [event.kind for event in read_ledger(committee).events] == ["unblinding", "lock", "look"]
    assert read_ledger(committee).events[0].reason == "First meeting"

    shutil.rmtree(monitored.store.version(1).folder)
    monitored.publish(when_finished(12), blinded=False)
    team = read_ledger(monitored.store)
    assert [(event.kind, event.version) for event in team.events] == [("plan", 1), ("plan", 2), ("unblinding", 2)]
    assert team.was_blinded


def test_it_outlives_a_lost_folder_or_its_own_file_and_says_when_both_are_gone(monitored):
    store = monitored.store
    first = take_lock(monitored, "first", when_finished(10))
    second = take_lock(monitored, "second", when_finished(20))
    whole = read_ledger(store)
    shutil.rmtree(first.folder)
    assert read_ledger(store) == whole
    (store.folder / "ledger.json").unlink()
    assert read_ledger(store) == whole
    shutil.rmtree(second.folder)
    with pytest.raises(StoreError, match="had 4 entries, and only 0 can be found"):
        take_lock(monitored, "third", when_finished(30))


def test_an_edit_to_it_stops_a_lock_and_fails_verify(monitored):
    take_lock(monitored, "first", when_finished(10))
    path = monitored.store.folder / "ledger.json"
    content = json.loads(path.read_text())
    content["events"][1]["rows"][0]["boundary"] = 9
    path.write_text(json.dumps(content))
    with pytest.raises(StoreError, match="is damaged or was edited"):
        take_lock(monitored, "second", when_finished(20))
    assert "is damaged or was edited" in dcee("verify", monitored.study, status=1).stderr


def test_another_stores_ledger_is_found_out(monitored, tmp_path):
    other = Store(tmp_path / "other")
    take_lock(monitored, "first", when_finished(10))
    take_lock(monitored, "first", when_finished(11), other)
    shutil.copy(other.folder / "ledger.json", monitored.store.folder)
    assert ["does not agree with" in fault for fault in ledger_faults(monitored.store)] == [True, True]


def test_a_lock_supersedes_another_at_its_time_and_only_once(monitored):
    first = take_lock(monitored, "first", when_finished(10))
    with pytest.raises(PlanError, match="Leave out the as-of time"):
        take_lock(monitored, "again", when_finished(11), supersedes="first")
    with pytest.raises(DceeError, match="no lock 'frist' to supersede"):
        take_lock(monitored, "again", supersedes="frist")
    with pytest.raises(PlanError, match="belong to a lock"):
        take_lock(monitored, None, supersedes="first")
    assert take_lock(monitored, "again", supersedes="first", reason="A typing error").as_of == first.as_of
    assert read_ledger(monitored.store).superseded["first"].reason == "A typing error"
    with pytest.raises(DceeError, match="Supersede 'again' instead"):
        take_lock(monitored, "once more", supersedes="first")


def test_copy_to_copies_it(monitored, tmp_path):
    url = (tmp_path / "bucket").as_uri()
    take_lock(monitored.edit({"copy_to": url}), "first", when_finished(10))
    assert read_ledger(Store(tmp_path / "bucket")) == read_ledger(monitored.store)
    assert (tmp_path / "bucket/ledger.json").read_bytes() == (monitored.store.folder / "ledger.json").read_bytes()
    assert ledger_of(open_version(url, "first")) == read_ledger(monitored.store)


@pytest.mark.parametrize("lost", [None, 1, 2])
def test_a_released_store_gets_one_from_its_locks_with_the_same_boundaries(tmp_path, lost):
    released = Trial.copy_of(MONITORED / "study", tmp_path / "released")
    shutil.copytree(MONITORED / "store", released.store.folder)
    stored = released.store.version(3).table("looks")
    if lost:
        shutil.rmtree(released.store.version(lost).folder)
    ledger = read_ledger(released.store)
    assert [look.lock for look in ledger.looks] == ["first", "second"]
    boundaries = [boundary for look in ledger.looks for boundary in look.table["boundary"]]
    assert boundaries == stored["boundary"].to_list()
    kinds = [event.kind for event in ledger.events]
    assert kinds[kinds.index("erasure") + 1] == "plan"  # it came before version 3, whose plan excludes them
    assert ledger_faults(released.store) == []
    if lost != 2:
        seen = ledger_seen_by(released.store.version("second"), released.store)
        assert [look.lock for look in seen.looks] == ["first"]


def test_an_edited_lock_of_a_released_store_stays_out_of_it_until_it_is_restored(tmp_path):
    store = Store(shutil.copytree(MONITORED / "store", tmp_path / "store"))
    whole = read_ledger(store)
    path = store.version("first").folder / "manifest.json"
    published = path.read_bytes()
    path.write_bytes(published.replace(b"obrien_fleming", b"pocock"))
    update_ledger(store)
    with pytest.raises(StoreError, match="It is the lock 'first', on which later looks depend"):
        _ = read_ledger(store).looks
    path.write_bytes(published)
    assert read_ledger(store) == whole
