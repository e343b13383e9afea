"""Components in a study file: their views, their faults, the guard against leaks, and changes of plan."""

import copy
from pathlib import Path

import pytest
import yaml

from dcee_pipeline.study.plan_comparison import compare_plans, plan_changes, same_analyses
from dcee_pipeline.study.study_file import StudyFileError, parse_study
from tests.support import edit_plan

PLAN = yaml.safe_load("""
sources:
  participants:
    path: people.csv
    participant: id
    baseline: [age]
    columns: {no_response: week4 < 5 AND age > 20, responded: 1 - no_response, stepped: step_up + 0}
  decisions: {path: log.csv, participant: id, time: at, treatment: sent, probability: 0.6, known_after: {mood: 1h}}
  components:
    feedback: {treatment: fb, probability: p_fb, eligible: fb_ok}
    planning:
      {path: plans.csv, participant: id, time: at, treatment: planned, probability: 0.5, columns: {tired: sleep < 6}}
    first: {participant_column: coaching, probability: 0.5}
    second: {participant_column: step_up, probability: 0.5, eligible: no_response, time: reviewed}
  sensors:
    steps: {path: steps.csv, participant: id, time: at, value: steps}
features:
  before: {sensor: steps, window: 30m, aggregate: sum}
  weary: {expr: tired * 2}
  dose: {lag: treatment}
eligibility: {awake: hour > 7}
outcomes:
  final: {participant_column: score}
proximal_outcomes:
  soon: {sensor: steps, window: 30m, aggregate: sum}
  tomorrow: {sensor: steps, day: 1, aggregate: sum}
  felt: {column: mood}
analyses:
  prompts: {kind: proximal, outcome: soon, controls: before}
  by_plan: {kind: proximal, outcome: felt, across: planning, tests: {plan: ["planning[1]:Intercept"]}}
  by_first: {kind: proximal, outcome: soon, moderators: first}
  fed: {kind: proximal, component: feedback, outcome: soon}
  plans: {kind: proximal, component: planning, outcome: tomorrow, controls: before + weary}
  stage1: {component: first, outcome: final}
  stage2: {component: second, outcome: final}
  regimes: {component: first, across: [first, second], outcome: final}
""")
FEEDBACK, PLANNING, FIRST, SECOND = (f"sources.components.{name}" for name in PLAN["sources"]["components"])
UNTIMED_SECOND = {f"{SECOND}.time": None}


def edited(changes):
    plan = copy.deepcopy(PLAN)
    edit_plan(plan, changes)
    return plan


def study_of(changes):
    return parse_study(yaml.safe_dump(edited(changes), sort_keys=False), Path("study.yaml")).study


def faults_of(changes):
    with pytest.raises(StudyFileError) as error:
        study_of(changes)
    return error.value.problems


def test_a_view_has_one_components_log_and_what_its_analyses_need():
    study = study_of({})
    views = {name: study.view(name) for name in study.components}
    assert {name: view.sources.decisions.treatment for name, view in views.items()} == {
        "treatment": "sent",
        "feedback": "fb",
        "planning": "planned",
        "first": "coaching",
        "second": "step_up",
    }
    main = views["treatment"]
    assert list(main.analyses) == ["prompts", "by_plan", "by_first"]
    assert [*main.features, *main.proximal_outcomes] == ["before", "dose", "soon", "felt"]
    assert [component.name for component in main.drawn_components()] == ["planning", "first"]
    planning = views["planning"]
    assert [*planning.features, *planning.proximal_outcomes, *planning.eligibility] == ["before", "weary", "tomorrow"]
    assert planning.logged_columns == ["age", "tired"]


