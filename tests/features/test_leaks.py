"""Plans that bias an effect, on simulated trials: each is refused or warned of, and its sound twin is not."""

import numpy as np
import polars as pl
import pytest

from dcee_pipeline import DceeWarning, PlanError, dcee, wcls
from tests import support
from tests.component_trials import PLAIN_FIT, hybrid, three_forms
from tests.support import STEPS, failed, warnings_in

HOUR = np.timedelta64(60, "m")


@pytest.fixture
def random():
    return np.random.default_rng(0)


def prompts(trial, random, people, days, per_day):
    """Writes a log with prompts from 09:00, two hours apart."""
    person, day, slot = np.indices((people, days, per_day)).reshape(3, -1)
    at = np.datetime64("2025-01-01T09:00", "us") + (24 * day + 2 * slot) * HOUR
    log = pl.DataFrame({"id": person, "at": at, "sent": random.integers(2, size=len(at)), "d": day})
    log.write_csv(trial.folder / "decisions.csv")
    return log


def sensor(trial, samples, **keys):
    samples.write_csv(trial.folder / "steps.csv")
    trial.sources["sensors"] = {"steps": STEPS | keys}


def covers(tables, truth):
    row = tables["estimates"].to_dicts()[0]
    return abs(row["estimate"] - truth) < 3 * row["std_error"]


def test_daily_totals_with_no_span(trial, random):
    log = prompts(trial, random, 100, 14, 1)
    steps = 12_000 + 1_000 * log["sent"] + random.normal(0, 1_500, log.height)
    sensor(trial, log.select("id", pl.col("at").dt.truncate("1d"), steps=steps))
    trial.plan |= {
        "features": {"recent": {"sensor": "steps", "window": "2d", "aggregate": "last"}},
        "outcomes": {"y": {"sensor": "steps", "days": [13, 14], "daily": "sum", "aggregate": "mean"}},
        "analyses": {"main": {"outcome": "y", "days": [2, 12], "controls": "recent"}},
    }
    assert "'span'" in failed(trial.tables(), "totals_have_span")["remedy"]
    tables = trial.edit({"sources.sensors.steps.span": "1d"}).tables()
    assert warnings_in(tables) == []
    assert covers(tables, 0)


def test_a_fill_on_the_days_of_a_dead_tracker(trial, random):
    log = prompts(trial, random, 40, 20, 5)
    later = pl.duration(minutes=1 + pl.int_range(pl.len()) ** 2 % 23)  # evenly spaced samples would look like totals
    samples = log.with_columns(pl.col("at") + later, steps=random.poisson(200 + 100 * log["sent"]))
    sensor(trial, samples.filter((pl.col("id") < 20) | (pl.col("d") < 5)), span="1m")
    trial.plan["proximal_outcomes"] = {"y": {"sensor": "steps", "window": "30m", "aggregate": "sum", "fill": 0}}
    tables = trial.tables(analyses={"main": {"kind": "proximal", "outcome": "y"}})
    assert "1,500 of the 4,000 values" in failed(tables, "fills_have_samples")["message"]
    assert not covers(tables, 100)
    assert warnings_in(trial.edit({"analyses.main.days": [1, 5]}).tables()) == []
    tables = trial.edit({"analyses.main.days": None, "proximal_outcomes.y.fill_empty_days": False}).tables()
    assert warnings_in(tables) == ["model_fit"]  # which counts the missing outcomes
    assert covers(tables, 100)


def test_a_control_measured_at_the_end(trial, random):
    treated = prompts(trial, random, 40, 42, 5).group_by("id").agg(pl.sum("sent")).sort("id")
    base = random.normal(size=40)
    outcome = base + 0.1 * treated["sent"].to_numpy() + random.normal(0, 0.5, 40)
    treated.select("id", Y=outcome, base=base, exit=outcome + random.normal(0, 0.3, 40)).write_csv(
        trial.folder / "people.csv"
    )
    trial.sources["participants"] = {"path": "people.csv", "participant": "id"}
    trial.plan["outcomes"] = {"y": {"participant_column": "Y"}}
    assert warnings_in(trial.tables(analyses={"main": {"outcome": "y", "controls": "base"}})) == []
    message = failed(trial.edit({"analyses.main.controls": "base + exit"}).tables(), "controls_are_baseline")["message"]
    assert "'exit'" in message
    assert "'base'" not in message
    with pytest.raises(PlanError, match=r"'exit' is not under sources\.participants\.baseline"):
        trial.edit({"sources.participants.baseline": ["base"]}).tables()


def test_decision_points_during_and_after_their_outcome(trial, random):
    log = prompts(trial, random, 30, 6, 2)
    sensor(trial, log.select("id", "at", steps=random.poisson(500, log.height)), span="1m")
    trial.plan["outcomes"] = {"y": {"sensor": "steps", "days": [3, 4], "daily": "sum", "aggregate": "mean"}}
    ranges = {"before": [1, 2], "during": [1, 4], "all": [1, 6], "after": [5, 6]}
    checks = trial.tables(analyses={name: {"outcome": "y", "days": days} for name, days in ranges.items()})["checks"]
    found = {row["subject"]: row for row in checks.filter(check="decisions_precede_outcome", passed=False).to_dicts()}
    assert {name: (row["severity"], row["count"]) for name, row in found.items()} == {
        "during": ("info", 120),
        "all": ("info", 240),
        "after": ("warning", 120),
    }
    assert "includes the immediate one" in found["during"]["message"]
    assert "the true effect is zero" in found["after"]["message"]


