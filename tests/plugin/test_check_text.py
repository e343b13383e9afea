"""What Dagster is told of checks, sources and estimates: enough to act on, and nothing of any participant."""

import re
from datetime import timedelta

import pytest

from assets_defs import asset_metadata
from assets_defs.asset_keys import Keys
from assets_defs.check_text import check_text
from assets_defs.schedules import freshness_policy, schedule_fault
from dcee_pipeline.checks.catalogue import all_checks
from dcee_pipeline.pipeline.publish_step import publish_run
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.content.results.headlines import headlines
from tests.pipeline.small_trial import IDS, log_lines, small_trial

pytestmark = pytest.mark.usefixtures("no_reports")
NOW = "2026-01-20T12:00:00Z"


def told(run, check, source=None):
    """The check's own results, and the description that Dagster is given."""
    checks = run.sources.checks(source) if source else run.decision_point_checks()
    results = [result for result in checks if result["check"] == check]
    return results, check_text(all_checks()[check], results, run).description


def daily(days, participant="P01", cell="1"):
    return [f"{participant},2026-01-{day:02}T09:00:00Z,{cell}" for day in days]


def timed(trial, log, samples, file="steps.csv"):
    trial.sources["decisions"] = {"path": "log.csv", "participant": "id", "time": "t", "treatment": "a"}
    trial.sources["decisions"]["probability"] = 0.5
    trial.sources["sensors"] = {"steps": {"path": "steps*.csv", "participant": "id", "time": "t", "value": "v"}}
    trial.write("log.csv", "id,t,a", *log)
    trial.write(file, "id,t,v", *samples)
    return trial


@pytest.mark.parametrize("plan", [{}, {"follow_up": {"days": 60}}])
def test_a_row_in_the_future_does_not_hide_since_when_a_sensor_is_dead(trial, plan):
    timed(trial, daily(range(1, 21)), [*daily(range(1, 11)), "P01,2037-01-01T00:00:00Z,3"])
    with trial.run(NOW, **plan) as run:
        results, description = told(run, "source_fresh")
        metadata = asset_metadata.source("sensors.steps", run, Keys("study")).metadata
    (dead,) = [result for result in results if not result["passed"]]
    assert dead["subject"] == "sensors.steps" and "after 2026-01-10 09:00 UTC" in dead["message"]
    assert description == f"{dead['message']}\n{dead['remedy']}"
    assert metadata["newest row"] == "2026-01-10 09:00:00 UTC"
    assert metadata["later rows, not used, until"] == "2037-01-01 00:00:00 UTC"


def test_nor_does_it_hide_a_dead_log(trial):
    timed(trial, [*daily(range(1, 6)), "P01,2037-01-01T00:00:00Z,0"], daily(range(1, 21)))
    with trial.run(NOW, follow_up={"days": 60}) as run:
        results, description = told(run, "source_fresh")
    assert {result["subject"]: result["passed"] for result in results} == {"decisions": False, "sensors.steps": True}
    assert "after 2026-01-05 09:00 UTC" in description


def test_with_no_follow_up_only_a_source_that_states_quiet_after_can_pass(trial):
    timed(trial, daily(range(1, 6)), daily(range(1, 6)))
    with trial.run(NOW) as run:
        assert told(run, "source_fresh")[0] == []
    with trial.edit({"sources.decisions.quiet_after": "30d"}).run(NOW) as run:
        assert [(result["subject"], result["passed"]) for result in told(run, "source_fresh")[0]] == [
            ("decisions", True)
        ]


