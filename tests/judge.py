"""The reference scenarios of format 2, and the judge that comes with them."""

import shutil
import subprocess
import sys

import yaml

from tests.support import shared


def reference(name, folder):
    path = shared(f"air/{name}.yaml")
    return _without_the_exact_hop(path, folder) if name == "grenoble-mesh" else path


def judged(path, result, *options):
    command = [sys.executable, shared("air/judge.py"), path, result, *options]
    verdict = subprocess.run(command, capture_output=True, text=True)
    assert verdict.returncode == 0, verdict.stdout + verdict.stderr
    assert "below the optimum" in verdict.stdout


def _without_the_exact_hop(path, folder):
    """One hop reaches a mode's SNR exactly, and the known optima were found without that mode."""
    tree = yaml.safe_load(path.read_text())
    (hop,) = (gain for gain in tree["gains"] if (gain["from"], gain["to"]) == ("n44", "n31"))
    hop["db"] -= 1e-6
    shutil.copy(shared("air/optima.json"), folder)
    (folder / path.name).write_text(yaml.safe_dump(tree, sort_keys=False))
    return folder / path.name
