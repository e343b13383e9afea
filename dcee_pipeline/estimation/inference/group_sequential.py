"""Two-sided boundaries for formal looks, by alpha spending (Lan and DeMets 1983).

With no effect, a look's score z √n is a random walk in the number of participants n. Its density among the trials that
have crossed no boundary is carried from look to look on a grid, and each boundary is set so that the probability of
having crossed so far is what may be spent.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
import scipy

Spending = Literal["obrien_fleming", "pocock"]

_POINTS_PER_SD = 8
_FURTHEST_Z = 37  # a normal tail beyond this is too small for a float
_NEGLIGIBLE_Z = 10  # where the grid ends at a look that has no boundary


class Boundary(NamedTuple):
    """A look at this many participants, which is crossed if the z statistic is beyond ± z."""

    participants: float
    z: float


def alpha_spent(spending: Spending, alpha: float, fraction: float) -> float:
    """Return how much of alpha may be spent by this fraction of the planned participants, on both sides together."""
    if fraction >= 1:
        return alpha
    if spending == "pocock":
        return alpha * math.log1p((math.e - 1) * fraction)
    # Each side spends its own alpha / 2, by the one-sided function 2 Φ(Φ⁻¹(alpha / 4) / √fraction).
    return float(4 * scipy.special.ndtr(scipy.special.ndtri(alpha / 4) / math.sqrt(fraction)))


def next_boundary(earlier: Sequence[Boundary], participants: float, spent: float) -> float:
    """Return the z that brings the probability of a false crossing, at this look or before, to `spent`.

    It is infinite if the earlier looks have spent that already. They count as they were used, even if the plan has
    changed since. One with no fewer participants than this look tested the same data, so this one takes its place and
    its share.
    """
    looks = [look for look in earlier if look.participants < participants]
    this_look = Boundary(participants, z=math.nan)  # its z is what is sought
    walk = _Walk(participants=0, scores=np.zeros(1), masses=np.ones(1))
    left_to_spend = spent
    for look, following in pairwise([*looks, this_look]):
        left_to_spend -= walk.crossing_probability(look)
        walk = walk.continued_to(look, following.participants)

    def overspending(z: float) -> float:
        return walk.crossing_probability(Boundary(participants, z)) - left_to_spend

    if overspending(_FURTHEST_Z) >= 0:
        return math.inf
    return float(scipy.optimize.brentq(overspending, 0, _FURTHEST_Z, xtol=1e-10))


def conditional_power(z: float, fraction: float, last_boundary: float) -> float:
    """Return the probability of ending beyond the last boundary, on either side, if the present estimate is true."""
    final_mean = abs(z) / math.sqrt(fraction)
    final_sd = math.sqrt(1 - fraction)
    same_side = scipy.special.ndtr((final_mean - last_boundary) / final_sd)
    other_side = scipy.special.ndtr((-final_mean - last_boundary) / final_sd)
    return float(same_side + other_side)


@dataclass(frozen=True)
class _Walk:
    """The distribution of the score at a look, over the trials that have crossed no boundary."""

    participants: float
    scores: np.ndarray  # (grid points,)
    masses: np.ndarray  # (grid points,) the probability that each stands for

    def crossing_probability(self, look: Boundary) -> float:
        """Return the probability of first crossing at this later look. By symmetry it is twice that of one side."""
        edge = look.z * math.sqrt(look.participants)
        step_sd = math.sqrt(look.participants - self.participants)
        return float(2 * self.masses @ scipy.special.ndtr((self.scores - edge) / step_sd))

    def continued_to(self, look: Boundary, next_participants: float) -> "_Walk":
        """Return the walk at this later look, on a grid that is also fine enough for the step to the look after it."""
        step_sd = math.sqrt(look.participants - self.participants)
        next_step_sd = math.sqrt(next_participants - look.participants)
        z = look.z if math.isfinite(look.z) else _NEGLIGIBLE_Z
        edge = z * math.sqrt(look.participants)
        panels = math.ceil(edge * _POINTS_PER_SD / min(step_sd, next_step_sd))
        scores = np.linspace(-edge, edge, 2 * panels + 1)
        simpson_weights = np.array([1, *[4, 2] * (panels - 1), 4, 1]) * edge / (3 * panels)
        # The last look's distribution, convolved with a normal step.
        unscaled_density = np.exp(-0.5 * ((scores[:, None] - self.scores) / step_sd) ** 2) @ self.masses
        masses = simpson_weights * unscaled_density / (step_sd * math.sqrt(2 * math.pi))
        return _Walk(look.participants, scores, masses)
