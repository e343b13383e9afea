"""Writes a simulated trial with minute-level steps, as large as asked, for the benchmarks of whole runs."""

from datetime import datetime
from pathlib import Path
from string import Template

import numpy as np
import polars as pl

MINUTES_A_DAY = 1_440
DECISION_MINUTES = np.array([8, 12, 15, 18, 20]) * 60  # from local midnight to each of a day's decision points
START = np.datetime64(datetime(2025, 10, 6), "us")  # so that the clocks change in week 3 and 4
UTC_OFFSET_MINUTES = {
    "UTC": 0,
    "America/Detroit": -240,
    "Europe/Amsterdam": 120,
    "Asia/Kolkata": 330,
    "America/Los_Angeles": -420,
}
STUDY = """\
name: large
sources:
  participants: {path: participants.csv, participant: id, timezone: zone, enrolled: start}
  decisions:
    {path: decisions/*.csv, participant: id, time: time, treatment: sent, probability: 0.6, eligible: available}
  sensors:
    steps: {path: steps/*.csv, participant: id, time: time, value: steps, span: 1m}
follow_up: {days: $days}
features:
  steps_30m: {sensor: steps, window: 30m, aggregate: sum, fill: 0}
outcomes:
  last_week: {sensor: steps, days: [$last_week_start, $days], daily: sum, aggregate: mean}
analyses:
  by_day:
    outcome: last_week
    days: [1, $last_analysed_day]
    moderators: day
    controls: s(steps_30m)
    learner: gam
    curve: day
"""


class TrialSimulator:
    """Draws the logs of one trial. Participants are given by number, and minutes count from their first midnight."""

    def __init__(self, zones: list[str], days: int) -> None:
        self.random = np.random.default_rng(0)
        self.ids = pl.Series([f"{number:04}" for number in range(len(zones))])
        self.mean_steps = self.random.gamma(8, 3, len(zones))  # in a minute of walking
        # Each minute is formatted once, from a day before the start. Formatting every row is far slower.
        minutes = np.arange(-MINUTES_A_DAY, (days + 1) * MINUTES_A_DAY).astype("timedelta64[m]")
        self.time_texts = pl.Series(START + minutes).dt.to_string("%F %T")
        self.first_midnights = MINUTES_A_DAY - np.array([UTC_OFFSET_MINUTES[zone] for zone in zones])

    def decisions(self, participants: np.ndarray, day: int) -> pl.DataFrame:
        """Return one day's decision log."""
        log = self._ids_and_times(participants, day * MINUTES_A_DAY + DECISION_MINUTES)
        # Each decision point is at its own minute and second, as in a real log.
        delay = pl.duration(seconds=pl.Series(self.random.integers(0, 3_600, log.height)))
        available = self.random.random(log.height) < 0.8
        sent = available & (self.random.random(log.height) < 0.6)
        log = log.with_columns(pl.col("time").str.to_datetime() + delay, available=available, sent=sent)
        return log.cast({pl.Boolean: pl.Int8})

    def steps(self, participants: np.ndarray, minutes: np.ndarray) -> pl.DataFrame:
        """Return each of these participants' steps in each of these minutes."""
        samples = self._ids_and_times(participants, minutes)
        mean_steps = self.mean_steps[participants].repeat(len(minutes))
        is_walking = self.random.random(samples.height, np.float32) < 0.25
        steps = np.zeros(samples.height, np.int32)
        steps[is_walking] = self.random.exponential(mean_steps[is_walking])
        return samples.with_columns(steps=steps)

    def _ids_and_times(self, participants: np.ndarray, minutes: np.ndarray) -> pl.DataFrame:
        participant_of_row = participants.repeat(len(minutes))
        minute_of_row = self.first_midnights[participant_of_row] + np.tile(minutes, len(participants))
        return pl.DataFrame({"id": self.ids.gather(participant_of_row), "time": self.time_texts.gather(minute_of_row)})


def write_trial(
    folder: Path, participants: int, *, several_zones: bool = False, file_per_participant: bool = False, days: int = 42
) -> Path:
    """Write the logs and return the study file. A complete trial that is already in the folder is kept."""
    study = folder / "study.yaml"
    if study.exists():
        return study

    zone_names = list(UTC_OFFSET_MINUTES) if several_zones else ["UTC"]
    zones = [zone_names[number % len(zone_names)] for number in range(participants)]
    simulator = TrialSimulator(zones, days)
    everyone = np.arange(participants)
    for day in range(days):
        _write_csv(simulator.decisions(everyone, day), folder / "decisions" / f"{day:03}.csv")

    if file_per_participant:
        for number in range(participants):
            steps = simulator.steps(np.array([number]), np.arange(days * MINUTES_A_DAY))
            _write_csv(steps, folder / "steps" / f"{number:04}.csv")
    else:
        for day in range(days):
            steps = simulator.steps(everyone, day * MINUTES_A_DAY + np.arange(MINUTES_A_DAY))
            _write_csv(steps, folder / "steps" / f"{day:04}.csv")

    enrolment = pl.DataFrame({"id": simulator.ids, "zone": zones}).with_columns(start=START.item().date())
    _write_csv(enrolment, folder / "participants.csv")
    # The study file comes last, as it marks the trial as complete.
    study.write_text(Template(STUDY).substitute(days=days, last_week_start=days - 6, last_analysed_day=days - 7))
    return study


def _write_csv(table: pl.DataFrame, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    table.write_csv(path, datetime_format="%F %T", quote_style="never")
