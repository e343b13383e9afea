"""Guesses which columns of a decision log are the treatment, its probability, the eligibility and the outcomes.

Names and values rank the candidates, but a name alone settles no question. No outcome is compared with the treatment.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from dcee_pipeline.drafting.columns import SampledColumn
from dcee_pipeline.drafting.drafted_sql import EMPTY, sql_name, sql_text
from dcee_pipeline.drafting.guesses import TableGuesses
from dcee_pipeline.drafting.questions import Candidate, Question, candidates_of

MOST_ARMS = 8
UNLIKELY_Z = 3.5
LEAST_EVIDENCE = 10  # in log-likelihood, for a column to be given a role that its name does not suggest

# Patterns for the names of columns.
_END = "(?![a-z])"  # of a word
_TREATMENT_ALONE = (
    r"(is_|was_)?(a|a_?t|treat(ment|ed)?|trt|tx|action|sen[dt]|intervention|prompt(ed)?|arm|assign(ed|ment)|nudge"
    r"|notification|message|push)"
)
_ARM = rf"(arm|treatment|trt|action|intervention|condition|prompt|notification|message|nudge|a){_END}"
_TREATMENT = rf"{_ARM}|treat|sen[dt]{_END}|prompt|deliver|notif|interven|assign|push|msg|suggest|remind|randomi"
_EARLIER = rf"lag|prev|prior|yesterday|before|baseline|last{_END}|pre{_END}|past{_END}"
_OUTCOME = rf"outcome|proximal|reward|y{_END}|response{_END}"
_AFTERWARDS = rf"post|after|next|mediat|m{_END}"
_AT_THE_END = rf"outcome|distal|y{_END}|final|exit|post|change|follow|end{_END}"
_ELIGIBLE = r"(un|in|non|is)?(avail|elig)|at.?risk|^i(_?t)?$"
_PROBABILITY = rf"prob|propens|(p|pi|pt|pr|pa|rho){_END}"
_NOT_THE_DRAW = (
    rf"{_EARLIER}|{_OUTCOME}|{_ELIGIBLE}|{_PROBABILITY}|next|lead|cum|total|num|count|cent|respon|open|click|view|engag"
)
_ORDER = rf"index|order|decision|occasion|seq|(t|dp|n|obs|time|timepoint|beep){_END}"
_PERIOD = r"day|date|week|wave|visit|session"
_SLOT = r"slot|beep|hour|block|window|time|period|occasion|decision"
_DESIGN = rf"{_ORDER}|{_PERIOD}|{_SLOT}|weight|ipw|omega|fold|team|site|cluster|id$"
_REPLY = rf"({_TREATMENT})[a-z]*[\W_]*(respon|open|click|view)"  # only a prompt can have one

# Patterns for the values of a treatment.
_NO_PROMPT = (
    r"(?i)(no(n|ne|t|thing)?|n(ein|ee|ej|ei|ie|ão)?|off|nil|0)(?![a-z\d.])|no(?-i:[A-Z_])|no(prompt|mess|msg|notif|treat)"
    r"|un|in(act|elig)|control|ctrl|placebo|sham|skip|withh|silent|baseline|usual|absent|kein"
)
_A_PROMPT = r"(?i)sen[dt]|prompt|treat|interv|activ|alert|notif|mess|nudge|push|remind|deliver|avail|elig"


@dataclass(frozen=True, eq=False)
class LogColumns:
    """The candidates for each role in a table that may be the decision log, the likeliest first.

    The roles depend on one another. So the eligibility and the probability are first found by their names alone, those
    help to choose the treatment, and the treatment then settles them.
    """

    table: TableGuesses

    @cached_property
    def treatment(self) -> list[SampledColumn]:
        """The columns that may hold the treatment or the arm, as they are logged."""
        chosen = self.table.columns(lambda column: self.table.is_answer("treatment", column.name))
        candidates = self.table.columns(self._could_be_treatment)
        candidates.sort(key=lambda column: -self._evidence_of_treatment(column))
        return list(dict.fromkeys([*chosen, *map(self._in_words, candidates)]))

    @cached_property
    def treatment_question(self) -> Question:
        """Which column is the treatment. It is settled if the values, and not the names alone, leave only one."""
        best = self.treatment[0]
        others = [column for column in dict.fromkeys([*self.treatment, *self._few_valued]) if column is not best]
        rivals = [column for column in others if self._is_rival_treatment(column)]
        is_supported = self.names_a_treatment or self._fits_the_design(best)
        evidence = self._evidence_of_treatment(best)
        is_tied = any(self._evidence_of_treatment(column) >= evidence for column in rivals)
        return self.table.question(
            "treatment",
            "Which column is the treatment that was randomized?",
            candidates_of([best, *others]),
            is_settled=is_supported and not rivals,
            has_best=is_supported or not is_tied or not best.is_flag,
        )

    @cached_property
    def _few_valued(self) -> list[SampledColumn]:
        """The columns that change within a participant among so few values that these could be arms."""
        return self.table.columns(
            lambda column: (
                len(column.labels) <= MOST_ARMS
                and column.times is None
                and (column.numbers is None or (column.numbers % 1 == 0).all())
                and self.table.varies(column)
            )
        )

    def _in_words(self, column: SampledColumn) -> SampledColumn:
        """Return a column that names in words what this one gives as opaque ids, or else the column itself."""
        if column.is_flag or _is_signed(column) or _holds_words(column) or len(_levels(column)) > 2:
            return column
        twins = (other for other in self._few_valued if _holds_words(other) and _sort_rows_alike(column, other))
        return next(twins, column)

    def _is_rival_treatment(self, other: SampledColumn) -> bool:
        """Return whether this column could be the treatment as well as the likeliest, for all that the values show."""
        best = self.treatment[0]
        is_of_design = other.named_like(_ELIGIBLE) or other in (*self.eligible, *self.order, *self.period_and_slot)
        if is_of_design or _sort_rows_alike(best, other) or (self.table.varies(best) and not self.table.varies(other)):
            return False
        if not self._fits_the_design(best):
            return True
        return self._fits_the_design(other) and (_is_named_like_the_draw(other) or not self.names_a_treatment)

    def _fits_the_design(self, column: SampledColumn) -> bool:
        """Return whether the column is drawn with a logged probability, and treats no row that is ineligible."""
        flag = self._as_treated(column)
        if flag is None:
            return False
        treated = _ones(flag)
        eligible = self._named_eligible_rows
        fits = any(_draws(probability, treated, eligible).fit_probability for probability in self._named_probabilities)
        return fits and not treated[~eligible].any()

    @cached_property
    def reference_question(self) -> Question:
        """Which value of the treatment means no prompt. It is settled if a value says so, or the design shows it."""
        column = self.treatment[0]
        flag = self._as_treated(column)
        cells = column.text.fill_null(EMPTY)
        if flag is None:
            values = self._spelt_arms
            is_settled = len(_untreated_words(column)) == 1
        else:
            ones = pl.Series(_ones(flag))
            untreated = cells.filter(~ones & flag.text.is_not_null()).unique().sort()
            values = [*untreated[:1], *cells.filter(ones).unique().sort()]
            is_settled = self._is_coding_evident(column, flag)
        candidates = [Candidate(value or "(empty)", f"{(cells == value).sum():,} rows") for value in values]
        text = f"Which value of '{column.name}' is the reference, with no prompt?"
        return self.table.question(f"reference of {column.name}", text, candidates, is_settled=is_settled)

    def _is_coding_evident(self, column: SampledColumn, flag: SampledColumn) -> bool:
        """Return whether the values, the ineligible rows or the probability show that the flag's 1 is a prompt."""
        if flag is column:
            return not column.named_like(rf"control|placebo|sham|withh|skip|no[nt]?{_END}")
        if len(column.labels) == 1 or len(_untreated_words(column)) == 1 or -1 in _levels(column):
            return True
        ones = _ones(flag)
        eligible = self._named_eligible_rows
        was_logged = flag.text.is_not_null().to_numpy()
        if (~eligible & was_logged).any() and not ones[~eligible].any():
            return True
        return any(_draws(probability, ones, eligible).follow_probability for probability in self._named_probabilities)

    @property
    def names_a_treatment(self) -> bool:
        """Whether the likeliest treatment is also named like one."""
        named = self.table.columns(_is_named_like_the_draw)
        return any(self._in_words(column) in self.treatment[:1] or column in self.treatment[:1] for column in named)

    @cached_property
    def treated(self) -> SampledColumn | None:
        """The treatment as 0 or 1, computed if need be; None if it has more than two arms."""
        column = self.treatment[0]
        flag = self._as_treated(column)
        is_reference = column.text == self.reference_question.best
        if flag is None or not _ones(flag)[_as_mask(is_reference)].any():
            return flag
        # The user's reference is a value that was taken for a prompt.
        name = self._free_name("treated")
        if column.is_flag:
            return _computed_flag(name, pl.Series(column.numbers) == 0, f"NOT {sql_name(column.name)}")
        values = column.text.str.to_lowercase() if column.numbers is None else column.numbers
        reference = values.filter(is_reference)[0]
        others = values.filter(flag.text.is_not_null() & (values != reference)).unique()
        return _coded(column, name, no=reference, yes=others[0]) if len(others) == 1 else None

    @property
    def arms(self) -> list[str]:
        """The treatment's values, with the reference first."""
        return sorted(self._spelt_arms, key=lambda arm: arm != self.reference_question.best)

    @property
    def _spelt_arms(self) -> list[str]:
        """The treatment's values, each in its commonest spelling, with any that seems to mean no prompt first."""
        spellings: dict[str, str] = {}
        for label in self.treatment[0].labels:
            plain = re.sub(r"^(\d+)\.0+$", r"\1", label).lower()
            spellings.setdefault(plain, label)
        return sorted(spellings.values(), key=lambda arm: (not re.match(_NO_PROMPT, arm), arm))

    def _could_be_treatment(self, column: SampledColumn) -> bool:
        """Return whether the column is a flag, or has a few values that its name or its words make arms."""
        if column.times is not None or column in self.table.participant[:1] or column.named_like(_ELIGIBLE):
            return False
        if column.is_flag:
            return True
        label_count = len(column.labels)
        if not 0 < label_count <= MOST_ARMS or column in self._probabilities or not self.table.varies(column):
            # A log may write one word where a prompt was sent, and leave the other rows empty.
            return label_count == 1 and not column.is_complete and column.is_named(_TREATMENT_ALONE)
        if _is_signed(column) or (label_count == 2 and _untreated_words(column)):
            return True
        return column.named_like(_ARM if label_count > 2 else _TREATMENT)

    def _evidence_of_treatment(self, column: SampledColumn) -> float:
        """Return the points that the column's name and values earn it as the treatment."""
        flag = self._as_treated(column)
        treated = _ones(flag) if flag else _as_mask(column.text != min(column.labels))
        eligible = self._named_eligible_rows
        named = self._named_probabilities

        never_changes = column.is_complete and not self.table.is_one_row_each and not self.table.varies(column)
        fits_named_probability = any(_draws(probability, treated, eligible).fit_probability for probability in named)
        follows_unnamed_probability = not named and any(
            _draws(probability, treated, eligible).follow_probability for probability in self._probabilities
        )
        respects_named_eligibility = not eligible.all() and not treated[~eligible].any()
        has_unnamed_eligibility = eligible.all() and any(_is_gate(gate, treated) for gate in self._flags)
        is_autocorrelated = _rise_together(treated[1:], treated[:-1])  # as covariates are, and draws are not
        points = [
            (4, column.is_named(_TREATMENT_ALONE)),
            (3, column.named_like(_TREATMENT)),
            (-1, column.named_like("deliver|randomi")),  # these more often mean its delivery, or the eligibility
            (-6, column.named_like(_NOT_THE_DRAW)),
            (-10, never_changes),
            (2, fits_named_probability),
            (1, follows_unnamed_probability),
            (1, respects_named_eligibility),
            (1, has_unnamed_eligibility),
            (-1, is_autocorrelated),
            (0.5, _is_signed(column)),
            (0.25, flag is not None),
        ]
        return sum(weight for weight, holds in points if holds)

    def _as_treated(self, column: SampledColumn) -> SampledColumn | None:
        """Return the column as 0 or 1, or None if it does not have two arms."""
        name = self._free_name("treated")
        levels = _levels(column)
        if levels == [-1, 0, 1] and self._zero_is_no_draw(column):
            levels = [-1, 1]
        empty_while_eligible = column.text.is_null().to_numpy()[self._named_eligible_rows].sum()
        is_often_empty = empty_while_eligible > 0.1 * len(column.text)
        if column.numbers is None and is_often_empty and not _untreated_words(column):
            return _computed_flag(name, column.text.is_not_null(), f"{sql_name(column.name)} IS NOT NULL")
        if column.is_flag:
            return column
        values: Sequence[str | float] = levels or _words_from_no_to_yes(column)
        if len(values) != 2:
            return None
        flag = _coded(column, name, no=values[0], yes=values[1])
        is_order_clear = levels[0] < 0 if levels else len(_untreated_words(column)) == 1
        if is_order_clear or not self._is_reversed(flag):
            return flag
        return _coded(column, name, no=values[1], yes=values[0])

    def _is_reversed(self, flag: SampledColumn) -> bool:
        """Return whether its ones are what the ineligible rows hold, or are likelier where the probability is lower."""
        ones = _ones(flag)
        eligible = self._named_eligible_rows
        if not eligible.all() and ones[~eligible].all():
            return True
        if not self._named_probabilities:
            return False
        return _draws(self._named_probabilities[0], ~ones, eligible).follow_probability

    def _zero_is_no_draw(self, column: SampledColumn) -> bool:
        """Return whether, in −1/0/+1, the 0 marks the rows that were not randomized, and not a third arm."""
        is_zero = _as_mask(pl.Series(column.numbers) == 0)
        was_drawn = self._named_eligible_rows
        if self._named_probabilities:
            was_drawn = was_drawn & _is_uncertain(self._named_probabilities[0])
        return not is_zero[was_drawn].any()

    @cached_property
    def eligible(self) -> list[SampledColumn]:
        """The columns that may say, as 0 or 1, whether a row was randomized.

        They are those named so. Failing that, a flag without which nobody is treated, or having a treatment at all,
        serves unless the probability already marks the same rows.
        """
        if self._named_eligible or not self.treated:
            return self._named_eligible
        has_draw = self.treated.text.is_not_null()
        has_probability = _is_uncertain(self.probability[0]) if self.probability else np.ones(len(has_draw), bool)
        telling_flags = [flag for flag in self._logged_eligible if not _ones(flag)[has_probability].all()]
        if telling_flags:
            return telling_flags
        if has_draw.to_numpy()[has_probability].all():
            return []
        sql = f"{sql_name(self.treated.name)} IS NOT NULL"
        return [_computed_flag(self._free_name("was_eligible"), has_draw, sql)]

    @cached_property
    def _named_eligible(self) -> list[SampledColumn]:
        """The columns that are named like the eligibility, as 0 or 1."""
        flags = self._as_eligible_flags(self.table.columns(lambda column: column.times is None, named=_ELIGIBLE))
        return sorted(flags, key=lambda flag: (flag.named_like(_EARLIER), flag.sql is not None))

    @cached_property
    def _named_eligible_rows(self) -> np.ndarray:
        """Whether each row is eligible by the column that is named so. Without one, every row is."""
        if self._named_eligible:
            return _ones(self._named_eligible[0])
        return np.ones(len(self.table.owners), bool)

    @cached_property
    def _logged_eligible(self) -> list[SampledColumn]:
        """The columns that are named like the eligibility, or else the flags without which nobody is treated."""
        if self._named_eligible or not self.treated:
            return self._named_eligible
        return [flag for flag in self._flags if _is_gate(flag, _ones(self.treated))]

    @cached_property
    def _flags(self) -> list[SampledColumn]:
        """The columns of yes and no that could be the eligibility, as 0 or 1."""

        def is_yes_or_no(column: SampledColumn) -> bool:
            if not column.is_complete or column.named_like(f"{_OUTCOME}|{_EARLIER}"):
                return False
            return len(column.labels) == 2 and (column.is_flag or bool(_untreated_words(column)))

        return self._as_eligible_flags(self.table.columns(is_yes_or_no))

    def _as_eligible_flags(self, columns: list[SampledColumn]) -> list[SampledColumn]:
        """Return those of the columns that have two values, as 1 for eligible and 0 for not."""
        flags = [self._as_eligible(column) for column in columns]
        return [flag for flag in flags if flag]

    def _as_eligible(self, column: SampledColumn) -> SampledColumn | None:
        name = self._free_name("was_eligible")
        if not column.is_flag:
            # Of codes such as 1 and 2, either may mean yes, and most rows are eligible.
            rarest_first = sorted(_levels(column), key=lambda level: (pl.Series(column.numbers) == level).sum())
            values: Sequence[str | float] = rarest_first or _words_from_no_to_yes(column)
            return _coded(column, name, no=values[0], yes=values[1]) if len(values) == 2 else None
        cell = sql_name(column.name)
        is_one = pl.Series(column.numbers) == 1
        if column.named_like(r"(un|in|non|not_?)(avail|elig)"):
            return _computed_flag(name, ~is_one, f"NOT {cell}")
        if column.is_complete:
            return column
        return _computed_flag(name, is_one.fill_null(False), f"COALESCE({cell}, 0)")

    @cached_property
    def probability(self) -> list[SampledColumn]:
        """The columns that are named like a probability, or that the treatments are evidently drawn with."""
        if not self.treated:
            return self._named_probabilities
        treated = _ones(self.treated)
        eligible = _ones(self._logged_eligible[0]) if self._logged_eligible else self._named_eligible_rows

        def is_likely(column: SampledColumn) -> bool:
            if column.named_like(_PROBABILITY):
                return True
            draws = _draws(column, treated, eligible)
            is_telling = column.named_like("rand") or draws.log_likelihood_gain > LEAST_EVIDENCE
            return is_telling and draws.fit_probability

        def unlikeliness(column: SampledColumn) -> tuple[int, ...]:
            return (
                column.named_like(f"{_EARLIER}|tilde|numerator|next"),
                not column.named_like(f"{_PROBABILITY}|rand"),
                -round(_draws(column, treated, eligible).log_likelihood_gain),
                len(column.name),
            )

        return sorted(filter(is_likely, self._probabilities), key=unlikeliness)

    @cached_property
    def _probabilities(self) -> list[SampledColumn]:
        """The columns whose values could be probabilities. A percentage is divided by 100."""
        candidates = []
        for column in self.table.numeric:
            if column.is_flag:
                continue
            numbers = pl.Series(column.numbers)
            if numbers.is_between(0, 1).all():
                candidates.append(column)
            elif column.named_like(f"prob(ability)?{_END}") and numbers.is_between(0, 100).all():
                shares = (numbers / 100).cast(pl.String)
                candidates.append(SampledColumn(f"{column.name}_share", shares, sql=f"{sql_name(column.name)} / 100"))
        return candidates

    @cached_property
    def _named_probabilities(self) -> list[SampledColumn]:
        return [column for column in self._probabilities if column.named_like(_PROBABILITY)]

    @cached_property
    def order(self) -> list[SampledColumn]:
        """The columns of whole numbers that alone order each participant's rows."""
        table = self.table

        def could_be_order(column: SampledColumn) -> bool:
            is_whole = column.is_complete and (pl.Series(column.numbers) % 1 == 0).all()
            if not is_whole or column in self.treatment[:1] or not table.rows(n=column.numbers).is_unique().all():
                return False
            if table.counts_rows(column):
                return True
            return column.named_like(f"{_ORDER}|{_PERIOD}") and not column.named_like(f"{_OUTCOME}|step|min|sec")

        candidates = filter(could_be_order, table.numeric)
        return sorted(candidates, key=lambda column: (not is_named_order(column), len(column.name)))

    @cached_property
    def period_and_slot(self) -> list[SampledColumn]:
        """A date or day, and the number that tells apart a participant's rows within it; or nothing."""
        table = self.table
        complete = [column for column in table.numeric if column.is_complete]
        periods = table.time[:1] or [column for column in complete if column.named_like(_PERIOD)]
        slots = [column for column in complete if column.named_like(f"{_SLOT}|{_PERIOD}")]
        pairs = []
        for period in periods:
            if not table.rows(period=period.text).is_duplicated().any():
                continue
            for slot in slots:
                if slot is not period and table.rows(period=period.text, slot=slot.text).is_unique().all():
                    pairs.append([period, slot])

        def unlikeliness(pair: list[SampledColumn]) -> tuple[int, int]:
            period, slot = pair
            # The rows are sorted by the longer unit, so its value changes least often.
            return period.text.rle().len(), len(slot.labels)

        return min(pairs, key=unlikeliness, default=[])

    @cached_property
    def _free_numbers(self) -> list[SampledColumn]:
        """The columns of numbers that have no part in the design, and are not named as if they had."""
        taken = [*self.treatment[:1], *self.probability, *self.eligible, *self.order, *self.period_and_slot]
        return [
            column
            for column in self.table.numeric
            if column not in taken
            and not column.named_like(f"{_ELIGIBLE}|prob(ability)?{_END}")
            and not (column in self.treatment and _is_named_like_the_draw(column))
        ]

    @cached_property
    def proximal_outcome(self) -> list[SampledColumn]:
        """The free columns that change within a participant, with those named like an outcome first."""
        names_best_first = (_OUTCOME, _AFTERWARDS, r"[a-z]*step|value|count$|score")

        def unlikeliness(column: SampledColumn) -> tuple[int, ...]:
            ranks = [rank for rank, names in enumerate(names_best_first) if column.named_like(names)]
            return (
                column.named_like(f"{_EARLIER}|{_REPLY}"),
                min(ranks, default=len(names_best_first)),
                not ranks and column.named_like(f"{_DESIGN}|{_TREATMENT}"),
                -column.text.n_unique(),
            )

        ranked = sorted(filter(self.table.varies, self._free_numbers), key=unlikeliness)
        return self.table.answer_first("proximal outcome", self.table.answer_first("outcome", ranked))

    @property
    def is_outcome_on_next_row(self) -> bool:
        """Whether the proximal outcome's column seems to be known before the prompt of its own row."""
        outcome = self.proximal_outcome[0]
        if outcome.named_like(_EARLIER):
            return True
        # Beside a distal outcome, a column that is not named like another outcome is a covariate.
        return bool(self.distal_outcome) and not outcome.named_like(f"{_OUTCOME}|{_AFTERWARDS}|[a-z]*step")

    @cached_property
    def distal_outcome(self) -> list[SampledColumn]:
        """The free columns that are named like a final outcome, and repeat one value on all of a participant's rows."""
        candidates = [
            column
            for column in self._free_numbers
            if column.named_like(_AT_THE_END) and not column.named_like(_EARLIER) and not self.table.varies(column)
        ]
        return sorted(candidates, key=lambda column: (not column.named_like(f"distal|{_OUTCOME}"), len(column.name)))

    @property
    def other_outcomes(self) -> list[SampledColumn]:
        """The free columns that repeat one value on all of a participant's rows, whatever their names."""
        return [column for column in self._free_numbers if len(column.labels) > 1 and not self.table.varies(column)]

    def _free_name(self, name: str) -> str:
        """Return the name for a computed column, with underscores added until no column of the table has it."""
        while self.table.group.column(name):
            name += "_"
        return name


