"""What a code location fixes when it loads, and the check that it still fits the study file."""

from collections.abc import Sequence

import dagster as dg
from pydantic import BaseModel

from assets_defs.asset_keys import as_code, key_from_text, key_text
from assets_defs.study_parts import Placement, study_parts
from dcee_pipeline.study.plan import Study

DEFINITIONS_CURRENT = "definitions_current"
DESCRIPTION = "The code location has the study file's assets, checks and schedule, so it shows every failed check."


class AssetOutline(BaseModel):
    """What Dagster plans an asset's step from."""

    deps: list[str]
    checks: list[str]


class Outline(BaseModel):
    """The parts of a plan that change in Dagster only on a reload. That of a study file with a fault is empty."""

    name: str | None = None
    schedule: str | None = None
    assets: dict[str, AssetOutline] = {}  # all but the version, by their keys

    @classmethod
    def of(cls, study: Study | None, placement: Placement) -> "Outline":
        """Return the outline of a plan."""
        if study is None:
            return cls()
        assets = {
            key_text(key): AssetOutline(deps=sorted(map(key_text, part.deps)), checks=list(part.checks))
            for key, part in study_parts(study, placement).items()
        }
        return cls(name=study.name, schedule=study.schedule, assets=assets)

    @property
    def asset_keys(self) -> list[dg.AssetKey]:
        """The keys of the assets."""
        return [key_from_text(key) for key in self.assets]

    @property
    def check_keys(self) -> set[dg.AssetCheckKey]:
        """The keys of the data checks."""
        return {
            dg.AssetCheckKey(key_from_text(key), name) for key, asset in self.assets.items() for name in asset.checks
        }

    def unchanged_in(self, current: "Outline") -> list[dg.AssetKey]:
        """Return the assets that are the same in both outlines."""
        return [key_from_text(key) for key, asset in self.assets.items() if current.assets.get(key) == asset]

    def changes_in(self, current: "Outline") -> list[str]:
        """Return a sentence on each way in which the current outline differs from this one."""
        if self.name is None:
            return ["The study file had a fault when it was loaded."]
        kept = [key for key in self.assets if key in current.assets]
        keys_by_change = {
            "New assets": [key for key in current.assets if key not in kept],
            "Assets that are gone": [key for key in self.assets if key not in kept],
            "Assets with other checks or inputs": [key for key in kept if self.assets[key] != current.assets[key]],
        }
        changes = [f"{change}: {', '.join(map(as_code, keys))}." for change, keys in keys_by_change.items() if keys]
        if self.name != current.name:
            changes.append("The study's name has changed.")
        if self.schedule != current.schedule:
            changes.append("The schedule has changed.")
        return changes


def definitions_current(
    version: dg.AssetKey, loaded: Outline, current: Outline, results: Sequence[dg.AssetCheckResult]
) -> dg.AssetCheckResult:
    """Return the check that asks for a reload, and that fails for each of the `results` that the UI cannot show."""
    listed = loaded.check_keys
    sentences = []
    if changes := loaded.changes_in(current):
        sentences.append(" ".join(["Reload the code location, which does not fit the study file.", *changes]))
    severity = dg.AssetCheckSeverity.WARN
    for result in results:
        assert result.asset_key and result.check_name
        if result.passed or dg.AssetCheckKey(result.asset_key, result.check_name) in listed:
            continue
        which = f"{as_code(result.check_name)} of {as_code(key_text(result.asset_key))}"
        sentences.append(f"The check {which} failed, and Dagster does not list it. {result.description}")
        if result.severity == dg.AssetCheckSeverity.ERROR:
            severity = result.severity
    return dg.AssetCheckResult(
        asset_key=version,
        check_name=DEFINITIONS_CURRENT,
        passed=not sentences,
        severity=severity,
        description="\n\n".join(sentences) or DESCRIPTION,
    )
