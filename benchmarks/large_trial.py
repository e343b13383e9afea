"""Writes a simulated trial with minute-level steps, as large as asked, for the scale benchmark."""

from datetime import datetime
from pathlib import Path

import numpy as np
import polars as pl

DAYS, MINUTES = 42, 1_440
SLOTS = np.array([8, 12, 15, 18, 20]) * 60
START = np.datetime64(datetime(2025, 10, 6), "us")  # so that the clocks change in week 3 and 4
ZONES = {"UTC": 0, "America/Detroit": -240, "Europe/Amsterdam": 120, "Asia/Kolkata": 330, "America/Los_Angeles": -420}
STUDY = """\
name: large
sources:
  participants: {path: participants.csv, participant: id, timezone: zone, enrolled: start}
  decisions:
    {path: decisions/*.csv, participant: id, time: time, treatment: sent, probability: 0.6, eligible: available}
  sensors:
    steps: {path: steps/*.csv, participant: id, time: time, value: steps, span: 1m}
follow_up: {days: 42}
features:
  steps_30m: {sensor: steps, window: 30m, aggregate: sum, fill: 0}
outcomes:
  week6: {sensor: steps, days: [36, 42], daily: sum, aggregate: mean}
analyses:
  by_day: {outcome: week6, days: [1, 35], moderators: day, controls: s(steps_30m), learner: gam, curve: day}
"""


def write_trial(folder: Path, participants: int, several_zones: bool, file_per_participant: bool) -> Path:
    random = np.random.default_rng(0)
    ids = pl.Series([f"{number:04}" for number in range(participants)])
    zones = [list(ZONES)[number % len(ZONES) * several_zones] for number in range(participants)]
    midnights = START - np.array([ZONES[zone] for zone in zones]).astype("timedelta64[m]")
    activity = random.gamma(8, 3, participants)
    for name in ("steps", "decisions"):
        (folder / name).mkdir(parents=True)

    def rows(people: np.ndarray, minutes: np.ndarray) -> tuple[np.ndarray, pl.DataFrame]:
        who = people.repeat(len(minutes))
        times = midnights[who] + np.tile(minutes, len(people)).astype("timedelta64[m]")
        return who, pl.DataFrame({"id": ids.gather(who), "time": times})

    def save(table: pl.DataFrame, name: str) -> None:
        table.write_csv(folder / f"{name}.csv", datetime_format="%Y-%m-%d %H:%M:%S")

    everyone = np.arange(participants)
    for day in range(DAYS):
        # Each participant's slots are at their own minutes and seconds, as in a real log.
        _, log = rows(everyone, day * MINUTES + SLOTS)
        jitter = pl.duration(seconds=pl.Series(random.integers(0, 3_600, log.height)))
        available = random.random(log.height) < 0.8
        sent = available & (random.random(log.height) < 0.6)
        save(log.with_columns(pl.col("time") + jitter, available=available * 1, sent=sent * 1), f"decisions/{day:02}")
    by_participant = ((everyone[[one]], np.arange(DAYS * MINUTES)) for one in everyone)
    by_day = ((everyone, day * MINUTES + np.arange(MINUTES)) for day in range(DAYS))
    for number, (people, minutes) in enumerate(by_participant if file_per_participant else by_day):
        who, samples = rows(people, minutes)
        steps = (random.random(len(who)) < 0.25) * random.exponential(activity[who]).astype(int)
        save(samples.with_columns(steps=steps), f"steps/{number:04}")
    save(pl.DataFrame({"id": ids, "zone": zones}).with_columns(start=START.item().date()), "participants")
    (folder / "study.yaml").write_text(STUDY)
    return folder / "study.yaml"
