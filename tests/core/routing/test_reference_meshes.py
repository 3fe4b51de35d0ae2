"""The reference scenarios of format 2, before the judge that comes with them."""

import json

import pytest
import yaml

import dfrelay
from tests import mesh_oracle as oracle
from tests.judge import judged, reference
from tests.support import shared

NAMES = ["paper-peak", "building", "grenoble-motes", "grenoble-mesh", "grenoble-cooperative"]
pytestmark = [
    pytest.mark.parametrize("fixed", [True, False], ids=["fixed", "adjusted"]),
    pytest.mark.parametrize("fair", [False, True], ids=["sum-rate", "fair"]),
]


def solved(path, fixed, fair):
    objective = "proportional-fair" if fair else "sum-rate"
    return dfrelay.solve(dfrelay.load(path), objective=objective, fixed_shares=fixed)


@pytest.mark.parametrize("name", [*NAMES, pytest.param("wifi-400", marks=pytest.mark.system)])
def test_the_judge_accepts(name, fixed, fair, tmp_path):
    path = reference(name)
    (result := tmp_path / "result.json").write_text(solved(path, fixed, fair).to_json())
    options = ["--plan", "0.85" if fair and name == "wifi-400" else "0.9"]
    options += ["--fixed-shares"] * fixed + ["--fair"] * fair
    judged(path, result, *options)


def test_a_mode_that_is_reached_exactly_is_used(fixed, fair):
    path = shared("air/grenoble-mesh.yaml")
    tree, result = yaml.safe_load(path.read_text()), solved(path, fixed, fair)
    oracle.audit(tree, json.loads(result.to_json()), fixed_shares=fixed)
    best = oracle.optimum(tree, fixed_shares=fixed, fair=fair)
    assert best * (1 - 1e-3) <= result.value <= best * (1 + 1e-6)
    assert result.upper_bound >= best * (1 - 1e-6)
    assert result.floors.met
    assert result.plan.value >= 0.9 * best