def is_named_order(column: SampledColumn) -> bool:
    """Return whether the column is plainly named as the number of a decision point."""
    return column.named_like(r"index|order|decision|occasion|seq|t$|dp$")


def _is_named_like_the_draw(column: SampledColumn) -> bool:
    """Return whether the column is named like the treatment itself, and not like its lag, count or reply."""
    return column.named_like(_TREATMENT) and not column.named_like(_NOT_THE_DRAW)


def _holds_words(column: SampledColumn) -> bool:
    """Return whether some value has no digit, as a name has and an id or a code has not."""
    return column.numbers is None and any(not re.search(r"\d", label) for label in column.labels)


def _sort_rows_alike(first: SampledColumn, second: SampledColumn) -> bool:
    """Return whether each value of either column always stands beside the same value of the other."""
    pairs = pl.DataFrame({"first": first.text, "second": second.text}).n_unique()
    return pairs == first.text.n_unique() == second.text.n_unique()


def _levels(column: SampledColumn) -> list[float]:
    """Return the column's different numbers in order, or nothing if it is text."""
    return [] if column.numbers is None else sorted(column.numbers.drop_nulls().unique())


def _is_signed(column: SampledColumn) -> bool:
    """Return whether the column's values are −1 and +1."""
    return _levels(column) == [-1, 1]


