"""The step that profiles every column, sensor, feature and outcome that a plan uses, each at its own level."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain, pairwise
from typing import Any, Self

import numpy as np
import polars as pl

from dcee_pipeline.checks.missing_codes import codes_checks
from dcee_pipeline.checks.sensor_profile import values_profile
from dcee_pipeline.checks.variable_profile import VariableProfile
from dcee_pipeline.features.decision_points import Checked, DecisionPoints
from dcee_pipeline.features.standing import Standing, is_among
from dcee_pipeline.store.cache import Draft, Entry
from dcee_pipeline.store.table_schemas import SCHEMAS
from dcee_pipeline.store.variable_figures import BAR, COMMONEST, QUANTILES, with_commonest
from dcee_pipeline.study.blinded_view import hides_outcome, is_hidden
from dcee_pipeline.study.late_columns import ingredients, late_columns, survey_of
from dcee_pipeline.study.plan import ARM, Study

MOST_COMMONEST = 3
MOST_BARS = 20  # a histogram has one more if its ends fall inside bars
# A value is erased once all who are listed for it are. So a short list may remove too much, but never too little.
MOST_HOLDERS = 5
_FIRST_ROWS = 50_000

Row = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Profiled:
    """The variables of a plan that a version may show."""

    log_source: str | None  # the source of its log; a component that is drawn once has none
    prefix: str  # of the `source` of its features and proximal outcomes, which are taken at its own decision points
    design_columns: list[str]  # the log's treatment, probabilities and eligibility, under their standard names
    logged_columns: dict[str, str]  # each with its source if the roster has it: `participants` or a survey
    measured_at_end: list[str]  # those of them that an outcome is built from
    last_day: int | None  # of follow-up
    features: list[str]
    proximal_outcomes: dict[str, str]  # each with its column of the decision points
    outcomes: list[str]
    hidden_answers: list[str]  # the surveys' columns that hold a draw, in a blinded study

    @classmethod
    def of(cls, study: Study) -> Self:
        """Return the variables of one component's view, but for those that blinding hides."""
        component = study.components[study.viewed]
        log = study.sources.decisions
        design_columns = [ARM if log.arms else "treatment"]
        design_columns += [column for column, given in log.probabilities.items() if isinstance(given, str)]
        if log.eligible:
            design_columns.append("eligible")
        if component.form != "log":  # its columns are profiled under their own names, in the source that has them
            design_columns = []
        hidden_outcomes = {name for name in study.outcomes | study.proximal_outcomes if hides_outcome(study, name)}

        def is_shown(column: str) -> bool:
            proximal_inputs = ingredients(study, (column,)).intersection(study.proximal_outcomes)
            return not is_hidden(study, [column]) and hidden_outcomes.isdisjoint(proximal_inputs)

        logged_columns = {}
        for column in filter(is_shown, study.logged_columns):
            survey = survey_of(study, column)
            logged_columns[column] = f"surveys.{survey}" if survey else "participants"
        proximal_outcomes = {}
        for name in study.proximal_outcomes:
            column = study.proximal_column(name)
            repeats_logged_column = name == column and column in logged_columns
            if name not in hidden_outcomes and not repeats_logged_column:
                proximal_outcomes[name] = column
        draws_and_receipts = [column for other in study.components.values() for column in other.logged_columns]
        draws_and_receipts += sorted(set().union(*study.received_columns.values()))
        return cls(
            log_source=None if component.form == "once" else component.source,
            prefix="" if component.is_main else f"{component.subject}.",
            design_columns=[column for column in design_columns if is_shown(column)],
            logged_columns=logged_columns,
            measured_at_end=sorted(column for column, late in late_columns(study).items() if late.cause == "outcome"),
            last_day=study.follow_up.days if study.follow_up else None,
            features=[name for name in study.features if is_shown(name)],
            proximal_outcomes=proximal_outcomes,
            outcomes=[name for name in study.outcomes if name not in hidden_outcomes],
            hidden_answers=[column for column in draws_and_receipts if is_hidden(study, [column])],
        )


