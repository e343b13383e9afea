"""A source's `columns` and `where`, as DuckDB runs them on a file's cells.

A cell is text. It is read as a number, a truth value or a time wherever the expression uses it as one, so that its
meaning never depends on what other rows or files happen to hold. The macros that read it are in sql/session/setup.sql.
"""

from dataclasses import dataclass, field
from typing import Any

from sqlglot import exp

from dcee_pipeline.study.sql_syntax import (
    CHOICES,
    COMPARISONS,
    CONNECTIVES,
    INEQUALITIES,
    SIGNATURES,
    SqlType,
    column_name,
    function_name,
    parse_expression,
)

# The functions that DuckDB knows by another name, or that one of our macros replaces.
_RENAMED = {
    "REGEXP_LIKE": "REGEXP_MATCHES",
    "STRPTIME": "cell_strptime",
    "TO_MINUTES": "cell_minutes",
    "TO_HOURS": "cell_hours",
    "TO_DAYS": "cell_days",
}
_ARITHMETIC = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Mod, exp.Neg, exp.Floor, exp.Ceil)
_FIXED_TYPES: dict[Any, SqlType] = {exp.DPipe: "text", exp.Interval: "interval", exp.Extract: "number", exp.Null: "any"}
# Where values of several types meet, the first of these that is among them is the type of all.
_PRECEDENCE: tuple[SqlType, ...] = ("time", "interval", "number", "truth", "text", "cell")

WantedTypes = list[tuple[Any, SqlType]]  # parts of a node, each with the type that the node needs it to have


@dataclass(frozen=True)
class CellQuery:
    """Two SQL expressions for DuckDB, which together compute one of the user's."""

    value: str  # a condition, or text
    misfit: str  # the text of the first cell that is not the number or time that it is used as


def for_duckdb(sql: str, cells: dict[str, str], as_condition: bool) -> CellQuery:
    """Translate an expression. `cells` has the name under which DuckDB knows each column."""
    return tree_for_duckdb(parse_expression(sql), cells, as_condition)


def tree_for_duckdb(root: Any, cells: dict[str, str], as_condition: bool) -> CellQuery:
    """Translate an expression that is already parsed."""

    def rename_column(node: Any) -> Any:
        return exp.column(cells[column_name(node)]) if type(node) is exp.Column else node

    converter = _Converter()
    value = converter.convert(root.transform(rename_column), "truth" if as_condition else "text")
    misfit = _call("coalesce", *converter.misfits, exp.Null())
    return CellQuery(value=value.sql(comments=False), misfit=misfit.sql(comments=False))


@dataclass
class _Converter:
    """Inserts the conversions that an expression needs, and notes which cells they read."""

    misfits: list[Any] = field(default_factory=list)  # for each conversion, SQL for the cell if it cannot be read
    time_cells: list[Any] = field(default_factory=list)  # the cells that were read as times

    def convert(self, node: Any, wanted: SqlType) -> Any:
        """Return what stands for the node where this type is wanted."""
        is_quoted_text = isinstance(node, exp.Literal) and node.is_string
        if isinstance(node, exp.Null) or (is_quoted_text and wanted != "truth"):
            return node
        if wanted == "integer":
            return node if node.is_int else _cast(self.convert(node, "number"), "int")

        actual = _type_of(node)
        earlier_time_cells = len(self.time_cells)
        node = self._convert_parts(node, actual)
        if actual in ("cell", "text") and wanted in ("number", "truth", "time"):
            actual = "time" if wanted == "time" else "number"
            node = self._read_text(node, actual)

        if wanted == "text" and actual not in ("cell", "text"):
            return _as_text(node, actual, time_cells=self.time_cells[earlier_time_cells:])
        if actual == "number" and wanted == "truth":
            return _cast(node, "boolean")
        if actual == "truth" and wanted == "number":
            return _cast(node, "int")
        return node

    def _read_text(self, node: Any, as_type: SqlType) -> Any:
        """Return the node's text read as a time or as a number."""
        if as_type == "time":
            reading = _call("cell_time", node)
            self.time_cells.append(node)
        else:
            reading = _call("cell_number", node)
        self.misfits.append(_call("if_unread", node, reading))
        return reading

    def _convert_parts(self, node: Any, own_type: SqlType) -> Any:
        """Return the node with each of its parts converted to the type that it needs."""
        if isinstance(node, INEQUALITIES) and _shared_type(list(node.iter_expressions())) == "cell":
            # Two cells are ordered as numbers if both are numbers, and otherwise as text.
            left = _call("cell_number", node.this)
            right = _call("cell_number", node.expression)
            return _call("coalesce", type(node)(this=left, expression=right), node)
        wanted_types = _wanted_types(node, own_type)
        name = function_name(node)
        if name in SIGNATURES:
            node.set("this", _RENAMED.get(name, name))
        for part, wanted in wanted_types:
            converted = self.convert(part, wanted)
            if converted is not part:
                part.replace(exp.Paren(this=converted))
        return node


def _as_text(node: Any, actual: SqlType, time_cells: list[Any]) -> Any:
    """Return the node's value as text. `time_cells` are the cells inside it that were read as times."""
    if actual == "time" and time_cells:
        return _call("time_text", node, time_cells[0])
    if actual == "number":
        return _call("number_text", node)
    return exp.cast(node.copy(), "varchar")


