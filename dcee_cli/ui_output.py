"""What `dcee ui` prints while it serves: new versions, failed runs, and Dagster's own warnings and errors."""

import re
from collections.abc import Iterable, Iterator
from typing import cast

import click
import dagster as dg

from assets_defs.dagster_internals import recorded_runs
from assets_defs.run_logs import failure_reasons
from dcee_cli.run_summary import print_version
from dcee_cli.terminal import print_warnings, printable
from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.store.publishing import Publication
from dcee_pipeline.store.store import Store

_RECENT_FAILURES = 20
# A log record starts "TIME - LOGGER - LEVEL - ", and one from a run goes on "JOB - RUN_ID - ".
_RECORD = re.compile(r"\d{4}-\d\d-\d\d [^ ]+ [^ ]+ - \S+ - (?P<level>[A-Z]+) - (?P<run>\S+ - [0-9a-f-]{36} - )?")


def needed_lines(lines: Iterable[str]) -> Iterator[str]:
    """Yield the lines of Dagster's output that a user needs. The UI has every run's whole log.

    A run's errors are left out too: Dagster repeats them for each step, and `News` gives the reason once. Lowering
    Dagster's own log level instead would also take the records out of the UI.
    """
    is_needed = True
    for line in lines:
        if record := _RECORD.match(line):
            unneeded = ("DEBUG", "INFO", "ERROR") if record["run"] else ("DEBUG", "INFO")
            is_needed = record["level"] not in unneeded
        elif line.startswith(("Traceback", "Fatal Python error")):
            is_needed = True  # a process has crashed
        if is_needed:
            yield line


class News:
    """Prints each version that is published, and each run that fails, from now on."""

    def __init__(self, store: Store, instance: dg.DagsterInstance, address: str) -> None:
        self._store = store
        self._instance = instance
        self._address = address
        self._known_versions = {version.number for version in store.versions()}
        self._known_failures = {run.run_id for run in self._failed_runs()}

    def poll(self) -> None:
        """Print what has happened since the last poll."""
        for version in self._store.versions():
            if version.number not in self._known_versions:
                self._known_versions.add(version.number)
                print_warnings(cast(list[Check], version.table("checks").to_dicts()))
                print_version(Publication(version, is_new=True), self._store)
        for run in self._failed_runs():
            if run.run_id not in self._known_failures:
                self._known_failures.add(run.run_id)
                lines = [f"Error: a run failed. Its log is at {self._address}/runs/{run.run_id}"]
                lines += failure_reasons(self._instance, run.run_id)
                click.echo(printable("\n  ".join(lines)), err=True)

    def _failed_runs(self) -> list[dg.DagsterRun]:
        """Return the latest runs that failed, the oldest first."""
        failed = dg.RunsFilter(statuses=[dg.DagsterRunStatus.FAILURE])
        return [record.run for record in reversed(recorded_runs(self._instance, failed, limit=_RECENT_FAILURES))]
