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
_ROUNDING = 1e-6  # correlations that differ by a smaller share are the same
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


def correlation_of_looks(first: int, second: int, at_most_shared: int | None = None) -> float:
    """Return the correlation of two estimates of one effect, which are from these numbers of participants.

    The larger sample is taken to hold all of the smaller, unless fewer than that can be in both.
    """
    shared = min(first, second, math.inf if at_most_shared is None else at_most_shared)
    return shared / math.sqrt(first * second)


def correlation_to_credit(with_each: Sequence[float], steps: Sequence[float | None]) -> float:
    """Return the correlation with the previous look that a `LookSeries` may be given for a new one.

    `with_each` is the new look's correlation with each earlier one, and `steps` is what the series was given for
    each of those. The series multiplies its steps, which overstates the correlation with an early look whose
    participants have since been removed. The new step is then lowered until no correlation is overstated.
    """
    credit = with_each[-1]
    with_previous = 1.0  # what the series takes for an earlier look's correlation with the previous one
    for correlation, step in zip(reversed(with_each[:-1]), reversed(steps[1:]), strict=True):
        if not step:
            break
        with_previous *= step
        is_overstated = credit * with_previous > correlation * (1 + _ROUNDING)
        if is_overstated:
            credit = correlation / with_previous
    return credit


@dataclass(frozen=True)
class LookSeries:
    """The looks at one effect, each of which is correlated with the earlier ones through the one just before it.

    Such statistics are those of a random walk whose length grows by 1 / correlation² from look to look. So a look
    with fewer participants than the one before it is one more step, like any other.
    """

    looks: tuple[Boundary, ...] = ()  # their `participants` are lengths of that walk

    @property
    def alpha(self) -> float:
        """The probability of a false crossing at any of the looks."""
        if not self.looks:
            return 0
        walk, crossed = _walk_through(self.looks[:-1], self.looks[-1].participants)
        return crossed + walk.crossing_probability(self.looks[-1])

    def followed_by(self, correlation: float | None, z: float) -> "LookSeries":
        """Return the series with one more look. One that has no correlation with the last starts a new series."""
        if not (self.looks and correlation):
            return LookSeries((Boundary(1, z),))
        *earlier, last = self.looks
        if correlation == 1:  # both tested the same data, so only the lower boundary counts
            return LookSeries((*earlier, Boundary(last.participants, min(last.z, z))))
        return LookSeries((*self.looks, Boundary(last.participants / correlation**2, z)))

    def next_boundary(self, correlation: float | None, alpha: float) -> float:
        """Return the z at which one more look adds `alpha` to the probability of a false crossing."""
        if alpha <= 0:
            return math.inf
        if not (self.looks and correlation):
            return next_boundary([], 1, alpha)
        return next_boundary(self.looks, self.looks[-1].participants / correlation**2, self.alpha + alpha)


def next_boundary(earlier: Sequence[Boundary], participants: float, spent: float) -> float:
    """Return the z that brings the probability of a false crossing, at this look or before, to `spent`.

    It is infinite if the earlier looks have spent that already. One with as many participants as this look tested the
    same data, so this one takes its place and its share. None may have more: `LookSeries` allows for that.
    """
    walk, crossed = _walk_through([look for look in earlier if look.participants != participants], participants)
    left_to_spend = spent - crossed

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


def _walk_through(looks: Sequence[Boundary], next_participants: float) -> tuple["_Walk", float]:
    """Return the walk after these looks, ready for the step to the next, and the probability that it has crossed."""
    walk = _Walk(participants=0, scores=np.zeros(1), masses=np.ones(1))
    crossed = 0.0
    for look, following in pairwise([*looks, Boundary(next_participants, z=math.nan)]):
        crossed += walk.crossing_probability(look)
        walk = walk.continued_to(look, following.participants)
    return walk, crossed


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
