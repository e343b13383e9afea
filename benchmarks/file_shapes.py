"""Times first runs on the same samples, split into files in five ways: python -m benchmarks.file_shapes

The floor is DuckDB copying the same step files to Parquet.
"""

import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.large_trial import write_trial
from benchmarks.timed_runs import (
    Clock,
    add_keep_option,
    cache_bytes,
    data_folder,
    latest_tables,
    median_and_range,
    median_seconds,
    option_parser,
    print_header,
    print_row,
    require_same,
    time_duckdb_copy,
    time_first_run,
)

DAYS = 50
RESULT_TABLES = ("decision_points", "outcomes", "estimates")  # the tables that do not describe the files
COLUMNS = (
    "Each file holds",
    "Files",
    "DuckDB's copy",
    "First run",
    "First run ÷ that on daily files",
    "Size of the cache",
    "Peak memory",
)


@dataclass(frozen=True)
class Split:
    """One way to split the samples into files of equal length."""

    label: str
    files_per_participant: int
    is_shuffled: bool


SPLITS = (
    Split("One participant's day", files_per_participant=DAYS, is_shuffled=False),
    Split("A tenth of one participant's day", files_per_participant=10 * DAYS, is_shuffled=False),
    Split("Shuffled rows", files_per_participant=1, is_shuffled=True),
    Split("Shuffled rows", files_per_participant=10, is_shuffled=True),
)


@dataclass(frozen=True)
class SplitRound:
    """The seconds that DuckDB's copy and a first run took on one split in one round, and the run's peak memory."""

    copy: float
    first_run: float
    peak_gib: float


def write_split(daily_study: Path, split: Split, participants: int) -> Path:
    """Copy the trial to a folder beside it, with its steps split in another way. Return the copy's study file."""
    files = split.files_per_participant * participants
    folder = daily_study.parent.with_name(f"{files}-files")
    study = folder / daily_study.name
    if study.exists():
        return study

    shutil.copytree(daily_study.parent, folder, ignore=shutil.ignore_patterns("steps", ".dcee", study.name))
    (folder / "steps").mkdir()
    samples = pl.read_csv(daily_study.parent / "steps" / "*.csv", infer_schema=False)
    if split.is_shuffled:
        samples = samples[np.random.default_rng(0).permutation(samples.height)]
    for number, rows in enumerate(samples.iter_slices(samples.height // files)):
        participant, time, _ = rows.row(0)
        first_minute = time[:16].replace(":", "")
        name = f"part-{number:05}" if split.is_shuffled else f"{participant}_{first_minute}"
        rows.write_csv(folder / "steps" / f"{name}.csv")
    shutil.copy(daily_study, study)  # last, as it marks the trial as complete
    return study


def time_round(study: Path, clock: Clock) -> SplitRound:
    copy = time_duckdb_copy(study, clock)
    first_run = time_first_run(study, clock=clock)
    return SplitRound(copy=copy, first_run=first_run.seconds, peak_gib=first_run.peak_gib)


def figures(study: Path, rounds: list[SplitRound], daily_rounds: list[SplitRound]) -> list[str]:
    """Return a row's cells from the number of files on."""
    files = list((study.parent / "steps").iterdir())
    ratios = [timed.first_run / daily.first_run for timed, daily in zip(rounds, daily_rounds, strict=True)]
    return [
        f"{len(files):,}",
        median_seconds(timed.copy for timed in rounds),
        median_seconds(timed.first_run for timed in rounds),
        median_and_range(ratios),
        f"{cache_bytes(study) / 1e6:.0f} MB",
        f"{max(timed.peak_gib for timed in rounds):.2f} GiB",
    ]


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument("--participants", type=int, default=100)
    add_keep_option(parser)
    options = parser.parse_args()
    with data_folder(options.keep, f"split-{options.participants}") as folder:
        daily_study = write_trial(folder / "daily", options.participants, days=DAYS)
        labels = {daily_study: "Everyone's day"}
        for split in SPLITS:
            labels[write_split(daily_study, split, options.participants)] = split.label

        rounds: dict[Path, list[SplitRound]] = {study: [] for study in labels}
        for _ in range(options.rounds):
            for study in labels:
                rounds[study].append(time_round(study, options.clock))

        daily_tables = latest_tables(daily_study, RESULT_TABLES)
        print_header(COLUMNS)
        for study, label in labels.items():
            require_same(daily_tables, latest_tables(study, RESULT_TABLES), f"The run on {study.parent.name}")
            print_row([label, *figures(study, rounds[study], rounds[daily_study])])


if __name__ == "__main__":
    main()
