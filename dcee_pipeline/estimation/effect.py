"""A fitted effect, and the questions that can be put to it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import polars as pl

from dcee_pipeline.errors import PlanError, suggestion
from dcee_pipeline.estimation.formulas.terms import INTERCEPT
from dcee_pipeline.estimation.inference.intervals import Inference
from dcee_pipeline.estimation.inference.moderator_grids import EachDecision, Moderators
from dcee_pipeline.estimation.input_tables import as_text
from dcee_pipeline.estimation.learners.nuisance import Nuisance
from dcee_pipeline.estimation.options import EffectOptions

THIN_UNITS = 12  # with the equivalent of fewer, and under half of all, a point of a curve is marked as thin


@dataclass(frozen=True)
class ControlFit:
    names: list[str]
    inference: Inference
    is_finite: np.ndarray  # (names,) false for a log ratio that runs off, at a level with no events


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Effect:
    """What every estimator returns: one effect, or several that have the same moderators."""

    outcome: str
    options: EffectOptions
    participants: int
    decision_points: int
    scale: str  # difference, risk ratio, rate ratio or standardized
    parts: Sequence[str] = ()  # the names of the effects, if there are several
    notes: Sequence[str] = ()  # what the fit counted on the way
    nuisance: Nuisance | None = None  # stage 1 of a distal fit: `.summary`, `.predictions` and `.models`
    _moderators: Moderators | EachDecision
    _inference: Inference
    _ids: pl.Series  # whose influences are the first rows of the inference's influence
    _comparisons: Mapping[str, Sequence[float]] = field(default_factory=dict)  # of the parts, by name
    _controls: ControlFit | None = None

    @property
    def units(self) -> int:
        """How many participants, or teams, the variance is over."""
        return len(self._ids)

    @property
    def moderator_terms(self) -> list[str]:
        """The terms that each of the effects has."""
        return self._moderators.names

    @property
    def moderator_columns(self) -> list[str]:
        """What a curve can run along."""
        return self._moderators.columns

    def _of_each_part(self, names: Sequence[str]) -> list[str]:
        return [f"{part}:{name}" for part in self.parts for name in names] or list(names)

    @property
    def terms(self) -> list[str]:
        return self._of_each_part(self._moderators.names)

    @cached_property
    def estimates(self) -> pl.DataFrame:
        """term, estimate, std_error, statistic, df, p_value, conf_low, conf_high.

        On the ratio scale these are logs, and ratio, ratio_low and ratio_high follow.
        """
        return self._table(self.terms, np.eye(len(self.terms)))

    @cached_property
    def control_estimates(self) -> pl.DataFrame | None:
        """Of WCLS and EMEE: the controls' coefficients, with the columns of `estimates`. They are not causal."""
        if not (controls := self._controls):
            return None
        table = self._with_ratios(controls.inference.table(controls.names, np.eye(len(controls.names))))
        return table.with_columns(pl.when(pl.Series(controls.is_finite)).then(pl.exclude("term")))

    def _table(self, names: list[str], weights: np.ndarray, further: np.ndarray | None = None) -> pl.DataFrame:
        return self._with_ratios(self._inference.table(names, weights, further))

    def _with_ratios(self, table: pl.DataFrame) -> pl.DataFrame:
        if not is_ratio(self.scale):
            return table
        logs = {"ratio": "estimate", "ratio_low": "conf_low", "ratio_high": "conf_high"}
        return table.with_columns(**{name: pl.col(column).exp() for name, column in logs.items()})

    @cached_property
    def vcov(self) -> np.ndarray:
        """The estimates' covariance matrix, in the order of `terms`."""
        root = self._inference.combine(np.eye(len(self.terms)))[1]
        return root @ root.T

    @cached_property
    def influence(self) -> pl.DataFrame:
        """participant, term, influence: about how much higher the estimate is with that participant, or team."""
        count = len(self.terms)
        values = self._inference.influence[: len(self._ids)] @ self._inference.rotated(np.eye(count)).T
        participant = self._ids.gather(np.arange(values.size) // count)
        return pl.DataFrame({"participant": participant, "term": self.terms * len(values), "influence": values.ravel()})

    def contrast(self, weights: Mapping[str, float] | Sequence[Any] | np.ndarray) -> pl.DataFrame:
        """Linear combinations of the terms: a mapping from term to weight, a vector, or a list of either."""
        if isinstance(weights, str) or not hasattr(weights, "__len__") or not len(weights):
            raise PlanError(f"A contrast maps terms to weights, such as {{'{self.terms[-1]}': 1}}.")
        several = not isinstance(weights, Mapping) and hasattr(weights[0], "__len__")
        matrix = np.array([self._weights(row) for row in (weights if several else [weights])])
        return self._table([_combination(self.terms, row) for row in matrix], matrix)

    def _weights(self, row: Any) -> np.ndarray:
        if isinstance(row, Mapping):
            for term in row:
                if term not in self.terms:
                    raise PlanError(f"The fit has no term '{term}'. {suggestion(str(term), self.terms)}")
            row = [row.get(term, 0) for term in self.terms]
        vector = np.asarray(row)
        if vector.shape != (len(self.terms),) or vector.dtype.kind not in "biuf" or not np.isfinite(vector).all():
            raise PlanError(f"A contrast needs one finite weight for each term: {', '.join(self.terms)}.")
        return vector.astype(float)

    def average(self) -> pl.DataFrame:
        """Each effect, averaged over the analysed decision points' moderators, with the columns of `estimates`."""
        return self._table(self._of_each_part(["Average"]), *self._averaged(None))

    def comparisons(self) -> pl.DataFrame | None:
        """Of the average effects, if there are several: each arm against each other, or direct plus indirect."""
        if not self._comparisons:
            return None
        (weights, further), mix = self._averaged(None), np.array(list(self._comparisons.values()))
        return self._table(list(self._comparisons), mix @ weights, None if further is None else further @ mix.T)

    def _averaged(self, grid: pl.DataFrame | None) -> tuple[np.ndarray, np.ndarray | None]:
        count = len(self.parts) or 1
        effects = self._inference.rotated(np.eye(len(self.terms))) @ self._inference.coefficients
        rows, further = self._moderators.averaged(grid, effects.reshape(count, -1))
        return np.kron(np.eye(count), rows), None if further is None else further.reshape(len(further), -1)

    def test(self, terms: str | Sequence[str] | None = None) -> pl.DataFrame:
        """Joint Wald test that these coefficients or formula terms are zero; by default, all but the intercept.

        With several effects, a plain term is tested in all of them, and an effect's name stands for all its terms.
        """
        names, groups = self._moderators.names, self._moderators.groups
        spellings = [
            (f"{part}:{group}", f"{part}:{name}", group, name, part) if part else (group, name)
            for part in self.parts or [""]
            for name, group in zip(names, groups, strict=True)
        ]
        if terms is None:
            terms = [name for name in names if name != INTERCEPT]
        known = dict.fromkeys(spelling for one in spellings for spelling in one)
        wanted = [terms] if isinstance(terms, str) else list(terms)
        if not wanted:
            raise PlanError(f"There are no moderators to test. To test the effect itself, name '{INTERCEPT}'.")
        for term in wanted:
            if term not in known:
                raise PlanError(f"The fit has no term '{term}'. {suggestion(str(term), known)}")
        return self._inference.wald(np.eye(len(spellings))[[not set(wanted).isdisjoint(one) for one in spellings]])

    def curve(self, x: str, by: str | None = None) -> pl.DataFrame:
        """The effect along the moderator `x`, for each level of `by`, averaged over the other moderators.

        `conf_low` and `conf_high` hold at each point; `band_low` and `band_high` hold at all points at once. `thin`
        marks where too few participants are left for either. With several effects, `effect` says which a row is of.
        """
        grid, inference = self._moderators.grid(x, by), self._inference
        weights, further = self._averaged(grid)
        points = self._table([""] * len(weights), weights, further).drop("term", "statistic", "df", "p_value")
        band_low, band_high = inference.band(weights, further, getattr(self.options, "seed", 0))
        sizes = inference.spread.effective_units(inference.rotated(weights)) if inference.spread else np.inf
        along = grid[x].cast(pl.Float64 if grid[x].dtype.is_numeric() else pl.String)
        levels = pl.Series([None] * grid.height, dtype=pl.String) if by is None else as_text(grid[by])
        curve = pl.concat([pl.DataFrame({"x": along, "by": levels})] * (len(self.parts) or 1)).with_columns(
            *points,
            band_low=band_low,
            band_high=band_high,
            thin=sizes < min(THIN_UNITS, len(self._ids) / 2),
        )
        return curve.with_columns(effect=np.repeat(self.parts, grid.height)) if self.parts else curve


def is_ratio(scale: str | None) -> bool:
    return "ratio" in (scale or "")


def arm_comparisons(arms: Sequence[str]) -> dict[str, Sequence[float]]:
    """Each arm against each other, the reference aside."""
    rows = np.eye(len(arms) - 1)
    pairs = combinations(range(len(rows)), 2)
    return {f"{arms[second + 1]} against {arms[first + 1]}": rows[second] - rows[first] for first, second in pairs}


def _combination(terms: list[str], weights: Iterable[float]) -> str:
    """A contrast's name, such as `Intercept + 2 * t`."""
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.10g} * '}{term}"
        for term, weight in zip(terms, weights, strict=True)
        if weight
    ]
    return " ".join(parts).removeprefix("+ ") or "0"
