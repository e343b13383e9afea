"""The steps that choose an analysis's rows, and say why each of the other decision points is left out.

`find_scope` applies the plan and the calendar. `select_rows` makes the estimator's table from what is in scope.
`record_selection` adds the estimator's own reasons, and every count and description of the analysis comes from it.
They are separate steps because a fit depends on its table alone, so a change to rows outside it refits nothing.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import polars as pl

from dcee_pipeline.checks.analysis_checks import decisions_precede_outcome, fills_have_samples, ranges_from_start
from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.describing.analysis_description import OUTCOME
from dcee_pipeline.describing.flow_table import INELIGIBLE, OUTCOME_MISSING, REASON, failed_rules
from dcee_pipeline.estimation.analysis import analysis_of
from dcee_pipeline.estimation.draws import Draw
from dcee_pipeline.estimation.options import EffectOptions
from dcee_pipeline.estimation.selection import Reason
from dcee_pipeline.estimation.trial import Roles
from dcee_pipeline.features.decision_points import Checked
from dcee_pipeline.features.due_decisions import DUE, LOG_COLUMNS, Calendar, with_due, without_trailing_gaps
from dcee_pipeline.features.latest_draws import ComponentDraws, latest_rows
from dcee_pipeline.features.open_outcomes import OVERLAP, with_overlap
from dcee_pipeline.features.outcome_timing import NOT_DUE, OutcomeTiming
from dcee_pipeline.features.outcomes import within
from dcee_pipeline.features.row_expressions import compare_with_duckdb, evaluate
from dcee_pipeline.features.standing import is_among
from dcee_pipeline.ingest.lookups import looked_up, with_coded_ids
from dcee_pipeline.internal_columns import FILE
from dcee_pipeline.parallel import map_in_threads
from dcee_pipeline.store.cache import Draft, Entry
from dcee_pipeline.study.analysis_keys import BaseAnalysis
from dcee_pipeline.study.components import MAIN, MAIN_DRAW, Component
from dcee_pipeline.study.expressions import columns_in
from dcee_pipeline.study.late_columns import Reach
from dcee_pipeline.study.plan import ARM
from dcee_pipeline.study.source_keys import DecisionSource
from dcee_pipeline.study.value_types import counts_from_end
from dcee_pipeline.study.variable_keys import BaseOutcome, ColumnOutcome, SummaryOutcome

MODEL_COLUMNS = ("participant", "decision", "treatment", "probability", "eligible")
_ANALYSED = "is analysed"
_ARM_NUMBER = "arm number"
_OWN_TREATMENT = "own treatment"
_BEFORE, _DURING, _AFTER = range(3)

# Reasons for leaving a decision point out, as the flow names them.
OUTSIDE_DAYS = "outside the analysed days"
OUTSIDE_DECISIONS = "outside the analysed decision points"
CONDITION_NOT_MET = "condition not met"
WITHDRAWN = "withdrawn"
PENDING = "still in follow-up"
LOST = "lost to follow-up"
AFTER_LEAVING = "not logged, after leaving"
NO_WEIGHT = "given no weight"
_NOT_ASKED_FOR = (OUTSIDE_DAYS, OUTSIDE_DECISIONS, CONDITION_NOT_MET)
_SCOPE_REASONS = (*_NOT_ASKED_FOR, PENDING, AFTER_LEAVING)


@dataclass(frozen=True, kw_only=True)
class AnalysisRows:
    """The record of an estimator's table."""

    roles: Roles
    participants: int  # these two count the rows in scope that have the outcome
    decision_points: int
    checks: list[Check]
    selects_nothing: bool = False  # the log has rows, and the analysis's range or `where` leaves none


@dataclass(frozen=True)
class SampleSize:
    """What an analysis rests on, or would rest on if it were estimated now."""

    participants: int  # those analysed
    decision_points: int  # as the `analyses` table counts them: a fit may also hold points that have no weight