def _as_mask(condition: pl.Series) -> np.ndarray:
    """Return a condition as an array, in which a missing value is false."""
    return condition.fill_null(False).to_numpy()


def _ones(flag: SampledColumn) -> np.ndarray:
    """Return whether each row holds a 1."""
    return _as_mask(flag.text == "1" if flag.numbers is None else flag.numbers == 1)


def _is_uncertain(probability: SampledColumn) -> np.ndarray:
    """Return whether each row's probability is strictly between 0 and 1."""
    return _as_mask(pl.Series(probability.numbers).is_between(0, 1, closed="none"))


def _computed_flag(name: str, is_one: pl.Series, sql: str) -> SampledColumn:
    """Return a column of 0 and 1 that the file lacks, and that `sql` computes."""
    return SampledColumn(name, is_one.cast(pl.Int8).cast(pl.String), sql=sql)


def _untreated_words(column: SampledColumn) -> list[str]:
    """Return the column's values that seem to mean no prompt."""
    return [label for label in column.labels if re.match(_NO_PROMPT, label)]


def _words_from_no_to_yes(column: SampledColumn) -> list[str]:
    """Return the column's words in lower case, from those that mean no prompt to those that mean a prompt."""
    ranks = {}
    for word in column.labels:
        ranks[word.lower()] = (not re.match(_NO_PROMPT, word), bool(re.match(_A_PROMPT, word)))
    return sorted(ranks, key=lambda word: (ranks[word], word))


