"""The placebo check: do intervals cover zero when the treatments are drawn again, so that the true effect is zero?"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from dcee_pipeline.errors import CollinearError, DceeWarning, PlanError, TooFewParticipantsError, warn
from dcee_pipeline.estimation.combinations import PLACEBO_CHECK, refuse_clashes
from dcee_pipeline.estimation.estimators.known_kinds import kind_of
from dcee_pipeline.estimation.linear_algebra import one_thread
from dcee_pipeline.estimation.options import EffectOptions
from dcee_pipeline.estimation.trial import Roles, Trial
from dcee_pipeline.parallel import MapTasks

DRAWS_PER_TASK = 20


@dataclass(frozen=True)
class _Batch:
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
    """One row for each term: draws, coverage, simulation_error, level, mean_std_error and sd_estimate.

    Outcomes and features stay as observed. The real treatments' effect is never computed.
    """
    records, estimates = [], _placebo_estimates(data, outcome, options, draws, seed, map_tasks)
    for term in estimates.partition_by("term", maintain_order=True):
        coverage = ((term["conf_low"] <= 0) & (term["conf_high"] >= 0)).to_numpy().mean()
        records.append(
            {
                "term": term["term"][0],
                "draws": term.height,
                "coverage": coverage,
                "simulation_error": np.sqrt(coverage * (1 - coverage) / term.height),
                "level": options.level,
                "mean_std_error": term["std_error"].to_numpy().mean(),
                "sd_estimate": term["estimate"].to_numpy().std(ddof=1),
            }
        )
    return pl.DataFrame(records)


def placebo_std_errors(
    data: pl.DataFrame, outcome: str | Roles, options: EffectOptions, draws: int, seed: int, map_tasks: MapTasks = map
) -> list[float]:
    """Each term's root mean square over the draws. The plain mean would understate the variance in a small trial."""
    terms = _placebo_estimates(data, outcome, options, draws, seed, map_tasks).group_by("term", maintain_order=True)
    return terms.agg(pl.col("std_error").pow(2).mean().sqrt())["std_error"].to_list()


def _placebo_estimates(
    data: pl.DataFrame, outcome: str | Roles, options: EffectOptions, draws: int, seed: int, map_tasks: MapTasks
) -> pl.DataFrame:
    if draws < 2 or seed < 0:
        raise PlanError("The placebo check needs at least 2 draws, and a seed of 0 or more.")
    refuse_clashes(options.features() | {PLACEBO_CHECK})
    trial = kind_of(options).read(data, Roles.of(outcome), options)
    batches = [
        _Batch(trial, options, seed, range(draws)[at : at + DRAWS_PER_TASK]) for at in range(0, draws, DRAWS_PER_TASK)
    ]
    results = [result for batch in map_tasks(_run_batch, batches) for result in batch]
    tables = [result for result in results if isinstance(result, pl.DataFrame)]
    failures = [result for result in results if isinstance(result, Exception)]
    if len(tables) < 2:
        raise failures[0]
    if failures:
        warn(f"{len(failures):,} of {draws:,} placebo draws could not be fitted and were left out. {failures[0]}")
    return pl.concat(tables)


def _run_batch(batch: _Batch) -> list[pl.DataFrame | Exception]:
    results: list[pl.DataFrame | Exception] = []
    kind, options = kind_of(batch.options), batch.options
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore", DceeWarning)  # they concern the real analysis, and would repeat on every draw
        for draw in batch.draws:
            trial = _redrawn(batch.trial, np.random.default_rng([batch.seed, draw]))
            try:
                results.append(kind.estimate(trial, options, kind.predict(trial, options)).estimates)
            except (TooFewParticipantsError, CollinearError) as error:
                results.append(error)
    return results


def _redrawn(trial: Trial, random: np.random.Generator) -> Trial:
    draws = random.random(len(trial.member))
    drawn = (1 + (draws >= trial.probabilities.cumsum(axis=0)).sum(axis=0)) % len(trial.arms)
    treatment = np.where(trial.eligible, drawn, trial.treatment)
    table = trial.table.with_columns(pl.Series(trial.roles.treatment, treatment))  # dropout_controls may read it
    return replace(trial, treatment=treatment, table=table)
