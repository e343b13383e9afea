"""The effect if the missing outcomes are higher than recorded ones with the same history, by δ u.

all:                 u = 1
treated, proximal:   u = 1(A ≠ 0)
treated, distal:     u = Σₜ I (A − p), over the participant's decision points and every arm but the reference

The first moves a difference by δ times the gap between the arms' missing shares, which may be zero however much is
missing. In the second, δ is how much more a treatment does where the outcome is missing.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from dcee_pipeline.errors import TooFewParticipantsError
from dcee_pipeline.estimation.effect import Effect
from dcee_pipeline.estimation.learners.nuisance import Nuisance
from dcee_pipeline.estimation.selection import Selection
from dcee_pipeline.estimation.signal import Signal
from dcee_pipeline.estimation.solver import add_effects, solve
from dcee_pipeline.estimation.trial import Trial

if TYPE_CHECKING:
    from dcee_pipeline.estimation.analysis import Analysis

Shifted = Literal["all", "treated"]

SHIFTS_IN_SD = (-1, -0.5, -0.25, 0, 0.25, 0.5, 1)


@dataclass(frozen=True)
class Shifts:
    """One analysis under one kind of shift. `replace` gives the other kind without fitting the analysis again."""

    analysis: "Analysis[Any]"  # with the method for missing outcomes that the shifts depart from
    selection: Selection
    signal: Signal
    unshifted: Effect
    shifted: Shifted

    @classmethod
    def of(cls, analysis: "Analysis[Any]", trial: Trial, nuisance: Nuisance | None, shifted: Shifted) -> Self:
        """Fit the analysis with no shift."""
        analysis = replace(analysis, missing=analysis.missing.for_shifts())
        selection = analysis.select(trial)
        signal = analysis.signal(selection, nuisance)
        return cls(analysis, selection, signal, solve(signal, analysis.options), shifted)

    def effect_at(self, shift: float) -> Effect | None:
        """Return the effect under a shift, or None if the shifted outcomes have no effect on this scale."""
        if shift == 0:
            return self.unshifted
        if self._effect_of_unit_shift is not None:
            return add_effects(self.unshifted, self._effect_of_unit_shift, shift)
        if self._has_negative_means(shift):
            return None
        signal = replace(self.signal, shift=shift * self._values_of_unit_shift)
        try:
            return solve(signal, self.analysis.options, terms_of=self.unshifted)
        except TooFewParticipantsError:  # the unshifted fit had enough, so this one has no root
            return None

    @cached_property
    def typical_size(self) -> float:
        """The δ that moves a typical missing outcome by one standard deviation of the recorded ones."""
        typical_multiple = np.sqrt(np.mean(self._multiples(self.signal.trial) ** 2))
        return float(np.std(self._outcomes, ddof=1) / max(typical_multiple, 1))

    @cached_property
    def is_binary(self) -> bool:
        """Whether every recorded outcome is 0 or 1."""
        return bool(np.isin(self._outcomes, (0, 1)).all())

    def defaults(self) -> list[float]:
        """Return fractions of the typical size. For a binary outcome, the limit takes the place of any beyond it."""
        shifts = np.array(SHIFTS_IN_SD) * self.typical_size
        if self.is_binary:
            shifts = np.unique(np.clip(shifts, *self.limits))
        return [float(shift) + 0.0 for shift in shifts]  # adding zero turns −0 into 0

    def is_possible(self, shift: float) -> bool:
        """Say whether a shift lies within the `limits`."""
        return self.limits[0] <= shift <= self.limits[1]

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest δ that leave the missing outcomes a possible mean in every arm.

        That is 0 to 1 for a binary outcome, and 0 or more for any other in a ratio. Other outcomes have no limits.
        """
        least = -np.inf
        greatest = np.inf
        if not self.is_binary and self.signal.scale.is_linear:
            return least, greatest
        trial = self.signal.trial
        highest_mean = 1 if self.is_binary else np.inf
        multiples = self._multiples(trial)
        for weights in self._stand_ins_for_the_missing():
            is_used = weights > 0
            if not is_used.any():
                continue
            mean = np.average(trial.outcome[is_used], weights=weights[is_used])
            multiple = np.average(multiples[is_used], weights=weights[is_used])
            if multiple != 0:
                low, high = sorted((-mean / multiple, (highest_mean - mean) / multiple))
                least = max(least, low)
                greatest = min(greatest, high)
        return float(min(least, 0)), float(max(greatest, 0))

    def _stand_ins_for_the_missing(self) -> list[np.ndarray]:
        """Return, for each arm that lacks outcomes, the (rows,) weights by which recorded outcomes stand for those."""
        trial = self.signal.trial
        everyone = self.selection.trial
        is_missing = self.selection.is_in_scope & everyone.eligible & np.isnan(everyone.outcome)
        odds_of_missing = 1 / self.signal.recorded - 1 if self.signal.weighting else 1
        weights = odds_of_missing * (trial.eligible & ~np.isnan(trial.outcome)) * self.signal.weights
        by_arm = [
            weights * trial.followed(arm) if self.signal.regression is None else weights * trial.assigned[arm]
            for arm in range(len(trial.arms))
            if (is_missing & everyone.assigned[arm]).any()
        ]
        if by_arm and self.shifted == "treated" and self.selection.outcome_per_participant:
            # With many draws everyone is in both arms, and the shift parts those treated more and less than expected.
            multiples = self._multiples(trial)
            return [*by_arm, weights * (multiples > 0), weights * (multiples < 0)]
        return by_arm

    @cached_property
    def _outcomes(self) -> np.ndarray:
        """The recorded outcomes, one for each participant or for each eligible decision point."""
        trial = self.signal.trial
        outcomes = trial.outcome[trial.starts if self.selection.outcome_per_participant else trial.eligible]
        return np.asarray(outcomes[~np.isnan(outcomes)])

    def _multiples(self, trial: Trial) -> np.ndarray:
        """Return u, as (rows,)."""
        if self.shifted == "all":
            return np.ones(len(trial.member))
        if self.selection.outcome_per_participant:
            return trial.by_row(trial.totals(trial.flips.sum(axis=0)))
        return np.asarray(trial.eligible & ~trial.assigned[0], dtype=float)

    @cached_property
    def _effect_of_unit_shift(self) -> Effect | None:
        """What a shift of 1 adds to the effect, if the method for missing outcomes can tell without a refit."""
        signal = self.analysis.missing.signal_of_unit_shift(self.signal, self.selection, self._multiples)
        return None if signal is None else solve(signal, self.analysis.options, terms_of=self.unshifted)

    @cached_property
    def _values_of_unit_shift(self) -> np.ndarray:
        """What the signal's values gain if the outcome rises by u, and its predictions stay as they are."""
        trial = self.signal.trial
        multiples = self._multiples(trial)
        if self.signal.regression:
            return multiples
        corrections = np.array([(trial.followed(arm) - 1) * multiples for arm in range(len(trial.arms))])
        return np.asarray(self.signal.scale.pseudo_outcomes(corrections[None], multiples)[0])

    def _has_negative_means(self, shift: float) -> bool:
        """Say whether a ratio of projected means would be one of negative numbers, which solves its equations too."""
        if self.signal.scale.is_linear or self.signal.regression:
            return False
        if self.shifted == "all" and self._outcomes.mean() + shift >= 0:
            return False
        return not self.is_possible(shift)
