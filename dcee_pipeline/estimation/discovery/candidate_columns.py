"""The candidate moderators as features on one scale, and as the conditions that a rule can be made of."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import scipy

from dcee_pipeline.errors import PlanError, warn
from dcee_pipeline.estimation.data_support import SparseDataError
from dcee_pipeline.estimation.formulas.formula_values import label
from dcee_pipeline.estimation.formulas.terms import read_formula
from dcee_pipeline.estimation.trial import Trial
from dcee_pipeline.messages import Message

RANK_BINS = 48  # a number is ranked in this many quantile bins
RULE_BINS = 8  # a rule may cut it at this many quantiles
MOST_LEVELS = 12


@dataclass(frozen=True)
class CandidateColumn:
    """One feature of the search: a numeric candidate, or one level of a category."""

    candidate: str
    level: str | None
    values: np.ndarray  # (rows,) as logged, or whether the row has the level; NaN where missing
    scores: np.ndarray  # (rows,) the normal scores of their ranks, with mean 0 and variance 1
    bins: np.ndarray  # (rows,) how many of the cuts each value is above; 0 where missing
    cuts: list[tuple[str, str]]  # SQL for the rows at or below each cut, and for those above


def candidate_names(text: str) -> dict[str, bool]:
    """Return the columns in a formula of candidates, each with whether the formula makes it a category."""
    is_category: dict[str, bool] = {}
    for variable in read_formula(text).variables.values():
        node = variable.node
        is_wrapped_column = node.is_call_to("factor", "as.factor", "s") and node.arguments[0].kind == "column"
        if node.kind != "column" and not is_wrapped_column:
            raise PlanError(
                f"A candidate is a column, or factor(column), so that a rule can name it. Compute {node.text} as a "
                "column first. Curvature and pairs are searched without asking."
            )
        (name,) = variable.columns
        is_category[name] = is_category.get(name, False) or node.is_call_to("factor", "as.factor")
    if not is_category:
        raise PlanError("Name at least one candidate.")
    return is_category


def candidate_features(trial: Trial, text: str) -> list[CandidateColumn]:
    """Return the features of a formula of candidates. Text, and a number with only two values, are categories."""
    features = []
    for name, is_factor in candidate_names(text).items():
        column = trial.table[name]
        the_candidate = Message("The candidate '{column}'", column=name)
        if is_factor or not column.dtype.is_numeric() or column.drop_nulls().n_unique() <= 2:
            level_features = _level_features(column)
            if not level_features:
                warn(the_candidate + " does not vary over the eligible decision points, and was left out.")
            features += level_features
        else:
            is_infinite = np.isinf(trial.numbers(name, "candidate"))
            trial.refuse(is_infinite, the_candidate + " is infinite", "Correct it.")
            features.append(_numeric_feature(column))
    if not features:
        raise SparseDataError("No candidate varies over the eligible decision points.")
    return features


def _level_features(column: pl.Series) -> list[CandidateColumn]:
    """Return an indicator for each of the commonest levels. Two levels need only one, and one level needs none."""
    counts = column.drop_nulls().alias("level").value_counts().sort("count", "level", descending=[True, False])
    if counts.height > MOST_LEVELS:
        warn(
            Message(
                "The candidate '{column}' has {count:,} levels. Only the {most} commonest are searched.",
                column=column.name,
                count=counts.height,
                most=MOST_LEVELS,
            )
        )
    levels = counts["level"].head(MOST_LEVELS).sort()
    if len(levels) <= 2:
        levels = levels[1:]
    features = []
    for level in levels:
        has_level = (column == level).cast(pl.Float64).to_numpy()
        literal = "'" + level.replace("'", "''") + "'" if isinstance(level, str) else label(level)
        feature = CandidateColumn(
            candidate=column.name,
            level=label(level),
            values=has_level,
            scores=_standardized(has_level),
            bins=(has_level == 1).astype(np.int8),
            cuts=[_cut_conditions(column, low=f"<> {literal}", high=f"= {literal}")],
        )
        features.append(feature)
    return features


def _numeric_feature(column: pl.Series) -> CandidateColumn:
    values = column.cast(pl.Float64).to_numpy()
    is_known = ~np.isnan(values)
    known = np.sort(values[is_known])

    rank_edges = _distinct_quantiles(known, RANK_BINS)
    rank_bins = np.searchsorted(rank_edges, values)
    shares = np.bincount(rank_bins[is_known], minlength=len(rank_edges) + 1) / len(known)
    mid_ranks = shares.cumsum() - shares / 2
    normal_scores = np.where(is_known, scipy.special.ndtri(mid_ranks)[rank_bins], np.nan)

    cuts = _rounded_cuts(known)
    cut_texts = [np.format_float_positional(cut + 0.0, trim="-") for cut in cuts]  # adding zero turns −0.0 into 0.0
    return CandidateColumn(
        candidate=column.name,
        level=None,
        values=values,
        scores=_standardized(normal_scores),
        bins=(np.searchsorted(cuts, values) * is_known).astype(np.int8),
        cuts=[_cut_conditions(column, low=f"<= {text}", high=f"> {text}") for text in cut_texts],
    )


def _distinct_quantiles(sorted_values: np.ndarray, bins: int) -> np.ndarray:
    """Return the lowest value in each of this many equal bins, without repeats."""
    return np.unique(sorted_values[len(sorted_values) * np.arange(bins) // bins])


def _rounded_cuts(sorted_values: np.ndarray) -> np.ndarray:
    """Return where a rule may cut. It reads better with round numbers, so they keep two digits of the least gap."""
    cuts = _distinct_quantiles(sorted_values, RULE_BINS)
    least_gap = np.diff(np.unique([*cuts, sorted_values[-1]])).min()
    decimals = 1 - int(np.floor(np.log10(least_gap)))
    return np.unique(np.round(cuts, decimals))


def _standardized(values: np.ndarray) -> np.ndarray:
    """Return the values with mean 0 and variance 1. A missing one becomes the mean."""
    centred = np.nan_to_num(values - np.nanmean(values))
    return centred / centred.std()


def _cut_conditions(column: pl.Series, low: str, high: str) -> tuple[str, str]:
    """Return SQL for each side of a cut, from comparisons such as "<= 3". A missing value is on the low side."""
    name = '"' + column.name.replace('"', '""') + '"'
    low_side = f"({name} {low} OR {name} IS NULL)" if column.has_nulls() else f"{name} {low}"
    return low_side, f"{name} {high}"
