"""Builds the `decision_points` table: the log with its features, its eligibility and its proximal outcomes."""

from dataclasses import dataclass, field
from datetime import timedelta

import polars as pl

from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.checks.decision_log_checks import eligible_were_randomized, rules_match_log, treatment_checks
from dcee_pipeline.checks.randomization_checks import randomization_checks, times_precede_treatment
from dcee_pipeline.errors import PlanError, listing
from dcee_pipeline.features.gaps import NOT_LOGGED
from dcee_pipeline.features.history_features import history_feature, require_numbers
from dcee_pipeline.features.latest_draws import ComponentDraws
from dcee_pipeline.features.row_expressions import apply_transform, compare_with_duckdb, evaluate
from dcee_pipeline.ingest.lookups import for_each_row
from dcee_pipeline.internal_columns import FILE, LINE
from dcee_pipeline.messages import Message
from dcee_pipeline.store.cache import Draft, Entry
from dcee_pipeline.study.blinded_view import hides_rate
from dcee_pipeline.study.late_columns import ingredients, late_columns
from dcee_pipeline.study.plan import ARM, RESERVED_COLUMNS, Study
from dcee_pipeline.study.source_keys import DecisionSource
from dcee_pipeline.study.variable_keys import (
    BaseOutcome,
    ComputedOutcome,
    ParticipantOutcome,
    ProximalColumn,
    ProximalSamples,
    RowExpression,
    SensorWindow,
)

# With NOT_LOGGED, these are the values of `failed_rule` that name no rule.
NOT_RANDOMIZED = "not randomized"
LOGGED_INELIGIBLE = "logged as ineligible"


@dataclass(frozen=True)
class Checked:
    """The record of a step that has only its checks to tell."""

    checks: list[Check]


@dataclass(frozen=True)
class DecisionPoints(Checked):
    """The record of the step that builds the decision points."""

    filled: dict[str, int]  # how many values `fill` supplied, for each feature and proximal outcome that has one


def columns_by_row(study: Study) -> list[str]:
    """Return the logged columns that each decision point needs, as against those needed once for a participant."""
    participant_places = {"sources.participants.baseline"}
    for name, outcome in study.outcomes.items():
        if isinstance(outcome, ParticipantOutcome | ComputedOutcome):
            participant_places.add(f"outcomes.{name}")
    # Another component's own columns reach the rows as its latest draw.
    participant_places.update(component.place for component in study.components.values())
    needed = {column for place, column in study.uses() if place not in participant_places}
    return [column for column in study.logged_columns if column in needed]


def build_decision_points(
    draft: Draft,
    study: Study,
    logged: list[str],
    settled: list[str],
    timeline: Entry,
    sensors: list[Entry],
    draws: list[ComponentDraws],
) -> DecisionPoints:
    """Save `rows`, which has the published columns, and each row's file and line for messages.

    `logged` comes from `columns_by_row`, and `settled` are the columns that analyses take to precede the treatment.
    `draws` are those of the other components that the plan reads on these rows.
    """
    source = study.sources.decisions
    rows = _with_logged_columns(logged, timeline.table("log").rechunk(), timeline.table("roster"))
    for other in draws:
        rows = rows.with_columns(other.latest_on(rows, study.components[study.viewed]))
    fills: dict[str, pl.Series] = {}
    for sensor in sensors:
        if sensor.has("fills"):
            fills |= sensor.table("fills").to_dict()
        if sensor.has("windows"):
            rows = rows.hstack(sensor.table("windows").rechunk())

    table = _GrowingTable(study, rows, fills)
    table.add_proximal_outcomes(ProximalSamples)
    treatment_absent = table.rows["treatment"].is_null()
    table.rows = _with_absent_as_untreated(source, table.rows)
    # Where the rules decide `eligible`, a feature that is computed from it has to wait for them.
    after_rules = [name for name in study.features if "eligible" in ingredients(study, (name,)) and not source.eligible]
    table.add_features([name for name in study.features if name not in after_rules])
    table.add_eligibility()
    table.add_features(after_rules)
    table.add_proximal_outcomes(ProximalColumn)
    rows = table.rows

    checks = table.checks
    is_rate_hidden = hides_rate(study, rows)
    checks += treatment_checks(source, rows, treatment_absent, timeline.record.not_numbers, is_rate_hidden)
    checks += _randomization_checks(study, rows, settled, is_rate_hidden)

    leading = [column for column in (*RESERVED_COLUMNS, *study.arm_columns, *study.features) if column in rows.columns]
    others = sorted(set(rows.columns).difference(leading))
    draft.save(rows=rows.select(*leading, *others))
    return DecisionPoints(checks, filled={name: int(is_filled.sum()) for name, is_filled in table.fills.items()})


