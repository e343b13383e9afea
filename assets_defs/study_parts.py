"""The assets that a plan has, as plain descriptions. The definitions and each run work them out alike."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dagster as dg

from assets_defs import asset_metadata as metadata
from assets_defs.asset_keys import Keys, as_code
from assets_defs.schedules import freshness_policy, schedule_fault
from dcee_pipeline.checks.catalogue import Stage, all_checks
from dcee_pipeline.checks.component_checks import is_made_for
from dcee_pipeline.pipeline.study_run import Run
from dcee_pipeline.study.components import MAIN, Component
from dcee_pipeline.study.plan import DAILY, Study
from dcee_pipeline.study.source_keys import DecisionSource, SensorSource
from dcee_pipeline.study.variable_keys import SensorVariable


@dataclass(frozen=True)
class Placement:
    """Where a deployment puts a study's assets."""

    keys: Keys
    upstream: Mapping[str, Sequence[dg.AssetKey]] = field(default_factory=dict)  # by source, the user's own assets
    group_name: str | None = None
    op_tags: Mapping[str, Any] | None = None
    pool: str | None = None
    # Dagster writes three events for a planned check, and one for a check that a step only reports. Definitions that
    # are served must plan theirs, or the UI would not list them.
    plans_checks: bool = True

    @property
    def upstream_assets(self) -> set[dg.AssetKey]:
        """The user's assets that write the files of any source."""
        return {key for keys in self.upstream.values() for key in keys}


@dataclass(frozen=True, kw_only=True)
class Part:
    """One asset of a study."""

    key: dg.AssetKey
    compute: Callable[[Run, Keys], metadata.AssetOutput]
    description: str
    deps: Sequence[dg.AssetKey]
    kinds: set[str]
    plan: Any  # its part of the study file; when that changes, Dagster shows the asset as out of date
    checks: Sequence[str] = ()  # the names of those that Dagster lists
    freshness: dg.FreshnessPolicy | None = None
    follows_upstream: bool = False  # one of the user's assets writes its files


def study_parts(study: Study, placement: Placement) -> dict[dg.AssetKey, Part]:
    """Return the sources, the decision points, the outcomes and each analysis's assets, in the order of a run."""
    keys = placement.keys
    main = study.view(MAIN)
    further = [component for component in study.components.values() if not component.is_main]
    decision_points = Part(
        key=keys.decision_points,
        compute=metadata.decision_points,
        description="Every decision point, with its study day, history features and eligibility.",
        deps=[keys.source(name) for name in study.sources.by_name()],  # its checks of the whole study read them all
        kinds={"polars"},
        plan=(main.features, main.eligibility, main.proximal_outcomes, *_drawn_keys(main)),
        checks=sorted([*_component_checks(main), *_check_names(study, "decision_points")]),
    )
    outcomes = Part(
        key=keys.outcomes,
        compute=metadata.outcomes,
        description="Each participant's distal outcomes: observed, missing, or pending until follow-up ends.",
        deps=[keys.decision_points, *map(keys.source, _sources_but_logs(study))],
        kinds={"polars"},
        plan=(study.outcomes, study.follow_up),
        checks=_check_names(study, "outcome"),
    )
    parts = [*_source_parts(study, placement), decision_points]
    parts += [_component_part(study, keys, component) for component in further]
    parts.append(outcomes)
    for name in study.analyses:
        parts += _analysis_parts(study, keys, name)
    return {part.key: part for part in parts}


def version_part(study: Study | None, placement: Placement, fault: str = "") -> Part:
    """Return the asset that publishes a version. For a study file that has a `fault`, `study` is None."""
    keys = placement.keys
    description = "The numbered, immutable version: Arrow tables, plots, report and manifest."
    if study:
        deps = [*map(keys.points_of, study.components.values()), keys.outcomes, *_result_keys(study, keys)]
    else:
        deps = sorted(placement.upstream_assets)
        description += f" **The study cannot be loaded:** {as_code(fault)}"
    cron = study.schedule if study and not schedule_fault(study.schedule) else DAILY
    return Part(
        key=keys.version,
        compute=metadata.version,
        description=description,
        deps=deps,
        kinds={"arrow"},
        plan=study.blinded if study else None,
        freshness=freshness_policy(cron),
    )


def _check_names(study: Study, *stages: Stage) -> list[str]:
    """Return the checks of these stages that this plan can fail. Notes, of severity info, are only in the store."""
    names = []
    for name, declared in all_checks().items():
        is_of_asset = not set(declared.stages).isdisjoint(stages)
        if is_of_asset and declared.severity != "info" and declared.applies(study):
            names.append(name)
    return names


