"""The commands that ask how far intervals can be trusted, and how large a trial must be: `calibrate` and `power`."""

import math
from collections.abc import Callable, Iterator
from datetime import datetime
from functools import partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dcee_cli import terminal
from dcee_cli.shared_arguments import as_of_option, scheduler_option, store_option, study_argument
from dcee_cli.store_access import unpublished_runs
from dcee_pipeline.errors import listing

if TYPE_CHECKING:
    from dcee_pipeline.estimation.planning.power import Power
    from dcee_pipeline.estimation.scales import Scale
    from dcee_pipeline.pipeline.placebo_and_pilot import Pilot

USUAL_POWER = 0.8
CURVE_STEPS = 80

_RATE_HIDDEN = (
    "The study is blinded and its probability varies. So the arms are numbered by their mean probability, with the "
    "rarest as the reference, and controls made from the treatment or its probability are left out."
)


@click.command()
@study_argument
@click.option("--analysis", "names", multiple=True, metavar="NAME", help="An analysis to check.  [default: all]")
@click.option("--draws", type=click.IntRange(2), default=500, show_default=True, help="How often to redraw.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Seed of the draws.")
@store_option
@as_of_option
@scheduler_option
def calibrate(
    study: Path,
    names: tuple[str, ...],
    draws: int,
    seed: int,
    store: Path | None,
    as_of: datetime | None,
    scheduler: str | None,
) -> None:
    """Check the intervals on your own data, with placebo treatments.

    Redraws every eligible treatment from its probability, so that the true effect is zero, and reports how often the
    intervals cover zero. No real effect is computed, so a blinded study stays blind.
    """
    from dcee_pipeline import CollinearError, TooFewParticipantsError
    from dcee_pipeline.pipeline.placebo_and_pilot import NoPlaceboError, chosen_analyses, is_rate_hidden, placebo
    from dcee_pipeline.study.study_file import load_study

    rows = []
    waiting = []
    hides_rate = False
    with unpublished_runs(study, store, as_of, scheduler) as start:
        run = start(load_study(study))
        for name in chosen_analyses(run.study, names):
            if run.study.analyses[name].estimates_probability:
                waiting.append(f"{name} estimates its probabilities, which no placebo can check.")
                continue
            try:
                table = placebo(run, name, draws, seed)
            except (TooFewParticipantsError, CollinearError) as reason:
                waiting.append(f"{name} is waiting. {reason}")
                continue
            except NoPlaceboError as reason:
                waiting.append(str(reason))
                continue
            rows += [_coverage_cells(name, row) for row in table.iter_rows(named=True)]
            hides_rate |= is_rate_hidden(run, name)
        if hides_rate:
            waiting.append(_RATE_HIDDEN)
    if rows:
        terminal.print_table(["Analysis", "Term", "Draws", "Level", "Coverage", ""], rows, text_columns=2)
        click.echo(
            "\n± is one simulation error. Where coverage is too low, try 'variance: small_sample' or fewer moderators."
        )
        click.echo(
            "This cannot reveal shrinkage toward zero, post-treatment controls, dropout bias or dependent "
            "participants. Nor can it see what a skewed or rare outcome does to the interval of a real effect."
        )
    for line in waiting:
        click.echo(terminal.printable(line))


def _coverage_cells(analysis: str, row: dict[str, Any]) -> list[str]:
    """One term's line. Its coverage is too low if it is more than two simulation errors under the level."""
    from dcee_pipeline.report.words.digits import percent, percentage

    level = row["level"]
    coverage = f"{percentage(row['coverage'])}% ± {percentage(row['simulation_error'])}%"
    lowest_by_chance = level - 2 * math.sqrt(level * (1 - level) / row["draws"])
    verdict = "too low" if row["coverage"] < lowest_by_chance else ""
    return [analysis, row["term"], str(row["draws"]), percent(level), coverage, verdict]


class _Several(click.ParamType):
    """The type of an option whose values have commas between them."""

    def __init__(self, each: click.ParamType, name: str) -> None:
        self.each = each
        self.name = f"{name}[,...]"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> list[Any]:
        return [self.each.convert(part, param, ctx) for part in str(value).split(",")]


def _several(flag: str, each: click.ParamType, name: str, explanation: str) -> Any:
    """An option that takes a list, and may be repeated."""

    def joined(_: click.Context, __: click.Parameter, lists: tuple[list[Any], ...]) -> list[Any] | None:
        return [value for values in lists for value in values] or None

    return click.option(flag, type=_Several(each, name), multiple=True, callback=joined, help=explanation)


