"""The moderators' design at chosen values of one or two columns, averaged over the analysed rows for the rest."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from dcee_pipeline.errors import DataError, PlanError, suggestion
from dcee_pipeline.estimation.formulas.design_matrix import Design

MAX_CURVE_POINTS = 200
MAX_NUMERIC_LEVELS = 8


@dataclass(frozen=True)
class Moderators:
    design: Design
    table: pl.DataFrame  # the analysed rows
    weights: np.ndarray  # (rows,) as in the fit
    starts: np.ndarray  # (participants,) each one's first row
    units: np.ndarray  # (participants,) each one's row of the inference's influence

    @property
    def names(self) -> list[str]:
        return self.design.names

    @property
    def groups(self) -> list[str]:
        """The formula's term that each name belongs to."""
        return [column.term for column in self.design.columns]

    @property
    def columns(self) -> list[str]:
        return [name for variable in self.design.formula.variables.values() for name in sorted(variable.columns)]

    def grid(self, x: str, by: str | None) -> pl.DataFrame:
        """Every pair of a value of `by` and a value of `x`."""
        columns = sorted(self.design.formula.columns)
        for name in (x,) if by is None else (x, by):
            if name not in columns:
                hint = suggestion(name, columns) if columns else "Add it to the moderators."
                raise PlanError(f"A curve runs along a moderator, and '{name}' is not one. {hint}")
        if x == by:
            raise PlanError(f"A curve along '{x}' cannot also be split by it. Choose another moderator.")
        along = self._values(x)
        if len(along) > MAX_CURVE_POINTS and self._is_continuous(x):
            along = pl.Series(x, np.linspace(along[0], along[-1], MAX_CURVE_POINTS))
        if by is None:
            return along.to_frame()
        levels = self._values(by)
        if len(levels) > MAX_NUMERIC_LEVELS and self._is_continuous(by):
            quartiles = np.quantile(self.table[by].to_numpy()[self.weights > 0], [0.25, 0.5, 0.75], method="nearest")
            levels = pl.Series(by, np.unique(quartiles))
        pairs = np.arange(len(levels) * len(along))
        return pl.DataFrame([along.gather(pairs % len(along)), levels.gather(pairs // len(along))])

    def _values(self, name: str) -> pl.Series:
        return self.table[name].filter(self.weights > 0).drop_nulls().unique().sort()

    def _is_continuous(self, name: str) -> bool:
        return self.table[name].dtype.is_numeric() and not any(
            name in variable.columns and self.design.encodings[index].levels
            for index, variable in self.design.formula.variables.items()
        )

    def averaged(self, grid: pl.DataFrame | None, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """(grid rows, terms), and each unit's influence through those means as (units, effects, grid rows).

        `effects` has each effect's coefficients. A column of the design is a product, so its set and averaged factors
        separate.
        """
        design, share = self.design, self.weights / self.weights.sum()
        grid = pl.DataFrame() if grid is None else grid
        fixed, free, mixed = {}, {}, []
        for index, variable in design.formula.variables.items():
            if variable.columns <= set(grid.columns):
                fixed[index] = design.block(index, grid)
            elif variable.columns.isdisjoint(grid.columns):
                free[index] = design.block(index, self.table)
            else:
                mixed.append(index)  # such as I(x * z), which must be evaluated again at each point

        def by_unit(values: np.ndarray) -> np.ndarray:
            return np.bincount(self.units, np.add.reduceat(values, self.starts))

        def mean(factors: tuple[tuple[int, int], ...], blocks: dict[int, np.ndarray]) -> tuple[float, np.ndarray]:
            if not (present := [blocks[index][:, position] for index, position in factors if index in blocks]):
                return 1.0, np.zeros(self.units.max() + 1)
            values = np.prod(present, axis=0)
            return float(share @ values), by_unit(share * (values - share @ values))

        points = max(grid.height, 1)
        ones = {index: np.ones((1, len(encoding.labels))) for index, encoding in design.encodings.items()}
        rows = design.matrix(ones | fixed, points)
        varying = np.array([any(index in mixed for index, _ in column.factors) for column in design.columns])
        means, deviations = map(np.array, zip(*(mean(column.factors, free) for column in design.columns), strict=True))
        further = np.einsum("cu,ec,pc->uep", deviations * ~varying[:, None], effects, rows, optimize=True)
        rows *= np.where(varying, 1, means)
        for point in range(points if mixed else 0):
            table = self.table.with_columns(pl.lit(column[point]).alias(column.name) for column in grid)
            blocks = free | {index: design.block(index, table) for index in mixed}
            for position in np.flatnonzero(varying):
                value, deviation = mean(design.columns[position].factors, blocks)
                further[:, :, point] += rows[point, position] * np.outer(deviation, effects[:, position])
                rows[point, position] *= value
        if not np.isfinite(rows).all():
            raise DataError(f"The moderators '{design.formula.text}' are undefined somewhere along this curve.")
        return rows, further if free or mixed else None


@dataclass(frozen=True)
class EachDecision:
    """In place of moderators, for an effect that has one term for each decision point."""

    name: str
    decisions: np.ndarray

    @property
    def names(self) -> list[str]:
        return [f"{self.name}[{decision}]" for decision in self.decisions]

    @property
    def groups(self) -> list[str]:
        return [self.name] * len(self.decisions)

    @property
    def columns(self) -> list[str]:
        return [self.name]

    def grid(self, x: str, by: str | None) -> pl.DataFrame:
        if x != self.name or by is not None:
            raise PlanError(f"This curve runs along '{self.name}' alone.")
        return pl.DataFrame({x: self.decisions})

    def averaged(self, grid: pl.DataFrame | None, effects: np.ndarray) -> tuple[np.ndarray, None]:
        rows = np.eye(len(self.decisions))
        return rows.mean(axis=0, keepdims=True) if grid is None else rows, None
