"""Simulated studies that stretch the report."""

from datetime import datetime

import numpy as np
import polars as pl

from tests.support import DECISIONS, PARTICIPANTS, STEPS

HOSTILE = "<script>alert(\"x\")</script> 'q' $\\frac{ & 歩数 \x01"


def simulate(trial, participants, days, per_day, effect=0.0, sites=("north", "south")):
    """Everyone starts in November 2026. `effect` is that of one treatment on both `score` and `mood`."""
    random, shape = np.random.default_rng(1), (participants, days, per_day)
    member, day, slot = np.indices(shape).reshape(3, -1)
    ids = pl.Series([f"p{number:04}" for number in range(participants)])
    starts = np.datetime64("2026-11-01") + random.integers(0, 10, participants)
    free = random.random(member.size) < 0.8
    sent = free & (random.random(member.size) < 0.5)
    at = (starts[member] + day).astype("datetime64[ms]") + (8 + slot).astype("timedelta64[h]")
    log = pl.DataFrame({"id": ids.gather(member), "at": at, "sent": sent, "free": free, "slot": slot})
    log.with_columns(mood=random.normal(effect * sent)).write_parquet(trial.folder / "decisions.parquet")
    worn = (random.random(shape[:2]) < 0.85).repeat(per_day) & (random.random(member.size) < 0.9)
    steps = log.select("id", "at", steps=random.integers(1, 900, member.size)).filter(worn)
    steps.write_parquet(trial.folder / "steps.parquet")
    people = {
        "id": ids,
        "tz": "UTC",
        "start": starts,
        "site": [sites[number % len(sites)] for number in range(participants)],
        "score": random.normal(effect * sent.reshape(participants, -1).sum(axis=1)),
    }
    pl.DataFrame(people).write_csv(trial.folder / "people.csv")
    trial.plan = {
        "sources": {"participants": dict(PARTICIPANTS), "decisions": dict(DECISIONS), "sensors": {"steps": STEPS}},
        "follow_up": {"days": days},
        "eligibility": {"free": "free"},
        "outcomes": {"score": {"participant_column": "score", "label": "the exit score", "unit": "points"}},
        "analyses": {"main": {"outcome": "score", "learner": "lm"}},
    }
    return trial


def large(trial):
    simulate(trial, 2_000, 42, 5, effect=0.05).plan["analyses"]["main"] |= {"moderators": "day", "curve": "day"}
    return trial.publish(datetime.fromisoformat("2026-12-20T00:00:00Z"), planned_participants=2_500).version


def hostile(trial):
    """Every name that a user can choose is hostile or very long, and there are too many rules and levels."""
    sites = [f"{HOSTILE[:-1]}{number:02}{'x' * 60}" for number in range(30)]
    simulate(trial, 150, 3, 3, sites=sites)
    trial.sources["sensors"] = {HOSTILE: STEPS}
    trial.plan["eligibility"] = {f"{HOSTILE}{number}": f"mood_before < {3 - number / 20}" for number in range(60)}
    distal = {"outcome": HOSTILE, "learner": "zero"}
    return trial.publish(
        name=HOSTILE + "N" * 200,
        exclude={"p0000": HOSTILE, HOSTILE: "a slip"},
        features={"mood_before": {"lag": "mood", "fill": 0}},
        outcomes={HOSTILE: {"participant_column": "score", "label": HOSTILE * 4, "unit": HOSTILE}},
        analyses={
            HOSTILE: distal | {"moderators": "site", "curve": "site", "contrasts": {HOSTILE: {"Intercept": 1}}},
            "L" * 300: distal | {"moderators": "day + site", "curve": "day", "curve_by": "site", "level": 0.9},
            "forest": distal,
        },
    ).version
