"""Repeated items, fractions of a second and samples that end too early are all read, counted or named."""

import json
from datetime import datetime, timedelta

import polars as pl
import pytest

from dcee_pipeline import DataError
from dcee_pipeline.ingest.formats.raw_table import Reading
from dcee_pipeline.ingest.formats.xml_files import read_xml
from dcee_pipeline.ingest.sql_runner import connect
from dcee_pipeline.pipeline.corrected_methods import Comparison, _sources_read_otherwise
from dcee_pipeline.study.source_keys import ReadOptions
from tests.support import STEPS, failed, warnings_in

TOTAL = {"y": {"sensor": "steps", "daily": "sum", "aggregate": "sum"}}
NINE = datetime(2026, 10, 1, 9)


def with_sensor(trial, file, *lines, zone="UTC", **keys):
    trial.people(f"a,{zone},2026-10-01")
    trial.write("decisions.csv", "id,at,sent", "a,2026-10-01 12:00:00,1")
    trial.write(file, *lines)
    trial.edit({"sources.sensors.steps": STEPS | keys, "outcomes": TOTAL})
    return trial


def sensor_checks(trial):
    with trial.run() as run:
        return {check["check"]: check for check in run.sources.checks("sensors.steps") if not check["passed"]}


def laps(trial, **keys):
    points = [f"<p><t>{NINE + timedelta(minutes=minute)}</t><n>2</n></p>" for minute in range(50)]
    text = f'<all><run id="a"><lap>{"".join(points[:25])}</lap><lap>{"".join(points[25:])}</lap></run></all>'
    return with_sensor(trial, "steps.xml", text, **keys)


def test_repeated_elements_are_counted_and_the_advice_reads_them_all(trial):
    with pytest.raises(DataError, match=r"Did you mean 't'.*'records' to 'run\.lap\.p'"):
        laps(trial, time="t", value="n").tables()
    check = failed(laps(trial, time="lap.p.t", value="lap.p.n").tables(), "repeats_read")
    assert check["count"] == 2 * 49
    assert "'records' to 'run.lap.p'" in check["message"]
    tables = laps(trial, records="run.lap.p", participant="run.id", time="t", value="n").tables()
    assert tables["outcomes"]["value"].to_list() == [100]
    assert "repeats_read" not in warnings_in(tables)


def test_with_no_plan_yet_the_rows_are_the_many_inner_elements(trial, tmp_path):
    path = laps(trial).folder / "steps.xml"
    with connect() as connection:
        table = read_xml(Reading(connection, path.name, ".xml", path, ReadOptions(), (), tmp_path / "scratch"))
    assert table.records == "run.lap.p"


@pytest.mark.parametrize(("value", "total"), [("steps", 5), ("m[0].v", 1), ("m[1].v", 2)])
def test_unused_repeats_and_written_indices_raise_no_alarm(trial, value, total):
    text = f'<all><r id="a" at="{NINE}" steps="5"><m v="1"/><m v="2"/></r></all>'
    tables = with_sensor(trial, "steps.xml", text, value=value).tables()
    assert tables["outcomes"]["value"].to_list() == [total]
    assert "repeats_read" not in warnings_in(tables)


def test_a_covariate_that_is_sometimes_a_list_is_counted(trial):
    moods = [{"v": 1}, [{"v": 2}, {"v": 3}]]
    rows = [{"id": "a", "at": f"2026-10-0{day + 1} 09:00", "sent": 1, "mood": mood} for day, mood in enumerate(moods)]
    trial.write("decisions.jsonl", *map(json.dumps, rows))
    assert "repeats_read" not in warnings_in(trial.tables())
    assert failed(trial.tables(features={"before": {"lag": "mood.v"}}), "repeats_read")["count"] == 2


def test_the_advice_for_a_list_in_json_is_records(trial):
    document = {"days": [{"id": "a", "at": str(NINE), "points": [{"steps": 1}, {"steps": 2}]}]}
    with pytest.raises(DataError, match=r"Did you mean 'steps'.*'records' to 'days\.points'"):
        sensor_checks(with_sensor(trial, "steps.json", json.dumps(document), records="days"))


def test_an_empty_list_in_the_first_row_does_not_hide_the_others(trial):
    rows = [{"id": "a", "at": str(NINE), "tags": []}, {"id": "a", "at": "2026-10-01 10:00:00", "steps": 7, "tags": []}]
    tables = with_sensor(trial, "steps.jsonl", *map(json.dumps, rows)).tables()
    assert tables["outcomes"]["value"].to_list() == [7]
    assert tables["set_aside"].select("line", "reason").rows() == [(1, "no value")]


