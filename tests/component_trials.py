"""Two small simulated trials with several randomized components, written as files with their study files.

Each function takes a `Trial`, writes into its folder, and returns it with its plan saved. Every column that the
simulation knows is in the files, so a test can work out its own answer from them.
"""

import numpy as np
import polars as pl

FIRST_DAY = np.datetime64("2026-03-02T00:00", "us")
PROMPT_HOURS = (9, 13, 17)
PLANNING_HOUR = 20
PLAIN_FIT = {"learner": "lm", "cross_fit": False}

THREE_FORMS = {
    "name": "three_forms",
    "sources": {
        "participants": {"path": "people.csv", "participant": "id", "baseline": ["usual"]},
        "decisions": {
            "path": "prompts.csv",
            "participant": "id",
            "time": "at",
            "treatment": "sent",
            "probability": 0.6,
            "eligible": "available",
        },
        "components": {
            "feedback": {"treatment": "fb", "probability": "p_fb", "eligible": "fb_ok"},
            "planning": {
                "path": "plans.csv",
                "participant": "id",
                "time": "at",
                "treatment": "planned",
                "probability": 0.5,
                "eligible": "awake",
            },
            "incentive": {"participant_column": "cash", "probability": 0.5},
        },
        "sensors": {"steps": {"path": "steps.csv", "participant": "id", "time": "at", "value": "steps"}},
    },
    "features": {"before": {"sensor": "steps", "window": "30m", "aggregate": "sum", "fill": 0}},
    "proximal_outcomes": {
        "next_30m": {"sensor": "steps", "window": "30m", "aggregate": "sum", "fill": 0},
        "next_day": {"sensor": "steps", "day": 1, "aggregate": "sum"},
    },
    "outcomes": {"final_steps": {"participant_column": "final"}},
    "analyses": {
        "prompts": {"kind": "proximal", "outcome": "next_30m", "controls": "before"},
        "prompts_by_plan": {"kind": "proximal", "outcome": "next_30m", "controls": "before", "across": "planning"},
        "feedback_now": {"kind": "proximal", "component": "feedback", "outcome": "next_30m", "controls": "before"},
        "plans": {"kind": "proximal", "component": "planning", "outcome": "next_day", "controls": "before"},
        "plans_lasting": {"component": "planning", "outcome": "final_steps", "controls": "usual", **PLAIN_FIT},
        "cash_effect": {"component": "incentive", "outcome": "final_steps", "controls": "usual", **PLAIN_FIT},
    },
}

HYBRID = {
    "name": "hybrid",
    "sources": {
        "participants": {"path": "people.csv", "participant": "id", "baseline": ["base"]},
        "decisions": {
            "path": "prompts.csv",
            "participant": "id",
            "time": "at",
            "treatment": "sent",
            "probability": 0.5,
            "eligible": "available",
        },
        "components": {
            "first": {"participant_column": "coaching", "probability": 0.5},
            "second": {
                "participant_column": "step_up",
                "probability": 0.5,
                "eligible": "no_response",
                "time": "reviewed",
            },
        },
    },
    "proximal_outcomes": {"soon": {"column": "y"}},
    "outcomes": {"final_score": {"participant_column": "final"}},
    "analyses": {
        "prompts": {"kind": "proximal", "outcome": "soon", "controls": "x"},
        "prompts_by_regime": {"kind": "proximal", "outcome": "soon", "controls": "x", "across": ["first", "second"]},
        "first_stage": {"component": "first", "outcome": "final_score", "controls": "base", **PLAIN_FIT},
        "second_stage": {"component": "second", "outcome": "final_score", "controls": "base", **PLAIN_FIT},
        "regimes": {
            "component": "first",
            "across": ["first", "second"],
            "outcome": "final_score",
            "controls": "base",
            **PLAIN_FIT,
        },
    },
}


