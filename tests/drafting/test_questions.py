"""What `dcee init` asks about a simulated log, what an answer changes, and how a mark warns until it is deleted."""

import os
import pty
import re
import subprocess

import numpy as np
import polars as pl
import pytest
import yaml

from dcee_pipeline import open_version
from dcee_pipeline.drafting.study_text import draft_study
from dcee_pipeline.study.study_file import Document
from dcee_pipeline.study.yaml_text import parse_yaml
from tests.drafting.test_ready_tables import TRIAL, c, words
from tests.pipeline.small_trial import small_trial
from tests.support import DCEE, dcee

START = pl.datetime(2026, 3, 1, 9)
DECIDED = START + pl.duration(days=c.t, minutes=c.id)


def marked(text):
    document = Document(None, text, *parse_yaml(text, "study.yaml"))
    return [".".join(place) for place in document.unconfirmed]


def draft(trial, columns, answers=None):
    """The plan, its marked keys, and the candidates of each question. A topic with no answer is left open."""
    TRIAL.select("id", **columns).write_csv(trial.folder / "log.csv")
    asked = {}

    def ask(question):
        asked[question.topic] = [candidate.name for candidate in question.candidates]
        return (answers or {}).get(question.topic)

    text = draft_study(trial.folder, trial.folder, ask).text
    trial.plan = yaml.safe_load(text)
    return trial.plan, marked(text), asked


def treatments(trial):
    with trial.edit({"sources.decisions.probability": 0.4}).run() as run:
        points = run.sound_decision_points().table("rows")
    return points.sort(c.participant.cast(pl.String).cast(int), "decision")["treatment"].to_list()


def test_enrolment_is_no_decision_time_and_names_are_preferred_to_ids(trial):
    columns = {"started_at": START - pl.duration(hours=c.id), "measured": DECIDED, "y": c.y}
    columns |= {"intervention_id": words(c.a, "b0-7f", "10-c2"), "drink": words(c.a, "No tea", "Tea")}
    plan, marks, _ = draft(trial, columns)
    assert plan["sources"]["decisions"]["time"] == "measured"
    assert treatments(trial) == TRIAL["a"].to_list()
    assert marks == []


def test_a_log_whose_only_time_is_the_enrolment_has_no_time(trial):
    plan, _, _ = draft(trial, {"joined": START - pl.duration(hours=c.id), "t": c.t, "sent": c.a, "y": c.y})
    assert "time" not in plan["sources"]["decisions"]


def test_two_times_that_differ_are_a_question(trial):
    columns = {"planned": DECIDED, "shown": DECIDED + pl.duration(minutes=c.t), "sent": c.a, "y": c.y}
    _, marks, asked = draft(trial, columns)
    assert marks == ["sources.decisions.time"]
    assert sorted(asked["time"]) == ["planned", "shown"]
    for name in asked["time"]:
        plan, marks, _ = draft(trial, columns, {"time": name})
        assert (plan["sources"]["decisions"]["time"], marks) == (name, [])


def test_flags_that_nothing_tells_apart_give_no_treatment_and_the_answer_frees_the_other(trial):
    columns = {"t": c.t, "churn": c.noise, "campaign": c.a}
    plan, _, asked = draft(trial, columns)
    assert plan["sources"]["decisions"]["treatment"] == "FILL_IN"
    assert sorted(asked["treatment"]) == ["campaign", "churn"]
    plan, marks, _ = draft(trial, columns, {"treatment": "campaign"})
    assert (plan["outcomes"]["final"]["column"], marks) == ("churn", [])
    assert treatments(trial) == TRIAL["a"].to_list()


@pytest.mark.parametrize(
    ("design", "expected"), [({}, ["sources.decisions.treatment"]), ({"p": c.p, "avail": c.ok}, [])]
)
def test_a_name_settles_the_treatment_only_with_the_design(trial, design, expected):
    _, marks, _ = draft(trial, {"t": c.t, "action": c.a, "rain": c.noise} | design)
    assert marks == expected


@pytest.mark.parametrize(
    ("column", "values", "reference"),
    [("prompt", words(c.a, "weather", "tip"), "weather"), ("prompt", 2 - c.a, "2"), ("control", 1 - c.a, "1")],
)
def test_the_chosen_reference_is_coded_0(trial, column, values, reference):
    columns = {"t": c.t, column: values, "y": c.y}
    answers = {"treatment": column}
    assert draft(trial, columns, answers)[1] == ["sources.decisions.treatment"]
    assert draft(trial, columns, answers | {f"reference of {column}": reference})[1] == []
    assert treatments(trial) == TRIAL["a"].to_list()


