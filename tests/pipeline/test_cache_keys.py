"""No change of the study file is answered from a stale cache."""

import pickle
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from dcee_pipeline import DceeError
from dcee_pipeline.store.cache import Cache
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.value_types import HiddenKeyError
from tests.pipeline.plan_changes import changed_plans, checked, models_in
from tests.support import FINAL, ROOT, Trial, assert_same_tables

ONE_VALUE_ONLY = {"format", "kind"}  # another kind is another model
# Keys that a kind has only to refuse them by name.
REFUSED = {
    "MediationAnalysis": {"scale", "steps", "probability_controls", "mu0", "mu1"},
    "EffectSizeAnalysis": {"moderators", "cluster"},
    "DiscoveryAnalysis": {
        "moderators",
        "curve",
        "curve_by",
        "primary",
        "scale",
        "steps",
        "probability_controls",
        "time_weights",
        "missing_outcome",
    },
}


def every_key():
    """`make test` tries the top-level keys, and `make test-system` all the others."""
    for model in dict.fromkeys(models_in(Study)):
        for key in (key for key in model.model_fields if key not in ONE_VALUE_ONLY):
            marks = [pytest.mark.system] * (model is not Study)
            yield pytest.param(model, key, marks=marks, id=f"{model.__name__}.{key}")


PLAN = {
    "sources": {
        "participants": {"path": "people.csv", "participant": "id", "timezone": "tz", "enrolled": "start"},
        "time_zones": {"path": "zones.csv", "participant": "id", "time": "at", "zone": "tz"},
        "surveys": {"exit": {"path": "people.csv", "participant": "id", "measured": "after"}},
        "decisions": {
            **{"path": "decisions.csv", "participant": "id", "time": "at", "treatment": "sent", "probability": 0.5},
            **{"per_day": 3, "known_after": {"mood": "1h"}},
        },
        "sensors": {
            "steps": {
                "path": "steps.csv",
                "participant": "id",
                "time": "at",
                "value": "steps",
                "deleted": {"path": "gone.csv", "id": "x"},
            },
            "x": {
                "database": {"url_env": "TRIAL_DATABASE", "table": "x"},
                "participant": "id",
                "time": "at",
                "value": "x",
            },
        },
    },
    "follow_up": {"days": 4},
    "features": {
        "before": {"sensor": "steps", "window": "2h", "aggregate": "sum"},
        "recent": {"column": "mood", "window": "24h", "aggregate": "mean"},
        "last": {"lag": "treatment"},
        "rested": {"since": "treatment"},
        "twice": {"expr": "2 * before"},
    },
    "eligibility": {"free": "x > -1"},
    "outcomes": {
        "y": {"sensor": "steps", "daily": "sum", "aggregate": "mean", "days": [3, 4]},
        "felt": {"column": "mood", "aggregate": "mean"},
        "exit": {"participant_column": "score"},
        "gain": {"expr": "exit.score - y"},
    },
    "proximal_outcomes": {
        "next": {"sensor": "steps", "window": "1h", "aggregate": "sum"},
        "then": {"column": "mood"},
        "today": {"sensor": "steps", "day": 0, "aggregate": "sum"},
    },
    "analyses": {
        "far": {"outcome": "y", "moderators": "x + n", "curve": "n", "folds": 2},
        "near": {"kind": "proximal", "outcome": "next", "moderators": "x + n", "curve": "n"},
        "late": {"kind": "proximal", "outcome": "today", "scale": "ratio", "lag": 1},
        "split": {"kind": "mediation", "outcome": "y", "mediator": "today", "moderators": "x + n", "curve": "n"},
        "size": {"kind": "effect_size", "outcome": "today", "decisions": [1, 2], "span": 0},
        "search": {"kind": "discovery", "outcome": "y", "candidates": "x + n", "folds": 2},
    },
}


