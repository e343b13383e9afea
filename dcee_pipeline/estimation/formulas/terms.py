"""Expands a formula's `+ - * : / ^` into terms, in R's order.

A variable is a column or a call, and a term is a product of variables: `x * log(z)` has two variables and three terms.
"""

from dataclasses import dataclass
from functools import lru_cache

from dcee_pipeline.errors import PlanError
from dcee_pipeline.estimation.formulas.formula_functions import checked_columns
from dcee_pipeline.estimation.formulas.formula_syntax import Node, parse

MAX_TERMS = 200
INTERCEPT = "Intercept"

_Terms = list[frozenset[int]]  # each term is the set of the numbers of the variables that it multiplies


@dataclass(frozen=True)
class FormulaVariable:
    """A column or a call, such as `bs(day, df=6)`."""

    node: Node
    columns: frozenset[str]  # the data's columns that it reads

    @property
    def smooth(self) -> bool:
        """Whether this is a penalized smooth, `s(x)`."""
        return self.node.is_call_to("s")


@dataclass(frozen=True)
class Formula:
    """A checked formula, expanded into its terms."""

    text: str
    intercept: bool
    variables: dict[int, FormulaVariable]  # numbered in the order of their first mention
    terms: tuple[tuple[int, ...], ...]  # keys of `variables`; main effects first, then pairs, and so on
    idle_powers: tuple[str, ...]  # such as x^2, which R reads as x

    @property
    def columns(self) -> set[str]:
        """The data's columns that the formula reads."""
        return {column for variable in self.variables.values() for column in variable.columns}

    def term_name(self, term: tuple[int, ...]) -> str:
        """Return a term as R spells it, such as `x:log(z)`."""
        return ":".join(self.variables[index].node.text for index in term)


@lru_cache(maxsize=256)
def read_formula(text: str) -> Formula:
    """Parse, check and expand a formula, without any data."""
    try:
        return _expand_formula(text)
    except PlanError as error:
        shown = text if len(text) <= 80 else text[:77] + "..."
        raise PlanError(f"The formula '{shown}' cannot be used: {error}") from None


def joined(*formulas: str, without: frozenset[str] = frozenset()) -> str:
    """Return one formula with an intercept and the terms of all these, except those that read a column of `without`."""
    names = []
    for formula in map(read_formula, formulas):
        for term in formula.terms:
            if not any(formula.variables[index].columns & without for index in term):
                names.append(formula.term_name(term))
    return " + ".join(dict.fromkeys(names)) or "1"


def _expand_formula(text: str) -> Formula:
    expander = _Expander()
    unordered = expander.expand(parse(text.strip().removeprefix("~")))
    terms = tuple(tuple(sorted(term)) for term in sorted(unordered, key=len))
    variables = {index: expander.variables[index] for term in terms for index in term}
    for term in terms:
        if len(term) > 1 and any(variables[index].smooth for index in term):
            raise PlanError("s() cannot be part of an interaction. Use ns(x, df=4) there.")
    if not terms and not expander.intercept:
        raise PlanError("it has no terms. Write 1 for an intercept alone.")
    return Formula(text, expander.intercept, variables, terms, idle_powers=tuple(expander.idle_powers))


class _Expander:
    """Walks a formula's tree, and notes its variables and whether it has an intercept."""

    def __init__(self) -> None:
        self.intercept = True
        self.variables: list[FormulaVariable] = []
        self.idle_powers: list[str] = []
        self._numbers: dict[str, int] = {}  # of the variables, by their canonical spelling

    def expand(self, node: Node, removing: bool = False) -> _Terms:
        """Return the terms of an expression. `removing` says that it is subtracted, so that `- 1` acts as `+ 0`."""
        if node.kind == "constant":
            if node.value not in (0, 1):
                raise PlanError(f"{node.text} is not a term. Put arithmetic inside I(), and odd names in backticks.")
            self.intercept = bool(node.value) != removing
            return []
        if node.kind != "operator":
            return [frozenset([self._variable_number(node)])]
        operator = node.value
        if operator not in ("+", "-", "*", ":", "/", "^"):
            raise PlanError(f"'{operator}' does not join terms. Write I({node.text}).")
        is_prefix = len(node.arguments) == 1
        left = [] if is_prefix else self.expand(node.arguments[0], removing)
        if operator == "^":
            return self._power(left, node)
        right = self.expand(node.arguments[-1], not removing if operator == "-" else removing)
        if operator == "+":
            return _distinct(left + right)
        if operator == "-":
            return [term for term in left if term not in right]
        if not left or not right:
            raise PlanError(f"{node.text} joins a term to a number. For arithmetic, write I({node.text}).")
        if operator == "/":  # nesting: (a + b) / c is a + b + a:b:c
            all_of_left: frozenset[int] = frozenset().union(*left)
            return _distinct(left + _interactions([all_of_left], right))
        if operator == "*":
            return _distinct(left + right + _interactions(left, right))
        return _interactions(left, right)

    def _power(self, base: _Terms, node: Node) -> _Terms:
        """Expand `(a + b + c)^2` into the main effects and all interactions up to that order."""
        order = node.arguments[1].value
        if not (base and isinstance(order, float) and order.is_integer() and order >= 1):
            raise PlanError(f"{node.text} is not an order of interactions. For a power, write I({node.text}).")
        if len(base) == 1:
            self.idle_powers.append(node.text)
        terms = base
        for _ in range(min(int(order), len(base)) - 1):
            count_before = len(terms)
            terms = _interactions(base, terms)
            if len(terms) == count_before:
                break
        return terms

    def _variable_number(self, node: Node) -> int:
        """Return the number of this variable, which is checked and added at its first mention."""
        spelling = node.value if node.kind == "column" else _canonical_spelling(node)
        if spelling not in self._numbers:
            columns = checked_columns(node)
            if not columns:
                raise PlanError(f"{node.text} names no column.")
            self._numbers[spelling] = len(self.variables)
            self.variables.append(FormulaVariable(node, columns))
        return self._numbers[spelling]


def _distinct(terms: _Terms) -> _Terms:
    distinct = list(dict.fromkeys(terms))
    if len(distinct) > MAX_TERMS:
        raise PlanError(f"it expands to more than {MAX_TERMS} terms, which is the limit.")
    return distinct


def _interactions(left: _Terms, right: _Terms) -> _Terms:
    """Return the product of each term on the left with each on the right."""
    return _distinct([first | second for first in left for second in right])


def _canonical_spelling(node: Node) -> str:
    """Return a text that `log(t)` and `log( t )` share. It starts with a backtick, which no column's name can hold."""
    spelling = f"`{node.value!r}{node.keywords}("
    for argument in node.arguments:
        spelling += _canonical_spelling(argument)
    return spelling + ")"
