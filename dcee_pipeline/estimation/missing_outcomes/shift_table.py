"""How much missing outcomes could matter: the effect if they average more than recorded ones with the same history."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from pydantic import Field, FiniteFloat

from dcee_pipeline.errors import PlanError, TooFewParticipantsError, warn
from dcee_pipeline.estimation.effect import Effect
from dcee_pipeline.estimation.learners.nuisance import Nuisance
from dcee_pipeline.estimation.method_text import EXTENSION, Sentence
from dcee_pipeline.estimation.options import EffectOptions
from dcee_pipeline.estimation.signal import Signal
from dcee_pipeline.estimation.solver import add_effects, solve
from dcee_pipeline.estimation.trial import Trial

if TYPE_CHECKING:
    from dcee_pipeline.estimation.analysis import Analysis

SHIFTS_IN_SD = (-1, -0.5, -0.25, 0, 0.25, 0.5, 1)


class ShiftKeys(EffectOptions):
    sensitivity: bool | tuple[FiniteFloat, ...] = Field(
        False,
        description="Refit with the missing outcomes filled in and shifted: `true`, or the shifts in the outcome's "
        "unit.",
    )

    def shift_tables(
        self, analysis: "Analysis[Any]", trial: Trial, nuisance: Nuisance | None
    ) -> dict[str, pl.DataFrame]:
        """Return the table `sensitivity`, if it is asked for."""
        if not self.sensitivity:
            return {}
        shifts = None if isinstance(self.sensitivity, bool) else self.sensitivity
        return {"sensitivity": shift_table(analysis, trial, nuisance, shifts)}

    def shift_sentences(self) -> list[Sentence]:
        """Say that the table was made, if it is asked for."""
        if not self.sensitivity:
            return []
        return [Sentence(f"A sensitivity analysis shifts any missing outcomes ({EXTENSION}).")]


def shift_table(
    analysis: "Analysis[Any]", trial: Trial, nuisance: Nuisance | None, shifts: Sequence[float] | None
) -> pl.DataFrame:
    """Give the estimates at each shift. By default the shifts are fractions of the outcome's standard deviation."""
    analysis = replace(analysis, missing=analysis.missing.for_shifts())
    options = analysis.options
    selection = analysis.select(trial)
    signal = analysis.signal(selection, nuisance)
    unshifted = solve(signal, options)
    rows = signal.trial.starts if selection.outcome_per_participant else signal.trial.eligible
    outcomes = signal.trial.outcome[rows]

    effect_at: Callable[[float], Effect | None]
    unit_shift = analysis.missing.signal_of_unit_shift(signal, selection)
    if unit_shift is None:
        effect_at = partial(_refit, signal, options, outcomes.mean())
    else:
        effect_at = partial(add_effects, unshifted, solve(unit_shift, options, terms_of=unshifted))
    return _tabulate(effect_at, outcomes, shifts)


def _tabulate(
    effect_at: Callable[[float], Effect | None], outcomes: np.ndarray, shifts: Sequence[float] | None
) -> pl.DataFrame:
    """Stack the estimates at each shift, leaving out any shift that has none."""
    if shifts is not None and not (len(shifts) and np.isfinite(shifts).all()):
        raise PlanError("shifts must be a list of one or more finite numbers.")
    tried = np.array(SHIFTS_IN_SD) * np.nanstd(outcomes, ddof=1) if shifts is None else shifts
    tables = []
    for shift in tried:
        effect = effect_at(shift)
        if effect is not None:
            estimates = effect.estimates.drop("statistic", "df", "p_value")
            tables.append(estimates.select(pl.lit(float(shift)).alias("shift"), pl.all()))
        elif shifts is not None:
            warn(f"A shift of {shift:g} makes the missing outcomes negative, so it has no ratio and was left out.")
    if not tables:
        raise PlanError("Every shift makes the missing outcomes negative, so there is no ratio. Use smaller shifts.")
    return pl.concat(tables)


def _refit(signal: Signal, options: EffectOptions, mean_outcome: float, shift: float) -> Effect | None:
    """Solve the equations again with the missing outcomes shifted. Return None if they then have no meaning."""
    trial = signal.trial
    row_shifts: np.ndarray | float = shift
    if not signal.regression:
        if mean_outcome + shift < 0:  # two negative means would give a ratio, but not a meaningful one
            return None
        row_shifts = shift * np.array([trial.followed(arm) for arm in range(len(trial.arms))])
    try:
        return solve(replace(signal, shift=row_shifts), options)
    except TooFewParticipantsError:  # the unshifted fit had enough, so this one has no root
        return None
