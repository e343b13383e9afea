"""Each outcome over all arms together, and who lacks one."""

import polars as pl

from dcee_pipeline.report.content.blocks import Table, table_of
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.words import digits
from dcee_pipeline.report.words.digits import Row
from dcee_pipeline.report.words.effect_names import outcome_unit
from dcee_pipeline.report.words.phrases import unit_in_brackets
from dcee_pipeline.study.blinded_view import hides_outcome


def pooled_outcomes(published: Published) -> Table:
    """How many values each outcome has and lacks, with their mean and SD."""
    rows = [_outcome_row(published, name) for name in published.study.outcomes]
    for component in published.components:
        rows += [_outcome_row(component, name) for name in component.view.proximal_outcomes]
    return Table(
        "The outcomes, pooled over the arms",
        ["Outcome", "Counted in", "Observed", "Missing", "Mean (SD)"],
        rows,
        text_columns=2,
        note="Over all participants whose follow-up has ended, or all eligible decision points.",
    )


def _outcome_row(published: Published, name: str) -> list[str]:
    """The cells of a distal outcome, or of a proximal one at this component's decision points."""
    study = published.view
    values = published.outcome_values(name)
    if name in study.outcomes:
        counted_in = "participants"
        # A hidden outcome has a status and no value.
        missing = published.table("outcomes").filter(outcome=name, status="missing").height
    else:
        counted_in = published.titled(f"{published.labels.point}s")
        missing = values.null_count()
    mean, sd = values.to_frame("value").select(mean=pl.mean("value"), sd=pl.std("value")).row(0)
    return [
        unit_in_brackets(published.labels.name(name), outcome_unit(study, name)),
        counted_in,
        f"{len(values) - missing:,}",
        digits.count_and_percent(missing, len(values)),
        "blinded" if published.is_blinded and hides_outcome(study, name) else digits.mean_and_sd(mean, sd),
    ]


def dropout_comparison(published: Published) -> Table:
    """The finished participants who have each distal outcome, beside those who lack it."""
    labels = published.labels
    rows = published.table("dropout").drop_nulls("p_value")  # such as a variable that starts the same for everyone
    note = "Each variable is read at the first decision point. A large p does not show that leaving anyone out is safe."
    if published.is_blinded:  # an earlier release published this row in a blinded version too
        rows = rows.filter(pl.col("variable") != "treatment")
    else:
        note += f" The row of the {labels.treatment} is over the whole log, and gives its rate minus its probability."

    def means(row: Row) -> list[str]:
        return digits.side_by_side([row["mean_observed"], row["mean_missing"]])

    return table_of(
        "Finished participants with and without an outcome",
        rows,
        {
            "Outcome": lambda row: labels.name(row["outcome"]),
            "Variable": lambda row: labels.column_or_level(row["variable"]),
            "Mean if observed": lambda row: means(row)[0],
            "Mean if missing": lambda row: means(row)[1],
            "p": lambda row: digits.p_value(row["p_value"]),
        },
        "the dropout table",
        text_columns=2,
        note=note,
    )