EXIT = {"sources.surveys.exit": {"path": "exit.csv", "participant": "id", "measured": "after"}}
NEXT = {"proximal_outcomes.next": {"column": "mood", "lead": 1}}


@pytest.mark.parametrize(
    "changes",
    [
        {"analyses.main.where": "treatment = 1"},
        {"analyses.main.where": "mood > 0"},
        {"analyses.main.where": "twice > 0", "features.twice": {"expr": "2 * mood"}},
        {"analyses.main.controls": "word", "sources.decisions.columns": {"sent": "word <> 'none'"}},
        EXIT | {"analyses.main.where": "exit.score > 0"},
        EXIT | {"analyses.main.controls": "earlier", "features.earlier": {"lag": "exit.score"}},
        EXIT | {"eligibility.stayed": "exit.score IS NOT NULL"},
        NEXT | {"analyses.main.controls": "next"},
        NEXT | {"features.earlier": {"lag": "next"}},
        NEXT | {"features.earlier": {"lag": "next"}, "sources.decisions.known_after": {"next": "0s"}},
        {"analyses.main.controls": "logged", "proximal_outcomes.logged": {"column": "x", "transform": "value > 0"}},
    ],
)
def test_what_comes_after_the_treatment_cannot_precede_it(trial, changes):
    trial.plan |= {
        "proximal_outcomes": {"y": {"column": "mood"}},
        "analyses": {"main": {"kind": "proximal", "outcome": "y"}},
    }
    with pytest.raises(PlanError, match=r"comes after the decision|measured after the trial|may see the future"):
        trial.edit(changes).tables()


@pytest.fixture
def table(random):
    person, t = np.indices((60, 40)).reshape(2, -1)
    z, x = random.integers(2, size=len(t)), random.normal(size=len(t))
    p = np.where(z, 0.1, 0.5)
    sent = 1 * (random.random(len(t)) < p)
    columns = {"id": person, "t": t, "z": z, "x": x, "p": p, "sent": sent, "after": sent + random.normal(size=len(t))}
    return pl.DataFrame(
        columns | {"y": z * sent + random.normal(size=len(t)), "final": person % 7, "q": 1 / (1 + np.exp(x))}
    )


ROLES = {"participant": "id", "decision": "t", "treatment": "sent", "probability": "p"}


@pytest.mark.filterwarnings("error")
def test_a_numerator_must_be_a_function_of_the_moderators(table):
    for moderators, numerator in (("1", "p"), ("x", "p"), ("z", "q")):
        with pytest.warns(DceeWarning, match="not a function of the moderators"):
            wcls(table, **ROLES, outcome="y", moderators=moderators, numerator_probability=numerator)
    for moderators, numerator in (("z", "p"), ("z + x", "p"), ("x", "q"), ("z * x + t", "q")):
        assert (
            wcls(table, **ROLES, outcome="y", moderators=moderators, numerator_probability=numerator).participants == 60
        )


def test_the_functions_and_the_command_check_a_table_as_a_study_does(table, tmp_path):
    for function, outcome in ((dcee, "final"), (wcls, "y")):
        with pytest.warns(DceeWarning, match="treatment can be predicted, beyond its probability, from 'after'"):
            function(table, **ROLES, outcome=outcome, controls="x + after")
    with pytest.warns(DceeWarning, match=r"participant 7 \(40 of 40 treated"):
        wcls(table.with_columns(sent=pl.when(id=7).then(1).otherwise("sent")), **ROLES, outcome="y")
    table.write_csv(tmp_path / "t.csv")
    options = [part for role, name in ROLES.items() for part in (f"--{role}", name)]
    assert (
        "from 'after'"
        in support.dcee("fit", tmp_path / "t.csv", *options, "--outcome", "final", "--controls", "after").stderr
    )


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"analyses.plans.controls": "p_fb"}, "analyses.plans.*'planning' has its own decision points"),
        ({"analyses.cash_effect.controls": "sent"}, "analyses.cash_effect.*'incentive' has its own decision points"),
        ({"sources.components.feedback.eligible": "fb_okay"}, "components.feedback.*Did you mean 'fb_ok'"),
        ({"sources.components.incentive.participant_column": "sent"}, "incentive.*participant table has no column"),
        ({"sources.components.Available": {"treatment": "fb_ok", "probability": 0.7}}, "has a column 'available'"),
    ],
)
def test_a_component_sees_only_the_columns_of_its_own_rows(trial, changes, fault):
    with pytest.raises(PlanError, match=fault):
        three_forms(trial, people=12, days=3).edit(changes).tables()


def test_a_later_stage_is_missing_before_its_draw_even_if_it_is_named_after_its_column(trial):
    second = hybrid(trial).plan["sources"]["components"]["second"]
    trial.edit({"sources.components": {"step_up": second}})
    analyses = {
        "stepped_up": {"kind": "proximal", "outcome": "soon", "where": "step_up = 1"},
        "stage_two": {"component": "step_up", "outcome": "final_score", "where": "no_response = 1", **PLAIN_FIT},
    }
    points = trial.tables(analyses=analyses)["decision_points"]
    assert points["step_up"].is_null().to_list() == (points["day"] <= 4).to_list()
