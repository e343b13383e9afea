"""Questions about a study's data that publish nothing: its placebo check, and its noise as a pilot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import polars as pl

from dcee_pipeline.errors import DataError, PlanError, TooFewParticipantsError, suggestion
from dcee_pipeline.estimation.options import EffectOptions, listed
from dcee_pipeline.estimation.planning.placebo import placebo_check, placebo_std_errors
from dcee_pipeline.estimation.planning.unfinished_pilot import whole_participants
from dcee_pipeline.estimation.scales import Scale
from dcee_pipeline.estimation.trial import Roles
from dcee_pipeline.features.standing import is_among
from dcee_pipeline.ingest.lookups import with_text_ids
from dcee_pipeline.internal_columns import LAST_DAY_END, micros
from dcee_pipeline.pipeline.study_run import Run
from dcee_pipeline.study.blinded_view import hides_outcome, ignores_where, is_hidden, may_adapt, without_hidden_terms
from dcee_pipeline.study.expressions import columns_in
from dcee_pipeline.study.late_columns import ingredients, late_through_receipt
from dcee_pipeline.study.plan import Study

BLINDED_PILOT_DRAWS = 100
DAY = 86_400 * 10**6  # in microseconds


def chosen_analyses(study: Study, names: Sequence[str]) -> list[str]:
    """The analyses that were named, or all of them if none was."""
    for name in names:
        if name not in study.analyses:
            raise PlanError(f"The study has no analysis '{name}'. {suggestion(name, study.analyses)}")
    if not study.analyses:
        raise PlanError("The study has no analyses. Add one under 'analyses'.")
    return list(names or study.analyses)


class NoPlaceboError(PlanError):
    """This analysis cannot be fitted to placebo treatments."""


class WouldUnblindError(NoPlaceboError):
    """Placebo treatments would not hide how often the real ones were given."""


def is_rate_hidden(run: Run, name: str) -> bool:
    """Whether the study is blinded, and the probability of this analysis's component may follow the outcomes."""
    view = run.study.view_of(name)
    columns = ["failed_rule", *view.sources.decisions.probabilities]
    return view.blinded and may_adapt(view, run.component_of(name).sound_decision_points().table("rows", columns))


def placebo(run: Run, name: str, draws: int, seed: int) -> pl.DataFrame:
    """The placebo check of an analysis: its estimates when the treatments are drawn again."""
    rows, roles, options = _placebo_inputs(run, name, run.study.analyses[name].options)
    map_tasks = run.steps.mapper(f"placebo draws of {name}", local=map)
    return placebo_check(rows, roles, options, draws=draws, seed=seed, map_tasks=map_tasks)


def _placebo_inputs(run: Run, name: str, options: EffectOptions) -> tuple[pl.DataFrame, Roles, EffectOptions]:
    """What the placebo draws are fitted to. Where the rate is hidden, it does not tell which arm is favoured."""
    study = run.study.view_of(name)
    analysis = study.analyses[name]
    if analysis.compares_regimes:
        raise NoPlaceboError(
            f"The analysis {name} compares regimes, which differ in more than the one draw that a placebo replaces. "
            "Name an analysis of one component with --analysis."
        )
    if analysis.received_column:
        raise NoPlaceboError(
            f"The analysis {name} is of received prompts, and nobody knows whether a redrawn one would have been "
            "received. Name an analysis without 'received' with --analysis."
        )
    entry = run.analysis_rows(name)
    if not is_rate_hidden(run, name) or options.estimates_probability:
        return entry.table("rows"), entry.record.roles, options
    shown = without_hidden_terms(study, options)
    uses_rate = (
        ignores_where(study, name)
        or hides_outcome(run.study, analysis.outcome)
        or is_hidden(study, shown.columns() | options.time_weight_columns())
        or "between: untreated" in options.features()
    )
    if uses_rate:
        raise WouldUnblindError(
            f"The analysis {name} rests on how often treatment is given, which a blinded study hides if its "
            "probability varies. Name another with --analysis."
        )
    rows, roles = _with_rarest_arm_first(entry.table("rows"), entry.record.roles)
    return rows, roles, shown


