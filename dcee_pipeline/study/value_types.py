"""The kinds of value that a study file holds."""

import hashlib
import re
from datetime import timedelta
from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    GetPydanticSchema,
    StringConstraints,
    Tag,
    WithJsonSchema,
)

from dcee_pipeline.errors import listing

MAX_DAYS = 20_000
_DURATION = r"^\s*(\d+(?:\.\d+)?)\s*(s|m|h|d)\s*$"
_SECONDS = {"s": 1, "m": 60, "h": 3_600, "d": 86_400}


class HiddenKeyError(RuntimeError):
    """A step read a key that its cache key lacks. Not an AttributeError, which `getattr` with a default would hide."""


class Section(BaseModel):
    """A part of the study file. An unknown key is an error."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, coerce_numbers_to_str=True, use_attribute_docstrings=True, defer_build=True
    )

    def only(self, *keys: str, **parts: Any) -> Self:
        """Return a copy that holds just these keys, and `parts` in place of others. To read any other is an error.

        A cached step is given such a copy, so that its key covers all that it can read.
        """
        part = self.model_copy(update=parts)
        for key in vars(self).keys() - {*keys, *parts}:
            del vars(part)[key]
        return part

    def without(self, *keys: str) -> Self:
        """Return a copy in which reading any of these keys is an error."""
        return self.only(*(key for key in vars(self) if key not in keys))

    # A type checker that saw this method would accept any misspelt key.
    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in type(self).model_fields:
                raise HiddenKeyError(f"This step was not given the key '{name}' of {type(self).__name__}.")
            return super().__getattr__(name)


def told_apart_by_key(**forms: type[Section]) -> GetPydanticSchema:
    """Validate a mapping as the one form whose key it has, so that errors speak of that form alone."""

    def form_of(value: Any) -> str | None:
        keys = value if isinstance(value, dict) else getattr(type(value), "model_fields", {})
        for key, form in forms.items():
            if key in keys:
                return form.__name__
        return None

    message = f"This needs one of the keys {listing(forms)}."
    tagged = reduce(or_, (Annotated[form, Tag(form.__name__)] for form in dict.fromkeys(forms.values())))
    discriminator = Discriminator(form_of, custom_error_type="form", custom_error_message=message)
    union = Annotated[tagged, discriminator]  # type: ignore[valid-type]
    return GetPydanticSchema(lambda _, handler: handler.generate_schema(union))


def _parse_duration(value: Any) -> timedelta:
    if isinstance(value, timedelta):
        return value
    if str(value) == "0":
        return timedelta(0)
    match = re.match(_DURATION, str(value))
    if match is None:
        raise ValueError(f"'{value}' is not a duration. Write a number and a unit, such as 30s, 5m, 24h or 2d.")
    seconds = float(match[1]) * _SECONDS[match[2]]
    if seconds > MAX_DAYS * _SECONDS["d"]:
        raise ValueError(f"'{value}' is longer than the limit of {MAX_DAYS:,} days.")
    return timedelta(seconds=seconds)


def _parse_window(value: Any) -> timedelta:
    length = _parse_duration(value)
    if not length:
        raise ValueError("This must be longer than 0.")
    return length


def _require_range(ends: tuple[int, int]) -> tuple[int, int]:
    first, last = ends
    count_from_same_end = (first > 0) == (last > 0)
    if 0 in ends or (count_from_same_end and first > last):
        raise ValueError(
            f"{list(ends)} is not a range. Write [first, last], counted from 1, or from -1 for the last; "
            "both ends are included."
        )
    return ends


def _require_days_in_limit(ends: tuple[int, int]) -> tuple[int, int]:
    furthest = max(ends, key=abs)
    if abs(furthest) > MAX_DAYS:
        raise ValueError(f"Day {furthest:,} is past the limit of {MAX_DAYS:,} days.")
    return ends


def _as_list(value: Any) -> Any:
    if value is None:
        return ()
    return value if isinstance(value, list | tuple) else (value,)


def microseconds(length: timedelta) -> int:
    return length // timedelta(microseconds=1)


def slug(name: str) -> str:
    """Return a form of the name that is safe in file names and asset keys, and differs for different names."""
    if re.fullmatch(r"[A-Za-z0-9_]{1,80}", name):
        return name
    readable = re.sub(r"[^A-Za-z0-9_]+", "_", name)[:60]
    fingerprint = hashlib.sha256(name.encode()).hexdigest()[:6]
    return f"{readable}_{fingerprint}"


_DURATION_SCHEMA = {"anyOf": [{"type": "string", "pattern": _DURATION}, {"const": 0}]}
Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
Names = Annotated[
    tuple[Name, ...],
    BeforeValidator(_as_list),
    WithJsonSchema({"anyOf": [{"type": "string"}, {"type": "array", "items": {"type": "string"}}]}),
]
Duration = Annotated[timedelta, BeforeValidator(_parse_duration), WithJsonSchema(_DURATION_SCHEMA)]
Window = Annotated[timedelta, BeforeValidator(_parse_window), WithJsonSchema(_DURATION_SCHEMA)]
WindowOrAll = Annotated[
    timedelta | Literal["all"],
    BeforeValidator(lambda value: value if value == "all" else _parse_window(value)),
    WithJsonSchema({"anyOf": [_DURATION_SCHEMA, {"const": "all"}]}),
]
Range = Annotated[tuple[int, int], AfterValidator(_require_range)]
DayRange = Annotated[Range, AfterValidator(_require_days_in_limit)]
Aggregate = Literal["sum", "mean", "min", "max", "count", "last"]


def counts_from_end(*sections: Section) -> bool:
    """Return whether a range of days or of decision points, in any of these, has a negative end."""
    for section in sections:
        for key in ("days", "decisions"):
            ends = getattr(section, key, None)  # some forms of outcome have only one of the keys, or neither
            if ends and min(ends) < 0:
                return True
    return False
