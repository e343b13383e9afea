"""The rules of docs/architecture.md that import-linter cannot hold."""

import re
import subprocess
import sys

import pytest

from tests.support import FINAL, ROOT

SOURCES = [path for package in ("dcee_pipeline", "assets_defs", "dcee_cli") for path in (ROOT / package).rglob("*.py")]


def files_with(pattern):
    return {path.relative_to(ROOT).as_posix() for path in SOURCES if re.search(pattern, path.read_text())}


def test_dagster_is_used_through_its_public_names():
    assert files_with(r"import dagster as dg") and not files_with(r"dagster\._|dg\._|from dagster")


@pytest.mark.system
def test_the_kind_in_the_manual_needs_only_its_entry(walk):
    """The page's example is put into a real run, in a process of its own since the models are built on import."""
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "new-analysis.md").read_text(), re.DOTALL)
    entry = "from dcee_pipeline.estimation.estimators.known_kinds import KINDS; KINDS['unadjusted'] = Unadjusted()"
    walk.plan["analyses"] = {
        "new": {"kind": "unadjusted", "outcome": "final_steps", "moderators": "day", "curve": "day"},
        "twin": {"outcome": "final_steps", "moderators": "day", "learner": "zero"},
    }
    program = f"{example}\n{entry}\nfrom dcee_cli.main import main; main()"
    subprocess.run([sys.executable, "-c", program, "run", walk.saved(), "--as-of", FINAL], check=True)
    version = walk.store.version()
    new, twin = (version.table("estimates").filter(analysis=name) for name in ("new", "twin"))
    assert new["estimate"].to_list() == pytest.approx(twin["estimate"].to_list())
    assert new["std_error"].to_list() == pytest.approx(twin["std_error"].to_list())
    assert "by inverse probability weighting alone" in version.report.read_text()
    assert (version.folder / "plots" / "new_curve.png").exists()
