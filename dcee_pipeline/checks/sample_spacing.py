"""How far apart a sensor's samples are. Gaps are counted in bins, so that the counts of any parts add up."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_MINUTES = (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 45, 60, 90, 120, 180, 240, 360, 480, 720, 1_440, 2_880, 10_080)
PERIODS = (1, 2, 3, 5, 10, 15, 20, 30, *(60 * minutes for minutes in _MINUTES))  # in seconds
# An odd bin holds the gaps within 5% of a period, which allows for a day of 23 hours. An even one lies between two.
_EDGES = np.outer(PERIODS, [950_000, 1_050_000]).ravel()
GAP_BINS = len(_EDGES) + 1
# Samples are regular if over this share of the gaps are at one period, and at most this share are shorter.
# Longer gaps are samples that are missing.
LEAST_AT_PERIOD = 0.5
MOST_SHORTER = 0.02


def gap_bins(microseconds: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return the bin of each gap."""
    return np.searchsorted(_EDGES, microseconds)


@dataclass(frozen=True)
class Spacing:
    """How many gaps each participant has in each bin."""

    counts: NDArray[np.int64]  # of the shape (bins, participants)

    @property
    def gaps(self) -> NDArray[np.int64]:
        """How many gaps each participant has."""
        return self.counts.sum(axis=0)

    @property
    def periods(self) -> NDArray[np.int64]:
        """Each participant's period in seconds, or 0 if their samples are not regular."""
        commonest_period = self.counts[1::2].argmax(axis=0)
        commonest_bin = 2 * commonest_period + 1
        participants = np.arange(self.counts.shape[1])
        at_period = self.counts[commonest_bin, participants]
        shorter = self.counts.cumsum(axis=0)[commonest_bin - 1, participants]
        is_regular = (at_period > LEAST_AT_PERIOD * self.gaps) & (shorter <= MOST_SHORTER * self.gaps)
        return np.where(is_regular, np.array(PERIODS)[commonest_period], 0)

    def usual(self) -> tuple[int | None, bool]:
        """Return the period nearest below everyone's median gap, and whether the samples keep to it."""
        pooled = self.counts.sum(axis=1)
        if not pooled.any():
            return None, False
        period = int(Spacing(pooled[:, None]).periods[0])
        if period:
            return period, True
        median_bin = int(np.searchsorted(pooled.cumsum(), pooled.sum() / 2))
        return PERIODS[max(median_bin - 1, 0) // 2], False


def in_largest_unit(seconds: float) -> tuple[float, str]:
    """Return a length of time as a number of the largest unit that divides it, such as (15, "minute")."""
    for unit, length in (("day", 86_400), ("hour", 3_600), ("minute", 60)):
        if seconds and seconds % length == 0:
            return seconds // length, unit
    return seconds, "second"


def in_words(seconds: float) -> str:
    """Return a length of time as in "15 minutes"."""
    count, unit = in_largest_unit(seconds)
    return f"{count:g} {unit}" if count == 1 else f"{count:g} {unit}s"


def as_span(seconds: int) -> str:
    """Return a length of time as the study file writes it, such as 15m."""
    count, unit = in_largest_unit(seconds)
    return f"{count:g}{unit[0]}"
