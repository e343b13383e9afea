"""A run's steps and what each depends on.

Every step calls the ones it needs, so any of them can be asked for first, in any process, and sees one consistent set
of files. A step is a plain function whose cache key is made from its arguments, so each is given no more of the plan
than it needs, and the as-of time only as far as that can change its result.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property

import polars as pl

from dcee_pipeline.checks.analysis_checks import analysis_estimated, model_fit
from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.checks.column_checks import ambiguous_names
from dcee_pipeline.checks.conduct_checks import follow_up_declared, looks_in_this_store
from dcee_pipeline.checks.draft_checks import choices_confirmed
from dcee_pipeline.checks.missingness_checks import missingness_unrelated
from dcee_pipeline.describing.flow_table import REASON
from dcee_pipeline.describing.variable_tables import Profiled, build_variables
from dcee_pipeline.errors import DataError, PlanError
from dcee_pipeline.estimation.options import EffectOptions
from dcee_pipeline.features.decision_points import Checked, DecisionPoints
from dcee_pipeline.features.due_decisions import Calendar
from dcee_pipeline.features.open_outcomes import outcome_reach
from dcee_pipeline.features.outcome_timing import OutcomeTiming
from dcee_pipeline.features.standing import Standing, is_among
from dcee_pipeline.features.timeline import Timeline
from dcee_pipeline.ingest.lookups import with_text_ids
from dcee_pipeline.ingest.times.time_zones import Zones
from dcee_pipeline.internal_columns import micros
from dcee_pipeline.messages import Message
from dcee_pipeline.parallel import map_on_all_cores, task_runner
from dcee_pipeline.pipeline import analysis_steps
from dcee_pipeline.pipeline.analysis_rows import (
    AnalysisRows,
    SampleSize,
    find_scope,
    record_selection,
    select_finished,
    select_rows,
)
from dcee_pipeline.pipeline.analysis_steps import Fitted
from dcee_pipeline.pipeline.component_steps import VARIABLES, AllComponents, ComponentSteps, declarations
from dcee_pipeline.pipeline.earlier_looks import EarlierLooks
from dcee_pipeline.pipeline.formal_looks import FormalLooks
from dcee_pipeline.pipeline.outcome_step import baseline_columns, build_outcomes, undeclared_columns
from dcee_pipeline.pipeline.pooled_warnings import pooled_checks
from dcee_pipeline.pipeline.preview_step import PREVIEW, draw_preview
from dcee_pipeline.pipeline.run_checks import (
    blinding_check,
    clock_checks,
    component_dropout_checks,
    confounded_moderators,
    end_of_logs,
    freshness_checks,
    id_checks,
    missing_outcome_check,
)
from dcee_pipeline.pipeline.source_steps import SourceSteps
from dcee_pipeline.pipeline.step_runner import Progress, Steps, as_instant, once
from dcee_pipeline.pipeline.vanished_data import vanished
from dcee_pipeline.pipeline.waiting import Accrual, why_not_waiting
from dcee_pipeline.samples.sensor_windows import SensorSummary
from dcee_pipeline.store.cache import Cache, Entry
from dcee_pipeline.store.ledger import Look, PlanChange
from dcee_pipeline.store.ledger_files import read_ledger
from dcee_pipeline.store.publishing import Publication
from dcee_pipeline.store.store import Store
from dcee_pipeline.study.analysis_keys import BaseAnalysis
from dcee_pipeline.study.blinded_view import described_analysis, ignores_where, is_hidden
from dcee_pipeline.study.late_columns import is_surely_earlier
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.study_file import StudyFile, StudyFileError
from dcee_pipeline.study.value_types import microseconds
from dcee_pipeline.study.variable_keys import ProximalSamples

_LONGEST_PAUSE = timedelta(days=2)
LOOK_STEP = "look "  # starts the names of the steps that only a formal look needs
PLOT_STEP = "plot of "
SELECTION_STEP = "selection of "


@contextmanager
def start_run(
    study_file: StudyFile,
    store: Store,
    as_of: datetime | str | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    cache: Cache | None = None,
) -> Iterator["Run"]:
    """Yields a run that has computed nothing yet. While it is open, no other run prunes the store's cache."""
    if cache is None:
        store.create()
    is_shared = cache is None or (cache.folder.is_relative_to(store.folder) and store.is_writable)
    lease = store.leases.shared() if is_shared else nullcontext()
    with lease, task_runner(scheduler) as cluster:
        steps = Steps(
            study_file=study_file,
            store=store,
            cache=cache or store.cache,
            as_of=as_instant(as_of or study_file.demo_time or datetime.now(UTC)),
            cluster=cluster if scheduler else None,
        )
        steps.progress = progress or steps.progress
        yield Run(steps)


