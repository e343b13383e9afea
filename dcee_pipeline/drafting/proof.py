"""Runs the data checks on a sample with the drafted sources. It corrects what it can, and notes the rest as doubts.

Nothing is fitted, and no outcome is compared with the treatment.
"""

import re
import tempfile
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.drafting.corrections import CORRECTIONS
from dcee_pipeline.drafting.log_keys import eligibility_rules, share_treated
from dcee_pipeline.drafting.sensor_keys import aggregate_of, items_of, window_of
from dcee_pipeline.drafting.source_draft import Doubt, SourceDraft
from dcee_pipeline.drafting.source_roles import SINGLE_SOURCES, DraftedSources
from dcee_pipeline.errors import DceeError, counted
from dcee_pipeline.ingest.files.input_files import location_of
from dcee_pipeline.pipeline.study_run import Run, start_run
from dcee_pipeline.store.store import Store
from dcee_pipeline.study.study_file import FILL_IN, Document, StudyFileError

# A sensor's sample is the last files of its first participants.
MOST_PARTICIPANTS = 6
MOST_FILES = 120
MOST_BYTES = 200_000_000
AFTER_EVERY_ROW = datetime(2199, 1, 1, tzinfo=UTC)
UNREADABLE = "unreadable"  # in place of a check's name, for an error that stops the reading
_NOT_OF_THE_DRAFT = ("files_all_read", "files_complete")  # a sample leaves files unread on purpose

# The keys that may be at fault when a check fails. Its doubt is written beside the first that the source has, and
# otherwise beside `path`.
_CLOCK_KEYS = ("clock", "ignore_offset", "time")
KEYS_AT_FAULT = {
    "where_keeps_rows": ("where",),
    "columns_one_type": ("missing_values",),
    "clock_fits": _CLOCK_KEYS,
    "local_times_declared": _CLOCK_KEYS,
    "nights_quiet": _CLOCK_KEYS,
    "windows_hold_samples": _CLOCK_KEYS,
    "offsets_match_zone": ("timezone", "time"),
    "times_in_trial": ("time", "time_format", "enrolled"),
    "samples_readable": ("missing_values", "value"),
    "samples_one_kind": ("where", "columns", "key"),
    "samples_one_device": ("prefer", "where"),
    "sample_lengths_declared": ("span", "time"),
    "samples_distinct": ("key", "prefer", "where", "columns", "time"),
    "samples_apart": ("prefer", "where", "deleted", "span", "time"),
    "samples_not_a_counter": ("cumulative", "where", "value"),
    "samples_not_codes": ("missing_values", "value"),
    "samples_have_values": ("value", "missing_values", "where"),
    "totals_have_span": ("span", "time"),
    "times_in_order": ("order",),
    "times_logged": ("time",),
    "times_precede_treatment": ("time",),
    "decisions_apart": ("where", "order", "time"),
    "ids_distinct": ("columns",),
    "probability_in_range": ("probability", "arms"),
    "probability_of_treatment": ("probability",),
    "treatment_rate": ("probability", "arms"),
    "treatment_logged": ("treatment",),
    "treated_while_ineligible": ("eligible",),
    "eligible_were_randomized": ("eligible", "probability"),
    "rules_match_log": ("eligible",),
}


@dataclass(frozen=True)
class _Attempt:
    """A source, and what came of reading its sample."""

    source: SourceDraft
    doubts: dict[str, Doubt]  # by the check that failed
    description: str = ""  # of a sensor


def prove(drafted: DraftedSources, folder: Path, study_folder: Path) -> tuple[DraftedSources, list[str]]:
    """Return the corrected draft, and lines that say what it makes of each sensor and what it leaves in doubt."""
    sources = dict(drafted.sources)
    reading_order = [name for name in SINGLE_SOURCES if name in sources]
    reading_order += [name for name in sources if name not in SINGLE_SOURCES]
    lines = []
    with tempfile.TemporaryDirectory() as scratch:
        reader = _SampleReader(drafted, folder, study_folder, Store(Path(scratch)))
        for name in reading_order:
            title = name.removeprefix("sensors.")
            if not reader.sample_of(sources[name]):
                lines.append(f"{title}: not tried, as its files are too large. `dcee check` reads them all.")
                continue
            attempt = _best_attempt(reader, sources[name])
            sources[name] = replace(attempt.source, doubts=tuple(attempt.doubts.values()))
            if attempt.description:
                lines.append(f"{title}: {attempt.description}")
            lines += [f"{title}: in doubt. {doubt.text.splitlines()[0]}" for doubt in attempt.doubts.values()]
            if name in SINGLE_SOURCES:
                if UNREADABLE in attempt.doubts:
                    lines.append(f"The sources that depend on {name} were not tried.")
                    break
                reader.settled[name] = attempt.source
    return replace(drafted, sources=sources), lines


