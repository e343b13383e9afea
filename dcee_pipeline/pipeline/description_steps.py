"""The steps that describe a run's participants and each analysis's data."""

from collections.abc import Iterator

import polars as pl

from dcee_pipeline.describing.analysis_description import Described, describe_analysis
from dcee_pipeline.describing.baseline_table import baseline_by_outcome, baseline_table
from dcee_pipeline.describing.flow_table import component_flow, enrolment_flow
from dcee_pipeline.pipeline.study_run import Run
from dcee_pipeline.store.table_schemas import conformed
from dcee_pipeline.study.blinded_view import is_hidden
from dcee_pipeline.study.late_columns import settled_uses

DESCRIPTION_TABLES = ("flow", "allocation", "arm_means", "balance")  # each analysis has its own rows of these


def description_tables(run: Run, tables: dict[str, pl.DataFrame]) -> dict[str, pl.DataFrame]:
    """The tables that estimate nothing.

    `tables` has the version's `participants`, `outcomes`, `analyses`, `sources` and `set_aside`.
    """
    participants = tables["participants"]
    enrolled = participants.filter(pl.col("status") != "excluded").select("participant")
    log = tables["sources"].filter(source="decisions").row(0, named=True)
    set_aside = tables["set_aside"].filter(source="decisions")
    parts: dict[str, list[pl.DataFrame]] = {name: [] for name in DESCRIPTION_TABLES}
    parts["flow"].append(enrolment_flow(run.study.not_enrolled, participants, log, set_aside))
    for steps in run.further_components:
        points = steps.sound_decision_points().table("rows", ["participant", "failed_rule"])
        flow = component_flow(points, enrolled.height)
        parts["flow"].append(flow.with_columns(analysis=pl.lit(steps.component.subject)))
    for name in tables["analyses"].filter(pl.col("status") != "failed")["analysis"]:
        description = run.steps.run(
            f"description of {name}",
            describe_analysis,
            plan=Described.of(run.study, name),
            decision_points=run.component_of(name).sound_decision_points(),
            selection=run.deciding_selection(name),
            enrolled=enrolled.height,
        )
        for table, rows in description.tables().items():
            parts[table].append(rows.with_columns(analysis=pl.lit(name)))
    described = {name: conformed(name, *rows) for name, rows in parts.items()}
    return described | _baseline_tables(run, enrolled, tables["outcomes"])


def _baseline_tables(run: Run, enrolled: pl.DataFrame, outcomes: pl.DataFrame) -> dict[str, pl.DataFrame]:
    own_columns = run.roster.select("participant", *_baseline_columns(run))
    people = enrolled
    for columns in (own_columns, *_answers_before(run)):
        people = people.join(columns, on="participant", how="left", maintain_order="left")
    # A draw for each participant may be among these columns, and its counts would be those of the arms.
    variables = people.drop("participant", *(column for column in people.columns if is_hidden(run.study, [column])))
    return {
        "baseline": baseline_table(variables),
        "baseline_by_outcome": baseline_by_outcome(variables, people["participant"], outcomes),
    }


def _baseline_columns(run: Run) -> list[str]:
    """The participant table's declared baseline columns, or else those that the plan takes to precede treatment."""
    source = run.study.sources.participants
    if source is None:
        return []
    schema, _ = run.sources.entry("participants").shape("rows")
    used = sorted({column for _, _, column in settled_uses(run.study)})
    return [name for name in dict.fromkeys(source.baseline or used) if name in schema and name != "participant"]


def _answers_before(run: Run) -> Iterator[pl.DataFrame]:
    """Every column of the surveys measured before the trial. Table 1 gives no counts for one that cannot be read."""
    for _, columns, entry in run.sources.answers_before():
        blank = pl.DataFrame(schema={"participant": pl.String} | dict.fromkeys(columns, pl.Null))
        yield entry.table("rows") if entry else blank
