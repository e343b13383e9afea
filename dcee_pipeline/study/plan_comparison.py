"""Compares two plans by what they mean: which analyses are the same, and what was changed.

A rename, a label, a moved file, another spelling of a formula and a default that is written out are no change.
"""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from pydantic import ValidationError

from dcee_pipeline.errors import counted
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.plan_entries import (
    DECISIONS,
    FOLLOW_UP,
    FURTHER_RESULTS,
    PARTICIPANTS,
    EntryLink,
    Form,
    KeyValue,
    Place,
    PlanEntry,
    as_text,
    plan_entries,
    sources_of,
    subgroup_form,
)
from dcee_pipeline.study.source_keys import Source

_UNSET = KeyValue(None, None)
_SAME_EVERYWHERE = (DECISIONS, PARTICIPANTS, FOLLOW_UP)  # every analysis rests on these


@dataclass(frozen=True)
class ChangedKey:
    """One key whose meaning differs between two plans. A value is None where a plan lacks the key."""

    key: str
    before: str | None
    after: str | None


def same_analyses(earlier: dict[str, Any], later: dict[str, Any]) -> dict[str, str]:
    """Return the earlier name of each of the later plan's analyses that the earlier plan defines alike."""
    comparison = compare_plans(earlier, later)
    return comparison.same_analyses if comparison else {}


def plan_changes(earlier: dict[str, Any], later: dict[str, Any]) -> list[ChangedKey]:
    """Return what differs between two plans. Both must have `exclude` in one form: as written, or as recorded."""
    comparison = compare_plans(earlier, later)
    changes = comparison.changes if comparison else [ChangedKey("plan", "one that this release does not accept", None)]
    return [*changes, *_exclusion_changes(set(earlier.get("exclude") or ()), set(later.get("exclude") or ()))]


def compare_plans(earlier: dict[str, Any], later: dict[str, Any]) -> "PlanComparison | None":
    """Return the comparison of two written or recorded plans, or None if this release does not accept one of them."""
    return _compare(json.dumps(earlier | {"exclude": None}), json.dumps(later | {"exclude": None}))


@lru_cache(maxsize=64)
def _compare(earlier: str, later: str) -> "PlanComparison | None":
    try:
        return PlanComparison(Study.model_validate(json.loads(earlier)), Study.model_validate(json.loads(later)))
    except ValidationError:
        return None


def _exclusion_changes(before: set[str], after: set[str]) -> list[ChangedKey]:
    """Return the change of `exclude` in counts, so that it names nobody."""
    if before == after:
        return []
    after_text = counted(len(after), "participant")
    if before - after and after - before:
        after_text += f" ({len(after - before):,} added, {len(before - after):,} removed)"
    return [ChangedKey("exclude", counted(len(before), "participant"), after_text)]


def _substituted(form: Form, meaning: Callable[[Place], Form]) -> Form:
    """Return the form with each reference replaced by what `meaning` gives for its place."""
    if isinstance(form, EntryLink):
        return EntryLink, meaning(form.place)
    if isinstance(form, tuple | frozenset):
        return type(form)(_substituted(member, meaning) for member in form)
    return form


class _Definitions:
    """Numbers the definitions of a plan's entries. A definition holds those of all that the entry uses, and no name."""

    def __init__(self, study: Study, numbers: dict[Form, int], source_names: dict[Place, Form]) -> None:
        self.study = study
        self.entries = plan_entries(study)
        self._numbers = numbers  # shared by the plans that are compared
        self._source_names = source_names  # two sensors or surveys may differ only in the files that they read
        self._known: dict[Place, int | None] = {}

    def of(self, place: Place) -> int | None:
        """Return the number of an entry's definition. An entry that is absent has that of one with only defaults."""
        if place not in self._known:
            self._known[place] = None  # for an entry that is defined by itself
            entry = self.entries.get(place, PlanEntry({}))
            defining = {key: setting.form for key, setting in entry.settings.items() if setting.is_defining}
            given = frozenset((key, form) for key, form in defining.items() if form is not None)
            definition = (self._source_names.get(place), self.resolved((given, entry.context)))
            self._known[place] = self._numbers.setdefault(definition, len(self._numbers))
        return self._known[place]

    def resolved(self, form: Form) -> Form:
        return _substituted(form, self.of)

    @cached_property
    def shared(self) -> Form:
        """What every analysis rests on. Where the app logged eligibility, the rules only check it."""
        rules = () if self.study.sources.decisions.eligible else self.study.eligibility
        return tuple(map(self.of, _SAME_EVERYWHERE)), frozenset(self.of(("eligibility", rule)) for rule in rules)


