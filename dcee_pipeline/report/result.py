"""The result of one analysis. The report, the manuscript, the terminal, `Fit` and Dagster only render it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Self

import polars as pl

from dcee_pipeline.estimation.analysis import Analysis, analysis_of
from dcee_pipeline.estimation.effect import Effect
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.method_text import MethodText
from dcee_pipeline.estimation.options import EffectOptions
from dcee_pipeline.estimation.received import share_received, unbounded_note
from dcee_pipeline.estimation.scales import Scale, scale_named
from dcee_pipeline.report.words import digits
from dcee_pipeline.report.words.component_words import effect_kind, effect_subject, method_text
from dcee_pipeline.report.words.digits import ABSENT, PROSE, UNBOUNDED, NumberFormat, Row
from dcee_pipeline.report.words.effect_names import outcome_unit
from dcee_pipeline.report.words.labels import Labels
from dcee_pipeline.store.plan_revisions import Registration
from dcee_pipeline.store.table_schemas import conformed
from dcee_pipeline.study.analysis_keys import PRIMARY_FAMILY
from dcee_pipeline.study.components import MAIN
from dcee_pipeline.study.plan import Study

IntervalKind = Literal["ordinary", "anytime-valid", "repeated"]

# What each check of the randomization means for an estimate, if it fails.
_RANDOMIZATION_DOUBTS = {
    "treatment_rate": "The treatments given do not match their probabilities, which may bias the estimate.",
    "times_precede_treatment": "The decision points' times depend on their own treatment, which may bias the estimate.",
    "controls_precede_treatment": (
        "A control or moderator of the plan predicts the treatment, which may bias any estimate that uses it."
    ),
}
_MISSING_OUTCOME_CHECKS = ("outcome_observed", "missingness_unrelated")


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """An estimate with one interval. The numbers are as the tables store them, so those of a ratio are logs."""

    scale: Scale
    value: float | None
    std_error: float | None
    low: float | None
    high: float | None
    p_value: float | None = None

    @classmethod
    def of_row(cls, row: Row, scale: Scale, interval: str = "conf") -> Self:
        """The estimate in a row of any table of effects. `interval` starts the names of its ends' columns."""
        return cls(
            scale=scale,
            value=row["estimate"],
            std_error=row["std_error"],
            low=row[f"{interval}_low"],
            high=row[f"{interval}_high"],
            p_value=row.get("p_value"),
        )

    @property
    def is_clear(self) -> bool:
        """Whether the interval excludes no effect."""
        if self.low is None or self.high is None:
            return False
        return self.low > 0 or self.high < 0

    @property
    def is_unbounded(self) -> bool:
        """Whether the interval has no ends, as Fieller's has none if too few prompts were received."""
        return self.low == -math.inf and self.high == math.inf

    @property
    def is_increase(self) -> bool:
        return self.value is not None and self.value > 0

    def text(self, style: NumberFormat = PROSE) -> str:
        """The estimate as a reader sees it, so a ratio and not its log."""
        return self.written(self.value, style)

    def interval_text(self, style: NumberFormat = PROSE) -> str:
        """The interval as a reader sees it."""
        if self.low is None:
            return ABSENT
        if self.is_unbounded:
            return UNBOUNDED
        return style.interval(self.end_text(self.low, style), self.end_text(self.high, style))

    def end_text(self, end: float | None, style: NumberFormat = PROSE) -> str:
        """One end of the interval as a reader sees it."""
        return self.written(end, style, is_interval_end=True)

    def written(self, number: float | None, style: NumberFormat = PROSE, is_interval_end: bool = False) -> str:
        """Any number on the estimate's scale, with the estimate's precision."""
        if number is None or self.value is None:
            return ABSENT
        if not self.scale.is_logarithmic:
            return style.number(self.scale.display(number), self.std_error)
        error_of_ratio = self.scale.display(self.value) * (self.std_error or 0)  # by the delta method
        return style.ratio(self.scale.display(number), error_of_ratio, is_interval_end)


@dataclass(frozen=True)
class Family:
    """The effects whose p-values are adjusted together by Holm's method."""

    name: str
    size: int | None  # a version from an earlier release did not record it

    @classmethod
    def of_row(cls, row: Row) -> Self:
        """The family of a row of `averages` that has `p_holm`. Earlier releases had only the primary one."""
        return cls(row["family"] or PRIMARY_FAMILY, row["family_size"])

    @property
    def is_primary(self) -> bool:
        return self.name == PRIMARY_FAMILY

    @property
    def text(self) -> str:
        """Its words, such as "the 2 primary effects" or "the 4 effects in the family “sleep”"."""
        count = f"{self.size:,} " if self.size else ""
        if self.is_primary:
            return f"the {count}primary effects"
        return f"the {count}effect{'' if self.size == 1 else 's'} in the family “{self.name}”"


