"""Ranks the candidates, and judges the learned groups and rule on participants that they never saw.

Each fold is scored by what the folds before it taught (Wager 2024). Trained on all the others, the folds' errors
would be correlated. Estimates and variances are averaged over several orders, which gives wider intervals.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
import scipy

from dcee_pipeline.errors import TooFewParticipantsError
from dcee_pipeline.estimation.discovery.candidate_columns import CandidateColumn, candidate_features
from dcee_pipeline.estimation.discovery.effect_learner import learn_rule, learn_score, scored
from dcee_pipeline.estimation.discovery.moderation_scores import ModerationScores
from dcee_pipeline.estimation.inference.equations import Equations
from dcee_pipeline.estimation.learners.folds import shuffled_ranks
from dcee_pipeline.estimation.signal import Signal
from dcee_pipeline.estimation.trial import Trial

FOLDS, SHUFFLES, FEWEST_UNITS = 5, 3, 15
SEQUENTIAL_SHARE = 0.04  # of the test's level
STEP = 0.1  # the most that a rule moves a probability
PRODUCT_STRENGTH = 0.5  # about what the largest product reaches in one null trial in seven
GROUPS = ("most promising", "middle", "least promising")


@dataclass(frozen=True)
class Search:
    """With several arms, each is searched against the reference, and every table has the column `effect`."""

    p_value: float  # of the test that the effect varies with no candidate
    ranking: pl.DataFrame
    groups: pl.DataFrame
    rule: str | list[str]  # a SQL condition, or one for each arm but the reference
    gain: pl.DataFrame
    leaves: pl.DataFrame  # of the rule's tree


@dataclass(frozen=True)
class _Searched:
    """One arm's effect on the rows that have weight."""

    trial: Trial
    arm: int
    effects: np.ndarray  # (rows,) ψ
    weights: np.ndarray  # (rows,) ω / π
    stands_for: np.ndarray  # (rows,) 1 / π
    features: list[CandidateColumn]


def search(signal: Signal, candidates: str, level: float, seed: int) -> Search:
    weights = signal.weights / signal.recorded
    trial, used = signal.trial.keep(weights > 0), weights > 0
    if len(trial.units) < FEWEST_UNITS:
        raise TooFewParticipantsError(
            f"A search needs {FEWEST_UNITS} {trial.unit_name}s, and there are {len(trial.units)}."
        )
    features, stands_for = candidate_features(trial, candidates), 1 / signal.recorded[used]
    arms = [
        _search_arm(_Searched(trial, arm, effects[used], weights[used], stands_for, features), level, seed)
        for arm, effects in enumerate(signal.values.mean(axis=0), start=1)
    ]
    if len(arms) == 1:
        return arms[0]

    def stacked(tables: Iterable[pl.DataFrame]) -> pl.DataFrame:
        named = zip(tables, trial.compared_arms, strict=True)
        return pl.concat(table.with_columns(effect=pl.lit(name)) for table, name in named)

    return Search(
        p_value=min(one.p_value for one in arms),
        ranking=stacked(one.ranking for one in arms),
        groups=stacked(one.groups for one in arms),
        rule=[str(one.rule) for one in arms],
        gain=stacked(one.gain.with_columns(p_value=one.p_value, rule=pl.lit(one.rule)) for one in arms),
        leaves=stacked(one.leaves for one in arms),
    )


def _search_arm(rows: _Searched, level: float, seed: int) -> Search:
    from sklearn import config_context

    trial, features, every_row = rows.trial, rows.features, np.arange(len(rows.effects))
    terms = ModerationScores.of(trial, features, rows.effects, rows.weights)
    with config_context(assume_finite=True, skip_parameter_validation=True):
        orders = np.array([_validated(rows, terms, folds) for folds in _orders(trial, seed)])
        coefficients = learn_score(terms, np.ones(len(trial.units), dtype=bool))
        rule = learn_rule(terms, features, coefficients, rows.effects, rows.weights, every_row)
    estimate, variance, df = orders.mean(axis=0).T
    error = np.sqrt(variance)
    reach = scipy.special.stdtrit(df, (1 + level) / 2) * error
    table = pl.DataFrame(
        {"estimate": estimate, "std_error": error, "conf_low": estimate - reach, "conf_high": estimate + reach}
    )
    flipping, statistics, p_values = terms.test(seed)
    sequential = scipy.special.stdtr(df[-1], -estimate[-1] / error[-1]) if error[-1] else 1.0
    searches = len(trial.probabilities)  # the arms share the test's level equally
    p_value = min(searches * flipping / (1 - SEQUENTIAL_SHARE), searches * sequential / SEQUENTIAL_SHARE, 1)
    p_values = np.minimum(searches * p_values / (1 - SEQUENTIAL_SHARE), 1)
    thirds = _thirds(scored(terms, coefficients, slice(None)), rows.weights)
    change, holds = _change(rows, rule.holds), rule.holds
    moves = {"change_inside": change[holds].max(initial=0), "change_outside": change[~holds].min(initial=0)}
    leaf_schema = {"first": pl.String, "second": pl.String, "share": pl.Float64, "in_rule": pl.Boolean}
    return Search(
        p_value=float(p_value),
        ranking=_ranking(features, terms, statistics, p_values, thirds),
        groups=table.head(3).insert_column(0, pl.Series("group", GROUPS)),
        rule=rule.sql,
        gain=table.slice(3, 1).with_columns(share=np.average(holds, weights=rows.weights), **moves),
        leaves=pl.DataFrame(rule.leaves, leaf_schema, orient="row"),
    )


