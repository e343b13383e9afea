"""The `variables` table as `dcee check` prints it."""

import click
import polars as pl

from dcee_cli import terminal
from dcee_pipeline.report.words.digits import PYTHON
from dcee_pipeline.store.variable_figures import QUANTILES

_COUNTS = ("count", "missing", "filled")


def print_variables(variables: pl.DataFrame | None) -> None:
    """Print a line for each variable, and then an empty one. Print nothing if the run did not get that far."""
    if variables is None or variables.is_empty():
        return
    rows = []
    for row in variables.iter_rows(named=True):
        counts = [f"{row[column]:,}" for column in _COUNTS]
        quantiles = [None if row[figure] is None else PYTHON.number(row[figure]) for figure in QUANTILES]
        rows.append([row["variable"], row["source"], *counts, *quantiles, row["commonest"]])
    headings = [column.capitalize() for column in ("variable", "source", *_COUNTS, *QUANTILES)]
    terminal.print_table([*headings, "Commonest (count)"], rows, text_columns=2, ends_in_text=True)
    click.echo()
