"""The arguments that several commands take."""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from dcee_pipeline.store.store import Store


def _parse_time(_context: click.Context, _parameter: click.Parameter, text: str | None) -> datetime | None:
    """Return the time that an option gives in ISO 8601, which must be after 1970."""
    if text is None:
        return None
    refusal = click.BadParameter(f"'{text}' is not a time. Write 2026-11-12 or 2026-11-12T09:30:00Z.")
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise refusal from None
    if moment.year <= 1970:
        raise refusal
    return moment


study_argument = click.argument("study", type=click.Path(dir_okay=False, path_type=Path))
store_option = click.option(
    "--store",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="The result store.  [default: .dcee beside the study file]",
)
as_of_option = click.option(
    "--as-of",
    callback=_parse_time,
    metavar="TIME",
    help="Set the clock and hide later events. ISO 8601; UTC unless it has an offset.  [default: now]",
)
scheduler_option = click.option("--scheduler", metavar="ADDRESS", help="Do the heavy work on this Dask scheduler.")
unblind_option = click.option(
    "--unblind", is_flag=True, help="Estimate the effects of a blinded plan, in a store of your own (--store)."
)


def open_store(study: Path, store: Path | None) -> "Store":
    """Return the store that `--store` names, or else the one beside the study file."""
    from dcee_pipeline.store.store import Store

    return Store.of(study, store)


def is_blinded_now(study: Path, store: "Store") -> bool:
    """Return whether a command must hide the store's estimates, even those of versions that were open.

    The study file decides, or the latest version if the file is faulty.
    """
    from dcee_pipeline.errors import PlanError
    from dcee_pipeline.study.study_file import load_study

    try:
        return load_study(study).study.blinded and not store.is_unblinded
    except PlanError:
        return bool(store.version().manifest["blinded"])
