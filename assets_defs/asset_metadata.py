"""What each asset tells Dagster about itself. It holds no participant's rows or ids."""

import base64
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import dagster as dg
import polars as pl

from assets_defs.asset_keys import Keys, as_code
from assets_defs.column_lineage import Lineage, Origins, column_lineage
from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.pipeline.publish_step import publish_run, reuse_summary
from dcee_pipeline.pipeline.run_results import outcome_is_binary, result_of_run
from dcee_pipeline.pipeline.study_run import Run
from dcee_pipeline.pipeline.version_tables import analysis_status, effect_tables
from dcee_pipeline.report.result import Family, Result, randomization_notes
from dcee_pipeline.store.cache import Entry
from dcee_pipeline.store.table_schemas import conformed
from dcee_pipeline.store.version import Version
from dcee_pipeline.study.components import MAIN


@dataclass(frozen=True)
class AssetOutput:
    """What an asset reports once it has run."""

    data_version: str
    metadata: dict[str, Any]
    checks: list[Check] = field(default_factory=list)


# Dagster keeps an asset until its code location is reloaded, and would skip the version if the asset gave nothing.
LEFT_THE_STUDY = AssetOutput("gone", {"status": "no longer in the study file; reload the code location"})
# The columns of `estimates` that are shown for each term, by their labels.
_PLAIN_COLUMNS = {column: column for column in ("estimate", "std_error", "conf_low", "conf_high")}
_LOGARITHMIC_COLUMNS = {column: column for column in ("ratio", "ratio_low", "ratio_high")}
_LOGARITHMIC_COLUMNS["std_error of the log"] = "std_error"


def _table_metadata(schema: Mapping[str, Any], rows: int, origins: Origins | None = None) -> dict[str, Any]:
    """A table's columns, its number of rows, and where each column comes from."""
    origins = origins or {}
    columns = []
    for name, dtype in schema.items():
        # The open-source UI draws no column lineage, so each column's description repeats it.
        sources = [as_code(f"{key.path[-1]}.{column}") for key, column in sorted(origins.get(name, ()))]
        description = f"From {', '.join(sources)}" if sources else None
        type_name = str(dtype).partition("(")[0].lower()
        columns.append(dg.TableColumn(name, type_name, description))
    metadata = {"dagster/column_schema": dg.TableSchema(columns), "dagster/row_count": rows}
    if origins:
        own_origins = {name: origin for name, origin in origins.items() if name in schema}
        metadata["dagster/column_lineage"] = column_lineage(own_origins)
    return metadata


def _cached_table_metadata(entry: Entry, table: str, origins: Origins) -> dict[str, Any]:
    """The same for a table in the cache, without its internal columns."""
    schema, rows = entry.shape(table)
    shown = {
        name: "string" if dtype == pl.Enum else dtype for name, dtype in schema.items() if not name.startswith("__")
    }
    return _table_metadata(shown, rows, origins) | {"reused": entry.reused}


def source(name: str, run: Run, keys: Keys) -> AssetOutput:
    """Read a source, and describe its columns and files."""
    entry = run.sources.entry(name)
    files = len(run.sources.files(name))
    parsed, _ = run.steps.parts.get(name, (0, 0))
    schema = dict.fromkeys(Lineage(run, keys).source_columns(name), "raw")
    metadata = _newest_row_metadata(name, run) | _table_metadata(schema, entry.record.rows_read)
    metadata |= {"files": files, "files parsed": parsed, "files reused": files - parsed}
    return AssetOutput(entry.digest, metadata, run.sources.checks(name))


def _newest_row_metadata(name: str, run: Run) -> dict[str, Any]:
    """The time of a source's newest row that the run can see, and of its last row if that is later still."""
    newest = run.sources.newest_row(name, run.now)
    last = run.sources.entry(name).record.last_time
    metadata = {}
    if newest is not None:
        metadata["newest row"] = _time_text(newest)
    if last is not None and last != newest:
        metadata["later rows, not used, until"] = _time_text(last)
    return metadata


