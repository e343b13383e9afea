"""The commands for writing a study file: `init`, `check` and `schema`."""

import json
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dcee_cli import display
from dcee_cli.options import as_of_option, open_store, store_option, study_argument
from dcee_pipeline.errors import DceeError, counted

if TYPE_CHECKING:
    from dcee_pipeline.pipeline.run import Run


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--output", type=click.Path(dir_okay=False, path_type=Path), help="[default: FOLDER/study.yaml]")
def init(folder: Path, output: Path | None) -> None:
    """Draft a study file from a folder of logs.

    Its guesses are marked GUESS, and what it cannot guess FILL_IN.
    """
    from dcee_pipeline.drafting.study_text import draft_study
    from dcee_pipeline.study.loading import FILL_IN

    output = output or folder / "study.yaml"
    if output.exists():
        raise DceeError(f"{output} exists already. Remove it, or name another file with --output.")
    text = draft_study(folder, output.parent)
    output.write_text(text, "utf-8")
    guesses, gaps = text.count("# GUESS"), text.count(f": {FILL_IN}")
    click.echo(f"Wrote {output}, with {guesses} GUESS to confirm and {gaps} {FILL_IN} to replace.")
    click.echo(f"Next: dcee check {output}")


@contextmanager
def unpublished_run(
    study: Path, store: Path | None, as_of: datetime | None, scheduler: str | None = None
) -> Iterator["Run"]:
    """A run that publishes nothing. It uses the store's cache if there is one, and otherwise leaves nothing behind."""
    from dcee_pipeline.cache import Cache
    from dcee_pipeline.pipeline.run import start_run
    from dcee_pipeline.study.loading import load_study

    study_file = load_study(study)
    results = open_store(study_file.path, store)
    with ExitStack() as stack:
        cache = results.cache
        if not cache.folder.exists() and not scheduler:
            cache = Cache(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        progress = stack.enter_context(display.progress())
        yield stack.enter_context(start_run(study_file, results, as_of, scheduler, progress, cache))


@click.command()
@study_argument
@store_option
@as_of_option
def check(study: Path, store: Path | None, as_of: datetime | None) -> None:
    """List every problem in the plan and the data.

    Publishes nothing, and shows no estimate.
    """
    from dcee_pipeline.pipeline.inspection import inspect
    from dcee_pipeline.pipeline.tables import account_tables

    with unpublished_run(study, store, as_of) as run:
        findings = inspect(run)
        sources = None if findings.faults else account_tables(run)["sources"]
    warnings = display.print_warnings(findings.checks)
    if sources is None:
        raise DceeError("\n".join(findings.faults))
    rows = ([name, *(f"{count:,}" for count in counts)] for name, *counts in sources.rows())
    display.print_table(["Source", "Files", "Rows read", "Kept", "Repeats", "Set aside"], rows)
    click.echo(f"\nThe study can run: no errors, {counted(warnings, 'warning')}.")


@click.command()
def schema() -> None:
    """Print the study file's JSON Schema, for editors."""
    from dcee_pipeline.study.plan import Study

    click.echo(
        json.dumps({"$schema": "https://json-schema.org/draft/2020-12/schema"} | Study.model_json_schema(), indent=1)
    )
