"""The steps from one randomized component's log to its decision points."""

from datetime import timedelta
from functools import cached_property
from itertools import takewhile
from typing import Any

import polars as pl

from dcee_pipeline.checks.catalogue import Check, require_passed
from dcee_pipeline.checks.clock_checks import draws_timed
from dcee_pipeline.checks.column_checks import column_problems
from dcee_pipeline.checks.component_checks import checks_of
from dcee_pipeline.checks.source_records import TableRecord
from dcee_pipeline.features.decision_points import DecisionPoints, build_decision_points, columns_by_row
from dcee_pipeline.features.latest_draws import ComponentDraws
from dcee_pipeline.features.single_draws import build_single_draws
from dcee_pipeline.features.standing import Standing
from dcee_pipeline.features.timeline import Timeline, build_further_timeline, build_timeline
from dcee_pipeline.ingest.times.time_zones import QUARTER_HOUR, Zones, local_dates, wall_times
from dcee_pipeline.internal_columns import micros
from dcee_pipeline.pipeline.component_pairs import compare_draws, shared_keys
from dcee_pipeline.pipeline.source_steps import SourceSteps
from dcee_pipeline.pipeline.step_runner import Steps, once
from dcee_pipeline.samples.sensor_windows import SensorNeeds, SensorSummary, summarize_sensor
from dcee_pipeline.store.cache import Entry
from dcee_pipeline.study.components import MAIN, Component
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.plan_problems import Problem
from dcee_pipeline.study.source_keys import Sources
from dcee_pipeline.study.study_file import StudyFileError
from dcee_pipeline.study.value_types import microseconds

_LONGEST_DAY = timedelta(hours=26)
VARIABLES = ("features", "outcomes", "proximal_outcomes")


