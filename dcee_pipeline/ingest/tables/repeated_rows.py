"""Collapses rows that are about the same thing, and describes those that disagree."""

from dataclasses import dataclass

import polars as pl

from dcee_pipeline.errors import counted
from dcee_pipeline.internal_columns import FILE, LINE
from dcee_pipeline.messages import Message

CONFLICTS_SHOWN = 3
ROWS_SHOWN = 5  # of each conflict


@dataclass(frozen=True)
class Collapsed:
    """The rows that are left when each identity keeps one, and what became of the others."""

    kept: pl.DataFrame
    agreeing: int  # how many rows only repeated the one that was kept
    overruled: pl.DataFrame  # the rows that differ from the one that was kept
    conflicts: int  # how many identities have rows that differ
    description: Message  # of the first few conflicts


def collapse(rows: pl.DataFrame, identity: list[str], keep_last: bool, labels: dict[str, str]) -> Collapsed:
    """Keep one row for each value of the `identity` columns.

    The rows must be sorted by identity, and then be in file order. `labels` are the columns' names in the files.
    """
    equals_previous = pl.all_horizontal(pl.col(key) == pl.col(key).shift() for key in identity)
    has_earlier = rows.select(equals_previous.fill_null(False)).to_series()
    has_later = has_earlier.shift(-1, fill_value=False)
    repeats = rows.filter(has_earlier | has_later)
    if repeats.is_empty():
        return Collapsed(kept=rows, agreeing=0, overruled=repeats, conflicts=0, description=Message())

    values = [name for name in rows.columns if name not in (FILE, LINE, *identity)]
    winner = pl.Expr.last if keep_last else pl.Expr.first
    differences = [pl.col(name).ne_missing(winner(pl.col(name)).over(identity)) for name in values]
    overruled = repeats.filter(pl.any_horizontal(False, *differences))
    kept = rows.filter(~has_later if keep_last else ~has_earlier)
    conflicts = overruled.select(identity).unique(maintain_order=True)

    lines = []
    for conflict in conflicts.head(CONFLICTS_SHOWN).iter_slices(1):
        group = repeats.join(conflict, on=identity, how="semi", maintain_order="left")
        lines.append(_heading(conflict, labels))
        lines.extend(_differing_cells(group, values, labels))
    if conflicts.height > CONFLICTS_SHOWN:
        lines.append(Message("  and {others}.", others=counted(conflicts.height - CONFLICTS_SHOWN, "other")))
    return Collapsed(
        kept=kept,
        agreeing=rows.height - kept.height - overruled.height,
        overruled=overruled,
        conflicts=conflicts.height,
        description=Message.join("\n", lines),
    )


def _heading(conflict: pl.DataFrame, labels: dict[str, str]) -> Message:
    """Return the line that says whose rows conflict, given their identity as a table of one row."""
    parts = []
    for name, value in conflict.row(0, named=True).items():
        label = labels.get(name, name)
        if name == "participant":
            parts.append(Message("{label} {participant}", label=label, participant=value, about=[value]))
        else:
            parts.append(Message("{label} {value}", label=label, value=_shown(value)))
    return Message("  {identity}:", identity=Message.join(", ", parts))


def _differing_cells(group: pl.DataFrame, values: list[str], labels: dict[str, str]) -> list[Message]:
    """Return a line for each of a conflict's first rows, with its place and the cells in which the rows differ."""
    varying = [name for name in values if group[name].n_unique() > 1]
    lines = []
    for row in group.head(ROWS_SHOWN).iter_rows(named=True):
        cells = []
        for name in varying:
            value = "missing" if row[name] is None else row[name]
            cells.append(f"{labels.get(name, name)} = {value}")
        lines.append(
            Message("    {file}, line {line}: {quote}", file=row[FILE], line=row[LINE], quote=", ".join(cells))
        )
    return lines


def _shown(value: object) -> object:
    """Return a value as it is, or list the parts of an order that has several columns."""
    if not isinstance(value, dict):
        return value
    return ", ".join(f"{part:g}" if isinstance(part, float) else str(part) for part in value.values())
