"""The last step of a run."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import polars as pl

from dcee_pipeline.checks.catalogue import require_passed
from dcee_pipeline.errors import DataError, DceeError, StoreError, counted
from dcee_pipeline.ingest.file_ids import FileIds
from dcee_pipeline.ingest.times.time_zones import rules_fingerprint
from dcee_pipeline.messages import Message, Text
from dcee_pipeline.pipeline.anytime_intervals import sequence_records
from dcee_pipeline.pipeline.kept_ids import DEVICES, Devices, devices_of_run, has_devices, ids_table, write_kept_ids
from dcee_pipeline.pipeline.locked_inputs import ids_in_inputs, keep_inputs
from dcee_pipeline.pipeline.locked_primaries import locked_primary_records
from dcee_pipeline.pipeline.step_runner import NotCachedError, once
from dcee_pipeline.pipeline.study_run import LOOK_STEP, PLOT_STEP, SELECTION_STEP, Run
from dcee_pipeline.pipeline.version_tables import lazy_tables, run_messages
from dcee_pipeline.provenance import METHODS, code_version, package_versions
from dcee_pipeline.report import write_report
from dcee_pipeline.store.bucket_copies import copy_versions
from dcee_pipeline.store.cache import Draft
from dcee_pipeline.store.cache_keys import content_hash
from dcee_pipeline.store.erased_ids import erased_hashes, id_hash, ids_with_hashes, reason_without
from dcee_pipeline.store.erased_rows import changes_without, erased_among, messages_without, without
from dcee_pipeline.store.publishing import BuildTables, LockRequest, Publication, confirm_latest, publish
from dcee_pipeline.store.stored_messages import OUTLINES, message_outlines
from dcee_pipeline.store.table_schemas import SCHEMAS, conformed
from dcee_pipeline.store.version import DamagedError, Version


@dataclass(frozen=True)
class _Results:
    """What a run would publish, once it has passed its checks."""

    record: dict[str, Any]  # the manifest's account of the run
    build_tables: BuildTables
    erased_ids: list[str]  # those that the version or its report could show


def publish_run(run: Run) -> Publication:
    """Runs whatever has not run yet, and publishes the version."""
    steps = run.steps
    results = _checked_results(run)
    run.reason = reason_without(run.ledger.erased, run.reason)
    lock = _lock_request(run, erased_hashes(results.record.get("erasures", [])))
    steps.progress("version", 0, 0)

    def report(version: Version, earlier: list[Version], changes: pl.DataFrame | None) -> None:
        shown_changes = None if changes is None else changes_without(results.erased_ids, changes)
        write_report(version, run.study, earlier, shown_changes, steps.cache)

    study_path = steps.study_file.path
    publication = publish(steps.store, study_path, results.record, run.ledger, results.build_tables, report, lock)
    _finish(run, publication)
    return publication


def finish_if_unchanged(run: Run) -> bool:
    """Finishes a run that has no step to build, no fault and nothing to publish, and returns whether it was one.

    It goes the way of `publish_run` through the same steps and keys, but builds nothing. Any other run can still be
    published afterwards, and meets its fault again then.
    """
    steps = run.steps
    with suppress(NotCachedError, DceeError), steps.looking_up():
        if run.lock or not _has_latest_plan_and_code(run):
            return False
        results = _checked_results(run)
        if any(run.failure(name) for name in run.study.analyses):
            return False
        publication = confirm_latest(steps.store, steps.study_file.path, results.record, results.build_tables)
        if publication:
            _finish(run, publication)
            return True
    return False


def _has_latest_plan_and_code(run: Run) -> bool:
    """Whether the latest version has this run's plan and code. If not, no file need be read to see a change."""
    latest = run.steps.store.latest()
    if latest is None:
        return False
    manifest = latest.checked_manifest
    return bool(manifest["plan"] == run.steps.study_file.written and manifest["code_version"] == code_version())


def _checked_results(run: Run) -> _Results:
    """Requires the checks here too, since a failed check in Dagster blocks only within one of Dagster's runs."""
    checks = run.checks()
    require_passed(checks)
    run.require_plausible_look()
    record = _manifest_record(run)
    erasures = record.get("erasures", [])
    _require_still_erased(run, erasures)
    messages = run_messages(run)
    erased = _erased_ids(run, erased_hashes(erasures), messages)
    record[OUTLINES] = message_outlines(messages_without(erased, messages))

    def build_tables() -> dict[str, pl.LazyFrame]:
        return {name: without(erased, name, table, messages) for name, table in lazy_tables(run).items()}

    return _Results(record, build_tables, erased)


def _finish(run: Run, publication: Publication) -> None:
    run.publication = publication
    run.steps.tidy_cache()
    _copy_to_bucket(run, publication.version)


def _lock_request(run: Run, erased: frozenset[str]) -> LockRequest | None:
    if not run.lock:
        return None
    ids_by_file = ids_in_inputs(run)
    _require_no_rows_of(erased, ids_by_file)
    return LockRequest(
        name=run.lock,
        keep_inputs=partial(keep_inputs, run),
        record_ids=partial(write_kept_ids, ids_table(ids_by_file)),
        look=run.looks.taken if run.looks else conformed("looks"),
        reason=run.reason,
        supersedes=run.supersedes,
    )


