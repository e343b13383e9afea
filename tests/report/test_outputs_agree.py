"""The report, the manuscript, the terminal, `Fit` and Dagster give the same N, estimate and interval.

The trials are simulated. Each N is also counted from their data, and each estimate is fitted again in Python on the
participants whom it should be from.
"""

import re
import warnings
from dataclasses import dataclass
from datetime import date, timedelta

import dagster as dg
import numpy as np
import polars as pl
import pytest
from scipy import stats

import dcee_pipeline as library
from dcee_pipeline.estimation.estimators.known_kinds import KINDS
from tests.report.manuscripts import Manuscript
from tests.report.reading import NUMBER, Report, plain, shows
from tests.support import Trial, dcee

PLANNED = 60
DAYS = 6
PER_DAY = 3
FIRST_DAY = date(2026, 1, 1)

FAR = {"outcome": "final", "learner": "lm", "controls": "x", "cross_fit": False}
NEAR = {"kind": "proximal", "outcome": "y", "controls": "x"}
ANALYSES = {
    "far": FAR | {"primary": True},
    "near": NEAR | {"primary": True, "moderators": "x", "contrasts": {"high": {"Intercept": 1, "x": 2}}},
    "taps": NEAR | {"outcome": "count", "scale": "ratio", "primary": True},
    "weighted": FAR | {"missing_outcome": "weight"},
    "sequential": FAR | {"missing_outcome": "sequential", "cross_fit": True, "folds": 2, "primary": True},
    "paths": FAR | {"kind": "mediation", "mediator": "m"},
    "size": {"kind": "effect_size", "outcome": "y"},
    "persons": {"kind": "person_effects", "outcome": "y"},
    "search": {"kind": "discovery", "outcome": "final", "learner": "lm", "candidates": "x + m_before", "folds": 2},
}
FUNCTIONS = {"distal": library.dcee, "mediation": library.mcee, "effect_size": library.effect_size}


@dataclass(frozen=True)
class Occasion:
    """A run of the study. One participant enrols each day."""

    finished: int
    has_gaps: bool
    is_monitored: bool
    seed: int

    @property
    def as_of(self):
        return FIRST_DAY + timedelta(days=self.finished - 1 + DAYS)

    def interval_of(self, name):
        if self.is_monitored and ANALYSES[name].get("primary"):
            return "repeated"
        return "anytime-valid" if self.finished < PLANNED else "ordinary"


OCCASIONS = {
    "finished, complete": Occasion(finished=PLANNED, has_gaps=False, is_monitored=False, seed=1),
    "interim, with gaps": Occasion(finished=44, has_gaps=True, is_monitored=False, seed=2),
    "interim look, with gaps": Occasion(finished=44, has_gaps=True, is_monitored=True, seed=3),
    "final look, complete": Occasion(finished=PLANNED, has_gaps=False, is_monitored=True, seed=4),
}


def simulated_log(occasion):
    """With gaps, every fourth participant lacks the distal outcome, and two are never eligible."""
    random = np.random.default_rng(occasion.seed)
    number, day, slot = np.indices((PLANNED, DAYS, PER_DAY)).reshape(3, -1)
    size = number.size
    is_free = random.random(size) < 0.9
    if occasion.has_gaps:
        is_free &= ~np.isin(number, (5, 6))
    sent = (is_free & (random.random(size) < 0.5)).astype(int)
    x = random.normal(size=size)
    final = 0.4 * sent.reshape(PLANNED, -1).sum(axis=1) + random.normal(size=PLANNED)
    y = 0.5 * sent + x + random.normal(size=size)
    if occasion.has_gaps:
        final[::4] = np.nan
        y[random.random(size) < 0.05] = np.nan
    start = np.datetime64(FIRST_DAY) + number
    columns = {
        "id": [f"P{each:02}" for each in number],
        "number": number,
        "start": start,
        "at": (start + day).astype("datetime64[ms]") + (9 + slot).astype("timedelta64[h]"),
        "t": day * PER_DAY + slot + 1,
        "free": is_free,
        "sent": sent,
        "x": x,
        "m_before": random.normal(size=size),
        "m": sent + random.normal(size=size),
        "y": y,
        "count": random.poisson(2 + sent),
        "final": final[number],
    }
    return pl.DataFrame(columns).fill_nan(None)


def write_study(trial, log, occasion):
    log.select("id", "start", "final").unique(maintain_order=True).write_csv(trial.folder / "people.csv")
    log.drop("number", "start", "final", "t").write_csv(trial.folder / "log.csv")
    decisions = {"participant": "id", "time": "at", "treatment": "sent", "probability": 0.5, "eligible": "free"}
    trial.plan = {
        "sources": {
            "participants": {"path": "people.csv", "participant": "id", "enrolled": "start"},
            "decisions": {"path": "log.csv"} | decisions,
        },
        "follow_up": {"days": DAYS},
        "planned_participants": PLANNED,
        "outcomes": {"final": {"participant_column": "final"}},
        "proximal_outcomes": {name: {"column": name} for name in ("y", "count", "m")},
        "analyses": ANALYSES,
    }
    return trial.saved(monitoring="obrien_fleming") if occasion.is_monitored else trial.saved()


