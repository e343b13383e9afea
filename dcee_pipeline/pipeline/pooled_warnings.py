"""The step that gives a blinded analysis those warnings of its fit that are pooled over the arms."""

import warnings
from dataclasses import replace

from dcee_pipeline.checks.analysis_checks import model_fit
from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.errors import DceeWarning
from dcee_pipeline.estimation.analysis import analysis_of, warn_of_ignored
from dcee_pipeline.estimation.options import EffectOptions
from dcee_pipeline.estimation.received import warn_of_received
from dcee_pipeline.estimation.selection import Reason
from dcee_pipeline.estimation.subgroups import has_too_many_levels
from dcee_pipeline.features.decision_points import Checked
from dcee_pipeline.pipeline.analysis_rows import AnalysisRows
from dcee_pipeline.pipeline.step_runner import Steps
from dcee_pipeline.store.cache import Draft, Entry
from dcee_pipeline.study.analysis_keys import BaseAnalysis
from dcee_pipeline.study.blinded_view import hides_outcome, is_hidden, without_hidden_terms
from dcee_pipeline.study.expressions import columns_in


def pooled_checks(steps: Steps, name: str, rows: Entry[AnalysisRows]) -> list[Check]:
    """Return the check `model_fit` of a blinded analysis, whose counted rows these are."""
    study = steps.study.view_of(name)
    analysis = study.analyses[name]
    if hides_outcome(steps.study, analysis.outcome):
        return []
    expressions = analysis.estimator.expressions(analysis)
    entry = steps.run(
        f"pooled warnings of {name}",
        find_pooled_warnings,
        name=name,
        analysis=analysis,
        options=without_hidden_terms(study, analysis.options),
        computed=[column for column, sql in expressions.items() if not is_hidden(study, columns_in(sql))],
        subgroups=[column for column in analysis.subgroups if not is_hidden(study, [column])],
        rows=rows,
    )
    return entry.record.checks


def find_pooled_warnings(
    draft: Draft,
    name: str,
    analysis: BaseAnalysis,
    options: EffectOptions,
    computed: list[str],
    subgroups: list[str],
    rows: Entry[AnalysisRows],
) -> Checked:
    """Record the warnings. The `options`, `computed` and `subgroups` lack all that a blinded study hides."""
    method = replace(analysis_of(options), keys=analysis)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DceeWarning)
        warn_of_ignored(analysis.features())
        method.warn_of_pooled(rows.table("rows"), replace(rows.record.roles, computed=computed))
        if received := analysis.options.received_column:
            reasons = method.reasons_and_outcomes(rows.table("rows"), rows.record.roles)["reason"]
            warn_of_received(rows.table("rows"), rows.record.roles, received, (reasons == Reason.ANALYSED).to_numpy())
        for column in subgroups:
            has_too_many_levels(rows.table("rows", [column])[column])
    messages = [record.message.message for record in caught if isinstance(record.message, DceeWarning)]
    return Checked([model_fit(name, list(dict.fromkeys(messages)))])
