"""The keys of the decision log, and the eligibility rule that its probability implies."""

import re

import polars as pl

from dcee_pipeline.drafting.drafted_sql import sql_name
from dcee_pipeline.drafting.log_columns import LogColumns, is_named_order
from dcee_pipeline.drafting.source_draft import date_order_key, reading_keys, time_keys
from dcee_pipeline.drafting.yaml_lines import DraftKeys, Line, answer_line, guess, with_computed
from dcee_pipeline.ingest.rows.file_rows import LINE_COLUMN
from dcee_pipeline.study.study_file import FILL_IN


def decision_keys(log: LogColumns) -> DraftKeys:
    """Return the log's keys, other than its path and its participant."""
    keys = _sequence_keys(log) | reading_keys(log.table)
    keys["treatment"] = _treatment_line(log)
    if log.eligible:
        keys["eligible"] = guess(log.eligible, "1 if the app randomized")
    keys = with_computed(keys, _computed_roles(log))
    if log.treated is None:
        return _with_arms(keys, log)
    if log.probability:
        return keys | {"probability": guess(log.probability, "P(treatment = 1)")}
    comment = "P(treatment = 1) from your protocol: a number, or a column"
    if keys["treatment"].value != FILL_IN:
        comment += f". {share_treated(log):.0%} of eligible rows were treated"
    return keys | {"probability": Line(FILL_IN, comment)}


def eligibility_rules(log: LogColumns) -> DraftKeys:
    """Return a rule that leaves out the rows whose probability is 0, 1 or missing, if any would count as eligible."""
    if not (log.treated and log.probability):
        return {}
    probabilities = pl.Series(log.probability[0].numbers)
    if log.eligible:
        is_eligible = pl.Series(log.eligible[0].numbers) == 1
        is_treated = pl.Series(log.treated.numbers) == 1
        # A prompt that was sent with no probability is a fault of the log, which a rule would hide.
        if (is_eligible & is_treated & probabilities.is_null()).any():
            return {}
        probabilities = probabilities.filter(is_eligible)
    comment = "add the app's own rules above this"
    if probabilities.is_in([0.0, 1.0]).any():
        return {"randomized": Line("probability > 0 AND probability < 1", comment)}
    if probabilities.has_nulls():
        return {"randomized": Line("probability IS NOT NULL", comment)}
    return {}


def share_treated(log: LogColumns) -> float:
    """Return the share of the eligible rows that were treated."""
    treated = pl.Series(log.treated.numbers if log.treated else []).fill_null(0)
    if log.eligible:
        treated = treated.filter(pl.Series(log.eligible[0].numbers) == 1)
    return float(treated.sum()) / max(len(treated), 1)


def _sequence_keys(log: LogColumns) -> DraftKeys:
    """Return `time` if the log has one, and `order` if the log has one or the time cannot order its rows."""
    times = log.table.time
    keys = {}
    if times:
        keys = time_keys(log.table, "Which column holds the time of each decision?") | date_order_key(times[0])
    every_row_has_a_time = bool(times) and times[0].is_complete
    if log.order and (not every_row_has_a_time or is_named_order(log.order[0])):
        keys["order"] = guess(log.order, "numbers each participant's decision points")
    elif (not times or times[0].is_dates) and log.period_and_slot:
        names = [column.name for column in log.period_and_slot]
        keys["order"] = Line(names, "the day, and the decision point within it")
    elif not times and len(log.table.group.files) == 1:
        keys["order"] = Line(LINE_COLUMN, "no column orders the decision points, so the file's order does")
    elif not times:
        keys["order"] = guess([], "numbers each participant's decision points")
    return keys


def _treatment_line(log: LogColumns) -> Line:
    """Return the line that names the logged arm, the logged flag, or a flag that is computed from the log."""
    question = log.treatment_question
    logged = log.treatment[0]
    if log.treated is None:
        return answer_line(question, "the arm that was drawn")
    comment = "1 if the prompt was sent"
    if log.treated is not logged:
        comment = f"0 where {logged.name} is '{log.reference_question.best}'; see columns"
    name = FILL_IN if question.best == FILL_IN else log.treated.name
    return Line(name, comment, question if question.is_open else log.reference_question)


def _computed_roles(log: LogColumns) -> dict[str, str]:
    """Return the SQL of the treatment, the eligibility and the probability, for those that the log must compute."""
    computed = {}
    for column in (log.treated, *log.eligible[:1], *log.probability[:1]):
        if column and column.sql and column not in log.table.group.columns:
            computed[column.name] = column.sql
    return computed


def _with_arms(keys: DraftKeys, log: LogColumns) -> DraftKeys:
    """Return the keys with `arms`. If only one arm has no column of probabilities, it gets what the others leave."""
    columns = {arm: _probability_of_arm(log, arm) for arm in log.arms}
    arms_without = [arm for arm, column in columns.items() if column is None]
    if len(arms_without) == 1:
        known = [sql_name(column) for column in columns.values() if column]
        keys = with_computed(keys, {"remaining_probability": " - ".join(["1", *known])})
        columns[arms_without[0]] = "remaining_probability"
    comment = "the first is the reference, with no prompt. Each has its probability, a number or a column"
    arms = {arm: column or FILL_IN for arm, column in columns.items()}
    return keys | {"arms": Line(arms, comment, log.reference_question)}


def _probability_of_arm(log: LogColumns, arm: str) -> str | None:
    """Return the name of a column of probabilities that ends with the arm, as `p_walk` or `prob2` does."""
    for column in log.probability:
        if re.search(rf"(?i)(?<!\d){re.escape(arm)}$", column.name):
            return column.name
    return None