def rows_seen(name, log, occasion):
    """The rows that the deciding estimate may use, with no distal outcome for those who are still in follow-up."""
    has_finished = pl.col("number") < occasion.finished
    rows = log.filter(pl.col("at") <= occasion.as_of).with_columns(final=pl.when(has_finished).then("final"))
    # A participant who has finished is due to give the outcome, which is a step beyond the last decision point.
    rows = rows.with_columns(due=pl.col("t").max().over("id") + has_finished)
    return rows.filter(has_finished) if occasion.interval_of(name) == "repeated" else rows


def counted_by_hand(name, rows):
    analysis = ANALYSES[name]
    if analysis.get("missing_outcome") == "sequential":
        return rows["id"].n_unique()
    with_outcome = rows.drop_nulls(analysis["outcome"])
    # A distal effect counts ineligible decision points as zero, but a search is among the eligible ones.
    is_among_eligible = analysis["outcome"] != "final" or analysis.get("kind") == "discovery"
    return (with_outcome.filter("free") if is_among_eligible else with_outcome)["id"].n_unique()


def python_fit(name, rows, occasion):
    """None for the kinds whose Python functions return no `Fit`."""
    options = {key: value for key, value in ANALYSES[name].items() if key not in ("kind", "primary", "contrasts")}
    kind = ANALYSES[name].get("kind", "distal")
    function = FUNCTIONS.get(kind)
    if kind == "proximal":
        function = library.emee if options.pop("scale", None) else library.wcls
    if options.get("missing_outcome") == "sequential":
        options["due"] = "due"
    elif options["outcome"] == "final":
        rows = rows.filter(pl.col("number") < occasion.finished)
    roles = {"participant": "id", "treatment": "sent", "probability": 0.5, "eligible": "free", "decision": "t"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", library.DceeWarning)
        return function and function(rows, **roles, **options)


def dagster_metadata(trial):
    """The metadata of each analysis's estimates, as the command's own Dagster instance holds it."""
    metadata = {}
    with dg.DagsterInstance.from_config(str(trial.store.folder / "dagster")) as instance:
        for key in instance.get_asset_keys():
            if key.path[-1].endswith("_estimates"):
                entries = instance.get_latest_materialization_event(key).asset_materialization.metadata
                metadata[key.path[-1].removesuffix("_estimates")] = {name: entries[name].value for name in entries}
    return metadata


def terminal_line(output, name, part):
    """The cells of an average effect's line, by heading."""
    headings, rule, *lines = output.split("\n\n")[0].splitlines()
    spans = [dashes.span() for dashes in re.finditer("-+", rule)]
    rows = [{headings[start:end].strip(): line[start:end].strip() for start, end in spans} for line in lines]
    first = next(index for index, row in enumerate(rows) if row["Effect"].removesuffix(" (ratio)").lower() == name)
    return next(row for row in rows[first:] if row["Estimate"] and row["Effect"].startswith(part or ""))


def card_figures(report, name):
    """The line of figures under each of an analysis's sentences."""
    (card,) = re.findall(rf'<div class="finding[^"]*">\s*<h3>{name}\s.*?</div>', report.html, re.DOTALL)
    return [plain(line) for line in re.findall(r'<p class="small figures">(.*?)</p>', card)]


class Outputs:
    """What each output of one run says."""

    def __init__(self, folder, occasion):
        self.occasion = occasion
        self.log = simulated_log(occasion)
        trial = Trial(folder)
        study = write_study(trial, self.log, occasion)
        command = ["lock", study, "look"] if occasion.is_monitored else ["run", study]
        self.terminal = dcee(*command, "--as-of", occasion.as_of).stdout
        self.report = Report(trial.store.version())
        self.manuscript = Manuscript(study, folder / "paper")
        self.dagster = dagster_metadata(trial)


@pytest.fixture(scope="module", params=OCCASIONS)
def outputs(request, tmp_path_factory):
    return Outputs(tmp_path_factory.mktemp("agree"), OCCASIONS[request.param])


def test_every_kind_is_among_the_analyses():
    assert {analysis.get("kind", "distal") for analysis in ANALYSES.values()} == set(KINDS)


@pytest.mark.system
@pytest.mark.parametrize("name", ANALYSES)
def test_every_output_gives_the_same_n_estimate_and_interval(outputs, name):
    occasion = outputs.occasion
    rows = rows_seen(name, outputs.log, occasion)
    n = counted_by_hand(name, rows)
    metadata = outputs.dagster[name]
    assert metadata["deciding result: participants"] == n
    assert re.search(rf"analysis “{name}”[^\n]*? It rests on (\d+) participants", outputs.manuscript.methods)[1] == str(
        n
    )
    if name == "search":  # it has no headline, and no row in the summary
        assert f"From {n} participants" in outputs.report.sections["exploratory"]
        return

    fit = python_fit(name, rows, occasion)
    assert fit is None or (fit.participants == n and f"\n{n} participants, " in str(fit))
    summary = outputs.manuscript.table("Summary of the average effects")
    paper_rows = [row for row in summary if re.match(rf"{name}\b", row[0])]
    parts = ["direct", "indirect"] if name == "paths" else [None]
    lines = zip(parts, card_figures(outputs.report, name), paper_rows, strict=True)
    for index, (part, figures, paper_row) in enumerate(lines):
        prefix = f"deciding result: {part}" if part else "deciding result"
        kind = metadata[f"{prefix}: interval"]
        estimate, low, high = (metadata[f"{prefix}: {key}"] for key in ("estimate", "low", "high"))
        assert kind == occasion.interval_of(name)
        figures, _, adjustment = figures.partition(" Allowing for the ")
        assert shows(figures, estimate, 95, low, high, n)
        average = outputs.report.version.table("averages").filter(analysis=name).row(index, named=True)
        if average["p_holm"] is None or kind == "repeated":  # a look's boundaries already share alpha
            assert not adjustment
        else:
            assert shows(adjustment, average["family_size"], max(average["p_holm"], 0.001))
        assert shows(" ".join(paper_row[2:5]), n, estimate, low, high)
        line = terminal_line(outputs.terminal, name, part)
        interval = line["Anytime-valid" if kind == "anytime-valid" else "95% interval"]
        assert shows(f"{line['n']} {line['Estimate']} {interval}".replace("-", "−"), n, estimate, low, high)
        assert interval.endswith("*") == (kind == "repeated")
        if fit:
            assert [estimate, low, high] == pytest.approx(from_python(outputs, name, fit, index), rel=1e-7)


def from_python(outputs, name, fit, index):
    """A fit's average effect, with its interval widened as the occasion asks."""
    average = fit.average().row(index, named=True)
    kind = outputs.occasion.interval_of(name)
    reach = average["conf_high"] - average["estimate"]
    if kind == "repeated":
        boundary = outputs.report.version.table("looks").filter(analysis=name)["boundary"].item()
        reach = average["std_error"] * stats.t.isf(stats.norm.sf(boundary), average["df"])
    elif kind == "anytime-valid":
        multiplier = library.anytime_multiplier(fit.done.participants_with_outcome, PLANNED, 0.95)
        if not fit.done.outcome_per_participant:  # the plan has no `per_day`
            multiplier = stats.t.isf(stats.norm.sf(multiplier), average["df"])
        reach = average["std_error"] * multiplier
    values = average["estimate"] + np.array([0, -reach, reach])
    return np.exp(values) if "ratio" in average else values


@pytest.mark.system
def test_the_terminal_prints_a_named_contrast(outputs):
    everything = outputs.log.filter(pl.col("at") <= outputs.occasion.as_of)
    fit = python_fit("near", everything, outputs.occasion)
    expected = fit.contrast({"Intercept": 1, "x": 2})["estimate", "conf_low", "conf_high"].row(0)
    line = terminal_line(outputs.terminal, "near", "Contrast: high")
    assert shows(
        f"{line['Estimate']} {line['95% interval']} {line['n']}".replace("-", "−"), *expected, fit.participants
    )


@pytest.mark.system
def test_a_primary_result_says_when_much_of_its_outcome_is_missing(outputs):
    (card,) = re.findall(r'<div class="finding[^"]*">\s*<h3>far\s.*?</div>', outputs.report.html, re.DOTALL)
    counts = re.search(rf"\b11 of (the )?{NUMBER} ", plain(card))
    assert bool(counts) == outputs.occasion.has_gaps


@pytest.mark.system
def test_a_failed_randomization_check_stands_beside_the_result_in_every_output(trial):
    occasion = OCCASIONS["finished, complete"]
    write_study(trial, simulated_log(occasion), occasion)
    study = trial.edit({"sources.decisions.probability": 0.3, "analyses": {"near": NEAR}}).saved()
    terminal = dcee("run", study, "--as-of", occasion.as_of).stdout
    report = Report(trial.store.version())
    assert report.verdicts == ["Increase, but a randomization check failed"]
    doubt = "The treatments given do not match their probabilities"
    assert doubt in " ".join(terminal.split())
    assert doubt in report.sections["results"]
    assert doubt in Manuscript(study, trial.folder / "paper").text
    assert doubt in dagster_metadata(trial)["near"]["deciding result: caution"]
