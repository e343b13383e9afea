"""A run's steps and what each depends on.

Every step calls the ones it needs, so any of them can be asked for first, in any process, and sees one consistent set
of files. A step's key holds the as-of time only as far as that can change its result.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import Any

import polars as pl

from dcee_pipeline.cache import Cache, Draft, Entry
from dcee_pipeline.checks import Check, check, require_passed
from dcee_pipeline.errors import DataError, PlanError
from dcee_pipeline.features.columns import ambiguous_names, column_problems
from dcee_pipeline.features.decision_points import build_decision_points
from dcee_pipeline.features.identity_checks import identity_checks
from dcee_pipeline.features.outcomes import build_outcome
from dcee_pipeline.features.sensor_windows import last_day_needed, summarize_sensor, windowed_variables
from dcee_pipeline.features.timeline import build_timeline, pending
from dcee_pipeline.ingest.sensors import sample_files
from dcee_pipeline.parallel import task_runner
from dcee_pipeline.pipeline import analyses
from dcee_pipeline.pipeline.dropout import dropout
from dcee_pipeline.pipeline.freshness import freshness
from dcee_pipeline.pipeline.sources import Sources
from dcee_pipeline.pipeline.steps import Progress, Steps, as_instant
from dcee_pipeline.results.publishing import Publication
from dcee_pipeline.results.schemas import conformed
from dcee_pipeline.results.store import Store
from dcee_pipeline.study.analyses import DistalAnalysis
from dcee_pipeline.study.fields import microseconds
from dcee_pipeline.study.loading import StudyFile, StudyFileError
from dcee_pipeline.study.sources import EventSource
from dcee_pipeline.study.variables import ProximalWindow, SensorOutcome

QUARTER_HOUR = microseconds(timedelta(minutes=15))  # every local day starts on one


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
    with task_runner(scheduler) as cluster:
        moment = as_instant(as_of or datetime.now(UTC))
        steps = Steps(study_file, store, cache or store.cache, moment, cluster if scheduler else None)
        steps.progress = progress or steps.progress
        yield Run(steps)


class Run:
    def __init__(self, steps: Steps) -> None:
        self.steps, self.study = steps, steps.study
        self.sources = Sources(steps)
        self.started = datetime.now(UTC)
        self.publication: Publication | None = None

    def timeline(self) -> Entry:
        study, now = self.study, self.steps.now
        source = study.sources.decisions
        log, table = self.sources.entry("decisions"), self.sources.participants()

        def inputs() -> Any:
            delay = microseconds(max(source.known_after.values(), default=timedelta(0)))
            clock = min(now, (log.facts["last_time"] or 0) + delay), source.per_day and now // QUARTER_HOUR
            return log.digest, table and table.digest, source, study.follow_up, clock

        def build(draft: Draft) -> None:
            build_timeline(draft, study, log.table("rows"), table.table("rows") if table else None, now)

        return self.steps.run("timeline", inputs, build)

    def sensor_summary(self, sensor: str) -> Entry:
        study, steps, source = self.study, self.steps, f"sensors.{sensor}"
        index, timeline = self.sources.entry(source), self.timeline()
        variables = windowed_variables(study, sensor)

        def inputs() -> Any:
            ahead = [microseconds(one.window) for one in variables.values() if isinstance(one, ProximalWindow)]
            last_decision = self.sources.entry("decisions").facts["last_time"] or 0
            clock = min(steps.now, max(index.facts["last_time"] or 0, last_decision + max(ahead, default=0)))
            plan = variables, study.sources.sensors[sensor], last_day_needed(study, sensor), sorted(study.exclude)
            return index.key, timeline.digest, plan, clock

        def build(draft: Draft) -> None:
            files = sample_files(index, self.sources.files(source), study.sources.sensors[sensor], steps.cache)
            step = f"windows of {source}"
            pieces = summarize_sensor(draft, study, sensor, index, files, timeline, steps.now, steps.mapper(step))
            steps.count_parts(step, pieces)

        return steps.run(f"windows of {source}", inputs, build)

    def require_columns(self) -> None:
        table = self.sources.participants()
        if problems := column_problems(
            self.study, self.sources.entry("decisions").facts, table.facts if table else None
        ):
            raise StudyFileError(self.steps.study_file, problems)

    def decision_points(self) -> Entry:
        """Its checks may have failed: what builds on it calls `sound_decision_points`."""
        study = self.study
        self.require_columns()
        timeline = self.timeline()
        sensors = [self.sensor_summary(sensor) for sensor in study.sources.sensors]

        def inputs() -> Any:
            named = {name: sorted(analysis.pre_treatment_columns()) for name, analysis in study.analyses.items()}
            plan = study.features, study.eligibility, study.outcomes, study.proximal_outcomes, study.sources.decisions
            return timeline.digest, [sensor.digest for sensor in sensors], plan, study.uses(), named

        def build(draft: Draft) -> None:
            windows = [sensor.table("windows") for sensor in sensors if sensor.has("windows")]
            build_decision_points(draft, study, timeline.table("log"), self.roster, windows)

        return self.steps.run("decision_points", inputs, build)

    def decision_point_checks(self) -> list[Check]:
        table, log = self.sources.participants(), self.sources.entry("decisions")
        sensors = [self.sensor_summary(sensor) for sensor in self.study.sources.sensors]
        return [
            ambiguous_names(self.study, log.facts, table.facts if table else None),
            *identity_checks(
                self.study, [entry.facts["ids"] for entry in (table, log, self.timeline(), *sensors) if entry]
            ),
            *(
                result
                for entry in (self.timeline(), *sensors, self.decision_points())
                for result in entry.facts["checks"]
            ),
            *self._freshness(),
        ]

    def sound_decision_points(self) -> Entry:
        require_passed([*self.timeline().facts["checks"], *self.decision_points().facts["checks"]])
        return self.decision_points()

    @cached_property
    def roster(self) -> pl.DataFrame:
        return self.timeline().table("roster")

    @cached_property
    def is_pending(self) -> pl.Series:
        return self.roster.select(pending(self.study, self.steps.now)).to_series()

    def outcomes(self) -> Entry:
        study, points = self.study, self.sound_decision_points()

        def inputs() -> Any:
            return (
                points.key,
                study.follow_up,
                self.is_pending.to_list(),
                [one.outcome for one in study.analyses.values()],
            )

        def build(draft: Draft) -> None:
            rows, tables, comparisons = points.table("rows"), [], []
            draft.facts["checks"] = []
            for name, outcome in study.outcomes.items():
                days = self.sensor_summary(outcome.sensor).table("days") if isinstance(outcome, SensorOutcome) else None
                table, checks = build_outcome(study, name, self.roster, self.is_pending, rows if days is None else days)
                comparison, related = dropout(study, name, rows, table)
                tables.append(table)
                comparisons += [] if comparison is None else [comparison]
                draft.facts["checks"] += [*checks, related]
            draft.save(outcomes=conformed("outcomes", *tables), dropout=conformed("dropout", *comparisons))

        return self.steps.run("outcomes", inputs, build)

    def analysis_rows(self, name: str) -> Entry:
        analysis, points = self.study.analyses[name], self.sound_decision_points()

        def inputs() -> Any:
            distal = isinstance(analysis, DistalAnalysis)
            outcome = self.outcomes().digest if distal else self.study.proximal_outcomes[analysis.outcome]
            return points.digest, outcome, analysis

        def build(draft: Draft) -> None:
            analyses.select_rows(
                draft, self.study, name, points.table("rows"), lambda: self.outcomes().table("outcomes")
            )

        return self.steps.run(f"rows of {name}", inputs, build)

    def nuisance(self, name: str) -> Entry | None:
        """None where there is nothing to fit: in a proximal analysis or a blinded study."""
        analysis = self.study.analyses[name]
        if self.study.blinded or not isinstance(analysis, DistalAnalysis):
            return None
        rows, step = self.analysis_rows(name), f"nuisance of {name}"
        return self.steps.run(
            step,
            lambda: (rows.digest, analysis.options),
            lambda draft: analyses.predict(draft, name, analysis, rows, self.steps.mapper(step, local=map)),
        )

    def estimates(self, name: str) -> Entry | None:
        """None in a blinded study."""
        if self.study.blinded:
            return None
        analysis, rows, nuisance = self.study.analyses[name], self.analysis_rows(name), self.nuisance(name)
        entry = self.steps.run(
            f"estimates of {name}",
            lambda: (rows.digest, analysis),
            lambda draft: analyses.estimate(draft, name, analysis, rows, nuisance),
        )
        # While participants are still to come they may cure these faults. Afterwards the plan is at fault.
        if not self.is_pending.any() and self.roster.height >= (self.study.planned_participants or 0):
            if entry.facts["collinear"]:
                raise DataError(f"analyses.{name}: {entry.facts['waiting']}")
            if unknown := entry.facts.get("unknown_terms"):
                raise PlanError("\n".join(f"analyses.{name}.{fault}" for fault in unknown))
        return entry

    def analysis_checks(self, name: str) -> list[Check]:
        if (entry := self.estimates(name)) is None:
            return []
        notes = [*entry.facts["warnings"], *entry.facts.get("unknown_terms", [])]
        return [check("model_fit", len(notes), f"In the analysis '{name}': {' '.join(notes)}", name)]

    def checks(self) -> list[Check]:
        return [
            *(result for name in self.study.sources.by_name() for result in self.sources.entry(name).facts["checks"]),
            *self.decision_point_checks(),
            *self.outcomes().facts["checks"],
            *(result for name in self.study.analyses for result in self.analysis_checks(name)),
        ]

    def _freshness(self) -> list[Check]:
        return [
            freshness(
                self.study, name, source, self.sources.entry(name).facts["last_time"], self.roster, self.steps.now
            )
            for name, source in self.study.sources.by_name().items()
            if isinstance(source, EventSource)
        ]
