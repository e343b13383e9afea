"""The commands for writing a study file: `init`, `check` and `schema`."""

import json
import sys
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dcee_cli import terminal
from dcee_cli.shared_arguments import as_of_option, store_option, study_argument
from dcee_cli.store_access import unpublished_runs
from dcee_pipeline.errors import DceeError, counted, warn

if TYPE_CHECKING:
    from dcee_pipeline.drafting.questions import Question


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--output", type=click.Path(dir_okay=False, path_type=Path), help="[default: FOLDER/study.yaml]")
def init(folder: Path, output: Path | None) -> None:
    """Draft a study file from a folder of logs.

    It tries the draft on a sample of them. In a terminal it asks what the logs leave open. Otherwise it marks its
    best answer CONFIRM, or writes FILL_IN if it has none.
    """
    from dcee_pipeline.drafting.study_text import draft_study
    from dcee_pipeline.study.study_file import CONFIRM, FILL_IN

    output = output or folder / "study.yaml"
    if output.exists():
        raise DceeError(f"{output} exists already. Remove it, or name another file with --output.")
    is_in_terminal = sys.stdin.isatty() and sys.stdout.isatty()
    draft = draft_study(folder, output.parent, _ask if is_in_terminal else None)
    for line in draft.skipped:
        click.echo(terminal.printable(line), err=True)
    for line in draft.findings:
        click.echo(terminal.printable(line))
    output.write_text(draft.text, "utf-8")
    marks = draft.text.count(f"# {CONFIRM}:")
    gaps = draft.text.count(f": {FILL_IN}")
    click.echo(f"Wrote {output}, with {marks} {CONFIRM} to check and {gaps} {FILL_IN} to replace.")
    click.echo(f"Next: dcee check {output}")


def _ask(question: "Question", most_shown: int = 12) -> str | None:
    """Show the numbered candidates, and return the name of the chosen one, or None if the user leaves it open."""
    click.echo(terminal.printable(f"\n{question.table}: {question.text}"))
    shown = question.candidates[:most_shown]
    width = max(len(candidate.name) for candidate in shown)
    rows = [f"{candidate.name:<{width}}  {candidate.examples}" for candidate in shown]
    if len(question.candidates) > len(shown):
        rows.append(f"(list all {len(question.candidates):,})")
    for number, row in enumerate(rows, 1):
        click.echo(terminal.printable(f"{number:>3}. {row}").replace("\n", " ").rstrip())
    numbers = click.IntRange(0, len(rows))
    chosen = click.prompt("Type a number, or press Enter to decide later", type=numbers, default=0, show_default=False)
    if chosen > len(shown):
        return _ask(question, most_shown=len(question.candidates))
    return shown[chosen - 1].name if chosen else None


@click.command()
@study_argument
@store_option
@as_of_option
def check(study: Path, store: Path | None, as_of: datetime | None) -> None:
    """List every problem in the plan and the data.

    It also profiles each variable that the plan uses. It publishes nothing, and shows no estimate.
    """
    from dcee_cli.schedule_check import schedule_fault
    from dcee_cli.variable_table import print_variables
    from dcee_pipeline.pipeline.inspection import inspect
    from dcee_pipeline.study.study_file import load_study

    with unpublished_runs(study, store, as_of) as start:
        findings = inspect(study, start)
    print_variables(findings.variables)
    warnings = terminal.print_warnings(findings.checks)
    if findings.sources is None:
        raise DceeError("\n".join(findings.faults))
    if fault := schedule_fault(load_study(study).study.schedule):
        warn(fault)
        warnings += 1
    rows = []
    for name, *counts in findings.sources.rows():
        rows.append([name, *(f"{count:,}" for count in counts)])
    terminal.print_table(["Source", "Files", "Rows read", "Kept", "Repeats", "Set aside"], rows)
    click.echo(f"\nThe study can run: no errors, {counted(warnings, 'warning')}.")


@click.command()
def schema() -> None:
    """Print the study file's JSON Schema, for editors."""
    from dcee_pipeline.study.plan import Study

    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    click.echo(json.dumps(dialect | Study.model_json_schema(), indent=1))
