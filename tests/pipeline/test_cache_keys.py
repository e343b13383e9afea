"""No change of the study file is answered from a stale cache."""

import copy
import pickle
from typing import get_args, get_origin

import pytest
from pydantic import BaseModel

from dcee_pipeline import DceeError
from dcee_pipeline.store.cache import Cache
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.value_types import HiddenKeyError
from tests.pipeline.plan_changes import CHANGES, DATABASES, EXIT, FAR, LOG, NEAR, PEOPLE, PLAN, STEPS, write_logs
from tests.support import FINAL, Trial, assert_same_tables

# These alter no table of an ordinary run, so there is nothing to be stale. `monitoring` matters only to a lock.
IN_NO_TABLE = {"format", "name", "labels", "label", "unit", "copy_to", "schedule", "monitoring"}


def keys_in(annotation):
    if get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for key, field in annotation.model_fields.items():
            yield key
            yield from keys_in(field.annotation)
    for part in get_args(annotation):
        yield from keys_in(part)


def test_every_key_has_a_change():
    changed = {(change.place.split(".")[0], key) for change in CHANGES for key in change.place.split(".")}
    listed = {(top, key) for top, field in Study.model_fields.items() for key in (top, *keys_in(field.annotation))}
    assert sorted(one for one in listed - changed if one[1] not in IN_NO_TABLE) == []


# Each of these is also compared with a rebuild from an empty cache. They are the keys that act after the cached steps
# or in several of them, and one for each other stage.
REBUILT = {
    *("exclude", "blinded", "planned_participants", "closed", "not_enrolled", "eligibility"),
    *(f"{PEOPLE}.baseline", f"{PEOPLE}.withdrew", f"{EXIT}.measured", f"{LOG}.probability", f"{STEPS}.quiet_after"),
    *("features.before.window", "outcomes.y.days", f"{FAR}.primary", f"{FAR}.family", f"{FAR}.missing_outcome"),
}

# How to get each step from a run, which runs it and what it needs.
STEP_OF_RUN = {
    "survey": lambda run: run.sources.entry("surveys.exit"),
    "samples": lambda run: run.sources.entry("sensors.steps"),
    "timeline": lambda run: run.timeline(),
    "windows": lambda run: run.sensor_summary("steps"),
    "decision points": lambda run: run.decision_points(),
    "outcomes": lambda run: run.outcomes(),
    "far": lambda run: run.estimates("far"),
    "near": lambda run: run.estimates("near"),
}
# For a key in each part of the plan, the step whose result it must change, and those whose keys it must leave alone.
# The first part that holds the key applies.
REACH = {
    "follow_up": ("timeline", ["samples"]),
    f"{PEOPLE}.devices": ("windows", []),
    PEOPLE: ("timeline", []),
    "sources.time_zones": ("timeline", []),
    EXIT: ("survey", ["samples"]),
    f"{LOG}.per_day": ("timeline", ["samples"]),
    LOG: ("decision points", ["samples"]),
    "sources.components": ("far", []),
    STEPS: ("windows", ["timeline"]),
    "features": ("decision points", ["samples"]),
    "outcomes": ("outcomes", ["near"]),
    "proximal_outcomes": ("decision points", ["samples"]),
    FAR: ("far", ["near"]),
    NEAR: ("near", ["far"]),
}


def reach_of(place):
    return next(reach for part, reach in REACH.items() if f"{place}.".startswith(f"{part}."))


@pytest.fixture(scope="module")
def warm(tmp_path_factory):
    """A trial whose store has run PLAN."""
    with pytest.MonkeyPatch.context() as patch:
        for name, url in DATABASES.items():
            patch.setenv(name, url)
        trial = Trial(tmp_path_factory.mktemp("keys"))
        write_logs(trial)
        assert set(trial.tables(**PLAN)["analyses"]["status"]) == {"estimated"}
        yield trial


def before_and_after(trial, change, compute):
    """Returns what `compute()` gives before the change and after it. The first is None if the change mends a fault."""
    trial.plan = copy.deepcopy(PLAN)
    trial.edit(change.given)
    before = None
    if change.mends_a_fault:  # which the cache must not remember
        with pytest.raises(DceeError):
            compute()
    else:
        before = compute()
    trial.edit({change.place: change.value} | change.also)
    return before, compute()


def cases(is_rebuilt):
    """`make test` tries the top-level keys, and `make test-system` all the others."""
    return [
        pytest.param(change, id=change.place, marks=[pytest.mark.system] if "." in change.place else [])
        for change in CHANGES
        if (change.place in REBUILT) == is_rebuilt
    ]


@pytest.mark.parametrize("change", cases(is_rebuilt=False))
def test_a_change_of_a_key_renews_the_step_that_uses_it(warm, change):
    """A stale entry would keep its key and its result. Later steps are keyed on that result, so they follow."""
    renewed, untouched = reach_of(change.place)

    def entries():
        with warm.run() as run:
            return {step: STEP_OF_RUN[step](run) for step in (renewed, *untouched)}

    before, after = before_and_after(warm, change, entries)
    if before:
        assert [step for step in after if after[step].key != before[step].key] == [renewed]
        assert after[renewed].digest != before[renewed].digest


@pytest.mark.parametrize("change", cases(is_rebuilt=True))
def test_a_change_of_a_key_alters_the_tables_as_a_rebuild_does(warm, tmp_path, change):
    before, rerun = before_and_after(warm, change, warm.tables)
    assert any(not rerun[name].equals(before[name]) for name in rerun)
    assert_same_tables(rerun, warm.tables(FINAL, tmp_path / "empty"))


def read_grace(draft, study) -> str:
    return str(getattr(study, "follow_up", None))


def test_a_step_cannot_read_a_key_that_it_was_not_given(tmp_path):
    study, cache = Study.model_validate(PLAN), Cache(tmp_path)
    assert "days=4" in cache.get(read_grace, study.only("follow_up")).record
    for part in (study.without("follow_up"), pickle.loads(pickle.dumps(study.only("name")))):
        with pytest.raises(HiddenKeyError, match="follow_up"):
            cache.get(read_grace, part)
    with pytest.raises(TypeError, match="plain function"):
        cache.get(lambda draft: read_grace(draft, study))
    with pytest.raises(TypeError, match="cannot be part of a cache key"):
        cache.get(read_grace, object())
