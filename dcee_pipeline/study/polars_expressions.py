"""The expressions of features, eligibility and outcomes, spelled so that polars computes what SQL means."""

from typing import Any

from sqlglot import exp

from dcee_pipeline.errors import PlanError
from dcee_pipeline.study.sql_syntax import (
    CONNECTIVES,
    DATE_NAMES,
    DATE_PARTS,
    INTERVAL_SECONDS,
    SIGNATURES,
    TESTS,
    column_name,
    function_name,
    parse_expression,
)

_TRUTH_FUNCTIONS = {name for name, signature in SIGNATURES.items() if signature.result == "truth"}
# These are undefined for some numbers.
_PARTIAL_FUNCTIONS = {"MOD", "LN", "LOG2", "LOG10", "LOG1P", "POW", "POWER", "SQRT", "ASIN", "ACOS"}


def is_condition(sql: str) -> bool:
    """Return whether the expression's value is true or false."""
    return _is_truth(parse_expression(sql).unnest())


def for_polars(sql: str, aliases: dict[str, str], as_condition: bool) -> str:
    """Return the expression with its columns renamed, and numbers and truth values converted where the two meet.

    polars converts neither: it refuses `b AND x > 0` for a 0/1 column, and reads `NOT b` as flipping bits.
    """
    root = exp.Paren(this=parse_expression(sql))
    for column in list(root.find_all(exp.Column)):
        column.replace(exp.column(aliases[column_name(column)], quoted=True))
    # Reversed, so that a node's parts are rewritten before the node itself.
    for call in reversed(list(root.find_all(exp.Anonymous))):
        call.replace(_as_polars_spells_it(call.copy()))
    for node in reversed(list(root.this.walk())):
        node = with_undefined_as_missing(_with_float_literal(node))
        needs_truth = as_condition if node.parent is root else _is_used_as_truth(node)
        if needs_truth != _is_truth(node):
            _convert(node, to_truth=needs_truth)
    return str(root.sql(comments=False))


def with_undefined_as_missing(node: Any) -> Any:
    """Make a division by zero, or any other undefined result, missing. Return what now stands in the node's place."""
    if isinstance(node, exp.Div):
        node.set("expression", _call("NULLIF", node.expression, exp.Literal.number(0)))
    elif isinstance(node, exp.Mod) or function_name(node) in _PARTIAL_FUNCTIONS:
        # NaN would count as greater than every number.
        guard = node.replace(_call("NULLIF"))
        guard.set("expressions", [node, _double("NaN")])
        return guard
    return node


def _with_float_literal(node: Any) -> Any:
    """polars reads 0.1 as an exact decimal, which would round what is computed from it."""
    if isinstance(node, exp.Literal) and node.is_number and not node.is_int:
        return node.replace(_double(node.this))
    return node


def _convert(node: Any, to_truth: bool) -> None:
    """Replace a number by whether it is not 0, or a truth value by 0 or 1."""
    holder = node.replace(exp.Paren())
    operand = exp.Paren(this=node)
    if to_truth:
        holder.set("this", exp.NEQ(this=operand, expression=exp.Literal.number(0)))
    else:
        holder.set("this", exp.Cast(this=operand, to=exp.DataType.build("double")))


def _as_polars_spells_it(call: Any) -> Any:
    """Return the call, rewritten if polars lacks its function or has other defaults than DuckDB."""
    name = function_name(call)
    arguments = call.expressions
    if name in DATE_PARTS:
        return _call("DATE_PART", exp.Literal.string(DATE_PARTS[name]), *arguments)
    if name in DATE_NAMES:
        return _call("STRFTIME", *arguments, exp.Literal.string(DATE_NAMES[name]))
    if name == "REGEXP_MATCHES":
        return _call("REGEXP_LIKE", *arguments)
    if name == "REGEXP_EXTRACT" and len(arguments) == 2:
        return _call(name, *arguments, exp.Literal.number(0))
    if name == "STRPTIME":
        if "%Z" in call.sql():
            raise PlanError("STRPTIME cannot read a zone's name here. Compute this under the source's 'columns'.")
        return exp.cast(call, "timestamp")
    if name == "CONTAINS":
        return exp.Paren(this=exp.GT(this=_call("STRPOS", *arguments), expression=exp.Literal.number(0)))
    if name in INTERVAL_SECONDS and len(arguments) == 1:
        return exp.Paren(this=_interval(arguments[0], unit_seconds=INTERVAL_SECONDS[name]))
    if name == "TO_TIMESTAMP" and len(arguments) == 1:
        epoch = exp.cast(exp.Literal.string("1970-01-01 00:00:00"), "timestamp")
        return exp.Paren(this=exp.Add(this=epoch, expression=_interval(arguments[0], unit_seconds=1)))
    return call


def _call(function: str, *arguments: Any) -> exp.Anonymous:
    return exp.Anonymous(this=function, expressions=list(arguments))


def _interval(count: Any, unit_seconds: int) -> exp.Mul:
    unit = exp.Interval(this=exp.Literal.string(f"{unit_seconds} seconds"))
    return exp.Mul(this=unit, expression=exp.Paren(this=count))


def _double(text: str) -> exp.Cast:
    return exp.Cast(this=exp.Literal.string(text), to=exp.DataType.build("double"))


def _is_used_as_truth(node: Any) -> bool:
    parent = node.parent
    if isinstance(parent, exp.Is):
        return isinstance(parent.expression, exp.Boolean)
    if isinstance(parent, exp.If) and node.arg_key == "this":
        # In `CASE x WHEN 7`, the 7 is a value to compare with x.
        case = parent.parent
        is_compared = isinstance(case, exp.Case) and parent.arg_key == "ifs" and case.this is not None
        return not is_compared
    return isinstance(parent, CONNECTIVES)


def _is_truth(node: Any) -> bool:
    if isinstance(node, exp.Cast):
        return node.is_type("boolean")
    return function_name(node) in _TRUTH_FUNCTIONS or isinstance(node, (*CONNECTIVES, *TESTS, exp.Boolean))