def _time_text(microseconds: int) -> str:
    return f"{datetime.fromtimestamp(microseconds // 1_000_000, UTC):%Y-%m-%d %H:%M:%S} UTC"


def decision_points(run: Run, keys: Keys) -> AssetOutput:
    """Build the decision points, and describe their table."""
    entry = run.decision_points()
    metadata = _cached_table_metadata(entry, "rows", Lineage(run, keys).decision_points(MAIN))
    return AssetOutput(entry.digest, metadata, run.decision_point_checks())


def component_points(name: str, run: Run, keys: Keys) -> AssetOutput:
    """Build a further component's decision points, and describe their table."""
    steps = run.component(name)
    entry = steps.decision_points()
    metadata = _cached_table_metadata(entry, "rows", Lineage(run, keys).decision_points(name))
    return AssetOutput(entry.digest, metadata, steps.checks())


def outcomes(run: Run, keys: Keys) -> AssetOutput:
    """Build the outcomes, and count the participants with each status."""
    entry = run.outcomes()
    metadata = _cached_table_metadata(entry, "outcomes", Lineage(run, keys).outcomes())
    statuses = entry.table("outcomes").group_by("outcome", "status", maintain_order=True).len().rows()
    metadata |= {f"{outcome}: {status}": count for outcome, status, count in statuses}
    return AssetOutput(entry.digest, metadata, [*entry.record.checks, *run.variables().record.checks])


def nuisance(name: str, run: Run, keys: Keys) -> AssetOutput:
    """Fit an analysis's first stage, and give each arm's R²."""
    entry = run.nuisance(name)
    if entry is None or entry.record.waiting:
        status = "waiting" if entry else str(analysis_status(run, name)["status"])
        return AssetOutput(status, {"status": status})
    metadata = _cached_table_metadata(entry, "predictions", Lineage(run, keys).nuisance(name))
    of_each_arm = entry.table("summary").drop_nulls("r_squared").select("arm", "r_squared").rows()
    metadata |= {f"R² of mu{arm}": r_squared for arm, r_squared in of_each_arm}
    return AssetOutput(entry.digest, metadata)


def estimates(name: str, run: Run, keys: Keys) -> AssetOutput:
    """Estimate an analysis, and give its result and each of its terms."""
    entry = run.estimates(name)
    table = effect_tables(run, name)["estimates"]
    status = analysis_status(run, name)
    result = result_of_run(run, name)
    metadata: dict[str, Any] = {}
    if result:
        metadata |= _headline_metadata(result, run) | _deciding_metadata(result)
    metadata |= {key: status[key] for key in ("status", "participants", "decision_points")}
    if status["prespecified"] is False:
        metadata["post hoc"] = True
    if family := run.study.analyses[name].family:
        metadata["family"] = f"{family}; the version has its adjusted p-values"
    if result:
        metadata |= _term_metadata(result)
    metadata |= _table_metadata(table.schema, table.height, Lineage(run, keys).estimates(name))
    if entry is None:
        return AssetOutput(str(status["status"]), metadata, run.analysis_checks(name))
    return AssetOutput(entry.digest, metadata | {"reused": entry.reused}, run.analysis_checks(name))


def _headline_metadata(result: Result, run: Run) -> dict[str, Any]:
    """The report's sentence for each average effect, the unit of the numbers, and the interval that decides."""
    from dcee_pipeline.report.content.results.headlines import Headline  # it imports matplotlib

    if result.analysis.estimator.exploratory:
        return {"result": "This search for moderators is exploratory, and confirms nothing. See the report."}
    is_binary = outcome_is_binary(run, result.name)
    sentences = []
    intervals = []
    for effect in result.effects:
        headline = Headline(result=result, effect=effect, is_binary=is_binary)
        part = f"{headline.part}: " if headline.part else ""
        sentences.append(f"{headline.sentence} {result.marked(headline.verdict)}.")
        intervals.append(part + headline.figures)
    if result.average_sentence:
        sentences.append(result.average_sentence)
    unit = "proportion" if is_binary and not result.scale.unit else result.unit
    return {
        "result": " ".join(sentences),
        "unit": unit or f"that of {result.outcome_label}",
        "interval": " ".join(intervals),
    }


