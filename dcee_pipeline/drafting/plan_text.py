"""The part of the draft below its sources: features, outcomes and analyses."""

import re
from dataclasses import replace

import polars as pl

from dcee_pipeline.drafting.columns import SampledColumn
from dcee_pipeline.drafting.log_columns import LogColumns
from dcee_pipeline.drafting.log_keys import eligibility_rules
from dcee_pipeline.drafting.sensor_keys import aggregate_of, items_of, window_of
from dcee_pipeline.drafting.source_draft import SourceDraft
from dcee_pipeline.drafting.source_roles import DraftedSources
from dcee_pipeline.drafting.table_keys import AT_THE_END
from dcee_pipeline.drafting.yaml_lines import DraftKeys, Line, guess, key_lines, value_of
from dcee_pipeline.study.plan import RESERVED_COLUMNS

MOST_LEVELS = 8  # of a baseline column that is drafted as a control
PARTICIPANTS_PER_CONTROL = 10  # each control costs a proximal analysis a degree of freedom
FEWEST_CONTROLS = 2
_USUAL_CONTROLS = r"base|(age|sex|gender)(?![a-z])"

_FOLLOW_UP = """
# In a running trial, a participant is pending until this study day is over.
# follow_up: {days: 42, grace: 1d}"""
_PROXIMAL_OUTCOMES_HEADING = "proximal_outcomes:  # one number per decision point"
_PROXIMAL_HEADING = "proximal:  # what a prompt does straight away"
_OWN_PAST = "the outcome's own past"


def with_outcomes_declared(drafted: DraftedSources) -> DraftedSources:
    """Return the sources with the log saying when its outcomes are known, if the outcomes are its own columns."""
    if _has_sensor_outcome(drafted):
        return drafted
    log = drafted.log
    outcomes = (*log.proximal_outcome[:1], *log.distal_outcome[:1])
    source = replace(drafted.sources["decisions"], outcomes=tuple(column.name for column in outcomes))
    if log.proximal_outcome:
        delay = {log.proximal_outcome[0].name: "1d" if log.table.time else "0s"}
        comment = "GUESS: how long after its decision point a value is complete"
        source = source.with_keys({"known_after": Line(delay, comment)})
    return replace(drafted, sources=drafted.sources | {"decisions": source})


def plan_lines(drafted: DraftedSources) -> list[str]:
    """Return the lines of the study file that come after `sources`."""
    plan = _sensor_plan(drafted) if _has_sensor_outcome(drafted) else _log_plan(drafted)
    return [_FOLLOW_UP, *plan]


def _has_sensor_outcome(drafted: DraftedSources) -> bool:
    """Return whether there is a sensor, and the log has the times that place its samples."""
    return bool(drafted.section("sensors") and drafted.log.table.time)


def _sensor_plan(drafted: DraftedSources) -> list[str]:
    """Return a plan whose outcomes come from sensors: three distal analyses, and a proximal one if a window fits."""
    sensors = drafted.section("sensors")
    windows = {}
    features = {}
    for name, sensor in sensors.items():
        if window := window_of(sensor):
            windows[name] = window
            features[f"{name}_{window}"] = Line(_window_summary(name, sensor, window))

    measure, outcome_sensor = next(iter(sensors.items()))
    if items := items_of(outcome_sensor):
        measure = f"{measure}.{items[0]}"
    features["recent_outcome"] = Line({"sensor": measure, "window": "7d", "aggregate": "mean", "fill": 0}, _OWN_PAST)
    first_day, last_day = _last_stretch(drafted.log, in_days=True)
    final = {
        "sensor": measure,
        "days": [first_day, last_day],
        "daily": aggregate_of(outcome_sensor),
        "aggregate": "mean",
    }
    final_lines = key_lines({"final": Line(final, "GUESS: set the days from your protocol")}, indent=2)
    lines = _features_and_rules(drafted, features) + _outcomes_section(drafted, final_lines)

    controls = [*_baseline_terms(drafted), "recent_outcome"]
    marginal = _distal_analysis({"days": _range_before(first_day)}, controls)
    uncommented = {key: Line(line.value) for key, line in marginal.items()}
    trend = uncommented | {"moderators": Line("decision"), "curve": Line("decision")}
    analyses = {
        "marginal:": marginal | {"primary": Line(True)},
        "trend:  # does the effect change as the trial goes on?": trend,
        "as_published:  # the paper's learner, for comparison": uncommented | {"learner": Line("gam")},
    }
    if windows:
        name, window = next(iter(windows.items()))
        summary = _window_summary(name, sensors[name], window)
        if "fill" in summary:
            outcome = Line(summary | {"fill_empty_days": False}, "on a day with no sample at all it is missing, not 0")
            controls = [*controls, f"{name}_{window}"]  # only a filled feature is never missing
        else:
            outcome = Line(summary)
        lines += ["", _PROXIMAL_OUTCOMES_HEADING, *key_lines({f"next_{window}": outcome}, indent=2)]
        analyses[_PROXIMAL_HEADING] = _proximal_analysis(f"next_{window}", controls)
    return lines + _analyses_section(analyses)


