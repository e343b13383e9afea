"""The part of the draft below its sources: features, outcomes and analyses."""

import re
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from dcee_pipeline.drafting.columns import SampledColumn
from dcee_pipeline.drafting.log_columns import LogColumns
from dcee_pipeline.drafting.log_keys import eligibility_rules
from dcee_pipeline.drafting.questions import Candidate, Question, candidates_of
from dcee_pipeline.drafting.sensor_keys import aggregate_of, aggregate_question, items_of, window_of
from dcee_pipeline.drafting.source_draft import SourceDraft
from dcee_pipeline.drafting.source_roles import DraftedSources
from dcee_pipeline.drafting.table_keys import AT_THE_END
from dcee_pipeline.drafting.yaml_lines import Block, DraftKeys, Line, answer_line, value_of
from dcee_pipeline.study.plan import RESERVED_COLUMNS
from dcee_pipeline.study.study_file import FILL_IN

MOST_LEVELS = 8  # of a baseline column that is drafted as a control
PARTICIPANTS_PER_CONTROL = 10  # each control costs a proximal analysis a degree of freedom
FEWEST_CONTROLS = 2
_USUAL_CONTROLS = r"base|(age|sex|gender)(?![a-z])"

_OWN_PAST = "the outcome's own past"
_SAME_ROW = "its own row"
_NEXT_ROW = "the next row"


def with_outcomes_declared(drafted: DraftedSources) -> DraftedSources:
    """Return the sources with the log saying when its outcomes are known, if the outcomes are its own columns."""
    outcome = _outcome_question(drafted).best
    if outcome in _sensor_outcomes(drafted):
        return drafted
    log = drafted.log
    proximal = [column.name for column in log.proximal_outcome[:1]]
    source = replace(drafted.sources["decisions"], outcomes=(*proximal, outcome))
    if proximal:
        delay = {proximal[0]: "1d" if log.table.time else "0s"}
        source = source.with_keys({"known_after": Line(delay, "how long after its decision point a value is complete")})
    return replace(drafted, sources=drafted.sources | {"decisions": source})


def plan_keys(drafted: DraftedSources) -> DraftKeys:
    """Return the sections of the study file that come after `sources`."""
    outcome = _outcome_question(drafted)
    make_plan = _sensor_plan if outcome.best in _sensor_outcomes(drafted) else _log_plan
    plan = make_plan(drafted, outcome)
    lag = {"previous_treatment": Line({"lag": "treatment", "fill": 0})}
    sections = {
        "features": Line(Block(lag | plan.features), "what is known before each decision point"),
        "eligibility": Line(Block(eligibility_rules(drafted.log))),
        "outcomes": Line(Block(final=Line(Block(plan.final))), "one number per participant"),
        "proximal_outcomes": Line(Block(plan.proximal_outcomes), "one number per decision point"),
        "analyses": Line(Block(plan.analyses)),
    }
    return {name: line for name, line in sections.items() if line.value}


class _Plan(NamedTuple):
    """The parts of a plan that depend on where its outcome comes from."""

    features: DraftKeys
    final: DraftKeys  # of the distal outcome
    proximal_outcomes: DraftKeys
    analyses: DraftKeys


def _outcome_question(drafted: DraftedSources) -> Question:
    """Return the question of what the trial is meant to change. It is settled only if nothing else could be."""
    log = drafted.log
    columns = []
    for name, (sensor, item) in _sensor_outcomes(drafted).items():
        value = sensor.table.group.column(item) if item else sensor.column("value")
        columns.append(SampledColumn(name, value.text if value else pl.Series(dtype=pl.String)))
    columns += [*log.distal_outcome, *log.proximal_outcome, *_measured_at_the_end(drafted)]
    has_best = bool(columns)
    # The rest are offered, but nothing suggests them.
    columns += log.other_outcomes
    if log.treatment_question.best == FILL_IN:
        columns.append(log.treatment[0])
    if participants := drafted.sources.get("participants"):
        columns += participants.table.measures
    candidates = candidates_of(list(dict.fromkeys(columns)))
    text = "Which is the outcome that the trial is meant to change?"
    is_settled = has_best and len(candidates) == 1
    return log.table.question("outcome", text, candidates, is_settled=is_settled, has_best=has_best)


def _sensor_outcomes(drafted: DraftedSources) -> dict[str, tuple[SourceDraft, str | None]]:
    """Return each sensor, or each item of one, by its full name; or none if the log has no times to place samples."""
    outcomes: dict[str, tuple[SourceDraft, str | None]] = {}
    if drafted.log.table.time:
        for sensor in drafted.section("sensors").values():
            for item in items_of(sensor):
                outcomes[f"{sensor.name}.{item}"] = (sensor, item)
            if not items_of(sensor):
                outcomes[sensor.name] = (sensor, None)
    return outcomes


