"""The last step of a run."""

from functools import partial

from dcee_pipeline.cache import content_hash
from dcee_pipeline.checks import require_passed
from dcee_pipeline.errors import counted
from dcee_pipeline.ingest.zones import rules_fingerprint
from dcee_pipeline.pipeline.run import Run
from dcee_pipeline.pipeline.tables import large_table_files, version_tables, write_tables
from dcee_pipeline.provenance import code_version, package_versions
from dcee_pipeline.results.publishing import Publication, publish


def publish_run(run: Run) -> Publication:
    """Runs whatever has not run yet. It checks for itself, since Dagster blocks only within one of its runs."""
    study, steps = run.study, run.steps
    checks = run.checks()
    require_passed(checks)
    for name in study.analyses:
        run.analysis_rows(name)
    large_table_files(run)
    files = [(source, file) for source in study.sources.by_name() for file in run.sources.files(source)]
    record = {
        "name": study.name,
        "as_of": steps.as_of.isoformat(),
        "started": run.started.isoformat(timespec="microseconds"),
        "blinded": study.blinded,
        "study_file": {"name": steps.study_file.path.name, "text": steps.study_file.text},
        "plan": steps.study_file.written,
        "seeds": {name: getattr(analysis, "seed", 0) for name, analysis in study.analyses.items()},
        "inputs": [{"source": s, "file": file.name, "sha256": file.sha256, "bytes": file.size} for s, file in files],
        "code_version": code_version(),
        "packages": package_versions(),
        "time_zone_data": _time_zone_data(run),
        "results_key": content_hash(
            [(step, entry.digest) for step, entry in sorted(steps.entries.items()) if not step.startswith("plot of ")],
            checks,
            run.is_pending.to_list(),
        ),
    }
    steps.progress("version", 0, 0)
    publication = publish(steps.store, study, record, partial(version_tables, run), partial(write_tables, run))
    run.publication = publication
    steps.store.remember_cache_use([entry.key for entry in steps.entries.values()])
    steps.cache.sweep()
    return publication


def _time_zone_data(run: Run) -> str:
    entry = run.steps.run("time-zone rules", tuple, lambda draft: draft.facts.update(rules=rules_fingerprint()))
    return f"ICU in DuckDB {package_versions()['duckdb']}, rules {entry.facts['rules'][:12]}"


def reuse_summary(run: Run) -> str:
    """What this run had to compute, and what it reused."""
    steps = run.steps
    total = sum(len(files) for files in run.sources.found.values())
    parsed = sum(steps.parts.get(name, (0, 0))[0] for name in run.sources.found)
    sentences = [f"Parsed {counted(parsed, 'file')} and reused {total - parsed:,}."]
    fits = {name: entry for name in run.study.analyses if (entry := run.estimates(name)) and not entry.facts["waiting"]}
    for verb, reused in (("Fitted", False), ("Reused the fit of", True)):
        if names := [name for name, entry in fits.items() if entry.reused == reused]:
            sentences.append(f"{verb} {', '.join(names)}.")
    return " ".join(sentences)
