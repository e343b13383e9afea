"""Keeps the types of a version's messages, whose tables hold only their text.

The manifest has an outline of each message, under a hash of its text: where each name starts and ends, and its kind.
So the manifest holds no id and no value, and an outline can never be applied to another text.
"""

import hashlib
import json
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import polars as pl

from dcee_pipeline.messages import Message, MessagePiece, PieceKind, Text
from dcee_pipeline.store.version import Version

OUTLINES = "messages"  # the manifest's key
Outline = list[tuple[int, int, PieceKind]]
# The columns that hold messages, by table.
MESSAGE_COLUMNS = {"checks": ("message",), "analyses": ("message", "notes")}


def message_outlines(messages: Iterable[Text]) -> dict[str, Outline]:
    """Return what the manifest keeps of these messages."""
    return {_text_hash(str(message)): _outline(Message.of(message)) for message in messages}


def read_message(
    manifest: Mapping[str, Any], text: str, names: Collection[str] = (), files: Collection[str] = ()
) -> Message:
    """Return a stored text as the typed message that it was.

    An earlier release kept no outlines, and an erasure drops those of the texts that it rewords. Such a text is
    searched for the `files`, and for the quoted `names` of analyses and outcomes.
    """
    if has_outline(manifest, text):
        return _fill_outline(text, manifest[OUTLINES][_text_hash(text)])
    return _fill_outline(text, _search(text, names, files))


def has_outline(manifest: Mapping[str, Any], text: str) -> bool:
    """Return whether the version kept the types of this text."""
    return _text_hash(text) in manifest.get(OUTLINES, {})


def typed_messages(version: Version) -> list[Message]:
    """Return those of a version's messages whose outlines it kept."""
    tables = {name: version.table(name) for name in MESSAGE_COLUMNS}
    owners = _owners_of_faults(tables)
    return [
        read_message(version.manifest, text) + Message(about=owners.get(text, ()))
        for text in _texts(tables)
        if has_outline(version.manifest, text)
    ]


def _owners_of_faults(tables: Mapping[str, pl.DataFrame]) -> dict[str, list[str]]:
    """Return whose values each failed analysis's message shows. Only the check that repeats it lists them."""
    checks = tables["checks"].filter(check="analysis_estimated")
    if "participants" not in checks.columns:
        return {}
    faults = tables["analyses"].select("message", subject="analysis")
    both = faults.join(checks.select("subject", "participants"), on="subject").drop_nulls()
    return {text: json.loads(participants) for text, participants in both["message", "participants"].rows()}


def without_stale_outlines(manifest: dict[str, Any], tables: Mapping[str, pl.DataFrame]) -> dict[str, Any]:
    """Return the manifest with the outlines only of texts that are still in `checks` and `analyses`.

    The hash of an erased text must go too, since a short id or value in it could be found by trying each one.
    """
    if OUTLINES not in manifest:
        return manifest
    hashes = set(map(_text_hash, _texts(tables)))
    return manifest | {OUTLINES: {key: outline for key, outline in manifest[OUTLINES].items() if key in hashes}}


def _texts(tables: Mapping[str, pl.DataFrame]) -> list[str]:
    texts: list[str] = []
    for name, columns in MESSAGE_COLUMNS.items():
        for column in tables[name].select(pl.selectors.by_name(columns, require_all=False)):
            texts += column.drop_nulls().to_list()
    return texts


def _text_hash(text: str) -> str:
    return hashlib.sha256(text.encode("utf-8", "backslashreplace")).hexdigest()[:16]


def _outline(message: Message) -> Outline:
    outline: Outline = []
    start = 0
    for piece in message.pieces:
        end = start + len(piece.text)
        if piece.kind != "words":
            outline.append((start, end, piece.kind))
        start = end
    return outline


def _fill_outline(text: str, outline: Outline) -> Message:
    pieces = []
    position = 0
    for start, end, kind in outline:
        pieces.append(MessagePiece(text[position:start]))
        pieces.append(MessagePiece(text[start:end], kind))
        position = end
    pieces.append(MessagePiece(text[position:]))
    return Message.from_pieces(pieces)


def _search(text: str, names: Collection[str], files: Collection[str]) -> Outline:
    """Guess a text's outline. An analysis's name is not told from an outcome's, since both are shown alike."""
    patterns = [re.escape(file) for file in sorted(files, key=len, reverse=True)]
    patterns += [f"(?<='){re.escape(name)}(?=')" for name in names]
    if not patterns:
        return []
    matches = re.finditer("|".join(patterns), text)
    return [(match.start(), match.end(), "file" if match[0] in files else "analysis") for match in matches]
