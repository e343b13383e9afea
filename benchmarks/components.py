"""Bias and coverage for trials with several randomized components: single draws, interactions and a SMART's regimes.

No estimator is involved in a truth. It is from runs of the model in which the arms that a term names are imposed.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import polars as pl

from benchmarks import replicates as mc
from benchmarks.component_models import POINTS, SECOND_STAGE, Imposed, hybrid_smart, randomized_rates, two_components
from dcee_pipeline import Fit, TooFewParticipantsError, dcee, emee, wcls

SIZES = (40, 100)
PEOPLE_FOR_A_TRUTH = 40_000
TEAM_SIZE = 4

Model = Callable[..., pl.DataFrame]
Weights = Mapping[str, float]  # of a fit's terms

daily_component = partial(two_components, every=4)
PROMPT = {"treatment": "prompt", "probability": "p", "eligible": "eligible"}
PLAN = {"treatment": "plan", "probability": "q", "eligible": "plan_eligible"}
FIRST = {"treatment": "first", "probability": 0.5}
SECOND = {"treatment": "second", "probability": 0.5, "eligible": "not_responding"}
THIRDS = {"probability": [1 / 3, 1 / 3]}
EFFECT = {"effect": {"Intercept": 1}}


@dataclass(frozen=True)
class Case:
    """One analysis of a model, and the combinations of its terms that are reported."""

    name: str
    function: Callable[..., Fit]
    arguments: dict[str, Any]
    effects: Mapping[str, Weights]
    where: pl.Expr | bool = True  # the rows that the effect is about
    is_drawn_once: bool = False

    def intervals(self, table: pl.DataFrame) -> np.ndarray:
        """Return each effect's estimate and interval, and whether the fit warned. All are NaN if it is refused."""
        rows = table.filter(self.where)
        if self.is_drawn_once:
            rows = rows.filter(t=1).drop("eligible", strict=False)
        try:
            fit, warned = mc.warns(partial(self.function, rows, participant="id", decision="t", **self.arguments), "")
        except TooFewParticipantsError:
            return np.full((len(self.effects), 4), np.nan)
        contrasts = fit.contrast(list(self.effects.values()))
        return contrasts.select("estimate", "conf_low", "conf_high", warned=warned).to_numpy()

    def truth(self, model: Model, term: str) -> float:
        """Return the true value of a term such as `plan[1]:arm[2]:x`."""
        treatment = self.arguments["treatment"]
        settings = {name: int(arm) for name, arm in re.findall(r"(\w+)\[(\d)]", term)}
        if treatment in settings:  # a regime, against the one of reference arms
            compared = settings
            reference = dict.fromkeys(settings, 0)
        else:
            arm = settings.pop("arm", 1)
            compared = settings | {treatment: arm}
            reference = settings | {treatment: 0}
        coefficient = term.rpartition(":")[2]
        return self._projection(model, compared)[coefficient] - self._projection(model, reference)[coefficient]

    def _projection(self, model: Model, arms: dict[str, int]) -> dict[str, float]:
        """Regress the outcome under these arms on the moderator. For a ratio, return the log of its mean."""
        rows = _imposed_rows(model, tuple(sorted(arms.items()))).filter(self.where)
        if self.function is not dcee:
            rows = rows.filter(pl.col(self.arguments["eligible"]) == 1)
        outcome = rows[self.arguments["outcome"].removesuffix("_seen")].to_numpy()
        if moderator := self.arguments.get("moderators"):
            slope, intercept = np.polyfit(rows[moderator].to_numpy(), outcome, 1)
            return {"Intercept": intercept, moderator: slope}
        is_ratio = self.function is emee or self.arguments.get("scale") == "ratio"
        return {"Intercept": np.log(outcome.mean()) if is_ratio else outcome.mean()}


@cache
def _imposed_rows(model: Model, arms: tuple[tuple[str, int], ...]) -> pl.DataFrame:
    """Return one row of each participant: that of the decision point at which these arms were imposed."""
    point = np.arange(PEOPLE_FOR_A_TRUTH) // TEAM_SIZE % POINTS
    table = model(PEOPLE_FOR_A_TRUTH, np.random.default_rng(0), Imposed(dict(arms), point))
    return table[np.arange(PEOPLE_FOR_A_TRUTH) * POINTS + point]


def print_cases(title: str, model: Model, cases: list[Case], count: int) -> None:
    """Print a row for each effect. The bias is in standard deviations of the estimate."""
    by_size = []
    for size in SIZES:
        tables = (model(size, random) for random in mc.generators(count, size))
        by_size.append(np.array([np.vstack([case.intervals(table) for case in cases]) for table in tables]))
    effects = [(case, name, weights) for case in cases for name, weights in case.effects.items()]
    for index, (case, name, weights) in enumerate(effects):
        truth = sum(weight * case.truth(model, term) for term, weight in weights.items())
        fitted = [trials[~np.isnan(trials[:, index, 0]), index] for trials in by_size]
        mc.print_row(
            title,
            f"{case.name}: {name}",
            f"{truth:.3f}",
            " / ".join(f"{(trials[:, 0].mean() - truth) / trials[:, 0].std():z.2f}" for trials in fitted),
            " / ".join(f"{trials[:, 0].std():.3f}" for trials in fitted),
            " / ".join(mc.coverage(trials, truth) for trials in fitted),
            " / ".join(f"{trials[:, 3].mean():.0%}" for trials in fitted),
            " / ".join(str(len(trials)) for trials in fitted),
        )


def print_header() -> None:
    mc.print_header("Model", "Effect", "Truth", "Bias ÷ SD, n = 40 / 100", "SD", "Coverage", "Warns", "Trials fitted")


