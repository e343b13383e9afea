"""Which edits of a plan change an analysis, and which are listed as changes."""

import pytest

from dcee_pipeline.study.plan_comparison import ChangedKey, compare_plans, plan_changes, same_analyses
from dcee_pipeline.study.yaml_text import parse_yaml

PLAN = """
follow_up: {days: 28}
sources:
  participants: {path: people.csv, participant: id, baseline: [age]}
  decisions:
    path: log.csv
    participant: id
    time: at
    treatment: sent
    probability: 0.5
    columns: {hundreds: steps_before / 100, unused: "1"}
  surveys:
    week4: {path: week4.csv, participant: id, measured: after}
    week8: {path: week8.csv, participant: id, measured: after}
  sensors:
    walking: {path: walk/, participant: id, time: at, value: value}
    pulse: {path: heart/, participant: id, time: at, value: value}
features:
  dose: {column: treatment, window: 24h, aggregate: sum}
  rested: {expr: dose < 3 AND hundreds > 1}
eligibility:
  awake: hour >= 8
outcomes:
  score: {participant_column: week4.total}
  gain: {expr: score - age}
proximal_outcomes:
  soon: {sensor: walking, window: 30m, aggregate: sum}
  mood: {column: feeling}
analyses:
  main: {kind: proximal, outcome: soon, controls: age + dose, primary: true}
  moderated: {kind: proximal, outcome: mood, moderators: rested, contrasts: {both: {Intercept: 1, rested: 1}}}
  later: {outcome: gain, where: day > 7}
"""
ALL = {"main", "moderated", "later"}


def edited(*replacements):
    text = PLAN
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    return parse_yaml(text, "study.yaml")[0]


RENAMES = [
    ("dose", "prompts"),
    ("rested", "fresh"),
    ("hundreds", "activity"),
    ("awake", "daytime"),
    ("score", "points"),
    ("gain", "change"),
    ("soon", "next_30m"),
    ("mood", "affect"),
    ("walking", "steps"),
    ("week4:", "exit:"),
    ("week4.total", "exit.total"),
    ("both", "sum"),
    ("main", "headline"),
]


@pytest.mark.parametrize(
    "replacements",
    [
        *([rename] for rename in RENAMES if "week4" not in rename[0]),
        RENAMES,
        [("log.csv", "exports/*.csv"), ("walk/", "moved/")],
        [("{column: feeling}", "{column: feeling, label: Mood, unit: points, lead: 0}")],
        [("primary: true", "primary: true, level: 0.95, moderators: '~ 1', scale: difference")],
        [("age + dose", "dose+age"), ("24h", "1d"), ("dose < 3 AND", '("dose"<3.0) and')],
        [("follow_up:", "name: other\nclosed: 2026-01-01\nblinded: true\nlabels: {main: Steps}\nfollow_up:")],
        [("baseline: [age]", "baseline: [age, sex]"), ("    time: at\n", "    time: at\n    quiet_after: 9d\n")],
        [("moderators: rested", "moderators: rested, curve: rested")],
    ],
)
def test_a_rename_a_label_a_path_or_a_spelling_is_no_change(replacements):
    assert plan_changes(edited(), edited(*replacements)) == []
    assert set(same_analyses(edited(), edited(*replacements)).values()) == ALL


