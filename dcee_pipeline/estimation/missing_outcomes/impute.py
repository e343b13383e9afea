"""`missing_outcome: impute`: the analysis is fitted to several completed tables, and the fits are pooled.

A first stage is fitted once, to the recorded outcomes, so every fit has the same folds and predictions.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dcee_pipeline.errors import DceeWarning, counted, warn
from dcee_pipeline.estimation.combinations import Clash
from dcee_pipeline.estimation.effect import Effect
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.formulas.terms import joined
from dcee_pipeline.estimation.inference.rubin import PooledInference
from dcee_pipeline.estimation.learners.controls import build_controls
from dcee_pipeline.estimation.learners.nuisance import Nuisance
from dcee_pipeline.estimation.method_text import EXTENSION, Sentence, Vocabulary
from dcee_pipeline.estimation.missing_outcomes.by_arm import rows_not_due
from dcee_pipeline.estimation.missing_outcomes.imputation_design import decision_point_cases, participant_cases
from dcee_pipeline.estimation.missing_outcomes.method import MissingOutcomes
from dcee_pipeline.estimation.missing_outcomes.outcome_draws import OutcomeModel
from dcee_pipeline.estimation.options import ProximalOptions
from dcee_pipeline.estimation.references import BARNARD_RUBIN_1999
from dcee_pipeline.estimation.selection import Selection, planned_time_weights
from dcee_pipeline.estimation.trial import Trial

if TYPE_CHECKING:
    from dcee_pipeline.estimation.analysis import Analysis

MOST_SIMULATION_ERROR = 0.2  # of an estimate, in standard errors, before a warning
_FEATURE = "missing_outcome: impute"
_FRACTION = "missing_information"
_HAS_LEVELS = "imputed with random levels"


class Impute(MissingOutcomes):
    """Draws each missing outcome several times from a regression, and pools the fits by Rubin's rules."""

    key = "impute"
    imputes = True
    refusals = (
        Clash("due", (_FEATURE,), "it is for missing_outcome: sequential"),
        Clash(
            _FEATURE,
            ("kind: mediation", "kind: discovery"),
            "the imputation model lacks what it looks for, and would dilute that, so use weight",
        ),
        Clash(
            _FEATURE,
            ("steps", "between", "policies"),
            "the imputation model holds only the effects of single draws, and would dilute this one, so use weight",
        ),
        Clash(_FEATURE, ("probability_controls",), "the imputation model needs logged probabilities, so use weight"),
        Clash(
            _FEATURE, ("sensitivity",), "the shifts start from weighting, so ask for them in an analysis with weight"
        ),
        Clash(_FEATURE, ("variance: guarded",), "Rubin's rules pool only t intervals, so use small_sample"),
        *(
            Clash(f"missing_outcome: {other}", ("imputations",), "nothing is imputed")
            for other in ("omit", "weight", "sequential")
        ),
    )

    def rows_left_out(self, trial: Trial) -> np.ndarray:
        """Return the rows with no outcome that have no weight in a proximal effect, or whose outcome is not due."""
        if not self._is_proximal:
            return np.zeros(len(trial.member), dtype=bool)
        return np.asarray(np.isnan(trial.outcome) & (~trial.eligible | rows_not_due(trial, self.options.lag)))

    def follow_up_ends(self, log_ends: np.ndarray, longest: int) -> np.ndarray:
        return log_ends  # a log may still be growing, so what would follow its end may not be due

    def estimate(self, analysis: "Analysis[Any]", trial: Trial, nuisance: Nuisance | None) -> Effect:
        selection = analysis.select(trial)
        # The imputation model has the same rows as a first stage, so the two can share predictions and outcomes.
        is_modelled = selection.is_analysed if self._is_proximal else np.ones(len(trial.member), dtype=bool)
        if not np.isnan(selection.trial.outcome[is_modelled]).any():
            return analysis.estimate_selected(selection, nuisance)
        modelled = selection.trial.keep(is_modelled)
        modelled.require_outcomes()
        if self._is_proximal:
            self.warn_of_left_out(selection)
        controls = build_controls(modelled, self._formula)
        model = self._model(modelled, controls.matrix, nuisance)

        fits: list[Effect] = []
        for outcomes in self._completed_outcomes(model, modelled):
            with warnings.catch_warnings():
                if fits:  # the first fit has given the warnings
                    warnings.simplefilter("ignore", DceeWarning)
                fit = _fit_completed(analysis, selection, nuisance, is_modelled, outcomes)
            if fits:  # a fit holds its rows, so only the first is kept whole
                fit = replace(fit, nuisance=None, _moderators=fits[0]._moderators, _populations=())
            fits.append(fit)

        effect = _pooled(fits)
        fractions = effect.average()[_FRACTION].to_numpy()
        self._warn_of_few_imputations(fractions.max())
        is_imputed = selection.is_analysed & np.isnan(selection.trial.outcome)
        done = replace(
            selection.with_counts(effect.done),
            imputed_outcomes=int(np.count_nonzero(is_imputed if self._is_proximal else trial.has_any(is_imputed))),
            imputed_controls=list(dict.fromkeys([*effect.done.imputed_controls, *controls.imputed])),
            imputation_model=model.outcome_range.words,
            figures=effect.done.figures | {_HAS_LEVELS: model.has_levels},
            missing_information=fractions.tolist(),
        )
        return replace(effect, nuisance=nuisance, done=done, notes=[*effect.notes, self._count_imputed(done)])

    @property
    def _is_proximal(self) -> bool:
        return isinstance(self.options, ProximalOptions)

    @property
    def _formula(self) -> str:
        """The predictors g. A distal outcome has few cases, so there `dropout_controls` may leave the controls out."""
        if self._is_proximal:
            return joined(self.options.controls, self.options.dropout_controls or "1")
        return str(self.options.dropout_controls or self.options.controls)

    def _model(self, modelled: Trial, predictors: np.ndarray, nuisance: Nuisance | None) -> OutcomeModel:
        moderators = self.options.moderators
        if not self._is_proximal:
            time_weights = planned_time_weights(modelled, self.options.time_weights)
            return OutcomeModel(participant_cases(modelled, predictors, moderators, time_weights))
        if nuisance is not None:
            # Outcomes that were drawn without the learner's prediction would lose the precision that it brings.
            predictors = np.column_stack([predictors, nuisance.mu.mean(axis=(0, 1))])
        return OutcomeModel(decision_point_cases(modelled, predictors, moderators))

    def _completed_outcomes(self, model: OutcomeModel, modelled: Trial) -> Iterator[np.ndarray]:
        """Yield each imputation's outcomes on the modelled rows."""
        for stream in np.random.SeedSequence(self.options.random_seed).spawn(self.options.imputations):
            outcomes = model.completed(np.random.default_rng(stream))
            yield outcomes if self._is_proximal else modelled.by_row(outcomes)

    def _warn_of_few_imputations(self, fraction: float) -> None:
        count = self.options.imputations
        error = np.sqrt(fraction / (count + 1))  # the root of (B / M) / T
        if error > MOST_SIMULATION_ERROR:
            warn(
                f"With {count} imputations, another seed would move the estimate by about {error:.1f} standard "
                f"errors. Raise imputations to {max(int(np.ceil(100 * fraction)), 20)} or more."
            )

    def _count_imputed(self, done: FitRecord) -> str:
        """Return the fit's note on how many outcomes were imputed, and what that cost."""
        if done.outcome_per_participant:
            cases = counted(done.participants, "participant")
        else:
            cases = counted(done.eligible_points, "eligible decision point")
        imputed = f"The outcome was imputed {self.options.imputations} times for {done.imputed_outcomes:,} of {cases}."
        return f"{imputed} {_information_sentence(done)}"

    def describe(self, done: FitRecord | None, labels: Vocabulary, per_participant: bool) -> list[Sentence]:
        if done is None or not done.missing_outcomes:
            return super().describe(done, labels, per_participant)
        sentences = self.sentences(done, labels, per_participant) if done.imputed_outcomes else []
        not_due = 0 if per_participant else done.missing_outcomes - done.imputed_outcomes
        if not_due:
            text = f"An outcome that is not due, or may yet arrive, is left out and not imputed ({not_due:,} in all)."
            sentences.append(Sentence(text))
        return sentences

    def sentences(self, done: FitRecord | None, labels: Vocabulary, per_participant: bool) -> list[Sentence]:
        options = self.options
        unit = "team" if options.cluster else "participant"
        subject = "Missing outcomes" if done is None else f"The missing outcomes ({done.imputed_outcomes:,})"
        model = "a regression" if done is None else done.imputation_model
        drawn = (
            f"{subject} are imputed {options.imputations} times (seed {options.random_seed}), from {model}. Its "
            f"predictors are {self._predictors(labels, per_participant)}. It is refitted each time to a Bayesian "
            f"bootstrap of the {unit}s"
        )
        has_levels = (options.cluster or not per_participant) if done is None else done.figures[_HAS_LEVELS]
        if has_levels:
            drawn += f", and allows each {unit} a random level{'' if per_participant else ' in each arm'}"
        pooled = f"The fits are pooled by Rubin's rules, with the degrees of freedom of {BARNARD_RUBIN_1999.citation}."
        sentences = [Sentence(f"{drawn} ({EXTENSION})."), Sentence(pooled, (BARNARD_RUBIN_1999,))]
        return sentences if done is None else [*sentences, Sentence(_information_sentence(done))]

    def assumptions(self, done: FitRecord | None, labels: Vocabulary, per_participant: bool) -> list[str]:
        assumed = self.assumed(labels, per_participant) if done is None or done.imputed_outcomes else []
        if self._is_proximal and self.options.lag:
            assumed.append("Treatment does not affect when a log ends.")
        return assumed

    def assumed(self, labels: Vocabulary, per_participant: bool) -> list[str]:
        return ["The missing outcomes follow the same imputation model as the recorded ones (missing at random)."]

    def _predictors(self, labels: Vocabulary, per_participant: bool) -> str:
        options = self.options
        terms = labels.formula(joined(self._formula, options.moderators))
        draws = self.other_draws_in_words(labels)
        if per_participant:
            products = ", times each of the moderators' terms" if options.moderator_columns() else ""
            treatments = f"each participant's sums of centred treatments{draws}{products}"
            return f"{treatments}, and their means of {terms}" if terms else treatments
        if options.is_two_stage and options.learner != "zero":
            terms = f"{terms} and the learner's prediction" if terms else "the learner's prediction"
        return f"the treatment{draws} and, in each arm, {terms}" if terms else f"the treatment{draws} alone"


