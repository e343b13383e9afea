"""Each unit's score for each way in which the effect could vary, and the test that none does.

A term is a feature, its square, or the product of two. With ψ for the signal and w for a row's weight, its score is
Σₜ w · term · (ψ − ψ̄), which has mean zero if the effect is constant. Flipping the signs of whole units' scores then
gives any statistic its null distribution.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np
import scipy

from dcee_pipeline.estimation.discovery.candidate_columns import CandidateColumn
from dcee_pipeline.estimation.trial import Trial

MOST_PAIRED = 40  # only this many features, the first, enter products
GRAM_ROWS = 20_000  # the terms' covariances come from a sample of this many rows
FLIPS = 4_000
FLIP_BATCHES = 8
# The test combines three statistics, which share its level in these proportions.
LARGEST_FEATURE, ALL_FEATURES, LARGEST_PRODUCT = range(3)
SHARES = np.array([0.74, 0.15, 0.11])


class SignFlipTest(NamedTuple):
    """The test that the effect varies with no term."""

    p_value: float
    statistics: np.ndarray  # (terms,) each one's z statistic
    term_p_values: np.ndarray  # (terms,) each allows for the whole search


@dataclass(frozen=True)
class ModerationScores:
    """The terms of a search, and their scores. Each `units` is a mask of those to use."""

    columns: np.ndarray  # (features + 1, rows): their normal scores, and then ones
    pairs: np.ndarray  # (terms, 2): each is the product of these columns. The features alone come first.
    scores: np.ndarray  # (units, terms)
    gram: np.ndarray  # (terms, terms) the covariances, which involve no outcome

    @classmethod
    def of(
        cls, trial: Trial, features: list[CandidateColumn], effects: np.ndarray, weights: np.ndarray
    ) -> "ModerationScores":
        """Compute the scores, from the signal `effects` and the `weights`, which are both (rows,)."""
        row_count = len(effects)
        residuals = weights * (effects - np.average(effects, weights=weights))
        columns = np.array([*(feature.scores for feature in features), np.ones(row_count)])
        pairs = _term_pairs(features)
        left, right = pairs.T

        scores = np.empty((len(trial.starts), len(pairs)))
        for participant, (start, end) in enumerate(pairwise([*trial.starts.tolist(), row_count])):
            own_columns = columns[:, start:end]
            products = own_columns * residuals[start:end] @ own_columns.T
            scores[participant] = products[left, right]
        # This centres the terms, without building them for every row.
        term_means = (columns * weights @ columns.T)[left, right] / weights.sum()
        scores -= np.outer(trial.totals(residuals), term_means)

        sample = np.random.default_rng(0).permutation(row_count)[:GRAM_ROWS]
        sampled_columns = columns[:, sample]
        gram = np.cov(sampled_columns[left] * sampled_columns[right], aweights=weights[sample])
        return cls(columns, pairs, scores=trial.by_unit(scores), gram=np.atleast_2d(gram))

    @property
    def feature_count(self) -> int:
        return len(self.columns) - 1

    @property
    def is_feature(self) -> np.ndarray:
        """Whether each term is a feature alone, and not a product."""
        return np.arange(len(self.pairs)) < self.feature_count

    def std_errors(self, units: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the standard error of each term's summed score. It is infinite if the term's scores are all zero."""
        std_errors = np.linalg.norm(self.scores[units], axis=0)
        return np.where(std_errors > 1e-10 * std_errors.max(), std_errors, np.inf)

    def test(self, seed: int) -> SignFlipTest:
        """Test by the smallest of the three statistics' p-values, each divided by its share of the level."""
        standardized = self.scores / self.std_errors()
        unit_count = len(standardized)
        # Centring ψ took one degree of freedom, which the flips do not.
        observed = standardized.sum(axis=0) * np.sqrt(1 - 1 / unit_count)

        random = np.random.default_rng(seed)
        batches = [self._three_statistics(observed[None])]
        for _ in range(FLIP_BATCHES):
            signs = 2.0 * random.integers(2, size=(FLIPS // FLIP_BATCHES, unit_count), dtype=np.int8) - 1
            batches.append(self._three_statistics(signs @ standardized))
        draws = np.hstack(batches)  # (3, 1 + flips), with the observed data first
        sorted_draws = np.sort(draws, axis=1)

        def weighted_tail(statistic: int, values: np.ndarray) -> np.ndarray:
            """Count the draws that reach each value, but for rounding, and divide by the statistic's share."""
            smaller_count = np.searchsorted(sorted_draws[statistic], values * (1 - 1e-12))
            return (FLIPS + 1 - smaller_count) / SHARES[statistic]

        least_tails = np.min([weighted_tail(statistic, values) for statistic, values in enumerate(draws)], axis=0)
        sorted_least_tails = np.sort(least_tails)

        def p_value_of(tails: np.ndarray) -> np.ndarray:
            return np.searchsorted(sorted_least_tails, tails, side="right") / len(least_tails)

        feature_tails = weighted_tail(LARGEST_FEATURE, observed[self.is_feature] ** 2)
        product_tails = weighted_tail(LARGEST_PRODUCT, observed[~self.is_feature] ** 2)
        return SignFlipTest(
            p_value=float(p_value_of(least_tails[0])),
            statistics=observed,
            term_p_values=p_value_of(np.concatenate([feature_tails, product_tails])),
        )

    def _three_statistics(self, z: np.ndarray) -> np.ndarray:
        """Take the terms' (draws, terms) z statistics to the test's (3, draws) statistics."""
        of_features, of_products = np.split(z**2, [self.feature_count], axis=1)
        return np.array([of_features.max(axis=1), of_features.sum(axis=1), of_products.max(axis=1, initial=0)])

    def strengths(self, statistics: np.ndarray) -> np.ndarray:
        """Return −log of each term's Bonferroni p-value. Unlike the flips' p-values, the smallest do not tie."""
        feature_factor = self.is_feature.sum() / SHARES[LARGEST_FEATURE]
        product_factor = (~self.is_feature).sum() / SHARES[LARGEST_PRODUCT]
        bonferroni_factors = np.where(self.is_feature, feature_factor, product_factor)
        return -scipy.special.log_ndtr(-np.abs(statistics)) - np.log(bonferroni_factors)


def _term_pairs(features: list[CandidateColumn]) -> np.ndarray:
    """Return the two columns of each term. A feature alone is its product with the column of ones."""
    ones = len(features)
    pairs = [(index, ones) for index in range(len(features))]
    for first, second in combinations_with_replacement(range(min(len(features), MOST_PAIRED)), 2):
        # A product of two levels of one category says nothing that they do not say alone.
        is_level = features[first].level is not None
        if not (is_level and features[first].candidate == features[second].candidate):
            pairs.append((first, second))
    return np.array(pairs)
