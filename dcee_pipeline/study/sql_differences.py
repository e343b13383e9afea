"""Where one SQL expression has two values: one from polars, and another from DuckDB.

DuckDB computes a source's `columns` and `where`, and polars computes every other expression. Studies rest on both
values, so neither may change. Instead, an expression that has one of these forms is computed both ways on the study's
own rows, and a check warns if the results differ.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sqlglot import exp

from dcee_pipeline.study.cell_expressions import CellQuery, tree_for_duckdb
from dcee_pipeline.study.polars_expressions import with_undefined_as_missing
from dcee_pipeline.study.sql_syntax import INEQUALITIES, function_name, parse_expression


@dataclass(frozen=True)
class Difference:
    """A form of expression that the two engines may compute differently."""

    matches: Callable[[Any], bool]  # whether a node of a parsed expression has this form
    explanation: str  # "here" is polars, and "there" is a source's `columns`


def _casts_to(*types: Any) -> Callable[[Any], bool]:
    return lambda node: isinstance(node, exp.Cast) and node.to.is_type(*types)


def _calls(*names: str) -> Callable[[Any], bool]:
    return lambda node: function_name(node) in names


def _is_tried_as_boolean(node: Any) -> bool:
    return isinstance(node, exp.TryCast) and node.to.is_type("boolean")


def _may_be_a_whole_power(node: Any) -> bool:
    """Columns are floats, so only a base that is written out or computed can be a whole number."""
    if function_name(node) not in ("POW", "POWER"):
        return False
    return not isinstance(node.expressions[0], exp.Column)


def _makes_text(node: Any) -> bool:
    if isinstance(node, exp.Cast):
        return node.to.is_type(*exp.DataType.TEXT_TYPES)
    return isinstance(node, exp.DPipe) or function_name(node) in ("CONCAT", "CONCAT_WS")


def _takes_a_substring(node: Any) -> bool:
    return isinstance(node, exp.Substring) or function_name(node) == "SUBSTR"


def _trims(node: Any) -> bool:
    return isinstance(node, exp.Trim) or function_name(node) in ("LTRIM", "RTRIM")


def _orders_pieces_of_text(node: Any) -> bool:
    def is_a_piece(side: Any) -> bool:
        return _takes_a_substring(side) or function_name(side) in ("LEFT", "RIGHT", "SPLIT_PART", "REGEXP_EXTRACT")

    return isinstance(node, INEQUALITIES) and any(is_a_piece(side.unnest()) for side in node.iter_expressions())


def _has_a_character_class(node: Any) -> bool:
    return function_name(node).startswith("REGEXP_") and re.search(r"\\[wWdDsSbB]", node.sql()) is not None


def _has_a_disputed_time_code(node: Any) -> bool:
    return function_name(node) == "STRFTIME" and re.search("%[cfgnx]", node.sql()) is not None


DIFFERENCES = (
    Difference(
        _casts_to(*exp.DataType.INTEGER_TYPES),
        "CAST(2.7 AS INT) is 2 here and 3 there. TRUNC(x) and FLOOR(x + 0.5) are the same in both.",
    ),
    Difference(
        _calls("ROUND"),
        "ROUND(2.5) is 2 here and 3 there. FLOOR(x + 0.5) is the same in both.",
    ),
    Difference(
        _casts_to("decimal"),
        "CAST(x AS DECIMAL) keeps three decimals there, and more here. CAST(x AS DOUBLE) is the same in both.",
    ),
    Difference(
        _is_tried_as_boolean,
        "TRY_CAST(2 AS BOOLEAN) of a column is true here and missing there. x <> 0 is the same in both.",
    ),
    Difference(
        _may_be_a_whole_power,
        "POW of two whole numbers can overflow here, so that POW(2, 40) is 0. POW(2.0, 40) is the same in both.",
    ),
    Difference(
        _makes_text,
        "As text, the number 1 is '1.0' here and '1' there, and true is '1.0' here and 'true' there. "
        "Compare numbers as numbers, or spell the text out with CASE.",
    ),
    Difference(
        _takes_a_substring,
        "SUBSTR counts a negative start or length backwards only there. LEFT and RIGHT are the same in both.",
    ),
    Difference(
        _orders_pieces_of_text,
        "Two pieces of text that are numbers are ordered as text here, and as numbers there. CAST them AS DOUBLE.",
    ),
    Difference(
        _trims,
        "TRIM removes tabs and line ends here, and only spaces there. REPLACE is the same in both.",
    ),
    Difference(
        _calls("LOWER", "UPPER"),
        "UPPER and LOWER change a few letters differently, such as ß and İ. REPLACE those letters first.",
    ),
    Difference(
        _has_a_character_class,
        r"In a pattern, \w, \d, \s and \b know every alphabet here, and only ASCII there. List the characters in [ ].",
    ),
    Difference(
        _has_a_disputed_time_code,
        "STRFTIME's %c, %f, %g, %n and %x differ. %Y, %m, %d, %H, %M and %S are the same in both.",
    ),
)


def possible_differences(sql: str) -> list[Difference]:
    """Return the differences whose form the expression has. Whether one matters depends on the data."""
    nodes = list(parse_expression(sql).walk())
    return [difference for difference in DIFFERENCES if any(map(difference.matches, nodes))]


def duckdb_twin(sql: str, cells: dict[str, str], as_condition: bool) -> CellQuery:
    """Return the expression as a source's `columns` would compute it, for comparison with polars.

    Two differences are taken out, because in both polars gives what the manual promises and no warning is due: an
    undefined result is missing, and a FLOAT keeps all of a number's digits.
    """
    root = exp.Paren(this=parse_expression(sql))
    for node in reversed(list(root.this.walk())):
        if isinstance(node, exp.Cast) and node.to.is_type("float"):
            node.set("to", exp.DataType.build("double"))
        with_undefined_as_missing(node)
    return tree_for_duckdb(root, cells, as_condition)
