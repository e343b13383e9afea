"""The keys of a draft, each with its comment, and how they are written as lines of YAML."""

import json
import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from dcee_pipeline.drafting.columns import SampledColumn
from dcee_pipeline.drafting.questions import Question
from dcee_pipeline.errors import listing
from dcee_pipeline.study.study_file import CONFIRM, FILL_IN

_SECONDS_IN_UNIT = {"d": 86_400, "h": 3_600, "m": 60}
_NEEDS_NO_QUOTES = r"[A-Za-z_][\w./*-]*|\d+[smhd]"  # a name, a path or a duration


class Line(NamedTuple):
    """The value of one key, and the comment that follows it. A question that is still open marks it CONFIRM."""

    value: Any
    comment: str = ""
    question: Question | None = None


DraftKeys = dict[str, Line]  # in the order in which they are written


class Block(DraftKeys):
    """Keys that are written one to a line, below the key whose value they are."""


def value_of(keys: DraftKeys, key: str, default: Any = None) -> Any:
    """Return a key's value, or the default if the key is absent."""
    return keys[key].value if key in keys else default


def without_keys(keys: DraftKeys, unwanted: Collection[str]) -> DraftKeys:
    """Return the keys but for the unwanted ones."""
    return {key: line for key, line in keys.items() if key not in unwanted}


def with_computed(keys: DraftKeys, columns: dict[str, str]) -> DraftKeys:
    """Return the keys with these computed columns added, after any that they already compute."""
    if not columns:
        return keys
    return keys | {"columns": Line(value_of(keys, "columns", {}) | columns)}


def guess(candidates: list[SampledColumn], meaning: str) -> Line:
    """Return an unmarked line that names the first candidate and mentions the next, or FILL_IN if there are none."""
    if not candidates:
        return Line(FILL_IN, f"a column: {meaning}")
    others = [column.name for column in candidates[1:]]
    return Line(candidates[0].name, f"{meaning}; or {listing(others, 3)}" if others else meaning)


def answer_line(question: Question, comment: str = "") -> Line:
    """Return a line whose value is the question's best answer."""
    return Line(question.best, comment, question)


def _comment_of(line: Line) -> str:
    """Return the line's comment, after any open question and its candidates."""
    question = line.question
    if question is None or not question.is_open:
        return line.comment
    parts = [question.text] if line.value == FILL_IN else [f"{CONFIRM}: {question.text}"]
    if len(question.candidates) > 1:
        parts.append(f"Candidates: {listing([candidate.name for candidate in question.candidates], 6)}.")
    if line.comment:
        parts.append(f"({line.comment})")
    return " ".join(parts)


def as_duration(seconds: float) -> str:
    """Return a duration as the study file writes it, in the largest unit that divides it."""
    whole_seconds = int(seconds)
    for unit, size in _SECONDS_IN_UNIT.items():
        if whole_seconds and whole_seconds % size == 0:
            return f"{whole_seconds // size}{unit}"
    return f"{whole_seconds}s"


def key_lines(keys: DraftKeys, indent: int) -> list[str]:
    """Return a line of YAML for each key, indented by this many spaces."""
    lines = []
    for key, line in keys.items():
        is_block = isinstance(line.value, Block)
        text = f"{' ' * indent}{as_yaml(key)}:" + ("" if is_block else f" {as_yaml(line.value)}")
        comment = one_line(_comment_of(line))
        lines.append(f"{text}  # {comment}" if comment else text)
        if is_block:
            lines += key_lines(line.value, indent + 2)
    return lines


def open_questions(keys: DraftKeys) -> Iterator[Question]:
    """Yield the questions that nothing has settled, in the order of their lines."""
    for line in keys.values():
        if line.question and line.question.is_open:
            yield line.question
        if isinstance(line.value, Block):
            yield from open_questions(line.value)


def as_yaml(value: Any) -> str:
    """Return a value as YAML on one line, with quotes only where they are needed."""
    if isinstance(value, dict):
        pairs = [f"{as_yaml(key)}: {as_yaml(inner)}" for key, inner in value.items()]
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_yaml, value)) + "]"
    if not isinstance(value, str):
        return json.dumps(value)
    if re.fullmatch(_NEEDS_NO_QUOTES, value) and value.lower() not in ("true", "false", "null"):
        return value
    if "'" not in value and value.isprintable():
        return f"'{value}'"
    return json.dumps(value, ensure_ascii=False)


def one_line(text: str) -> str:
    """Return text that is safe in a comment, with one space for each run of line ends and control characters."""
    printable = "".join(character if character.isprintable() else " " for character in text)
    return " ".join(printable.split())
