"""The check that an expression's value does not depend on where in the study file it stands."""

from dcee_pipeline.checks.catalogue import Faults, declare
from dcee_pipeline.study.plan import Study


def _has_a_disputed_form(study: Study) -> bool:
    expressions = study.expressions()
    if not expressions:
        return False  # before the import, which would load sqlglot for a study that has no use for it
    from dcee_pipeline.study.sql_differences import possible_differences

    return any(map(possible_differences, expressions))


@declare(
    stage=("component", "outcome", "analysis"),
    description="On these data, each expression has the value that it would have under a source's `columns`.",
    remedy="The run uses the value that it has here. Write the one that you mean in a form that is the same in both.",
    applies=_has_a_disputed_form,
)
def expressions_one_meaning(place: str, differing_rows: int, all_rows: int, explanations: list[str]) -> Faults:
    """`explanations` describe the known differences whose forms the expression has."""
    finding = (
        f"{place} would have another value on {differing_rows:,} of {all_rows:,} rows if it were computed under a "
        "source's 'columns'."
    )
    return Faults(differing_rows, " ".join([finding, *explanations]), subject=place)
