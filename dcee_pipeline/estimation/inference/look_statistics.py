"""What a formal look says of an analysis's average effects."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
import scipy

from dcee_pipeline.estimation.inference.anytime_valid import stretched
from dcee_pipeline.estimation.inference.group_sequential import (
    Boundary,
    Spending,
    alpha_spent,
    conditional_power,
    next_boundary,
)


@dataclass(frozen=True)
class LookDesign:
    """How a trial spends its alpha on one effect."""

    spending: Spending
    planned: int  # the number of participants at the last look
    level: float  # of the effect's ordinary interval
    effects: int = 1  # the primary ones, which share alpha equally

    @property
    def alpha(self) -> float:
        """This effect's share of alpha, over all looks."""
        return (1 - self.level) / self.effects


def look_at(
    effect: pl.DataFrame, design: LookDesign, earlier: Sequence[Boundary], finished: int, is_final: bool
) -> dict[str, Any]:
    """Return the statistical columns of a row of `looks`, for a look at the `finished` participants.

    `effect` is one row of a table of estimates. The final look spends all the alpha that is left.
    """
    fraction = finished / design.planned
    spent = alpha_spent(design.spending, design.alpha, 1 if is_final else fraction)
    boundary = next_boundary(earlier, finished, spent)
    estimate, std_error, p_value = effect.select("estimate", "std_error", "p_value").row(0)
    # The normal score with the t test's p-value, which can be drawn against the boundary.
    tail = max(p_value / 2, np.finfo(float).tiny)
    z = math.copysign(scipy.special.ndtri(tail), estimate)
    nominal_alpha = 2 * scipy.special.ndtr(-boundary)
    power = None
    if not is_final:
        looks_so_far = [*earlier, Boundary(finished, boundary)]
        last_boundary = next_boundary(looks_so_far, design.planned, design.alpha)
        power = conditional_power(z, fraction, last_boundary)
    conf_low, conf_high = repeated_interval(effect, design.level, boundary)
    return {
        "participants": finished,
        "fraction": fraction,
        "boundary": boundary,
        "p_value": p_value,
        "crossed": bool(p_value < nominal_alpha),
        "conf_low": conf_low,
        "conf_high": conf_high,
        "conditional_power": power,
        "estimate": estimate,
        "std_error": std_error,
        "z": z,
        "final": is_final,
    }


def repeated_interval(effect: pl.DataFrame, level: float, boundary: float) -> tuple[float | None, float | None]:
    """Return the t interval at the boundary's nominal level. A look with nothing to spend has none."""
    if math.isinf(boundary):
        return None, None
    tail = scipy.special.ndtr(-boundary)
    t_quantile = -scipy.special.stdtrit(effect["df"][0], tail)
    low, high = stretched(t_quantile, level, effect)
    return low[0], high[0]
