"""How often the data checks warn of sound simulated trials: python -m benchmarks.false_alarms [--trials N]"""

import argparse
import re
import tempfile
from collections import Counter
from collections.abc import Collection
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.sound_sensors import write_sensor_trial
from dcee_pipeline.checks.outcome_checks import controls_are_baseline
from dcee_pipeline.checks.randomization_checks import randomization_checks
from dcee_pipeline.pipeline.study_run import start_run
from dcee_pipeline.simulation.paper_model import paper_trial
from dcee_pipeline.store.store import Store
from dcee_pipeline.study.study_file import load_study
from examples.recipe_trials import TRIALS

RECIPES = Path(__file__).parent.parent / "docs" / "recipes.md"
TABLES = 2_000
WITH_COMPONENTS = ("factorial", "hybrid", "rates")


def whole_runs(recipes: Collection[str], trials: int, random: np.random.Generator) -> Counter[str]:
    """Count the trials that each check warns of, over this many of each of the recipes."""
    warned: Counter[str] = Counter()
    plans = re.findall(r"```yaml\n(.*?)```", RECIPES.read_text(), re.DOTALL)
    for (name, write_trial), plan in zip(TRIALS.items(), plans, strict=True):
        if name not in recipes:
            continue
        for _ in range(trials):
            with tempfile.TemporaryDirectory() as folder:
                write_trial(Path(folder), random)
                study = Path(folder, "study.yaml")
                study.write_text(plan)
                with start_run(load_study(study), Store.of(study)) as run:
                    failed = [result for result in run.checks() if not result["passed"]]
            warned.update({result["check"] for result in failed if result["severity"] == "warning"})
    return warned


def sensor_runs(trials: int, random: np.random.Generator) -> list[list[str]]:
    """Return, for each trial, what the checks of its sources and samples warn of."""
    warned = []
    for _ in range(trials):
        with tempfile.TemporaryDirectory() as folder:
            study = write_sensor_trial(Path(folder), random)
            with start_run(load_study(study), Store.of(study)) as run:
                sources = run.study.sources
                checks = [result for name in sources.by_name() for result in run.sources.checks(name)]
                checks += [result for name in sources.sensors for result in run.sensor_summary(name).record.checks]
                checks += run.timeline().record.checks
        warned.append([f"{result['check']}: {result['message']}" for result in checks if not result["passed"]])
    return warned


def randomization_alarms(random: np.random.Generator) -> Counter[str]:
    """Count the tables of the paper's model that each check of randomization warns of."""
    warned: Counter[str] = Counter()
    for _ in range(TABLES):
        table = paper_trial(40, random).sort("participant", "decision")
        results = randomization_checks(table, "probability", settled={"X": table["X"], "Z": table["Z"]})
        warned.update(result["check"] for result in results if not result["passed"])
    return warned


def share_suspected(people: int, correlation: float, random: np.random.Generator) -> float:
    """Return how often `controls_are_baseline` warns of a column that has this correlation with the outcome."""
    columns, noise = random.normal(size=(2, TABLES, people))
    outcomes = correlation * columns + np.sqrt(1 - correlation**2) * noise
    warnings = 0
    for column, outcome in zip(columns, outcomes, strict=True):
        result = controls_are_baseline("y", pl.Series(outcome), pl.DataFrame({"x": column}))
        warnings += not result["passed"]
    return warnings / TABLES


def main() -> None:
    """Print each rate of false alarms."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--sensor-trials", type=int, default=300)
    parser.add_argument("--component-trials", type=int, default=40)
    options = parser.parse_args()
    alarms = [warned for warned in sensor_runs(options.sensor_trials, np.random.default_rng(0)) if warned]
    print(f"Of {options.sensor_trials} trials with two sensors, {len(alarms)} drew a warning:", *alarms, sep="\n")
    random = np.random.default_rng(0)
    plain = [name for name in TRIALS if name not in WITH_COMPONENTS]
    warned = whole_runs(plain, options.trials, random)
    print(f"Warnings in {options.trials * len(plain)} runs of the recipes with one component:", dict(warned))
    warned = whole_runs(WITH_COMPONENTS, options.component_trials, np.random.default_rng(0))
    print(f"In {options.component_trials * len(WITH_COMPONENTS)} runs of those with several:", dict(warned))
    print(f"In {TABLES:,} tables of the paper's model:", dict(randomization_alarms(random)))
    for people in (20, 40, 200):
        shares = [
            f"{share_suspected(people, correlation, random):.1%} at {correlation}"
            for correlation in (0.7, 0.8, 0.9, 0.95, 0.98)
        ]
        print(f"controls_are_baseline, {people} participants, by the true correlation:", ", ".join(shares))


if __name__ == "__main__":
    main()
