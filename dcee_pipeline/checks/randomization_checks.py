"""Checks that treatment behaves like the coin flips that the log describes. None of them uses an outcome."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import polars as pl

from dcee_pipeline.checks.catalogue import Check, Faults, declare, part_of
from dcee_pipeline.checks.decision_log_checks import logs_probability
from dcee_pipeline.estimation.combinations import PER_PROTOCOL
from dcee_pipeline.messages import Message, Text
from dcee_pipeline.parallel import in_parts

# The chance that one check warns about a sound trial, shared out over all of its tests.
FALSE_ALARM_RATE = 0.01
TIMED_FALSE_ALARM_RATE = 1e-4  # the same for the test of the decision points' times
MOST_LEVELS = 30  # of a text column
MOST_BINS = 200  # of a column of numbers
IMPLAUSIBLE_Z = 4
FEWEST_POINTS_TO_JUDGE = 20
# In log-likelihood. A sound log's column fits better by this much as that of the arm received less than once in 1,000.
ARM_RECEIVED_MARGIN = 7
# Draws count as repeated where the arm changes at most this share as often as it should. Two rows a draw give a half.
MOST_SHARE_OF_CHANGES = 0.75
REPEATED_FALSE_ALARM_RATE = 1e-6
MINUTE = 60 * 10**6
MOST_ROWS_TIMED = 500_000
_OVERALL = (0, None)  # the order of the group that holds every decision point
_REPEATED_REMEDY = (
    "Each row counts as a new draw, so one that is repeated on several rows biases the estimates. Declare a daily or "
    "weekly draw under sources.components with a 'path' of its own and a row for each draw (the same file will do, "
    "with 'where'), and a participant's draw with 'participant_column'. If each row was drawn anew, check the app's "
    "randomization and the probability."
)
_IS_FLIP = pl.col("eligible").cast(pl.Boolean) & pl.col("probability").is_between(0, 1, closed="none")


@dataclass(frozen=True)
class Coin:
    """Whether one arm was given at each randomized decision point, and with what probability."""

    arm: str  # empty for any treatment
    treated: np.ndarray
    probability: np.ndarray


@dataclass(frozen=True)
class _UnlikelyRate:
    """A group of decision points in which one arm was given too often, or too seldom."""

    order: tuple[int, Any]  # among all groups, whichever the arm
    group: Text
    counts: Text


def randomization_checks(
    rows: pl.DataFrame,
    probability: str | float,
    settled: Mapping[str, pl.Series] | None,
    arms: Sequence[tuple[str, pl.Series, pl.Series]] = (),
    false_alarms: float = FALSE_ALARM_RATE,
    hides_rate: bool = False,
) -> list[Check]:
    """Return the checks of the coin flips in `rows`, which are sorted by participant.

    `probability` is how the plan gives it. The `settled` columns should precede the treatment; None skips their check.
    `arms` has, for each arm but the reference, its name, the rows where it was given, and its probability.
    With `hides_rate`, no message tells how often an arm was given, or should have been.
    """
    is_flip = rows.select(_IS_FLIP.fill_null(False)).to_series()
    draws = [("", rows["treatment"] == 1, rows["probability"])]
    if len(arms) > 1:
        draws += arms
    coins = []
    for arm, given, arm_probability in draws if is_flip.any() else []:
        coin = Coin(arm, given.filter(is_flip).to_numpy(), arm_probability.filter(is_flip).to_numpy())
        # An impossible probability fails another check, which stops the run.
        if ((coin.probability > 0) & (coin.probability < 1)).all():
            coins.append(coin)
    false_alarms_per_coin = false_alarms / len(draws)
    results = [
        probability_of_treatment(coins, probability),
        treatment_rate(rows, coins, probability, false_alarms_per_coin, hides_rate),
    ]
    if settled is not None:
        results.append(controls_precede_treatment(settled, is_flip, coins, false_alarms_per_coin))
    return results


@declare(
    stage="component",
    severity="error",
    description="The probability is that of treatment, not that of the arm received.",
    remedy="Give P(treatment = 1) on every row: on untreated rows, 1 minus the logged value.",
    applies=logs_probability,
    tests_randomization=True,
)
def probability_of_treatment(coins: Sequence[Coin], column: str | float) -> Faults:
    """Recognize a column that holds the probability of the arm received, where that of treatment is needed."""
    any_treatment = next((coin for coin in coins if not coin.arm), None)
    if any_treatment is None or not _looks_like_arm_received(any_treatment):
        return Faults(0)
    message = Message(
        "The column '{column}' looks like the probability of the arm received (p where treated and 1 − p where not), "
        "not the probability of treatment.",
        column=column,
    )
    return Faults(len(any_treatment.treated), message)


def _looks_like_arm_received(coin: Coin) -> bool:
    """Compare how well the logged column fits as P(treatment = 1) and as P(the arm received)."""
    logged = coin.probability
    if logged.min() == logged.max():
        return False  # it does not follow the arm, whatever else is wrong with it
    flipped = np.where(coin.treated, logged, 1 - logged)
    as_stated, bins = _log_likelihood(of_treatment=logged, of_arm=flipped)
    as_received, _ = _log_likelihood(of_treatment=flipped, of_arm=logged)
    return as_received - as_stated > ARM_RECEIVED_MARGIN + bins / 2


def _log_likelihood(of_treatment: np.ndarray, of_arm: np.ndarray) -> tuple[float, int]:
    """Return that of the probabilities, from their histogram, and of the arms given them; and the number of bins."""
    percentages = np.round((of_treatment - 0.5) * 100).astype(int) + 50
    counts = np.bincount(percentages)
    counts = counts[counts > 0]
    of_probabilities = counts @ np.log(counts / len(of_arm))
    return float(of_probabilities + np.log(of_arm).sum()), len(counts)


@declare(
    stage="component",
    description="The treatment rate matches the probability: overall, by participant and by day.",
    remedy=(
        "Check the app's randomization and the probability in the study file; a wrong one biases every estimate. If "
        "unopened prompts were left out or counted as untreated, restore them and use `received`."
    ),
    tests_randomization=True,
)
def treatment_rate(
    rows: pl.DataFrame, coins: Sequence[Coin], column: str | float, false_alarms: float, hides_rate: bool
) -> Faults:
    """Find where the rate of treatment is unlikely under the probability. `false_alarms` is the rate for each coin."""
    if _are_repeated(rows, coins):
        text = "The treatment changes from one decision point to the next far less often than new draws would."
        return Faults(1, text, remedy=_REPEATED_REMEDY)

    too_flat = f"'{column}' predicts treatment better than a true probability could"
    findings: list[Text] = []
    if hides_rate:
        # The tests are two-sided and cover every arm, so the groups are the same whichever arm is favoured.
        groups = {rate.order: rate.group for coin in coins for rate in _unlikely_rates(rows, coin, false_alarms)}
        if len(groups) > 1:
            # One silent phone moves the overall rate only if the probability is high.
            groups.pop(_OVERALL, None)
        findings += [too_flat] if any(map(_is_too_flat, coins)) else []
        findings += [groups[order] for order in sorted(groups)]
    else:
        for coin in coins:
            unlikely: list[Text] = [too_flat] if _is_too_flat(coin) else []
            unlikely += [rate.group + " (" + rate.counts + ")" for rate in _unlikely_rates(rows, coin, false_alarms)]
            findings += [f"in the arm {coin.arm}, " + finding if coin.arm else finding for finding in unlikely]
    message = Message(
        "The treatment rate is far from the probability: {findings}.",
        findings=Message.listing(findings, most=4),
        about=Message.join("", findings).participants,
    )
    return Faults(len(findings), message)


def _are_repeated(rows: pl.DataFrame, coins: Sequence[Coin]) -> bool:
    """Return whether a participant's flips agree with the one before as if a draw stood on several rows."""
    if not coins or "decision" not in rows.columns:  # without it, the rows need not be in order of time
        return False
    participants = rows.lazy().filter(_IS_FLIP).select(pl.col("participant").rle().struct.field("len")).collect()
    has_next = np.ones(len(coins[0].treated), dtype=bool)
    has_next[participants["len"].cum_sum().to_numpy() - 1] = False
    return any(_changes_too_seldom(coin, has_next[:-1]) for coin in coins)


