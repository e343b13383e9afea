"""`dcee ui`, which serves a study with `dagster dev` and stops all of its processes afterwards."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import click

from dcee_cli.shared_arguments import open_store, store_option, study_argument
from dcee_pipeline.errors import DceeError

HOST = "127.0.0.1"
SHUTDOWN_SECONDS = 15


@click.command()
@study_argument
@store_option
@click.option("--port", type=click.IntRange(1, 65_535), default=3000, show_default=True, metavar="N", help="The port.")
def ui(study: Path, store: Path | None, port: int) -> None:
    """Open Dagster's UI on 127.0.0.1, with the sensor and schedule.

    While it runs, new data publishes new versions. Stop it with Ctrl-C.
    """
    from assets_defs.local_instance import instance_home
    from assets_defs.run_logs import serving
    from dcee_pipeline.study.study_file import load_study

    path = load_study(study).path
    results = open_store(path, store)
    _require_free(port)
    # A shell starts a background job with SIGINT ignored, and Dagster would inherit that.
    for stop_signal in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop_signal, signal.default_int_handler)
    results.create()
    with serving(results), instance_home(results) as home:
        _serve(study=path, store=results.folder, home=home, port=port)


def _require_free(port: int) -> None:
    """Refuse a port that cannot be listened on, before Dagster spends seconds on starting."""
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        reason = os.strerror(error.errno or 0)
        raise DceeError(f"Cannot use port {port}: {reason}. Choose another with --port.") from None


def _serve(study: Path, store: Path, home: Path, port: int) -> None:
    """Run `dagster dev` with the instance in `home`, until it ends or the user presses Ctrl-C."""
    command = [sys.executable, "-m", "dagster", "dev"]
    command += ["--module-name", "assets_defs.served_definitions"]
    command += ["--log-level", "warning"]
    command += ["--host", HOST, "--port", str(port)]
    environment = os.environ | {
        "DAGSTER_HOME": str(home),
        "DCEE_UI_STUDY": str(study),
        "DCEE_UI_STORE": str(store),
        "PYTHONWARNINGS": "ignore",
    }
    click.echo(f"Starting Dagster at http://{HOST}:{port} (Ctrl-C stops it)")
    server = subprocess.Popen(command, env=environment, cwd=home)
    try:
        sys.exit(server.wait())
    except KeyboardInterrupt:
        _stop(server.pid)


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