def _orders(trial: Trial, seed: int) -> Iterator[np.ndarray]:
    """Each unit's fold, in several shuffles, forward and backward."""
    for shuffle in range(SHUFFLES):
        folds = shuffled_ranks(trial.units, seed, -2 - shuffle) % FOLDS
        yield from (folds, FOLDS - 1 - folds)


def _validated(rows: _Searched, terms: ModerationScores, folds: np.ndarray) -> np.ndarray:
    """(5, 3): the estimate, variance and df of each third's effect, of the gain, and of the top third's lead."""
    trial, effects, weights = rows.trial, rows.effects, rows.weights
    row_folds = folds[trial.place_among(trial.units)][trial.member]
    thirds, change = np.zeros((3, len(effects))), np.zeros(len(effects))
    for fold in range(1, FOLDS):
        held, coefficients = np.flatnonzero(row_folds == fold), learn_score(terms, folds < fold)
        thirds[:, held] = _thirds(scored(terms, coefficients, held), weights[held])
        rule = learn_rule(terms, rows.features, coefficients, effects, weights, np.flatnonzero(row_folds < fold))
        change[held] = (_change(rows, rule.holds) * rows.stands_for)[held]
    # The gain is per participant. They are weighted by 1 / π only if whole participants, not rows, lack outcomes.
    is_distal = trial.never_varies(trial.outcome) and trial.never_varies(rows.stands_for)
    people = trial.by_unit(rows.stands_for[trial.starts] if is_distal else np.ones(len(trial.ids))) * (folds > 0)
    centred = effects - np.average(effects, weights=weights)
    columns = [*thirds, *(thirds * effects), change * centred, (thirds[0] - thirds[2]) * centred]
    sizes, sums = np.split(trial.by_unit(trial.totals(np.array(columns).T)).T, [3])
    return np.array([_mean(*pair) for pair in zip(sums, [*sizes, people, people], strict=True)])


def _mean(sums: np.ndarray, sizes: np.ndarray) -> tuple[float, float, float]:
    """Of units with these sizes: the mean, its jackknife variance, and the degrees of freedom."""
    equations = Equations(np.ones((len(sizes), 1)), sizes[:, None], starts=np.arange(len(sizes)))
    (mean,) = equations.solve(sums)
    moves = equations.influence(sums - mean * sizes, "jackknife", np.eye(1))
    return mean, np.sum(moves**2), max(sizes.sum() ** 2 / (sizes @ sizes) - 1, 1)


def _thirds(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(3, rows) each row's weight in each third of all the weight, the highest scores first. Ties are shared out."""
    tie = np.unique(-scores, return_inverse=True)[1]
    sizes = np.bincount(tie, weights)
    before = np.clip((np.arange(4)[:, None] * sizes.sum() / 3 - (sizes.cumsum() - sizes)) / sizes, 0, 1)
    return np.diff(before, axis=0)[:, tie] * weights


def _change(rows: _Searched, holds: np.ndarray) -> np.ndarray:
    """δ that moves the arm's prompts to where the rule holds, and keeps their number."""
    up = np.where(holds, np.minimum(STEP, rows.trial.probability_of(0)), 0)
    down = np.where(holds, 0, np.minimum(STEP, rows.trial.probability_of(rows.arm)))
    raised, lowered = up @ rows.stands_for, down @ rows.stands_for
    return min(raised, lowered) * (up / raised - down / lowered) if raised and lowered else np.zeros(len(holds))


def _ranking(
    features: list[CandidateColumn],
    terms: ModerationScores,
    statistics: np.ndarray,
    p_values: np.ndarray,
    thirds: np.ndarray,
) -> pl.DataFrame:
    strengths, names = terms.strengths(statistics), np.array([*(feature.candidate for feature in features), ""])
    records = []
    for name in dict.fromkeys(names[:-1].tolist()):
        involved, own = np.flatnonzero((names[terms.pairs] == name).any(axis=1)), np.flatnonzero(names == name)
        # Count only strong products toward a candidate: among so many, each has a weak one by chance.
        involved = involved[(involved < terms.features) | (strengths[involved] > PRODUCT_STRENGTH)]
        best, main = involved[strengths[involved].argmax()], own[np.abs(statistics[own]).argmax()]
        feature, known = features[main], ~np.isnan(features[main].values)
        partner = (
            None if best < terms.features else next((one for one in names[terms.pairs[best]] if one != name), name)
        )
        with np.errstate(invalid="ignore"):
            most, _, least = thirds[:, known] @ feature.values[known] / thirds[:, known].sum(axis=1)
        records.append(
            {
                "candidate": name,
                "level": feature.level,
                "direction": "higher" if statistics[main] > 0 else "lower",
                "statistic": statistics[main],
                "interacts_with": None if partner is None else str(partner),
                "p_value": p_values[involved].min(),
                "mean_most": most,
                "mean_least": least,
                "order": -strengths[best],
            }
        )
    ranking = pl.DataFrame(records, schema_overrides={"level": pl.String, "interacts_with": pl.String})
    return ranking.sort("order", -pl.col("statistic").abs(), maintain_order=True).drop("order").fill_nan(None)