def find_scope(
    draft: Draft, name: str, analysis: BaseAnalysis, decision_points: Entry, outcomes: Entry | None
) -> Checked:
    """Saves `scope`, with a row for each decision point. `outcomes` is given for an outcome of each participant.

    REASON is null where the point is in scope. `is_read` is whether the estimator's table has it: that also holds the
    points that those in scope look ahead to.
    """
    expressions = analysis.estimator.expressions(analysis)
    used = [column for sql in (analysis.where, *expressions.values()) if sql for column in columns_in(sql)]
    points = _inputs_of_sql(analysis, decision_points, used)
    is_in_range = points.with_columns(is_in=within(analysis.days, analysis.decisions))["is_in"].fill_null(False)
    conditions = {OUTSIDE_DAYS if analysis.days else OUTSIDE_DECISIONS: ~is_in_range}
    is_asked_for = is_in_range
    checks = []
    if analysis.where:
        place = f"analyses.{name}.where"
        is_met = evaluate(analysis.where, points, place, as_condition=True).fill_null(False)
        checks += compare_with_duckdb(analysis.where, points.filter(is_in_range), place, as_condition=True)
        conditions[CONDITION_NOT_MET] = ~is_met
        is_asked_for = is_in_range & is_met
    for key, sql in expressions.items():
        checks += compare_with_duckdb(sql, points.filter(is_asked_for), f"analyses.{name}.{key}")
    is_read = _is_within_reach(points, is_asked_for, analysis.reach) if analysis.reach else is_asked_for

    if outcomes is not None:
        outcome = outcomes.table("outcomes").filter(outcome=analysis.outcome)
        if analysis.method.missing.uses_unfinished:
            conditions[AFTER_LEAVING] = _is_after_leaving(decision_points, outcome)
            is_read = is_read & ~conditions[AFTER_LEAVING]
        else:
            has_finished = outcome["status"] != "pending"
            conditions[PENDING] = ~looked_up(points["participant"], outcome["participant"], has_finished, False)
            is_read = is_read & ~conditions[PENDING]

    reason = _first_that_holds({step: pl.col(step) for step in conditions}, _SCOPE_REASONS)
    draft.save(scope=pl.DataFrame(conditions).select(reason, is_read=is_read))
    return Checked(checks)


def _inputs_of_sql(analysis: BaseAnalysis, decision_points: Entry, used: Collection[str]) -> pl.DataFrame:
    """The columns for an analysis's SQL. Whatever its component, `treatment` there is the main one's latest draw."""
    points = decision_points.table("rows", {"participant", "decision", "day", *used})
    if analysis.component == MAIN or MAIN not in used:
        return points
    return points.with_columns(decision_points.table("rows", [MAIN_DRAW]).to_series().alias(MAIN))


def _is_within_reach(points: pl.DataFrame, is_asked_for: pl.Series, reach: int) -> pl.Series:
    """Whether each point is one that the analysis asks for, or one that those look ahead to."""
    latest_asked_for = pl.when("is_asked_for").then("decision").forward_fill().over("participant")
    is_near = (pl.col("decision") - latest_asked_for <= reach).fill_null(False)
    return points.with_columns(is_asked_for=is_asked_for).select(is_near).to_series()


def _is_after_leaving(decision_points: Entry, outcome: pl.DataFrame) -> pl.Series:
    """Whether each point only fills a gap after the end of the log of someone who has no outcome."""
    log = decision_points.table("rows", ["participant", "decision", FILE])
    values = looked_up(log["participant"], outcome["participant"], outcome["value"])
    rows = log.select("participant", "decision", value=values).with_row_index()
    kept = without_trailing_gaps(rows, "value", log)
    return pl.repeat(True, log.height, eager=True).scatter(kept["index"], False)


