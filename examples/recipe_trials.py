"""Simulates the trials of docs/recipes.md: python examples/recipe_trials.py FOLDER. Nobody in them is real."""

import sys
from pathlib import Path

import numpy as np
import polars as pl

PEOPLE, DAYS = 60, 14
FIRST_DAY = np.datetime64("2026-03-02T00:00", "us")  # a Monday


def schedule(hours: list[int], random: np.random.Generator, probability: float) -> pl.DataFrame:
    """A row for each decision point, on the local clock."""
    person, day, slot = np.indices((PEOPLE, DAYS, len(hours))).reshape(3, -1)
    at = FIRST_DAY + (24 * day + np.array(hours)[slot]).astype("timedelta64[h]")
    sent = 1 * (random.random(len(at)) < probability)
    return pl.DataFrame({"id": person + 1, "study_day": day + 1, "slot": slot + 1, "at": at, "sent": sent})


def save(table: pl.DataFrame, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    table.write_csv(path, datetime_format="%Y-%m-%d %H:%M:%S")


def walking(folder: Path, random: np.random.Generator) -> None:
    """A message adds 60 steps in the next half hour, and 120 at a weekend."""
    log = schedule([8, 12, 17], random, 0.6)
    log = log.with_columns(available=1 * (random.random(log.height) < 0.8)).with_columns(
        pl.col("sent") * pl.col("available")
    )
    usual = random.gamma(10, 8, PEOPLE)
    samples = log.join(pl.DataFrame({"minutes": range(-30, 30, 10)}), how="cross")
    added = pl.col("sent") * (pl.col("minutes") >= 0) * (20 + 20 * (pl.col("at").dt.weekday() >= 6))
    steps = random.poisson(usual[samples["id"] - 1] + samples.select(added).to_series().to_numpy())
    samples = samples.select("id", start=pl.col("at") + pl.duration(minutes="minutes"), steps=steps)
    kind = pl.Series(random.choice(["walk", "stand up"], log.height))
    save(
        log.select("id", "at", "available", message=pl.when(sent=1).then(kind).otherwise(pl.lit("none"))),
        folder / "suggestions.csv",
    )
    save(samples, folder / "steps.csv")
    save(
        pl.DataFrame({"id": range(1, PEOPLE + 1), "zone": "America/Detroit", "usual": usual.round()}),
        folder / "users.csv",
    )


def app_openings(folder: Path, random: np.random.Generator) -> None:
    """A notification at 20:00 raises the chance of opening the app within the hour from 0.1 to 0.3."""
    log = schedule([20], random, 0.6)
    answered = log.filter(random.random(log.height) < 0.1 + 0.2 * log["sent"].to_numpy())
    unprompted = log.sample(fraction=0.5, seed=int(random.integers(2**31))).with_columns(
        pl.col("at").dt.offset_by("-8h")
    )
    openings = pl.concat([answered, unprompted])
    delays = pl.duration(seconds=pl.Series(random.integers(3_600, size=openings.height)))
    save(openings.select("id", opened=pl.col("at") + delays), folder / "openings.csv")
    save(log.select("id", "at", "sent"), folder / "notifications.csv")


def mood(folder: Path, random: np.random.Generator) -> None:
    """An exercise lifts the next survey's mood by 0.5, and lowers the final depression score by 0.3."""
    log = schedule([10, 18], random, 0.5)
    surveys = log.select(
        "id",
        answered=pl.col("at") + pl.duration(minutes=pl.Series(random.integers(60, 170, log.height))),
        mood=(5 + 0.5 * pl.col("sent") + pl.Series(random.normal(size=log.height))).round(),
        stress=pl.Series(random.integers(1, 8, log.height)),
    )
    save(surveys, folder / "ema.csv")
    save(log.select("id", "at", "sent"), folder / "prompts.csv")
    before = random.integers(12, 22, PEOPLE)
    after = before - 0.3 * log["sent"].to_numpy().reshape(PEOPLE, -1).sum(axis=1) + random.normal(size=PEOPLE)
    events = (("baseline_arm_1", before), ("week_2_arm_1", after.round().astype(int)))
    records = [
        pl.DataFrame({"record_id": range(1, PEOPLE + 1), "redcap_event_name": event, "phq9": score})
        for event, score in events
    ]
    save(pl.concat(records).sort("record_id", maintain_order=True), folder / "redcap.csv")


def factorial(folder: Path, random: np.random.Generator) -> None:
    """A suggestion adds 40 steps, or 80 on the day after a plan. A tip adds 20, and a plan 300 to the next day."""
    plans = schedule([21], random, 0.5).rename({"sent": "planned"})
    last_night = plans.select("id", pl.col("study_day") + 1, "planned")
    log = schedule([8, 12, 17], random, 0.5).join(last_night, on=["id", "study_day"], how="left", maintain_order="left")
    tip_chance = np.where(log["slot"] == 1, 0.6, 0.3)
    log = log.with_columns(
        pl.col("planned").fill_null(0), p_tip=tip_chance, tip=1 * (random.random(log.height) < tip_chance)
    )
    added = (log["sent"] * (40 + 40 * log["planned"]) + 20 * log["tip"]).to_numpy()
    # The suggestions add 60 more steps on the day after a plan, on average. The plan's other 240 come at midday.
    at_midday = log.filter(slot=2)
    midday_steps = random.gamma(25, 80, at_midday.height) + 240 * at_midday["planned"].to_numpy()
    samples = [
        log.select("id", start=pl.col("at").dt.offset_by("10m"), steps=random.gamma(10, 15, log.height) + added),
        at_midday.select("id", start=pl.col("at").dt.offset_by("2h"), steps=midday_steps),
    ]
    save(pl.concat(samples).with_columns(pl.col("steps").round().cast(int)).sort("id", "start"), folder / "steps.csv")
    save(log.select("id", "at", "sent", "p_tip", "tip"), folder / "suggestions.csv")
    save(plans.filter(pl.col("study_day") < DAYS).select("id", "at", "planned"), folder / "plans.csv")


def hybrid(folder: Path, random: np.random.Generator) -> None:
    """Coaching adds 4 to the final score, and calls add 6 for those who do not respond. A prompt adds 0.5 to mood."""
    intake = random.normal(50, 3, PEOPLE).round()
    coached = 1 * (random.random(PEOPLE) < 0.5)
    no_response = 1 * (intake + random.normal(0, 3, PEOPLE) < 50)
    called = no_response * (random.random(PEOPLE) < 0.5)
    final = intake + 4 * coached + 6 * called + random.normal(0, 1, PEOPLE)
    people = {
        "id": range(1, PEOPLE + 1),
        "intake": intake,
        "coached": coached,
        "reviewed": np.full(PEOPLE, FIRST_DAY + np.timedelta64(7, "D")),
        "no_response": no_response,
        "called": called,
        "final": final.round(1),
    }
    save(pl.DataFrame(people), folder / "people.csv")
    log = schedule([10, 18], random, 0.5)
    later_mood = 5 + 0.5 * log["sent"].to_numpy() + random.normal(size=log.height)
    save(log.select("id", "at", "sent", mood=later_mood.round()), folder / "prompts.csv")


def rates(folder: Path, random: np.random.Generator) -> None:
    """A prompt adds 10 minutes of activity that day, but each one takes 1 from the final score."""
    arm = random.integers(3, size=PEOPLE)
    log = schedule([12], random, 0.5)
    chance = np.array([0, 0.4, 0.8])[arm][log["id"] - 1]
    sent = 1 * (random.random(log.height) < chance)
    minutes = random.poisson(30 + 10 * sent)
    save(log.select("id", "at", p=chance, sent=sent, minutes=minutes), folder / "prompts.csv")
    intake = random.normal(50, 5, PEOPLE).round()
    final = intake - sent.reshape(PEOPLE, -1).sum(axis=1) + random.normal(0, 2, PEOPLE)
    people = {
        "id": range(1, PEOPLE + 1),
        "intake": intake,
        "group": np.array(["none", "low", "high"])[arm],
        "final": final.round(1),
    }
    save(pl.DataFrame(people), folder / "people.csv")


TRIALS = {
    "walking": walking,
    "app_openings": app_openings,
    "mood": mood,
    "factorial": factorial,
    "hybrid": hybrid,
    "rates": rates,
}

if __name__ == "__main__":
    for name, write in TRIALS.items():
        write(Path(sys.argv[1], name), np.random.default_rng(0))
