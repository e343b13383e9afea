"""The step that compares two components' draws, for one that copies or excludes the other."""

import polars as pl

from dcee_pipeline.checks.randomization_checks import draws_independent, flips
from dcee_pipeline.features.decision_points import Checked
from dcee_pipeline.features.latest_draws import ComponentDraws
from dcee_pipeline.ingest.lookups import with_text_ids
from dcee_pipeline.store.cache import Draft
from dcee_pipeline.study.components import Component


def compare_draws(draft: Draft, own: ComponentDraws, others: list[ComponentDraws]) -> Checked:
    """Record a failed check for each of the `others` whose draws predict this component's."""
    checks = []
    for other in others:
        keys = shared_keys(own.component, other.component)
        other_flips = _flips(other, keys).rename({"flip": "other_flip"})
        pairs = _flips(own, keys).join(other_flips, on=keys, maintain_order="left")
        checks.append(draws_independent(other.component.place, pairs))
    return Checked([check for check in checks if not check["passed"]])


def shared_keys(first: Component, second: Component) -> list[str]:
    """Return the columns that pair two components' draws, or none if they are never drawn together."""
    if "once" in (first.form, second.form):
        return ["participant"] if first.form == second.form else []
    if first.is_in_main_log and second.is_in_main_log:
        return ["participant", "decision"]
    return ["participant", "time"] if first.log.time and second.log.time else []


def _flips(draws: ComponentDraws, keys: list[str]) -> pl.DataFrame:
    rows = draws.rows([*keys, "treatment", "probability", "eligible"])
    if "eligible" not in rows.columns:
        rows = rows.with_columns(eligible=1)
    if "probability" not in rows.columns:
        rows = rows.with_columns(probability=pl.lit(None, pl.Float64))
    return with_text_ids(flips(rows, keys).drop_nulls())