def _log_plan(drafted: DraftedSources) -> list[str]:
    """Return a plan whose outcomes are columns: a distal analysis, and a proximal one if the log has its outcome."""
    log = drafted.log
    features = {}
    controls = _baseline_terms(drafted)
    if log.proximal_outcome:
        past = {"column": log.proximal_outcome[0].name, "window": "all", "aggregate": "mean", "fill": 0}
        features["recent_outcome"] = Line(past, _OWN_PAST)
        controls.append("recent_outcome")
    final, analysed_range = _final_outcome(drafted)
    lines = _features_and_rules(drafted, features)
    lines += _outcomes_section(drafted, ["  final:", *key_lines(final, indent=4)])
    distal = _distal_analysis(analysed_range, controls)
    primary = {"primary": Line(True, "GUESS: the analysis that your protocol names as primary")}
    if not log.proximal_outcome:
        return lines + _analyses_section({"marginal:": distal | primary})

    outcome = {"column": guess(log.proximal_outcome, "what a prompt is meant to change straight away")}
    if log.is_outcome_on_next_row:
        outcome["lead"] = Line(1, "GUESS: a row's value comes before its prompt, so the next row's is the outcome")
    lines += ["", _PROXIMAL_OUTCOMES_HEADING, "  after_prompt:", *key_lines(outcome, indent=4)]
    proximal = _proximal_analysis("after_prompt", controls)
    if log.proximal_outcome[0].is_flag:
        proximal["outcome"] = Line("after_prompt", "for a relative risk, add scale: ratio")
    if log.distal_outcome and not log.proximal_outcome[0].named_like("outcome|proximal"):
        distal |= primary
    else:
        proximal |= primary
    analyses = {_PROXIMAL_HEADING: proximal, "marginal:  # what a prompt does to the outcome at the end": distal}
    return lines + _analyses_section(analyses)


def _final_outcome(drafted: DraftedSources) -> tuple[DraftKeys, DraftKeys]:
    """Return the distal outcome's keys, and any keys that keep an analysis to the decision points before it."""
    log = drafted.log
    meaning = "what the trial is meant to change"
    if log.distal_outcome:
        column = guess(log.distal_outcome, f"{meaning}, repeated on each of a participant's rows")
        return {"column": column, "aggregate": Line("last")}, {}
    if not log.proximal_outcome:
        return {"participant_column": guess(_measured_at_the_end(drafted), meaning)}, {}
    first, last = _last_stretch(log, in_days=False)
    keys = {
        "column": guess(log.proximal_outcome, meaning),
        "decisions": Line([first, last], "GUESS: set these from your protocol"),
        "aggregate": Line("mean"),
    }
    return keys, {"decisions": _range_before(first)}


def _measured_at_the_end(drafted: DraftedSources) -> list[SampledColumn]:
    """Return the columns of the participant table and the surveys that may be outcomes, as the plan names them."""
    candidates = []
    if participants := drafted.sources.get("participants"):
        candidates += [column for column in participants.table.measures if column.named_like(AT_THE_END)]
    for name, survey in drafted.section("surveys").items():
        if survey.value("measured") == "after":
            candidates += [replace(column, name=f"{name}.{column.name}") for column in survey.table.measures]
    return candidates


