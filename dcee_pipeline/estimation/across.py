"""`across`: an effect at each setting of other randomized components. A setting gives each of them one arm.

The solver solves a signal's equations once for each setting, with the weights multiplied by

ρ = Π over the components of [1(B = b) / P(B = b) where B was drawn, and 1 where it was not]

Weighted so, the rows are those of a trial in which the setting was given wherever it could be. A row without a draw,
such as a SMART's responder's, counts in several settings. The influences stand side by side, which allows for that.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np

from dcee_pipeline.errors import warn
from dcee_pipeline.estimation.combinations import ACROSS, ACROSS_ITSELF, PLACEBO_CHECK, Clash
from dcee_pipeline.estimation.data_support import SparseDataError
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.method_text import UNREVIEWED, Sentence, Vocabulary, and_list
from dcee_pipeline.estimation.references import LI_2026
from dcee_pipeline.estimation.trial import Trial

ACROSS_REFUSALS = (
    Clash(
        ACROSS,
        ("kind: mediation", "kind: effect_size", "kind: discovery"),
        "it has no weighted form of its own models, so use a distal or proximal effect",
    ),
    Clash(ACROSS, ("kind: person_effects",), "one participant may have had only one setting"),
    Clash(ACROSS, ("policies",), "a gain leaves the other components randomized as they were"),
    Clash(ACROSS, ("probability_controls",), "its models are not fitted at each setting, so it is not doubly robust"),
    Clash(
        ACROSS,
        ("missing_outcome: sequential",),
        "its forecasts would have to be weighted by the draws that were never made for those who left, so use weight",
    ),
    Clash(ACROSS_ITSELF, ("kind: proximal",), "a setting would leave it only one arm, so list the other components"),
    Clash(
        ACROSS_ITSELF,
        ("scale: ratio", "scale: odds_ratio"),
        "only differences of the regimes' adjusted means are estimated",
    ),
    Clash(
        ACROSS_ITSELF,
        ("steps", "sensitivity", "variance: guarded", PLACEBO_CHECK),
        "that is for the effect of one component, and not for regimes",
    ),
)


@dataclass(frozen=True)
class Setting:
    """One arm of each of a trial's other components."""

    trial: Trial
    arms: tuple[int, ...]  # one for each of the trial's draws
    is_in_population: np.ndarray  # (rows,) the rows that the effect is about, whatever the setting

    @property
    def name(self) -> str:
        """What its terms start with, such as `first[1]:second[0]`."""
        return ":".join(f"{draw.name}[{draw.arms[arm]}]" for draw, arm in zip(self.trial.draws, self.arms, strict=True))

    @cached_property
    def weights(self) -> np.ndarray:
        """ρ, as (rows,)."""
        return np.asarray(np.prod(self._factors(), axis=0))

    @property
    def rows(self) -> np.ndarray:
        """The (rows,) mask of the population's rows that it rests on."""
        return np.asarray(self.is_in_population & (self.weights > 0))

    @cached_property
    def has_weight(self) -> np.ndarray:
        """The (units,) mask of the participants, or teams, that it rests on."""
        return _units_among(self.trial, self.rows)

    def require_draws(self, is_used: np.ndarray) -> None:
        """Stop if a component was drawn among those who follow the rest of the setting, but never to its arm.

        The estimate would otherwise rest only on those for whom nothing was drawn. `is_used` is a (rows,) mask.
        """
        unit = self.trial.unit_name
        follows = np.array(self._factors()) > 0
        for index, (draw, arm) in enumerate(zip(self.trial.draws, self.arms, strict=True)):
            could_be_drawn = is_used & draw.eligible & np.delete(follows, index, axis=0).all(axis=0)
            if not could_be_drawn.any():
                continue
            count = np.count_nonzero(_units_among(self.trial, could_be_drawn & follows[index]))
            drawn = f"in it was drawn to {draw.name}[{draw.arms[arm]}]"
            if count == 0:
                raise SparseDataError(
                    f"The setting {self.name} has no estimate: no analysed {unit} {drawn}. Wait for more {unit}s, or "
                    "list fewer components in across."
                )
            if count == 1:
                message = f"The interval of the setting {self.name} is likely too narrow: only one {unit} {drawn}."
                warn(message, of_estimate=True)

    def require_arms(self, is_used: np.ndarray) -> None:
        """Stop unless the setting has every arm of the analysed treatment, among the rows in a mask."""
        trial = self.trial
        is_compared = is_used & trial.eligible & (self.weights > 0)
        for arm, is_assigned in enumerate(trial.assigned):
            if not (is_compared & is_assigned).any():
                raise SparseDataError(
                    f"The setting {self.name} has no estimate: none of its eligible decision points with an outcome is "
                    f"{trial.arm_words(arm)}. Wait for more {trial.unit_name}s, or list fewer components in across."
                )

    def is_same_as(self, other: "Setting") -> bool:
        """Say whether two settings weight the rows alike, as they do if what parts them was never drawn."""
        return np.array_equal(self.weights[self.is_in_population], other.weights[self.is_in_population])

    def _factors(self) -> list[np.ndarray]:
        return [draw.followed(arm) for draw, arm in zip(self.trial.draws, self.arms, strict=True)]


