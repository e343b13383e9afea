"""Each form of component gives what the Python functions give on a table that is built here, by plain loops."""

from datetime import datetime, timedelta

import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import dcee_pipeline as library
from dcee_pipeline import DataError, PlanError
from dcee_pipeline.pipeline.version_tables import version_tables
from dcee_pipeline.study.plan import RESERVED_COLUMNS
from tests.component_trials import PLAIN_FIT, hybrid, keep_analyses, rewrite, three_forms
from tests.pipeline.small_trial import IDS, samples, with_sensor
from tests.support import FINAL, Trial, assert_same_tables, failed, warnings_in

pytestmark = pytest.mark.filterwarnings("ignore::dcee_pipeline.DceeWarning")
PROMPT = {"participant": "id", "treatment": "sent", "probability": 0.6, "eligible": "available"}
FEEDBACK = {"treatment": "fb", "probability": "p_fb", "eligible": "fb_ok"}
PLAN = {"treatment": "planned", "probability": 0.5, "eligible": "awake"}
CASH = {"treatment": "cash", "probability": 0.5}
FIRST = {"treatment": "coaching", "probability": 0.5}
SECOND = {"treatment": "step_up", "probability": 0.5, "eligible": "no_response"}
NEAR = {"kind": "proximal", "outcome": "next_30m"}
FURTHER_ANALYSES = {
    "feedback_by_prompt": NEAR | {"component": "feedback", "moderators": "treatment"},
    "feedback_if_prompted": NEAR | {"component": "feedback", "where": "treatment = 1"},
    "feedback_by_last": NEAR | {"component": "feedback", "moderators": "last_feedback"},
    "prompts_by_both": NEAR | {"across": ["feedback", "incentive"]},
    "plans_by_prompt": {"kind": "proximal", "component": "planning", "outcome": "next_day", "across": "treatment"},
    "plan_size": {"kind": "effect_size", "component": "planning", "outcome": "next_day"},
}


def read(trial, name):
    return pl.read_csv(trial.folder / f"{name}.csv", try_parse_dates=True)


def by_person(table):
    return table.rows_by_key("id", named=True)


def with_steps(points, samples):
    """Adds the sums of steps before and after each point, and on the next day."""
    own = by_person(samples)
    half_hour = timedelta(minutes=30)
    rows = []
    for row in points.to_dicts():
        at = row["at"]
        steps = own[row["id"]]
        row["before"] = sum(one["steps"] for one in steps if at - half_hour <= one["at"] < at)
        row["next_30m"] = sum(one["steps"] for one in steps if at <= one["at"] < at + half_hour)
        row["next_day"] = sum(one["steps"] for one in steps if one["at"].date() == at.date() + timedelta(days=1))
        rows.append(row)
    return pl.DataFrame(rows)


def with_latest(points, log, *columns):
    """Adds these columns of the log's latest row, or 0 where there is none."""
    own = by_person(log)
    rows = []
    for row in points.to_dicts():
        earlier = [one for one in own[row["id"]] if one["at"] <= row["at"]]
        rows.append(row | {column: earlier[-1][column] if earlier else 0 for column in columns})
    return pl.DataFrame(rows)


def assert_same_fit(tables, name, fit):
    numbers = ["estimate", "std_error", "df"]
    assert_allclose(tables["estimates"].filter(analysis=name)[numbers], fit.estimates[numbers], rtol=1e-9)


@pytest.fixture(scope="module")
def factorial(tmp_path_factory):
    trial = three_forms(Trial(tmp_path_factory.mktemp("factorial")), people=20, days=6)
    trial.plan["analyses"] |= FURTHER_ANALYSES
    trial.plan["features"]["last_feedback"] = {"lag": "feedback", "fill": 0}
    return trial, trial.tables()


