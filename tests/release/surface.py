"""The public surface, as one fact a line. A release's facts must stay true; new ones may join them.

To record a release: python -m tests.release.surface > tests/data/release-COMMIT/surface.txt
"""

import dataclasses
import inspect
import pkgutil
import tempfile
from pathlib import Path

import click
import dagster as dg
import numpy as np
import polars as pl
import yaml
from sklearn.linear_model import Ridge

import assets_defs
import dcee_pipeline
from dcee_cli.export_command import TABLES
from dcee_cli.main import main
from tests.release.monitored_trial import FIRST_LOOK, MONITORED
from tests.support import FINAL, ROOT, WALK, Trial, dcee

RELEASE = ROOT / "tests" / "data" / "release-fa74c71"
EVERY_KIND = ROOT / "tests" / "data" / "release-33edcd3" / "study"
IN_THE_MANUAL = ["dcee_pipeline.simulation.paper_model.paper_trial"]
COLUMNS = {name: name for name in ("participant", "treatment", "probability", "eligible", "decision")}


def call_facts(name, function):
    parameters = [one for one in inspect.signature(function).parameters.values() if one.name != "self"]
    for position, one in enumerate(parameters):
        yield f"{name} takes {one.name}"
        if one.kind == one.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {one.name} at position {position}"
        if one.default is not one.empty:
            yield f"{name} has the default {one.name}={one.default!r}"


def member_facts(name, value):
    members = {*dir(value), *(field.name for field in dataclasses.fields(value))}
    for member in members:
        if not member.startswith("_") or member == "_repr_html_":
            yield f"{name} has {member}"
            if inspect.isfunction(method := getattr(type(value), member, None)):
                yield from call_facts(f"{name}.{member}", method)


def table_facts(name, table):
    yield from (f"{name} has the column {column}: {dtype}" for column, dtype in table.schema.items())


def import_facts():
    exported = [f"{package.__name__}.{name}" for package in (dcee_pipeline, assets_defs) for name in package.__all__]
    for path in (*exported, *IN_THE_MANUAL):
        value = pkgutil.resolve_name(path)
        yield f"{path} can be imported"
        if inspect.isfunction(value):
            yield from call_facts(path, value)
        elif issubclass(value, Exception):
            yield from (f"{path} is a {base.__name__}" for base in value.__mro__[1:])
    for name, field in assets_defs.DceeStudy.model_fields.items():
        yield f"DceeStudy has {name}"
        if not field.is_required():
            yield f"DceeStudy has the default {name}={field.default!r}"


def fit_facts():
    data = pkgutil.resolve_name(IN_THE_MANUAL[0])(30, np.random.default_rng(1))
    model = COLUMNS | {"outcome": "Y", "controls": "X"}
    fit = dcee_pipeline.dcee(data, **model, moderators="Z")
    gaps = data.with_columns(Y=pl.when(pl.col("participant") % 5 > 0).then("Y"))
    found = dcee_pipeline.discover(data, **model, candidates="X + Z")
    positive = data.with_columns(pl.col("Y").abs())
    yield from member_facts("Fit", fit)
    yield from member_facts("discover()", found)
    yield from member_facts(
        "power()", dcee_pipeline.power(effect=1, power=0.8, pilot_std_error=1, pilot_participants=9)
    )
    models = {
        "gam": (fit, ["coefficients", "edf"]),
        "Ridge": (dcee_pipeline.dcee(data, **model, learner=Ridge()), ["regressor"]),
    }
    for learner, (fitted, members) in models.items():
        yield from (f"a {learner} model has {one}" for one in members if hasattr(fitted.nuisance.models[1, 1, 0], one))
    tables = {
        "paper_trial()": data,
        "Fit.estimates": fit.estimates,
        "Fit.influence": fit.influence,
        "Fit.average()": fit.average(),
        "Fit.contrast()": fit.contrast({"Z": 1}),
        "Fit.test()": fit.test(),
        "Fit.curve()": fit.curve("Z"),
        "Fit.nuisance.summary": fit.nuisance.summary,
        "Fit.nuisance.predictions": fit.nuisance.predictions,
        "compare_dropout()": dcee_pipeline.compare_dropout(gaps, **COLUMNS, outcome="Y"),
        "shift_sensitivity()": dcee_pipeline.shift_sensitivity(gaps, **model),
        "placebo_check()": dcee_pipeline.placebo_check(data, **model, draws=2),
        "policy_gain()": dcee_pipeline.policy_gain(data, **model, change=0.01),
        "Fit.estimates of a ratio": dcee_pipeline.dcee(positive, **model, scale="ratio").estimates,
        "discover().ranking": found.ranking,
        "discover().groups": found.groups,
    }
    for name, table in tables.items():
        yield from table_facts(name, table)


def other_fit_facts():
    """The results of the proximal, mediated and person-specific effects, and of a sequential fit."""
    data = pkgutil.resolve_name(IN_THE_MANUAL[0])(120, np.random.default_rng(1))
    data = data.with_columns(near=pl.col("X").shift(-1, fill_value=0).abs())
    gaps = data.with_columns(Y=pl.when(pl.col("participant") % 5 > 0).then("Y"))
    distal = COLUMNS | {"outcome": "Y", "controls": "X", "learner": "lm"}
    proximal = COLUMNS | {"outcome": "near", "controls": "X"}
    difference = dcee_pipeline.wcls(data, **proximal)
    ratio = dcee_pipeline.emee(data, **proximal, moderators="Z")
    mediated = dcee_pipeline.mcee(data, **distal, mediator="near")
    persons = dcee_pipeline.person_effects(data, **proximal)
    yield from member_facts("person_effects()", persons)
    tables = {
        "wcls().estimates": difference.estimates,
        "wcls().control_estimates": difference.control_estimates,
        "emee().estimates": ratio.estimates,
        "emee().control_estimates": ratio.control_estimates,
        "emee().average()": ratio.average(),
        "emee().curve()": ratio.curve("Z"),
        "mcee().estimates": mediated.estimates,
        "mcee().comparisons()": mediated.comparisons(),
        "effect_size().estimates": dcee_pipeline.effect_size(data, **proximal).estimates,
        "person_effects().sd": persons.sd,
        "person_effects().effects": persons.effects,
        "Fit.leaving": dcee_pipeline.dcee(gaps, **distal, missing_outcome="sequential").leaving,
    }
    for name, table in tables.items():
        yield from table_facts(name, table)


