"""Helpers that tests of every part share."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parent.parent
REFERENCE = Path(os.environ.get("DFRELAY_SHARED", ROOT.parent / "shared"))
INPUTS = ROOT / "tests/inputs"
DFRELAY = [sys.executable, "-m", "dfrelay_deploy"]


def shared(relative):
    """A file of the measured data and reference networks, which are not in the repository."""
    if not REFERENCE.is_dir():
        pytest.skip(f"{relative} is reference material that is not part of the repository")
    path = REFERENCE / relative
    assert path.exists(), f"{relative} is missing from {REFERENCE}"
    return path


def require(available, reason):
    """Skip where a system tool is absent, except in CI, which installs them all."""
    if not available:
        (pytest.fail if os.environ.get("DFRELAY_REQUIRE_ALL") else pytest.skip)(reason)


def dfrelay(*arguments, expect=0, prefix=(), **options):
    """Run the command as a user would, and check its exit status."""
    done = subprocess.run(
        [*prefix, *DFRELAY, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert expect is None or done.returncode == expect, done.stdout + done.stderr
    return done


def signal_until_it_ends(process, number):
    """As an impatient user does, so that a signal also lands in each step of the clean-up."""
    wait_for(lambda: process.send_signal(number) or process.poll() is not None)
    return process.returncode


def wait_for(condition, timeout=30):
    """Return the condition's first true value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout} s"
        time.sleep(0.02)
    return value


def sample(name):
    """A scenario of tests/inputs, to edit. Its traces are found from any folder."""
    tree = yaml.safe_load((INPUTS / f"{name}.yaml").read_text())
    for node in tree["nodes"].values():
        if options := node.get("radio", {}).get("options"):
            options["file"] = str(INPUTS / options["file"])
    return tree
