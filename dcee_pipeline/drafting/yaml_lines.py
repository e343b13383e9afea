"""The keys of a draft, each with its comment, and how they are written as lines of YAML."""

import json
import re
from collections.abc import Collection
from typing import Any, NamedTuple

from dcee_pipeline.drafting.columns import SampledColumn
from dcee_pipeline.errors import listing
from dcee_pipeline.study.study_file import FILL_IN

_SECONDS_IN_UNIT = {"d": 86_400, "h": 3_600, "m": 60}
_NEEDS_NO_QUOTES = r"[A-Za-z_][\w./*-]*|\d+[smhd]"  # a name, a path or a duration


class Line(NamedTuple):
    """The value of one key, and the comment that follows it."""

    value: Any
    comment: str = ""


DraftKeys = dict[str, Line]  # in the order in which they are written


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
    """Return a line that names the first candidate and mentions the next; with none, it asks the user to fill it in."""
    if not candidates:
        return Line(FILL_IN, f"a column: {meaning}")
    return Line(candidates[0].name, f"GUESS: {meaning}{runners_up(candidates)}")


def runners_up(candidates: list[SampledColumn]) -> str:
    """Return the end of a comment that names the candidates after the first, or nothing if there are none."""
    others = [column.name for column in candidates[1:]]
    return f"; or {listing(others, 3)}" if others else ""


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
        comment = f"  # {one_line(line.comment)}" if line.comment else ""
        lines.append(f"{' ' * indent}{key}: {as_yaml(line.value)}{comment}")
    return lines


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
