"""Reads what the history needs from each of a store's versions: its size, its plan and its average effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from dcee_pipeline.errors import StoreError, listing
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.scales import DIFFERENCE, Scale, scale_named
from dcee_pipeline.report.result import Estimate
from dcee_pipeline.store.version import Version
from dcee_pipeline.study.components import MAIN

EffectKey = tuple[str, str | None]  # an analysis, and its arm or path if it has several

# The keys of an analysis that decide what it estimates, each with its default.
_ESTIMAND_KEYS = {"kind": "distal", "scale": DIFFERENCE.name, "lag": 0, "steps": 1}
# The keys of an outcome that decide its unit.
_MEASURE_KEYS = ("sensor", "column", "participant_column", "daily", "aggregate", "window", "day", "expr", "transform")


@dataclass(frozen=True)
class PastEffect:
    """An average effect as one version estimated it from all its data."""

    ordinary: Estimate
    anytime: Estimate | None
    participants: int


@dataclass(frozen=True, kw_only=True)
class PastVersion:
    """One version, and how its plan differs from that of the version before it."""

    number: int
    lock: str | None
    created: datetime
    as_of: datetime
    participants: int
    finished: int
    blinded: bool
    plan: dict[str, Any]  # as it was written
    fits: dict[str, FitRecord]  # an earlier release recorded none
    effects: dict[EffectKey, PastEffect]
    blinding_changed: bool
    changed_sections: list[str]

    @property
    def unblinds(self) -> bool:
        """Whether it is open, and the version before it was blinded."""
        return self.blinding_changed and not self.blinded

    @property
    def plan_change(self) -> str:
        """The words for what changed in the plan, which are empty if nothing did."""
        changes = []
        if self.blinding_changed:
            changes.append("Blinded" if self.blinded else "Unblinded")
        if self.changed_sections:
            changes.append(f"Changed: {listing(self.changed_sections)}")
        return "; ".join(changes)

    def component(self, name: str) -> str:
        """Return the component whose effect the analysis estimated."""
        return str(_entry(self.plan, "analyses", name).get("component", MAIN)).strip()

    def measure(self, name: str) -> tuple[Any, ...]:
        """Return what the analysis's effect is an effect on. Estimates with different measures cannot be compared."""
        analysis = _entry(self.plan, "analyses", name)
        outcome = str(analysis.get("outcome")).strip()
        definition = _entry(self.plan, "outcomes", outcome) or _entry(self.plan, "proximal_outcomes", outcome)
        estimand = [analysis.get(key, default) for key, default in _ESTIMAND_KEYS.items()]
        unit = [definition.get(key) for key in _MEASURE_KEYS]
        return (self.component(name), *estimand, outcome, *unit)


def read_versions(stored: Sequence[Version], with_effects: bool) -> list[PastVersion]:
    """Read the versions that are not damaged. Without `with_effects`, no table of effects is even opened."""
    versions: list[PastVersion] = []
    for version in stored:
        previous = versions[-1] if versions else None
        try:
            versions.append(_read_version(version, previous, with_effects))
        except (StoreError, KeyError, ValueError):
            continue
    return versions


def _read_version(version: Version, previous: PastVersion | None, with_effects: bool) -> PastVersion:
    manifest = version.manifest
    is_blinded = manifest["blinded"]
    return PastVersion(
        number=version.number,
        lock=version.lock,
        created=datetime.fromisoformat(manifest["created"]),
        as_of=version.as_of,
        participants=manifest["participants"],
        finished=manifest["finished"],
        blinded=is_blinded,
        plan=manifest["plan"],
        fits={name: FitRecord.from_json(fit) for name, fit in manifest.get("fits", {}).items()},
        effects=_read_effects(version) if with_effects and not is_blinded else {},
        blinding_changed=previous is not None and previous.blinded != is_blinded,
        changed_sections=_changed_sections(previous.plan, manifest["plan"]) if previous else [],
    )


def _read_effects(version: Version) -> dict[EffectKey, PastEffect]:
    effects = {}
    for row in version.table("averages").iter_rows(named=True):
        scale = _planned_scale(version.manifest["plan"], row["analysis"])
        anytime = None if row["anytime_low"] is None else Estimate.of_row(row, scale, "anytime")
        effects[row["analysis"], row.get("effect")] = PastEffect(
            ordinary=Estimate.of_row(row, scale), anytime=anytime, participants=row["participants"]
        )
    return effects


def _planned_scale(plan: dict[str, Any], analysis: str) -> Scale:
    """Return the scale that the plan asks for. That is enough to show a number, and spares reading another table."""
    return scale_named(_entry(plan, "analyses", analysis).get("scale", DIFFERENCE.name))


def _entry(plan: dict[str, Any], section: str, name: str) -> dict[str, Any]:
    """Return a section's entry of this name, or an empty one. As written, a name may have spaces around it."""
    for written_name, entry in (plan.get(section) or {}).items():
        if written_name.strip() == name:
            return dict(entry)
    return {}


def _changed_sections(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    return [key for key in before | after if key != "blinded" and before.get(key) != after.get(key)]