def build_variables(
    draft: Draft,
    plan: Profiled,
    timeline: Entry,
    answers: list[tuple[str, Entry]],
    sensors: dict[str, Entry],
    points: Entry[DecisionPoints],
    outcomes: Entry,
    standing: Standing,
    components: list[tuple[Profiled, Entry, Entry[DecisionPoints]]],
) -> Checked:
    """Save `variables` and `variable_values`.

    `answers` has the surveys' columns for Table 1, each by its source. `components` has each further component's
    variables, timeline and decision points.
    """
    by_name: dict[tuple[str, str], VariableProfile] = {}  # components may share a column
    for own_plan, own_timeline, _ in [(plan, timeline, points), *components]:
        roster = standing.without_upcoming(own_timeline.table("roster"))
        of_roster = _roster_profiles(own_plan, roster, answers, standing)
        for profile in chain(_log_profiles(own_plan, own_timeline), of_roster):
            by_name.setdefault((profile.source, profile.variable), profile)
    columns = list(by_name.values())
    # These are made one at a time, so that a long log's features are not all held at once.
    others = chain(
        _sensor_profiles(sensors, standing),
        _point_profiles(plan, points),
        *(_point_profiles(own_plan, own_points) for own_plan, _, own_points in components),
        _outcome_profiles(plan, outcomes),
    )
    summaries = []
    value_rows = []
    for profile in chain(columns, others):
        names = {"source": profile.source, "variable": profile.variable}
        summaries.append(names | _summary(profile))
        value_rows += [names | row for row in _value_rows(profile)]
    values = pl.DataFrame(value_rows, SCHEMAS["variable_values"])
    variables = with_commonest(pl.DataFrame(summaries, SCHEMAS["variables"]), values)
    draft.save(variables=variables, variable_values=values)
    return Checked(codes_checks(columns))


def _log_profiles(plan: Profiled, timeline: Entry) -> Iterator[VariableProfile]:
    if plan.log_source is None:
        return
    schema, _ = timeline.shape("log")
    participants = timeline.table("log", ["participant"]).to_series()
    for column in (*plan.design_columns, *plan.logged_columns):
        if column in schema:
            yield VariableProfile.of(column, plan.log_source, participants, timeline.table("log", [column]).to_series())


def _roster_profiles(
    plan: Profiled, roster: pl.DataFrame, answers: list[tuple[str, Entry]], standing: Standing
) -> Iterator[VariableProfile]:
    """Profile the columns of the participant table and the surveys, with each participant counted once."""
    sources = {column: source for column, source in plan.logged_columns.items() if column in roster.columns}
    for source, entry in answers:
        rows = entry.table("rows")
        # Text that the plan does not use is left to Table 1, which lists no names or comments.
        unused = [column for column in rows.select(pl.selectors.numeric()).columns if column not in roster.columns]
        unused = [column for column in unused if column not in plan.hidden_answers]
        roster = roster.join(rows.select("participant", *unused), on="participant", how="left", maintain_order="left")
        sources |= dict.fromkeys(unused, source)

    # A value that an outcome is built from counts as measured when follow-up ends, as it does for that outcome.
    finished = roster.filter(~is_among(standing.pending))
    ended_early = standing.ended_before(plan.last_day) if plan.last_day else []
    for column in sorted(sources, key=sources.__getitem__):
        people = roster
        if column in plan.measured_at_end:
            people = finished.with_columns(pl.when(~is_among(ended_early)).then(finished[column]).alias(column))
        yield VariableProfile.of(column, sources[column], people["participant"], people[column])


def _sensor_profiles(sensors: dict[str, Entry], standing: Standing) -> Iterator[VariableProfile]:
    for sensor, summary in sensors.items():
        yield values_profile(f"sensors.{sensor}", sensor, standing.without_upcoming(summary.table("values")))


