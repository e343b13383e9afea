"""Checks a table, and turns it into a `Trial`."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import polars as pl

from dcee_pipeline.errors import DataError, PlanError, TooFewParticipantsError, listing
from dcee_pipeline.estimation.draws import Draw, Drawn
from dcee_pipeline.estimation.input_tables import as_text, select_columns
from dcee_pipeline.estimation.linear_algebra import by_parts
from dcee_pipeline.estimation.options import EffectOptions, listed
from dcee_pipeline.estimation.trial import Roles, Rows, Trial
from dcee_pipeline.messages import Message

_DECISION_BITS = 31  # of a row's sort key; the participant's position takes the bits above them


def read_trial(
    data: Any, roles: Roles, options: EffectOptions, outcome_per_participant: bool, also: tuple[str, ...] = ()
) -> Trial:
    """Check the columns that the roles and the options name, and those in `also`, and return the trial."""
    for role, name in (("treatment", roles.treatment), ("outcome", roles.outcome)):
        if name in options.pre_treatment_columns():
            raise PlanError(
                f"The {role} '{name}' is not known before treatment, so it cannot be a moderator, control or weight. "
                "Use a value from an earlier decision point."
            )
    for draw in roles.across:
        if not options.moderator_columns().isdisjoint((draw.name, draw.treatment)):
            raise PlanError(
                f"The effect is estimated at each setting of '{draw.name}', so that cannot be a moderator too. Leave "
                "it out of the moderators."
            )
    variables = options.columns() | set(also)
    table = _table(data, roles, roles.columns, variables)
    for name in sorted(options.columns()):
        if table[name].dtype.is_temporal():
            template = "The column '{column}' holds dates or times. Convert it to a number, such as days in study."
            raise DataError(Message(template, column=name))
    rows = _sorted_rows(table, roles)
    eligible = _eligible(rows, roles.eligible)
    probabilities = read_probabilities(rows, listed(roles.probability) or (0.5,), "probability", eligible)
    treatment = _whole_numbers(rows, roles.treatment, "treatment", len(probabilities), required=eligible)
    outcome = _outcome(rows, outcome_per_participant)
    teams = _teams(rows, options.cluster)
    # The other roles' columns are in the arrays now.
    still_read = (roles.treatment, roles.decision, roles.analysed, roles.due, roles.not_due, roles.overlap)
    kept = {name for name in still_read if isinstance(name, str)} | {*roles.computed, *variables}
    return Trial(
        roles=roles,
        table=rows.table.select(sorted(kept)),
        ids=rows.ids,
        member=rows.member,
        eligible=eligible,
        treatment=treatment,
        probabilities=probabilities,
        outcome=outcome,
        teams=teams,
        draws=[_drawn(rows, draw) for draw in roles.across],
    )


def read_blinded_trial(data: Any, roles: Roles, variables: set[str]) -> Trial:
    """Return just what a selection of rows needs. The treatment and its probability are placeholders."""
    named = (roles.participant, roles.decision, roles.eligible, roles.analysed, roles.not_due, roles.outcome)
    role_columns = filter(None, named)
    rows = _sorted_rows(_table(data, roles, role_columns, variables), roles)
    count = len(rows.member)
    return Trial(
        roles=roles,
        table=rows.table,
        ids=rows.ids,
        member=rows.member,
        eligible=_eligible(rows, roles.eligible),
        treatment=np.broadcast_to(0.0, count),
        probabilities=np.broadcast_to(0.5, (1, count)),
        outcome=rows.numbers(roles.outcome, "outcome"),
        teams=None,
    )


def _table(data: Any, roles: Roles, role_columns: Iterable[str], variables: set[str]) -> pl.DataFrame:
    # The ids may stay coded, which is quicker, unless a formula reads them too.
    coded_ids = None if roles.participant in variables else roles.participant
    table = select_columns(data, {*role_columns, *variables}, coded_ids)
    if table.is_empty():
        raise TooFewParticipantsError("There are no decision points to analyse.")
    return table


def _sorted_rows(table: pl.DataFrame, roles: Roles) -> Rows:
    """Sort by participant, as text, and then by decision. No two rows may have the same of both."""
    for name in filter(None, (roles.participant, roles.decision)):
        count = table[name].null_count()
        if count:
            first = table[name].is_null().arg_true()[0] + 1
            raise DataError(f"The column '{name}' is missing on row {first} ({count:,} in all). Fill it in.")
    runs = table[roles.participant].rle().struct.unnest()  # logs usually keep a participant's rows together
    distinct = runs["value"].unique()
    ids = as_text(distinct)
    member_of_run = runs["value"].replace_strict(distinct, ids.rank("ordinal") - 1, return_dtype=pl.Int64)
    member = np.repeat(member_of_run.to_numpy(), runs["len"].to_numpy())
    if roles.decision is None:
        order = _order_by_values(table.drop(roles.participant), member)
        return Rows(roles, table[order], ids.sort(), member[order])

    decision = table[roles.decision]
    if not (decision.dtype.is_numeric() or decision.dtype.is_temporal()):
        template = "The column '{column}' orders decision points, so it must hold numbers or times."
        raise DataError(Message(template, column=roles.decision))
    when = decision.to_physical().cast(pl.Float64 if decision.dtype.is_float() else pl.Int64).to_numpy()
    if member_of_run.is_sorted() and ((when[1:] > when[:-1]) | (member[1:] > member[:-1])).all():
        return Rows(roles, table, ids.sort(), member)

    if when.dtype.kind == "f" or int(when.max()) - int(when.min()) >= 2**_DECISION_BITS:
        _, when = np.unique(when, return_inverse=True)
    key = (member << _DECISION_BITS) + (when - when.min())  # one whole number sorts much faster than two columns
    # The stable sort is the quick one on long sorted runs. Ties do not matter, since they are refused.
    has_long_runs = 10 * runs.height < table.height
    order = np.argsort(key, kind="stable" if has_long_runs else "quicksort")
    rows = Rows(roles, table[order], ids.sort(), member[order])
    is_repeat = np.append(False, np.diff(key[order]) == 0)
    rows.refuse(is_repeat, "A row repeats another's participant and decision", "Keep one row for each decision point.")
    return rows


def _order_by_values(table: pl.DataFrame, member: np.ndarray) -> np.ndarray:
    """With no order given, any order that the rows' own values fix makes sums repeat to the last bit."""
    keys = [pl.Series(member), *table]
    keyed = pl.DataFrame({str(index): key for index, key in enumerate(keys)})
    return keyed.select(pl.arg_sort_by(keyed.columns)).to_series().to_numpy()


