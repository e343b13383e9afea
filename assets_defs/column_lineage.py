"""Column lineage, from an estimate back to the columns of the raw logs."""

from collections.abc import Iterable

import dagster as dg

from assets_defs.asset_keys import Keys
from dcee_pipeline.pipeline.analysis_rows import MODEL_COLUMNS
from dcee_pipeline.pipeline.study_run import Run
from dcee_pipeline.study.components import MAIN, START_OF_DAY_1, Component
from dcee_pipeline.study.expressions import columns_in
from dcee_pipeline.study.plan import ARM, LOCAL_COLUMNS, RESERVED_COLUMNS, Study
from dcee_pipeline.study.source_keys import DecisionSource
from dcee_pipeline.study.variable_keys import (
    ColumnOutcome,
    ProximalColumn,
    RowExpression,
    SensorOutcome,
)

Origin = tuple[dg.AssetKey, str]  # an asset, and one of its columns
Origins = dict[str, set[Origin]]  # for each column of a table, the columns that it is computed from

_INTERVAL_COLUMNS = ("estimate", "std_error", "conf_low", "conf_high")
_DRAW_COLUMNS = ("treatment", "probability", "eligible")
_PREDICTION_COLUMNS = ("mu0", "mu1")


def column_lineage(origins: Origins) -> dg.TableColumnLineage:
    """Return the origins as Dagster's metadata, without the columns that have none."""
    dependencies = {}
    for column, inputs in origins.items():
        if inputs:
            dependencies[column] = [dg.TableColumnDep(asset, name) for asset, name in sorted(inputs)]
    return dg.TableColumnLineage(dependencies)


