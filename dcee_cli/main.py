"""Gathers the commands, and turns a user's fault into a few plain lines and exit status 1."""

import atexit
import gc
import io
import os
import sys
import warnings
from typing import Any

import click

from dcee_cli.audit_commands import diff, label, prune, verify
from dcee_cli.demo_command import demo
from dcee_cli.erase_command import erase
from dcee_cli.export_command import export
from dcee_cli.fit_command import fit
from dcee_cli.manuscript_command import manuscript
from dcee_cli.planning_commands import calibrate, power
from dcee_cli.run_command import lock, run
from dcee_cli.simulate_command import simulate
from dcee_cli.study_file_commands import check, init, schema
from dcee_cli.terminal import printable
from dcee_cli.ui_command import ui
from dcee_pipeline.errors import DceeError, DceeWarning

INTERRUPTED_STATUS = 130  # what a shell reports for a process that Ctrl-C ended
# How the operating system, DuckDB and SQLite word a write that failed.
_SIGNS_OF_A_FULL_DISK = (
    "No space left",
    "disk is full",
    "disk I/O error",
    "File too large",
    "quota",
    "unable to open database",
)


class _Commands(click.Group):
    """The group of all commands, which shows warnings and faults without tracebacks."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        """Return the commands in the order in which they were added, where click would sort them."""
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        """Run the chosen command. Only a fault of this program itself ends in a traceback."""
        _prepare_process()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # other libraries' notices are nothing a user can act on
            warnings.simplefilter("always", DceeWarning)
            warnings.showwarning = lambda message, *_: click.echo(printable(f"Warning: {message}"), err=True)
            try:
                return super().invoke(ctx)
            except DceeError as error:
                raise click.ClickException(printable(error)) from None
            except KeyboardInterrupt:
                click.echo("Interrupted. Every version is intact, and the same command takes up the work.", err=True)
                sys.exit(INTERRUPTED_STATUS)
            except BrokenPipeError:
                raise  # click ends quietly when a reader such as `head` closes the pipe
            except Exception as error:
                if message := _fault_of_the_disk(error):
                    raise click.ClickException(printable(message)) from None
                raise


def _prepare_process() -> None:
    """Tune garbage collection and memory for one short command, and let the terminal take any character."""
    # The libraries make a million lasting objects. Searching them for garbage, also at exit, costs a second.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    os.environ.setdefault("POLARS_THP", "1")  # huge pages for long columns, as numpy asks for by default
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # an id with an accent must not crash a plain terminal


def _fault_of_the_disk(error: BaseException) -> str | None:
    """Return a plain message if the error comes from the file system, and otherwise None."""
    # Libraries wrap a failed write in exceptions of their own, so the whole chain is searched.
    for cause in _chain_of(error):
        if any(sign in str(cause) for sign in _SIGNS_OF_A_FULL_DISK):
            return "Cannot write: the disk is full, or failing. Every version is intact. Free some space and run again."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    return None


def _chain_of(error: BaseException) -> list[BaseException]:
    """Return the error, then the one that led to it, and so on."""
    chain = [error]
    cause = error.__cause__ or error.__context__
    while cause and cause not in chain:
        chain.append(cause)
        cause = cause.__cause__ or cause.__context__
    return chain


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="dcee-pipeline")
def main() -> None:
    """Analyses a micro-randomized trial, from its raw logs to the tables of its paper.

    Start with `dcee demo`. For your own logs: `dcee init FOLDER`, `dcee check STUDY`, `dcee run STUDY`.
    """


for command in (
    demo,
    init,
    check,
    run,
    lock,
    export,
    manuscript,
    ui,
    diff,
    label,
    verify,
    prune,
    erase,
    fit,
    calibrate,
    power,
    simulate,
    schema,
):
    main.add_command(command)