def published(rows: pl.LazyFrame) -> pl.LazyFrame:
    """Return the cached rows as a version shows them: with no file or line, with times in UTC and ids as text."""
    instants = pl.selectors.datetime() - pl.selectors.by_name("local_time", require_all=False)
    return rows.drop(FILE, LINE).with_columns(instants.dt.replace_time_zone("UTC"), pl.selectors.enum().cast(pl.String))


def _with_logged_columns(columns: list[str], log: pl.DataFrame, roster: pl.DataFrame) -> pl.DataFrame:
    """Return the log with all of these columns. Those that it lacks come from each row's participant."""
    lacking = [column for column in columns if column not in log.columns]
    from_roster = [column for column in lacking if column in roster.columns]
    rows = log.hstack(for_each_row(log, roster.select("participant", *from_roster)))
    # A log with no rows yet may have no columns either.
    return rows.with_columns(pl.lit(None, pl.Float64).alias(column) for column in lacking if column not in rows.columns)


def _with_absent_as_untreated(source: DecisionSource, rows: pl.DataFrame) -> pl.DataFrame:
    """Read an empty treatment as none, and an empty logged eligibility as ineligible."""
    rows = rows.with_columns(pl.col("treatment").fill_null(0).cast(pl.Int64))
    if source.arms:
        reference_arm = next(iter(source.arms))
        rows = rows.with_columns(pl.col(ARM).fill_null(pl.lit(reference_arm)))
    if source.eligible:
        rows = rows.with_columns(pl.col("eligible").fill_null(0).cast(pl.Int64))
    return rows


def _randomization_checks(study: Study, rows: pl.DataFrame, settled: list[str], is_rate_hidden: bool) -> list[Check]:
    source = study.sources.decisions
    arms = []
    for arm, probability_column in zip(source.arms, source.probabilities, strict=False):
        received = (rows[ARM] == arm).fill_null(False)
        arms.append((arm, received, rows[probability_column]))
    # A control or a time that predicts its treatment was affected by it, which a blinded study must not show.
    suspects = None if study.blinded else {name: rows[name] for name in settled}
    probability = listing(source.probabilities.values())
    checks = randomization_checks(rows, probability, suspects, arms[1:], hides_rate=is_rate_hidden)
    if source.time and not study.blinded:
        checks.append(times_precede_treatment(rows))
    return checks


