"""The public functions, on a long table with one row for each decision point, in any order."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from dcee_pipeline.api_help import explains_options_of, shows_options_of
from dcee_pipeline.checks.dropout_checks import dropout_table
from dcee_pipeline.checks.ready_table_checks import (
    check_table,
    warn_of_missingness_by_arm,
    warn_of_omitted_participants,
    warn_of_unnamed_eligibility,
)
from dcee_pipeline.errors import PlanError, listing, warn
from dcee_pipeline.estimation.analysis import Analysis, analysis_of, refuse_clashes, warn_of_ignored
from dcee_pipeline.estimation.combinations import ACROSS, POLICY_GAIN
from dcee_pipeline.estimation.draws import draws_from_argument
from dcee_pipeline.estimation.estimators.discovery_kind import Discovery
from dcee_pipeline.estimation.estimators.distal import Distal
from dcee_pipeline.estimation.estimators.effect_size import EffectSize
from dcee_pipeline.estimation.estimators.estimator import Estimator, Options
from dcee_pipeline.estimation.estimators.known_kinds import checked_options
from dcee_pipeline.estimation.estimators.mediation import Mediation
from dcee_pipeline.estimation.estimators.person_effects import PersonEffects, PersonSpecific
from dcee_pipeline.estimation.estimators.policy_gains import estimate_gain
from dcee_pipeline.estimation.estimators.proximal import Proximal
from dcee_pipeline.estimation.estimators.two_stage import warn_of_outcome
from dcee_pipeline.estimation.input_tables import column_names, select_columns
from dcee_pipeline.estimation.linear_algebra import one_thread
from dcee_pipeline.estimation.missing_outcomes.shift_table import shift_table
from dcee_pipeline.estimation.missing_outcomes.shifts import Shifted, Shifts
from dcee_pipeline.estimation.options import listed
from dcee_pipeline.estimation.planning import placebo
from dcee_pipeline.estimation.trial import Roles, Trial
from dcee_pipeline.features.row_expressions import evaluate
from dcee_pipeline.fit import Discovered, Fit
from dcee_pipeline.study.expressions import columns_in

Change = float | str


@shows_options_of(Distal())
def dcee(data: Any, **arguments: Any) -> Fit:
    """Estimate the distal causal excursion effect (Qian 2025) of a micro-randomized trial.

    It is the change in an end-of-study outcome from treating, against not treating, at one decision point, with all
    other decision points randomized as in the trial.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Fit
        Its `estimates` has a row for each term. It also gives averages, contrasts, tests, curves and a plot.

    Examples
    --------
    {example_data}
    >>> fit = dp.dcee(data, **columns, outcome="Y", moderators="Z", controls="s(X) + Z")
    >>> fit.terms
    ['Intercept', 'Z']
    """
    return _fit(Distal(), data, **arguments)


@shows_options_of(Proximal(), but=("scale", "centred"))
def wcls(data: Any, **arguments: Any) -> Fit:
    """Estimate the proximal effect by weighted and centred least squares (Boruvka et al. 2018).

    It is the change in the outcome that follows a decision point from treating there, among eligible decision points.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Fit
        Its `estimates` has a row for each term. It also gives averages, contrasts, tests, curves and a plot.

    Examples
    --------
    {example_data}
    >>> data = data.with_columns(next_X=data["X"].shift(-1)).filter(data["decision"] < 30)
    >>> fit = dp.wcls(data, **columns, outcome="next_X", moderators="Z", controls="X")
    >>> fit.terms
    ['Intercept', 'Z']
    """
    return _fit(Proximal(), data, **arguments, scale="difference")


@shows_options_of(Proximal(), but=("scale",))
def emee(data: Any, *, scale: str = "ratio", **arguments: Any) -> Fit:
    """Estimate the proximal risk or rate ratio (Qian et al. 2021), among eligible decision points.

    Parameters
    ----------
    {parameters}
    scale : default 'ratio'
        odds_ratio gives the marginal odds ratio of an outcome that is 0 or 1, by the two-stage estimator.

    Returns
    -------
    Fit
        Its `estimates` are logs, and have the ratios beside them.

    Examples
    --------
    {example_data}
    >>> data = data.with_columns(next_Z=data["Z"].shift(-1)).filter(data["decision"] < 30)
    >>> dp.emee(data, **columns, outcome="next_Z", controls="X").scale
    'risk ratio'
    """
    if scale not in ("ratio", "odds_ratio"):
        raise PlanError(f"The scale of emee() is ratio or odds_ratio, and not {scale!r}. For a difference, use wcls().")
    return _fit(Proximal(), data, **arguments, scale=scale)


@explains_options_of(Mediation())
def mcee(data: Any, *, mediator: str, nuisance: str = "eligible", **arguments: Any) -> Fit:
    """Split the distal effect into a direct part, and an indirect one through a mediator.

    The mediator is not randomized, so the controls must hold every common cause of it and the outcome.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Fit
        Each of its terms is given for the direct effect and for the indirect one.

    Examples
    --------
    {example_data}
    >>> data = data.with_columns(next_X=data["X"].shift(-1)).filter(data["decision"] < 30)
    >>> dp.mcee(data, **columns, outcome="Y", mediator="next_X", controls="X + Z").terms
    ['direct:Intercept', 'indirect:Intercept']
    """
    return _fit(Mediation(), data, mediator=mediator, nuisance=nuisance, **arguments)


@explains_options_of(EffectSize())
def effect_size(data: Any, *, controls: str = "1", span: float = 0.25, **arguments: Any) -> Fit:
    """Estimate the proximal effect at each decision point, in standard deviations of the outcome.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Fit
        Its `estimates` has a row for each decision number, so `decision` must be given.

    Examples
    --------
    {example_data}
    >>> data = data.with_columns(next_X=data["X"].shift(-1)).filter(data["decision"] < 30)
    >>> dp.effect_size(data, **columns, outcome="next_X").estimates.height
    29
    """
    return _fit(EffectSize(), data, controls=controls, span=span, **arguments)


@shows_options_of(PersonSpecific())
def person_effects(data: Any, **arguments: Any) -> PersonEffects:
    """Test whether people differ in their proximal effect, and estimate its SD and each participant's own.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    PersonEffects
        It has the test's `p_value`, the `sd` between people, and their own `effects`. It needs `decision`.

    Examples
    --------
    {example_data}
    >>> data = data.with_columns(next_X=data["X"].shift(-1)).filter(data["decision"] < 30)
    >>> dp.person_effects(data, **columns, outcome="next_X", controls="X").sd.columns
    ['estimate', 'conf_low', 'conf_high']
    """
    estimator = PersonSpecific()
    analysis, roles = _plan(estimator, data, arguments)
    with one_thread():
        return estimator.each_person(analysis, _read_and_check(analysis, data, roles))


@explains_options_of(Discovery())
def discover(data: Any, *, candidates: str, **arguments: Any) -> Discovered:
    """Search some columns for where treatment helps. It is exploratory.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Discovered
        It has a `p_value` for any moderation, a `ranking` of the candidates, `groups`, and a `rule` with its `gain`.

    Examples
    --------
    {example_data}
    >>> sorted(dp.discover(data, **columns, outcome="Y", candidates="X + Z").ranking["candidate"])
    ['X', 'Z']
    """
    estimator = Discovery()
    analysis, roles = _plan(estimator, data, arguments | {"candidates": candidates})
    with one_thread():
        trial = _read_and_check(analysis, data, roles)
        search = estimator.search(analysis, trial, analysis.predict(trial))
    return Discovered(**vars(search), outcome=roles.outcome, level=analysis.options.level)


@explains_options_of(
    Distal(), but=("moderators", "time_weights", "scale", "steps", "probability_controls", "across", "received")
)
def policy_gain(
    data: Any, *, change: Change | Sequence[Change], where: str | Sequence[str] | None = None, **arguments: Any
) -> pl.DataFrame:
    """Estimate, to first order, how the mean distal outcome would change if the probability of treatment did.

    Parameters
    ----------
    change
        How far the probability moves: a number, a column, or SQL on pre-treatment columns. Several arms share one
        change in proportion to their probabilities, and a list gives each arm its own.
    where
        A SQL condition, such as the rule of `discover()`, outside which nothing changes. A list gives each arm its own.
    {parameters}

    Returns
    -------
    polars.DataFrame
        One row: estimate, std_error, conf_low, conf_high, p_value, and the change in each participant's `prompts`.

    Examples
    --------
    {example_data}
    >>> dp.policy_gain(data, **columns, outcome="Y", change=0.05, where="Z = 1").height
    1
    """
    analysis, roles = _plan(Distal(), data, arguments, "policies", POLICY_GAIN)
    changes = _changes_as_sql(listed(change), listed(where), column_names(data))
    inputs = inputs_of_change(changes)
    too_late = inputs & {roles.treatment, roles.outcome}
    if too_late:
        raise PlanError(f"A change must be known before the treatment, and '{min(too_late)}' is not.")
    table = select_columns(data, roles.columns | analysis.options.columns() | inputs)
    columns = {f"change of arm {arm}": evaluate(sql, table, "change") for arm, sql in enumerate(changes, start=1)}
    with one_thread():
        trial = _read_and_check(analysis, table.with_columns(**columns), replace(roles, computed=[*columns]))
        nuisance = analysis.predict(trial)
        assert nuisance is not None
        warn_of_outcome(analysis, nuisance)
        signal = analysis.signal(analysis.select(trial), nuisance)
        return estimate_gain(signal, analysis.options, trial, "; ".join(changes), [*columns])


def _changes_as_sql(changes: Sequence[Change], conditions: Sequence[str], columns: list[str]) -> list[str]:
    """Return each arm's change as SQL that is 0 outside its condition. One condition serves every arm."""
    if len(conditions) > 1 and len(conditions) != len(changes):
        raise PlanError(f"`where` has a condition for each of {len(conditions)} arms. List a change for each too.")
    expressions = []
    for arm, change in enumerate(changes):
        sql = str(change)
        if change in columns:
            sql = '"' + sql.replace('"', '""') + '"'
        if conditions:
            sql = f"CASE WHEN {conditions[arm % len(conditions)]} THEN {sql} ELSE 0 END"
        expressions.append(sql)
    return expressions


