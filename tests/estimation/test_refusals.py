"""Every row of the tables of clashing options is enforced, and is in the manual."""

import re

import pytest

from dcee_pipeline import (
    DceeWarning,
    PlanError,
    compare_dropout,
    dcee,
    discover,
    effect_size,
    emee,
    mcee,
    person_effects,
    placebo_check,
    policy_gain,
    shift_sensitivity,
    wcls,
)
from dcee_pipeline.estimation.analysis import IGNORED, REFUSED
from dcee_pipeline.estimation.combinations import KIND_NAMES, spoken
from dcee_pipeline.study.analysis_keys import ANALYSIS_MODELS
from tests.support import ROOT

PAGE = ROOT / "docs" / "combinations.md"
# What asks for each feature: arguments, and among them perhaps another function than dcee().
ASKING = {
    "several arms": {"probability": [0.3, 0.3]},
    "kind: proximal": {"call": wcls, "outcome": "M"},
    "kind: mediation": {"call": mcee, "mediator": "M"},
    "kind: effect_size": {"call": effect_size, "outcome": "M"},
    "kind: discovery": {"call": discover, "candidates": "Z"},
    "kind: person_effects": {"call": person_effects, "outcome": "M"},
    "across": {"across": {"treatment": "Z", "probability": 0.5}},
    "across that lists the analysed component": {
        "across": {"treatment": "A", "probability": "p", "eligible": "eligible"}
    },
    "a proximal outcome": {"call": discover, "candidates": "Z", "outcome": "M"},
    "the placebo check": {"call": placebo_check},
    "sensitivity": {"call": shift_sensitivity},
    "policies": {"call": policy_gain, "change": 0.05},
    "policy_gain()": {"call": policy_gain, "change": 0.05},
    "a fit that is not cross-fitted": {"cross_fit": False},
    "a column of folds": {"folds": "team"},
    "mu0": {"mu0": "X", "mu1": "X"},
    "centred": {"call": emee, "outcome": "event", "centred": True},
    "scale: difference": {"call": shift_sensitivity, "proximal": True},
    "a two-stage proximal effect": {"learner": "lm"},
    "a proximal effect by WCLS or EMEE": {"call": wcls, "outcome": "M"},
    "overlap": {"overlap": 1},
    "received": {"received": "A"},
    "lag: 0": {"call": wcls, "lag": 0},
    "cross_fit: false": {"cross_fit": False},
    "between": {"call": wcls, "outcome": "M", "lag": 1, "between": "untreated"},
    "learner": {"learner": "lm"},
    "learner_options": {"learner_options": {"knots": 5}},
    "numerator_probability": {"call": wcls, "numerator_probability": 0.5},
    **{key: {key: 2} for key in ("steps", "repeats", "folds", "imputations")},
    **{key: {key: "t"} for key in ("moderators", "controls", "time_weights", "cluster", "due")},
    **{key: {key: "X"} for key in ("probability_controls", "dropout_controls")},
}
# The clashes of keys that have no counterpart in Python.
STUDY_ONLY = {
    ("primary", "family"): {"primary": True, "family": "sleep"},
    **{
        ("subgroups", f"kind: {kind}"): {"subgroups": ["Z"], "kind": kind, **keys}
        for kind, keys in (
            ("mediation", {"mediator": "M"}),
            ("effect_size", {}),
            ("discovery", {"candidates": "Z"}),
            ("person_effects", {}),
        )
    },
    "family": {"family": "sleep", "kind": "discovery", "candidates": "Z"},
    "where": {"where": "Z = 1", "missing_outcome": "sequential"},
    "decisions": {"decisions": [1, 5], "days": [1, 2]},
    "primary": {"primary": True, "kind": "discovery", "candidates": "Z"},
}


def pairs(clashes):
    return [(clash.feature, other) for clash in clashes for other in clash.others]


