import gzip
import io
import json
import re
import resource
import shutil
import subprocess

import polars as pl
import pytest
import yaml

from dcee_pipeline import open_version, power
from dcee_pipeline.study.study_file import load_study
from tests.support import DCEE, ROOT, dcee, third_party

REFERENCE = ROOT / "tests" / "data" / "reference"
COLUMNS = ["--participant", "id", "--treatment", "A", "--probability", "p", "--eligible", "eligible"]
MODEL = ["--moderators", "Z", "--controls", "X + Z"]


def fitted(table, *options):
    return pl.read_csv(io.StringIO(dcee("fit", table, *COLUMNS, *MODEL, *options, "--output", "-").stdout))


def test_fit_matches_r_also_on_a_table_saved_by_a_spreadsheet(tmp_path):
    expected = json.loads((REFERENCE / "dcee.json").read_text())["moderated_lm_cross_fit"]
    text = (REFERENCE / "trial.csv").read_text().upper().replace(",", ";").replace(".", ",")
    (tmp_path / "saved.csv").write_text(f"My trial\n\n{text}", "utf-16", newline="\r\n")
    for table in (REFERENCE / "trial.csv", tmp_path / "saved.csv"):
        estimates = fitted(table, "--outcome", "Y", "--learner", "lm", "--folds", "fold", "--decision", "t")
        for column in ("estimate", "std_error"):
            assert estimates[column].to_list() == pytest.approx(expected[column], rel=1e-8)


def test_fit_proximal_matches_r():
    expected = json.loads((REFERENCE / "wcls.json").read_text())["trial"]
    estimates = fitted(REFERENCE / "trial.csv", "--outcome", "next_X", "--proximal", "--numerator-probability", ".5")
    assert estimates["std_error"].to_list() == pytest.approx(expected["std_error"], rel=1e-8)


def test_fit_prints_contrasts_tests_and_curves_and_plots(tmp_path):
    extras = ["--contrast", '{"Intercept": 1, "Z": 1}', "--test", "Z", "--curve", "Z", "--plot", tmp_path / "z.png"]
    result = dcee(
        "fit", REFERENCE / "trial.csv", *COLUMNS, *MODEL, "--outcome", "Y", "--learner", "lm", "--no-cross-fit", *extras
    )
    assert result.stdout.count("1.3705") == 2  # R's 1.69675 − 0.32624, as the contrast and on the curve
    assert "0.79697" in result.stdout
    assert (tmp_path / "z.png").read_bytes().startswith(b"\x89PNG")


def test_fit_names_a_wrong_column_and_an_unused_eligibility(tmp_path):
    assert (
        "Did you mean 'next_X'" in dcee("fit", REFERENCE / "trial.csv", *COLUMNS, "--outcome", "nextX", status=1).stderr
    )
    pl.read_csv(REFERENCE / "trial.csv").with_columns(p=0.5).write_csv(tmp_path / "t.csv")
    assert "column 'eligible'" in dcee("fit", tmp_path / "t.csv", *COLUMNS[:-2], "--outcome", "Y").stderr


def test_init_guesses_the_walk_study(walk):
    walk.study.unlink()
    dcee("init", walk.folder)
    drafted = yaml.safe_load(walk.study.read_text())
    assert drafted["sources"]["participants"].pop("baseline") == ["age", "fold"]
    assert drafted["sources"] == walk.sources
    assert {analysis.get("learner") for analysis in drafted["analyses"].values()} >= {"gam", "history"}
    advised = {"learner": "history", "variance": "guarded", "controls": "age + fold + recent_outcome"}
    assert drafted["analyses"]["marginal"].items() >= advised.items()
    assert load_study(walk.study).unconfirmed == [("outcomes", "final", "sensor")]
    assert "no errors" in dcee("check", walk.study).stdout
    assert "exists already" in dcee("init", walk.folder, status=1).stderr


@pytest.mark.system
def test_init_on_heartsteps_needs_only_the_probability(tmp_path):
    for path in third_party("studies/heartsteps").glob("*.csv"):
        shutil.copy(path, tmp_path)
    dcee("init", tmp_path)
    study = tmp_path / "study.yaml"
    assert "sources.decisions.probability): Replace FILL_IN" in dcee("run", study, status=1).stderr
    study.write_text(study.read_text().replace("probability: FILL_IN", "probability: 0.6"))
    roles = load_study(study).study.sources.decisions.roles
    assert set(roles.values()) == {"user.index", "sugg.decision.utime", "decision.index", "send", "avail"}
    dcee("run", study)
    assert open_version(study).table("analyses")["status"].to_list() == ["estimated"] * 2


@pytest.mark.system
def test_calibrate_and_power_work_blind(walk, monkeypatch):
    planned = power(effect=100, power=0.8, pilot_std_error=50.035121338, pilot_participants=29).participants
    assert dcee("power", walk.study, "--effect", 100).stdout.splitlines()[-1].split()[0] == str(planned)
    monkeypatch.delattr("dcee_pipeline.pipeline.analysis_steps.estimate")
    walk.saved(blinded=True)
    calibrated = dcee("calibrate", walk.study, "--draws", 100)
    (coverage,) = re.findall(r"(\d+\.\d)% ± ", calibrated.stdout)
    assert 80 < float(coverage) <= 100
    # The probability varies, and a moderator of by_day is the previous treatment.
    assert "by_day rests on how often treatment is given" in " ".join(calibrated.output.split())
    assert "standard error of" in dcee("power", walk.study, "--effect", 100).stdout


def test_power_from_a_design():
    design = ["--decision-points", 175, "--eligibility", 0.8, "--probability", 0.6, "--outcome-sd", 3000]
    expected = power(
        participants=100, effect=100, decision_points=175, eligibility=0.8, probability=0.6, outcome_sd=3000
    )
    assert f"{expected.power:.1%}" in dcee("power", *design, "--participants", 100, "--effect", 100).stdout
    dcee("power", *design, status=2)


def test_the_demo_leaves_other_peoples_folders_alone(walk):
    assert "already has files" in dcee("demo", walk.folder, status=1).stderr


ALIASES = "".join(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}' if n else 'x'] * 9)}]\n" for n in range(12))
PAST_A_LIMIT = {
    "long line": ("decisions.csv", lambda: b"id,at,sent\n" + b"x" * 50_000_000 + b"\n"),
    "long JSON line": ("decisions.csv", lambda: b'{"id": "' + b"x" * 50_000_000),
    "gzip of zeros": ("decisions.csv", lambda: gzip.compress(b"0" * 10_000_000) * 1_000),
    "columns": ("decisions.csv", lambda: b"id,at,sent" + b",c" * 100_000 + b"\n"),
    "study size": ("study.yaml", lambda: b"# " + b"x" * 5_000_000),
    "nesting": ("study.yaml", lambda: b"a: " + b"[" * 400_000),
    "aliases": ("study.yaml", ALIASES.encode),
    "formula terms": (
        "study.yaml",
        lambda: b"analyses: {a: {controls: " + b"*".join(b"x%d" % n for n in range(40)) + b"}}",
    ),
}


@pytest.mark.parametrize("case", PAST_A_LIMIT)
@pytest.mark.system
def test_input_past_a_limit_is_refused_under_a_memory_cap(trial, case):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (1_500_000_000,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

    name, content = PAST_A_LIMIT[case]
    trial.saved()
    trial.write(name, content())
    result = subprocess.run([*DCEE, "check", trial.study], capture_output=True, text=True, preexec_fn=cap)
    assert result.returncode == 1
    assert re.search(r"limit|more than [\d,]+ terms", result.stderr), result.stderr
    assert "Traceback" not in result.stderr
