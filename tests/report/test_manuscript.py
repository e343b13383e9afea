"""`dcee manuscript`: its files, earlier releases' versions, blinding, and users' text in Word and LaTeX."""

import math
import re
import shutil
from collections import Counter

import pytest
from PIL import Image

from dcee_pipeline import open_version
from dcee_pipeline.store.store import Store
from tests.release.option_pairs import study_of
from tests.report.manuscripts import Manuscript
from tests.report.reading import NUMBER, Report, grouped, numbers, shows
from tests.report.studies import HOSTILE, MARKUP, RAW_NAMES
from tests.support import ROOT, Trial, dcee

DATA = ROOT / "tests" / "data"
FLOW = "Flow of participants and decision points"


@pytest.fixture(scope="module")
def arms_paper(three_arms, tmp_path_factory):
    return Manuscript(three_arms.study, tmp_path_factory.mktemp("paper"))


@pytest.fixture(scope="module")
def office_profile(tmp_path_factory):
    return tmp_path_factory.mktemp("office")


@pytest.mark.system
def test_the_manuscript_has_the_reports_own_tables_and_methods(arms_paper, three_arms):
    report = Report(three_arms.store.version())
    for caption in (
        "The outcome in each arm, and the effect",
        "Balance of the controls and moderators between the arms",
    ):
        assert arms_paper.table(caption) == report.table(caption)
    assert arms_paper.table("Taps. Estimates") == report.tables("Estimates")[1]
    paragraphs = [one for one in arms_paper.methods.partition("## References")[0].split("\n\n")[2:] if one]
    assert len(paragraphs) == 8 and all(one.replace("\\", "") in report.sections["methods"] for one in paragraphs)
    assert not re.findall(RAW_NAMES, arms_paper.text + arms_paper.latex + re.sub("`.*`", "", arms_paper.methods))


@pytest.mark.system
def test_each_figure_is_in_three_formats_and_has_a_legend(arms_paper):
    names = re.findall("^`(.*)`: ", arms_paper.methods, re.MULTILINE)
    assert {"flow", "forest", "per_arm_curve"} <= set(names)
    assert arms_paper.figures == {f"{name}.{suffix}" for name in names for suffix in ("pdf", "svg", "png")}
    with Image.open(arms_paper.folder / "figures" / "flow.png") as image:
        assert image.width == 2_100 and image.info["dpi"] == pytest.approx((300, 300), abs=0.01)
    assert (arms_paper.folder / "figures" / "flow.pdf").read_bytes().startswith(b"%PDF")


def assert_the_flow_adds_up(rows):
    """Each total is the last one less what was left out since, and its parts add up to it."""
    for column in (1, 2):
        total = parts = None
        for row in [*rows, ["The end"]]:
            if len(row) > 1 and row[0].startswith("of which"):
                parts = (parts or 0) + numbers(row[column])[0] if row[column] else parts
                continue
            assert parts in (None, total), row
            parts = None
            if len(row) == 1:
                total = None
            elif row[column].startswith("−"):
                total += numbers(row[column])[0]
            elif row[column]:
                assert total in (None, numbers(row[column])[0]), row
                total = numbers(row[column])[0]


def test_a_closed_trials_manuscript_has_its_looks_and_withdrawals(monitored_trial, monitored_reports, tmp_path):
    paper = Manuscript(monitored_trial.study, tmp_path)
    assert paper.table("Formal looks: Mood") == monitored_reports["closed"].table("Formal looks")
    assert paper.table("Withdrawals by reason")[0] == ["moved away", "2 (7.4%)"]
    assert "near_looks.pdf" in paper.figures and "Note: by_x has no estimate." in paper.output
    assert_the_flow_adds_up(paper.table(FLOW))
    assert list(grouped(paper.table(FLOW))["Mood"])[:2] == ["Followed up", "Randomized"]


def test_a_blinded_versions_manuscript_is_pooled(monitored_trial, monitored_reports, tmp_path):
    paper = Manuscript(monitored_trial.study, tmp_path, "--from-version", 1)
    assert list(paper.tables) == ["The outcomes, pooled over the arms", FLOW, "Withdrawals by reason"]
    assert paper.figures == {"flow.pdf", "flow.svg", "flow.png"} and "no prompt" not in paper.text
    assert_the_flow_adds_up(paper.table(FLOW))


