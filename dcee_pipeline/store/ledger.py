"""A trial's record: each lock, look, change of plan, unblinding and erasure, in the order in which they happened."""

import json
from collections.abc import Callable, Collection, Iterable
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from typing import Any, ClassVar, Self, TypeVar

import polars as pl

from dcee_pipeline.errors import DceeError, StoreError, suggestion
from dcee_pipeline.store.erased_ids import id_hash, plan_without, reason_without
from dcee_pipeline.store.table_schemas import conformed

WrittenPlan = dict[str, Any]  # a study file's values, as `recorded_plan` gives them


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@dataclass(frozen=True, kw_only=True)
class Event:
    """One entry of the ledger."""

    kind: ClassVar[str]  # its name in the file
    time: str = field(default_factory=_now)
    version: int | None = None  # the version that was published with it, if one was
    reason: str | None = None

    @property
    def identity(self) -> tuple[object, ...]:
        """What tells this event from every other, wherever it is recorded."""
        return (self.kind, self.version)


@dataclass(frozen=True, kw_only=True)
class Lock(Event):
    """A version that was locked, with the plan at the time."""

    kind = "lock"
    name: str
    as_of: str
    blinded: bool
    plan: WrittenPlan
    supersedes: str | None = None  # the lock that this one took again, on corrected data


@dataclass(frozen=True, kw_only=True)
class Look(Event):
    """A formal look, which a lock took."""

    kind = "look"
    lock: str
    rows: list[dict[str, Any]]  # of the table `looks`, with the time as text

    @property
    def identity(self) -> tuple[object, ...]:
        return (self.kind, self.lock)

    @classmethod
    def of(cls, lock: str, table: pl.DataFrame) -> Self:
        """Return the look that has these rows of `looks`."""
        return cls(lock=lock, rows=[row | {"as_of": row["as_of"].isoformat()} for row in table.to_dicts()])

    @property
    def table(self) -> pl.DataFrame:
        """Its rows of `looks`."""
        rows = [row | {"as_of": datetime.fromisoformat(row["as_of"])} for row in self.rows]
        return conformed("looks", pl.DataFrame(rows, infer_schema_length=None))


@dataclass(frozen=True, kw_only=True)
class PlanChange(Event):
    """The plan of a version that was published with another plan than the one before it."""

    kind = "plan"
    blinded: bool
    plan: WrittenPlan


@dataclass(frozen=True, kw_only=True)
class Unblinding(Event):
    """A store was opened with `--unblind`, or published an open version after a blinded one."""

    kind = "unblinding"


@dataclass(frozen=True, kw_only=True)
class Erasure(Event):
    """A participant was erased from the store."""

    kind = "erasure"
    participant_sha256: str

    @property
    def identity(self) -> tuple[object, ...]:
        return (self.kind, self.participant_sha256)


_KINDS: dict[str, type[Event]] = {kind.kind: kind for kind in (Lock, Look, PlanChange, Unblinding, Erasure)}
Kind = TypeVar("Kind", bound=Event)


def recorded_plan(written: dict[str, Any]) -> WrittenPlan:
    """Return a plan as the ledger keeps it. `exclude` becomes a list of hashes, so that no id needs erasing later."""
    if not written.get("exclude"):
        return {key: value for key, value in written.items() if key != "exclude"}
    return written | {"exclude": sorted(id_hash(str(participant)) for participant in written["exclude"])}


@dataclass(frozen=True)
class Ledger:
    """The events of a trial, the oldest first. Events are never removed, and only an erasure changes one."""

    events: tuple[Event, ...] = ()
    # Set where a lock of a release that kept no ledger is damaged, so that its looks are unknown.
    gap: str | None = None
    erased: frozenset[str] = frozenset()  # the hashes of the erased ids, which no plan or reason in it names

    @property
    def locks(self) -> list[Lock]:
        """Every lock, whether or not it was superseded."""
        return self.of_kind(Lock)

    @property
    def looks(self) -> list[Look]:
        """Every look, whether or not its lock was superseded."""
        if self.gap:
            raise StoreError(self.gap)
        return self.of_kind(Look)

    @property
    def superseded(self) -> dict[str, Lock]:
        """The lock that took each superseded one again, by the name of the superseded one."""
        return {lock.supersedes: lock for lock in self.locks if lock.supersedes}

    @property
    def was_blinded(self) -> bool:
        """Whether the store has ever published a blinded version."""
        return any(change.blinded for change in self.of_kind(PlanChange))

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        return [event for event in self.events if isinstance(event, kind)]

    def lock_to_supersede(self, name: str) -> Lock:
        """Return the lock of this name, or raise if there is none or it has been superseded."""
        locks = {lock.name: lock for lock in self.locks}
        if name not in locks:
            raise DceeError(f"There is no lock '{name}' to supersede. {suggestion(name, locks)}")
        if name in self.superseded:
            successor = self.superseded[name].name
            raise DceeError(f"The lock '{successor}' has already superseded '{name}'. Supersede '{successor}' instead.")
        return locks[name]

    def recorded(self, written: dict[str, Any]) -> WrittenPlan:
        """Return a plan as this ledger would keep it, so that it can be compared with those that it has."""
        return dict(plan_without(self.erased, recorded_plan(written)))

    def without(self, erased: frozenset[str]) -> Self:
        """Return the ledger with a stand-in wherever a plan or a reason names an id that has one of these hashes."""
        events = tuple(event_without(erased, event) for event in self.events)
        return replace(self, events=events, erased=self.erased | erased)

    def plan_events(self, written: dict[str, Any], blinded: bool) -> list[Event]:
        """Return the events that publishing this plan adds. Before the first lock, only a change of blinding counts."""
        change = PlanChange(blinded=blinded, plan=self.recorded(written))
        known = [event for event in self.events if isinstance(event, Lock | PlanChange)]
        was_blinded = bool(known) and known[-1].blinded
        if was_blinded and not blinded:
            return [change, Unblinding(reason="`blinded` was taken out of the plan.")]
        if blinded != was_blinded or (self.locks and known[-1].plan != change.plan):
            return [change]
        return []

    def including(self, events: Iterable[Event]) -> Self:
        """Return the ledger with those of the events that it lacks, at its end."""
        by_identity = {event.identity: event for event in self.events}
        for event in events:
            if event.identity not in by_identity:
                by_identity[event.identity] = event_without(self.erased, event)
        return replace(self, events=tuple(by_identity.values()))

    def only(self, is_kept: Callable[[Event], bool]) -> Self:
        return replace(self, events=tuple(filter(is_kept, self.events)))

    def to_json(self) -> list[dict[str, Any]]:
        return [{"kind": event.kind, **asdict(event)} for event in self.events]

    @classmethod
    def from_json(cls, records: list[dict[str, Any]]) -> Self:
        events = []
        for record in records:
            facts = {key: value for key, value in record.items() if key != "kind"}
            events.append(_KINDS[record["kind"]](**facts))
        return cls(tuple(events))


def event_without(erased: Collection[str], event: Event) -> Event:
    """Return the event with a stand-in for each id that has one of these hashes."""
    if not erased:
        return event
    if isinstance(event, Lock | PlanChange):
        event = replace(event, plan=plan_without(erased, event.plan))
    return replace(event, reason=reason_without(erased, event.reason))


def same_events(first: Event, second: Event) -> bool:
    """Return whether two records of an event agree. They are compared as text, since a look's numbers may be NaN."""
    return json.dumps(asdict(first)) == json.dumps(asdict(second))
