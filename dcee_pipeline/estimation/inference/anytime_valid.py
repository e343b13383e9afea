"""Intervals that hold however often a running trial is looked at (Waudby-Smith et al. 2024)."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl
import scipy

from dcee_pipeline.estimation.inference.fieller import widened

FEWEST_PARTICIPANTS = 20  # the guarantee is asymptotic, and fails on skewed outcomes in smaller samples

# What measures how far a trial has got. "participants, widened" is for logs that grow toward no planned length.
Counting = Literal["participants", "decision points", "participants, widened"]


@dataclass(frozen=True)
class ConfidenceSequence:
    """How far one analysis has got along its sequence of intervals. A version keeps it in its manifest."""

    counting: Counting
    observed: int
    planned: int

    def interval(self, table: pl.DataFrame, level: float, is_fieller: bool = False) -> tuple[pl.Series, pl.Series]:
        """Return the low and high ends of the anytime-valid intervals of a table of estimates."""
        return stretched(self.multipliers(table["df"].to_numpy(), level), level, table, is_fieller)

    def multipliers(self, df: np.ndarray, level: float) -> np.ndarray:
        """Return how many standard errors the interval reaches, for estimates with these degrees of freedom."""
        multiplier = _mixture_boundary(self.observed, self.planned, level)
        if self.counting == "participants, widened":
            # The count stands still while the logs grow. The t quantile with the same tail makes up for those looks.
            return np.asarray(-scipy.special.stdtrit(df, scipy.special.ndtr(-multiplier)))
        return np.full(np.shape(df), multiplier)


def anytime_multiplier(participants: int, planned: int, level: float) -> float | None:
    """Return how many standard errors an anytime-valid interval reaches on each side of its estimate.

    The intervals `estimate ± multiplier * std_error` form an asymptotic confidence sequence (Waudby-Smith et al.
    2024). With probability about `level` they all cover the effect, however often a running trial is analysed. The
    price is that each is wider than an ordinary interval.

    Counting participants suits estimates from whole logs, such as a distal effect's. It does not allow for nightly
    looks at a proximal effect while the same people's logs grow, for which a study counts decision points.

    Parameters
    ----------
    participants : int
        The number of participants in the estimate so far.
    planned : int
        The number that the trial plans to have. The multiplier is smallest there. Choose it before the first look, and
        keep it the same at every look.
    level : float
        The confidence level of the whole sequence, such as 0.95.

    Returns
    -------
    float or None
        The multiplier, or None with fewer than 20 participants, for whom the guarantee is not reliable.

    Examples
    --------
    Halfway through a trial of 200, the interval reaches about 3.1 standard errors, in place of the usual 2:

    >>> import dcee_pipeline as dp
    >>> round(dp.anytime_multiplier(participants=100, planned=200, level=0.95), 1)
    3.1
    """
    if participants < FEWEST_PARTICIPANTS:
        return None
    return _mixture_boundary(participants, planned, level)


def _mixture_boundary(observed: int, planned: int, level: float) -> float:
    """Return the boundary for a z statistic, once this many of the planned participants or decision points are in."""
    alpha = 1 - level
    # The boundary is that of a normal mixture with variance ρ², and is lowest where n ρ² has this value.
    best_information = -scipy.special.lambertw(-(alpha**2) / math.e, k=-1).real - 1
    information = observed * best_information / planned
    return math.sqrt(2 * (information + 1) / information * math.log(math.sqrt(information + 1) / alpha))


def stretched(
    multiplier: float | np.ndarray, level: float, table: pl.DataFrame, is_fieller: bool = False
) -> tuple[pl.Series, pl.Series]:
    """Return the low and high ends of a table's intervals, of this level, with `multiplier` for their t quantile.

    Each side is scaled, so a guarded interval keeps its shape, but Fieller's is solved again. No interval gets
    narrower, even where few degrees of freedom make the t quantile the larger.
    """
    t_quantile = scipy.special.stdtrit(table["df"].to_numpy(), (1 + level) / 2)
    if is_fieller:
        return widened(table, t_quantile, np.maximum(multiplier, t_quantile))
    stretch = pl.Series(np.maximum(multiplier / t_quantile, 1))
    estimate = table["estimate"]
    low = estimate + (table["conf_low"] - estimate) * stretch
    high = estimate + (table["conf_high"] - estimate) * stretch
    return low, high
