"""`dcee fit`, which calls one of the Python functions on a ready table."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, get_args, get_origin

import click

from dcee_cli import terminal
from dcee_pipeline.errors import warn

if TYPE_CHECKING:
    import polars as pl
    from pydantic.fields import FieldInfo

    from dcee_pipeline import Fit
    from dcee_pipeline.estimation.draws import Draw


class _Form(NamedTuple):
    """One of the things that the command can estimate."""

    kind: str
    function: str  # its name in `dcee_pipeline.api`


_READING = ("encoding", "delimiter", "decimal", "sheet", "missing_values", "time_format")
# Each form under the flag that asks for it. With no such flag the effect is a distal one.
_FORMS = {
    None: _Form("distal", "dcee"),
    "proximal": _Form("proximal", "wcls"),
    "effect_size": _Form("effect_size", "effect_size"),
    "person_effects": _Form("person_effects", "person_effects"),
    "mediator": _Form("mediation", "mcee"),
    "candidates": _Form("discovery", "discover"),
    "change": _Form("distal", "policy_gain"),
}
_SWITCHES = ("proximal", "effect_size", "person_effects")
_MAIN_TABLES = ("estimates", "ranking", "effects")  # a result has at most one
_FILE = click.Path(dir_okay=False, path_type=Path)


def _literal(text: str) -> Any:
    """A number, true, false or a JSON mapping if the text is one; otherwise the text."""
    with suppress(ValueError):
        return json.loads("0" + text if text.startswith(".") else text)
    return text


def _number_or_column(_: click.Context, __: click.Parameter, text: str | None) -> Any:
    return None if text is None else _literal(text)


def _pairs(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any] | None:
    if not all("=" in text for text in texts):
        raise click.BadParameter("write NAME=VALUE.")
    pairs = {}
    for text in texts:
        name, value = text.split("=", 1)
        pairs[name] = _literal(value)
    return pairs or None


def _json_objects(texts: tuple[str, ...], example: str) -> list[Any]:
    """Return the JSON object that each text holds. Any other text is refused, with the example."""
    objects = [_literal(text) for text in texts]
    if not all(isinstance(each, dict) for each in objects):
        raise click.BadParameter(f"write JSON, as in '{example}'.")
    return objects


def _mappings(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> list[Any]:
    return _json_objects(texts, example='{"Intercept": 1, "day": 7}')


def _draws(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> list[Any] | None:
    return _json_objects(texts, example='{"treatment": "b", "probability": "q", "eligible": "b_ok"}') or None


def _allowed(annotation: Any) -> Iterator[Any]:
    """The types and the literal values that make up an annotation."""
    origin = get_origin(annotation)
    arguments = get_args(annotation)
    if origin is Literal:
        yield from arguments
    elif origin is Annotated:
        yield from _allowed(arguments[0])
    elif arguments:
        for argument in arguments:
            yield from _allowed(argument)
    elif annotation is not type(None):
        yield annotation


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _forms_with(option: str) -> list[str | None]:
    """The flags of the forms that take this option."""
    from dcee_pipeline.estimation.estimators.known_kinds import KINDS

    flags = []
    for flag, form in _FORMS.items():
        estimator = KINDS[form.kind]
        if option in estimator.options.model_fields or option in estimator.roles:
            flags.append(flag)
    return flags


def _option_flags() -> list[click.Parameter]:
    """A flag for each option of each kind. They default to None, so that the kind's own default holds."""
    from dcee_pipeline.estimation.estimators.known_kinds import KINDS

    flags: dict[str, click.Parameter] = {}
    for estimator in KINDS.values():
        for name, field in estimator.options.model_fields.items():
            if name not in flags:
                flags[name] = _option_flag(name, field)
    return list(flags.values())