def test_the_chosen_reference_is_the_first_arm(trial):
    columns = {"t": c.t, "arm": pl.when(c.a == 1).then(words(c.noise, "tip", "joke")).otherwise(pl.lit("weather"))}
    assert draft(trial, columns)[1] == ["sources.decisions.arms"]
    plan, marks, _ = draft(trial, columns, {"reference of arm": "weather"})
    assert (list(plan["sources"]["decisions"]["arms"]), marks) == (["weather", "joke", "tip"], [])


def test_a_column_of_the_participants_that_is_chosen_as_the_outcome_is_no_baseline(trial):
    people = TRIAL.group_by("id").agg(age=20 + c.id.first(), bmi=c.end.first())
    people.write_csv(trial.folder / "people.csv")
    plan, _, asked = draft(trial, {"t": c.t, "sent": c.a, "mood": c.y}, {"outcome": "bmi"})
    assert sorted(asked["outcome"]) == ["age", "bmi", "mood"]
    assert plan["outcomes"]["final"] == {"participant_column": "bmi"}
    assert plan["sources"]["participants"]["baseline"] == ["age"]
    assert plan["analyses"]["marginal"]["primary"]
    assert plan["features"]["recent_outcome"]["fill"] == pytest.approx(np.median(TRIAL["y"]), abs=0.001)


def test_only_a_comment_that_starts_with_the_mark_is_one():
    lines = [
        "# CONFIRM each value",
        "a: 'é # CONFIRM'",
        "b: {c: 'é#', d: 1}  # CONFIRM: which?",
        "# e: 1  # CONFIRM",
        "f: 1  # GUESS: or CONFIRM",
        "g: |  #CONFIRM",
        "  text",
        "h: |",
        "  # CONFIRM",
        "i: [1,",
        "  2]  # CONFIRM",
        "j: 1  # CONFIRMED",
    ]
    assert marked("\r\n".join(lines)) == ["b", "g", "i"]


@pytest.mark.system
def test_a_mark_warns_until_its_comment_is_deleted(trial):
    small_trial(trial).saved()
    plain = trial.study.read_text()
    trial.study.write_text(re.sub(r"(?m)^( +treatment: .*)$", r"\1  # CONFIRM: which?", plain))
    warning = "marked CONFIRM: sources.decisions.treatment"
    for command in ("check", "run", "run"):
        assert warning in dcee(command, trial.study).stderr
    assert warning in open_version(trial.study).report.read_text()
    trial.study.write_text(plain)
    assert "CONFIRM" not in dcee("run", trial.study).output
    report = open_version(trial.study).report.read_text()
    assert warning not in report
    assert "The plan changed" not in report


@pytest.mark.system
def test_in_a_terminal_init_asks_and_the_answers_reshape_the_draft(trial):
    covariates = {f"x{letter}": c.x.round(1) + shift for shift, letter in enumerate("abcdefghijkl")}
    TRIAL.select("id", "t", rain=c.noise, campaign=c.a, sales=c.y, **covariates).write_csv(trial.folder / "log.csv")
    keyboard, terminal = pty.openpty()
    with subprocess.Popen([*DCEE, "init", trial.folder], stdin=terminal, stdout=terminal, stderr=terminal) as process:
        os.close(terminal)

        def screen_until(text):
            screen = b""
            while text not in screen:
                screen += os.read(keyboard, 4096)
            return screen.decode()

        try:
            number = re.search(r"(\d)\. campaign +[01], [01]", screen_until(b"later: "))[1]
            os.write(keyboard, b"9\n")
            assert "not in the range" in screen_until(b"later: ")
            os.write(keyboard, f"{number}\n".encode())
            assert re.search(r"outcome.*1\. sales.*13\. \(list all 14", screen_until(b"later: "), re.DOTALL)
            os.write(keyboard, b"13\n")
            assert "14. rain" in screen_until(b"later: ")
            os.write(keyboard, b"\n")
            screen_until(b"Next: ")
            assert process.wait(30) == 0
        finally:
            process.kill()
            os.close(keyboard)
    text = trial.study.read_text()
    assert yaml.safe_load(text)["sources"]["decisions"]["treatment"] == "campaign"
    assert marked(text) == ["outcomes.final.column", "proximal_outcomes.after_prompt.column"]
