"""Works out how a text file is encoded. Statistical detectors guess badly on short files, so these are fixed rules."""

import codecs
import re
from collections.abc import Iterable

from dcee_pipeline.errors import DataError
from dcee_pipeline.messages import Message

LEGACY_ENCODING = "cp1252"
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Accented Latin letters and punctuation in UTF-8, which cp1252 text practically never holds.
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2\x80[\x80-\xbf]")


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a file's first bytes show, by a byte-order mark or UTF-16's zero bytes, if any."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # In UTF-16, a Latin letter is a zero byte and another. Which comes first shows the byte order.
    even = head[0:400:2]
    odd = head[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def unmarked_encoding(blocks: Iterable[bytes], file: str) -> str:
    """Return UTF-8 if all the bytes are valid as that, or else cp1252. A file that mixes the two is an error."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    line = 1
    invalid_line = None
    has_utf8 = False
    tail = b""
    for block in blocks:
        if not has_utf8 and not block.isascii():
            has_utf8 = _UTF8_LETTER.search(tail + block) is not None
        tail = (tail + block[-2:])[-2:]  # a letter may begin in one block and end in the next
        if invalid_line is None:
            try:
                decoder.decode(block)
            except UnicodeDecodeError as error:
                invalid_line = line + error.object.count(b"\n", 0, error.start)
            line += block.count(b"\n")
    if invalid_line is None:
        return "utf-8"
    if has_utf8:
        raise DataError(
            Message(
                "{file}, line {line}: a byte here is not UTF-8, though other text in the file is. "
                "Save the file as UTF-8, or set the source's 'encoding'.",
                file=file,
                line=invalid_line,
            )
        )
    return LEGACY_ENCODING


def undecodable(file: str, encoding: str) -> DataError:
    """Return the error for a file whose bytes are not valid in this encoding."""
    return DataError(
        Message(
            "{file} is not valid {encoding} text. If it is still being copied, wait for it; "
            "otherwise save it as UTF-8, or set the source's 'encoding'.",
            file=file,
            encoding=encoding,
        )
    )


def decode(content: bytes, file: str) -> str:
    """Return a whole file's text. `file` is its name, for messages."""
    encoding = marked_encoding(content) or unmarked_encoding([content], file)
    try:
        return content.decode(encoding)
    except UnicodeError:
        raise undecodable(file, encoding) from None