def _changes_too_seldom(coin: Coin, is_pair: np.ndarray) -> bool:
    """`is_pair` says of each flip but the last whether the next is the same participant's."""
    pairs = int(is_pair.sum())
    changes = int(np.count_nonzero((coin.treated[:-1] != coin.treated[1:]) & is_pair))
    # A probability that is merely wrong also gives too few changes, so they must be too few for the real rate as well.
    rate = coin.treated.mean()
    at_real_rate = pairs * 2 * rate * (1 - rate)
    if changes >= MOST_SHARE_OF_CHANGES * at_real_rate:
        return False
    next_probability = coin.probability[1:]
    as_logged = np.where(coin.treated[:-1], 1 - next_probability, next_probability)[is_pair].sum()
    expected = min(as_logged, at_real_rate)
    is_far_below = changes < MOST_SHARE_OF_CHANGES * expected
    return bool(is_far_below and _binomial_p_value(pairs, changes, expected) < REPEATED_FALSE_ALARM_RATE)


def _unlikely_rates(rows: pl.DataFrame, coin: Coin, false_alarms: float) -> list[_UnlikelyRate]:
    """Test the rate overall, and for each participant, study day and date. Return the unlikely ones."""
    groupings = {"participant {participant}": pl.col("participant")}
    if "day" in rows.columns:
        groupings["day {day}"] = pl.col("day")
        groupings["the UTC date {day}"] = pl.col("time").dt.date()
    alpha = false_alarms / (len(groupings) + 1)
    unlikely = []
    if _binomial_p_value(len(coin.treated), coin.treated.sum(), coin.probability.sum()) < alpha:
        counts = (
            f"{coin.treated.mean():.1%} of eligible decision points were treated, where the probability implies "
            f"{coin.probability.mean():.1%}"
        )
        unlikely.append(_UnlikelyRate(_OVERALL, "overall", counts))
    for place, (template, grouping) in enumerate(groupings.items(), start=1):
        totals = _totals_by(grouping, rows, coin)
        for group, size, observed, expected in totals.rows():
            if _binomial_p_value(size, observed, expected) < alpha / totals.height:
                group_name = Message(template, participant=group, day=group)
                counts = f"{observed:,} of {size:,} treated, {expected:,.1f} expected"
                typed_counts = Message.value(counts) if group_name.participants else counts
                unlikely.append(_UnlikelyRate((place, group), group_name, typed_counts))
    return unlikely