def three_forms(trial, people=30, days=8, seed=0):
    """Prompts at 09:00, 13:00 and 17:00 UTC, with a component of each form.

    The tracker gives a sample 15 minutes before and after each prompt, and before each evening's plan.
    - A prompt adds 40 steps to the sample after it, and 70 on the day after a plan.
    - `feedback` is other columns of the prompts' log. It adds 20, and its probability follows the last sample.
    - `planning` has its own log, at 20:00 on every day but the last. It adds 10 to each sample of the next day.
    - `incentive` is drawn once, and adds 300 to `final`. Each plan adds 50 to it.
    """
    random = np.random.default_rng(seed)
    ids = _ids(people)
    usual = random.normal(200, 30, people).round()
    cash = _coins(random, 0.5, people)

    awake = _coins(random, 0.9, (people, days - 1))
    planned = awake * _coins(random, 0.5, awake.shape)
    planned_last_night = np.pad(planned, ((0, 0), (1, 0)))[:, :, None]
    level = usual[:, None, None] + 10 * planned_last_night

    shape = (people, days, len(PROMPT_HOURS))
    before = random.poisson(level, shape)
    available = _coins(random, 0.8, shape)
    sent = available * _coins(random, 0.6, shape)
    fb_ok = _coins(random, 0.7, shape)
    p_fb = np.where(before > 200, 0.3, 0.6)
    fb = fb_ok * _coins(random, p_fb, shape)
    after = random.poisson(level + sent * (40 + 30 * planned_last_night) + 20 * fb)
    before_plan = random.poisson(level[:, :-1, 0])
    final = 10 * usual + 300 * cash + 50 * planned.sum(axis=1) + random.normal(0, 100, people)

    prompts = _schedule(ids, days, PROMPT_HOURS)
    plans = _schedule(ids, days - 1, [PLANNING_HOUR])
    samples = [
        _with_columns(points, steps=steps).with_columns(pl.col("at").dt.offset_by(offset))
        for points, steps, offset in ((prompts, before, "-15m"), (prompts, after, "15m"), (plans, before_plan, "-15m"))
    ]
    files = {
        "people.csv": pl.DataFrame({"id": ids, "usual": usual, "cash": cash, "final": final.round()}),
        "prompts.csv": _with_columns(prompts, available=available, sent=sent, fb_ok=fb_ok, p_fb=p_fb, fb=fb),
        "plans.csv": _with_columns(plans, awake=awake, planned=planned),
        "steps.csv": pl.concat(samples).sort("id", "at"),
    }
    return _saved(trial, files, THREE_FORMS)


def hybrid(trial, people=60, days=8, seed=0):
    """A SMART with prompts at 09:00, 13:00 and 17:00 UTC inside it.

    Everyone is drawn to `first` at enrolment. At 06:00 on the first day of the second half, those whose mean `y` is
    under 0.3 are drawn to `second`. The others have `no_response` 0 and `step_up` 0, and are reviewed at that time too.
    A prompt adds 0.2 + 0.1 first + 0.2 second to `y`, and `final` is the second half's mean `y` with noise.
    """
    random = np.random.default_rng(seed)
    ids = _ids(people)
    level = random.normal(size=people)
    coaching = _coins(random, 0.5, people)
    half = days // 2

    shape = (people, days, len(PROMPT_HOURS))
    x = random.normal(size=shape).round(3)
    available = _coins(random, 0.8, shape)
    sent = available * _coins(random, 0.5, shape)
    first = coaching[:, None, None]
    y = 0.5 * level[:, None, None] + 0.5 * x + 0.2 * first + sent * (0.2 + 0.1 * first) + random.normal(size=shape)

    no_response = 1 * (y[:, :half].mean(axis=(1, 2)) < 0.3)
    step_up = no_response * _coins(random, 0.5, people)
    y[:, half:] += step_up[:, None, None] * (0.3 + 0.2 * sent[:, half:])
    final = y[:, half:].mean(axis=(1, 2)) + random.normal(0, 0.3, people)

    participants = {
        "id": ids,
        "base": (level + random.normal(0, 0.5, people)).round(3),
        "coaching": coaching,
        "no_response": no_response,
        "step_up": step_up,
        "reviewed": np.full(people, FIRST_DAY + np.timedelta64(24 * half + 6, "h")),
        "final": final.round(3),
    }
    prompts = _with_columns(_schedule(ids, days, PROMPT_HOURS), x=x, available=available, sent=sent, y=y.round(3))
    return _saved(trial, {"people.csv": pl.DataFrame(participants), "prompts.csv": prompts}, HYBRID)


def keep_analyses(trial, *names):
    """Leave only these analyses in the plan, so that a test fits no more than it reads."""
    trial.saved(analyses={name: trial.plan["analyses"][name] for name in names})
    return trial


def rewrite(trial, file, change):
    """Replace one of the trial's files with what `change` makes of its rows."""
    change(pl.read_csv(trial.folder / file)).write_csv(trial.folder / file)


def _ids(people):
    return np.array([f"P{number:03}" for number in range(1, people + 1)])


def _coins(random, probability, shape):
    return 1 * (random.random(shape) < probability)


def _schedule(ids, days, hours):
    person, day, slot = np.indices((len(ids), days, len(hours))).reshape(3, -1)
    at = FIRST_DAY + (24 * day + np.array(hours)[slot]).astype("timedelta64[h]")
    return pl.DataFrame({"id": ids[person], "at": at})


def _with_columns(schedule, **arrays):
    return schedule.with_columns(pl.Series(name, array.ravel()) for name, array in arrays.items())


def _saved(trial, files, plan):
    for name, table in files.items():
        table.write_csv(trial.folder / name, datetime_format="%Y-%m-%dT%H:%M:%SZ")
    trial.edit(plan).saved()
    return trial
