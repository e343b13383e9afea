"""`dcee manuscript`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from dcee_cli import terminal
from dcee_cli.shared_arguments import is_blinded_now, open_store, store_option, study_argument
from dcee_pipeline.errors import PlanError, StoreError, counted

if TYPE_CHECKING:
    from dcee_pipeline.store.ledger import Ledger
    from dcee_pipeline.store.store import Store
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
@click.option(
    "--from-version",
    metavar="N",
    help="A version's number or label.  [default: the latest, or a later lock that supersedes the last]",
)
def manuscript(study: Path, output: Path, store: Path | None, from_version: str | None) -> None:
    """Write a version's tables, figures and methods for a paper.

    Nothing is recomputed. The plan is the version's own, and only the labels are taken from the study file as it is.
    """
    from dcee_pipeline.report.manuscript.manuscript_files import write_manuscript
    from dcee_pipeline.store.ledger_files import read_ledger
    from dcee_pipeline.study.study_file import load_study

    results = open_store(study, store)
    if output.resolve().is_relative_to(results.folder.resolve()):
        raise click.BadParameter("that is inside the store. Write somewhere else.", param_hint="--output")
    ledger = read_ledger(results)
    version = _default_version(results, ledger) if from_version is None else results.version(from_version)
    plan = _plan_of(version)
    notes = _superseding_notes(version, ledger)
    if from_version is None and version.number != results.version().number:
        notes.append(
            f"This is the lock '{version.lock}', which corrects the trial's last. The latest version, "
            f"{results.version().number}, was published before it."
        )
    try:
        current_plan = load_study(study).study
    except PlanError:
        notes.append(f"{study} cannot be read, so the labels are the version's own. dcee check says why.")
    else:
        plan = plan.model_copy(update={"labels": plan.labels | current_plan.labels})
    if is_blinded_now(study, results) and not version.manifest["blinded"]:
        raise StoreError(
            f"The study is blinded, and version {version.number} holds effects. Choose a blinded version with "
            "--from-version, or run the study to make one."
        )

    written = write_manuscript(version, plan, earlier=results.before(version), folder=output)
    for note in (*notes, *written.notes):
        click.echo(terminal.printable(f"Note: {note}"), err=True)
    parts = f"{counted(written.tables, 'table')}, {counted(written.figures, 'figure')} and the methods"
    click.echo(terminal.printable(f"Wrote {parts} of version {version.number} to {output}"))


def _default_version(store: "Store", ledger: "Ledger") -> "Version":
    """Return the latest version, unless the lock that ended the trial has been taken again since.

    That lock keeps its old date, so a nightly version from before the correction would otherwise be the latest.
    """
    from dcee_pipeline.report.content.published import Published

    latest = store.version()
    successors = {lock.version for lock in ledger.superseded.values() if lock.name not in ledger.superseded}
    locks = store.locks()
    for lock in reversed(locks):
        is_newer = lock.number in successors and lock.number > latest.number
        is_last = all(other.as_of <= lock.as_of for other in locks)
        if is_newer and is_last and not Published(lock, _plan_of(lock)).is_interim:
            return lock
    return latest


def _superseding_notes(version: "Version", ledger: "Ledger") -> list[str]:
    """Return a note for each correction that came after the version, and that its paper therefore lacks."""
    notes = []
    for name, successor in ledger.superseded.items():
        if (successor.version or 0) <= version.number:
            continue
        reason = f" ({successor.reason})" if successor.reason else ""
        if name == version.lock:
            while successor.name in ledger.superseded:
                successor = ledger.superseded[successor.name]
            notes.append(
                f"The lock '{name}' was superseded{reason}, and these files do not say so. For the corrected results, "
                f"use --from-version {successor.name}."
            )
        elif any(lock.name == name and (lock.version or 0) < version.number for lock in ledger.locks):
            notes.append(
                f"Version {version.number} was published before '{successor.name}' superseded the lock '{name}'"
                f"{reason}, so it lacks that correction. Run the study again for a version that has it."
            )
    return notes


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
