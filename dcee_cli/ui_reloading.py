"""Reloads the code location of `dcee ui` when the plan in the study file changes."""

import os
from contextlib import suppress

import click
import dagster_graphql

from dcee_cli.terminal import printable
from dcee_pipeline.errors import DceeError
from dcee_pipeline.store.cache_keys import content_hash
from dcee_pipeline.study.study_file import MAX_BYTES, StudyFile, load_study

CODE_LOCATION = "assets_defs.served_definitions"


class Reloader:
    """Keeps the assets, checks and schedule that Dagster shows in step with the study file."""

    def __init__(self, study_file: StudyFile, host: str, port: int) -> None:
        self._path = study_file.path
        self._loaded: str | None = content_hash(study_file.study)  # of the plan that Dagster has, if that is known
        self._last_read: bytes | None = None
        self._handled: bytes | None = None
        # The client takes its proxy from the environment, and a proxy cannot reach this machine's own address.
        exempt = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
        os.environ["no_proxy"] = exempt if exempt == "*" else ",".join(filter(None, [exempt, host]))
        self._client = dagster_graphql.DagsterGraphQLClient(host, port_number=port)

    def poll(self) -> None:
        """Act on an edit once two polls have read the same bytes, since an editor may save in several steps."""
        content = self._read()
        is_settled = content == self._last_read
        self._last_read = content
        if is_settled and content != self._handled:
            # The web server may still be starting. The next poll then tries again.
            with suppress(dagster_graphql.DagsterGraphQLClientError):
                self._follow_edit()
                self._handled = content

    def _read(self) -> bytes:
        try:
            with self._path.open("rb") as file:
                return file.read(MAX_BYTES + 1)
        except OSError:
            return b""

    def _follow_edit(self) -> None:
        try:
            plan_hash = content_hash(load_study(self._path).study)
        except DceeError as error:
            self._loaded = None  # someone may reload by hand while the file is broken
            click.echo(printable(f"Error: {error}\nNothing is published until the study file is mended."), err=True)
            return
        if plan_hash == self._loaded:
            return
        self._loaded = None
        answer = self._client.reload_repository_location(CODE_LOCATION)
        if answer.status == dagster_graphql.ReloadRepositoryLocationStatus.SUCCESS:
            self._loaded = plan_hash
            click.echo("Reloaded the study in Dagster.")
        else:
            advice = "Reload it on the UI's Deployment page."
            click.echo(
                printable(f"Error: Dagster could not load the edited study. {advice}\n{answer.message}"), err=True
            )
