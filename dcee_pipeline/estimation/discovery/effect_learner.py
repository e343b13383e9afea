"""Learns where the effect is larger: a prediction from a lasso on the terms, and a rule from a tree of depth 2."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dcee_pipeline.estimation.discovery.candidate_columns import CandidateColumn
from dcee_pipeline.estimation.discovery.moderation_scores import ModerationScores

# The z statistic that a term must reach to enter the lasso.
FEATURE_THRESHOLD = 1.0
PRODUCT_THRESHOLD = 2.8
SCREENING_SHARE = 0.7  # a term that is below this share of its threshold is not even tried
RIDGE = 0.05

RULE_FEATURES = 3  # the most that a tree chooses among
LEAST_IMPORTANCE = 1 / 3  # of such a feature, as a share of the greatest
LEAST_LEAF = 0.1  # the least share of the rows' weight in a leaf
ROOT = 0  # the number of a scikit-learn tree's first node


def fit_lasso(terms: ModerationScores, units: np.ndarray) -> np.ndarray:
    """Return the (terms,) coefficients, from the units in this mask. A term's penalty grows with its standard error."""
    from sklearn.linear_model import lars_path_gram

    penalties = terms.std_errors(units) * np.where(terms.is_feature, FEATURE_THRESHOLD, PRODUCT_THRESHOLD)
    moments = terms.scores[units].sum(axis=0) / penalties  # a term at its threshold has ±1
    # If no term is well past its threshold, lower the penalty, so that there is a prediction to judge on unseen units.
    alpha = min(1, np.abs(moments).max() / 2)
    tried = np.flatnonzero(np.abs(moments) > alpha * SCREENING_SHARE)
    coefficients = np.zeros(len(penalties))
    if tried.size:
        # The solver has one penalty for all, so each term is rescaled in place of having its own.
        scales = penalties[tried].min() / penalties[tried]
        gram = (terms.gram[np.ix_(tried, tried)] + RIDGE * np.eye(len(tried))) * np.outer(scales, scales)
        _, _, scaled_coefficients = lars_path_gram(
            moments[tried], gram, n_samples=1, alpha_min=alpha, method="lasso", return_path=False
        )
        coefficients[tried] = scaled_coefficients * scales
    return coefficients


