"""Takes participants out of a version's tables. Records of an erasure name them by a hash of their id."""

import json
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar

import polars as pl

from dcee_pipeline.messages import REMOVED, Message, Text
from dcee_pipeline.store.erased_ids import id_hash, ids_with_hashes, is_distinctive, stand_in, text_without, whole_word
from dcee_pipeline.store.stored_messages import MESSAGE_COLUMNS

Table = TypeVar("Table", pl.DataFrame, pl.LazyFrame)
_DATE = r"\d{4}[-_/.]\d\d?[-_/.]\d\d?|\d\d?[-_/.]\d\d?[-_/.]\d{4}"
# What comes before a list of ids in the untyped messages of earlier releases, and what follows each id.
_LIST_START = r"participant |participants?: |participants? \(|\(of |lacks: |\bids? |' for |' and |\d\), "
_ID_END = r", | and | on | at | was |\)|[.;:](?:\s|$)|$"
# The columns that hold what users wrote, by table.
_USERS_TEXT = {
    "participants": ("reason",),
    "flow": ("step",),
    "deviations": ("key", "before", "after", "reason"),
    "subgroups": ("level",),
}
ID_TABLES = ("set_aside", "checks", *_USERS_TEXT)  # between them, they have every id of a version


def erased_among(ids: Iterable[str], erasures: Iterable[dict[str, Any]]) -> list[str]:
    """Return those of the ids that these records of erasures are about."""
    hashes = {erasure["participant_sha256"] for erasure in erasures}
    if not hashes:
        return []
    return [participant for participant in ids if id_hash(participant) in hashes]


def ids_in_tables(hashes: Collection[str], tables: Mapping[str, pl.DataFrame], files: Iterable[str]) -> list[str]:
    """Return the ids with these hashes that a version holds, in its `ID_TABLES` or in the names of its input files."""
    if not hashes:
        return []
    ids = [*tables["participants"]["participant"], *tables["set_aside"]["participant"].drop_nulls().unique()]
    texts = [*files, *tables["checks"].filter(~pl.col("passed"))["message"].drop_nulls()]
    for name, columns in _USERS_TEXT.items():
        if name in tables:
            texts += [text for column in columns for text in tables[name][column].drop_nulls()]
    return ids_with_hashes(hashes, ids, texts)


def without(ids: Collection[str], name: str, table: Table, messages: Iterable[Text] = ()) -> Table:
    """Return the table called `name`, less these participants' rows and any text that names them.

    `messages` are the version's, with their types. A text that is not among them has to be searched for the ids.
    """
    if not ids:
        return table
    typed = {str(message): Message.of(message) for message in messages}
    if name == "checks":
        cleaned = _checks_without(ids, table.lazy().collect(), typed)
    elif name == "analyses":
        cleaned = _analyses_without(ids, table.lazy().collect(), typed)
    elif name == "set_aside":
        cleaned = _set_aside_without(ids, table.lazy().collect())
    elif name in _USERS_TEXT:
        cleaned = _texts_without(ids, table.lazy().collect(), _USERS_TEXT[name])
        if "participant" in cleaned.columns:
            cleaned = cleaned.filter(~_is_theirs(ids))
    elif "participant" in table.collect_schema():
        return table.filter(~_is_theirs(ids))
    else:
        return table
    return cleaned.lazy() if isinstance(table, pl.LazyFrame) else cleaned


def messages_without(ids: Collection[str], messages: Iterable[Text]) -> list[Text]:
    """Return the messages that show none of these participants."""
    return [message for message in messages if not _shows_any(Message.of(message), ids)]


def changes_without(ids: Collection[str], changes: pl.DataFrame) -> pl.DataFrame:
    """Return the changes between two versions, less those that name these participants."""
    is_theirs = [
        any(_is_change_about(participant, change) for participant in ids) for change in changes.iter_rows(named=True)
    ]
    return _texts_without(ids, changes.filter(~pl.Series(is_theirs, dtype=pl.Boolean)), ("before", "after"))


def file_name_without(ids: Collection[str], file: str) -> str:
    """Return a file's name with a stand-in for each of these ids that it is named after."""
    for participant in ids:
        if _is_named_after(file, participant):
            file = re.sub(whole_word(participant), stand_in(participant), file)
    return file


def _texts_without(ids: Collection[str], table: pl.DataFrame, columns: Iterable[str]) -> pl.DataFrame:
    """Return the table with a stand-in for each of the ids in these columns, which hold what users wrote."""
    for column in columns:
        texts = [text and text_without(ids, text) for text in table[column]]
        table = table.with_columns(pl.Series(column, texts, pl.String))
    return table