@pytest.mark.parametrize(
    ("participant", "file", "shown"),
    [
        ("P01", "steps_2026-01-01.csv", "steps_2026-01-01.csv"),
        ("1", "steps_2026-01-01.csv", "steps_2026-01-01.csv"),
        ("P01", "steps_P01.csv", "[file]"),
        ("P01", "stepsp01.csv", "[file]"),
        ("P01", "steps_P77.csv", "[file]"),
        ("7", "steps_subject007.csv", "[file]"),
        ("Zoë", "steps_zoë.csv", "[file]"),
    ],
)
def test_an_unreadable_row_names_its_file_unless_that_holds_an_id(trial, participant, file, shown):
    rows = daily(range(1, 6), participant)
    timed(trial, rows, [*rows, *daily([6], participant, "secret")], file)
    with trial.run(NOW) as run:
        _, description = told(run, "samples_readable", "sensors.steps")
    assert description.startswith(f"Set aside 1 unreadable row, such as {shown}, line 7: [value].")


def test_an_unread_file_is_withheld_where_files_are_named_after_participants(trial):
    timed(trial, daily([1], "ann"), daily([1], "ann"), "steps_ann.csv")
    trial.write("steps_bob.csv", "id,t,v", *daily([1], "bob"))
    with trial.edit({"sources.sensors.steps.path": "steps_a*.csv"}).run(NOW) as run:
        (result,), description = told(run, "files_all_read", "sensors.steps")
    assert "steps_bob.csv" in result["message"] and "1 file: [file]." in description


def test_ids_and_the_values_beside_them_are_withheld(trial):
    small_trial(trial, people=True)
    trial.write("log.csv", *log_lines([*IDS, "ghost", "stranger"]))
    trial.write("log_2.csv", "id,t,a,y", *(f"P03,{t},1,5" for t in range(4, 90)))
    with trial.run() as run:
        assert "ids that the participant table lacks: [2 ids]." in told(run, "participants_known")[1]
        (rate,), description = told(run, "treatment_rate")
    assert re.search(r"participant P03 \(\d+ of 89 treated", rate["message"])
    assert "participant [id] ([value])" in description


@pytest.mark.parametrize("is_binary", [False, True])
def test_an_estimate_leads_with_the_reports_sentence(trial, is_binary):
    small_trial(trial).edit({"outcomes.o.unit": "steps"})
    if is_binary:
        rows = (f"{one},{t},{(i + t * (i // 2)) % 2},{int(i % 3 == 0)}" for i, one in enumerate(IDS) for t in (1, 2, 3))
        trial.write("log.csv", "id,t,a,y", *rows)
    with trial.run() as run:
        metadata = asset_metadata.estimates("m", run, Keys("pilot")).metadata
        published = Published(publish_run(run).version, run.study)
    (headline,) = headlines(published, published.results["m"])
    assert list(metadata)[:3] == ["result", "unit", "interval"]
    assert metadata["result"].startswith(headline.sentence) and metadata["interval"] == headline.figures
    assert ("percentage points" in metadata["result"]) == is_binary
    assert metadata["unit"] == ("proportion" if is_binary else "steps")


def test_a_blinded_study_has_no_sentence(trial):
    with small_trial(trial).run(blinded=True) as run:
        metadata = asset_metadata.estimates("m", run, Keys("pilot")).metadata
    assert {key for key in metadata if not key.startswith("dagster/")} == {"status", "participants", "decision_points"}


@pytest.mark.parametrize(
    ("cron", "days", "hours"),
    [
        ("0 6 * * *", 1, 0),
        ("@hourly", 0, 1),
        ("@monthly", 31, 0),
        ("*/15 9-17 * * 1-5", 2, 15.25),
        ("0 1,22 * * *", 0, 21),
        ("0 6 */2 * *", 2, 0),
        ("0 6 1,15 * *", 17, 0),
        ("0 6 31 * *", 61, 0),
        ("0 6 * * L5", 35, 0),
        ("0 6 13 * 5", 7, 0),
        ("0 6 29 2 *", 1461, 0),
    ],
)
def test_freshness_follows_the_longest_gap(cron, days, hours):
    policy = freshness_policy(cron)
    assert policy.warn_window.to_timedelta() == timedelta(days=days, hours=hours + 6)
    assert policy.fail_window.to_timedelta() == timedelta(days=days + 1, hours=hours)


def test_a_date_that_never_comes_is_a_fault():
    assert "a date that exists" in schedule_fault("0 6 31 4 *")
