"""The paper's simulation study, in small batches that are each saved, so that a stopped study resumes."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Literal

import numpy as np
import polars as pl

from dcee_pipeline.errors import DceeWarning
from dcee_pipeline.estimation.linear_algebra import one_thread
from dcee_pipeline.estimation.options import DistalOptions, ProximalOptions
from dcee_pipeline.estimation.stages import estimate_effect, predict_nuisance
from dcee_pipeline.parallel import MapTasks
from dcee_pipeline.simulation.comparators import gee, snmm
from dcee_pipeline.simulation.paper_model import excursion_effects, paper_trial, true_values

METHODS = ("GAM", "GAM, cross-fitted", "Forest", "Forest, cross-fitted", "GEE", "SNMM", "WCLS")
ESTIMANDS = {"1": ("marginal",), "Z": ("intercept", "slope")}  # by moderators
BATCH_SIZES = {"truth": 20_000, "gam": 25, "forest": 2}
NORMAL_QUANTILE = 1.959963984540054
_INTERVAL = ["estimate", "conf_low", "conf_high"]

BatchKind = Literal["truth", "gam", "forest"]  # the comparators run with the GAM


@dataclass(frozen=True)
class Batch:
    """A share of the study that is run and saved as one."""

    kind: BatchKind
    participants: int
    replicates: range  # for the truth, these count paired draws
    seed: int
    as_in_text: bool

    @property
    def file_name(self) -> str:
        """The name under which it is saved, which differs whenever its results would."""
        model = f"seed{self.seed}-{'text' if self.as_in_text else 'code'}"
        return f"{model}-{self.kind}-n{self.participants}-{self.replicates.start}-{self.replicates.stop}.parquet"


def plan_batches(
    sizes: Sequence[int], replicates: int, forest_replicates: int, truth_draws: int, seed: int, as_in_text: bool
) -> list[Batch]:
    """Divide the study into batches: first the true values, then the GAM's trials, and then the forest's."""

    def divide(kind: BatchKind, count: int, sizes: Sequence[int]) -> Iterator[Batch]:
        for start in range(0, count, BATCH_SIZES[kind]):
            stop = min(start + BATCH_SIZES[kind], count)
            for size in sorted(set(sizes)):
                yield Batch(kind, participants=size, replicates=range(start, stop), seed=seed, as_in_text=as_in_text)

    return [
        *divide("truth", truth_draws, [0]),
        *divide("gam", replicates, sizes),
        *divide("forest", forest_replicates, sizes),
    ]


def run_study(
    batches: Sequence[Batch], folder: Path, map_tasks: MapTasks = map, advance: Callable[[Batch], None] = lambda _: None
) -> tuple[dict[str, float], pl.DataFrame]:
    """Return the true values and every replicate's estimates. Batches already in `folder` are not run again.

    `advance` is called with each batch once it is done.
    """
    folder /= version("dcee-pipeline")
    folder.mkdir(parents=True, exist_ok=True)
    tables = {}
    for batch in batches:
        try:
            tables[batch] = pl.read_parquet((folder / batch.file_name).read_bytes())
        except (FileNotFoundError, pl.exceptions.PolarsError):
            continue
        advance(batch)

    pending = [batch for batch in batches if batch not in tables]
    for batch, table in zip(pending, map_tasks(run_batch, pending), strict=True):
        unfinished_file = folder / f"{batch.file_name}.partial"
        table.write_parquet(unfinished_file)
        unfinished_file.replace(folder / batch.file_name)
        tables[batch] = table
        advance(batch)

    effects = pl.concat(tables[batch] for batch in batches if batch.kind == "truth")
    estimates = pl.concat(tables[batch] for batch in batches if batch.kind != "truth")
    return true_values(effects), estimates


def run_batch(batch: Batch) -> pl.DataFrame:
    """Return a batch's simulated effects if it is of the truth, and otherwise each method's estimates."""
    if batch.kind == "truth":
        random = np.random.default_rng([batch.seed, 0, batch.replicates.start])
        return excursion_effects(len(batch.replicates), random, batch.as_in_text)

    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore", DceeWarning)  # the forest without cross-fitting is run on purpose
        records = [record for replicate in batch.replicates for record in _run_replicate(batch, replicate)]
    return pl.DataFrame(records)


def _run_replicate(batch: Batch, replicate: int) -> Iterator[dict[str, object]]:
    """Simulate one trial, and yield a record for each method and estimand."""
    # Every method sees the same trials, however the work is split.
    random = np.random.default_rng([batch.seed, batch.participants, replicate])
    trial = paper_trial(batch.participants, random, batch.as_in_text)
    fits = list(_fit_distal_effects(trial, learner=batch.kind, seed=replicate))
    if batch.kind == "gam":
        fits += _fit_comparators(trial)

    for method, moderators, intervals in fits:
        for estimand, interval in zip(ESTIMANDS[moderators], intervals.select(_INTERVAL).to_dicts(), strict=True):
            keys = {"method": method, "participants": batch.participants, "replicate": replicate, "estimand": estimand}
            yield keys | interval


def _fit_distal_effects(trial: pl.DataFrame, learner: str, seed: int) -> Iterator[tuple[str, str, pl.DataFrame]]:
    """Yield the method, moderators and estimates of the paper's estimator, with and without cross-fitting."""
    name = "Forest" if learner == "forest" else "GAM"
    for method, cross_fit in ((name, False), (f"{name}, cross-fitted", True)):
        options = DistalOptions(controls="s(X) + Z", learner=learner, cross_fit=cross_fit, seed=seed)
        nuisance = predict_nuisance(trial, "Y", options)  # it does not depend on the moderators
        for moderators in ESTIMANDS:
            fit = estimate_effect(trial, "Y", options.model_copy(update={"moderators": moderators}), nuisance)
            yield method, moderators, fit.estimates


