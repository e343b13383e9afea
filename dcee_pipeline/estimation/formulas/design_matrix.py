"""A formula's design matrix, with R's columns in R's order.

Each variable is encoded as a block of columns: a number, a category's indicators, or a basis. A column of the design is
a product of one column from the block of each variable in its term.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
import polars as pl

from dcee_pipeline.errors import CollinearError, DataError, PlanError, warn
from dcee_pipeline.estimation.formulas import bases
from dcee_pipeline.estimation.formulas.formula_functions import BASES, as_tuple, bind_arguments
from dcee_pipeline.estimation.formulas.formula_syntax import Node
from dcee_pipeline.estimation.formulas.formula_values import (
    Category,
    Evaluator,
    column_values,
    is_missing,
    quoted,
    require_numbers,
)
from dcee_pipeline.estimation.formulas.terms import INTERCEPT, Formula, FormulaVariable
from dcee_pipeline.messages import Message, Text
from dcee_pipeline.parallel import in_parts

MAX_COLUMNS = 500

Blocks = dict[int, np.ndarray]  # each variable's (rows, columns), by its key in the formula's `variables`
Factors = tuple[tuple[int, int], ...]  # pairs of a variable's key and a column of its block
# Takes a mask of bad rows, a fault and a remedy. If any row is bad it raises, and names the first.
Refuse = Callable[[np.ndarray, Text, str], None]


@dataclass(frozen=True)
class Encoding:
    """How a variable becomes a block of columns, as learned from the analysed rows."""

    labels: list[str]  # one for each column
    levels: list[str] | None = None  # of a category
    basis: bases.Basis | None = None  # of a spline or polynomial

    def columns(self, value: np.ndarray | Category) -> np.ndarray:
        """Return the (rows, columns) block. It is NaN where the value is missing, or is a level that was not seen."""
        if isinstance(value, Category):
            value = value.recoded(self.levels or [])
            has_level = value.codes == np.arange(len(self.labels))[:, None]
            indicators = has_level.T.astype(float)
            indicators[is_missing(value)] = np.nan
            return indicators
        if self.basis is None:
            return value[:, None]
        return self.basis(value)


@dataclass(frozen=True)
class DesignColumn:
    """One column of a design matrix."""

    name: str  # such as site[north]:x
    term: str  # the formula's term that it belongs to, such as site:x
    factors: Factors  # it is their product; the intercept has none


@dataclass(frozen=True)
class Design:
    """A formula with its levels, knots and centres fixed by the analysed rows."""

    formula: Formula
    evaluator: Evaluator
    encodings: dict[int, Encoding]  # by the variable's key
    columns: list[DesignColumn]

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def block(self, index: int, table: pl.DataFrame) -> np.ndarray:
        """Return the (rows, columns) block of the variable with this key, on any table."""
        value = _variable_value(self.formula.variables[index], self.evaluator, table)
        return self.encodings[index].columns(value)

    def matrix(self, blocks: Blocks, rows: int) -> np.ndarray:
        """Return the (rows, columns) design matrix, stored by column. A block with one row stands for every row."""
        transposed = np.empty((len(self.columns), rows))

        def fill(part: slice) -> None:
            for values, column in zip(transposed[:, part], self.columns, strict=True):
                values[:] = 1
                for index, position in column.factors:
                    values *= np.broadcast_to(blocks[index][:, position], rows)[part]

        list(in_parts(fill, rows))
        return transposed.T


def warn_of_idle_powers(formula: Formula) -> None:
    """Warn of each power such as x^2, which a formula reads as x."""
    for power in formula.idle_powers:
        warn(f"In a formula {power} is the same as the term without the power, as in R. For a power write I({power}).")


def learn_design(formula: Formula, table: pl.DataFrame, refuse: Refuse, moderators: bool) -> tuple[Design, Blocks]:
    """Fix a formula's levels, knots and centres on this table, and return its design with each variable's block.

    Moderators must be complete, and must vary as much as the formula needs. Controls need neither, and keep their NaN.
    """
    warn_of_idle_powers(formula)
    evaluator = Evaluator()
    encodings = {}
    blocks = {}
    for index, variable in formula.variables.items():
        value = _variable_value(variable, evaluator, table)
        _check_values(variable, value, table, refuse, moderators)
        encoding = _learn_encoding(variable, value)
        if encoding is None:
            if moderators:
                raise CollinearError(
                    Message(
                        "The moderator {variable} takes too few distinct values, or too narrow a range, on the "
                        "analysed decision points. Simplify it or leave it out.",
                        variable=quoted(variable.node),
                    )
                )
            encoding = _one_column_encoding(variable, value)
        encodings[index] = encoding
        blocks[index] = encoding.columns(value)
    return Design(formula, evaluator, encodings, _design_columns(formula, encodings)), blocks


def _variable_value(variable: FormulaVariable, evaluator: Evaluator, table: pl.DataFrame) -> np.ndarray | Category:
    """Return the variable's value or, for a basis such as `bs(x)`, the value of x."""
    node = variable.node
    if not node.is_call_to(*BASES):
        return evaluator.value(node, table)
    (argument,) = bind_arguments(node).expressions
    return require_numbers(evaluator.value(argument, table), argument, needed_by=node)


