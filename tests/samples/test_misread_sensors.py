"""What the checks notice in a sensor's samples, without knowing its vendor. Each has a sound twin that passes."""

import json
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np
import pytest

from tests.support import failed, warnings_in

START, HOUR, DAY = datetime(2026, 6, 1), timedelta(hours=1), timedelta(days=1)
IDS = ("a", "b", "c")


@pytest.fixture
def study(trial):
    trial.people(*(f"{one},America/New_York,2026-06-01" for one in IDS))
    points = (f"{one},{START + day * DAY + 14 * HOUR + timedelta(minutes=2)},1" for one in IDS for day in range(4))
    trial.write("decisions.csv", "id,at,sent", *points)
    trial.plan["features"] = {"before": {"sensor": "steps", "window": "2h", "aggregate": "sum"}}
    return trial


def daytime(minutes, start=START, days=4, value=None):
    """Samples from 08:00 to 20:00 in New York."""
    random = np.random.default_rng(0)
    return [
        f"{one},{start + day * DAY + timedelta(minutes=minute)},{random.integers(90) if value is None else value}"
        for one in IDS
        for day in range(days)
        for minute in range(12 * 60, 24 * 60, minutes)
    ]


def said(trial):
    """The message and remedy of each failed check of the sensor."""
    with trial.run() as run:
        checks = [*run.sources.checks("sensors.steps"), *run.sensor_summary("steps").record.checks]
    return {one["check"]: f"{one['message']} {one['remedy']}" for one in checks if not one["passed"]}


def test_sound_samples_pass_and_are_described(study):
    study.steps(*daytime(1, value=10), span="1m")
    assert said(study) == {}
    with study.run() as run:
        assert str(run.sensor_summary("steps").record.profile) == "one a minute, 1 June to 4 June, about 7,200 a day"


def test_samples_further_apart_than_their_span(study):
    study.steps(*daytime(15), span="1m")
    assert "every 15 minutes, but 'span' says that they last 1 minute" in said(study)["totals_have_span"]
    assert "'span: 15m'" in said(study)["totals_have_span"]
    study.steps(*daytime(15), span="15m")
    assert said(study) == {}


def test_one_participants_coarser_export_is_named(study):
    study.steps(*(row for row in daytime(1) if row[0] != "b"), *(row for row in daytime(5) if row[0] == "b"), span="1m")
    assert "(participant b)" in said(study)["totals_have_span"]


def test_times_that_miss_the_trial(study):
    study.steps(*daytime(15, START.replace(year=2016)), span="15m")
    found = said(study)
    assert "from 2016-06-01 to 2016-06-04, and the trial from 2026-06-01" in found["times_in_trial"]
    assert "0 of the 12 windows of 'before'" in found["windows_hold_samples"]


def test_a_long_history_before_the_trial_is_no_fault(study):
    study.steps(*daytime(60, START - 96 * DAY, days=100), span="1h")
    assert said(study) == {}


def test_decision_times_that_miss_the_enrolments(study):
    study.write("decisions.csv", "id,at,sent", *(f"{one},2036-06-01 14:00:00,1" for one in IDS))
    study.plan["features"] = {}
    assert "run from 2036-06-01" in failed(study.tables(), "times_in_trial")["message"]


def test_a_sensor_that_fills_none_of_two_windows(study):
    study.write("decisions.csv", "id,at,sent", "a,2026-06-01 09:00:00,1", "b,2026-06-01 09:00:00,0")
    study.steps(*daytime(15), span="15m")
    assert list(said(study)) == ["windows_hold_samples"]


def test_two_days_of_samples_in_one(study):
    """As when cycles run from one bedtime to the next."""
    starts = [START + timedelta(hours=hours) for hours in (0.2, 23.5, 48.3, 71.7, 96.1)]
    rows = (f"a,{start},{end},2000" for start, end in pairwise(starts))
    study.steps(end="until", clock="local")
    study.write("steps.csv", "id,at,until,steps", *rows)
    study.plan["features"] = {}
    assert "up to 48 hours of samples in one day, on 2 days" in said(study)["samples_apart"]


