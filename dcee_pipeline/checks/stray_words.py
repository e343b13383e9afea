"""One word makes a column of numbers text, and the error that follows may be far from that word's row."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from dcee_pipeline.errors import DceeError
from dcee_pipeline.messages import Message
from dcee_pipeline.study.late_columns import ingredients
from dcee_pipeline.study.plan import Study

_NOTE = "'{column}' is text only because of {word}. Mend that, or list it under the source's 'missing_values'."


@contextmanager
def naming_stray_words(study: Study, strays: Mapping[str, Message]) -> Iterator[None]:
    """Add the word and its place to any error about such a column, or about what is computed from one."""
    try:
        yield
    except DceeError as error:
        named = [name for name in (*strays, *study.computed_columns) if _is_about(error.message, name)]
        inputs = ingredients(study, tuple(named))
        error.add_lines(Message(_NOTE, column=column, word=word) for column, word in strays.items() if column in inputs)
        raise


def _is_about(message: Message, column: str) -> bool:
    """Return whether a message names the column, or quotes it in a user's expression or a library's error."""
    if column in message.names("column", "outcome"):
        return True
    return any(re.search(rf"(?<!\w){re.escape(column)}(?!\w)", quote) for quote in message.names("quote"))
