"""The alpha that looks have spent, worked out from their boundaries without the product."""

import math
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.stats import multivariate_normal


@cache
def false_crossing(samples, boundaries):
    """The probability, with no effect, that any look crosses its boundary. A sample is the set that a look analysed."""
    if not samples:
        return 0.0
    correlations = [[len(one & other) / math.sqrt(len(one) * len(other)) for other in samples] for one in samples]
    statistics = multivariate_normal(cov=correlations, allow_singular=True, seed=0, abseps=1e-5)
    return 1 - float(statistics.cdf(boundaries, lower_limit=np.negative(boundaries)))


def pocock_boundaries(sizes, planned):
    """The boundaries that spend 5% by the Pocock-type function, at looks at the first so many participants."""
    samples = tuple(frozenset(range(size)) for size in sizes)

    def overspending(z, earlier, allowed):
        return false_crossing(samples[: len(earlier) + 1], (*earlier, z)) - allowed

    boundaries = []
    for size in sizes:
        allowed = 0.05 * math.log1p((math.e - 1) * size / planned)
        boundaries.append(brentq(overspending, 1, 5, args=(boundaries, allowed), xtol=1e-5))
    return boundaries
