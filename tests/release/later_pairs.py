"""The results of release f3b4d00 that option_pairs.py does not hold, on the same two simulated trials.

They are each new option with every other, the pairs that 33edcd3 refused, the tables and functions that its record
leaves out, and each option in a running trial, both between looks and at one. What the release refuses is left out.

To record a release: python -m tests.release.later_pairs > tests/data/release-COMMIT/option_pairs.json
"""

import json
import tempfile
import warnings
from functools import partial
from itertools import combinations_with_replacement
from pathlib import Path

import polars as pl

import dcee_pipeline as library
from tests import support
from tests.release import option_pairs as earlier
from tests.release.monitored_trial import FIRST_LOOK, LAST_DECISION, monitored_trial, without_rows_after_leaving
from tests.release.option_pairs import FAR, NEAR, ROLES, STUDY_KEYS, arms_of, joined, simulated_trial

SEQUENTIAL = {"gaps": True, "missing_outcome": "sequential"}
# "leavers" ends the logs of those who withdraw. The other entries are passed on as they are.
NEW = {
    "sequential": SEQUENTIAL | {"leavers": True},
    "sequential_whole_logs": SEQUENTIAL,
    "sequential_controls": SEQUENTIAL | {"leavers": True, "dropout_controls": "Z + A"},
    "due": SEQUENTIAL | {"leavers": True, "due": "due"},
    "guarded": {"variance": "guarded"},
}
PERSONS = {
    "plain": {},
    "no_controls": {"controls": "1"},
    "level": {"level": 0.8},
    "omit": {"gaps": True},
    "overlap": {"overlap": 1},
    "overlap_column": {"overlap": "Z"},
}
PLANNING = {
    "plain": {},
    "effect": {"effect": None, "participants": 80},
    "power": {"power": None, "participants": 80},
    "arms": {"probability": [0.3, 0.3]},
    "eligibility": {"eligibility": 0.7},
    "r_squared": {"r_squared": 0.4},
    "level": {"level": 0.8},
    "dropout": {"dropout": 0.2},
    "proximal": {"proximal": True},
    "peak": {"proximal": True, "initial_effect": 0.02, "peak": 20},
    "rate": {"outcome_rate": 0.3, "outcome_sd": None},
}
DESIGN = {"effect": 0.1, "power": 0.8, "decision_points": 30, "probability": 0.4, "outcome_sd": 1}
MOST_ROWS = 6  # of a longer table, about this many are recorded


