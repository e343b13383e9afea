"""How a fit reads in a terminal and in a notebook."""

from html import escape

import polars as pl

from dcee_pipeline.estimation.across import setting_notes
from dcee_pipeline.estimation.discovery.moderator_search import Search
from dcee_pipeline.estimation.effect import Effect
from dcee_pipeline.estimation.learners.nuisance import Nuisance
from dcee_pipeline.estimation.options import ProximalOptions, TwoStageOptions, listed
from dcee_pipeline.report.result import Estimate, Result
from dcee_pipeline.report.words import digits
from dcee_pipeline.report.words.digits import PYTHON, Row
from dcee_pipeline.report.words.effect_names import estimate_heading
from dcee_pipeline.report.words.phrases import direction, search_verdict

# A printed fit lists those of its options that the lines of its learner and its size do not show.
_LISTED = ("mediator", "lag", "between", "span", "time_weights", "variance", "missing_outcome")
_ALWAYS_LISTED = ("span", "variance")


def text_summary(fit: Effect) -> str:
    """The fit as a terminal shows it: a few lines on what was done, and the table of estimates."""
    result = Result.of_fit(fit)
    return "\n".join([*_heading(fit, result), "", *_aligned(_cells(result))])


def html_summary(fit: Effect) -> str:
    """The same for a notebook."""
    result = Result.of_fit(fit)
    title, *details = map(escape, _heading(fit, result))
    headings, *rows = _cells(result)
    table = _html_row("th", headings) + "".join(_html_row("td", row) for row in rows)
    return f"<div><p><strong>{title}</strong><br>{'<br>'.join(details)}</p><table>{table}</table></div>"


def _html_row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _heading(fit: Effect, result: Result) -> list[str]:
    options = fit.options
    sizes = [result.analysed.people, f"{fit.decision_points:,} decision points"]
    if fit.done.teams:
        sizes.append(f"{fit.done.teams:,} teams")
    sizes.append(digits.freedom_range(fit.estimates["df"]))
    lines = [f"{result.text.heading} on {result.outcome}", ", ".join(sizes)]
    if fit.nuisance and isinstance(options, TwoStageOptions):
        lines.append(_first_stage(fit.nuisance, options))
    elif fit.nuisance and isinstance(options, ProximalOptions):
        lines.append(_first_stage(fit.nuisance, options.first_stage))
    else:
        lines.append(f"Controls: {options.controls}")
    values = dict(options)
    for key in _LISTED:
        if values.get(key) is not None and (key in _ALWAYS_LISTED or key in options.features()):
            lines.append(f"{key.replace('_', ' ').capitalize()}: {values[key]}")
    lines += [f"Assumed, and not checkable: {assumption}" for assumption in result.text.assumptions]
    lines += [*fit.notes, *setting_notes(fit.done)]
    if result.unbounded_sentence:
        lines.append(result.unbounded_sentence)
    if result.scale.is_logarithmic:
        lines.append(f"Estimates are logs of the {result.scale.name}.")
    if result.average_sentence:
        lines.append(result.average_sentence)
    return lines


def _first_stage(nuisance: Nuisance, options: TwoStageOptions) -> str:
    if options.given_predictions:
        return f"Predictions given: {', '.join(options.given_predictions)}"
    if options.learner == "zero":
        return "Learner: zero"
    learner = options.learner if isinstance(options.learner, str) else type(options.learner).__name__
    line = f"Learner: {learner} on {options.controls}"
    if not options.cross_fits:
        return f"{line}, not cross-fitted"
    line += f", {nuisance.folds.max() + 1} folds"
    if options.repeats > 1:
        line += f", {options.repeats} repeats"
    r_squared = nuisance.summary["r_squared"]
    if r_squared.has_nulls():
        return line
    of_each_arm = (f"{digits.fixed(value, 2)} {nuisance.trial.arm_words(arm)}" for arm, value in enumerate(r_squared))
    return f"{line}; out-of-fold R² {', '.join(of_each_arm)}"


def _cells(result: Result) -> list[list[str]]:
    """The table of estimates, under its headings. It has the stored numbers, and after logs what they are logs of."""
    interval_heading = f"{result.level} interval"
    headings = ["Term", "Estimate", "Std. error", interval_heading, "p"]
    if result.scale.is_logarithmic:
        headings += [estimate_heading(result.scale), interval_heading]
    rows = [_term_cells(row["term"], result.estimate(row)) for row in result.table("estimates").iter_rows(named=True)]
    return [headings, *rows]


def _term_cells(term: str, estimate: Estimate) -> list[str]:
    cells = [
        term,
        PYTHON.number(estimate.value),
        PYTHON.number(estimate.std_error),
        digits.UNBOUNDED if estimate.is_unbounded else _interval(estimate.low, estimate.high),
        "" if estimate.p_value is None else digits.p_value(estimate.p_value),
    ]
    if estimate.scale.is_logarithmic:
        cells += [estimate.text(PYTHON), estimate.interval_text(PYTHON)]
    return cells


def _interval(low: float | None, high: float | None) -> str:
    return PYTHON.interval(PYTHON.number(low), PYTHON.number(high))


def _aligned(rows: list[list[str]]) -> list[str]:
    """The rows as lines, with the first column set left and the others right."""
    name_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([name.ljust(name_width), *map(str.rjust, numbers, widths)]) for name, *numbers in rows]


def search_summary(search: Search, outcome: str, level: float) -> str:
    """What `discover()` found: its verdict, and for each arm the ranking, the rule and the effect in each third."""
    lines = [f"Exploratory search for moderators of the effect on {outcome}", search_verdict(search.p_value, level)]
    for gain, rule in zip(search.gain.iter_rows(named=True), listed(search.rule), strict=True):
        arm = gain.get("effect")
        ranking = [[f"Candidate for {arm}" if arm else "Candidate", "The effect is", "p"]]
        for row in _rows_of_arm(search.ranking, arm):
            ranking.append([row["candidate"], direction(row), digits.p_value(row["p_value"])])
        effects = [["On unseen participants", "Estimate", f"{digits.level(level)} interval"]]
        for row in _rows_of_arm(search.groups, arm):
            effects.append(_effect_cells(f"Effect in the {row['group']} third", row))
        effects.append(_effect_cells("Gain of such a rule", gain))
        lines += ["", *_aligned(ranking), "", f"Rule: prompt more where {rule}", "", *_aligned(effects)]
    return "\n".join(lines)


def _rows_of_arm(table: pl.DataFrame, arm: str | None) -> list[Row]:
    return [row for row in table.iter_rows(named=True) if row.get("effect") == arm]


def _effect_cells(name: str, row: Row) -> list[str]:
    return [name, PYTHON.number(row["estimate"]), _interval(row["conf_low"], row["conf_high"])]
