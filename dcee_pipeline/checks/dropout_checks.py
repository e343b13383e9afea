"""Compares the participants who have an outcome with those who finished without one."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
import scipy

from dcee_pipeline.checks.catalogue import Faults, declare
from dcee_pipeline.estimation.formulas.formula_values import Category, column_values
from dcee_pipeline.estimation.inference.leaving_test import leaving_follows_treatment
from dcee_pipeline.estimation.learners.attendance import Attendance
from dcee_pipeline.estimation.options import EffectOptions
from dcee_pipeline.estimation.trial import Roles, Trial
from dcee_pipeline.estimation.trial_reading import read_trial
from dcee_pipeline.messages import Message

DROPOUT_ALPHA = 0.05
MOST_LEVELS = 12


class DropoutComparison(NamedTuple):
    """A variable's means among those with and without an outcome, and the test that they differ."""

    mean_observed: float | None
    mean_missing: float | None
    p_value: float | None


def dropout_table(data: pl.DataFrame, outcome: str | Roles, baseline: Sequence[str] = ()) -> pl.DataFrame:
    """Compare participants with and without an outcome: variable, mean_observed, mean_missing, difference, p_value.

    The first row, "treatment", compares the treatment rate in excess of its probability. A baseline variable is read
    at each participant's first decision point; a category gets a row for each level. No effect is computed. Those whose
    outcome is not yet due are left out.
    """
    trial = read_trial(data, Roles.of(outcome), EffectOptions(), outcome_per_participant=True, also=tuple(baseline))
    if trial.roles.due is not None:
        trial.require_outcomes()
        follow_up = Attendance.of(trial)
        trial = trial.keep(trial.by_row(follow_up.due > follow_up.steps))
    comparisons = {"treatment": compare_treatment(trial)}
    for name in baseline:
        comparisons |= _compare_baseline(trial, name)
    schema = {"variable": str, "mean_observed": float, "mean_missing": float, "p_value": float}
    rows = [(variable, *comparison) for variable, comparison in comparisons.items()]
    table = pl.DataFrame(rows, schema=schema, orient="row")
    difference = table["mean_missing"] - table["mean_observed"]
    return table.insert_column(3, difference.alias("difference"))


def compare_treatment(trial: Trial) -> DropoutComparison:
    """Return the mean of A − p with and without an outcome, and the test that dropout follows treatment.

    Raw treatment rates would not do: they differ whenever the probability depends on something that predicts dropout.
    """
    if trial.roles.probability is None:
        return DropoutComparison(None, None, None)
    excess_treatments = trial.totals(trial.flips.sum(axis=0))
    eligible_points = trial.totals(trial.eligible.astype(float))

    def mean_excess(group: np.ndarray) -> float | None:
        if not eligible_points[group].any():
            return None
        return float(excess_treatments[group].sum() / eligible_points[group].sum())

    return DropoutComparison(
        mean_observed=mean_excess(trial.has_outcome),
        mean_missing=mean_excess(~trial.has_outcome),
        p_value=leaving_follows_treatment(trial, ~trial.has_outcome),
    )


def leaving_p_value(points: pl.DataFrame, leavers: Iterable[str]) -> float | None:
    """Test that being among `leavers`, such as those who withdrew, follows treatment.

    `points` has the standard columns of the decision points.
    """
    if points.is_empty() or not points["probability"].count():
        return None
    table = points.select("participant", "decision", "treatment", "probability", "eligible", outcome=pl.lit(0.0))
    trial = read_trial(table, Roles("outcome"), EffectOptions(), outcome_per_participant=True)
    return leaving_follows_treatment(trial, trial.ids.is_in(list(leavers)).to_numpy())


def _compare_baseline(trial: Trial, name: str) -> dict[str, DropoutComparison]:
    """Compare a number's means, or the shares of each of a category's commonest levels."""
    first_values = trial.table[name].gather(trial.starts)
    if first_values.dtype.is_temporal():
        first_values = first_values.to_physical()
    values = column_values(first_values)
    if not isinstance(values, Category):
        return {name: _compare_means(values, trial.has_outcome)}
    level_counts = np.bincount(values.codes + 1)[1:]  # a missing value has the code −1
    commonest = np.argsort(-level_counts, kind="stable")[:MOST_LEVELS]
    comparisons = {}
    for code in sorted(commonest):
        has_level = np.where(values.codes < 0, np.nan, values.codes == code)
        comparisons[f"{name}[{values.levels[code]}]"] = _compare_means(has_level, trial.has_outcome)
    return comparisons


def _compare_means(values: np.ndarray, has_outcome: np.ndarray) -> DropoutComparison:
    """Use the pooled two-sample t test, which unlike Welch's holds its level when one group has only a few members."""
    is_known = np.isfinite(values)
    observed = values[has_outcome & is_known]
    missing = values[~has_outcome & is_known]
    mean_observed = float(observed.mean()) if len(observed) else None
    mean_missing = float(missing.mean()) if len(missing) else None
    df = len(observed) + len(missing) - 2
    if mean_observed is None or mean_missing is None or df < 1 or np.ptp(values[is_known]) == 0:
        return DropoutComparison(mean_observed, mean_missing, None)
    pooled_variance = (observed.var() * len(observed) + missing.var() * len(missing)) / df
    variance = pooled_variance * (1 / len(observed) + 1 / len(missing))
    statistic = abs(mean_observed - mean_missing) / np.sqrt(variance) if variance else np.inf
    return DropoutComparison(mean_observed, mean_missing, float(2 * scipy.special.stdtr(df, -statistic)))


@declare(
    name="dropout_unrelated",
    stage="outcome",
    description="Having no outcome is unrelated to treatment.",
    remedy=(
        "Leaving these participants out may bias the effect. See first how much it could matter, with 'sensitivity: "
        "true' in an analysis that has neither 'missing_outcome: impute' nor 'received'. For a distal effect, "
        "'missing_outcome: sequential' uses the logs of those who left."
    ),
    can_unblind=True,
)
def dropout_check(outcome: str, comparison: pl.DataFrame | None, missing: int) -> Faults:
    """Judge the first row of a `dropout_table`, if there is one. `missing` participants lack the outcome."""
    p_value = None if comparison is None else comparison["p_value"][0]
    if p_value is None or not p_value < DROPOUT_ALPHA:
        return Faults(0, subject=outcome)
    template = "Whether participants have the outcome '{outcome}' is related to their treatment (p = {p_value:.2g})."
    return Faults(missing, Message(template, outcome=outcome, p_value=p_value), subject=outcome)
