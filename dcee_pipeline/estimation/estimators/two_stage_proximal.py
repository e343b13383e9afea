"""The proximal effect in two stages: the distal estimator, with each row's own outcome and the weight I.

φₐ = μₐ + 1(A = a) (Y − μₐ) / pₐ        for a prediction μₐ from other participants' eligible rows

The scale compares the arms' φ. Their means are right whatever μ is, as long as it uses nothing that follows A.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dcee_pipeline.errors import TooFewParticipantsError
from dcee_pipeline.estimation.data_support import degrees_of_freedom
from dcee_pipeline.estimation.estimators.distal import corrections
from dcee_pipeline.estimation.estimators.proximal import Proximal, fitted_rows, lag_sentences, lag_weights
from dcee_pipeline.estimation.estimators.two_stage import first_stage_sentence
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.learners.controls import Controls
from dcee_pipeline.estimation.learners.folds import assign_folds
from dcee_pipeline.estimation.learners.nuisance import Nuisance, outcome_controls
from dcee_pipeline.estimation.learners.own_past import Past, predict_from_own_past, with_curves_and_products
from dcee_pipeline.estimation.learners.pooled_arms import at_each_arm, predict_pooled
from dcee_pipeline.estimation.method_text import EXTENSION, Sentence, Vocabulary
from dcee_pipeline.estimation.options import ProximalOptions, TwoStageOptions
from dcee_pipeline.estimation.scales import Scale
from dcee_pipeline.estimation.selection import Selection
from dcee_pipeline.estimation.signal import Signal
from dcee_pipeline.estimation.trial import Trial
from dcee_pipeline.estimation.variances import VARIANCES, VarianceMethod
from dcee_pipeline.parallel import MapTasks

if TYPE_CHECKING:
    from dcee_pipeline.estimation.analysis import Analysis

UNSTATED_WINDOW = (
    "Nothing says when this outcome is complete, so `history` judged that from its correlation over time, and used "
    "only the mean of a participant's earlier outcomes. Stating it is safer and more precise: give `known_after` in a "
    "study, or `overlap` in Python."
)


class TwoStageProximal(Proximal):
    """The effect of one prompt on what follows it directly."""

    has_nuisance = True

    def variance(self, options: ProximalOptions) -> VarianceMethod:
        return VARIANCES[options.variance or "jackknife"]

    def modelled_rows(self, analysis: "Analysis[ProximalOptions]", trial: Trial) -> Trial:
        """Return the eligible rows that are analysed, each with the outcome that the analysis gives it."""
        selection = analysis.select(trial)
        return selection.trial.keep(selection.is_analysed)

    def predict(
        self, analysis: "Analysis[ProximalOptions]", trial: Trial, map_tasks: MapTasks, keep_models: bool
    ) -> Nuisance:
        options = analysis.options.first_stage
        selection = analysis.select(trial)
        self.require_outcomes(analysis, selection)
        modelled = selection.trial.keep(selection.is_analysed)
        folds = _splits(modelled, options)
        nuisance = Nuisance(modelled, np.zeros((len(folds), *modelled.assigned.shape)), folds)
        if options.learner == "zero":
            return nuisance
        # Rows that are to be imputed are analysed, but a learner cannot be trained on them.
        has_recorded = modelled.has_any(~np.isnan(modelled.outcome))
        if any(len(np.unique(split[has_recorded])) < 2 for split in folds):
            raise TooFewParticipantsError(
                "All the recorded outcomes are in one fold, so the learner has nobody else to learn from. "
                "Wait for more participants."
            )
        controls = _controls(modelled, options)
        predict: Callable[[list[Controls], np.ndarray], tuple[np.ndarray, list[Any]]]
        if options.learner == "history":
            past = Past.of(trial, selection.is_analysed, analysis.options.lag)
            past.warn_if_open(modelled)
            controls = with_curves_and_products(modelled, controls)
            predict = partial(predict_from_own_past, modelled, past)
        else:
            predict = partial(predict_pooled, modelled, options, map_tasks=map_tasks, keep_models=keep_models)
        inputs = at_each_arm(modelled, controls, options.moderators)
        for repeat, split in enumerate(folds):
            nuisance.mu[repeat], models = predict(inputs, split)
            if keep_models:
                for fold, arm in np.ndindex(len(models), len(inputs)):
                    nuisance.models[repeat + 1, fold + 1, arm] = models[fold]
        return replace(nuisance, imputed=controls.imputed, controls=options.controls)

    def signal(self, analysis: "Analysis[ProximalOptions]", selection: Selection, nuisance: Nuisance | None) -> Signal:
        """Return the arms' φ as the scale compares them. As in WCLS, ineligible rows stay, with no weight."""
        assert nuisance is not None
        self.require_outcomes(analysis, selection)
        analysis.missing.check_proximal_outcomes(selection)
        is_fitted = fitted_rows(selection, analysis.options)
        trial = selection.trial.keep(is_fitted)
        weights = trial.eligible * lag_weights(selection, analysis.options)[is_fitted]
        scale = analysis.scale.for_outcome(trial, trial.eligible, is_used=weights > 0)
        of_eligible = scale.pseudo_outcomes(corrections(nuisance), nuisance.trial.outcome)
        values = np.zeros((*of_eligible.shape[:-1], len(weights)))
        values[..., trial.eligible] = of_eligible
        is_window_unstated = analysis.options.reads_earlier_outcomes and trial.roles.overlap is None
        return Signal(
            trial,
            values,
            weights,
            analysis.variance,
            scale,
            notes=[UNSTATED_WINDOW] if is_window_unstated else [],
            controls=nuisance.controls,
            imputed_controls=list(nuisance.imputed),
            folds=int(nuisance.folds.max()) + 1 if analysis.options.first_stage.cross_fits else None,
        )

    def warn_of_pooled(self, analysis: "Analysis[ProximalOptions]", selection: Selection) -> None:
        options = analysis.options.first_stage
        if options.learner != "zero":
            _controls(selection.trial.keep(selection.is_analysed), options)

    def heading(self, options: ProximalOptions, scale: Scale) -> str:
        return "Proximal effect (two-stage)"

    def method(self, scale: Scale) -> Sentence:
        return Sentence(
            "A two-stage proximal effect is estimated by adding inverse-probability-weighted residuals to each arm's "
            f"predicted outcome, and projecting the arms' comparison on the moderators ({EXTENSION})."
        )

    def first_stage_summary(self, options: ProximalOptions) -> str:
        return f"in each arm: {options.first_stage.learner} on {options.controls}"

    def settings(
        self, options: ProximalOptions, done: FitRecord | None, labels: Vocabulary, per_participant: bool
    ) -> list[Sentence]:
        first_stage = first_stage_sentence(options.first_stage, options.controls, done, labels)
        sentences = [Sentence(first_stage)]
        if options.learner == "history":
            text = (
                "That learner is an additive model, with penalized curves and products of the controls if there are "
                "enough rows, and with the participant's earlier outcomes, leaving out those taken to be still open."
            )
            sentences.append(Sentence(text))
        return [*sentences, *lag_sentences(options)]


def _controls(trial: Trial, options: TwoStageOptions) -> Controls:
    """Return the controls as they are written, and warn of their faults. `history` reads them as `gam` does."""
    reader = options.model_copy(update={"learner": "gam"}) if options.learner == "history" else options
    return outcome_controls(trial, reader, options.controls)


def _splits(trial: Trial, options: TwoStageOptions) -> np.ndarray:
    """Return the (repeats, participants) folds. In a trial with fewer units than folds, each unit is a fold."""
    if not options.cross_fits:
        return np.zeros((1, len(trial.ids)), dtype=int)
    degrees_of_freedom(len(trial.units), 1, trial.unit_name)  # stops if there is nobody else to learn from
    folds = min(options.folds, len(trial.units)) if isinstance(options.folds, int) else options.folds
    return np.array([assign_folds(trial, folds, options.seed, repeat) for repeat in range(options.repeats)])
