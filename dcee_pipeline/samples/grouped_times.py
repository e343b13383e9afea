"""Sorts and searches times in microseconds that each belong to a group, such as a participant."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dcee_pipeline.samples.range_summaries import Integers

PASS_OVER_SEARCH = 20  # about how many times can be passed over while one is found by bisection


def ordered_keys(*pairs: tuple[NDArray[Any], Integers]) -> list[Integers]:
    """Return, for each pair of groups and times, integers that compare by group and then time, also between pairs."""
    filled = [(groups, times) for groups, times in pairs if len(times)]
    least = min((int(times.min()) for _, times in filled), default=0)
    width = max((int(times.max()) for _, times in filled), default=0) - least + 1
    last_group = max((int(groups.max()) for groups, _ in filled), default=0)
    if width * (last_group + 2) < 2**63:
        return [groups.astype(np.int64) * width + (times - least) for groups, times in pairs]
    # The times span centuries, so their ranks stand in for them.
    distinct = np.unique(np.concatenate([times for _, times in filled]))
    return ordered_keys(*((groups, np.searchsorted(distinct, times)) for groups, times in pairs))


def is_ordered(groups: NDArray[Any], times: Integers) -> bool:
    """Return whether these are sorted by group and then by time."""
    goes_back_in_group = (times[1:] < times[:-1]) & (groups[1:] == groups[:-1])
    return not ((groups[1:] < groups[:-1]) | goes_back_in_group).any()


def first_from(groups: NDArray[Any], times: Integers, wanted: NDArray[Any], moments: Integers) -> Integers:
    """Return the place of each wanted group's first time at or after its moment, or of the group's end if none is.

    `groups` and `times` are ordered. `moments` may have several rows, and the result has its shape.
    """
    has_only_group_zero = not (wanted.any() or groups[:1].any() or groups[-1:].any())
    if has_only_group_zero:
        return np.searchsorted(times, moments)
    if moments.size * PASS_OVER_SEARCH > len(times) > 0:
        # For so many moments it pays to pass over all the times, and make one key of each group and time.
        least = int(times.min())
        width = int(times.max()) - least + 2
        last_group = max(int(groups[-1]), int(wanted.max()))
        if (last_group + 1) * width < 2**62:
            keys = groups.astype(np.int64) * width + (times - least)
            return np.searchsorted(keys, wanted.astype(np.int64) * width + np.clip(moments - least, 0, width - 1))
    return _bisect_groups(groups, times, wanted.astype(groups.dtype), moments)


def _bisect_groups(groups: NDArray[Any], times: Integers, wanted: NDArray[Any], moments: Integers) -> Integers:
    low = np.searchsorted(groups, wanted, "left") + np.zeros_like(moments)
    high = np.searchsorted(groups, wanted, "right") + np.zeros_like(moments)
    while (low < high).any():
        middle = (low + high) // 2
        is_early = (low < high) & (times.take(middle, mode="clip") < moments)
        low = np.where(is_early, middle + 1, low)
        high = np.where(is_early, high, middle)
    return low
