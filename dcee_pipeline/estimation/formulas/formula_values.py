"""Evaluates a formula's expressions on a table.

A value is a `Category` or an array of floats, with an entry for each row. True and false are 1 and 0. A missing number
is NaN, and stays so as R's NA does.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from dcee_pipeline.errors import CollinearError, DataError, suggestion
from dcee_pipeline.estimation.formulas.formula_functions import as_tuple, bind_arguments, constant_value
from dcee_pipeline.estimation.formulas.formula_syntax import Node
from dcee_pipeline.estimation.linear_algebra import by_parts
from dcee_pipeline.messages import Message

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "ceiling": np.ceil,
    "round": lambda x, digits=0: np.round(x, int(digits)),
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": lambda x, base=math.e: np.log(x) / np.log(base),
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "sinpi": lambda x: np.sin(np.pi * x),
    "cospi": lambda x: np.cos(np.pi * x),
    "pmin": np.minimum,
    "pmax": np.maximum,
    "as.numeric": np.positive,
    "ifelse": lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no)),
    # As in R, FALSE & NA is FALSE and TRUE | NA is TRUE. Otherwise the arithmetic passes the NaN on.
    "&": lambda a, b: np.where((a == 0) | (b == 0), 0.0, np.abs(np.sign(a * b))),
    "|": lambda a, b: np.where((np.abs(a) > 0) | (np.abs(b) > 0), 1.0, a + b),
    "!": lambda x: 1 - np.abs(np.sign(x)),
}
_COMPARISONS: dict[str, Callable[..., np.ndarray]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
_SUMMARIES: dict[str, Callable[[np.ndarray], Any]] = {
    "mean": np.mean,
    "median": np.median,
    "min": np.min,
    "max": np.max,
    "sd": lambda x: np.sqrt(np.var(x) * len(x) / max(len(x) - 1, 1)),
    "root_mean_square": lambda x: np.sqrt(x @ x / max(len(x) - 1, 1)),  # only scale() uses it
}


@dataclass(frozen=True)
class Category:
    """A categorical value, like R's factor."""

    codes: np.ndarray  # (rows,) positions in `levels`; -1 where missing
    levels: list[str]

    def recoded(self, levels: list[str]) -> "Category":
        """Return the same values coded by these levels. A value that is not among them becomes missing."""
        positions = {level: index for index, level in enumerate(levels)}
        new_codes = [positions.get(level, -1) for level in self.levels]
        new_codes.append(-1)  # the code -1 picks this last entry, so a missing value stays missing
        return Category(np.array(new_codes)[self.codes], levels)


def label(value: float | str) -> str:
    """Return a level's name, in which the number 7.0 is 7."""
    if isinstance(value, str):
        return value
    return repr(float(value) + 0.0).removesuffix(".0")  # adding zero turns −0.0 into 0.0


def as_category(value: np.ndarray | Category) -> Category:
    """Return the value as a category. Numbers become levels in their numeric order."""
    if isinstance(value, Category):
        return value
    missing = np.isnan(value)
    numbers = np.unique(value[~missing])
    codes = np.where(missing, -1, np.searchsorted(numbers, value))
    return Category(codes, [label(number) for number in numbers])


def as_floats(column: pl.Series) -> np.ndarray:
    """Return a numeric column as floats, with NaN where it is missing. A long column is copied once at most."""
    if column.n_chunks() == 1:
        return column.cast(pl.Float64).to_numpy()
    return by_parts(lambda rows: column[rows].cast(pl.Float64).to_numpy(), len(column))


def column_values(column: pl.Series) -> np.ndarray | Category:
    """Return a numeric column as floats, and any other as a category with sorted levels."""
    if column.dtype.is_numeric():
        return as_floats(column)
    levels = column.drop_nulls().unique().sort().to_list()
    codes = column.cast(pl.String).cast(pl.Enum(levels)).to_physical()
    return Category(codes.cast(pl.Int64).fill_null(-1).to_numpy(), levels)


def is_missing(value: np.ndarray | Category) -> np.ndarray:
    """Return whether each row lacks the value."""
    return value.codes < 0 if isinstance(value, Category) else np.isnan(value)


def quoted(expression: Node) -> Message:
    """Return an expression as part of a message, marked as the user's text, which may name any column."""
    return Message("{quote}", quote=expression.text)


def require_numbers(value: np.ndarray | Category, operand: Node, needed_by: Node) -> np.ndarray:
    """Return the `value` of `operand` as numbers, or raise if it holds text."""
    if not isinstance(value, Category):
        return value
    if not value.levels:  # a column of text in which everything is missing
        return np.full(len(value.codes), np.nan)
    raise DataError(
        Message(
            "{user} needs numbers, but {operand} holds text, such as {quote!r}. "
            "Convert it to numbers, or use it as a category.",
            user=quoted(needed_by),
            operand=quoted(operand),
            quote=value.levels[-1],
        )
    )


