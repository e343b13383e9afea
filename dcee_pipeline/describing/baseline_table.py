"""Table 1: the participants before the trial."""

import polars as pl

from dcee_pipeline.store.table_schemas import conformed

MOST_LEVELS = 20


def baseline_table(people: pl.DataFrame) -> pl.DataFrame:
    """The `baseline` table of `people`, who have a row each and a column for each variable."""
    return conformed("baseline", *(_summary(column, _levels(column)) for column in people))


def baseline_by_outcome(people: pl.DataFrame, ids: pl.Series, outcomes: pl.DataFrame) -> pl.DataFrame:
    """The same summaries for those with each outcome and those who finished without it, where there are both."""
    parts = []
    for (outcome,), own in outcomes.group_by("outcome", maintain_order=True):
        groups = {status: own.filter(status=status)["participant"] for status in ("observed", "missing")}
        if any(group.is_empty() for group in groups.values()):
            continue
        for status, group in groups.items():
            is_in_group = ids.is_in(group.implode())
            for column in people:
                summary = _summary(column.filter(is_in_group), _levels(column))
                parts.append(summary.with_columns(outcome=pl.lit(outcome), status=pl.lit(status)))
    return conformed("baseline_by_outcome", *parts)


def _levels(column: pl.Series) -> list[str]:
    """A category's levels. Other text has none, since listing names, dates or comments would identify people."""
    if column.dtype != pl.String:
        return []
    levels = column.drop_nulls().unique().sort().to_list()
    return levels if len(levels) <= MOST_LEVELS and len(levels) < column.count() else []


def _summary(column: pl.Series, levels: list[str]) -> pl.DataFrame:
    """A variable's rows of the table: one for each level, or a single one if it has none."""
    if column.dtype == pl.Null:  # it could not be read
        return pl.DataFrame({"variable": column.name})
    present = column.drop_nulls()
    common = {"variable": column.name, "missing": column.null_count()}
    if levels:
        counts = pl.Series([(present == level).sum() for level in levels])
        shares = counts / len(present) if len(present) else None
        return pl.DataFrame(common | {"level": levels, "count": counts, "share": shares})
    row: dict[str, object] = common | {"count": len(present)}
    if column.dtype.is_numeric() and len(present):
        quartiles = {"q1": 0.25, "median": 0.5, "q3": 0.75}
        row |= {name: present.quantile(place, "linear") for name, place in quartiles.items()}
        row |= {"mean": present.mean(), "sd": present.std()}
        if column.cast(pl.Float64).drop_nulls().is_in([0.0, 1.0]).all():
            row["share"] = present.mean()
    return pl.DataFrame([row])
