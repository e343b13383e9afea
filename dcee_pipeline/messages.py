"""A message for the user that knows what it names, so that nothing has to search its text.

The report shows labels in place of the names of analyses and outcomes, and erasure removes what names a participant.
Dagster shows what is left without anyone's id or value. All three read a message's typed pieces.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from string import Formatter
from typing import Any, Literal

# A "quote" is text that we did not write, such as a library's error. It may name anyone or anything.
# A "value" is a number, time or word from the rows of the participants that the message names.
PieceKind = Literal["words", "analysis", "outcome", "column", "file", "participant", "quote", "value"]

# The fields of a template that hold one name, and those that hold a list of names.
_KIND_OF_FIELD: dict[str, PieceKind] = {
    "analysis": "analysis",
    "outcome": "outcome",
    "column": "column",
    "file": "file",
    "participant": "participant",
    "quote": "quote",
    "value": "value",
}
_KIND_OF_LIST_FIELD: dict[str, PieceKind] = {"columns": "column", "files": "file", "participants": "participant"}
# What stands for a piece of each kind that is withheld.
_WITHHELD_AS: dict[PieceKind, str] = {"participant": "id", "file": "file", "quote": "value", "value": "value"}

REMOVED = "This named a participant who has been erased."


@dataclass(frozen=True)
class MessagePiece:
    """A stretch of a message's text, and what it is the name of."""

    text: str
    kind: PieceKind = "words"


