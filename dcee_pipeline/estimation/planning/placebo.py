"""The placebo check: do intervals cover zero when the treatments are drawn again, so that the true effect is zero?"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from dcee_pipeline.errors import CollinearError, DceeWarning, PlanError, TooFewParticipantsError, warn
from dcee_pipeline.estimation.analysis import analysis_of, refuse_clashes
from dcee_pipeline.estimation.combinations import PLACEBO_CHECK
from dcee_pipeline.estimation.linear_algebra import one_thread
from dcee_pipeline.estimation.options import EffectOptions
from dcee_pipeline.estimation.trial import Roles, Trial
from dcee_pipeline.parallel import MapTasks

DRAWS_PER_TASK = 20


@dataclass(frozen=True)
class _Batch:
    """Some of the draws, as one task."""

    trial: Trial
    options: EffectOptions
    seed: int
    draws: range


def placebo_check(
    data: pl.DataFrame,
    outcome: str | Roles,
    options: EffectOptions,
    draws: int = 1_000,
    seed: int = 0,
    map_tasks: MapTasks = map,
) -> pl.DataFrame:
    """Return a row for each term: draws, coverage, simulation_error, level, mean_std_error and sd_estimate.

    Outcomes and features stay as observed. The real treatments' effect is never computed.
    """
    estimates = _placebo_estimates(data, outcome, options, draws, seed, map_tasks)
    records = []
    for of_term in estimates.partition_by("term", maintain_order=True):
        covers_zero = (of_term["conf_low"] <= 0) & (of_term["conf_high"] >= 0)
        coverage = covers_zero.to_numpy().mean()
        records.append(
            {
                "term": of_term["term"][0],
                "draws": of_term.height,
                "coverage": coverage,
                "simulation_error": np.sqrt(coverage * (1 - coverage) / of_term.height),
                "level": options.level,
                "mean_std_error": of_term["std_error"].to_numpy().mean(),
                "sd_estimate": of_term["estimate"].to_numpy().std(ddof=1),
            }
        )
    return pl.DataFrame(records)


def placebo_std_errors(
    data: pl.DataFrame, outcome: str | Roles, options: EffectOptions, draws: int, seed: int, map_tasks: MapTasks = map
) -> list[float]:
    """Return each term's root mean square standard error. The plain mean would understate a small trial's variance."""
    estimates = _placebo_estimates(data, outcome, options, draws, seed, map_tasks)
    root_mean_square = pl.col("std_error").pow(2).mean().sqrt()
    return estimates.group_by("term", maintain_order=True).agg(root_mean_square)["std_error"].to_list()


def _placebo_estimates(
    data: pl.DataFrame, outcome: str | Roles, options: EffectOptions, draws: int, seed: int, map_tasks: MapTasks
) -> pl.DataFrame:
    """Stack the estimates of every draw that could be fitted."""
    if draws < 2 or seed < 0:
        raise PlanError("The placebo check needs at least 2 draws, and a seed of 0 or more.")
    analysis = replace(analysis_of(options), asked=(PLACEBO_CHECK,))
    refuse_clashes(analysis.features())
    trial = analysis.read(data, Roles.of(outcome))
    batches = [
        _Batch(trial, options, seed, range(first, min(first + DRAWS_PER_TASK, draws)))
        for first in range(0, draws, DRAWS_PER_TASK)
    ]
    results = [result for batch in map_tasks(_fit_batch, batches) for result in batch]
    tables = [result for result in results if isinstance(result, pl.DataFrame)]
    failures = [result for result in results if isinstance(result, Exception)]
    if len(tables) < 2:
        raise failures[0]
    if failures:
        warn(f"{len(failures):,} of {draws:,} placebo draws could not be fitted and were left out. {failures[0]}")
    return pl.concat(tables)


def _fit_batch(batch: _Batch) -> list[pl.DataFrame | Exception]:
    """Return each draw's estimates, or the fault that stopped it."""
    analysis = analysis_of(batch.options)
    results: list[pl.DataFrame | Exception] = []
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore", DceeWarning)  # they concern the real analysis, and would repeat on every draw
        for draw in batch.draws:
            trial = _redraw_treatments(batch.trial, np.random.default_rng([batch.seed, draw]))
            try:
                results.append(analysis.estimate(trial, analysis.predict(trial)).estimates)
            except (TooFewParticipantsError, CollinearError) as error:
                results.append(error)
    return results


def _redraw_treatments(trial: Trial, random: np.random.Generator) -> Trial:
    uniform = random.random(len(trial.member))
    # The unit interval is shared out among arms 1, 2 and so on, and what is left falls to arm 0.
    arms_passed = (uniform >= trial.probabilities.cumsum(axis=0)).sum(axis=0)
    drawn = (1 + arms_passed) % len(trial.arms)
    treatment = np.where(trial.eligible, drawn, trial.treatment)
    table = trial.table.with_columns(pl.Series(trial.roles.treatment, treatment))  # dropout_controls may read it
    return replace(trial, treatment=treatment, table=table)
