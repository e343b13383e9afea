"""The formal looks that a store's ledger records, and the alpha that they spent."""

import math
import re
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Self

import polars as pl

from dcee_pipeline.errors import StoreError
from dcee_pipeline.estimation.inference.group_sequential import LookSeries, correlation_of_looks
from dcee_pipeline.store.ledger import Ledger, Lock, WrittenPlan
from dcee_pipeline.store.table_schemas import conformed
from dcee_pipeline.study.plan_comparison import compare_plans, plan_changes

LookRow = dict[str, Any]  # a row of the table `looks`
EffectName = tuple[str, str | None]  # an analysis, and its arm or path if it has several


@dataclass(frozen=True)
class EarlierLooks:
    """The looks of the locks before a run. A look that was taken again stands in the place of the superseded one."""

    rows: tuple[LookRow, ...]  # in order of time, with the names that the analyses had at each look
    locks: dict[str, Lock]  # by name; that of a look is absent if an earlier release lost its folder

    @classmethod
    def of(cls, ledger: Ledger) -> Self:
        looks = cls((), {lock.name: lock for lock in ledger.locks})
        for look in ledger.looks:
            looks = looks.including(look.table.to_dicts())
        return looks

    def including(self, taken: list[LookRow], plan: WrittenPlan | None = None, supersedes: str | None = None) -> Self:
        """Return the looks with the rows that one more lock took. A lock of the ledger knows its other arguments."""
        if not taken:
            return self
        if lock := self.locks.get(taken[0]["label"]):
            plan = lock.plan
            supersedes = lock.supersedes
        if taken[0]["alpha"] is None:
            taken = self._with_alpha(taken, plan)
        replaced = []
        if supersedes:
            originals = self.taken_by(supersedes).by_effect(plan)
            replaced = [old for row in taken for old in originals.get(effect_name(row), [])]
        kept = [row for row in self.rows if not any(row is old for old in replaced)]
        in_order = sorted([*kept, *taken], key=lambda row: (row["as_of"], row["look"]))
        return replace(self, rows=tuple(in_order))

    @property
    def table(self) -> pl.DataFrame:
        return looks_table(list(self.rows))

    @property
    def alpha_spent(self) -> float:
        """The most that the chance can be of a false crossing at any of the looks, whatever effect each was of."""
        return math.fsum(row["alpha"] for row in self.rows)

    @property
    def last(self) -> LookRow | None:
        """A row of the latest look."""
        return self.rows[-1] if self.rows else None

    @property
    def final(self) -> LookRow | None:
        """A row of the final look, if it has been taken."""
        return next((row for row in reversed(self.rows) if row["final"]), None)

    def before(self, look: int) -> Self:
        """Return the looks before the one of this number."""
        return replace(self, rows=tuple(row for row in self.rows if row["look"] < look))

    def taken_by(self, lock: str) -> Self:
        """Return the look that this lock took, or that one which it superseded took."""
        names = self._lineage(lock)
        return replace(self, rows=tuple(row for row in self.rows if row["label"] in names))

    def by_effect(self, plan: WrittenPlan | None) -> dict[EffectName, list[LookRow]]:
        """Return the rows of each effect that this plan has unchanged, by the names that it has in this plan."""
        labels = {row["label"] for row in self.rows}
        names = {label: self._names_in(plan, label) for label in labels}
        components = {label: self._components_in(plan, label) for label in labels}
        rows_by_effect: dict[EffectName, list[LookRow]] = {}
        for row in self.rows:
            if name := names[row["label"]].get(row["analysis"]):
                effect = _with_components_renamed(row["effect"], components[row["label"]])
                rows_by_effect.setdefault((name, effect), []).append(row)
        return rows_by_effect

    def primary_at(self, label: str, plan: WrittenPlan) -> set[str]:
        """Return this plan's names for the analyses that were primary at that look, and have not changed since."""
        first = self._lineage(label)[-1]  # a lock that takes the look again adds no analysis to it
        names = self._names_in(plan, first)
        comparison = compare_plans(self.locks[first].plan, plan) if first in self.locks else None
        if comparison is None:
            return set(names.values())
        return {present for earlier, present in names.items() if earlier in comparison.earlier.primary_analyses}

    def plan_changes(self, plan: WrittenPlan) -> list[str]:
        """Return the keys that differ from the last look's."""
        lock = self.locks.get(self.last["label"]) if self.last else None
        return list(dict.fromkeys(change.key for change in plan_changes(lock.plan, plan))) if lock else []

    def require_in_order(self, lock: str, as_of: datetime) -> None:
        if self.last and as_of < self.last["as_of"]:
            raise StoreError(
                f"The lock '{lock}' is dated {as_of:%Y-%m-%d %H:%M} UTC, before the look '{self.last['label']}' "
                f"({self.last['as_of']:%Y-%m-%d %H:%M} UTC). Looks must come in order of time: choose a later time."
            )

    def _lineage(self, lock: str) -> list[str]:
        """Return the lock's name, then that of the one that it superseded, and so on."""
        names = [lock]
        while names[-1] in self.locks and (superseded := self.locks[names[-1]].supersedes):
            names.append(superseded)
        return names

    def _names_in(self, plan: WrittenPlan | None, label: str) -> dict[str, str]:
        """Return the name in `plan` of each unchanged analysis of that look. If a plan is unknown, names must serve."""
        if plan is None or label not in self.locks:
            return {row["analysis"]: row["analysis"] for row in self.rows if row["label"] == label}
        comparison = compare_plans(self.locks[label].plan, plan)
        if comparison is None:
            return {}
        # Where the plan has two copies of an analysis, its looks go on in the primary one, or that of the same name.
        same = comparison.same_analyses
        in_order = sorted(same, key=lambda name: (name in comparison.later.primary_analyses, same[name] == name))
        return {same[name]: name for name in in_order}

    def _components_in(self, plan: WrittenPlan | None, label: str) -> dict[str, str]:
        """Return the name in `plan` of each further component of that look."""
        comparison = compare_plans(self.locks[label].plan, plan) if plan and label in self.locks else None
        return comparison.later_components if comparison else {}

    def _with_alpha(self, taken: list[LookRow], plan: WrittenPlan | None) -> list[LookRow]:
        """Work out what the rows of an earlier release spent. It recorded only boundaries and numbers finished."""
        rows_by_effect = self.by_effect(plan)
        completed = []
        for row in taken:
            earlier = rows_by_effect.get(effect_name(row), [])
            correlation = correlation_of_looks(earlier[-1]["participants"], row["participants"]) if earlier else None
            series = series_of(earlier)
            alpha = series.followed_by(correlation, row["boundary"]).alpha - series.alpha
            completed.append(row | {"correlation": correlation, "alpha": max(alpha, 0)})
        return completed


def _with_components_renamed(effect: str | None, names: dict[str, str]) -> str | None:
    """Return an effect such as `first[1]:second[0]` with the components' later names."""
    if effect is None:
        return None
    component_name = r"(?<![^:])\w+(?=\[)"  # a word before a bracket, at the start or after a colon
    return re.sub(component_name, lambda found: names.get(found[0], found[0]), effect)


def effect_name(row: LookRow) -> EffectName:
    return row["analysis"], row["effect"]


def series_of(rows: list[LookRow]) -> LookSeries:
    """Return the boundaries of these looks at one effect, as they were used."""
    series = LookSeries()
    for row in rows:
        series = series.followed_by(row["correlation"], row["boundary"])
    return series


def looks_table(rows: list[LookRow]) -> pl.DataFrame:
    return conformed("looks", pl.DataFrame(rows, infer_schema_length=None))
