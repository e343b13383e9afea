"""How often a proximal outcome is missing in each arm, and the test that its being missing follows the treatment.

M says that an eligible row's outcome is missing, and M̄ is its mean. For each arm a but the reference, 0:

    U = Σ (1[A = a] / pₐ − 1[A = 0] / p₀) (M − M̄)      which has mean zero if the arm does not change M
    V₁ = Σ (1 / pₐ + 1 / p₀) (M − M̄)²                   its variance if no treatment changes any M
    V₂ = n × the variance of the n units' sums          its variance under any dependence within a unit

U is referred to the normal distribution by V₁, and to Student's t by V₂, and the larger p-value counts. V₁ is too small
where a treatment changes other rows' M. V₂ is too small where few outcomes are missing and one arm is rare.
"""

import numpy as np
import polars as pl
import scipy

from dcee_pipeline.estimation.selection import Selection
from dcee_pipeline.estimation.trial import Trial


def rows_due(selection: Selection, lag: int) -> np.ndarray:
    """Return the (rows,) mask of the rows that the effect is about, less those whose outcome cannot have come."""
    return selection.is_in_population & ~rows_not_due(selection.trial, lag)


def rows_not_due(trial: Trial, lag: int) -> np.ndarray:
    """Return the (rows,) mask of the rows whose outcome the study marks as not due, or is lagged beyond its log."""
    is_not_due = np.zeros(len(trial.member), dtype=bool)
    if trial.roles.not_due is not None:
        is_not_due = trial.table[trial.roles.not_due].to_numpy() > 0
    if lag:
        *_, later = trial.later_rows(lag, "lag")
        decision = trial.decisions("lag")
        log_ends = trial.by_row(np.maximum.reduceat(decision, trial.starts))
        is_not_due = np.where(later < 0, decision + lag > log_ends, is_not_due[later])
    return is_not_due


def missingness_table(selection: Selection, lag: int) -> pl.DataFrame | None:
    """Return a row for each arm: its eligible `decision_points` that are due, those `missing`, and their `share`.

    In the share a row weighs 1 / P(its arm), so that the arms stand for the same moments. `p_value` compares an arm
    with the reference. There is no table for an outcome of each participant, or without logged probabilities.
    """
    trial = selection.trial
    if selection.outcome_per_participant or trial.roles.probability is None:
        return None
    is_counted = rows_due(selection, lag) & trial.eligible
    is_missing = is_counted & np.isnan(trial.outcome)
    rows = []
    for arm, name in enumerate(trial.arms):
        is_in_arm = is_counted & trial.assigned[arm]
        weights = 1 / trial.probability_of(arm)[is_in_arm]
        share = np.average(is_missing[is_in_arm], weights=weights) if weights.size else None
        p_value = _p_value(trial, arm, is_counted, is_missing) if arm and weights.size else None
        rows.append((name, len(weights), np.count_nonzero(is_missing & is_in_arm), share, p_value))
    schema = {"arm": str, "decision_points": int, "missing": int, "share": float, "p_value": float}
    return pl.DataFrame(rows, schema=schema, orient="row")


def _p_value(trial: Trial, arm: int, is_counted: np.ndarray, is_missing: np.ndarray) -> float | None:
    """Test one arm against the reference. Return None if there is nothing to compare."""
    has_rows = trial.by_unit(trial.totals(is_counted.astype(float))) > 0
    units = np.count_nonzero(has_rows)
    mean_missing = is_missing.sum() / is_counted.sum()
    if units < 2 or mean_missing in (0, 1):
        return None
    residuals = is_counted * (is_missing - mean_missing)
    contrasts = trial.followed(arm) - trial.followed(0)
    scores = trial.by_unit(trial.totals(contrasts * residuals))[has_rows]
    score = abs(scores.sum())

    flip_variance = (1 / trial.probability_of(arm) + 1 / trial.probability_of(0)) @ residuals**2
    by_flips = 2 * scipy.special.ndtr(-score / np.sqrt(flip_variance))
    unit_variance = units * scores.var(ddof=1)
    by_units = 2 * scipy.special.stdtr(units - 1, -score / np.sqrt(unit_variance)) if unit_variance else 0.0
    return float(max(by_flips, by_units))