class Run:
    """One study at one as-of time. Each method gives a step's result, from the cache where it can."""

    def __init__(self, steps: Steps) -> None:
        self.steps = steps
        self.study = steps.study
        self.sources = SourceSteps(steps)
        self.started = datetime.now(UTC)
        self.publication: Publication | None = None
        self.lock: str | None = None  # its name, if this run makes or recomputes a lock
        self.reason: str | None = None  # why that lock is made
        self.supersedes: str | None = None  # the lock that it takes again
        self.ledger = read_ledger(steps.store)  # `dcee verify` sets it to what the version's own run saw
        self.is_closed = self.study.is_closed(steps.as_of)
        self.now = steps.now  # in microseconds; no later event is seen
        if self.study.closes_at and self.is_closed:
            self.now -= microseconds(steps.as_of - self.study.closes_at)
        self._components = AllComponents(steps, self.sources, self.now, self.is_closed)
        self.main = self._components.main
        self._failures: dict[str, Message] = {}

    def component(self, name: str) -> ComponentSteps:
        """The steps from a component's log to its decision points. This class's own methods give the main one's."""
        return self._components.by_name[name]

    def component_of(self, analysis: str) -> ComponentSteps:
        """The steps of the component whose effect an analysis estimates."""
        return self.component(self.study.analyses[analysis].component)

    @property
    def further_components(self) -> list[ComponentSteps]:
        """The steps of every component but the main one."""
        return [steps for steps in self._components.by_name.values() if steps is not self.main]

    def log_in(self, source: str) -> ComponentSteps | None:
        """The steps of the component whose own log this source is, if it is one."""
        for steps in self._components.by_name.values():
            if steps.component.form == "log" and steps.component.source == source:
                return steps
        return None

    def timeline(self) -> Entry[Timeline]:
        """The decision log on each participant's calendar."""
        return self.main.timeline()

    def sensor_summary(self, sensor: str) -> Entry[SensorSummary]:
        """A sensor's totals for each day, and in each window around the decision log's points."""
        return self.main.sensor_summary(sensor)

    def require_columns(self) -> None:
        """Raises if the sources lack a column. One that only a secondary analysis needs stops that analysis alone."""
        for steps in (self.main, *self.further_components):
            steps.require_columns()

    def decision_points(self) -> Entry[DecisionPoints]:
        """The log with its features and eligibility. Its checks may have failed: see `sound_decision_points`."""
        return self.main.decision_points()

    @once
    def decision_point_checks(self) -> list[Check]:
        """The checks of the whole study and the main component, from the timeline to the decision points."""
        study = self.study
        sources = self.sources
        timelines = {name: log.timeline().record for name in study.sources.by_name() if (log := self.log_in(name))}
        people = sources.optional("participants")
        sensors = [self.sensor_summary(sensor).record for sensor in study.sources.sensors]
        files = {name: sources.files(name) for name in study.sources.by_name()}
        checks = [
            choices_confirmed(self.steps.study_file.unconfirmed),
            ambiguous_names(self.main.study, sources.table("decisions").record, people.record if people else None),
            *id_checks(study, sources, timelines, sensors),
            *self.main.checks(),
        ]
        if not self.is_closed:
            still_expected = self.roster.filter(~is_among(self.standing.withdrawn))
            checks += freshness_checks(study, sources, still_expected, self.now)
        checks += clock_checks(study, sources, self.zones, self.roster)
        checks += vanished(study, self.steps.store, files, self.steps.as_of, self._rows_of)
        if study.blinded:
            checks.append(blinding_check(self.steps.store))
        return checks

    def sound_decision_points(self) -> Entry[DecisionPoints]:
        """The decision points, for a step that builds on them. Raises if a check of theirs stops the run."""
        return self.main.sound_decision_points()

    @property
    def zones(self) -> Zones:
        return self._components.zones

    @property
    def standing(self) -> Standing:
        return self._components.standing

    @cached_property
    def roster(self) -> pl.DataFrame:
        """A row for each participant who has enrolled by the as-of time."""
        return self.standing.without_upcoming(self.timeline().table("roster"))

    @cached_property
    def is_pending(self) -> pl.Series:
        """Whether each participant of the roster is still in follow-up."""
        return self.roster.select(is_among(self.standing.pending)).to_series()

    @cached_property
    def still_logging(self) -> int:
        """How many logs reach the as-of time, and so are likely to go on, where no `follow_up` says who is pending."""
        if self.study.follow_up or self.is_closed or not self.study.sources.decisions.time:
            return 0
        log = self.timeline().table("log", ["participant", "time"])
        is_recent = micros("time") > self.now - microseconds(_LONGEST_PAUSE)
        return log.filter(is_recent, ~is_among(self.standing.withdrawn))["participant"].n_unique()

    @once
    def outcomes(self) -> Entry[Checked]:
        """Each participant's distal outcomes."""
        study = self.main.study
        points = self.sound_decision_points()
        people = self.sources.optional("participants")
        logged = self.sources.entry("decisions").record.found
        own_columns = [column for column in people.record.found if column not in logged] if people else []
        return self.steps.run(
            "outcomes",
            build_outcomes,
            study=study.only(*VARIABLES, "follow_up", "blinded", sources=declarations(study)),
            baselines=baseline_columns(study),
            undeclared=undeclared_columns(self.study, own_columns),
            timeline=self.timeline(),
            points=points,
            sensors={sensor: self.sensor_summary(sensor) for sensor in study.sources.sensors},
            standing=self.standing,
        )

    @once
    def variables(self) -> Entry[Checked]:
        """The profile of every column, sensor, feature and outcome that the plan uses."""
        return self.steps.run(
            "variables",
            build_variables,
            plan=Profiled.of(self.main.study),
            outcomes=self.outcomes(),
            points=self.sound_decision_points(),
            timeline=self.timeline(),
            answers=[(source, entry) for source, _, entry in self.sources.answers_before() if entry],
            sensors={sensor: self.sensor_summary(sensor) for sensor in self.study.sources.sensors},
            standing=self.standing,
            components=[
                (Profiled.of(steps.study), steps.timeline(), steps.sound_decision_points())
                for steps in self.further_components
            ],
        )

    def analysis_rows(self, name: str) -> Entry[AnalysisRows]:
        """The table that an analysis's estimator reads."""
        return self._analysed(name).rows

    def selection(self, name: str) -> Entry[SampleSize]:
        """Why each decision point is or is not in an analysis, and its N. It needs no fit."""
        return self._record_selection(f"{SELECTION_STEP}{name}", name, self._described(name), unfinished=[])

    def deciding_selection(self, name: str) -> Entry[SampleSize]:
        """The selection of the `deciding_fit`. At a look it leaves out those who are still in follow-up."""
        return self._look_selection(name) if self.look_decides(name) else self.selection(name)

    @once
    def _look_selection(self, name: str) -> Entry[SampleSize]:
        if not self.standing.pending:
            return self.selection(name)
        look = replace(self._analysed(name), rows=self._look_rows(name))
        return self._record_selection(f"{LOOK_STEP}{SELECTION_STEP}{name}", name, look, self.standing.pending)

    @once
    def _analysed(self, name: str) -> "_ChosenRows":
        return self._choose_rows(name, self.study.analyses[name])

    @once
    def _described(self, name: str) -> "_ChosenRows":
        """The rows that are counted and checked. They differ from the analysed ones only in a blinded study."""
        if not ignores_where(self.study, name):
            return self._analysed(name)
        return self._choose_rows(name, described_analysis(self.study, name), step_prefix="described ")

    def _choose_rows(self, name: str, analysis: BaseAnalysis, step_prefix: str = "") -> "_ChosenRows":
        component = self.component_of(name)
        study = component.study
        log_keys = study.sources.decisions.only("probability", "arms", "time", "order")
        points = self._sound_points_of(name)
        outcomes = self.outcomes() if study.is_distal(name) else None
        problems = [problem for problem in component.column_problems() if problem[0] == f"analyses.{name}"]
        if problems:
            raise StudyFileError(self.steps.study_file, problems)
        scope = self.steps.run(
            f"{step_prefix}scope of {name}",
            find_scope,
            name=name,
            analysis=analysis,
            decision_points=points,
            outcomes=outcomes,
        )
        definition = study.outcomes_for(analysis.estimator)[analysis.outcome]
        rows = self.steps.run(
            f"{step_prefix}rows of {name}",
            select_rows,
            name=name,
            analysis=analysis,
            definition=definition,
            column_names=study.analysed_columns(name),
            decision_points=points,
            scope=scope,
            outcomes=outcomes or study.proximal_column(analysis.outcome),
            sensor=component.sensor_summary(definition.sensor) if isinstance(definition, ProximalSamples) else None,
            calendar=Calendar(component.timeline(), self.standing) if analysis.method.missing.uses_unfinished else None,
            open_for=outcome_reach(study, analysis),
            outcome_timing=None if outcomes else OutcomeTiming.of(study, analysis.outcome, component.timeline()),
            earlier=[column for column in sorted(analysis.auxiliary_columns()) if is_surely_earlier(study, column)],
            awaited=self.standing.pending if analysis.method.missing.imputes and not outcomes else [],
            component=replace(component.component, log=log_keys),
            across=[self.component(other).draws() for other in analysis.across],
            main_points=self.sound_decision_points(),
        )
        return _ChosenRows(scope, rows)

    @once
    def _sound_points_of(self, analysis: str) -> Entry[DecisionPoints]:
        """The decision points of an analysis's component. Raises if they, or any draws that they read, are unsound."""
        component = self.component_of(analysis)
        self.sound_decision_points()
        for other in component.study.drawn_components():
            self.component(other.name).sound_decision_points()
        return component.sound_decision_points()

    def _record_selection(
        self, step: str, name: str, chosen: "_ChosenRows", unfinished: list[str]
    ) -> Entry[SampleSize]:
        return self.steps.run(
            step,
            record_selection,
            options=_counted_options(self.study, name),
            is_distal=self.study.is_distal(name),
            rules=list(self.component_of(name).study.eligibility),
            decision_points=self._sound_points_of(name),
            scope=chosen.scope,
            rows=chosen.rows,
            unfinished=unfinished,
            withdrawn=self.standing.withdrawn,
        )

    def nuisance(self, name: str) -> Entry[Fitted] | None:
        """An analysis's first stage. None in a blinded study, for a kind with none, and for one that failed."""
        return self._unless_failed(name, self._nuisance)

    def estimates(self, name: str) -> Entry[Fitted] | None:
        """An analysis's usual fit. None in a blinded study, and for a secondary analysis that failed."""
        return self._unless_failed(name, self._estimates)

    def deciding_fit(self, name: str) -> Entry[Fitted] | None:
        """The fit that the conclusion rests on: the look's where the repeated interval decides, else the usual one."""
        return self._look_fit(name) if self.look_decides(name) else self.estimates(name)

    def look_decides(self, name: str) -> bool:
        """Whether this analysis has a repeated interval, which is of those who have finished."""
        return self.looks is not None and name in self.study.primary_analyses and self.looks.decides(name)

    def failure(self, name: str) -> Message | None:
        """The fault that stopped a secondary analysis. That of any other is raised."""
        self.estimates(name)
        return self._failures.get(name)

    def _unless_failed(self, name: str, step: Callable[[str], Entry[Fitted] | None]) -> Entry[Fitted] | None:
        # A fault in what the analyses share stops them all, so it is raised first.
        self._sound_points_of(name)
        if self.study.is_distal(name):
            self.outcomes()
        try:
            self.analysis_rows(name)
            return None if self.study.blinded else step(name)
        except (DataError, PlanError) as fault:
            if not self.study.is_secondary(name):
                raise
            self._failures[name] = fault.message
            return None

    @once
    def _nuisance(self, name: str) -> Entry[Fitted] | None:
        return self._predict(f"nuisance of {name}", name, self.analysis_rows(name))

    @once
    def _estimates(self, name: str) -> Entry[Fitted]:
        rows = self.analysis_rows(name)
        entry = self._estimate(f"estimates of {name}", name, rows, self._nuisance(name))
        fit = entry.record
        if fit.waiting:
            why = why_not_waiting(self.study, name, self._accrual(), fit, rows.record)
            if why:
                raise DataError(
                    Message("analyses.{analysis}: {fault} {why}", analysis=name, fault=fit.why_waiting, why=why)
                )
        # A level that a contrast names may yet turn up among those who are still to finish.
        if fit.unknown_terms and not self._accrual().awaits_participants(self.study):
            faults = [Message("analyses.{analysis}.{fault}", analysis=name, fault=fault) for fault in fit.unknown_terms]
            raise PlanError(Message.join("\n", faults))
        return entry

    def _predict(self, step: str, name: str, rows: Entry[AnalysisRows]) -> Entry[Fitted] | None:
        analysis = self.study.analyses[name]
        if not analysis.estimator.has_nuisance:
            return None
        return self.steps.run(step, analysis_steps.predict, name, analysis.options, rows, local=map_on_all_cores)

    def _estimate(
        self, step: str, name: str, rows: Entry[AnalysisRows], nuisance: Entry[Fitted] | None
    ) -> Entry[Fitted]:
        return self.steps.run(step, analysis_steps.estimate, name, self.study.analyses[name], rows, nuisance)

    def _accrual(self) -> Accrual:
        return Accrual(
            enrolled=self.roster.height,
            in_follow_up=len(self.standing.pending) + self.still_logging,
            upcoming=len(self.standing.upcoming),
            is_closed=self.is_closed,
        )

    @cached_property
    def looks(self) -> FormalLooks | None:
        """The formal looks. None in a blinded study, and in one that has no `monitoring` and has taken none."""
        if self.study.blinded or not (self.study.monitoring or self.ledger.of_kind(Look)):
            return None
        return FormalLooks(
            study=self.study,
            plan=self.ledger.recorded(self.steps.study_file.written),
            as_of=self.steps.as_of,
            lock=self.lock,
            supersedes=self.supersedes,
            earlier=EarlierLooks.of(self.ledger),
            enrolled=self.roster.height,
            finished=self.roster.height - len(self.standing.pending),
            averages=self._look_averages,
            analysed=self._look_size,
        )

    def require_plausible_look(self) -> None:
        """Raises if this run would take a look that is dated far beyond both the present and the logs."""
        if self.lock and self.looks:
            self.looks.require_plausible_time(end_of_logs(self.study, self.sources, self.steps.now))

    def _look_size(self, name: str, finished_by: datetime | None) -> int:
        """How many participants a look analyses, or how many of those had already finished at an earlier time."""
        selection = self._look_selection(name)
        if finished_by is None:
            return selection.record.participants
        time = min(self.steps.now - microseconds(self.steps.as_of - finished_by), self.now)
        then = Standing.of(self.study, self.roster, self.zones, time, is_closed=False)
        points = self._sound_points_of(name).table("rows", ["participant"])
        analysed = points.filter(selection.table("selection", [REASON])[REASON].is_null()).unique()
        return analysed.filter(~is_among([*then.upcoming, *then.pending])).height

    @once
    def _look_rows(self, name: str) -> Entry[AnalysisRows]:
        step = f"{LOOK_STEP}rows of {name}"
        return self.steps.run(step, select_finished, rows=self.analysis_rows(name), pending=self.standing.pending)

    @once
    def _look_fit(self, name: str) -> Entry[Fitted]:
        """The fit of those who have finished."""
        usual_fit = self._estimates(name)  # its faults are raised in any case
        if not self.standing.pending:
            return usual_fit
        rows = self._look_rows(name)
        nuisance = self._predict(f"{LOOK_STEP}nuisance of {name}", name, rows)
        return self._estimate(f"{LOOK_STEP}estimates of {name}", name, rows, nuisance)

    @once
    def _look_averages(self, name: str) -> pl.DataFrame | None:
        """The average effects among those who have finished, or None while they give no test."""
        fit = self._look_fit(name)
        if fit.record.waiting:
            return None
        averages = fit.table("averages")
        # An outcome that has not varied yet gives no p-value.
        return averages if averages["p_value"].is_finite().fill_null(False).all() else None

    def curve_preview(self, name: str) -> bytes:
        """A small PNG of an analysis's curve, once it has one."""
        study = self.study
        plan = study.only("outcomes", "proximal_outcomes", "labels", "sources", analyses={name: study.analyses[name]})
        entry = self.steps.run(
            f"{PLOT_STEP}{name}", draw_preview, study=plan, name=name, estimates=self.estimates(name)
        )
        return (entry.folder / PREVIEW).read_bytes()

    def analysis_checks(self, name: str) -> list[Check]:
        """The checks of one analysis's rows, fit and looks."""
        if fault := self.failure(name):
            return [analysis_estimated(name, fault)]
        chosen = self._described(name)
        checks = [*chosen.rows.record.checks, *chosen.scope.record.checks]
        if self.study.analyses[name].primary:
            checks.append(missing_outcome_check(self.study, name, chosen.rows, self.standing.pending))
        steps = self.component_of(name)
        if self.study.is_distal(name) and not steps.component.is_main and not self.study.blinded:
            checks += component_dropout_checks(self.study, name, steps.sound_decision_points(), self.outcomes())
        if fit := self.estimates(name):
            confounded = confounded_moderators(steps.study, name, steps.sound_decision_points())
            checks.append(model_fit(name, [*fit.record.fit_warnings, *fit.record.unknown_terms, *confounded]))
            if fit.has("missingness"):
                analysis = self.study.analyses[name]
                is_allowed_for = bool(analysis.method.missing.later_predictors(chosen.rows.record.roles))
                checks.append(missingness_unrelated(name, analysis.outcome, fit.table("missingness"), is_allowed_for))
        elif self.study.blinded:
            checks += pooled_checks(self.steps, name, chosen.rows)
        if self.study.is_secondary(name):
            return [*checks, analysis_estimated(name, None)]
        if self.looks:
            checks += [*self.looks.checks(name), follow_up_declared(name, self.still_logging)]
        plans = [change.plan for change in self.ledger.of_kind(PlanChange)]
        was_monitored = self.looks or any(plan.get("monitoring") for plan in plans)
        if was_monitored and not self.study.blinded:
            checks.append(looks_in_this_store(name, self.ledger.was_blinded))
        return checks

    def checks(self) -> list[Check]:
        """Every check of the run, in the order of its steps."""
        return [
            *(check for name in self.study.sources.by_name() for check in self.sources.checks(name)),
            *self.decision_point_checks(),
            *(check for steps in self.further_components for check in steps.checks()),
            *self.outcomes().record.checks,
            *self.variables().record.checks,
            *(check for name in self.study.analyses for check in self.analysis_checks(name)),
        ]

    def _rows_of(self, source: str) -> pl.DataFrame:
        """What a source holds now, to be compared with what an earlier version had from it."""
        if log := self.log_in(source):
            rows = with_text_ids(log.timeline().table("log", ["participant", "decision", "time"]))
            return rows.with_columns(pl.selectors.datetime().dt.replace_time_zone("UTC"))
        if source.startswith("sensors."):
            return self.sensor_summary(source.removeprefix("sensors.")).table("days")
        if source == "participants":
            return self.timeline().table("roster")
        return pl.DataFrame({"rows_read": [self.sources.entry(source).record.rows_read]})


@dataclass(frozen=True)
class _ChosenRows:
    """An analysis's scope, and the estimator's table that was made from it."""

    scope: Entry[Checked]
    rows: Entry[AnalysisRows]


def _counted_options(study: Study, name: str) -> EffectOptions:
    """The options that say which rows are counted. A blinded study ignores weights that tell of earlier treatment."""
    options = study.analyses[name].options
    if is_hidden(study, options.time_weight_columns()):
        return options.model_copy(update={"time_weights": None})
    return options
