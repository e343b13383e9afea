"""The step that describes one analysis's selection of rows: `flow`, `allocation`, `arm_means` and `balance`.

In an arm's means, a decision point weighs 1 / P(its arm), so that the arms stand for the same moments however the
probability varied. Pooled rows are not weighted, because the weights would tell something of the arms.
"""

from dataclasses import dataclass

import polars as pl

from dcee_pipeline.describing.baseline_table import MOST_LEVELS
from dcee_pipeline.describing.flow_table import INELIGIBLE, OUTCOME_MISSING, REASON, analysis_flow, failed_rules
from dcee_pipeline.estimation.formulas.terms import read_formula
from dcee_pipeline.store.cache import Draft, Entry
from dcee_pipeline.store.table_schemas import conformed
from dcee_pipeline.study.blinded_view import hides_outcome, is_hidden
from dcee_pipeline.study.components import MAIN
from dcee_pipeline.study.plan import ARM, Study

OUTCOME = "__outcome"  # the column of the value that the estimator pairs with each decision point
_ASSIGNED = "__arm"
_WEIGHT = "__weight"


@dataclass(frozen=True, kw_only=True)
class Described:
    """What the description needs of the plan."""

    pools_arms: bool  # the outcome is a participant's, who is in every arm or counts in several regimes
    arms: dict[str, str]  # with several arms, the column of each one's probability
    variables: list[str]  # of the moderators and controls
    rules: list[str]
    blinded: bool
    hides_outcome: bool

    @classmethod
    def of(cls, study: Study, name: str) -> "Described":
        analysis = study.analyses[name]
        component = study.component_of(name)
        log = component.log
        view = study.view_of(name)
        named = {*read_formula(analysis.moderators).columns, *read_formula(analysis.controls).columns}
        columns = study.analysed_columns(name)
        used = {columns[variable] if variable == MAIN else variable for variable in named}
        has_parallel_arms = component.form == "once" and component.name not in analysis.across
        return cls(
            pools_arms=study.is_distal(name) and not has_parallel_arms,
            arms={} if analysis.pool_arms else dict(zip(log.arms, log.probabilities, strict=False)),
            variables=[variable for variable in sorted(used - {"participant"}) if not is_hidden(view, [variable])],
            rules=list(view.eligibility),
            blinded=study.blinded,
            hides_outcome=hides_outcome(study if study.is_distal(name) else view, analysis.outcome),
        )

    @property
    def shown_arms(self) -> list[str]:
        return [] if self.blinded else list(self.arms) or ["0", "1"]


def describe_analysis(draft: Draft, plan: Described, decision_points: Entry, selection: Entry, enrolled: int) -> None:
    """Saves the four tables. `selection` has a row for each decision point, with its REASON and OUTCOME."""
    wanted = {"participant", "treatment", "probability", "eligible", "failed_rule", ARM}
    points = decision_points.table("rows", {*wanted, *plan.variables, *plan.arms.values()})
    points = _with_arms(points, plan.arms).with_columns(selection.table("selection"))

    # A filter copies its columns, and a log may be very long, so each keeps only those that it needs.
    is_analysed = points[REASON].is_null()
    is_randomized = is_analysed & (points["eligible"] == 1)
    if plan.pools_arms:
        analysed_rows = is_analysed.arg_true()
        first_rows = analysed_rows.filter(points["participant"].gather(analysed_rows).is_first_distinct())
        means = _moments(points[first_rows], pl.col(OUTCOME), arms=[]).with_columns(decision_points=len(analysed_rows))
    else:
        outcomes = points.select(_ASSIGNED, _WEIGHT, OUTCOME).filter(is_randomized)
        means = _moments(outcomes, pl.col(OUTCOME), plan.shown_arms)
    if plan.hides_outcome:
        means = means.with_columns(mean=pl.lit(None, pl.Float64), sd=pl.lit(None, pl.Float64))
    draft.save(
        flow=analysis_flow(points, enrolled),
        allocation=_allocation(points, plan),
        arm_means=means,
        balance=_balance(points.select(_ASSIGNED, _WEIGHT, *plan.variables).filter(is_randomized), plan),
    )


