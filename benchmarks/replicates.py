"""What the statistical benchmarks share: seeded simulated trials, and figures with their simulation errors."""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np

from dcee_pipeline import DceeWarning, Fit


def replicate_count(description: str | None) -> int:
    """Read --replicates, and silence the warnings that would repeat on every trial."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replicates", type=int, default=2_000)
    warnings.simplefilter("ignore", DceeWarning)
    return parser.parse_args().replicates


def generators(count: int, scenario: int) -> Iterator[np.random.Generator]:
    return (np.random.default_rng([1, scenario, replicate]) for replicate in range(count))


def interval(fit: Fit) -> tuple[float, ...]:
    """The first term's estimate and its interval."""
    return fit.estimates.select("estimate", "conf_low", "conf_high").row(0)


def mean(values: np.ndarray) -> str:
    return f"{values.mean():.3f} ± {values.std(ddof=1) / np.sqrt(len(values)):.3f}"


def share(events: np.ndarray) -> str:
    return f"{100 * events.mean():.1f} ± {100 * events.std() / np.sqrt(len(events)):.1f}%"


def coverage(intervals: np.ndarray, truth: float) -> str:
    return share((intervals[:, 1] <= truth) & (truth <= intervals[:, 2]))


def variance_ratio(above: np.ndarray, below: np.ndarray) -> str:
    """For paired estimates; the error is by the delta method."""
    ratio = above.var() / below.var()
    parts = (above - above.mean()) ** 2 / above.var() - (below - below.mean()) ** 2 / below.var()
    return f"{ratio:.2f} ± {ratio * parts.std() / np.sqrt(len(parts)):.2f}"


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print("|" + "---|" * len(names))


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