def inputs_of_change(changes: Sequence[Change]) -> set[str]:
    """Return the columns that these changes of the probability read."""
    try:
        return {name for sql in changes for name in columns_in(str(sql))}
    except ValueError as error:
        raise PlanError(f"change: {error}") from None


@explains_options_of(Distal(), but=(*Distal.options.model_fields, "across"))
def compare_dropout(data: Any, *, baseline: Sequence[str] = (), **columns: Any) -> pl.DataFrame:
    """Compare the participants with and without a distal outcome. No effect is computed.

    Parameters
    ----------
    baseline
        The columns to compare them on, besides the treatment. Each is read at a participant's first decision point.
    {parameters}

    Returns
    -------
    polars.DataFrame
        A row for each variable: variable, mean_observed, mean_missing, difference and p_value.

    Examples
    --------
    {example_data}
    >>> dp.compare_dropout(data, **columns, outcome="Y", baseline=["X"])["variable"].to_list()
    ['treatment', 'X']
    """
    analysis, roles = _plan(Distal(), data, columns)
    unused = (analysis.options.model_fields_set | {"across"}) & columns.keys()
    if unused:
        warn(f"compare_dropout() takes only columns, and ignores {listing(sorted(unused))}.")
    return dropout_table(data, roles, listed(baseline))