def _window_summary(name: str, sensor: SourceDraft, window: str) -> dict[str, object]:
    """Return the keys that summarize a sensor over a window. The sum of an empty window is 0; its mean is missing."""
    summary: dict[str, object] = {"sensor": name, "window": window, "aggregate": aggregate_of(sensor)}
    if summary["aggregate"] == "sum":
        summary["fill"] = 0
    return summary


def _features_and_rules(drafted: DraftedSources, features: DraftKeys) -> list[str]:
    """Return the section `features`, which starts with the previous treatment, and `eligibility` if it has a rule."""
    lag = {"previous_treatment": Line({"lag": "treatment", "fill": 0})}
    lines = ["", "# What is known before each decision point.", "features:", *key_lines(lag | features, indent=2)]
    if rules := eligibility_rules(drafted.log):
        lines += ["", "eligibility:", *key_lines(rules, indent=2)]
    return lines


def _outcomes_section(drafted: DraftedSources, entries: list[str]) -> list[str]:
    """Return the section `outcomes`, with an example of a survey's outcome if there is a participant table."""
    lines = ["", "outcomes:  # one number per participant", *entries]
    if "participants" in drafted.sources:
        lines.append("  # exit_survey: {participant_column: COLUMN}")
    return lines


def _analyses_section(by_heading: dict[str, DraftKeys]) -> list[str]:
    """Return the section `analyses`. A heading is an analysis's name with its colon and any comment."""
    lines = ["", "analyses:"]
    for heading, keys in by_heading.items():
        lines += [f"  {heading}", *key_lines(keys, indent=4)]
    return lines


def _range_before(first: int) -> Line:
    """Return the range of days or decision points that ends before the outcome's first."""
    return Line([1, max(first - 1, 1)], "GUESS: the decision points before the outcome")


def _distal_analysis(analysed_range: DraftKeys, controls: list[str]) -> DraftKeys:
    return {
        "outcome": Line("final"),
        **analysed_range,
        "controls": Line(" + ".join(controls) or 1, "what is known before treatment and predicts the outcome"),
        "learner": Line("history"),
        "variance": Line("guarded", "allows for a skewed or rare outcome"),
    }


def _proximal_analysis(outcome: str, controls: list[str]) -> DraftKeys:
    return {
        "kind": Line("proximal"),
        "outcome": Line(outcome),
        "controls": Line(" + ".join(controls)),
        "variance": Line("small_sample"),
    }


def _baseline_terms(drafted: DraftedSources) -> list[str]:
    """Return a few of the declared baseline columns as terms of a formula, the complete and the usual ones first."""
    participants = drafted.sources.get("participants")
    if participants is None:
        return []
    declared = value_of(participants.keys, "baseline")
    log_table = drafted.log.table
    taken = {*RESERVED_COLUMNS, *(column.name.casefold() for column in log_table.group.columns)}
    columns = [
        column
        for column in participants.table.group.columns
        if column.name in declared and column.name.casefold() not in taken and _could_be_control(column)
    ]
    columns.sort(key=lambda column: (not column.is_complete, not column.named_like(_USUAL_CONTROLS)))
    most = max(FEWEST_CONTROLS, log_table.owners.n_unique() // PARTICIPANTS_PER_CONTROL)
    return [_as_term(column.name) for column in columns[:most]]


def _could_be_control(column: SampledColumn) -> bool:
    """Return whether a formula can name the column, and it varies and is numbers or has few levels."""
    if not re.fullmatch(r"[^`*^]{1,80}", column.name) or len(column.labels) < 2:
        return False
    return column.numbers is not None or column.text.n_unique() <= min(MOST_LEVELS, len(column.text) / 3)


def _as_term(name: str) -> str:
    """Return a column's name as a formula writes it, in backticks unless it is plain."""
    return name if re.fullmatch(r"[a-z][\w.]*", name, re.ASCII) else f"`{name}`"


def _last_stretch(log: LogColumns, in_days: bool) -> tuple[int, int]:
    """Return the first and last of the final sixth of the days, or decision points, of the median participant."""
    times = log.table.time[0].times if log.table.time else None
    rows = pl.DataFrame({"owner": log.table.owners, "time": times})
    length = pl.col("time").dt.date().n_unique() if in_days else pl.len()
    lengths = rows.group_by("owner").agg(length=length)["length"]
    last = int(lengths.quantile(0.5) or 1)
    stretch = max(last // 6, 1)
    return last - stretch + 1, last