def select_rows(
    draft: Draft,
    *,
    name: str,
    analysis: BaseAnalysis,
    definition: BaseOutcome,
    column_names: dict[str, str],
    decision_points: Entry,
    scope: Entry,
    outcomes: Entry | str,
    sensor: Entry | None,
    calendar: Calendar | None,
    open_for: Reach | None,
    outcome_timing: OutcomeTiming | None,
    earlier: list[str],
    awaited: list[str],
    component: Component,
    across: list[ComponentDraws],
    main_points: Entry,
) -> AnalysisRows:
    """Saves `rows`: just what the estimator reads, so that no other change refits the analysis.

    `column_names` comes from `Study.analysed_columns`. `outcomes` holds each participant's outcome, or names the column
    of the decision points that has theirs. `sensor` is the summary that a proximal outcome is from. `calendar` is for a
    sequential analysis, and `open_for`, from `outcome_reach`, for one that adjusts for earlier outcomes. `across` has
    the draws of the components that the analysis lists, and `main_points` are the main component's decision points.
    `outcome_timing` is that of a proximal outcome, and `earlier` is the field of `Roles`.
    `awaited` are the participants whose latest proximal outcomes do not count as due, so that they are not imputed.
    """
    reasons, is_read = scope.table("scope")
    is_asked_for = ~reasons.is_in(_NOT_ASKED_FOR).fill_null(False)
    timing = _against_outcome(definition, component, decision_points, main_points).filter(is_asked_for)
    during = int((timing == _DURING).sum())
    after = int((timing == _AFTER).sum())
    timing_check = decisions_precede_outcome(name, analysis.outcome, during, after, timing.len())

    columns, roles = _columns_and_roles(analysis, column_names, component.log)
    roles["earlier"] = earlier
    roles["across"] = []
    for other in across:
        if other.component.name == component.name:
            roles["across"].append(_own_draw(component.name, roles))
            continue
        draw, draw_columns = other.for_estimator(decision_points, is_distal=isinstance(outcomes, Entry))
        roles["across"].append(draw)
        columns |= draw_columns
    if analysis.reach:
        roles["analysed"] = _ANALYSED
        columns[_ANALYSED] = pl.lit(is_asked_for)
    for key, sql in analysis.estimator.expressions(analysis).items():
        inputs = _inputs_of_sql(analysis, decision_points, columns_in(sql))
        columns[key] = pl.lit(evaluate(sql, inputs, f"analyses.{name}.{key}"))
    if isinstance(outcomes, str):
        columns[analysis.outcome] = pl.col(outcomes).cast(pl.Float64)

    def read_column(column: pl.Expr) -> pl.Series:
        return decision_points.table("rows", column.meta.root_names()).select(column).to_series().filter(is_read)

    # Column by column, so that a long log is never held twice.
    named_columns = [column.alias(key) for key, column in columns.items()]
    rows = pl.DataFrame(list(map_in_threads(read_column, named_columns)))
    outcome = analysis.outcome
    if isinstance(outcomes, Entry):
        rows, outcome = with_outcome(rows, outcomes.table("outcomes"), outcome, pending_too=True)
    if outcome_timing is not None and rows[outcome].has_nulls():
        is_beyond = outcome_timing.is_beyond_the_data(decision_points, sensor).filter(is_read)
        if awaited:
            is_beyond = is_beyond | rows.select(may_yet_arrive(outcome, awaited)).to_series()
        rows = rows.with_columns((is_beyond & rows[outcome].is_null()).cast(pl.Int8).alias(NOT_DUE))
        roles["not_due"] = NOT_DUE
    if calendar is not None:
        rows = with_due(rows, outcome, decision_points.table("rows", LOG_COLUMNS), calendar)
        roles["due"] = DUE
    if open_for is not None:
        rows = with_overlap(rows, decision_points.table("rows", LOG_COLUMNS), open_for)
        roles["overlap"] = OVERLAP
    draft.save(rows=with_coded_ids(rows))

    column_roles = Roles(outcome, **roles)
    observed = _with_an_outcome(rows, column_roles)
    filled = _count_filled(sensor, analysis.outcome, is_asked_for)
    return AnalysisRows(
        roles=column_roles,
        participants=observed.n_unique(),
        decision_points=observed.len(),
        checks=[
            timing_check,
            ranges_from_start(name, analysis, definition),
            fills_have_samples(name, analysis.outcome, filled, observed.len()),
        ],
        selects_nothing=is_asked_for.len() > 0 and not is_asked_for.any(),
    )


def may_yet_arrive(outcome: str, pending: list[str]) -> pl.Expr:
    """Whether a row follows the last proximal outcome of a participant in follow-up, whose device may yet send it."""
    decision = pl.col("decision")
    last_observed = decision.filter(pl.col(outcome).is_not_null()).max().over("participant").fill_null(0)
    return is_among(pending) & (decision > last_observed)


def select_finished(draft: Draft, rows: Entry[AnalysisRows], pending: list[str]) -> AnalysisRows:
    """Saves the `rows` of an analysis without its pending participants, for a formal look."""
    roles = rows.record.roles
    finished = rows.table("rows").filter(~is_among(pending))
    observed = _with_an_outcome(finished, roles)
    draft.save(rows=with_coded_ids(finished))
    return AnalysisRows(roles=roles, participants=observed.n_unique(), decision_points=observed.len(), checks=[])


