"""The parts of a plan that a blinded study may not summarize.

A pooled figure can still relate a treatment to what follows it. The mean of "prompted last time" among those who stayed
shows whether prompts drive people away, and so does the number of rows that a `where` on it selects.

An algorithm that learns moves the probability toward what works. Its level then gives the effect's sign away, and so
does every count of treatments.

A draw for each participant is an ordinary trial's allocation. It is hidden even row by row.
"""

from collections.abc import Iterable

import polars as pl

from dcee_pipeline.estimation.formulas.terms import joined, read_formula
from dcee_pipeline.estimation.options import EffectOptions
from dcee_pipeline.study.analysis_keys import BaseAnalysis
from dcee_pipeline.study.components import Component
from dcee_pipeline.study.expressions import columns_in
from dcee_pipeline.study.late_columns import ingredients, receipt_columns, survey_of, treatment_columns
from dcee_pipeline.study.plan import ARM, Study
from dcee_pipeline.study.variable_keys import ComputedOutcome

# The options that are formulas from which a term can be left out, and the effect stay what it was.
_PREDICTORS = ("controls", "dropout_controls", "probability_controls", "candidates")


def is_hidden(study: Study, columns: Iterable[str]) -> bool:
    """Return whether the study is blinded, and any of these is computed from a treatment or from its probability."""
    if not study.blinded:
        return False
    source = study.sources.decisions
    revealing = {*treatment_columns(study), "probability", *source.probabilities}
    for name in study.received_columns:
        revealing |= _columns_of_receipt(study, name)
    logged = source.logged_probabilities.values()
    revealing.update(logged, source.rests_on(logged))
    if study.sources.components:
        for component in study.components.values():
            revealing |= _columns_of_draws(study, component)
            # A feature is taken at each component's own decision points, where these are the standard names.
            revealing.update(component.log.probabilities, [ARM] if component.log.arms else [])
    return not revealing.isdisjoint(_all_inputs(study, columns))


def _all_inputs(study: Study, columns: Iterable[str]) -> set[str]:
    """Return these columns with all that the features, and the sources' own `columns`, compute them from."""
    used = ingredients(study, tuple(columns))
    for component in study.components.values():
        used.update(_inputs_in_source(study, component, used))
    return used


def _inputs_in_source(study: Study, component: Component, columns: Iterable[str]) -> list[str]:
    """Return what the source that holds a component's rows computes these columns from."""
    if component.form != "once":
        return component.log.rests_on(columns)
    survey = survey_of(study, component.log.treatment)
    if survey is None:
        people = study.sources.participants
        return people.rests_on(columns) if people else []
    prefix = f"{survey}."
    own_names = [column.removeprefix(prefix) for column in columns if column.startswith(prefix)]
    return [prefix + column for column in study.sources.surveys[survey].rests_on(own_names)]


def _columns_of_draws(study: Study, component: Component) -> set[str]:
    """Return the columns that hold a component's treatment or probabilities, or that those are computed from."""
    log = component.log
    logged = [log.treatment, *log.logged_probabilities.values()]
    # The eligibility precedes the treatment, even if that reads it.
    inputs = set(_inputs_in_source(study, component, logged)) - {log.eligible}
    beside_draw = [f"{component.column}.{column}" for column in log.probabilities]
    return {component.column, *beside_draw, *logged, *inputs}


def _columns_of_receipt(study: Study, component: str) -> set[str]:
    """Return the columns that say whether a component's prompts were received, and so that they were sent."""
    named = study.received_columns.get(component, ())
    return {deciding for column in named for deciding in receipt_columns(study, component, column)}


def without_allocations(view: Study, points: pl.LazyFrame) -> pl.LazyFrame:
    """Return a component's decision points as a version holds them: if it is blinded, with no participant's own draw.

    The columns of such a draw, and those that are computed from it, stay in the table and are null.
    """
    drawn_once = [component for component in view.components.values() if component.form == "once"]
    if not view.blinded or not drawn_once:
        return points
    allocations: set[str] = set()
    for component in drawn_once:
        allocations |= _columns_of_draws(view, component)
        allocations |= _columns_of_receipt(view, component.name)
    if _is_drawn_once(view):
        allocations.update(("treatment", "probability", *view.arm_columns))
    schema = points.collect_schema()
    hidden = [column for column in schema if not allocations.isdisjoint(_all_inputs(view, [column]))]
    return points.with_columns(pl.lit(None, schema[column]).alias(column) for column in hidden)


def _is_drawn_once(view: Study) -> bool:
    return view.viewed_component.form == "once"


def hides_outcome(study: Study, name: str) -> bool:
    """Return whether the study is blinded, and this outcome is computed from a treatment or from its probability."""
    outcome = (study.outcomes | study.proximal_outcomes)[name]
    columns = study.columns_of(name, outcome)
    outcomes_above = set(outcome.inputs).difference(columns) if isinstance(outcome, ComputedOutcome) else set()
    return is_hidden(study, columns) or any(hides_outcome(study, other) for other in outcomes_above)


def hides_rate(study: Study, points: pl.DataFrame) -> bool:
    """Return whether a component's view is blinded, and may not count its treatments.

    Those of a component that is drawn once are never counted, since a count that grows by one tells a person's arm.
    """
    return study.blinded and (_is_drawn_once(study) or may_adapt(study, points))


def may_adapt(study: Study, points: pl.DataFrame) -> bool:
    """Return whether the probability varies, or was not logged.

    `points` are the decision points, with `failed_rule` and the probabilities.
    """
    log = study.sources.decisions
    is_eligible = points["failed_rule"].is_null()
    logged = [points[column].filter(is_eligible) for column in log.logged_probabilities]
    return not log.probabilities or any(column.drop_nulls().n_unique() > 1 for column in logged)


def without_hidden_terms(study: Study, options: EffectOptions) -> EffectOptions:
    """Return the options without the predictors, and the time weights, that a blinded study hides."""
    changes: dict[str, str | None] = {}
    for key, formula in options:
        if key not in _PREDICTORS or formula is None:
            continue
        hidden = frozenset(column for column in read_formula(formula).columns if is_hidden(study, [column]))
        if hidden:
            changes[key] = joined(formula, without=hidden)
    if is_hidden(study, options.time_weight_columns()):
        changes["time_weights"] = None
    return options.model_copy(update=changes)


def without_hidden_values(study: Study, outcomes: pl.DataFrame) -> pl.DataFrame:
    """Return the `outcomes` table with only the status, and no value, of each outcome that is hidden."""
    hidden = [name for name in study.outcomes if hides_outcome(study, name)]
    return outcomes.with_columns(pl.when(~pl.col("outcome").is_in(hidden)).then("value"))


def ignores_where(study: Study, name: str) -> bool:
    """Return whether an analysis's rows are counted without its `where`, which could reveal an effect."""
    where = study.analyses[name].where
    return where is not None and is_hidden(study, columns_in(where))


def described_analysis(study: Study, name: str) -> BaseAnalysis:
    """Return the analysis whose rows are counted and summarized, which may lack the `where` of the real one."""
    analysis = study.analyses[name]
    return analysis.model_copy(update={"where": None}) if ignores_where(study, name) else analysis
