"""What only estimation raises, and how it warns."""

import sys
import warnings
from pathlib import Path

from dcee_pipeline.errors import DataError, DceeWarning

_PACKAGE = str(Path(__file__).parent)


class CollinearError(DataError):
    """A moderator's effect cannot be told from the others'. In a young trial more data may cure it."""


def warn(message: str) -> None:
    """Issue a DceeWarning that points at the caller's line, not at ours."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DceeWarning, stacklevel=level)