def _deciding_metadata(result: Result) -> dict[str, Any]:
    """Each average effect as the report's headline gives it."""
    metadata: dict[str, Any] = {
        "deciding result: participants": result.analysed.participants,
        "deciding result: scale": result.scale.name,
    }
    for effect in result.effects:
        prefix = f"deciding result: {effect.part}" if effect.part else "deciding result"
        estimate = effect.deciding
        metadata[f"{prefix}: interval"] = effect.interval_kind
        if in_setting := result.sample_of(effect.part).in_setting:
            metadata[f"{prefix}: participants"] = in_setting
        for label, value in (("estimate", estimate.value), ("low", estimate.low), ("high", estimate.high)):
            if value is not None and math.isfinite(value):
                metadata[f"{prefix}: {label}"] = result.scale.display(value)
    if result.received_sentence:
        metadata["deciding result: received"] = result.received_sentence
    cautions = list(randomization_notes([result]))
    if result.unbounded_sentence:
        cautions.append(result.unbounded_sentence)
    if cautions:
        metadata["deciding result: caution"] = " ".join(cautions)
    return metadata


def _term_metadata(result: Result) -> dict[str, float]:
    """Each term's estimate from all the data, with its ordinary interval."""
    columns = _LOGARITHMIC_COLUMNS if result.scale.is_logarithmic else _PLAIN_COLUMNS
    metadata = {}
    for row in result.table("estimates").iter_rows(named=True):
        for label, column in columns.items():
            if row[column] is not None and math.isfinite(row[column]):
                metadata[f"{row['term']}: {label}"] = row[column]
    return metadata


def curve(name: str, run: Run, keys: Keys) -> AssetOutput:
    """Describe an analysis's curve, with a picture of it once there is one."""
    entry = run.estimates(name)
    table = effect_tables(run, name)["curves"]
    metadata = _table_metadata(table.schema, table.height, Lineage(run, keys).curve(name))
    if entry is None:
        return AssetOutput(str(analysis_status(run, name)["status"]), metadata)
    if table.height:
        image = base64.b64encode(run.curve_preview(name)).decode()
        metadata["curve"] = dg.MetadataValue.md(f"![The effect curve](data:image/png;base64,{image})")
    return AssetOutput(entry.digest, metadata)


def version(run: Run, _: Keys) -> AssetOutput:
    """Publish the version, and say where its report is."""
    publication = publish_run(run)
    published = publication.version
    metadata = {
        "version": published.number,
        "new": publication.is_new,
        "participants": published.manifest["participants"],
        "finished": published.manifest["finished"],
        "work": reuse_summary(run),
        "report": dg.MetadataValue.path(published.report),
    }
    if published.lock:
        metadata["lock"] = published.lock
    return AssetOutput(f"version {published.number}", metadata | _holm_metadata(published))


def _holm_metadata(published: Version) -> dict[str, Any]:
    """Each adjusted p-value, with its family. They depend on several analyses, so no one analysis's asset has them."""
    averages = conformed("averages", published.table("averages"))
    # Where there is a repeated interval, the boundaries share alpha in their place.
    adjusted = averages.filter(pl.col("p_holm").is_not_null(), pl.col("repeated_estimate").is_null())
    metadata: dict[str, Any] = {}
    for row in adjusted.iter_rows(named=True):
        effect = ": ".join(filter(None, (row["analysis"], row["effect"])))
        metadata[f"{effect}: Holm's p"] = row["p_holm"]
        metadata[f"{effect}: Holm's p allows for"] = Family.of_row(row).text
    return metadata
