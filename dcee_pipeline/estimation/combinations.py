"""How options that do not go together are stated, and found.

Each part of an analysis lists its own clashes, and `analysis.py` joins them into the tables that give the errors, the
warnings and docs/combinations.md. A feature is `key: value`, a bare `key` that differs from its default, or one of the
phrases below.
"""

from collections.abc import Iterable, Iterator, Set
from dataclasses import dataclass

SEVERAL_ARMS = "several arms"
ACROSS = "across"
ACROSS_ITSELF = "across that lists the analysed component"
PROXIMAL_OUTCOME = "a proximal outcome"
NOT_CROSS_FITTED = "a fit that is not cross-fitted"
ONE_STAGE_PROXIMAL = "a proximal effect by WCLS or EMEE"
TWO_STAGE_PROXIMAL = "a two-stage proximal effect"
FOLD_COLUMN = "a column of folds"
PLACEBO_CHECK = "the placebo check"
POLICY_GAIN = "policy_gain()"
# What follows a refusal of, or a warning about, a filter that may rest on what followed the treatment.
PER_PROTOCOL = "For the effect of a prompt that was delivered or opened, use `received` and not a filter."
KIND_NAMES = {
    "kind: distal": "a distal effect",
    "kind: proximal": "a proximal effect",
    "kind: mediation": "mediation",
    "kind: effect_size": "an effect size",
    "kind: discovery": "a discovery",
    "kind: person_effects": "a person-specific effect",
}


@dataclass(frozen=True)
class Clash:
    """A feature that does not go with any of some others, unless a feature in `unless` is asked for too."""

    feature: str
    others: tuple[str, ...]
    why: str
    unless: tuple[str, ...] = ()


def needs_two_arms(*features: str) -> Clash:
    """Return the refusal of several arms by features that compare one treatment with none."""
    return Clash(SEVERAL_ARMS, features, "it compares one treatment with none, so pool the arms")


def spoken(feature: str) -> str:
    """Return a feature as a sentence names it."""
    return KIND_NAMES.get(feature, feature)


def clashes_among(features: Set[str], clashes: Iterable[Clash]) -> Iterator[tuple[Clash, str]]:
    """Yield each clash that these features bring about, with the other feature that takes part in it."""
    for clash in clashes:
        if clash.feature not in features or not features.isdisjoint(clash.unless):
            continue
        for other in clash.others:
            if other in features:
                yield clash, other
