"""Splits the distal effect into a direct part and one through the mediator M (Qian 2025, arXiv:2506.20027).

ηₐ = E(Y | H, A = a)      μ = E(Y | H, M, A = 1)      ν = E(μ | H, A = 0)      π = P(A = 1 | H, M)

φ₁₁ = A (Y − η₁)/p + η₁          φ₀₀ = (1 − A)(Y − η₀)/(1 − p) + η₀
φ₁₀ = [A (Y − μ)(1 − π)/π + (1 − A)(μ − ν)] / (1 − p) + ν
ψ direct = I (φ₁₀ − φ₀₀)         ψ indirect = I (φ₁₁ − φ₁₀)
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
import scipy
from pydantic import Field, model_validator

from dcee_pipeline.errors import PlanError, counted, listing, warn
from dcee_pipeline.estimation.combinations import Clash, needs_two_arms
from dcee_pipeline.estimation.data_support import SparseDataError
from dcee_pipeline.estimation.effect import Effect
from dcee_pipeline.estimation.estimators.two_stage import TwoStage, warn_of_outcome
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.formulas.terms import joined, read_formula
from dcee_pipeline.estimation.learners.arm_models import ArmTask, Training, run_arm_tasks
from dcee_pipeline.estimation.learners.controls import build_controls
from dcee_pipeline.estimation.learners.logistic import predict_logistic
from dcee_pipeline.estimation.learners.nuisance import Nuisance, fit_nuisance, knots_of, training_set
from dcee_pipeline.estimation.method_text import Sentence, Vocabulary, and_list
from dcee_pipeline.estimation.options import FormulaText, TwoStageOptions
from dcee_pipeline.estimation.references import QIAN_2025_MEDIATION
from dcee_pipeline.estimation.scales import Scale
from dcee_pipeline.estimation.selection import Selection
from dcee_pipeline.estimation.signal import Signal
from dcee_pipeline.estimation.trial import Roles, Trial
from dcee_pipeline.messages import Message
from dcee_pipeline.parallel import MapTasks

if TYPE_CHECKING:
    from dcee_pipeline.estimation.analysis import Analysis

HEAVY_ODDS = 50  # where the mediator lowers the odds of treatment this much, one treated point stands for as many
Bound = Annotated[float, Field(ge=0, le=1)]


class MediationOptions(TwoStageOptions):
    """Options of `mcee()`."""

    mediator: FormulaText = Field(description="R-style formula of what follows the treatment, such as M or s(M) + M:Z.")
    nuisance: Literal["eligible", "pooled"] = Field(
        "eligible", description="pooled fits the models as R does, which is biased if the controls miss what drives p."
    )
    clipping: Bound | tuple[Bound, Bound] = Field(
        1e-6, description="The limits of the probability of treatment given the mediator: c for [c, 1 − c], or both."
    )

    @model_validator(mode="after")
    def _can_mediate(self) -> Self:
        lower, upper = self.limits
        if not 0 < lower < upper:
            raise PlanError("clipping is a number between 0 and 0.5, or a lower and a higher limit above 0.")
        mediators = self.outcome_columns()
        if not mediators or joined(self.controls, self.mediator) == joined(self.controls):
            raise PlanError(
                f"mediator: '{self.mediator}' adds no mediator to the controls. Name the column that follows the "
                "treatment there, and leave it out of the controls."
            )
        moderators = mediators & self.moderator_columns()
        if moderators:
            raise PlanError(f"The mediator '{min(moderators)}' follows the treatment, so it cannot be a moderator.")
        return self

    @property
    def limits(self) -> tuple[float, float]:
        """The lower and the upper limit of π."""
        return self.clipping if isinstance(self.clipping, tuple) else (self.clipping, 1 - self.clipping)

    @property
    def controls_before_treatment(self) -> str:
        """The controls, without any of their terms that hold the mediator."""
        return joined(self.controls, without=frozenset(self.outcome_columns()))

    def outcome_columns(self) -> set[str]:
        """Return the one column that all the mediator's terms have, or else its columns that are not controls."""
        formula = read_formula(self.mediator)
        in_every_term = set(formula.columns)
        for term in formula.terms:
            in_every_term &= {name for index in term for name in formula.variables[index].columns}
        return in_every_term if len(in_every_term) == 1 else formula.columns - read_formula(self.controls).columns

    def pre_treatment_columns(self) -> set[str]:
        return (super().pre_treatment_columns() | read_formula(self.mediator).columns) - self.outcome_columns()

    def columns(self) -> set[str]:
        return super().columns() | self.outcome_columns()