def record_selection(
    draft: Draft,
    *,
    options: EffectOptions,
    is_distal: bool,
    rules: list[str],
    decision_points: Entry,
    scope: Entry,
    rows: Entry[AnalysisRows],
    unfinished: list[str],
    withdrawn: list[str],
) -> SampleSize:
    """Saves `selection`: for each decision point its REASON, null if it is analysed, and the OUTCOME that it is given.

    `unfinished` are the participants whom a look has taken out of `rows`. `rules` are the plan's rules of eligibility.
    """
    points = decision_points.table("rows", ["participant", "failed_rule"])
    scope_reasons, is_read = scope.table("scope")
    is_unfinished = _belongs_to(points, unfinished)
    is_read = is_read & ~is_unfinished
    by_estimator = analysis_of(options).reasons_and_outcomes(rows.table("rows"), rows.record.roles)
    size = _sample_size(by_estimator.with_columns(points["participant"].filter(is_read)), is_distal)
    if not is_read.all():
        positions = pl.select(pl.when(is_read).then(is_read.cum_sum() - 1)).to_series()
        by_estimator = by_estimator.select(pl.all().gather(positions))
    facts = points.with_columns(
        by_estimator,
        scope=scope_reasons,
        is_unfinished=is_unfinished,
        has_withdrawn=_belongs_to(points, withdrawn),
    )
    conditions = _conditions_of_steps(is_distal, failed_rules(points["failed_rule"], rules))
    # A lazy query streams, so the conditions are never held for a whole long log.
    selection = facts.lazy().select(_first_that_holds(conditions), pl.col("outcome").alias(OUTCOME)).collect()
    draft.save(selection=selection)
    return size


def _sample_size(rows: pl.DataFrame, is_distal: bool) -> SampleSize:
    """Counts the estimator's table as a fit would, from each row's `participant`, `reason` and `outcome`."""
    reason = pl.col("reason")
    analysed = rows["participant"].filter(rows["reason"] == Reason.ANALYSED).unique()
    is_held = (reason == Reason.INELIGIBLE) & pl.col("outcome").is_not_null()
    if not is_distal:
        is_held &= pl.col("participant").is_in(analysed.implode())
    is_in_fit = reason.is_in([Reason.ANALYSED, Reason.NO_WEIGHT]) | is_held
    return SampleSize(participants=len(analysed), decision_points=rows.select(is_in_fit.sum()).item())


def _conditions_of_steps(is_distal: bool, rules: list[str]) -> dict[str, pl.Expr]:
    """When each step of the flow leaves a point out, in the flow's order.

    The conditions read the pipeline's reason in `scope`, and the estimator's in `reason`.
    """
    scope = pl.col("scope")
    reason = pl.col("reason")
    is_pending = (scope == PENDING) | pl.col("is_unfinished")
    is_lost = (reason != Reason.ANALYSED) & pl.col("outcome").is_null() if is_distal else pl.lit(False)
    conditions = {step: scope == step for step in _NOT_ASKED_FOR}
    conditions[WITHDRAWN] = pl.col("has_withdrawn") & (is_pending | is_lost)
    conditions[PENDING] = is_pending
    conditions[LOST] = is_lost
    conditions[AFTER_LEAVING] = scope == AFTER_LEAVING
    for rule in rules:
        conditions[f"{INELIGIBLE}{rule}"] = (reason == Reason.INELIGIBLE) & (pl.col("failed_rule") == rule)
    conditions[OUTCOME_MISSING] = reason.is_in([Reason.BEYOND_THE_LOG, Reason.NO_OUTCOME])
    conditions[NO_WEIGHT] = reason != Reason.ANALYSED
    return conditions


def _first_that_holds(conditions: dict[str, pl.Expr], steps: Iterable[str] | None = None) -> pl.Expr:
    """REASON: the name of the first condition that holds, or null. It is an Enum of `steps`, by default their names."""
    dtype = pl.Enum(list(steps or conditions))
    return pl.coalesce(pl.when(holds).then(pl.lit(step, dtype)) for step, holds in conditions.items()).alias(REASON)


def _belongs_to(points: pl.DataFrame, participants: list[str]) -> pl.Series:
    """Whether each point is of one of these participants. It avoids ids as text, which would be large."""
    ids = pl.Series(participants, dtype=pl.String)
    return looked_up(points["participant"], ids, ids.is_not_null(), default=False)


def with_outcome(
    points: pl.DataFrame, outcomes: pl.DataFrame, outcome: str, pending_too: bool = False
) -> tuple[pl.DataFrame, str]:
    """The rows of participants who have finished, with the outcome in a column whose name is returned."""
    column = f"{outcome} (outcome)" if outcome in points.columns else outcome
    finished = outcomes.filter(pl.col("outcome") == outcome, (pl.col("status") != "pending") | pending_too)
    has_finished = points["participant"].is_in(finished["participant"].implode())
    rows = points if has_finished.all() else points.filter(has_finished)
    values = looked_up(rows["participant"], finished["participant"], finished["value"])
    return rows.with_columns(values.alias(column)), column


