"""Where a version's numbers come from."""

from datetime import datetime

import polars as pl

from dcee_pipeline.errors import counted
from dcee_pipeline.report.content.blocks import Columns, Table, table_of
from dcee_pipeline.report.words.phrases import moment
from dcee_pipeline.store.version import Version


def provenance(version: Version) -> dict[str, str]:
    """Return the facts that identify the version's data, plan and software, each under its heading."""
    manifest = version.manifest
    files = counted(len(manifest["inputs"]), "file")
    size = sum(file["bytes"] for file in manifest["inputs"])
    return {
        "Data as of": moment(version.as_of),
        "Published": moment(datetime.fromisoformat(manifest["created"])),
        "Study file": f"{manifest['study_file']['name']}, kept in full in manifest.json",
        "Input files": f"{files}, {size:,} bytes; manifest.json has each one's SHA-256",
        "Code version": manifest["code_version"],
        "Software": ", ".join(f"{name} {release}" for name, release in manifest["packages"].items()),
        "Time zone data": manifest["time_zone_data"],
    }


def source_tables(version: Version) -> list[Table]:
    """Return the two tables that account for every row read: one by source, and one of why rows were set aside."""
    source_columns: Columns = {
        "Source": lambda row: row["source"],
        "Files": lambda row: row["files"],
        "Rows read": lambda row: row["rows_read"],
        "Kept": lambda row: row["rows_kept"],
        "Repeats": lambda row: row["repeats"],
        "Set aside": lambda row: row["rows_set_aside"],
    }
    reason_columns: Columns = {
        "Source": lambda row: row["source"],
        "Reason": lambda row: row["reason"],
        "Rows": lambda row: row["rows"],
    }
    reasons = version.table("set_aside").group_by("source", "reason").agg(pl.sum("rows")).sort("source", "reason")
    return [
        table_of("Every row read", version.table("sources"), source_columns, source="the sources table"),
        table_of("Rows set aside", reasons, reason_columns, source="the set_aside table", text_columns=2),
    ]