@dataclass(frozen=True, kw_only=True)
class AverageEffect:
    """An analysis's average effect, with each interval that it has. An analysis has one for each arm or path."""

    part: str | None = None  # the arm or path, if there are several
    ordinary: Estimate  # from all the data
    anytime: Estimate | None = None  # from all the data
    repeated: Estimate | None = None  # from the participants who had finished
    is_interim: bool = False
    p_holm: float | None = None
    family: Family | None = None  # if it has `p_holm`

    @property
    def interval_kind(self) -> IntervalKind:
        """Which interval decides. The ordinary one does not allow for reading a running trial again and again."""
        if self.repeated:
            return "repeated"
        if self.anytime and self.is_interim:
            return "anytime-valid"
        return "ordinary"

    @property
    def deciding(self) -> Estimate:
        """The estimate and interval that the conclusion rests on."""
        estimate = {"ordinary": self.ordinary, "anytime-valid": self.anytime, "repeated": self.repeated}
        return estimate[self.interval_kind] or self.ordinary


@dataclass(frozen=True)
class Sample:
    """How many participants an estimate is from."""

    participants: int
    is_upper_bound: bool = False  # an earlier release did not record how many a look analysed
    in_setting: int | None = None  # those of them who have weight in one setting or regime

    def text(self, style: NumberFormat = PROSE) -> str:
        """The number of participants, which is the N of a table."""
        count = style.to_decimals(self.participants, 0)
        if self.in_setting is not None and self.in_setting < self.participants:
            return f"{style.to_decimals(self.in_setting, 0)} of {count}"
        return f"at most {count}" if self.is_upper_bound else count

    @property
    def people(self) -> str:
        """The same for a sentence, such as "45 participants"."""
        return f"{self.text()} participant{'' if self.participants == 1 else 's'}"


