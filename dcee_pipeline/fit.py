"""An effect as a Python user gets it: with its plot, and its summary for a terminal or a notebook."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import polars as pl

from dcee_pipeline.estimation.analysis import analysis_of
from dcee_pipeline.estimation.discovery.moderator_search import Search
from dcee_pipeline.estimation.effect import Effect
from dcee_pipeline.estimation.scales import scale_named

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Effect):
    """The result of `dcee()`, `wcls()`, `emee()`, `mcee()` or `effect_size()`."""

    @cached_property
    def leaving(self) -> pl.DataFrame | None:
        """The effect on leaving, the tipping points and the effect if prompts stop. Only `sequential` gives them."""
        if self.nuisance is None:
            return None
        analysis = analysis_of(self.options)
        return analysis.missing.tables(analysis, self.nuisance.trial, self.nuisance).get("leaving")

    def plot(self, x: str | None = None, by: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the curve along `x`, by default the first moderator, or else the estimate. Returns the axes."""
        from dcee_pipeline.report.drawing.effect_marks import draw_curve, draw_estimates, new_axes

        x = x or next((name for name in self.moderator_columns if name != by), None)
        ax = ax or new_axes()
        label = f"Effect on {self.outcome}"
        scale = scale_named(self.scale)
        if x is None:
            draw_estimates(ax, self.estimates, label, scale=scale)
        else:
            draw_curve(ax, self.curve(x, by), x_label=x, y_label=label, by_label=by, scale=scale)
        return ax

    def __repr__(self) -> str:
        from dcee_pipeline.report.fit_summary import text_summary

        return text_summary(self)

    def _repr_html_(self) -> str:
        from dcee_pipeline.report.fit_summary import html_summary

        return html_summary(self)


@dataclass(frozen=True, repr=False)
class Discovered(Search):
    """The result of `discover()`: `p_value`, `ranking`, `groups`, `rule` and `gain`."""

    outcome: str
    level: float

    def __repr__(self) -> str:
        from dcee_pipeline.report.fit_summary import search_summary

        return search_summary(self, self.outcome, self.level)
