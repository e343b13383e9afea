"""A SMART's regimes: the mean distal outcome under each setting of some single draws, less that under the first.

With the weights ρ of `across.py`, and a prediction m of the outcome from what was known before the first draw,

μ(regime) = Σ ρ (Y − m) / Σ ρ

The mean of m is the same under every regime, so it cancels in a difference, and only differences are reported.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dcee_pipeline.errors import PlanError
from dcee_pipeline.estimation.draws import Draw
from dcee_pipeline.estimation.effect import Effect
from dcee_pipeline.estimation.estimators.distal import Distal
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.inference.intervals import Inference, Support
from dcee_pipeline.estimation.learners.nuisance import Nuisance
from dcee_pipeline.estimation.method_text import UNREVIEWED, Sentence, Vocabulary
from dcee_pipeline.estimation.options import DistalOptions
from dcee_pipeline.estimation.running_sums import positions
from dcee_pipeline.estimation.scales import Scale
from dcee_pipeline.estimation.selection import Selection
from dcee_pipeline.estimation.signal import Signal

if TYPE_CHECKING:
    from dcee_pipeline.estimation.analysis import Analysis


class Regimes(Distal):
    """What a distal analysis estimates if `across` lists its own component."""

    def pseudo_outcomes(self, analysis: "Analysis[DistalOptions]", nuisance: Nuisance) -> np.ndarray:
        trial = nuisance.trial
        # The arms' predictions are mixed alike for everyone, so that m depends on the controls alone.
        shares = np.array([trial.probability_of(arm).mean() for arm in range(len(trial.arms))])
        prediction = (shares[:, None] * nuisance.mu).sum(axis=1, keepdims=True)
        return np.asarray(trial.outcome - prediction)

    def signal(self, analysis: "Analysis[DistalOptions]", selection: Selection, nuisance: Nuisance | None) -> Signal:
        trial = selection.trial
        trial.refuse(
            positions(trial) > 0,
            "A participant is repeated",
            "With the analysed treatment in across, regimes are compared. For that, give one row for each participant.",
        )
        _refuse_later_columns(trial.roles.across, analysis.options)
        return replace(super().signal(analysis, selection, nuisance), parts=(), comparisons={})

    def estimate(self, analysis: "Analysis[DistalOptions]", selection: Selection, nuisance: Nuisance | None) -> Effect:
        means = super().estimate(analysis, selection, nuisance)
        regime_count = len(means.parts)
        differences = np.eye(regime_count)[1:] - np.eye(regime_count)[0]
        to_differences = np.kron(differences, np.eye(len(means.moderator_terms)))
        return replace(
            means,
            parts=means.parts[1:],
            done=replace(means.done, compares_regimes=True),
            _inference=_combined(means._inference, to_differences),
            _comparisons={name: weights[1:] for name, weights in means._comparisons.items() if weights[0] == 0},
            _interactions={name: weights[:, 1:] for name, weights in means._interactions.items()},
            _populations=[],  # the moderators precede every draw, so all regimes are averaged over everyone
        )

    @property
    def title(self) -> str:
        return "comparison of regimes"

    def heading(self, options: DistalOptions, scale: Scale) -> str:
        return "Effects of regimes, against that of the reference arms,"

    def meaning(self, labels: Vocabulary) -> str:
        return (
            "A regime gives one arm of each draw to everyone who is eligible for that draw. Its effect is the mean "
            "outcome if all followed it, less that if all followed the regime of the reference arms."
        )

    def method(self, scale: Scale) -> Sentence:
        return Sentence(
            "Regimes are compared by their means of the outcome less its prediction. Each mean is over the "
            "participants whose draws agree with the regime, weighted by the inverse of those draws' logged "
            "probabilities. A participant who was not eligible for a draw counts in each of its arms, which the "
            f"standard errors allow for ({UNREVIEWED})."
        )

    def basis(self, options: DistalOptions, done: FitRecord | None) -> str:
        return "a regime's mean includes those who were not eligible for a draw"


def _refuse_later_columns(draws: Sequence[Draw], options: DistalOptions) -> None:
    """Stop if the options adjust for a draw, or for who was eligible for any but the first."""
    later = {draw.treatment for draw in draws} | {draw.eligible for draw in draws[1:]}
    adjusted_for = options.pre_treatment_columns() & later
    if adjusted_for:
        raise PlanError(
            f"'{min(adjusted_for)}' follows the first draw, so adjusting for it would hide part of what a regime does. "
            "Use only baseline columns as controls and moderators."
        )


@dataclass(frozen=True)
class _CombinedSupport(Support):
    """The support of terms that are combinations of the fits' own."""

    matrix: np.ndarray  # (terms, the fits' terms)

    def df(self, weights: np.ndarray) -> int:
        return super().df(weights @ self.matrix)


def _combined(inference: Inference, matrix: np.ndarray) -> Inference:
    """Return the inference whose terms are the rows of a matrix. It may only combine like terms of the fits."""
    support = inference.support
    spread = inference.spread
    assert support is not None and spread is not None
    moments = None if spread.moments is None else spread.moments @ matrix.T
    return replace(
        inference,
        coefficients=matrix @ inference.coefficients,
        influence=inference.influence @ matrix.T,
        spread=replace(spread, own=matrix @ spread.own @ matrix.T, moments=moments),
        support=_CombinedSupport(support.has_weight, support.controls, matrix),
    )
