"""The parts of a plan that a blinded study may not summarize.

A pooled figure can still relate a treatment to what follows it. The mean of "prompted last time" among those who stayed
shows whether prompts drive people away, and so does the number of rows that a `where` on it selects.
"""

from collections.abc import Iterable

from dcee_pipeline.study.analysis_keys import BaseAnalysis
from dcee_pipeline.study.expressions import columns_in
from dcee_pipeline.study.late_columns import ingredients, treatment_columns
from dcee_pipeline.study.plan import Study


def is_hidden(study: Study, columns: Iterable[str]) -> bool:
    """Return whether the study is blinded, and any of these is computed from a treatment or from its probability."""
    if not study.blinded:
        return False
    source = study.sources.decisions
    used = ingredients(study, tuple(columns))
    used.update(source.rests_on(used))
    # An algorithm that learns moves the probability toward what works.
    revealing = {*treatment_columns(study), "probability", *source.probabilities, *source.probabilities.values()}
    return not revealing.isdisjoint(used)


def ignores_where(study: Study, name: str) -> bool:
    """Return whether an analysis's rows are counted without its `where`, which could reveal an effect."""
    where = study.analyses[name].where
    return where is not None and is_hidden(study, columns_in(where))


def described_analysis(study: Study, name: str) -> BaseAnalysis:
    """Return the analysis whose rows are counted and summarized, which may lack the `where` of the real one."""
    analysis = study.analyses[name]
    return analysis.model_copy(update={"where": None}) if ignores_where(study, name) else analysis