@dataclass(frozen=True, init=False)
class Message:
    """A template of `str.format`, filled with fields whose keywords say what they are.

    `analysis`, `outcome`, `column`, `file` and `participant` each take one name. `columns`, `files` and `participants`
    take many, and show the first five. `quote` takes text that we did not write, and `value` takes what a participant's
    rows hold. Any other field is plain words, or another message. `about` lists the participants whose values are shown
    without their ids.

    The template must be a literal, since users' text may hold braces.

    >>> str(Message("'{outcome}' is missing for {count:,}: {participants}.", outcome="y", count=2, participants="ab"))
    "'y' is missing for 2: a, b."
    """

    pieces: tuple[MessagePiece, ...]
    about: tuple[str, ...]

    def __init__(self, template: str = "", /, *, about: Iterable[object] = (), **fields: Any) -> None:
        pieces = []
        owners = [str(participant) for participant in about if participant is not None]
        for words, field, format_spec, conversion in Formatter().parse(template):
            pieces.append(MessagePiece(words))
            if field is not None:
                filled = _filled_field(field, fields[field], format_spec or "", conversion)
                pieces.extend(filled.pieces)
                owners.extend(filled.about)
        object.__setattr__(self, "pieces", _merged(pieces))
        object.__setattr__(self, "about", tuple(sorted(set(owners))))

    @classmethod
    def of(cls, text: "Text") -> "Message":
        """Return a message as it is, and plain text as a message that names nothing."""
        return text if isinstance(text, Message) else cls.from_pieces([MessagePiece(text)])

    @classmethod
    def from_pieces(cls, pieces: Iterable[MessagePiece], about: Iterable[str] = ()) -> "Message":
        """Return the message that these pieces make."""
        message = cls(about=about)
        object.__setattr__(message, "pieces", _merged(pieces))
        return message

    @classmethod
    def join(cls, separator: str, texts: Iterable["Text"]) -> "Message":
        """Return the texts as one message, as `str.join` would."""
        pieces: list[MessagePiece] = []
        owners: list[str] = []
        for position, text in enumerate(texts):
            message = cls.of(text)
            if position:
                pieces.append(MessagePiece(separator))
            pieces.extend(message.pieces)
            owners.extend(message.about)
        return cls.from_pieces(pieces, owners)

    @classmethod
    def listing(cls, items: Iterable[object], most: int = 5, kind: PieceKind = "words") -> "Message":
        """Return the first few items, and how many more there are. An item that is not a message is of this `kind`."""
        every_item = list(items)
        shown = cls.join(", ", (_as_kind(item, kind) for item in every_item[:most]))
        if len(every_item) <= most:
            return shown
        return shown + f" and {len(every_item) - most:,} more"

    @classmethod
    def value(cls, text: str) -> "Message":
        """Return text that tells what a participant's rows hold."""
        return _as_kind(text, "value")

    @classmethod
    def removed(cls, others: Iterable[str] = ()) -> "Message":
        """Return the notice that stands for a message about an erased participant. It names the `others` in it.

        The whole text goes, since the words around an id may give that person's times and values.
        """
        others = list(others)
        if not others:
            return cls.of(REMOVED)
        return REMOVED + cls(" It also concerns {participants}.", participants=others, about=others)

    def __str__(self) -> str:
        return "".join(piece.text for piece in self.pieces)

    def __bool__(self) -> bool:
        return bool(self.pieces)

    def __add__(self, other: "Text") -> "Message":
        return Message.join("", [self, other])

    def __radd__(self, other: str) -> "Message":
        return Message.join("", [other, self])

    def names(self, *kinds: PieceKind) -> list[str]:
        """Return the distinct names of these kinds that the message shows, in order."""
        return list(dict.fromkeys(piece.text for piece in self.pieces if piece.kind in kinds))

    @property
    def participants(self) -> list[str]:
        """The ids of those whose ids or values the message shows, sorted."""
        return sorted({*self.names("participant"), *self.about})

    def anonymous(self, private_files: Collection[str] = ()) -> str:
        """Return the text with a stand-in for each id, value and quote, and for each of the `private_files`.

        >>> Message("{file} has {value} for {participants}.", file="log.csv", value=9, participants="ab").anonymous()
        'log.csv has [value] for [2 ids].'
        """
        parts = []
        position = 0
        while position < len(self.pieces):
            piece = self.pieces[position]
            count = self._withheld_in_a_row(position, private_files)
            if count == 0:
                parts.append(piece.text)
                position += 1
            else:
                noun = _WITHHELD_AS[piece.kind]
                parts.append(f"[{noun}]" if count == 1 else f"[{count} {noun}s]")
                position += 2 * count - 1  # the withheld pieces, and the commas between them
        return "".join(parts)

    def _withheld_in_a_row(self, start: int, private_files: Collection[str]) -> int:
        """Count the withheld pieces of one kind that are listed from this position on, with commas between them."""
        kind = self.pieces[start].kind
        count = 0
        for position in range(start, len(self.pieces), 2):
            piece = self.pieces[position]
            is_withheld = piece.text in private_files if kind == "file" else kind in _WITHHELD_AS
            is_listed = position == start or self.pieces[position - 1] == MessagePiece(", ")
            if not (piece.kind == kind and is_withheld and is_listed):
                break
            count += 1
        return count

    def with_labels(self, labels: Mapping[str, str]) -> "Message":
        """Return it with “label” for each quoted 'name' of an analysis or outcome.

        A column keeps the name that must be mended, and so does an unquoted name, which is a key of the study file.
        """
        pieces = [MessagePiece(""), *self.pieces, MessagePiece("")]
        for position in range(1, len(pieces) - 1):
            before, piece, after = pieces[position - 1 : position + 2]
            is_quoted = before.text.endswith("'") and after.text.startswith("'")
            if piece.kind in ("analysis", "outcome") and piece.text in labels and is_quoted:
                pieces[position - 1] = MessagePiece(before.text[:-1], before.kind)
                pieces[position] = MessagePiece(f"“{labels[piece.text]}”")
                pieces[position + 1] = MessagePiece(after.text[1:], after.kind)
        return Message.from_pieces(pieces, self.about)

    def with_file_names(self, short_names: Mapping[str, str]) -> "Message":
        """Return it with each file's path replaced by the short name that `short_names` gives it, if any."""
        pieces = [
            MessagePiece(short_names.get(piece.text, piece.text), "file") if piece.kind == "file" else piece
            for piece in self.pieces
        ]
        return Message.from_pieces(pieces, self.about)


Text = str | Message  # plain text does for a message that names nothing


def _filled_field(field: str, value: Any, format_spec: str, conversion: str | None) -> Message:
    """Return what stands for one field of a template."""
    if isinstance(value, Message):
        return value
    if field in _KIND_OF_LIST_FIELD:
        return Message.listing(value, kind=_KIND_OF_LIST_FIELD[field])
    text = format(Formatter().convert_field(value, conversion), format_spec)
    return _as_kind(text, _KIND_OF_FIELD.get(field, "words"))


def _as_kind(value: object, kind: PieceKind) -> Message:
    return value if isinstance(value, Message) else Message.from_pieces([MessagePiece(str(value), kind)])


def _merged(pieces: Iterable[MessagePiece]) -> tuple[MessagePiece, ...]:
    """Join neighbouring words and drop empty pieces, so that equal messages compare equal however they were made."""
    merged: list[MessagePiece] = []
    for piece in pieces:
        if merged and merged[-1].kind == piece.kind == "words":
            merged[-1] = MessagePiece(merged[-1].text + piece.text)
        elif piece.text:
            merged.append(piece)
    return tuple(merged)
