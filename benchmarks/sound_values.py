"""How often sound simulated columns seem to hold codes for missing values: python -m benchmarks.sound_values"""

from collections import Counter
from collections.abc import Callable

import numpy as np
import polars as pl

from dcee_pipeline.checks.missing_codes import find_codes

TRIALS = 2_000
COLUMNS = 10  # in a trial
SIZES = (10, 20, 40, 100, 300, 3_000)
# Each takes a generator and a size, and draws its own scale.
KINDS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "age": lambda random, n: random.integers(18, 100, n),
    "height": lambda random, n: random.normal(1.7, 0.1, n).round(2),
    "rating": lambda random, n: random.binomial(random.integers(3, 11), random.uniform(0.1, 0.9), n),
    "bipolar rating": lambda random, n: random.binomial(6, random.uniform(0.3, 0.8), n) - 3,
    "slider": lambda random, n: (100 * random.beta(*random.uniform(0.4, 4, 2), n)).round(),
    "rare flag": lambda random, n: random.random(n) < 0.03,
    "count": lambda random, n: random.negative_binomial(0.7, random.uniform(0.03, 0.7), n),
    "skewed amount": lambda random, n: random.lognormal(random.uniform(1, 7), random.uniform(0.5, 2), n).round(),
    "steps in a window": lambda random, n: (random.random(n) < 0.6) * random.lognormal(5, 1.2, n).round(),
    "steps in a day": lambda random, n: (random.random(n) < 0.9) * random.gamma(4, 1_800, n).round(),
    "heaped minutes": lambda random, n: (random.random(n) < 0.7) * 15 * np.ceil(random.lognormal(0.7, 0.8, n)),
    "change score": lambda random, n: random.normal(random.uniform(-8, 8), random.uniform(2, 10), n).round(),
    "z score": lambda random, n: random.normal(size=n),
    "temperature": lambda random, n: random.normal(random.uniform(0, 25), 6, n).round(),
}


def main() -> None:
    """Print how many trials have a column that draws a warning, and the kinds of those columns."""
    random = np.random.default_rng(0)
    warned_trials = 0
    warned_kinds: Counter[str] = Counter()
    for _ in range(TRIALS):
        size = int(random.choice(SIZES))
        warned = []
        for kind in random.choice(list(KINDS), COLUMNS, replace=False).tolist():
            values, counts = np.unique(KINDS[kind](random, size).astype(float), return_counts=True)
            if find_codes(pl.DataFrame({"value": values, "count": counts})):
                warned.append(kind)
        warned_trials += bool(warned)
        warned_kinds.update(warned)
    print(f"Of {TRIALS:,} trials with {COLUMNS} columns, {warned_trials} drew a warning:", dict(warned_kinds))


if __name__ == "__main__":
    main()
