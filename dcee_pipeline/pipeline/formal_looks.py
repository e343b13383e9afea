"""Takes a formal look at the primary analyses when a run is a lock, and gives the headline its repeated interval."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

import polars as pl

from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.checks.conduct_checks import lock_is_a_look, plan_unchanged
from dcee_pipeline.estimation.inference.look_statistics import LookDesign, look_at, repeated_interval
from dcee_pipeline.pipeline.earlier_looks import EarlierLooks
from dcee_pipeline.store.table_schemas import conformed
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.study_file import StudyFile


@dataclass(frozen=True, kw_only=True)
class FormalLooks:
    """The formal looks as one run of an open study with `monitoring` sees them."""

    study_file: StudyFile
    as_of: datetime
    lock: str | None
    earlier: EarlierLooks
    finished: int  # participants whose follow-up is over, whether or not they withdrew
    averages: Callable[[str], pl.DataFrame | None]  # an analysis's effects among them; None while it waits

    def __post_init__(self) -> None:
        if self.lock:
            self.earlier.require_in_order(self.lock, self.as_of)

    @property
    def study(self) -> Study:
        return self.study_file.study

    @cached_property
    def table(self) -> pl.DataFrame:
        """The looks taken by the as-of time, this run's among them."""
        return conformed("looks", self.earlier.table.filter(pl.col("as_of") <= self.as_of), self.taken)

    @cached_property
    def taken(self) -> pl.DataFrame:
        """The rows of the look that this run takes, of which there are none unless it is one."""
        return conformed("looks", *(self._look(name) for name in self.study.primary_analyses if self._is_a_look(name)))

    def decides(self, name: str) -> bool:
        """Whether the analysis has a repeated interval: at a look, and once the trial is complete.

        In between, only an anytime-valid interval holds.
        """
        is_complete = self._is_final or self.earlier.final_label(self.as_of) is not None
        return (is_complete or self._is_a_look(name)) and self.averages(name) is not None

    def with_repeated_intervals(self, name: str, averages: pl.DataFrame) -> pl.DataFrame:
        """The analysis's `averages` with the look's estimates and repeated intervals, where those decide."""
        if not self.decides(name):
            return averages
        effects = self.averages(name)
        assert effects is not None
        final = self.earlier.table.filter("final", analysis=name)
        boundaries = dict(self._look(name)["effect", "boundary"].rows()) | dict(final["effect", "boundary"].rows())
        level = self.study.analyses[name].level
        rows = {
            effect: (row["estimate"][0], *repeated_interval(row, level, boundaries[effect]))
            for effect, row in zip(effects["effect"], effects.iter_slices(1), strict=True)
        }
        columns = dict.fromkeys(("repeated_estimate", "repeated_low", "repeated_high"), pl.Float64)
        in_order = [rows.get(effect, (None, None, None)) for effect in averages["effect"]]
        return averages.with_columns(pl.DataFrame(in_order, columns, orient="row"))

    def checks(self, name: str) -> list[Check]:
        return [
            plan_unchanged(name, self.earlier.last_label, self.earlier.plan_changes(self.study_file.written)),
            lock_is_a_look(name, self.lock, self._why_not_a_look(name) if self.lock else None),
        ]

    @property
    def _is_final(self) -> bool:
        return self.study.is_closed(self.as_of) or self.finished >= (self.study.planned_participants or 0)

    def _is_a_look(self, name: str) -> bool:
        return self.lock is not None and self._why_not_a_look(name) is None

    def _why_not_a_look(self, name: str) -> str | None:
        if final := self.earlier.final_label(self.as_of):
            return f"The final look, '{final}', has spent all of alpha."
        if not self._is_final and self.earlier.count and self.finished <= self.earlier.table["participants"][-1]:
            return f"No more participants have finished than at the look '{self.earlier.last_label}'."
        if self.averages(name) is None:
            return f"It cannot be estimated yet from the {self.finished:,} who have finished."
        return None

    def _look(self, name: str) -> pl.DataFrame:
        """The analysis's rows of `looks`, were this run a look."""
        study = self.study
        effects = self.averages(name)
        assert study.monitoring and study.planned_participants and effects is not None
        shares = sum(map(self._effect_count, study.primary_analyses))
        design = LookDesign(study.monitoring, study.planned_participants, study.analyses[name].level, shares)
        shared = {
            "analysis": name,
            "look": self.earlier.count + 1,
            "label": self.lock,
            "as_of": self.as_of,
            "plan_changes": ", ".join(self.earlier.plan_changes(self.study_file.written)) or None,
        }
        rows = [
            look_at(row, design, self.earlier.boundaries(name, effect), self.finished, self._is_final)
            | shared
            | {"effect": effect}
            for effect, row in zip(effects["effect"], effects.iter_slices(1), strict=True)
        ]
        return conformed("looks", pl.DataFrame(rows))

    def _effect_count(self, name: str) -> int:
        """How many shares of alpha an analysis takes. One that is still waiting keeps one for each of its arms."""
        if (effects := self.averages(name)) is not None:
            return effects.height
        return 1 if self.study.analyses[name].pool_arms else max(len(self.study.sources.decisions.arms) - 1, 1)
