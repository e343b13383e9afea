"""Nothing that a blinded study shows may relate a treatment to anything after it.

In the simulated trial a prompt has a huge effect on everything that follows. Its twins differ only in who was treated:
in one every effect is reversed, and in the other there is none. A blinded study must show the same for all three.

The adaptive trial learns to prompt more often. Its mirror image has the arms swapped, so it learns to prompt less.
"""

import re

import numpy as np
import polars as pl
import pytest

from assets_defs import build_definitions
from dcee_cli.export_command import TABLES
from dcee_pipeline import open_version
from dcee_pipeline.pipeline.placebo_and_pilot import WouldUnblindError, pilot_noise, placebo
from tests.pipeline.staggered_trial import FAR, PLAN, WITHDRAWALS, day, save
from tests.support import CASES, FINAL, Trial, assert_same_tables, dcee, failed, warnings_in

SIZE, DAYS = 120, 6
INTERIM = day(8)
ASSIGNMENTS = ("real", "reversed", "shuffled")
BY_TREATMENT = {"dropout_unrelated", "withdrawal_unrelated", "controls_precede_treatment", "times_precede_treatment"}
ADDITIONS = WITHDRAWALS | {
    "name": "twin",
    "blinded": True,
    "planned_participants": SIZE,
    "monitoring": "pocock",
    "sources.decisions.eligible": "free",
    "sources.sensors.steps": {"path": "steps.csv", "participant": "id", "time": "at", "value": "steps"},
    "features": {"before": {"lag": "sent", "fill": 0}, "mood_before": {"lag": "mood", "fill": 0}},
    "outcomes.walked": {"sensor": "steps", "daily": "sum", "aggregate": "mean"},
    "proximal_outcomes.soon": {"sensor": "steps", "window": "2h", "aggregate": "sum", "fill": 0},
    "analyses.near.controls": "mood + mood_before",
    "analyses.far": FAR | {"moderators": "before", "curve": "before", "sensitivity": True},
    "analyses.again": {"kind": "proximal", "outcome": "soon", "where": "before = 1"},
    "analyses.leavers": {"outcome": "final", "missing_outcome": "sequential"},
    "analyses.persons": {"kind": "person_effects", "outcome": "y"},
    "analyses.by_dose": {"kind": "proximal", "outcome": "y", "moderators": "before"},
}


ADAPTIVE = {
    "sources.decisions.columns": {"p": "percent / 100"},
    "sources.decisions.probability": "p",
    "features.since": {"expr": "CASE WHEN before = 1 THEN 1 END"},
    "outcomes.dose": {"column": "sent", "aggregate": "sum"},
    "outcomes.twice": {"expr": "2 * dose"},
    "analyses.near.controls": "mood + mood_before + since + p",
    "analyses.leavers.controls": "percent + since",
    "analyses.of_dose": FAR | {"outcome": "twice"},
}


def simulated_trial(adapts=False):
    """Unless it adapts, exactly half of the eligible are treated each day, so that every twin has the same totals."""
    random = np.random.default_rng(0)
    ids, start = np.array([f"P{number:03}" for number in range(SIZE)]), np.arange(SIZE) % 5
    stays, sent, dose, days = np.ones(SIZE, bool), np.zeros(SIZE, int), np.zeros(SIZE), []
    left = [None] * SIZE
    for today in range(DAYS):
        free = stays & (random.random(SIZE) > 0.6 * sent)
        candidates = random.permutation(np.flatnonzero(free))
        free[candidates[: len(candidates) % 2]] = False
        sent = np.isin(np.arange(SIZE), candidates[len(candidates) % 2 :: 2]).astype(int)
        percent = 60 + 6 * today
        if adapts:
            # The app sends nothing on one day, and ignores eligibility on another.
            is_randomized = stays & (today != 1) & (free | (today == 3))
            sent = (is_randomized & (random.random(SIZE) < percent / 100)).astype(int)
        dose += sent
        columns = {
            "id": ids,
            "study_day": today,
            "at": [f"{day(int(first) + today)} 12:{20 * late:02}:00" for first, late in zip(start, sent, strict=True)],
            "free": free.astype(int),
            "sent": sent,
            "percent": percent,
            "mood": 5 * sent + random.normal(size=SIZE),
            "y": np.where(random.random(SIZE) < 0.3 * sent, np.nan, 5 * sent + random.normal(size=SIZE)),
            "steps": 900 * sent + random.integers(1, 99, SIZE),
        }
        days.append(pl.DataFrame(columns, nan_to_null=True).filter(stays))
        leaves = stays & (random.random(SIZE) < 0.35 * sent)
        for who in np.flatnonzero(leaves & (random.random(SIZE) < 0.7)):
            left[who] = day(int(start[who]) + today)
        stays &= ~leaves
    score = np.where(stays, 5 * dose + random.normal(size=SIZE), np.nan)
    people = {"id": ids, "start": [day(int(first)) for first in start], "score": score, "left": left}
    people["why"] = [date and "tired of it" for date in left]
    return pl.DataFrame(people, nan_to_null=True), pl.concat(days)


