"""How often an interval misses the truth at least once, looking after every 5 participants from 20 to 200."""

import numpy as np
import polars as pl

from benchmarks import replicates as mc
from dcee_pipeline import anytime_multiplier, dcee
from dcee_pipeline.simulation.paper_model import COLUMNS, excursion_effects, paper_trial, true_values

PLANNED = 200
LOOKS = range(20, PLANNED + 1, 5)

if __name__ == "__main__":
    count = mc.replicate_count(__doc__)
    truth = true_values(pl.concat(excursion_effects(20_000, random) for random in mc.generators(20, 0)))["marginal"]
    multipliers = np.array([anytime_multiplier(size, PLANNED, 0.95) for size in LOOKS])
    misses = []
    for random in mc.generators(count, PLANNED):
        trial = paper_trial(PLANNED, random)
        looks = pl.concat(
            dcee(trial.filter(pl.col("participant") <= size), **COLUMNS, controls="X + Z").estimates for size in LOOKS
        )
        ordinary = (looks["conf_low"] > truth) | (looks["conf_high"] < truth)
        anytime = (looks["estimate"] - truth).abs() > looks["std_error"] * multipliers
        misses.append([ordinary.any(), anytime.any()])
    mc.print_header("95% interval", f"Trials with a miss in {len(LOOKS)} looks")
    for name, missed in zip(("Ordinary", "Anytime-valid"), np.array(misses).T, strict=True):
        mc.print_row(name, mc.share(missed))