def decision_times(trial, **keys):
    trial.sources["decisions"] |= keys
    with trial.run() as run:
        return run.sources.entry("decisions").table("rows")["time"].dt.replace_time_zone(None).to_list()


@pytest.mark.parametrize(
    ("seconds", "digits"),
    [
        ([0, 0.1, 0.9, 21.6, 60, 61.5], [10, 10, 10, 5, 10, 10]),
        ([0.1, 0.7, 60, 61], [6, 6, 6, 6]),
        ([1, 22, 60, 119], [5, 5, 5, 5]),
        ([0.123, 60, 61], [11, 5, 7]),
    ],
)
def test_serial_times_keep_their_fractions_and_land_on_whole_seconds(trial, seconds, digits):
    serials = [f"{46_296.375 + second / 86_400:.{places}f}" for second, places in zip(seconds, digits, strict=True)]
    trial.write("decisions.csv", "id,at,sent", *(f"a,{serial},1" for serial in serials))
    assert decision_times(trial, time_format="excel") == [NINE + timedelta(seconds=second) for second in seconds]


def test_a_workbook_keeps_fractions_of_a_second(trial):
    times = [NINE + timedelta(seconds=second) for second in (0.1, 0.9, 60, 61.25)]
    pl.DataFrame({"id": "a", "at": times, "sent": 1}).write_excel(trial.folder / "decisions.xlsx")
    assert decision_times(trial) == times
    serials = [46_296.375 + (time - NINE) / timedelta(days=1) for time in times]
    pl.DataFrame({"id": "a", "at": serials, "sent": 1}).write_excel(trial.folder / "decisions.xlsx")
    assert decision_times(trial, time_format="excel") == times


@pytest.mark.parametrize("source", ["decisions", "sensors.steps"])
@pytest.mark.parametrize(("serial", "is_corrected"), [("46296.3750115741", False), ("46296.3750057870", True)])
def test_only_versions_with_fractions_count_as_corrected(trial, source, serial, is_corrected):
    with_sensor(trial, "steps.csv", "id,at,steps", f"a,{NINE},1").edit({f"sources.{source}.time_format": "excel"})
    trial.write(f"{source.removeprefix('sensors.')}.csv", "id,at,sent,steps", f"a,{serial},1,1")
    with trial.run() as run:
        assert bool(_sources_read_otherwise(run, Comparison({}, {}))) == is_corrected


@pytest.mark.parametrize(("zone", "lines", "total"), [("Europe/Berlin", [3], 5), ("UTC", [3, 5], 1)])
def test_a_sample_that_ends_before_it_starts_is_set_aside_on_a_local_clock(trial, zone, lines, total):
    rows = [
        "a,2026-10-01 09:00:00,2026-10-01 09:01:00,1",
        "a,2026-10-01 10:00:00,2026-10-01 09:50:00,2",
        "a,2026-10-01 11:00:00,2026-10-01 10:50:00,",
        "a,2026-10-25 02:50:00,2026-10-25 02:10:00,4",  # Berlin's clocks go back within this sample
        "a,2026-10-26 09:00:00,2026-10-26 09:01:00,0",
    ]
    tables = with_sensor(trial, "steps.csv", "id,at,to,steps", *rows, zone=zone, end="to", clock="local").tables()
    assert tables["set_aside"].filter(reason="unreadable")["line"].to_list() == lines
    assert tables["outcomes"]["value"].to_list() == [total]


def test_too_many_early_ends_stop_the_run(trial):
    rows = [f"a,2026-10-01 {hour}:30:00,2026-10-01 {hour}:20:00,1" for hour in (10, 11)]
    with_sensor(trial, "steps.csv", "id,at,to,steps", *rows, zone="Europe/Berlin", end="to", clock="local")
    with pytest.raises(DataError, match=r"2 of 2 rows are unreadable.*line 2.*before the start"):
        sensor_checks(trial)


LATER = {"end": "2026-10-01 11:00:00"}


@pytest.mark.parametrize(
    ("beside", "own", "warns"),
    [({"other": [LATER]}, {}, False), (LATER, {}, False), ({}, {"parts": [LATER]}, False), ({}, LATER, True)],
)
def test_only_the_samples_own_end_is_taken_for_its_length(trial, beside, own, warns):
    document = beside | {"rows": [{"id": "a", "at": str(NINE), "steps": 1} | own]}
    with_sensor(trial, "steps.json", json.dumps(document), records="rows", span="1m")
    assert ("sample_lengths_declared" in sensor_checks(trial)) == warns
