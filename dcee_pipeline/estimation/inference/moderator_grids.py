"""The moderators' design at chosen values of one or two columns, averaged over the analysed rows for the rest."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from dcee_pipeline.errors import DataError, PlanError, suggestion
from dcee_pipeline.estimation.formulas.design_matrix import Blocks, Design, Factors

MAX_CURVE_POINTS = 200
MAX_NUMERIC_LEVELS = 8  # a curve that is split by a number with more values is drawn at its quartiles


@dataclass(frozen=True)
class Moderators:
    """The design of an effect's moderators, and the rows that it is averaged over."""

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
        """The data's columns that the moderators read, in the formula's order."""
        return [name for variable in self.design.formula.variables.values() for name in sorted(variable.columns)]

    def grid(self, x: str, by: str | None) -> pl.DataFrame:
        """Return the points of a curve along `x`, repeated for each level of `by`."""
        columns = sorted(self.design.formula.columns)
        for name in (x,) if by is None else (x, by):
            if name not in columns:
                hint = suggestion(name, columns) if columns else "Add it to the moderators."
                raise PlanError(f"A curve runs along a moderator, and '{name}' is not one. {hint}")
        if x == by:
            raise PlanError(f"A curve along '{x}' cannot also be split by it. Choose another moderator.")
        points = self._distinct_values(x)
        if len(points) > MAX_CURVE_POINTS and self._is_continuous(x):
            points = pl.Series(x, np.linspace(points[0], points[-1], MAX_CURVE_POINTS))
        if by is None:
            return points.to_frame()
        levels = self._distinct_values(by)
        if len(levels) > MAX_NUMERIC_LEVELS and self._is_continuous(by):
            values = self.table[by].to_numpy()[self.weights > 0]
            quartiles = np.quantile(values, [0.25, 0.5, 0.75], method="nearest")
            levels = pl.Series(by, np.unique(quartiles))
        level_numbers, point_numbers = np.divmod(np.arange(len(levels) * len(points)), len(points))
        return pl.DataFrame([points.gather(point_numbers), levels.gather(level_numbers)])

    def _distinct_values(self, name: str) -> pl.Series:
        return self.table[name].filter(self.weights > 0).drop_nulls().unique().sort()

    def _is_continuous(self, name: str) -> bool:
        """Say whether a column is numeric, and is not part of any category such as `factor(name)`."""
        for index, variable in self.design.formula.variables.items():
            if name in variable.columns and self.design.encodings[index].levels:
                return False
        return self.table[name].dtype.is_numeric()

    def averaged(self, grid: pl.DataFrame | None, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the design at each point of the grid, as (points, terms), with the other moderators averaged over.

        Those averages are estimated, so the second result is each unit's influence through them, as (units, effects,
        points). It is None if nothing was averaged. `effects` is the (effects, terms) coefficients. Without a grid
        there is one point, at which everything is averaged.
        """
        design = self.design
        grid = pl.DataFrame() if grid is None else grid
        point_count = max(grid.height, 1)
        shares = self.weights / self.weights.sum()
        set_blocks: Blocks = {}  # of the variables that the grid sets
        averaged_blocks: Blocks = {}  # of those that it leaves alone
        partly_set = []  # such as I(x * z) on a grid of x
        for index, variable in design.formula.variables.items():
            if variable.columns <= set(grid.columns):
                set_blocks[index] = design.block(index, grid)
            elif variable.columns.isdisjoint(grid.columns):
                averaged_blocks[index] = design.block(index, self.table)
            else:
                partly_set.append(index)

        # A column of the design is a product, so its mean is its set factors times the mean of its other factors.
        ones = {index: np.ones((1, len(encoding.labels))) for index, encoding in design.encodings.items()}
        matrix = design.matrix(ones | set_blocks, point_count)
        means = np.empty(len(design.columns))
        mean_influences = np.empty((len(design.columns), self.units.max() + 1))
        is_partly_set = np.empty(len(design.columns), dtype=bool)
        for position, column in enumerate(design.columns):
            means[position], mean_influences[position] = self._mean_product(column.factors, averaged_blocks, shares)
            is_partly_set[position] = any(index in partly_set for index, _ in column.factors)
        influence = np.einsum(  # c columns, u units, e effects, p points
            "cu,ec,pc->uep", mean_influences * ~is_partly_set[:, None], effects, matrix, optimize=True
        )
        matrix *= np.where(is_partly_set, 1, means)

        # The columns with a partly set variable were skipped above. They must be averaged again at each point.
        if partly_set:
            for point in range(point_count):
                table = self.table.with_columns(pl.lit(values[point]).alias(values.name) for values in grid)
                blocks = averaged_blocks | {index: design.block(index, table) for index in partly_set}
                for term in np.flatnonzero(is_partly_set):
                    mean, mean_influence = self._mean_product(design.columns[term].factors, blocks, shares)
                    influence[:, :, point] += matrix[point, term] * np.outer(mean_influence, effects[:, term])
                    matrix[point, term] *= mean
        if not np.isfinite(matrix).all():
            raise DataError(f"The moderators '{design.formula.text}' are undefined somewhere along this curve.")
        return matrix, influence if averaged_blocks or partly_set else None

    def _mean_product(self, factors: Factors, blocks: Blocks, shares: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the mean product of those factors that are in `blocks`, and each unit's influence on that mean.

        `shares` has each row's weight, and sums to 1.
        """
        columns = [blocks[index][:, position] for index, position in factors if index in blocks]
        if not columns:
            return 1.0, np.zeros(self.units.max() + 1)
        products = np.prod(columns, axis=0)
        mean = float(shares @ products)
        by_participant = np.add.reduceat(shares * (products - mean), self.starts)
        return mean, np.bincount(self.units, weights=by_participant)


@dataclass(frozen=True)
class EachDecision:
    """Stands in for `Moderators`, with the same methods, in an effect that has one term for each decision point."""

    name: str  # of the column that numbers the decision points
    decisions: np.ndarray  # (terms,) their numbers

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
        """Return the weights that pick each decision point's term or, without a grid, that average them."""
        each_term = np.eye(len(self.decisions))
        if grid is None:
            return each_term.mean(axis=0, keepdims=True), None
        return each_term, None
