"""A state machine takes a simulated monitored trial through its life, and checks its record after every step.

To try more lives than the two that run by default: TRIAL_LIVES=50 pytest tests/pipeline/test_trial_record.py
"""

import json
import os
import shutil
import tempfile
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from pathlib import Path

import polars as pl
import pyarrow as pa
import pytest
from hypothesis import Phase, note, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

from dcee_pipeline import StoreError
from dcee_pipeline.pipeline.earlier_looks import EarlierLooks
from dcee_pipeline.pipeline.publish_step import publish_run
from dcee_pipeline.pipeline.run_start import publishing_run
from dcee_pipeline.pipeline.verification import InputsChangedError, damaged_inputs, differing_tables
from dcee_pipeline.store.erased_ids import stand_in
from dcee_pipeline.store.ledger_files import ledger_faults, read_ledger
from dcee_pipeline.store.store import Store
from dcee_pipeline.study.study_file import load_study
from tests.pipeline.growing_trial import DAYS, GrowingTrial
from tests.pipeline.spent_alpha import false_crossing
from tests.pipeline.staggered_trial import day
from tests.support import Trial, dcee

pytestmark = [pytest.mark.system, pytest.mark.usefixtures("no_reports")]

LIVES = int(os.environ.get("TRIAL_LIVES", 2))
ALPHA = 0.05
TOLERANCE = 1e-4  # ten times the error that SciPy's integration is asked for
# A life takes each of these steps, in any order in which they can be taken. This order is the first that is tried.
STEPS = (
    *("lock", "unblind", "rename", "lock", "run", "lose_a_folder", "exclude", "lock", "erase", "supersede"),
    *("edit", "prune", "lock", "edit", "run"),
)


@dataclass(frozen=True)
class TakenLock:
    """What the test knows of a lock, apart from what the store says."""

    name: str
    today: int
    supersedes: str | None
    holders: dict  # the numbers of the participants whose rows each input file held
    definition: str  # of the primary analysis
    analysed: frozenset  # the numbers of those who had finished and were not excluded


@dataclass
class Record:
    """A store, and what it has been seen to hold."""

    store: Store
    locks: dict = field(default_factory=dict)
    lost: set = field(default_factory=set)  # the numbers of versions
    erased: set = field(default_factory=set)  # the numbers of participants; a store made later knows of none
    events: list = field(default_factory=list)
    spent: float = 0  # by the test's own reckoning
    stated: float = 0  # by the product's


