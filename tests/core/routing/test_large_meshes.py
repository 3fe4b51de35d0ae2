"""What lets `solve` take large meshes: gains in range only, and one placement for many cells."""

import json

import numpy as np
import pytest

import dfrelay
from benchmarks import meshes
from dfrelay.model.gains import Gains
from dfrelay.model.link import from_db
from tests import mesh_oracle as oracle


@pytest.mark.parametrize("seed", range(20))
def test_no_pair_in_range_is_left_out(seed):
    random, tree = np.random.default_rng(seed), meshes.wifi(40, 1, seed)
    names = list(tree["nodes"])
    for node in random.choice(list(tree["nodes"].values()), 8):
        node["position"] = None if seed % 2 else [*node["position"][:2], 9]
    pairs = {tuple(map(str, random.choice(names, 2, replace=False))) for _ in range(30)}
    tree["gains"] = [
        {"from": a, "to": b, "db": random.uniform(-130, -60)} for a, b in sorted(pairs)
    ]
    gains, least = Gains(dfrelay.load(tree).file), 10 ** random.uniform(-3, 1, 40) * (seed > 1)
    senders, receivers = (np.sort(random.choice(40, 30, replace=False)) for _ in range(2))
    found = {
        s: dict(zip(*row, strict=True))
        for s, *row in gains.stronger_than(least, senders, receivers)
    }
    assert list(found) == list(senders)
    for sender in senders:
        others = (each for each in receivers if each != sender)
        every = {r: from_db(gains.db(names[sender], names[r]) + 95) for r in others}
        strong = {r: snr for r, snr in every.items() if snr > least[sender]}
        assert {r: found[sender][r] for r in strong} == pytest.approx(strong)
        assert found[sender].keys() <= set(receivers)


@pytest.mark.system
@pytest.mark.parametrize(("objective", "part"), [("sum-rate", 0.915), ("proportional-fair", 0.885)])
def test_a_mesh_of_too_many_cells_for_turns_keeps_its_floors_and_most_of_its_optimum(
    objective, part
):
    tree = meshes.wifi(1600, 320, seed=1)
    result = json.loads(dfrelay.solve(dfrelay.load(tree), objective=objective).to_json())
    oracle.audit(meshes.explicit(tree, result), result)
    assert result["converged"] and result["plan"]["value"] >= part * result["value"]
