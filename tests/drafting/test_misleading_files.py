"""Simulated files that invite a wrong draft. The right totals were worked out without the product."""

import json
import re
import shutil
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest
import xlsxwriter
import yaml

from dcee_pipeline.checks.catalogue import all_checks
from dcee_pipeline.drafting.corrections import CORRECTIONS
from dcee_pipeline.drafting.keyed_lists import by_key_not_position
from dcee_pipeline.drafting.path_patterns import globs_for, id_in_names
from dcee_pipeline.drafting.proof import KEYS_AT_FAULT
from dcee_pipeline.drafting.study_text import draft_study
from dcee_pipeline.ingest.files.archives import fits_glob
from tests.support import CASES, Trial, csv_text, dcee

MISREADS = CASES / "misreads"
# The first sensor's totals on P01's days, and what the draft must name as unused.
TOTALS = {
    "firebase-params-by-position": ([120_074] * 3, "ga_session_number"),
    "actigraph-clock-change": ([500] * 3, ""),
    "gfit-day-without-steps/trial": ([1_816] * 2, "Calories"),
    "whole-last-row-called-cut/trial": ([1_816] * 3, "Calories"),
    "gfit-streams-tripled": ([394] * 3, "merge_step_deltas"),
    "googlefit-activity-as-steps": ([50] * 3, ""),
    "fitbit-takeout-daily": ([10, 20, 30], ""),
    "mindlamp-daily-pedometer": ([300] * 3, "daily pedometer"),
    "mindlamp-watch-and-phone": ([300] * 3, "Watch"),
    "whoop-two-cycles-one-day": ([50, 57, 64, 71], "Energy burned"),
}


@pytest.fixture
def export(case, tmp_path):
    return Trial.copy_of(MISREADS / case, tmp_path / "trial")


def drafted(trial):
    draft = draft_study(trial.folder, trial.folder)
    trial.plan = {"sources": yaml.safe_load(draft.text)["sources"]}
    return draft


def totals(trial, participant="P01"):
    sensor = next(iter(trial.sources["sensors"]))
    days = trial.tables()["sensor_days"].filter(pl.col("sensor").str.starts_with(sensor), participant=participant)
    return [total for total in days["total"] if total]


@pytest.mark.system
@pytest.mark.parametrize("case", TOTALS)
def test_the_draft_gives_the_true_totals_and_names_what_it_leaves(export, case):
    expected, unused = TOTALS[case]
    assert unused in "\n".join(drafted(export).skipped)
    assert totals(export) == expected


@pytest.mark.system
@pytest.mark.parametrize("case", ["fitbit-15min-detail"])
def test_a_sample_lasts_as_long_as_its_file_says(export):
    drafted(export)
    assert export.sources["sensors"]["steps"]["span"] == "15m"


@pytest.mark.parametrize("case", ["dexcom-low-hides-glucose"])
def test_a_few_words_do_not_hide_a_column_of_numbers_and_the_command_says_what_it_read(export):
    output = dcee("init", export.folder).stdout
    (sensor,) = Trial(export.folder).sources["sensors"].values()
    assert (sensor["value"], sensor["missing_values"]) == ("Glucose Value (mg/dL)", ["Low"])
    assert re.search(r"^glucose\w+: .*5 minutes.* to 4 January", output, re.MULTILINE)


@pytest.mark.system
@pytest.mark.parametrize("case", ["qualtrics-month-in-glob"])
def test_next_months_export_is_read(export):
    drafted(export)
    shutil.copytree(MISREADS / "qualtrics-later-export", export.folder, dirs_exist_ok=True)
    assert totals(export) == [13] * 4


@pytest.mark.system
@pytest.mark.parametrize("case", ["redcap-repeating-form-dropped"])
def test_a_repeating_form_is_a_sensor_if_it_has_times_and_is_named_if_not(export):
    (file,) = export.folder.glob("Trial*")
    file.write_text(file.read_text() + "101,baseline_arm_1,medicines,1,,,,,,,\n")
    (skipped,) = drafted(export).skipped
    assert skipped.startswith(f"Not used: the form 'medicines' of {file.name}: no column has times")
    assert totals(export, "101") == [18, 15, 13]