@pytest.mark.parametrize(
    ("old", "new", "change", "changed"),
    [
        ("24h", "2d", ChangedKey("features.dose.window", "1d", "2d"), {"main", "moderated"}),
        (
            "/ 100",
            "/ 10",
            ChangedKey("sources.decisions.columns.hundreds", "steps_before / 100", "steps_before / 10"),
            {"moderated"},
        ),
        ('"1"', '"2"', ChangedKey("sources.decisions.columns.unused", "1", "2"), set()),
        ("sensor: walking", "sensor: pulse", ChangedKey("proximal_outcomes.soon.sensor", "walking", "pulse"), {"main"}),
        (
            "week4.total",
            "week8.total",
            ChangedKey("outcomes.score.participant_column", "week4.total", "week8.total"),
            {"later"},
        ),
        (
            "feeling}",
            "feeling, transform: ln(value)}",
            ChangedKey("proximal_outcomes.mood.transform", None, "ln(value)"),
            {"moderated"},
        ),
        ("outcome: soon", "outcome: mood", ChangedKey("analyses.main.outcome", "soon", "mood"), {"main"}),
        ("age + dose", "age", ChangedKey("analyses.main.controls", "age + dose", "age"), {"main"}),
        ("day > 7", "day > 7, seed: 3", ChangedKey("analyses.later.seed", "0", "3"), {"later"}),
        ("day > 7", "day > 7, primary: true", ChangedKey("analyses.later.primary", "false", "true"), set()),
        ("day > 7", "day > 7, sensitivity: true", ChangedKey("analyses.later.sensitivity", "false", "true"), set()),
        ("hour >= 8", "hour >= 9", ChangedKey("eligibility.awake", "hour >= 8", "hour >= 9"), ALL),
        ("  awake: hour >= 8", "", ChangedKey("eligibility.awake", "hour >= 8", None), ALL),
        ("days: 28", "days: 21", ChangedKey("follow_up.days", "28", "21"), ALL),
        ("probability: 0.5", "probability: 0.6", ChangedKey("sources.decisions.probability", "0.5", "0.6"), ALL),
        (
            "probability: 0.5",
            "probability: 0.5\n    per_day: 5",
            ChangedKey("sources.decisions.per_day", None, "5"),
            set(),
        ),
        ("walk/,", "walk/, span: 1m,", ChangedKey("sources.sensors.walking.span", "0s", "1m"), {"main"}),
        ("follow_up:", "planned_participants: 9\nfollow_up:", ChangedKey("planned_participants", None, "9"), set()),
        (
            "follow_up:",
            "exclude: {P7: ill}\nfollow_up:",
            ChangedKey("exclude", "0 participants", "1 participant"),
            set(),
        ),
    ],
)
def test_a_change_is_listed_once_and_reaches_the_analyses_that_use_it(old, new, change, changed):
    assert plan_changes(edited(), edited((old, new))) == [change]
    assert set(same_analyses(edited(), edited((old, new)))) == ALL - changed


def test_a_rename_is_followed_while_an_input_changes():
    later = edited(("24h", "2d"), ("rested", "fresh"), ("moderated", "by_rest"))
    assert plan_changes(edited(), later) == [ChangedKey("features.dose.window", "1d", "2d")]


def test_swapping_the_files_of_two_sensors_changes_the_outcome():
    later = edited(("walk/", "swap/"), ("heart/", "walk/"), ("swap/", "heart/"))
    assert [change.key for change in plan_changes(edited(), later)] == ["proximal_outcomes.soon.sensor"]
    assert "main" not in same_analyses(edited(), later)


def test_an_analysis_that_is_kept_under_another_name_is_still_the_same():
    later = edited(
        ("  main:", "  main: {kind: proximal, outcome: mood, primary: true}\n  first:"), ("dose, primary: true", "dose")
    )
    assert same_analyses(edited(), later) == {"first": "main", "moderated": "moderated", "later": "later"}
    assert plan_changes(edited(), later) == [
        ChangedKey("analyses.main", None, "{kind: proximal, outcome: mood, primary: true}"),
        ChangedKey("analyses.first.primary", "true", "false"),
    ]


def test_a_new_contrast_is_told_apart_from_its_analysis():
    comparison = compare_plans(edited(), edited(("{both:", "{only: {rested: 1}, both:")))
    assert set(comparison.same_analyses) == ALL
    assert comparison.revised_results("moderated") == {"contrasts"}
    assert comparison.revised_results("main") == set()


def test_exclusions_that_replace_each_other_are_counted():
    before = edited() | {"exclude": ["a", "b"]}
    after = edited() | {"exclude": ["a", "c"]}
    assert plan_changes(before, after) == [
        ChangedKey("exclude", "2 participants", "2 participants (1 added, 1 removed)")
    ]
