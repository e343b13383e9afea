"""The manual's commands and snippets run, and say what they do."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys

import pytest
import yaml

from dcee_cli.export_command import TABLES
from dcee_cli.main import main
from dcee_pipeline import open_version
from dcee_pipeline.checks.catalogue import all_checks
from dcee_pipeline.simulation.demo_trial import true_effects
from dcee_pipeline.study.plan import Study
from tests.support import ROOT, Trial, dcee, warnings_in

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def clone(tmp_path, monkeypatch):
    (tmp_path / "tests").symlink_to(ROOT / "tests")
    shutil.copytree(ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns(".*"))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run_block(language, text):
    """Returns what `dcee` printed, and what Python defined."""
    names, printed = {}, ""
    if language == "python":
        exec(text, names)
    for line in text.replace("\\\n", "").splitlines() if language == "sh" else ():
        if line.startswith("dcee "):
            printed += dcee(*shlex.split(line)[1:]).stdout
        else:
            subprocess.run(shlex.split(line), check=True)
    return printed, names


def estimates_by_term(table):
    return {(row["analysis"], row["term"]): (row["estimate"], row["std_error"]) for row in table.to_dicts()}


# The estimates and standard errors of release f3b4d00. The distal truths are within three standard errors of zero, so
# a comparison with them alone would pass an estimator that finds nothing.
DEMO_ESTIMATES = {
    ("with_history", "Intercept"): (46.73, 15.19),
    ("opening", "Intercept"): (1.306, 0.0479),
    ("proximal", "Intercept"): (61.51, 3.72),
    ("by_day", "Intercept"): (102.85, 44.73),
    ("by_day", "day"): (-3.117, 1.905),
}


@pytest.mark.system
def test_the_readmes_demo(clone):
    _, commands = blocks("README.md")[0]
    assert [line.split("#")[0].strip() for line in commands.splitlines()] == ["make demo", "make test"]
    recipe = subprocess.run(["make", "--dry-run", "demo"], cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert ".venv/bin/dcee demo" in recipe
    assert "Truth" in dcee("demo").stdout
    estimates = estimates_by_term(open_version("dcee-demo/study.yaml").table("estimates"))
    assert estimates.keys() == DEMO_ESTIMATES.keys()
    for term, (estimate, std_error) in estimates.items():
        assert abs(estimate - true_effects()[term]) < 3 * std_error
        # The logs end today, and the season moves a few decision points across that end.
        assert (estimate, std_error) == pytest.approx(DEMO_ESTIMATES[term], abs=DEMO_ESTIMATES[term][1] / 10)


def test_the_readmes_ready_table(clone):
    (_, plan), command, (_, shown) = blocks("README.md")[2:]
    study = clone / "examples" / "one_table" / "study.yaml"
    assert plan == study.read_text()
    assert shown in run_block(*command)[0]
    assert open_version(study).table("checks")["passed"].all()


@pytest.mark.system
def test_the_tutorial(clone):
    printed = ""
    for language, text in blocks("docs/tutorial.md"):
        if language == "yaml":
            study = clone / "my-trial" / "study.yaml"
            study.write_text(yaml.safe_dump({"sources": yaml.safe_load(study.read_text())["sources"]}) + text)
        printed += run_block(language, text)[0]
    assert re.search(r"63\.4 +50\.0 +\[-39\.1, 165\.8\]", printed)
    assert re.search(r"68\.6 +45\.6 +\[-24\.7, 162\.0\]", printed)
    assert "every table matches" in printed
    assert "63.35567170" in (clone / "estimates.csv").read_text()
    assert (clone / "paper" / "tables.docx").exists()


def test_the_other_pages_examples(clone):
    fitted, planned = (run_block(*block)[0] for block in blocks("docs/commands.md"))
    assert "I(t^2)" in fitted and "Participants" in planned
    assert (clone / "effect.png").exists() and (clone / "power.pdf").exists()
    (snippet,) = [block for block in blocks("docs/dagster.md") if block[0] == "python"]
    assert len(run_block(*snippet)[1]["defs"].sensors) == 2


def test_the_page_of_keys_is_the_schemas():
    page = (ROOT / "docs" / "keys.md").read_text()
    assert page == runpy.run_path(ROOT / "docs" / "key_page.py")["page"]() + "\n", "run `make docs`"
    schema = Study.model_json_schema()
    keys = {key for model in (schema, *schema["$defs"].values()) for key in model["properties"]}
    assert [key for key in keys if f"| `{key}` |" not in page] == []


def test_every_command_table_and_check_is_in_the_manual():
    manual = "\n".join(page.read_text() for page in PAGES)
    assert [name for name in main.commands if f"`dcee {name}" not in manual] == []
    assert [name for name in TABLES if f"`{name}`" not in manual] == []
    rows = (f"| `{name}` | {check.severity} | {check.description} |" for name, check in all_checks().items())
    assert [row for row in rows if row not in manual] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


BY_CHANCE = {"treatment_rate", "controls_precede_treatment"}  # benchmarks.false_alarms measures how often
RECIPE_TRUTHS = {
    "walking": {("steps", "Intercept"): 60, ("steps", "weekend"): 60, ("lasting", "Intercept"): 0},
    "app_openings": {
        ("within_the_hour", "Intercept"): 0.2,
        ("if_not_yet_opened", "Intercept"): 0.2,
        ("tomorrow", "Intercept"): 0,
    },
    "mood": {("mood", "Intercept"): 0.5, ("mood", "stress"): 0, ("depression", "Intercept"): -0.3},
    "factorial": {
        ("suggestion", "Intercept"): 40 + 40 * 0.5 * 13 / 14,  # day 1 follows no plan
        ("one_tip", "Intercept"): 20,
        ("one_plan", "Intercept"): 300,
        ("by_plan", "planning[0]:Intercept"): 40,
        ("by_plan", "planning[1]:Intercept"): 80,
    },
    "hybrid": {
        ("first_stage", "Intercept"): 4,
        ("regimes", "coaching[0]:calls[1]:Intercept"): 3,
        ("regimes", "coaching[1]:calls[0]:Intercept"): 4,
        ("regimes", "coaching[1]:calls[1]:Intercept"): 7,
        ("prompts_by_regime", "coaching[0]:calls[0]:Intercept"): 0.5,
        ("prompts_by_regime", "coaching[1]:calls[1]:Intercept"): 0.5,
    },
    "rates": {
        ("total", "arm[low]:Intercept"): -0.4 * 14,
        ("total", "arm[high]:Intercept"): -0.8 * 14,
        ("one_prompt", "Intercept"): 10,
    },
}


def test_the_recipes_find_their_truths(clone):
    (_, command), *plans = blocks("docs/recipes.md")
    subprocess.run([sys.executable, *shlex.split(command)[1:]], check=True)
    for (name, truths), (_, plan) in zip(RECIPE_TRUTHS.items(), plans, strict=True):
        (clone / "recipes" / name / "study.yaml").write_text(plan)
        tables = Trial(clone / "recipes" / name).tables()
        assert set(warnings_in(tables)) <= BY_CHANCE
        assert set(tables["analyses"]["status"]) == {"estimated"}
        estimates = estimates_by_term(tables["estimates"])
        for term, truth in truths.items():
            estimate, std_error = estimates[term]
            assert abs(estimate - truth) < 3 * std_error
            assert truth == 0 or abs(truth) > 3 * std_error, "an estimate of zero would pass too"