class ComponentSteps:
    """Gives one component's timeline, sensor windows and decision points, from the cache where it can.

    `study` is that component's view of the plan. The roster, the days and the standing are the main component's.
    """

    def __init__(self, trial: "AllComponents", component: Component) -> None:
        self.component = component
        self.study = trial.steps.study.view(component.name)
        self._trial = trial
        self._steps = trial.steps
        self._sources = trial.sources

    def log(self) -> Entry[TableRecord]:
        """The component's rows as they were read."""
        return self._sources.log_of(self.component.name)

    @once
    def timeline(self) -> Entry[Timeline]:
        """The log on each participant's calendar."""
        trial = self._trial
        source = self.component.log
        if self.component.form != "log":
            trial.main.require_columns()  # it says best what another component's source lacks
        log = self.log()
        people = self._sources.people()
        longest_delay = microseconds(max(source.known_after.values(), default=timedelta(0)))
        as_of = min(trial.now, (log.record.last_time or 0) + longest_delay)
        step = self._step("timeline")
        if self.component.form == "once":
            return self._steps.run(
                step,
                build_single_draws,
                component=self.component,
                columns=self.study.logged_columns,
                draws=log,
                main=trial.main.timeline(),
                standing=trial.standing,
                as_of=as_of,
                is_over=trial.is_closed or self.study.follow_up is not None,
            )
        inputs: dict[str, Any] = {
            "study": self.study.only("follow_up", sources=self.study.sources.only("decisions")),
            "columns": self.study.logged_columns,
            "decisions": log,
            "as_of": as_of,
            "today": last_change_of_date(people.zones(), trial.now) if source.per_day else None,
            "is_closed": trial.is_closed,
        }
        if self.component.is_main:
            return self._steps.run(step, build_timeline, people=people, surveys=self._sources.surveys(), **inputs)
        return self._steps.run(
            step,
            build_further_timeline,
            name=self.component.source,
            main=trial.main.timeline(),
            upcoming=trial.standing.upcoming,
            **inputs,
        )

    @once
    def sensor_summary(self, sensor: str) -> Entry[SensorSummary]:
        """A sensor's totals for each day, and in each window that the plan uses."""
        needs = SensorNeeds.of(self.study, sensor)
        index = self._sources.entry(needs.name)
        timeline = self.timeline()
        last_decision = self.log().record.last_time or 0
        if self.component.is_at_enrolment:
            last_decision = timeline.scan("log").select(micros("time").max()).collect().item() or 0
        last_needed = max(index.record.last_time or 0, last_decision + needs.reach)
        return self._steps.run(
            self._step(f"windows of {needs.name}"),
            summarize_sensor,
            needs=needs,
            index=index,
            inputs=self._sources.files(needs.name),
            deletions=self._sources.optional(f"deleted.{sensor}"),
            timeline=timeline,
            as_of=min(self._trial.now, last_needed),
        )

    def require_columns(self) -> None:
        """Raises if the sources lack a column. One that only a secondary analysis needs stops that analysis alone."""
        whole = self._steps.study
        secondary = {f"analyses.{name}" for name in whole.analyses if whole.is_secondary(name)}
        if any(place not in secondary for place, _ in self.column_problems()):
            raise StudyFileError(self._steps.study_file, self.column_problems())

    @once
    def column_problems(self) -> list[Problem]:
        """The faults in the columns that the component's view of the plan names."""
        people = self._sources.optional("participants")
        surveys = [entry.record for entry in self._sources.surveys().values()]
        log = self.log() if self.component.form == "columns" else self._sources.table(self.component.source)
        return column_problems(self.study, log.record, people.record if people else None, surveys)

    @once
    def decision_points(self) -> Entry[DecisionPoints]:
        """The log with its features and eligibility. Its checks may have failed: see `sound_decision_points`."""
        study = self.study
        self._trial.main.require_columns()
        self.require_columns()
        settled: set[str] = set()
        for name, analysis in study.analyses.items():
            column_names = study.analysed_columns(name)
            settled.update(column_names.get(column, column) for column in analysis.settled_columns())
        drawn = study.drawn_components()
        if not self.component.is_main and any(column == self.component.column for _, column in study.uses()):
            drawn.append(self.component)
        return self._steps.run(
            self.component.table,
            build_decision_points,
            study=study.only(*VARIABLES, "eligibility", "blinded", sources=declarations(study)),
            logged=columns_by_row(study),
            settled=sorted(settled),
            timeline=self.timeline(),
            sensors=[self.sensor_summary(sensor) for sensor in self.study.summarized_sensors],
            draws=[self._trial.by_name[other.name].draws() for other in drawn],
        )

    def draws(self) -> ComponentDraws:
        """What was drawn at each decision point, for another component's rows."""
        return ComponentDraws(self.component, self.decision_points() if self.component.is_main else self.timeline())

    @once
    def checks(self) -> list[Check]:
        """The checks from its timeline to its decision points. A further component has only those that are its own."""
        timeline = self.timeline().record
        of_sensors = [
            check for sensor in self.study.summarized_sensors for check in self.sensor_summary(sensor).record.checks
        ]
        checks = [*timeline.checks, *of_sensors, *self.decision_points().record.checks]
        if self.component.is_main:
            return checks
        # Typing another source's cells again may find fault with a column that only this component reads.
        holder = self._sources.table(self.component.source)
        known = [*self._trial.main.checks(), *holder.record.checks]
        checks = [*self.log().record.checks, *checks, *self._copied_draws()]
        if self.component.form == "log" and self.component.log.time:
            checks.append(self._check_times_of_day())
        return checks_of(self.component, checks, known)

    def _check_times_of_day(self) -> Check:
        log = self.timeline().table("log", ["participant", "time"])
        local_times = wall_times(self._trial.zones.at(log["participant"], log["time"]), log["time"])
        read = {other.name for steps in self._trial.by_name.values() for other in steps.study.drawn_components()}
        return draws_timed(log["time"], local_times, is_read_by_others=self.component.name in read)

    def _copied_draws(self) -> list[Check]:
        """Compares its draws with those of each component above it in the plan that is drawn together with it."""
        above = takewhile(lambda steps: steps is not self, self._trial.by_name.values())
        others = [steps.draws() for steps in above if shared_keys(self.component, steps.component)]
        entry = self._steps.run(self._step("comparison of draws"), compare_draws, own=self.draws(), others=others)
        return entry.record.checks

    def sound_decision_points(self) -> Entry[DecisionPoints]:
        """The decision points, for a step that builds on them. Raises if a check of theirs stops the run."""
        checks = [*self.timeline().record.checks, *self.decision_points().record.checks]
        require_passed(checks_of(self.component, checks))
        return self.decision_points()

    def _step(self, name: str) -> str:
        return name if self.component.is_main else f"{name} for {self.component.subject}"


class AllComponents:
    """Holds the steps of each component, and what they share: the sources, the time, and where participants stand."""

    def __init__(self, steps: Steps, sources: SourceSteps, now: int, is_closed: bool) -> None:
        self.steps = steps
        self.sources = sources
        self.now = now  # in microseconds; no later event is seen
        self.is_closed = is_closed
        self.by_name = {name: ComponentSteps(self, component) for name, component in steps.study.components.items()}
        self.main = self.by_name[MAIN]

    @cached_property
    def zones(self) -> Zones:
        return Zones(self.main.timeline().table("zones"))

    @cached_property
    def standing(self) -> Standing:
        return Standing.of(self.steps.study, self.main.timeline().table("roster"), self.zones, self.now, self.is_closed)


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