def test_a_blinded_plan_gives_no_manuscript_of_an_earlier_open_version(monitored_trial, monitored_reports, tmp_path):
    blinded = Trial(tmp_path / "team")
    study = blinded.saved(**monitored_trial.plan | {"blinded": True})
    store = monitored_trial.store.folder
    refusal = dcee("manuscript", study, "--store", store, "--output", tmp_path / "paper", status=1).output
    assert "The study is blinded, and version 4 holds effects" in refusal and not (tmp_path / "paper").exists()
    assert "inside the store" in dcee("manuscript", study, "--store", store, "--output", store / "x", status=2).output


@pytest.mark.parametrize(
    ("stored", "study", "analysis"),
    [
        ("store-format-1", "release-fa74c71/walk.yaml", "marginal"),
        pytest.param("release-33edcd3/store", "release-33edcd3/study/study.yaml", "far", marks=pytest.mark.system),
    ],
)
def test_an_earlier_releases_version_gives_what_its_tables_allow(stored, study, analysis, tmp_path):
    """No log is there to recompute from, and the label is one that the version never had."""
    store = shutil.copytree(DATA / stored, tmp_path / ".dcee")
    (tmp_path / "study.yaml").write_text(f"{(DATA / study).read_text()}\nlabels: {{{analysis}: The main effect}}\n")
    before = {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}
    paper = Manuscript(tmp_path / "study.yaml", tmp_path / "paper")
    assert before == {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}
    stored_row = open_version(tmp_path / "study.yaml").table("estimates").filter(analysis=analysis)
    cells = paper.table("The main effect. Estimates")[0]
    assert shows(" ".join(cells[1:4]), *stored_row["estimate", "std_error", "conf_low", "conf_high"].row(0))
    assert "An earlier release made version 2" in paper.output and "Participants at baseline" not in paper.tables
    assert "flow.svg" in paper.figures and "Qian T (2025)" in paper.methods
    assert_the_flow_adds_up(paper.table(FLOW))


@pytest.mark.system
def test_word_and_latex_print_every_number_whole(arms_paper, office_profile):
    cells = (cell for rows in arms_paper.tables.values() for row in rows for cell in row)
    wanted = Counter(number.lstrip("−") for cell in cells for number in re.findall(NUMBER, cell))
    assert wanted.total() > 200
    for printed in (arms_paper.printed_latex(), arms_paper.printed_word(office_profile)):
        assert not wanted - Counter(number.lstrip("−") for number in re.findall(NUMBER, printed))
    assert r"\toprule" in arms_paper.latex


@pytest.mark.system
def test_users_text_stays_text(hostile_report, office_profile, tmp_path):
    paper = Manuscript(hostile_report.version.folder.parents[2] / "study.yaml", tmp_path)
    assert f"{MARKUP}. Estimates" in paper.tables and HOSTILE[:-1] in paper.text
    latex, word = ("".join(text.split()) for text in (paper.printed_latex(), paper.printed_word(office_profile)))
    for text in (MARKUP, '<script>alert("x")</script>', "né &"):
        assert "".join(text.split()) in latex and "".join(text.split()) in word
    assert "[U+6B69][U+6570]" in latex  # pdfLaTeX has no font for 歩数
    assert r"\[a\] \*b\* \\input{x} 5% #1 x_y\^z \~ -- \`c\` \<i\> \| \$" in paper.methods
    assert_the_flow_adds_up(paper.table(FLOW))


@pytest.mark.system
def test_the_independent_statistician_gets_the_closed_analysis_of_a_blinded_plan(tmp_path):
    """Its look is at a ratio for each of two arms, with teams."""
    near = {"kind": "proximal", "outcome": "count", "scale": "ratio", "cluster": "team", "primary": True}
    far = {"outcome": "Y_count", "learner": "lm", "pool_arms": True, "policies": {"more": "0.15"}}
    trial, store = study_of(tmp_path, 3, {"near": near, "far": far}), tmp_path / "closed"
    study = trial.saved(blinded=True, planned_participants=60, monitoring="pocock", labels={"arm[1]": "walk"})
    dcee("lock", study, "first", "--unblind", "--store", store)
    paper, version = Manuscript(study, tmp_path / "paper", "--store", store), Store.of(study, store).version()
    logs = version.table("looks").filter(effect="arm[1]")["estimate", "conf_low", "conf_high"].row(0)
    assert shows(" ".join(paper.table("Formal looks: near: walk")[0][2:4]), *map(math.exp, logs))
    assert shows(" ".join(paper.table("Summary of the average effects")[0][3:5]), *map(math.exp, logs))
    assert "unblinded, interim" in paper.methods and "teams given by team" in paper.methods
    report = Report(version)
    assert "Unblinded: not for the study team" in report.header
    assert "'far'" in report.sections["warnings"] and "0.15" in report.sections["warnings"]