def twin(folder, assignment):
    people, log = simulated_trial()
    sent = {
        "real": pl.col("sent"),
        "reversed": pl.col("free") - pl.col("sent"),
        # Within each date too, which keeps the totals as of any time.
        "shuffled": pl.col("sent").sort_by("lot").over("study_day", "free", pl.col("at").str.slice(0, 10)),
    }[assignment]
    lots = np.random.default_rng(1).random(log.height)
    return written(folder / assignment, people, log.with_columns(lot=lots).with_columns(sent=sent).drop("lot"))


def adaptive_twin(folder, is_mirrored):
    people, log = simulated_trial(adapts=True)
    if is_mirrored:
        is_randomized = (pl.col("free") == 1) | (pl.col("study_day") == 3)
        log = log.with_columns(sent=is_randomized - pl.col("sent"), percent=100 - pl.col("percent"))
    return written(folder / f"mirrored {is_mirrored}", people, log).edit(ADAPTIVE)


def written(folder, people, log):
    trial = Trial(folder / "trial").edit(PLAN).edit(ADDITIONS)
    save(trial, people, log.drop("steps"))
    log.select("id", pl.col("at").str.slice(0, 11) + "13:00:00", "steps").write_csv(trial.folder / "steps.csv")
    return trial


def test_the_twins_differ_plainly_when_they_are_open(tmp_path):
    for assignment, effect in zip(ASSIGNMENTS, (5, -5, 0), strict=True):
        trial = twin(tmp_path, assignment)
        trial.edit({f"analyses.{name}": None for name in ("far", "again", "leavers", "persons")})
        tables = trial.tables(blinded=False)
        assert tables["averages"].filter(analysis="by_dose")["estimate"][0] == pytest.approx(effect, abs=1)
        assert BY_TREATMENT.intersection(warnings_in(tables)) == (BY_TREATMENT if effect else set())


def test_no_blinded_table_depends_on_who_was_treated(tmp_path):
    real, *others = (twin(tmp_path, assignment).tables(INTERIM) for assignment in ASSIGNMENTS)
    assert set(real["analyses"]["status"]) == {"blinded"}
    for tables in others:
        # The decision points are the log itself, row by row.
        assert_same_tables(real, tables, sorted(set(real) - {"decision_points"}))


