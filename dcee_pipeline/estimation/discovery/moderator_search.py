"""Ranks the candidates, and judges the learned groups and rule on participants that they never saw.

Each fold is judged by what the folds before it taught (Wager 2024). Trained on all the others, the folds' errors
would be correlated. Estimates and variances are averaged over several orders, which gives wider intervals.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
import scipy

from dcee_pipeline.errors import TooFewParticipantsError
from dcee_pipeline.estimation.discovery.candidate_columns import CandidateColumn, candidate_features
from dcee_pipeline.estimation.discovery.effect_learner import fit_lasso, learn_rule, predict_lasso
from dcee_pipeline.estimation.discovery.moderation_scores import ModerationScores
from dcee_pipeline.estimation.inference.equations import Equations
from dcee_pipeline.estimation.learners.folds import shuffled_ranks
from dcee_pipeline.estimation.signal import Signal
from dcee_pipeline.estimation.trial import Trial

FOLDS = 5
SHUFFLES = 3
FEWEST_UNITS = 15
# The share of the test's level that goes to the top third's lead on unseen units. The sign flips get the rest.
VALIDATION_SHARE = 0.04
LARGEST_CHANGE = 0.1  # the most that a rule moves a probability
PRODUCT_STRENGTH = 0.5  # about what the largest product reaches in one null trial in seven
GROUPS = ("most promising", "middle", "least promising")
# Among the validated estimates, these two follow the groups' effects.
GAIN = 3  # in a participant's outcome, from moving treatment to where the rule holds
LEAD = 4  # of the most promising third over the least
LEAF_SCHEMA = {"first": pl.String, "second": pl.String, "share": pl.Float64, "in_rule": pl.Boolean}


@dataclass(frozen=True)
class Search:
    """What a search found. With several arms, each is searched against the reference, and the tables have `effect`."""

    p_value: float  # of the test that the effect varies with no candidate
    ranking: pl.DataFrame  # of the candidates, the strongest first
    groups: pl.DataFrame  # the effect in each third of the decision points, by its predicted size
    rule: str | list[str]  # a SQL condition, or one for each arm but the reference
    gain: pl.DataFrame  # from moving treatment to where the rule holds
    leaves: pl.DataFrame  # of the rule's tree


@dataclass(frozen=True)
class _ArmSignal:
    """One arm's signal, on the rows that have weight. π is the probability of having an outcome."""

    trial: Trial
    arm: int
    effects: np.ndarray  # (rows,) ψ
    weights: np.ndarray  # (rows,) ω / π
    dropout_weights: np.ndarray  # (rows,) 1 / π
    features: list[CandidateColumn]


class _JackknifedMean(NamedTuple):
    estimate: float
    variance: float
    df: float


def search(signal: Signal, candidates: str, level: float, seed: int) -> Search:
    """Search the formula `candidates` for moderators of the effect that this signal carries."""
    weights = signal.weights / signal.recorded
    has_weight = weights > 0
    trial = signal.trial.keep(has_weight)
    if len(trial.units) < FEWEST_UNITS:
        raise TooFewParticipantsError(
            f"A search needs {FEWEST_UNITS} {trial.unit_name}s, and there are {len(trial.units)}."
        )
    features = candidate_features(trial, candidates)
    dropout_weights = 1 / signal.recorded[has_weight]
    searches = []
    for arm, effects in enumerate(signal.values.mean(axis=0), start=1):
        arm_signal = _ArmSignal(
            trial=trial,
            arm=arm,
            effects=effects[has_weight],
            weights=weights[has_weight],
            dropout_weights=dropout_weights,
            features=features,
        )
        searches.append(_search_arm(arm_signal, level, seed))
    if len(searches) == 1:
        return searches[0]
    return _combine_arms(searches, trial.compared_arms)


def _combine_arms(searches: list[Search], arm_names: list[str]) -> Search:
    def stack(tables: list[pl.DataFrame]) -> pl.DataFrame:
        return pl.concat(table.with_columns(effect=pl.lit(name)) for table, name in zip(tables, arm_names, strict=True))

    return Search(
        p_value=min(arm.p_value for arm in searches),  # each already allows for the number of arms
        ranking=stack([arm.ranking for arm in searches]),
        groups=stack([arm.groups for arm in searches]),
        rule=[str(arm.rule) for arm in searches],
        gain=stack([arm.gain.with_columns(p_value=arm.p_value, rule=pl.lit(arm.rule)) for arm in searches]),
        leaves=stack([arm.leaves for arm in searches]),
    )


