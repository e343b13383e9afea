"""Table 1, and the balance of controls and moderators between the arms."""

from collections.abc import Sequence

import polars as pl

from dcee_pipeline.report.content.blocks import Table
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.words import digits
from dcee_pipeline.report.words.digits import ABSENT, Row
from dcee_pipeline.report.words.labels import Labels

CAPTION = "Participants at baseline"
_SHARES_NOTE = "Counts have their share of those with a value."
_QUARTILES_NOTE = "Q1 and Q3 are quartiles, by linear interpolation between the ordered values (R's default, type 7)."
_MEDIAN = "Median (Q1, Q3)"


def baseline_tables(published: Published) -> list[Table]:
    """Table 1 of everyone, and then one for each distal outcome, by whether it was observed."""
    tables = [_baseline_table(published, CAPTION, {"All": published.table("baseline")})]
    for (outcome,), rows in published.table("baseline_by_outcome").group_by("outcome", maintain_order=True):
        groups = {status.capitalize(): rows.filter(status=status) for status in ("observed", "missing")}
        caption = f"{CAPTION}, by whether the outcome was observed: {published.labels.name(str(outcome))}"
        tables.append(_baseline_table(published, caption, groups))
    return tables


def _baseline_table(published: Published, caption: str, groups: dict[str, pl.DataFrame]) -> Table:
    """A table with a column for each group. The groups have the same variables and levels, in the same order."""
    rows = []
    sizes = [0] * len(groups)
    variables = published.table("baseline").drop_nulls("count").unique("variable", keep="first", maintain_order=True)
    for overall in variables.iter_rows(named=True):
        levels_by_group = [group.filter(variable=overall["variable"]).to_dicts() for group in groups.values()]
        if all(levels_by_group):
            sizes = [_group_size(levels) for levels in levels_by_group]
            rows += _variable_rows(published.labels, overall, levels_by_group)
    headings = [f"{name} (N = {size:,})" for name, size in zip(groups, sizes, strict=True)]
    notes = [_SHARES_NOTE]
    if any(row[0] == _MEDIAN for row in rows):
        notes.append(_QUARTILES_NOTE)
    if "excluded" in published.table("participants")["status"]:
        notes.append("Those whom the plan excludes are not counted.")
    return Table(caption, ["Characteristic", *headings], rows, note=" ".join(notes))


def _group_size(levels: Sequence[Row]) -> int:
    return int(sum(level["count"] for level in levels) + levels[0]["missing"])


def _variable_rows(labels: Labels, overall: Row, levels_by_group: Sequence[Sequence[Row]]) -> list[list[str]]:
    """One variable's heading and rows. `overall`, its first row for everyone, tells what kind of variable it is."""
    variable = overall["variable"]
    summaries = [levels[0] for levels in levels_by_group]  # only a category has more than one row
    rows = [[labels.name(variable)]]
    if overall["level"] is not None:
        for level_in_each_group in zip(*levels_by_group, strict=True):
            label = labels.level(variable, level_in_each_group[0]["level"])
            rows.append([label, *map(_count_of_level, level_in_each_group)])
    elif overall["share"] is not None:
        rows.append([labels.texts.get(f"{variable}[1]", "Yes"), *map(_count_of_ones, summaries)])
    elif overall["mean"] is not None:
        precision = digits.precision_of(overall["sd"])
        rows.append(["Mean (SD)", *(digits.mean_and_sd(row["mean"], row["sd"], precision) for row in summaries)])
        rows.append([_MEDIAN, *(_quartiles(row, precision) for row in summaries)])
    else:
        rows.append(["Recorded", *(f"{row['count']:,}" for row in summaries)])
    if overall["missing"]:
        rows.append(["Missing", *(f"{row['missing']:,}" for row in summaries)])
    return rows


def _count_of_level(row: Row) -> str:
    return ABSENT if row["share"] is None else f"{row['count']:,} ({digits.percent(row['share'])})"


def _count_of_ones(row: Row) -> str:
    """How many have a 1, in a column that is 0 or 1."""
    if row["share"] is None:
        return ABSENT
    return digits.count_and_percent(round(row["share"] * row["count"]), row["count"])


def _quartiles(row: Row, precision: float | None) -> str:
    if row["median"] is None:
        return ABSENT
    values = [row["median"], row["q1"], row["q3"]]
    if all(value.is_integer() for value in values):
        median, low, high = (digits.whole_number(value) for value in values)
    else:
        median, low, high = (digits.number(value, precision) for value in values)
    return f"{median} ({low}, {high})"


def balance_table(published: Published) -> Table:
    """The controls' and moderators' means in a component's arms. Analyses with the same means share their rows."""
    labels = published.labels
    balance = published.table("balance").filter(pl.col("analysis").is_in(list(published.view.analyses)))
    arm_names = [arm and published.arm(analysis, arm) for analysis, arm in balance["analysis", "arm"].rows()]
    balance = balance.with_columns(arm=pl.Series(arm_names, dtype=pl.String))
    arms = balance["arm"].unique(maintain_order=True).to_list()

    titles_by_rows: dict[tuple[tuple[str, ...], ...], list[str]] = {}
    for (analysis,), own in balance.group_by("analysis", maintain_order=True):
        variables = own.partition_by("variable", maintain_order=True)
        own_rows = tuple(_balance_row(labels, variable, arms) for variable in variables)
        titles_by_rows.setdefault(own_rows, []).append(labels.name(str(analysis)))
    rows: list[tuple[str, ...]] = []
    for own_rows, titles in titles_by_rows.items():
        rows.append(("; ".join(titles),))
        rows += own_rows

    if arms == [None]:
        note = f"Over the eligible {labels.point}s of each analysis, pooled over the arms."
        return Table(published.titled("Means of the controls and moderators"), ["Variable", "Mean"], rows, note=note)
    note = (
        f"Means over the eligible {labels.point}s of each analysis, weighted by the inverse of the arm's probability. "
        "A category's mean is its share."
    )
    if len(arms) > 2:
        note += " The difference is the largest of any arm from the reference arm."
    headings = ["Variable", *arms, "Standardized difference"]
    return Table(published.titled("Balance of the controls and moderators between the arms"), headings, rows, note=note)


def _balance_row(labels: Labels, variable: pl.DataFrame, arms: list[str | None]) -> tuple[str, ...]:
    """The cells of one variable, from its rows of `balance`. Pooled arms have no difference."""
    means = dict(variable["arm", "mean"].rows())
    cells = [labels.column_or_level(variable["variable"][0]), *digits.side_by_side([means.get(arm) for arm in arms])]
    if arms != [None]:
        largest = max(variable["standardized_difference"].drop_nulls(), key=abs, default=None)
        cells.append(digits.number(largest, 0.01))
    return tuple(cells)
