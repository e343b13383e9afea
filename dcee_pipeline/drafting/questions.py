"""A choice that would run without complaint if it were wrong, and so is put to the user.

`dcee init` drafts the sources again after each answer, so an answer reshapes whatever depends on it.
"""

from dataclasses import dataclass
from typing import NamedTuple

from dcee_pipeline.drafting.columns import SampledColumn
from dcee_pipeline.study.study_file import FILL_IN

MOST_EXAMPLES = 4
LONGEST_EXAMPLE = 26  # in characters


class Candidate(NamedTuple):
    """One possible answer, and a few of its values or some words that explain it."""

    name: str
    examples: str = ""


class Answer(NamedTuple):
    """The candidate that the user chose, for one topic of one table."""

    table: str
    topic: str
    name: str


@dataclass(frozen=True)
class Question:
    """What is asked about one table, with the likeliest candidate first."""

    table: str  # as the user knows it
    topic: str  # tells it from the table's other questions
    text: str
    candidates: tuple[Candidate, ...]
    is_open: bool  # neither the content, a known layout nor the user has settled it
    has_best: bool = True  # whether the first candidate is likely enough to be written

    @property
    def best(self) -> str:
        """The name of the candidate to write, or FILL_IN."""
        if self.candidates and (self.has_best or not self.is_open):
            return self.candidates[0].name
        return FILL_IN


def candidates_of(columns: list[SampledColumn]) -> list[Candidate]:
    """Return a candidate for each column, with its first few different values."""
    candidates = []
    for column in columns:
        values = column.text.drop_nulls().unique(maintain_order=True)
        examples = values.head(MOST_EXAMPLES).str.slice(0, LONGEST_EXAMPLE).to_list()
        if len(values) > MOST_EXAMPLES:
            examples.append("...")
        candidates.append(Candidate(column.name, ", ".join(examples)))
    return candidates
