"""Sums and shifts along each participant's log, on rows that are sorted by participant and then by decision.

Every `values` and, but for `last_rows`, every result has one entry for each row.
"""

import numpy as np

from dcee_pipeline.estimation.trial import Rows

NEGLIGIBLE_WEIGHT = 1e-17  # below the precision of a float


def positions(rows: Rows) -> np.ndarray:
    """Return each row's place in its participant's log, counted from 0."""
    return np.arange(len(rows.member)) - rows.by_row(rows.starts)


def last_rows(rows: Rows) -> np.ndarray:
    """Return the index of each participant's last row, as (participants,)."""
    return np.append(rows.starts[1:], len(rows.member)) - 1


def sums_so_far(rows: Rows, values: np.ndarray, discount: float = 1.0) -> np.ndarray:
    """Return, at each decision point t, the sum over s ≤ t of discount^(t − s) · values[s]."""
    return _discounted_sums(values, positions(rows), discount)


def sums_from_here(rows: Rows, values: np.ndarray, discount: float = 1.0) -> np.ndarray:
    """Return, at each decision point t, the sum over s ≥ t of discount^(s − t) · values[s]."""
    rows_remaining = rows.by_row(last_rows(rows)) - np.arange(len(values))
    reversed_sums = _discounted_sums(values[::-1], rows_remaining[::-1], discount)
    return reversed_sums[::-1]


def previous(rows: Rows, values: np.ndarray, first: float = 0.0) -> np.ndarray:
    """Return the value on the row before, or `first` where a log starts."""
    shifted = np.roll(values, 1)
    shifted[rows.starts] = first
    return shifted


def following(rows: Rows, values: np.ndarray, last: float | np.ndarray = 0.0) -> np.ndarray:
    """Return the value on the row after, or `last` where a log ends. `last` may have one for each participant."""
    shifted = np.roll(values, -1)
    shifted[last_rows(rows)] = last
    return shifted


def _discounted_sums(values: np.ndarray, place_in_log: np.ndarray, discount: float) -> np.ndarray:
    """Return running sums that start again wherever `place_in_log` is 0.

    Each pass doubles how far back the sums reach. Unlike in one long cumsum, no log's rounding enters another's.
    """
    sums = values.astype(float)
    last_place = place_in_log.max()
    lag = 1
    while lag <= last_place and discount**lag > NEGLIGIBLE_WEIGHT:
        is_same_log = place_in_log[lag:] >= lag
        sums[lag:] += discount**lag * np.where(is_same_log, sums[:-lag], 0)
        lag *= 2
    return sums