def _manifest_record(run: Run) -> dict[str, Any]:
    """What the version's manifest says of the run that made it."""
    study = run.study
    steps = run.steps
    record = {
        "name": study.name,
        "as_of": steps.as_of.isoformat(),
        "started": run.started.isoformat(timespec="microseconds"),
        "blinded": study.blinded,
        "unblinded": steps.store.is_unblinded,
        "earlier_locks": [lock.version for lock in run.ledger.locks],
        "study_file": {"name": steps.study_file.path.name, "text": steps.study_file.text},
        "plan": steps.study_file.written,
        "seeds": {name: analysis.options.random_seed for name, analysis in study.analyses.items()},
        "fits": fit_records(run),
        "locked_primaries": locked_primary_records(run),
        "anytime": sequence_records(run),
        "inputs": [
            {"source": source, "file": file.name, "sha256": file.sha256, "bytes": file.size}
            for source in study.sources.by_name()
            for file in run.sources.files(source)
        ],
        "methods": METHODS,
        "code_version": code_version(),
        "packages": package_versions(),
        "time_zone_data": _time_zone_data(run),
        "results_key": _results_key(run),
    }
    devices = devices_of_run(steps, run.sources) if has_devices(study) else {}
    if devices:
        record[DEVICES] = devices
    if steps.store.erasures:
        record["erasures"] = _erasure_records(run, devices)
    return record


def _erasure_records(run: Run, devices: Devices) -> list[dict[str, Any]]:
    """The store's erasures, as a new version records them. They leave out a device that has gone to someone else."""
    erasures = run.steps.store.erasures
    erased = {erasure["participant_sha256"] for erasure in erasures}
    in_use = set(map(id_hash, run.roster["participant"]))
    in_use.update(device for owner, owned in devices.items() if owner not in erased for device in owned)
    return [
        {
            "participant_sha256": erasure["participant_sha256"],
            "device_sha256": [device for device in erasure.get("device_sha256", []) if device not in in_use],
            "time": erasure["time"],
            "replaces": None,
        }
        for erasure in erasures
    ]


def _erased_ids(run: Run, hashes: frozenset[str], messages: list[Text]) -> list[str]:
    """The erased ids that the version or its report could show: of participants, and of their devices."""
    if not hashes:
        return []
    ids = [*run.study.exclude, *(named for message in messages for named in Message.of(message).participants)]
    texts = [*map(str, messages), *run.study.exclude.values()]
    texts += [file.name for source in run.study.sources.by_name() for file in run.sources.files(source)]
    latest = run.steps.store.latest()
    if latest:
        with suppress(DamagedError):  # the report then shows no changes since that version
            texts += [file["file"] for file in latest.manifest["inputs"]]
    return ids_with_hashes(hashes, ids, texts)


def fit_records(run: Run) -> dict[str, dict[str, Any]]:
    """What the deciding fit of each estimated analysis did, as the manifest holds it."""
    records = {}
    for name in run.study.analyses:
        fit = run.deciding_fit(name)
        if fit and fit.record.done:
            records[name] = fit.record.done.as_json()
    return records


@once
def _results_key(run: Run) -> str:
    """A key that is the same for runs with the same tables, so that these need not be built to be compared.

    It is worked out once, before the tables are first built, since building them adds steps.
    """
    # Only a check's cells count. One that is read back from the last version may differ in its message's types.
    checks = [[check.get(column) for column in SCHEMAS["checks"]] for check in run.checks()]
    # Whether these steps have run by now depends on which assets came first. They follow from the others.
    optional = (PLOT_STEP, LOOK_STEP, SELECTION_STEP)
    digests = {step: entry.digest for step, entry in run.steps.entries.items() if not step.startswith(optional)}
    locks = [run.lock, *(lock.version for lock in run.ledger.locks)]
    return content_hash(sorted(digests.items()), checks, run.standing, run.is_closed, locks)


def _require_still_erased(run: Run, erasures: list[dict[str, Any]]) -> None:
    returned = erased_among(run.roster["participant"], erasures)
    if returned:
        raise DataError(
            Message(
                "{participants} was erased, and is in the logs again. Remove their rows, or exclude them.",
                participants=returned,
            )
        )


def _require_no_rows_of(erased: frozenset[str], ids_by_file: list[tuple[str, str, FileIds]]) -> None:
    returned = set(ids_with_hashes(erased, {own_id for _, _, found in ids_by_file for own_id in found.ids}))
    if returned:
        raise DataError(
            Message(
                "{participants} was erased, but a lock would keep their rows in {files}. Remove those rows, and lock "
                "again.",
                participants=sorted(returned),
                files=sorted({file for _, file, found in ids_by_file if found.ids & returned}),
            )
        )


def _copy_to_bucket(run: Run, version: Version) -> None:
    """Copies the versions to `copy_to`. An unblinded store is never copied, since the trial team reads that bucket."""
    store = run.steps.store
    if not run.study.copy_to or store.is_unblinded:
        return
    try:
        with store.locked():
            copy_versions(store.folder, store.versions(), run.study.copy_to)
    except StoreError as error:
        raise StoreError(f"Version {version.number} is in the store, but was not copied. {error}") from None


def _time_zone_data(run: Run) -> str:
    entry = run.steps.run("time-zone rules", _identify_rules)
    return f"ICU in DuckDB {package_versions()['duckdb']}, rules {entry.record[:12]}"


def _identify_rules(draft: Draft) -> str:
    return rules_fingerprint()


def reuse_summary(run: Run) -> str:
    """What this run had to compute, and what it reused."""
    steps = run.steps
    total = sum(len(files) for files in run.sources.found.values())
    parsed = sum(steps.parts.get(name, (0, 0))[0] for name in run.sources.found)
    sentences = [f"Parsed {counted(parsed, 'file')} and reused {total - parsed:,}."]
    fitted: list[str] = []
    reused: list[str] = []
    for name in run.study.analyses:
        fit = run.estimates(name)
        if fit is None or fit.record.waiting:
            continue
        if fit.reused:
            reused.append(name)
        else:
            fitted.append(name)
    if fitted:
        sentences.append(f"Fitted {', '.join(fitted)}.")
    if reused:
        sentences.append(f"Reused the fit of {', '.join(reused)}.")
    return " ".join(sentences)