def command_facts():
    for name, command in {"": main, **main.commands}.items():
        subject = f"dcee {name}".strip()
        yield f"{subject} is a command"
        arguments = [one for one in command.params if isinstance(one, click.Argument)]
        for one in command.params:
            info = one.to_info_dict()
            for flag in [f"argument {arguments.index(one) + 1}"] if one in arguments else one.opts + one.secondary_opts:
                yield f"{subject} takes {flag}" + " as a switch" * info.get("is_flag", False)
                if not one.required:
                    yield f"{subject} has the default {flag}={info['default']!r}"
                if one.multiple:
                    yield f"{subject} takes {flag} repeatedly"
                yield from (f"{subject} takes {flag} {choice}" for choice in info["type"].get("choices", ()))


def key_facts():
    """By each key's place in the file, so that the names of the models behind it are free to change."""
    schema = yaml.safe_load(dcee("schema").stdout)

    def walk(node, place):
        if "$ref" in node:
            yield from walk(schema["$defs"][node["$ref"].rpartition("/")[2]], place)
        for form in (*node.get("anyOf", ()), *node.get("oneOf", ())):
            yield from walk(form, place)
        if "type" in node:
            yield f"study file: {place} may be {node['type']}"
        for value in node.get("enum", [node["const"]] if "const" in node else []):
            yield f"study file: {place} may be {value!r}"
        if isinstance(named := node.get("additionalProperties"), dict):
            yield from walk(named, f"{place}.NAME")
        keys = node.get("properties", {})
        kind = f"({keys['kind']['const']})" if "const" in keys.get("kind", {}) else ""
        for key, value in keys.items():
            here = f"{place}{kind}.{key}".lstrip(".")
            yield f"study file: {here} is a key"
            if key not in node.get("required", ()):
                yield f"study file: {here} has the default {value.get('default')!r}"
            yield from walk(value, here)

    yield from walk(schema, "")


def dagster_facts(folder):
    walk = yaml.safe_load((RELEASE / "walk.yaml").read_text())
    # Between them, these plans have every check that the release has.
    logged = {"eligible": "ok", "order": "n", "on_conflict": "last"}
    other = walk | {"name": "a walk", "exclude": {"7": "withdrew"}}
    other["sources"] = walk["sources"] | {"decisions": walk["sources"]["decisions"] | logged}
    released = RELEASE / "walk.yaml", RELEASE / "demo.yaml", EVERY_KIND / "study.yaml"
    released += (MONITORED / "study" / "study.yaml",)
    blinded = yaml.safe_load(released[-1].read_text()) | {"blinded": True}
    unscheduled = blinded | {"blinded": False, "follow_up": None}
    variants = {"other": other, "blinded": blinded, "unscheduled": unscheduled}
    for path in (*released, *(Trial(folder / name).saved(**plan) for name, plan in variants.items())):
        definitions = assets_defs.build_definitions(path, store=folder / "unused")
        graph = definitions.resolve_asset_graph()
        yield from (f"Dagster: asset {key.to_user_string()}" for key in graph.get_all_asset_keys())
        yield from (f"Dagster: check {dg.AssetCheckKey.to_user_string(key)}" for key in graph.asset_check_keys)
        yield from (f"Dagster: job {job.name}" for job in definitions.jobs)
        for one in (*definitions.sensors, *definitions.schedules):
            yield f"Dagster: {one.name} starts {one.default_status.name}"


def version_facts(folder):
    walk = Trial.copy_of(WALK, folder / "walk")
    walk.study.write_bytes((RELEASE / "walk.yaml").read_bytes())
    dcee("run", walk.study, "--as-of", FINAL)
    version = dcee_pipeline.open_version(walk.study)
    yield from member_facts("open_version()", version)
    yield from (f"the manifest has {key}" for key in version.manifest)
    yield from (f"a version has the file {name}" for name in version.manifest["files"])
    for name in TABLES:
        dcee("export", walk.study, name, "--output", folder / "table.parquet")
        yield from table_facts(f"the table {name}", pl.read_parquet(folder / "table.parquet"))


def lock_facts(folder):
    trial = Trial.copy_of(MONITORED / "study", folder / "monitored")
    dcee("lock", trial.study, "first", "--as-of", FIRST_LOOK)
    manifest = dcee_pipeline.open_version(trial.study, "first").manifest
    yield from (f"a lock's manifest has {key}" for key in manifest)
    yield from (f"a lock has the file {name}" for name in manifest["files"])


def surface(folder):
    parts = [import_facts(), fit_facts(), other_fit_facts(), command_facts(), key_facts()]
    parts += [dagster_facts(folder), version_facts(folder), lock_facts(folder)]
    return {fact for part in parts for fact in part}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print("\n".join(sorted(surface(Path(scratch)))))