def _once(name: str, effects: Mapping[str, Weights] = EFFECT, where: pl.Expr | bool = True, **arguments: Any) -> Case:
    """Return a case of a single draw. Unless the arguments say otherwise, it is the effect of `first` on `final`."""
    usual = FIRST | {"outcome": "final", "controls": "base"}
    return Case(name, dcee, usual | arguments, effects, where, is_drawn_once=True)


def drawn_once(count: int) -> None:
    """The usual distal analysis, on one row for each participant."""
    print_header()
    rates = {"none against 0.5": {"arm[1]:Intercept": 1}, "0.8 against 0.5": {"arm[2]:Intercept": 1}}
    rate = partial(_once, effects=rates, treatment="rate", **THIRDS)
    cases = [rate("Rate"), rate("Rate, `jackknife`", variance="jackknife")]
    print_cases("`randomized_rates`", randomized_rates, cases, count)
    slope = {"slope": {"base": 1}}
    cases = [
        _once("First"),
        _once("First, `history`", learner="history"),
        _once("First, a smooth", controls="s(base)"),
        _once("First, by baseline", slope, moderators="base"),
        _once("First, by baseline, `jackknife`", slope, moderators="base", variance="jackknife"),
        _once("First, risk ratio", outcome="success", scale="ratio"),
        _once("First, a fifth missing, `weight`", outcome="final_seen", missing_outcome="weight"),
        _once("Second, over everyone", **SECOND),
        _once("Second, among non-responders", where=pl.col("not_responding") == 1, **SECOND),
    ]
    print_cases("`hybrid_smart`", hybrid_smart, cases, count)
    print_cases("In teams", partial(hybrid_smart, team_size=TEAM_SIZE), [_once("First", cluster="team")], count)


def _interaction(term: str = "Intercept", arm: int = 1) -> Weights:
    return {f"plan[{arm}]:{term}": 1, f"plan[0]:{term}": -1}


def factorial(count: int) -> None:
    """Main effects and interactions of a prompt and a plan."""
    print_header()
    proximal = PROMPT | {"outcome": "y", "controls": "x + base"}
    distal = proximal | {"outcome": "final"}
    of_plan = PLAN | {"outcome": "y_plan", "controls": "x_plan + base"}
    is_drawn = pl.col("plan_is_drawn") == 1
    across = {"across": PLAN}
    interaction = {"interaction": _interaction()}
    cases = [
        Case("Prompt", wcls, proximal, EFFECT),
        Case("Plan", wcls, of_plan, EFFECT, is_drawn),
        Case("Prompt, distal", dcee, distal, EFFECT),
        Case("Plan, distal", dcee, of_plan | {"outcome": "final"}, EFFECT, is_drawn),
        Case("Across plans", wcls, proximal | across, {"with a plan": {"plan[1]:Intercept": 1}} | interaction),
        Case("Across plans, distal", dcee, distal | across, interaction),
    ]
    print_cases("`two_components`", two_components, cases, count)
    slopes = {"slope with a plan": {"plan[1]:x": 1}, "difference of slopes": _interaction("x")}
    cases += [
        Case("Across plans, by x", wcls, proximal | across | {"moderators": "x"}, slopes),
        Case("Across plans, risk ratio", emee, proximal | across | {"outcome": "event"}, interaction),
    ]
    print_cases("`daily_component`", daily_component, cases, count)
    three_arms = {"across": PLAN | {"probability": ["q", "q"]}}
    of_arms = {f"interaction with arm {arm}": _interaction(arm=arm) for arm in (1, 2)}
    case = Case("Across plans", wcls, proximal | three_arms, of_arms)
    print_cases("Three arms of plan", partial(daily_component, arms=3), [case], count)
    case = Case("Across plans", wcls, proximal | across | {"cluster": "team"}, interaction)
    print_cases("In teams", partial(daily_component, team_size=TEAM_SIZE), [case], count)


def _regime(first: int, second: int, term: str = "Intercept") -> str:
    return f"first[{first}]:second[{second}]:{term}"


def regimes(count: int) -> None:
    """A SMART's regimes: their mean outcomes, and the effect of a prompt under each."""
    print_header()
    stages = [FIRST, SECOND]
    both = {"(1, 1) minus (0, 0)": {_regime(1, 1): 1}}
    second_only = {"(1, 1) minus (1, 0)": {_regime(1, 1): 1, _regime(1, 0): -1}}
    of_prompt = {"under (1, 1)": {_regime(1, 1): 1}} | second_only
    prompt = PROMPT | {"probability": 0.5, "outcome": "y", "controls": "x + base", "across": stages}
    cases = [
        _once("Means", both | second_only, across=stages),
        _once("Means, by baseline", {"slope": {_regime(1, 1, "base"): 1}}, across=stages, moderators="base"),
        _once("Means, a fifth missing, `weight`", both, across=stages, outcome="final_seen", missing_outcome="weight"),
        _once("First, across second", {"with second": {"second[1]:Intercept": 1}}, across=SECOND),
        Case("Prompt", wcls, prompt, of_prompt, pl.col("t") >= SECOND_STAGE),
        Case("Prompt, distal, all points", dcee, prompt | {"outcome": "final"}, of_prompt),
    ]
    print_cases("`hybrid_smart`", hybrid_smart, cases, count)
    third_arm = {"(2, 1) minus (0, 0)": {_regime(2, 1): 1}}
    case = _once("Means", third_arm, across=[FIRST | THIRDS, SECOND], **THIRDS)
    print_cases("Three first arms", partial(hybrid_smart, arms=3), [case], count)
    case = _once("Means", both, across=stages, cluster="team")
    print_cases("In teams", partial(hybrid_smart, team_size=TEAM_SIZE), [case], count)


if __name__ == "__main__":
    mc.run_tables(__doc__, {drawn_once: 1_000, factorial: 600, regimes: 1_000})