@pytest.mark.parametrize(
    ("changes", "place", "words"),
    [
        ({f"{PLANNING}.time": None}, PLANNING, "Give 'time', 'order' or both"),
        ({f"{PLANNING}.tme": "at"}, f"{PLANNING}.tme", "Did you mean 'time'"),
        ({f"{FEEDBACK}.time": "at"}, f"{FEEDBACK}.time", "There is no key 'time'"),
        ({f"{FIRST}.probability": 50}, f"{FIRST}.probability", "strictly between"),
        ({f"{FIRST}.arms": {"a": 0.5, "b": 0.5}}, FIRST, "not both"),
        ({FIRST: {"probability": 0.5}}, FIRST, "needs one of the keys"),
        ({f"{FEEDBACK}.probability": None, "analyses.fed.controls": "1"}, FEEDBACK, "'probability' is missing"),
        ({f"{FEEDBACK}.treatment": "sent"}, FEEDBACK, "already the draw of 'treatment'"),
        ({f"{FEEDBACK}.eligible": "dose"}, FEEDBACK, "'dose' is a feature"),
        ({f"{FEEDBACK}.eligible": "fb"}, FEEDBACK, "cannot also decide"),
        ({"sources.participants": None}, FIRST, "needs a participant table"),
        *(
            ({f"sources.components.{name}": {"treatment": "z", "probability": 0.5}}, f"sources.components.{name}", why)
            for name, why in (
                ("a/b", "Start it with a letter"),
                ("treatment", "a standard column"),
                ("Before", "a feature"),
                ("final", "an outcome"),
                ("FIRST", "another component"),
            )
        ),
        ({"analyses.plans.component": "planing"}, "analyses.plans.component", "Did you mean 'planning'"),
        ({"analyses.plans.across": ["first", "frist"]}, "analyses.plans.across", "no component 'frist'"),
        ({"analyses.plans.across": ["first", "first"]}, "analyses.plans.across", "listed twice"),
        ({"analyses.plans.across": "planning"}, "analyses.plans.across", "whose effect this is"),
        ({"analyses.prompts.across": "treatment"}, "analyses.prompts.across", "whose effect this is"),
        ({"analyses.by_first.across": "first"}, "analyses.by_first.across", "fixed at each setting"),
        ({"analyses.stage1.across": "planning"}, "analyses.stage1.across", "has no setting yet"),
        ({"analyses.regimes.across": ["first", "planning"]}, "analyses.regimes.across", "drawn once"),
        ({"analyses.regimes.component": "second"}, "analyses.regimes.across", "earliest draw"),
        ({f"{PLANNING}.time": None, f"{PLANNING}.order": "n"}, "analyses.by_plan.across", f"{PLANNING} has no 'time'"),
        ({f"{PLANNING}.time": None, f"{PLANNING}.order": "n"}, "features.before", f"{PLANNING} has no 'time'"),
        ({"sources.decisions.time": None, "sources.decisions.order": "n"}, f"{SECOND}.time", "Study days are counted"),
        ({"analyses.stage2.controls": "dose"}, "features.dose", "one decision point"),
        ({"analyses.prompts.controls": "main_treatment"}, "analyses.prompts", "Write 'treatment'"),
        (
            {"analyses.fed.missing_outcome": "weight", "analyses.fed.dropout_controls": "treatment"},
            "analyses.fed",
            "could mean two things",
        ),
    ],
)
def test_a_fault_names_the_users_own_key(changes, place, words):
    faults = faults_of(changes)
    assert any(at == place and words in fault for at, fault in faults), faults


