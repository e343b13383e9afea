"""The columns of the published tables. `decision_points` has the standard columns and then the plan's own."""

import polars as pl

INSTANT = pl.Datetime("us", "UTC")

Columns = dict[str, pl.DataType]


# Each of these makes columns of one type, from their names with spaces between.
def _text(names: str) -> Columns:
    return dict.fromkeys(names.split(), pl.String())


def _counts(names: str) -> Columns:
    return dict.fromkeys(names.split(), pl.Int64())


def _numbers(names: str) -> Columns:
    return dict.fromkeys(names.split(), pl.Float64())


def _flags(names: str) -> Columns:
    return dict.fromkeys(names.split(), pl.Boolean())


_INFERENCE = _numbers("estimate std_error statistic") | _counts("df") | _numbers("p_value conf_low conf_high")
_ESTIMATES = _INFERENCE | _counts("participants decision_points") | _numbers("anytime_low anytime_high")
_EFFECT = _text("effect")  # names one of an analysis's several effects, such as an arm
_IMPUTED = _numbers("missing_information")  # null unless outcomes were imputed
_RATIOS = _numbers("ratio ratio_low ratio_high")
_INTERVAL = _numbers("estimate std_error conf_low conf_high")
_BASELINE = _text("variable level") | _counts("count missing") | _numbers("share mean sd median q1 q3")

OUTCOMES = pl.Schema(_text("participant outcome status") | _numbers("value"))
SET_ASIDE = pl.Schema(_text("source file") | _counts("line last_line rows") | _text("reason participant detail"))

# The tables that hold effects, or could give them away. They are empty in a blinded study.
EFFECT_SCHEMAS: dict[str, Columns] = {
    "estimates": _text("analysis term") | _ESTIMATES | _RATIOS | _IMPUTED,
    "averages": (
        _text("analysis")
        | _ESTIMATES
        | _RATIOS
        | _EFFECT
        | _numbers("p_holm repeated_estimate repeated_low repeated_high")
        | _text("family")
        | _counts("family_size")
        | _IMPUTED
    ),
    "control_estimates": _text("analysis term") | _ESTIMATES | _RATIOS,
    "curves": (
        _text("analysis")
        | _numbers("x")
        | _INTERVAL
        | _numbers("band_low band_high")
        | _text("x_level by effect")
        | _flags("thin")
        | _RATIOS
    ),
    "contrasts": _text("analysis contrast") | _INFERENCE | _RATIOS | _IMPUTED,
    "tests": _text("analysis test") | _numbers("statistic") | _counts("df1 df2") | _numbers("p_value"),
    "subgroups": (
        _text("analysis effect variable level")
        | _counts("participants decision_points")
        | _INTERVAL
        | _numbers("interaction_p")
        | _RATIOS
        | _text("status")
    ),
    "influence": _text("analysis participant term") | _numbers("influence"),
    "sensitivity": _text("analysis term") | _numbers("shift") | _INTERVAL | _RATIOS,
    "tipping": _text("analysis effect shifted") | _numbers("shift") | _INTERVAL | _flags("is_tipping_point"),
    "nuisance": (
        _text("analysis")
        | _counts("arm decision_points imputed_values")
        | _numbers("r_squared")
        | _flags("out_of_fold")
    ),
    "policies": _text("analysis policy") | _INTERVAL | _numbers("p_value prompts"),
    "discoveries": (
        _text("analysis")
        | _numbers("p_value")
        | _text("rule")
        | _numbers("share change_inside change_outside")
        | _INTERVAL
        | _EFFECT
    ),
    "ranking": (
        _text("analysis candidate level direction interacts_with")
        | _numbers("statistic p_value mean_most mean_least")
        | _EFFECT
    ),
    "groups": _text("analysis group") | _INTERVAL | _EFFECT,
    "rule": _text("analysis first second") | _numbers("share") | _flags("in_rule") | _EFFECT,
    "person_effects": _text("analysis participant") | _counts("decision_points") | _INTERVAL,
    "heterogeneity": (
        _text("analysis") | _counts("participants") | _numbers("statistic p_value estimate conf_low conf_high")
    ),
    "missingness": _text("analysis arm") | _counts("decision_points missing") | _numbers("share p_value"),
    "leaving": _text("analysis effect quantity") | _numbers("shift") | _INTERVAL | _numbers("p_value"),
    "looks": (
        _text("analysis effect")
        | _counts("look")
        | _text("label")
        | _counts("participants")
        | _numbers("fraction boundary p_value")
        | _flags("crossed")
        | _numbers("conf_low conf_high conditional_power estimate std_error z")
        | {"as_of": INSTANT}
        | _flags("final")
        | _text("plan_changes")
        | _counts("analysed")
        | _numbers("correlation alpha")
    ),
}
SCHEMAS: dict[str, Columns] = EFFECT_SCHEMAS | {
    "baseline": _BASELINE,
    "baseline_by_outcome": _text("outcome status") | _BASELINE,
    "allocation": _text("analysis rule arm") | _counts("decision_points observed"),
    "arm_means": _text("analysis arm") | _counts("decision_points") | _numbers("mean sd"),
    "balance": _text("analysis variable arm") | _numbers("mean standardized_difference"),
    "flow": _text("analysis step") | _counts("participants decision_points"),
    "analyses": (
        _text("analysis kind outcome status message")
        | _counts("participants decision_points")
        | _flags("primary")
        | _text("scale notes")
        | _flags("prespecified")
    ),
    "deviations": _text("after_lock key before after reason"),
    "outcomes": dict(OUTCOMES),
    "participants": (
        _text("participant status reason timezone")
        | {"first_day": pl.Date(), "follow_up_end": INSTANT, "withdrew": pl.Date()}
    ),
    "sensor_days": _text("sensor participant") | _counts("day samples") | _numbers("total"),
    "variables": (
        _text("variable source")
        | _counts("count missing filled")
        | _numbers("min q1 median q3 max")
        | _text("commonest")
    ),
    "variable_values": (
        _text("variable source figure")
        | _numbers("value upper")
        | _text("level")
        | _counts("count")
        | _text("participant")
    ),
    "dropout": _text("outcome variable") | _numbers("mean_observed mean_missing difference p_value"),
    "checks": (
        _text("check subject severity") | _flags("passed") | _counts("count") | _text("message remedy participants")
    ),
    "sources": _text("source") | _counts("files rows_read rows_kept repeats rows_set_aside"),
    "set_aside": dict(SET_ASIDE),
}
VERSIONS = (
    _counts("version")
    | {"created": INSTANT, "as_of": INSTANT}
    | _counts("participants finished")
    | _flags("blinded plan_changed")
    | _text("labels")
)


def conformed(name: str, *parts: pl.DataFrame) -> pl.DataFrame:
    """Return the parts stacked as one table with exactly that table's columns. Those that a part lacks are null."""
    schema = pl.Schema(SCHEMAS[name])
    # Degrees of freedom are whole numbers, unless some are Satterthwaite's.
    for column in ("df", "df2"):
        if column in schema and any(part.schema.get(column) == pl.Float64 for part in parts):
            schema[column] = pl.Float64()
    tables = [pl.DataFrame(schema=schema)]
    for part in parts:
        columns = [pl.col(column).cast(dtype) for column, dtype in schema.items() if column in part.columns]
        tables.append(part.select(columns))
    return pl.concat(tables, how="diagonal")