@click.command()
@click.argument("pilot", metavar="[STUDY]", required=False, type=click.Path(dir_okay=False, path_type=Path))
@_several("--participants", click.IntRange(2), "N", "Participants to enrol.")
@_several("--effect", click.FLOAT, "SIZE", "The effect of one prompt, in the outcome's unit.")
@_several("--power", click.FLOAT, "SHARE", f"The chance of detecting it.  [default: {USUAL_POWER}, unless solved for]")
@click.option("--level", type=float, default=0.95, show_default=True, help="Confidence level of the two-sided test.")
@click.option("--dropout", type=float, help="The share of participants who will give no outcome.  [default: 0]")
@click.option("--plot", type=click.Path(dir_okay=False, path_type=Path), help="Save a plot as .png, .pdf or .svg.")
@click.option("--decision-points", type=click.IntRange(1), help="Design: decision points per participant.")
@click.option("--eligibility", type=float, help="Design: the share of them that is eligible.  [default: 1]")
@_several("--probability", click.FLOAT, "P", "Design: P(treatment = 1), or that of each arm but the reference.")
@click.option("--outcome-sd", type=float, help="Design: the outcome's standard deviation.")
@click.option(
    "--outcome-rate",
    type=float,
    help="Design: in place of --outcome-sd, a binary outcome's mean; with --proximal, its untreated rate.",
)
@click.option("--proximal", is_flag=True, default=None, help="Design: a proximal effect; with a rate, its log ratio.")
@click.option("--initial-effect", type=float, help="For --proximal: the effect starts here, and changes linearly.")
@click.option("--peak", type=float, help="For --initial-effect: it is a parabola that turns at this decision point.")
@click.option("--r-squared", type=float, help="Design: the share of its variance that controls explain.  [default: 0]")
@click.option("--analysis", metavar="NAME", help="Pilot: the analysis to plan for.  [default: the first distal one]")
@store_option
@as_of_option
def power(
    pilot: Path | None,
    analysis: str | None,
    store: Path | None,
    as_of: datetime | None,
    plot: Path | None,
    **given: Any,
) -> None:
    """Participants needed, power, or the detectable effect.

    Give two of --participants, --effect and --power; several values of them, as in --effect 0.1,0.2, give a table.
    The noise comes from a design, or from the pilot study STUDY. A distal effect is averaged over all decision points,
    and a proximal one over the eligible.
    """
    given = {name: value for name, value in given.items() if value is not None}
    asked = {name: given.pop(name) for name in ("effect", "participants", "power") if name in given}
    if len(asked) == 1:
        asked.setdefault("power", [USUAL_POWER])
    if len(asked) != 2:
        raise click.UsageError("Give two of --participants, --effect and --power; the third is solved for.")
    _require_design_or_pilot(set(given), has_pilot=pilot is not None)
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise click.BadParameter("end the name with .png, .pdf or .svg.", param_hint="--plot")
    from dcee_pipeline.estimation.planning.power import power as solve
    from dcee_pipeline.estimation.scales import DIFFERENCE, RISK_RATIO

    scale = RISK_RATIO if given.get("proximal") and "outcome_rate" in given else DIFFERENCE
    if pilot:
        from dcee_pipeline.pipeline.placebo_and_pilot import pilot_noise
        from dcee_pipeline.study.study_file import load_study

        with unpublished_runs(pilot, store, as_of) as start:
            noise = pilot_noise(start(load_study(pilot)), analysis)
        click.echo(terminal.printable("\n".join(_describe_pilot(noise, given.get("dropout", 0)))))
        given["pilot_std_error"] = noise.final_std_error
        given["pilot_participants"] = noise.participants
        given["distal_placebo"] = noise.is_placebo and not noise.is_proximal
        scale = noise.scale
    questions = [dict(zip(asked, values, strict=True)) for values in product(*asked.values())]
    plans = [solve(**given, **question) for question in questions]
    _print_plans(plans, scale)
    for note in _assumptions(given, plans, scale):
        click.echo(note)
    if plot:
        _plot(plot, plans, partial(solve, **given), scale)


def _require_design_or_pilot(options: set[str], has_pilot: bool) -> None:
    """The noise comes from a pilot or from a whole design, and never from both."""
    if has_pilot:
        is_sound = options <= {"level", "dropout"}
    else:
        has_outcome = "outcome_rate" in options or "outcome_sd" in options
        is_sound = has_outcome and {"decision_points", "probability"} <= options
    if not is_sound:
        raise click.UsageError(
            "Give either a pilot STUDY, or --decision-points, --probability and --outcome-sd or --outcome-rate."
        )


