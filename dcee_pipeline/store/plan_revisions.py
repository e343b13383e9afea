"""How a plan stands to the trial's locks: what the first of them fixed, and what has been changed since."""

from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import polars as pl

from dcee_pipeline.store.ledger import Ledger, Lock, Look, WrittenPlan
from dcee_pipeline.store.ledger_files import ledger_of, ledger_seen_by
from dcee_pipeline.store.store import Store
from dcee_pipeline.store.table_schemas import SCHEMAS
from dcee_pipeline.store.version import Version
from dcee_pipeline.study.plan_comparison import PlanComparison, compare_plans, plan_changes


@dataclass(frozen=True, kw_only=True)
class Registration:
    """What the locks say of one analysis. The defaults are those of a trial with no lock."""

    prespecified: bool | None = None  # whether the first lock's plan defined it, under any name
    is_new_primary: bool = False  # it is primary, and was not in the first lock's plan as a primary analysis
    missed_a_look: bool = False  # a formal look was taken while it was not primary
    revised_results: frozenset[str] = frozenset()  # keys, such as `contrasts`, that a pre-specified one gained later
    new_subgroups: frozenset[str] = frozenset()  # the columns of `subgroups` that it gained later


@dataclass(frozen=True)
class Revisions:
    """A plan, with the ledger up to and including any lock that holds it."""

    ledger: Ledger
    plan: WrittenPlan

    @classmethod
    def of(cls, ledger: Ledger, written: dict[str, Any]) -> Self:
        """Return the revisions that led to a plan, which is given as the study file has it."""
        return cls(ledger, ledger.recorded(written))

    @classmethod
    def of_version(cls, version: Version) -> Self:
        """Return those of a version. One from a release that kept no ledger does not know which lock came first."""
        ledger = ledger_of(version) if "deviations" in version.table_names else Ledger()
        return cls.of(ledger, version.manifest["plan"])

    @property
    def first_lock(self) -> Lock | None:
        """The lock that fixed what is pre-specified. It still does once it has been superseded."""
        return self.ledger.locks[0] if self.ledger.locks else None

    @cached_property
    def since_first_lock(self) -> PlanComparison | None:
        """None before a lock, and where this release does not accept the first lock's plan."""
        return compare_plans(self.first_lock.plan, self.plan) if self.first_lock else None

    def since(self, lock: str) -> PlanComparison | None:
        """Return the comparison with the plan of the lock of this name, if that plan is known."""
        plans = {known.name: known.plan for known in self.ledger.locks}
        return compare_plans(plans[lock], self.plan) if lock in plans else None

    def registration(self, name: str) -> Registration:
        """Return what the locks say of one of the plan's analyses."""
        first = self.since_first_lock
        if first is None:
            return Registration()
        is_prespecified = name in first.same_analyses
        # A look that was superseded counts too: its result had been seen.
        at_looks = filter(None, (self.since(look.lock) for look in self.ledger.of_kind(Look)))
        return Registration(
            prespecified=is_prespecified,
            is_new_primary=first.later.analyses[name].primary and not first.was_primary(name),
            missed_a_look=not all(look.was_primary(name) for look in at_looks),
            revised_results=first.revised_results(name) if is_prespecified else frozenset(),
            new_subgroups=first.new_subgroups(name) if is_prespecified else frozenset(),
        )

    @cached_property
    def displaced_primaries(self) -> dict[str, str | None]:
        """The first lock's primary analyses that are primary no more, each with its present name if it has one."""
        first = self.since_first_lock
        if first is None:
            return {}
        displaced = {}
        for locked in first.earlier.primary_analyses:
            present = first.later_names(locked)
            if not any(first.later.analyses[name].primary for name in present):
                displaced[locked] = present[0] if present else None
        return displaced

    @cached_property
    def deviations(self) -> pl.DataFrame:
        """The table `deviations`: each change from one lock to the next, and then those since the last lock."""
        locks = self.ledger.locks
        steps = [(earlier, later.plan, later.reason) for earlier, later in pairwise(locks)]
        if locks:
            steps.append((locks[-1], self.plan, None))
        rows = [
            {"after_lock": lock.name, **asdict(change), "reason": reason}
            for lock, plan, reason in steps
            for change in plan_changes(lock.plan, plan)
        ]
        return pl.DataFrame(rows, SCHEMAS["deviations"])


def deviations_of(version: Version, store: Store) -> pl.DataFrame:
    """Return a version's `deviations`. For one from a release that had none, they are found from the store's locks."""
    if "deviations" in version.table_names:
        return version.table("deviations")
    return Revisions.of(ledger_seen_by(version, store), version.manifest["plan"]).deviations
