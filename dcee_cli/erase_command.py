"""The command that erases a participant from a store."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dcee_cli import terminal
from dcee_cli.shared_arguments import open_store, store_option, study_argument
from dcee_cli.store_access import with_no_run_in
from dcee_pipeline.errors import counted, listing

if TYPE_CHECKING:
    from dcee_pipeline.pipeline.erasure import ErasureOutcome
    from dcee_pipeline.store.store import Store


@click.command()
@study_argument
@click.argument("participant", metavar="ID")
@click.option("--yes", is_flag=True, help="Do not ask first.")
@store_option
def erase(study: Path, participant: str, yes: bool, store: Path | None) -> None:
    """Erase a participant who has withdrawn consent. It cannot be undone.

    ID must be under `exclude`. Their rows, and their devices', leave every version and report, and their id leaves the
    ledger; the published estimates stay. A kept file that holds their rows is removed, so its locks can no longer be
    recomputed. The cache and the store's Dagster history are emptied. Your own logs are not touched.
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
        erase_their_logs = partial(erase_logs, results, study_file.study.name)
        erased = erasure.erase(study_file, results, participant, erase_their_logs)

    for sentence in (*_what_went(erased, bool(results.locks())), *_what_may_remain(erased)):
        click.echo(terminal.printable(sentence))


def _what_went(erased: "ErasureOutcome", has_locks: bool) -> Iterator[str]:
    """Yield the sentences that say what an erasure removed."""
    rows = counted(erased.rows, "row")
    versions = counted(erased.versions, "version")
    yield f"Erased {rows} from {versions}, and emptied the cache."
    if erased.removed_files:
        yield (
            f"Removed {counted(erased.removed_files, 'kept file')} that held their rows. These locks can no longer be "
            f"recomputed: {_quoted(erased.broken_locks)}."
        )
    elif has_locks:
        yield "Found no row of theirs in the files that locks keep, and removed none."


def _what_may_remain(erased: "ErasureOutcome") -> Iterator[str]:
    """Yield a sentence for each place that may still hold something of theirs."""
    if erased.unreadable_files:
        yield (
            f"The kept copies of {listing(erased.unreadable_files)} could not be read in full, so they may hold rows "
            "of theirs. They were left as they are."
        )
    if erased.disputed_files:
        yield (
            f"The kept copies of {listing(erased.disputed_files)} hold rows of a device that has been listed both for "
            "them and for someone else. They were left as they are."
        )
    if erased.locks_without_devices:
        yield (
            f"The participant table that was kept with {_quoted(erased.locks_without_devices)} can no longer be read. "
            "Rows of a device that only that table listed were not found."
        )
    if erased.lacks_present_table:
        yield (
            "The study's participant table could not be read. If it lists a device of theirs that no version knew, "
            "mend the table and erase them again."
        )
    if erased.with_unowned_cells:
        yield (
            f"In version {listing(erased.with_unowned_cells)}, the table set_aside quotes unreadable cells without "
            "saying whose they are. Those were left as they are."
        )
    yield "Their id stays where a version's study file, a label, or the name of a log that still exists has it."
    yield (
        "Remove their rows from your own logs and backups too. If the logs still hold any, erase them again "
        "afterwards, since a run caches whatever it reads."
    )


def _quoted(locks: list[str]) -> str:
    return ", ".join(f"'{name}'" for name in locks)


def _confirm_erasure(results: "Store", participant: str) -> None:
    """Say what the erasure will destroy, and abort the command unless the user agrees."""
    versions = counted(len(results.versions()), "version")
    places = f"{versions}, the ledger, the cache and Dagster's logs"
    question = f"Erase '{participant}' from {places}? This cannot be undone."
    if results.locks():
        question += " A kept file that holds their rows is removed whole, so its locks can no longer be recomputed."
    click.confirm(terminal.printable(question), abort=True, err=True)