def _describe_pilot(pilot: "Pilot", dropout: float) -> Iterator[str]:
    """Sentences on the pilot's noise, and on what the plan assumes of it."""
    yield (
        f"Pilot: the analysis {pilot.analysis} has a standard error of {pilot.std_error:.4g} with "
        f"{pilot.participants} participants."
    )
    if pilot.unfinished:
        yield (
            f"The pilot is unfinished: {pilot.unfinished} of them are in follow-up, and the data amount to "
            f"{pilot.whole_participants:.1f} whole participants. The plan takes later days to be as noisy as these."
        )
    if not pilot.has_follow_up:
        yield "The study has no 'follow_up', so every participant counts as finished."
    if pilot.without_outcome and not dropout:
        share = pilot.without_outcome / (pilot.without_outcome + pilot.participants - pilot.unfinished)
        yield f"{pilot.without_outcome} more finished with no outcome. To allow for that, give --dropout {share:.2f}."
    if pilot.has_arms:
        yield "With several arms, this is for the comparison that has the largest standard error."
    if pilot.is_proximal and dropout:
        yield "The pilot's noise already allows for those who left it part way."
    if pilot.is_placebo:
        yield "Placebo treatments give the noise, so no real effect is computed."
    if pilot.hides_rate:
        yield _RATE_HIDDEN
    if pilot.is_placebo or pilot.unfinished:
        yield "If the effect differs between people, more participants are needed than this."


def _displayed_effect(plan: "Power", scale: "Scale") -> str:
    """The plan's effect as readers see it, so a ratio and not its log."""
    from dcee_pipeline.report.words.digits import significant

    return significant(scale.display(plan.effect), 3)


def _print_plans(plans: list["Power"], scale: "Scale") -> None:
    from dcee_pipeline.report.words.digits import percentage, significant

    columns = {"Participants": [f"{plan.participants:,}" for plan in plans]}
    if plans[0].dropout:
        columns["With an outcome"] = [f"{plan.completers:,}" for plan in plans]
    columns["Effect"] = [significant(plan.effect, 4) for plan in plans]
    if scale.is_logarithmic:
        columns[scale.noun.capitalize()] = [_displayed_effect(plan, scale) for plan in plans]
    columns["Power"] = [f"{percentage(plan.power)}%" for plan in plans]
    columns["SE"] = [significant(plan.std_error, 4) for plan in plans]
    columns["Level"] = [f"{percentage(plan.level)}%" for plan in plans]
    terminal.print_table(list(columns), zip(*columns.values(), strict=True), text_columns=0)


def _assumptions(given: dict[str, Any], plans: list["Power"], scale: "Scale") -> Iterator[str]:
    """Sentences on how the design's options were understood."""
    if scale.is_logarithmic and "outcome_rate" in given:
        ratios = listing(dict.fromkeys(_displayed_effect(plan, scale) for plan in plans))
        yield f"The effect is the log of a {scale.name} of {ratios}."
        yield f"{given['outcome_rate']:g} is the untreated rate: that with no prompt, and not the overall mean."
    arms = given.get("probability", ())
    if len(arms) > 1:
        yield (
            f"Each arm is compared with the reference, which has {1 - sum(arms):.3g} of the draws; the plan is for an "
            f"arm with {min(arms):g}. To share the error rate among the {len(arms)} comparisons, give "
            f"--level {1 - (1 - given['level']) / len(arms):.4g}."
        )
    if given.get("dropout") and given.get("proximal"):
        yield "Those who drop out count as giving no data, which errs on the safe side."


def _plot(path: Path, plans: list["Power"], solve: Callable[..., "Power"], scale: "Scale") -> None:
    """Save a plot of power against the number of participants, with a curve for each effect."""
    from dcee_pipeline.report.power_plot import save_power_plot
    from dcee_pipeline.report.words.digits import percent

    dropout = plans[0].dropout
    fewest = math.ceil(2.001 / (1 - dropout))  # more than two must be left with an outcome
    most = 1.25 * max(plan.participants for plan in plans)
    # The sizes lie closest where they are small, since power rises fastest there.
    sizes = sorted({fewest + round(most * (step / CURVE_STEPS) ** 2) for step in range(CURVE_STEPS + 1)})
    noun = scale.noun.capitalize() if scale.is_logarithmic else "Effect"
    effects = {f"{noun} {_displayed_effect(plan, scale)}": plan.effect for plan in plans}
    curves = {label: [solve(participants=size, effect=effect) for size in sizes] for label, effect in effects.items()}
    x_label = f"Participants enrolled, of whom {percent(dropout, decimals=0)} drop out" if dropout else "Participants"
    save_power_plot(path, curves, plans, x_label)
