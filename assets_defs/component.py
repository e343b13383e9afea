"""The component that a `defs.yaml` names."""

from typing import Any

import dagster as dg
from pydantic import Field

from assets_defs.definitions import build_definitions
from dcee_pipeline.buckets import is_url


class DceeStudy(dg.Component, dg.Model, dg.Resolvable):
    """A micro-randomized trial, analysed again whenever its logs or its study file change."""

    study: str = Field(description="The study file, relative to this defs.yaml.")
    store: str | None = Field(default=None, description="The result store; by default .dcee beside the study file.")
    upstream: dict[str, list[str] | str] | None = Field(
        default=None, description="For each source, the keys of your own assets that write its files."
    )
    as_of: str | None = Field(default=None, description="Stops the clock at this ISO time.")
    scheduler: str | None = Field(default=None, description="The address of a Dask scheduler.")
    key_prefix: list[str] | str | None = Field(default=None, description="Goes before every asset's key.")
    group_name: str | None = Field(default=None, description="The assets' group; by default the study's name.")
    op_tags: dict[str, Any] | None = Field(default=None, description="Tags of every asset's op.")
    pool: str | None = Field(default=None, description="The concurrency pool of every asset.")
    start_stopped: bool = Field(default=False, description="The sensor and the schedule wait to be switched on.")
    key_map: dict[str, str] | None = Field(default=None, description="Other keys for single assets, by their own keys.")
    unblind: bool = Field(default=False, description="Estimates the effects of a blinded plan, in a store of its own.")

    def build_defs(self, context: dg.ComponentLoadContext) -> dg.Definitions:
        """Return the study's definitions, with its paths taken from the folder of the `defs.yaml`."""
        folder = context.path if context.path.is_dir() else context.path.parent
        store = folder / self.store if self.store and not is_url(self.store) else self.store
        options = {name: getattr(self, name) for name in DceeStudy.model_fields if name not in ("study", "store")}
        return build_definitions(folder / self.study, store=store, **options)
