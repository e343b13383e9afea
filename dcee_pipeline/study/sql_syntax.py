"""SQL expressions on one row: what they may contain, and which columns they read."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Any, Literal

from sqlglot import exp
from sqlglot.dialects.dialect import Dialect
from sqlglot.errors import ParseError, TokenError
from sqlglot.parser import Parser

from dcee_pipeline.errors import PlanError

MAX_CHARACTERS = 10_000
MAX_DEPTH = 100

# A cell is text that may hold any of the others.
SqlType = Literal["cell", "number", "integer", "text", "truth", "time", "interval", "any"]


@dataclass(frozen=True)
class Signature:
    """The types that a function takes and gives."""

    result: SqlType
    arguments: tuple[SqlType, ...]  # the last of them repeats

    def argument_type(self, position: int) -> SqlType:
        return self.arguments[min(position, len(self.arguments) - 1)]


def _signatures(names: str, result: SqlType, *arguments: SqlType) -> dict[str, Signature]:
    return dict.fromkeys(names.split(), Signature(result, arguments))


# Each is DATE_PART with this part.
DATE_PARTS = {
    name: name.lower() for name in ("YEAR", "QUARTER", "MONTH", "WEEK", "DAY", "HOUR", "MINUTE", "SECOND", "ISODOW")
}
DATE_PARTS |= {"DAYOFWEEK": "dow", "WEEKDAY": "dow", "DAYOFMONTH": "day", "DAYOFYEAR": "doy", "EPOCH": "epoch"}
DATE_NAMES = {"DAYNAME": "%A", "MONTHNAME": "%B"}
INTERVAL_SECONDS = {"TO_SECONDS": 1, "TO_MINUTES": 60, "TO_HOURS": 3_600, "TO_DAYS": 86_400}
# Each line has the names of some functions, the type of their result, and the types of their arguments.
SIGNATURES = (
    _signatures("ABS SIGN MOD EXP LN LOG2 LOG10 LOG1P POW POWER SQRT CBRT GREATEST LEAST", "number", "number")
    | _signatures("ROUND TRUNC", "number", "number", "integer")
    | _signatures("CEIL CEILING FLOOR PI SIN COS TAN ASIN ACOS ATAN ATAN2 DEGREES RADIANS", "number", "number")
    | _signatures("LOWER UPPER LTRIM RTRIM REPLACE CONCAT CONCAT_WS REGEXP_REPLACE", "text", "text")
    | _signatures("LEFT RIGHT SUBSTR", "cell", "text", "integer")
    | _signatures("LPAD RPAD", "cell", "text", "integer", "text")
    | _signatures("SPLIT_PART REGEXP_EXTRACT", "cell", "text", "text", "integer")
    | _signatures("LENGTH STRPOS", "number", "text")
    | _signatures("CONTAINS STARTS_WITH ENDS_WITH REGEXP_MATCHES REGEXP_LIKE", "truth", "text")
    | _signatures("STRPTIME", "time", "text")
    | _signatures("TO_TIMESTAMP", "time", "number")
    | _signatures("STRFTIME", "text", "time", "text")
    | _signatures("DATE_PART", "number", "text", "time")
    | _signatures(" ".join(DATE_PARTS), "number", "time")
    | _signatures(" ".join(DATE_NAMES), "text", "time")
    | _signatures(" ".join(INTERVAL_SECONDS), "interval", "number")
)
CHOICES = frozenset({"COALESCE", "IFNULL", "NULLIF"})  # their value is one of their arguments
# A list of what is allowed, because polars also runs functions that read other rows, and so the future.
FUNCTIONS = frozenset({*SIGNATURES, *CHOICES, "IF"})
_CALENDAR_FUNCTIONS = {*DATE_PARTS, *DATE_NAMES, "DATE_PART", "STRFTIME"}
CONNECTIVES = (exp.And, exp.Or, exp.Not)
INEQUALITIES = (exp.GT, exp.GTE, exp.LT, exp.LTE)
COMPARISONS = (exp.EQ, exp.NEQ, *INEQUALITIES, exp.NullSafeEQ, exp.NullSafeNEQ)
TESTS = (*COMPARISONS, exp.Between, exp.In, exp.Is, exp.Like, exp.ILike)
_ALLOWED = (
    *CONNECTIVES,
    *TESTS,
    *(exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Mod, exp.Neg, exp.DPipe, exp.Paren, exp.Case, exp.If),
    *(exp.Column, exp.Identifier, exp.Literal, exp.Boolean, exp.Null, exp.Var, exp.Interval, exp.Anonymous),
    *(exp.Cast, exp.TryCast, exp.DataType, exp.Extract, exp.Trim, exp.Substring, exp.Floor, exp.Ceil),
)


class _VerbatimParser(Parser):
    """Keeps function names as they were written, where sqlglot would translate them."""

    FUNCTIONS: Any = {"IF": exp.If.from_arg_list}  # type: ignore[misc]


def parse_expression(sql: str) -> Any:
    """Return the tree of one SQL expression, or raise a PlanError if it holds anything that is not allowed."""
    root = _parse(sql).transform(_as_nested_column)
    for node in root.walk():
        _require_allowed(node)
        if isinstance(node, exp.Literal) and node.is_string:
            # Every cell is in this form, and text in another would never match it.
            node.set("this", unicodedata.normalize("NFC", node.this))
    return root


def _parse(sql: str) -> Any:
    if len(sql) > MAX_CHARACTERS:
        raise PlanError(f"The expression is longer than the limit of {MAX_CHARACTERS:,} characters.")
    too_deep = PlanError(f"The expression is nested deeper than the limit of {MAX_DEPTH}. Split it into features.")
    try:
        statements = _VerbatimParser().parse(Dialect().tokenize(sql), sql)
    except (ParseError, TokenError) as error:
        where = f" near '{error.errors[0]['highlight']}'" if isinstance(error, ParseError) and error.errors else ""
        raise PlanError(
            f"This is not a SQL expression{where}: {sql}. Text goes in 'single quotes', names in \"double quotes\"."
        ) from None
    except RecursionError:
        raise too_deep from None
    if len(statements) != 1 or statements[0] is None:
        raise PlanError("Write exactly one SQL expression.")
    if any(node.depth > MAX_DEPTH for node in statements[0].walk()):
        raise too_deep
    return statements[0]


def _require_allowed(node: Any) -> None:
    if isinstance(node, exp.AtTimeZone):
        raise PlanError("AT TIME ZONE is not needed: local_time, hour and weekday are in each participant's zone.")
    is_unlisted_function = isinstance(node, exp.Anonymous) and function_name(node) not in FUNCTIONS
    looks_in_other_rows = isinstance(node, exp.In) and not node.expressions  # as in `x IN y`
    if type(node) not in _ALLOWED or is_unlisted_function or looks_in_other_rows:
        raise PlanError(
            f"'{node.sql()}' is not allowed. An expression sees its own row alone: window and aggregate functions "
            "would see the future. For history use a {column, window, aggregate}, {lag} or {since} feature. "
            f"The functions are {', '.join(sorted(FUNCTIONS))}, CAST, EXTRACT and TRIM."
        )


def _as_nested_column(node: Any) -> Any:
    """Read a path such as `value[0].intVal` as one column's name."""
    if isinstance(node, exp.Bracket | exp.Dot) and re.fullmatch(r"\w+(\.\w+|\[\d+\])+", node.sql()):
        return exp.column(node.sql(), quoted=True)
    return node


def function_name(node: Any) -> str:
    """Return the name, in capitals, of the function that a node calls, or "" if it is no call."""
    return node.name.upper() if isinstance(node, exp.Anonymous) else ""


def column_name(column: exp.Column) -> str:
    return ".".join(part.name for part in column.parts)


def column_names(sql: str) -> tuple[str, ...]:
    """Return the columns that an expression reads, each once."""
    columns = parse_expression(sql).find_all(exp.Column)
    return tuple(dict.fromkeys(map(column_name, columns)))


def reads_calendar_of(sql: str, column: str) -> bool:
    """Return whether an hour, a weekday or a date is taken from this column as it stands."""
    for node in parse_expression(sql).find_all(exp.Column):
        reader = node.parent
        while isinstance(reader, exp.Paren):
            reader = reader.parent
        if column_name(node) == column and _reads_a_calendar(reader):
            return True
    return False


def _reads_a_calendar(node: Any) -> bool:
    if isinstance(node, exp.Cast):
        return node.is_type("date", "time")
    takes_a_part = isinstance(node, exp.Extract) or function_name(node) in _CALENDAR_FUNCTIONS
    return takes_a_part and "epoch" not in node.sql().lower()  # an epoch is the same in every zone
