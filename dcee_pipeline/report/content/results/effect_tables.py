"""The tables and diagnostics of one result."""

from dataclasses import replace

import polars as pl

from dcee_pipeline.errors import counted
from dcee_pipeline.estimation.across import setting_notes
from dcee_pipeline.estimation.formulas.terms import joined, read_formula
from dcee_pipeline.estimation.scales import DIFFERENCE
from dcee_pipeline.report.content.blocks import Columns, Table, table_of
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.content.results.tipping_points import common_shift_caution, tipping_table
from dcee_pipeline.report.result import Estimate, Result
from dcee_pipeline.report.words import digits
from dcee_pipeline.report.words.component_words import reference_regime_notes, undrawn_sentences
from dcee_pipeline.report.words.digits import Row, number
from dcee_pipeline.report.words.effect_names import estimate_heading
from dcee_pipeline.report.words.phrases import and_list, capitalized, unit_in_brackets, with_unit

P_VALUE: Columns = {"p": lambda row: digits.p_value(row["p_value"])}


def effect_tables(published: Published, result: Result) -> list[Table]:
    """The tables that any kind of analysis may have. Those that this one lacks have no rows."""
    return [
        _estimates(result),
        _marked(result, "contrasts", _contrasts(result)),
        _marked(result, "tests", _tests(result)),
        _controls(result),
        _marked(result, "sensitivity", _sensitivity(result)),
        _marked(result, "sensitivity", tipping_table(result)),
        _marked(result, "policies", _policies(result, published.extent(result.name))),
    ]


def _marked(result: Result, key: str, table: Table) -> Table:
    """Say so in the caption if the key that asks for this table was changed after the first lock."""
    if key in result.registration.revised_results:
        return replace(table, caption=f"{table.caption} (added or changed post hoc)")
    return table


def _inference_columns(result: Result, heading: str = "Estimate") -> Columns:
    """The columns of an estimate, its standard error and its interval."""
    error_heading = "Standard error of its log" if result.scale.is_logarithmic else "Standard error"
    return {
        estimate_heading(result.scale, unit_in_brackets(heading, result.unit)): lambda row: result.estimate(row).text(),
        error_heading: lambda row: number(row["std_error"], row["std_error"]),
        f"{result.level} interval": lambda row: result.estimate(row).interval_text(),
    }


def _term(result: Result, row: Row) -> str:
    return result.labels.term(row["term"], result.options.moderators)


def _all_data_note(result: Result) -> str:
    """At a look, says that a table is not of the look's sample."""
    if not result.is_at_look:
        return ""
    return (
        f"These use all the data, from {result.all_data.people}, and the {result.level} interval does not allow for "
        "the planned looks."
    )


def _estimates(result: Result) -> Table:
    rows = result.table("estimates")
    columns: Columns = {"Term": lambda row: _term(result, row), **_inference_columns(result)}
    if result.effects[0].anytime:
        columns["Anytime-valid interval"] = lambda row: result.estimate(row, "anytime").interval_text()
    formula = read_formula(result.options.moderators)
    notes = []
    if formula.columns:
        notes.append("These are the coefficients of the moderators, not average effects.")
        if formula.intercept:
            notes.append("At the reference values every other term is 0, as it is at a category's first level.")
        if result.scale.is_logarithmic:
            notes.append(f"A moderator's {result.scale.noun} multiplies the effect's.")
    notes += reference_regime_notes([result.labels])
    if result.is_at_look:
        notes.append(_all_data_note(result))
    if result.options.has_fieller_intervals:
        notes.append("The intervals are Fieller's, so they and the p-values do not follow from the standard errors.")
        notes += filter(None, [result.unbounded_sentence])
    notes.append(f"The t distribution has {digits.freedom_range(rows['df'])}.")
    return table_of("Estimates", rows, columns | P_VALUE, source="the estimates table", note=" ".join(notes))


def _contrasts(result: Result) -> Table:
    name: Columns = {"Contrast": lambda row: result.labels.contrast(row["contrast"])}
    notes = [_all_data_note(result)]
    if result.setting_contrasts.height:
        compared = "mean outcome under the first regime" if result.labels.compares_regimes else "first average effect"
        operation = "divided by" if result.scale.is_logarithmic else "minus"
        notes.append(f"A contrast with “against” is the {compared}, {operation} the second.")
        notes += undrawn_sentences(result.done, result.labels)
    return table_of(
        "Contrasts",
        result.table("contrasts"),
        name | _inference_columns(result) | P_VALUE,
        source="the contrasts table",
        note=" ".join(notes),
    )


def _tests(result: Result) -> Table:
    columns: Columns = {
        "Test": lambda row: result.labels.test(row["test"]),
        "F": lambda row: number(row["statistic"], 0.1),
        "Degrees of freedom": lambda row: f"{row['df1']} and {digits.freedom(row['df2'])}",
    }
    rows = result.table("tests")
    return table_of("Joint tests that terms are zero", rows, columns | P_VALUE, source="the tests table")


def _controls(result: Result) -> Table:
    formula = joined(result.options.controls, result.options.moderators)
    name: Columns = {"Control": lambda row: result.labels.term(row["term"], formula, intercept="constant")}
    rows = result.table("control_estimates")
    note = "The controls only reduce noise. They were not randomized, so these are not effects."
    if result.labels.draws_among(read_formula(formula).columns):
        note = "The controls only reduce noise. These are not effects, even for another component's draw."
    return table_of(
        "Coefficients of the controls",
        rows if read_formula(formula).columns else rows.clear(),
        name | _inference_columns(result) | P_VALUE,
        source="the control_estimates table",
        note=note,
    )


