"""Parses a formula's text into a tree, with R's operator precedence. Nothing is evaluated."""

import re
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from dcee_pipeline.errors import PlanError

MAX_CHARACTERS = 4_000
MAX_OPERATORS = 300
MAX_NESTING = 20

_TOKEN = re.compile(
    r"""(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?
      | (?P<name>(?:[^\W\d]|\.)[\w.]*)
      | `(?P<quoted>[^`]+)`
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<symbol>%in%|%%|%/%|\*\*|[<>=!]=|[-+*/^:<>&|!(),=])""",
    re.VERBOSE,
)
# An operator with a higher precedence binds more tightly. Prefix and infix operators share one scale.
_INFIX_PRECEDENCE = {
    "|": 1,
    "&": 2,
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), 4),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/"), 6),
    **dict.fromkeys(("%in%", "%%", "%/%"), 7),
    ":": 8,
    "^": 10,
}
_PREFIX_PRECEDENCE = {"!": 3, "+": 9, "-": 9}
_BOOLEANS = {"TRUE": True, "True": True, "FALSE": False, "False": False}


@dataclass(frozen=True)
class Node:
    """One expression of a formula, with the expressions inside it."""

    kind: Literal["constant", "column", "operator", "call"]
    value: Any  # the constant, or the name of the column, operator or function
    text: str  # as the user spelled it
    arguments: tuple["Node", ...] = ()
    keywords: tuple[str | None, ...] = ()  # of a call, one for each argument

    def is_call_to(self, *functions: str) -> bool:
        return self.kind == "call" and self.value in functions

    def is_operator(self, symbol: str) -> bool:
        return self.kind == "operator" and self.value == symbol


class _Token(NamedTuple):
    kind: str  # a group of _TOKEN, or "end"
    value: str
    start: int  # its place in the formula's text
    end: int

    def is_symbol(self, symbol: str) -> bool:
        return self.kind == "symbol" and self.value == symbol

    @property
    def infix_precedence(self) -> int:
        """The precedence of an infix operator, and 0 for any other token."""
        return _INFIX_PRECEDENCE.get(self.value, 0) if self.kind == "symbol" else 0


def parse(text: str) -> Node:
    """Return the tree of a formula's right-hand side. A PlanError's message continues the caller's sentence."""
    if len(text) > MAX_CHARACTERS:
        raise PlanError(f"it has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}.")
    tokens = _tokenize(text)
    if sum(token.infix_precedence > 0 for token in tokens) > MAX_OPERATORS:
        raise PlanError(f"it has more than {MAX_OPERATORS} operators, which is the limit.")
    parser = _Parser(text, tokens)
    tree = parser.expression(precedence=0, depth=0)
    if parser.next.kind != "end":
        raise parser.unexpected()
    return tree


def _tokenize(text: str) -> list[_Token]:
    """Split the text into tokens, of which the last is of the kind "end"."""
    tokens = []
    position = 0
    while position < len(text):
        if text[position].isspace():
            position += 1
            continue
        match = _TOKEN.match(text, position)
        if match is None:
            if text[position] == "~":
                raise PlanError("give only the right-hand side, such as 'x + z'.")
            raise PlanError(f"{text[position]!r} is not allowed. Put an unusual column name in backticks.")
        kind = str(match.lastgroup)
        value = "^" if match[0] == "**" else match[kind]
        tokens.append(_Token(kind, value, start=position, end=match.end()))
        position = match.end()
    tokens.append(_Token("end", "", start=position, end=position))
    return tokens


class _Parser:
    """Reads tokens from left to right, by precedence climbing."""

    def __init__(self, text: str, tokens: list[_Token]) -> None:
        self.text = text
        self.tokens = tokens
        self.position = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def unexpected(self) -> PlanError:
        """Return the error for a next token that cannot stand here."""
        if self.next.kind == "end":
            return PlanError("it ends too early. Look for an open bracket or a trailing operator.")
        return PlanError(
            f"{self.next.value!r} is out of place at character {self.next.start + 1}. "
            "Join terms with '+', and put a column name that has spaces in backticks."
        )

    def accept(self, symbol: str) -> bool:
        """Move past the next token if it is this symbol, and say whether it was."""
        if not self.next.is_symbol(symbol):
            return False
        self.position += 1
        return True

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise self.unexpected()

    def text_since(self, start: int) -> str:
        """Return the text from this character to the end of the last token read."""
        return self.text[start : self.tokens[self.position - 1].end]

    def expression(self, precedence: int, depth: int) -> Node:
        """Read operands for as long as the operators between them bind more tightly than `precedence`."""
        if depth > MAX_NESTING:
            raise PlanError(f"it is nested more than {MAX_NESTING} deep, which is the limit.")
        start = self.next.start
        left = self.operand(depth)
        while self.next.infix_precedence > precedence:
            operator = self.next
            self.position += 1
            right_precedence = operator.infix_precedence
            if operator.value == "^":
                right_precedence -= 1  # so that a^b^c is a^(b^c)
            right = self.expression(right_precedence, depth + 1)
            left = Node("operator", operator.value, self.text_since(start), (left, right))
        return left

    def operand(self, depth: int) -> Node:
        """Read a constant, a column, a call, an expression in brackets, or a prefix operator with its operand."""
        if self.accept("("):
            inner = self.expression(precedence=0, depth=depth + 1)
            self.expect(")")
            return inner
        token = self.next
        if token.kind == "end" or (token.kind == "symbol" and token.value not in _PREFIX_PRECEDENCE):
            raise self.unexpected()
        self.position += 1
        if token.kind == "symbol":
            inner = self.expression(_PREFIX_PRECEDENCE[token.value], depth + 1)
            return Node("operator", token.value, self.text_since(token.start), (inner,))
        if token.kind == "number":
            return Node("constant", float(token.value), self.text_since(token.start))
        if token.kind == "text":
            return Node("constant", token.value[1:-1], self.text_since(token.start))
        if token.kind == "name":
            if self.accept("("):
                return self.call(token, depth)
            if token.value in _BOOLEANS:
                return Node("constant", _BOOLEANS[token.value], token.value)
            if token.value == ".":
                raise PlanError("'.' for all other columns is not supported. Name each column.")
            if ".__" in token.value:
                raise PlanError(f"'{token.value}' reaches for an attribute. If it is a column, put it in backticks.")
        return Node("column", token.value, self.text_since(token.start))

    def call(self, function: _Token, depth: int) -> Node:
        """Read the arguments of a call whose name and opening bracket have been read."""
        arguments: list[Node] = []
        keywords: list[str | None] = []
        while not self.accept(")"):
            if arguments:
                self.expect(",")
            keyword = None
            if self.next.kind == "name" and self.tokens[self.position + 1].is_symbol("="):
                keyword = self.next.value
                self.position += 2
            keywords.append(keyword)
            arguments.append(self.expression(precedence=0, depth=depth + 1))
        return Node("call", function.value, self.text_since(function.start), tuple(arguments), tuple(keywords))
