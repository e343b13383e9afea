"""The demo's days arrive on request, and it stays sound however long ago it was made."""

from datetime import UTC, date, datetime, time, timedelta
from functools import cache

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dcee_pipeline import open_version
from dcee_pipeline.simulation import demo_trial
from dcee_pipeline.simulation.demo_trial import STUDY, last_day, write_one_day
from dcee_pipeline.study.demo_clock import CLOCK_FILE, write_day
from dcee_pipeline.study.study_file import load_study
from tests.support import dcee

LONG_AGO = date(2026, 3, 2)  # a Monday, and the clocks of three of the zones change within the follow-up


@pytest.fixture
def bare_demo(tmp_path):
    """A demo that was made long ago, without its logs."""
    write_day(tmp_path / ".dcee-demo", LONG_AGO)
    write_day(tmp_path / CLOCK_FILE, LONG_AGO)
    (tmp_path / "study.yaml").write_text(STUDY)
    return tmp_path


def contents(folder):
    return {path: path.read_bytes() for path in (folder / "study.yaml", *folder.glob("[a-z]*/*"))}


@pytest.mark.system
def test_an_old_demo_is_sound_from_day_to_day_and_at_its_end(bare_demo, no_reports, monkeypatch):
    study = bare_demo / "study.yaml"
    study.unlink()
    assert "Warning" not in dcee("demo", bare_demo).stderr
    first = open_version(study)
    assert "Warning" not in dcee("run", study).stderr
    assert open_version(study).number == 1

    study.write_text(STUDY + "# my own note\n")
    before = contents(bare_demo)
    for _ in range(2):
        assert "50 decision points" in dcee("demo", bare_demo, "--next-day").stdout  # ten participants, five a day
    assert before.items() < contents(bare_demo).items()
    assert open_version(study).number == 1

    assert "Warning" not in dcee("run", study).stderr
    second = open_version(study)
    assert second.as_of == datetime(2026, 3, 4, tzinfo=UTC)
    columns = ["participant", "decision", "time", "treatment"]
    points = second.table("decision_points").select(columns)
    is_earlier = pl.col("time") < first.as_of
    assert_frame_equal(points.filter(is_earlier), first.table("decision_points").select(columns))
    assert points.filter(~is_earlier).height == 100

    end = last_day(LONG_AGO)
    # Each day simulates the same trial again, and once is enough here.
    monkeypatch.setattr(demo_trial, "_simulate_trial", cache(demo_trial._simulate_trial))
    for day in pl.date_range(date(2026, 3, 4), end - timedelta(days=1), eager=True):
        write_one_day(bare_demo, LONG_AGO, day)
    write_day(bare_demo / CLOCK_FILE, end)
    dcee("demo", bare_demo, "--next-day")
    assert "is over" in dcee("demo", bare_demo, "--next-day", status=1).stderr
    assert "Warning" not in dcee("run", study).stderr
    assert open_version(study).table("decision_points").height == 90 * 42 * 5
    assert "pending" not in open_version(study).table("participants")["status"]


def test_only_the_demo_goes_by_its_clock(bare_demo):
    study = bare_demo / "study.yaml"
    assert load_study(study).demo_time == datetime.combine(LONG_AGO, time(), UTC)
    for old, new in (("name: demo", "name: mine"), ("decisions/*.jsonl", "exports/*.jsonl")):
        study.write_text(STUDY.replace(old, new))
        assert load_study(study).demo_time is None


def test_the_next_day_needs_a_demo_with_a_clock(bare_demo):
    assert "There is no demo" in dcee("demo", bare_demo / "absent", "--next-day", status=1).stderr
    assert not (bare_demo / "absent").exists()
    (bare_demo / CLOCK_FILE).write_text("tomorrow")
    assert "should hold a date" in dcee("demo", bare_demo, "--next-day", status=1).stderr
    (bare_demo / CLOCK_FILE).unlink()
    assert "has no clock" in dcee("demo", bare_demo, "--next-day", status=1).stderr