def all_that_is_shown(trial):
    """By its origin, the output of every command that shows data, each file for readers, and Dagster's events."""
    study, paper = trial.saved(), trial.folder / "paper"
    commands = [
        ("check", "--as-of", INTERIM),
        ("run", "--as-of", FINAL),
        ("diff", "--all"),
        ("calibrate", "--analysis", "near", "--analysis", "again", "--draws", 10),
        ("power", "--analysis", "near", "--effect", 0.5),
        ("manuscript", "--output", paper),
        *(("export", table) for table in TABLES if table != "decision_points"),
    ]
    with pytest.MonkeyPatch.context() as patch:  # one report is enough, and the later one has a history
        patch.setattr("dcee_pipeline.pipeline.publish_step.write_report", lambda *_: None)
        shown = {"lock": dcee("lock", study, "first", "--as-of", INTERIM).output}
    shown |= {f"{name} {rest[0]}": dcee(name, study, *rest).output for name, *rest in commands}
    for path in (*(trial.store.folder / "versions").rglob("*"), *paper.rglob("*")):
        if path.suffix in (".html", ".svg", ".png", ".md", ".tex"):
            shown[str(path.relative_to(trial.folder))] = path.read_bytes().decode("latin-1")

    job = build_definitions(study, as_of=FINAL).resolve_job_def("twin_update")
    result = job.execute_in_process(run_config={"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}})
    for event in result.get_asset_materialization_events():
        shown[event.materialization.asset_key.to_user_string()] = repr(event.materialization.metadata)
    for check in result.get_asset_check_evaluations():
        shown[check.asset_check_key.to_user_string()] = repr((check.passed, check.description, check.metadata))
    return {origin: without_run_details(text, trial) for origin, text in shown.items()}


def without_run_details(text, trial):
    """The folder, the files' hashes and the time of the run."""
    made = "|".join(re.escape(version.manifest["created"][:10]) for version in trial.store.versions())
    return re.sub(rf"(?<![.\w])[0-9a-f]{{8,64}}\b|({made})[T ][\d:.]+", "", text.replace(str(trial.folder), ""))


@pytest.mark.system
def test_no_blinded_command_report_or_dagster_event_tells_an_adaptive_trial_from_its_mirror(tmp_path):
    real, mirrored = (all_that_is_shown(adaptive_twin(tmp_path, is_mirrored)) for is_mirrored in (False, True))
    assert any(origin.endswith("report.html") for origin in real) and "twin/analyses/far_estimates" in real
    for warning in ("far from the probability: day 2", "treated while ineligible", "'y' is missing on"):
        assert warning in real["check --as-of"]
    assert "Intercept" in real["calibrate --analysis"]
    assert mirrored.keys() == real.keys()
    for origin, text in real.items():
        assert mirrored[origin].splitlines() == text.splitlines(), origin


def drawn(trial, arms, dead="P3"):
    """Writes a log in which these arms have about these probabilities, and one participant always gets the first."""
    random = np.random.default_rng(2)
    ids = np.repeat([f"P{number}" for number in range(12)], 60)
    wobble = np.tile([0.05, -0.05], len(ids) // 2)
    first, *between, last = arms
    probabilities = arms | {first: arms[first] + wobble, last: arms[last] - wobble}
    bounds = np.cumsum([np.broadcast_to(value, len(ids)) for value in probabilities.values()], axis=0)
    given = np.array(list(arms))[(random.random(len(ids)) > bounds[:-1]).sum(axis=0)]
    log = {"id": ids, "t": np.tile(np.arange(60), 12), "sent": np.where(ids == dead, first, given)}
    log |= {f"p_{arm}": value for arm, value in probabilities.items()}
    save(trial, log=pl.DataFrame(log).with_columns(y=random.normal(size=len(ids))))
    decisions = {"path": "log.csv", "participant": "id", "order": "t", "treatment": "sent"}
    decisions |= {"arms": {arm: f"p_{arm}" for arm in sorted(arms)}} if between else {"probability": "p_1"}
    plan = {key: PLAN[key] for key in ("proximal_outcomes", "analyses")}
    return trial.edit(plan | {"blinded": True, "sources": {"decisions": decisions}})


@pytest.mark.parametrize("probability", [0.3, 0.7])
def test_a_participant_who_gets_nothing_is_named_without_the_number_expected(trial, probability):
    drawn(trial, {"0": 1 - probability, "1": probability})
    message = failed(trial.tables(), "treatment_rate")["message"]
    assert message == "The treatment rate is far from the probability: participant P3."
    counts = f"participant P3 (0 of 60 treated, {60 * probability:.1f} expected)"
    assert counts in failed(trial.tables(blinded=False), "treatment_rate")["message"]
    trial.edit({"sources.decisions.probability": probability})
    assert counts in failed(trial.tables(blinded=True), "treatment_rate")["message"]


def test_neither_a_warning_nor_a_placebo_tells_which_of_three_arms_is_favoured(tmp_path):
    shown = []
    for names in ("abc", "cab"):
        trial = drawn(Trial(tmp_path / names), dict(zip(names, (0.15, 0.25, 0.6), strict=True)))
        with trial.run() as run:
            warnings = [check["message"] for check in run.checks() if not check["passed"]]
            coverage = placebo(run, "near", draws=4, seed=0)
            shown.append((warnings, coverage["term"].to_list(), coverage["mean_std_error"].round(10).to_list()))
    assert "participant P3" in shown[0][0][0]
    assert shown[0] == shown[1]


def test_a_pilot_whose_noise_follows_the_rate_is_refused(trial):
    drawn(trial, {"0": 0.3, "1": 0.7}).edit({"analyses.near.lag": 1, "analyses.near.between": "untreated"})
    with trial.run() as run, pytest.raises(WouldUnblindError, match="rests on how often treatment is given"):
        pilot_noise(run, "near")


@pytest.mark.parametrize("arms", ["01", "abc"])
def test_a_probability_that_saturates_is_not_said_to_be_high_or_low(tmp_path, arms):
    messages = set()
    for arm, value in ((arms[1], 0.0), (arms[-1], 1.0)):
        trial = drawn(Trial(tmp_path / str(value)), dict.fromkeys(arms, 1 / len(arms)))
        log = pl.read_csv(trial.folder / "log.csv")
        save(trial, log=log.with_columns(log[f"p_{arm}"].scatter(5, value)))
        with trial.run() as run:
            messages |= {check["message"] for check in run.decision_point_checks() if not check["passed"]}
    (message,) = [message for message in messages if "out of range" in message]
    assert "1 eligible decision point: log.csv, line 7" in message


@pytest.mark.system
def test_a_blinded_run_gives_only_pooled_counts_of_dropout(tmp_path):
    trial = Trial.copy_of(CASES / "conduct" / "blinded-by-treatment", tmp_path / "case")
    printed = dcee("run", trial.study).output
    version = open_version(trial.study)
    assert version.table("outcomes").filter(status="missing").height == 17
    assert version.table("dropout").is_empty()
    for text in (printed, version.report.read_text()):
        assert not re.search(r"related to their treatment|0\.255", text)
    assert "related to their treatment" in failed(trial.tables(blinded=False), "dropout_unrelated")["message"]