def _best_attempt(reader: "_SampleReader", source: SourceDraft) -> _Attempt:
    """Read the source, and go on correcting it for as long as that clears a doubt."""
    attempt = reader.attempt(source)
    if source.value("time_format") == FILL_IN and UNREADABLE not in attempt.doubts:
        # It could be read without the key, so other files settle the order of day and month.
        attempt = replace(attempt, source=source.without("time_format"))
    ever_failed = set(attempt.doubts)
    while better := _improvement(reader, attempt, ever_failed):
        attempt = better
        ever_failed.update(attempt.doubts)
    return attempt


def _improvement(reader: "_SampleReader", attempt: _Attempt, ever_failed: set[str]) -> _Attempt | None:
    """Return the first corrected attempt that clears a doubt, or None.

    It may fail another check only if that has a correction and has never failed before, so corrections cannot cycle.
    """
    may_newly_fail = CORRECTIONS.keys() - ever_failed
    for failed_check in attempt.doubts:
        for correction in CORRECTIONS.get(failed_check, ()):
            for corrected in correction(attempt.source):
                result = reader.attempt(corrected)
                newly_failed = result.doubts.keys() - attempt.doubts.keys()
                if failed_check not in result.doubts and newly_failed <= may_newly_fail:
                    return result
    return None


def _doubt_of_check(source: SourceDraft, failed: Check) -> Doubt:
    """Return what a failed check saw and its remedy, beside the key that is likeliest to be at fault."""
    keys = source.whole_keys
    key = next((key for key in KEYS_AT_FAULT.get(failed["check"], ()) if key in keys), "path")
    return Doubt(key, f"{failed['message']}\n{failed['remedy']}")


def _doubt_of_error(source: SourceDraft, error: DceeError) -> Doubt:
    """Return an error that stopped the reading, beside the key that it is about, or that names its column."""
    keys = source.whole_keys
    if isinstance(error, StudyFileError):
        place, problem = error.problems[0]
        key = place.removeprefix(f"sources.{source.name}.").partition(".")[0]
        return Doubt(key if key in keys else "path", str(problem))
    columns = error.message.names("column")
    key = next((key for key, line in keys.items() if line.value in columns), "path")
    first_lines = str(error).splitlines()[:2]
    return Doubt(key, " ".join(first_lines))


