"""Accounts for every row read: each is kept, a repeat, or set aside with a reason."""

from collections.abc import Iterable, Mapping

import polars as pl

from dcee_pipeline.checks.file_record import FileRecord
from dcee_pipeline.checks.identity_checks import EXCLUDED, UNKNOWN
from dcee_pipeline.errors import DataError, listing
from dcee_pipeline.internal_columns import FILE, LINE
from dcee_pipeline.store.table_schemas import SET_ASIDE

FILTERED = "filtered out"


def set_aside(rows: pl.DataFrame, source: str, reason: str | pl.Expr) -> pl.DataFrame:
    """Return rows of the `set_aside` table. Without `last_line` and `rows`, each stands for one line."""
    rows = rows.rename({FILE: "file", LINE: "line"}, strict=False)
    defaults = {"last_line": pl.col("line"), "rows": pl.lit(1), "participant": pl.lit(None), "detail": pl.lit(None)}
    lacking = {name: value for name, value in defaults.items() if name not in rows.columns}
    rows = rows.with_columns(
        **lacking,
        source=pl.lit(source),
        reason=pl.lit(reason) if isinstance(reason, str) else reason,
    )
    return rows.select(SET_ASIDE.names()).cast(SET_ASIDE)


def lines_set_aside(rows: pl.DataFrame, source: str, reason: str) -> pl.DataFrame:
    """Return `set_aside` of a source's own rows, whose other columns could have any name and are ignored."""
    return set_aside(rows.select(FILE, LINE, "participant"), source, reason)


def combined(parts: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """Return these parts of the `set_aside` table as one, in a fixed order."""
    return pl.concat([pl.DataFrame(schema=SET_ASIDE), *parts]).sort(SET_ASIDE.names())


def ids_set_aside(aside: pl.DataFrame) -> dict[str, dict[str, int]]:
    """Return how many rows each excluded and each unknown id had."""
    totals = aside.group_by("reason", "participant", maintain_order=True).agg(pl.sum("rows"))
    return {reason: dict(totals.filter(reason=reason).drop("reason").rows()) for reason in (EXCLUDED, UNKNOWN)}


def counts(source: str, read: int, kept: int, repeats: int, aside: pl.DataFrame) -> dict[str, str | int]:
    """Return a row of the `sources` table, after checking that its counts add up."""
    aside_rows = int(aside["rows"].sum())
    if read != kept + repeats + aside_rows:
        raise RuntimeError(
            f"{source}: {read} rows read, but {kept} kept, {repeats} repeats and {aside_rows} set aside."
        )
    return {"source": source, "rows_read": read, "rows_kept": kept, "repeats": repeats, "rows_set_aside": aside_rows}


def no_id_matches(source: str, ids: pl.Series, known: pl.Series) -> DataError:
    """Return the fault of a source in which no id is a known participant."""
    return DataError(
        f"sources.{source}: none of its ids ({listing(ids.unique().sort(), 3)}) is a known participant "
        f"({listing(known, 3) or 'the participant table has no rows'}). "
        "Check the source's 'participant' column; ids are text, so 007 is not 7. "
        "If these are devices, name the participant table's column of them as its 'devices'."
    )


def filtered_out(source: str, files: Mapping[str, FileRecord]) -> pl.DataFrame:
    """Return a row of the `set_aside` table for each file of which `where` left out any rows."""
    entries = [(file, *record.filtered) for file, record in files.items() if record.filtered]
    if not entries:
        return pl.DataFrame(schema=SET_ASIDE)
    rows = pl.DataFrame(entries, ["file", "rows", "line", "last_line"], orient="row")
    return set_aside(rows, source, FILTERED)
