"""How often an interval of a proximal effect ever misses, when one cohort is analysed every night."""

from typing import get_args

import numpy as np
import scipy

from benchmarks import replicates as mc
from dcee_pipeline import wcls
from dcee_pipeline.estimation.inference.anytime_valid import FEWEST_PARTICIPANTS, ConfidenceSequence, Counting
from dcee_pipeline.simulation.paper_model import COLUMNS, long_table

EFFECT = 0.1
LEVEL = 0.95
DESIGNS = ((20, 42), (20, 365), (40, 365), (100, 365))  # participants and nights


def one_cohort(participants: int, nights: int, random: np.random.Generator) -> dict[str, np.ndarray]:
    """Everyone starts on the same day and has one decision point a day. Each array is (participants, nights)."""
    shape = (participants, nights)
    eligible = random.random(shape) < 0.8
    treatment = eligible & (random.random(shape) < 0.5)
    outcome = 0.5 * random.normal(size=(participants, 1)) + EFFECT * treatment + random.normal(size=shape)
    return {"eligible": eligible, "treatment": treatment, "outcome": outcome}


def nightly_fits(eligible: np.ndarray, treatment: np.ndarray, outcome: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return each night's estimate and standard error, and which participants it analyses.

    With no controls and one probability, WCLS is a difference of means, so running sums give every night's jackknife.
    """
    means = []
    means_without_each = []
    for is_in_arm in (treatment, eligible & ~treatment):
        counts = is_in_arm.cumsum(axis=1)
        sums = (outcome * is_in_arm).cumsum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            means.append(sums.sum(axis=0) / counts.sum(axis=0))
            means_without_each.append((sums.sum(axis=0) - sums) / (counts.sum(axis=0) - counts))
    estimate = means[0] - means[1]
    influence = estimate - (means_without_each[0] - means_without_each[1])
    return estimate, np.linalg.norm(influence, axis=0), eligible.cumsum(axis=1) > 0


def check_against_wcls(participants: int, nights: int) -> None:
    """Raise unless the running sums give what `wcls()` gives, on an early night and on the last."""
    cohort = one_cohort(participants, nights, np.random.default_rng(0))
    estimate, std_error, is_analysed = nightly_fits(**cohort)
    for night in (3, nights):
        so_far = {name: values[:, :night].astype(float) for name, values in cohort.items()}
        so_far["near"] = so_far.pop("outcome")
        rows = long_table(np.zeros(participants), probability=np.full((participants, night), 0.5), **so_far)
        fit = wcls(rows, **COLUMNS | {"outcome": "near"}, variance="jackknife")
        expected = (estimate[night - 1], std_error[night - 1], is_analysed[:, night - 1].sum() - 2)
        np.testing.assert_allclose(fit.estimates.select("estimate", "std_error", "df").row(0), expected, rtol=1e-8)


def nightly_multipliers(counting: Counting, participants: int, nights: int, analysed: int) -> np.ndarray:
    """Return the multiplier of each night, if this many participants are analysed. The last night ends the trial."""
    df = np.array(analysed - 2)
    multipliers = []
    for night in range(1, nights + 1):
        if night == nights:
            sequence = ConfidenceSequence("participants", analysed, participants)
        elif counting == "decision points":
            sequence = ConfidenceSequence(counting, analysed * night, participants * nights)
        else:
            sequence = ConfidenceSequence(counting, analysed, participants)
        multipliers.append(sequence.multipliers(df, LEVEL))
    return np.array(multipliers)


def _misses(participants: int, nights: int, count: int) -> np.ndarray:
    """Return, as (trials, intervals), whether the ordinary interval and that of each counting ever missed."""
    # There is no interval on a night with too few participants, so none can miss.
    multipliers = np.full((participants + 1, nights, 1 + len(get_args(Counting))), np.inf)
    for analysed in range(FEWEST_PARTICIPANTS, participants + 1):
        multipliers[analysed, :, 0] = scipy.special.stdtrit(analysed - 2, (1 + LEVEL) / 2)
        for column, counting in enumerate(get_args(Counting), start=1):
            multipliers[analysed, :, column] = nightly_multipliers(counting, participants, nights, analysed)
    misses = []
    for random in mc.generators(count, participants * nights):
        estimate, std_error, is_analysed = nightly_fits(**one_cohort(participants, nights, random))
        reach = multipliers[is_analysed.sum(axis=0), np.arange(nights)] * std_error[:, None]
        misses.append((np.abs(estimate - EFFECT)[:, None] > reach).any(axis=0))
    return np.array(misses)


def main() -> None:
    count = mc.replicate_count(__doc__, usual=10_000)
    mc.print_header("Participants", "Nights", "Ordinary", *(f"Counting {counting}" for counting in get_args(Counting)))
    for participants, nights in DESIGNS:
        check_against_wcls(participants, nights)
        mc.print_row(participants, nights, *map(mc.share, _misses(participants, nights, count).T))


if __name__ == "__main__":
    main()
