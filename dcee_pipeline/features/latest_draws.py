"""One component's draws as they stand on another's decision points."""

from dataclasses import dataclass

import polars as pl

from dcee_pipeline.errors import PlanError
from dcee_pipeline.estimation.draws import Draw
from dcee_pipeline.ingest.lookups import looked_up, with_text_ids
from dcee_pipeline.internal_columns import FILE
from dcee_pipeline.store.cache import Entry
from dcee_pipeline.study.components import Component
from dcee_pipeline.study.plan import ARM


@dataclass(frozen=True)
class ComponentDraws:
    """A component with the entry that holds its draws.

    The main one's are its decision points, since rules may decide its eligibility. Any other's are its timeline, so
    two components can read each other's draws.
    """

    component: Component
    entry: Entry

    def rows(self, columns: list[str]) -> pl.DataFrame:
        """Return those of these columns that the component's decision points have."""
        return self.entry.table("rows" if self.component.is_main else "log", columns)

    def latest_on(self, rows: pl.DataFrame, owner: Component) -> pl.DataFrame:
        """Return the latest draw, its eligibility and its probabilities, for each of the `owner`'s decision points."""
        log = self._log()
        if self.component.name == owner.name or (self.component.is_in_main_log and owner.is_in_main_log):
            return self._columns(log)
        if self.component.is_at_enrolment:
            return self._columns(log, _own_rows(rows, log))
        for untimed in (self.component, owner):
            if not untimed.log.time:
                raise PlanError(
                    f"{untimed.place} has no 'time', so the latest draw of '{self.component.name}' at the decision "
                    f"points of '{owner.name}' is not known. Give both a 'time', or log them in one file as columns."
                )
        if self.entry.has("run_in"):
            run_in = self.entry.table("run_in").select(log.columns)
            log = pl.concat([with_text_ids(run_in), with_text_ids(log)])
        return self._columns(log, latest_rows(rows, log))

    def for_estimator(self, decision_points: Entry, is_distal: bool) -> tuple[Draw, dict[str, pl.Expr]]:
        """Return the `Draw` of an analysis across this component, and its columns from those decision points."""
        name = self.component.column
        arms = list(self.component.log.arms)
        probabilities = [self._named(column) for column in self.component.log.probabilities]
        draw = Draw(
            name=self.component.name,
            treatment=self._named("arm number"),
            probability=probabilities[1:] if arms else self._named("probability"),
            eligible=self._named("eligible"),
            arms=arms,
        )
        columns = {column: pl.col(column) for column in (name, *sorted(draw.columns - {draw.treatment}))}
        if is_distal and self.component.form == "once":
            # The outcome follows the draw even where the decision point does not.
            log = self._log()
            whole_trial = self._columns(log, _own_rows(decision_points.table("rows", ["participant"]), log))
            columns = {column: pl.lit(whole_trial[column]) for column in columns}
        drawn = columns.pop(name)
        numbers = drawn.replace_strict(arms, range(len(arms)), default=None) if arms else drawn
        return draw, columns | {draw.treatment: numbers.fill_null(0).cast(pl.Int64)}

    def _named(self, column: str) -> str:
        return f"{self.component.column}.{column}"

    def _log(self) -> pl.DataFrame:
        design = ("treatment", ARM, "eligible", "probability", *self.component.log.probabilities)
        return self.rows(["participant", "time", FILE, *design])

    def _columns(self, log: pl.DataFrame, positions: pl.Series | None = None) -> pl.DataFrame:
        """Return the draws at these positions of the log, or all of them. At a null position nothing has been drawn."""
        keys = self.component.log
        is_eligible = pl.col(FILE).is_not_null()
        if "eligible" in log.columns:
            is_eligible &= (pl.col("eligible") == 1).fill_null(False)
        if keys.arms:
            drawn = pl.when(is_eligible).then(ARM).otherwise(pl.lit(next(iter(keys.arms))))
        else:
            drawn = pl.when(is_eligible).then("treatment").otherwise(0).cast(pl.Int64)
        eligible = self._named("eligible")
        draws = log.select(
            drawn.alias(self.component.column),
            is_eligible.cast(pl.Int64).alias(eligible),
            *(pl.when(is_eligible).then(key).alias(self._named(key)) for key in keys.probabilities or ["probability"]),
        )
        if positions is None:
            return draws
        return draws.select(pl.all().gather(positions)).with_columns(pl.col(eligible).fill_null(0))


def latest_rows(rows: pl.DataFrame, log: pl.DataFrame) -> pl.Series:
    """Return, for each row, the position in `log` of its participant's latest row at or before it, or else null.

    One of `rows` with no time is as late as the last timed one before it. A row of `log` with no time is never found.
    """
    ids = log["participant"].unique().cast(pl.String)
    numbers = pl.int_range(len(ids), eager=True)
    times = rows.select(pl.col("time").forward_fill().over("participant")) if rows["time"].has_nulls() else rows
    asked = pl.DataFrame({"person": looked_up(rows["participant"], ids, numbers), "time": times["time"]})
    known = pl.DataFrame({"person": looked_up(log["participant"], ids, numbers), "time": log["time"]})
    asked = asked.with_row_index("row").drop_nulls().sort("person", "time")
    known = known.with_row_index("position").drop_nulls().sort("person", "time", maintain_order=True)
    found = asked.join_asof(known, on="time", by="person", check_sortedness=False)
    return found["position"].clear(rows.height).scatter(found["row"], found["position"])


def _own_rows(rows: pl.DataFrame, log: pl.DataFrame) -> pl.Series:
    """Return, for each row, the position of its participant in a log that has one row for each."""
    return looked_up(rows["participant"], log["participant"].cast(pl.String), pl.int_range(log.height, eager=True))
