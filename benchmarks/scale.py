"""Times whole `dcee run` processes on large simulated trials: python -m benchmarks.scale [--participants N ...]

Needs Linux, and about 4 GB of disk at 2,000 participants. The floor is DuckDB copying the same step files to Parquet.
A shared machine's speed drifts, so ratios are taken within each round: the table has their median and range.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import duckdb
import polars as pl

from benchmarks.large_trial import write_trial
from dcee_pipeline import open_version

WALK = Path(__file__).parent.parent / "tests" / "data" / "walk" / "study.yaml"
LAYOUTS = {"daily": (False, False), "zones": (True, False), "per-participant": (True, True)}
LOOK_SECONDS = 0.1


def dcee(*arguments: object) -> tuple[float, float]:
    """Seconds, and the sum of its processes' peaks of memory in GiB, which is at least their peak together."""
    command = [sys.executable, "-m", "dcee_cli", *map(str, arguments)]
    peaks: dict[str, int] = {}
    ended = threading.Event()

    def watch(pid: int) -> None:
        while not ended.wait(LOOK_SECONDS):
            with suppress(OSError):
                for one in [str(pid), *Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]:
                    if peak := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{one}/status").read_text()):
                        peaks[one] = int(peak[1])

    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        threading.Thread(target=watch, args=[process.pid]).start()
        messages = process.communicate()[1]
    ended.set()
    if process.returncode:
        sys.exit(messages)
    return time.perf_counter() - start, sum(peaks.values()) / 2**20


def floor(folder: Path) -> float:
    start = time.perf_counter()
    duckdb.connect().read_csv(str(folder / "steps" / "*.csv")).write_parquet(str(folder / "floor.parquet"))
    seconds = time.perf_counter() - start
    (folder / "floor.parquet").unlink()
    return seconds


def arrival(study: Path, paths: list[Path], folder: Path) -> tuple[float, float]:
    """These files leave, are forgotten, and arrive again. That refits the model."""
    whole, before = open_version(study, 1), open_version(study).number
    for path in paths:
        path.rename(folder / path.parent.name)
    dcee("run", study)
    dcee("prune", study)
    for path in paths:
        (folder / path.parent.name).rename(path)
    measured = dcee("run", study)
    again = open_version(study)
    if again.number != before + 2 or not all(again.table(name).equals(whole.table(name)) for name in whole.table_names):
        sys.exit("The incremental results differ from those of the empty store.")
    return measured


def one_round(study: Path, folder: Path) -> dict[str, float]:
    shutil.rmtree(study.parent / ".dcee", ignore_errors=True)
    os.sync()
    found = {"floor": floor(study.parent)}
    found["cold"], memory = dcee("run", study)

    steps, decisions = (max((study.parent / name).iterdir()) for name in ("steps", "decisions"))
    found["file"], peak = arrival(study, [steps], folder)
    found["day"], other_peak = arrival(study, [steps, decisions], folder)
    found["unchanged"], found["walk"] = dcee("run", study)[0], dcee("run", WALK, "--store", folder / "walk")[0]
    return found | {"memory": max(memory, peak, other_peak)}


def measure(folder: Path, participants: int, layout: str, rounds: int) -> str:
    study = write_trial(folder / "trial", participants, *LAYOUTS[layout])
    dcee("run", WALK, "--store", folder / "walk")
    found = pl.DataFrame([one_round(study, folder) for _ in range(rounds)])

    def cell(name: str, against: str, form: str) -> str:
        ratios = found[name] / found[against]
        least, middle, most = (form.format(value) for value in (ratios.min(), ratios.median(), ratios.max()))
        return f"{found[name].median():.1f} s, {middle} ({least}–{most})"

    cells = [
        f"{found['floor'].median():.1f} s",
        cell("cold", "floor", "{:.2f}×"),
        f"{found['memory'].max():.2f} GiB",
        cell("file", "cold", "{:.1%}"),
        cell("day", "cold", "{:.1%}"),
        cell("unchanged", "walk", "{:.2f}×"),
    ]
    return f"| {participants:,} | {layout} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--participants", type=int, nargs="+", default=[200, 2_000])
    parser.add_argument("--layouts", nargs="+", choices=LAYOUTS, default=list(LAYOUTS))
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    print(
        "| Participants | Files | Floor | Empty store, × floor | Peak memory | One more file, of empty store "
        "| With a day's decisions | No change, × walk |\n|--:|---|--:|--:|--:|--:|--:|--:|"
    )
    for participants in options.participants:
        for layout in options.layouts:
            with tempfile.TemporaryDirectory() as folder:
                print(measure(Path(folder), participants, layout, options.rounds), flush=True)


if __name__ == "__main__":
    main()
