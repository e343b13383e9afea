"""`dcee run`."""

import gc
import os
import sys
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dcee_cli import display
from dcee_cli.options import as_of_option, open_store, scheduler_option, store_option, study_argument
from dcee_cli.runs import alone_in
from dcee_pipeline.errors import counted, listing

if TYPE_CHECKING:
    from dcee_pipeline.pipeline.run import Run


@click.command()
@study_argument
@store_option
@as_of_option
@scheduler_option
def run(study: Path, store: Path | None, as_of: datetime | None, scheduler: str | None) -> None:
    """Run what changed, and publish a version.

    Prints the estimates, the warnings, and where the report is. If the inputs, plan, code and results are those of
    the latest version, no new one is made.
    """
    print_results(run_study(study, store, as_of, scheduler))


def run_study(study: Path, store: Path | None, as_of: datetime | None, scheduler: str | None = None) -> "Run":
    from dcee_pipeline.parallel import usable_cores
    from dcee_pipeline.pipeline.helper import started_helper

    with ExitStack() as stack:
        gc.set_threshold(1_000_000)  # a search for garbage among Dagster's objects finds none, and takes long
        os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # or its idle threads spin while the libraries load
        # A helper gains the time in which Dagster loads, given a core to gain it on.
        helper_pays = not scheduler and usable_cores() > 1 and "dagster" not in sys.modules
        helper = stack.enter_context(started_helper()) if helper_pays else None
        from dcee_pipeline.study.loading import load_study

        study_file = load_study(study)
        results = open_store(study_file.path, store)
        stack.enter_context(alone_in(results))
        progress = stack.enter_context(display.progress())
        from dcee_pipeline.pipeline.run import start_run

        started = stack.enter_context(start_run(study_file, results, as_of, scheduler, progress))
        if helper:
            helper.work_on(started)
            stack.callback(helper.stop)  # before the store is unlocked
        from assets_defs.local import materialize

        materialize(started)
    return started


def print_results(finished: "Run", truth: dict[tuple[str, str], float] | None = None) -> None:
    from dcee_pipeline.pipeline.publication import reuse_summary
    from dcee_pipeline.results.changes import revised_outcomes

    publication, study = finished.publication, finished.study
    assert publication is not None
    version = publication.version
    display.print_warnings(finished.checks())
    if publication.changes is not None and (revised := revised_outcomes(publication.changes)).height:
        what = listing(
            (f"{name} ({before} to {after})" for name, before, after in revised["name", "before", "after"].rows()), 3
        )
        click.echo(display.printable(f"Note: {counted(revised.height, 'final outcome')} changed: {what}."), err=True)
    click.echo(reuse_summary(finished), err=True)
    if (estimates := version.table("estimates")).height:
        levels = {name: analysis.level for name, analysis in study.analyses.items()}
        display.print_estimates(estimates, levels, truth)
        click.echo()
    for name, reason in version.table("analyses").filter(status="waiting")["analysis", "message"].rows():
        click.echo(display.printable(f"{name} is waiting. {reason}"))
    if study.blinded:
        click.echo("The study is blinded: no effect was estimated.")
    total, done = version.manifest["participants"], version.manifest["finished"]
    state = (
        f"Published version {version.number}"
        if publication.is_new
        else f"Nothing changed since version {version.number}"
    )
    click.echo(f"{state}: {counted(total, 'participant')}, {total - done:,} pending.\nReport: {version.report}")
