"""What differs between two versions."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import polars as pl

from dcee_pipeline.estimation.scales import scale_named
from dcee_pipeline.store.version import Version


class Change(NamedTuple):
    """One row of the table of changes."""

    kind: str  # plan, code, file, participant, outcome or estimate
    name: str
    change: str  # added, removed, changed or renamed
    before: str | None
    after: str | None


def changes(old: Version, new: Version) -> pl.DataFrame:
    """A row for each thing that differs. A blinded version shows no estimate, not even the old one's."""
    rows = [
        *_differences("plan", _flattened(old.manifest["plan"]), _flattened(new.manifest["plan"])),
        *_differences("code", _code(old), _code(new)),
        *_file_changes(old, new),
        *_differences("participant", _participants(old), _participants(new)),
        *_differences("outcome", _outcomes(old), _outcomes(new)),
    ]
    if not new.manifest["blinded"]:
        rows += _differences("estimate", _estimates(old), _estimates(new))
    return pl.DataFrame(rows, schema=dict.fromkeys(Change._fields, pl.String), orient="row")


def revised_outcomes(table: pl.DataFrame) -> pl.DataFrame:
    """The changes to outcomes that were already final, as after a late sync or a correction."""
    return table.filter(pl.col("kind") == "outcome", pl.col("change") == "changed", pl.col("before") != "pending")


def _differences(kind: str, before: dict[str, str], after: dict[str, str]) -> Iterator[Change]:
    for name in before | after:
        if name not in before:
            yield Change(kind, name, "added", before=None, after=after[name])
        elif name not in after:
            yield Change(kind, name, "removed", before=before[name], after=None)
        elif before[name] != after[name]:
            yield Change(kind, name, "changed", before=before[name], after=after[name])


def _flattened(section: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """The plan's values as text, by their dotted keys."""
    flat = {} if prefix else {"blinded": "false"}  # so that removing the key shows as an unblinding
    for key, value in section.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return flat


def _code(version: Version) -> dict[str, str]:
    return {"code version": version.manifest["code_version"], **version.manifest["packages"]}


def _file_hashes(version: Version) -> dict[str, str]:
    return {f"{file['file']} ({file['source']})": file["sha256"][:12] for file in version.manifest["inputs"]}


def _file_changes(old: Version, new: Version) -> list[Change]:
    """The changes to the input files. A file that was added with the hash of one that was removed is a renaming."""
    differences = list(_differences("file", _file_hashes(old), _file_hashes(new)))
    removed_by_hash = {change.before: change.name for change in differences if change.change == "removed"}
    old_names = {}  # of the renamed files, by their new names
    for change in differences:
        if change.change == "added" and change.after in removed_by_hash:
            old_names[change.name] = removed_by_hash.pop(change.after)
    renamed_away = set(old_names.values())
    rows = []
    for change in differences:
        if change.name in old_names:
            rows.append(Change("file", change.name, "renamed", before=old_names[change.name], after=change.name))
        elif change.name not in renamed_away:
            rows.append(change)
    return rows


def _participants(version: Version) -> dict[str, str]:
    rows = version.table("participants").select("participant", "status", "reason").rows()
    return {participant: f"{status} ({reason})" if reason else status for participant, status, reason in rows}


def _outcomes(version: Version) -> dict[str, str]:
    rows = version.table("outcomes").select("participant", "outcome", "status", "value").rows()
    return {
        f"{outcome} of {participant}": status if value is None else f"{value:.12g}"
        for participant, outcome, status, value in rows
    }


def _estimates(version: Version) -> dict[str, str]:
    """Each term's estimate and ordinary interval, to six digits."""
    scales = {row["analysis"]: row.get("scale") for row in version.table("analyses").iter_rows(named=True)}
    texts = {}
    for row in version.table("estimates").iter_rows(named=True):
        scale = scale_named(scales[row["analysis"]])
        estimate, low, high = (scale.display(row[column]) for column in ("estimate", "conf_low", "conf_high"))
        text = f"{estimate:.6g} [{low:.6g}, {high:.6g}]"
        texts[f"{row['analysis']}: {row['term']}"] = f"{scale.noun} {text}" if scale.is_logarithmic else text
    return texts
