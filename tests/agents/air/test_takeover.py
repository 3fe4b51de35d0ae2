"""Seats change hands when hosts die, and when the mesh splits and joins."""

from itertools import pairwise

import pytest

from dfrelay_agents.air import seats
from dfrelay_agents.mac.lessee import Lessee
from tests.agents.air.meshes import BUILDING, chain
from tests.agents.air.virtual import AirMesh

SEATS = "c1", "c2", "coordinator", "@clock"
LEFT, RIGHT = ["n0", "n1", "n2"], ["n3", "n4", "n5"]
VIDEO = BUILDING | {"streams": {"video": BUILDING["streams"]["video"]}}


def test_floors_are_back_soon_after_the_host_of_every_seat_dies():
    mesh = AirMesh.running(VIDEO)
    (host,) = mesh.holders("control")
    assert mesh.holders("coordinator") == [host] and host not in ("camera", "gateway")
    mesh.stream("camera", "gateway", 1, 14)
    mesh.run_for(1)
    mesh.switch_off(host)
    start = mesh.now
    assert mesh.run_for(5, lambda: not mesh.has_floors())
    assert mesh.run_until(start + 11, mesh.has_floors)
    mesh.run_until(start + 13)
    arrivals = [at for at, *_ in mesh.received("camera", "gateway")]
    assert max(b - a for a, b in pairwise(arrivals)) < 1.5
    assert not mesh.overlaps and mesh.frame_spread() < 200

    successor = mesh.holders("control")
    mesh.switch_on(host)
    assert not mesh.run_for(10, lambda: mesh.holders("control") != successor)


def test_a_guest_that_ends_or_cannot_start_leaves_its_seat_to_another_node():
    mesh = AirMesh.running(VIDEO)
    (first,) = mesh.holders("control")
    mesh.unfit = set(mesh.hosts) - {"sensor"}
    mesh.hosts[first].guests["control"][1].is_running = False
    assert mesh.run_for(15, lambda: mesh.holders("control") == ["sensor"] and mesh.has_floors())
    mesh.watch("camera")
    mesh.run_for(2)
    agents = mesh.status().network.agents
    assert agents["control"].host == "sensor" and agents["coordinator"].host == first
    assert agents[first].problems == ["leaves control to another node, since here it has ended"]


def test_a_host_whose_agent_hangs_is_taken_for_dead_although_its_forwarder_answers():
    mesh = AirMesh.running(VIDEO)
    (first,) = mesh.holders("control")
    mesh.hosts[first].process.is_running = False
    assert mesh.run_for(12, lambda: len(mesh.holders("control")) == 2)
    assert mesh.run_for(3, mesh.has_floors) and not mesh.overlaps


def split_and_joined(seconds_apart, apart=LEFT):
    mesh = AirMesh.running(chain(6))
    for ends in ("n0", "n2"), ("n5", "n3"), ("n1", "n0"):
        mesh.stream(*ends, 1, seconds_apart + 8)
    mesh.apart = frozenset(apart)
    mesh.run_for(seconds_apart)
    yield mesh
    mesh.apart, joined_at = frozenset(), mesh.now
    mesh.run_for(8)
    assert all(len(mesh.holders(seat)) == 1 for seat in SEATS)
    assert mesh.reaches_everyone() and mesh.has_floors() and mesh.frame_spread() < 300
    yield [at - joined_at for at, *_ in mesh.overlaps]


def test_a_mesh_that_splits_works_as_two_and_joins_again():
    steps = split_and_joined(14)
    mesh = next(steps)
    assert mesh.has_floors() and mesh.reaches_everyone(LEFT) and mesh.reaches_everyone(RIGHT)
    for coordinator in mesh.holders("coordinator"):
        handover = mesh.hosts[coordinator].guests["coordinator"][0].role.handover
        assert [account.held.bit_count() for account in handover.accounts.values()] == [1000]
    assert len(mesh.holders("coordinator")) == 2
    # The parts must meet first, which takes up to a heartbeat.
    assert all(0 <= at < 1.5 for at in next(steps))


def test_a_cell_that_is_cut_in_two_has_two_control_nodes_until_it_is_whole():
    steps = split_and_joined(14, apart=["n0", "n1"])
    assert len(next(steps).holders("c1")) == 2
    assert all(0 <= at < 1.5 for at in next(steps))


@pytest.mark.parametrize("seconds", [1, 4])
def test_a_short_cut_puts_no_slot_on_the_air_twice(seconds):
    *_, overlaps = split_and_joined(seconds, apart=["n0", "n1"])
    assert not overlaps


def test_the_check_finds_a_holder_that_does_not_wait(monkeypatch):
    monkeypatch.setattr(seats, "CLOCK_MARGIN", 0)
    monkeypatch.setattr(Lessee, "drop", lambda *_: None)
    *_, overlaps = split_and_joined(4, apart=["n0", "n1"])
    assert overlaps


def test_the_frames_agree_over_five_hops_and_each_node_knows_its_error():
    mesh = AirMesh.running(chain(6))
    mesh.run_for(10)
    for _ in range(30):
        mesh.run_for(1)
        errors = [each.forwarder.status.condition.clock_error for each in mesh.hosts.values()]
        assert mesh.frame_spread() < min(200, 2 * max(errors)) and max(errors) <= 200
    rates = [host.rate for host in mesh.hosts.values()]
    assert max(rates) - min(rates) > 50e-6