def _fit_completed(
    analysis: "Analysis[Any]", selection: Selection, nuisance: Nuisance | None, rows: np.ndarray, outcomes: np.ndarray
) -> Effect:
    """Fit the analysis with these outcomes on the rows in a mask."""
    of_every_row = selection.trial.outcome.copy()
    of_every_row[rows] = outcomes
    completed = replace(selection, trial=replace(selection.trial, outcome=of_every_row))
    if nuisance is not None:
        nuisance = replace(nuisance, trial=replace(nuisance.trial, outcome=outcomes))
    return analysis.estimate_selected(completed, nuisance)


def _pooled(fits: Sequence[Effect]) -> Effect:
    """Return the first fit, with the pooled inference on the effect and on any controls."""
    effect = replace(fits[0], _inference=PooledInference.of([fit._inference for fit in fits]))
    controls = [fit._controls for fit in fits if fit._controls is not None]
    if not controls:
        return effect
    pooled_controls = replace(
        controls[0],
        inference=PooledInference.of([fit.inference for fit in controls]),
        is_finite=np.all([fit.is_finite for fit in controls], axis=0),
    )
    return replace(effect, _controls=pooled_controls)


def _information_sentence(done: FitRecord) -> str:
    least = f"{min(done.missing_information):.2f}"
    most = f"{max(done.missing_information):.2f}"
    effects = "effect" if len(done.missing_information) == 1 else "effects"
    fractions = most if least == most else f"{least} to {most}"
    return f"The fraction of missing information in the average {effects} is {fractions}."
