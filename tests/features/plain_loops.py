"""A random small trial, and its features worked out with plain loops straight from their definitions."""

import math
import random
from datetime import datetime, timedelta

START = datetime(2026, 10, 23)
AGGREGATES = {
    "sum": math.fsum,
    "mean": lambda values: math.fsum(values) / len(values),
    "min": min,
    "max": max,
    "count": len,
    "last": lambda values: values[-1],
}
SPAN, WINDOW, DELAY = timedelta(minutes=10), timedelta(hours=3), timedelta(minutes=70)
FEATURES = {
    **{f"steps_{how}": {"sensor": "steps", "window": "3h", "aggregate": how} for how in AGGREGATES},
    **{f"x_{how}": {"column": "x", "window": "3h", "aggregate": how} for how in AGGREGATES},
    "x_ever": {"column": "x", "window": "all", "aggregate": "mean"},
    "slow_ever": {"column": "slow", "window": "all", "aggregate": "sum"},
    "slow_3h": {"column": "slow", "window": "3h", "aggregate": "last"},
    "slow_lag": {"lag": "slow"},
    "lag_2": {"lag": "treatment", "by": 2},
    "since": {"since": "treatment"},
}


def random_logs(seed, backwards=False):
    """Times lie on a ten-minute grid, so that window edges are often hit exactly."""
    draw = random.Random(seed)

    def moments(count):
        return sorted(START + timedelta(minutes=10 * step) for step in draw.sample(range(300), count))

    def value():
        return draw.choice([None, draw.randint(0, 9), draw.uniform(-1, 1) * 10 ** draw.randint(-6, 9)])

    decisions, samples = [], []
    for participant in ("a", "b", "c"):
        times = moments(draw.randint(8, 40))
        if backwards and participant != "c":
            for _ in range(4):
                one, other = draw.sample(range(len(times)), 2)
                times[one], times[other] = times[other], times[one]
        decisions += [
            {"id": participant, "n": n, "at": at, "sent": draw.randint(0, 1), "x": value(), "slow": value()}
            for n, at in enumerate(times)
        ]
        samples += [{"id": participant, "at": at, "steps": value()} for at in moments(draw.randint(1, 120))]
    return decisions, samples


def write_logs(trial, decisions, samples, files=1, seed=0):
    draw = random.Random(seed)
    for old in trial.folder.glob("*.csv"):
        old.unlink()
    for name, rows in (("decisions", decisions), ("steps", samples)):
        shares = [[] for _ in range(files)]
        for row in draw.sample(rows, len(rows)) if seed else rows:
            draw.choice(shares).append(",".join("" if cell is None else str(cell) for cell in row.values()))
        for number, share in enumerate(shares):
            trial.write(f"{name}{number}.csv", ",".join(rows[0]), *share)
    trial.sources["decisions"] |= {"order": "n", "known_after": {"slow": "70m"}}
    trial.sources["sensors"] = {
        "steps": {"path": "steps*", "participant": "id", "time": "at", "value": "steps", "span": "10m"}
    }
    trial.plan["features"] = dict(FEATURES)


def aggregated(how, values):
    values = [value for value in values if value is not None]
    return AGGREGATES[how](values) if values else None


def features_of(point, decisions, samples):
    now = point["at"]
    earlier = [row for row in decisions if row["id"] == point["id"] and row["n"] < point["n"]]
    recent = [row for row in earlier if now - WINDOW <= row["at"] < now]
    steps = [
        s["steps"] for s in samples if s["id"] == point["id"] and now - WINDOW <= s["at"] and s["at"] + SPAN <= now
    ]
    treated = [row["at"] for row in earlier if row["sent"]]

    def complete(rows):
        return [row["slow"] for row in rows if row["at"] + DELAY <= now]

    return {
        **{f"steps_{how}": aggregated(how, steps) for how in AGGREGATES},
        **{f"x_{how}": aggregated(how, [row["x"] for row in recent]) for how in AGGREGATES},
        "x_ever": aggregated("mean", [row["x"] for row in earlier]),
        "slow_ever": aggregated("sum", complete(earlier)),
        "slow_3h": aggregated("last", complete(recent)),
        "slow_lag": aggregated("last", complete(earlier[-1:])),
        "lag_2": earlier[-2]["sent"] if len(earlier) > 1 else None,
        "since": (now - treated[-1]).total_seconds() / 60 if treated else None,
    }