def using(analysis, column, key="controls"):
    return {f"analyses.{analysis}.{key}": column}


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        # A component's own draw, under each name
        (using("plans", "planning"), "own draw"),
        (using("plans", "planned"), "own treatment"),
        (using("fed", "fb"), "own treatment"),
        (using("fed", "now") | {"features.now": {"expr": "treatment"}}, "own treatment"),
        (using("stage1", "coaching") | {"sources.participants.baseline": ["coaching"]}, "own treatment"),
        (using("stage2", "stepped"), "own draw"),
        # A later stage, and what decided it
        *((using("stage1", column), "drawn after 'first'") for column in ("second", "step_up", "no_response")),
        *((using("stage1", column), "drawn after 'first'") for column in ("week4", "responded", "stepped")),
        (using("stage1", "responded = 1", "where"), "drawn after 'first'"),
        (using("regimes", "no_response"), "drawn after 'first'"),
        *((using("prompts", column, "moderators"), "during the trial") for column in ("step_up", "no_response")),
        (using("plans", "reviewed IS NULL", "where"), "during the trial"),
        (using("prompts", "later") | {"features.later": {"expr": "step_up * 2"}}, "during the trial"),
        ({"features.later": {"lag": "step_up"}}, "during the trial"),
        ({"eligibility.kept": "no_response = 0"}, "during the trial"),
        (using("prompts", "second") | UNTIMED_SECOND, "has no 'time'"),
        (using("stage1", "no_response") | UNTIMED_SECOND, "has no 'time'"),
        # Repeated draws, which follow one at enrolment
        *((using("stage1", column), "start of day 1") for column in ("treatment", "planning", "feedback")),
        # The second of two draws on one row
        (using("prompts", "feedback") | {f"{FEEDBACK}.eligible": "sent"}, "depends on 'treatment'"),
        (using("prompts", "fb") | {"sources.decisions.columns": {"p_fb": "0.3 + 0.2 * sent"}}, "depends on"),
        (using("prompts", "fb_ok") | {"sources.decisions.columns": {"fb_ok": "1 - sent"}}, "own draw"),
        (using("fed", "treatment") | {"eligibility.quiet": "feedback = 0"}, "depends on 'feedback'"),
        (
            using("prompts", "third")
            | {f"{FEEDBACK}.eligible": "sent"}
            | {"sources.components.third": {"treatment": "z", "probability": 0.5, "eligible": "fb"}},
            "depends on 'treatment'",
        ),
        (
            using("stage1", "second")
            | UNTIMED_SECOND
            | {f"{SECOND}.eligible": "coaching", "sources.participants.baseline": ["coaching"]},
            "depends on 'first'",
        ),
        # A draw that waits for what follows its row
        (using("prompts", "feedback") | {"sources.decisions.known_after": {"fb": "1h"}}, "rests on 'fb'"),
        (using("plans", "feedback") | {"sources.decisions.columns": {"fb_ok": "mood < 3"}}, "rests on 'mood'"),
        (using("prompts", "fb") | {"sources.decisions.known_after": {"feedback": "1s"}}, "rests on 'feedback'"),
        # Outcomes, whichever component they are of
        (using("fed", "mood"), "'felt' is built from"),
        (
            {"sources.decisions.columns": {"mood": "rating * sent"}, "sources.decisions.known_after": None}
            | {"features.last": {"lag": "mood"}},
            "may see the future",
        ),
        (using("plans", "soon"), "proximal outcome"),
        (using("prompts", "tomorrow"), "proximal outcome"),
        (using("stage2", "score"), "'final' is built from"),
        (
            using("prompts", "tap") | {"proximal_outcomes.taps": {"column": "tap"}, "analyses.fed.outcome": "taps"},
            "taps",
        ),
        (
            using("plans", "last") | {"features.last": {"lag": "mood"}},
            f"'known_after: {{mood: DURATION}}' under {PLANNING}",
        ),
    ],
)
def test_what_comes_after_a_components_draw_cannot_adjust_it(changes, reason):
    faults = faults_of(changes)
    assert any(reason in fault for _, fault in faults), faults


@pytest.mark.parametrize(
    "changes",
    [
        using("prompts", "feedback + fb + planning + first + coaching + second + age"),
        using("fed", "treatment + sent + dose + last") | {"features.last": {"lag": "mood"}},
        using("plans", "treatment + feedback + last") | {"features.last": {"lag": "planning"}},
        using("stage2", "first + treatment + week4 + before"),
        using("stage2", "no_response = 1 AND eligible = 1", "where"),
        using("stage2", "first + week4") | UNTIMED_SECOND,
        using("prompts", "second = 1", "where"),
        using("stage1", "second", "across"),
        using("fed", ["treatment", "planning"], "across"),
        using("fed", "treatment") | {f"{FEEDBACK}.eligible": "sent"},
        using("fed", "treatment") | {"features.last": {"lag": "feedback"}, "eligibility.quiet": "last = 0"},
        using("prompts", "second") | UNTIMED_SECOND | {"sources.participants.baseline": ["age", "week4"]},
        using("prompts", "step_up", "dropout_controls") | {"analyses.prompts.missing_outcome": "weight"},
    ],
)
def test_what_precedes_a_components_draw_may_adjust_it(changes):
    assert study_of(changes).analyses.keys() == PLAN["analyses"].keys()


