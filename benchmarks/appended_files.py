"""Times a rerun after a day is appended to every participant's file: python -m benchmarks.appended_files

It needs about 3 GB of disk. The floor is DuckDB copying the same step files to Parquet.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from benchmarks.large_trial import DECISION_MINUTES, MINUTES_A_DAY, write_trial
from benchmarks.timed_runs import (
    Clock,
    add_keep_option,
    cache_bytes,
    data_folder,
    last_lines_withheld,
    latest_tables,
    median_and_range,
    median_seconds,
    option_parser,
    print_header,
    print_row,
    require_same,
    time_duckdb_copy,
    time_first_run,
    time_rerun,
)

COLUMNS = (
    "Step files",
    "DuckDB's copy",
    "First run",
    "First run ÷ copy",
    "Run with no change",
    "Run with a day appended",
    "Extra time for the day ÷ first run",
    "Growth of the cache",
)


class TrialSize(NamedTuple):
    participants: int
    days: int


SIZES = (TrialSize(participants=3_000, days=18), TrialSize(participants=300, days=180))


@dataclass(frozen=True)
class AppendRound:
    """The seconds that each part of one round took, and the share by which the appended day grew the cache."""

    copy: float
    first_run: float
    unchanged: float
    appended: float
    cache_growth: float


def trial_size(text: str) -> TrialSize:
    """Read a size such as 300x180."""
    participants, days = text.split("x")
    return TrialSize(participants=int(participants), days=int(days))


def write_growing_trial(folder: Path, size: TrialSize) -> Path:
    """Write a trial with a file of steps for each participant and one decision log, and return its study file."""
    study = write_trial(folder, size.participants, several_zones=True, file_per_participant=True, days=size.days)
    first_day, *later_days = sorted((folder / "decisions").iterdir())
    with first_day.open("ab") as log:
        for path in later_days:
            _header, rows = path.read_bytes().split(b"\n", 1)
            log.write(rows)
            path.unlink()
    return study


def lines_of_last_day(study: Path, participants: int) -> dict[Path, int]:
    """Return how many lines the last day has in each log."""
    line_counts = dict.fromkeys((study.parent / "steps").iterdir(), MINUTES_A_DAY)
    (decision_log,) = (study.parent / "decisions").iterdir()
    line_counts[decision_log] = participants * len(DECISION_MINUTES)
    return line_counts


def time_round(study: Path, participants: int, clock: Clock) -> AppendRound:
    with last_lines_withheld(lines_of_last_day(study, participants)):
        copy = time_duckdb_copy(study, clock)
        first_run = time_first_run(study, clock=clock)
        unchanged = time_rerun(study, publishes=False, clock=clock)
        cache_before = cache_bytes(study)
    appended = time_rerun(study, publishes=True, clock=clock)
    return AppendRound(
        copy=copy,
        first_run=first_run.seconds,
        unchanged=unchanged.seconds,
        appended=appended.seconds,
        cache_growth=cache_bytes(study) / cache_before - 1,
    )


def figures(rounds: list[AppendRound]) -> list[str]:
    """Return a row's cells from DuckDB's copy on."""
    return [
        median_seconds(timed.copy for timed in rounds),
        median_seconds(timed.first_run for timed in rounds),
        median_and_range(timed.first_run / timed.copy for timed in rounds),
        median_seconds(timed.unchanged for timed in rounds),
        median_seconds(timed.appended for timed in rounds),
        median_and_range(((timed.appended - timed.unchanged) / timed.first_run for timed in rounds), "{:.0%}"),
        f"{max(timed.cache_growth for timed in rounds):.0%}",
    ]


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument("--sizes", type=trial_size, nargs="+", default=SIZES, metavar="PARTICIPANTSxDAYS")
    add_keep_option(parser)
    options = parser.parse_args()
    print_header(COLUMNS)
    for size in options.sizes:
        with data_folder(options.keep, f"appended-{size.participants}x{size.days}") as folder:
            study = write_growing_trial(folder, size)
            rounds = [time_round(study, size.participants, options.clock) for _ in range(options.rounds)]
            rerun_tables = latest_tables(study)
            time_first_run(study)
            require_same(latest_tables(study), rerun_tables, "The rerun")
        print_row([f"{size.participants:,} files of {size.days} days", *figures(rounds)])


if __name__ == "__main__":
    main()