class PlanComparison:
    """An earlier and a later plan, with each entry of the later one traced to the one that it was."""

    def __init__(self, earlier: Study, later: Study) -> None:
        self.earlier = earlier
        self.later = later
        self.earlier_sources = _trace_sources(sources_of(earlier), sources_of(later))  # by their later places

        named = [place for place in sources_of(earlier) if place not in _SAME_EVERYWHERE]
        renamed = [place for place in sources_of(later) if place not in _SAME_EVERYWHERE]
        later_names: dict[Place, Form] = {place: self.earlier_sources.get(place, ("new", place)) for place in renamed}
        numbers: dict[Form, int] = {}
        self._before = _Definitions(earlier, numbers, {place: place for place in named})
        self._after = _Definitions(later, numbers, later_names)

    @cached_property
    def same_analyses(self) -> dict[str, str]:
        """The earlier name of each later analysis that the earlier plan defines alike, whether primary or not."""
        same = {}
        for name, analysis in self.later.analyses.items():
            # A plan may define one analysis twice, for instance to give the second some contrasts.
            traced = self._earlier_places.get(("analyses", name))
            twins = [earlier for earlier in self.earlier.analyses if self._are_alike(earlier, name)]
            twins.sort(key=lambda twin: ("analyses", twin) != traced)
            if analysis.primary:
                twins.sort(key=lambda twin: not self.earlier.analyses[twin].primary)
            if twins:
                same[name] = twins[0]
        return same

    def later_names(self, earlier: str) -> list[str]:
        """Return the later analyses that are defined as this earlier one is, the primary ones first."""
        twins = [name for name in self.later.analyses if self._are_alike(earlier, name)]
        return sorted(
            twins, key=lambda name: (not self.later.analyses[name].primary, self.same_analyses[name] != earlier)
        )

    @property
    def later_components(self) -> dict[str, str]:
        """The later name of each further component that both plans have, by its earlier name."""
        places = {name: ("sources", "components", name) for name in self.earlier.sources.components}
        return {name: self._later_places[place][-1] for name, place in places.items() if place in self._later_places}

    def was_primary(self, later: str) -> bool:
        """Return whether the earlier plan had this later analysis as a primary one."""
        return any(self._are_alike(earlier, later) for earlier in self.earlier.primary_analyses)

    def earlier_inputs(self, name: str) -> set[Place]:
        """Return the places of one of the earlier analyses, of the rules, and of all that these use."""
        used: set[Place] = set()

        def add(place: Place) -> None:
            if place not in used:
                used.add(place)
                _substituted(tuple(setting.form for setting in self._before.entries[place].settings.values()), add)

        add(("analyses", name))
        for rule in self.earlier.eligibility:
            add(("eligibility", rule))
        return used

    def _are_alike(self, earlier: str, later: str) -> bool:
        is_same_alone = self._before.of(("analyses", earlier)) == self._after.of(("analyses", later))
        return is_same_alone and self._before.shared == self._after.shared

    def revised_results(self, name: str) -> frozenset[str]:
        """Return the keys, such as `contrasts`, by which one of `same_analyses` reports what it did not before."""
        before = self._before.entries["analyses", self.same_analyses[name]].settings
        revised = set()
        for key, setting in self._after.entries["analyses", name].settings.items():
            if key not in FURTHER_RESULTS or setting.form is None:
                continue
            old = self._before.resolved(before[key].form)
            new = self._after.resolved(setting.form)
            has_fewer = isinstance(old, frozenset) and isinstance(new, frozenset) and new < old
            if new != old and not has_fewer:
                revised.add(key)
        return frozenset(revised)

    def new_subgroups(self, name: str) -> frozenset[str]:
        """Return the subgroup columns of one of `same_analyses` that it did not have before, or not so defined."""
        earlier = self.earlier.analyses[self.same_analyses[name]]
        later = self.later.analyses[name]
        planned = {self._before.resolved(subgroup_form(self.earlier, earlier, column)) for column in earlier.subgroups}
        forms = {column: self._after.resolved(subgroup_form(self.later, later, column)) for column in later.subgroups}
        return frozenset(column for column, form in forms.items() if form not in planned)

    @cached_property
    def changes(self) -> list[ChangedKey]:
        """Each change but that of `exclude`, at the key where it was made and not at those that use that key."""
        changes: list[ChangedKey] = []
        for place, entry in self._after.entries.items():
            if place in self._earlier_places:
                changes += self._changed_settings(place)
            else:
                changes.append(ChangedKey(".".join(place), None, entry.text))
        for place, entry in self._before.entries.items():
            if place not in self._later_places:
                changes.append(ChangedKey(".".join(place), entry.text, None))

        keys = ["planned_participants", "monitoring"]
        if self.earlier.closed:  # it is meant to be set during the trial, and then to stay
            keys.append("closed")
        for key in keys:
            before = as_text(getattr(self.earlier, key))
            after = as_text(getattr(self.later, key))
            if before != after:
                changes.append(ChangedKey(key, before, after))
        return changes

    def _changed_settings(self, place: Place) -> Iterator[ChangedKey]:
        before = self._before.entries[self._earlier_places[place]].settings
        after = self._after.entries[place].settings
        for key in dict.fromkeys([*after, *before]):
            old = before.get(key, _UNSET)
            new = after.get(key, _UNSET)
            uses_same_entries = _substituted(old.form, tuple) == _substituted(new.form, self._earlier_places.get)
            if uses_same_entries or self._before.resolved(old.form) == self._after.resolved(new.form):
                continue
            # The same text means something else if a name in it has been given to another entry.
            old_text = f"{old.text} (as it was defined then)" if old.text == new.text else old.text
            yield ChangedKey(".".join(filter(None, (*place, key))), old_text, new.text)

    @cached_property
    def _later_places(self) -> dict[Place, Place]:
        return {earlier: later for later, earlier in self._earlier_places.items()}

    @cached_property
    def _earlier_places(self) -> dict[Place, Place]:
        """The earlier place of each later entry that is not new."""
        traced = dict(self.earlier_sources)
        own_sources = {place: place for place in sources_of(self.earlier)}

        def trace_by(describe: Callable[[_Definitions, Place], Form]) -> bool:
            before = {
                place: (_section(place, own_sources), describe(self._before, place))
                for place in self._before.entries
                if place not in own_sources
            }
            after = {
                place: (_section(place, self.earlier_sources), describe(self._after, place))
                for place in self._after.entries
                if place not in sources_of(self.later)
            }
            return _trace_equals(traced, before, after)

        def own_settings(plan: _Definitions, place: Place) -> Form:
            settings = plan.entries[place].settings
            given = frozenset((key, setting.form) for key, setting in settings.items() if setting.form is not None)
            return _substituted(given, tuple if plan is self._before else traced.get)

        # The surest signs come first.
        trace_by(lambda plan, place: (plan.of(place), place[-1]))
        trace_by(lambda plan, place: (plan.of(place), plan.entries[place].settings.get("primary")))
        trace_by(lambda plan, place: plan.of(place))
        trace_by(lambda plan, place: place[-1])
        # What was renamed while something that it uses was changed is found once that has been traced.
        while trace_by(own_settings):
            pass
        return traced


