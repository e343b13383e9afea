"""`dcee export`, which writes one table of a version as CSV, Parquet or Arrow."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dcee_cli import terminal
from dcee_cli.shared_arguments import is_blinded_now, open_store, store_option, study_argument
from dcee_pipeline.errors import StoreError, listing

if TYPE_CHECKING:
    import polars as pl

    from dcee_pipeline.store.store import Store
    from dcee_pipeline.store.version import Version

_EFFECT_TABLES = (
    "estimates",
    "averages",
    "curves",
    "contrasts",
    "tests",
    "subgroups",
    "influence",
    "sensitivity",
    "nuisance",
    "analyses",
    "policies",
    "discoveries",
    "ranking",
    "groups",
    "rule",
    "control_estimates",
    "person_effects",
    "heterogeneity",
    "missingness",
    "leaving",
    "looks",
    "tipping",
)
_DESCRIPTIVE_TABLES = ("baseline", "baseline_by_outcome", "arm_means", "balance", "flow", "allocation")
_DATA_TABLES = (
    "outcomes",
    "decision_points",
    "participants",
    "sensor_days",
    "variables",
    "variable_values",
    "dropout",
    "checks",
    "sources",
    "set_aside",
    "deviations",
)
_OF_COMPONENT = "decision_points_"
_HISTORY_TABLES = ("versions", "estimate_history")
# Listed here and not read from the store's schemas, so that `--help` need not import polars.
TABLES = (*_EFFECT_TABLES, *_DESCRIPTIVE_TABLES, *_DATA_TABLES, *_HISTORY_TABLES)
# These hold the trial's data, and no result, whether or not their version was blinded.
_FREE_OF_RESULTS = (
    "participants",
    "sensor_days",
    "sources",
    "set_aside",
    "deviations",
)


class _TableName(click.Choice):
    """One of TABLES, or a component's decision points, whose names only the version knows."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return value if value.startswith(_OF_COMPONENT) else super().convert(value, param, ctx)


@click.command(epilog=f"Tables: {', '.join(TABLES)}, and {_OF_COMPONENT}NAME for each further component.")
@study_argument
@click.argument("table", type=_TableName(TABLES), metavar="TABLE")
@store_option
@click.option("--from-version", metavar="N", help="A version's number or label.  [default: the latest]")
@click.option(
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write to this .csv, .parquet or .arrow file.  [default: CSV on standard output]",
)
def export(study: Path, table: str, store: Path | None, from_version: str | None, output: Path | None) -> None:
    """Write a result table, at full precision.

    While the study is blinded, the results of an earlier open version are withheld.
    """
    from dcee_pipeline.store.table_files import write_table
    from dcee_pipeline.store.tables_across_versions import read_table

    results = open_store(study, store)
    if output and output.resolve().is_relative_to(results.folder.resolve() / "versions"):
        raise click.BadParameter("a published version never changes. Write somewhere else.", param_hint="--output")
    rows = read_table(results, table, from_version)
    if is_blinded_now(study, results):
        rows = _while_blinded(rows, table, results, from_version)
    if output:
        write_table(rows, output)
    else:
        terminal.print_csv(rows)


def _while_blinded(rows: "pl.DataFrame", table: str, results: "Store", which: str | None) -> "pl.DataFrame":
    """Return the rows that a blinded study may show, and say what is withheld or must not be passed on."""
    if table == "estimate_history" and rows.height:
        numbers = listing(rows["version"].unique().sort())
        click.echo(f"Note: the study is blinded, so the estimates of version {numbers} are left out.", err=True)
        return rows.clear()
    if _is_of_points(table):
        note = "the study is blinded, but these rows hold each treatment and outcome. Keep them from the trial team."
        click.echo(f"Note: {note}", err=True)
    version = results.version(which)
    if not version.manifest["blinded"] and _may_show_effects(table, version):
        raise StoreError(
            f"The study is blinded, and the table '{table}' of the open version {version.number} may show effects. "
            "Choose a blinded version with --from-version, or run the study to make one."
        )
    return rows


def _may_show_effects(table: str, version: "Version") -> bool:
    """Return whether a blinded study must withhold this table of an open version."""
    if _is_of_points(table) or table in ("outcomes", "baseline", "baseline_by_outcome"):
        # These tables hold each participant's own draw of any component that is drawn once.
        components = version.manifest["plan"]["sources"].get("components") or {}
        return any("participant_column" in keys for keys in components.values())
    return table not in (*_FREE_OF_RESULTS, *_HISTORY_TABLES)


def _is_of_points(table: str) -> bool:
    return table.startswith("decision_points")