@pytest.mark.parametrize(
    ("first", "later"),
    [
        ("Mood_January 31, 2024_21.15.csv", "Mood_February 2, 2024_21.30.csv"),
        ("Mood_Januar 31, 2024.csv", "Mood_März 2, 2024.csv"),
        ("steps_31Jan2024.csv", "steps_01Feb2024.csv"),
        ("steps-2024-may.csv", "steps-2024-jun.csv"),
        ("2024/Dec/steps.csv", "2025/Jan/steps.csv"),
        ("steps 1. Mai 2024.csv", "steps 2. Juni 2024.csv"),
        ("steps Tue Jan 2nd 9.15 AM.csv", "steps Fri Feb 23rd 1.05 PM.csv"),
    ],
)
def test_no_part_of_a_date_is_frozen_into_a_pattern(first, later):
    (pattern,) = globs_for([f"P01_{first}"], ["decisions.csv"], {"P01"}, by_name=True)
    assert fits_glob(f"P02_{later}".split("/"), pattern.split("/"))
    assert re.search(id_in_names([f"P01_{first}"], {"P01"}), f"P02_{later}")[1] == "P02"


def test_a_word_that_only_looks_like_a_month_stays():
    assert globs_for(["dec_log.csv"], [], set(), by_name=True) == ["dec_log.csv"]


@pytest.mark.parametrize("name", ["p[{n}].{field}", "p.{n}.{field}", "{field}{n}"])
def test_flattened_pairs_are_found_by_their_key(name):
    pairs = {("key", 1): ["mood", "pain"], ("value", 1): ["3", "8"], ("key", 2): ["pain", "mood"], ("value", 2): "74"}
    cells = pl.DataFrame({name.format(field=field, n=n): list(texts) for (field, n), texts in pairs.items()})
    assert by_key_not_position(cells).cells.to_dict(as_series=False) == {"mood": ["3", "4"], "pain": ["7", "8"]}


START = datetime(2026, 3, 2, 14, tzinfo=UTC)
STEPS = [
    (day, START + timedelta(days=day, minutes=7 * n + n % 3), 10 + n * n % 17) for day in range(3) for n in range(30)
]
DAILY = [sum(steps for on, _, steps in STEPS if on == day) for day in range(3)]
MINUTE = timedelta(minutes=1)


def so_far(day, moment):
    return sum(steps for on, at, steps in STEPS if on == day and at <= moment)


def write_trial(trial):
    trial.people("P01,America/Chicago,2026-03-02")
    trial.write("decisions.csv", "id,at,sent,p", *(f"P01,{at.isoformat()},{n % 2},0.5" for _, at, n in STEPS[::10]))


# The lines above the rows, and the rows for one sample.
LAYOUTS = {
    "a title as wide as the table": (
        ["Walk study,Exported by,Pat", "Made on,1 May,version 2", "id,at,steps"],
        lambda day, at, n: [(at, n)],
    ),
    "a title above sparse rows": (
        ["Walk study,Exported by,Pat", "id,at,steps,notes,food,insulin"],
        lambda day, at, n: [(at, n, "", "", "")],
    ),
    "copies under names that say nothing": (
        ["id,start,end,feed,steps"],
        lambda day, at, n: [(at, at + MINUTE, "a", n), (at, at + MINUTE, "b", n), (at, at + MINUTE * 2, "c", n)],
    ),
    "two apps, with no lengths": (
        ["id,at,source,steps"],
        lambda day, at, n: [(at, "alpha", n), (at + MINUTE / 6, "beta", n)],
    ),
    "running totals among increments": (
        ["id,at,source,steps"],
        lambda day, at, n: [(at, "health", n), (at + MINUTE, "motion", so_far(day, at))],
    ),
    "answers of two kinds in one column": (
        ["id,at,item,answerInteger"],
        lambda day, at, n: [(at, "a_walk", n), (at, "sleep", 400 + n)],
    ),
    "parts of a total": (["id,at,activity,steps"], lambda day, at, n: [(at, "walk", n - 1), (at, "run", 1)]),
    "a code for a missing value": (["id,at,steps"], lambda day, at, n: [(at, n), (at + MINUTE, -9999)]),
    "a wall clock marked as midnight UTC": (
        ["id,day_time,steps"],
        lambda day, at, n: [(int(START.timestamp() + 86_400 * day - 14 * 3_600) * 1_000, DAILY[day])],
    ),
}