def _section(place: Place, earlier_sources: dict[Place, Place]) -> Form:
    """Return the part of the plan within which an entry may be renamed: a section, or one source's columns."""
    is_column = place[0] == "sources" and place[-2] == "columns"
    return earlier_sources.get(place[:-2]) if is_column else place[:-1]


def _trace_sources(earlier: dict[Place, Source], later: dict[Place, Source]) -> dict[Place, Place]:
    """Return the earlier place of each later source: of the one that read the same data, or else had the same name."""

    def data(place: Place, source: Source) -> Form:
        location = (source.patterns, source.database, source.sheet, source.records)
        return place[1], location, source.where, source.roles.get("value"), source.roles.get("treatment")

    traced: dict[Place, Place] = {}
    descriptions: list[Callable[[Place, Source], Form]] = [
        lambda place, source: (place, data(place, source)),
        data,
        lambda place, source: place,
    ]
    for describe in descriptions:
        before = {place: describe(place, source) for place, source in earlier.items()}
        after = {place: describe(place, source) for place, source in later.items()}
        _trace_equals(traced, before, after)
    return traced


def _trace_equals(traced: dict[Place, Place], before: dict[Place, Any], after: dict[Place, Any]) -> bool:
    """Add to `traced` the pairs of untraced entries that are described alike, and return whether there were any."""
    taken = set(traced.values())
    untraced: dict[Form, list[Place]] = {}
    for place, description in before.items():
        if place not in taken:
            untraced.setdefault(description, []).append(place)
    count = len(traced)
    for place, description in after.items():
        if place not in traced and untraced.get(description):
            traced[place] = untraced[description].pop(0)
    return len(traced) > count
