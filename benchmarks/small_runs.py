"""Times reruns of the demo, with no change and with one analysis edited: python -m benchmarks.small_runs

The floor is a Python process that only imports the libraries which any run needs.
"""

import sys
from dataclasses import dataclass
from pathlib import Path

from benchmarks.timed_runs import (
    Clock,
    data_folder,
    latest_tables,
    median_and_range,
    median_seconds,
    option_parser,
    print_header,
    print_row,
    require_same,
    time_dcee,
    time_first_run,
    time_python,
    time_rerun,
)
from dcee_pipeline.simulation.demo_trial import ANALYSED_DAYS, STUDY
from dcee_pipeline.study.demo_clock import CLOCK_FILE

IMPORTS = "import duckdb, numpy, polars, pyarrow, pydantic, yaml"
EDITED_ANALYSIS = "by_day: {<<: *advised,"
COLUMNS = ("Change since the last run", "Importing the libraries", "`dcee run`", "Run ÷ imports")


@dataclass(frozen=True)
class SmallRound:
    """The seconds that each process of one round took."""

    imports: float
    unchanged: float
    edited: float


def edit_analysis(study: Path, last_day: int) -> None:
    """End the demo's `by_day` analysis on another day, which leaves the other analyses as they are."""
    if EDITED_ANALYSIS not in STUDY:
        sys.exit("The demo no longer has the analysis that this benchmark edits.")
    study.write_text(STUDY.replace(EDITED_ANALYSIS, f"{EDITED_ANALYSIS} days: [1, {last_day}],"), "utf-8")


def time_round(study: Path, last_day: int, clock: Clock) -> SmallRound:
    imports = time_python("-c", IMPORTS, clock=clock)
    unchanged = time_rerun(study, publishes=False, clock=clock)
    edit_analysis(study, last_day)
    edited = time_rerun(study, publishes=True, clock=clock)
    return SmallRound(imports=imports.seconds, unchanged=unchanged.seconds, edited=edited.seconds)


def print_change(change: str, runs: list[float], imports: list[float]) -> None:
    ratios = [run / floor for run, floor in zip(runs, imports, strict=True)]
    print_row([change, median_seconds(imports, 2), median_seconds(runs, 2), median_and_range(ratios, "{:.1f}×")])


def main() -> None:
    options = option_parser(__doc__).parse_args()
    with data_folder(None, "demo") as folder:
        study = folder / "study.yaml"
        time_dcee("demo", folder)
        # A user's runs are at the present time, so the demo loses its own clock and the store catches up.
        (folder / CLOCK_FILE).unlink()
        time_dcee("run", study)
        # Each round makes a new edit, so that no earlier round has cached its fit.
        last_days = range(ANALYSED_DAYS - options.rounds, ANALYSED_DAYS)
        rounds = [time_round(study, last_day, options.clock) for last_day in last_days]
        rerun_tables = latest_tables(study)
        time_first_run(study)
        require_same(latest_tables(study), rerun_tables, "The rerun")

    imports = [timed.imports for timed in rounds]
    print_header(COLUMNS)
    print_change("None", [timed.unchanged for timed in rounds], imports)
    print_change("One analysis is edited", [timed.edited for timed in rounds], imports)


if __name__ == "__main__":
    main()