def _totals_by(grouping: pl.Expr, rows: pl.DataFrame, coin: Coin) -> pl.DataFrame:
    """Return each group's value, its number of flips, and its observed and expected treatments.

    A group's rows come in long runs, so summing each run first leaves little to group.
    """
    runs = rows.lazy().filter(_IS_FLIP).select(grouping.rle().struct.unnest()).collect()
    starts = (runs["len"].cum_sum() - runs["len"]).to_numpy()
    runs = runs.with_columns(
        observed=np.add.reduceat(coin.treated, starts, dtype=np.int64),
        expected=np.add.reduceat(coin.probability, starts),
    )
    return runs.drop_nulls().group_by("value").sum().sort("value").select("value", "len", "observed", "expected")


@part_of(treatment_rate)
def draws_independent(other: str, pairs: pl.DataFrame) -> Faults:
    """Find draws that follow those of the `other` component, beyond what the two probabilities allow for.

    `pairs` has a row for each time that both were drawn together, with each one's `flip` and `other_flip`: the
    treatment less its probability. Their product has mean zero whichever came first, if the later one's probability
    allows for the earlier draw.
    """
    products = (pairs["flip"] * pairs["other_flip"]).to_numpy()
    # Dividing by the products' own size bounds the false alarms at about exp(−z²/2), however few they are.
    squares = (products**2).sum()
    z = abs(products.sum()) / math.sqrt(squares) if squares else 0.0
    return Faults(
        z > IMPLAUSIBLE_Z,
        f"Its draws can be predicted, beyond their probability, from those of {other}.",
        remedy=(
            "Check that the two name different columns, and that the app draws them apart. If one's chance depends on "
            "the other's draw, give that chance as its 'probability'; if they exclude each other, they are the 'arms' "
            "of one component."
        ),
    )