def test_each_form_equals_the_python_function(factorial):
    trial, tables = factorial
    people = read(trial, "people")
    prompts = with_steps(read(trial, "prompts"), read(trial, "steps")).join(people, "id", maintain_order="left")
    plans = with_steps(read(trial, "plans"), read(trial, "steps")).join(people, "id", maintain_order="left")
    prompts = with_latest(prompts, plans, "planned", "awake")
    prompts = prompts.with_columns(last=pl.col("fb").shift(fill_value=0).over("id"))
    plans = with_latest(plans, prompts, "sent", "available").with_columns(t=pl.col("at").rank().over("id"))
    prompt_draw = {"treatment": "sent", "probability": 0.6, "eligible": "available"}
    feedback = FEEDBACK | {"participant": "id", "outcome": "next_30m"}
    plan = PLAN | {"participant": "id"}
    lasting = PLAIN_FIT | {"outcome": "final", "controls": "usual"}
    expected = {
        "prompts": library.wcls(prompts, **PROMPT, outcome="next_30m", controls="before"),
        "prompts_by_plan": library.wcls(prompts, **PROMPT, outcome="next_30m", controls="before", across=PLAN),
        "prompts_by_both": library.wcls(prompts, **PROMPT, outcome="next_30m", across=[FEEDBACK, CASH]),
        "feedback_now": library.wcls(prompts, **feedback, controls="before"),
        "feedback_by_prompt": library.wcls(prompts, **feedback, moderators="sent"),
        "feedback_if_prompted": library.wcls(prompts.filter(sent=1), **feedback),
        "feedback_by_last": library.wcls(prompts, **feedback, moderators="last"),
        "plans": library.wcls(plans, **plan, outcome="next_day", controls="before"),
        "plans_by_prompt": library.wcls(plans, **plan, outcome="next_day", across=prompt_draw),
        "plans_lasting": library.dcee(plans, **plan, **lasting),
        "plan_size": library.effect_size(plans, **plan, decision="t", outcome="next_day"),
        "cash_effect": library.dcee(people, participant="id", **CASH, **lasting),
    }
    assert expected.keys() == trial.plan["analyses"].keys()
    for name, fit in expected.items():
        assert_same_fit(tables, name, fit)


def test_a_versions_table_gives_its_estimates_in_python(factorial):
    _, tables = factorial
    roles = {role: role for role in ("participant", "treatment", "probability", "eligible", "decision")}
    fit = library.wcls(tables["decision_points_planning"], **roles, outcome="next_day", controls="before")
    assert_same_fit(tables, "plans", fit)
    across = {"treatment": "planning", "probability": "planning.probability", "eligible": "planning.eligible"}
    fit = library.wcls(tables["decision_points"], **roles, outcome="next_30m", controls="before", across=across)
    assert_same_fit(tables, "prompts_by_plan", fit)


def test_a_component_with_its_own_log_equals_a_study_of_that_log(factorial, tmp_path):
    trial, tables = factorial
    alone = Trial.copy_of(trial.folder, tmp_path / "alone")
    alone.edit({"sources.decisions": trial.sources["components"]["planning"], "sources.components": None})
    alone.edit({"features.last_feedback": None, "proximal_outcomes.next_30m": None})
    alone.edit({"analyses.plans.component": None, "analyses.plans_lasting.component": None})
    own = keep_analyses(alone, "plans", "plans_lasting").tables()
    points = own["decision_points"]
    assert_frame_equal(tables["decision_points_planning"].select(points.columns), points, check_exact=True)
    for table in ("estimates", "allocation", "arm_means", "balance"):
        assert_frame_equal(tables[table].filter(pl.col("analysis").is_in(["plans", "plans_lasting"])), own[table])


def test_a_sensor_is_counted_and_checked_once(factorial):
    trial, tables = factorial
    samples = read(trial, "steps")
    assert tables["sources"].filter(source="sensors.steps")["rows_kept"].to_list() == [samples.height]
    assert tables["sensor_days"]["total"].sum() == samples["steps"].sum()
    assert tables["checks"].filter(check="samples_agree")["subject"].to_list() == ["sensors.steps"]