def _component_checks(view: Study) -> list[str]:
    """Return the checks of a component's own decision points, given its view of the plan."""
    component = view.components[view.viewed]
    return [name for name in _check_names(view, "component") if is_made_for(component, all_checks()[name])]


def _result_keys(study: Study, keys: Keys) -> Iterator[dg.AssetKey]:
    for name, analysis in study.analyses.items():
        yield keys.analysis(name, "estimates")
        if analysis.curve:
            yield keys.analysis(name, "curve")


def _source_parts(study: Study, placement: Placement) -> Iterator[Part]:
    """Yield an asset for each source."""
    keys = placement.keys
    for name, source in study.sources.by_name().items():
        origin = "a database" if source.database else ", ".join(map(as_code, source.patterns))
        upstream = placement.upstream.get(name, ())
        # Reading this source reads those that it needs, so it must wait for any asset that writes them.
        written_upstream = [other for other in study.sources.needed_by(name) if placement.upstream.get(other)]
        needed = dict.fromkeys([*study.sources.declared_needs(name), *written_upstream])
        yield Part(
            key=keys.source(name),
            compute=partial(metadata.source, name),
            description=f"The source {as_code(name)}, read from {origin}. Only new or changed files are parsed.",
            deps=[*upstream, *map(keys.source, needed)],
            kinds={"duckdb", "parquet"},
            plan=source,
            checks=_check_names(study, "source", "sensor" if isinstance(source, SensorSource) else "table"),
            follows_upstream=bool(upstream),
        )


def _sources_but_logs(study: Study) -> list[str]:
    """Return the names of the sources that are no component's log of decision points."""
    return [name for name, source in study.sources.by_name().items() if not isinstance(source, DecisionSource)]


def _drawn_keys(view: Study) -> list[DecisionSource]:
    """Return the declarations of the other components whose draws stand on a view's rows."""
    return [other.log for other in view.drawn_components()]


def _component_part(study: Study, keys: Keys, component: Component) -> Part:
    """Return the asset of a further component's decision points."""
    view = study.view(component.name)
    sources = [component.source]
    sources += [other.source for other in view.drawn_components() if not other.is_main]
    sources += [name for name in _sources_but_logs(study) if not name.startswith(("sensors.", "deleted."))]
    for variable in (*view.features.values(), *view.proximal_outcomes.values()):
        if isinstance(variable, SensorVariable):
            sources.append(f"sensors.{variable.sensor}")
    return Part(
        key=keys.points_of(component),
        compute=partial(metadata.component_points, component.name),
        description=f"The decision points of the component {as_code(component.name)}, with their features and "
        "eligibility.",
        # The main component's decision points settle who takes part, and when their day 1 is.
        deps=[keys.decision_points, *map(keys.source, dict.fromkeys(sources))],
        kinds={"polars"},
        plan=(component.log, view.features, view.proximal_outcomes, *_drawn_keys(view)),
        checks=_component_checks(view),
    )


def _analysis_parts(study: Study, keys: Keys, name: str) -> Iterator[Part]:
    """Yield an analysis's assets: its estimates, and its nuisance predictions and curve if it has them."""
    analysis = study.analyses[name]
    estimator = analysis.estimator
    component = study.component_of(name)
    treatment = "one prompt" if component.is_main else f"the component {as_code(component.name)}"
    across = f", across {', '.join(map(as_code, analysis.across))}" if analysis.across else ""
    components = dict.fromkeys([component.name, *analysis.across])
    inputs = [keys.points_of(study.components[each]) for each in components]
    if study.is_distal(name):
        inputs.append(keys.outcomes)
    if estimator.has_nuisance:
        first_stage = estimator.first_stage_summary(analysis.options)
        yield Part(
            key=keys.analysis(name, "nuisance"),
            compute=partial(metadata.nuisance, name),
            description=f"Predictions of {as_code(analysis.outcome)}, {as_code(first_stage)}.",
            deps=inputs,
            kinds={"numpy"},
            plan=analysis,
        )
        inputs = [*inputs, keys.analysis(name, "nuisance")]
    yield Part(
        key=keys.analysis(name, "estimates"),
        compute=partial(metadata.estimates, name),
        description=f"The {estimator.title} of {treatment} on {as_code(analysis.outcome)}, with moderators "
        f"{as_code(analysis.moderators)}{across}.",
        deps=inputs,
        kinds={"numpy"},
        plan=analysis,
        checks=_check_names(study, "analysis"),
    )
    if analysis.curve:
        yield Part(
            key=keys.analysis(name, "curve"),
            compute=partial(metadata.curve, name),
            description=f"The effect along {as_code(analysis.curve)}, with its pointwise interval and simultaneous "
            "band.",
            deps=[keys.analysis(name, "estimates")],
            kinds={"matplotlib"},
            plan=analysis,
        )
