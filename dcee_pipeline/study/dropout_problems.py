"""Finds a model of missing proximal outcomes that reads the very outcome that is missing."""

from collections.abc import Iterator

from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.plan_problems import Problem
from dcee_pipeline.study.variable_keys import ProximalColumn, ProximalDay, ProximalWindow, RowExpression

# A column of the log or a span of a sensor's samples, and how many decision points later it is taken.
Measurement = tuple[object, int]


def outcomes_in_dropout_controls(study: Study) -> Iterator[Problem]:
    """Yield a fault for each column of `dropout_controls` that is the analysed value, or is computed from it.

    The same outcome at an earlier decision point is allowed, and so is a part that the outcome is computed from.
    """
    for name, analysis in study.analyses.items():
        if analysis.outcome not in study.proximal_outcomes or not analysis.method.models_missing_outcomes:
            continue
        measured, lead = _own_measurement(study, study.proximal_column(analysis.outcome))
        analysed = (measured, lead + analysis.reach)
        for column in sorted(analysis.auxiliary_columns()):
            if analysed in _measurements(study, column):
                yield (
                    f"analyses.{name}.dropout_controls",
                    f"'{column}' comes from the same values as the outcome '{analysis.outcome}', so it tells nothing "
                    "where those are missing. Use something that is always recorded, such as another sensor's window, "
                    "or a lag of the outcome.",
                )


def _own_measurement(study: Study, column: str) -> Measurement:
    """Return what a column holds, whatever its aggregate and its transform."""
    outcome = study.proximal_outcomes.get(column) if column in study.computed_columns else None
    if isinstance(outcome, ProximalWindow):
        return (outcome.sensor, outcome.window), 0
    if isinstance(outcome, ProximalDay):
        return (outcome.sensor, outcome.day), 0
    if isinstance(outcome, ProximalColumn):
        return outcome.column, outcome.lead
    return column, 0


def _measurements(study: Study, column: str, above: frozenset[str] = frozenset()) -> set[Measurement]:
    """Return all that a column is computed from, but for earlier rows. `above` stops a faulty plan's cycle."""
    own = _own_measurement(study, column)
    measured, lead = own
    inputs: tuple[str, ...] = ()
    if isinstance(feature := study.features.get(column), RowExpression):
        inputs = feature.inputs
    elif isinstance(measured, str) and measured != column:
        inputs = (measured,)
    measurements = {own}
    for source in set(inputs) - above:
        of_source = _measurements(study, source, above | {column})
        measurements.update((part, later + lead) for part, later in of_source)
    return measurements
