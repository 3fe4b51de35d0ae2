"""The judge that comes with the reference scenarios of format 2."""

import subprocess
import sys

from tests.support import shared


def reference(name):
    return shared(f"air/{name}.yaml")


def judged(path, result, *options):
    command = [sys.executable, shared("air/judge.py"), path, result, *options]
    verdict = subprocess.run(command, capture_output=True, text=True)
    assert verdict.returncode == 0, verdict.stdout + verdict.stderr
    assert "below the optimum" in verdict.stdout