@explains_options_of(Distal(), but=("steps", "probability_controls", "received"))
def shift_sensitivity(
    data: Any,
    *,
    shifts: Sequence[float] | None = None,
    shifted: Shifted = "all",
    proximal: bool = False,
    **arguments: Any,
) -> pl.DataFrame:
    """Estimate the effect if the missing outcomes were higher than weighting assumes.

    Parameters
    ----------
    shifts
        By how much, in the outcome's unit. By default they run from −1 to 1 standard deviation of the outcome, or as
        far as a binary outcome's rate among the missing can go.
    shifted : default "all"
        "all" shifts every missing outcome alike, which moves nothing if the arms lose equal shares. With "treated",
        a shift is how much more one treatment does where the outcome is missing.
    proximal : default False
        Shift a proximal outcome. The other arguments are then those of `wcls()`, and `scale`.
    {parameters}

    Returns
    -------
    polars.DataFrame
        A row for each shift and term, with the estimate, its standard error and its interval.

    Examples
    --------
    {example_data}
    >>> dp.shift_sensitivity(data, **columns, outcome="Y", shifts=[-5, 0, 5])["shift"].to_list()
    [-5.0, 0.0, 5.0]
    """
    if shifted not in ("all", "treated"):
        raise PlanError(f"shifted must be 'all' or 'treated', not {shifted!r:.60}.")
    estimator: Estimator[Any, Any] = Proximal() if proximal else Distal()
    analysis, roles = _plan(estimator, data, arguments, "sensitivity")
    with one_thread():
        trial = analysis.read(data, roles)
        nuisance = analysis.predict(trial)
        if nuisance and not proximal:
            warn_of_outcome(analysis, nuisance)
        return shift_table(Shifts.of(analysis, trial, nuisance, shifted), shifts)


