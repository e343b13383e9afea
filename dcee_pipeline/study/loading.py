"""Reads a study file and reports every fault in it, each with its line."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError

from dcee_pipeline.encoding import decode
from dcee_pipeline.errors import DataError, PlanError, suggestion
from dcee_pipeline.study.consistency import Problem, plan_problems
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.yaml_text import MAX_BYTES, Place, parse_yaml

Model = TypeVar("Model", bound=BaseModel)
MOST_PROBLEMS = 30
FILL_IN = "FILL_IN"  # what `dcee init` writes where it cannot guess


@dataclass(frozen=True)
class StudyFile:
    """A valid plan, with the file it came from."""

    path: Path
    text: str
    study: Study
    written: dict[str, Any]
    lines: dict[Place, int]

    @property
    def folder(self) -> Path:
        return self.path.parent

    def error(self, problems: list[Problem]) -> PlanError:
        return _error(self.path.name, self.lines, problems)


def load_study(path: Path | str) -> StudyFile:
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
    written, lines = parse_yaml(text, path.name)
    if not isinstance(written, dict):
        raise PlanError(f"{path.name} is not a study file: it has no 'sources:' key. `dcee init` writes one.")
    if unfilled := [".".join(place) for place in lines if _value_at(written, place) == FILL_IN]:
        raise _error(
            path.name, lines, [(place, f"Replace {FILL_IN}, as the comment there explains.") for place in unfilled]
        )
    try:
        study = Study.model_validate(written)
    except ValidationError as error:
        raise _error(path.name, lines, _validation_problems(error, Study)) from None
    if problems := plan_problems(study):
        raise _error(path.name, lines, problems)
    return StudyFile(path, text, study, written, lines)


def validated(model: type[Model], values: dict[str, Any]) -> Model:
    """A part of a plan that comes from elsewhere than a study file."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        raise PlanError("\n".join(f"{key}: {fault}" for key, fault in _validation_problems(error, model))) from None


def _value_at(written: Any, place: Place) -> Any:
    for key in place:
        written = written.get(key) if isinstance(written, dict) else None
    return written


def _error(file: str, lines: dict[Place, int], problems: list[Problem]) -> PlanError:
    line_of = {".".join(place): line for place, line in lines.items()}
    messages = []
    for place, message in dict.fromkeys(problems):
        nearest = place
        while nearest and nearest not in line_of:
            nearest = nearest.rpartition(".")[0]
        line = f", line {line_of[nearest]}" if nearest else ""
        messages.append(f"{file}{line}{f' ({place})' if place else ''}: {message}")
    more = [f"There are {len(messages) - MOST_PROBLEMS} more."] if len(messages) > MOST_PROBLEMS else []
    return PlanError("\n".join(messages[:MOST_PROBLEMS] + more))


def _validation_problems(error: ValidationError, root: type[BaseModel]) -> list[Problem]:
    """pydantic's errors in plain words. Values are not echoed, since one could be a misplaced password."""
    problems: dict[str, str] = {}
    for detail in error.errors():
        keys, model = _follow(root, detail["loc"])
        if detail["type"] == "extra_forbidden":
            message = f"There is no key '{keys[-1]}'. {suggestion(keys[-1], model.model_fields)}"
        elif detail["type"] == "missing" and isinstance(detail["loc"][-1], str):
            message = f"The key '{keys[-1]}' is required."
        elif detail["type"] in ("model_type", "dict_type"):
            message = "This should be a mapping of keys to values."
        elif detail["type"] in ("missing", "tuple_type", "too_long") and keys[-1] in ("days", "decisions"):
            message = "Write a range as [first, last]."
        else:
            message = detail["msg"].removeprefix("Value error, ").rstrip(".?") + (
                "?" if detail["msg"][-1] == "?" else "."
            )
        problems.setdefault(".".join(keys), message)
    return list(problems.items())


def _follow(root: type[BaseModel], location: tuple[int | str, ...]) -> tuple[list[str], type[BaseModel]]:
    """The study file's keys along an error's location, and the model that holds the last of them."""
    keys: list[str] = []
    holder, annotation = root, root
    for step in location:
        models = {model.__name__: model for model in _models_in(annotation)}
        if get_origin(annotation) is dict:
            keys.append(str(step))
            annotation = get_args(annotation)[1]
        elif len(models) > 1 and step in models:
            annotation = models[str(step)]
        elif models:
            keys.append(str(step))
            holder = next(iter(models.values()))
            field = holder.model_fields.get(str(step))
            annotation = field.annotation if field else None  # type: ignore[assignment]
    return keys, holder


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for part in get_args(annotation):
        yield from _models_in(part)
