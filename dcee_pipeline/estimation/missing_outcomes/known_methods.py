"""The values of the option `missing_outcome`. A new method is an entry here."""

from dcee_pipeline.estimation.missing_outcomes.method import MissingOutcomes
from dcee_pipeline.estimation.missing_outcomes.sequential import Sequential
from dcee_pipeline.estimation.missing_outcomes.weight import Omit, Weight

MISSING_OUTCOME_METHODS: dict[str, type[MissingOutcomes]] = {
    method.key: method for method in (Omit, Weight, Sequential)
}
