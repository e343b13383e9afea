"""Times a decision log with thousands of columns that the plan does not use: python -m benchmarks.wide_log

The floor is the same command on a log that has only the four columns which the plan uses.
"""

from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.timed_runs import (
    Clock,
    Cost,
    Tables,
    data_folder,
    last_lines_withheld,
    latest_tables,
    median_and_range,
    median_seconds,
    option_parser,
    print_header,
    print_row,
    remove_store,
    require_same,
    time_dcee,
    time_first_run,
    time_rerun,
)

DECISION_POINTS = 20
USED_COLUMNS = 4
STUDY = """\
sources:
  decisions: {path: log.csv, participant: id, order: point, treatment: sent, probability: 0.5}
proximal_outcomes:
  mood: {column: mood}
analyses:
  on_mood: {kind: proximal, outcome: mood}
"""


def write_log(folder: Path, participants: int, columns: int) -> Path:
    """Write a trial whose log has this many columns, and return its study file. The used ones are always the same."""
    random = np.random.default_rng(0)
    rows = participants * DECISION_POINTS
    used = pl.DataFrame(
        {
            "id": np.repeat([f"P{number}" for number in range(participants)], DECISION_POINTS),
            "point": np.tile(np.arange(1, DECISION_POINTS + 1), participants),
            "sent": random.integers(0, 2, rows),
            "mood": random.integers(0, 9, rows),
        }
    )
    unused = [pl.Series(f"item_{number}", random.integers(0, 5, rows)) for number in range(columns - USED_COLUMNS)]
    folder.mkdir(parents=True)
    used.hstack(unused).write_csv(folder / "log.csv")
    study = folder / "study.yaml"
    study.write_text(STUDY)
    return study


def tables_after_append(study: Path) -> Tables:
    """Return the tables of a rerun that finds the last participant's rows appended to the log."""
    with last_lines_withheld({study.parent / "log.csv": DECISION_POINTS}):
        time_first_run(study)
    time_rerun(study, publishes=True)
    return latest_tables(study)


def time_from_empty_store(command: str, study: Path, clock: Clock) -> Cost:
    remove_store(study)
    return time_dcee(command, study, clock=clock)


def measure_command(command: str, narrow_study: Path, wide_study: Path, rounds: int, clock: Clock) -> list[str]:
    """Return the table's row for one command."""
    narrow_costs = []
    wide_costs = []
    for _ in range(rounds):
        narrow_costs.append(time_from_empty_store(command, narrow_study, clock))
        wide_costs.append(time_from_empty_store(command, wide_study, clock))
    return [
        f"`dcee {command}`",
        median_seconds(cost.seconds for cost in narrow_costs),
        median_seconds(cost.seconds for cost in wide_costs),
        median_and_range(wide.seconds / narrow.seconds for wide, narrow in zip(wide_costs, narrow_costs, strict=True)),
        f"{max(cost.peak_gib for cost in wide_costs):.2f} GiB",
    ]


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument("--columns", type=int, default=3_000)
    parser.add_argument("--participants", type=int, default=60, help=f"each has {DECISION_POINTS} rows")
    options = parser.parse_args()
    with data_folder(None, "logs") as folder:
        narrow = write_log(folder / "narrow", options.participants, USED_COLUMNS)
        wide = write_log(folder / "wide", options.participants, options.columns)
        rerun_tables = tables_after_append(wide)
        rows = [measure_command(command, narrow, wide, options.rounds, options.clock) for command in ("check", "run")]
        require_same(latest_tables(wide), rerun_tables, "The rerun")
        require_same(latest_tables(narrow, ["estimates"]), latest_tables(wide, ["estimates"]), "The wide log's run")

    wide_column = f"Log of {options.columns:,} columns"
    print_header(["Command", f"Log of {USED_COLUMNS} columns", wide_column, "Wide ÷ narrow", "Peak memory, wide"])
    for row in rows:
        print_row(row)


if __name__ == "__main__":
    main()