@pytest.mark.system
@pytest.mark.parametrize("layout", LAYOUTS)
def test_what_the_checks_find_is_corrected(trial, layout):
    head, rows_of = LAYOUTS[layout]
    write_trial(trial)
    trial.write("steps.csv", *head, csv_text(("P01", *row) for sample in STEPS for row in rows_of(*sample)).rstrip())
    assert "in doubt" not in "".join(drafted(trial).findings)
    assert totals(trial) == DAILY


@pytest.mark.system
def test_devices_that_only_the_files_names_tell_apart_are_not_added_up(trial):
    write_trial(trial)
    for device, delay, scale in (("watch", 0, 1), ("phone", 1, 2)):
        rows = [(at + delay * MINUTE, at + (delay + 4) * MINUTE, scale * n) for _, at, n in STEPS]
        trial.write(f"P01/steps_{device}.csv", "start,end,steps", csv_text(rows).rstrip())
    drafted(trial)
    assert trial.sources["sensors"]["steps"]["prefer"] == {"stream_of_file": ["watch", "phone"]}
    assert totals(trial) == DAILY


def test_day_1_is_a_date_that_precedes_the_log_and_leaving_is_no_control(trial):
    write_trial(trial)
    header = "id,trip_start,first_day_start,withdrawn_on,withdrawal_reason,age"
    trial.write("people.csv", header, "P01,2026-03-20,2026-03-02,2026-03-04,moved,40", "P02,,2026-03-02,,,50")
    drafted(trial)
    keys = {"enrolled": "first_day_start", "withdrew": "withdrawn_on", "withdrawal_reason": "withdrawal_reason"}
    assert trial.sources["participants"].items() >= (keys | {"baseline": ["age"]}).items()


def test_what_cannot_be_corrected_is_marked_with_the_reason_and_other_lists_are_named(trial):
    write_trial(trial)
    rows = [{"id": "P01", "at": str(at), "km": n, "unit": ("km", "mi")[day % 2]} for day, at, n in STEPS]
    trial.write("distance.json", json.dumps({"rows": rows, "sleep": [{"hours": 7}, {"hours": 8}]}))
    draft = drafted(trial)
    assert re.search(r"# .*'unit' is 'km', 'mi'", draft.text)
    assert "km: in doubt" in draft.findings[1]
    assert draft.skipped == ["Not used by sensors.km: the list 'sleep'"]


def test_corrections_and_doubts_are_of_checks_that_exist():
    assert CORRECTIONS.keys() | KEYS_AT_FAULT.keys() <= all_checks().keys()


@pytest.mark.parametrize("case", ["gfit-day-without-steps/trial"])
def test_a_doubt_stands_beside_the_key_that_may_be_at_fault(export):
    (line,) = [line for line in drafted(export).text.splitlines() if "every value is empty" in line]
    assert line.lstrip().startswith("value: 'Step count'")


@pytest.mark.system
def test_each_sheet_of_a_workbook_gets_its_role(trial):
    write_trial(trial)
    sheets = {name: pl.read_csv(trial.folder / f"{name}.csv") for name in ("people", "decisions")}
    sheets["steps"] = pl.DataFrame([("P01", str(at), n) for _, at, n in STEPS], ["id", "at", "steps"], orient="row")
    sheets["notes"] = pl.DataFrame({"note": ["simulated"]})
    for file in trial.folder.glob("*.csv"):
        file.unlink()
    with xlsxwriter.Workbook(trial.folder / "trial.xlsx") as workbook:
        for name, table in sheets.items():
            table.write_excel(workbook, name)
    (skipped,) = drafted(trial).skipped
    assert skipped.startswith("Not used: the sheet 'notes' of trial.xlsx: no column has times")
    assert totals(trial) == DAILY
