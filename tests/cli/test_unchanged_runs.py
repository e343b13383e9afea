"""A run that would publish nothing ends without Dagster, and every other run goes to it."""

import os
import shutil
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import dagster as dg
import polars as pl
import pytest

from assets_defs import build_definitions
from dcee_pipeline import open_version
from dcee_pipeline.ingest.times.time_zones import SPELLS, Zones
from dcee_pipeline.pipeline import component_steps, publish_step, study_run
from dcee_pipeline.pipeline.publish_step import finish_if_unchanged, publish_run
from tests.pipeline.small_trial import IDS, log_lines, small_trial
from tests.plugin.test_platform_life import ticker
from tests.support import INTERIM, dcee


@pytest.fixture
def small(trial, no_reports):
    return small_trial(trial)


@pytest.fixture
def handed_over(monkeypatch):
    """The runs that were handed to Dagster. They are published here, which takes a tenth of the time."""
    runs = []

    def materialize(run, is_live):
        assert all(entry.reused for entry in run.steps.entries.values()), "a step was built outside its asset"
        runs.append(run)
        publish_run(run)

    monkeypatch.setattr("assets_defs.local_instance.materialize", materialize)
    return runs


@pytest.fixture
def timed(small):
    """Each participant has a decision point on 5, 6 and 7 January 2026, and finishes with the 10th."""
    small.edit({"sources.decisions.order": None, "sources.decisions.time": "t", "follow_up": {"days": 6}})
    header, *rows = (line.split(",") for line in log_lines(IDS))
    small.write("log.csv", ",".join(header), *(f"{i},2026-01-0{4 + int(t)}T10:00:00Z,{a},{y}" for i, t, a, y in rows))
    small.saved()
    return small


def run_at(trial, monkeypatch, time):
    """A plain run, with no --as-of, while the clock shows this time."""

    class Clock(datetime):
        @classmethod
        def now(cls, tz=None):
            return datetime.fromisoformat(f"{time}Z")

    monkeypatch.setattr(study_run, "datetime", Clock)
    return dcee("run", trial.study)


def entries(trial):
    return sorted(trial.store.cache.folder.glob("entries/*/*"))


def test_it_prints_what_a_run_in_dagster_prints(small, handed_over, monkeypatch):
    small.write("log_2.csv", "id,t,a,y", "P00,4,1,7")
    dcee("run", small.study)
    (small.folder / "log_2.csv").unlink()
    dcee("run", small.saved(schedule="0 0 31 2 *"))
    quick = dcee("run", small.study)
    assert len(handed_over) == 2
    monkeypatch.setattr(publish_step, "finish_if_unchanged", lambda run: False)
    slow = dcee("run", small.study)
    assert len(handed_over) == 3
    assert (quick.stdout, quick.stderr) == (slow.stdout, slow.stderr)
    assert "Nothing changed since version 2" in quick.stdout
    assert "1 file has gone" in quick.stderr and "does not accept the schedule" in quick.stderr


def test_it_builds_no_table_to_see_that_nothing_changed(small, handed_over, monkeypatch):
    dcee("run", small.study)
    monkeypatch.setattr(publish_step, "lazy_tables", lambda run: pytest.fail("the tables were built again"))
    assert "Nothing changed since version 1" in dcee("run", small.study).stdout


def rewrite_with_the_same_size_and_time(trial, monkeypatch):
    log = trial.folder / "log.csv"
    before = log.stat()
    log.write_text(log.read_text().replace("P00,1,0,1", "P00,1,0,2"))
    os.utime(log, ns=(before.st_atime_ns, before.st_mtime_ns))


