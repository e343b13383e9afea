"""A version with its plan and labels: all that the report, the manuscript and the terminal are drawn from."""

from collections.abc import Callable
from datetime import UTC
from functools import cached_property, partial

import polars as pl

from dcee_pipeline.errors import counted
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.method_text import MethodText
from dcee_pipeline.report.outcome_values import are_binary, values_of_outcome
from dcee_pipeline.report.result import Result, trial_is_interim
from dcee_pipeline.report.words.component_words import method_text
from dcee_pipeline.report.words.labels import Labels
from dcee_pipeline.report.words.phrases import span
from dcee_pipeline.store.plan_revisions import Revisions
from dcee_pipeline.store.stored_messages import read_message
from dcee_pipeline.store.table_schemas import conformed
from dcee_pipeline.store.version import Version
from dcee_pipeline.study.components import MAIN
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.plan_comparison import same_analyses

_POINT_COLUMNS = ("participant", "day", "decision", "treatment", "probability", "failed_rule")


class Published:
    """A version, read with the plan that made it. Its `view`, `labels` and `points` are those of one component."""

    def __init__(self, version: Version, study: Study, component: str = MAIN) -> None:
        self.version = version
        self.study = study
        self.component = study.components[component]
        self.view = study.view(component)
        self.labels = Labels.of(study, component)
        self.is_blinded = bool(version.manifest["blinded"])
        self.is_closed = study.is_closed(version.as_of)
        self.data_end = min(version.as_of, study.closes_at or version.as_of).astimezone(UTC)
        self._tables: dict[str, pl.DataFrame] = {}
        self._by_component = {component: self}

    def of_component(self, name: str) -> "Published":
        """Return the same version as one component sees it. Each table is still read only once."""
        if name not in self._by_component:
            other = Published(self.version, self.study, name)
            other._tables = self._tables
            other._by_component = self._by_component
            self._by_component[name] = other
        return self._by_component[name]

    def of_analysis(self, analysis: str) -> "Published":
        """Return the same version as the component of this analysis sees it."""
        return self.of_component(self.study.analyses[analysis].component)

    @property
    def components(self) -> list["Published"]:
        """The version as each component sees it, the main one first."""
        return [self.of_component(name) for name in self.study.components]

    @property
    def component_title(self) -> str:
        """The words for the component, which are empty if the study has no other."""
        return self.labels.component_name if self.study.sources.components else ""

    def titled(self, caption: str) -> str:
        """Return a caption that says which component it is of, if the study has several."""
        return f"{caption}: {self.component_title}" if self.component_title else caption

    def plot_name(self, name: str) -> str:
        """Return the name of the files of one of the component's plots."""
        return name if self.component.is_main else f"{self.component.name}_{name}"

    def table(self, name: str, analysis: str | None = None) -> pl.DataFrame:
        """A table with today's columns. What an earlier release did not publish is null, or has no rows."""
        if name not in self._tables:
            stored = [self.version.table(name)] if name in self.version.table_names else []
            self._tables[name] = conformed(name, *stored)
        return self._tables[name] if analysis is None else self._tables[name].filter(analysis=analysis)

    @cached_property
    def results(self) -> dict[str, Result]:
        """The result of each analysis that was estimated, by name and in the plan's order."""
        if self.is_blinded:
            return {}
        fits = self.version.manifest.get("fits", {})
        checks = self.table("checks").to_dicts()
        results = {}
        for status in self.table("analyses").filter(status="estimated").iter_rows(named=True):
            name = status["analysis"]
            results[name] = Result.of_study(
                self.study,
                status,
                table=partial(self._own_table, name),
                done=FitRecord.from_json(fits[name]) if name in fits else None,
                checks=checks,
                is_interim=self.is_interim,
                registration=self.revisions.registration(name),
            )
        return results

    def _own_table(self, analysis: str, name: str) -> pl.DataFrame:
        return self.looks_of(analysis) if name == "looks" else self.table(name, analysis)

    @cached_property
    def revisions(self) -> Revisions:
        """How the plan stands to the locks up to this version."""
        return Revisions.of_version(self.version)

    def looks_of(self, analysis: str) -> pl.DataFrame:
        """An analysis's rows of `looks`, under its present name, and without those of another that once had it."""

        def name_at(lock: str) -> str | None:
            comparison = self.revisions.since(lock)
            if comparison is None:  # an earlier release went by names
                return analysis
            name = comparison.same_analyses.get(analysis)
            if name is None:
                return None
            # A secondary copy of a primary analysis does not share its looks.
            is_heir = self.study.analyses[analysis].primary or comparison.later_names(name)[0] == analysis
            return name if is_heir else None

        return self._looks_named(name_at).with_columns(analysis=pl.lit(analysis))

    def looks_of_locked(self, analysis: str) -> pl.DataFrame:
        """The rows of `looks` of one of the first lock's analyses, whatever has become of it."""
        locks = self.revisions.ledger.locks
        plans = {lock.name: lock.plan for lock in locks}

        def name_at(lock: str) -> str | None:
            return same_analyses(plans[lock], locks[0].plan).get(analysis) if lock in plans else None

        return self._looks_named(name_at)

    def _looks_named(self, name_at: Callable[[str], str | None]) -> pl.DataFrame:
        """The rows of `looks` whose analysis has the name that `name_at` gives for their lock."""
        looks = self.table("looks")
        is_kept = [analysis == name_at(lock) for analysis, lock in looks["analysis", "label"].rows()]
        return looks.filter(pl.Series(is_kept, dtype=pl.Boolean))

    def was_looked_at(self, analysis: str) -> bool:
        """Whether the analysis, as it is now defined, was a primary one at every formal look so far."""
        return not self.revisions.registration(analysis).missed_a_look

    def in_words(self, message: str) -> str:
        """A stored message with the labels of analyses and outcomes. Columns keep the names that must be mended."""
        names = [*self.study.analyses, *self.study.outcomes, *self.study.proximal_outcomes]
        labels = {name: self.labels.name(name) for name in names if self.labels.name(name) != name}
        return str(read_message(self.version.manifest, message, names=labels).with_labels(labels))

    @cached_property
    def points(self) -> pl.DataFrame:
        """The standard columns and proximal outcomes of the component's decision points, which may be very many."""
        outcomes = map(self.view.proximal_column, self.view.proximal_outcomes)
        return self.version.table(self.component.table, {*_POINT_COLUMNS, *self.view.arm_columns, *outcomes})

    def outcome_values(self, outcome: str) -> pl.Series:
        """The outcome of each participant who has finished, or of each eligible decision point. It may be null."""
        return values_of_outcome(self.study, outcome, self.table("outcomes").lazy(), self.points.lazy())

    def is_binary(self, outcome: str) -> bool:
        """Whether the outcome has values, and all are 0 or 1."""
        return are_binary(self.outcome_values(outcome))

    @cached_property
    def is_interim(self) -> bool:
        """Whether participants are still to finish, or still to enrol."""
        manifest = self.version.manifest
        would_have_ended = pl.col("follow_up_end").le(self.data_end).fill_null(True)
        withdrawn = self.table("participants").filter(would_have_ended, status="withdrawn")
        return trial_is_interim(
            self.study,
            is_closed=self.is_closed,
            looks=self.table("looks"),
            enrolled=manifest["participants"],
            finished=manifest["finished"] + withdrawn.height,
        )

    def sample_size(self, analysis: str) -> str:
        """What an analysis's deciding estimate rests on, in the counts with which its flow ends."""
        result = self.results[analysis]
        analysed = result.analysed
        people = analysed.people
        if analysed.is_upper_bound:
            return f"{people} who had finished"
        randomized = result.table("allocation").filter(pl.col("rule").is_null())
        if randomized.is_empty():  # an earlier release did not count them
            points = counted(result.table("analyses")["decision_points"][0], "decision point")
            return f"{people} and {points}, eligible or not"
        flow_end = result.table("flow").row(-1, named=True)
        if result.is_distal:
            with_outcome = self.with_distal_outcome(analysis)
            if with_outcome < analysed.participants:
                imputed = f", and {result.imputed_outcomes:,} imputed" if result.imputed_outcomes else ""
                people += f" ({with_outcome:,} with the outcome{imputed})"
            count = result.done.decision_points if result.done else result.table("analyses")["decision_points"][0]
            eligible = result.done.eligible_points if result.done else randomized["decision_points"].sum()
            if result.labels.is_drawn_once:
                return people if eligible == count else f"{people}, of whom {eligible:,} were eligible for the draw"
            return f"{people} and {counted(count, 'decision point')} ({eligible:,} of them eligible)"
        # An earlier release counted among the participants those who had no eligible decision point.
        if idle := analysed.participants - flow_end["participants"]:
            people += f" ({idle:,} of whom contributed nothing)"
        outcomes = "with the outcome"
        if result.imputed_outcomes:
            outcomes = f"({result.imputed_outcomes:,} with an imputed outcome)"
        if result.labels.is_drawn_once:
            return f"{people} {outcomes}"
        return f"{people} and {counted(flow_end['decision_points'], 'eligible decision point')} {outcomes}"

    def with_distal_outcome(self, analysis: str) -> int:
        """How many of an analysis's participants have the outcome. Some methods also use those who lack it."""
        result = self.results[analysis]
        if result.done:
            return result.done.participants_with_outcome
        if result.analysis.missing.uses_unfinished:
            return self.outcome_values(result.outcome).count()
        return result.all_data.participants

    def basis(self, analysis: str) -> str:
        """A sentence on whom and what an analysis's deciding estimate is from."""
        keys = self.study.analyses[analysis]
        text = f"From {self.sample_size(analysis)}"
        if keys.days or keys.decisions:
            text += f", in {span(keys.days, keys.decisions)}"
        if keys.where:
            text += f" where {self.labels.sql(keys.where)}"
        if averaged_over := self.results[analysis].text.basis:
            text += f"; {averaged_over}"
        return f"{text}."

    def extent(self, analysis: str) -> str:
        """The words for the decision points that a gain is summed over."""
        keys = self.study.analyses[analysis]
        if keys.where or keys.has_time_weights:
            return "the analysed decision points"
        return span(keys.days, keys.decisions) if keys.days or keys.decisions else "the whole programme"

    def arm(self, analysis: str, arm: str) -> str:
        """The words for an `arm` in one of that analysis's tables."""
        return self.of_analysis(analysis).labels.arm(arm, is_pooled=self.study.analyses[analysis].pool_arms)

    def method_text(self, analysis: str) -> MethodText:
        """What is said of how an analysis was estimated, or will be if it has no result."""
        if analysis in self.results:
            return self.results[analysis].text
        labels = Labels.of_analysis(self.study, analysis)
        return method_text(self.study.analyses[analysis].method, None, labels, self.study.is_distal(analysis))