def numbers(table):
    """A table's numbers, column by column, from evenly spaced rows."""
    rows = table.gather_every(max(1, table.height // MOST_ROWS))
    columns = rows.select(pl.selectors.numeric() | pl.selectors.boolean()).cast(pl.Float64)
    return {column.name: column.to_list() for column in columns if column.count()}


def all_numbers(tables):
    present = {name: table for name, table in tables.items() if table is not None}
    return {f"{name}.{column}": values for name, table in present.items() for column, values in numbers(table).items()}


def on_trial(function, leavers=False, **options):
    table = simulated_trial(arms_of(options))
    if leavers:
        # Every second one has not left, but has yet to reach the later decision points.
        due = pl.when(pl.col("id") % 2 == 0).then(LAST_DECISION).fill_null(15)
        table = without_rows_after_leaving(table).with_columns(due=due)
    return function(table, **ROLES | options)


def fit_tables(function, **options):
    fit = on_trial(function, **options)
    counts = {"participants": fit.participants, "decision_points": fit.decision_points, "units": fit.units}
    return {
        "counts": pl.DataFrame(counts),
        "estimates": fit.estimates,
        "average": fit.average().select("estimate", "conf_low", "conf_high"),
        "control_estimates": fit.control_estimates,
        "comparisons": fit.comparisons(),
        "leaving": fit.leaving,
    }


def proximal_tables(scale="difference", **options):
    return fit_tables(library.emee if scale == "ratio" else library.wcls, **options)


def person_tables(**options):
    persons = on_trial(library.person_effects, **options)
    test = pl.DataFrame({"statistic": persons.statistic, "p_value": persons.p_value})
    return {"test": test, "sd": persons.sd, "effects": persons.effects}


def search_tables(**options):
    search = on_trial(library.discover, **options)
    return {"test": pl.DataFrame({"p_value": search.p_value}), "groups": search.groups}


def power_tables(**options):
    plan = library.power(**options)
    return {"plan": pl.DataFrame({"participants": plan.participants, "effect": plan.effect, "power": plan.power})}


def one_table(function, **options):
    return {"table": on_trial(function, **options)}


# For each subject of option_pairs.py, what returns its tables by name.
_TABLES_OF = {
    "dcee": partial(fit_tables, library.dcee),
    "mcee": partial(fit_tables, library.mcee),
    "proximal": proximal_tables,
    "effect_size": partial(fit_tables, library.effect_size),
    "discover": search_tables,
    "policy_gain": partial(one_table, library.policy_gain),
    "shift_sensitivity": partial(one_table, library.shift_sensitivity),
    "proximal_shift_sensitivity": partial(one_table, library.shift_sensitivity),
}
_PLACEBO = partial(one_table, library.placebo_check)
# Each has what returns its tables, its usual options, and the settings that are paired.
FUNCTIONS = {
    name: (_TABLES_OF[name], usual, settings | NEW) for name, (_, usual, settings) in earlier.FUNCTIONS.items()
} | {
    "person_effects": (person_tables, NEAR, PERSONS),
    "power": (power_tables, DESIGN, PLANNING),
    "placebo_check": (_PLACEBO, FAR | {"draws": 8, "level": 0.5}, earlier.SHARED | NEW),
    "proximal_placebo_check": (_PLACEBO, NEAR | {"draws": 8, "level": 0.5, "proximal": True}, earlier.PROXIMAL),
    "compare_dropout": (
        partial(one_table, library.compare_dropout),
        {"outcome": "Y_count_gaps"},
        {"plain": {}, "baseline": {"baseline": ["team"]}, "leavers": {"leavers": True}},
    ),
}


def function_result(function, pair):
    tables_of, usual, settings = FUNCTIONS[function]
    options = joined(usual, *(settings[name] for name in pair.split()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return all_numbers(tables_of(**options))


def unrecorded_pairs(function):
    """Every setting alone, since more of its tables are recorded here, and the pairs that 33edcd3's record lacks."""
    recorded = json.loads((earlier.DATA / "option_pairs.json").read_text())
    for first, second in combinations_with_replacement(FUNCTIONS[function][2], 2):
        is_left_out = "placebo" in function or f"{function}: {first} {second}" in recorded
        if first == second or not is_left_out:
            yield f"{first} {second}"


_NEW_IN_STUDY = {"sequential": SEQUENTIAL, "guarded": NEW["guarded"]}
STUDY_KINDS = {
    "distal": (FAR, earlier.STUDY_KINDS["distal"][1] | _NEW_IN_STUDY),
    "proximal": earlier.STUDY_KINDS["proximal"],
    "mediation": (FAR | {"kind": "mediation", "mediator": "M"}, earlier.SHARED),
    "effect_size": (NEAR | {"kind": "effect_size", "span": 0.4}, earlier.SHARED),
    "discovery": (FAR | {"kind": "discovery", "candidates": "X + Z"}, earlier.SHARED),
    "person_effects": (NEAR | {"kind": "person_effects"}, earlier.SHARED),
}
BETWEEN_LOOKS = (
    *("analyses", "estimates", "averages", "control_estimates", "contrasts", "tests", "curves", "sensitivity"),
    *("policies", "discoveries", "groups", "person_effects", "heterogeneity", "leaving"),
    *("nuisance", "allocation", "arm_means", "balance"),
)


def study_pairs():
    """Each setting alone, and the new ones with each other and with the keys that only a study has."""
    pairs = [f"{kind} {name}" for kind, (_, settings) in STUDY_KINDS.items() for name in settings | STUDY_KEYS]
    pairs += [f"distal {name} {key}" for name in _NEW_IN_STUDY for key in ("arms", "cluster", "ratio", *STUDY_KEYS)]
    return [*pairs, "distal sequential guarded"]


def study_options(pair):
    kind, *names = pair.split()
    usual, settings = STUDY_KINDS[kind]
    return joined(usual, *((settings | STUDY_KEYS)[name] for name in names), {"primary": kind != "discovery"})


def study_results(folder, pairs):
    """Runs the pairs as analyses of one trial for each number of arms. Those of a trial share its alpha."""
    results = {}
    for arms in (2, 3):
        names = {pair: pair.replace(" ", "__") for pair in pairs if arms_of(study_options(pair)) == arms}
        if not names:
            continue
        analyses = {name: study_options(pair) for pair, name in names.items()}
        for options in analyses.values():
            options.pop("probability", None)
        trial = monitored_trial(folder / str(arms), arms, analyses)
        if not any(options["primary"] for options in analyses.values()):
            del trial.plan["monitoring"]

        between_looks = trial.tables(FIRST_LOOK)
        tables = {name: between_looks[name] for name in BETWEEN_LOOKS}
        with trial.run(FIRST_LOOK) as run:
            run.lock = "first"
            tables["looks"] = support.version_tables(run)["looks"]
        for pair, analysis in names.items():
            results[pair] = all_numbers({name: table.filter(analysis=analysis) for name, table in tables.items()})
    return results


def is_accepted_in_a_study(folder, pair):
    try:
        return "estimates.estimate" in study_results(folder, [pair])[pair]
    except library.DceeError:
        return False


def record(folder):
    results = {}
    for function in FUNCTIONS:
        for pair in unrecorded_pairs(function):
            try:
                results[f"{function}: {pair}"] = function_result(function, pair)
            except (library.DceeError, TypeError):
                continue
    for kind in STUDY_KINDS:
        accepted = [pair for pair in study_pairs() if pair.split()[0] == kind and is_accepted_in_a_study(folder, pair)]
        results |= {f"study: {pair}": result for pair, result in study_results(folder, accepted).items()}
    return results


def rounded(result):
    return {name: [value and float(f"{value:.9g}") for value in values] for name, values in result.items()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        results = record(Path(scratch))
    lines = (f'"{name}": {json.dumps(rounded(result), separators=(",", ":"))}' for name, result in results.items())
    print("{\n" + ",\n".join(lines) + "\n}")
