"""How a fit reads in a terminal and in a notebook."""

from collections.abc import Iterable
from html import escape
from typing import TYPE_CHECKING

from dcee_pipeline.estimation.options import DistalOptions

if TYPE_CHECKING:
    from dcee_pipeline.estimation.fit import Fit


def combination(terms: list[str], weights: Iterable[float]) -> str:
    """A contrast's name, such as `Intercept + 2 * t`."""
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.10g} * '}{term}"
        for term, weight in zip(terms, weights, strict=True)
        if weight
    ]
    return " ".join(parts).removeprefix("+ ") or "0"


def _heading(fit: "Fit") -> list[str]:
    options = fit.options
    size = f"{fit.participants:,} participants, {fit.decision_points:,} decision points"
    size += f", {fit.estimates['df'][0]} degrees of freedom"
    if not isinstance(options, DistalOptions) or fit.nuisance is None:
        return [f"Proximal effect (WCLS) on {fit.outcome}", size, f"Controls: {options.controls}"]
    learner = options.learner if isinstance(options.learner, str) else type(options.learner).__name__
    stage_1 = f"Learner: {learner} on {options.controls}"
    if options.mu0 is not None:
        stage_1 = f"Predictions given: {options.mu0}, {options.mu1}"
    elif options.learner == "zero":
        stage_1 = "Learner: zero"
    elif options.cross_fits:
        stage_1 += f", {fit.nuisance.folds.max() + 1} folds" + f", {options.repeats} repeats" * (options.repeats > 1)
        scores = fit.nuisance.summary["r_squared"]
        if not scores.has_nulls():
            stage_1 += f"; out-of-fold R² {scores[0]:.2f} untreated, {scores[1]:.2f} treated"
    else:
        stage_1 += ", not cross-fitted"
    variance = f"Variance: {options.variance}" + "; weighted for missing outcomes" * (
        options.missing_outcome == "weight"
    )
    return [f"Distal causal excursion effect on {fit.outcome}", size, stage_1, variance]


def _cells(fit: "Fit") -> list[list[str]]:
    def number(value: float) -> str:
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"

    cells = [["Term", "Estimate", "Std. error", f"{100 * fit.options.level:g}% interval", "p"]]
    for term, estimate, error, _, _, p, low, high in fit.estimates.iter_rows():
        p_text = "" if p is None else "<0.001" if p < 0.001 else f"{p:.3f}"
        cells.append([term, number(estimate), number(error), f"[{number(low)}, {number(high)}]", p_text])
    return cells


def as_text(fit: "Fit") -> str:
    cells = _cells(fit)
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = ["  ".join([term.ljust(first), *map(str.rjust, rest, widths)]) for term, *rest in cells]
    return "\n".join([*_heading(fit), "", *lines])


def as_html(fit: "Fit") -> str:
    title, *details = map(escape, _heading(fit))
    rows = "".join(
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for index, row in enumerate(_cells(fit))
        for tag in ["td" if index else "th"]
    )
    return f"<div><p><strong>{title}</strong><br>{'<br>'.join(details)}</p><table>{rows}</table></div>"
