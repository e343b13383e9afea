"""What the estimators that first predict the outcome share: their rows, signal, warnings and words."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from dcee_pipeline.errors import warn
from dcee_pipeline.estimation.combinations import FOLD_COLUMN, NOT_CROSS_FITTED, Clash
from dcee_pipeline.estimation.estimators.estimator import Estimator
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.learners.nuisance import Nuisance, fit_nuisance, warn_of_controls
from dcee_pipeline.estimation.method_text import EXTENSION, Sentence, Vocabulary, controls_in_words
from dcee_pipeline.estimation.options import TwoStageOptions
from dcee_pipeline.estimation.selection import (
    Reason,
    Selection,
    checked_time_weights,
    planned_time_weights,
    warn_of_absent_decisions,
)
from dcee_pipeline.estimation.signal import Signal
from dcee_pipeline.estimation.trial import Trial
from dcee_pipeline.estimation.variances import VARIANCES, VarianceMethod
from dcee_pipeline.messages import Message
from dcee_pipeline.parallel import MapTasks

if TYPE_CHECKING:
    from dcee_pipeline.estimation.analysis import Analysis

# The jackknife refits a first stage without each of this many groups of units: more where a fit is quick.
LEFT_OUT_GROUPS = 50
SLOW_LEFT_OUT_GROUPS = 5
QUICK_LEARNERS = ("lm", "gam", "zero")
FEWEST_TO_JUDGE_PREDICTIONS = 10  # among a handful of participants, even the other folds' mean can miss by much
WORST_ERROR_RATIO = 3
FEWEST_TO_JUDGE_OUTCOME = 3  # participants; with fewer, a fit waits and says nothing of the outcome
LEARNER_WORDS = {
    "lm": "least squares",
    "gam": "a generalized additive model",
    "forest": "a random forest",
    "boosting": "gradient boosting",
    "stack": "a cross-validated blend of learners",
    "history": f"the history learner ({EXTENSION})",
}

StagedOptions = TypeVar("StagedOptions", bound=TwoStageOptions)
StagedKeys = TypeVar("StagedKeys", bound=TwoStageOptions)


class TwoStage(Estimator[StagedOptions, StagedKeys]):
    """A subclass gives its `pseudo_outcomes`."""

    has_nuisance = True
    refusals: ClassVar[tuple[Clash, ...]] = (
        Clash(NOT_CROSS_FITTED, ("repeats",), "it averages over random splits, so it needs cross-fitting"),
        Clash(FOLD_COLUMN, ("repeats",), "it averages over random splits, so it needs a number of folds"),
    )
    ignored: ClassVar[tuple[Clash, ...]] = (
        Clash(NOT_CROSS_FITTED, ("folds",), "participants are not split"),
        Clash("learner: history", ("cross_fit: false",), "it is always cross-fitted"),
        Clash(
            "learner: zero",
            ("controls",),
            "it predicts nothing",
            unless=("kind: mediation", "missing_outcome: weight", "missing_outcome: impute", "sensitivity"),
        ),
    )

    def variance(self, options: StagedOptions) -> VarianceMethod:
        return VARIANCES[options.variance]

    def select(self, analysis: "Analysis[StagedOptions]", trial: Trial) -> Selection:
        """Also leave out the participants whose rows all have a weight of zero."""
        selection = super().select(analysis, trial)
        has_weight = self.has_weight(analysis.options, trial)
        if has_weight.all():
            return selection
        counts = trial.has_any(has_weight & selection.is_analysed)
        return selection.leaving_out(Reason.NO_WEIGHT, trial.by_row(~counts))

    def has_weight(self, options: StagedOptions, trial: Trial) -> np.ndarray:
        """Return the (rows,) mask of the rows to which the plan gives a positive weight."""
        if not options.has_time_weights:
            return np.ones(len(trial.member), dtype=bool)
        return np.asarray(planned_time_weights(trial, options.time_weights) > 0)

    def predict(
        self, analysis: "Analysis[StagedOptions]", trial: Trial, map_tasks: MapTasks, keep_models: bool
    ) -> Nuisance:
        return fit_nuisance(self.modelled_rows(analysis, trial), analysis.options, map_tasks, keep_models)

    def pseudo_outcomes(self, analysis: "Analysis[StagedOptions]", nuisance: Nuisance) -> np.ndarray:
        """Return the signal's values on all of the first stage's rows, as (repeats, effects, rows)."""
        raise NotImplementedError

    def signal(self, analysis: "Analysis[StagedOptions]", selection: Selection, nuisance: Nuisance | None) -> Signal:
        assert nuisance is not None
        modelled = nuisance.trial
        is_analysed = modelled.analysed
        rows = slice(None) if is_analysed.all() else is_analysed  # a slice makes no copy
        trial = modelled.keep(is_analysed)
        weights = checked_time_weights(trial, analysis.options.time_weights)
        left_out = _first_stage_without_own_unit(analysis, modelled)
        return Signal(
            trial,
            self.pseudo_outcomes(analysis, nuisance)[..., rows],
            weights,
            analysis.variance,
            left_out_values=None if left_out is None else self.pseudo_outcomes(analysis, left_out)[..., rows],
            controls=nuisance.controls,
            imputed_controls=list(nuisance.imputed),
            folds=int(nuisance.folds.max()) + 1 if analysis.options.cross_fits else None,
        )

    def warn_of_pooled(self, analysis: "Analysis[StagedOptions]", selection: Selection) -> None:
        options = analysis.options
        modelled = selection.trial.keep(~analysis.missing.rows_left_out(selection.trial))
        controls = self.planned_controls(options, selection.outcome_per_participant)
        warn_of_controls(modelled, options.model_copy(update={"controls": controls}))
        warn_of_absent_decisions(modelled.keep(modelled.analysed), options.time_weights)
        if self.outcome_per_participant and np.count_nonzero(modelled.has_outcome) >= FEWEST_TO_JUDGE_OUTCOME:
            _warn_of_distribution(analysis, modelled)

    def basis(self, options: StagedOptions, done: FitRecord | None) -> str:
        weighted = ", with the plan's time weights" if options.has_time_weights else ""
        return f"ineligible ones count as an effect of zero{weighted}"

    def first_stage_summary(self, options: StagedOptions) -> str:
        return f"in each arm: {options.learner} on {options.controls}"

    def planned_controls(self, options: StagedOptions, per_participant: bool) -> str:
        """Return the formula that the first stage will be given."""
        return options.controls

    def settings(
        self, options: StagedOptions, done: FitRecord | None, labels: Vocabulary, per_participant: bool
    ) -> list[Sentence]:
        controls = self.planned_controls(options, per_participant) if done is None else done.controls
        sentences = [Sentence(first_stage_sentence(options, controls, done, labels))]
        if options.has_time_weights:
            column = options.time_weights
            weights = labels.name(column) if isinstance(column, str) else "the plan's time weights"
            sentences.append(Sentence(f"Decision points are weighted by {weights}."))
        return sentences


def _first_stage_without_own_unit(analysis: "Analysis[Any]", trial: Trial) -> Nuisance | None:
    """Without cross-fitting, the first stage has seen each outcome, so the jackknife must leave units out of it too."""
    options = analysis.options
    if not analysis.variance.leaves_units_out or options.cross_fits:
        return None
    most_groups = LEFT_OUT_GROUPS if options.learner in QUICK_LEARNERS else SLOW_LEFT_OUT_GROUPS
    refit = options.model_copy(update={"cross_fit": True, "folds": min(len(trial.units), most_groups)})
    if not refit.cross_fits:  # there is no model to refit
        return None
    return replace(analysis, options=refit).predict(trial)


def first_stage_sentence(
    options: TwoStageOptions, controls: str | None, done: FitRecord | None, labels: Vocabulary
) -> str:
    """Say how the outcome is predicted."""
    if options.given_predictions:
        untreated, treated = map(labels.name, options.given_predictions)
        return f"The outcome's predictions are given, in the columns {untreated} and {treated}."
    if options.learner == "zero":
        return "The outcome is not predicted, so the estimate rests on inverse probability weighting alone."
    learner = LEARNER_WORDS.get(options.learner, str(options.learner))
    if options.learner_options:
        settings = ", ".join(f"{key} = {value}" for key, value in options.learner_options.items())
        learner += f" ({settings})"
    if not options.cross_fits:
        folds = "without cross-fitting"
    elif isinstance(options.folds, str):
        folds = f"cross-fitted over the folds given by {labels.name(options.folds)}"
    else:
        count = options.folds if done is None else done.folds
        units = "teams" if options.cluster else "participants"
        folds = f"cross-fitted over {count} folds of {units} (seed {options.seed})"
        if options.repeats > 1:
            folds += f", averaged over {options.repeats} splits"
    return f"The outcome is predicted by {learner} with {controls_in_words(controls, labels)}, {folds}."


def _warn_of_distribution(analysis: "Analysis[Any]", trial: Trial) -> None:
    """Warn if a distal outcome, pooled over the arms, is constant, skewed or rare."""
    name = trial.roles.outcome
    outcomes = trial.outcome[trial.starts][trial.has_outcome]
    if np.ptp(outcomes) == 0:
        template = "The outcome '{outcome}' is the same for every participant, so the result means nothing."
        warn(Message(template, outcome=name))
        return
    if analysis.scale.is_linear:
        analysis.variance.warn_of_skew(outcomes, name)
    analysis.scale.warn_of_few_events(outcomes, name)


def warn_of_outcome(analysis: "Analysis[Any]", nuisance: Nuisance) -> None:
    """Warn of what in a distal outcome, or in its predictions, makes an interval untrustworthy."""
    trial = nuisance.trial
    _warn_of_distribution(analysis, trial)
    outcomes = trial.outcome[trial.starts][trial.has_outcome]
    if analysis.options.learner == "zero" or len(outcomes) < FEWEST_TO_JUDGE_PREDICTIONS or np.ptp(outcomes) == 0:
        return
    error_ratio = np.nanmean(nuisance.prediction_errors()[trial.eligible] ** 2) / outcomes.var()
    if error_ratio > WORST_ERROR_RATIO:
        warn(
            f"The controls predict the outcome {error_ratio:,.0f} times worse than its mean does, which makes the "
            "interval needlessly wide. Look for outliers in the controls, or use fewer of them."
        )
