"""docs/running-a-trial.md, run from top to bottom."""

import re
import shlex
import subprocess
import sys

import pytest
import yaml

from dcee_pipeline import open_version
from tests.support import ROOT, dcee

PAGE = (ROOT / "docs" / "running-a-trial.md").read_text(encoding="utf-8")
STUDY = "trial/study.yaml"

pytestmark = pytest.mark.system


def run_line(line):
    program, *arguments = shlex.split(line)
    if program == "dcee":
        return dcee(*arguments).output
    script, *rest = arguments
    return subprocess.check_output([sys.executable, ROOT / script, *rest], text=True)


def test_a_trial_from_its_first_lock_to_the_reply_to_reviewers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = ""
    plan = {}
    for language, text in re.findall(r"```(\w+)\n(.*?)```", PAGE, re.DOTALL):
        if language == "yaml":
            for key, value in yaml.safe_load(text).items():
                plan[key] = plan[key] | value if key in plan else value
            (tmp_path / STUDY).write_text(yaml.safe_dump(plan, sort_keys=False))
        elif language == "sh":
            printed = " ".join("".join(map(run_line, text.splitlines())).split())
        else:
            assert [line for line in text.splitlines() if line not in printed] == []

    team, final = open_version(STUDY), open_version("committee", "corrected")
    assert team.table("estimates").is_empty() and team.table("looks").is_empty()
    assert "cannot be unblinded" in dcee("run", STUDY, "--unblind", "--store", "trial/.dcee", status=1).output
    assert final.manifest["unblinded"]

    looks = final.table("looks")
    assert looks["label", "participants", "crossed", "final", "plan_changes"].rows() == [
        ("first", 20, False, False, None),
        ("second", 40, True, False, None),
        ("corrected", 51, True, True, None),
    ]
    assert final.table("decision_points").filter(participant="P26").height == 5
    low, high = looks["conf_low", "conf_high"].row(2)
    interval = f"{low:.3f} to {high:.3f}"
    assert low < 0.3 < high and interval in PAGE
    assert interval in final.report.read_text() and "still running" not in final.report.read_text()

    revised = open_version("committee", "revision")
    assert revised.table("analyses")["analysis", "prespecified"].rows() == [("main", True), ("by_day", False)]
    assert revised.table("looks").equals(looks)
    methods = (tmp_path / "reply/methods.md").read_text()
    assert "post hoc" in methods and "Requested by reviewer 2" in methods and "mistyped" in methods
