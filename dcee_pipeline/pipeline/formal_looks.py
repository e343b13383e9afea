"""Takes a formal look at the primary analyses when a run is a lock, and gives the headline its repeated interval.

Alpha belongs to the trial. Each row of `looks` records what it spent, and that is gone whatever becomes of the plan. An
effect that has not changed, under any name, is correlated with its own earlier looks. One that has changed is not.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property
from itertools import product

import polars as pl

from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.checks.conduct_checks import lock_is_a_look, plan_unchanged
from dcee_pipeline.errors import StoreError
from dcee_pipeline.estimation.inference.group_sequential import correlation_of_looks, correlation_to_credit
from dcee_pipeline.estimation.inference.look_statistics import AlphaShare, alpha_to_spend, look_at, repeated_interval
from dcee_pipeline.pipeline.earlier_looks import EarlierLooks, EffectName, LookRow, looks_table, series_of
from dcee_pipeline.store.ledger import WrittenPlan
from dcee_pipeline.study.plan import Study

_FURTHEST_AHEAD = timedelta(days=90)  # of both the present and the logs; a slip in the year is further


@dataclass(frozen=True, kw_only=True)
class FormalLooks:
    """The formal looks as one run sees them, in an open study that has `monitoring` or once had it."""

    study: Study
    plan: WrittenPlan  # the same study, as the ledger would record it
    as_of: datetime
    lock: str | None
    supersedes: str | None
    earlier: EarlierLooks
    enrolled: int
    finished: int  # participants whose follow-up is over, whether or not they withdrew
    averages: Callable[[str], pl.DataFrame | None]  # an analysis's effects among them; None while it waits
    # How many of them an analysis analyses. With an earlier time, it counts only those who had finished by then.
    analysed: Callable[[str, datetime | None], int]

    def __post_init__(self) -> None:
        if self.lock and self.study.monitoring and not self.supersedes:
            self.earlier.require_in_order(self.lock, self.as_of)

    @cached_property
    def table(self) -> pl.DataFrame:
        """The looks taken by the as-of time, this run's among them."""
        return self._with_this_look.table.filter(pl.col("as_of") <= self.as_of)

    @property
    def taken(self) -> pl.DataFrame:
        """The rows of the look that this run takes, of which there are none unless it is one."""
        return looks_table(self._taken_rows)

    def table_of(self, name: str) -> pl.DataFrame:
        """The rows of `table` that are of this analysis as it is now, under its present names."""
        rows = []
        for (analysis, effect), own_rows in self._with_this_look.by_effect(self.plan).items():
            if analysis == name:
                rows += [row | {"analysis": name, "effect": effect} for row in own_rows]
        return looks_table(rows).filter(pl.col("as_of") <= self.as_of)

    def decides(self, name: str) -> bool:
        """Whether the analysis has a repeated interval: at a look, and once the trial is complete.

        In between, only an anytime-valid interval holds. No alpha is left for one that came after the final look.
        """
        if self._is_a_look(name):
            return True
        if self.earlier.final and name not in self._primary_at_final:
            return False
        return (self._is_complete or self._final_label is not None) and self.averages(name) is not None

    def with_repeated_intervals(self, name: str, averages: pl.DataFrame) -> pl.DataFrame:
        """The analysis's `averages` with the look's estimates and repeated intervals, where those decide."""
        if not self.decides(name):
            return averages
        analysis = self.study.analyses[name]
        rows = {}
        for effect, row in self._effects(name).items():
            boundary = self._deciding_boundary((name, effect))
            interval = repeated_interval(row, analysis.level, boundary, analysis.has_fieller_intervals)
            rows[effect] = (row["estimate"][0], *interval)
        columns = dict.fromkeys(("repeated_estimate", "repeated_low", "repeated_high"), pl.Float64)
        in_order = [rows.get(effect, (None, None, None)) for effect in averages["effect"]]
        return averages.with_columns(pl.DataFrame(in_order, columns, orient="row"))

    def checks(self, name: str) -> list[Check]:
        last_label = self.earlier.last["label"] if self.earlier.last else None
        return [
            plan_unchanged(name, last_label, self._plan_changes, is_monitored=bool(self.study.monitoring)),
            lock_is_a_look(name, self.lock, self._why_not_a_look(name) if self.lock else None),
        ]

    def require_plausible_time(self, logs_end: datetime | None) -> None:
        """Refuse a new look that is dated far ahead, since no later lock could be dated before it."""
        now = datetime.now(UTC)
        is_far_ahead = self.as_of - max(now, logs_end or now) > _FURTHEST_AHEAD
        if is_far_ahead and self._taken_rows and not self.supersedes:
            logs = f" and the end of the logs ({logs_end:%Y-%m-%d})" if logs_end else ""
            raise StoreError(
                f"The look '{self.lock}' is dated {self.as_of:%Y-%m-%d}, more than {_FURTHEST_AHEAD.days} days after "
                f"today ({now:%Y-%m-%d}){logs}. Nothing was locked, and no alpha was spent. Correct the as-of time, or "
                "leave it out."
            )

    # Whether this run is a look.

    @property
    def _is_complete(self) -> bool:
        return self.study.is_closed(self.as_of) or self.finished >= (self.study.planned_participants or self.enrolled)

    @property
    def _final_label(self) -> str | None:
        """The label of the final look, if it had been taken by the as-of time."""
        final = self.earlier.final
        return final["label"] if final and final["as_of"] <= self.as_of else None

    @cached_property
    def _primary_at_final(self) -> set[str]:
        assert self.earlier.final
        return self.earlier.primary_at(self.earlier.final["label"], self.plan)

    @cached_property
    def _plan_changes(self) -> list[str]:
        return self.earlier.plan_changes(self.plan)

    @cached_property
    def _superseded(self) -> EarlierLooks | None:
        """The look that this lock takes again, if it supersedes a lock that took one."""
        look = self.earlier.taken_by(self.supersedes) if self.supersedes else None
        return look if look and look.rows else None

    @cached_property
    def _originals(self) -> dict[EffectName, LookRow]:
        """That look's row for each effect that has not changed since."""
        rows_by_effect = self._superseded.by_effect(self.plan) if self._superseded else {}
        return {effect: rows[-1] for effect, rows in rows_by_effect.items()}

    def _is_a_look(self, name: str) -> bool:
        return self.lock is not None and self._why_not_a_look(name) is None

    def _why_not_a_look(self, name: str) -> str | None:
        if not self.study.analyses[name].primary:
            return "It is not primary."
        if why := self._why_not_taken_again(name) if self.supersedes else self._why_no_new_look():
            return why
        if self.averages(name) is None:
            return f"It cannot be estimated yet from the {self.finished:,} who have finished."
        return None

    def _why_not_taken_again(self, name: str) -> str | None:
        if not self._superseded:
            return f"It supersedes '{self.supersedes}', which was no look."
        if any((name, effect) not in self._originals for effect in self._effects(name)):
            return f"It supersedes '{self.supersedes}', which did not look at the analysis as it is now defined."
        return None

    def _why_no_new_look(self) -> str | None:
        last = self.earlier.last
        if final := self._final_label:
            return f"The final look, '{final}', has spent all of alpha. To take it on corrected data, supersede it."
        if not self.study.monitoring:
            return "The plan no longer has 'monitoring'."
        if last and not self._is_complete and self.finished <= last["participants"]:
            return f"No more participants have finished than at the look '{last['label']}'."
        return None

    # The look's boundaries and rows.

    @cached_property
    def _taken_rows(self) -> list[LookRow]:
        names = filter(self._is_a_look, self.study.primary_analyses)
        return [self._row((name, effect), row) for name in names for effect, row in self._effects(name).items()]

    @cached_property
    def _with_this_look(self) -> EarlierLooks:
        return self.earlier.including(self._taken_rows, self.plan, self.supersedes)

    @cached_property
    def _before(self) -> EarlierLooks:
        """The looks that come before this one."""
        return self.earlier.before(self._superseded.rows[0]["look"]) if self._superseded else self.earlier

    @cached_property
    def _own_looks(self) -> dict[EffectName, list[LookRow]]:
        return self._before.by_effect(self.plan)

    def _effects(self, name: str) -> dict[str | None, pl.DataFrame]:
        """The analysis's row of estimates for each of its effects. It has none while it waits."""
        averages = self.averages(name)
        return {} if averages is None else dict(zip(averages["effect"], averages.iter_slices(1), strict=True))

    @cached_property
    def _shares(self) -> dict[EffectName, AlphaShare]:
        """The equal share of alpha of each primary effect. An analysis that waits keeps one for each of its own."""
        study = self.study
        effects: list[EffectName] = []
        for name in study.primary_analyses:
            effects += [(name, effect) for effect in self._effects(name) or planned_effects(study, name)]
        shares = {}
        for name, effect in effects:
            own_looks = self._own_looks.get((name, effect), [])
            shares[name, effect] = AlphaShare(
                total=(1 - study.analyses[name].level) / len(effects),
                spent=math.fsum(row["alpha"] for row in own_looks),
                is_original=any(row["look"] == 1 for row in own_looks),
            )
        return shares

    def _alphas(self, fraction: float) -> dict[EffectName, float]:
        """What each primary effect may spend at a look at this fraction of the planned participants."""
        shares = list(self._shares.values())
        alphas = alpha_to_spend(shares, self._before.alpha_spent, self.study.monitoring, fraction)
        return dict(zip(self._shares, alphas, strict=True))

    def _correlation(self, effect: EffectName) -> float | None:
        """The one that the effect is credited with between its previous look and this, or None if it has had none."""
        if effect not in self._own_looks:
            return None
        own_looks = self._own_looks[effect]
        with_each = [self._correlation_with(row, name=effect[0]) for row in own_looks]
        return correlation_to_credit(with_each, steps=[row["correlation"] for row in own_looks])

    def _correlation_with(self, earlier: LookRow, name: str) -> float:
        """That of the analysis's present estimate with the one in this row."""
        if earlier["analysed"] is None:  # an earlier release recorded only how many had finished
            return correlation_of_looks(earlier["participants"], self.finished)
        return correlation_of_looks(
            earlier["analysed"], self.analysed(name, None), at_most_shared=self.analysed(name, earlier["as_of"])
        )

    def _deciding_boundary(self, effect: EffectName) -> float:
        """That of this look, or else of the final one, which may be still to come."""
        for row in self._taken_rows:
            if (row["analysis"], row["effect"]) == effect:
                return row["boundary"]
        for row in self.earlier.by_effect(self.plan).get(effect, []):
            if row["final"]:
                return row["boundary"]
        series = series_of(self._own_looks.get(effect, []))
        return series.next_boundary(self._correlation(effect), self._alphas(fraction=1)[effect])

    def _row(self, effect: EffectName, estimate: pl.DataFrame) -> LookRow:
        """The effect's row of `looks`."""
        name, part = effect
        series = series_of(self._own_looks.get(effect, []))
        correlation = self._correlation(effect)
        original = self._originals.get(effect)
        terms = self._terms_of(original) if original else self._new_terms(effect)
        if original and correlation == original["correlation"]:
            boundary = original["boundary"]
        else:
            boundary = series.next_boundary(correlation, terms["alpha"])

        last_boundary = None
        if not terms["final"] and terms["fraction"] < 1:
            alpha_left = self._alphas(fraction=1)[effect] - terms["alpha"]
            looks_so_far = series.followed_by(correlation, boundary)
            last_boundary = looks_so_far.next_boundary(math.sqrt(terms["fraction"]), alpha_left)
        analysis = self.study.analyses[name]
        statistics = look_at(
            estimate, analysis.level, boundary, terms["fraction"], last_boundary, analysis.has_fieller_intervals
        )
        names = {"analysis": name, "effect": part, "label": self.lock, "as_of": self.as_of}
        sample = {"participants": self.finished, "analysed": self.analysed(name, None), "correlation": correlation}
        return names | sample | terms | statistics

    def _new_terms(self, effect: EffectName) -> LookRow:
        """The columns that say which look this is, and what it spends. The final one spends all that is left."""
        assert self.study.planned_participants
        fraction = self.finished / self.study.planned_participants
        return {
            "look": self.earlier.last["look"] + 1 if self.earlier.last else 1,
            "final": self._is_complete,
            "fraction": fraction,
            "alpha": self._alphas(1 if self._is_complete else fraction)[effect],
            "plan_changes": ", ".join(self._plan_changes) or None,
        }

    def _terms_of(self, original: LookRow) -> LookRow:
        """The same columns for a look that is taken again, which spends what it spent before."""
        planned = round(original["participants"] / original["fraction"])
        kept = {column: original[column] for column in ("look", "final", "alpha", "plan_changes")}
        return kept | {"fraction": self.finished / planned}


def planned_effects(study: Study, name: str) -> Sequence[str | None]:
    """Return the names that an analysis's average effects will have: one for each setting and arm, or else None."""
    analysis = study.analyses[name]
    labels = []
    for other in analysis.across:
        labels.append([f"{other}[{arm}]" for arm in study.components[other].log.arms or (0, 1)])
    if analysis.compares_regimes:
        return [":".join(regime) for regime in product(*labels)][1:]  # each is compared with the first
    arms = [f"arm[{arm}]" for arm in list(study.component_of(name).log.arms)[1:]]
    if len(arms) > 1 and not analysis.pool_arms:
        labels.append(arms)
    return [":".join(parts) or None for parts in product(*labels)]