def _fit_comparators(trial: pl.DataFrame) -> Iterator[tuple[str, str, pl.DataFrame]]:
    """Yield the method, moderators and estimates of each comparator."""
    for moderators in ESTIMANDS:
        for method, comparator in (("GEE", gee), ("SNMM", snmm)):
            estimate, std_error = comparator(trial, moderated=moderators == "Z")
            margin = NORMAL_QUANTILE * std_error
            intervals = {"estimate": estimate, "conf_low": estimate - margin, "conf_high": estimate + margin}
            yield method, moderators, pl.DataFrame(intervals)
        fit = estimate_effect(trial, "Y", ProximalOptions(moderators=moderators, controls="X + Z"))
        yield "WCLS", moderators, fit.estimates


def summarize(replicates: pl.DataFrame, truth: dict[str, float]) -> pl.DataFrame:
    """Return the bias, standard deviation and coverage for each estimand, method and size, with simulation errors."""
    groups = replicates.partition_by("estimand", "method", "participants", as_dict=True)
    estimands = list(truth)
    in_order = sorted(groups, key=lambda key: (estimands.index(key[0]), METHODS.index(key[1]), key[2]))
    records = []
    for estimand, method, participants in in_order:
        keys = {"estimand": estimand, "method": method, "participants": participants}
        records.append(keys | _performance(groups[estimand, method, participants], truth[estimand]))
    return pl.DataFrame(records)


def _performance(replicates: pl.DataFrame, truth: float) -> dict[str, float]:
    """Return how one method's estimates of one estimand compare with its true value."""
    count = replicates.height
    estimates = replicates["estimate"].to_numpy()
    sd = estimates.std(ddof=1)
    covers = (replicates["conf_low"].to_numpy() <= truth) & (truth <= replicates["conf_high"].to_numpy())
    coverage = covers.mean()
    return {
        "replicates": count,
        "truth": truth,
        "bias": estimates.mean() - truth,
        "bias_error": sd / np.sqrt(count),
        "sd": sd,
        "coverage": coverage,
        "coverage_error": np.sqrt(coverage * (1 - coverage) / count),
    }