def _columns_and_roles(
    analysis: BaseAnalysis, column_names: dict[str, str], log: DecisionSource
) -> tuple[dict[str, pl.Expr], dict[str, Any]]:
    """The estimator's columns by name, and the fields of `Roles` that differ from their defaults."""
    roles: dict[str, Any] = {"computed": list(analysis.estimator.expressions(analysis))}
    names = [*MODEL_COLUMNS, *sorted(analysis.options.columns().union(analysis.subgroups))]
    columns = {name: pl.col(column_names.get(name, name)) for name in names}
    columns |= {flag: pl.col(flag).cast(pl.Int8) for flag in ("treatment", "eligible")}
    if MAIN in column_names and column_names[MAIN] != MAIN:
        # The analysis means the main component by that name, so its own treatment needs another.
        roles["treatment"] = _OWN_TREATMENT
        columns[_OWN_TREATMENT] = columns["treatment"]
        columns[MAIN] = pl.col(column_names[MAIN])
    arms = {} if analysis.pool_arms else dict(zip(log.arms, log.probabilities, strict=False))
    if arms:
        _, *probabilities = arms.values()  # the reference arm has what the others leave
        roles |= {"treatment": _ARM_NUMBER, "probability": probabilities, "arms": list(arms)}
        columns |= {name: pl.col(name) for name in probabilities}
        # Only an ineligible row can have a value that is not an arm. It counts as the reference arm.
        columns[_ARM_NUMBER] = pl.col(ARM).replace_strict(list(arms), range(len(arms)), default=0)
    elif analysis.estimates_probability:
        roles["probability"] = None
    return columns, roles


def _own_draw(name: str, roles: dict[str, Any]) -> Draw:
    """The analysed component as one of those that the analysis is across, given the fields of its `Roles`."""
    own = Roles("", **roles)
    return Draw(name, own.treatment, own.probability or "probability", own.eligible, own.arms)


def _with_an_outcome(rows: pl.DataFrame, roles: Roles) -> pl.Series:
    """The participant of each row that is in scope and has the outcome."""
    is_counted = rows[roles.outcome].is_not_null()
    if roles.analysed:
        is_counted &= rows[roles.analysed]
    return rows["participant"].filter(is_counted)


def _count_filled(sensor: Entry | None, outcome: str, is_asked_for: pl.Series) -> int:
    """How many of these points have an outcome that was filled in, on a day with no samples."""
    if sensor is None or not sensor.has("filled_on_empty_days"):
        return 0
    fills = sensor.table("filled_on_empty_days")
    return int((fills[outcome] & is_asked_for).sum()) if outcome in fills.columns else 0


def _against_outcome(
    outcome: BaseOutcome, component: Component, decision_points: Entry, main_points: Entry
) -> pl.Series:
    """Whether each decision point is before, during or after the range over which the outcome is measured."""
    points = decision_points.table("rows", ["participant", "decision", "day"])
    if component.is_at_enrolment or _is_repeated_on_each_row(outcome, main_points):
        return pl.repeat(_BEFORE, points.height, eager=True)
    when = _against_range(outcome)
    counts_main_rows = counts_from_end(outcome) or (isinstance(outcome, ColumnOutcome) and outcome.decisions)
    if component.is_in_main_log or not counts_main_rows:
        can_be_placed = set(when.meta.root_names()).issubset(points.columns)  # a log with no times has no days
        return points.with_columns(when=when if can_be_placed else pl.lit(_BEFORE))["when"]
    main = main_points.table("rows", ["participant", "decision", "day", "time"])
    points = decision_points.table("rows", ["participant", "time"])
    if "time" not in points.columns or "time" not in main.columns:
        return pl.repeat(_BEFORE, points.height, eager=True)
    return main.with_columns(when=when)["when"].gather(latest_rows(points, main))


def _is_repeated_on_each_row(outcome: BaseOutcome, points: Entry) -> bool:
    """Whether the log copies a participant's outcome to all their rows, which says nothing of when it was measured."""
    if not isinstance(outcome, ColumnOutcome) or outcome.days or outcome.decisions:
        return False
    values = points.table("rows", ["participant", outcome.column]).drop_nulls().unique()
    return not values["participant"].is_duplicated().any()


def _against_range(outcome: BaseOutcome) -> pl.Expr:
    """The same for the rows of a log whose days and decision numbers are those that the outcome counts."""
    if not isinstance(outcome, SummaryOutcome):
        return pl.lit(_BEFORE)
    days = outcome.days
    decisions = outcome.decisions if isinstance(outcome, ColumnOutcome) else None
    ends = days or decisions
    if not ends:
        return pl.lit(_DURING)
    is_after = ~within(days and (1, ends[1]), decisions and (1, ends[1]))
    return pl.when(is_after).then(pl.lit(_AFTER)).when(within(days, decisions)).then(pl.lit(_DURING))