def _coded(column: SampledColumn, name: str, no: str | float, yes: str | float) -> SampledColumn:
    """Return a column of 0 and 1 for two words or two numbers. Any third value that comes later is missing."""
    if column.numbers is None:
        cell = f"lower({sql_name(column.name)})"
        values = column.text.str.to_lowercase()
    else:
        cell = sql_name(column.name)
        values = column.numbers
    is_yes = values.replace_strict([no, yes], [False, True], default=None)
    return _computed_flag(name, is_yes, f"CASE {cell} WHEN {_literal(yes)} THEN 1 WHEN {_literal(no)} THEN 0 END")


def _literal(value: str | float) -> str:
    return sql_text(value) if isinstance(value, str) else f"{value:g}"


def _is_gate(flag: SampledColumn, treated: np.ndarray) -> bool:
    """Return whether nobody is treated without this flag, on more rows than chance would explain."""
    is_open = _ones(flag)
    share_treated = treated[is_open].mean() if is_open.any() else 0
    if not 0 < share_treated < 0.9 or treated[~is_open].any():
        return False
    # Minus the log-probability that none of the other rows is treated, if they were drawn at the same rate.
    evidence = -np.log1p(-share_treated) * (~is_open).sum()
    return evidence > (1 if flag.named_like("randomi") else LEAST_EVIDENCE)


