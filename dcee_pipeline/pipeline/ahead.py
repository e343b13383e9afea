"""The program of the helper process: it reads a run from standard input, and writes news of its steps as pickles."""

import gc
import os
import pickle
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dcee_pipeline.pipeline.run import Run

GRACE_SECONDS = 2  # to finish the task in hand and tidy up


def main() -> None:
    gc.set_threshold(200_000)
    news, news_lock = os.fdopen(os.dup(1), "wb"), threading.Lock()
    os.dup2(2, 1)  # what a library prints must not reach the pipe

    def tell(*message: Any) -> None:
        with news_lock:
            news.write(pickle.dumps(message))
            news.flush()

    from dcee_pipeline.pipeline.run import start_run

    study_file, store, as_of, files = pickle.load(sys.stdin.buffer)
    with start_run(study_file, store, as_of, progress=partial(tell, "progress")) as run:
        run.sources.found.update(files)
        run.steps.on_entry = lambda step, entry: tell("entry", step, entry, run.steps.parts.get(step))
        threading.Thread(target=_end_with_the_run, args=[run], daemon=True).start()
        _compute(run)


def _compute(run: "Run") -> None:
    """All but the version. What the estimates do not need next is done beside them."""
    from dcee_pipeline.pipeline.tables import large_table_files

    with ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: [run.sources.entry(f"sensors.{name}") for name in run.study.sources.sensors])
        try:
            run.timeline()
            import_module("dcee_pipeline.estimation.stages")
            run.outcomes()
            written = pool.submit(large_table_files, run)
            for name in run.study.analyses:
                run.analysis_rows(name)
                run.estimates(name)
            written.result()
        finally:
            run.steps.stopped.set()


def _end_with_the_run(run: "Run") -> None:
    """Standard input closes when the first process has ended, even if it was killed."""
    os.read(0, 1)
    run.steps.stopped.set()
    time.sleep(GRACE_SECONDS)
    os._exit(1)


if __name__ == "__main__":
    try:
        main()
    except BaseException:
        os._exit(1)
    os._exit(0)  # the run waits for this, and an orderly exit takes long
