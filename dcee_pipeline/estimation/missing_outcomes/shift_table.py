"""How much missing outcomes could matter: the key `sensitivity`, and the two tables that it asks for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from pydantic import Field, FiniteFloat

from dcee_pipeline.errors import PlanError, warn
from dcee_pipeline.estimation.learners.nuisance import Nuisance
from dcee_pipeline.estimation.method_text import EXTENSION, Sentence
from dcee_pipeline.estimation.missing_outcomes.shifts import Shifts
from dcee_pipeline.estimation.missing_outcomes.tipping_points import tipping_table
from dcee_pipeline.estimation.options import EffectOptions
from dcee_pipeline.estimation.trial import Trial

if TYPE_CHECKING:
    from dcee_pipeline.estimation.analysis import Analysis


class ShiftKeys(EffectOptions):
    sensitivity: bool | tuple[FiniteFloat, ...] = Field(
        False,
        description="Refit with the missing outcomes shifted, all alike or by treatment, and find the tipping points: "
        "`true`, or the shifts in the outcome's unit.",
    )

    def shift_tables(
        self, analysis: "Analysis[Any]", trial: Trial, nuisance: Nuisance | None
    ) -> dict[str, pl.DataFrame]:
        """Return the tables `sensitivity` and `tipping`, if they are asked for."""
        if not self.sensitivity:
            return {}
        given = None if isinstance(self.sensitivity, bool) else list(self.sensitivity)
        of_all = Shifts.of(analysis, trial, nuisance, "all")
        of_treated = replace(of_all, shifted="treated")
        return {
            "sensitivity": shift_table(of_all, given),
            "tipping": pl.concat(tipping_table(shifts, given or shifts.defaults()) for shifts in (of_all, of_treated)),
        }

    def shift_sentences(self) -> list[Sentence]:
        """Say that the tables were made, if they are asked for."""
        if not self.sensitivity:
            return []
        text = (
            "A sensitivity analysis shifts any missing outcomes, first all alike and then in step with the treatment. "
            "For each it seeks the tipping point, which is the smallest shift at which the average effect's interval "
            f"ends at no effect ({EXTENSION})."
        )
        return [Sentence(text)]


def shift_table(shifts: Shifts, given: Sequence[float] | None) -> pl.DataFrame:
    """Stack the terms' estimates at the given shifts, or at the default ones, leaving out any shift that has none."""
    if given is not None and not (len(given) and np.isfinite(given).all()):
        raise PlanError("shifts must be a list of one or more finite numbers.")
    tables = []
    for shift in shifts.defaults() if given is None else given:
        effect = shifts.effect_at(shift)
        if effect is None:
            if given is not None:
                warn(f"A shift of {shift:g} {_fault(shifts)}, so it has no ratio and was left out.")
            continue
        if shifts.is_binary and not shifts.is_possible(shift):
            warn(_why_impossible(shifts, shift))
        estimates = effect.estimates.drop("statistic", "df", "p_value")
        tables.append(estimates.select(pl.lit(float(shift)).alias("shift"), pl.all()))
    if not tables:
        raise PlanError(f"Every shift {_fault(shifts)}, so there is no ratio. Use smaller shifts.")
    return pl.concat(tables)


def _fault(shifts: Shifts) -> str:
    """Return the words for why a shift has no estimate."""
    if shifts.is_binary:
        return "gives the missing outcomes a rate outside 0 to 1"
    return "makes the missing outcomes negative"


def _why_impossible(shifts: Shifts, shift: float) -> str:
    least, greatest = shifts.limits
    return (
        f"A shift of {shift:g} gives the missing outcomes a rate outside 0 to 1, so its estimate means nothing. "
        f"Use shifts from {least:.2g} to {greatest:.2g}."
    )