class _SampleReader:
    """Reads one source at a time with the pipeline's own steps, in a store that is thrown away."""

    def __init__(self, drafted: DraftedSources, folder: Path, study_folder: Path, store: Store) -> None:
        self.settled: dict[str, SourceDraft] = {}  # the corrected sources that later ones are read with
        self._drafted = drafted
        self._folder = folder
        self._store = store
        self._study_path = study_folder.absolute() / "study.yaml"

    def sample_of(self, source: SourceDraft) -> list[str]:
        """Return the files to read: all of a table's, and as many of a sensor's as the limits allow."""
        files = source.table.group.files
        if not source.is_sensor:
            return files
        if len(files) > MOST_FILES:
            files = _last_files_of_first_participants(source)
        sizes: dict[Path, int] = {}  # by path, so that an archive counts once for all its members
        for position, name in enumerate(files):
            path = location_of(self._folder, name).path
            sizes[path] = path.stat().st_size
            if sum(sizes.values()) > MOST_BYTES:
                return files[:position]
        return files

    def attempt(self, source: SourceDraft) -> _Attempt:
        """Read the source's sample, and return the doubts that its errors and failed checks raise."""
        try:
            study_file = Document(self._study_path, "", self._plan(source), {}).checked()
            with start_run(study_file, self._store, AFTER_EVERY_ROW) as run:
                checks = _checks_of(run, source)
                description = self._describe_sensor(run, source) if source.is_sensor else ""
        except DceeError as error:
            return _Attempt(source, {UNREADABLE: _doubt_of_error(source, error)})
        doubts = {}
        for result in checks:
            if not result["passed"] and result["severity"] != "info" and result["check"] not in _NOT_OF_THE_DRAFT:
                doubts[result["check"]] = _doubt_of_check(source, result)
        return _Attempt(source, doubts, description)

    def _describe_sensor(self, run: Run, sensor: SourceDraft) -> str:
        """Return what the run made of a sensor, in figures that the user can compare with what they expect."""
        profile = run.sensor_summary(sensor.name.removeprefix("sensors.")).record.profile
        description = str(profile)
        if aggregate_of(sensor) == "mean" and profile.daily_mean is not None:
            description += f" in all, and {profile.daily_mean:.3g} on average"
        if items := items_of(sensor):
            description += f" (its item {items[0]})"
        files_read = len(self.sample_of(sensor))
        files_in_all = len(sensor.table.group.files)
        if files_read < files_in_all:
            description += f" (in {files_read:,} of {counted(files_in_all, 'file')})"
        return description

    def _plan(self, source: SourceDraft) -> dict[str, Any]:
        """Return the smallest study file that reads this source, with the log and the sources settled so far."""
        log = self._drafted.log
        needed = {"decisions": self._drafted.sources["decisions"]} | self.settled
        sources: dict[str, Any] = {name: self._runnable_keys(other) for name, other in needed.items()}
        section, _, name = source.name.partition(".")
        keys = self._runnable_keys(source)
        sources[section] = {name: keys} if name else keys
        rules = {rule: line.value for rule, line in eligibility_rules(log).items()}
        plan = {"sources": sources, "eligibility": rules}
        window = window_of(source) if source.is_sensor and log.table.time else None
        if window:  # so that the checks see whether windows hold its samples
            outcome = {"sensor": name, "window": window, "aggregate": aggregate_of(source)}
            plan["proximal_outcomes"] = {f"next_{window}": outcome}
        return plan

    def _runnable_keys(self, source: SourceDraft) -> dict[str, Any]:
        """Return the source's keys for its sample alone, with the observed shares in place of missing probabilities."""
        log = self._drafted.log
        keys = {key: line.value for key, line in source.whole_keys.items() if line.value != FILL_IN}
        if source.value("treatment") == FILL_IN:
            keys["treatment"] = log.treatment[0].name
        if source.value("probability") == FILL_IN:
            keys["probability"] = min(max(share_treated(log), 0.01), 0.99)
        if FILL_IN in keys.get("arms", {}).values():
            drawn = log.treatment[0].text.str.to_lowercase()
            counts = {arm: (drawn == arm.lower()).sum() for arm in keys["arms"]}
            keys["arms"] = {arm: count / sum(counts.values()) for arm, count in counts.items()}
        if items := items_of(source):
            keys["value"] = items[0]
        sample = self.sample_of(source)
        if len(sample) < len(source.table.group.files):
            keys["path"] = [(self._drafted.relative / name).as_posix() for name in sample]
        return keys


def _last_files_of_first_participants(sensor: SourceDraft) -> list[str]:
    """Return at most `MOST_FILES` files, shared equally. Files whose paths give no id count as one participant's."""
    id_pattern = str(sensor.value("participant_from_name") or "")
    by_participant: dict[str, list[str]] = {}
    for name in sensor.table.group.files:
        match = re.search(id_pattern, name) if id_pattern else None
        by_participant.setdefault(match[1] if match else "", []).append(name)
    file_lists = list(by_participant.values())[:MOST_PARTICIPANTS]
    files_each = MOST_FILES // len(file_lists)
    return [name for files in file_lists for name in files[-files_each:]]


def _checks_of(run: Run, source: SourceDraft) -> list[Check]:
    """Return the checks of reading the source, and those of the decision points that concern it."""
    checks = list(run.sources.checks(source.name))
    if source.name == "decisions":
        checks += run.decision_point_checks()
    elif source.is_sensor:
        checks += [result for result in run.decision_point_checks() if result["subject"] == source.name]
    return checks
