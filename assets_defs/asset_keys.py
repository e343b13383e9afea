"""The names of a study's assets and other definitions. All start with the study's name, so that studies can coexist."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dagster as dg

from dcee_pipeline.store.cache_keys import content_hash
from dcee_pipeline.study.components import Component
from dcee_pipeline.study.value_types import slug

STORE_TAG = "dcee/store"


def store_tag(store: Path) -> dict[str, str]:
    """Return the run tag that tells this study from one with the same name in another code location."""
    return {STORE_TAG: content_hash(str(store.resolve()))[:16]}


def key_text(key: dg.AssetKey) -> str:
    """Return a key as users write it, such as "pilot/version"."""
    return "/".join(key.path)


def key_from_text(text: str) -> dg.AssetKey:
    """Return the key that is written as "pilot/version"."""
    return dg.AssetKey(text.split("/"))


def key_of(asset: Any) -> dg.AssetKey:
    """Return the key of an asset that is given as "a/b", as a key, or by its definition."""
    return key_from_text(asset) if isinstance(asset, str) else dg.AssetDep(asset).asset_key


def op_name(key: dg.AssetKey) -> str:
    """Return the name of the step that materializes an asset, as Dagster's `@asset` would name it."""
    return "__".join(key.path).replace("-", "_").replace(".", "_")


def as_code(text: object) -> str:
    """Return users' text as a Markdown code span. As ordinary Markdown it could make the UI fetch an image."""
    words = str(text).replace("`", "'").split()
    return f"`{' '.join(words)}`"


@dataclass(frozen=True)
class Keys:
    """Makes the keys of one study's assets, and the names of its job, resource, sensor and schedule."""

    study_name: str
    prefix: tuple[str, ...] = ()
    renamed: Mapping[str, str] = field(default_factory=dict)  # from a default key to the user's replacement

    def named(self, what: str) -> str:
        """Return the name of a definition that is not an asset, such as `pilot_update` for "update"."""
        owner = [slug(part) for part in (*self.prefix, self.study_name)]
        name = "_".join([*owner, what])
        return name if name[0].isalpha() else f"study_{name}"  # a resource's key must be a public identifier

    def asset(self, *path: str) -> dg.AssetKey:
        """Return the key of the asset at this path below the study, or the user's replacement for it."""
        key = "/".join(slug(part) for part in (*self.prefix, self.study_name, *path))
        return key_from_text(self.renamed.get(key, key))

    def source(self, name: str) -> dg.AssetKey:
        """Return the key of a source, such as `pilot/sources/sensors/steps` for "sensors.steps"."""
        return self.asset("sources", *name.split(".", 1))

    def analysis(self, name: str, part: str) -> dg.AssetKey:
        """Return the key of an analysis's "nuisance", "estimates" or "curve"."""
        # Dagster's graph shows only the last step of a key, so that step holds the analysis's name too.
        return self.asset("analyses", f"{slug(name)}_{part}")

    def points_of(self, component: Component) -> dg.AssetKey:
        """Return the key of a component's decision points, which ends in the name of their table."""
        return self.asset(component.table)

    @property
    def decision_points(self) -> dg.AssetKey:
        """The key of the main component's decision points."""
        return self.asset("decision_points")

    @property
    def outcomes(self) -> dg.AssetKey:
        """The key of the table of distal outcomes."""
        return self.asset("outcomes")

    @property
    def version(self) -> dg.AssetKey:
        """The key of the published version."""
        return self.asset("version")

    @property
    def resource(self) -> str:
        """The key of the resource through which the assets share a run."""
        return self.named("run")

    @property
    def job(self) -> str:
        """The name of the job that materializes every asset."""
        return self.named("update")
