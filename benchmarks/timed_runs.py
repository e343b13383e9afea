"""What the benchmarks of whole runs share: timing a process, comparing results and printing tables. It needs Linux."""

import argparse
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import duckdb
import polars as pl

from dcee_pipeline import open_version

SECONDS_BETWEEN_MEMORY_READINGS = 0.05

Clock = Callable[[], float]
Tables = dict[str, pl.DataFrame]


@dataclass(frozen=True)
class Cost:
    """What a command took. Its memory is the sum of its processes' peaks."""

    seconds: float
    peak_gib: float


def cpu_clock() -> float:
    """Return the CPU seconds that this process and its finished children have used."""
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system


def option_parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the options that do not depend on the benchmark's data."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--rounds", type=int, default=3, help="how often to repeat each measurement")
    parser.add_argument(
        "--cpu",
        dest="clock",
        action="store_const",
        const=cpu_clock,
        default=time.perf_counter,
        help="report CPU time, which other work on the machine disturbs less than elapsed time",
    )
    return parser


def add_keep_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--keep", type=Path, help="a folder that keeps the simulated logs for later runs")


@contextmanager
def data_folder(kept: Path | None, name: str) -> Iterator[Path]:
    """Yield a folder inside `kept`, which a later run can use again, or else a temporary one."""
    with tempfile.TemporaryDirectory() as temporary:
        yield (kept or Path(temporary)) / name


def time_python(*arguments: object, clock: Clock = time.perf_counter) -> Cost:
    """Run a new Python process with these arguments. If it fails, exit with its messages."""
    command = [sys.executable, *map(str, arguments)]
    peak_kib: dict[str, int] = {}
    ended = threading.Event()

    def watch_memory(pid: int) -> None:
        while not ended.wait(SECONDS_BETWEEN_MEMORY_READINGS):
            with suppress(OSError):  # a process may end while it is being read
                peak_kib.update(_peak_kib_by_process(pid))

    start = clock()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        watcher = threading.Thread(target=watch_memory, args=[process.pid], daemon=True)
        watcher.start()
        _, messages = process.communicate()
    seconds = clock() - start
    ended.set()
    watcher.join()
    if process.returncode:
        sys.exit(f"{' '.join(command)} ended with status {process.returncode}.\n{messages}")
    return Cost(seconds=seconds, peak_gib=sum(peak_kib.values()) / 2**20)


def _peak_kib_by_process(pid: int) -> Iterator[tuple[str, int]]:
    """Yield the id and the peak resident memory so far of a process, and of each of its children."""
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    for process in [str(pid), *children]:
        peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process}/status").read_text())
        if peak:
            yield process, int(peak[1])


def time_dcee(*arguments: object, clock: Clock = time.perf_counter) -> Cost:
    return time_python("-m", "dcee_cli", *arguments, clock=clock)


def remove_store(study: Path) -> None:
    shutil.rmtree(study.parent / ".dcee", ignore_errors=True)


def time_first_run(study: Path, *options: object, clock: Clock = time.perf_counter) -> Cost:
    """Time `dcee run` with an empty store."""
    remove_store(study)
    return time_dcee("run", study, *options, clock=clock)


def time_rerun(study: Path, *, publishes: bool, clock: Clock = time.perf_counter) -> Cost:
    """Time `dcee run` with the store as it is. Exit unless it publishes a version exactly when it should."""
    version_before = open_version(study).number
    cost = time_dcee("run", study, clock=clock)
    has_published = open_version(study).number != version_before
    if has_published and not publishes:
        sys.exit("A run with no change published a version.")
    if publishes and not has_published:
        sys.exit("A run after a change published no version.")
    return cost


def time_duckdb_copy(study: Path, clock: Clock = time.perf_counter) -> float:
    """Return the seconds that DuckDB takes to copy the step files to Parquet, which is the floor for a first run."""
    steps = study.parent / "steps"
    copy = study.parent / "floor.parquet"
    # The copy is timed first. It must not pay for disk traffic that the runs after it are spared.
    os.sync()
    for path in steps.iterdir():
        path.read_bytes()

    start = clock()
    duckdb.connect().read_csv(str(steps / "*.csv")).write_parquet(str(copy))
    seconds = clock() - start
    copy.unlink()
    return seconds


def cache_bytes(study: Path) -> int:
    """Return the cache's size on the disk, where a small file takes a whole block."""
    return sum(path.stat().st_blocks * 512 for path in (study.parent / ".dcee" / "cache").rglob("*"))


def latest_tables(study: Path, names: Iterable[str] | None = None) -> Tables:
    """Return the named tables of the latest version, or all of them."""
    version = open_version(study)
    return {name: version.table(name) for name in names or version.table_names}


def require_same(expected: Tables, actual: Tables, what: str) -> None:
    """Exit unless both have the same tables with the same values. `what` names the run that gave `actual`."""
    differing = expected.keys() ^ actual.keys()
    differing |= {name for name in expected.keys() & actual.keys() if not expected[name].equals(actual[name])}
    if differing:
        sys.exit(f"{what} differs in {', '.join(sorted(differing))}.")


def _cut_last_lines(path: Path, count: int) -> bytes:
    """Remove a file's last lines, and return them."""
    with path.open("r+b") as file:
        # The file ends with a line break, so one more break than lines is split off.
        kept_text = file.read().rsplit(b"\n", count + 1)[0]
        kept_bytes = len(kept_text) + len(b"\n")
        file.seek(kept_bytes)
        tail = file.read()
        file.truncate(kept_bytes)
    return tail


@contextmanager
def last_lines_withheld(line_counts: dict[Path, int]) -> Iterator[None]:
    """Cut that many lines off each file, and append them again on leaving, also after a failure."""
    tails = {}
    try:
        for path, count in line_counts.items():
            tails[path] = _cut_last_lines(path, count)
        yield
    finally:
        for path, tail in tails.items():
            with path.open("ab") as file:
                file.write(tail)


def median_seconds(seconds: Iterable[float], digits: int = 1) -> str:
    return f"{statistics.median(seconds):.{digits}f} s"


def median_and_range(ratios: Iterable[float], form: str = "{:.2f}×") -> str:
    """Describe one ratio from each round. A machine's speed drifts, so both sides of a ratio come from one round."""
    ordered = sorted(ratios)
    median = form.format(statistics.median(ordered))
    if len(ordered) == 1:
        return median
    return f"{median} ({form.format(ordered[0])}–{form.format(ordered[-1])})"


def print_header(columns: Sequence[str]) -> None:
    """Start a Markdown table whose first column is text, and whose others are figures."""
    print_row(columns)
    print("|---|" + "--:|" * (len(columns) - 1), flush=True)


def print_row(cells: Sequence[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)
