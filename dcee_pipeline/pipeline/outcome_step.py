"""The step that gives each participant's outcomes, and compares those who lack one with the others."""

import polars as pl

from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.checks.conduct_checks import withdrawal_unrelated
from dcee_pipeline.checks.dropout_checks import dropout_check, dropout_table, leaving_p_value
from dcee_pipeline.checks.outcome_checks import controls_are_baseline
from dcee_pipeline.estimation.trial import Roles
from dcee_pipeline.features.decision_points import Checked
from dcee_pipeline.features.due_decisions import without_trailing_gaps
from dcee_pipeline.features.outcomes import build_outcome
from dcee_pipeline.features.standing import Standing
from dcee_pipeline.internal_columns import FILE, LINE
from dcee_pipeline.pipeline.analysis_rows import MODEL_COLUMNS, with_outcome
from dcee_pipeline.store.cache import Draft, Entry
from dcee_pipeline.store.table_schemas import conformed
from dcee_pipeline.study.blinded_view import is_hidden
from dcee_pipeline.study.late_columns import known_at_baseline, settled_uses
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.variable_keys import ColumnOutcome, ComputedOutcome, SensorOutcome


def baseline_columns(study: Study) -> dict[str, list[str]]:
    """Return, for each outcome, the controls and moderators of its analyses, but for those that are hidden."""
    used: dict[str, set[str]] = {name: set() for name in study.outcomes}
    for analysis in study.analyses.values():
        if analysis.outcome in used:
            used[analysis.outcome].update(analysis.pre_treatment_columns())
    standard = {*MODEL_COLUMNS, "day", "time", "local_time"}
    hidden = {column for columns in used.values() for column in columns if is_hidden(study, [column])}
    return {name: sorted(columns - standard - hidden) for name, columns in used.items()}


def undeclared_columns(study: Study, of_participants: list[str]) -> dict[str, list[str]]:
    """Return, for each outcome, the participants' columns that its analyses take for baseline values, undeclared."""
    used: dict[str, set[str]] = {name: set() for name in study.outcomes}
    outcome_by_place = {f"analyses.{name}": analysis.outcome for name, analysis in study.analyses.items()}
    for place, _, column in settled_uses(study):
        outcome = outcome_by_place.get(place)
        if outcome in used and column in of_participants and not known_at_baseline(study, column):
            used[outcome].add(column)
    return {name: sorted(columns) for name, columns in used.items()}


def build_outcomes(
    draft: Draft,
    study: Study,
    baselines: dict[str, list[str]],
    undeclared: dict[str, list[str]],
    timeline: Entry,
    points: Entry,
    sensors: dict[str, Entry],
    standing: Standing,
) -> Checked:
    """Save `outcomes` and `dropout`. `baseline_columns` gives `baselines`, and `undeclared_columns` `undeclared`."""
    rows = points.table("rows", _columns_to_summarize(study))
    roster = standing.without_upcoming(timeline.table("roster"))
    tables: dict[str, pl.DataFrame] = {}
    comparisons = []
    checks = []
    for name, outcome in study.outcomes.items():
        days = None
        people = roster
        if isinstance(outcome, SensorOutcome):
            days = standing.without_upcoming(sensors[outcome.sensor].table("days"))
        if isinstance(outcome, ComputedOutcome):  # it may use the outcomes above it
            people = roster.with_columns(**{earlier: table["value"] for earlier, table in tables.items()})
        tables[name], own_checks = build_outcome(study, name, people, standing, rows, days)
        checks += own_checks
        checks.append(controls_are_baseline(name, tables[name]["value"], roster.select(undeclared[name])))
        comparison, missing = _compare_dropouts(name, baselines[name], points, tables[name], study.blinded)
        if comparison is not None:
            comparisons.append(comparison.with_columns(outcome=pl.lit(name)))
        if not study.blinded:
            checks.append(dropout_check(name, comparison, missing))
    if standing.withdrawn and not study.blinded:
        checks.append(_withdrawal_check(study, points, standing))
    draft.save(outcomes=conformed("outcomes", *tables.values()), dropout=conformed("dropout", *comparisons))
    return Checked(checks)


def _columns_to_summarize(study: Study) -> list[str]:
    """Return the columns of the decision points that the outcomes are made from."""
    logged = [outcome.column for outcome in study.outcomes.values() if isinstance(outcome, ColumnOutcome)]
    if not logged:
        return ["participant", "day"]
    return ["participant", "day", "decision", "time", FILE, LINE, *logged]


def _withdrawal_check(study: Study, points: Entry, standing: Standing) -> Check:
    """Test whether withdrawal follows treatment. Those who withdrew once their follow-up was over did not leave it."""
    leavers = set(standing.withdrawn)
    if study.follow_up:
        leavers.intersection_update(standing.ended_before(study.follow_up.days))
    # Rows that `gaps: ineligible` added would hide when a log ended.
    logged = points.table("rows", [*MODEL_COLUMNS, FILE]).drop_nulls(FILE)
    p_value = leaving_p_value(logged, leavers) if leavers else None
    return withdrawal_unrelated(len(leavers), p_value)


def _compare_dropouts(
    outcome: str, baseline: list[str], points: Entry, outcomes: pl.DataFrame, blinded: bool
) -> tuple[pl.DataFrame | None, int]:
    """Return the comparison, if there are two groups to compare, and how many participants lack the outcome."""
    if "missing" not in outcomes["status"]:
        return None, 0
    rows, column = with_outcome(points.table("rows", [*MODEL_COLUMNS, *baseline]), outcomes, outcome)
    if not 0 < rows[column].null_count() < rows.height:
        return None, 0
    rows = without_trailing_gaps(rows, column, points.table("rows", ["participant", "decision", FILE]))
    # Without a probability, nothing is compared by treatment.
    compares_treatment = rows["probability"].count() > 0 and not blinded
    roles = Roles(column, probability="probability" if compares_treatment else None)
    comparison = dropout_table(rows, roles, baseline)
    if blinded:
        comparison = comparison.filter(pl.col("variable") != "treatment")
    return comparison, rows.filter(pl.col(column).is_null())["participant"].n_unique()
