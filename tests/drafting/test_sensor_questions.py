"""What a draft settles by content, what it asks, and why it leaves a file unused. Every file is simulated."""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from dcee_pipeline.drafting.folder_survey import survey
from dcee_pipeline.drafting.questions import Answer
from dcee_pipeline.drafting.sensor_keys import aggregate_question
from dcee_pipeline.drafting.source_roles import assign_roles
from dcee_pipeline.pipeline.corrected_methods import Comparison, leave_out_corrected
from dcee_pipeline.pipeline.study_run import start_run
from dcee_pipeline.pipeline.version_tables import version_tables
from dcee_pipeline.store.store import Store
from dcee_pipeline.study.study_file import Document
from tests.support import warnings_in

START = datetime(2026, 3, 2, 9, tzinfo=UTC)
SKEWED = [0, 0, 12, 3, 250, 0, 31, 18, 0, 140, 22, 7]


@pytest.fixture
def draft(trial, tmp_path_factory):
    def roles(*answers):
        groups, unread = survey(trial.folder, tmp_path_factory.mktemp("spill"))
        drafted = assign_roles(groups, Path(), frozenset(answers))
        return next(iter(drafted.section("sensors").values()), None), "\n".join([*drafted.unused, *unread])

    log = (f"{who},{START + timedelta(hours=n)},{n % 2},0.5" for who in (701, 702) for n in range(4))
    trial.write("decisions.csv", "id,at,sent,p", *log)
    return roles


def rows(cells, minutes=5):
    return [f"701,{START + timedelta(minutes=minutes * n)},{cell}" for n, cell in enumerate(cells)]


def open_keys(sensor):
    return [key for key, line in sensor.whole_keys.items() if line.question and line.question.is_open]


@pytest.mark.parametrize(
    ("name", "values", "best", "is_open"),
    [
        ("steps", SKEWED, "sum", False),
        ("x", SKEWED, "sum", True),
        ("x", [71, 64, 90, 66, 120, 70], "mean", True),
        ("x", [0, 0, 1, 0, 7, 2, 0, 3], "mean", True),
        ("step_length", [71, 64, 90, 66], "mean", True),
    ],
)
def test_values_suggest_an_amount_or_a_level_and_a_row_counter_is_no_rival(trial, draft, name, values, best, is_open):
    trial.write("s.csv", f"id,at,count,{name}", *rows(f"{n},{value}" for n, value in enumerate(values)))
    sensor, _ = draft()
    assert (sensor.value("value"), open_keys(sensor)) == (name, [])
    assert (aggregate_question(sensor).best, aggregate_question(sensor).is_open) == (best, is_open)


def test_two_measures_are_a_question_that_an_answer_settles(trial, draft):
    trial.write("s.csv", "id,at,steps,pulse", *rows(f"{value},{60 + value % 7}" for value in SKEWED))
    assert open_keys(draft()[0]) == ["value"]
    sensor, _ = draft(Answer("s.csv", "value", "pulse"))
    assert (sensor.value("value"), open_keys(sensor), aggregate_question(sensor).best) == ("pulse", [], "mean")


def test_a_rising_level_is_not_silently_a_running_total(trial, draft):
    trial.write("s.csv", "id,at,pulse", *rows(range(60, 180, 2)))
    assert open_keys(draft()[0]) == ["cumulative"]
    sensor, _ = draft(Answer("s.csv", "cumulative", "false"))
    assert (sensor.value("cumulative"), aggregate_question(sensor).best) == (False, "mean")


def test_a_row_counter_alone_leaves_events(trial, draft):
    trial.write("s.csv", "id,at,n", *rows(range(9)))
    sensor, _ = draft()
    assert (sensor.value("value"), sensor.value("span"), open_keys(sensor)) == (None, None, ["value"])


def test_irregular_events_get_no_span(trial, draft):
    times = [START + timedelta(seconds=500 * n + gap) for n in range(9) for gap in (0, 2, 49 + n)]
    trial.write("s.csv", "id,at,state", *(f"701,{time},{n * n % 4}" for n, time in enumerate(times)))
    assert draft()[0].value("span") == "0s"


@pytest.mark.parametrize(("values", "step"), [(SKEWED, "5m"), ([1, 5, 3, 2] * 3, None)])
def test_numbered_columns_are_samples_unless_they_hold_ratings(trial, draft, values, step):
    names = [f"v{n:02}" for n in range(12)]
    cells = [",".join(map(str, values[n:] + values[:n])) for n in range(4)]
    trial.write("s.csv", ",".join(["id,at", *names]), *rows(cells, minutes=60))
    sensor, _ = draft()
    assert (sensor.value("value"), sensor.value("column_step")) == ("v" if step else names, step)


