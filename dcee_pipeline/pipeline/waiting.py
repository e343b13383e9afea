"""Decides whether an analysis that cannot be estimated waits for more data, or is at fault."""

from dataclasses import dataclass

from dcee_pipeline.pipeline.analysis_rows import AnalysisRows
from dcee_pipeline.pipeline.analysis_steps import Fitted
from dcee_pipeline.study.plan import Study


@dataclass(frozen=True, kw_only=True)
class Accrual:
    """How far the trial has got."""

    enrolled: int
    in_follow_up: int  # of the enrolled
    upcoming: int
    is_closed: bool

    def awaits_participants(self, study: Study) -> bool:
        """Whether the calendar or the planned size says that more are to come."""
        is_short = self.enrolled < (study.planned_participants or 1)
        return not self.is_closed and (self.in_follow_up > 0 or self.upcoming > 0 or is_short)


def why_not_waiting(study: Study, name: str, accrual: Accrual, fit: Fitted, rows: AnalysisRows) -> str | None:
    """Why more data will not make this analysis possible; None if they may."""
    analysis = study.analyses[name]
    planned = study.planned_participants
    if accrual.is_closed:
        return f"The trial closed on {study.closed}, so no more data will come."
    if analysis.days and study.follow_up and analysis.days[0] > study.follow_up.days:
        return f"Its 'days' start on day {analysis.days[0]}, and follow-up ends on day {study.follow_up.days}."
    if fit.waits_for == "longer logs" and study.follow_up and accrual.in_follow_up < accrual.enrolled / 2:
        return "Most participants have finished, so the logs will get no longer."
    if accrual.awaits_participants(study):
        folds = analysis.options.fold_count
        if folds and planned and folds > max(planned, accrual.enrolled):
            return f"It has {folds} 'folds', and only {planned} participants are planned."
        return None
    if rows.selects_nothing:
        return "Its 'days', 'decisions' or 'where' select no decision point, and nobody is still in follow-up."
    if planned and study.follow_up:
        return f"All {planned:,} planned participants have finished, so no more data will come."
    if fit.waits_for == "participants":
        return None  # with no planned size, more may yet enrol
    return "Nobody is still in follow-up, so change the plan."