def _point_profiles(plan: Profiled, points: Entry[DecisionPoints]) -> Iterator[VariableProfile]:
    participants = points.table("rows", ["participant"]).to_series()
    sections = {"features": {name: name for name in plan.features}, "proximal_outcomes": plan.proximal_outcomes}
    for section, columns in sections.items():
        for name, column in columns.items():
            values = points.table("rows", [column]).to_series()
            yield VariableProfile.of(
                name, plan.prefix + section, participants, values, filled=points.record.filled.get(column, 0)
            )


def _outcome_profiles(plan: Profiled, outcomes: Entry) -> Iterator[VariableProfile]:
    finished = outcomes.table("outcomes").filter(pl.col("status") != "pending")
    for name in plan.outcomes:
        rows = finished.filter(outcome=name)
        yield VariableProfile.of(name, "outcomes", rows["participant"], rows["value"])


def _summary(profile: VariableProfile) -> Row:
    """Return a variable's counts and quantiles."""
    row: Row = {"count": profile.count, "missing": profile.missing, "filled": profile.filled}
    if profile.is_numeric and profile.count:
        row |= {figure: profile.quantile(share) for figure, share in QUANTILES.items()}
    return row


def _value_rows(profile: VariableProfile) -> list[Row]:
    """Return a variable's rows of `variable_values`."""
    if not profile.count:
        return []
    shown = [(COMMONEST, value, count) for value, count in profile.commonest(MOST_COMMONEST).rows()]
    if profile.is_numeric:
        for figure, share in QUANTILES.items():
            shown += [(figure, value, None) for value in dict.fromkeys(profile.values_around(share))]
    holders = {value: _holders(profile, value, value) for value in {value for _, value, _ in shown}}

    column = "value" if profile.is_numeric else "level"
    rows = []
    for figure, value, count in shown:
        rows += [{"figure": figure, column: value, "count": count, "participant": one} for one in holders[value]]
    return [*rows, *_bar_rows(profile)] if profile.is_numeric else rows


def _bar_rows(profile: VariableProfile) -> list[Row]:
    """Return the rows of the histogram's bars that are not empty. A bar holds its lower edge, and not its upper."""
    distinct_values = profile.tally["value"].to_numpy()
    counts = profile.tally["count"].to_numpy()
    edges = _round_edges(distinct_values)
    starts = [0, *np.searchsorted(distinct_values, edges[1:-1]), len(distinct_values)]
    rows = []
    for (low, high), (start, end) in zip(pairwise(edges), pairwise(starts), strict=True):
        if start == end:
            continue
        row = {"figure": BAR, "value": low, "upper": high, "count": int(counts[start:end].sum())}
        holders = _holders(profile, float(distinct_values[start]), float(distinct_values[end - 1]))
        rows += [row | {"participant": participant} for participant in holders]
    return rows


def _round_edges(ascending: np.ndarray) -> list[float]:
    """Return the edges of bars that cover these values. They are round numbers, so that they repeat nobody's value."""
    # In decimals, 0.3 is three widths of 0.1. In floats it is just under.
    lowest = Decimal(repr(float(ascending[0])))
    highest = Decimal(repr(float(ascending[-1])))
    least_width = (highest - lowest) / MOST_BARS or Decimal(1)
    if (ascending == np.floor(ascending)).all():
        least_width = max(least_width, Decimal(1))
    round_widths = (Decimal(multiple).scaleb(least_width.adjusted()) for multiple in (1, 2, 5, 10))
    width = next(width for width in round_widths if width >= least_width)
    return [float(width * step) for step in range(math.floor(lowest / width), math.floor(highest / width) + 2)]


def _holders(profile: VariableProfile, lowest: float | str, highest: float | str) -> list[str]:
    """Return the ids of a few participants who have a value in this range, ends included."""
    # A common value has enough of them in the first rows, which spares a pass over a long log.
    for rows in (profile.rows.head(_FIRST_ROWS), profile.rows):
        is_in_range = (rows["value"] >= lowest) & (rows["value"] <= highest)
        participants = rows["participant"].filter(is_in_range).unique()
        if len(participants) >= MOST_HOLDERS or rows.height == profile.rows.height:
            break
    return sorted(participants)[:MOST_HOLDERS]