def _with_arms(points: pl.DataFrame, arms: dict[str, str]) -> pl.DataFrame:
    """The points with the name of the arm that each was assigned, and its weight."""
    if arms:
        arm = pl.col(ARM).cast(pl.String).cast(pl.Categorical)
        probability = pl.coalesce(pl.when(arm == name).then(pl.col(column)) for name, column in arms.items())
    else:
        arm = pl.lit(pl.Series(["0", "1"], dtype=pl.Categorical)).gather(pl.col("treatment"))
        probability = pl.when(treatment=1).then("probability").otherwise(1 - pl.col("probability"))
    # Where no probability was logged, the points weigh the same.
    return points.with_columns(arm.alias(_ASSIGNED), (1 / probability).fill_null(1).alias(_WEIGHT))


def _allocation(points: pl.DataFrame, plan: Described) -> pl.DataFrame:
    """Splits the analysis's points by the rule that made them ineligible, or else by their arm.

    It also counts those that are left out only for being ineligible, or for lacking a proximal outcome.
    """
    reasons = points[REASON].drop_nulls().unique().cast(pl.String)
    still_counted = [reason for reason in reasons if reason == OUTCOME_MISSING or reason.startswith(INELIGIBLE)]
    is_counted = points[REASON].is_null() | points[REASON].is_in(still_counted)
    counted = points.select("eligible", "failed_rule", _ASSIGNED, is_observed=pl.col(OUTCOME).is_not_null())
    counted = counted.filter(is_counted)

    def count(belongs: pl.Expr, rule: str | None = None, arm: str | None = None) -> pl.DataFrame:
        return counted.select(
            rule=pl.lit(rule, pl.String),
            arm=pl.lit(arm, pl.String),
            decision_points=belongs.sum(),
            observed=(belongs & pl.col("is_observed")).sum(),
        )

    is_eligible = pl.col("eligible") == 1
    rules = failed_rules(counted["failed_rule"], plan.rules)
    rows = [count(pl.col("failed_rule") == rule, rule=rule) for rule in rules]
    rows += [count(is_eligible & (pl.col(_ASSIGNED) == arm), arm=arm) for arm in plan.shown_arms]
    if plan.blinded:
        rows.append(count(is_eligible))
    return pl.concat(rows)


def _moments(points: pl.DataFrame, value: pl.Expr, arms: list[str]) -> pl.DataFrame:
    """The `arm`, `decision_points`, `mean` and `sd` of a value: a row for each arm, or with no arms a pooled one."""
    x = pl.col("value")
    rows = points.select(_ASSIGNED, _WEIGHT, value=value.cast(pl.Float64)).filter(x.is_finite())
    weight = pl.col(_WEIGHT) if arms else x.is_not_null().cast(pl.Float64)
    mean = (weight * x).sum() / weight.sum()
    divisor = weight.sum() - (weight**2).sum() / weight.sum()  # n - 1, with equal weights
    variance = (weight * (x - mean) ** 2).sum() / divisor
    summary = {
        "decision_points": pl.len(),
        "mean": mean.fill_nan(None),
        "sd": pl.when(pl.len() > 1).then(variance**0.5),
    }
    if not arms:
        return rows.select(arm=pl.lit(None, pl.String), **summary)
    return pl.concat(rows.filter(pl.col(_ASSIGNED) == arm).select(arm=pl.lit(arm), **summary) for arm in arms)


def _balance(points: pl.DataFrame, plan: Described) -> pl.DataFrame:
    """Each variable's mean in each arm. Its difference from the first is divided by the root of their mean variance."""
    mean = pl.col("mean")
    sd = pl.col("sd")
    difference = (mean - mean.first()) / ((sd**2 + sd.first() ** 2) / 2).sqrt()
    is_compared = pl.int_range(pl.len()) > 0
    standardized = pl.when(is_compared, difference.is_finite()).then(difference)
    parts = []
    for variable in plan.variables:
        for name, value in _as_numbers(points[variable]).items():
            moments = _moments(points, value, plan.shown_arms)
            parts.append(moments.with_columns(variable=pl.lit(name), standardized_difference=standardized))
    return conformed("balance", *parts)


def _as_numbers(column: pl.Series) -> dict[str, pl.Expr]:
    """What to average, by name. A category gives a share for each of its commonest levels, and a time gives nothing."""
    values = pl.col(column.name)
    if column.dtype.is_numeric() or column.dtype == pl.Boolean:
        return {column.name: values}
    if column.dtype != pl.String:
        return {}
    counts = column.drop_nulls().rename("level").value_counts().sort("count", "level", descending=[True, False])
    return {f"{column.name}[{level}]": values == level for level in sorted(counts["level"].head(MOST_LEVELS))}
