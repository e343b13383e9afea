"""Times first runs and reruns of large simulated trials: python -m benchmarks.scale [--participants N ...]

It needs about 4 GB of disk at 2,000 participants. The floor is DuckDB copying the same step files to Parquet.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmarks.large_trial import write_trial
from benchmarks.timed_runs import (
    Clock,
    add_keep_option,
    data_folder,
    latest_tables,
    median_and_range,
    median_seconds,
    option_parser,
    print_header,
    print_row,
    require_same,
    time_dcee,
    time_duckdb_copy,
    time_first_run,
    time_rerun,
)

COLUMNS = (
    "Step files",
    "Participants",
    "DuckDB's copy",
    "First run",
    "First run ÷ copy",
    "Peak memory",
    "Run with no change",
    "Run with new files",
    "Extra time for the new files ÷ first run",
)


@dataclass(frozen=True)
class StepFiles:
    """One way in which a trial's step files are written."""

    label: str
    several_zones: bool
    file_per_participant: bool


LAYOUTS = {
    "daily": StepFiles("One a day, in UTC", several_zones=False, file_per_participant=False),
    "zones": StepFiles("One a day, in five time zones", several_zones=True, file_per_participant=False),
    "per-participant": StepFiles(
        "One a participant, in five time zones", several_zones=True, file_per_participant=True
    ),
}


@dataclass(frozen=True)
class ScaleRound:
    """The seconds that each part of one round took, and the most memory that a timed run used."""

    copy: float
    first_run: float
    unchanged: float
    new_files: float
    peak_gib: float


@contextmanager
def files_withheld(paths: list[Path]) -> Iterator[None]:
    """Hide these files from the study's patterns, and put them back on leaving, also after a failure."""
    for path in paths:
        path.rename(path.with_suffix(".part"))
    try:
        yield
    finally:
        for path in paths:
            path.with_suffix(".part").rename(path)


def time_round(study: Path, clock: Clock) -> ScaleRound:
    copy = time_duckdb_copy(study, clock)
    first_run = time_first_run(study, clock=clock)
    rebuilt_tables = latest_tables(study)

    # The last files leave and the cache forgets them, so that they are new when they come back.
    last_files = [max((study.parent / source).iterdir()) for source in ("steps", "decisions")]
    with files_withheld(last_files):
        time_rerun(study, publishes=True)
        time_dcee("prune", study)
    new_files = time_rerun(study, publishes=True, clock=clock)
    require_same(rebuilt_tables, latest_tables(study), "The rerun")

    unchanged = time_rerun(study, publishes=False, clock=clock)
    return ScaleRound(
        copy=copy,
        first_run=first_run.seconds,
        unchanged=unchanged.seconds,
        new_files=new_files.seconds,
        peak_gib=max(first_run.peak_gib, new_files.peak_gib),
    )


def figures(rounds: list[ScaleRound]) -> list[str]:
    """Return a row's cells from DuckDB's copy on."""
    return [
        median_seconds(timed.copy for timed in rounds),
        median_seconds(timed.first_run for timed in rounds),
        median_and_range(timed.first_run / timed.copy for timed in rounds),
        f"{max(timed.peak_gib for timed in rounds):.2f} GiB",
        median_seconds(timed.unchanged for timed in rounds),
        median_seconds(timed.new_files for timed in rounds),
        median_and_range(((timed.new_files - timed.unchanged) / timed.first_run for timed in rounds), "{:.0%}"),
    ]


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument("--participants", type=int, nargs="+", default=[2_000])
    parser.add_argument("--layouts", nargs="+", choices=LAYOUTS, default=list(LAYOUTS))
    add_keep_option(parser)
    options = parser.parse_args()
    print_header(COLUMNS)
    for participants in options.participants:
        for name in options.layouts:
            layout = LAYOUTS[name]
            with data_folder(options.keep, f"{name}-{participants}") as folder:
                study = write_trial(
                    folder,
                    participants,
                    several_zones=layout.several_zones,
                    file_per_participant=layout.file_per_participant,
                )
                rounds = [time_round(study, options.clock) for _ in range(options.rounds)]
            print_row([layout.label, f"{participants:,}", *figures(rounds)])


if __name__ == "__main__":
    main()
