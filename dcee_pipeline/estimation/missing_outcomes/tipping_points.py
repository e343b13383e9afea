"""The tipping point of each average effect: the possible shift nearest zero at which its interval ends at no effect.

A difference β + δ γ has a variance that is quadratic in δ, so its tipping points are the roots of a quadratic. Other
scales need a search, with a refit at each step.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import polars as pl
import scipy

from dcee_pipeline.estimation.missing_outcomes.shifts import Shifts

# A search tries these multiples of the shift's typical size, and no tipping point lies beyond the last. Without that
# bound, an arm that lacks no outcome would have one, from the rounding error in its probability of having them.
SEARCH_STEPS = 2.0 ** np.arange(-2, 11)
HALVINGS_TO_AN_EDGE = 8  # of a step at whose far end the equations have no solution

Averages = Callable[[float], pl.DataFrame | None]  # gives the average effects at a shift, if there are any


def tipping_table(shifts: Shifts, tried: list[float]) -> pl.DataFrame:
    """Give each average effect with no shift, at each possible one of those `tried`, and at its tipping point."""

    @cache
    def averages_at(shift: float) -> pl.DataFrame | None:
        effect = shifts.effect_at(shift)
        if effect is None:
            return None
        parts = pl.Series(effect.parts or [None], dtype=pl.String)
        return effect.average().with_columns(effect=parts, shift=pl.lit(shift, pl.Float64)).with_row_index("part")

    level = shifts.analysis.options.level
    possible = [averages_at(shift) for shift in {0.0, *tried} if shifts.is_possible(shift)]
    tables = [table.with_columns(is_tipping_point=False) for table in possible if table is not None]
    for part in range(len(shifts.unshifted.parts) or 1):
        point = _tipping_point(shifts, averages_at, part)
        tipped = None if point is None else averages_at(point)
        if tipped is not None:
            # A guarded interval excludes no effect just when the ordinary one does, but jumps there.
            low, high = _ordinary_interval(tipped, level)[part]
            tables.append(tipped[part].with_columns(conf_low=low, conf_high=high, is_tipping_point=True))
    table = pl.concat(tables).sort("part", "shift").with_columns(shifted=pl.lit(shifts.shifted))
    return table.select(
        "effect", "shifted", "shift", "estimate", "std_error", "conf_low", "conf_high", "is_tipping_point"
    )


def _tipping_point(shifts: Shifts, averages_at: Averages, part: int) -> float | None:
    """Return one effect's tipping point, or None if no possible shift changes its verdict."""
    size = shifts.typical_size
    level = shifts.analysis.options.level
    if not size > 0:
        return None
    if shifts.signal.scale.is_linear:
        roots = _roots_of_quadratic(averages_at, part, size, level)
        within_reach = [root for root in roots if shifts.is_possible(root) and abs(root) <= size * SEARCH_STEPS[-1]]
        return min(within_reach, key=abs, default=None)

    def interval_at(shift: float) -> np.ndarray:
        averages = averages_at(shift)
        return np.full(2, np.nan) if averages is None else _ordinary_interval(averages, level)[part]

    nearer = np.zeros(2)
    for step in size * SEARCH_STEPS:
        further = np.clip([-step, step], *shifts.limits)
        roots = [root for side in (0, 1) for root in _roots_between(interval_at, nearer[side], further[side])]
        if roots:
            return min(roots, key=abs)
        nearer = further
    return None


def _roots_of_quadratic(averages_at: Averages, part: int, size: float, level: float) -> list[float]:
    """Return the δ at which estimate² − (q · standard error)² is zero. Its values at three shifts determine it."""
    values = []
    for shift in (-size, 0.0, size):
        averages = averages_at(shift)
        assert averages is not None  # linear equations that have one solution have one for any outcome
        low, high = _ordinary_interval(averages, level)[part]
        values.append(low * high)
    below, at_zero, above = values
    roots = np.roots([(above + below) / 2 - at_zero, (above - below) / 2, at_zero])
    return [float(size * root.real) for root in roots if np.isreal(root)]


def _roots_between(interval_at: Callable[[float], np.ndarray], nearer: float, further: float) -> list[float]:
    """Return a shift between these two for each end of the interval that passes no effect on the way."""
    if np.isnan(interval_at(nearer)).any():
        return []
    if np.isnan(interval_at(further)).any():
        further = _last_with_interval(interval_at, nearer, further)
    tolerance = 1e-10 * abs(further)
    roots = []
    for end in np.flatnonzero(interval_at(nearer) * interval_at(further) < 0):
        root = scipy.optimize.brentq(lambda shift, end=end: interval_at(shift)[end], nearer, further, xtol=tolerance)
        roots.append(float(root))
    return roots


def _last_with_interval(interval_at: Callable[[float], np.ndarray], solved: float, unsolved: float) -> float:
    """Return a shift near the edge of those at which the equations have a solution."""
    for _ in range(HALVINGS_TO_AN_EDGE):
        middle = (solved + unsolved) / 2
        if np.isnan(interval_at(middle)).any():
            unsolved = middle
        else:
            solved = middle
    return solved


def _ordinary_interval(averages: pl.DataFrame, level: float) -> np.ndarray:
    """Return the ends of each effect's t interval, as (effects, 2)."""
    estimate = averages["estimate"].to_numpy()
    margin = scipy.special.stdtrit(averages["df"].to_numpy(), (1 + level) / 2) * averages["std_error"].to_numpy()
    return np.column_stack([estimate - margin, estimate + margin])