class Mediation(TwoStage[MediationOptions, MediationOptions]):
    """How much of the distal effect runs through a proximal outcome."""

    name = "mediation"
    options = MediationOptions
    keys = MediationOptions
    outcome_per_participant = True
    refusals = (
        needs_two_arms("kind: mediation"),
        Clash("kind: mediation", ("learner: history",), "it models neither arm, so use gam"),
    )

    def check_roles(self, roles: Roles, options: MediationOptions) -> None:
        taken = options.outcome_columns() & {roles.treatment, roles.outcome}
        if taken:
            raise PlanError(
                f"The mediator comes between the treatment and the outcome, so it cannot be '{min(taken)}'."
            )

    def predict(
        self, analysis: "Analysis[MediationOptions]", trial: Trial, map_tasks: MapTasks, keep_models: bool
    ) -> Nuisance:
        """Predict η in each arm, and then μ, ν and π."""
        options = analysis.options
        trial = analysis.missing.modelled_rows(trial)
        before = options.controls_before_treatment
        _warn_of_mediator_in_controls(options)
        is_pooled = options.nuisance == "pooled"
        training = (trial.assigned | ~trial.eligible) if is_pooled else (trial.assigned & trial.eligible)
        eta = fit_nuisance(trial, options.model_copy(update={"controls": before}), map_tasks, keep_models, training)

        without_mediator = build_controls(trial, before, knots_of(options))
        with_mediator = build_controls(trial, joined(options.controls, options.mediator), knots_of(options))
        offset = np.zeros(len(trial.member)) if is_pooled else scipy.special.logit(trial.probability)
        mu, nu, pi = np.zeros((3, len(eta.folds), len(offset)))
        for repeat, folds in enumerate(eta.folds[:, trial.member]):
            pi[repeat] = predict_logistic(with_mediator.matrix, trial.treatment, trial.eligible, folds, offset)
            if options.learner != "zero":
                mu[repeat], nu[repeat] = _predict_nested(
                    after=training_set(trial, options, with_mediator),
                    before=training_set(trial, options, without_mediator),
                    training=training,
                    folds=folds,
                    map_tasks=map_tasks,
                )
        return replace(eta, others={"mu": mu, "nu": nu, "pi": pi})

    def pseudo_outcomes(self, analysis: "Analysis[MediationOptions]", nuisance: Nuisance) -> np.ndarray:
        trial = nuisance.trial
        a = trial.treatment
        p = trial.probability
        y = trial.outcome
        eta_0 = nuisance.mu[:, 0]
        eta_1 = nuisance.mu[:, 1]
        mu = nuisance.others["mu"]
        nu = nuisance.others["nu"]
        pi = np.clip(nuisance.others["pi"], *analysis.options.limits)
        phi_11 = a * (y - eta_1) / p + eta_1
        phi_00 = (1 - a) * (y - eta_0) / (1 - p) + eta_0
        phi_10 = (a * (y - mu) * (1 - pi) / pi + (1 - a) * (mu - nu)) / (1 - p) + nu
        return trial.eligible * np.stack([phi_10 - phi_00, phi_11 - phi_10], axis=1)

    def signal(self, analysis: "Analysis[MediationOptions]", selection: Selection, nuisance: Nuisance | None) -> Signal:
        signal = super().signal(analysis, selection, nuisance)
        assert nuisance is not None
        # The model of the treatment has the controls and the mediator, whichever learner predicts the outcome.
        in_any_model = build_controls(nuisance.trial, joined(analysis.options.controls, analysis.options.mediator))
        return replace(
            signal,
            parts=("direct", "indirect"),
            comparisons={"direct plus indirect": (1, 1)},
            imputed_controls=list(in_any_model.imputed),
        )

    def estimate(
        self, analysis: "Analysis[MediationOptions]", selection: Selection, nuisance: Nuisance | None
    ) -> Effect:
        assert nuisance is not None
        _check_mediator(nuisance.trial, analysis.options)
        _warn_of_poor_overlap(nuisance)
        effect = super().estimate(analysis, selection, nuisance)
        warn_of_outcome(analysis, nuisance)
        return effect

    def warn_of_pooled(self, analysis: "Analysis[MediationOptions]", selection: Selection) -> None:
        options = analysis.options
        _warn_of_mediator_in_controls(options)
        before_treatment = options.model_copy(update={"controls": options.controls_before_treatment})
        super().warn_of_pooled(replace(analysis, options=before_treatment), selection)
        _check_mediator(selection.trial.keep(~analysis.missing.rows_left_out(selection.trial)), options)

    @property
    def title(self) -> str:
        return "direct and indirect effect"

    def heading(self, options: MediationOptions, scale: Scale) -> str:
        return "Direct and indirect distal effects"

    def meaning(self, labels: Vocabulary) -> str:
        return (
            "Mediation splits a distal effect into an indirect part, through what directly follows the "
            f"{labels.treatment}, and a direct part, which is all the rest."
        )

    def method(self, scale: Scale) -> Sentence:
        text = "Direct and indirect excursion effects are estimated by the multiply robust method of"
        return Sentence(f"{text} {QIAN_2025_MEDIATION.citation}.", (QIAN_2025_MEDIATION,))

    def subject(self, options: MediationOptions, part: str | None, labels: Vocabulary) -> str:
        way = "through" if part == "indirect" else "other than through"
        mediators = and_list(map(labels.name, sorted(options.outcome_columns())))
        return f"one {labels.treatment}, {way} {mediators},"

    def planned_controls(self, options: MediationOptions, per_participant: bool) -> str:
        return options.controls_before_treatment

    def settings(
        self, options: MediationOptions, done: FitRecord | None, labels: Vocabulary, per_participant: bool
    ) -> list[Sentence]:
        rows = "all" if options.nuisance == "pooled" else "the eligible"
        terms = labels.formula(options.mediator)
        lower, upper = options.limits
        sentences = [
            Sentence(
                f"The mediator enters as {terms}. The probability of treatment given it and the controls is a logistic "
                f"regression, clipped to between {lower:g} and {upper:g}."
            ),
            *super().settings(options, done, labels, per_participant),
        ]
        if options.learner != "zero":
            sentences.append(Sentence(f"The outcome's models are fitted to {rows} decision points."))
        return sentences

    def assumptions(self, analysis: "Analysis[MediationOptions]", labels: Vocabulary) -> list[str]:
        return [
            "The mediator is not randomized, so the controls must hold every common cause of it and the outcome, and "
            "the treatment must affect none of them."
        ]


