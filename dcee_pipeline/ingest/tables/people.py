"""Holds what other sources need to know of the participants: their devices and their time zones."""

from dataclasses import dataclass

import polars as pl

from dcee_pipeline.ingest.times.time_zones import SPELLS, Zones
from dcee_pipeline.internal_columns import ZONE
from dcee_pipeline.store.cache import Entry


@dataclass(frozen=True)
class People:
    """The cached participant table and the cached table of changes of time zone, where the study has them."""

    table: Entry | None = None
    moves: Entry | None = None

    def devices(self) -> dict[str, str]:
        """Return the participant of each device."""
        if self.table and self.table.has("devices"):
            return dict(self.table.table("devices").rows())
        return {}

    def zones(self) -> Zones:
        """Return each participant's zones. A move with no date replaces the zone in the participant table."""
        parts = [pl.DataFrame(schema=SPELLS)]
        if self.table:
            parts.append(self.table.table("rows").select("participant", zone=ZONE))
        if self.moves:
            parts.append(self.moves.table("rows"))
        spells = pl.concat(parts, how="diagonal").unique(["participant", "since"], keep="last")
        return Zones(spells.sort("participant", "since"))