def _sensor_plan(drafted: DraftedSources, outcome: Question) -> _Plan:
    """Return a plan whose outcomes come from a sensor: three distal analyses, and a proximal one if a window fits."""
    features = {}
    for name, other in drafted.section("sensors").items():
        if window := window_of(other):
            features[f"{name}_{window}"] = Line(_window_summary(name, other, window), "", aggregate_question(other))

    sensor, item = _sensor_outcomes(drafted)[outcome.best]
    measure = outcome.best.removeprefix("sensors.")
    is_amount = aggregate_of(sensor) == "sum"
    values = sensor.table.group.column(item) if item else sensor.column("value")
    past = {"sensor": measure, "window": "7d", "aggregate": "mean", "fill": 0 if is_amount else _usual_value(values)}
    features["recent_outcome"] = Line(past, _OWN_PAST)
    first_day, last_day = _last_stretch(drafted.log, in_days=True)
    final = {
        "sensor": Line(measure, question=outcome),
        "days": Line([first_day, last_day], "set these from your protocol"),
        "daily": Line(aggregate_of(sensor), question=aggregate_question(sensor)),
        "aggregate": Line("mean"),
    }

    controls = [*_baseline_terms(drafted), "recent_outcome"]
    marginal = _distal_analysis({"days": _range_before(first_day)}, controls)
    uncommented = {key: Line(line.value) for key, line in marginal.items()}
    trend = uncommented | {"moderators": Line("decision"), "curve": Line("decision")}
    analyses = {
        "marginal": Line(Block(marginal, primary=Line(True))),
        "trend": Line(Block(trend), "does the effect change as the trial goes on?"),
        "as_published": Line(Block(uncommented, learner=Line("gam")), "the paper's learner, for comparison"),
    }
    window = window_of(sensor)
    if window is None:
        return _Plan(features, final, {}, analyses)
    summary = _window_summary(measure, sensor, window)
    comment = ""
    if is_amount:
        summary["fill_empty_days"] = False
        comment = "on a day with no sample at all it is missing, not 0"
        controls = [*controls, f"{measure}_{window}"]  # only a filled feature is never missing
    analyses["proximal"] = _proximal_analysis(Line(f"next_{window}"), controls, has_window=True)
    return _Plan(features, final, {f"next_{window}": Line(summary, comment, aggregate_question(sensor))}, analyses)


def _log_plan(drafted: DraftedSources, outcome: Question) -> _Plan:
    """Return a plan whose outcomes are columns: a distal analysis, and a proximal one if the log has its outcome."""
    log = drafted.log
    controls = _baseline_terms(drafted)
    final, analysed_range = _final_outcome(log, outcome)
    primary = Line(True, "the analysis that your protocol names as primary")
    if not log.proximal_outcome:
        distal = _distal_analysis(analysed_range, controls)
        return _Plan({}, final, {}, {"marginal": Line(Block(distal, primary=primary))})

    column = log.proximal_outcome[0]
    past = {"column": column.name, "window": "all", "aggregate": "mean", "fill": _usual_value(column)}
    controls.append("recent_outcome")
    is_final_too = column.name == outcome.best
    text = "Which column is a prompt meant to change straight away?"
    question = outcome if is_final_too else log.table.column_question("proximal outcome", text, log.proximal_outcome)
    after_prompt = Block(column=answer_line(question))
    if log.is_outcome_on_next_row:
        text = f"Which row holds the value of '{column.name}' that follows a prompt?"
        row = log.table.question(f"row of {column.name}", text, [Candidate(_NEXT_ROW), Candidate(_SAME_ROW)])
        if row.best == _NEXT_ROW:
            after_prompt["lead"] = Line(1, "the next row's value is the outcome", row)

    hint = "for a relative risk, add scale: ratio" if column.is_flag else ""
    proximal = _proximal_analysis(Line("after_prompt", hint), controls, has_window=bool(log.table.time))
    marginal = Line(_distal_analysis(analysed_range, controls), "what a prompt does to the outcome at the end")
    is_proximal_primary = is_final_too or (outcome.is_open and column.named_like("outcome|proximal"))
    primary_analysis = proximal if is_proximal_primary else marginal
    primary_analysis.value["primary"] = primary
    features = {"recent_outcome": Line(past, _OWN_PAST)}
    return _Plan(features, final, {"after_prompt": Line(after_prompt)}, {"proximal": proximal, "marginal": marginal})


def _final_outcome(log: LogColumns, outcome: Question) -> tuple[DraftKeys, DraftKeys]:
    """Return the distal outcome's keys, and any keys that keep an analysis to the decision points before it."""
    if any(column.name == outcome.best for column in (*log.distal_outcome, *log.other_outcomes)):
        line = answer_line(outcome, "repeated on each of a participant's rows")
        return {"column": line, "aggregate": Line("last")}, {}
    if not any(column.name == outcome.best for column in log.proximal_outcome):
        return {"participant_column": answer_line(outcome)}, {}
    first, last = _last_stretch(log, in_days=False)
    keys = {
        "column": answer_line(outcome),
        "decisions": Line([first, last], "set these from your protocol"),
        "aggregate": Line("mean"),
    }
    return keys, {"decisions": _range_before(first)}


def _usual_value(column: SampledColumn | None) -> float:
    """Return the column's median, to stand in for a level that is not known yet. A 0 could be far out of its range."""
    if column is None or column.numbers is None:
        return 0
    median = float(f"{column.numbers.quantile(0.5, 'linear') or 0:.3g}")
    return int(median) if median.is_integer() else median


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


def _range_before(first: int) -> Line:
    """Return the range of days or decision points that ends before the outcome's first."""
    return Line([1, max(first - 1, 1)], "the decision points before the outcome")


def _distal_analysis(analysed_range: DraftKeys, controls: list[str]) -> Block:
    return Block(
        outcome=Line("final"),
        **analysed_range,
        controls=Line(" + ".join(controls) or 1, "what is known before treatment and predicts the outcome"),
        learner=Line("history"),
        variance=Line("guarded", "allows for a skewed or rare outcome"),
    )


def _proximal_analysis(outcome: Line, controls: list[str], has_window: bool) -> Line:
    """Without times, the draft cannot allow for an outcome that outlasts the next point, so it names no learner."""
    keys = Block(kind=Line("proximal"), outcome=outcome, controls=Line(" + ".join(controls)))
    if has_window:
        keys["learner"] = Line("history", "adjusts for earlier outcomes once they are complete")
    return Line(Block(keys, variance=Line("small_sample")), "what a prompt does straight away")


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