def test_a_hybrid_equals_the_python_function(trial):
    hybrid(trial, people=40, days=4).plan["analyses"]["lasting"] = PLAIN_FIT | {
        "outcome": "final_score",
        "across": "second",
    }
    tables = trial.tables()
    people = read(trial, "people")
    prompts = read(trial, "prompts").join(people, "id", maintain_order="left")
    so_far = prompts.with_columns(pl.col("step_up", "no_response") * (pl.col("at") >= pl.col("reviewed")))
    prompt = PROMPT | {"probability": 0.5}
    stage = PLAIN_FIT | {"participant": "id", "outcome": "final", "controls": "base"}
    expected = {
        "prompts_by_regime": library.wcls(so_far, **prompt, outcome="y", controls="x", across=[FIRST, SECOND]),
        # The outcome follows the second draw, so that draw stands on the earlier rows too.
        "lasting": library.dcee(prompts, **prompt, **PLAIN_FIT, outcome="final", across=SECOND),
        "first_stage": library.dcee(people, **FIRST, **stage),
        "second_stage": library.dcee(people, **SECOND, **stage),
        "regimes": library.dcee(people, **FIRST, **stage, across=[FIRST, SECOND]),
    }
    for name, fit in expected.items():
        assert_same_fit(tables, name, fit)
    assert tables["decision_points"]["second"].is_null().equals(prompts["at"] < prompts["reviewed"])


@pytest.mark.system
def test_a_rerun_equals_a_rebuild_and_redoes_only_what_changed(trial, tmp_path):
    keep_analyses(three_forms(trial, people=12, days=4), "prompts_by_plan", "feedback_now", "plans")
    whole_log = (trial.folder / "plans.csv").read_bytes()
    rewrite(trial, "plans.csv", lambda rows: rows.filter(pl.col("at") < "2026-03-04"))
    trial.tables()
    trial.write("plans.csv", whole_log)
    with trial.run() as run:
        for name in trial.plan["analyses"]:
            run.estimates(name)
        built = {step for step, entry in run.steps.entries.items() if not entry.reused}
    assert {"components.planning", "estimates of plans", "estimates of prompts_by_plan"} <= built
    assert built.isdisjoint({"sensors.steps", "timeline", "windows of sensors.steps", "estimates of feedback_now"})
    assert_same_tables(trial.tables(), trial.tables(FINAL, tmp_path / "rebuilt"))


def small_study(trial, people, plans=(), **components):
    """Two prompts a day at 09:00 and 17:00 UTC, from 2 to 4 March, and these rows of people and of plans."""
    ids = [line.split(",")[0] for line in people[1:]]
    times = [f"2026-03-0{day}T{hour}:00:00Z" for day in (2, 3, 4) for hour in ("09", "17")]
    trial.write("decisions.csv", "id,at,sent,fb,y", *(f"{one},{at},0,1,1" for one in ids for at in times))
    trial.write("people.csv", *people)
    trial.write("plans.csv", "id,at,planned,awake", *plans)
    trial.sources["participants"] = {"path": "people.csv", "participant": "id"}
    trial.sources["components"] = components
    trial.plan["features"] = {f"latest_{name}": {"expr": name} for name in components}
    return trial


PLANNING = PLAN | {"path": "plans.csv", "participant": "id", "time": "at"}
STAGE = {"participant_column": "step_up", "probability": 0.5, "eligible": "slow", "time": "seen"}


def draws_of(tables, component, participant):
    return tables["decision_points"].filter(participant=participant)[component].to_list()


