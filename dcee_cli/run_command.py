"""The commands that publish a version: `run` and `lock`."""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dcee_cli import terminal
from dcee_cli.shared_arguments import (
    as_of_option,
    open_store,
    scheduler_option,
    store_option,
    study_argument,
    unblind_option,
)
from dcee_cli.store_access import alone_in
from dcee_pipeline.errors import warn

if TYPE_CHECKING:
    from dcee_pipeline.pipeline.study_run import Run
    from dcee_pipeline.store.store import Store


@click.command()
@study_argument
@store_option
@as_of_option
@scheduler_option
@unblind_option
def run(study: Path, store: Path | None, as_of: datetime | None, scheduler: str | None, unblind: bool) -> None:
    """Run what changed, and publish a version.

    Prints the estimates, the warnings, and where the report is. If the inputs, plan, code and results are those of
    the latest version, no new one is made.
    """
    _print_results(publish(study, store, as_of, scheduler, unblind=unblind))


@click.command()
@study_argument
@click.argument("name")
@click.option("--reason", metavar="TEXT", help="Why the lock is made, or the plan was changed. The paper quotes it.")
@click.option("--supersedes", metavar="LOCK", help="Take this lock again on corrected data, at its time.")
@store_option
@as_of_option
@scheduler_option
@unblind_option
def lock(
    study: Path,
    name: str,
    reason: str | None,
    supersedes: str | None,
    store: Path | None,
    as_of: datetime | None,
    scheduler: str | None,
    unblind: bool,
) -> None:
    """Publish a version called NAME, and keep its inputs.

    `dcee verify` can then recompute it after the logs have changed or gone. A lock dated before the latest version
    does not become the latest. If the study has `monitoring`, each lock is a formal look. One that
    supersedes another spends no more alpha, and both stay in the store.
    """
    finished = publish(study, store, as_of, scheduler, lock=name, reason=reason, supersedes=supersedes, unblind=unblind)
    _print_results(finished)


def publish(
    study: Path,
    store: Path | None,
    as_of: datetime | None,
    scheduler: str | None = None,
    *,
    lock: str | None = None,
    reason: str | None = None,
    supersedes: str | None = None,
    unblind: bool = False,
) -> "Run":
    """Run the study, and return the finished run.

    Unless nothing has changed, it materializes the study's assets in the store's own Dagster instance.
    """
    from dcee_pipeline.study.study_file import load_study

    study_file = load_study(study)  # first, so that a faulty study file is refused quickly

    from dcee_cli.schedule_check import remembered_schedule_fault
    from dcee_pipeline.pipeline.publish_step import finish_if_unchanged
    from dcee_pipeline.pipeline.run_start import publishing_run

    if study_file.demo_time and as_of is None and supersedes is None:
        clock = f"{study_file.demo_time:%Y-%m-%d %H:%M} UTC"
        click.echo(f"The demo's clock stands at {clock}, until `dcee demo --next-day` moves it.", err=True)
    results = open_store(study_file.path, store)
    with (
        alone_in(results),
        terminal.progress() as progress,
        publishing_run(
            study_file,
            results,
            as_of,
            scheduler,
            progress,
            lock=lock,
            reason=reason,
            supersedes=supersedes,
            unblind=unblind,
        ) as study_run,
    ):
        schedule_fault = remembered_schedule_fault(study_file.study.schedule, study_run.steps.cache)
        if _stale_mark(results).exists() or not finish_if_unchanged(study_run):
            _run_in_dagster(study_run, is_live=as_of is None and supersedes is None)
    if schedule_fault:
        warn(schedule_fault)
    return study_run


def _run_in_dagster(study_run: "Run", is_live: bool) -> None:
    """Materialize the assets, and mark the store unless they then show its latest version."""
    from assets_defs.local_instance import materialize

    mark = _stale_mark(study_run.steps.store)
    mark.touch()
    materialize(study_run, is_live)
    if study_run.publication and not study_run.publication.version.is_backdated:
        mark.unlink(missing_ok=True)


def _stale_mark(store: "Store") -> Path:
    """Return the file that says that Dagster shows a failed or killed run, or a backdated lock.

    While it exists, even a run with no change is recorded there, to put that right.
    """
    return store.leases.folder / "dagster-is-stale"


def _print_results(finished: "Run") -> None:
    """Print a run's summary. The import waits until here, so that a faulty study file is refused quickly."""
    from dcee_cli.run_summary import print_results

    print_results(finished)