def _option_flag(name: str, field: "FieldInfo") -> click.Option:
    allowed = list(_allowed(field.annotation))
    is_switch = allowed == [bool]
    names = [_flag(name)]
    settings: dict[str, Any]
    if name == "learner_options":
        names = ["--learner-option", name]
        settings = {"multiple": True, "callback": _pairs, "metavar": "NAME=VALUE"}
    elif is_switch:
        if field.default:
            names = [f"{_flag(name)}/{_flag(f'no_{name}')}"]
        settings = {"is_flag": True, "default": None}
    elif len(allowed) == 1:
        settings = {"type": str if allowed == [Any] else allowed[0]}
    elif all(isinstance(value, str) for value in allowed):
        settings = {"type": click.Choice(allowed)}
    else:
        settings = {"callback": _number_or_column}

    explanation = f"{field.description}"
    form = _forms_with(name)[0]
    if form and form != name:
        explanation = f"For {_flag(form)}. {explanation}"
    if not (field.is_required() or field.default in (None, {}) or is_switch):
        explanation += f"  [default: {field.default}]"
    return click.Option(names, help=explanation, **settings)


class _FitCommand(click.Command):
    """Adds the options' flags when they are first needed, so that other commands need not import the estimators."""

    _has_flags: bool

    @property
    def params(self) -> list[click.Parameter]:
        if not self._has_flags:
            after_columns = [parameter.name for parameter in self._params].index("proximal")
            self._params[after_columns:after_columns] = _option_flags()
            self._has_flags = True
        return self._params

    @params.setter
    def params(self, declared: list[click.Parameter]) -> None:
        self._params = declared
        self._has_flags = False


@click.command(cls=_FitCommand)
@click.argument("table", type=_FILE)
@click.option("--participant", required=True, metavar="COLUMN", help="The participant's id.")
@click.option("--treatment", required=True, metavar="COLUMN", help="1 if the prompt was sent, or the arm's number.")
@click.option(
    "--probability",
    callback=_number_or_column,
    help="""P(treatment = 1): a column or a number; for arms 1, 2, …, JSON such as '["p1", 0.3]'.""",
)
@click.option("--outcome", required=True, metavar="COLUMN", help="The outcome.")
@click.option("--eligible", metavar="COLUMN", help="1 if the decision point was randomized.")
@click.option("--decision", metavar="COLUMN", help="The order of decision points.")
@click.option("--due", metavar="COLUMN", help="For sequential: how far the calendar has let each participant get.")
@click.option(
    "--across",
    multiple=True,
    callback=_draws,
    metavar="JSON",
    help="""Give the effect at each setting of another component: '{"treatment": "b", "probability": 0.5}'. It may """
    "name an eligible column too. Repeatable.",
)
@click.option("--proximal", is_flag=True, help="Estimate the proximal effect: by WCLS, or EMEE with --scale ratio.")
@click.option("--effect-size", is_flag=True, help="Estimate the standardized proximal effect at each decision point.")
@click.option("--person-effects", is_flag=True, help="Estimate each participant's proximal effect, and their SD.")
@click.option("--overlap", callback=_number_or_column, help="How many earlier proximal outcomes are still open.")
@click.option(
    "--change",
    callback=_number_or_column,
    metavar="SQL",
    help="Give the gain from moving the probability by this much; for each arm, a JSON list.",
)
@click.option(
    "--contrast", "contrasts", multiple=True, callback=_mappings, metavar="JSON", help="Weights of terms to sum."
)
@click.option("--test", "tested", multiple=True, metavar="TERM", help="Test jointly that these terms are zero.")
@click.option("--curve", metavar="COLUMN", help="Give the effect along this moderator.")
@click.option("--curve-by", metavar="COLUMN", help="One curve for each level of this moderator.")
@click.option("--plot", type=_FILE, help="Save a plot as .png, .pdf or .svg.")
@click.option("--output", type=_FILE, help="Write the estimates to a .csv, .parquet or .arrow file; - for CSV only.")
@click.option("--encoding", help="The table's encoding, if not UTF-8, UTF-16 or cp1252.")
@click.option("--delimiter", help="Its delimiter, if not a comma, semicolon, tab or bar.")
@click.option("--decimal", type=click.Choice([".", ","]), help="Its decimal mark, where that is ambiguous.")
@click.option("--sheet", help="Its Excel sheet.")
@click.option("--time-format", help="day_first or month_first, if --decision holds ambiguous dates.")
@click.option("--missing-values", multiple=True, metavar="VALUE", help="A value that means missing. Repeatable.")
def fit(
    table: Path,
    contrasts: list[Any],
    tested: tuple[str, ...],
    curve: str | None,
    curve_by: str | None,
    plot: Path | None,
    output: Path | None,
    **given: Any,
) -> None:
    """Estimate an effect from a ready table, with no study file.

    TABLE has one row per decision point, in any format that a source may have.
    """
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise click.BadParameter("end the name with .png, .pdf or .svg.", param_hint="--plot")
    form = _chosen_form(given)
    if curve_by and not (curve or plot):
        warn("--curve-by is ignored without --curve or --plot.")
    arguments = {name: value for name, value in given.items() if value is not None and name not in _SWITCHES}
    result = _call_function(table, form, arguments)

    from dcee_pipeline import Fit
    from dcee_pipeline.store.table_files import write_table

    further_tables = []
    if isinstance(result, Fit):
        further_tables = _further_tables(result, contrasts=contrasts, tested=tested, curve=curve, curve_by=curve_by)
    elif contrasts or tested or curve or plot:
        raise click.UsageError(f"--contrast, --test, --curve and --plot do not go with {_flag(str(form))}.")
    if plot:
        _save_plot(result, plot, curve, curve_by)
    main_table = next((getattr(result, name) for name in _MAIN_TABLES if hasattr(result, name)), result)
    if str(output) == "-":
        terminal.print_csv(main_table)
        return
    if output:
        write_table(main_table, output)
    if result is main_table:
        further_tables.append(result)
    else:
        click.echo(terminal.printable(result))
    for further_table in further_tables:
        _print_table(further_table)


