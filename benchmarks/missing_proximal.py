"""Missing proximal outcomes: the test that being missing follows treatment, and weighting by the phone's steps."""

from functools import partial

import numpy as np
from scipy.special import expit

from benchmarks import replicates as mc
from dcee_pipeline import wcls
from dcee_pipeline.checks import missingness_checks, ready_table_checks
from dcee_pipeline.checks.missingness_checks import missingness_unrelated
from dcee_pipeline.estimation.analysis import analysis_of
from dcee_pipeline.estimation.options import ProximalOptions
from dcee_pipeline.estimation.trial import Roles

POINTS = 60
PHONE_EFFECT = 0.2
LEVELS = (missingness_checks.FALSE_ALARM_RATE, ready_table_checks.FALSE_ALARM_RATE)
COLUMNS = {"participant": "id", "decision": "t", "treatment": "a", "probability": "p", "eligible": "ok", "outcome": "y"}


def numbered_table(**columns):
    """Stack (participants, points) arrays, with each row's `id` and `t`."""
    member, point = np.indices(columns["a"].shape)
    return mc.stacked_table({"id": member, "t": point + 1} | columns)


def phone_as_backup(size, random):
    """The watch's y is missing on 40% of rows, at random only given `phone`, a noisy copy that is always recorded.

    Active people wear the watch more, and more so after a prompt. A prompt adds PHONE_EFFECT to y.
    """
    shape = (size, POINTS)
    baseline = random.normal(size=(size, 1))
    habit = random.normal(scale=0.3, size=(size, 1))
    x = random.normal(size=shape)
    eligible = random.random(shape) < 0.8
    prompted = eligible & (random.random(shape) < 0.5)
    steps = 0.5 * baseline + habit + 0.5 * x + PHONE_EFFECT * prompted + random.normal(size=shape)
    phone = steps + random.normal(scale=0.6, size=shape)
    is_worn = random.random(shape) < expit(0.4 + np.where(prompted, 0.5, 0.2) * phone)
    watch = np.where(is_worn, steps, np.nan)
    return numbered_table(a=prompted * 1, p=0.5, ok=eligible * 1, x=x, base=baseline, phone=phone, y=watch)


def gaps(random, size=40, usual=0.2, added=0.0, probability=0.5, spread=1.0, arms=2, team_size=1, carried=0.0):
    """A trial in which arm 1 adds `added` to the probability that its own row's outcome is missing.

    The log odds of a gap differ between teams, with the SD `spread`, and are higher after a gap. A probability of None
    follows the last gap. `carried` is what a prompt adds to the log odds of the rows after the next.
    """
    habit = np.repeat(random.normal(scale=spread, size=size // team_size), team_size)
    treatments, probabilities, eligibles, missing = np.zeros((4, size, POINTS))
    for point in range(POINTS):
        last_gap = missing[:, point - 1]
        probabilities[:, point] = np.where(last_gap, 0.7, 0.2) if probability is None else probability
        eligibles[:, point] = random.random(size) < 0.8
        is_treated = random.random(size) < probabilities[:, point]
        treatments[:, point] = eligibles[:, point] * is_treated * random.integers(1, arms, size)
        burden = (treatments[:, max(point - 6, 0) : max(point - 1, 0)] > 0).sum(axis=1)
        log_odds = np.log(usual / (1 - usual)) + habit + spread * last_gap + carried * (burden - 2)
        missing[:, point] = random.random(size) < expit(log_odds) + added * (treatments[:, point] == 1)
    team = np.arange(size)[:, None] // team_size
    y = np.where(missing, np.nan, 0.0)
    return numbered_table(a=treatments, p=probabilities / (arms - 1), ok=eligibles, team=team, y=y)


def is_flagged(design, random):
    """Whether a study warns, and whether a Python function does."""
    design = dict(design)
    options = ProximalOptions(lag=design.pop("lag", 0), cluster="team" if "team_size" in design else None)
    analysis = analysis_of(options)
    roles = Roles(**COLUMNS | {"probability": ["p"] * (design.get("arms", 2) - 1)})
    arms = analysis.missingness(analysis.read(gaps(random, **design), roles))
    return [not missingness_unrelated(None, "y", arms, False, level)["passed"] for level in LEVELS]


SOUND = {
    "Independent gaps": {"spread": 0},
    "Gaps that differ between people and come in runs": {},
    "The same, with 10 participants": {"size": 10},
    "A probability that follows the last gap": {"probability": None},
    "0.5% missing, and a probability of 0.1": {"usual": 0.005, "probability": 0.1, "spread": 0},
    "Three arms": {"arms": 3},
    "10 teams of 4": {"team_size": 4},
    "A lag of 1, and prompts that cause later gaps": {"lag": 1, "carried": 0.5},
}


def false_alarms(count):
    mc.print_header("No effect on being missing", "A study warns", "Python warns")
    for scenario, (name, design) in enumerate(SOUND.items()):
        mc.print_row(name, *map(mc.share, mc.simulated(partial(is_flagged, design), count, scenario).T))


def power(count):
    additions = (0.03, 0.05, 0.1)
    mc.print_header("Participants", *(f"A prompt adds {100 * added:.0f} points" for added in additions))
    for size in (40, 100):
        designs = ({"size": size, "added": added} for added in additions)
        mc.print_row(size, *(mc.share(mc.simulated(partial(is_flagged, one), count, 20)[:, 0]) for one in designs))


METHODS = {
    "`omit`": {},
    "`weight`": {"missing_outcome": "weight"},
    "`weight`, with the phone": {"missing_outcome": "weight", "dropout_controls": "x + base + phone"},
    "`impute`, with the phone": {"missing_outcome": "impute", "dropout_controls": "x + base + phone"},
}


def by_each_method(size, random):
    table = phone_as_backup(size, random)
    return [mc.interval(wcls(table, **COLUMNS, controls="x + base", **options)) for options in METHODS.values()]


def phone(count):
    small, large = (mc.simulated(partial(by_each_method, size), count, size) for size in (40, 100))
    mc.print_header("Method", "Bias, n = 40", "n = 100", "SD, n = 100", "Coverage, n = 40", "n = 100")
    for index, name in enumerate(METHODS):
        fits = (small[:, index], large[:, index])
        biases = [mc.mean(one[:, 0] - PHONE_EFFECT) for one in fits]
        spread = f"{large[:, index, 0].std(ddof=1):.3f}"
        mc.print_row(name, *biases, spread, *(mc.coverage(one, PHONE_EFFECT) for one in fits))


if __name__ == "__main__":
    mc.run_tables(__doc__, {false_alarms: 2_000, power: 400, phone: 300})
