"""Times `dcee()` beside mgcv, at ten times the size, and with `history`: python -m benchmarks.estimator_speed"""

import shutil
import subprocess
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from dcee_pipeline import dcee
from dcee_pipeline.simulation.paper_model import COLUMNS, DECISION_POINTS, paper_trial

PARTICIPANTS, POINTS = 1_000, 210


def long_trial(participants: int) -> pl.DataFrame:
    """Seven simulated participants of the paper's model, end to end, make one with 210 decision points."""
    parts, index = POINTS // DECISION_POINTS, pl.int_range(pl.len())
    trial = paper_trial(participants * parts, np.random.default_rng(0))
    trial = trial.with_columns(participant=index // POINTS + 1, decision=index % POINTS + 1)
    return trial.with_columns(Y=pl.col("Y").mean().over("participant") * parts, fold=pl.col("participant") % 5)


def analyse(trial: pl.DataFrame, learner: str = "gam") -> pl.DataFrame:
    return dcee(trial, **COLUMNS, moderators="Z", controls="s(X) + Z", learner=learner).estimates


def seconds(run: Callable[[], object], times: int) -> np.ndarray:
    """Median wall and processor time, after one run that pays for imports."""
    run()
    spent = []
    for _ in range(times):
        start = np.array([time.perf_counter(), time.process_time()])
        run()
        spent.append([time.perf_counter(), time.process_time()] - start)
    return np.median(spent, axis=0)


def mgcv_seconds(trial: pl.DataFrame, times: int) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        trial.write_csv(table := Path(folder, "trial.csv"))
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), str(table), str(times)]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return np.median(np.loadtxt(output.splitlines(), ndmin=2), axis=0)


def array_megabytes(trial: pl.DataFrame) -> float:
    """The peak of what numpy and Python allocate during a fit."""
    tracemalloc.start()
    analyse(trial)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def report(name: str, values: np.ndarray, unit: str = "s") -> None:
    print(f"{name:<52}{values[0]:>10.4g} {unit}{values[1]:>10.4g} {unit}")


def main() -> None:
    print(f"{'':<52}{'wall':>12}{'processor':>12}")
    trial = long_trial(PARTICIPANTS)
    ours = seconds(partial(analyse, trial), 15)
    shuffled = seconds(partial(analyse, trial.sample(fraction=1, shuffle=True, seed=0)), 15)
    report(f"dcee(), {PARTICIPANTS:,} × {POINTS}", ours)
    report("  with the rows shuffled", shuffled)
    if shutil.which("Rscript"):
        theirs = mgcv_seconds(trial, 3)
        report("mgcv, ten fits and predictions", theirs)
        report("  over dcee()", theirs / ours, "×")
        report("  over dcee() with the rows shuffled", theirs / shuffled, "×")
    else:
        print("Install R with mgcv (Debian: r-cran-mgcv) for the comparison.")

    large = long_trial(10 * PARTICIPANTS)
    report("dcee() with ten times the participants, over dcee()", seconds(partial(analyse, large), 5) / ours, "×")
    small_peak, large_peak = array_megabytes(trial), array_megabytes(large)
    print(f"  peak arrays: {small_peak:.0f} MB and {large_peak:.0f} MB, {large_peak / small_peak:.1f} ×")

    small = paper_trial(100, np.random.default_rng(0))
    gam, history = (seconds(partial(analyse, small, learner), 100) for learner in ("gam", "history"))
    report("gam, 100 × 30", gam)
    report("history, 100 × 30", history)
    report("  over gam", history / gam, "×")


if __name__ == "__main__":
    main()