def _with_rarest_arm_first(rows: pl.DataFrame, roles: Roles) -> tuple[pl.DataFrame, Roles]:
    """The same table with no real treatment, and with the arms numbered in order of their mean probability."""
    columns = listed(roles.probability)
    of_each_arm = [rows.select(1 - pl.sum_horizontal(columns)).to_series(), *rows.select(columns)]
    is_eligible = rows["eligible"] == 1
    of_each_arm.sort(key=lambda probability: probability.filter(is_eligible).sum())
    renumbered = [probability.alias(column) for probability, column in zip(of_each_arm[1:], columns, strict=True)]
    return rows.with_columns(*renumbered, pl.lit(0).alias(roles.treatment)), replace(roles, arms=())


@dataclass(frozen=True, kw_only=True)
class Pilot:
    """What a study's data say of the noise that a later trial can expect."""

    analysis: str
    std_error: float  # of its average effect; with several arms, the largest
    participants: int  # who have an outcome
    without_outcome: int  # others, who have finished
    unfinished: int  # those of them who are still in follow-up
    whole_participants: float  # how many finished ones the data amount to
    is_placebo: bool  # whether redrawn treatments gave the standard error
    is_proximal: bool
    scale: Scale
    has_arms: bool
    hides_rate: bool
    has_follow_up: bool

    @property
    def final_std_error(self) -> float:
        """The standard error to expect once these participants have all finished."""
        return self.std_error * math.sqrt(self.whole_participants / self.participants)


def pilot_noise(run: Run, name: str | None) -> Pilot:
    """The pilot that this analysis gives, or by default the main component's first distal analysis."""
    study = run.study
    names = chosen_analyses(study, [name] if name else [])
    candidates = [other for other in names if _suits_a_pilot(study, other)] or names
    name = next(filter(study.is_distal, candidates), candidates[0])
    if study.analyses[name].across:
        raise PlanError(
            f"The analysis {name} cannot be a pilot, since with 'across' it has an effect for each setting. Name one "
            "without 'across' with --analysis."
        )
    if study.analyses[name].received_column:
        raise PlanError(
            f"The analysis {name} cannot be a pilot, since with 'received' its power is that of the sent prompt. Name "
            "one without 'received' with --analysis."
        )
    has_arms = bool(study.component_of(name).log.arms)
    points = _observed_points(run, name)
    observed = set(points["participant"].unique())
    pending = set(run.standing.pending)
    in_scope = set(with_text_ids(_rows_in_scope(run, name).select("participant").unique())["participant"])
    # A sequential fit also draws on the unfinished, so its error is not that of those who have an outcome.
    borrows = study.analyses[name].method.missing.uses_unfinished and bool(in_scope & pending)
    is_placebo = study.blinded or borrows
    errors = _placebo_std_errors(run, name) if is_placebo else _fitted_std_errors(run, name)
    whole = _whole_participants(run, name, points) if observed & pending else len(observed)
    if not whole:
        raise TooFewParticipantsError(f"The analysis {name} cannot serve as a pilot yet: no study day is over.")
    return Pilot(
        analysis=name,
        std_error=max(errors) if has_arms else errors[0],
        participants=len(observed),
        without_outcome=len(in_scope - observed - pending),
        unfinished=len(observed & pending),
        whole_participants=whole,
        is_placebo=is_placebo,
        is_proximal=not study.is_distal(name),
        scale=study.analyses[name].method.scale,
        has_arms=has_arms,
        hides_rate=is_rate_hidden(run, name),
        has_follow_up=study.follow_up is not None,
    )


def _suits_a_pilot(study: Study, name: str) -> bool:
    analysis = study.analyses[name]
    return study.component_of(name).is_main and not analysis.across and not analysis.received_column


