"""The component that a `defs.yaml` names."""

import dagster as dg
from pydantic import Field

from assets_defs.definitions import build_definitions


class DceeStudy(dg.Component, dg.Model, dg.Resolvable):
    """A micro-randomized trial, analysed again whenever its logs or its study file change."""

    study: str = Field(description="The study file, relative to this defs.yaml.")
    store: str | None = Field(default=None, description="The result store; by default .dcee beside the study file.")
    upstream: dict[str, list[str] | str] | None = Field(
        default=None, description="For each source, the keys of your own assets that write its files."
    )
    as_of: str | None = Field(default=None, description="Stops the clock at this ISO time.")
    scheduler: str | None = Field(default=None, description="The address of a Dask scheduler.")

    def build_defs(self, context: dg.ComponentLoadContext) -> dg.Definitions:
        folder = context.path if context.path.is_dir() else context.path.parent
        return build_definitions(
            folder / self.study,
            store=folder / self.store if self.store else None,
            upstream=self.upstream,
            as_of=self.as_of,
            scheduler=self.scheduler,
        )
