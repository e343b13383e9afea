"""Checks a table, and turns it into a `Trial`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from dcee_pipeline.errors import DataError, PlanError, TooFewParticipantsError, listing
from dcee_pipeline.estimation.input_tables import as_text, select_columns
from dcee_pipeline.estimation.linear_algebra import by_parts
from dcee_pipeline.estimation.options import EffectOptions, listed
from dcee_pipeline.estimation.trial import Roles, Rows, Trial


def read_trial(
    data: Any, roles: Roles, options: EffectOptions, outcome_per_participant: bool, also: tuple[str, ...] = ()
) -> Trial:
    for role, name in (("treatment", roles.treatment), ("outcome", roles.outcome)):
        if name in options.pre_treatment_columns():
            raise PlanError(
                f"The {role} '{name}' is not known before treatment, so it cannot be a moderator, control or weight. "
                "Use a value from an earlier decision point."
            )
    others = options.columns() | set(also)
    table = select_columns(data, roles.columns | others, None if roles.participant in others else roles.participant)
    if table.is_empty():
        raise TooFewParticipantsError("There are no decision points to analyse.")
    for name in sorted(options.columns()):
        if table[name].dtype.is_temporal():
            raise DataError(f"The column '{name}' holds dates or times. Convert it to a number, such as days in study.")
    rows = _sorted_rows(table, roles)
    eligible = np.ones(table.height, dtype=bool)
    if roles.eligible is not None:
        eligible = _numbered(rows, roles.eligible, "eligibility column", 1, required=eligible) == 1
    probabilities = read_probabilities(rows, listed(roles.probability) or (0.5,), "probability", eligible)
    treatment = _numbered(rows, roles.treatment, "treatment", len(probabilities), required=eligible)
    outcome, teams = _outcome(rows, outcome_per_participant), _teams(rows, options.cluster)
    # The other roles are in the arrays now.
    still_read = (roles.treatment, roles.decision, roles.analysed, roles.due, roles.overlap, *roles.computed, *others)
    kept = {name for name in still_read if isinstance(name, str)}
    return Trial(
        roles,
        rows.table.select(sorted(kept)),
        rows.ids,
        rows.member,
        eligible,
        treatment,
        probabilities,
        outcome,
        teams,
    )


def _sorted_rows(table: pl.DataFrame, roles: Roles) -> Rows:
    for name in filter(None, (roles.participant, roles.decision)):
        if count := table[name].null_count():
            first = table[name].is_null().arg_true()[0] + 1
            raise DataError(f"The column '{name}' is missing on row {first} ({count:,} in all). Fill it in.")
    runs = table[roles.participant].rle().struct.unnest()  # logs usually keep a participant's rows together
    distinct = runs["value"].unique()
    ids = as_text(distinct)
    position = runs["value"].replace_strict(distinct, ids.rank("ordinal") - 1, return_dtype=pl.Int64)
    member = np.repeat(position.to_numpy(), runs["len"].to_numpy())
    if roles.decision is None:
        # With no order given, any order fixed by the rows' own values makes sums repeat to the last bit.
        keys = [pl.Series(member), *(column for column in table if column.name != roles.participant)]
        keyed = pl.DataFrame({str(index): key for index, key in enumerate(keys)})
        order = keyed.select(pl.arg_sort_by(keyed.columns)).to_series().to_numpy()
        return Rows(roles, table[order], ids.sort(), member[order])
    decision = table[roles.decision]
    if not (decision.dtype.is_numeric() or decision.dtype.is_temporal()):
        raise DataError(f"The column '{roles.decision}' orders decision points, so it must hold numbers or times.")
    when = decision.to_physical().cast(pl.Float64 if decision.dtype.is_float() else pl.Int64).to_numpy()
    if position.is_sorted() and ((when[1:] > when[:-1]) | (member[1:] > member[:-1])).all():
        return Rows(roles, table, ids.sort(), member)
    if when.dtype.kind == "f" or int(when.max()) - int(when.min()) >= 2**31:
        when = np.unique(when, return_inverse=True)[1]
    key = (member << 31) + (when - when.min())  # one whole number sorts much faster than two columns
    # The stable sort is the quick one on long sorted runs. Ties do not matter, since they are refused.
    order = np.argsort(key, kind="stable" if 10 * runs.height < table.height else "quicksort")
    rows = Rows(roles, table[order], ids.sort(), member[order])
    repeated = np.append(False, np.diff(key[order]) == 0)
    rows.refuse(repeated, "A row repeats another's participant and decision", "Keep one row for each decision point.")
    return rows


def _numbered(rows: Rows, name: str, role: str, last: int, required: np.ndarray) -> np.ndarray:
    """Whole numbers from 0 to `last`, with 0 where one is missing and not required."""
    values, column = rows.numbers(name, role), rows.table[name]
    if column.dtype.is_integer() and not column.has_nulls() and column.is_between(0, last).all():
        return values  # the usual case, without the several passes that finding a faulty row takes
    absent, allowed = np.isnan(values), ", ".join(map(str, range(last)))
    bad = ~np.any([values == number for number in range(last + 1)], axis=0) & (required | ~absent)
    arms = " For more arms, give a list of probabilities, one for each arm but 0." if role == "treatment" else ""
    rows.refuse(bad, f"The {role} '{name}' is not {allowed} or {last}", f"Code it as {allowed} and {last}.{arms}", name)
    return np.where(absent, 0, values) if absent.any() else values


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
    """(arms − 1, rows), from a number or a column for each arm but the reference."""
    each = [_probability(rows, one, role, eligible, 1 / (len(sources) + 1)) for one in sources]
    if len(each) == 1:
        return each[0][None]
    probabilities = np.array(each)
    rows.refuse(
        probabilities.sum(axis=0) > 1 - 1e-9,
        f"Each arm's {role} ({listing(sources)}) leaves nothing for arm 0",
        "List those of arms 1, 2 and so on, without the reference arm's. Every arm must always be possible.",
    )
    return probabilities


def _probability(rows: Rows, source: str | float, role: str, eligible: np.ndarray, otherwise: float) -> np.ndarray:
    if not isinstance(source, str):
        if not 0 < source < 1:
            raise PlanError(f"The {role} must be a column or a number strictly between 0 and 1, not {source}.")
        return np.where(eligible, float(source), otherwise)
    logged = rows.numbers(source, role)
    values = by_parts(lambda at: np.where(eligible[at], logged[at], otherwise), len(logged))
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
    rows.refuse(np.isinf(values), f"The outcome '{name}' is infinite", "Correct it, or make it missing.", name)
    # Comparing each participant's extremes is quicker than comparing every row. A NaN makes them differ.
    if per_participant and (np.minimum.reduceat(values, rows.starts) != np.maximum.reduceat(values, rows.starts)).any():
        first = rows.by_row(values[rows.starts])
        rows.refuse(
            (values != first) & ~(np.isnan(values) & np.isnan(first)),
            f"The outcome '{name}' varies within a participant: it differs from their first value",
            "A distal outcome is one number, repeated on all of a participant's rows. For an outcome that follows "
            "each decision point, estimate the proximal effect (wcls).",
            name,
        )
    return values
