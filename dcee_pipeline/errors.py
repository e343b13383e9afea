"""The faults a user can mend. The command line prints these without a traceback."""

import difflib
from collections.abc import Iterable


class DceeError(Exception):
    """Base of every error that names a fault in the user's plan, data or store."""


class PlanError(DceeError, ValueError):
    """The study file, a formula or an option is wrong."""


class DataError(DceeError, ValueError):
    """The data cannot be read, or cannot support what the plan asks."""


class TooFewParticipantsError(DataError):
    """The analysis needs more participants. In a running trial this means waiting, not failing."""


class StoreError(DceeError):
    """The result store cannot be read or written."""


class DceeWarning(UserWarning):
    """A result stands, but the analyst should know something about it."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists the known names."""
    by_folded = {option.casefold(): option for option in known}
    if near := difflib.get_close_matches(name.casefold(), by_folded, n=1):
        return f"Did you mean '{by_folded[near[0]]}'?"
    if not by_folded:
        return "None is defined."
    return f"Choose from: {listing(by_folded.values(), most=12)}."


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest
