"""Simulated trials with sound sensors of many kinds, for counting false alarms."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import yaml

MINUTE, HOUR, DAY = 60, 3_600, 86_400
ZONES = ("UTC", "America/Los_Angeles", "Europe/Berlin", "Asia/Kolkata")
FIRST_DAY = np.datetime64("2026-05-04", "s")
# One participant's samples: their times in seconds on the wall clock, and their other columns.
Samples = tuple[np.ndarray, dict[str, Any]]
Random = np.random.Generator


def awake(times: np.ndarray) -> np.ndarray:
    return times % DAY >= 7 * HOUR


def worn(times: np.ndarray, random: Random) -> np.ndarray:
    """Some days are missed, and some hours."""
    return (random.random(100) < 0.85)[times // DAY] & (random.random(2_400) < 0.9)[times // HOUR]


def step_totals(period: int, unworn_is_blank: bool = False) -> Callable[[int, Random], Samples]:
    def samples(days: int, random: Random) -> Samples:
        times = np.arange(0, days * DAY, period)
        bouts = random.poisson(0.15 * period / MINUTE * awake(times))
        steps, is_worn = random.gamma(bouts, random.uniform(20, 80)).round(), worn(times, random)
        if unworn_is_blank:
            return times, {"value": np.where(is_worn, steps, np.nan)}
        return times[is_worn], {"value": steps[is_worn]}

    return samples


def step_bouts(days: int, random: Random) -> Samples:
    times = random.integers(60, 3_600, days * 60).cumsum()
    seconds = np.minimum(np.diff(times, append=times[-1] + 600), random.integers(5, 600, len(times)))
    kept = (times < days * DAY) & awake(times)
    return times[kept], {"value": random.poisson(seconds * 0.7)[kept], "seconds": seconds[kept]}


def step_counter(days: int, random: Random) -> Samples:
    times, columns = step_totals(15 * MINUTE)(days, random)
    return times, {"value": columns["value"].cumsum() % 50_000}


def daily_steps(days: int, random: Random) -> Samples:
    return np.arange(days) * DAY, {"value": random.gamma(6, 1_200, days).round()}


def glucose(days: int, random: Random) -> Samples:
    times = np.arange(random.integers(300), days * DAY, 300)
    meals = np.convolve(random.random(len(times)) < 0.012, 60 * np.sin(np.linspace(0, np.pi, 30)), "same")
    return times, {"value": (95 + meals + random.normal(0, 3, len(times))).round()}


def heart_rate(days: int, random: Random) -> Samples:
    times = np.unique(random.integers(0, days * DAY, days * 200))
    return times, {"value": (58 + 14 * awake(times) + random.exponential(10, len(times))).round()}


def ratings(top: int) -> Callable[[int, Random], Samples]:
    def samples(days: int, random: Random) -> Samples:
        times = (np.arange(days)[:, None] * DAY + np.arange(8, 23, 3) * HOUR).ravel()
        values = (top * random.beta(random.uniform(1, 4), 2, len(times))).round()
        is_answered = (random.random(len(times)) < 0.75) & worn(times, random)
        return times + random.integers(0, 2 * HOUR, len(times)), {"value": np.where(is_answered, values, np.nan)}

    return samples


def weight(days: int, random: Random) -> Samples:
    times = np.arange(days) * DAY + random.integers(7 * HOUR, 9 * HOUR, days)
    kept = random.random(days) < 0.7
    return times[kept], {"value": (random.normal(85, 10) + random.normal(-0.03, 0.4, days).cumsum()).round(1)[kept]}


def sleep(days: int, random: Random) -> Samples:
    seconds = random.integers(5 * HOUR, 9 * HOUR, days)
    times = np.arange(days) * DAY + random.integers(22 * HOUR, 25 * HOUR, days)
    return times, {"value": seconds // MINUTE, "seconds": seconds}


def app_openings(days: int, random: Random) -> Samples:
    times = np.unique(random.integers(0, days * DAY, random.poisson(6 * days)))
    return times[awake(times)], {}


# How each is made, its source's keys, and the window and aggregate of its feature.
KINDS: dict[str, tuple[Callable[[int, Random], Samples], dict[str, Any], str, str]] = {
    "minute_steps": (step_totals(MINUTE), {"span": "1m"}, "30m", "sum"),
    "quarter_steps": (step_totals(15 * MINUTE, unworn_is_blank=True), {"span": "15m"}, "1h", "sum"),
    "hourly_steps": (step_totals(HOUR), {"span": "1h"}, "3h", "sum"),
    "step_bouts": (step_bouts, {"duration": "seconds"}, "1h", "sum"),
    "step_counter": (step_counter, {"cumulative": True}, "1h", "sum"),
    "daily_steps": (daily_steps, {"span": "1d"}, "2d", "last"),
    "glucose": (glucose, {}, "30m", "mean"),
    "heart_rate": (heart_rate, {}, "30m", "mean"),
    "mood": (ratings(7), {}, "6h", "last"),
    "craving": (ratings(100), {}, "6h", "last"),
    "weight": (weight, {}, "3d", "last"),
    "sleep": (sleep, {"duration": "seconds"}, "1d", "sum"),
    "app_openings": (app_openings, {"value": None}, "3h", "count"),
}


def write_sensor_trial(folder: Path, random: Random, sensors: int = 2) -> Path:
    """Of 5 to 40 participants and 3 to 28 days, with sensors of kinds drawn at random. Returns the study file."""
    people, days = int(random.integers(5, 41)), int(random.integers(3, 29))
    starts = FIRST_DAY + random.integers(0, 20, people) * DAY

    def save(name: str, make: Callable[[int, Random], Samples]) -> None:
        made = (make(days, random) for _ in range(people))
        tables = [
            pl.DataFrame({"time": (starts[one] + times).astype("datetime64[ms]"), **columns}).with_columns(id=one + 1)
            for one, (times, columns) in enumerate(made)
        ]
        pl.concat(tables).fill_nan(None).write_csv(folder / f"{name}.csv", datetime_format="%F %T")

    save("decisions", prompts)
    table = {"id": range(1, people + 1), "zone": random.choice(ZONES, people), "start": starts.astype("datetime64[D]")}
    pl.DataFrame(table).write_csv(folder / "people.csv")
    timed = {"participant": "id", "time": "time", "clock": "local"}
    sources: dict[str, Any] = {
        "participants": {"path": "people.csv", "participant": "id", "timezone": "zone", "enrolled": "start"},
        "decisions": {"path": "decisions.csv", **timed, "treatment": "sent", "probability": 0.5},
        "sensors": {},
    }
    features = {}
    outcomes = {}
    for kind in random.choice(list(KINDS), sensors, replace=False).tolist():
        make, keys, window, aggregate = KINDS[kind]
        save(kind, make)
        sources["sensors"][kind] = {"path": f"{kind}.csv", **timed, "value": "value"} | keys
        features[f"recent_{kind}"] = {"sensor": kind, "window": window, "aggregate": aggregate}
        # Filling unworn time with 0, and counting a night on the day that it starts, are faults that should be found.
        if aggregate in ("sum", "count") and kind != "quarter_steps":
            features[f"recent_{kind}"]["fill"] = 0
        if kind != "sleep":
            outcomes[f"daily_{kind}"] = {"sensor": kind, "daily": aggregate, "aggregate": "mean"}
    study = folder / "study.yaml"
    study.write_text(yaml.safe_dump({"sources": sources, "features": features, "outcomes": outcomes}))
    return study


def prompts(days: int, random: Random) -> Samples:
    times = (np.arange(days)[:, None] * DAY + np.array([9, 14, 19]) * HOUR).ravel()
    return times + random.integers(0, HOUR, len(times)), {"sent": random.integers(0, 2, len(times))}
