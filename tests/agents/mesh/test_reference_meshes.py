"""The reference scenarios between real agents, before the judge that comes with them."""

import json

import pytest

from tests.judge import judged, reference
from tests.support import dfrelay

SYSTEM = pytest.mark.system
LOSSY = "--loss", 0.2, "--delay-ms", 20


@pytest.mark.parametrize(
    ("name", "fair", "channel"),
    [
        ("building", False, LOSSY),
        ("paper-peak", True, LOSSY),
        pytest.param("grenoble-motes", False, (), marks=SYSTEM),
        pytest.param("grenoble-cooperative", True, (), marks=SYSTEM),
        pytest.param("grenoble-mesh", True, LOSSY, marks=[SYSTEM, pytest.mark.timeout(600)]),
    ],
)
def test_the_judge_accepts_a_simulation(name, fair, channel, tmp_path):
    path, result = reference(name, tmp_path), tmp_path / "result.json"
    objective = ["--objective", "proportional-fair"] * fair
    dfrelay("simulate", path, "--gap", 0.01, "--json", result, *objective, *channel)
    judged(path, result, "--gap", "0.01", "--plan", "0.85", *["--fair"] * fair)


@SYSTEM
@pytest.mark.parametrize("name", ["building", "paper-peak"])
def test_the_judge_accepts_real_processes_at_the_default_gap(name, tmp_path):
    path, result = reference(name, tmp_path), tmp_path / "result.json"
    dfrelay("run", path, "--json", result)
    judged(path, result)
    assert json.loads(result.read_text())["method"] == "admm"
