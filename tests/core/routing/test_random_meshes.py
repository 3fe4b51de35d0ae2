"""Seeded random meshes, against the one program of tests/mesh_oracle.py."""

import json
import random

import pytest

import dfrelay
from benchmarks import meshes, networks
from tests import mesh_oracle as oracle
from tests.oracle import audit as audit_as_in_the_paper

GAP = 1e-3
ACCURACY = 2e-5  # Of the oracle's conic solver.
SEEDS = [*range(40), *(pytest.param(seed, marks=pytest.mark.system) for seed in range(40, 500))]


def solved(tree, fixed_shares=False, fair=False):
    objective = "proportional-fair" if fair else "sum-rate"
    result = dfrelay.solve(dfrelay.load(tree), objective=objective, fixed_shares=fixed_shares)
    return json.loads(result.to_json())


def assert_optimal(tree, result, **mode):
    best = oracle.optimum(tree, **mode)
    assert result["gap"] <= GAP
    # Whole slots may not hold the floors that the allocation meets, and then the run has failed.
    assert result["converged"] == result.get("floors", {"met": True})["met"]
    assert best * (1 - GAP - ACCURACY) - 1e-9 <= result["value"] <= best * (1 + ACCURACY) + 1e-9
    assert result["upper_bound"] >= best * (1 - ACCURACY) - 1e-9


@pytest.mark.parametrize("seed", SEEDS)
def test_a_mesh_agrees_with_the_oracle(seed):
    fixed, fair = bool(seed & 1), bool(seed & 2)
    tree = meshes.varied(seed, fixed)
    result = solved(tree, fixed, fair)
    oracle.audit(tree, result, fixed_shares=fixed)

    part, floors = oracle.common_part(tree, fixed_shares=fixed), result.get("floors")
    if part > 1 + ACCURACY:
        assert_optimal(tree, result, fixed_shares=fixed, fair=fair)
        assert not floors or (floors["part"] >= 1 - 1e-6 and floors["part_bound"] is None)
    elif part < 1 - ACCURACY:
        assert not floors["met"] and floors["streams"]
        assert part * (1 - GAP) <= floors["part"] <= part * (1 + ACCURACY)
        assert floors["part_bound"] is not None, "the floors are not proven impossible"
        assert part * (1 - ACCURACY) <= floors["part_bound"] < 1
        assert floors["cells"] or floors["nodes"] or not part
    else:
        # Exactly on the edge, either verdict is right, and the optimum turns on rounding.
        assert floors["part"] >= 1 - GAP
        assert floors["part_bound"] is None or floors["part_bound"] >= 1 - 2 * ACCURACY

    has_room = part > 2 and tree["slots"] == 1000 and tree["exclusive"] == [list(tree["controls"])]
    if floors and has_room:
        assert floors["met"], "floors with room to spare are lost on the air"


@pytest.mark.parametrize("seed", range(8))
def test_derived_cells_and_groups_agree_with_the_oracle(seed):
    fair = bool(seed & 1)
    tree = meshes.wifi(30, 5, seed)
    result = solved(tree, fair=fair)
    assert sorted(node for cell in result["cells"].values() for node in cell) == sorted(
        tree["nodes"]
    )
    spelled_out = meshes.explicit(tree, result)
    oracle.audit(spelled_out, result)
    assert_optimal(spelled_out, result, fair=fair)
    assert result["floors"]["met"]
    assert result["plan"]["value"] >= 0.9 * result["value"]


def _overstate_the_plan(result):
    result["plan"]["value"] *= 1.001


def _overstate_a_stream(result):
    result["plan"]["streams"]["s1"]["rate"] *= 1.001


def _whisper(result):
    result["plan"]["links"][0]["source_phase"]["sending_dbm"] -= 30


def _shout(result):
    result["plan"]["links"][0]["source_phase"]["sending_dbm"] = 15.01


def _book_twice(result):
    result["plan"]["links"].append(result["plan"]["links"][0])


def _share_the_frame(result):
    result["plan"]["cells"] = {name: [[0, 1000]] for name in result["shares"]}


def _save_power(result):
    result["links"][0]["source_mw"] *= 0.9


def _shrink_the_cells(result):
    result["shares"] = {name: 0.99 * share for name, share in result["shares"].items()}


@pytest.mark.parametrize(
    ("forge", "complaint"),
    [
        (_overstate_the_plan, "is really"),
        (_overstate_a_stream, "s1 gets"),
        (_whisper, "carries only"),
        (_shout, "above its peak"),
        (_book_twice, "two things"),
        (_share_the_frame, "in one slot"),
        (_save_power, "carries only"),
        (_shrink_the_cells, "more than its share"),
    ],
)
def test_the_audit_catches_a_forged_result(forge, complaint):
    tree = meshes.wifi(16, 3, seed=0)
    result = solved(tree)
    forge(result)
    with pytest.raises(AssertionError, match=complaint):
        oracle.audit(meshes.explicit(tree, result), result)


@pytest.mark.system
def test_a_mesh_with_too_many_cells_for_turns_keeps_its_floors_on_the_air(monkeypatch):
    monkeypatch.setattr("dfrelay.plan.mesh.planner._MOST_CELLS_IN_TURNS", 0)
    tree = meshes.wifi(400, 80, 1)
    result = solved(tree)
    oracle.audit(meshes.explicit(tree, result), result)
    assert result["floors"]["met"]
    assert result["plan"]["value"] >= 0.9 * result["value"]


@pytest.mark.parametrize("seed", range(30))
def test_floors_hold_on_the_air_where_a_few_slots_use_up_a_budget(seed):
    chance = random.Random(seed)
    nodes = {
        f"n{n}": {"role": "both", "power_dbm": chance.choice([0, 10]), "position": [22 * n, n % 2]}
        for n in range(5)
    }
    ends = [chance.sample(list(nodes), 2) for _ in range(3)]
    streams = {
        f"s{n}": {"source": a, "destination": b, "min_mbps": chance.choice([0.02, 0.05, 0.1])}
        for n, (a, b) in enumerate(ends)
    }
    site = {"modem": "802.11g", "path_loss": {"exponent": 3.5, "gain_at_1m_db": -40}}
    result = solved(site | {"multi_hop": True, "nodes": nodes, "streams": streams})
    for name, stream in streams.items():
        assert result["plan"]["streams"][name]["mbps"] >= stream["min_mbps"] * (1 - 1e-6)
    assert result["plan"]["value"] >= 0.9 * result["value"]


@pytest.mark.parametrize("seed", range(12))
def test_the_papers_networks_with_peaks_keep_min_share_and_get_a_plan(seed, monkeypatch):
    monkeypatch.setattr("dfrelay.plan.mesh.planner._MOST_CELLS_IN_TURNS", 150 * (seed % 2))
    tree = networks.varied(seed, most_streams=25) | {"slots": [7, 50, 1000][seed % 3]}
    for node in tree["nodes"].values():
        node["peak_dbm"] = node["power_dbm"] + 3
    result = solved(tree)
    assert result["converged"] and result["plan"]["value"] > 0
    assert audit_as_in_the_paper(tree, result) == pytest.approx(result["value"], rel=GAP)