def test_every_row_of_a_components_log_is_accounted_for_and_its_latest_draw_stands(trial):
    plans = [
        "a,2026-03-01T20:00:00Z,1,1",  # before day 1, so it is not analysed, but it still stands on that day
        "a,2026-03-02T17:00:00Z,1,1",  # at the same instant as a prompt
        "a,2026-03-02T17:00:00Z,1,1",
        "a,2026-03-03T12:00:00Z,1,0",  # ineligible
        "a,2026-03-04T20:00:00Z,1,1",  # after the as-of time
        "b,2026-03-02T20:00:00Z,1,1",
        "b,2026-03-03T20:00:00Z,0,1",  # after withdrawal
        "c,2026-03-02T20:00:00Z,1,1",
        "stranger,2026-03-02T20:00:00Z,1,1",
    ]
    people = ["id,left,cash", "a,,1", "b,2026-03-02,0", "c,,1", "d,,0"]
    incentive = {"participant_column": "cash", "probability": 0.5}
    small_study(
        trial, people, plans, planning=PLANNING, incentive=incentive, extra={"treatment": "fb", "probability": 0.5}
    )
    trial.edit({"sources.participants.withdrew": "left", "exclude": {"c": "a tester"}})
    tables = trial.tables("2026-03-04T12:00:00Z")
    assert tables["sources"].filter(source="components.planning").row(0)[1:] == (1, 9, 3, 1, 5)
    assert dict(tables["set_aside"].filter(source="components.planning")["line", "reason"].rows()) == {
        2: "before day 1",
        6: "after the as-of time",
        8: "after withdrawal",
        9: "excluded participant",
        10: "unknown participant",
    }
    assert "stranger" in failed(tables, "participants_known")["message"]
    assert draws_of(tables, "planning", "a") == [1, 1, 1, 0, 0]
    assert draws_of(tables, "planning", "d") == [None] * 5
    assert tables["decision_points_incentive"]["participant", "treatment"].rows() == [("a", 1), ("b", 0), ("d", 0)]
    keys = ["participant", "decision", "time"]
    assert_frame_equal(tables["decision_points_extra"][keys], tables["decision_points"][keys])


def test_only_a_sound_last_row_before_day_1_stands(trial):
    plans = [
        "conflict,2026-03-01T20:00:00Z,1,1",
        "conflict,2026-03-01T20:00:00Z,0,1",
        "empty,2026-02-28T20:00:00Z,1,1",
        "empty,2026-03-01T20:00:00Z,,1",
        "sound,2026-02-28T20:00:00Z,0,1",
        "sound,2026-03-01T20:00:00Z,1,1",
    ]
    tables = small_study(trial, ["id", "conflict", "empty", "sound"], plans, planning=PLANNING).tables()
    assert tables["decision_points"].filter(decision=1)["planning"].to_list() == [None, None, 1]
    assert tables["decision_points_planning"].is_empty()


def test_a_study_with_no_components_takes_no_step_for_them(trial):
    with_sensor(trial, IDS).write("hr.csv", *samples(*IDS))
    with trial.run() as run:
        tables = version_tables(run)
    of_sources = {"decisions", "timeline", "sensors.hr", "windows of sensors.hr"}
    of_analysis = {f"{step} of m" for step in ("scope", "rows", "selection", "nuisance", "estimates", "description")}
    assert set(run.steps.entries) == {*of_sources, "decision_points", "outcomes", "variables", *of_analysis}
    assert tables["decision_points"].columns == [*RESERVED_COLUMNS, "y"]


def test_a_single_draw_is_seen_only_once_it_is_made(trial):
    people = [
        "id,left,slow,step_up,seen",
        "drawn,,1,1,2026-03-03T06:00:00Z",
        "early,,1,1,2026-02-20T06:00:00Z",
        "later,,1,1,2026-03-04T16:00:00Z",
        "left,2026-03-02,1,1,2026-03-03T06:00:00Z",
        "overdue,,1,,2026-03-03T06:00:00Z",
        "responder,,0,,2026-03-03T06:00:00Z",
        "unseen,,,,",
    ]
    small_study(trial, people, second=STAGE).edit({"sources.participants.withdrew": "left"})
    tables = trial.tables("2026-03-04T12:00:00Z")
    points = tables["decision_points_second"]
    assert points["participant", "day", "eligible"].rows() == [("drawn", 2, 1), ("early", 1, 1), ("responder", 2, 0)]
    assert draws_of(tables, "second", "drawn") == [None, None, 1, 1, 1]
    assert draws_of(tables, "second", "responder") == [None, None, 0, 0, 0]
    assert draws_of(tables, "second", "later") == [None] * 5
    assert failed(tables, "draws_logged")["participants"] == '["overdue"]'
    assert failed(trial.tables(follow_up={"days": 3}), "draws_logged")["participants"] == '["overdue", "unseen"]'


