"""A run's steps and what each depends on.

Every step calls the ones it needs, so any of them can be asked for first, in any process, and sees one consistent set
of files. A step is a plain function whose cache key is made from its arguments, so each is given no more of the plan
than it needs, and the as-of time only as far as that can change its result.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from datetime import UTC, datetime, timedelta
from functools import cached_property

import polars as pl

from dcee_pipeline.checks.analysis_checks import analysis_estimated, model_fit
from dcee_pipeline.checks.catalogue import Check, require_passed
from dcee_pipeline.checks.column_checks import ambiguous_names, column_problems
from dcee_pipeline.checks.conduct_checks import follow_up_declared
from dcee_pipeline.errors import DataError, PlanError
from dcee_pipeline.features.decision_points import Checked, build_decision_points, columns_by_row
from dcee_pipeline.features.due_decisions import Calendar
from dcee_pipeline.features.open_outcomes import outcome_reach
from dcee_pipeline.features.standing import Standing, is_among
from dcee_pipeline.features.timeline import Timeline, build_timeline
from dcee_pipeline.ingest.lookups import with_text_ids
from dcee_pipeline.ingest.times.time_zones import QUARTER_HOUR, Zones
from dcee_pipeline.internal_columns import micros
from dcee_pipeline.parallel import map_on_all_cores, task_runner
from dcee_pipeline.pipeline import analysis_steps
from dcee_pipeline.pipeline.analysis_rows import AnalysisRows, select_finished, select_rows
from dcee_pipeline.pipeline.analysis_steps import Fitted
from dcee_pipeline.pipeline.earlier_looks import EarlierLooks
from dcee_pipeline.pipeline.formal_looks import FormalLooks
from dcee_pipeline.pipeline.outcome_step import baseline_columns, build_outcomes, undeclared_columns
from dcee_pipeline.pipeline.preview_step import PREVIEW, draw_preview
from dcee_pipeline.pipeline.run_checks import blinding_check, clock_checks, freshness_checks, id_checks
from dcee_pipeline.pipeline.source_steps import SourceSteps
from dcee_pipeline.pipeline.step_runner import Progress, Steps, as_instant, once
from dcee_pipeline.pipeline.vanished_data import vanished
from dcee_pipeline.pipeline.waiting import Accrual, why_not_waiting
from dcee_pipeline.samples.sensor_windows import SensorNeeds, SensorSummary, summarize_sensor
from dcee_pipeline.store.cache import Cache, Entry
from dcee_pipeline.store.publishing import Publication
from dcee_pipeline.store.store import Store
from dcee_pipeline.store.version import Version
from dcee_pipeline.study.analysis_keys import BaseAnalysis
from dcee_pipeline.study.blinded_view import described_analysis, ignores_where
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.plan_problems import Problem
from dcee_pipeline.study.source_keys import Sources
from dcee_pipeline.study.study_file import StudyFile, StudyFileError
from dcee_pipeline.study.value_types import microseconds
from dcee_pipeline.study.variable_keys import ProximalSamples

_LONGEST_PAUSE = timedelta(days=2)
_VARIABLES = ("features", "outcomes", "proximal_outcomes")
LOOK_STEP = "look "  # starts the names of the steps that only a formal look needs


@contextmanager
def start_run(
    study_file: StudyFile,
    store: Store,
    as_of: datetime | str | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    cache: Cache | None = None,
) -> Iterator["Run"]:
    if cache is None:
        store.create()
    is_shared = cache is None or (cache.folder.is_relative_to(store.folder) and store.is_writable)
    with store.leases.shared() if is_shared else nullcontext(), task_runner(scheduler) as cluster:
        moment = as_instant(as_of or datetime.now(UTC))
        steps = Steps(study_file, store, cache or store.cache, moment, cluster if scheduler else None)
        steps.progress = progress or steps.progress
        yield Run(steps)


class Run:
    def __init__(self, steps: Steps) -> None:
        self.steps, self.study = steps, steps.study
        self.sources = SourceSteps(steps)
        self.started = datetime.now(UTC)
        self.publication: Publication | None = None
        self.lock: str | None = None  # its name, if this run makes or recomputes a lock
        self.earlier_locks: list[Version] = steps.store.locks()  # oldest first; `dcee verify` narrows them
        self.is_closed = self.study.is_closed(steps.as_of)
        self.now = steps.now  # in microseconds; no later event is seen
        if self.study.closes_at and self.is_closed:
            self.now -= microseconds(steps.as_of - self.study.closes_at)
        self._failures: dict[str, str] = {}

    @once
    def timeline(self) -> Entry[Timeline]:
        study, now, source = self.study, self.now, self.study.sources.decisions
        log, people = self.sources.table("decisions"), self.sources.people()
        delay = microseconds(max(source.known_after.values(), default=timedelta(0)))
        as_of = min(now, (log.record.last_time or 0) + delay)
        today = now - now % QUARTER_HOUR if source.per_day else None
        plan = study.only("follow_up", sources=study.sources.only("decisions"))
        inputs = plan, study.logged_columns, log, people, self.sources.surveys(), as_of, today, self.is_closed
        return self.steps.run("timeline", build_timeline, *inputs)

    @once
    def sensor_summary(self, sensor: str) -> Entry[SensorSummary]:
        needs = SensorNeeds.of(self.study, sensor)
        index, files, timeline = self.sources.entry(needs.name), self.sources.files(needs.name), self.timeline()
        deletions = self.sources.optional(f"deleted.{sensor}")
        last_decision = self.sources.entry("decisions").record.last_time or 0
        as_of = min(self.now, max(index.record.last_time or 0, last_decision + needs.reach))
        return self.steps.run(
            f"windows of {needs.name}", summarize_sensor, needs, index, files, deletions, timeline, as_of
        )

    def require_columns(self) -> None:
        """One that only a secondary analysis lacks stops that analysis alone."""
        secondary = {f"analyses.{name}" for name in self.study.analyses if self.study.is_secondary(name)}
        if any(place not in secondary for place, _ in self._column_problems()):
            raise StudyFileError(self.steps.study_file, self._column_problems())

    @once
    def _column_problems(self) -> list[Problem]:
        table = self.sources.optional("participants")
        log, surveys = self.sources.table("decisions"), [entry.record for entry in self.sources.surveys().values()]
        return column_problems(self.study, log.record, table.record if table else None, surveys)

    @once
    def decision_points(self) -> Entry[Checked]:
        """Its checks may have failed: what builds on it calls `sound_decision_points`."""
        study = self.study
        self.require_columns()
        timeline = self.timeline()
        sensors = [self.sensor_summary(sensor) for sensor in study.sources.sensors]
        plan = study.only(*_VARIABLES, "eligibility", "blinded", sources=_declarations(study))
        settled = sorted({column for analysis in study.analyses.values() for column in analysis.settled_columns()})
        inputs = plan, columns_by_row(study), settled, timeline, sensors
        return self.steps.run("decision_points", build_decision_points, *inputs)

    @once
    def decision_point_checks(self) -> list[Check]:
        study, sources, timeline = self.study, self.sources, self.timeline().record
        table = sources.optional("participants")
        sensors = [self.sensor_summary(sensor).record for sensor in study.sources.sensors]
        files = {name: sources.files(name) for name in study.sources.by_name()}
        found = [
            ambiguous_names(study, sources.table("decisions").record, table.record if table else None),
            *id_checks(study, sources, timeline, sensors),
            *timeline.checks,
            *(result for sensor in sensors for result in sensor.checks),
            *self.decision_points().record.checks,
        ]
        if not self.is_closed:
            found += freshness_checks(study, sources, self.roster.filter(~is_among(self.standing.withdrawn)), self.now)
        found += clock_checks(study, sources, self.zones, self.roster)
        found += vanished(study, self.steps.store, files, self.steps.as_of, self._rows_of)
        if study.blinded:
            found.append(blinding_check(self.steps.store))
        return found

    def sound_decision_points(self) -> Entry[Checked]:
        require_passed([*self.timeline().record.checks, *self.decision_points().record.checks])
        return self.decision_points()

    @cached_property
    def zones(self) -> Zones:
        return Zones(self.timeline().table("zones"))

    @cached_property
    def standing(self) -> Standing:
        return Standing.of(self.study, self.timeline().table("roster"), self.zones, self.now, self.is_closed)

    @cached_property
    def roster(self) -> pl.DataFrame:
        """Those who have enrolled by the as-of time."""
        return self.standing.without_upcoming(self.timeline().table("roster"))

    @cached_property
    def is_pending(self) -> pl.Series:
        return self.roster.select(is_among(self.standing.pending)).to_series()

    @cached_property
    def still_logging(self) -> int:
        """With no `follow_up` nobody is pending, but a log that reaches the as-of time is likely to go on."""
        if self.study.follow_up or self.is_closed or not self.study.sources.decisions.time:
            return 0
        log = self.timeline().table("log", ["participant", "time"])
        is_recent = micros("time") > self.now - microseconds(_LONGEST_PAUSE)
        return log.filter(is_recent, ~is_among(self.standing.withdrawn))["participant"].n_unique()

    @once
    def outcomes(self) -> Entry[Checked]:
        study, points = self.study, self.sound_decision_points()
        plan = study.only(*_VARIABLES, "follow_up", "blinded", sources=_declarations(study))
        sensors = {sensor: self.sensor_summary(sensor) for sensor in study.sources.sensors}
        table, log = self.sources.optional("participants"), self.sources.entry("decisions")
        own = [column for column in (table.record.found if table else ()) if column not in log.record.found]
        undeclared = undeclared_columns(study, own)
        inputs = plan, baseline_columns(study), undeclared, self.timeline(), points, sensors, self.standing
        return self.steps.run("outcomes", build_outcomes, *inputs)

    @once
    def analysis_rows(self, name: str) -> Entry[AnalysisRows]:
        return self._select_rows(f"rows of {name}", name, self.study.analyses[name])

    @once
    def described_rows(self, name: str) -> Entry[AnalysisRows]:
        """Those that are counted and checked. They differ from the analysed ones only in a blinded study."""
        if not ignores_where(self.study, name):
            return self.analysis_rows(name)
        return self._select_rows(f"described rows of {name}", name, described_analysis(self.study, name))

    def _select_rows(self, step: str, name: str, analysis: BaseAnalysis) -> Entry[AnalysisRows]:
        points = self.sound_decision_points()
        definition = self.study.outcomes_for(analysis.estimator)[analysis.outcome]
        outcomes = self.outcomes() if self.study.is_distal(name) else self.study.proximal_column(analysis.outcome)
        if problems := [problem for problem in self._column_problems() if problem[0] == f"analyses.{name}"]:
            raise StudyFileError(self.steps.study_file, problems)
        sensor = self.sensor_summary(definition.sensor) if isinstance(definition, ProximalSamples) else None
        log = self.study.sources.decisions.only("probability", "arms")
        inputs = name, analysis, definition, self.study.analysed_columns(name), log, points, outcomes, sensor
        calendar = Calendar(self.timeline(), self.standing) if analysis.is_sequential else None
        open_for = outcome_reach(self.study, analysis.outcome) if "overlap" in analysis.estimator.roles else None
        return self.steps.run(step, select_rows, *inputs, calendar, open_for)

    def nuisance(self, name: str) -> Entry[Fitted] | None:
        """None in a blinded study, for a kind with no first stage, and for a secondary analysis that failed."""
        return self._unless_failed(name, self._nuisance)

    def estimates(self, name: str) -> Entry[Fitted] | None:
        """None in a blinded study, and for a secondary analysis that failed."""
        return self._unless_failed(name, self._estimates)

    def failure(self, name: str) -> str | None:
        """The fault that stopped a secondary analysis. That of any other is raised."""
        self.estimates(name)
        return self._failures.get(name)

    def _unless_failed(self, name: str, step: Callable[[str], Entry[Fitted] | None]) -> Entry[Fitted] | None:
        # A fault in what the analyses share stops them all, so it is raised first.
        self.sound_decision_points()
        if self.study.is_distal(name):
            self.outcomes()
        try:
            self.analysis_rows(name)
            return None if self.study.blinded else step(name)
        except (DataError, PlanError) as fault:
            if not self.study.is_secondary(name):
                raise
            self._failures[name] = str(fault)
            return None

    @once
    def _nuisance(self, name: str) -> Entry[Fitted] | None:
        return self._predict(f"nuisance of {name}", name, self.analysis_rows(name))

    def _predict(self, step: str, name: str, rows: Entry[AnalysisRows]) -> Entry[Fitted] | None:
        analysis = self.study.analyses[name]
        if not analysis.estimator.has_nuisance:
            return None
        return self.steps.run(step, analysis_steps.predict, name, analysis.options, rows, local=map_on_all_cores)

    @once
    def _estimates(self, name: str) -> Entry[Fitted]:
        analysis, rows, nuisance = self.study.analyses[name], self.analysis_rows(name), self._nuisance(name)
        entry = self.steps.run(f"estimates of {name}", analysis_steps.estimate, name, analysis, rows, nuisance)
        fit = entry.record
        if fit.waiting and (why := why_not_waiting(self.study, name, self._accrual(), fit, rows.record)):
            raise DataError(f"analyses.{name}: {fit.waiting} {why}")
        # A level that a contrast names may yet turn up among those who are still to finish.
        if fit.unknown_terms and not self._accrual().awaits_participants(self.study):
            raise PlanError("\n".join(f"analyses.{name}.{fault}" for fault in fit.unknown_terms))
        return entry

    def _accrual(self) -> Accrual:
        in_follow_up = len(self.standing.pending) + self.still_logging
        return Accrual(self.roster.height, in_follow_up, len(self.standing.upcoming), self.is_closed)

    @cached_property
    def looks(self) -> FormalLooks | None:
        """None in a blinded study, and in one with no `monitoring`."""
        if self.study.blinded or not self.study.monitoring:
            return None
        earlier, finished = EarlierLooks.of(self.earlier_locks), self.roster.height - len(self.standing.pending)
        return FormalLooks(
            self.steps.study_file, self.steps.as_of, self.lock, earlier, finished, self._finished_averages
        )

    def deciding_fit(self, name: str) -> Entry[Fitted] | None:
        """The fit that the conclusion rests on: the look's where the repeated interval decides, else the usual one."""
        return self._look_fit(name) if self.look_decides(name) else self.estimates(name)

    def look_decides(self, name: str) -> bool:
        """Whether this analysis has a repeated interval, which is of those who have finished."""
        return self.looks is not None and name in self.study.primary_analyses and self.looks.decides(name)

    @once
    def _look_fit(self, name: str) -> Entry[Fitted]:
        entry = self._estimates(name)
        if self.standing.pending:
            rows = self.steps.run(
                f"{LOOK_STEP}rows of {name}", select_finished, self.analysis_rows(name), self.standing.pending
            )
            nuisance = self._predict(f"{LOOK_STEP}nuisance of {name}", name, rows)
            inputs = name, self.study.analyses[name], rows, nuisance
            entry = self.steps.run(f"{LOOK_STEP}estimates of {name}", analysis_steps.estimate, *inputs)
        return entry

    @once
    def _finished_averages(self, name: str) -> pl.DataFrame | None:
        entry = self._look_fit(name)
        if entry.record.waiting:
            return None
        averages = entry.table("averages")
        # An outcome that has not varied yet gives no test.
        return averages if averages["p_value"].is_finite().fill_null(False).all() else None

    def curve_preview(self, name: str) -> bytes:
        """A small PNG of an analysis's curve, once it has one."""
        study = self.study
        plan = study.only("outcomes", "proximal_outcomes", "labels", "sources", analyses={name: study.analyses[name]})
        entry = self.steps.run(f"plot of {name}", draw_preview, plan, name, self.estimates(name))
        return (entry.folder / PREVIEW).read_bytes()

    def analysis_checks(self, name: str) -> list[Check]:
        if fault := self.failure(name):
            return [analysis_estimated(name, fault)]
        found = list(self.described_rows(name).record.checks)
        if entry := self.estimates(name):
            found.append(model_fit(name, [*entry.record.warnings, *entry.record.unknown_terms]))
        if self.study.is_secondary(name):
            found.append(analysis_estimated(name, None))
        elif self.looks:
            found += [*self.looks.checks(name), follow_up_declared(name, self.still_logging)]
        return found

    def checks(self) -> list[Check]:
        return [
            *(result for name in self.study.sources.by_name() for result in self.sources.checks(name)),
            *self.decision_point_checks(),
            *self.outcomes().record.checks,
            *(result for name in self.study.analyses for result in self.analysis_checks(name)),
        ]

    def _rows_of(self, source: str) -> pl.DataFrame:
        if source == "decisions":
            rows = with_text_ids(self.decision_points().table("rows", ["participant", "decision", "time"]))
            return rows.with_columns(pl.selectors.datetime().dt.replace_time_zone("UTC"))
        if source.startswith("sensors."):
            return self.sensor_summary(source.removeprefix("sensors.")).table("days")
        if source == "participants":
            return self.timeline().table("roster")
        return pl.DataFrame({"rows_read": [self.sources.entry(source).record.rows_read]})


def _declarations(study: Study) -> Sources:
    """What the sources say of when their columns are known."""
    table = study.sources.participants
    surveys = {name: one.only("measured") for name, one in study.sources.surveys.items()}
    return study.sources.only(
        "decisions", participants=table and table.only("baseline", "withdrew", "withdrawal_reason"), surveys=surveys
    )