def _chosen_form(given: dict[str, Any]) -> str | None:
    """The flag that says what to estimate, if one was given."""
    forms = [form for form in _FORMS if form and given[form] is not None and given[form] is not False]
    if {"effect_size", "person_effects", "candidates"} & set(forms):  # --proximal may be said of these too
        forms = [form for form in forms if form != "proximal"]
    if len(forms) > 1:
        raise click.UsageError(f"{_flag(forms[1])} does not go with {_flag(forms[0])}.")
    return forms[0] if forms else None


def _further_tables(
    result: "Fit", *, contrasts: list[Any], tested: tuple[str, ...], curve: str | None, curve_by: str | None
) -> list["pl.DataFrame"]:
    """The tables that are printed below a fit's own."""
    tables = []
    comparisons = result.comparisons() if result.done.across else None
    if comparisons is not None:
        tables.append(comparisons)
    if contrasts:
        tables.append(result.contrast(contrasts))
    if tested:
        tables.append(result.test(tested))
    if curve:
        points = result.curve(curve, curve_by)
        tables.append(points if curve_by else points.drop("by"))
    if result.leaving is not None and result.leaving.height:
        tables.append(result.leaving if result.parts else result.leaving.drop("effect"))
    return tables


def _save_plot(result: "Fit", path: Path, curve: str | None, curve_by: str | None) -> None:
    from dcee_pipeline.report.drawing.plot_style import PRINT_DPI, new_figure

    with new_figure(4, layout="constrained") as figure:
        result.plot(curve, curve_by, figure.subplots())
        figure.savefig(path, dpi=PRINT_DPI)


def _print_table(table: "pl.DataFrame") -> None:
    from dcee_pipeline.report.words.digits import significant

    rows = [[significant(cell, 5) if isinstance(cell, float) else cell for cell in row] for row in table.rows()]
    click.echo()
    terminal.print_table(table.columns, rows)


