"""The figures of the `variables` table that are someone's values, and how an erasure takes theirs out.

`variable_values` has a row for each value behind such a figure, and for each of a few participants who have it.
"""

from collections.abc import Collection

import polars as pl

QUANTILES = {"min": 0.0, "q1": 0.25, "median": 0.5, "q3": 0.75, "max": 1.0}
# These are the other kinds of `figure`.
COMMONEST = "commonest"
BAR = "bar"

VARIABLE = ["source", "variable"]
_VALUE = [*VARIABLE, "figure", "value", "level"]
_LONGEST_LEVEL = 40  # letters


def figure_rows(values: pl.DataFrame, figure: str) -> pl.DataFrame:
    """Return the rows of `variable_values` for one kind of figure, with each value once and no participant."""
    return values.filter(figure=figure).drop("participant").unique(maintain_order=True)


def value_text(value: float | None, level: str | None) -> str:
    """Return a number or a level as it is listed among the commonest values."""
    if level is None:
        return f"{value:.10g}"
    line = " ".join(level.split())
    return line if len(line) <= _LONGEST_LEVEL else f"{line[: _LONGEST_LEVEL - 1]}…"


def with_commonest(variables: pl.DataFrame, values: pl.DataFrame) -> pl.DataFrame:
    """Return `variables` with each one's commonest values and their counts, as in `0 (1,204); 55 (31)`."""
    listed: dict[tuple[str, str], list[str]] = {}
    for row in figure_rows(values, COMMONEST).iter_rows(named=True):
        text = f"{value_text(row['value'], row['level'])} ({row['count']:,})"
        listed.setdefault((row["source"], row["variable"]), []).append(text)
    texts = ["; ".join(listed[key]) if key in listed else None for key in variables[VARIABLE].rows()]
    return variables.with_columns(commonest=pl.Series(texts, dtype=pl.String))


def without_own_figures(ids: Collection[str], variables: pl.DataFrame, values: pl.DataFrame) -> pl.DataFrame:
    """Return `variables` without the figures that rest on a value which nobody but these participants is known to have.

    A quartile between two values goes if either does, since the other would give it away.
    """
    is_theirs = pl.col("participant").is_in(list(ids))
    own_values = values.filter(is_theirs.all().over(_VALUE))
    for figure in QUANTILES:
        lost = set(own_values.filter(figure=figure)[VARIABLE].rows())
        is_lost = pl.Series([key in lost for key in variables[VARIABLE].rows()], dtype=pl.Boolean)
        variables = variables.with_columns(variables[figure].set(is_lost, None))
    return with_commonest(variables, values.filter(~is_theirs))
