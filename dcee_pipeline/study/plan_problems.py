"""Faults in a plan, in plain words and each with its place."""

from collections.abc import Iterator
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError

from dcee_pipeline.errors import PlanError, suggestion
from dcee_pipeline.messages import Text

Problem = tuple[str, Text]  # the place in the study file, and what is wrong there
Model = TypeVar("Model", bound=BaseModel)


def validated(model: type[Model], values: dict[str, Any]) -> Model:
    """Return a part of a plan that comes from elsewhere than a study file, or raise a PlanError with its faults."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        lines = [f"{key}: {fault}" for key, fault in validation_problems(error, model)]
        raise PlanError("\n".join(lines)) from None


def validation_problems(error: ValidationError, root: type[BaseModel]) -> list[Problem]:
    """Return pydantic's errors in plain words. Values are not echoed, since one could be a misplaced password."""
    problems: dict[str, str] = {}
    for detail in error.errors():
        keys, model = _follow_location(root, detail["loc"])
        if detail["type"] == "extra_forbidden":
            message = f"There is no key '{keys[-1]}'. {suggestion(keys[-1], model.model_fields)}"
        elif detail["type"] == "missing" and isinstance(detail["loc"][-1], str):
            message = f"The key '{keys[-1]}' is required."
        elif detail["type"] in ("model_type", "dict_type"):
            message = "This should be a mapping of keys to values."
        elif detail["type"] in ("missing", "tuple_type", "too_long") and keys[-1] in ("days", "decisions"):
            message = "Write a range as [first, last]."
        else:
            end_mark = "?" if detail["msg"].endswith("?") else "."
            message = detail["msg"].removeprefix("Value error, ").rstrip(".?") + end_mark
        problems.setdefault(".".join(keys), message)
    return list(problems.items())


def _follow_location(root: type[BaseModel], location: tuple[int | str, ...]) -> tuple[list[str], type[BaseModel]]:
    """Return the study file's keys along an error's location, and the model that holds the last of them."""
    keys: list[str] = []
    holder = root
    annotation: Any = root
    for step in location:
        models = {model.__name__: model for model in _models_in(annotation)}
        if get_origin(annotation) is dict:
            keys.append(str(step))
            annotation = get_args(annotation)[1]
        elif len(models) > 1 and step in models:
            # pydantic names the form that it chose from a union. That is no key of the study file.
            annotation = models[str(step)]
        elif models:
            keys.append(str(step))
            holder = next(iter(models.values()))
            field = holder.model_fields.get(str(step))
            annotation = field.annotation if field else None
    return keys, holder


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """Yield the models that a type annotation mentions, at any depth."""
    if get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for part in get_args(annotation):
        yield from _models_in(part)