@pytest.mark.parametrize(("above", "header"), [([], 0), ([",,mood", ",,How are you?", "id,at,"], [1, 3])])
def test_a_row_of_data_is_never_the_header(trial, draft, above, header):
    trial.write("701.dat", *above, *rows(SKEWED))
    sensor, _ = draft()
    assert sensor.value("header") == header
    assert sensor.column("value").numbers.to_list() == SKEWED


def test_a_night_counts_on_the_day_of_its_middle_until_the_user_says_otherwise(trial, draft):
    starts = [START + timedelta(days=n, hours=14, minutes=37 * n) for n in range(4)]
    nights = (f"701,{start},{start + timedelta(hours=8)},{80 - n * n}" for n, start in enumerate(starts))
    trial.write("s.csv", "id,start,end,score", *nights)
    sensor, _ = draft()
    assert (sensor.value("time"), open_keys(sensor)) == ("calendar_date", ["time"])
    assert draft(Answer("s.csv", "day", "its start"))[0].value("time") == "start"


@pytest.mark.parametrize(
    ("name", "lines", "key"),
    [
        ("701.csv", ["t,n", "46083.375,4", "46083.38,9"], "time_format: excel"),
        ("701/2026-03-02 18_05.csv", ["item,answer", "mood,4", "pain,9"], "from _file"),
        ("701_2026-03-02.csv", ["t,hr", "00:00:00,70", "00:00:01,75", "00:00:02,71"], "elapsed times"),
        ("701.csv", ["1772442000.0", "1.0", "60.0", "61.0"], "_above and _line"),
        ("visits.csv", ["who,on,bmd", "701,2026-03-02,0.8", "701,2026-03-09,0.7"], "'who' holds only"),
        ("decisions.csv.bak", ["id,at,sent,p"], "backup"),
        ("notes.md", ["# Notes", "Simulated, as all is here."], "'delimiter'"),
    ],
)
def test_an_unused_file_gets_its_reason(trial, draft, name, lines, key):
    trial.write(name, *lines)
    sensor, reasons = draft()
    assert sensor is None
    assert reasons.startswith(name)
    assert key in reasons


def test_google_fit_counts_the_stream_that_its_app_shows(trial, draft):
    for stream, steps in (("merge_step_deltas", 600), ("estimated_steps", 500)):
        point = {"startTimeNanos": 1772442000 * 10**9, "endTimeNanos": 1772442600 * 10**9, "value": [{"intVal": steps}]}
        source = f"derived:com.google.step_count.delta:com.google.android.gms:{stream}"
        trial.write(f"701/{stream}.json", json.dumps({"dataSourceId": source, "point": [point] * 2}))
    assert draft()[0].column("value").labels == ["500"]


def test_withings_lists_are_values_in_any_file(trial, draft):
    trial.write("701/raw_tracker_hr.csv", "start,duration,value", f'{START},"[30,30]","[70,72]"')
    sensor, _ = draft()
    assert (sensor.value("value"), sensor.value("duration"), open_keys(sensor)) == ("value", "duration", [])


@pytest.mark.parametrize(("first_hour", "is_local"), [(9, True), (14, False)])
def test_actigraphs_z_is_local_if_the_first_row_is_the_headers_start(trial, tmp_path_factory, first_hour, is_local):
    trial.people("a,America/New_York,2026-03-02")
    trial.write("decisions.csv", "id,at,sent", "a,2026-03-02T09:00:00-05:00,1")
    head = ["--- Data File Created By ActiGraph date format M/d/yyyy ---", "Start Time 09:00:00", "Start Date 3/2/2026"]
    head += ["Epoch Period (hh:mm:ss) 00:01:00", *["unused"] * 5, "-" * 50, "TimeStamp,axis1,steps"]
    trial.write("a.csv", *head, *(f"2026-03-02T{first_hour:02}:0{n}:00Z,9,{10 + n}" for n in range(3)))
    keys = {"path": "a.csv", "participant_from_name": "(a)", "time": "TimeStamp", "value": "steps", "span": "1m"}
    trial.sources["sensors"] = {"steps": keys}
    assert ("clock_fits" in warnings_in(trial.tables())) == is_local

    keys["clock"] = "local"
    window = {"sensor": "steps", "window": "30m", "aggregate": "sum"}
    assert trial.column("after", proximal_outcomes={"after": window}) == [33]
    study_file = Document(trial.study, "", trial.plan, {}).checked()
    with start_run(study_file, Store(tmp_path_factory.mktemp("store")), START + timedelta(days=9)) as run:
        left_out = leave_out_corrected(4, run, Comparison(version_tables(run), version_tables(run)))
    assert ("ActiGraph" in str(left_out)) == is_local