def test_a_single_draw_may_have_arms_a_local_date_and_its_eligibility_in_another_table(trial):
    stage = {"participant_column": "stage.arm", "arms": {"none": 0.5, "app": 0.25, "coach": 0.25}}
    people = ["id,tz,slow", "a,America/Los_Angeles,yes", "b,UTC,no", "c,UTC,yes"]
    small_study(trial, people, second=stage | {"eligible": "slow", "time": "stage.date"})
    trial.write("stage.csv", "id,arm,date", "a,Coach,2026-03-03", "b,,")
    trial.edit({"sources.surveys.stage": {"path": "stage.csv", "participant": "id", "measured": "after"}})
    tables = trial.edit({"sources.participants.timezone": "tz"}).tables()
    points = tables["decision_points_second"]
    assert points["participant", "arm", "eligible"].rows() == [("a", "coach", 1), ("b", "none", 0)]
    assert points["time"][0] == datetime.fromisoformat("2026-03-03T08:00:00Z")
    assert draws_of(tables, "second", "a") == [None, None, "coach", "coach", "coach", "coach"]


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ("a,1,1,", "'seen' has no time for the draw in people.csv, line 2"),
        ("a,1,2,2026-03-03", "people.csv, line 2.*step_up.*is not 0 or 1"),
    ],
)
def test_a_faulty_draw_is_named_by_its_line(trial, row, fault):
    with pytest.raises(DataError, match=fault):
        small_study(trial, ["id,slow,step_up,seen", row], second=STAGE).tables()


def test_those_with_no_draw_are_counted_in_the_flow(trial):
    keep_analyses(hybrid(trial, people=24, days=2), "first_stage")
    rewrite(trial, "people.csv", lambda rows: rows.with_columns(pl.when(pl.int_range(pl.len()) >= 2).then("coaching")))
    people = read(trial, "people")
    tables = trial.tables()
    assert tables["flow"].filter(analysis="first_stage", step="no decision point")["participants"].to_list() == [2]
    assert failed(tables, "draws_logged")["count"] == 2
    fit = library.dcee(people.drop_nulls(), participant="id", **FIRST, **PLAIN_FIT, outcome="final", controls="base")
    assert_same_fit(tables, "first_stage", fit)


def test_analyses_wait_for_a_log_that_has_no_rows_yet(trial):
    keep_analyses(three_forms(trial, people=12, days=2), "prompts", "prompts_by_plan", "plans", "plans_lasting")
    trial.write("plans.csv", "id,at,awake,planned")
    tables = trial.tables("2026-03-03T18:00:00Z", follow_up={"days": 8})
    assert tables["analyses"]["status"].to_list() == ["estimated", "waiting", "waiting", "waiting"]
    assert tables["decision_points_planning"].is_empty()


def test_analyses_wait_for_a_second_stage(trial):
    hybrid(trial, people=24, days=4)
    empty = [pl.lit(None).alias(column) for column in ("no_response", "step_up", "reviewed", "final")]
    rewrite(trial, "people.csv", lambda rows: rows.with_columns(empty))
    tables = trial.tables("2026-03-03T18:00:00Z", follow_up={"days": 4})
    assert tables["analyses"]["status"].to_list() == ["estimated", "waiting", "waiting", "waiting", "waiting"]
    assert "draws_logged" not in warnings_in(tables)


def test_an_unused_outcome_of_another_log_is_explained(trial):
    keep_analyses(three_forms(trial, people=4, days=2), "prompts")
    with pytest.raises(PlanError, match="use it in that component's analyses alone, or remove it"):
        trial.edit({"proximal_outcomes.stays_up": {"column": "awake", "lead": 1}}).tables()
