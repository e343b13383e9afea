"""Finds erased ids by their hashes, and takes them out of what users wrote: reasons and plans.

The record of an erasure holds a hash of the participant's id and of each of their devices' ids, and never an id.
"""

import hashlib
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

MOST_WORDS = 8  # in an id that is looked for in a text; a UUID has five
_WORD = r"[^\W_]+"
_PARTICIPANT_WORDS = r"(?i:\b(?:participant|subject|patient|user|device|id|exclude)s?)[ .:#]*"
_FREE_TEXT_KEYS = ("path", "label")


def id_hash(participant: str) -> str:
    """Return a hash that keeps the id from casual view, and no more: a short id is found by trying each one."""
    return hashlib.sha256(participant.encode(errors="surrogateescape")).hexdigest()


def erased_hashes(erasures: Iterable[Mapping[str, Any]]) -> frozenset[str]:
    """Return the hashes of the participants that these records of erasures are about, and of their devices."""
    hashes = set()
    for erasure in erasures:
        hashes.add(erasure["participant_sha256"])
        hashes.update(erasure.get("device_sha256", ()))
    return frozenset(hashes)


def ids_with_hashes(hashes: Collection[str], ids: Iterable[str] = (), texts: Iterable[str] = ()) -> list[str]:
    """Return the ids that have these hashes, from among `ids` and the words of `texts`."""
    if not hashes:
        return []
    candidates = set(ids)
    for text in set(texts):
        candidates.update(_runs_of_words(text))
    return sorted(candidate for candidate in candidates if id_hash(candidate) in hashes)


def text_without(ids: Iterable[str], text: str) -> str:
    """Return a user's text with a stand-in for each of these ids.

    An id that could be a count or a word is replaced only where the words beside it show that it is an id.
    """
    for erased in sorted(ids, key=len, reverse=True):
        if erased not in text:
            continue
        word = whole_word(erased)
        if is_distinctive(erased):
            patterns = [rf"(){word}"]
        else:
            patterns = [
                rf"({_PARTICIPANT_WORDS}(?:(?:\w+|\(erased \w+\))(?:, | and ))*){word}(?![.,]\d)",
                rf"(['\"]){word}(?=['\"])",
                rf"(?<![.,])(){word}(?=['’]s\b| withdrew| has withdrawn| was (?:excluded|erased|withdrawn))",
            ]
        for pattern in patterns:
            text = re.sub(pattern, rf"\1{stand_in(erased)}", text)
    return text


def reason_without(hashes: Collection[str], reason: str | None) -> str | None:
    """Return a reason with a stand-in for each id that has one of these hashes."""
    return reason and text_without(ids_with_hashes(hashes, texts=[reason]), reason)


def plan_without(hashes: Collection[str], value: Any, key: str = "") -> Any:
    """Return a plan, or the value of one of its keys, with a stand-in for each id that has one of these hashes.

    Only paths, labels and quoted values are changed, so the plan's names still refer to one another.
    """
    if isinstance(value, dict):
        return {name: plan_without(hashes, item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [plan_without(hashes, item, key) for item in value]
    if not isinstance(value, str) or (key not in _FREE_TEXT_KEYS and "'" not in value):
        return value
    for erased in filter(is_distinctive, ids_with_hashes(hashes, texts=[value])):
        if key in _FREE_TEXT_KEYS:
            value = text_without([erased], value)
        else:
            value = value.replace(f"'{erased}'", f"'{stand_in(erased)}'")
    return value


def is_distinctive(participant: str) -> bool:
    """Return whether an id is unlike a number and unlike a short word."""
    if participant.isalpha():
        return len(participant) > 2
    return any(character.isalpha() for character in participant)


def whole_word(word: str) -> str:
    """Return a pattern that matches the word where no letter or digit touches it."""
    return rf"(?<![^\W_]){re.escape(word)}(?![^\W_])"


def stand_in(erased: str) -> str:
    """Return what is written in an erased id's place. Each has its own, so that two texts which differed still do."""
    return f"(erased {id_hash(erased)[:8]})"


def _runs_of_words(text: str) -> Iterator[str]:
    """Yield each word of a text, and each run of a few words with the marks between them."""
    words = list(re.finditer(_WORD, text))
    for position, first in enumerate(words):
        for last in words[position : position + MOST_WORDS]:
            yield text[first.start() : last.end()]
