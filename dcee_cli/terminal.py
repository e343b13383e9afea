"""Tables, warnings and progress on the terminal."""

import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    import polars as pl

    from dcee_pipeline.checks.catalogue import Check

_CONTROLS = r"[\x00-\x08\x0b-\x1f\x7f-\x9f]"


def printable(text: object) -> str:
    """Return users' text without the control characters that would steer a terminal."""
    return re.sub(_CONTROLS, "?", str(text))


def print_csv(table: "pl.DataFrame") -> None:
    """Print a table as CSV, with a note if any of its characters could not be shown."""
    import polars as pl

    from dcee_pipeline.store.table_files import write_csv

    shown = table.with_columns(pl.col(pl.String).str.replace_all(_CONTROLS, "?")).rename(printable)
    if not shown.equals(table):
        click.echo("Note: control characters are shown as ?. A file written with --output keeps them.", err=True)
    write_csv(shown, sys.stdout.buffer)


def print_table(
    headings: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1, ends_in_text: bool = False
) -> None:
    """Print a table whose text columns, the first ones and perhaps the last, are set left. Nothing is cut to fit."""
    body = [[printable("" if cell is None else cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(headings, *body, strict=True)]
    rule = ["-" * width for width in widths]
    for row in (headings, rule, *body):
        padded = []
        for position, cell in enumerate(row):
            is_text = position < text_columns or (ends_in_text and position == len(row) - 1)
            pad = cell.ljust if is_text else cell.rjust
            padded.append(pad(widths[position]))
        click.echo("  ".join(padded).rstrip())


def print_warnings(checks: "Iterable[Check]") -> int:
    """Print the failed warnings and then the notes, and return the number of warnings."""
    failed = [result for result in checks if not result["passed"]]
    warnings = [result for result in failed if result["severity"] == "warning"]
    notes = [result for result in failed if result["severity"] == "info"]
    for kind, results in (("Warning", warnings), ("Note", notes)):
        for result in results:
            click.echo(printable(f"{kind}: {result['message']}\n  {result['remedy']}"), err=True)
    return len(warnings)


@contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Lend a function that shows a step's progress: as a bar on a terminal, and in a log not at all."""
    if not sys.stderr.isatty():
        yield lambda label, done, total: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Starting", total=None)

        def show(label: str, done: int, total: int) -> None:
            count = f": {done:,} of {total:,}" if total else ""
            bar.update(task, description=printable(f"Working on {label}{count}"), completed=done, total=total + 1)

        yield show
