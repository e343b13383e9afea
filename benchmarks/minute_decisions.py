"""Times a simulated log with a decision point every minute: python -m benchmarks.minute_decisions"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.large_trial import write_trial
from benchmarks.timed_runs import median_seconds, time_first_run

PARTICIPANTS = 200
FIRST_HOUR = 9
LAST_HOUR = 18
SECOND_FEATURE = "  prompts_2h: {column: treatment, window: 2h, aggregate: sum, fill: 0}\noutcomes:"


def write_minute_trial(folder: Path) -> Path:
    study = write_trial(folder, PARTICIPANTS)
    random = np.random.default_rng(1)
    for steps, decisions in zip(sorted(folder.glob("steps/*")), sorted(folder.glob("decisions/*")), strict=True):
        log = pl.read_csv(steps, columns=["id", "time"], infer_schema=False)
        log = log.filter(pl.col("time").str.slice(11, 2).cast(int).is_between(FIRST_HOUR, LAST_HOUR))
        available = random.random(log.height) < 0.8
        sent = available & (random.random(log.height) < 0.01)
        log.with_columns(available=available, sent=sent).cast({pl.Boolean: pl.Int8}).write_csv(decisions)
    plan = study.read_text().replace("outcomes:", SECOND_FEATURE).replace("s(steps_30m)", "s(steps_30m) + prompts_2h")
    study.write_text(plan.replace("probability: 0.6", "probability: 0.01"))
    return study


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        study = write_minute_trial(Path(folder))
        costs = [time_first_run(study) for _ in range(options.rounds)]
    peak_gib = max(cost.peak_gib for cost in costs)
    print(f"First run: {median_seconds(cost.seconds for cost in costs)}, {peak_gib:.2f} GiB")


if __name__ == "__main__":
    main()