def flips(rows: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """Return the `keys` of each randomized decision point, and its `flip`: the treatment less its probability."""
    return rows.filter(_IS_FLIP).select(*keys, flip=pl.col("treatment") - pl.col("probability"))


def _is_too_flat(coin: Coin) -> bool:
    """Under the logged probabilities the flips are unrelated to anything known beforehand, such as p itself."""
    probability = coin.probability
    if len(probability) < FEWEST_POINTS_TO_JUDGE or probability.min() == probability.max():
        return False
    centred = probability - probability.mean()
    score = ((coin.treated - probability) * centred).sum()
    variance = (probability * (1 - probability) * centred**2).sum()
    return bool(variance > 1e-12 * len(centred) and score > IMPLAUSIBLE_Z * variance**0.5)


def _binomial_p_value(size: int, observed: float, expected: float) -> float:
    """Return a two-sided p-value, by the likelihood ratio with a continuity correction.

    Unequal probabilities only narrow the spread, so it is then conservative.
    """
    if abs(observed - expected) <= 0.5 or not 0 < expected < size:
        return 1.0
    observed -= math.copysign(0.5, observed - expected)
    of_treated = observed * math.log(observed / expected)
    of_untreated = (size - observed) * math.log((size - observed) / (size - expected))
    return math.erfc(math.sqrt(max(of_treated + of_untreated, 0.0)))


@declare(
    stage="component",
    description="No control or moderator predicts its own row's treatment beyond the probability.",
    remedy=(
        "It was probably measured after treatment, which biases the effect. Remove it or use a lag of it. "
        f"{PER_PROTOCOL}"
    ),
    tests_randomization=True,
    can_unblind=True,
)
def controls_precede_treatment(
    settled: Mapping[str, pl.Series], is_flip: pl.Series, coins: Sequence[Coin], false_alarms: float
) -> Faults:
    """Find the `settled` columns that predict their own row's flip. `false_alarms` is the rate for each coin."""
    predictors = []
    for coin in coins:
        p_values = {name: _p_values(settled[name].filter(is_flip), coin) for name in sorted(settled)}
        tests = sum(map(len, p_values.values()))
        alpha = false_alarms / max(tests, 1)
        for name, own_p_values in p_values.items():
            if min(own_p_values) < alpha and name not in predictors:
                predictors.append(name)
    columns = Message.listing(Message("'{column}'", column=name) for name in predictors)
    message = "A row's own treatment can be predicted, beyond its probability, from " + columns + "."
    return Faults(len(predictors), message)


@declare(
    stage="component",
    description="A decision point's time does not depend on its own treatment.",
    remedy=(
        "It may be when the prompt was delivered, which moves only the treated windows. Give as 'time' the moment of "
        "the coin flip."
    ),
    applies=lambda study: study.sources.decisions.time,
    tests_randomization=True,
    can_unblind=True,
    forms=("log", "columns"),
)
def times_precede_treatment(rows: pl.DataFrame) -> Faults:
    """Test whether the flip is predicted by how far the wait since the row before is from a whole number of hours."""
    # Seconds are a server's latency, so the wait is rounded to minutes.
    minutes_waited = (pl.col("time").dt.epoch("us").diff() + MINUTE // 2) // MINUTE
    minutes_off = (minutes_waited + 30) % 60
    is_judged = _IS_FLIP & (pl.col("decision") > 1) & minutes_off.is_not_null()
    # A fault of the logging shows in the first rows too, and a log may have millions.
    flips = rows.head(MOST_ROWS_TIMED).select("treatment", "probability", minutes_off=minutes_off, is_judged=is_judged)
    flips = flips.filter("is_judged")
    if flips.is_empty():
        return Faults(0)
    coin = Coin("", flips["treatment"].to_numpy(), flips["probability"].to_numpy())
    is_predicted = min(_p_values(flips["minutes_off"], coin)) < TIMED_FALSE_ALARM_RATE
    message = "A row's own treatment can be predicted, beyond its probability, from the time since the row before."
    return Faults(is_predicted, message)


def _p_values(column: pl.Series, coin: Coin) -> list[float]:
    """Test whether the flip is predicted by each common level of a text, or by a number's rank, and by missingness."""
    is_text = column.dtype in (pl.String, pl.Enum, pl.Categorical)
    levels = _levels(column, is_text)
    bin_count = len(levels) + 2  # the last two are for all other values, and for missing ones

    def totals_by_bin(part: slice) -> np.ndarray:
        bins = _bins(column[part], levels, is_text)
        probability = coin.probability[part]
        weights = (None, coin.treated[part] - probability, probability * (1 - probability))
        return np.array([np.bincount(bins, weight, bin_count) for weight in weights])

    counts, residuals, variances = reduce(np.add, in_parts(totals_by_bin, len(column)))
    indicators = np.eye(bin_count)
    if is_text:
        predictors = list(indicators[: len(levels)])
    else:
        mid_ranks = counts[:-1].cumsum() - (counts[:-1] - 1) / 2
        rank_of_missing = (column.count() + 1) / 2
        predictors = [np.append(mid_ranks, rank_of_missing)]
    if column.has_nulls():
        predictors.append(indicators[-1])
    is_filled = counts > 0
    p_values = [_score_p_value(values[is_filled], residuals[is_filled], variances[is_filled]) for values in predictors]
    return p_values or [1.0]


def _levels(column: pl.Series, is_text: bool) -> pl.Series:
    """Return a text's commonest values, or the edges of a number's bins, from a sample of its rows."""
    known = column.drop_nulls()
    sample = known.gather_every(len(known) // 20_000 + 1)
    if is_text:
        counts = sample.alias("level").value_counts().sort("count", "level", descending=True)
        return counts["level"].head(MOST_LEVELS)
    # Narrow bins rank as well as a sort does. With ranks, outliers neither hide a link nor fake one.
    values = sample.to_physical().cast(pl.Float64).unique().sort()
    return values.gather_every(len(values) // MOST_BINS + 1)


def _bins(values: pl.Series, levels: pl.Series, is_text: bool) -> np.ndarray:
    """Return each value's bin: that of its level, or after those the one for other values, or the one for missing."""
    other = len(levels)
    if is_text:
        bins = values.replace_strict(levels, range(other), default=other, return_dtype=pl.Int64).to_numpy()
    else:
        bins = levels.search_sorted(values.to_physical().cast(pl.Float64), "left").cast(pl.Int64).to_numpy()
    if values.has_nulls():
        return np.where(values.is_null().to_numpy(), other + 1, bins)
    return bins


def _score_p_value(values: np.ndarray, residuals: np.ndarray, variances: np.ndarray) -> float:
    """Return the score test's p-value for a predictor, from its value and the sums of A − p and p(1 − p) by bin."""
    if not len(values) or values.min() == values.max():
        return 1.0
    centred = values - (values * variances).sum() / variances.sum()
    # One flip's worth is taken off the score, or a rare level would look significant by chance.
    score = max(abs((centred * residuals).sum()) - np.abs(centred).max() / 2, 0.0)
    return math.erfc(score / math.sqrt(2 * (centred**2 * variances).sum()))