@dataclass(frozen=True, kw_only=True)
class Result:
    """One estimated analysis: its tables, its scale, who was analysed, which interval decides, and what was done.

    `of_fit` makes it from a Python fit, and `of_study` from the tables of a run or of a version.
    """

    name: str
    outcome: str
    analysis: Analysis[Any]
    scale: Scale
    all_data: Sample  # what the tables of terms, contrasts and curves are from
    done: FitRecord | None  # of the fit that decides; a version from an earlier release has none
    table: Callable[[str], pl.DataFrame]  # gives this analysis's rows of a table, by the table's name
    labels: Labels = field(default_factory=Labels)
    outcome_unit: str | None = None
    is_distal: bool = True  # whether each participant has one outcome
    is_primary: bool = False
    is_interim: bool = False
    registration: Registration = field(default_factory=Registration)
    randomization_doubts: tuple[str, ...] = ()  # a sentence for each failed check of the randomization
    missing_outcome_warnings: tuple[str, ...] = ()  # if much of the outcome is missing, or more of it in one arm

    @classmethod
    def of_fit(cls, fit: Effect) -> Self:
        """The result of one of the Python functions. It has no looks, so its ordinary interval decides."""

        def table(name: str) -> pl.DataFrame:
            if name == "averages":
                parts = pl.Series(fit.parts or [None], dtype=pl.String)
                return conformed(name, fit.average().with_columns(effect=parts))
            return conformed(name, fit.estimates) if name == "estimates" else conformed(name)

        return cls(
            name=fit.outcome,
            outcome=fit.outcome,
            analysis=analysis_of(fit.options),
            scale=scale_named(fit.scale),
            all_data=Sample(fit.participants),
            done=fit.done,
            is_distal=fit.done.outcome_per_participant,
            table=table,
        )

    @classmethod
    def of_study(
        cls,
        study: Study,
        status: Row,
        *,
        table: Callable[[str], pl.DataFrame],
        done: FitRecord | None,
        checks: Iterable[Row],
        is_interim: bool,
        registration: Registration | None = None,
    ) -> Self:
        """The result of a study's analysis, whose row of the `analyses` table is `status`."""
        name = status["analysis"]
        analysis = study.analyses[name]
        failed = [check for check in checks if not check["passed"]]
        missing = [
            str(check["message"])
            for check in failed
            if check["check"] in _MISSING_OUTCOME_CHECKS and check["subject"] == name and check["severity"] == "warning"
        ]
        return cls(
            name=name,
            outcome=analysis.outcome,
            analysis=analysis.method,
            scale=scale_named(status["scale"]),
            all_data=Sample(status["participants"]),
            done=done,
            table=table,
            labels=Labels.of_analysis(study, name),
            outcome_unit=outcome_unit(study, analysis.outcome),
            is_distal=study.is_distal(name),
            is_primary=analysis.primary,
            is_interim=is_interim,
            registration=registration or Registration(prespecified=status.get("prespecified")),
            randomization_doubts=_randomization_doubts(study, name, failed),
            missing_outcome_warnings=tuple(missing),
        )

    @property
    def options(self) -> EffectOptions:
        """The options that the analysis was built from."""
        return self.analysis.options

    @cached_property
    def text(self) -> MethodText:
        """What is said of how it was estimated."""
        return method_text(self.analysis, self.done, self.labels, self.is_distal)

    @property
    def names_component(self) -> bool:
        """Whether the study has several components, so that the effect's own must be named."""
        return bool(self.labels.component_names)

    @property
    def kind(self) -> str:
        """What is estimated, such as "distal effect" or "proximal effect of “planning”"."""
        return effect_kind(self.text, self.labels)

    def subject(self, part: str | None) -> str:
        """Return the words for what has one of its effects, such as "one prompt" or "with planning, one prompt"."""
        return effect_subject(self.analysis, part, self.labels)

    @property
    def title(self) -> str:
        """The analysis's label, and the words "post hoc" if it is so."""
        return self.marked(self.labels.name(self.name))

    @property
    def is_post_hoc(self) -> bool:
        """Whether it was added, or anything in its definition was changed, after the trial's first lock."""
        return self.registration.prespecified is False

    @property
    def is_chosen_after_a_look(self) -> bool:
        """Whether it has a repeated interval, though it was not a primary analysis at every look."""
        return self.registration.missed_a_look and self.is_at_look

    def marked(self, title: str) -> str:
        """Return a title of this analysis, followed by "(post hoc)" if it is so."""
        return f"{title} (post hoc)" if self.is_post_hoc else title

    @property
    def outcome_label(self) -> str:
        return self.labels.name(self.outcome)

    @property
    def unit(self) -> str | None:
        """The effect's unit, which is the outcome's unless the scale has its own."""
        return self.scale.unit or self.outcome_unit

    @property
    def level(self) -> str:
        """The confidence level, such as "95%"."""
        return digits.level(self.options.level)

    def estimate(self, row: Row, interval: str = "conf") -> Estimate:
        """The estimate in a row of one of this analysis's tables."""
        return Estimate.of_row(row, self.scale, interval)

    @cached_property
    def effects(self) -> list[AverageEffect]:
        """The average effect, or that of each arm or path."""
        return [self._average_effect(row) for row in self.table("averages").iter_rows(named=True)]

    @property
    def imputed_outcomes(self) -> int:
        """How many of the analysed outcomes were imputed."""
        return self.done.imputed_outcomes if self.done else 0

    @property
    def undrawn_participants(self) -> int:
        """How many of those analysed count as an effect of zero, since they were not eligible for a single draw."""
        if not (self.done and self.is_distal and self.labels.is_drawn_once) or self.labels.compares_regimes:
            return 0
        if self.options.received_column:  # they would receive nothing, so the effect is not about them
            return 0
        return self.done.decision_points - self.done.eligible_points

    @property
    def received_sentence(self) -> str:
        """How many of the sent prompts were received, if the effect is that of a received one."""
        if not (self.options.received_column and self.done):
            return ""
        return share_received(self.done, self.labels)

    @cached_property
    def unbounded_sentence(self) -> str:
        """Why an interval in one of its tables is unbounded, if any is."""
        if not self.options.has_fieller_intervals:
            return ""
        tables = map(self.table, ("estimates", "averages", "contrasts", "curves", "looks", "subgroups"))
        low_ends = [column for table in tables for column in table.select(pl.selectors.ends_with("_low"))]
        return unbounded_note(self.labels) if any(column.is_infinite().any() for column in low_ends) else ""

    @property
    def average_sentence(self) -> str:
        """What must be said beside the average effect, if the moderators change its meaning."""
        caveat = self.analysis.average_caveat
        return f"With moderators, {caveat}." if caveat else ""

    @property
    def setting_contrasts(self) -> pl.DataFrame:
        """The rows of `contrasts` that compare the average effects of an analysis with `across`."""
        contrasts = self.table("contrasts")
        is_comparison = [self.labels.compares_settings(name) for name in contrasts["contrast"]]
        return contrasts.filter(pl.Series(is_comparison, dtype=pl.Boolean))

    @property
    def shifted_averages(self) -> pl.DataFrame:
        """Its rows of `tipping`, or none if no outcome is missing, since a shift then does nothing."""
        rows = self.table("tipping")
        return rows.clear() if self.done and not self.done.missing_outcomes else rows

    @cached_property
    def spread(self) -> Estimate | None:
        """The SD of participants' own effects, with the p-value for no difference, if the analysis estimates it."""
        rows = self.table("heterogeneity")
        if rows.is_empty():
            return None
        row = rows.row(0, named=True)
        # It has no standard error, so a quarter of its interval decides its digits.
        return self.estimate(row | {"std_error": (row["conf_high"] - row["conf_low"]) / 4})

    @property
    def is_at_look(self) -> bool:
        """Whether the repeated interval decides, as it does at a formal look and once a monitored trial is complete."""
        return self.table("averages")["repeated_estimate"].count() > 0

    @cached_property
    def analysed(self) -> Sample:
        """Who the deciding estimates are from. At a look that leaves out those who are still in follow-up."""
        if self.done:
            return Sample(self.done.participants)
        if all(effect.deciding.value == effect.ordinary.value for effect in self.effects):
            return self.all_data
        looks = filter(None, map(self._look_of, self.table("averages").iter_rows(named=True)))
        most = min([self.all_data.participants, *(look["participants"] for look in looks)])
        return Sample(most, is_upper_bound=True)

    def sample_of(self, part: str | None) -> Sample:
        """Who one deciding effect is from, which at a setting may be only some of those analysed."""
        counts = self.done.participants_by_setting if self.done else {}
        for setting, count in counts.items():
            if part and (part == setting or part.startswith(f"{setting}:")):  # an arm may follow the setting
                return replace(self.analysed, in_setting=count)
        return self.analysed

    def _average_effect(self, row: Row) -> AverageEffect:
        repeated = self._repeated_estimate(row)
        p_holm = None if repeated else row["p_holm"]  # the boundaries already share alpha among the effects
        return AverageEffect(
            part=row["effect"],
            ordinary=self.estimate(row),
            anytime=None if row["anytime_low"] is None else self.estimate(row, "anytime"),
            repeated=repeated,
            is_interim=self.is_interim,
            p_holm=p_holm,
            family=None if p_holm is None else Family.of_row(row),
        )

    def _repeated_estimate(self, row: Row) -> Estimate | None:
        if row["repeated_estimate"] is None:
            return None
        if look := self._look_of(row):
            std_error = look["std_error"]
            p_value = look["p_value"]
        elif row["repeated_estimate"] == row["estimate"]:
            std_error = row["std_error"]
            p_value = row["p_value"]
        else:
            # The row's own error and p-value belong to the estimate from all the data.
            std_error = None
            p_value = None
        return Estimate(
            scale=self.scale,
            value=row["repeated_estimate"],
            std_error=std_error,
            low=row["repeated_low"],
            high=row["repeated_high"],
            p_value=p_value,
        )

    def _look_of(self, row: Row) -> Row | None:
        """The row of `looks` that has the same repeated estimate as this row of `averages`, if there is one."""
        looks = self.table("looks").filter(
            pl.col("effect").eq_missing(row["effect"]), pl.col("estimate").eq_missing(row["repeated_estimate"])
        )
        return looks.row(-1, named=True) if looks.height else None