class TrialLife(RuleBasedStateMachine):
    """Hypothesis switches most rules off in most examples, so one rule draws each step from those that are left."""

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.trial = Trial(self.folder / "trial")
        self.files = GrowingTrial(self.trial, finished=10)
        self.records = [Record(self.trial.store)]  # the team's store, and then the committee's
        self.steps_left = list(STEPS)
        self.excluded = set()
        self.near = "near"  # the present name of the proximal analysis
        self.far = "far"

    def teardown(self):
        shutil.rmtree(self.folder)

    @initialize(blinded=st.booleans(), planned=st.sampled_from([24, 17]))
    def begin(self, blinded, planned):
        self.trial.edit({"blinded": blinded, "planned_participants": planned})
        self.publish()

    @rule(data=st.data())
    def step(self, data):
        self.draw = lambda options: data.draw(st.sampled_from(list(options)))
        name = self.draw(filter(self.is_possible, self.steps_left))
        self.steps_left.remove(name)
        getattr(self, name)()
        if not self.steps_left:
            self.end()

    def is_possible(self, name):
        if name == "supersede":
            return bool(self.record.stated) or "lock" not in self.steps_left  # it waits for a look, if one may come
        if name == "lose_a_folder":
            return len(self.record.store.versions()) > 1
        if name == "lock" and self.is_blinded:
            return not self.record.locks  # a blinded lock is no look, so one is enough
        return True

    # The steps.

    def run(self):
        self.files.today += self.draw([1, 0])
        version = self.publish()
        if not self.is_blinded and self.record.stated:
            assert version.table("looks")["alpha"].sum() == pytest.approx(self.record.stated)

    def lock(self):
        self.files.today += self.draw([4, 2, 3, 0])
        self.take_lock(self.files.today)

    def supersede(self):
        locks = self.record.locks
        superseded = {lock.supersedes for lock in locks.values()}
        old = locks[self.draw(name for name in reversed(locks) if name not in superseded)]
        self.files.listed[0].steps[0] += 10
        self.files.listed[0].score += 1
        self.take_lock(old.today, supersedes=old.name)
        assert stated_alpha(self.record.store) == pytest.approx(self.record.stated, abs=1e-12)
        new = list(locks.values())[-1]
        looks = [look.lock for look in read_ledger(self.record.store).looks]
        assert (new.name in looks) == (old.name in looks and new.definition == old.definition)

    def edit(self):
        plan = self.trial.plan
        is_near_primary = plan["analyses"][self.near].get("primary", False)
        edits = [
            {f"analyses.{self.near}.primary": not is_near_primary, f"analyses.{self.far}.primary": is_near_primary},
            {"monitoring": None if "monitoring" in plan else "pocock"},
            {"proximal_outcomes.walked.window": "2h" if self.window == "1h" else "1h"},
            {"monitoring": "obrien_fleming"},
            {"planned_participants": plan["planned_participants"] + 6},
            {"labels.walked": "Steps in the next hour"},
        ]
        self.trial.edit(self.draw(edits))

    def rename(self):
        analyses = self.trial.plan["analyses"]
        self.trial.plan["analyses"] = {f"{name}_2": analysis for name, analysis in analyses.items()}
        self.near += "_2"
        self.far += "_2"

    def exclude(self):
        for participant in self.files.listed[1 : 1 + self.draw([3, 1])]:
            self.list_as_excluded(participant)

    def unblind(self):
        """Opens the plan, or hands the trial to a committee. A trial that was open is blinded for a while first."""
        if not self.is_blinded:
            self.trial.edit({"blinded": True})
            getattr(self, self.draw(["run", "lock"]))()
        with pytest.raises(StoreError, match="cannot be unblinded"):
            self.publish(unblind=True)
        # A committee's store would start without the looks of a trial that was open.
        if not self.record.stated and self.draw([False, True]):
            self.records.append(Record(Store(self.folder / "committee")))
        else:
            self.trial.edit({"blinded": False})
        self.publish()
        assert [event.kind for event in read_ledger(self.record.store).events].count("unblinding") == 1

    def erase(self):
        """Erases the latest to enrol, one whose band alone has been seen by a lock, the first, or a stranger."""
        today = self.files.today
        last_lock = max((lock.today for lock in self.record.locks.values()), default=today)
        number = self.draw([today - 1, last_lock, 0, 99])
        if number == today:
            self.files.today += 1
        self.files.write()
        participant = self.files.participant(number)
        self.list_as_excluded(participant)
        # A version keeps the name of a file from which it could still be recomputed.
        (self.trial.folder / participant.file).unlink(missing_ok=True)
        for record in self.records:
            dcee("erase", self.trial.saved(), participant.id, "--yes", "--store", record.store.folder)
            record.erased.add(number)
        self.files.removed.add(number)
        for record in self.records:
            for lock in self.present_locks(record):
                self.recompute(record, lock)

    def prune(self):
        dcee("prune", self.trial.saved(), "--store", self.record.store.folder, *self.draw([[], ["--all"]]))

    def lose_a_folder(self):
        store = self.record.store
        locks_first = sorted(store.versions(), key=lambda version: (not version.lock, -version.number))
        number = self.draw(version.number for version in locks_first)
        shutil.rmtree(store.version(number).folder)
        self.record.lost.add(number)

    def end(self):
        """The oldest lock that can be recomputed has had the most happen after it."""
        whole = [lock for lock in self.present_locks(self.record) if not self.files_of_erased(lock)]
        if whole:
            self.recompute(self.record, whole[0])

    # What holds after every step.

    @invariant()
    def the_ledger_only_grows(self):
        for record in self.records:
            ledger = read_ledger(record.store)
            events = [json.dumps(event) for event in ledger.to_json()]
            for number in record.erased:  # a reason may lose an erased id, and nothing else
                erased_id = self.files.participant(number).id
                record.events = [event.replace(erased_id, stand_in(erased_id)) for event in record.events]
            assert events[: len(record.events)] == record.events
            record.events = events
            assert [lock.name for lock in ledger.locks] == list(record.locks)
            assert ledger_faults(record.store) == []
            assert [event.kind for event in ledger.events].count("erasure") == len(record.erased)

    @invariant()
    def spent_alpha_has_not_fallen(self):
        for record in self.records:
            spent, is_exact = reckoned_alpha(record)
            stated = stated_alpha(record.store)
            assert record.spent <= spent <= ALPHA + TOLERANCE
            assert record.stated - 1e-12 <= stated <= ALPHA + 1e-9
            assert stated == pytest.approx(spent, abs=TOLERANCE) if is_exact else stated >= spent - TOLERANCE
            record.spent = spent
            record.stated = stated

    @invariant()
    def every_lock_is_whole_but_for_the_files_of_the_erased(self):
        for record in self.records:
            store = record.store
            present = {version.number for version in store.versions()}
            assert present == set(range(1, store.highest_number + 1)) - record.lost
            for version in store.versions():
                assert version.damaged_files() == damaged_inputs(store, version, store.kept_inputs.is_whole) == []
            for lock in self.present_locks(record):
                kept_inputs = store.version(lock.name).kept_inputs
                still_kept = {kept.file for kept in kept_inputs if store.kept_inputs.has(kept.sha256)}
                assert still_kept == set(lock.holders) - set(self.files_of_erased(lock))

    @invariant()
    def nothing_of_the_erased_remains(self):
        for record in filter(lambda record: record.erased, self.records):
            traces = [trace for number in record.erased for trace in self.files.participant(number).traces]
            for path in filter(Path.is_file, record.store.folder.rglob("*")):
                text = searchable_text(path, path.stat().st_mtime_ns)
                assert [trace for trace in traces if trace in text] == [], path

    # Helpers.

    @property
    def record(self):
        return self.records[-1]

    @property
    def is_committees(self):
        return len(self.records) > 1

    @property
    def is_blinded(self):
        return self.trial.plan["blinded"] and not self.is_committees

    @property
    def window(self):
        return self.trial.plan["proximal_outcomes"]["walked"]["window"]

    def list_as_excluded(self, participant):
        self.trial.edit({f"exclude.{participant.id}": "withdrew"})
        self.excluded.add(participant.number)

    def publish(self, **options):
        self.files.write()
        options = {"unblind": self.is_committees} | options
        as_of = None if options.get("supersedes") else day(self.files.today)
        with publishing_run(load_study(self.trial.saved()), self.record.store, as_of, **options) as run:
            return publish_run(run).version

    def take_lock(self, today, supersedes=None):
        is_near_primary = self.trial.plan["analyses"][self.near].get("primary")
        lock = TakenLock(
            name=f"lock-{len(self.record.locks) + 1}",
            today=today,
            supersedes=supersedes,
            holders=self.files.write(),
            definition=f"steps in {self.window}" if is_near_primary else "score",
            analysed=frozenset(range(today - DAYS + 1)) - self.excluded,
        )
        reason = f"{self.files.listed[-1].id} has enrolled."
        version = self.publish(lock=lock.name, supersedes=supersedes, reason=reason)
        self.record.locks[lock.name] = lock
        looks = {look.lock: look.table for look in read_ledger(self.record.store).looks}
        note(f"{lock.name} is version {version.number}, and {'a' if lock.name in looks else 'no'} look")
        if lock.name in looks:
            assert looks[lock.name]["analysed"].to_list() == [len(lock.analysed)]
            assert version.table("looks").filter(label=lock.name).equals(looks[lock.name])
        elif not supersedes and not self.is_blinded and "monitoring" in self.trial.plan:
            earlier = pl.concat(looks.values())
            assert earlier["final"].any() or len(lock.analysed) <= earlier["analysed"].max()
        self.recompute(self.record, lock)

    def present_locks(self, record):
        return [record.locks[version.lock] for version in record.store.locks()]

    def files_of_erased(self, lock):
        return [file for file, holders in lock.holders.items() if holders & self.files.removed]

    def recompute(self, record, lock):
        version = record.store.version(lock.name)
        if self.files_of_erased(lock):
            with pytest.raises(InputsChangedError, match="an erasure removed"):
                differing_tables(self.trial.study, record.store, version)
        else:
            assert differing_tables(self.trial.study, record.store, version) == ([], "")


