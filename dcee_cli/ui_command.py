"""`dcee ui`, which serves a study with `dagster dev` and stops all of its processes afterwards."""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from threading import Thread

import click

from dcee_cli.shared_arguments import open_store, store_option, study_argument
from dcee_cli.terminal import printable
from dcee_pipeline.errors import DceeError

HOST = "127.0.0.1"
POLL_SECONDS = 1
SHUTDOWN_SECONDS = 15


@click.command()
@study_argument
@store_option
@click.option("--port", type=click.IntRange(1, 65_535), default=3000, show_default=True, metavar="N", help="The port.")
def ui(study: Path, store: Path | None, port: int) -> None:
    """Open Dagster's UI on 127.0.0.1, with the sensor and schedule.

    While it runs, new data publishes new versions, and the UI follows edits of the study file. Stop it with Ctrl-C.
    """
    from assets_defs.local_instance import instance_home, open_instance
    from assets_defs.run_logs import serving
    from dcee_cli.ui_output import News
    from dcee_cli.ui_reloading import Reloader
    from dcee_pipeline.study.study_file import load_study

    study_file = load_study(study)
    results = open_store(study_file.path, store)
    _require_free(port)
    # A shell starts a background job with SIGINT ignored, and Dagster would inherit that.
    for stop_signal in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop_signal, signal.default_int_handler)
    results.create()
    with serving(results), instance_home(results) as home, open_instance(home) as instance:
        address = f"http://{HOST}:{port}"
        polls = [News(results, instance, address).poll, Reloader(study_file, HOST, port).poll]
        click.echo(f"Starting Dagster at {address} (Ctrl-C stops it)")
        server = _start(study=study_file.path, store=results.folder, home=home, port=port)
        try:
            sys.exit(_watch(server, polls))
        except KeyboardInterrupt:
            pass
        finally:
            if server.poll() is None:
                _stop(server.pid)


def _require_free(port: int) -> None:
    """Refuse a port that cannot be listened on, before Dagster spends seconds on starting."""
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        reason = os.strerror(error.errno or 0)
        raise DceeError(f"Cannot use port {port}: {reason}. Choose another with --port.") from None


def _start(study: Path, store: Path, home: Path, port: int) -> subprocess.Popen[str]:
    """Start `dagster dev` with the instance in `home`. The caller must read its output."""
    from dcee_cli.ui_reloading import CODE_LOCATION

    command = [sys.executable, "-m", "dagster", "dev"]
    command += ["--module-name", CODE_LOCATION]
    command += ["--log-level", "warning"]
    command += ["--host", HOST, "--port", str(port)]
    environment = os.environ | {
        "DAGSTER_HOME": str(home),
        "DCEE_UI_STUDY": str(study),
        "DCEE_UI_STORE": str(store),
        "PYTHONWARNINGS": "ignore",
    }
    return subprocess.Popen(
        command, env=environment, cwd=home, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, errors="replace"
    )


def _watch(server: subprocess.Popen[str], polls: Sequence[Callable[[], None]]) -> int:
    """Pass on the server's output and call the polls, until the server ends. Return its exit status."""
    relay = Thread(target=_relay, args=[server.stdout], daemon=True)
    relay.start()
    faults = set()
    while server.poll() is None:
        for poll in polls:
            try:
                poll()
            except Exception as error:  # the sensor must go on publishing, whatever a poll meets
                if str(error) not in faults:
                    faults.add(str(error))
                    _say(f"Warning: {error}\n")
        time.sleep(POLL_SECONDS)
    relay.join(POLL_SECONDS)  # for the server's last words
    return server.returncode


def _relay(output: Iterable[str]) -> None:
    from dcee_cli.ui_output import needed_lines

    for line in needed_lines(output):
        _say(line)


def _say(text: str) -> None:
    """Print to the terminal, unless it has gone. Dagster would hang if its output were no longer read."""
    with suppress(OSError):
        click.echo(printable(text), nl=False, err=True)


def _stop(pid: int) -> None:
    """Ask the server to stop, and then kill what is left: Dagster can ignore the request, or leave its daemon."""
    import psutil

    with suppress(psutil.NoSuchProcess):
        server = psutil.Process(pid)
        processes = [server, *server.children(recursive=True)]
        server.send_signal(signal.SIGINT)
        _, survivors = psutil.wait_procs(processes, timeout=SHUTDOWN_SECONDS)
        for process in survivors:
            with suppress(psutil.NoSuchProcess):
                process.kill()
