"""The steps from one randomized component's log to its decision points."""

from datetime import timedelta

import polars as pl

from dcee_pipeline.checks.catalogue import require_passed
from dcee_pipeline.checks.column_checks import column_problems
from dcee_pipeline.features.decision_points import DecisionPoints, build_decision_points, columns_by_row
from dcee_pipeline.features.timeline import Timeline, build_timeline
from dcee_pipeline.ingest.times.time_zones import QUARTER_HOUR, Zones, local_dates
from dcee_pipeline.pipeline.source_steps import SourceSteps
from dcee_pipeline.pipeline.step_runner import Steps, once
from dcee_pipeline.samples.sensor_windows import SensorNeeds, SensorSummary, summarize_sensor
from dcee_pipeline.store.cache import Entry
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.plan_problems import Problem
from dcee_pipeline.study.source_keys import Sources
from dcee_pipeline.study.study_file import StudyFileError
from dcee_pipeline.study.value_types import microseconds

_LONGEST_DAY = timedelta(hours=26)
VARIABLES = ("features", "outcomes", "proximal_outcomes")


class ComponentSteps:
    """Gives one component's timeline, sensor windows and decision points, from the cache where it can."""

    def __init__(self, steps: Steps, sources: SourceSteps, study: Study, now: int, is_closed: bool) -> None:
        self.steps = steps
        self.sources = sources
        self.study = study
        self.now = now  # in microseconds; no later event is seen
        self.is_closed = is_closed

    @once
    def timeline(self) -> Entry[Timeline]:
        """The decision log on each participant's calendar."""
        source = self.study.sources.decisions
        log = self.sources.table("decisions")
        people = self.sources.people()
        longest_delay = microseconds(max(source.known_after.values(), default=timedelta(0)))
        return self.steps.run(
            "timeline",
            build_timeline,
            study=self.study.only("follow_up", sources=self.study.sources.only("decisions")),
            columns=self.study.logged_columns,
            decisions=log,
            people=people,
            surveys=self.sources.surveys(),
            as_of=min(self.now, (log.record.last_time or 0) + longest_delay),
            today=last_change_of_date(people.zones(), self.now) if source.per_day else None,
            is_closed=self.is_closed,
        )

    @once
    def sensor_summary(self, sensor: str) -> Entry[SensorSummary]:
        """A sensor's totals for each day, and in each window that the plan uses."""
        needs = SensorNeeds.of(self.study, sensor)
        index = self.sources.entry(needs.name)
        timeline = self.timeline()
        last_decision = self.sources.entry("decisions").record.last_time or 0
        last_needed = max(index.record.last_time or 0, last_decision + needs.reach)
        return self.steps.run(
            f"windows of {needs.name}",
            summarize_sensor,
            needs=needs,
            index=index,
            inputs=self.sources.files(needs.name),
            deletions=self.sources.optional(f"deleted.{sensor}"),
            timeline=timeline,
            as_of=min(self.now, last_needed),
        )

    def require_columns(self) -> None:
        """Raises if the sources lack a column. One that only a secondary analysis needs stops that analysis alone."""
        secondary = {f"analyses.{name}" for name in self.study.analyses if self.study.is_secondary(name)}
        if any(place not in secondary for place, _ in self.column_problems()):
            raise StudyFileError(self.steps.study_file, self.column_problems())

    @once
    def column_problems(self) -> list[Problem]:
        people = self.sources.optional("participants")
        log = self.sources.table("decisions")
        surveys = [entry.record for entry in self.sources.surveys().values()]
        return column_problems(self.study, log.record, people.record if people else None, surveys)

    @once
    def decision_points(self) -> Entry[DecisionPoints]:
        """The log with its features and eligibility. Its checks may have failed: see `sound_decision_points`."""
        study = self.study
        self.require_columns()
        settled = {column for analysis in study.analyses.values() for column in analysis.settled_columns()}
        return self.steps.run(
            "decision_points",
            build_decision_points,
            study=study.only(*VARIABLES, "eligibility", "blinded", sources=declarations(study)),
            logged=columns_by_row(study),
            settled=sorted(settled),
            timeline=self.timeline(),
            sensors=[self.sensor_summary(sensor) for sensor in study.sources.sensors],
        )

    def sound_decision_points(self) -> Entry[DecisionPoints]:
        """The decision points, for a step that builds on them. Raises if a check of theirs stops the run."""
        require_passed([*self.timeline().record.checks, *self.decision_points().record.checks])
        return self.decision_points()


def last_change_of_date(zones: Zones, now: int) -> int:
    """The last quarter hour, up to `now`, at which anyone's local date can have changed. Both are in microseconds.

    Everyone's date is the same then as now, so a step that needs only the dates keeps its key until the next midnight.
    """
    this_quarter = now - now % QUARTER_HOUR
    first_quarter = this_quarter - microseconds(_LONGEST_DAY)
    quarters = pl.DataFrame({"quarter": range(first_quarter, this_quarter + 1, QUARTER_HOUR)})
    clocks = pl.DataFrame({"zone": sorted({*zones.spells["zone"], "UTC"})}).join(quarters, how="cross")
    clocks = clocks.with_columns(date=local_dates(clocks["zone"], clocks["quarter"].cast(pl.Datetime("us"))))
    date_before = pl.col("date").shift().over("zone", order_by="quarter")
    midnights = clocks.filter(pl.col("date") != date_before)["quarter"]
    # A move to another zone may change the date too, as seen from the next quarter hour.
    moves = zones.spells["since"].drop_nulls().dt.epoch("us")
    quarters_of_moves = (moves + QUARTER_HOUR - 1) // QUARTER_HOUR * QUARTER_HOUR
    return int(max(change for change in (*midnights, *quarters_of_moves) if change <= this_quarter))


def declarations(study: Study) -> Sources:
    """What the sources say of when their columns are known."""
    people = study.sources.participants
    return study.sources.only(
        "decisions",
        "components",
        participants=people.only("columns", "baseline", "withdrew", "withdrawal_reason") if people else None,
        surveys={name: survey.only("columns", "measured") for name, survey in study.sources.surveys.items()},
    )