def write_logs(trial):
    """Small, simulated and uneven, so that most keys change some table."""
    random, ids = np.random.default_rng(0), "abcdefghijklmnopq"
    trial.write(
        "people.csv",
        "id,tz,start,score",
        *(f"{one},{'Asia/Tokyo' if one < 'd' else 'UTC'},2026-10-01,{random.integers(20)}" for one in ids),
    )
    trial.write("zones.csv", "id,at,tz", "d,2026-10-03 00:00:00,America/Lima")
    trial.write("gone.csv", "x,n", "3,4")
    slots = [(one, day, hour) for one in ids for day in range(1, 5) for hour in (3, 9, 14) if random.random() < 0.9]
    trial.write(
        "decisions.csv",
        "id,at,sent,x,n,mood",
        *(
            f"{one},2026-10-0{day} {hour:02}:00:00,{random.integers(2)},{random.integers(2)},{day * 24 + hour},"
            f"{random.integers(9)}"
            for one, day, hour in slots
        ),
    )
    samples = [
        (one, f"2026-10-0{day} {hour + shift:02}:{random.integers(60):02}:00", *random.integers(9, size=2).tolist())
        for one, day, hour in slots
        for shift in (-1, 0)
        if random.random() < 0.8 and (one != "j" or day < 3)
    ]
    trial.write("steps.csv", "id,at,steps,x", *(",".join(map(str, row)) for row in samples))
    with closing(sqlite3.connect(trial.folder / "trial.db")) as database, database:
        database.execute("CREATE TABLE x (id, at, n, x)")
        database.executemany("INSERT INTO x VALUES (?, ?, ?, ?)", samples)


@pytest.fixture(scope="module")
def warm(tmp_path_factory):
    """A trial whose store has run PLAN."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TRIAL_DATABASE", "sqlite:///trial.db")
        trial = Trial(tmp_path_factory.mktemp("keys"))
        write_logs(trial)
        assert set(trial.tables(**PLAN)["analyses"]["status"]) == {"estimated"}
        yield trial


def with_few_analyses(model):
    """A rebuild fits them all, so the further kinds stay only for their own keys."""
    analyses = checked(PLAN, ROOT).analyses
    kept = [name for name, analysis in analyses.items() if name in ("far", "near") or type(analysis) is model]
    return PLAN | {"analyses": {name: PLAN["analyses"][name] for name in kept}}


def tables_or_fault(trial, store):
    try:
        return trial.tables(FINAL, store)
    except DceeError as fault:
        return str(fault)


@pytest.mark.parametrize(("model", "key"), list(every_key()))
def test_after_a_change_of_any_key_a_rerun_equals_a_rebuild(warm, tmp_path, model, key):
    warm.plan = next(changed_plans(with_few_analyses(model), warm.study, model, key), None)
    if key in REFUSED.get(model.__name__, ()):
        assert not warm.plan
        return
    assert warm.plan, f"Give PLAN a section of {model.__name__}, or VALUES something that '{key}' takes."
    rerun = tables_or_fault(warm, shutil.copytree(warm.store.folder, tmp_path / "warm"))
    rebuilt = tables_or_fault(warm, tmp_path / "empty")
    if isinstance(rerun, str) or isinstance(rebuilt, str):
        assert rerun == rebuilt
    else:
        assert_same_tables(rerun, rebuilt)


def read_grace(draft, study):
    draft.facts["grace"] = str(getattr(study, "follow_up", None))


def test_a_step_cannot_read_a_key_that_it_was_not_given(tmp_path):
    study, cache = checked(PLAN, tmp_path), Cache(tmp_path)
    assert "days=4" in cache.get(read_grace, study.only("follow_up")).facts["grace"]
    for part in (study.without("follow_up"), pickle.loads(pickle.dumps(study.only("name")))):
        with pytest.raises(HiddenKeyError, match="follow_up"):
            cache.get(read_grace, part)
    with pytest.raises(TypeError, match="plain function"):
        cache.get(lambda draft: read_grace(draft, study))
    with pytest.raises(TypeError, match="cannot be part of a cache key"):
        cache.get(read_grace, object())