def _eligible(rows: Rows, name: str | None) -> np.ndarray:
    every_row = np.ones(len(rows.member), dtype=bool)
    if name is None:
        return every_row
    return np.asarray(_whole_numbers(rows, name, "eligibility column", 1, required=every_row) == 1)


def _drawn(rows: Rows, draw: Draw) -> Drawn:
    """Check another component's columns, as the treatment's own are checked."""
    eligible = _eligible(rows, draw.eligible)
    probabilities = read_probabilities(rows, listed(draw.probability), "probability in across", eligible)
    rows.refuse(
        eligible & np.isnan(rows.numbers(draw.treatment, "treatment")),
        f"The treatment '{draw.treatment}' is missing",
        "Where nothing was drawn, or nothing yet, mark it with 0 in the `eligible` column of across.",
    )
    treatment = _whole_numbers(rows, draw.treatment, "treatment", len(probabilities), required=eligible)
    arms = list(draw.arms) or [str(arm) for arm in range(len(probabilities) + 1)]
    return Drawn(draw.name, arms, eligible, treatment, probabilities)


def _whole_numbers(rows: Rows, name: str, role: str, last: int, required: np.ndarray) -> np.ndarray:
    """Read a column of whole numbers from 0 to `last`, with 0 where one is missing and not required."""
    values = rows.numbers(name, role)
    column = rows.table[name]
    if column.dtype.is_integer() and not column.has_nulls() and column.is_between(0, last).all():
        return values  # the usual case, without the several passes that finding a faulty row takes
    is_missing = np.isnan(values)
    is_allowed = np.any([values == number for number in range(last + 1)], axis=0)
    lower = ", ".join(map(str, range(last)))
    remedy = f"Code it as {lower} and {last}."
    if role == "treatment":
        remedy += " For more arms, give a list of probabilities, one for each arm but 0."
    rows.refuse(~is_allowed & (required | ~is_missing), f"The {role} '{name}' is not {lower} or {last}", remedy, name)
    return np.where(is_missing, 0, values) if is_missing.any() else values