class Evaluator:
    """Evaluates expressions, and remembers what it learns from its first table, such as the mean in `scale(x)`.

    A later table, such as the grid of a curve, therefore gets columns with the same meaning.
    """

    def __init__(self) -> None:
        self._summaries: dict[tuple[str, str], float] = {}  # by the expression's text and the summary's name
        self._checked_relevels: set[str] = set()  # the texts of the relevel() calls whose level has been seen

    def value(self, node: Node, table: pl.DataFrame) -> np.ndarray | Category:
        """Return the expression's value on each row of the table."""
        if node.kind == "column":
            return column_values(table[node.value])
        if node.kind == "constant":
            if isinstance(node.value, str):
                return Category(np.zeros(table.height, dtype=int), [node.value])
            return np.full(table.height, float(node.value))
        if node.value == "%in%":
            tested, choices = node.arguments
            return _is_among(self.value(tested, table), choices)
        operands = list(node.arguments)
        settings: dict[str, Any] = {}
        if node.kind == "call":
            operands, settings = bind_arguments(node)
        values = [self.value(operand, table) for operand in operands]
        if node.value == "I":
            return values[0]
        if node.value == "is.na":
            return is_missing(values[0]).astype(float)
        if node.value in ("factor", "as.factor", "relevel"):
            return self._factor(node, as_category(values[0]), settings)
        if node.value in ("==", "!=") and any(isinstance(value, Category) for value in values):
            return _compare_categories(node.value, as_category(values[0]), as_category(values[1]))
        numbers = [require_numbers(value, operand, node) for value, operand in zip(values, operands, strict=True)]
        with np.errstate(all="ignore"):  # the design reports what is not finite, with its row
            return self._calculate(node, numbers, settings)

    def _calculate(self, node: Node, operands: list[np.ndarray], settings: dict[str, Any]) -> np.ndarray:
        """Apply a numeric operator or function."""
        x = operands[0]
        if node.value in _COMPARISONS:
            y = operands[1]
            return np.where(np.isnan(x) | np.isnan(y), np.nan, _COMPARISONS[node.value](x, y))
        if node.value in _SUMMARIES:
            return np.full(len(x), self._summary(node, node.value, x))
        if node.value == "scale":
            return self._scale(node, x, settings)
        if node.value in ("+", "-") and len(operands) == 1:
            return -x if node.value == "-" else x
        return _ELEMENTWISE[node.value](*operands, **settings)

    def _scale(self, node: Node, x: np.ndarray, settings: dict[str, Any]) -> np.ndarray:
        if settings.get("center", True):
            x = x - self._summary(node, "mean", x)
        # R divides by the root mean square, which is the standard deviation once x is centred.
        root_mean_square = self._summary(node, "root_mean_square", x)
        if settings.get("scale", True) and root_mean_square > 0:
            return x / root_mean_square
        return x

    def _summary(self, node: Node, name: str, x: np.ndarray) -> float:
        """Return a summary of the known values of x, as it was on the first table."""
        key = (node.text, name)
        if key not in self._summaries:
            known = x[~np.isnan(x)]
            self._summaries[key] = float(_SUMMARIES[name](known)) if len(known) else np.nan
        return self._summaries[key]

    def _factor(self, node: Node, category: Category, settings: dict[str, Any]) -> Category:
        """Put the levels in the order that `factor(levels=)` or `relevel(ref=)` asks for."""
        if "levels" in settings:
            levels = [label(level) for level in as_tuple(settings["levels"])]
            unlisted = [level for level in category.levels if level not in levels]
            if unlisted:
                raise DataError(
                    Message(
                        "{call} does not list {levels}. Add them to its levels.",
                        call=quoted(node),
                        levels=Message.listing(map(repr, unlisted), kind="quote"),
                    )
                )
            return category.recoded(levels)
        if "ref" not in settings:
            return category
        reference = label(settings["ref"])
        # Only the first table must have the level. A later one, such as a curve's grid, may lack it.
        if reference not in category.levels and node.text not in self._checked_relevels:
            hint = suggestion(reference, category.levels)
            raise CollinearError(
                Message(
                    "{call}: the data have no level '{level}'. {quote}", call=quoted(node), level=reference, quote=hint
                )
            )
        self._checked_relevels.add(node.text)
        other_levels = [level for level in category.levels if level != reference]
        return category.recoded([reference, *other_levels])


def _is_among(value: np.ndarray | Category, choices: Node) -> np.ndarray:
    """Evaluate `value %in% choices`. As in R, it is false and not missing where the value is missing."""
    levels = [label(choice) for choice in as_tuple(constant_value(choices))]
    codes = as_category(value).recoded(levels).codes
    return (codes >= 0).astype(float)


def _compare_categories(operator: str, first: Category, second: Category) -> np.ndarray:
    """Evaluate `==` or `!=` by the levels' names."""
    is_same = first.codes == second.recoded(first.levels).codes
    holds = is_same if operator == "==" else ~is_same
    return np.where(is_missing(first) | is_missing(second), np.nan, holds)