class Lineage:
    """Works out, for each asset's table, which columns of the assets before it each column comes from."""

    def __init__(self, run: Run, keys: Keys) -> None:
        self._run = run
        self._study = run.study
        self._keys = keys

    def source_columns(self, name: str) -> list[str]:
        """Return the source's columns that the study uses, as the study file spells them."""
        source = self._study.sources.by_name()[name]
        named_by_plan = self._run.sources.entry(name).record.found
        return list(dict.fromkeys([*source.roles.values(), *named_by_plan, *self._zone_column(name)]))

    def decision_points(self, component_name: str) -> Origins:
        """Return the origins of a component's design, features, proximal outcomes and eligibility."""
        study = self._study.view(component_name)
        component = study.components[component_name]
        origins = self._design_columns(study, component) | self._logged_columns(component)
        for other in study.drawn_components():
            origins |= self._draw_columns(other, on_rows_of=component)
        logged_eligible = self._log_columns(component, "eligible")
        for _ in range(2):  # twice, as a feature may use eligibility, which may use features
            for name, variable in (study.proximal_outcomes | study.features).items():
                inputs = _origins_of(variable.inputs, origins)
                if sensor := getattr(variable, "sensor", None):
                    inputs |= self._sensor_columns(sensor) | self._log_columns(component, "time")
                if not isinstance(variable, RowExpression | ProximalColumn):
                    inputs |= origins["decision"]  # it depends on the order of a participant's rows
                origins[name] = inputs
            used_by_rules: set[Origin] = set()
            for rule in study.eligibility.values():
                used_by_rules |= _origins_of(columns_in(rule), origins)
            origins["failed_rule"] = used_by_rules | logged_eligible
            origins["eligible"] = logged_eligible if study.sources.decisions.eligible else used_by_rules
        return origins

    def outcomes(self) -> Origins:
        """Return the origins of the distal outcomes, which all share the column `value`."""
        main = self._study.components[MAIN]
        value: set[Origin] = set()
        for outcome in self._study.outcomes.values():
            if isinstance(outcome, SensorOutcome):
                value |= self._sensor_columns(outcome.sensor) | self._calendar_columns()
            elif isinstance(outcome, ColumnOutcome):
                value |= self._point_columns(main, outcome.inputs)
            else:
                value |= _origins_of(outcome.inputs, self._logged_columns(main))
        participant = self._role_columns("participants", "participant") or self._point_columns(main, ["participant"])
        return {"participant": participant, "value": value, "status": value | self._calendar_columns()}

    def nuisance(self, name: str) -> Origins:
        """Return the origins of an analysis's predictions."""
        component = self._study.component_of(name)
        inputs = self._point_columns(component, ["treatment", *self._study.analysed_columns(name).values()])
        inputs |= self._outcome_column(name)
        origins = dict.fromkeys(_PREDICTION_COLUMNS, inputs)
        for column in ("participant", "decision"):
            origins[column] = self._point_columns(component, [column])
        return origins

    def estimates(self, name: str) -> Origins:
        """Return the origins of an analysis's estimates."""
        analysis = self._study.analyses[name]
        component = self._study.component_of(name)
        inputs = self._point_columns(component, [*MODEL_COLUMNS, *self._study.analysed_columns(name).values()])
        for other in self._study.view_of(name).other_components.values():
            if other.name in analysis.across:
                inputs |= self._point_columns(component, [other.column])
                inputs |= self._point_columns(other, _DRAW_COLUMNS)
        if analysis.estimator.has_nuisance:
            inputs |= {(self._keys.analysis(name, "nuisance"), column) for column in _PREDICTION_COLUMNS}
        inputs |= self._outcome_column(name)
        return dict.fromkeys(_INTERVAL_COLUMNS, inputs)

    def curve(self, name: str) -> Origins:
        """Return the origins of an analysis's curve, which are the same columns of its estimates."""
        estimates = self._keys.analysis(name, "estimates")
        return {column: {(estimates, column)} for column in _INTERVAL_COLUMNS}

    def _design_columns(self, study: Study, component: Component) -> Origins:
        """Return the origins of the columns that every table of decision points has, and of the local times."""
        time = self._log_columns(component, "time")
        origins = {column: self._log_columns(component, column) for column in RESERVED_COLUMNS}
        for column in study.arm_columns:
            origins[column] = self._log_columns(component, "treatment" if column == ARM else column)
        origins["probability"] = self._log_columns(component, *study.sources.decisions.probabilities)
        origins["day"] = time | self._calendar_columns()
        if not component.is_in_main_log and not self._role_columns("participants", "enrolled"):
            origins["day"].add((self._keys.decision_points, "day"))  # day 1 is that of the first of those points
        origins["decision"] = self._log_columns(component, "order") or time
        for column in set(LOCAL_COLUMNS).intersection(study.logged_columns):
            origins[column] = origins["day"]
        return origins

    def _draw_columns(self, drawn: Component, on_rows_of: Component) -> Origins:
        """Return the origins of the columns that hold one component's latest draw at another's decision points."""

        def origins_of(*columns: str) -> set[Origin]:
            # The main component's draws come from its table, since rules may decide its eligibility.
            return self._point_columns(drawn, columns) if drawn.is_main else self._log_columns(drawn, *columns)

        eligible = origins_of("eligible")
        shares_rows = drawn.is_in_main_log and on_rows_of.is_in_main_log
        if not shares_rows and not drawn.is_at_enrolment:
            eligible |= origins_of("time") | self._log_columns(on_rows_of, "time")
        origins = {drawn.column: eligible | origins_of("treatment"), f"{drawn.column}.eligible": eligible}
        for probability in drawn.log.probabilities:
            origins[f"{drawn.column}.{probability}"] = eligible | origins_of(probability)
        return origins

    def _logged_columns(self, component: Component) -> Origins:
        """Return the origins of the columns that a component's rows take from the sources as they are."""
        origins = {}
        for name, source in self._study.sources.by_name().items():
            if isinstance(source, DecisionSource) and name != component.source:
                continue  # another component's log, which may have columns of the same names
            for column in self._run.sources.entry(name).record.found:
                origins[column] = {(self._keys.source(name), column)}
        return origins

    def _outcome_column(self, name: str) -> set[Origin]:
        """Return the column that holds this analysis's outcome."""
        if self._study.is_distal(name):
            return {(self._keys.outcomes, "value")}
        outcome = self._study.analyses[name].outcome
        return self._point_columns(self._study.component_of(name), [self._study.proximal_column(outcome)])

    def _point_columns(self, component: Component, columns: Iterable[str]) -> set[Origin]:
        """Return these columns of a component's decision points."""
        return {(self._keys.points_of(component), column) for column in columns}

    def _log_columns(self, component: Component, *roles: str) -> set[Origin]:
        """Return the raw columns that have these roles for a component, as far as it has them."""
        # A component that is drawn once names no ids of its own. It has those of the table that holds it.
        declared = self._study.sources.by_name()[component.source].roles.get("participant")
        column_of = {"participant": declared} | component.log.roles
        columns = {column for role in roles if (column := column_of.get(role))}
        origins = {(self._keys.source(component.source), column) for column in columns - {START_OF_DAY_1}}
        if START_OF_DAY_1 in columns:
            origins |= self._calendar_columns()
        return origins

    def _role_columns(self, name: str, *roles: str) -> set[Origin]:
        """Return the raw columns that have these roles in a source, as far as the study has them."""
        source = self._study.sources.by_name().get(name)
        if source is None:
            return set()
        return {(self._keys.source(name), source.roles[role]) for role in roles if role in source.roles}

    def _sensor_columns(self, sensor: str) -> set[Origin]:
        """Return the raw columns of a sensor's times and values."""
        return self._role_columns(f"sensors.{sensor}", "time", "value")

    def _zone_column(self, name: str) -> list[str]:
        """Return the participant table's column of time zones; nothing for another source or for a fixed zone."""
        table = self._study.sources.participants
        if name != "participants" or table is None:
            return []
        columns = {column.casefold() for column in self._run.sources.entry(name).record.columns}
        return [table.timezone] if table.timezone.casefold() in columns else []

    def _calendar_columns(self) -> set[Origin]:
        """Return the raw columns that place a participant's study days: their time zone and their enrolment."""
        zone = {(self._keys.source("participants"), column) for column in self._zone_column("participants")}
        return zone | self._role_columns("participants", "enrolled")


def _origins_of(columns: Iterable[str], origins: Origins) -> set[Origin]:
    """Return the origins of all these columns together, as a new set."""
    together: set[Origin] = set()
    for column in columns:
        together |= origins.get(column, set())
    return together
