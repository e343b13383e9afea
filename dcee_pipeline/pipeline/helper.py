"""A second process that computes a run's steps while this one loads Dagster, which holds the interpreter for seconds.

The helper only fills the cache. Whatever it leaves undone, by a fault or by dying, the run does for itself.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from dcee_pipeline.errors import DceeError

if TYPE_CHECKING:
    from dcee_pipeline.cache import Entry
    from dcee_pipeline.pipeline.run import Run
    from dcee_pipeline.pipeline.steps import Steps

# Without these, glibc returns each large array to the system, and the next one waits for fresh pages.
_KEEP_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(128 << 20)}


@contextmanager
def started_helper() -> Iterator["Helper | None"]:
    """Start it before anything heavy is imported, so that both processes load their libraries at once."""
    command = [sys.executable, "-P", "-m", "dcee_pipeline.pipeline.ahead"]
    environment = _KEEP_FREED_MEMORY | os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    pipe = subprocess.PIPE
    try:
        helper = Helper(subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment))
    except OSError:
        helper = None
    try:
        yield helper
    finally:
        if helper:
            helper.stop()


class Helper:
    def __init__(self, process: Any) -> None:
        self._process = process
        self._listener: threading.Thread | None = None
        self._entries: dict[str, Entry] = {}
        self._news = threading.Condition()
        self._has_ended = False

    def work_on(self, run: "Run") -> None:
        """The files are listed here, so that both processes read the same ones."""
        steps = run.steps
        with suppress(DceeError, OSError):  # the step that needs the files meets the same fault
            files = {name: run.sources.files(name) for name in run.study.sources.by_name()}
            pickle.dump((steps.study_file, steps.store, steps.as_of, files), self._process.stdin)
            self._process.stdin.flush()
            self._listener = threading.Thread(target=self._listen, args=[steps], daemon=True)
            self._listener.start()
            steps.computed_elsewhere = self._entry

    def stop(self) -> None:
        if self._listener is None:
            self._process.kill()
        with suppress(OSError):
            self._process.stdin.close()
        self._process.wait()
        if self._listener:
            self._listener.join()
        self._process.stdout.close()

    def _entry(self, step: str) -> "Entry | None":
        with self._news:
            self._news.wait_for(lambda: step in self._entries or self._has_ended)
            return self._entries.get(step)

    def _listen(self, steps: "Steps") -> None:
        try:
            with suppress(EOFError, pickle.UnpicklingError):
                while True:
                    self._take(steps, *pickle.load(self._process.stdout))
        finally:
            with self._news:
                self._has_ended = True
                self._news.notify_all()

    def _take(self, steps: "Steps", kind: str, *content: Any) -> None:
        if kind == "progress":
            steps.has_built = True
            steps.progress(*content)
            return
        step, entry, parts = content
        with self._news:
            self._entries[step] = entry
            if parts:
                steps.parts[step] = parts
            self._news.notify_all()