def stated_alpha(store):
    return EarlierLooks.of(read_ledger(store)).alpha_spent


def reckoned_alpha(record):
    """The alpha that the ledger's boundaries spent, and whether the product should arrive at the very same figure.

    A look spends the chance of crossing at it and at no earlier look at the same definition. Where participants were
    left out between looks, the product may take less credit for their correlation, and so state more.
    """
    in_force = {}  # the lock and the boundary of each look, by its number
    spent = {}
    is_exact = True
    for look in read_ledger(record.store).looks:
        lock = record.locks[look.lock]
        number, boundary = look.table.select("look", "boundary").row()
        in_force[number] = (lock, boundary)
        series = [in_force[earlier] for earlier in in_force if earlier <= number]
        samples = tuple(one.analysed for one, _ in series if one.definition == lock.definition)
        boundaries = tuple(z for one, z in series if one.definition == lock.definition)
        at_this_look = false_crossing(samples, boundaries) - false_crossing(samples[:-1], boundaries[:-1])
        spent[number] = max(spent.get(number, 0), at_this_look)
        is_exact &= all(earlier <= later for earlier, later in pairwise(samples))
    return sum(spent.values()), is_exact


@cache
def searchable_text(path, modified):
    """A stored file's contents, unpacked. A manifest loses the study file, whose `exclude` must name the erased."""
    if path.suffix in (".arrow", ".parquet"):
        table = pl.read_ipc(path.read_bytes()) if path.suffix == ".arrow" else pl.read_parquet(path.read_bytes())
        return repr(table.rows())
    if path.name == "manifest.json":
        manifest = json.loads(path.read_bytes())
        del manifest["study_file"]["text"]
        manifest["plan"].pop("exclude", None)
        return json.dumps(manifest)
    content = pa.input_stream(str(path)).read() if path.suffix == ".zst" else path.read_bytes()
    return content.decode("latin-1")


def test_the_record_survives_whatever_happens_to_a_trial():
    # Shrinking a failure would take an hour. Hypothesis prints its steps as they were drawn.
    limits = settings(max_examples=LIVES, stateful_step_count=1 + len(STEPS), phases=[Phase.generate])
    run_state_machine_as_test(seed(0)(TrialLife), settings=limits)
