"""`dcee export`, which writes one table of a version as CSV, Parquet or Arrow."""

from pathlib import Path

import click

from dcee_cli import terminal
from dcee_cli.shared_arguments import open_store, store_option, study_argument

_EFFECT_TABLES = (
    "estimates",
    "averages",
    "curves",
    "contrasts",
    "tests",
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
    "leaving",
    "looks",
)
_DESCRIPTIVE_TABLES = ("baseline", "baseline_by_outcome", "arm_means", "balance", "flow", "allocation")
_DATA_TABLES = (
    "outcomes",
    "decision_points",
    "participants",
    "sensor_days",
    "dropout",
    "checks",
    "sources",
    "set_aside",
)
_HISTORY_TABLES = ("versions", "estimate_history")
# Listed here and not read from the store's schemas, so that `--help` need not import polars.
TABLES = (*_EFFECT_TABLES, *_DESCRIPTIVE_TABLES, *_DATA_TABLES, *_HISTORY_TABLES)


@click.command(epilog=f"Tables: {', '.join(TABLES)}.")
@study_argument
@click.argument("table", type=click.Choice(TABLES), metavar="TABLE")
@store_option
@click.option("--from-version", metavar="N", help="A version's number or label.  [default: the latest]")
@click.option(
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write to this .csv, .parquet or .arrow file.  [default: CSV on standard output]",
)
def export(study: Path, table: str, store: Path | None, from_version: str | None, output: Path | None) -> None:
    """Write a result table, at full precision."""
    from dcee_pipeline.store.table_files import write_table
    from dcee_pipeline.store.tables_across_versions import read_table

    results = open_store(study, store)
    if output and output.resolve().is_relative_to(results.folder.resolve() / "versions"):
        raise click.BadParameter("a published version never changes. Write somewhere else.", param_hint="--output")
    rows = read_table(results, table, from_version)
    if output:
        write_table(rows, output)
    else:
        terminal.print_csv(rows)
