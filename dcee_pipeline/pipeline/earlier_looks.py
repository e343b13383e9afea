"""The formal looks that a store's locks have taken. They are read, and never computed again."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Self

import polars as pl

from dcee_pipeline.errors import StoreError
from dcee_pipeline.estimation.inference.group_sequential import Boundary
from dcee_pipeline.store.ledger import Ledger, recorded_plan
from dcee_pipeline.store.table_schemas import conformed

# These keys change no result, or are meant to be set during the trial.
_NOT_OF_THE_PLAN = ("name", "format", "labels", "not_enrolled", "closed", "blinded", "schedule", "copy_to")


@dataclass(frozen=True)
class EarlierLooks:
    """The looks of the locks before a run, and the plan at the last of them."""

    table: pl.DataFrame  # rows of `looks`, in order
    last_plan: dict[str, Any] | None  # as it was written at the last of them

    @classmethod
    def of(cls, ledger: Ledger) -> Self:
        looks = ledger.looks
        plans = {lock.name: lock.plan for lock in ledger.locks}
        table = conformed("looks", *(look.table for look in looks))
        return cls(table, plans.get(looks[-1].lock) if looks else None)

    @property
    def count(self) -> int:
        return self.table["look"][-1] if self.table.height else 0

    @property
    def last_label(self) -> str | None:
        return self.table["label"][-1] if self.table.height else None

    def require_in_order(self, lock: str, as_of: datetime) -> None:
        if self.table.height and as_of < (last := self.table["as_of"][-1]):
            raise StoreError(
                f"The lock '{lock}' is dated {as_of:%Y-%m-%d %H:%M} UTC, before the look '{self.last_label}' "
                f"({last:%Y-%m-%d %H:%M} UTC). Looks must come in order of time: choose a later time."
            )

    def final_label(self, as_of: datetime) -> str | None:
        """The label of the final look, if it had been taken by then."""
        labels = self.table.filter("final", pl.col("as_of") <= as_of)["label"]
        return labels[0] if len(labels) else None

    def boundaries(self, analysis: str, effect: str | None) -> list[Boundary]:
        rows = self.table.filter(pl.col("effect").eq_missing(effect), analysis=analysis)
        return [Boundary(*row) for row in rows.select("participants", "boundary").rows()]

    def plan_changes(self, plan: dict[str, Any]) -> list[str]:
        """The keys that differ from the last look's."""
        if self.last_plan is None:
            return []
        changed = _differing(self.last_plan, recorded_plan(plan))
        return [key for key in dict.fromkeys(changed) if key.partition(".")[0] not in _NOT_OF_THE_PLAN]


def _differing(before: dict[str, Any], after: dict[str, Any]) -> Iterator[str]:
    for key in before | after:
        old = before.get(key)
        new = after.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            yield from (f"{key}.{inner}" for inner in _differing(old, new))
        elif old != new and not (old in (None, {}) and new in (None, {})):
            yield key
