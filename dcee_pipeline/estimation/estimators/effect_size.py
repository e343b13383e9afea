"""The proximal effect at each decision point, in standard deviations of the outcome (after Luers et al. 2019).

On the eligible rows at t, with w = A/p + (1 − A)/(1 − p):

b  = the coefficient of A in the w-weighted least squares of Y on (A, g)
s² = ((n₁ − 1) v₁ + (n₀ − 1) v₀) / (n₁ + n₀ − 2)        vₐ = Σ w (Y − Ȳₐ)² / (Σ w − Σ w²/Σ w) within arm a
effect size = smooth(b) / smooth(s), with a variance from the curves that each leave one unit out
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from dcee_pipeline.errors import LogsTooShortError, PlanError
from dcee_pipeline.estimation.combinations import needs_two_arms
from dcee_pipeline.estimation.data_support import SparseDataError
from dcee_pipeline.estimation.effect import Effect
from dcee_pipeline.estimation.estimators.estimator import Estimator
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.inference.equations import Equations
from dcee_pipeline.estimation.inference.moderator_grids import EachDecision
from dcee_pipeline.estimation.learners.controls import Controls, build_controls
from dcee_pipeline.estimation.learners.nuisance import Nuisance
from dcee_pipeline.estimation.linear_algebra import independent_columns, standardize
from dcee_pipeline.estimation.method_text import Sentence, Vocabulary, controls_in_words
from dcee_pipeline.estimation.options import Unmoderated
from dcee_pipeline.estimation.references import LUERS_2019
from dcee_pipeline.estimation.scales import STANDARDIZED, Scale
from dcee_pipeline.estimation.selection import Selection
from dcee_pipeline.estimation.solver import effect_from_refits
from dcee_pipeline.estimation.trial import Trial
from dcee_pipeline.estimation.variances import Jackknife, VarianceMethod

if TYPE_CHECKING:
    from dcee_pipeline.estimation.analysis import Analysis

FEWEST_IN_AN_ARM = 3
FEWEST_NEIGHBOURS = 4
MOST_DECISIONS = 2_000
USUAL_SPAN = 0.25


class EffectSizeOptions(Unmoderated):
    """Options of `effect_size()`."""

    span: float = Field(
        USUAL_SPAN, ge=0, le=1, description="The share of decision points that each is smoothed over, or 0."
    )

    def moderator_columns(self) -> set[str]:
        return {"decision"}


class EffectSize(Estimator[EffectSizeOptions, EffectSizeOptions]):
    """The proximal effect at each decision point, in standard deviations of the outcome."""

    name = "effect_size"
    options = EffectSizeOptions
    keys = EffectSizeOptions
    outcome_per_participant = False
    refusals = (needs_two_arms("kind: effect_size"),)

    def scale(self, options: EffectSizeOptions) -> Scale:
        return STANDARDIZED

    def variance(self, options: EffectSizeOptions) -> VarianceMethod:
        return Jackknife()

    def warn_of_pooled(self, analysis: "Analysis[EffectSizeOptions]", selection: Selection) -> None:
        trial = selection.trial.keep(selection.is_recorded_for_the_analysed)
        build_controls(trial, analysis.options.controls).warn_if_imputed()

    def estimate(
        self, analysis: "Analysis[EffectSizeOptions]", selection: Selection, nuisance: Nuisance | None
    ) -> Effect:
        options = analysis.options
        analysis.missing.check_proximal_outcomes(selection)
        trial = selection.trial.keep(selection.is_recorded_for_the_analysed)
        decisions = np.unique(trial.decisions("An effect size"))
        controls = build_controls(trial, options.controls)
        controls.warn_if_imputed()
        span = options.span
        notes = []
        if span == USUAL_SPAN and span * len(decisions) < FEWEST_NEIGHBOURS <= len(decisions):
            span = FEWEST_NEIGHBOURS / len(decisions)
            notes.append(f"The span was widened to {span:.2g}, so that it holds {FEWEST_NEIGHBOURS} decision points.")
        smoother = _smoother(decisions, span)
        effects, deviations = _at_each_decision(trial, controls, decisions) @ smoother.T
        is_flat = (deviations <= 1e-7 * trial.outcome.std()).any(axis=0)
        if is_flat.any():
            raise SparseDataError(
                f"The outcome barely varies around decision point {decisions[is_flat][0]}. Widen the span."
            )
        done = FitRecord(
            participants=len(trial.ids),
            scale=analysis.scale.name,
            variance=analysis.variance.name,
            controls=options.controls,
            imputed_controls=list(controls.imputed),
            figures={"span": span},
        )
        terms = EachDecision(str(trial.roles.decision), decisions)
        return replace(effect_from_refits(trial, options, terms, effects / deviations, done), notes=notes)

    @property
    def title(self) -> str:
        return "standardized effect"

    def heading(self, options: EffectSizeOptions, scale: Scale) -> str:
        return "Standardized effect size"

    def meaning(self, labels: Vocabulary) -> str:
        return "An effect size is a proximal effect in standard deviations of the outcome, among eligible points."

    def method(self, scale: Scale) -> Sentence:
        return Sentence(f"Standardized effect sizes follow {LUERS_2019.citation}.", (LUERS_2019,))

    def basis(self, options: EffectSizeOptions, done: FitRecord | None) -> str:
        return "the effect is worked out at each decision point of the schedule, and then averaged"

    def settings(
        self, options: EffectSizeOptions, done: FitRecord | None, labels: Vocabulary, per_participant: bool
    ) -> list[Sentence]:
        span = options.span if done is None else done.figures["span"]
        smoothing = f"a local line over {span:.0%} of the decision points" if span else "no smoothing"
        return [Sentence(f"It uses {controls_in_words(options.controls, labels)}, and {smoothing}.")]


def _at_each_decision(trial: Trial, controls: Controls, decisions: np.ndarray) -> np.ndarray:
    """Return b and s as (2, units + 1, decisions): without each unit in turn, and then with all."""
    decision = trial.decisions("An effect size")
    design = np.column_stack([trial.treatment, standardize(controls.matrix)(controls.matrix)])
    weights = trial.followed(0) + trial.followed(1)
    unit = trial.by_row(trial.place_among(trial.units))
    by_decision = np.flatnonzero(trial.eligible)[np.argsort(decision[trial.eligible], kind="stable")]
    rows_of_each = np.split(by_decision, np.searchsorted(decision[by_decision], decisions[1:]))
    results = np.empty((2, len(trial.units) + 1, len(decisions)))
    for index, rows in enumerate(rows_of_each):
        present, unit_of_row = np.unique(unit[rows], return_inverse=True)
        teams = None if trial.teams is None else unit_of_row
        refits = _at_one_decision(design[rows], trial.outcome[rows], weights[rows], teams, int(decisions[index]))
        results[:, :, index] = refits[:, -1:]  # leaving out a unit that has no row here changes nothing
        results[:, present, index] = refits[:, :-1]
    return results


def _at_one_decision(
    design: np.ndarray, outcome: np.ndarray, weights: np.ndarray, teams: np.ndarray | None, decision: int
) -> np.ndarray:
    """Return b and s as (2, units + 1): without each unit in turn, and then with all."""
    arms = np.array([design[:, 0] == 0, design[:, 0] == 1])
    gram = design.T * weights @ design
    # The columns are tried in reverse, the treatment last, so that it is the one to go if the controls repeat it.
    kept = len(gram) - 1 - independent_columns(gram[::-1, ::-1])[::-1]
    if arms.sum(axis=1).min() < FEWEST_IN_AN_ARM or len(outcome) <= len(kept) or 0 not in kept:
        raise SparseDataError(
            f"Decision point {decision} has {arms[1].sum()} treated and {arms[0].sum()} untreated eligible rows. An "
            f"effect size needs {FEWEST_IN_AN_ARM} in each arm at each one, and more than it has coefficients. "
            "Analyse only the decision points that enough participants reach, or use fewer controls."
        )
    design = design[:, kept]
    outcome = outcome - outcome.mean()
    equations = Equations.least_squares(design, weights, np.arange(len(outcome)), teams)
    coefficients = equations.solve(outcome)
    influence = equations.influence(outcome - design @ coefficients, "jackknife", np.eye(1, len(kept)))[:, 0]
    effects = coefficients[0] - np.append(influence, 0)

    terms = np.array([np.ones_like(weights), weights, weights**2, weights * outcome, weights * outcome**2])
    unit_sums = equations.totals((terms[:, None] * arms).T).T  # (terms, arms, units)
    sums = unit_sums.sum(axis=2, keepdims=True)
    count, sum_w, sum_ww, sum_wy, sum_wyy = np.concatenate([sums - unit_sums, sums], axis=2)
    if count.min() < FEWEST_IN_AN_ARM - 1:
        raise SparseDataError(
            f"At decision point {decision}, nearly all of one arm's eligible rows are in one team. An effect size by "
            f"team needs {FEWEST_IN_AN_ARM - 1} outside each team. Analyse only the decision points that have them."
        )
    variances = np.maximum(sum_wyy - sum_wy**2 / sum_w, 0) / (sum_w - sum_ww / sum_w)
    pooled_variance = ((count - 1) * variances).sum(axis=0) / (count - 1).sum(axis=0)
    return np.array([effects, np.sqrt(pooled_variance)])


def _smoother(decisions: np.ndarray, span: float) -> np.ndarray:
    """Return the (decisions, decisions) matrix whose rows give a local line's value at each, with tricube weights."""
    if len(decisions) > MOST_DECISIONS:
        raise PlanError(f"An effect size takes at most {MOST_DECISIONS:,} decision points, not {len(decisions):,}.")
    if not span:
        return np.eye(len(decisions))
    neighbours = int(span * len(decisions) + 1e-9)
    if neighbours < FEWEST_NEIGHBOURS:
        raise LogsTooShortError(
            f"A span of {span:g} holds {neighbours} of the {len(decisions)} decision points, and smoothing needs "
            f"{FEWEST_NEIGHBOURS}. Widen the span, or set it to 0."
        )
    offsets = (decisions - decisions[:, None]).astype(float)
    bandwidth = np.sort(np.abs(offsets), axis=1)[:, [neighbours - 1]]
    weights = np.maximum(1 - (np.abs(offsets) / bandwidth) ** 3, 0) ** 3
    total = weights.sum(axis=1, keepdims=True)
    first_moment = (weights * offsets).sum(axis=1, keepdims=True)
    second_moment = (weights * offsets**2).sum(axis=1, keepdims=True)
    return weights * (second_moment - first_moment * offsets) / (total * second_moment - first_moment**2)