def _check_values(
    variable: FormulaVariable, value: np.ndarray | Category, table: pl.DataFrame, refuse: Refuse, moderators: bool
) -> None:
    """Refuse a value that is infinite or undefined, such as log(0). Only a control may be missing from the data."""
    is_invalid = is_missing(value) if isinstance(value, Category) else ~np.isfinite(value)
    if not is_invalid.any():
        return
    for name in sorted(variable.columns):
        lacks_column = is_missing(column_values(table[name])) & is_missing(value)
        if moderators:
            refuse(
                lacks_column,
                Message("The moderator '{column}' is missing", column=name),
                f'Fill it in, or keep the complete rows: in a study file, with where: "{name} IS NOT NULL".',
            )
        is_invalid &= ~lacks_column
    refuse(
        is_invalid,
        quoted(variable.node) + " is infinite or undefined",
        "Correct the value or the formula; for example, log1p(x) allows zeros where log(x) does not.",
    )


def _learn_encoding(variable: FormulaVariable, value: np.ndarray | Category) -> Encoding | None:
    """Return None if the variable has too few distinct values to be what the formula asks."""
    node = variable.node
    if isinstance(value, Category):
        return _category_encoding(node, value)
    # s(x) is x here. The learner adds its curved part.
    if variable.smooth or not node.is_call_to(*BASES):
        return Encoding([node.text])
    known = value[~np.isnan(value)]
    basis = _learn_basis(node, known)
    if basis is None:
        return None
    column_count = basis(known[:1]).shape[1]
    return Encoding([f"{node.text}[{index + 1}]" for index in range(column_count)], basis=basis)


def _category_encoding(node: Node, category: Category) -> Encoding | None:
    """Return an indicator for each level that occurs, or None if fewer than two do."""
    counts = np.bincount(category.codes + 1)[1:]  # the first count is that of missing values
    levels = [category.levels[code] for code in np.flatnonzero(counts)]
    if len(levels) > MAX_COLUMNS:
        raise DataError(
            Message(
                "{variable} is a category with {count:,} levels, such as {quote!r}, and the limit is {limit}. "
                "If it should hold numbers, convert it; if not, group its levels.",
                variable=quoted(node),
                count=len(levels),
                quote=levels[-1],
                limit=MAX_COLUMNS,
            )
        )
    if len(levels) < 2:
        return None
    return Encoding([f"{node.text}[{level}]" for level in levels], levels=levels)


def _learn_basis(call: Node, known: np.ndarray) -> bases.Basis | None:
    """Return the basis of `poly()`, `bs()` or `ns()`, or None if the values are too few or do not reach its knots."""
    settings = bind_arguments(call).settings
    distinct_count = len(np.unique(known))
    if call.value == "poly":
        degree = int(settings.get("degree", 1))
        if distinct_count <= degree:
            return None
        return bases.polynomial(known, degree, raw=settings.get("raw", False))
    if distinct_count < 2:
        return None
    low, high = settings.get("Boundary.knots", (known.min(), known.max()))
    if not all(low < knot < high for knot in as_tuple(settings.get("knots", ()))):
        if "Boundary.knots" in settings:
            raise PlanError(f"{call.text} has a knot outside its Boundary.knots. Move it inside.")
        return None
    return bases.regression_spline(known, natural=call.value == "ns", settings=settings)


def _one_column_encoding(variable: FormulaVariable, value: np.ndarray | Category) -> Encoding:
    """Return the encoding of a control that varies too little for more columns."""
    if isinstance(value, Category) and value.levels:
        return Encoding([variable.node.text], levels=value.levels[:1])
    return Encoding([variable.node.text])


def _design_columns(formula: Formula, encodings: dict[int, Encoding]) -> list[DesignColumn]:
    """List the design's columns. A category drops its first level when the rest of its term is already in the model."""
    columns = [DesignColumn(INTERCEPT, INTERCEPT, factors=())] if formula.intercept else []
    spans_constant = formula.intercept
    for term_number, term in enumerate(formula.terms):
        factors_by_variable = []
        for index in term:
            other_variables = set(term) - {index}
            if encodings[index].levels is None:
                drops_first = False
            elif other_variables:
                drops_first = any(other_variables <= set(earlier) for earlier in formula.terms[:term_number])
            else:
                drops_first = spans_constant
                spans_constant = True  # without an intercept, the first category's indicators sum to one
            positions = range(1 if drops_first else 0, len(encodings[index].labels))
            factors_by_variable.append([(index, position) for position in positions])
        if len(columns) + math.prod(map(len, factors_by_variable)) > MAX_COLUMNS:
            raise PlanError(f"The formula '{formula.text}' gives more than {MAX_COLUMNS} columns, which is the limit.")
        # In R the first variable changes fastest, and in `product` the last does.
        for reversed_factors in product(*reversed(factors_by_variable)):
            factors = reversed_factors[::-1]
            name = ":".join(encodings[index].labels[position] for index, position in factors)
            columns.append(DesignColumn(name, formula.term_name(term), factors))
    return columns
