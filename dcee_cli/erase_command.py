"""The command that erases a participant from a store."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dcee_cli import terminal
from dcee_cli.shared_arguments import open_store, store_option, study_argument
from dcee_cli.store_access import with_no_run_in
from dcee_pipeline.errors import counted, listing

if TYPE_CHECKING:
    from dcee_pipeline.store.store import Store


@click.command()
@study_argument
@click.argument("participant", metavar="ID")
@click.option("--yes", is_flag=True, help="Do not ask first.")
@store_option
def erase(study: Path, participant: str, yes: bool, store: Path | None) -> None:
    """Erase a participant who has withdrawn consent. It cannot be undone.

    ID must be under `exclude`. Their rows leave every version and report; the published estimates stay. A kept file
    that holds their rows is removed, so its locks can no longer be recomputed. The cache and the store's Dagster
    history are emptied. Your own logs are not touched.
    """
    from assets_defs.run_logs import erase_logs, require_no_ui
    from dcee_pipeline.pipeline import erasure
    from dcee_pipeline.study.study_file import load_study

    study_file = load_study(study)
    results = open_store(study, store)
    erasure.require_erasable(study_file, results, participant)
    require_no_ui(results)
    if not yes:
        _confirm_erasure(results, participant)
    with with_no_run_in(results):
        erase_their_logs = partial(erase_logs, results, study_file.study.name, participant)
        erased = erasure.erase(study_file, results, participant, erase_their_logs)

    rows = counted(erased.rows, "row")
    versions = counted(erased.versions, "version")
    click.echo(f"Erased {rows} from {versions}, and emptied the cache.")
    if erased.broken_locks:
        locks = ", ".join(f"'{name}'" for name in erased.broken_locks)
        removed = "Removed the kept files that held their rows."
        click.echo(terminal.printable(f"{removed} These locks can no longer be recomputed: {locks}."))
    if erased.with_unowned_cells:
        click.echo(
            f"In version {listing(erased.with_unowned_cells)}, the table set_aside quotes unreadable cells without "
            "saying whose they are. Those were left as they are."
        )
    click.echo("Remove their rows from your own logs and backups too: a run caches whatever the logs still hold.")


def _confirm_erasure(results: "Store", participant: str) -> None:
    """Say what the erasure will destroy, and abort the command unless the user agrees."""
    versions = counted(len(results.versions()), "version")
    question = f"Erase '{participant}' from {versions}, the cache and Dagster's logs? This cannot be undone."
    if results.locks():
        question += " Locks that kept their rows can then no longer be recomputed."
    click.confirm(terminal.printable(question), abort=True, err=True)
