"""Starts a run's data steps early, in the background."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from dcee_pipeline.pipeline.run import Run

# Each call into DuckDB or polars has to win the interpreter back from a thread that is busy importing.
SWITCH_SECONDS = 0.0002


@contextmanager
def working_ahead(run: Run) -> Iterator[None]:
    """Dagster takes seconds to load and to record a run, on one core. The steps that read data can use the others.

    Whoever asks for a step waits for it. Estimation is left out, as capturing its warnings is not thread-safe.
    """

    def work() -> None:
        with suppress(Exception):  # whoever asks for the step meets the same fault
            for name in run.study.sources.by_name():
                run.sources.entry(name)
            run.outcomes()

    thread, usual = threading.Thread(target=work), sys.getswitchinterval()
    sys.setswitchinterval(SWITCH_SECONDS)
    thread.start()
    try:
        yield
    finally:
        run.steps.stopped.set()
        thread.join()
        sys.setswitchinterval(usual)