def _sensitivity(result: Result) -> Table:
    terms = result.table("estimates")["term"]
    place_of_term = pl.col("term").replace_strict(terms, range(len(terms)))
    columns: Columns = {
        "Term": lambda row: _term(result, row),
        unit_in_brackets("Shift", result.outcome_unit): lambda row: number(row["shift"]),
    }
    cases = "participants who" if result.is_distal else "decision points that"
    note = (
        f"A shift is how much higher the missing outcomes are supposed to be than those of similar {cases} "
        f"have one. {common_shift_caution(result)}"
    )
    return table_of(
        "If the missing outcomes differ from the observed ones",
        result.table("sensitivity").sort(place_of_term, maintain_order=True),
        columns | _inference_columns(result),
        source="the sensitivity table",
        note=note,
    )


def _policies(result: Result, extent: str) -> Table:
    labels = result.labels
    columns: Columns = {
        "Policy": lambda row: labels.name(row["policy"]),
        f"Change in {labels.treatments} a participant": lambda row: digits.signed(row["prompts"]),
    }
    note = (
        f"A gain is the change in the mean outcome, to first order. If {labels.treatments} interact, as when they "
        "wear off, its error grows with the square of the change: above 0.1 in probability it is only a guide. "
        f"{capitalized(labels.treatments)} are counted at the observed eligibility."
    )
    return table_of(
        f"What another policy would gain, over {extent}",
        result.table("policies"),
        columns | _inference_columns(result, f"Gain in {result.outcome_label}"),
        source="the policies table",
        note=note,
    )


def leaving_table(result: Result) -> Table:
    """What treatment does to leaving, and how much those who left could matter."""
    labels = result.labels
    rows = result.table("leaving")
    scenario = f"Scenario: effect on {result.outcome_label} if {labels.treatments} stop"
    quantities = {
        "leaving": "Effect on the probability of leaving",
        "share_missed": "Effect on the share of decision points missed",
        "prompts_stop": unit_in_brackets(scenario, result.unit),
    }

    def quantity(row: Row) -> str:
        words = quantities[row["quantity"]]
        return f"{labels.part(row['effect'])}. {words}" if row["effect"] else words

    # These are differences on whatever scale the analysis is.
    columns: Columns = {
        "Quantity": quantity,
        "Estimate": lambda row: Estimate.of_row(row, DIFFERENCE).text(),
        f"{result.level} interval": lambda row: Estimate.of_row(row, DIFFERENCE).interval_text(),
    }
    notes = [f"Each is the effect of one {labels.treatment}."]
    if "prompts_stop" in rows["quantity"]:
        notes.append(
            f"The scenario supposes that those who left lost the average benefit of the {labels.treatments} that they "
            "missed."
        )
    # A tipping point is sought for each effect that has a scenario, which a ratio has not.
    notes += [_tipping_point(result, part) for part in rows.filter(quantity="prompts_stop")["effect"]]
    return table_of(
        f"Leaving the study, and the {labels.treatment}'s part in it",
        rows.filter(pl.col("quantity").is_in(list(quantities))),
        columns | P_VALUE,
        note=" ".join(notes),
    )


def _tipping_point(result: Result, part: str | None) -> str:
    shifts = result.table("leaving").filter(pl.col("effect").eq_missing(part), quantity="tipping_point")["shift"]
    of_part = f" for {result.labels.part(part)}" if part else ""
    if shifts.is_empty():
        return (
            f"There is no tipping point{of_part}: no shift in the outcomes of those who left would change the verdict."
        )
    gaps = [f"{with_unit(number(abs(shift)), result.unit)} {'above' if shift > 0 else 'below'}" for shift in shifts]
    return (
        f"Tipping point{of_part}: the ordinary interval would just touch zero if the outcomes of those who left "
        f"averaged {and_list(gaps, 'or')} those of participants who stayed with the same history."
    )


def diagnostics(result: Result) -> list[str]:
    """Sentences on how the fit went: its notes, its most influential participant and its predictions."""
    notes = result.table("analyses")["notes"].drop_nulls()
    of_settings = setting_notes(result.done, result.labels.part)
    return [*notes, *of_settings, *_most_influential(result), *_predictions(result.table("nuisance"))]


def _most_influential(result: Result) -> list[str]:
    errors = result.table("estimates").filter(pl.col("std_error") > 0).select("term", "std_error")
    influences = result.table("influence").join(errors, on="term", maintain_order="left")
    if influences.is_empty():
        return []
    sizes = influences.with_columns(size=pl.col("influence").abs() / pl.col("std_error"))
    largest = sizes.sort("size", descending=True, maintain_order=True).row(0, named=True)
    unit = "in its log" if result.scale.is_logarithmic else result.unit
    move = with_unit(number(abs(largest["influence"]), largest["std_error"]), unit)
    who = "team" if result.options.cluster else "participant"
    direction = "lower" if largest["influence"] > 0 else "higher"
    return [
        f"The most influential {who} is {largest['participant']}: without them, “{_term(result, largest)}” would be "
        f"{direction} by about {move} ({digits.fixed(largest['size'], 2)} standard errors)."
    ]


def _predictions(nuisance: pl.DataFrame) -> list[str]:
    if nuisance.is_empty():
        return []
    sentences = []
    if not nuisance["r_squared"].has_nulls():
        untreated, *treated = (digits.fixed(value, 2).replace("-", "−") for value in nuisance.sort("arm")["r_squared"])
        where = "Out of fold" if nuisance["out_of_fold"].all() else "Without cross-fitting"
        sentences.append(
            f"{where}, the outcome's predictions have R² {untreated} untreated and {', '.join(treated)} treated."
        )
    if imputed := nuisance["imputed_values"][0]:  # every arm's row carries the total
        sentences.append(f"Imputed: {counted(imputed, 'missing value')} of controls.")
    return sentences
