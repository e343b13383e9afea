"""Runs a command in a process of its own, to send it a signal or to see what a kill at each write would leave."""

import multiprocessing
import os
import pkgutil
import signal
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from dcee_cli.main import main
from dcee_pipeline.pipeline import erasure, publish_step

# Importing these takes longer than the command, so each process is forked from one that has them.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        *("assets_defs.local_instance", "dcee_pipeline.report.page.report_page", "dcee_pipeline.pipeline.erasure"),
        *("alembic.command", "dagster._core.storage.runs.sqlite", "pyarrow.compute", "scipy.special", "pytest"),
    ]
)
# Python's audit events that come just before a change to a file or folder, besides "open".
_CHANGES = {"os.rename", "os.remove", "os.mkdir", "os.rmdir", "os.truncate", "os.link", "os.symlink"}
_NOT_OF_THE_RECORD = ("cache", "dagster", "runs")


def start(*arguments, after=None, sent=signal.SIGKILL, errors=os.devnull, draws_report=False):
    """`after` is a function's dotted name, and the number of its call after which the signal is sent."""
    process = _CONTEXT.Process(target=_command, args=(list(map(str, arguments)), after, sent, errors, draws_report))
    process.start()
    return process


def exit_status(process):
    process.join()
    return process.exitcode


def states_at_each_write(store, *arguments):
    """Runs a command, and returns each state of the store that a kill could have left, in order.

    A killed process leaves the files as the system has them at that moment. So reading them just before each write
    gives what a kill there would leave, and one run does for all the writes.
    """
    with ProcessPoolExecutor(1, _CONTEXT) as process:
        return process.submit(_watched_command, store.folder, list(map(str, arguments))).result()


def state_of(folder):
    """Each file's bytes and each folder's None, by path. The cache, Dagster's files and file locks are left out."""
    tops = [path for path in folder.iterdir() if path.name not in _NOT_OF_THE_RECORD and path.suffix != ".lock"]
    paths = sorted(path for top in tops for path in (top, *top.rglob("*")))
    return {path.relative_to(folder): path.read_bytes() if path.is_file() else None for path in paths}


def restore(folder, state):
    """Puts a store back in one of its states."""
    for name, content in reversed(state_of(folder).items()):
        (Path.rmdir if content is None else Path.unlink)(folder / name)
    for name, content in sorted(state.items()):
        if content is None:
            (folder / name).mkdir()
        else:
            (folder / name).write_bytes(content)


def _watched_command(folder, arguments):
    states = [state_of(folder)]

    def note(state):
        if state != states[-1]:
            states.append(state)

    def before_write(event, details):
        is_opened_to_write = event == "open" and details[2] & (os.O_WRONLY | os.O_RDWR)
        if not is_opened_to_write and event not in _CHANGES:
            return
        path = Path(str(details[0]))
        name = path.relative_to(folder) if folder in path.parents else None
        if name and (name.parts[0] in _NOT_OF_THE_RECORD or name.suffix == ".lock") and event != "os.rename":
            return
        note(state_of(folder))
        if name and is_opened_to_write and details[2] & os.O_TRUNC:
            note(states[-1] | {name: b""})  # the file has been opened, and nothing has reached it

    erasure.write_report = publish_step.write_report = lambda *_: None
    sys.addaudithook(before_write)
    main(arguments, standalone_mode=False)
    note(state_of(folder))
    return states


def _command(arguments, after, sent, errors, draws_report):
    os.dup2(os.open(errors, os.O_WRONLY | os.O_CREAT), 2)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if not draws_report:
        erasure.write_report = publish_step.write_report = lambda *_: None
    if after:
        _signal_after(*after, sent)
    main(arguments)


def _signal_after(call, count, sent):
    owner, _, name = call.rpartition(".")
    holder, calls = pkgutil.resolve_name(owner), iter(range(count, 0, -1))
    original = getattr(holder, name)

    def dying(*arguments, **keywords):
        result = original(*arguments, **keywords)
        return result if next(calls) > 1 else os.kill(os.getpid(), sent)

    setattr(holder, name, dying)