def _call_function(table: Path, form: str | None, given: dict[str, Any]) -> Any:
    """Read the table, and return what the form's Python function makes of it."""
    from dcee_pipeline import api
    from dcee_pipeline.estimation.draws import draws_from_argument
    from dcee_pipeline.estimation.trial import ROLES

    roles = {name: value for name, value in given.items() if name in ROLES}
    reading = {name: value for name, value in given.items() if name in _READING}
    arguments = {name: value for name, value in given.items() if name not in roles and name not in reading}
    _require_own_options(form, arguments.keys() - {"change"})
    if "probability" not in roles and "probability_controls" not in arguments:
        raise click.UsageError("Missing option '--probability'.")
    draws = draws_from_argument(arguments.get("across"))
    data = _read_table(table, roles, draws, reading, _columns_used(_FORMS[form].kind, arguments))
    function = _FORMS[form].function
    if form == "proximal" and (scale := arguments.pop("scale", "difference")) != "difference":
        function = "emee"
        arguments["scale"] = scale
    return getattr(api, function)(data, **roles, **arguments)


def _require_own_options(form: str | None, names: set[str]) -> None:
    for name in sorted(names):
        forms = _forms_with(name)
        if form not in forms:
            fault = f"does not go with {_flag(form)}" if form else f"needs {_flag(str(forms[0]))}"
            raise click.UsageError(f"{_flag(name)} {fault}.")


def _columns_used(kind: str, arguments: dict[str, Any]) -> set[str]:
    """The columns that the arguments name, besides those with the roles that every kind has."""
    from dcee_pipeline.api import inputs_of_change
    from dcee_pipeline.estimation.estimators.known_kinds import KINDS, checked_options
    from dcee_pipeline.estimation.options import listed

    estimator = KINDS[kind]
    options = {name: value for name, value in arguments.items() if name not in (*estimator.roles, "change")}
    further_roles = [value for name, value in arguments.items() if name in estimator.roles]
    columns = checked_options(estimator, options).columns()
    columns |= inputs_of_change(listed(arguments.get("change")))
    return columns | {value for value in further_roles if isinstance(value, str)}


def _read_table(
    path: Path, roles: dict[str, Any], draws: Sequence["Draw"], reading: dict[str, Any], columns: set[str]
) -> "pl.DataFrame":
    """Read the columns that have a role, and the others that are used. Print any warning about them."""
    import polars as pl

    from dcee_pipeline.estimation.draws import Draw
    from dcee_pipeline.estimation.options import listed
    from dcee_pipeline.ingest.tables.ready_table import read_ready_table
    from dcee_pipeline.study.plan_problems import validated
    from dcee_pipeline.study.source_keys import Source

    source = validated(Source, reading | {"path": path.name, "participant": roles["participant"]})
    own_draw = Draw("treatment", roles["treatment"], listed(roles.get("probability")), roles.get("eligible"))
    numbers = [roles["outcome"]]
    flags = []
    probability_columns = []
    for draw in (own_draw, *draws):
        probabilities = listed(draw.probability)
        if len(probabilities) > 1:  # with several arms the treatment is an arm's number
            numbers.append(draw.treatment)
        flags += [name for name in (draw.treatment, draw.eligible) if name and name not in numbers]
        probability_columns += [name for name in probabilities if isinstance(name, str)]
    order = roles.get("decision")
    data, header, checks = read_ready_table(path, source, flags, numbers, probability_columns, order, columns)
    terminal.print_warnings(checks)
    # The names of the other columns let the estimator warn of one that looks like eligibility.
    read = {name.casefold() for name in data.columns}
    unread = {name.casefold(): name for name in header if name.casefold() not in read}
    return data.with_columns(pl.lit(None).alias(name) for name in unread.values())
