"""An analysis: an estimator, a scale, a missing-outcome method and a variance, built once from the flat options.

The Python functions and the pipeline both fit through `Analysis`: `read`, then `predict`, then `estimate`.
"""

from collections.abc import Set
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Generic

import numpy as np
import polars as pl

from dcee_pipeline.errors import DceeError, PlanError, warn
from dcee_pipeline.estimation.across import ACROSS_REFUSALS, across_assumptions, across_sentences, sets_own_treatment
from dcee_pipeline.estimation.combinations import (
    ACROSS,
    ACROSS_ITSELF,
    KIND_NAMES,
    PLACEBO_CHECK,
    PROXIMAL_OUTCOME,
    SEVERAL_ARMS,
    Clash,
    clashes_among,
    spoken,
)
from dcee_pipeline.estimation.effect import Effect
from dcee_pipeline.estimation.estimators.estimator import Estimator, Options
from dcee_pipeline.estimation.estimators.known_kinds import KINDS, kind_of
from dcee_pipeline.estimation.estimators.regimes import Regimes
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.formulas.design_matrix import warn_of_idle_powers
from dcee_pipeline.estimation.formulas.terms import read_formula
from dcee_pipeline.estimation.learners.nuisance import Nuisance
from dcee_pipeline.estimation.method_text import MethodText, Sentence, Vocabulary
from dcee_pipeline.estimation.missing_outcomes.by_arm import missingness_table
from dcee_pipeline.estimation.missing_outcomes.impute import Impute
from dcee_pipeline.estimation.missing_outcomes.method import MissingOutcomes
from dcee_pipeline.estimation.missing_outcomes.sequential import Sequential
from dcee_pipeline.estimation.missing_outcomes.weight import Omit, Weight
from dcee_pipeline.estimation.options import EffectOptions
from dcee_pipeline.estimation.received import RECEIVED_REFUSALS, check_received, with_received
from dcee_pipeline.estimation.scales import SCALES, Scale, scale_named
from dcee_pipeline.estimation.selection import Reason, Selection
from dcee_pipeline.estimation.signal import Signal
from dcee_pipeline.estimation.trial import Roles, Trial
from dcee_pipeline.estimation.trial_reading import read_blinded_trial, read_trial
from dcee_pipeline.estimation.variances import VARIANCES, VarianceMethod
from dcee_pipeline.parallel import MapTasks, map_on_all_cores

# The values of the option `missing_outcome`.
MISSING_OUTCOME_METHODS: dict[str, type[MissingOutcomes]] = {
    method.key: method for method in (Omit, Weight, Sequential, Impute)
}
_PARTS_THAT_IGNORE: list[Any] = [*KINDS.values(), *MISSING_OUTCOME_METHODS.values()]
_PARTS: list[Any] = [*KINDS.values(), *SCALES.values(), *MISSING_OUTCOME_METHODS.values(), *VARIANCES.values()]


def _joined(clashes: list[Clash]) -> tuple[Clash, ...]:
    """Make one row of the clashes that differ only in their other features. Subclasses repeat their base's."""
    rows: dict[Clash, dict[str, None]] = {}
    for clash in clashes:
        rows.setdefault(replace(clash, others=()), {}).update(dict.fromkeys(clash.others))
    return tuple(replace(clash, others=tuple(others)) for clash, others in rows.items())


_OF_ANY_ANALYSIS = (
    Clash("days", ("decisions",), "both choose the decision points, so give one"),
    Clash(
        "subgroups",
        ("kind: mediation", "kind: effect_size", "kind: discovery", "kind: person_effects"),
        "they are for a distal or proximal effect, so choose one level with where",
    ),
    Clash("primary", ("family",), "the primary analyses are a family already, and an effect has one adjusted p-value"),
)
REFUSED = _joined(
    [*(clash for part in _PARTS for clash in part.refusals), *ACROSS_REFUSALS, *RECEIVED_REFUSALS, *_OF_ANY_ANALYSIS]
)
# Released plans may hold these, so they draw a warning and not an error.
IGNORED = _joined([clash for part in _PARTS_THAT_IGNORE for clash in part.ignored])


def refuse_clashes(features: Set[str]) -> None:
    """Stop at the first two features that do not go together."""
    for clash, other in clashes_among(features, REFUSED):
        subject = spoken(other).capitalize() if other in (*KIND_NAMES, PLACEBO_CHECK) else other
        raise PlanError(f"{subject} does not go with {spoken(clash.feature)}: {clash.why}.")


def warn_of_ignored(features: Set[str]) -> None:
    """Warn of each feature that another makes idle."""
    for clash, other in clashes_among(features, IGNORED):
        warn(f"{other} is ignored by {spoken(clash.feature)}: {clash.why}.")


