"""The functions that a formula may call, and the check that an expression calls nothing else."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from dcee_pipeline.errors import PlanError, suggestion
from dcee_pipeline.estimation.formulas.formula_syntax import Node

MAX_DEGREE = 20
MAX_BASIS_SIZE = 50


class Setting(NamedTuple):
    """A parameter whose argument must be written out as a constant, such as the `df` of `bs()`."""

    accepts: Callable[[Any], bool]
    description: str  # of what it accepts, for the error


class BoundArguments(NamedTuple):
    """A call's arguments, matched to its parameters."""

    expressions: list[Node]  # those that are evaluated on the data, in the signature's order
    settings: dict[str, Any]  # the constants, by name


def as_tuple(value: Any) -> tuple[Any, ...]:
    """Return the items of a constant. As in R, a single value is a list of one."""
    return value if isinstance(value, tuple) else (value,)


def _whole_number(low: int, high: int) -> Setting:
    def accepts(value: Any) -> bool:
        return isinstance(value, float) and value.is_integer() and low <= value <= high

    return Setting(accepts, f"a whole number from {low} to {high}")


def _increasing_numbers(fewest: int, most: int) -> Setting:
    def accepts(value: Any) -> bool:
        items = as_tuple(value)
        are_numbers = all(isinstance(item, float) for item in items)
        return are_numbers and fewest <= len(items) <= most and list(items) == sorted(set(items))

    count = f"{fewest}" if fewest == most else f"{fewest} to {most}"
    return Setting(accepts, f"{count} increasing numbers")


_FLAG = Setting(lambda value: isinstance(value, bool), "TRUE or FALSE")
_LOG_BASE = Setting(lambda value: isinstance(value, float) and value > 1, "a number above 1")
_LEVEL = Setting(lambda value: isinstance(value, str | float), "one level, such as 'north'")
_LEVELS = Setting(lambda value: len(set(as_tuple(value))) == len(as_tuple(value)), "distinct levels in c()")
_SPLINE_DF = _whole_number(1, MAX_BASIS_SIZE)
_KNOTS = _increasing_numbers(1, MAX_BASIS_SIZE)
_BOUNDARY_KNOTS = _increasing_numbers(2, 2)
_SMOOTH_BASIS = Setting(lambda value: value == "cr", "'cr'")

_FUNCTIONS_OF_X_ALONE = (
    *("I", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sign", "floor", "ceiling"),
    *("sin", "cos", "sinpi", "cospi", "tanh"),
    *("is.na", "as.numeric", "as.factor"),
    *("mean", "median", "sd", "min", "max"),
)
# Each function's parameters in R's order. None marks one that takes an expression, and is required.
SIGNATURES: dict[str, dict[str, Setting | None]] = {
    **{name: {"x": None} for name in _FUNCTIONS_OF_X_ALONE},
    "log": {"x": None, "base": _LOG_BASE},
    "round": {"x": None, "digits": _whole_number(-15, 15)},
    "pmin": {"x": None, "y": None},
    "pmax": {"x": None, "y": None},
    "ifelse": {"test": None, "yes": None, "no": None},
    "scale": {"x": None, "center": _FLAG, "scale": _FLAG},
    "factor": {"x": None, "levels": _LEVELS},
    "relevel": {"x": None, "ref": _LEVEL},
    "poly": {"x": None, "degree": _whole_number(1, MAX_DEGREE), "raw": _FLAG},
    "bs": {
        "x": None,
        "df": _SPLINE_DF,
        "knots": _KNOTS,
        "degree": _whole_number(1, 5),
        "intercept": _FLAG,
        "Boundary.knots": _BOUNDARY_KNOTS,
    },
    "ns": {"x": None, "df": _SPLINE_DF, "knots": _KNOTS, "intercept": _FLAG, "Boundary.knots": _BOUNDARY_KNOTS},
    "s": {"x": None, "k": _whole_number(3, MAX_BASIS_SIZE), "bs": _SMOOTH_BASIS},
}
BASES = ("poly", "bs", "ns", "s")  # the functions that give several columns


def bind_arguments(call: Node) -> BoundArguments:
    """Match a call's arguments to its function's parameters, and check them."""
    if call.value not in SIGNATURES:
        raise PlanError(f"{call.value}() is not allowed. {suggestion(call.value, [*BASES, *SIGNATURES])}")
    arguments = _arguments_by_name(call)
    expressions = []
    settings = {}
    for name, setting in SIGNATURES[call.value].items():
        if setting is None:
            if name not in arguments:
                raise PlanError(f"{call.text} lacks its argument '{name}'.")
            expressions.append(arguments[name])
        elif name in arguments:
            value = constant_value(arguments[name])
            if value is None or not setting.accepts(value):
                raise PlanError(f"in {call.text}, '{name}' must be {setting.description}.")
            settings[name] = value
    if "df" in settings:
        _check_spline_df(call, settings)
    return BoundArguments(expressions, settings)


def _arguments_by_name(call: Node) -> dict[str, Node]:
    """As in R, the arguments without a keyword go, in order, to the parameters that no keyword names."""
    signature = SIGNATURES[call.value]
    free_parameters = (name for name in signature if name not in call.keywords)
    arguments: dict[str, Node] = {}
    for keyword, argument in zip(call.keywords, call.arguments, strict=True):
        name = keyword or next(free_parameters, "")
        if name not in signature or name in arguments:
            raise PlanError(f"{call.text} has an argument it cannot take. It takes: {', '.join(signature)}.")
        arguments[name] = argument
    return arguments


def _check_spline_df(call: Node, settings: dict[str, Any]) -> None:
    if "knots" in settings:
        raise PlanError(f"{call.text} gives both 'df' and 'knots'. Give one.")
    columns_without_knots = settings.get("degree", 3) if call.value == "bs" else 1
    if settings["df"] < columns_without_knots + settings.get("intercept", 0):
        raise PlanError(f"in {call.text}, 'df' is too small for the spline's degree. Raise it.")


def constant_value(node: Node) -> Any:
    """Return the value of a literal or a negative number, a tuple for c() of these, and None for anything else."""
    if node.kind == "constant":
        return None if node.value == math.inf else node.value
    if node.kind == "column" and node.text in ("T", "F"):
        return node.text == "T"
    if node.is_operator("-") and len(node.arguments) == 1:
        value = constant_value(node.arguments[0])
        return -value if isinstance(value, float) else None
    if node.is_call_to("c"):
        items = tuple(constant_value(argument) for argument in node.arguments)
        if items and all(isinstance(item, str | float) for item in items):
            return items
    return None


def checked_columns(node: Node, outermost: bool = True) -> frozenset[str]:
    """Return the columns that an expression reads. It may do nothing but arithmetic and the listed calls."""
    if node.kind == "column":
        return frozenset([node.value])
    operands = list(node.arguments)
    if node.kind == "call":
        operands = bind_arguments(node).expressions
        if node.value in BASES and not outermost:
            raise PlanError(f"{node.text} gives several columns, so it cannot stand inside another function.")
    elif node.is_operator(":"):
        raise PlanError(f"':' joins terms, and cannot stand inside a function, as in {node.text}. Use '*' or c().")
    elif node.is_operator("%in%"):
        tested, choices = operands
        if constant_value(choices) is None:
            raise PlanError(f"in {node.text}, %in% needs a list of constants, such as c('home', 'work').")
        operands = [tested]
    columns: frozenset[str] = frozenset()
    for operand in operands:
        columns |= checked_columns(operand, outermost=False)
    return columns
