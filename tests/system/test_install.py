"""dfrelay as users install it: outside the checkout, with only its declared dependencies."""

import json
import subprocess
import sys

import pytest

from tests.support import ROOT, require


@pytest.mark.system
@pytest.mark.timeout(600)
def test_a_wheel_and_a_git_url_each_install_and_run_an_example(tmp_path):
    require((ROOT / ".git").exists(), "needs a git checkout")
    tools = tmp_path / "venv/bin"

    def run(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE).stdout

    run(sys.executable, "-m", "venv", "venv")
    run(sys.executable, "-m", "build", "--outdir", "dist", ROOT)
    for origin in (next(tmp_path.glob("dist/*.whl")), f"git+{ROOT.as_uri()}"):
        run(tools / "pip", "install", "--no-compile", origin)
        result = json.loads(
            run(tools / "dfrelay", "run", "lab", "--json", "-", "--report", "r.html")
        )
        assert result["converged"]
        assert str(tmp_path).encode() in run(
            tools / "python", "-c", "import dfrelay; print(dfrelay)"
        )
        run(tools / "pip", "uninstall", "--yes", "dfrelay")