def _search_arm(signal: _ArmSignal, level: float, seed: int) -> Search:
    from sklearn import config_context

    trial = signal.trial
    terms = ModerationScores.of(trial, signal.features, signal.effects, signal.weights)
    with config_context(assume_finite=True, skip_parameter_validation=True):  # the checks cost more than the fits
        by_order = np.array([_validate(signal, terms, folds) for folds in _fold_orders(trial, seed)])
        # What is reported is learned from everyone.
        coefficients = fit_lasso(terms, units=np.ones(len(trial.units), dtype=bool))
        every_row = np.arange(len(signal.effects))
        rule = learn_rule(terms, signal.features, coefficients, signal.effects, signal.weights, training_rows=every_row)

    estimate, variance, df = by_order.mean(axis=0).T
    std_error = np.sqrt(variance)
    margin = scipy.special.stdtrit(df, (1 + level) / 2) * std_error
    validated = pl.DataFrame(
        {"estimate": estimate, "std_error": std_error, "conf_low": estimate - margin, "conf_high": estimate + margin}
    )

    # By Bonferroni's rule, the two tests and the arms all share the level.
    flips = terms.test(seed)
    lead_p_value = scipy.special.stdtr(df[LEAD], -estimate[LEAD] / std_error[LEAD]) if std_error[LEAD] else 1.0
    arm_count = len(trial.probabilities)
    flips_share = 1 - VALIDATION_SHARE
    p_value = min(arm_count * flips.p_value / flips_share, arm_count * lead_p_value / VALIDATION_SHARE, 1)
    term_p_values = np.minimum(arm_count * flips.term_p_values / flips_share, 1)

    thirds = _weights_by_third(predict_lasso(terms, coefficients, rows=slice(None)), signal.weights)
    change = _probability_change(signal, rule.holds)
    gain = validated.slice(GAIN, 1).with_columns(
        share=np.average(rule.holds, weights=signal.weights),
        change_inside=change[rule.holds].max(initial=0),
        change_outside=change[~rule.holds].min(initial=0),
    )
    return Search(
        p_value=float(p_value),
        ranking=_ranking(signal.features, terms, statistics=flips.statistics, p_values=term_p_values, thirds=thirds),
        groups=validated.head(len(GROUPS)).insert_column(0, pl.Series("group", GROUPS)),
        rule=rule.sql,
        gain=gain,
        leaves=pl.DataFrame(rule.leaves, LEAF_SCHEMA, orient="row"),
    )


def _fold_orders(trial: Trial, seed: int) -> Iterator[np.ndarray]:
    """Yield each unit's fold in several shuffles, each forward and then backward."""
    for shuffle in range(SHUFFLES):
        # The learners use the repeats from −1 up, so these shuffles are unrelated to theirs.
        folds = shuffled_ranks(trial.units, seed, repeat=-2 - shuffle) % FOLDS
        yield folds
        yield FOLDS - 1 - folds


def _validate(signal: _ArmSignal, terms: ModerationScores, folds: np.ndarray) -> list[_JackknifedMean]:
    """Estimate each group's effect, the gain and the lead, in one order of the folds. The first fold only teaches."""
    trial = signal.trial
    effects = signal.effects
    row_folds = folds[trial.place_among(trial.units)][trial.member]
    thirds = np.zeros((len(GROUPS), len(effects)))
    change = np.zeros(len(effects))
    for fold in range(1, FOLDS):
        held_out = np.flatnonzero(row_folds == fold)
        earlier_rows = np.flatnonzero(row_folds < fold)
        coefficients = fit_lasso(terms, units=folds < fold)
        predictions = predict_lasso(terms, coefficients, held_out)
        thirds[:, held_out] = _weights_by_third(predictions, signal.weights[held_out])
        rule = learn_rule(terms, signal.features, coefficients, effects, signal.weights, training_rows=earlier_rows)
        change[held_out] = (_probability_change(signal, rule.holds) * signal.dropout_weights)[held_out]

    # The gain is per participant. They are weighted by 1 / π only if whole participants, not rows, lack outcomes.
    is_distal = trial.never_varies(trial.outcome) and trial.never_varies(signal.dropout_weights)
    participant_weights = signal.dropout_weights[trial.starts] if is_distal else np.ones(len(trial.ids))
    judged_participants = trial.by_unit(participant_weights) * (folds > 0)

    centred = effects - np.average(effects, weights=signal.weights)
    most_promising, _, least_promising = thirds
    by_row = np.array([*thirds, *(thirds * effects), change * centred, (most_promising - least_promising) * centred])
    by_unit = trial.by_unit(trial.totals(by_row.T)).T
    third_weights = by_unit[:3]
    third_sums = by_unit[3:6]
    gain_sums, lead_sums = by_unit[6:]
    group_effects = [_jackknifed_mean(sums, sizes) for sums, sizes in zip(third_sums, third_weights, strict=True)]
    gain = _jackknifed_mean(gain_sums, judged_participants)
    lead = _jackknifed_mean(lead_sums, judged_participants)
    return [*group_effects, gain, lead]