@dataclass(frozen=True)
class Analysis(Generic[Options]):
    """The four parts of an analysis, and the options that they were built from."""

    estimator: Estimator[Options, Any]
    scale: Scale
    missing: MissingOutcomes
    variance: VarianceMethod
    options: Options
    keys: Any = None  # of the study file, which may ask for further tables; None in Python
    across: tuple[str, ...] = ()  # the components that the plan sets, for its words; a fit takes them from its roles
    asked: tuple[str, ...] = ()  # the features that a function itself stands for, such as "sensitivity"

    def features(self) -> set[str]:
        """Return what is asked for, as the tables of clashes name it."""
        return self.options.features() | {f"kind: {self.estimator.name}", *self.asked}

    @property
    def models_missing_outcomes(self) -> bool:
        """Whether anything reads `dropout_controls`: the method itself, or else a sensitivity analysis."""
        features = self.features() if self.keys is None else self.keys.features()
        return not self.missing.is_complete_case or "sensitivity" in features

    def of_regimes(self) -> "Analysis[Any]":
        """Return what this analysis becomes if `across` lists its own component."""
        estimator: Estimator[Any, Any] = Regimes()
        return replace(self, estimator=estimator)

    def read(self, data: Any, roles: Roles) -> Trial:
        """Check a table and return it as a trial. Some clashes show only now, such as that with several arms."""
        self.estimator.check_roles(roles, self.options)
        trial = read_trial(data, roles, self.options, bool(self.estimator.outcome_per_participant))
        features = self.features()
        if trial.compared_arms:
            features.add(SEVERAL_ARMS)
        if roles.across:
            features.add(ACROSS)
        if sets_own_treatment(trial):
            features.add(ACROSS_ITSELF)
        if roles.due:
            features.add("due")
        if self.estimator.outcome_per_participant is None and not trial.never_varies(trial.outcome):
            features.add(PROXIMAL_OUTCOME)
        refuse_clashes(features)
        is_of_own_row = self.estimator.outcome_per_participant is False and not self.options.reach
        if is_of_own_row and self.models_missing_outcomes and roles.outcome in self.options.auxiliary_columns():
            raise PlanError(
                f"The outcome '{roles.outcome}' cannot be in dropout_controls, since it tells nothing where it is "
                "missing. Use something that is always recorded, or a value from an earlier decision point."
            )
        check_received(trial, self.options)
        return trial

    def select(self, trial: Trial) -> Selection:
        """Choose the rows to analyse."""
        return self.estimator.select(self, trial)

    def reasons_and_outcomes(self, data: pl.DataFrame, roles: Roles) -> pl.DataFrame:
        """Return each row's `reason` and the `outcome` that the analysis gives it, without fitting or failing.

        The rows of `data` must be in order of participant, as text, and then of decision. The treatment and its
        probability are not read. A fault in the data is left for the fit to report.
        """
        outcome = data[roles.outcome].cast(pl.Float64, strict=False).fill_nan(None).alias("outcome")
        try:
            selection = self.select(read_blinded_trial(data, roles, self.options.time_weight_columns()))
        except DceeError:
            reasons = np.where(outcome.is_null(), Reason.NO_OUTCOME, Reason.ANALYSED).astype(np.int8)
            return pl.DataFrame({"reason": reasons, "outcome": outcome})
        outcome = pl.Series(selection.trial.outcome, nan_to_null=True)
        return pl.DataFrame({"reason": selection.reasons, "outcome": outcome})

    def warn_of_pooled(self, data: pl.DataFrame, roles: Roles) -> None:
        """Raise those of the fit's warnings that are pooled over the arms, without fitting or failing.

        The treatment and its probability are not read. A fault in the data is left for the fit to report.
        """
        warn_of_idle_powers(read_formula(self.options.moderators))
        with suppress(DceeError):
            selection = self.select(read_blinded_trial(data, roles, {*self.options.columns(), *roles.computed}))
            if not selection.outcome_per_participant:
                self.missing.warn_of_left_out(selection)
            if (selection.is_analysed & ~np.isnan(selection.trial.outcome)).any():
                self.estimator.warn_of_pooled(self, selection)
                self.missing.warn_of_few_outcomes(selection.trial)

    def predict(
        self, trial: Trial, map_tasks: MapTasks = map_on_all_cores, keep_models: bool = False
    ) -> Nuisance | None:
        """Fit the first stage, if the estimator has one."""
        nuisance = self.estimator.predict(self, trial, map_tasks, keep_models)
        return None if nuisance is None else self.missing.extend_first_stage(nuisance)

    def signal(self, selection: Selection, nuisance: Nuisance | None) -> Signal:
        """Return the estimator's signal, adjusted for the outcomes that are missing."""
        signal = self.estimator.signal(self, selection, nuisance)
        return self.missing.adjust(signal, selection, nuisance)

    def estimate(self, trial: Trial, nuisance: Nuisance | None) -> Effect:
        """Estimate the effect, from the first stage that `predict` gave."""
        effect = self.missing.estimate(self, trial, nuisance)
        if nuisance is not None:
            self.estimator.warn_of_first_stage(self, nuisance)
        return effect

    def estimate_selected(self, selection: Selection, nuisance: Nuisance | None) -> Effect:
        """Estimate the effect from the outcomes as they stand. A missing-outcome method may do so several times."""
        analysis = self.of_regimes() if sets_own_treatment(selection.trial) else self
        effect = analysis.estimator.estimate(analysis, selection, nuisance)
        return replace(effect, nuisance=nuisance, done=selection.with_counts(effect.done))

    def further_tables(self, trial: Trial, nuisance: Nuisance | None) -> dict[str, pl.DataFrame]:
        """Return the tables that the study file's `keys` ask of the parts, besides those that every effect gives."""
        return self.estimator.further_tables(self, trial, nuisance) | self.missing.tables(self, trial, nuisance)

    def missingness(self, trial: Trial) -> pl.DataFrame | None:
        """Return how often a proximal outcome is missing in each arm, if that can be told."""
        if self.estimator.outcome_per_participant:
            return None
        return missingness_table(self.select(trial), self.options.reach)

    def scale_of(self, done: FitRecord | None) -> Scale:
        """Return the scale under the name that the fit gave it, or as it was asked for if there is no fit."""
        return self.scale if done is None else scale_named(done.scale)

    @property
    def average_caveat(self) -> str:
        """What must be said beside the average effect, as a clause, if the moderators change its meaning."""
        return self.scale.moderated_average if self.options.moderator_columns() else ""

    def subject(self, part: str | None, labels: Vocabulary) -> str:
        """Return the words for what has the effect, such as "one prompt". `part` names one of several effects."""
        return self.estimator.subject(self.options, part, labels)

    def describe(
        self, done: FitRecord | None, labels: Vocabulary, outcome_per_participant: bool | None = None
    ) -> MethodText:
        """Say what was done. Without a record, as in a blinded version, say what the plan will do.

        `outcome_per_participant` matters only without a record, for an estimator that takes either kind of outcome.
        """
        is_of_regimes = isinstance(self.estimator, Regimes)
        if done is not None and done.compares_regimes and not is_of_regimes:
            return self.of_regimes().describe(done, labels)
        if done is not None:
            outcome_per_participant = done.outcome_per_participant
        elif self.estimator.outcome_per_participant is not None:
            outcome_per_participant = self.estimator.outcome_per_participant
        per_participant = outcome_per_participant is not False
        scale = self.scale_of(done)
        components = self.across if done is None else tuple(done.across)
        missing = replace(self.missing, across=components)
        settings = [
            *self.estimator.settings(self.options, done, labels, per_participant),
            *([] if is_of_regimes else across_sentences(components, labels)),
            *_imputed_controls(done, labels),
            *scale.describe(per_participant, done),
            *([Sentence(f"With moderators, {self.average_caveat}.")] if self.average_caveat else []),
            *self._variance_sentences(done, labels),
            *missing.describe(done, labels, per_participant),
            *([] if self.keys is None else self.estimator.table_sentences(self.keys)),
        ]
        assumptions = [
            *self.estimator.assumptions(self, labels),
            *across_assumptions(components, labels),
            *missing.assumptions(done, labels, per_participant),
        ]
        basis = (self.estimator.basis(self.options, done), self.missing.basis)
        text = MethodText(
            title=self.estimator.title,
            heading=self.estimator.heading(self.options, scale),
            meaning=self.estimator.meaning(labels),
            method=self.estimator.method(scale),
            settings=settings,
            assumptions=assumptions,
            basis=", and ".join(filter(None, basis)),
            unit=scale.unit,
        )
        return with_received(text, self.options, done, labels)

    def _variance_sentences(self, done: FitRecord | None, labels: Vocabulary) -> list[Sentence]:
        variance = self.variance if done is None else VARIANCES[done.variance]
        cluster = self.options.cluster
        sentences = self.estimator.variance_sentences(variance, "teams" if cluster else "participants")
        if cluster:
            return [Sentence(f"The independent units are the teams given by {labels.name(cluster)}."), *sentences]
        return sentences


def _imputed_controls(done: FitRecord | None, labels: Vocabulary) -> list[Sentence]:
    if done is None or not done.imputed_controls:
        return []
    names = labels.formula(" + ".join(done.imputed_controls))
    how = "by the mean (of each level, for a category), with an indicator of being missing"
    return [Sentence(f"Missing values of {names} were imputed {how}.")]


def analysis_of(options: EffectOptions) -> Analysis[Any]:
    """Build the analysis that a kind's options ask for."""
    estimator = kind_of(options)
    return Analysis(
        estimator=estimator,
        scale=estimator.scale(options),
        missing=MISSING_OUTCOME_METHODS[options.missing_outcome_key](options),
        variance=estimator.variance(options),
        options=options,
    )