@pytest.mark.parametrize(
    ("changes", "changed"),
    [
        ({f"{FEEDBACK}.eligible": None}, {"fed"}),
        ({f"{PLANNING}.probability": 0.4}, {"plans", "by_plan"}),
        ({f"{PLANNING}.columns": {"tired": "sleep < 7"}}, {"plans"}),
        ({f"{FIRST}.participant_column": "other"}, {"by_first", "stage1", "regimes"}),
        ({f"{SECOND}.time": "seen"}, {"stage2", "regimes"}),
        ({"sources.participants.columns.no_response": "week4 < 6"}, {"stage2", "regimes"}),
        ({"analyses.fed.component": "planning"}, {"fed"}),
        ({"analyses.by_plan.across": "feedback"}, {"by_plan"}),
    ],
)
def test_a_change_of_a_component_changes_the_analyses_that_use_it(changes, changed):
    later = edited(changes)
    assert PLAN["analyses"].keys() - same_analyses(PLAN, later).keys() == changed
    assert any(change.key.startswith(next(iter(changes))) for change in plan_changes(PLAN, later))


def test_a_shared_feature_rests_on_each_components_own_log():
    earlier = edited(using("prompts", "weary"))
    later = edited(using("prompts", "weary") | {f"{PLANNING}.columns": {"tired": "sleep < 7"}})
    assert PLAN["analyses"].keys() - same_analyses(earlier, later).keys() == {"plans"}


def test_renaming_components_or_moving_their_files_is_no_change():
    text = yaml.safe_dump(PLAN, sort_keys=False)
    for old, new in (("planning", "evening"), ("feedback", "praise"), ("second", "step"), ("tired", "sleepy")):
        text = text.replace(old, new)
    spelled_out = {"analyses.prompts.component": "treatment", "analyses.by_plan.across": ["planning"]}
    for later in (yaml.safe_load(text), edited({f"{PLANNING}.path": "moved.csv"} | spelled_out)):
        assert plan_changes(PLAN, later) == []
        assert same_analyses(PLAN, later) == {name: name for name in PLAN["analyses"]}
    renamed = compare_plans(PLAN, yaml.safe_load(text)).later_components
    assert renamed.items() >= {"planning": "evening", "feedback": "praise", "second": "step"}.items()


def test_adding_components_leaves_an_analysis_the_same():
    alone = edited({"sources.components": None, "analyses": {"prompts": PLAN["analyses"]["prompts"]}})
    assert same_analyses(alone, PLAN) == {"prompts": "prompts"}
    used = compare_plans(PLAN, PLAN).earlier_inputs("by_plan")
    assert {place[2] for place in used if place[:2] == ("sources", "components")} == {"planning"}


@pytest.mark.parametrize(
    ("changes", "place"),
    [
        ({"features.n": {"column": "planning", "window": "7d", "aggregate": "sum"}}, "features.n"),
        ({"features.any": {"expr": "planning > 0"}, "features.n": {"since": "any"}}, "features.n"),
        ({"outcomes.n": {"column": "planning", "aggregate": "sum"}}, "outcomes.n"),
        ({"features.n": {"since": "main_treatment"}, "analyses.plans.controls": "weary + n"}, "features.n"),
    ],
)
def test_the_latest_draw_of_another_log_is_not_its_history(changes, place):
    ((where, message),) = faults_of(changes)
    assert where == place
    assert "only the latest draw" in message and "sources.sensors" in message


def test_draws_on_the_same_rows_and_prompts_under_a_plan_have_a_history():
    window = {"window": "7d", "aggregate": "sum"}
    features = {
        "features.fed_lately": {"column": "feedback", **window},
        "features.both": {"expr": "treatment * planning"},
        "features.both_lately": {"column": "both", **window},
    }
    assert {"fed_lately", "both_lately"} <= study_of(features).view("treatment").features.keys()
