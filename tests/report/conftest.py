"""Reports that several tests read. Each is published once."""

import pytest

from tests.report import studies
from tests.report.reading import Report
from tests.support import FINAL, INTERIM, WALK, Trial, third_party


@pytest.fixture(scope="session")
def walk_reports(tmp_path_factory):
    """The versions of one store, from the simulated walk study's first week to its end."""
    walk = Trial.copy_of(WALK, tmp_path_factory.mktemp("report") / "walk")
    walk.plan["outcomes"]["final_steps"] |= {"label": "final activity", "unit": "steps a day"}
    walk.plan["planned_participants"] = 29
    steps = {
        "first_week": ("2026-10-21T00:00:00Z", {"blinded": False}),
        "blinded": ("2026-11-02T00:00:00Z", {"blinded": True}),
        "interim": (INTERIM, {"blinded": False}),
        "final": (FINAL, {"exclude": {"u19": "withdrew", "nobody": "a slip"}}),
        "blinded_again": (FINAL, {"blinded": True}),
    }
    return {name: Report(walk.publish(as_of, **plan).version) for name, (as_of, plan) in steps.items()}


@pytest.fixture(scope="session")
def hostile_report(tmp_path_factory):
    return Report(studies.hostile(Trial(tmp_path_factory.mktemp("hostile"))))


@pytest.fixture(scope="session")
def large_report(tmp_path_factory):
    return Report(studies.large(Trial(tmp_path_factory.mktemp("large"))))


@pytest.fixture(scope="session")
def heartsteps_report(tmp_path_factory):
    trial = Trial.copy_of(third_party("studies/heartsteps"), tmp_path_factory.mktemp("report") / "heartsteps")
    return Report(trial.publish().version)
