"""Aggregates over ranges of values, which can be computed in parts and merged.

Sums are exact: each value is cut into 32-bit integer limbs, and integers add up alike in any order. So a result does
not depend on how rows were split across files, and a running total carries no rounding from outside its window.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Self, get_args

import numpy as np
import polars as pl
from numpy.typing import NDArray

from dcee_pipeline.study.value_types import Aggregate

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]
LIMB_BITS = 32
AGGREGATES = get_args(Aggregate)
_LIMB_PREFIX = "limb "  # of the name of a limb's column
_OF_NOTHING = {"min": np.inf, "max": -np.inf, "last": np.nan, "last_time": -np.inf}


def range_items(starts: Integers, ends: Integers) -> Integers:
    """Return the integers of each range [start, end), one range after another."""
    has_any = ends > starts
    starts = starts[has_any]
    ends = ends[has_any]
    lengths = ends - starts
    # A running sum makes only one long array: each step is 1, but for the jump to a range's start.
    steps = np.ones(lengths.sum(), np.int64)
    steps[lengths.cumsum() - lengths] = starts - np.append(0, ends[:-1] - 1)
    return steps.cumsum(out=steps)


@dataclass
class Summary:
    """What the wanted aggregates need, in arrays with an element for each range."""

    count: Integers
    picks: dict[str, Floats]  # min, max, and last with its last_time
    limbs: dict[int, Integers]  # the sum is Σ limbs[k] · 2^(32 k)

    @classmethod
    def empty(cls, size: int, wanted: Collection[Aggregate]) -> Self:
        """Return the summary of this many ranges that have no values."""
        picks = {name: np.full(size, _OF_NOTHING[name]) for name in _pick_names(wanted)}
        return cls(np.zeros(size, np.int64), picks, limbs={})

    @classmethod
    def of(
        cls,
        values: Floats,
        starts: Integers,
        ends: Integers,
        times: Integers | None = None,
        wanted: Collection[Aggregate] = AGGREGATES,
    ) -> Self:
        """Summarize values[start:end] for each range. NaN is left out. Merging `last` needs `times`."""
        ends = np.maximum(starts, ends)
        sizes = ends - starts
        if 4 * sizes.sum() < len(values):
            # Most values are in no range, so it pays to copy out those that are.
            rows = range_items(starts, ends)
            values = values[rows]
            times = rows if times is None else times[rows]
            ends = sizes.cumsum()
            starts = ends - sizes
        is_present = ~np.isnan(values)
        if not is_present.all():
            present_before = np.append(0, is_present.cumsum())
            times = None if times is None else times[is_present]
            return cls.of(values[is_present], present_before[starts], present_before[ends], times, wanted)
        summary = cls.empty(len(starts), wanted)
        summary.count = sizes
        if not sizes.any():
            return summary
        padded = np.append(values, 0.0)  # so that the end of the last range is an index too
        if summary.picks:
            summary._pick(padded, starts, ends, times)
        if "sum" in wanted or "mean" in wanted:
            summary.limbs = _sum_limbs(padded, starts, ends)
        return summary

    def _pick(self, padded: Floats, starts: Integers, ends: Integers, times: Integers | None) -> None:
        """Fill in the least, greatest and last values of the ranges that have any."""
        filled = np.flatnonzero(self.count)
        # reduceat also reduces what lies between two ranges, which is least if they are in order.
        filled = filled[np.argsort(starts[filled], kind="stable")]
        bounds = np.column_stack([starts[filled], ends[filled]]).ravel()
        if "min" in self.picks:
            self.picks["min"][filled] = np.minimum.reduceat(padded, bounds)[::2]
        if "max" in self.picks:
            self.picks["max"][filled] = np.maximum.reduceat(padded, bounds)[::2]
        if "last" in self.picks:
            last = ends[filled] - 1
            self.picks["last"][filled] = padded[last]
            self.picks["last_time"][filled] = last if times is None else times[last]

    def add(self, positions: Integers, part: "Summary") -> None:
        """Take in a summary whose ranges have these distinct positions here."""
        ours = self.picks
        theirs = part.picks
        self.count[positions] += part.count
        if "min" in ours:
            ours["min"][positions] = np.minimum(ours["min"][positions], theirs["min"])
        if "max" in ours:
            ours["max"][positions] = np.maximum(ours["max"][positions], theirs["max"])
        if "last" in ours:
            our_times = ours["last_time"][positions]
            wins_tie = (theirs["last_time"] == our_times) & (theirs["last"] > ours["last"][positions])
            is_later = (theirs["last_time"] > our_times) | wins_tie
            for name in ("last", "last_time"):
                ours[name][positions[is_later]] = theirs[name][is_later]
        for place, limb in part.limbs.items():
            if place not in self.limbs:
                self.limbs[place] = np.zeros_like(self.count)
            self.limbs[place][positions] += limb

    def columns(self) -> dict[str, NDArray[Any]]:
        """Return the arrays by name, to be stored as a table."""
        limbs = {f"{_LIMB_PREFIX}{place}": limb for place, limb in self.limbs.items()}
        return {"count": self.count, **self.picks, **limbs}

    @classmethod
    def from_columns(cls, columns: Mapping[str, NDArray[Any]], wanted: Collection[Aggregate]) -> Self:
        """Read what `columns` returned. Columns that only other summaries needed may be among them, as zeros."""
        picks = {name: columns[name] for name in _pick_names(wanted)}
        limbs = {
            int(name.removeprefix(_LIMB_PREFIX)): limb
            for name, limb in columns.items()
            if name.startswith(_LIMB_PREFIX) and limb.any()
        }
        return cls(columns["count"], picks, limbs)

    def aggregate(self, how: Aggregate) -> pl.Series:
        """Return the aggregate of each range, which is null for an empty one."""
        values: Floats = np.zeros(len(self.count))  # adding to these makes −0 the same as 0
        if how in ("sum", "mean"):
            for place in sorted(self.limbs):
                values += np.ldexp(self.limbs[place], LIMB_BITS * place) if place else self.limbs[place]
            if how == "mean":
                values /= np.maximum(self.count, 1)
        else:
            values += self.count if how == "count" else self.picks[how]
        values[self.count == 0] = np.nan
        return pl.Series(values, nan_to_null=True)


def _sum_limbs(rest: Floats, starts: Integers, ends: Integers) -> dict[int, Integers]:
    """Return the sum of each range's limbs, by their place. `rest` has the values and then a 0, and is used up."""
    _, exponent = np.frexp(max(rest.max(), -rest.min()))
    place = int(exponent - 1) // LIMB_BITS
    sums = {}
    while rest.any():
        # Whole numbers need only place 0, where scaling would be a wasted pass over the values.
        limb = (np.ldexp(rest, -LIMB_BITS * place) if place else rest).astype(np.int64)
        rest -= np.ldexp(limb, LIMB_BITS * place) if place else limb
        running = np.cumsum(limb, out=limb)
        running[-1] = 0  # a range that starts at 0 reads this as the total before it
        sums[place] = running[ends - 1] - running[starts - 1]
        place -= 1
    return sums


def _pick_names(wanted: Collection[Aggregate]) -> list[str]:
    return [name for name in _OF_NOTHING if name.removesuffix("_time") in wanted]


def as_floats(column: pl.Series) -> Floats:
    """Return a column as floats, with NaN for null."""
    return column.cast(pl.Float64).to_numpy()
