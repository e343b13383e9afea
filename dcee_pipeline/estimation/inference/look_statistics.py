"""What each primary effect may spend at a formal look, and what the look says of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
import scipy

from dcee_pipeline.estimation.inference.anytime_valid import stretched
from dcee_pipeline.estimation.inference.group_sequential import Spending, alpha_spent, conditional_power

_ROUNDING = 1e-9  # relative to the alpha that has been spent


@dataclass(frozen=True, kw_only=True)
class AlphaShare:
    """One primary effect's share of the trial's alpha."""

    total: float  # over all looks
    spent: float  # by the earlier looks at this very effect
    is_original: bool  # whether the trial's first look was one of them


def alpha_to_spend(
    shares: Sequence[AlphaShare], spent_by_trial: float, spending: Spending | None, fraction: float
) -> list[float]:
    """Return what each effect may spend at a look at this fraction of the planned participants.

    Each asks for what the spending function allows it, less what it has spent. The trial may have less left than they
    ask for, since it also spent on effects that have changed or gone, or under a plan with larger shares. The original
    effects are then served first. With no spending function, only the last look can be taken.
    """
    allowed = np.array([alpha_spent(spending, share.total, fraction) if spending else share.total for share in shares])
    asked = np.maximum(allowed - [share.spent for share in shares], 0)
    is_original = np.array([share.is_original for share in shares])
    granted = np.zeros(len(shares))
    for is_served in (is_original, ~is_original):
        left = allowed.sum() - spent_by_trial - granted.sum()
        together = asked[is_served].sum()
        # Once all is spent, rounding may still leave a trace, which must not give a boundary.
        if together > 0 and left > _ROUNDING * spent_by_trial:
            granted[is_served] = asked[is_served] * min(left / together, 1)
    return granted.tolist()


def look_at(
    effect: pl.DataFrame,
    level: float,
    boundary: float,
    fraction: float,
    last_boundary: float | None = None,
    is_fieller: bool = False,
) -> dict[str, Any]:
    """Return the statistical columns of a row of `looks`, for a look at this fraction of the planned participants.

    `effect` is one row of a table of estimates. Conditional power needs the boundary that the last look would have.
    """
    estimate, std_error, p_value = effect.select("estimate", "std_error", "p_value").row(0)
    # The normal score with the t test's p-value, which can be drawn against the boundary.
    tail = max(p_value / 2, np.finfo(float).tiny)
    z = math.copysign(scipy.special.ndtri(tail), estimate)
    nominal_alpha = 2 * scipy.special.ndtr(-boundary)
    power = None if last_boundary is None else conditional_power(z, fraction, last_boundary)
    conf_low, conf_high = repeated_interval(effect, level, boundary, is_fieller)
    return {
        "boundary": boundary,
        "p_value": p_value,
        "crossed": bool(p_value < nominal_alpha),
        "conf_low": conf_low,
        "conf_high": conf_high,
        "conditional_power": power,
        "estimate": estimate,
        "std_error": std_error,
        "z": z,
    }


def repeated_interval(
    effect: pl.DataFrame, level: float, boundary: float, is_fieller: bool = False
) -> tuple[float | None, float | None]:
    """Return the t interval at the boundary's nominal level. A look with nothing to spend has none."""
    if math.isinf(boundary):
        return None, None
    tail = scipy.special.ndtr(-boundary)
    t_quantile = -scipy.special.stdtrit(effect["df"][0], tail)
    low, high = stretched(t_quantile, level, effect, is_fieller)
    return low[0], high[0]
