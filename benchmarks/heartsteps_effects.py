"""The paper's analyses of HeartSteps, and the standard error and placebo coverage of the `history` learner there."""

import numpy as np

from benchmarks import replicates as mc
from benchmarks.heartsteps_table import LOG, heartsteps_table
from dcee_pipeline import dcee, placebo_check
from dcee_pipeline.simulation.paper_model import COLUMNS

PAPER = {"controls": "s(steps_30m) + home_work", "cross_fit": False}
EARLIER = "s(steps_30m) + home_work + earlier_steps"
ANALYSES = {
    "gam, the paper's controls, not cross-fitted": PAPER,
    "gam with earlier_steps": {"controls": EARLIER},
    "lm with earlier_steps": {"controls": EARLIER, "learner": "lm"},
    "history with earlier_steps": {"controls": EARLIER, "learner": "history"},
}
SEEDS = 100

if __name__ == "__main__":
    draws = mc.replicate_count(__doc__)
    if not LOG.exists():
        raise SystemExit(f"HeartSteps' decision log is not at {LOG}.")
    table = heartsteps_table()
    for moderators in ("1", "elapsed"):
        print(dcee(table, **COLUMNS, **PAPER, moderators=moderators), end="\n\n")
    mc.print_header(
        "Analysis", "Estimate", "Standard error", "Placebo coverage, sandwich", "Placebo coverage, jackknife"
    )
    for name, options in ANALYSES.items():
        fits = [dcee(table, **COLUMNS, **options, seed=seed).estimates for seed in range(SEEDS)]
        estimate, error = np.mean([fit.select("estimate", "std_error").row(0) for fit in fits], axis=0)
        checks = (
            placebo_check(table, **COLUMNS, **options, variance=v, draws=draws) for v in ("sandwich", "jackknife")
        )
        covered = (f"{100 * c['coverage'][0]:.1f} ± {100 * c['simulation_error'][0]:.1f}%" for c in checks)
        mc.print_row(name, f"{estimate:.1f}", f"{error:.1f}", *covered)