def predict_lasso(terms: ModerationScores, coefficients: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    """Return a value for each of these rows that is higher where the effect is larger. Only its order has meaning."""
    used = np.flatnonzero(coefficients)
    predictions = np.zeros_like(terms.columns[-1][rows])
    for (left, right), coefficient in zip(terms.pairs[used], coefficients[used], strict=True):
        predictions += coefficient * terms.columns[left][rows] * terms.columns[right][rows]
    return predictions


class Leaf(NamedTuple):
    """One group of decision points in a rule's tree."""

    first: str  # its condition at the root, as SQL
    second: str | None  # and below the root, if the rule splits it again
    share: float  # of the rows' weight
    in_rule: bool


@dataclass(frozen=True)
class Rule:
    """A condition for where the effect is learned to be above its mean."""

    holds: np.ndarray  # (rows,) bool, on all rows and not only those that it was learned from
    sql: str
    leaves: list[Leaf]


def learn_rule(
    terms: ModerationScores,
    features: list[CandidateColumn],
    coefficients: np.ndarray,
    effects: np.ndarray,
    weights: np.ndarray,
    training_rows: np.ndarray,
) -> Rule:
    """Fit a tree to the signal `effects`, on the features that have the largest of the lasso's `coefficients`.

    For speed it is fitted to the means of cells, each of which is one combination of those features' bins.
    """
    from sklearn.tree import DecisionTreeRegressor

    chosen = _most_important(terms, features, coefficients)
    bin_counts = [len(feature.cuts) + 1 for feature in chosen]
    row_cells = np.ravel_multi_index([feature.bins for feature in chosen], bin_counts)
    cell_bins = np.indices(bin_counts, dtype=np.float32).reshape(len(chosen), -1).T  # (cells, chosen features)

    training_cells = row_cells[training_rows]
    cell_weights = np.bincount(training_cells, weights[training_rows], minlength=len(cell_bins))
    cell_sums = np.bincount(training_cells, (weights * effects)[training_rows], minlength=len(cell_bins))
    cell_sums -= cell_weights * cell_sums.sum() / cell_weights.sum()  # so that 0 is the mean effect
    cell_means = cell_sums / np.where(cell_weights > 0, cell_weights, 1)

    input_sets = [cell_bins]
    if len(chosen) > 1:
        # A greedy tree cannot see an interaction whose factors do nothing alone, unless it must split them in halves.
        input_sets.append(_in_halves(cell_bins[:, :2], cell_weights))
    trees = []
    cells_in_rule = []
    for inputs in input_sets:
        tree = DecisionTreeRegressor(max_depth=2, min_weight_fraction_leaf=LEAST_LEAF, random_state=0)
        tree.fit(inputs, cell_means, sample_weight=cell_weights, check_input=False)
        trees.append(tree.tree_)
        cells_in_rule.append(tree.predict(inputs, check_input=False) > 0)
    best = int(np.argmax([cell_sums @ in_rule for in_rule in cells_in_rule]))

    condition = _condition(trees[best], chosen, ROOT)
    return Rule(
        holds=cells_in_rule[best][row_cells],
        sql=str(condition).upper() if isinstance(condition, bool) else condition,
        leaves=_leaves(trees[best], chosen),
    )


def _most_important(
    terms: ModerationScores, features: list[CandidateColumn], coefficients: np.ndarray
) -> list[CandidateColumn]:
    """Return a few features, the most important first, by the summed sizes of their terms' coefficients."""
    by_column = np.bincount(terms.pairs.ravel(), weights=np.abs(coefficients).repeat(2))
    importance = by_column[:-1]  # the last column is the ones
    order = np.argsort(-importance, kind="stable")[:RULE_FEATURES]
    return [features[index] for index in order if importance[index] >= LEAST_IMPORTANCE * importance.max()]


def _in_halves(cell_bins: np.ndarray, cell_weights: np.ndarray) -> np.ndarray:
    """Merge each feature's bins into the two beside its most central cut, so that a tree can split only there."""
    halves = np.empty(cell_bins.shape, dtype=np.float32)
    for feature, bins in enumerate(cell_bins.T):
        weight_below_cuts = np.bincount(bins.astype(int), cell_weights).cumsum()[:-1]
        central_cut = np.abs(weight_below_cuts - cell_weights.sum() / 2).argmin()
        halves[:, feature] = np.where(bins > central_cut, central_cut + 1, central_cut)
    return halves


def _branches(tree: Any, features: list[CandidateColumn], node: int) -> list[tuple[str, int]]:
    """Return the SQL and the child for each side of a node's split. A leaf has none."""
    if tree.children_left[node] < 0:
        return []
    low_side, high_side = features[tree.feature[node]].cuts[int(tree.threshold[node])]
    return [(low_side, tree.children_left[node]), (high_side, tree.children_right[node])]


def _is_above_mean(tree: Any, node: int) -> bool:
    return bool(tree.value[node].item() > 0)


def _condition(tree: Any, features: list[CandidateColumn], node: int) -> str | bool:
    """Return SQL for where the rule holds under this node, or a bool if it holds everywhere or nowhere there."""
    branches = _branches(tree, features, node)
    if not branches:
        return _is_above_mean(tree, node)
    child_conditions = [_condition(tree, features, child) for _, child in branches]
    if child_conditions[0] == child_conditions[1]:
        return child_conditions[0]
    alternatives = []
    for (side, _), child_condition in zip(branches, child_conditions, strict=True):
        if child_condition is False:
            continue
        if child_condition is True:
            alternatives.append(side)
        elif True in child_conditions:  # "a OR (NOT a AND b)" is written as "a OR b"
            alternatives.append(child_condition)
        else:
            alternatives.append(f"{side} AND {child_condition}")
    if len(alternatives) == 1:
        return alternatives[0]
    return " OR ".join(f"({sql})" if " AND " in sql else sql for sql in alternatives)


def _leaves(tree: Any, features: list[CandidateColumn]) -> list[Leaf]:
    """List the tree's leaves. A second split that leaves both its sides in the rule, or both out, is not shown."""
    shares = tree.weighted_n_node_samples / tree.weighted_n_node_samples[ROOT]
    leaves = []
    for first, child in _branches(tree, features, ROOT):
        if isinstance(_condition(tree, features, child), bool):
            leaves.append(Leaf(first, None, float(shares[child]), _is_above_mean(tree, child)))
            continue
        for second, grandchild in _branches(tree, features, child):
            leaves.append(Leaf(first, second, float(shares[grandchild]), _is_above_mean(tree, grandchild)))
    return leaves
