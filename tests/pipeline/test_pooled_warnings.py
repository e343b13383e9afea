"""A blinded run gives the warnings of an open one that are pooled over the arms, in the same words."""

import numpy as np
import polars as pl
import pytest

from tests.support import Trial

SIZE, POINTS = 24, 18
NEAR = {"kind": "proximal", "outcome": "mood", "controls": "patchy"}
FAR = {"outcome": "score", "learner": "lm", "controls": "patchy"}
LEFT_OUT = "The proximal outcome 'mood' is missing on 155 of 432"
IMPUTED = "Controls are missing on some"
# Each analysis, and the start of each warning that its data call for.
CASES = {
    "near": (NEAR | {"moderators": "x^2"}, [LEFT_OUT, IMPUTED, "In a formula x^2"]),
    "lagged": (NEAR | {"lag": 1, "dropout_controls": "x"}, ["The proximal", IMPUTED, "dropout_controls is ignored"]),
    "weighted": (NEAR | {"missing_outcome": "weight", "numerator_probability": "q"}, [IMPUTED, "The numerator"]),
    "size": (NEAR | {"kind": "effect_size", "outcome": "whole"}, [IMPUTED]),
    "persons": (NEAR | {"kind": "person_effects"}, [LEFT_OUT, IMPUTED, "1 participant had under"]),
    "search": (
        NEAR | {"kind": "discovery", "learner": "lm", "candidates": "x + same"},
        [LEFT_OUT, IMPUTED, "The candidate 'same' does not vary"],
    ),
    "far": (
        FAR | {"time_weights": {1: 1, 2: 1, 99: 1}},
        [IMPUTED, "The time weights list", "The outcome 'score' is too skewed"],
    ),
    "rare": (FAR | {"outcome": "event", "scale": "ratio", "controls": "1"}, ["Only 4 participants had an outcome"]),
    "gain": (FAR | {"controls": "1", "policies": {"more": 0.2}}, ["The outcome", "The change 'policies.more' moves"]),
    "leavers": (
        FAR | {"missing_outcome": "sequential"},
        [IMPUTED, "The outcome 'score' is too skewed", "Only 22 participants have the outcome"],
    ),
    "unlogged": (
        {"outcome": "score", "learner": "zero", "probability_controls": "patchy"},
        ["The probability's model lacks", "The outcome", "The learner 'zero' gives no protection"],
    ),
    "memorizing": (
        FAR | {"controls": "factor(participant)", "cross_fit": False},
        ["Without cross-fitting", "The outcome 'score' is too skewed"],
    ),
    "through": (
        FAR | {"kind": "mediation", "mediator": "mood"},
        [IMPUTED, "The outcome 'score' is too skewed", "The mediator 'mood' is missing"],
    ),
}


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    random = np.random.default_rng(0)
    member, point = np.indices((SIZE, POINTS)).reshape(2, -1)
    ids = pl.Series([f"P{number:02}" for number in range(SIZE)])
    x, patchy, mood, whole = random.normal(size=(4, len(member)))
    log = {
        "id": ids.gather(member),
        "t": point + 1,
        "sent": random.integers(2, size=len(member)),
        "x": x,
        "q": random.uniform(0.3, 0.7, len(member)),
        "same": 1,
        "patchy": np.where(point % 5 == 4, np.nan, patchy),
        "mood": np.where((point % 3 == 0) | ((member == 0) & (point > 1)), np.nan, mood),
        "whole": whole,
    }
    people = {"id": ids, "score": [None, None, 50, *random.normal(size=SIZE - 3)], "event": [0] * (SIZE - 4) + [1] * 4}
    trial = Trial(tmp_path_factory.mktemp("pooled") / "trial")
    pl.DataFrame(log, nan_to_null=True).write_csv(trial.folder / "log.csv")
    pl.DataFrame(people, strict=False).write_csv(trial.folder / "people.csv")
    decisions = {"path": "log.csv", "participant": "id", "order": "t", "treatment": "sent", "probability": 0.5}
    trial.plan = {
        "sources": {"participants": {"path": "people.csv", "participant": "id"}, "decisions": decisions},
        "outcomes": {name: {"participant_column": name} for name in ("score", "event")},
        "proximal_outcomes": {name: {"column": name} for name in ("mood", "whole")},
        "analyses": {name: keys for name, (keys, _) in CASES.items()},
    }
    return trial


@pytest.mark.system
def test_each_kind_warns_of_the_same_when_it_is_blinded(trial):
    with trial.run(blinded=False) as run:
        fitted = {name: [str(warning) for warning in run.estimates(name).record.fit_warnings] for name in CASES}
    with trial.run(blinded=True) as run:
        blinded = {check["subject"]: check for check in run.checks() if check["check"] == "model_fit"}
    for name, (_, starts) in CASES.items():
        pooled = [warning for warning in fitted[name] if warning.startswith(tuple(starts))]
        assert len(pooled) == len(starts) == blinded[name]["count"], (name, fitted[name], blinded[name]["message"])
        for warning in pooled:
            assert warning in blinded[name]["message"], name