@dataclass(frozen=True)
class Settings:
    """Every setting of a trial's other components, and the names of the effects that they give."""

    trial: Trial
    is_in_population: np.ndarray  # (rows,)

    @cached_property
    def each(self) -> list[Setting]:
        """The settings, from that of all the reference arms. The last component's arm changes fastest."""
        arms_of_each = [range(len(draw.arms)) for draw in self.trial.draws]
        return [Setting(self.trial, arms, self.is_in_population) for arms in product(*arms_of_each)]

    @property
    def has_weight(self) -> np.ndarray:
        """The (settings, units) mask of the units that each rests on."""
        return np.array([setting.has_weight for setting in self.each])

    def require_draws(self, is_used: np.ndarray) -> None:
        """Stop unless every setting can be estimated from the rows in a mask."""
        for draw in self.trial.draws:
            if not (is_used & draw.eligible).any():
                raise SparseDataError(
                    f"No analysed decision point has a draw of '{draw.name}', so its settings cannot be told apart. "
                    "Analyse decision points that follow a draw, or wait for them."
                )
        compares_own_arms = not sets_own_treatment(self.trial)
        for setting in self.each:
            setting.require_draws(is_used)
            if compares_own_arms:
                setting.require_arms(is_used)

    def parts(self, own_parts: Sequence[str]) -> list[str]:
        """Return the effects' names. `own_parts` are those of a fit without settings, which may have none."""
        if not own_parts:
            return [setting.name for setting in self.each]
        return [f"{setting.name}:{part}" for setting in self.each for part in own_parts]

    def comparisons(self, own_parts: Sequence[str]) -> dict[str, Sequence[float]]:
        """Return the weights that compare each effect between the settings, and then the arms within each setting."""
        names = self.parts(own_parts)
        positions = np.arange(len(names)).reshape(len(self.each), -1)
        pairs = []
        for first, second in combinations(range(len(self.each)), 2):
            if not self.each[first].is_same_as(self.each[second]):
                pairs += list(zip(positions[first], positions[second], strict=True))
        for of_setting in positions:
            pairs += list(combinations(of_setting, 2))
        rows = np.eye(len(names))
        return {f"{names[second]} against {names[first]}": rows[second] - rows[first] for first, second in pairs}

    def interactions(self, own_parts: Sequence[str]) -> dict[str, np.ndarray]:
        """Return, for each component, the (differences, effects) weights that give zeros if it changes no effect."""
        positions = {setting.arms: position for position, setting in enumerate(self.each)}
        rows = np.eye(len(self.each))
        interactions = {}
        for index, draw in enumerate(self.trial.draws):
            differences = []
            for arms, position in positions.items():
                reference = positions[(*arms[:index], 0, *arms[index + 1 :])]
                if not self.each[position].is_same_as(self.each[reference]):
                    differences.append(rows[position] - rows[reference])
            interactions[draw.name] = np.kron(differences, np.eye(len(own_parts) or 1))
        return interactions

    def participant_counts(self) -> dict[str, int]:
        """Return how many participants have weight in each setting, by its name."""
        return {setting.name: int(np.count_nonzero(self.trial.has_any(setting.rows))) for setting in self.each}

    def unit_counts(self) -> dict[str, int]:
        """Return how many participants, or teams, have weight in each setting, by its name."""
        return {setting.name: int(np.count_nonzero(setting.has_weight)) for setting in self.each}

    def alike(self) -> list[list[str]]:
        """Return the names of each pair of settings that the data cannot tell apart."""
        return [[first.name, second.name] for first, second in combinations(self.each, 2) if first.is_same_as(second)]


def setting_notes(done: FitRecord | None, words: Callable[[str], str] = str) -> list[str]:
    """Say how many units each setting rests on, and which are not compared. `words` are those for a setting's name."""
    if not done or not done.units_by_setting:
        return []
    counts = "; ".join(f"{words(name)}, {count:,}" for name, count in done.units_by_setting.items())
    notes = [f"{'Teams' if done.teams else 'Participants'} with weight: {counts}."]
    for first, second in done.alike_settings:
        notes.append(
            f"No analysed draw parts the setting ({words(second)}) from ({words(first)}), so they are not compared."
        )
    return notes


def _units_among(trial: Trial, rows: np.ndarray) -> np.ndarray:
    """Return the (units,) mask of those that have any of the rows in a mask."""
    return np.asarray(trial.by_unit(trial.has_any(rows)) > 0)


def fewest_units(trial: Trial) -> int:
    """Return how many units the smallest setting has on eligible rows, or without settings, all the units."""
    if not trial.draws:
        return len(trial.units)
    return int(Settings(trial, trial.eligible).has_weight.sum(axis=1).min())


def sets_own_treatment(trial: Trial) -> bool:
    """Say whether one of the draws is that of the analysed treatment itself."""
    return any(draw.treatment == trial.roles.treatment for draw in trial.roles.across)


def across_sentences(components: Sequence[str], labels: Vocabulary) -> list[Sentence]:
    """Say how an effect was estimated at each setting of these components, if there are any."""
    if not components:
        return []
    names = and_list(map(labels.name, components))
    settings = "setting" if len(components) == 1 else "combination of the settings"
    text = (
        f"It is estimated at each {settings} of {names}, from the decision points whose draws agree with it, weighted "
        f"by the inverse of those draws' logged probabilities ({UNREVIEWED}; {LI_2026.citation} define such effects). "
        "Where a component was not drawn, a decision point counts in each of its settings. An estimate's degrees of "
        "freedom follow the participants who have weight in it."
    )
    return [Sentence(text, (LI_2026,))]


def across_assumptions(components: Sequence[str], labels: Vocabulary) -> list[str]:
    """Say what the weights rest on, if there are any."""
    if not components:
        return []
    names = and_list(map(labels.name, components))
    return [f"Each logged probability of {names} is right given all that came before its draw, other draws included."]