def mentions(text: str, participant: str) -> bool:
    """Search a text that has no types: a quoted cell, a message of an earlier release, or an error in Dagster's logs.

    An id that could be a count or a word must stand in a list of ids.
    """
    if is_distinctive(participant):
        return _has_word(text, participant)
    listed = rf"(?:{_LIST_START})(?:[^,()\n]+, )*?'?{re.escape(participant)}'?(?:{_ID_END})"
    return re.search(listed, text) is not None


def _shows_any(message: Message, ids: Collection[str]) -> bool:
    """Return whether the message is about any of them, or has their id in a file's name or in what it quotes."""
    for participant in ids:
        if participant in message.participants:
            return True
        if any(_is_named_after(file, participant) for file in message.names("file")):
            return True
        if any(_is_in_quote(quote, participant) for quote in message.names("quote")):
            return True
    return False


def _is_in_quote(quote: str, participant: str) -> bool:
    """A number counts only as the whole of a quoted value, or as a key of `exclude`."""
    return quote.strip("'") in (participant, f"exclude.{participant}") or mentions(quote, participant)


def _text_shows_any(text: str, ids: Collection[str], typed: Mapping[str, Message]) -> bool:
    if text in typed:
        return _shows_any(typed[text], ids)
    return any(mentions(text, participant) for participant in ids)


def _checks_without(ids: Collection[str], checks: pl.DataFrame, typed: Mapping[str, Message]) -> pl.DataFrame:
    rows = checks.to_dicts()
    for row in rows:
        if row["passed"]:
            continue
        text = row["message"]
        if row.get("participants") is None:
            named = typed[text].participants if text in typed else []
            must_go = _text_shows_any(text, ids, typed)
        else:
            named = json.loads(row["participants"])
            is_listed = any(participant in ids for participant in named)
            must_go = is_listed or (text in typed and _shows_any(typed[text], ids))
        if must_go:
            others = [participant for participant in named if participant not in ids]
            row["message"] = str(Message.removed(others))
            row["participants"] = json.dumps(others, ensure_ascii=False)
    return pl.DataFrame(rows, checks.schema)


def _analyses_without(ids: Collection[str], analyses: pl.DataFrame, typed: Mapping[str, Message]) -> pl.DataFrame:
    for column in analyses.select(pl.selectors.by_name(MESSAGE_COLUMNS["analyses"], require_all=False)):
        theirs = [text for text in column.drop_nulls().unique() if _text_shows_any(text, ids, typed)]
        analyses = analyses.with_columns(_removed_where(pl.col(column.name).is_in(theirs), column.name))
    return analyses


def _set_aside_without(ids: Collection[str], aside: pl.DataFrame) -> pl.DataFrame:
    """The account of rows must still add up, so theirs lose only their name and contents."""
    is_theirs = _is_theirs(ids)
    is_nobodys = pl.col("participant").is_null()
    files = aside["file"].drop_nulls().unique()
    # The file of a row that is theirs goes if it has their id anywhere. That of nobody's row needs better evidence.
    with_id = [file for file in files if any(_has_word(_undated(file), participant) for participant in ids)]
    named_after = [file for file in files if any(_is_named_after(file, participant) for participant in ids)]
    is_their_file = (is_theirs & pl.col("file").is_in(with_id)) | (is_nobodys & pl.col("file").is_in(named_after))
    unowned_cells = aside.filter(is_nobodys)["detail"].drop_nulls().unique()
    their_cells = [cell for cell in unowned_cells if any(mentions(cell, participant) for participant in ids)]
    aside = aside.with_columns(
        _removed_where(is_their_file, "file"),
        _removed_where(is_nobodys & pl.col("detail").is_in(their_cells), "detail"),
    )
    return aside.with_columns(pl.when(~is_theirs).then(pl.col("participant", "detail")).name.keep())


def _is_change_about(participant: str, change: Mapping[str, Any]) -> bool:
    kind = change["kind"]
    name = change["name"]
    if kind == "file":
        was_theirs = change["change"] == "renamed" and _is_named_after(change["before"], participant)
        return was_theirs or _is_named_after(name, participant)
    if kind == "outcome":
        return bool(name.endswith(f" of {participant}"))
    return (kind, name) in (("participant", participant), ("plan", f"exclude.{participant}"))


def _is_theirs(ids: Collection[str]) -> pl.Expr:
    return pl.col("participant").is_in(list(ids)).fill_null(False)


def _removed_where(condition: pl.Expr, column: str) -> pl.Expr:
    return pl.when(condition).then(pl.lit(REMOVED)).otherwise(column).alias(column)


def _has_word(text: str, word: str) -> bool:
    return re.search(whole_word(word), text) is not None


def _is_named_after(file: str, participant: str) -> bool:
    """A number must be a whole folder or stem, and no part of a date."""
    if is_distinctive(participant):
        return _has_word(file, participant)
    return re.search(rf"(?:^|[/=]){re.escape(participant)}(?:/|\.[a-z])", _undated(file)) is not None


def _undated(file: str) -> str:
    return re.sub(_DATE, "date", file)
