"""From power-on to a plan, with nothing but the air, and how little is said on it."""

import pytest

import dfrelay
from dfrelay.settings import Settings
from dfrelay_agents.dataplane import letters
from dfrelay_agents.dataplane.table import Letter
from tests.agents.air.meshes import BUILDING, chain
from tests.agents.air.virtual import AirMesh, on_air
from tests.oracle import example


def proven(mesh):
    return mesh.run_for(
        20, lambda: (status := mesh.status()).converged and not status.network.silent
    )


@pytest.mark.parametrize("seed", range(3))
def test_nodes_that_start_in_any_order_reach_each_other_and_then_the_optimum(seed):
    mesh = AirMesh(BUILDING, seed=seed, secure=True)
    for name in mesh.random.sample(sorted(mesh.stores), len(mesh.stores)):
        mesh.run_for(mesh.random.choice([0, 0.3, 4]))
        mesh.switch_on(name)
    assert mesh.run_for(2, mesh.reaches_everyone)
    assert mesh.run_for(12, mesh.has_floors)
    mesh.watch(mesh.random.choice(sorted(mesh.hosts)))
    assert proven(mesh)
    best = dfrelay.solve(mesh.scenario, objective="proportional-fair").value
    assert mesh.status().value == pytest.approx(best, rel=0.01)
    assert [len(mesh.holders(seat)) for seat in ("control", "coordinator")] == [1, 1]
    assert not mesh.overlaps and mesh.status().health.state == "working"


def test_packets_go_by_contention_before_there_is_any_control_node():
    mesh = AirMesh(BUILDING)
    mesh.switch_on(*mesh.stores)
    mesh.run_for(0.5)
    mesh.stream("camera", "gateway", 1, 1)
    mesh.run_for(1.2)
    assert not mesh.holders("control") and len(mesh.received("camera", "gateway")) == 89


def test_a_scenario_with_no_gains_at_all_is_measured():
    tree = on_air(example("building"), measuring=True)
    blind = {name: node | {"position": None} for name, node in tree["nodes"].items()}
    mesh = AirMesh(tree | {"nodes": blind})
    assert not any(store.config.node.neighbours for store in mesh.stores.values())
    mesh.lay_out(dfrelay.load(tree))
    mesh.switch_on(*mesh.stores)
    assert mesh.run_for(15, mesh.has_floors)
    mesh.watch("yard")
    assert proven(mesh) and mesh.status().floors.met


def test_fixed_shares_need_no_coordinator():
    mesh = AirMesh.running(chain(4), Settings(gap=0.01, fixed_shares=True))
    assert not mesh.holders("coordinator")
    mesh.watch("n0")
    assert proven(mesh)


def test_a_node_that_relays_no_packets_still_passes_on_letters():
    tree = chain(5)
    tree["nodes"]["n2"]["role"] = "user"
    mesh = AirMesh.running(tree)
    assert len(mesh.holders("coordinator")) == 1
    assert not mesh.reaches_everyone() and mesh.reaches_everyone(["n0", "n1", "n2"])


def test_at_rest_a_node_sends_a_few_kilobits_in_a_second_even_while_it_is_watched():
    mesh = AirMesh.running(BUILDING, secure=True)
    mesh.watch("camera")
    mesh.run_for(45)
    mesh.bytes.clear()
    mesh.run_for(16)
    kbps = [8e-3 * size / 16 for size in mesh.bytes.values()]
    assert max(kbps) < 12 and sum(kbps) / len(kbps) < 5.5
    assert not mesh.status().network.silent


def airtime_of_a_flood():
    mesh = AirMesh.running(chain(4))
    forwarder, neighbour = mesh.hosts["n0"].forwarder, int(mesh.address["n1"])
    for step in range(30):
        if step == 10:  # What it had saved up is spent by now.
            mesh.airtime.clear()
        for _ in range(40):
            forwarder.take("from_agent", Letter(neighbour, 0xFF, bytes(1000), True))
        mesh.run_for(0.1)
    return mesh.airtime["n0"] / 2


def test_a_search_that_outlasts_its_credit_of_airtime_still_comes_to_rest():
    mesh = AirMesh(BUILDING, Settings(objective="proportional-fair", gap=1e-3))
    mesh.switch_on(*mesh.stores)
    mesh.run_for(25)
    rounds = [host.agent.neighbours.round for host in mesh.hosts.values()]
    mesh.run_for(3)
    assert [host.agent.neighbours.round for host in mesh.hosts.values()] == rounds


def test_letters_keep_to_their_part_of_the_air_whatever_an_agent_sends(monkeypatch):
    assert 0.04 < airtime_of_a_flood() < 0.06
    monkeypatch.setattr(letters, "AIR_PART", 1)
    assert airtime_of_a_flood() > 0.2


def test_leases_are_renewed_past_full_queues():
    mesh = AirMesh.running(chain(4))
    mesh.stream("n0", "n3", 12, 7)
    mesh.stream("n3", "n0", 12, 7)
    lessees = [each.agent.role.lessee for each in mesh.hosts.values()]
    assert not mesh.run_for(7, lambda: any(each.lapsing or not each.live for each in lessees))
    assert mesh.hosts["n0"].forwarder.switch.discarded["queue full"] > 1000


def test_a_fifth_of_all_datagrams_may_be_lost():
    mesh = AirMesh(BUILDING, seed=1)
    mesh.loss = 0.2
    mesh.switch_on(*mesh.stores)
    assert mesh.run_for(30, lambda: mesh.reaches_everyone() and mesh.holders("control"))
    mesh.loss = 0
    mesh.watch("camera")
    assert mesh.run_for(90, mesh.has_floors) and not mesh.overlaps
    assert not any(each.agent.dropped for each in mesh.hosts.values())
