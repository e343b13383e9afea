"""What the statistical benchmarks share: seeded simulated trials, and figures with their simulation errors."""

import argparse
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from typing import Any, TypeVar

import numpy as np
import polars as pl

from dcee_pipeline import DceeWarning, Fit
from dcee_pipeline.parallel import usable_cores

Result = TypeVar("Result")


def replicate_count(description: str | None, usual: int = 2_000) -> int:
    """Read --replicates, and silence the warnings that would repeat on every trial."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replicates", type=int, default=usual)
    warnings.simplefilter("ignore", DceeWarning)
    return parser.parse_args().replicates


def run_tables(description: str | None, tables: dict[Callable[[int], None], int]) -> None:
    """Print the tables that the command line names, or all. Each has its usual number of trials, or --replicates."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=[table.__name__ for table in tables])
    parser.add_argument("--replicates", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", DceeWarning)
    for table, usual in tables.items():
        if not arguments.only or table.__name__ in arguments.only:
            table(arguments.replicates or usual)


def generators(count: int, scenario: int) -> Iterator[np.random.Generator]:
    return (np.random.default_rng([1, scenario, replicate]) for replicate in range(count))


def simulated(trial: Callable[[np.random.Generator], Any], count: int, scenario: int) -> np.ndarray:
    """What `trial`, which must be picklable, gives for each of `count` seeded generators. It uses all cores."""
    return np.array(list(_workers().map(trial, generators(count, scenario), chunksize=10)), dtype=float)


@cache
def _workers() -> ProcessPoolExecutor:
    os.environ.update(POLARS_MAX_THREADS="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    return ProcessPoolExecutor(usable_cores(), get_context("spawn"), warnings.simplefilter, ("ignore", DceeWarning))


def stacked_table(columns: dict[str, Any]) -> pl.DataFrame:
    """Stack values that broadcast to (participants, decision points) into a row for each. A NaN is a missing value."""
    arrays = np.broadcast_arrays(*columns.values())
    return pl.DataFrame({name: array.ravel() for name, array in zip(columns, arrays, strict=True)}, nan_to_null=True)


def warns(fit: Callable[[], Result], about: str) -> tuple[Result, bool]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        return fit(), any(about in str(one.message) for one in caught or ())


def interval(fit: Fit, term: int = 0) -> tuple[float, ...]:
    """A term's estimate and its interval; by default the first term's."""
    return fit.estimates.select("estimate", "conf_low", "conf_high").row(term)


def mean(values: np.ndarray, decimals: int = 3) -> str:
    return f"{values.mean():z.{decimals}f} ± {values.std(ddof=1) / np.sqrt(len(values)):.{decimals}f}".replace("-", "−")


def share(events: np.ndarray) -> str:
    return f"{100 * events.mean():.1f} ± {100 * events.std() / np.sqrt(len(events)):.1f}%"


def coverage(intervals: np.ndarray, truth: float) -> str:
    return share((intervals[:, 1] <= truth) & (truth <= intervals[:, 2]))


def ratio(above: np.ndarray, below: np.ndarray) -> str:
    """Of paired means; the error is by the delta method."""
    value, parts = above.mean() / below.mean(), above / above.mean() - below / below.mean()
    return f"{value:.2f} ± {value * parts.std() / np.sqrt(len(parts)):.2f}"


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print("|" + "---|" * len(names))


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
