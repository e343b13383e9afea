"""The simulated trial of option_pairs.py put on a calendar, and the store that release f3b4d00 made of it.

One participant enrols each day and is followed for 14 days. Of those with no distal outcome, two in three withdraw.

To record a release: python -m tests.release.monitored_trial tests/data/release-COMMIT
"""

import shutil
import sys
import tempfile
from pathlib import Path

import polars as pl

from tests.release.option_pairs import simulated_trial
from tests.support import ROOT, Trial, dcee

MONITORED = ROOT / "tests" / "data" / "release-f3b4d00"
FIRST_LOOK = "2026-02-12"  # 29 count in the look, and 13 are pending
SECOND_LOOK = "2026-02-22"
AFTER_ERASURE = "2026-02-25"
LAST_LOOK = "2026-03-10"
ERASED = "46"  # enrols after the first look, so the erasure leaves that lock's kept files whole

LAST_DECISION = pl.when(pl.col("Y_count_gaps").is_null(), pl.col("id") % 3 > 0).then(4 + pl.col("id") % 9)
DISTAL = {"controls": "X + Z", "learner": "lm", "folds": 2}
ANALYSES = {
    "near": {"kind": "proximal", "outcome": "count_gaps", "controls": "X", "primary": True},
    "far": DISTAL | {"outcome": "Y_count_gaps", "primary": True},
    "leavers": DISTAL | {"outcome": "Y_count_gaps", "missing_outcome": "sequential"},
    "skewed": DISTAL | {"outcome": "Y_count", "variance": "guarded"},
    "persons": {"kind": "person_effects", "outcome": "count"},
    # Some participants are not eligible at their first decision point, and so at none of this analysis.
    "first_prompt": {"kind": "proximal", "outcome": "count", "decisions": [1, 1]},
}


def without_rows_after_leaving(table):
    return table.filter(pl.col("t") <= LAST_DECISION.fill_null(pl.col("t")))


def write_logs(folder, table):
    start = pl.date(2026, 1, 1) + pl.duration(days="id")
    left = start + pl.duration(days=LAST_DECISION - 1)
    people = table.select("id", "^Y.*$", "team", start=start, left=left).unique(maintain_order=True)
    people = people.with_columns(why=pl.when(pl.col("left").is_not_null()).then(pl.lit("moved away")))
    people.write_csv(folder / "people.csv")

    day = start + pl.duration(days=pl.col("t") - 1)
    log = without_rows_after_leaving(table).with_columns(at=day.dt.to_string("%F 12:00:00"))
    log.drop("^Y.*$", "team").write_csv(folder / "decisions.csv")


def monitored_trial(folder, arms, analyses):
    trial = Trial(folder)
    write_logs(folder, simulated_trial(arms))
    people = {"path": "people.csv", "participant": "id", "enrolled": "start", "baseline": ["team"]}
    log = {"path": "decisions.csv", "participant": "id", "time": "at", "treatment": "A", "eligible": "eligible"}
    randomization = {"probability": "p"} if arms == 2 else {"arms": {"0": "p0", "1": "p", "2": "p2"}}
    trial.plan = {
        "name": "monitored",
        "planned_participants": 47,
        "monitoring": "obrien_fleming",
        "follow_up": {"days": 14},
        "sources": {
            "participants": people | {"withdrew": "left", "withdrawal_reason": "why"},
            "decisions": log | randomization,
        },
        "outcomes": {name: {"participant_column": name} for name in ("Y_count", "Y_count_gaps")},
        "proximal_outcomes": {name: {"column": name} for name in ("count", "count_gaps", "M")},
        "analyses": analyses,
    }
    return trial


def run_until_after_the_erasure(folder):
    """Takes two looks, erases a participant and runs once more, all through the commands. Returns the trial."""
    trial = monitored_trial(folder, arms=2, analyses=ANALYSES)
    everyone = simulated_trial(2)

    write_logs(folder, everyone.filter(pl.col("id") < int(ERASED)))
    dcee("lock", trial.saved(), "first", "--as-of", FIRST_LOOK)
    write_logs(folder, everyone)
    dcee("lock", trial.study, "second", "--as-of", SECOND_LOOK)

    write_logs(folder, everyone.filter(pl.col("id") != int(ERASED)))
    dcee("erase", trial.saved(exclude={ERASED: "withdrew consent"}), ERASED, "--yes")
    dcee("run", trial.study, "--as-of", AFTER_ERASURE)
    return trial


def take_the_last_look(trial):
    dcee("lock", trial.study, "last", "--as-of", LAST_LOOK)
    return trial.store.version().table("looks")


def record(scratch, release):
    trial = run_until_after_the_erasure(scratch)
    shutil.copytree(trial.folder, release / "study", ignore=shutil.ignore_patterns(".dcee"))
    shutil.copytree(trial.store.folder, release / "store", ignore=shutil.ignore_patterns("cache", "dagster", "*lock"))
    take_the_last_look(trial).write_parquet(release / "last_look.parquet")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        record(Path(temporary), Path(sys.argv[1]))
