"""Simulates the trial of docs/running-a-trial.md. Nobody in it is real.

Run it as `python examples/monitored_trial.py FOLDER`. One rating has a typing error, unless `--corrected` follows.
"""

import sys
from pathlib import Path

import numpy as np
import polars as pl

PEOPLE, DAYS, EFFECT = 60, 14, 0.3
MISTYPED_ROW = 44 * DAYS  # the first rating of P45, whose decimal point was left out
FIRST_DAY = np.datetime64("2026-01-05")


def write_trial(folder: Path, random: np.random.Generator, is_corrected: bool) -> None:
    """Someone enrols every second day. A daily prompt raises mood by EFFECT, and P26 withdraws on their fifth day."""
    ids = np.array([f"P{number:02}" for number in range(1, PEOPLE + 1)])
    starts = FIRST_DAY + 2 * np.arange(PEOPLE)
    withdraws = pl.col("id") == "P26"
    people = pl.DataFrame({"id": ids, "start": starts}).with_columns(
        left=pl.when(withdraws).then(pl.col("start") + pl.duration(days=4)),
        why=pl.when(withdraws).then(pl.lit("moved away")),
    )
    person, day = np.indices((PEOPLE, DAYS)).reshape(2, -1)
    sent = random.integers(2, size=len(day))
    mood = 5 + EFFECT * sent + 0.5 * random.normal(size=PEOPLE)[person] + random.normal(size=len(day))
    noon = (starts[person] + day).astype("datetime64[us]") + np.timedelta64(12, "h")
    log = pl.DataFrame({"id": ids[person], "at": noon, "sent": sent, "mood": mood.round(1)})
    if not is_corrected:
        log[MISTYPED_ROW, "mood"] *= 10
    folder.mkdir(parents=True, exist_ok=True)
    people.write_csv(folder / "people.csv")
    log.write_csv(folder / "log.csv", datetime_format="%Y-%m-%d %H:%M:%S")


if __name__ == "__main__":
    write_trial(Path(sys.argv[1]), np.random.default_rng(0), is_corrected="--corrected" in sys.argv)