def test_dates_written_as_midnight_utc(study):
    rows = [f"{one},{START + day * DAY},{10 * day}" for one in IDS for day in range(4)]
    study.plan["features"] = {}
    study.steps(*rows, span="1d")
    assert "'clock: local'" in said(study)["local_times_declared"]
    study.steps(*rows, span="1d", clock="local")
    assert said(study) == {}


def with_totals(rows, every):
    """After every few of a day's increments comes the total so far."""
    totals = {}
    for number, (one, at, value) in enumerate(row.split(",") for row in rows):
        totals[one, at[:10]] = totals.get((one, at[:10]), 0) + int(value)
        yield f"{one},{at},{value}"
        if number % every == every - 1:
            yield f"{one},{at[:-2]}30,{totals[one, at[:10]]}"


@pytest.mark.parametrize(("minutes", "value", "every"), [(240, 100, 1), (20, None, 1), (20, None, 6), (20, None, 36)])
def test_running_totals_among_increments(study, minutes, value, every):
    study.steps(*with_totals(daytime(minutes, value=value), every), span="0s")
    assert "running totals among increments" in said(study)["samples_not_a_counter"]


def test_one_participants_running_totals(study):
    totals = [row for row in with_totals(daytime(20), 1) if row[0] == "c" and ":30," in row]
    study.steps(*(row for row in daytime(20) if row[0] != "c"), *totals, span="0s")
    assert "(participant c)" in said(study)["samples_not_a_counter"]


def test_a_preference_that_matches_nothing(study):
    study.steps(span="15m", prefer={"origin": ["Watch"]})
    rows = (f"{row},{origin}" for row in daytime(15) for origin in ("estimated_steps", "top_level"))
    study.write("steps.csv", "id,at,steps,origin", *rows)
    assert "matches no value of 'origin', which is 'estimated_steps'" in said(study)["samples_one_device"]
    study.edit({"sources.sensors.steps.prefer": {"origin": ["top_level"]}})
    assert said(study) == {}


def test_a_file_or_a_day_of_empty_values(study):
    blank = daytime(15, START + 3 * DAY, days=1, value="")
    study.steps(*daytime(15, days=3), span="15m")
    study.write("steps4.csv", "id,at,steps", *blank)
    assert "1 file: steps4.csv" in said(study)["samples_have_values"]
    (study.folder / "steps4.csv").unlink()
    study.steps(*daytime(15, days=3), *blank, span="15m")
    assert "2026-06-04" in said(study)["samples_have_values"]


@pytest.mark.parametrize("missed", ["Mood_February 2, 2026.csv", "later download.csv"])
def test_a_file_with_the_sources_columns_that_its_path_misses(study, missed):
    study.steps(path="Mood_January *.csv", span="15m")
    (study.folder / "steps.csv").unlink()
    study.write("Mood_January 31, 2026.csv", "id,at,steps", *daytime(15, days=2))
    study.write("weights.csv", "id,at,kg", "a,2026-06-01 08:00:00,70")
    study.write(missed, "id,at,steps", *daytime(15, START + 2 * DAY, days=2))
    message = said(study)["files_all_read"]
    assert missed in message
    assert "weights.csv" not in message


def test_the_interval_that_a_file_states_keeps_later_steps_out_of_a_feature(study):
    dataset = [{"time": f"2026-06-01 {at}:00", "value": value} for at, value in (("13:45", 7), ("14:00", 900))]
    document = {"dataset": dataset, "datasetInterval": 15, "datasetType": "minute"}
    study.write("steps_a.json", json.dumps(document))
    keys = {"path": "steps_*.json", "participant_from_name": r"_(\w)\.", "time": "time", "value": "value", "span": "1m"}
    study.sources["sensors"] = {"steps": keys}
    tables = study.tables()
    assert tables["decision_points"]["before"][0] == 7
    assert "totals_have_span" not in warnings_in(tables)


@pytest.mark.parametrize(("seconds", "warns"), [(3_600, True), (900, False), (900_000, False)])
def test_an_unread_duration_that_is_longer_than_the_span(study, seconds, warns):
    study.steps(span="15m")
    study.write("steps.csv", "id,at,steps,duration", *(f"{row},{seconds}" for row in daytime(15)))
    assert ("samples of up to 3,600 s" in said(study).get("sample_lengths_declared", "")) == warns
    assert ("sample_lengths_declared" in said(study)) == warns