def call(table, columns, *features):
    arguments = columns | {"call": dcee, "outcome": "Y"}
    for feature in features:
        arguments |= ASKING.get(feature) or dict([feature.split(": ")])
    return arguments.pop("call")(table, **arguments)


@pytest.mark.filterwarnings("ignore::dcee_pipeline.DceeWarning")
@pytest.mark.parametrize(("feature", "other"), pairs(REFUSED))
def test_a_refusal_names_both(mixed, columns, feature, other):
    message = "(?i)" + re.escape(f"{spoken(other)} does not go with {spoken(feature)}:")
    if keys := STUDY_ONLY.get((feature, other)) or STUDY_ONLY.get(other):
        with pytest.raises(ValueError, match=message):
            ANALYSIS_MODELS[keys.get("kind", "distal")](outcome="Y", **keys)
    else:
        # A sequential fit refuses a sensitivity table only for a ratio.
        ratio = ["scale: ratio"] if (feature, other) == ("missing_outcome: sequential", "sensitivity") else []
        with pytest.raises(PlanError, match=message):
            call(mixed, columns, other, feature, *ratio)


# Only a study can ask for policies beside time weights, and tests/pipeline/test_every_kind.py does.
@pytest.mark.parametrize(("feature", "other"), [pair for pair in pairs(IGNORED) if "policies" not in pair])
def test_an_option_that_is_ignored_is_named_and_changes_nothing(mixed, columns, feature, other):
    with pytest.warns(DceeWarning, match=re.escape(f"{other} is ignored by {spoken(feature)}:")):
        both = call(mixed, columns, feature, other)
    result = "groups" if feature == "kind: discovery" else "estimates"
    assert getattr(both, result).equals(getattr(call(mixed, columns, feature), result))


def test_comparing_dropout_names_the_options_that_it_ignores(mixed, columns):
    with pytest.warns(DceeWarning, match="ignores cluster, controls"):
        compare_dropout(mixed, **columns, outcome="Y", controls="X", cluster="team")


def test_a_key_of_another_kind_says_whose_it_is(mixed, columns):
    for kind in ("kind: proximal", "kind: mediation", "kind: discovery"):
        with pytest.raises(PlanError, match=f"steps does not go with {spoken(kind)}: steps is for distal analyses"):
            call(mixed, columns, kind, "steps")


@pytest.mark.parametrize(
    "keys", [{"kind": "mediation", "mediator": "M"}, {"kind": "discovery", "candidates": "Z"}, {"kind": "effect_size"}]
)
def test_a_released_plan_may_spell_out_defaults_that_its_kind_has_no_key_for(keys):
    defaults = {"moderators": 1, "scale": "difference", "steps": 1, "probability_controls": None, "mu0": None}
    model = ANALYSIS_MODELS[keys["kind"]]
    assert model(outcome="Y", **keys, **defaults) == model(outcome="Y", **keys)


def shown(*features):
    return ", ".join(
        KIND_NAMES.get(one) or (one if re.match("a |the |several ", one) else f"`{one}`") for one in features
    )


def row_of(clash):
    unless = f" (unless with {shown(*clash.unless)})" if clash.unless else ""
    return f"| {shown(*clash.others)} | {shown(clash.feature)}{unless} | {clash.why} |"


def table(header, rows):
    return "\n".join([header, "|---" * (header.count("|") - 1) + "|", *rows]) + "\n"


def with_current_tables(page):
    tables = [
        table("| This | Does not go with | Because |", map(row_of, REFUSED)),
        table("| This | Is ignored by | Because |", map(row_of, IGNORED)),
    ]
    texts = re.split(r"(?m)(?:^\|.*\n)+", page)
    return "".join(text + one for text, one in zip(texts, [*tables, ""], strict=True))


def test_the_manual_has_exactly_these_rows():
    """To write them: python -m tests.estimation.test_refusals"""
    page = PAGE.read_text(encoding="utf-8")
    assert page == with_current_tables(page)


if __name__ == "__main__":
    PAGE.write_text(with_current_tables(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
