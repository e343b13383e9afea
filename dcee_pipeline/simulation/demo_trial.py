"""A simulated, ongoing trial shaped like HeartSteps, written as the raw files of its app and trackers."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from pathlib import Path

import numpy as np
import polars as pl

from dcee_pipeline.ingest.times.time_zones import instants

# The design
PARTICIPANTS = 90
STILL_IN_FOLLOW_UP = 10
DAYS = 42
GRACE_DAYS = 1
ANALYSED_DAYS = 35
ZONES = ("America/Detroit", "America/Los_Angeles", "Europe/Amsterdam", "Asia/Kolkata")
WAKING_HOUR = 7
WAKING_MINUTES = 15 * 60
SLOT_MINUTES = np.array([60, 300, 480, 660, 780])  # from waking to each of a day's decision points
PROBABILITY = 0.6
POLICY_CHANGE = 0.1  # how far the policy that the study asks about moves the probability

# How often each circumstance holds at a decision point
CONNECTED = 0.9
DRIVING = 0.1
PLACES = {"home": 0.45, "work": 0.3, "elsewhere": 0.25}
OPENS_UNPROMPTED = 0.1

# The true effects. The first two are those of a prompt on day 1 on week 6's daily steps, and fade to 0 on day 35.
EFFECT_AT_HOME = 280
EFFECT_AWAY = -80
EFFECT_OF_OPENING = 50  # of each opening of the app, on week 6's daily steps
OPENING_RATIO = 3.5  # a prompt multiplies the probability of opening the app by this
PROXIMAL_EFFECT = 60  # on the steps of the next PROXIMAL_MINUTES
PROXIMAL_MINUTES = 30

STUDY = """\
# A simulated trial, written by `dcee demo`. Nobody in it is real.
name: demo