CHANGES = {
    "a corrected cell": rewrite_with_the_same_size_and_time,
    "a new file": lambda trial, _: trial.write("log_3.csv", "id,t,a,y", "P01,4,1,7"),
    "a vanished file": lambda trial, _: (trial.folder / "log_2.csv").unlink(),
    "a renamed file": lambda trial, _: (trial.folder / "log_2.csv").rename(trial.folder / "log_3.csv"),
    "an unread file beside them": lambda trial, _: trial.write("late.csv", "id,t,a,y", "P01,4,1,7"),
    "a label": lambda trial, _: trial.saved(labels={"m": "Mood"}),
    "other code": lambda _, patch: patch.setattr(publish_step, "code_version", lambda: "other"),
    "a damaged table": lambda trial, _: (trial.store.version().folder / "estimates.arrow").write_bytes(b"x"),
    "a damaged manifest": lambda trial, _: (trial.store.version().folder / "manifest.json").write_bytes(b"x"),
    "a deleted version": lambda trial, _: shutil.rmtree(trial.store.version().folder),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_is_published_by_dagster(small, handed_over, monkeypatch, change):
    small.write("log_2.csv", "id,t,a,y", "P00,4,1,7")
    dcee("run", small.study)
    CHANGES[change](small, monkeypatch)
    assert "Published version 2" in dcee("run", small.study).stdout
    assert "Nothing changed since version 2" in dcee("run", small.study).stdout
    assert len(handed_over) == 2


def test_old_inputs_are_published_again_though_every_step_is_cached(small, handed_over):
    small.publish()
    small.write("log.csv", *log_lines(IDS[:10]))
    with small.store.leases.shared():  # keeps the first run's entries from being pruned
        small.publish()
    small.write("log.csv", *log_lines(IDS))
    assert "Published version 3: 12 participants" in dcee("run", small.study).stdout
    assert len(handed_over) == 1


def test_a_file_that_was_only_touched_is_no_change(small, handed_over):
    dcee("run", small.study)
    small.write("log.csv", *log_lines(IDS))
    assert "Nothing changed" in dcee("run", small.study).stdout
    assert len(handed_over) == 1


@pytest.mark.parametrize("damage", [lambda table: table.write_bytes(b"x"), lambda table: shutil.rmtree(table.parent)])
def test_a_damaged_step_is_built_again_in_dagster(small, handed_over, damage):
    dcee("run", small.study)
    damage(handed_over[0].estimates("m").folder / "estimates.parquet")
    again = dcee("run", small.study)
    assert "Fitted m." in again.stderr and "Nothing changed since version 1" in again.stdout
    assert len(handed_over) == 2


def test_locks_and_faults_go_to_dagster(small, handed_over):
    dcee("run", small.study)
    assert "Published version 2" in dcee("lock", small.study, "final").stdout
    (small.folder / "log.csv").unlink()
    assert "no file matches" in dcee("run", small.study, status=1).stderr
    assert len(handed_over) == 3


@pytest.mark.parametrize("last_run", ["failed", "a backdated lock"])
def test_dagster_is_not_left_showing_what_is_not_the_latest_version(small, handed_over, last_run):
    dcee("run", small.study)
    log = small.folder / "log.csv"
    if last_run == "failed":
        away = log.rename(small.folder / "away")
        dcee("run", small.study, status=1)
        away.rename(log)
    else:
        dcee("lock", small.study, "early", "--as-of", "2020-01-01")
    dcee("run", small.study)
    assert len(handed_over) == 3
    assert "Nothing changed" in dcee("run", small.study).stdout
    assert len(handed_over) == 3


def test_a_failed_secondary_analysis_goes_to_dagster_each_time(small, handed_over):
    analysis = small.plan["analyses"]["m"]
    small.saved(analyses={"m": analysis | {"primary": True}, "by_mood": analysis | {"moderators": "mood"}})
    for _ in range(2):
        assert "'by_mood' failed" in dcee("run", small.study, status=1).stderr
    assert len(handed_over) == 2


def test_the_clock_alone_changes_checks_and_ends_follow_up(timed, handed_over, monkeypatch):
    timed.edit({"sources.decisions.quiet_after": "1d"}).saved()
    assert "12 pending" in run_at(timed, monkeypatch, "2026-01-07T12:00").stdout
    assert "Nothing changed" in run_at(timed, monkeypatch, "2026-01-08T09:59").stdout
    quiet = run_at(timed, monkeypatch, "2026-01-08T10:01")
    assert "Published version 2" in quiet.stdout and "has gone quiet" in quiet.stderr
    assert "Nothing changed" in run_at(timed, monkeypatch, "2026-01-10T23:59").stdout
    assert "version 3: 12 participants, 0 pending" in run_at(timed, monkeypatch, "2026-01-20T00:00").stdout
    assert len(handed_over) == 3


def test_a_short_day_is_seen_at_midnight_and_the_hours_before_need_no_dagster(timed, handed_over, monkeypatch):
    timed.edit({"sources.decisions.per_day": 1}).saved()
    log = timed.folder / "log.csv"
    timed.write("log.csv", *log.read_text().splitlines()[:-1])
    run_at(timed, monkeypatch, "2026-01-07T12:00")
    assert "Nothing changed" in run_at(timed, monkeypatch, "2026-01-07T23:59").stdout
    assert len(handed_over) == 1
    assert "Published version 2" in run_at(timed, monkeypatch, "2026-01-08T00:00").stdout
    assert not open_version(timed.study).table("checks").filter(check="days_complete")["passed"].item()


def test_dates_are_the_same_at_the_last_change_of_date_as_now():
    move = datetime(2026, 3, 8, 13, 7)
    homes = {"a": "Asia/Kathmandu", "b": "America/Havana"}  # Havana's clocks skip midnight on 8 March
    spells = [(one, zone, None, None) for one, zone in homes.items()] + [("b", "Pacific/Auckland", move, None)]
    zones = Zones(pl.DataFrame(spells, SPELLS, orient="row"))

    def dates(moment):
        zone_of_b = "Pacific/Auckland" if moment >= move.replace(tzinfo=UTC) else homes["b"]
        return [moment.astimezone(ZoneInfo(zone)).date() for zone in ("UTC", homes["a"], zone_of_b)]

    changes = set()
    for step in range(32):
        now = datetime(2026, 3, 8, 0, 30, tzinfo=UTC) + step * timedelta(minutes=45)
        change = datetime.fromtimestamp(
            component_steps.last_change_of_date(zones, int(now.timestamp()) * 10**6) / 1e6, UTC
        )
        assert change <= now and dates(change) == dates(now)
        changes.add(f"{change:%H:%M}")
    assert changes == {"00:00", "05:00", "11:00", "13:15", "18:15"}


def test_the_ledger_and_the_copy_are_brought_up_to_date(small, handed_over, tmp_path):
    copy = tmp_path / "copy"
    dcee("lock", small.saved(copy_to=copy.as_uri()), "first")
    dcee("run", small.study)
    handed_over.clear()
    ledger = (small.store.folder / "ledger.json").read_text()
    (small.store.folder / "ledger.json").unlink()
    shutil.rmtree(copy)
    assert "Nothing changed" in dcee("run", small.study).stdout
    assert not handed_over
    assert (small.store.folder / "ledger.json").read_text() == (copy / "ledger.json").read_text() == ledger
    assert open_version(copy.as_uri(), "first").damaged_files() == []


def test_it_keeps_in_the_cache_what_only_a_publishing_run_uses(small, handed_over):
    dcee("run", small.study)
    before = entries(small)
    dcee("run", small.study)
    assert entries(small) == before


def test_comparing_tables_first_leaves_no_mark_on_the_version(small):
    small.publish()
    small.write("late.csv", "id,t,a,y", "P01,4,1,7")  # changes a check, and no step
    with small.run() as run:
        assert not finish_if_unchanged(run)
        assert "description of m" in run.steps.entries
        published = publish_run(run).version
    with small.run() as run:
        assert finish_if_unchanged(run)
        assert run.publication.version == published
        assert "description of m" not in run.steps.entries  # the keys agree, so no table was built


@pytest.mark.system
def test_the_sensor_misses_nothing_for_a_run_that_was_not_recorded(small):
    dcee("run", small.study)
    definitions = build_definitions(small.study)
    with dg.DagsterInstance.from_config(str(small.store.folder / "dagster")) as instance:
        tick = ticker(definitions, instance)
        dcee("run", small.study, "--as-of", INTERIM)
        assert len(instance.get_runs()) == 1
        assert tick() == "Nothing has changed."
        small.write("log.csv", *log_lines(IDS[:10]))
        assert isinstance(tick(), dg.RunRequest)
        dcee("run", small.study)
        dcee("run", small.study)
        assert len(instance.get_runs()) == 2
        assert tick() == "Nothing has changed."


@pytest.mark.system
def test_it_loads_neither_dagster_nor_what_fits_and_draws(small, handed_over):
    dcee("run", small.saved(schedule="0 5 * * Mon"))
    command = [sys.executable, "-X", "importtime", "-m", "dcee_cli", "run", small.study]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "Nothing changed" in result.stdout and "polars" in imported
    assert not imported & {"dagster", "matplotlib", "scipy.special", "scipy.stats", "sklearn", "jinja2"}
