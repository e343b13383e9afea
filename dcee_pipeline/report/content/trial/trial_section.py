"""Who took part and how the trial ran, gathered for the page and the manuscript. A blinded version has all of it."""

from dataclasses import dataclass
from datetime import datetime

import polars as pl

from dcee_pipeline.errors import counted
from dcee_pipeline.ingest.times.time_zones import local_dates
from dcee_pipeline.report.content.blocks import Table
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.content.trial.enrolment import Enrolment, enrolment
from dcee_pipeline.report.content.trial.participant_flow import Flow, flows, withdrawals
from dcee_pipeline.report.content.trial.pooled_outcomes import dropout_comparison, pooled_outcomes
from dcee_pipeline.report.content.trial.randomization import Randomization, randomization
from dcee_pipeline.report.content.trial.sensor_coverage import Coverage, coverage
from dcee_pipeline.report.content.trial.table_one import baseline_tables
from dcee_pipeline.report.content.trial.variable_overview import VariableOverview, variable_overview
from dcee_pipeline.report.content.trial.weekly_tables import weekly_tables
from dcee_pipeline.report.words.phrases import and_list


@dataclass(frozen=True)
class Conduct:
    """Everything that the report says of how the trial ran."""

    state: str  # the trial in one sentence
    next_finish: datetime | None  # these two are the ends of follow-up among those still in it
    last_finish: datetime | None
    enrolment: Enrolment | None
    withdrawals: Table
    flows: list[Flow]
    baseline: list[Table]
    variables: VariableOverview
    outcomes: Table
    weekly: list[Table]
    dropout: Table
    randomization: list[Randomization]  # of each component
    coverage: list[Coverage]


def conduct(published: Published) -> Conduct:
    """Gathers a version's account of its participants, randomization and data."""
    people = _with_days_over(published)
    ends = people.filter(status="pending").select(first=pl.min("follow_up_end"), last=pl.max("follow_up_end"))
    return Conduct(
        state=_state(published),
        next_finish=ends["first"][0],
        last_finish=ends["last"][0],
        enrolment=enrolment(published, people),
        withdrawals=withdrawals(published),
        flows=flows(published),
        baseline=baseline_tables(published),
        variables=variable_overview(published),
        outcomes=pooled_outcomes(published),
        weekly=[table for component in published.components for table in weekly_tables(component, people)],
        dropout=dropout_comparison(published),
        randomization=[randomization(component) for component in published.components],
        coverage=coverage(published, people),
    )


def _with_days_over(published: Published) -> pl.DataFrame:
    """The `participants` table with `days_over`: how many study days had ended in each one's time zone.

    It is negative before day 1. The count stops at a withdrawal, and at the close of the trial.
    """
    people = published.table("participants")
    zones = people["timezone"].drop_nulls().unique()
    now = pl.repeat(published.data_end, len(zones), eager=True)
    now_in_utc = now.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    dates = pl.DataFrame({"timezone": zones, "today": local_dates(zones, now_in_utc)})
    first_day_not_over = pl.min_horizontal("today", pl.col("withdrew") + pl.duration(days=1))
    days_over = (first_day_not_over - pl.col("first_day")).dt.total_days().fill_null(-1)
    return people.join(dates, on="timezone", how="left", maintain_order="left").with_columns(days_over=days_over)


def _state(published: Published) -> str:
    """How many have enrolled, and where they stand. As in the flow, those who were excluded later count too."""
    status = published.table("participants")["status"]
    planned = published.study.planned_participants
    text = f"{counted(len(status), 'participant')} enrolled"
    if planned:
        text += f", of {planned:,} planned"
    words = {"finished": "finished", "pending": "in follow-up", "withdrawn": "withdrawn", "excluded": "excluded"}
    counts = [f"{(status == name).sum():,} {word}" for name, word in words.items() if name in status]
    return f"{text}: {and_list(counts)}." if counts else f"{text}."