sources:
  participants:
    path: participants.csv
    participant: user_id
    timezone: time_zone
    enrolled: start_date
    baseline: [age, gender, usual_steps]
  decisions:
    path: decisions/*.jsonl
    participant: user_id
    time: decided_at
    treatment: sent
    probability: 0.6
    per_day: 5
  sensors:
    steps: {path: steps/*.csv, participant: user_id, time: minute, value: steps, span: 1m}

follow_up: {days: 42, grace: 1d}
planned_participants: 120
not_enrolled: {no suitable phone: 14, declined: 9}

features:
  steps_30m: {sensor: steps, window: 30m, aggregate: sum, fill: 0}
  steps_so_far: {sensor: steps, window: 42d, aggregate: mean, fill: 7}  # the outcome's own past, a minute
  at_home: {expr: "place = 'home'", fill: 0}

eligibility:
  connected: connected
  not_driving: "activity <> 'driving'"

outcomes:
  week6_steps:
    sensor: steps
    days: [36, 42]
    daily: sum
    aggregate: mean
    min_count: 3
    label: activity in week 6
    unit: steps a day

proximal_outcomes:
  next_30m: {sensor: steps, window: 30m, aggregate: sum, fill: 0, label: activity in the next 30 minutes, unit: steps}
  opened_app: {column: opened, label: opening the app}

analyses:
  with_history: &advised
    outcome: week6_steps
    days: [1, 35]
    controls: usual_steps + steps_so_far + at_home
    learner: history
    variance: small_sample
    primary: true
    policies:
      more at home: CASE WHEN at_home THEN 0.1 ELSE -0.1 END
  opening: &near
    kind: proximal
    outcome: opened_app
    days: [1, 35]
    scale: ratio
    variance: small_sample
    primary: true
  proximal: {<<: *near, outcome: next_30m, scale: difference, controls: steps_30m + steps_so_far, primary: false}
  by_day: {<<: *advised, moderators: day, curve: day, primary: false, policies: {}}

labels:
  treatment: prompt
  with_history: Steps in week 6
  opening: Opening the app
  proximal: Steps in 30 minutes
  by_day: Steps in week 6, by day
  age: age in years
  gender: gender
  usual_steps: usual steps a day
  steps_30m: steps in the 30 minutes before
  steps_so_far: steps a minute so far
  at_home: at home
  connected: phone online
  not_driving: not driving
"""


def true_effects() -> dict[tuple[str, str], float]:
    """Return the true effects, by analysis and term or policy. A distal effect is 0 at ineligible decision points."""
    days = np.arange(1, ANALYSED_DAYS + 1)
    share_eligible = CONNECTED * (1 - DRIVING)
    share_at_home = PLACES["home"]

    through_opening = share_eligible * OPENS_UNPROMPTED * (OPENING_RATIO - 1) * EFFECT_OF_OPENING
    at_home = through_opening + share_eligible * EFFECT_AT_HOME * _fading(days)
    away = through_opening + share_eligible * EFFECT_AWAY * _fading(days)
    by_day = share_at_home * at_home + (1 - share_at_home) * away
    slope, intercept = np.polyfit(days, by_day, 1)

    # The policy raises the probability at home, and lowers it elsewhere.
    gain_by_day = share_at_home * at_home - (1 - share_at_home) * away
    effects = {
        ("marginal", "Intercept"): by_day.mean(),
        ("with_history", "Intercept"): by_day.mean(),
        ("with_history", "more at home"): POLICY_CHANGE * len(SLOT_MINUTES) * gain_by_day.sum(),
        ("by_day", "Intercept"): intercept,
        ("by_day", "day"): slope,
        ("proximal", "Intercept"): PROXIMAL_EFFECT,
        ("opening", "Intercept"): np.log(OPENING_RATIO),
    }
    return {key: float(value) for key, value in effects.items()}


def _fading(day: np.ndarray) -> np.ndarray:
    """Return the share of day 1's effect that a prompt on each of these days has."""
    return np.clip((ANALYSED_DAYS - day) / (ANALYSED_DAYS - 1), 0, None)


@dataclass(frozen=True)
class _ParticipantLogs:
    """All that one participant logs over the whole follow-up, and the usual steps that they report at enrolment."""

    decisions: pl.DataFrame
    steps: pl.DataFrame
    reported_steps: int


@dataclass(frozen=True)
class _TrialLogs:
    """The participant table, and all that the participants log until the last follow-up ends."""

    participants: pl.DataFrame
    decisions: pl.DataFrame
    steps: pl.DataFrame


@dataclass(frozen=True)
class Arrival:
    """The numbers of rows that one day added to the logs."""

    decision_points: int
    samples: int


def write_trial(folder: Path, today: date, seed: int = 0) -> None:
    """Write the logs, one file a week up to the start of `today`, and then `study.yaml`."""
    trial = _simulate_trial(today, seed)
    for week, rows in _weeks_before(today, trial.decisions, "decided_at"):
        _write_decisions(folder, str(week), rows)
    for week, rows in _weeks_before(today, trial.steps, "minute"):
        _write_steps(folder, str(week), rows)
    trial.participants.write_csv(folder / "participants.csv")
    (folder / "study.yaml").write_text(STUDY, "utf-8")


def write_one_day(folder: Path, simulated_on: date, day: date, seed: int = 0) -> Arrival:
    """Add the rows of one UTC day to the trial that `write_trial` wrote, in files of their own."""
    trial = _simulate_trial(simulated_on, seed)
    decisions = trial.decisions.filter(pl.col("decided_at").dt.date() == day)
    steps = trial.steps.filter(pl.col("minute").dt.date() == day)
    if decisions.height:
        _write_decisions(folder, f"day-{day}", decisions)
    if steps.height:
        _write_steps(folder, f"day-{day}", steps)
    return Arrival(decision_points=decisions.height, samples=steps.height)


def last_day(simulated_on: date, seed: int = 0) -> date:
    """Return the UTC day by whose end everyone's follow-up and its grace have ended, in any of the time zones."""
    last_start: date = _enrol(simulated_on, np.random.default_rng(seed))["start_date"][-1]
    return last_start + timedelta(days=DAYS + GRACE_DAYS)


def _simulate_trial(today: date, seed: int) -> _TrialLogs:
    """Simulate the whole of a trial that is under way `today`. The same arguments give the same rows."""
    random = np.random.default_rng(seed)
    participants = _enrol(today, random)
    logs = [
        _simulate_participant(user_id, waking_times, random)
        for user_id, waking_times in zip(participants["user_id"], _waking_times(participants), strict=True)
    ]
    participants = participants.with_columns(
        usual_steps=pl.Series([log.reported_steps for log in logs]),
        age=pl.Series(random.integers(21, 66, PARTICIPANTS)),
        gender=pl.Series(random.choice(["female", "male"], PARTICIPANTS)),
    )
    decisions = pl.concat([log.decisions for log in logs])
    steps = pl.concat([log.steps for log in logs])
    return _TrialLogs(participants, decisions, steps)


def _write_decisions(folder: Path, name: str, rows: pl.DataFrame) -> None:
    as_text = rows.with_columns(pl.col("decided_at").dt.strftime("%Y-%m-%dT%H:%M:%SZ"))
    with _appearing_whole(folder / "decisions" / f"{name}.jsonl") as draft:
        as_text.write_ndjson(draft)


def _write_steps(folder: Path, name: str, rows: pl.DataFrame) -> None:
    with _appearing_whole(folder / "steps" / f"{name}.csv") as draft:
        rows.write_csv(draft, datetime_format="%Y-%m-%d %H:%M:%S")


@contextmanager
def _appearing_whole(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which becomes `path` afterwards, so that the sensor never sees half a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".draft-{os.getpid()}")
    yield draft
    draft.replace(path)


def _enrol(today: date, random: np.random.Generator) -> pl.DataFrame:
    """Return each participant's id, time zone and first day, in the order in which they enrolled."""
    finished_began = random.integers(DAYS + 4, 100, PARTICIPANTS - STILL_IN_FOLLOW_UP)
    others_began = random.integers(5, 40, STILL_IN_FOLLOW_UP)
    days_ago = sorted([*finished_began, *others_began], reverse=True)
    return pl.DataFrame(
        {
            "user_id": [f"p{number:03}" for number in range(1, PARTICIPANTS + 1)],
            "time_zone": random.choice(ZONES, PARTICIPANTS),
            "start_date": [today - timedelta(days=int(ago)) for ago in days_ago],
        }
    )


def _waking_times(participants: pl.DataFrame) -> np.ndarray:
    """Return the UTC times at which participants wake, with the shape (participants, days)."""
    days = participants.with_columns(day=pl.int_ranges(DAYS)).explode("day")
    on_local_clock = pl.col("start_date").cast(pl.Datetime) + pl.duration(days="day", hours=WAKING_HOUR)
    in_utc = instants(days["time_zone"], days.select(on_local_clock).to_series())["first"]
    return in_utc.to_numpy().reshape(PARTICIPANTS, DAYS)


def _weeks_before(today: date, log: pl.DataFrame, time_column: str) -> Iterator[tuple[date, pl.DataFrame]]:
    """Yield each week's Monday and its rows, up to the start of `today`."""
    so_far = log.filter(pl.col(time_column) < datetime.combine(today, time()))
    monday = pl.col(time_column).dt.truncate("1w").dt.date().alias("week")
    for (week,), rows in so_far.group_by(monday):
        yield week, rows


def _simulate_participant(user_id: str, waking_times: np.ndarray, random: np.random.Generator) -> _ParticipantLogs:
    """Simulate one participant's follow-up. A change in the order of the draws would change the demo's data."""
    day = np.arange(1, DAYS + 1)
    slots = (DAYS, len(SLOT_MINUTES))
    connected = random.random(slots) < CONNECTED
    driving = random.random(slots) < DRIVING
    sent = connected & ~driving & (random.random(slots) < PROBABILITY)
    usual_steps = 2_500 + random.gamma(6, 600)
    place = random.choice(list(PLACES), slots, p=list(PLACES.values()))
    opened = random.random(slots) < OPENS_UNPROMPTED * OPENING_RATIO**sent

    effect_of_prompts = sent * np.where(place == "home", EFFECT_AT_HOME, EFFECT_AWAY) * _fading(day)[:, None]
    lasting_effects = effect_of_prompts + opened * EFFECT_OF_OPENING
    habit = lasting_effects[:ANALYSED_DAYS].sum()
    is_last_week = day > ANALYSED_DAYS
    daily_steps = usual_steps * random.gamma(25, 1 / 25, DAYS) + habit * is_last_week
    expected_steps = _expected_steps_by_minute(daily_steps, sent, random)
    is_worn = (random.random(DAYS) > 0.1) | ~is_last_week  # some tire of the tracker in the last week

    decisions = {
        "user_id": user_id,
        "decided_at": _minutes_after(waking_times, SLOT_MINUTES),
        "connected": connected.ravel(),
        "activity": np.where(driving, "driving", "still").ravel(),
        "place": place.ravel(),
        "sent": sent.ravel(),
        "opened": opened.ravel(),
    }
    steps = {
        "user_id": user_id,
        "minute": _minutes_after(waking_times[is_worn], np.arange(WAKING_MINUTES)),
        "steps": random.poisson(expected_steps)[is_worn].ravel(),
    }
    reported_steps = int(round(usual_steps * random.lognormal(0, 0.15), -2))
    return _ParticipantLogs(pl.DataFrame(decisions), pl.DataFrame(steps), reported_steps)


def _expected_steps_by_minute(daily_steps: np.ndarray, sent: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Share each day's steps among ten-minute bouts, and add the prompts' effect. The shape is (days, minutes)."""
    bouts = random.gamma(0.3, 1 / 0.3, (DAYS, WAKING_MINUTES // 10)).repeat(10, axis=1)
    expected: np.ndarray = daily_steps[:, None] * bouts / bouts.sum(axis=1, keepdims=True)
    for slot, minute in enumerate(SLOT_MINUTES):
        expected[:, minute : minute + PROXIMAL_MINUTES] += sent[:, [slot]] * PROXIMAL_EFFECT / PROXIMAL_MINUTES
    return expected


def _minutes_after(waking_times: np.ndarray, minutes: np.ndarray) -> np.ndarray:
    """Return the times that are these many minutes after each waking time, day by day."""
    return (waking_times[:, None] + minutes.astype("timedelta64[m]")).ravel()
