"""Times a first run on two threads and on two Dask workers of this machine: python -m benchmarks.cluster"""

import argparse
from pathlib import Path

import numpy as np
from distributed import LocalCluster

from benchmarks.large_trial import write_trial
from benchmarks.timed_runs import data_folder, latest_tables, median_and_range, require_same, time_first_run


def one_round(study: Path) -> tuple[float, float]:
    """Return the seconds with threads and with workers. The workers are new each time, so their imports count."""
    threads = time_first_run(study).seconds
    expected = latest_tables(study)
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        workers = time_first_run(study, "--scheduler", cluster.scheduler_address).seconds
    require_same(expected, latest_tables(study), "The run on the cluster")
    return threads, workers


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--participants", type=int, default=2_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the data for later runs")
    options = parser.parse_args()
    with data_folder(options.keep, f"daily-{options.participants}") as folder:
        study = write_trial(folder, options.participants)
        threads, workers = np.array([one_round(study) for _ in range(options.rounds)]).T
    ratio = median_and_range(workers / threads)
    print(f"Threads: {np.median(threads):.1f} s. Two workers: {np.median(workers):.1f} s, {ratio}.")


if __name__ == "__main__":
    main()
