"""Takes participants out of a version's tables. Once erased, they are known only by a hash of their id."""

import hashlib
from collections.abc import Collection, Iterable
from typing import Any, TypeVar

import polars as pl

Table = TypeVar("Table", pl.DataFrame, pl.LazyFrame)
REMOVED = "This named a participant who has been erased."
_FREE_TEXT = ("message", "detail", "notes", "file")


def id_hash(participant: str) -> str:
    return hashlib.sha256(participant.encode()).hexdigest()


def erased_among(ids: Iterable[str], erasures: Iterable[dict[str, Any]]) -> list[str]:
    hashes = {erasure["participant_sha256"] for erasure in erasures}
    return [one for one in ids if id_hash(one) in hashes] if hashes else []


def mention(ids: Collection[str]) -> str:
    """A pattern for any of these ids as a word of its own."""
    return rf"(?:^|[\W_])(?:{'|'.join(map(pl.escape_regex, ids))})(?:[\W_]|$)"


def without(ids: Collection[str], name: str, table: Table) -> Table:
    if not ids:
        return table
    if "participant" in table.collect_schema():
        is_theirs = pl.col("participant").is_in(list(ids)).fill_null(False)
        # The account of rows must still add up, so there they lose only their name and contents.
        blanked = pl.when(~is_theirs).then(pl.col("participant", "detail")).name.keep()
        table = table.with_columns(blanked) if name == "set_aside" else table.filter(~is_theirs)
    texts = _FREE_TEXT if name in ("checks", "analyses", "set_aside") else ()
    return table.with_columns(
        pl.when(pl.col(column).str.contains(mention(ids))).then(pl.lit(REMOVED)).otherwise(column).alias(column)
        for column in texts
        if column in table.collect_schema()
    )


def changes_without(ids: Collection[str], found: pl.DataFrame) -> pl.DataFrame:
    """Of the changes between two versions, those that do not name them."""
    if not ids:
        return found
    return found.filter(
        ~pl.col("name").str.contains(mention(ids))
        & ~pl.col("before").str.contains(mention(ids)).and_(pl.col("change") == "renamed").fill_null(False)
    )
