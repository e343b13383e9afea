"""What the parts of an analysis say about themselves, and what they need in order to say it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

from dcee_pipeline.estimation.references import Reference

EXTENSION = "an extension of dcee-pipeline, not part of the published method"
UNREVIEWED = "a method of dcee-pipeline that has not been peer reviewed"


class Vocabulary(Protocol):
    """The reader's words for the names in a plan. The report's `Labels` is one."""

    @property
    def treatment(self) -> str:
        """The word for one treatment, such as "prompt"."""

    @property
    def treatments(self) -> str:
        """The same word in the plural."""

    def name(self, name: str) -> str:
        """Return the words for a column or an outcome."""

    def part(self, part: str) -> str:
        """Return the words for one of an analysis's several effects, such as an arm."""

    def formula(self, formula: str) -> str:
        """Return a formula's terms as a list in words, which is empty if it has none."""


@dataclass(frozen=True)
class Sentence:
    """Some prose of the methods, with the works that it cites."""

    text: str
    references: tuple[Reference, ...] = ()

    def of_the_average_effect(self) -> "Sentence":
        """Return the sentence as it reads in an analysis whose other results are found in another way."""
        return Sentence(f"For the average effect, {self.text[0].lower()}{self.text[1:]}", self.references)


@dataclass(frozen=True, kw_only=True)
class MethodText:
    """All that is said of how one analysis was done."""

    title: str  # what it estimates, such as "distal effect"
    heading: str  # the first line of a printed fit
    meaning: str  # what such an effect is, for an investigator
    method: Sentence  # how it is estimated; analyses that share this have it printed once
    settings: list[Sentence]  # what was done in this analysis
    assumptions: list[str]  # what it rests on beyond the randomization, which the data cannot check
    basis: str  # a clause on which decision points the effect averages over; it may be empty
    unit: str | None  # of the effect, if that is not the outcome's unit


def and_list(items: Iterable[str], conjunction: str = "and") -> str:
    """Join words as a sentence lists them: "a, b and c"."""
    words = list(items)
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}"


def controls_in_words(formula: str | None, labels: Vocabulary) -> str:
    """Return "controls (a and b)", or "no controls"."""
    terms = labels.formula(formula or "1")
    return f"controls ({terms})" if terms else "no controls"