def component_checked(study: Study, check: Row) -> str:
    """Return the name of the component that a check of the randomization is about."""
    names = {component.subject: name for name, component in study.components.items()}
    return names.get(check["subject"], MAIN)


def _randomization_doubts(study: Study, name: str, failed: list[Row]) -> tuple[str, ...]:
    """Return what each failed check of the analysis's component, or of one that it is weighted by, means for it."""
    analysis = study.analyses[name]
    faults = {(check["check"], component_checked(study, check)) for check in failed}
    doubts = []
    for component in dict.fromkeys((analysis.component, *analysis.across)):
        uses_controls = component == analysis.component and analysis.settled_columns()
        of_component = f"For {Labels.of(study, component).component_name}: " if study.sources.components else ""
        for check, doubt in _RANDOMIZATION_DOUBTS.items():
            if (check, component) in faults and (uses_controls or check != "controls_precede_treatment"):
                doubts.append(f"{of_component}{doubt}")
    return tuple(doubts)


def trial_is_interim(study: Study, *, is_closed: bool, looks: pl.DataFrame, enrolled: int, finished: int) -> bool:
    """Whether participants are still to finish or to enrol. `finished` counts by the calendar, withdrawn or not."""
    if is_closed or looks["final"].any():
        return False
    return finished < max(enrolled, study.planned_participants or 0)


def families_of(results: Iterable[Result]) -> dict[Family, list[Result]]:
    """The families in which these results have adjusted p-values, each with its results."""
    families: dict[Family, list[Result]] = {}
    for result in results:
        for family in {effect.family for effect in result.effects if effect.family}:
            families.setdefault(family, []).append(result)
    return families


def average_notes(results: Iterable[Result]) -> list[str]:
    """The sentences that go under a table of these results, if moderators change what an average means."""
    return [f"{result.title}: {caveat}." for result in results if (caveat := result.analysis.average_caveat)]


def randomization_notes(results: Iterable[Result]) -> list[str]:
    """The sentences that go under a table of these results, if a check of the randomization failed."""
    doubts = dict.fromkeys(doubt for result in results for doubt in result.randomization_doubts)
    return ["A randomization check failed.", *doubts] if doubts else []
