"""`dcee simulate`: the simulation study of the paper."""

import signal
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dcee_pipeline.errors import DceeError
from dcee_pipeline.parallel import MapTasks, task_runner, usable_cores

if TYPE_CHECKING:
    import polars as pl

PAPER_SIZES = (30, 50, 100, 200, 300, 400, 500)
PROGRESS_LABELS = {"truth": "True values", "gam": "GAM and comparators", "forest": "Forests"}


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path), default="dcee-simulation")
@click.option(
    "--participants",
    "sizes",
    type=click.IntRange(20),
    multiple=True,
    default=PAPER_SIZES,
    show_default=True,
    help="A trial size. Repeat the option for several.",
)
@click.option("--replicates", type=click.IntRange(2), default=1_000, show_default=True, help="Trials of each size.")
@click.option(
    "--forest-replicates",
    type=click.IntRange(0),
    default=100,
    show_default=True,
    help="How many of those also get the slow forests; 0 for none.",
)
@click.option(
    "--truth-draws", type=click.IntRange(1_000), default=400_000, show_default=True, help="Draws for the true values."
)
@click.option("--as-in-text", is_flag=True, help="Randomize as the paper's text says, not as its author's code does.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Seed of the simulated trials.")
@click.option("--jobs", type=click.IntRange(1), help="Processes to use.  [default: all cores]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler.")
def simulate(
    folder: Path,
    sizes: tuple[int, ...],
    replicates: int,
    forest_replicates: int,
    truth_draws: int,
    as_in_text: bool,
    seed: int,
    jobs: int | None,
    scheduler: str | None,
) -> None:
    """Run the simulation study of Qian (2025).

    Writes the bias, SD and coverage table and the nine-panel figure to FOLDER (default: dcee-simulation).
    Stop it at any time: the same command resumes it.
    """
    from rich.console import Console
    from rich.progress import Progress

    from dcee_pipeline.simulation.paper_figure import draw_study
    from dcee_pipeline.simulation.paper_study import plan_batches, run_study, summarize

    if forest_replicates == 1:
        raise click.BadParameter("must be 0, or at least 2.", param_hint="--forest-replicates")
    batches = plan_batches(sizes, replicates, min(forest_replicates, replicates), truth_draws, seed, as_in_text)
    runner = task_runner(scheduler) if scheduler or jobs == 1 else _local_processes(jobs)
    try:
        with runner as map_tasks, Progress(console=Console(stderr=True)) as progress:
            bars = {}
            for kind, count in Counter(batch.kind for batch in batches).items():
                bars[kind] = progress.add_task(PROGRESS_LABELS[kind], total=count)
            truth, estimates = run_study(
                batches, folder / "batches", map_tasks, lambda batch: progress.advance(bars[batch.kind])
            )
        summary = summarize(estimates, truth)
        summary.write_csv(folder / "summary.csv")
        truth_lines = [f"{estimand},{value}\n" for estimand, value in truth.items()]
        (folder / "truth.csv").write_text("estimand,truth\n" + "".join(truth_lines))
        draw_study(summary, folder / "figure.png")
    except OSError as error:
        raise DceeError(f"Cannot write to {folder}: {error.strerror or error}. Choose another folder.") from None

    _print_summary(summary, truth)
    click.echo(f"± is one simulation error. Wrote summary.csv, truth.csv and figure.png to {folder}", err=True)


def _print_summary(summary: "pl.DataFrame", truth: Mapping[str, float]) -> None:
    """Print a table for each estimand, with each method's bias, SD and coverage at each trial size."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    from dcee_pipeline.simulation.paper_figure import TITLES

    for estimand, title in TITLES.items():
        table = Table("Method", title=f"{title} (truth {truth[estimand]:.3f})", box=box.SIMPLE_HEAD)
        for heading in ("n", "Trials", "Bias", "SD", "Coverage"):
            table.add_column(heading, justify="right")
        for row in summary.filter(estimand=estimand).iter_rows(named=True):
            table.add_row(
                row["method"],
                str(row["participants"]),
                f"{row['replicates']:,}",
                f"{row['bias']:.3f} ± {row['bias_error']:.3f}",
                f"{row['sd']:.3f}",
                f"{row['coverage']:.1%}",
            )
        Console().print(table)


@contextmanager
def _local_processes(jobs: int | None) -> Iterator[MapTasks]:
    """Yield a `map` that shares its tasks among `jobs` processes, by default one for each core."""
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    pool = ProcessPoolExecutor(
        max_workers=jobs or usable_cores(),
        mp_context=get_context("spawn"),  # polars' threads do not survive a fork
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),  # Ctrl-C is for the parent alone to answer
    )
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)