def _predict_nested(
    *, after: Training, before: Training, training: np.ndarray, folds: np.ndarray, map_tasks: MapTasks
) -> tuple[np.ndarray, np.ndarray]:
    """Return μ and ν. Each fold's ν is trained on the μ of its own training set.

    `after` has the controls with the mediator, and `before` those without it. `training` has each arm's rows.
    """
    untreated, treated = training
    held_out = folds == np.arange(folds.max() + 1)[:, None]
    trained_on = ~held_out if folds.any() else held_out
    mu_tasks = [ArmTask(after, treated & rows, np.ones_like(rows), False) for rows in trained_on]
    mu_by_fold = [predictions for predictions, _ in run_arm_tasks(mu_tasks, map_tasks)]
    nu_tasks = [
        ArmTask(replace(before, outcome=fold_mu), untreated & rows, is_held_out, False)
        for fold_mu, rows, is_held_out in zip(mu_by_fold, trained_on, held_out, strict=True)
    ]
    nu_by_fold = [predictions for predictions, _ in run_arm_tasks(nu_tasks, map_tasks)]
    mu, nu = np.zeros((2, len(folds)))
    for fold_mu, fold_nu, is_held_out in zip(mu_by_fold, nu_by_fold, held_out, strict=True):
        mu[is_held_out] = fold_mu[is_held_out]
        nu[is_held_out] = fold_nu
    return mu, nu


def _warn_of_mediator_in_controls(options: MediationOptions) -> None:
    if options.controls_before_treatment != joined(options.controls):
        warn(f"The controls' terms in {listing(options.outcome_columns())} were taken for the mediator's.")


def _check_mediator(trial: Trial, options: MediationOptions) -> None:
    """Stop if a mediator never varies, and warn if one is missing."""
    for name in sorted(options.outcome_columns()):
        values = trial.table[name].filter(trial.eligible)
        mediator = Message("The mediator '{outcome}'", outcome=name)
        if values.n_unique() < 2:
            raise SparseDataError(mediator + " does not vary over the eligible decision points.")
        if values.has_nulls():
            warn(
                mediator + f" is missing on {counted(values.null_count(), 'eligible decision point')}. Being missing "
                "counts as one of its values, so what runs through the unrecorded ones counts as direct."
            )


def _warn_of_poor_overlap(nuisance: Nuisance) -> None:
    """Warn if the arms barely overlap in the mediator."""
    trial = nuisance.trial
    pi = nuisance.others["pi"][:, trial.eligible]
    p = trial.probability[trial.eligible]
    has_heavy_odds = HEAVY_ODDS * pi * (1 - p) < (1 - pi) * p
    if has_heavy_odds.mean() > 0.01:
        warn(
            "Given the mediator, the probability of treatment is near 0 on over 1% of the decision points: the arms "
            "barely overlap in it, so the split rests on the outcome's model. Use fewer mediator terms, or clipping."
        )
