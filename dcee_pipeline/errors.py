"""The faults a user can mend. The command line prints these without a traceback."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

from dcee_pipeline.messages import Message, Text

_PACKAGE = str(Path(__file__).parent)


class _WithMessage(Exception):
    """An error or warning that keeps its typed message. Its `args` hold plain text, as any exception's do."""

    def __init__(self, message: Text = "", *details: object) -> None:
        super().__init__(str(message), *details)
        self.message = message if isinstance(message, Message) else Message.of(str(message))

    def add_lines(self, lines: Iterable[Text]) -> None:
        """Add lines to the end of the message."""
        self.message = Message.join("\n", [self.message, *lines])
        self.args = (str(self.message), *self.args[1:])


class DceeError(_WithMessage):
    """Base of every error that names a fault in the user's plan, data or store."""


class PlanError(DceeError, ValueError):
    """The study file, a formula or an option is wrong."""


class DataError(DceeError, ValueError):
    """The data cannot be read, or cannot support what the plan asks."""


class TooFewParticipantsError(DataError):
    """The analysis needs more participants. In a running trial this means waiting, not failing."""


class LogsTooShortError(TooFewParticipantsError):
    """The analysis needs longer logs, which more participants cannot give."""


class CollinearError(DataError):
    """A moderator's effect cannot be told from the others'. In a young trial more data may cure it."""


class StoreError(DceeError):
    """The result store cannot be read or written."""


class DceeWarning(_WithMessage, UserWarning):
    """A result stands, but the analyst should know something about it."""

    is_of_estimate = False  # whether it is about an estimate's precision, and so is void if the fit gives none


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known name, or else lists the known names."""
    by_folded_name = {option.casefold(): option for option in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded_name, n=1)
    if nearest:
        return f"Did you mean '{by_folded_name[nearest[0]]}'?"
    if not by_folded_name:
        return "None is defined."
    return f"Choose from: {listing(by_folded_name.values(), most=12)}."


def listing(items: Iterable[object], most: int = 5) -> str:
    """Return the first few items, and how many more there are, as plain text."""
    return str(Message.listing(items, most))


def counted(number: int, noun: str) -> str:
    """Return a number with its noun, in the plural unless it is 1."""
    ending = "" if number == 1 else "s"
    return f"{number:,} {noun}{ending}"


def raise_if_any(problems: Iterable[Text], most: int = 20) -> None:
    """Stop with every distinct problem at once, one a line."""
    distinct = list(dict.fromkeys(problems))
    if not distinct:
        return
    lines = distinct[:most]
    if len(distinct) > most:
        lines.append(f"There are {len(distinct) - most:,} more problems.")
    raise DataError(Message.join("\n", lines))


def warn(message: Text, *, of_estimate: bool = False) -> None:
    """Issue a DceeWarning that points at the caller's line, not at ours."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warning = DceeWarning(message)
    warning.is_of_estimate = of_estimate
    warnings.warn(warning, stacklevel=level)
