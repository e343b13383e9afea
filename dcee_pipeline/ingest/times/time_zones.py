"""Converts between instants and local time. Instants are naive UTC timestamps."""

from dataclasses import dataclass
from functools import cache

import polars as pl

from dcee_pipeline.errors import PlanError, suggestion
from dcee_pipeline.ingest.lookups import looked_up
from dcee_pipeline.ingest.sql_runner import connect, query, register, run
from dcee_pipeline.internal_columns import micros

QUARTER_HOUR = 900 * 10**6  # in microseconds; every local day starts on a quarter hour
# A spell is a stay in one zone. It begins at the instant `since`, when the clock there shows `wall`.
# Both are null for a participant's first spell.
SPELLS = pl.Schema(
    {"participant": pl.String(), "zone": pl.String(), "since": pl.Datetime("us"), "wall": pl.Datetime("us")}
)


@dataclass(frozen=True)
class Zones:
    """The time zone of each participant at each time. Whoever is not listed is in UTC."""

    spells: pl.DataFrame

    def at(self, participants: pl.Series, moments: pl.Series, clock: str = "since") -> pl.Series:
        """Return the zone at each instant, or with the clock "wall" at each wall-clock time."""
        homes = self.spells.filter(pl.col("since").is_null())
        moves = self.spells.drop_nulls("since")
        zone_type = pl.Enum(sorted({*self.spells["zone"], "UTC"}))
        home_zones = looked_up(participants, homes["participant"], homes["zone"].cast(zone_type), "UTC")
        if moves.is_empty():
            return home_zones
        asked = pl.DataFrame({"participant": participants.cast(pl.String), clock: moments.cast(pl.Datetime("us"))})
        asked = asked.with_row_index()
        in_order = asked.drop_nulls().sort(clock)
        latest_moves = in_order.join_asof(moves.sort(clock), on=clock, by="participant", check_sortedness=False)
        moved_to = asked.join(latest_moves, on="index", how="left", maintain_order="left")["zone"]
        return moved_to.cast(zone_type).fill_null(home_zones)

    def study_days(self, participants: pl.Series, first_days: pl.Series, moments: pl.Series) -> pl.Series:
        """Return the study day on which each instant falls."""
        table, wall = _on_the_wall(self.at(participants, moments), moments)
        day = (wall.dt.date() - pl.col("first_day")).dt.total_days() + 1
        return table.with_columns(first_day=first_days).lazy().select(day).collect().to_series()

    def day_starts(self, participants: pl.Series, first_days: pl.Series, days: pl.Series | int) -> pl.Series:
        """Return the instant at which each study day begins."""
        dates = (first_days.cast(pl.Int64) + days - 1).cast(pl.Date)
        return instants(self.at(participants, dates, "wall"), dates)["first"]

    def offsets(self, participants: pl.Series, moments: pl.Series) -> pl.Series:
        """Return how far each participant's clock is ahead of UTC at each instant, in seconds."""
        walls = wall_times(self.at(participants, moments), moments)
        return (walls - moments).dt.total_seconds()


@cache
def known_zones() -> dict[str, str]:
    """Return the IANA names of zones, by their lower-case form."""
    with connect() as connection:
        return {name.lower(): name for (name,) in run(connection, "calendar/time_zones")}


def clock_zone(name: str, clock: str) -> str | None:
    """Return the zone of a source's times that have no offset, or None if each is in its participant's zone."""
    if clock in ("utc", "local"):
        return "UTC" if clock == "utc" else None
    if clock.lower() not in known_zones():
        hint = suggestion(clock, known_zones().values())
        raise PlanError(f"sources.{name}.clock: '{clock}' is not an IANA time zone. {hint}")
    return known_zones()[clock.lower()]


def rules_fingerprint() -> str:
    """Return a value that changes when the installed rules of time zones do."""
    with connect() as connection:
        return str(query(connection, "calendar/time_zone_rules").item())


def instants(zones: pl.Series, walls: pl.Series) -> pl.DataFrame:
    """Return the `first` and `last` instant of each wall-clock time. They differ where clocks go back."""
    with connect() as connection:
        table = pl.DataFrame({"zone": zones.cast(pl.String), "wall": walls.cast(pl.Datetime("us"))})
        register(connection, walls=table.with_row_index("position"))
        run(connection, "calendar/wall_offsets")
        return query(connection, "calendar/walls_to_instants")


def in_second_pass(rows: pl.DataFrame) -> pl.Series:
    """Return whether each row comes after its clock went back. sql/calendar/second_pass.sql describes the rows."""
    if not rows["is_repeated"].any():
        return rows["is_repeated"]
    keys = ["series", "position", "wall"]
    with connect() as connection:
        register(connection, clock_rows=rows)
        run(connection, "calendar/second_pass")
        passes = connection.table("second_pass").pl().unique(keys)
    return rows.join(passes, on=keys, how="left", maintain_order="left")["is_late"].fill_null(False)


def wall_times(zones: pl.Series, moments: pl.Series) -> pl.Series:
    """Return what the clock shows in each zone at each instant."""
    table, wall = _on_the_wall(zones, moments)
    return table.lazy().select(wall.alias(moments.name)).collect().to_series()


def _on_the_wall(zones: pl.Series, moments: pl.Series) -> tuple[pl.DataFrame, pl.Expr]:
    """Return a table of the zones and instants, and an expression for its wall-clock times.

    Clocks change only on the quarter hour, so the offset is looked up once for each zone and quarter hour.
    """
    if zones.dtype != pl.Enum:
        zones = zones.cast(pl.Enum(zones.drop_nulls().unique()))
    names = zones.dtype.categories  # type: ignore[attr-defined]
    table = pl.DataFrame({"zone": zones, "moment": moments})
    # One integer stands for both the quarter hour and the zone.
    key = micros("moment") // QUARTER_HOUR * len(names) + pl.col("zone").to_physical()
    distinct_keys = table.lazy().select(key.unique().drop_nulls()).collect().to_series()
    if distinct_keys.is_empty():
        return table, pl.when(False).then("moment")
    quarters = {
        "key": distinct_keys,
        "zone": names.gather(distinct_keys % len(names)),
        "start": distinct_keys // len(names) * QUARTER_HOUR,
    }
    with connect() as connection:
        register(connection, quarters=pl.DataFrame(quarters))
        offsets = query(connection, "calendar/quarter_offsets")
    ahead = key.replace_strict(offsets["key"], offsets["ahead"], default=None).cast(pl.Duration("us"))
    return table, pl.col("moment") + ahead


def local_dates(zones: pl.Series, moments: pl.Series) -> pl.Series:
    """Return the date in each zone at each instant."""
    return wall_times(zones, moments).dt.date()
