"""`dcee manuscript`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from dcee_cli import terminal
from dcee_cli.shared_arguments import open_store, store_option, study_argument
from dcee_pipeline.errors import PlanError, StoreError, counted

if TYPE_CHECKING:
    from dcee_pipeline.store.version import Version
    from dcee_pipeline.study.plan import Study


@click.command()
@study_argument
@click.option(
    "--output",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Write tables.docx, tables.tex, methods.md and figures/ here.",
)
@store_option
@click.option("--from-version", metavar="N", help="A version's number or label.  [default: the latest]")
def manuscript(study: Path, output: Path, store: Path | None, from_version: str | None) -> None:
    """Write a version's tables, figures and methods for a paper.

    Nothing is recomputed. The plan is the version's own, and only the labels are taken from the study file as it is.
    """
    from dcee_pipeline.report.manuscript.manuscript_files import write_manuscript
    from dcee_pipeline.study.study_file import load_study

    results = open_store(study, store)
    if output.resolve().is_relative_to(results.folder.resolve()):
        raise click.BadParameter("that is inside the store. Write somewhere else.", param_hint="--output")
    version = results.version(from_version)
    plan = _plan_of(version)
    notes = []
    try:
        current_plan = load_study(study).study
    except PlanError:
        notes.append(f"{study} cannot be read, so the labels are the version's own. dcee check says why.")
        is_blinded_now = results.version().manifest["blinded"]
    else:
        plan = plan.model_copy(update={"labels": plan.labels | current_plan.labels})
        is_blinded_now = current_plan.blinded and not results.is_unblinded
    if is_blinded_now and not version.manifest["blinded"]:
        raise StoreError(
            f"The study is blinded, and version {version.number} holds effects. Choose a blinded version with "
            "--from-version, or run the study to make one."
        )

    written = write_manuscript(version, plan, earlier=results.before(version), folder=output)
    for note in (*notes, *written.notes):
        click.echo(terminal.printable(f"Note: {note}"), err=True)
    parts = f"{counted(written.tables, 'table')}, {counted(written.figures, 'figure')} and the methods"
    click.echo(terminal.printable(f"Wrote {parts} of version {version.number} to {output}"))


def _plan_of(version: "Version") -> "Study":
    """Return the plan that the version was made from."""
    from pydantic import ValidationError

    from dcee_pipeline.study.plan import Study

    try:
        return Study.model_validate(version.manifest["plan"])
    except ValidationError as error:
        raise StoreError(
            f"This release does not accept the plan of version {version.number}: {error.errors()[0]['msg']} Run the "
            "study again, or read that version's tables with dcee export."
        ) from None
