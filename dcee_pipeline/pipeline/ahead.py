"""Starts a run's data steps early, in the background."""

import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib import import_module

from dcee_pipeline.pipeline.run import Run

# Each call into DuckDB or polars has to win the interpreter back from a thread that is busy importing.
SWITCH_SECONDS = 0.0002


@contextmanager
def working_ahead(run: Run) -> Iterator[None]:
    """Dagster takes seconds to load and to record a run, on one core. The steps that read data can use the others.

    Whoever asks for a step waits for it. Estimation is left out, as capturing its warnings is not thread-safe.
    """

    usual = sys.getswitchinterval()
    sys.setswitchinterval(SWITCH_SECONDS)
    sources = run.study.sources.by_name()
    # Results are ignored: whoever asks for a step meets the same fault.
    with ThreadPoolExecutor(2) as pool:
        pool.submit(lambda: [run.sources.entry(name) for name in sources if name.startswith("sensors.")])
        pool.submit(run.outcomes)
        try:
            yield
        finally:
            run.steps.stopped.set()
            sys.setswitchinterval(usual)


def load_what_comes_next(run: Run) -> None:
    """If new data are being read, spend the wait importing what a refit and its plots will need."""
    if run.steps.has_built and run.study.analyses and not run.study.blinded:
        import_module("dcee_pipeline.estimation.stages")
        import_module("dcee_pipeline.results.report.curve_plots")
