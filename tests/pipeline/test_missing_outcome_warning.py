"""A run warns when much of a primary outcome is missing, and not of outcomes that are still to come."""

import pytest

from tests.support import failed

CHECK = "outcome_observed"
LOG = {"path": "log.csv", "participant": "id", "time": "t", "treatment": "a", "probability": 0.5}
FAR = {"outcome": "final", "learner": "zero", "primary": True}
NEAR = {"kind": "proximal", "outcome": "soon", "primary": True}


def write(trial, first_days, value, days=10):
    """Each participant has a decision point a day in January, from their first day. `value` gives the column y."""
    rows = (
        f"P{person},2026-01-{first + day:02}T10:00:00Z,{(person // 2 + day * person) % 2},{value(person, day)}"
        for person, first in enumerate(first_days)
        for day in range(days)
    )
    trial.write("log.csv", "id,t,a,y", *rows)
    trial.sources["decisions"] = dict(LOG)
    outcomes = {"final": {"column": "y", "aggregate": "mean"}}
    return trial.edit({"outcomes": outcomes, "proximal_outcomes": {"soon": {"column": "y"}}})


def counts(tables):
    return dict(tables["checks"].filter(check=CHECK)["subject", "count"].rows())


@pytest.mark.parametrize(("lost", "count"), [(3, 0), (4, 4)])
def test_a_fifth_of_a_primary_distal_outcome_warns(trial, lost, count):
    write(trial, [1] * 20, lambda person, day: "" if person < lost else person + day)
    assert counts(trial.tables(analyses={"far": FAR, "other": FAR | {"primary": False}})) == {"far": count}


def test_a_blinded_study_warns_with_pooled_counts(trial):
    write(trial, [1] * 20, lambda person, day: "" if day < 3 else person + day)
    message = failed(trial.tables(analyses={"near": NEAR}, blinded=True), CHECK)["message"]
    assert message.endswith("'near' is missing for 60 of 200 eligible decision points (30%).")


def test_what_is_still_to_come_is_not_missing(trial):
    # The three who have finished all lack the outcomes. The others' values for their last six days have not arrived.
    write(trial, [1] * 3 + [15] * 37, lambda person, day: "" if person < 3 or day > 3 else person + day)
    plan = {"analyses": {"far": FAR, "near": NEAR}, "follow_up": {"days": 12}, "blinded": True}
    assert counts(trial.tables("2026-01-25T00:00:00Z", **plan)) == {"far": 0, "near": 0}
    assert counts(trial.tables("2026-03-01T00:00:00Z", **plan)) == {"far": 0, "near": 3 * 10 + 37 * 6}


def test_the_last_decision_point_cannot_have_the_next_ones_value(trial):
    write(trial, [1] * 20, lambda person, day: person + day, days=3).edit({"proximal_outcomes.soon.lead": 1})
    assert counts(trial.tables(analyses={"near": NEAR}, blinded=True)) == {"near": 0}
