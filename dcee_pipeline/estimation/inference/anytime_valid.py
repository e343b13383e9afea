"""Intervals that hold however often a running trial is looked at (Waudby-Smith et al. 2024)."""

import math

import numpy as np
import polars as pl
import scipy

FEWEST_PARTICIPANTS = 20  # the guarantee is asymptotic, and fails on skewed outcomes in smaller samples


def anytime_multiplier(participants: int, planned: int, level: float) -> float | None:
    """Return how many standard errors an anytime-valid interval reaches on each side of its estimate.

    The intervals `estimate ± multiplier * std_error` form an asymptotic confidence sequence (Waudby-Smith et al.
    2024). With probability about `level` they all cover the effect, however often a running trial is analysed. The
    price is that each is wider than an ordinary interval.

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
    alpha = 1 - level
    # The boundary is that of a normal mixture with variance ρ², and is lowest where n ρ² has this value.
    best_information = -scipy.special.lambertw(-(alpha**2) / math.e, k=-1).real - 1
    information = participants * best_information / planned
    return math.sqrt(2 * (information + 1) / information * math.log(math.sqrt(information + 1) / alpha))


def stretched(multiplier: float | np.ndarray, level: float, table: pl.DataFrame) -> tuple[pl.Series, pl.Series]:
    """Return the low and high ends of a table's intervals, of this level, with `multiplier` for their t quantile.

    Each side is scaled, so a guarded interval keeps its shape. No interval gets narrower, even where few degrees of
    freedom make the t quantile the larger.
    """
    t_quantile = scipy.special.stdtrit(table["df"].to_numpy(), (1 + level) / 2)
    stretch = pl.Series(np.maximum(multiplier / t_quantile, 1))
    estimate = table["estimate"]
    low = estimate + (table["conf_low"] - estimate) * stretch
    high = estimate + (table["conf_high"] - estimate) * stretch
    return low, high
