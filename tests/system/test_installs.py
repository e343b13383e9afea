"""The package works when installed outside the checkout."""

import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.system
UV = shutil.which("uv", path=ROOT / ".tools" / "bin") or shutil.which("uv")


def call(*command, folder):
    return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout


@pytest.mark.skipif(UV is None, reason="uv is not installed; `make install` fetches it")
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_demo_runs_from_an_install(tmp_path, origin):
    requirement = f"git+{ROOT.as_uri()}"
    if origin == "git" and not (ROOT / ".git").exists():
        pytest.skip("this is not a git clone")
    if origin == "wheel":
        call(UV, "build", "--out-dir", tmp_path, folder=ROOT)
        requirement = next(tmp_path.glob("*.whl"))
    call(UV, "venv", "--python", sys.executable, "env", folder=tmp_path)
    call(UV, "pip", "install", "--python", "env", "-c", ROOT / "requirements.lock", requirement, folder=tmp_path)
    assert "Published version 1" in call(tmp_path / "env" / "bin" / "dcee", "demo", folder=tmp_path)
    assert list(tmp_path.glob("dcee-demo/.dcee/versions/*/plots/*.png"))