def _fitted_std_errors(run: Run, name: str) -> list[float]:
    entry = run.estimates(name)
    if entry is None:
        raise DataError(f"The analysis {name} cannot serve as a pilot, since it failed. {run.failure(name)}")
    if entry.record.waiting:
        raise TooFewParticipantsError(f"The analysis {name} cannot serve as a pilot yet. {entry.record.waiting}")
    return entry.table("averages")["std_error"].to_list()


def _placebo_std_errors(run: Run, name: str) -> list[float]:
    """The standard errors under placebo treatments, which give the noise without the effect.

    Columns that are made from real treatments are shuffled: how well they predict the outcome would tell of an effect.
    """
    study = run.study.view_of(name)
    analysis = study.analyses[name]
    if analysis.where and any(_tells_of_treatment(study, column) for column in columns_in(analysis.where)):
        raise PlanError(
            f"In a blinded study the analysis {name} cannot be a pilot, since its 'where' rests on earlier treatments. "
            "Name another with --analysis."
        )
    rows, roles, options = _placebo_inputs(run, name, analysis.options.model_copy(update={"moderators": "1"}))
    if study.is_distal(name):
        rows = rows.filter(~is_among(run.standing.pending))
    columns = [study.analysed_columns(name).get(column, column) for column in analysis.options.columns()]
    telling = [column for column in columns if column != "treatment" and _tells_of_treatment(study, column)]
    rows = rows.with_columns(pl.col(column).shuffle(seed=0) for column in telling)
    return placebo_std_errors(rows, roles, options, BLINDED_PILOT_DRAWS, seed=0)


def _tells_of_treatment(study: Study, column: str) -> bool:
    source = study.sources.decisions
    own = {"treatment", source.treatment, *source.rests_on([source.treatment]), *study.arm_columns[:1]}
    for other in study.other_components.values():
        own.update((other.column, other.log.treatment, *other.log.rests_on([other.log.treatment])))
    own.update(late_through_receipt(study))
    return not own.isdisjoint(ingredients(study, (column,)))


def _rows_in_scope(run: Run, name: str) -> pl.DataFrame:
    """The estimator's table, without the rows that are there only to be looked ahead to."""
    roles = run.analysis_rows(name).record.roles
    rows = run.analysis_rows(name).table("rows")
    return rows.filter(roles.analysed) if roles.analysed else rows


def _observed_points(run: Run, name: str) -> pl.DataFrame:
    """The decision points in scope that have an outcome."""
    rows = _rows_in_scope(run, name).drop_nulls(run.analysis_rows(name).record.roles.outcome)
    return with_text_ids(rows.select("participant", "decision", "eligible"))


def _whole_participants(run: Run, name: str, points: pl.DataFrame) -> float:
    """How many finished participants these points amount to, when some are still in follow-up."""
    assert run.study.follow_up is not None
    analysis = run.study.analyses[name]
    days = run.study.follow_up.days
    decision_points = run.component_of(name).decision_points()
    calendar = with_text_ids(decision_points.table("rows", ["participant", "decision", "day"]))
    days_left = ((micros(LAST_DAY_END) - run.now) / DAY).ceil().cast(pl.Int64)
    people = run.roster.join(points, on="participant", how="semi").select("participant", days_over=days - days_left)
    points = points.filter(eligible=1).join(calendar, on=["participant", "decision"])
    points = points.join(people.with_row_index("member"), on="participant")
    # A log may run past follow-up, and an analysis may end before it.
    ends = [max([days, *points["day"].unique()])]
    if analysis.days and analysis.days[1] > 0:
        ends.append(analysis.days[1])
    if analysis.decisions and analysis.decisions[1] > 0:
        per_day = calendar.group_by("participant", "day").len()["len"].quantile(0.5) or 1
        ends.append(math.ceil(analysis.decisions[1] / per_day))
    member = points["member"].cast(pl.Int64).to_numpy()
    day = points["day"].cast(pl.Int64).to_numpy()
    return whole_participants(member, day, people["days_over"].to_numpy(), min(ends))
