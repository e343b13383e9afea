"""The randomized components of a study. Each is declared as a decision log, whichever form the study file gives it."""

from dataclasses import dataclass
from typing import Any, Literal

from dcee_pipeline.study.source_keys import (
    ColumnsComponent,
    ComponentLog,
    DecisionSource,
    OnceComponent,
    Source,
    Sources,
)

MAIN = "treatment"  # the name of the component under `sources.decisions`
MAIN_DRAW = "main_treatment"  # its column on another component's rows, where `treatment` is that component's own
# The `time` of a component that is drawn once and has no such key, or its `order` in a study without times.
START_OF_DAY_1 = "__start_of_day_1"


@dataclass(frozen=True)
class Component:
    """One thing that is randomized, with its own decision points, probabilities and eligibility."""

    name: str
    form: Literal["log", "columns", "once"]
    source: str  # the name of the source that holds its rows
    log: DecisionSource

    @property
    def is_main(self) -> bool:
        return self.name == MAIN

    @property
    def is_in_main_log(self) -> bool:
        """Whether its decision points are the rows of `sources.decisions`."""
        return self.source == "decisions"

    @property
    def table(self) -> str:
        """The name of the table of its decision points."""
        return "decision_points" if self.is_main else f"decision_points_{self.name}"

    @property
    def subject(self) -> str:
        """The subject of its checks."""
        return f"components.{self.name}"

    @property
    def place(self) -> str:
        """Its place in the study file."""
        return "sources.decisions" if self.is_main else f"sources.components.{self.name}"

    @property
    def log_place(self) -> str:
        """Where the study file has the keys, such as `time`, of the log that holds its decision points."""
        return self.place if self.form == "log" else "sources.decisions"

    @property
    def column(self) -> str:
        """The column that holds its latest draw, on another component's rows."""
        return MAIN_DRAW if self.is_main else self.name

    @property
    def is_at_enrolment(self) -> bool:
        """Whether it is drawn once, at the start of day 1."""
        return START_OF_DAY_1 in (self.log.time, self.log.order)

    @property
    def design_columns(self) -> list[str]:
        """The logged columns of its probabilities and eligibility, and of a single draw's time."""
        log = self.log
        time = log.time if self.form == "once" and not self.is_at_enrolment else None
        return [column for column in (*log.probabilities.values(), log.eligible, time) if isinstance(column, str)]

    @property
    def logged_columns(self) -> list[str]:
        """The logged column of its treatment, and then its `design_columns`."""
        return list(dict.fromkeys([self.log.treatment, *self.design_columns]))


def components_of(sources: Sources) -> dict[str, Component]:
    """Return every component by its name, the main one first."""
    main = sources.main_log
    components = {MAIN: Component(MAIN, "log", "decisions", main)}
    for name, keys in sources.components.items():
        if isinstance(keys, OnceComponent):
            component = _drawn_once(name, keys, sources)
        elif isinstance(keys, ColumnsComponent):
            component = Component(name, "columns", "decisions", _log(name, main, main, vars(keys)))
        else:
            component = Component(name, "log", f"components.{name}", _log(name, main, keys, {}))
        components.setdefault(name, component)
    return components


def _drawn_once(name: str, keys: OnceComponent, sources: Sources) -> Component:
    main = sources.main_log
    surveys = [survey for survey in sources.surveys if keys.participant_column.startswith(f"{survey}.")]
    design = {
        "treatment": keys.participant_column,
        "probability": keys.probability,
        "arms": keys.arms,
        "eligible": keys.eligible,
        "time": (keys.time or START_OF_DAY_1) if main.time else None,
        "order": None if main.time else START_OF_DAY_1,
    }
    return Component(
        name, "once", f"surveys.{surveys[0]}" if surveys else "participants", _log(name, main, None, design)
    )


def _log(name: str, main: DecisionSource, source: Source | None, design: dict[str, Any]) -> ComponentLog:
    """Return a source's keys, with `design` in place of some. Both have been validated already."""
    keys = vars(source) if source else {}
    written = source.model_fields_set if source else set()
    return ComponentLog.model_construct({*written, *design}, **(keys | design), component=name, main=main)