class _Draws(NamedTuple):
    """The probabilities and the treatments of the rows that were randomized."""

    probabilities: np.ndarray
    treated: np.ndarray

    @property
    def fit_probability(self) -> bool:
        """Whether the treatments could be draws with these probabilities: on the whole, and where they are high."""
        if not len(self.probabilities):
            return False
        residuals = self.treated - self.probabilities
        variances = self.probabilities * (1 - self.probabilities)
        constant = np.ones(len(self.probabilities))
        centred = (self.probabilities - self.probabilities.mean()).round(9)  # exactly 0 if they do not vary
        for weights in (constant, centred):
            score = weights @ residuals
            score_variance = weights**2 @ variances
            if score**2 > UNLIKELY_Z**2 * score_variance:
                return False
        return True

    @property
    def follow_probability(self) -> bool:
        """Whether treatment is clearly commoner where the probability is higher."""
        return _rise_together(self.probabilities, self.treated)

    @property
    def log_likelihood_gain(self) -> float:
        """How much better these probabilities explain the treatments than one probability for every row does."""
        share = (self.treated.sum() + 0.5) / (len(self.treated) + 1)
        ratios = np.where(self.treated, self.probabilities / share, (1 - self.probabilities) / (1 - share))
        return float(np.log(ratios).sum())


def _draws(probability: SampledColumn, treated: np.ndarray, eligible: np.ndarray) -> _Draws:
    """Return the draws of the eligible rows whose probability is neither 0 nor 1."""
    was_drawn = _is_uncertain(probability) & eligible
    probabilities = pl.Series(probability.numbers).to_numpy()
    return _Draws(probabilities[was_drawn], treated[was_drawn])


def _rise_together(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two series are more positively correlated than chance would explain."""
    if len(first) < 3 or first.min() == first.max() or second.min() == second.max():
        return False
    z_score = np.corrcoef(first, second)[0, 1] * np.sqrt(len(first))
    return bool(z_score > UNLIKELY_Z)
