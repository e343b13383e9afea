"""YAML read as a study file's author means it, within limits on its size."""

import re
from typing import Any

import yaml

from dcee_pipeline.errors import PlanError

MAX_BYTES = 1_000_000
MAX_DEPTH = 20
MAX_VALUES = 100_000

Place = tuple[str, ...]  # the keys that lead to a value
_MERGE_TAG = "tag:yaml.org,2002:merge"
_LINE_BREAK = r"\r\n|[\r\n\x85\u2028\u2029]"
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def parse_yaml(text: str, file: str) -> tuple[Any, dict[Place, int]]:
    """Return the document's values, and the line of each key in it. `file` is its name, for errors."""
    try:
        _refuse_deep_nesting(text, file)
        root = yaml.compose(text, _LOADER)
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text, file) from None
    except yaml.YAMLError as error:
        raise PlanError(f"{file}: this is not valid YAML ({str(error).splitlines()[0]}).") from None
    if root is None:
        return None, {}
    builder = _Builder(file)
    values = builder.build(root, place=())
    return values, builder.lines


def comments_in(text: str) -> dict[int, str]:
    """Return the comment on each line of a valid document that has one. A # within a value starts none."""
    lines = re.split(_LINE_BREAK, text)
    for token in yaml.scan(text, _LOADER):
        if not isinstance(token, yaml.ScalarToken):
            continue
        start = token.start_mark
        end = token.end_mark
        # A block of text starts with | or >, and the rest of that line can only be a comment.
        first_line = start.line + 1 if token.style in ("|", ">") else start.line
        for number in range(first_line, min(end.line + 1, len(lines))):
            line = lines[number]
            stop = end.column if number == end.line else len(line)
            lines[number] = line[:stop].replace("#", " ") + line[stop:]
    return {number: line.partition("#")[2].strip() for number, line in enumerate(lines, 1) if "#" in line}


def _syntax_error(error: yaml.MarkedYAMLError, text: str, file: str) -> PlanError:
    if "nesting depth" in str(error.problem):  # the parser looks ahead, and can meet its own limit first
        return _too_deep(file)
    no_break_space = re.search(r"^ *([\w.]+:)?\xa0", text, re.MULTILINE)
    if no_break_space:
        number = text.count("\n", 0, no_break_space.start()) + 1
        return PlanError(f"{file}, line {number}: YAML needs a plain space here, not a no-break one.")
    line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
    return PlanError(
        f"{file}{line}: this is not valid YAML ({error.problem}). Indent with spaces, not tabs, "
        "and put quotes around a value that has a colon or starts with *, % or a quote."
    )


def _refuse_deep_nesting(text: str, file: str) -> None:
    # Composing a document recurses, so its depth is first measured on the stream of events.
    depth = 0
    for event in yaml.parse(text, _LOADER):
        if isinstance(event, yaml.CollectionStartEvent):
            depth += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            depth -= 1
        if depth > MAX_DEPTH:
            raise _too_deep(file)


def _too_deep(file: str) -> PlanError:
    return PlanError(f"{file}: the file is nested deeper than the limit of {MAX_DEPTH} levels.")


class _Builder:
    """Turns YAML's nodes into values, and notes the line of each key.

    The library's own builder follows YAML 1.1. It would read the id 007 as 7 and the column `on` as true, and it would
    hide repeated keys.
    """

    def __init__(self, file: str) -> None:
        self.file = file
        self.lines: dict[Place, int] = {}
        self.value_count = 0

    def build(self, node: yaml.Node, place: Place, depth: int = 0) -> Any:
        self.value_count += 1
        if self.value_count > MAX_VALUES or depth > MAX_DEPTH:
            limits = f"{MAX_VALUES:,} values or {MAX_DEPTH} levels"
            raise PlanError(f"{self.file}: with its aliases expanded, the file is past the limit of {limits}.")
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, place, depth + 1) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, place, depth + 1)
        is_quoted = isinstance(node, yaml.ScalarNode) and node.style
        return node.value if is_quoted else _plain_scalar(node.value)

    def _mapping(self, node: yaml.MappingNode, place: Place, depth: int) -> dict[str, Any]:
        """Build a mapping. Its own keys overrule those that `<<` merges in, and earlier merges overrule later ones."""
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, value in node.value:
            where = f"{self.file}, line {key.start_mark.line + 1}"
            if not isinstance(key, yaml.ScalarNode):
                raise PlanError(f"{where}: a key must be a plain name.")
            if key.tag == _MERGE_TAG:
                parts = value.value if isinstance(value, yaml.SequenceNode) else [value]
                for part in parts:
                    if not isinstance(part, yaml.MappingNode):
                        raise PlanError(f"{where}: '<<' needs a mapping to merge.")
                    merged = self.build(part, place, depth) | merged
            elif key.value in own:
                raise PlanError(f"{where}: the key '{key.value}' appears twice. Remove or rename one.")
            else:
                self.lines[(*place, key.value)] = key.start_mark.line + 1
                own[key.value] = self.build(value, (*place, key.value), depth)
        return merged | own


def _plain_scalar(text: str) -> Any:
    """Return unquoted text as null, a truth value or a number, if it plainly is one."""
    words = {"": None, "~": None, "null": None, "true": True, "false": False}
    if text.lower() in words:
        return words[text.lower()]
    if re.fullmatch(r"[-+]?(0|[1-9][0-9]{0,17})", text):
        return int(text)
    if re.fullmatch(r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eE]))([eE][-+]?[0-9]+)?", text):
        return float(text)
    return text
