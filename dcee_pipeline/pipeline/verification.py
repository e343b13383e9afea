"""Computes a stored version again from its recorded plan and inputs."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import polars as pl
from polars.testing import assert_frame_equal

from dcee_pipeline.buckets import is_url
from dcee_pipeline.errors import DataError, listing
from dcee_pipeline.ingest.files.input_files import Location, identify, location_of
from dcee_pipeline.pipeline.corrected_methods import Comparison, Tables, leave_out_corrected
from dcee_pipeline.pipeline.locked_inputs import use_kept_inputs
from dcee_pipeline.pipeline.locked_primaries import locked_primary_records, refitted_effects
from dcee_pipeline.pipeline.run_start import study_of
from dcee_pipeline.pipeline.step_runner import Progress
from dcee_pipeline.pipeline.study_run import Run, start_run
from dcee_pipeline.pipeline.version_tables import run_messages, version_tables
from dcee_pipeline.provenance import code_version
from dcee_pipeline.store.cache import Cache
from dcee_pipeline.store.erased_ids import erased_hashes
from dcee_pipeline.store.erased_rows import ids_in_tables, without
from dcee_pipeline.store.erased_values import OwnValues
from dcee_pipeline.store.ledger_files import ledger_of, ledger_seen_by
from dcee_pipeline.store.store import Store
from dcee_pipeline.store.stored_messages import typed_messages
from dcee_pipeline.store.version import Version

# Another machine or release may round differently.
RELATIVE_TOLERANCE = 1e-8
_WORDED_TABLES = {"checks"}
_WORDED_COLUMNS = {"message", "detail", "notes"}
# These see the files and versions that came later.
_CHECKS_OF_THE_PRESENT = ("files_all_read", "nothing_vanished", "no_open_versions")


class InputsChangedError(DataError):
    """The files are no longer those that the version was made from."""


def differing_tables(
    study_path: Path, store: Store, version: Version, progress: Progress | None = None
) -> tuple[list[str], str]:
    """The tables that a recomputation does not reproduce, and a sentence on what was not compared.

    It uses an empty cache, and ignores the files and locks that came later.
    """
    study_file = study_of(version, study_path)
    scratch_folder = store.cache.scratch() if store.is_writable else tempfile.TemporaryDirectory()
    with (
        scratch_folder as scratch,
        start_run(study_file, store, version.as_of, progress=progress, cache=Cache(Path(scratch))) as run,
    ):
        run.ledger = ledger_seen_by(version, store)
        for lock in ledger_of(version).locks:
            if lock.version == version.number:
                run.lock = lock.name
                run.reason = lock.reason
                run.supersedes = lock.supersedes
        maybe_changed = []
        if version.lock:
            _use_kept_inputs(run, version, Path(scratch))
        else:
            maybe_changed = _use_recorded_inputs(run, version)
        # A later release may word its messages differently, check more, or hold the same numbers in another type.
        same_code = version.manifest["code_version"] == code_version()
        tables = _comparable_tables(run, version, same_code)
        left_out = leave_out_corrected(version.manifest.get("methods", 1), run, tables)

    differing = [name for name, stored in tables.stored.items() if not _same(stored, tables.computed[name], same_code)]
    if differing and maybe_changed:
        raise InputsChangedError(
            f"these inputs may have changed: {listing(maybe_changed)}. "
            "Or they hold arrays, JSON, intervals or other values that an earlier release read in another way."
        )
    if not left_out:
        return differing, ""
    return differing, f" Not compared, as the method has since been corrected: {', '.join(left_out)}."


def _comparable_tables(run: Run, version: Version, same_code: bool) -> Comparison:
    """The stored and the recomputed tables, less the erased participants and the checks that cannot be repeated."""
    computed = version_tables(run)
    files = [file["file"] for file in version.manifest["inputs"]]
    erased = ids_in_tables(erased_hashes(version.erasures), computed, files)
    if erased:
        own_values = OwnValues(erased, run.study, computed.__getitem__)
        computed = {name: own_values.removed_from(name, table) for name, table in computed.items()}
    names = [name for name in version.table_names if same_code or name not in _WORDED_TABLES]
    messages = [*run_messages(run), *typed_messages(version)]
    stored: Tables = {name: without(erased, name, version.table(name), messages) for name in names}
    computed = {name: without(erased, name, computed[name], messages) for name in names}
    if records := version.manifest.get("locked_primaries"):
        stored["locked_primaries"] = refitted_effects(records)
        computed["locked_primaries"] = refitted_effects(locked_primary_records(run))
    tables = Comparison(stored, computed)
    tables.drop_rows(["checks"], pl.col("check").is_in(_CHECKS_OF_THE_PRESENT))
    return tables


def damaged_inputs(store: Store, lock: Version, is_whole: Callable[[str], bool]) -> list[str]:
    """The names of a lock's kept files that are missing or changed, other than by an erasure."""
    erased = store.erased_inputs
    return [kept.file for kept in lock.kept_inputs if kept.sha256 not in erased and not is_whole(kept.sha256)]


def _use_kept_inputs(run: Run, lock: Version, folder: Path) -> None:
    """Makes the run read the copies that the lock kept, unpacked into `folder`."""
    gone = [kept.file for kept in lock.kept_inputs if not run.steps.store.kept_inputs.has(kept.sha256)]
    if gone:
        raise InputsChangedError(f"an erasure removed the kept copies of {listing(gone)}.")
    for source in run.study.sources.by_name():
        use_kept_inputs(run, lock, source, folder)


def _use_recorded_inputs(run: Run, version: Version) -> list[str]:
    """Makes the run read only the files that the version recorded, and raises if they have changed.

    Returns the databases of which only the recomputation can tell whether they have changed.
    """
    maybe_changed = []
    for name, source in run.study.sources.by_name().items():
        inputs = [record for record in version.manifest["inputs"] if record["source"] == name]
        recorded = {record["file"]: record["sha256"] for record in inputs}
        try:
            if not source.database:
                run.sources.found[name] = identify(_locations_of(run, name, list(recorded)), run.steps.cache, name)
            present = {file.name: file.sha256 for file in run.sources.files(name)}
        except DataError as error:
            raise InputsChangedError(error.message) from None
        changed = [file for file, sha256 in recorded.items() if present.get(file) != sha256]
        # Earlier releases hashed a snapshot's bytes, or Python's spellings of its arrays, JSON and intervals.
        if source.database and version.manifest.get("methods", 1) < 5:
            maybe_changed += changed
        elif changed:
            raise InputsChangedError(f"these inputs have changed or gone: {listing(changed)}.")
    return maybe_changed


def _locations_of(run: Run, source: str, files: list[str]) -> dict[str, Location]:
    """Where each of a source's recorded files is now, in order of name. Those that have gone are left out."""
    candidates = {file: location_of(run.steps.study_file.folder, file) for file in files}
    locations = {file: location for file, location in candidates.items() if location.path.is_file()}
    if any(map(is_url, files)):
        locations |= {file: location for file, location in run.sources.locations(source).items() if file in candidates}
    return dict(sorted(locations.items()))


def _same(stored: pl.DataFrame, computed: pl.DataFrame, same_code: bool) -> bool:
    """Whether two tables agree, up to rounding, in the columns that were stored."""
    columns = [column for column in stored.columns if same_code or column not in _WORDED_COLUMNS]
    try:
        assert_frame_equal(
            stored.select(columns),
            computed.select(columns),
            rel_tol=RELATIVE_TOLERANCE,
            abs_tol=1e-12,
            check_dtypes=same_code,
        )
    except (AssertionError, pl.exceptions.ColumnNotFoundError):
        return False
    return True
