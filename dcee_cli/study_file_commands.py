"""The commands for writing a study file: `init`, `check` and `schema`."""

import json
from datetime import datetime
from pathlib import Path

import click

from dcee_cli import terminal
from dcee_cli.shared_arguments import as_of_option, store_option, study_argument
from dcee_cli.store_access import unpublished_runs
from dcee_pipeline.errors import DceeError, counted, warn


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--output", type=click.Path(dir_okay=False, path_type=Path), help="[default: FOLDER/study.yaml]")
def init(folder: Path, output: Path | None) -> None:
    """Draft a study file from a folder of logs.

    It tries the draft on a sample of them. Its guesses are marked GUESS, and what it cannot guess FILL_IN.
    """
    from dcee_pipeline.drafting.study_text import draft_study
    from dcee_pipeline.study.study_file import FILL_IN

    output = output or folder / "study.yaml"
    if output.exists():
        raise DceeError(f"{output} exists already. Remove it, or name another file with --output.")
    draft = draft_study(folder, output.parent)
    for line in draft.skipped:
        click.echo(terminal.printable(line), err=True)
    for line in draft.findings:
        click.echo(terminal.printable(line))
    output.write_text(draft.text, "utf-8")
    guesses = draft.text.count("# GUESS")
    gaps = draft.text.count(f": {FILL_IN}")
    click.echo(f"Wrote {output}, with {guesses} GUESS to confirm and {gaps} {FILL_IN} to replace.")
    click.echo(f"Next: dcee check {output}")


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