@dataclass
class _GrowingTable:
    """The decision points as the plan's columns are added to them, and the checks made on the way."""

    study: Study
    rows: pl.DataFrame
    fills: dict[str, pl.Series]  # where each variable takes its `fill`; a sensor's step has decided for its own
    checks: list[Check] = field(default_factory=list)

    def add_features(self, names: list[str]) -> None:
        late = late_columns(self.study)
        for name in names:
            feature = self.study.features[name]
            for column in feature.inputs:
                if column in self.study.proximal_outcomes and column not in self.rows.columns:
                    self._add_proximal_outcome(column)
            if isinstance(feature, SensorWindow):
                values = self.rows[name]  # the sensor's own step has computed it
            elif isinstance(feature, RowExpression):
                values = self._evaluate(feature.expr, f"features.{name}")
            else:
                (column,) = feature.inputs
                delay = late[column].delay if column in late else None
                values = history_feature(name, feature, self.rows, delay or timedelta(0))
                if values.dtype == pl.Enum:
                    values = values.cast(pl.String)
            if feature.fill is not None:
                is_filled = self.fills.setdefault(name, values.is_null())
                stays_missing = values.is_null() & ~is_filled
                values = _fill_missing(values, feature.fill, name)
                if stays_missing.any():
                    values = values.set(stays_missing, None)
            self.rows = self.rows.with_columns(values.alias(name))

    def add_eligibility(self) -> None:
        """Add `eligible`, and `failed_rule`, which has the first reason against a row and is null on eligible ones."""
        rules = self.study.eligibility
        source = self.study.sources.decisions
        reasons = pl.Enum(list(dict.fromkeys([*rules, NOT_LOGGED, NOT_RANDOMIZED, LOGGED_INELIGIBLE])))

        is_gap = pl.col(FILE).is_null()
        failures = [pl.when(is_gap).then(pl.lit(NOT_LOGGED, reasons))]
        for name, rule in rules.items():
            is_met = self._evaluate(rule, f"eligibility.{name}", as_condition=True)
            failures.append(pl.when(~is_met).then(pl.lit(name, reasons)))
        rows = self.rows.with_columns(failed_rule=pl.coalesce(failures))

        failed_rule = pl.col("failed_rule")
        passes_rules = failed_rule.is_null()
        if source.eligible:
            # The log decides, and the rules only give its reasons.
            logged_eligible = pl.col("eligible") == 1
            if rules:
                self.checks.append(rules_match_log(rows.filter(logged_eligible != passes_rules)))
            failed_rule = pl.when(~logged_eligible).then(failed_rule.fill_null(pl.lit(LOGGED_INELIGIBLE, reasons)))
        elif rules and source.probabilities:
            unrandomized = passes_rules & pl.col("probability").is_null() & (pl.col("treatment") == 0)
            self.checks.append(eligible_were_randomized(rows.filter(unrandomized)))
            failed_rule = pl.when(unrandomized).then(pl.lit(NOT_RANDOMIZED, reasons)).otherwise(failed_rule)
        self.rows = rows.with_columns(failed_rule=failed_rule, eligible=failed_rule.is_null().cast(pl.Int64))

    def add_proximal_outcomes(self, form: type[BaseOutcome]) -> None:
        """Add those of one form. A sensor's are there already, and lack only their transforms."""
        for name, outcome in self.study.proximal_outcomes.items():
            if isinstance(outcome, form):
                self._add_proximal_outcome(name)

    def _add_proximal_outcome(self, name: str) -> None:
        outcome = self.study.proximal_outcomes[name]
        place = f"proximal_outcomes.{name}"
        if isinstance(outcome, ProximalColumn):
            require_numbers(self.rows, outcome.column, place)
            if outcome.is_as_logged:
                return
            later_value = pl.col(outcome.column).shift(-outcome.lead).over("participant")
            self.rows = self.rows.with_columns(later_value.alias(name))
        values, checks = apply_transform(outcome.transform, self.rows[name], self.rows["participant"], place)
        self.rows = self.rows.with_columns(values.alias(name))
        # An outcome that a feature reads is computed twice, and checked once.
        self.checks += [result for result in checks if result not in self.checks]

    def _evaluate(self, sql: str, place: str, as_condition: bool = False) -> pl.Series:
        values = evaluate(sql, self.rows, place, as_condition)
        self.checks += compare_with_duckdb(sql, self.rows, place, as_condition)
        return values


def _fill_missing(values: pl.Series, fill: float | str, feature: str) -> pl.Series:
    # A column with no value yet takes the type of its fill.
    if values.dtype == pl.String or (isinstance(fill, str) and values.is_null().all()):
        return values.cast(pl.String).fill_null(fill if isinstance(fill, str) else f"{fill:g}")
    if isinstance(fill, str) or not values.dtype.is_numeric():
        raise PlanError(
            Message(
                "features.{column}.fill: '{fill}' is not of this feature's type. A number needs a number.",
                column=feature,
                fill=fill,
            )
        )
    return values.fill_null(int(fill) if values.dtype.is_integer() and fill.is_integer() else fill)