def _teams(rows: Rows, name: str | None) -> pl.Series | None:
    if name is None:
        return None
    column = rows.table[name]
    rows.refuse(column.is_null().to_numpy(), f"The cluster '{name}' is missing", "Give every participant a team.")
    teams = column.gather(rows.starts)
    rows.refuse(
        (column != teams.gather(rows.member)).to_numpy(),
        f"The cluster '{name}' varies within a participant",
        "Put each participant in one team.",
        name,
    )
    return as_text(teams)


def read_probabilities(rows: Rows, sources: Sequence[str | float], role: str, eligible: np.ndarray) -> np.ndarray:
    """Return (arms − 1, rows) probabilities, from a number or a column for each arm but the reference."""
    placeholder = 1 / (len(sources) + 1)
    of_each_arm = [_probability(rows, source, role, eligible, placeholder) for source in sources]
    if len(of_each_arm) == 1:
        return of_each_arm[0][None]
    probabilities = np.array(of_each_arm)
    rows.refuse(
        probabilities.sum(axis=0) > 1 - 1e-9,
        f"Each arm's {role} ({listing(sources)}) leaves nothing for arm 0",
        "List those of arms 1, 2 and so on, without the reference arm's. Every arm must always be possible.",
    )
    return probabilities


def _probability(rows: Rows, source: str | float, role: str, eligible: np.ndarray, placeholder: float) -> np.ndarray:
    """Return one arm's probability, with the placeholder on ineligible rows."""
    if not isinstance(source, str):
        if not 0 < source < 1:
            raise PlanError(f"The {role} must be a column or a number strictly between 0 and 1, not {source}.")
        return np.where(eligible, float(source), placeholder)
    logged = rows.numbers(source, role)
    values = by_parts(lambda part: np.where(eligible[part], logged[part], placeholder), len(logged))
    rows.refuse(
        ~((values > 0) & (values < 1)),
        f"The {role} '{source}' is not strictly between 0 and 1",
        "Mark decision points that were not randomized as ineligible, and give percentages as fractions.",
        source,
    )
    return values


def _outcome(rows: Rows, per_participant: bool) -> np.ndarray:
    name = rows.roles.outcome
    values = rows.numbers(name, "outcome")
    subject = Message("The outcome '{outcome}'", outcome=name)
    rows.refuse(np.isinf(values), subject + " is infinite", "Correct it, or make it missing.", name)
    if not per_participant:
        return values
    # Comparing each participant's extremes is quicker than comparing every row. A NaN makes them differ.
    if (np.minimum.reduceat(values, rows.starts) != np.maximum.reduceat(values, rows.starts)).any():
        first = rows.by_row(values[rows.starts])
        rows.refuse(
            (values != first) & ~(np.isnan(values) & np.isnan(first)),
            subject + " varies within a participant: it differs from their first value",
            "A distal outcome is one number, repeated on all of a participant's rows. For an outcome that follows "
            "each decision point, estimate the proximal effect (wcls).",
            name,
        )
    return values