def _wanted_types(node: Any, own_type: SqlType) -> WantedTypes:
    """Return the parts of a node, each with the type that it must have for the node to have `own_type`."""
    parts = list(node.iter_expressions())
    branches = _all_as(_branches(node), own_type)
    if isinstance(node, exp.Case):
        tests = [when.this for when in node.args["ifs"]]
        return branches + (_compared([node.this, *tests]) if node.this else _all_as(tests, "truth"))
    if isinstance(node, exp.If):
        return [*branches, (node.this, "truth")]
    if function_name(node) in SIGNATURES:
        signature = SIGNATURES[function_name(node)]
        return [(part, signature.argument_type(position)) for position, part in enumerate(node.expressions)]
    if isinstance(node, CONNECTIVES) or (isinstance(node, exp.Is) and isinstance(node.expression, exp.Boolean)):
        return _all_as(parts, "truth")
    if isinstance(node, (*COMPARISONS, exp.Between, exp.In)):
        return _compared(parts)
    if _adds_days(node):
        return [(part, "time" if _type_of(part) == "time" else "integer") for part in parts]
    if isinstance(node, _ARITHMETIC):
        is_of_times = isinstance(node, exp.Add | exp.Sub) and own_type != "number"
        return _all_as(parts, "time" if is_of_times else "number")
    if isinstance(node, exp.DPipe | exp.Like | exp.ILike | exp.Trim | exp.Substring):
        return [(part, "integer" if part.arg_key in ("start", "length") else "text") for part in parts]
    if isinstance(node, exp.TryCast | exp.Is):
        return [(node.this, "any")]
    if isinstance(node, exp.Cast | exp.Interval):
        return [(node.this, "number" if own_type == "interval" else own_type)]
    if isinstance(node, exp.Extract):
        return [(node.expression, "time")]
    return branches


def _all_as(parts: list[Any], wanted: SqlType) -> WantedTypes:
    return [(part, wanted) for part in parts]


def _compared(parts: list[Any]) -> WantedTypes:
    shared = _shared_type(parts)
    return _all_as(parts, "number" if shared == "truth" else shared)


def _branches(node: Any) -> list[Any]:
    """Return the parts of which one is the node's value, if it is such a choice."""
    if isinstance(node, exp.Case):
        branches = [when.args["true"] for when in node.args["ifs"]]
        branches.append(node.args.get("default"))
    elif isinstance(node, exp.If):
        branches = [node.args["true"], node.args.get("false")]
    elif isinstance(node, exp.Paren):
        branches = [node.this]
    elif function_name(node) in CHOICES:
        branches = node.expressions
    else:
        branches = []
    return [branch for branch in branches if branch is not None]


def _type_of(node: Any) -> SqlType:
    branches = _branches(node)
    if branches:
        return _shared_type(branches)
    if isinstance(node, exp.Anonymous):
        signature = SIGNATURES.get(function_name(node))
        return signature.result if signature else "any"
    if isinstance(node, exp.Column | exp.Substring | exp.Trim):
        return "cell"
    if isinstance(node, exp.Literal):
        return "number" if node.is_number else "text"
    if isinstance(node, exp.Cast):
        return _type_of_cast(node)
    if isinstance(node, _ARITHMETIC):
        return _type_of_arithmetic(node)
    return _FIXED_TYPES.get(type(node), "truth")


def _type_of_cast(cast: exp.Cast) -> SqlType:
    if cast.to.is_type(*exp.DataType.NUMERIC_TYPES):
        return "number"
    if cast.to.is_type(*exp.DataType.TEMPORAL_TYPES):
        return "time"
    return "truth" if cast.to.is_type("boolean") else "text"


def _type_of_arithmetic(node: Any) -> SqlType:
    operand_types = {_type_of(part) for part in node.iter_expressions()}
    if "interval" in operand_types:
        shifts_a_time = isinstance(node, exp.Add | exp.Sub) and operand_types != {"interval"}
        return "time" if shifts_a_time else "interval"
    if _adds_days(node):
        return "time"
    subtracts_times = isinstance(node, exp.Sub) and "time" in operand_types
    return "interval" if subtracts_times else "number"


def _adds_days(node: Any) -> bool:
    """Return whether the node is a date plus or minus a number. A bare cell that is subtracted is a time."""
    if not isinstance(node, exp.Add | exp.Sub):
        return False
    left = _type_of(node.this)
    right = _type_of(node.expression)
    if isinstance(node, exp.Sub):
        return left == "time" and right == "number"
    return {left, right} in ({"time", "number"}, {"time", "cell"})


def _shared_type(nodes: list[Any]) -> SqlType:
    types = {_type_of(node) for node in nodes}
    for candidate in _PRECEDENCE:
        if candidate in types:
            return candidate
    return "any"


def _call(function: str, *arguments: Any) -> exp.Anonymous:
    return exp.Anonymous(this=function, expressions=[argument.copy() for argument in arguments])


def _cast(node: Any, sql_type: str) -> Any:
    return exp.cast(exp.Paren(this=node.copy()), sql_type)