def _jackknifed_mean(sums: np.ndarray, sizes: np.ndarray) -> _JackknifedMean:
    """Return Σ sums / Σ sizes, where each has an entry for each unit."""
    unit_count = len(sizes)
    equations = Equations(instruments=np.ones((unit_count, 1)), jacobian=sizes[:, None], starts=np.arange(unit_count))
    (mean,) = equations.solve(sums)
    influence = equations.influence(sums - mean * sizes, "jackknife", np.eye(1))
    effective_units = sizes.sum() ** 2 / (sizes @ sizes)
    return _JackknifedMean(mean, variance=np.sum(influence**2), df=max(effective_units - 1, 1))


def _weights_by_third(predictions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each row's weight in each third of all the weight, as (3, rows), with the highest predictions first.

    Rows that tie across a border are shared between its two thirds.
    """
    _, tie_groups = np.unique(-predictions, return_inverse=True)
    tie_weights = np.bincount(tie_groups, weights)
    weight_ahead = tie_weights.cumsum() - tie_weights
    borders = np.arange(4)[:, None] * tie_weights.sum() / 3
    share_before_border = np.clip((borders - weight_ahead) / tie_weights, 0, 1)
    share_in_third = np.diff(share_before_border, axis=0)
    return share_in_third[:, tie_groups] * weights


def _probability_change(signal: _ArmSignal, holds: np.ndarray) -> np.ndarray:
    """Return the change in each row's probability that moves the arm's prompts to where the rule holds.

    The rises and the falls balance, so the expected number of prompts stays the same.
    """
    room_to_rise = np.where(holds, np.minimum(LARGEST_CHANGE, signal.trial.probability_of(0)), 0)
    room_to_fall = np.where(holds, 0, np.minimum(LARGEST_CHANGE, signal.trial.probability_of(signal.arm)))
    most_added = room_to_rise @ signal.dropout_weights
    most_removed = room_to_fall @ signal.dropout_weights
    if not (most_added and most_removed):
        return np.zeros(len(holds))
    prompts_moved = min(most_added, most_removed)
    return prompts_moved * (room_to_rise / most_added - room_to_fall / most_removed)


def _ranking(
    features: list[CandidateColumn],
    terms: ModerationScores,
    statistics: np.ndarray,
    p_values: np.ndarray,
    thirds: np.ndarray,
) -> pl.DataFrame:
    """Return a row for each candidate, ordered by its strongest term. `statistics` and `p_values` are by term."""
    strengths = terms.strengths(statistics)
    column_candidates = np.array([*(feature.candidate for feature in features), ""])  # the last column is the ones
    term_candidates = column_candidates[terms.pairs]  # (terms, 2)
    # Only a strong product counts toward a candidate: among so many, each has a weak one by chance.
    counts = terms.is_feature | (strengths > PRODUCT_STRENGTH)
    records = []
    for name in dict.fromkeys(feature.candidate for feature in features):
        own_terms = np.flatnonzero((term_candidates == name).any(axis=1) & counts)
        strongest_term = own_terms[strengths[own_terms].argmax()]
        partner = None
        if not terms.is_feature[strongest_term]:
            first, second = term_candidates[strongest_term].tolist()
            partner = second if first == name else first  # the partner in a square is the candidate itself

        own_features = np.flatnonzero(column_candidates == name)
        strongest_feature = own_features[np.abs(statistics[own_features]).argmax()]
        feature = features[strongest_feature]
        is_known = ~np.isnan(feature.values)
        with np.errstate(invalid="ignore"):
            mean_most, _, mean_least = thirds[:, is_known] @ feature.values[is_known] / thirds[:, is_known].sum(axis=1)
        records.append(
            {
                "candidate": name,
                "level": feature.level,
                "direction": "higher" if statistics[strongest_feature] > 0 else "lower",
                "statistic": statistics[strongest_feature],
                "interacts_with": partner,
                "p_value": p_values[own_terms].min(),
                "mean_most": mean_most,
                "mean_least": mean_least,
                "strength": strengths[strongest_term],
            }
        )
    ranking = pl.DataFrame(records, schema_overrides={"level": pl.String, "interacts_with": pl.String})
    ranking = ranking.sort(-pl.col("strength"), -pl.col("statistic").abs(), maintain_order=True)
    return ranking.drop("strength").fill_nan(None)
