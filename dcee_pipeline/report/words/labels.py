"""Turns the names in a plan and its tables into a reader's words. A name with no label stays as it is written."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import permutations, product

from dcee_pipeline.estimation.formulas.formula_syntax import Node
from dcee_pipeline.estimation.formulas.terms import INTERCEPT, read_formula
from dcee_pipeline.report.words.phrases import and_list, capitalized
from dcee_pipeline.study.analysis_keys import ALL_EFFECTS, ALL_MODERATORS
from dcee_pipeline.study.components import MAIN, MAIN_DRAW
from dcee_pipeline.study.plan import ARM, Study
from dcee_pipeline.study.variable_keys import BaseOutcome, ParticipantOutcome, ProximalColumn

STANDARD_WORDS = {"day": "study day", "decision": "decision point"}
CURVE_WORDS = {"bs": "B-spline", "ns": "natural spline", "poly": "polynomial"}
SHAPE_WORDS = CURVE_WORDS | {"s": "smooth function"}
WRAPPERS = ("I", "C", "factor", "as.factor")  # functions in a formula that a reader need not see
SQL_WORDS = {
    "<=": "≤",
    ">=": "≥",
    "<>": "≠",
    "!=": "≠",
    "is not null": "is known",
    "is null": "is missing",
    **{word: word for word in ("and", "or", "not", "between", "in")},  # so that they are put in lower case
}
_SQL_TOKEN = re.compile(
    r"""
    '(?:[^']|'')*'                  # text
    | "(?:[^"]|"")*"                # a quoted column
    | (?i:IS[ ](?:NOT[ ])?NULL)\b
    | [^\W\d]\w*                    # a column, keyword or function
    | <= | >= | <> | !=
    """,
    re.VERBOSE,
)


@dataclass(frozen=True)
class Labels:
    """The words that a study gives its analyses, columns, outcomes, rules, arms and levels.

    The words for a treatment and its arms are those of one component.
    """

    texts: Mapping[str, str] = field(default_factory=dict)
    arms: tuple[str, ...] = ()  # of a trial that lists them, the reference arm first
    component: str = MAIN
    is_drawn_once: bool = False
    component_names: tuple[str, ...] = ()  # of all the study's, if it has several, so that each must be named
    across: tuple["Labels", ...] = ()  # of each component at whose settings an analysis is estimated

    @classmethod
    def of(cls, study: Study, component: str = MAIN) -> "Labels":
        """Gather the study's `labels`, each outcome's own `label`, and that of a column which an outcome copies."""
        outcome_labels = {}
        for name, outcome in (study.outcomes | study.proximal_outcomes).items():
            copied_column = _copied_column(outcome)
            inherited = study.labels.get(copied_column) if copied_column else None
            label = outcome.label or inherited
            if label:
                outcome_labels[name] = label
        own = study.components[component]
        return cls(
            texts=outcome_labels | study.labels,
            arms=tuple(own.log.arms),
            component=component,
            is_drawn_once=own.form == "once",
            component_names=tuple(study.components) if study.sources.components else (),
        )

    @classmethod
    def of_analysis(cls, study: Study, analysis: str) -> "Labels":
        """Return the words for an analysis's own component, and for the settings at which it is estimated."""
        keys = study.analyses[analysis]
        return replace(cls.of(study, keys.component), across=tuple(cls.of(study, name) for name in keys.across))

    def name(self, name: str) -> str:
        """Return the words for an analysis, column, outcome, rule, sensor, policy, contrast or test."""
        if self.component_names and name in (MAIN, MAIN_DRAW):
            return self.texts.get(MAIN, "main treatment")  # "without treatment" would read as untreated by any
        return self.texts.get(name) or STANDARD_WORDS.get(name, name)

    def heading(self, name: str) -> str:
        """Return the words for a name at the start of a cell or an axis. A user's own text keeps its case."""
        return self.texts.get(name) or STANDARD_WORDS.get(name, "").capitalize() or name

    @property
    def treatment(self) -> str:
        """Return the word for one treatment, such as "prompt"."""
        if self.component == MAIN or self.component in self.texts:
            return self.component_name
        return f"{self.component} treatment"  # a bare name, such as "planning", may not be something to count

    @property
    def component_name(self) -> str:
        """Return the words for the component, as a title or a cell gives them."""
        return self.name(self.component)

    @property
    def point(self) -> str:
        """Return the word for what is randomized. A component that is drawn once has one point for each person."""
        return "participant" if self.is_drawn_once else "decision point"

    @property
    def compares_regimes(self) -> bool:
        """Return whether each effect is a regime's mean outcome against that of the reference regime."""
        return any(other.component == self.component for other in self.across)

    @property
    def treatments(self) -> str:
        """Return the English plural of the word for a treatment."""
        word = self.treatment
        if re.search("[^aeiou]y$", word):
            return f"{word[:-1]}ies"
        if word.endswith(("s", "x", "sh", "ch")):
            return f"{word}es"
        return f"{word}s"

    def level(self, column: str, level: str) -> str:
        """Return the words for a level. The key `site[north]` labels that column's level, and `north` any column's."""
        return self.texts.get(f"{column}[{level}]") or self.texts.get(level, level)

    def arm(self, arm: str, is_pooled: bool = False) -> str:
        """Return the words for a listed arm. `arm` is "0" or "1" if the trial lists none or the analysis pools them."""
        if not self.arms:
            return self._arm_label(arm) or (f"no {self.component_name}" if arm == "0" else self.component_name)
        if is_pooled and arm != "0" and len(self.arms) > 2:
            return "any other arm"
        listed = self.arms[int(arm)] if is_pooled else arm
        return self._arm_label(listed) or listed

    def draws_among(self, columns: Collection[str]) -> list[str]:
        """Return the words for those of these columns that hold another component's draw."""
        return [self.name(name) for name in self.component_names if name in columns and name != self.component]

    def _arm_label(self, arm: str) -> str | None:
        """Return an arm's label, if it has one. Its key is `arm[walk]`, or for a further component `planning[walk]`."""
        column = ARM if self.component == MAIN else self.component
        return self.texts.get(f"{column}[{arm}]") or self.texts.get(arm)

    def _given(self, arm: str) -> str:
        """Return the words for an arm as a setting, such as "with planning" or "without planning"."""
        if label := self._arm_label(arm):
            return f"with {label}"
        if self.arms:
            return f"with {self.component_name} “{arm}”"
        return f"without {self.component_name}" if arm == "0" else f"with {self.component_name}"

    @cached_property
    def settings(self) -> dict[str, str]:
        """Return the words for each setting of `across`, by its name in the tables. The reference setting is first."""
        if not self.across:
            return {}
        settings = {}
        for arms in product(*(other.arms or ("0", "1") for other in self.across)):
            pairs = list(zip(self.across, arms, strict=True))
            name = ":".join(f"{other.component}[{arm}]" for other, arm in pairs)
            settings[name] = and_list(other._given(arm) for other, arm in pairs)
        return settings

    def setting_and_rest(self, part: str | None) -> tuple[str | None, str | None]:
        """Split an effect's name into the words for its setting, and the name of its arm. Either may be absent."""
        for name, words in self.settings.items():
            if part == name:
                return words, None
            if part and part.startswith(f"{name}:"):
                return words, part.removeprefix(f"{name}:")
        return None, part

    @cached_property
    def _parts(self) -> list[str]:
        """Return every name that one of an analysis's several effects may have, each before any that starts it."""
        own = [f"{ARM}[{arm}]" for arm in self.arms] + ["direct", "indirect"]
        return [*(f"{setting}:{part}" for setting in self.settings for part in own), *self.settings, *own]

    def part(self, part: str) -> str:
        """Return the words for one of an analysis's several effects, such as `arm[walk]`, `direct` or `planning[1]`."""
        setting, rest = self.setting_and_rest(part)
        if setting:
            return f"{self.part(rest)} {setting}" if rest else setting
        if part.startswith(f"{ARM}["):
            arm = part.removeprefix(f"{ARM}[").removesuffix("]")
            return self._arm_label(arm) or arm
        return self.name(part)

    def effect(self, analysis: str, part: str | None = None) -> str:
        """Return the title of an analysis's only effect, or of one of its several."""
        if part:
            return f"{self.name(analysis)}: {self.part(part)}"
        return self.name(analysis)

    def ineligible(self, rule: str, is_planned: bool) -> str:
        """Return why decision points with this `failed_rule` are left out. `is_planned` says the plan has the rule."""
        if is_planned:  # it is named for what must hold, so "ineligible: not driving" would say the opposite
            return f"ineligible, failed “{self.name(rule)}”"
        if "ineligible" in rule:
            return self.name(rule)
        return f"ineligible: {self.name(rule)}"

    def test(self, name: str) -> str:
        """Return the words for a joint test, at the start of a cell."""
        is_standard = name in (ALL_MODERATORS, ALL_EFFECTS)
        return self.texts.get(name) or (capitalized(name) if is_standard else name)

    @cached_property
    def _comparisons(self) -> dict[str, tuple[str, str]]:
        """Return each pair of effects at settings, by the name of their contrast."""
        parts = [part for part in self._parts if self.setting_and_rest(part)[0]]
        return {f"{first} against {second}": (first, second) for first, second in permutations(parts, 2)}

    def compares_settings(self, contrast: str) -> bool:
        """Return whether a contrast is one of those that `across` adds."""
        return contrast in self._comparisons

    def contrast(self, name: str) -> str:
        """Return the words for a contrast. One between two arms or settings takes theirs, unless it has a label."""
        if self.compares_settings(name):
            first, second = self._comparisons[name]
            return self.texts.get(name) or f"{self.part(first)}, against {self.part(second)}"
        for first, second in permutations(self.arms, 2):
            if name == f"{first} against {second}":
                return self.texts.get(name) or f"{self.arm(first)} against {self.arm(second)}"
        return self.name(name)

    def term(self, term: str, formula: str = "1", intercept: str | None = None) -> str:
        """Return the words for a term of a fit with this formula: `arm[walk]:Intercept` is "walk: average effect"."""
        for part in self._parts:
            if term.startswith(f"{part}:") and part not in read_formula(formula).columns:
                words = self._term(term.removeprefix(f"{part}:"), formula, intercept)
                return f"{self.part(part)}: {words}"
        words = self._term(term, formula, intercept)
        starts_with_our_words = term == INTERCEPT or words.startswith(tuple(STANDARD_WORDS.values()))
        return capitalized(words) if starts_with_our_words else words

    def column_or_level(self, text: str) -> str:
        """Return the words for a column, or for one of its levels as in `site[north]`."""
        match = re.fullmatch(r"(.+?)\[(.*)\]", text, re.DOTALL)
        if not match:
            return self.name(text)
        column, level = match.groups()
        return f"{self.name(column)}: {self.level(column, level)}"

    def formula(self, formula: str) -> str:
        """Return the formula's terms as a list in words, which is empty if it has none."""
        parsed = read_formula(formula)
        terms = []
        for term in parsed.terms:
            factors = [self._variable(parsed.variables[index].node) for index in term]
            terms.append(" × ".join(factors))
        return and_list(terms)

    def sql(self, sql: str) -> str:
        """Return the label of the whole text if it has one, or else the text with its tokens in words."""
        return self.texts.get(sql) or _SQL_TOKEN.sub(lambda token: self._sql_token(token[0]), sql)

    def _sql_token(self, token: str) -> str:
        unquoted = token[1:-1]
        if token.startswith("'"):
            return f"“{self.texts.get(unquoted, unquoted)}”"
        if token.startswith('"'):
            return self.name(unquoted.replace('""', '"'))
        return SQL_WORDS.get(token.lower()) or self.name(token)

    def _term(self, term: str, formula: str, intercept: str | None) -> str:
        """Return the words for a term that has no arm or path before it."""
        nodes = {variable.node.text: variable.node for variable in read_formula(formula).variables.values()}
        if term in self.texts:
            return self.texts[term]
        if term == INTERCEPT:
            return intercept or ("effect at the reference values" if nodes else "average effect")
        if not nodes:
            return self.column_or_level(term)
        # A level may hold a colon, so a term is split only where one of the formula's variables follows.
        any_variable = "|".join(map(re.escape, sorted(nodes, key=len, reverse=True)))
        words = []
        for factor in re.split(rf":(?=(?:{any_variable})(?:\[|:|$))", term):
            match = re.fullmatch(rf"({any_variable})(?:\[(.*)\])?", factor, re.DOTALL)
            words.append(self._factor(nodes[match[1]], level=match[2]) if match else factor)
        return " × ".join(words)

    def _factor(self, node: Node, level: str | None) -> str:
        """Return the words for one factor of a term. `level` is a category, or the number of a basis function."""
        if level is None:
            return self._variable(node)
        if node.kind == "call" and node.value in CURVE_WORDS:
            return f"{self._variable(node.arguments[0])}, {CURVE_WORDS[node.value]} term {level}"
        column = node.arguments[0] if node.kind == "call" else node
        return f"{self._variable(node)}: {self.level(str(column.value), level)}"

    def _variable(self, node: Node) -> str:
        """Return the words for a variable of a formula: a column, a constant, arithmetic or a function's call."""
        if node.kind == "column":
            return self.name(node.value)
        if node.kind == "constant" or node.text in self.texts:
            return self.name(node.text)
        arguments = [self._variable(argument) for argument in node.arguments]
        if node.kind == "operator":
            text = node.text
            for argument, words in zip(node.arguments, arguments, strict=True):
                text = text.replace(argument.text, words, 1)
            return text
        if node.value in WRAPPERS:
            return arguments[0]
        written = [f"{key} = {words}" if key else words for key, words in zip(node.keywords, arguments, strict=True)]
        if node.value in SHAPE_WORDS:
            settings = f" ({', '.join(written[1:])})" if written[1:] else ""
            return f"{arguments[0]} as a {SHAPE_WORDS[node.value]}{settings}"
        return f"{node.value}({', '.join(written)})"


def _copied_column(outcome: BaseOutcome) -> str | None:
    """Return the column whose values are the outcome's, unchanged, if there is one."""
    if isinstance(outcome, ProximalColumn) and outcome.is_as_logged:
        return outcome.column
    if isinstance(outcome, ParticipantOutcome) and not outcome.transform:
        return outcome.participant_column
    return None