@explains_options_of(Distal(), but=("probability_controls", "received"))
def placebo_check(data: Any, *, draws: int = 1_000, proximal: bool = False, **arguments: Any) -> pl.DataFrame:
    """Find how often intervals cover zero when the treatments are drawn again, so that the true effect is zero.

    It keeps the outcomes as they are, so it cannot see what a skewed outcome does to the interval of a real effect.
    With a `mediator`, it checks `mcee()`.

    Parameters
    ----------
    draws : default 1000
        How many times the treatments are drawn.
    proximal : default False
        Check a proximal effect. The other arguments are then those of `wcls()`, and `scale`.
    {parameters}

    Returns
    -------
    polars.DataFrame
        A row for each term: draws, coverage, simulation_error, level, mean_std_error and sd_estimate.

    Examples
    --------
    {example_data}
    >>> dp.placebo_check(data, **columns, outcome="Y", learner="lm", draws=20)["draws"].to_list()
    [20]
    """
    seed = arguments.get("seed") or 0
    estimator: Estimator[Any, Any] = Mediation() if "mediator" in arguments else Distal()
    if proximal:
        estimator = Proximal()
    analysis, roles = _plan(estimator, data, arguments)
    return placebo.placebo_check(data, roles, analysis.options, draws, seed)


def _fit(estimator: Estimator[Any, Any], data: Any, /, **arguments: Any) -> Fit:
    analysis, roles = _plan(estimator, data, arguments)
    with one_thread():
        trial = _read_and_check(analysis, data, roles)
        nuisance = analysis.predict(trial, keep_models=True)
        return Fit(**vars(analysis.estimate(trial, nuisance)))


def _read_and_check(analysis: Analysis[Any], data: Any, roles: Roles) -> Trial:
    """Read the trial, and run on it the checks that a study runs on its logs."""
    trial = analysis.read(data, roles)
    trial.require_outcomes()  # first, since the checks would give a less helpful message for too few rows
    check_table(trial, {*analysis.options.settled_columns(), *roles.computed})
    takes_distal_outcome = analysis.estimator.outcome_per_participant is not False
    has_distal_outcome = takes_distal_outcome and trial.never_varies(trial.outcome)
    if has_distal_outcome and analysis.missing.is_complete_case:
        warn_of_omitted_participants(trial)
    warn_of_missingness_by_arm(analysis, trial)
    return trial


def _plan(
    estimator: Estimator[Options, Any], data: Any, arguments: dict[str, Any], *asked: str
) -> tuple[Analysis[Options], Roles]:
    """Split a function's arguments into an analysis and the columns' roles.

    `asked` are the features that the function itself stands for, such as "sensitivity".
    """
    columns: dict[str, Any] = {role: arguments.get(role) for role in estimator.roles}
    columns["across"] = draws_from_argument(arguments.get("across"))
    given = {name: value for name, value in arguments.items() if name not in columns and value is not None}
    features = set()
    if columns["across"]:
        given = estimator.options.defaults_with_across | given
        features.add(ACROSS)
    if columns.get("overlap") is not None:
        features.add("overlap")
    options = checked_options(estimator, given)
    analysis = replace(analysis_of(options), asked=asked)
    features |= analysis.features()
    refuse_clashes(features)
    warn_of_ignored(features)
    has_probability = bool(listed(columns["probability"]))
    if not has_probability and not options.estimates_probability:
        raise PlanError("Give the `probability` of treatment: a column, a number, or a list with one for each arm.")
    if has_probability and options.estimates_probability:
        warn("probability_controls takes the place of `probability`. Where it was logged, prefer that alone.")
    if columns["eligible"] is None:
        warn_of_unnamed_eligibility(column_names(data))
    return analysis, Roles(**columns)
