"""The commands of the audit trail: `diff`, `label`, `verify` and `prune`."""

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

from dcee_cli import terminal
from dcee_cli.shared_arguments import is_blinded_now, open_store, store_option, study_argument
from dcee_cli.store_access import with_no_run_in
from dcee_pipeline.errors import StoreError, counted, listing

if TYPE_CHECKING:
    import polars as pl

    from dcee_pipeline.store.store import Store
    from dcee_pipeline.store.version import Version

SHOWN_PER_KIND = 20


@click.command()
@study_argument
@click.argument("old", required=False)
@click.argument("new", required=False)
@store_option
@click.option("--all", "show_all", is_flag=True, help=f"List every change, not just {SHOWN_PER_KIND} of each kind.")
def diff(study: Path, old: str | None, new: str | None, store: Path | None, show_all: bool) -> None:
    """Show what changed between two versions.

    OLD and NEW are numbers or labels; by default, the latest version and the one before it. While the study is
    blinded, no estimates are shown.
    """
    from dcee_pipeline.store.version_changes import changes

    results = open_store(study, store)
    after = results.version(new)
    earlier_numbers = [version.number for version in results.before(after)]
    if old is None and not earlier_numbers:
        if len(results.versions()) > 1:
            raise StoreError(f"No version leads up to version {after.number}. Name the two to compare.")
        click.echo(f"There is only version {after.number}, so nothing to compare it with.")
        return
    before = results.version(old or earlier_numbers[-1])
    differences = changes(before, after)
    if is_blinded_now(study, results):
        differences = differences.filter(differences["kind"] != "estimate")
    click.echo(f"From version {before.number} to version {after.number}: {counted(differences.height, 'change')}.")
    for (kind,), of_kind in differences.group_by("kind", maintain_order=True):
        _print_changes(str(kind), of_kind.drop("kind"), show_all)


def _print_changes(kind: str, changes: "pl.DataFrame", show_all: bool) -> None:
    """Print a table of the changes of one kind. Those of the plan and the estimates are never cut short."""
    shown = changes if show_all or kind in ("plan", "estimate") else changes.head(SHOWN_PER_KIND)
    click.echo()
    terminal.print_table([kind.title(), "Change", "Before", "After"], shown.rows(), text_columns=4)
    if shown.height < changes.height:
        click.echo(f"and {changes.height - shown.height:,} more; --all lists them.")


@click.command()
@study_argument
@click.argument("name")
@click.option("--version", "which", metavar="N", help="The version to label.  [default: the latest]")
@click.option("--move", is_flag=True, help="Take the label from the version that has it.")
@store_option
def label(study: Path, name: str, which: str | None, move: bool, store: Path | None) -> None:
    """Give a version a label, such as final.

    A label works wherever a version's number does.
    """
    version = open_store(study, store).label(which, name, move)
    click.echo(terminal.printable(f"Version {version.number} has the label '{name}'."))


@click.command()
@study_argument
@click.option("--version", "which", metavar="N", help="The version to recompute.  [default: the latest]")
@click.option("--all", "recompute_all", is_flag=True, help="Recompute every version.")
@click.option("--strict", is_flag=True, help="Exit 1 unless every version that was asked for was recomputed.")
@store_option
def verify(study: Path, which: str | None, recompute_all: bool, strict: bool, store: Path | None) -> None:
    """Check the stored hashes, and recompute a version.

    Every version's files are checked, with the ledger and the inputs that locks keep. A version is recomputed from its
    own plan, with an empty cache: a lock from its kept inputs, and any other if the files that it was made from are
    unchanged.
    """
    from dcee_pipeline.pipeline.verification import damaged_inputs

    results = open_store(study, store)
    chosen = results.version(which)
    faults = _faults_of_store(results)
    is_whole = cache(results.kept_inputs.is_whole)  # locks share kept files, and each need be hashed only once
    for version in results.versions():
        damaged = version.damaged_files()
        if not damaged:
            damaged = [f"the kept copy of {file}" for file in damaged_inputs(results, version, is_whole)]
        if damaged:
            faults.append(f"Version {version.number} is damaged: {listing(damaged)} missing or changed.")
            continue
        sentences = [f"Version {version.number}: the stored hashes match."]
        if recompute_all or version == chosen:
            recomputation = _recompute(study, results, version, strict)
            sentences.append(recomputation.note)
            if recomputation.fault:
                faults.append(recomputation.fault)
        # Erasing someone again may rewrite a version again.
        erased_at = {erasure["participant_sha256"]: erasure["time"] for erasure in version.erasures}
        sentences += [f"A participant was erased on {time[:10]}." for time in erased_at.values()]
        click.echo(terminal.printable(" ".join(sentences)))
    if faults:
        raise StoreError("\n".join(faults))


def _faults_of_store(results: "Store") -> list[str]:
    """Return a sentence for each missing version, each fault of the ledger and each erasure that did not finish."""
    from dcee_pipeline.store.ledger_files import ledger_faults

    present = {version.number for version in results.versions()}
    faults = ledger_faults(results)
    for number in range(1, results.highest_number + 1):
        if number not in present:
            faults.append(f"Version {number} is missing from the store.")
    for erasure in results.erasures:
        if not erasure["finished"]:
            faults.append(f"The erasure begun at {erasure['time']} did not finish. Run `dcee erase` again.")
    return faults


class _Recomputation(NamedTuple):
    """What `dcee verify` says of a version that it tried to recompute, and the fault if that makes it fail."""

    note: str
    fault: str | None = None


def _recompute(study: Path, results: "Store", version: "Version", strict: bool) -> _Recomputation:
    """Recompute a version and compare its tables. Inputs that have changed are a fault only if `strict`."""
    from dcee_pipeline.pipeline.verification import InputsChangedError, differing_tables

    try:
        with terminal.progress() as progress:
            differing, skipped = differing_tables(study, results, version, progress)
    except InputsChangedError as reason:
        fault = f"Version {version.number} was not recomputed." if strict else None
        return _Recomputation(f"Not recomputed: {reason}", fault)
    if differing:
        fault = f"Version {version.number} is not reproduced: {listing(differing)}."
        return _Recomputation(f"Recomputed, and the results differ.{skipped}", fault)
    return _Recomputation(f"Recomputed, and every table matches.{skipped}")


@click.command()
@study_argument
@click.option("--all", "everything", is_flag=True, help="Empty the cache; the next run parses every file again.")
@store_option
def prune(study: Path, everything: bool, store: Path | None) -> None:
    """Remove cached work that the last run did not use.

    Versions, and the inputs that locks keep, are never removed.
    """
    results = open_store(study, store)
    if not results.cache.folder.exists():
        click.echo(f"There is no cache in {results.folder}.")
        return
    with with_no_run_in(results):
        entries, freed_bytes = results.prune_cache(everything)
        with results.locked():
            results.remove_stray_inputs()
    click.echo(f"Removed {counted(entries, 'cached result')} ({freed_bytes / 1e6:,.1f} MB).")
