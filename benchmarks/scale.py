"""Times whole `dcee run` processes on large simulated trials: python -m benchmarks.scale [--participants N ...]

Needs about 4 GB of disk at 2,000 participants. The floor is DuckDB copying the same step files to Parquet.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import duckdb

from benchmarks.large_trial import write_trial
from dcee_pipeline import open_version

WALK = Path(__file__).parent.parent / "tests" / "data" / "walk" / "study.yaml"
LAYOUTS = {"daily": (False, False), "zones": (True, False), "per-participant": (True, True)}
NO_CHANGE_RUNS = 3
# Linux counts a parent's memory into its child's peak, so a small process does the measuring.
MEASURED = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def dcee(*arguments: object) -> tuple[float, float]:
    """Seconds, and peak memory in GiB."""
    command = [sys.executable, "-S", "-c", MEASURED, sys.executable, "-m", "dcee_cli", *map(str, arguments)]
    start = time.perf_counter()
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        sys.exit(result.stderr)
    return time.perf_counter() - start, int(result.stdout) / 2**20


def floor(folder: Path) -> float:
    start = time.perf_counter()
    duckdb.connect().read_csv(str(folder / "steps" / "*.csv")).write_parquet(str(folder / "floor.parquet"))
    seconds = time.perf_counter() - start
    (folder / "floor.parquet").unlink()
    return seconds


def no_change(*arguments: object) -> float:
    return statistics.median(dcee("run", *arguments)[0] for _ in range(NO_CHANGE_RUNS))


def measure(folder: Path, participants: int, layout: str) -> str:
    study = write_trial(folder / "trial", participants, *LAYOUTS[layout])
    os.sync()
    copying = floor(study.parent)
    cold, memory = dcee("run", study)
    whole = open_version(study)
    dcee("run", WALK, "--store", folder / "walk")
    unchanged, small = no_change(study), no_change(WALK, "--store", folder / "walk")

    # The last file of each source leaves, is forgotten, and arrives again. That refits the model.
    sources = ("steps",) if layout == "per-participant" else ("steps", "decisions")
    newest = {max((study.parent / name).iterdir()): folder / name for name in sources}
    for path, aside in newest.items():
        path.rename(aside)
    dcee("run", study)
    dcee("prune", study)
    for path, aside in newest.items():
        aside.rename(path)
    arrival, _ = dcee("run", study)
    again = open_version(study)
    if again.number != 3 or not all(again.table(name).equals(whole.table(name)) for name in whole.table_names):
        sys.exit("The incremental results differ from those of the empty store.")
    return (
        f"| {participants:,} | {layout} | {copying:.1f} s | {cold:.1f} s ({cold / copying:.2f}×) | {memory:.2f} GiB "
        f"| {arrival:.1f} s ({arrival / cold:.0%}) | {unchanged:.1f} s ({unchanged / small:.2f}×) |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--participants", type=int, nargs="+", default=[200, 2_000])
    parser.add_argument("--layouts", nargs="+", choices=LAYOUTS, default=list(LAYOUTS))
    options = parser.parse_args()
    print("| Participants | Files | Floor | Empty store (× floor) | Peak memory | One more file | No change (× walk) |")
    print("|--:|---|--:|--:|--:|--:|--:|")
    for participants in options.participants:
        for layout in options.layouts:
            with tempfile.TemporaryDirectory() as folder:
                print(measure(Path(folder), participants, layout), flush=True)


if __name__ == "__main__":
    main()
