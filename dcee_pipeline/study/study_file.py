"""Reads a study file and reports every fault in it, each with its line."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from dcee_pipeline.errors import DataError, DceeError, PlanError
from dcee_pipeline.messages import Message, Text
from dcee_pipeline.study.consistency import plan_problems
from dcee_pipeline.study.demo_clock import demo_time
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.plan_problems import Problem, validation_problems
from dcee_pipeline.study.yaml_text import MAX_BYTES, Place, comments_in, parse_yaml
from dcee_pipeline.text_encoding import decode

MOST_PROBLEMS = 30
FILL_IN = "FILL_IN"  # what `dcee init` writes where it cannot guess
CONFIRM = "CONFIRM"  # starts its comment on a value that nothing has settled


@dataclass(frozen=True)
class Document:
    """A study file as it was written."""

    path: Path
    text: str
    written: dict[str, Any]  # the YAML's values, before any is validated
    lines: dict[Place, int]  # the line of each key

    def checked(self) -> "StudyFile":
        """Return the document with its plan, or raise a StudyFileError that lists every fault."""
        unfilled = [".".join(place) for place in self.lines if self._value_at(place) == FILL_IN]
        problems: list[Problem] = [(place, f"Replace {FILL_IN}, as the comment there explains.") for place in unfilled]
        try:
            study = Study.model_validate(self.written)
            problems = problems or plan_problems(study)
        except ValidationError as error:
            problems += [problem for problem in validation_problems(error, Study) if problem[0] not in unfilled]
        if problems:
            raise StudyFileError(self, problems)
        return StudyFile(self.path, self.text, self.written, self.lines, study, demo_time(study, self.path.parent))

    @property
    def unconfirmed(self) -> list[Place]:
        """The keys whose comment starts with CONFIRM. A comment on a line with no key is of the key before it."""
        if CONFIRM not in self.text:
            return []
        key_of_line: dict[int, Place] = {}
        for place, line in self.lines.items():
            key_of_line.setdefault(line, place)
        marked = []
        for line, comment in comments_in(self.text).items():
            earlier_lines = [key_line for key_line in key_of_line if key_line <= line]
            if earlier_lines and re.match(rf"{CONFIRM}\b", comment):
                marked.append(key_of_line[max(earlier_lines)])
        return list(dict.fromkeys(marked))

    def _value_at(self, place: Place) -> Any:
        value: Any = self.written
        for key in place:
            value = value.get(key) if isinstance(value, dict) else None
        return value


@dataclass(frozen=True)
class StudyFile(Document):
    """A study file that holds a valid plan."""

    study: Study
    demo_time: datetime | None = None  # stands for the present, in the simulated trial of `dcee demo` alone

    @property
    def folder(self) -> Path:
        return self.path.parent


class StudyFileError(PlanError):
    """The faults of a study file, each with its line and key."""

    def __init__(self, document: Document, problems: list[Problem]) -> None:
        self.document = Document(document.path, document.text, document.written, document.lines)
        self.problems = [(place, str(fault)) for place, fault in problems]
        line_of = {".".join(place): line for place, line in document.lines.items()}
        messages: list[Text] = []
        for place, fault in dict.fromkeys(problems):
            # A key that is missing has no line, so it takes that of the section that should hold it.
            nearest = place
            while nearest and nearest not in line_of:
                nearest = nearest.rpartition(".")[0]
            line = f", line {line_of[nearest]}" if nearest else ""
            key = f" ({place})" if place else ""
            messages.append(f"{document.path.name}{line}{key}: " + fault)
        shown = messages[:MOST_PROBLEMS]
        if len(messages) > MOST_PROBLEMS:
            shown.append(f"There are {len(messages) - MOST_PROBLEMS} more.")
        super().__init__(Message.join("\n", shown))


def load_study(path: Path | str) -> StudyFile:
    """Read and validate a study file. No data are read.

    It raises a PlanError that lists every fault, each with its line.
    """
    path = Path(path).absolute()
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise PlanError(f"Cannot read the study file {path}: {error.strerror}. `dcee init` writes one.") from None
    if len(content) > MAX_BYTES:
        raise PlanError(f"{path.name} is larger than the limit of {MAX_BYTES:,} bytes. Is it a study file?")
    try:
        text = decode(content, path.name)
    except DataError as error:
        raise PlanError(str(error)) from None
    return parse_study(text, path)


def parse_study(text: str, path: Path) -> StudyFile:
    """Validate the text of a study file. Its sources' paths are taken as relative to the folder of `path`."""
    written, lines = parse_yaml(text, path.name)
    if not isinstance(written, dict):
        raise PlanError(f"{path.name} is not a study file: it has no 'sources:' key. `dcee init` writes one.")
    return Document(path, text, written, lines).checked()


def salvaged_name(path: Path) -> str:
    """Return the name in a study file that has a fault, even in its YAML, or else one made from the file's path."""
    with suppress(OSError, DceeError), path.open("rb") as file:
        text = decode(file.read(MAX_BYTES), path.name)
        name_line = re.search(r"^name *:.*", text, re.MULTILINE)
        if name_line:
            written, _ = parse_yaml(name_line[0], path.name)
            name = written["name"] if isinstance(written, dict) else None
            if isinstance(name, str | int) and str(name).strip():
                return str(name).strip()
    return f"{path.parent.name}/{path.stem}"
