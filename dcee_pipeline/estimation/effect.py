"""A fitted effect, and the questions that can be put to it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import polars as pl

from dcee_pipeline.errors import PlanError, suggestion
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.formulas.terms import INTERCEPT
from dcee_pipeline.estimation.inference.intervals import Inference
from dcee_pipeline.estimation.inference.moderator_grids import EachDecision, Moderators
from dcee_pipeline.estimation.input_tables import as_text
from dcee_pipeline.estimation.learners.nuisance import Nuisance
from dcee_pipeline.estimation.linear_algebra import block_diagonal
from dcee_pipeline.estimation.options import EffectOptions
from dcee_pipeline.estimation.scales import scale_named

THIN_UNITS = 12  # with the equivalent of fewer, and under half of all, a point of a curve is marked as thin


@dataclass(frozen=True)
class ControlFit:
    """The controls' coefficients in a regression."""

    names: list[str]
    inference: Inference
    is_finite: np.ndarray  # (names,) false for a log ratio that runs off, at a level with no events


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Effect:
    """What every estimator returns: one effect, or several that have the same moderators."""

    outcome: str
    options: EffectOptions
    decision_points: int  # the rows in the fit, among which a proximal effect's ineligible ones have no weight
    done: FitRecord
    parts: Sequence[str] = ()  # the names of the effects, if there are several
    notes: Sequence[str] = ()  # what the fit counted on the way
    nuisance: Nuisance | None = None  # the first stage of a distal fit: `.summary`, `.predictions` and `.models`
    _moderators: Moderators | EachDecision
    # With `across`, each setting's effects are averaged over its own rows, which the moderators here have as weights.
    _populations: Sequence[Moderators] = ()
    _inference: Inference
    _ids: pl.Series  # of the units, whose influences are the first rows of the inference's
    _comparisons: Mapping[str, Sequence[float]] = field(default_factory=dict)  # of the parts, by name
    _interactions: Mapping[str, np.ndarray] = field(default_factory=dict)  # differences of the parts, by component
    _controls: ControlFit | None = None
    _for_averages: "Effect | None" = None  # with `received`, an average is a ratio of its own, which this effect gives

    @property
    def participants(self) -> int:
        """How many participants were analysed."""
        return self.done.participants

    @property
    def scale(self) -> str:
        """The scale's name: difference, risk ratio, rate ratio, odds ratio or standardized."""
        return self.done.scale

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
        """The columns that a curve can run along."""
        return self._moderators.columns

    @property
    def terms(self) -> list[str]:
        """The names of the coefficients. With several effects, each starts with its effect's name."""
        return self._for_each_part(self._moderators.names)

    @cached_property
    def estimates(self) -> pl.DataFrame:
        """A row for each term: term, estimate, std_error, statistic, df, p_value, conf_low and conf_high.

        For a ratio or an odds ratio these are logs, and ratio, ratio_low and ratio_high follow.
        """
        return self._table(self.terms, np.eye(len(self.terms)))

    @cached_property
    def control_estimates(self) -> pl.DataFrame | None:
        """The controls' coefficients in WCLS and EMEE, with the columns of `estimates`. They are not causal."""
        controls = self._controls
        if controls is None:
            return None
        table = controls.inference.table(controls.names, np.eye(len(controls.names)))
        table = scale_named(self.scale).with_displayed_columns(table)
        return table.with_columns(pl.when(pl.Series(controls.is_finite)).then(pl.exclude("term")))

    @cached_property
    def vcov(self) -> np.ndarray:
        """The estimates' covariance matrix, in the order of `terms`."""
        _, root = self._inference.combine(np.eye(len(self.terms)))
        return root @ root.T

    @cached_property
    def influence(self) -> pl.DataFrame:
        """About how much higher each estimate is with each participant, or team: participant, term and influence."""
        term_count = len(self.terms)
        to_terms = self._inference.rotated(np.eye(term_count))
        values = self._inference.influence[: len(self._ids)] @ to_terms.T
        participant = self._ids.gather(np.arange(values.size) // term_count)
        return pl.DataFrame({"participant": participant, "term": self.terms * len(values), "influence": values.ravel()})

    def contrast(self, weights: Mapping[str, float] | Sequence[Any] | np.ndarray) -> pl.DataFrame:
        """Estimate combinations of the terms, from a mapping of terms to weights, a vector, or a list of either."""
        if isinstance(weights, str) or not hasattr(weights, "__len__") or not len(weights):
            raise PlanError(f"A contrast maps terms to weights, such as {{'{self.terms[-1]}': 1}}.")
        is_list = not isinstance(weights, Mapping) and hasattr(weights[0], "__len__")
        contrasts = weights if is_list else [weights]
        matrix = np.array([self._weight_vector(contrast) for contrast in contrasts])
        return self._table([_contrast_name(self.terms, row) for row in matrix], matrix)

    def average(self) -> pl.DataFrame:
        """Average each effect over the analysed decision points' moderators. It has the columns of `estimates`."""
        if self._for_averages:
            return self._for_averages.average()
        weights, further_influence = self._averaging_weights(None)
        return self._table(self._for_each_part(["Average"]), weights, further_influence)

    def comparisons(self) -> pl.DataFrame | None:
        """Compare the average effects, if there are several: each against each other, or direct plus indirect."""
        if self._for_averages:
            return self._for_averages.comparisons()
        if not self._comparisons:
            return None
        weights, further_influence = self._averaging_weights(None)
        contrast_matrix = np.array(list(self._comparisons.values()))
        if further_influence is not None:
            further_influence = further_influence @ contrast_matrix.T
        return self._table(list(self._comparisons), contrast_matrix @ weights, further_influence)

    def test(self, terms: str | Sequence[str] | None = None) -> pl.DataFrame:
        """Test jointly, by Wald's test, that coefficients or formula terms are zero; by default, all but the intercept.

        With several effects, a plain term is tested in all of them, and an effect's name stands for all its terms.
        The name of a component in `across`, by itself, tests that the effect is the same at each of its settings.
        """
        if terms is None:
            terms = [name for name in self._moderators.names if name != INTERCEPT]
        wanted = [terms] if isinstance(terms, str) else list(terms)
        if not wanted:
            raise PlanError(f"There are no moderators to test. To test the effect itself, name '{INTERCEPT}'.")
        if len(wanted) == 1 and wanted[0] in self._interactions:
            return self._inference.wald(np.kron(self._interactions[wanted[0]], np.eye(len(self.moderator_terms))))
        spellings = self._spellings()
        known = dict.fromkeys(spelling for of_coefficient in spellings for spelling in of_coefficient)
        for term in wanted:
            if term not in known:
                raise PlanError(f"The fit has no term '{term}'. {suggestion(str(term), known)}")
        is_tested = [not set(wanted).isdisjoint(of_coefficient) for of_coefficient in spellings]
        return self._inference.wald(np.eye(len(spellings))[is_tested])

    def curve(self, x: str, by: str | None = None) -> pl.DataFrame:
        """Give the effect along the moderator `x`, for each level of `by`, averaged over the other moderators.

        `conf_low` and `conf_high` hold at each point; `band_low` and `band_high` hold at all points at once. `thin`
        marks where too few participants are left for either. With several effects, `effect` says which a row is of.
        """
        inference = self._inference
        grid = self._moderators.grid(x, by)
        weights, further_influence = self._averaging_weights(grid)
        points = self._table([""] * len(weights), weights, further_influence)
        band_low, band_high = inference.band(weights, further_influence, self.options.random_seed)
        effective_units = inference.spread.effective_units(inference.rotated(weights)) if inference.spread else np.inf
        along = grid[x].cast(pl.Float64 if grid[x].dtype.is_numeric() else pl.String)
        levels = pl.Series([None] * grid.height, dtype=pl.String) if by is None else as_text(grid[by])
        places = pl.DataFrame({"x": along, "by": levels})
        curve = pl.concat([places] * (len(self.parts) or 1)).with_columns(
            *points.drop("term", "statistic", "df", "p_value"),
            band_low=band_low,
            band_high=band_high,
            thin=effective_units < min(THIN_UNITS, len(self._ids) / 2),
        )
        return curve.with_columns(effect=np.repeat(self.parts, grid.height)) if self.parts else curve

    def _for_each_part(self, names: Sequence[str]) -> list[str]:
        if not self.parts:
            return list(names)
        return [f"{part}:{name}" for part in self.parts for name in names]

    def _table(
        self, names: list[str], weights: np.ndarray, further_influence: np.ndarray | None = None
    ) -> pl.DataFrame:
        table = self._inference.table(names, weights, further_influence)
        return scale_named(self.scale).with_displayed_columns(table)

    def _weight_vector(self, contrast: Any) -> np.ndarray:
        if isinstance(contrast, Mapping):
            for term in contrast:
                if term not in self.terms:
                    raise PlanError(f"The fit has no term '{term}'. {suggestion(str(term), self.terms)}")
            contrast = [contrast.get(term, 0) for term in self.terms]
        vector = np.asarray(contrast)
        if vector.shape != (len(self.terms),) or vector.dtype.kind not in "biuf" or not np.isfinite(vector).all():
            raise PlanError(f"A contrast needs one finite weight for each term: {', '.join(self.terms)}.")
        return vector.astype(float)

    def _averaging_weights(self, grid: pl.DataFrame | None) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the weights that average each effect at each point of a grid, or overall if there is none.

        The moderators' distribution is itself estimated. The second array is what that adds to each unit's influence.
        """
        populations: Sequence[Moderators | EachDecision] = self._populations or [self._moderators]
        coefficients = self._inference.rotated(np.eye(len(self.terms))) @ self._inference.coefficients
        by_population = coefficients.reshape(len(populations), -1, len(self.moderator_terms))
        blocks = []
        further_influences = []
        for population, effects in zip(populations, by_population, strict=True):
            rows, further_influence = population.averaged(grid, effects)
            blocks += [rows] * len(effects)
            if further_influence is not None:
                further_influences.append(further_influence.reshape(len(further_influence), -1))
        return block_diagonal(blocks), np.hstack(further_influences) if further_influences else None

    def _spellings(self) -> list[tuple[str, ...]]:
        """Return, for each coefficient, the names by which a test may ask for it."""
        plain = list(zip(self._moderators.groups, self._moderators.names, strict=True))
        if not self.parts:
            return list(plain)
        return [
            (f"{part}:{group}", f"{part}:{name}", group, name, part) for part in self.parts for group, name in plain
        ]


def arm_comparisons(arms: Sequence[str]) -> dict[str, Sequence[float]]:
    """Return the weights that compare each arm's effect with each other's. The first arm is the reference."""
    compared = arms[1:]
    rows = np.eye(len(compared))
    pairs = combinations(range(len(compared)), 2)
    return {f"{compared[second]} against {compared[first]}": rows[second] - rows[first] for first, second in pairs}


def _contrast_name(terms: list[str], weights: Iterable[float]) -> str:
    """Return a name such as `Intercept + 2 * t`."""
    words = []
    for term, weight in zip(terms, weights, strict=True):
        if weight:
            sign = "-" if weight < 0 else "+"
            factor = "" if abs(weight) == 1 else f"{abs(weight):.10g} * "
            words.append(f"{sign} {factor}{term}")
    return " ".join(words).removeprefix("+ ") or "0"
