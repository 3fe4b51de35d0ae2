"""What the users of a mesh get from its agents and forwarders together, in virtual time."""

import copy
from itertools import pairwise, permutations

import pytest
import yaml

from dfrelay.model.addresses import ipv6_of
from dfrelay.model.scenario import EXAMPLES
from dfrelay_agents.dataplane.queues import Queues
from dfrelay_agents.mac.lessor import Lessor
from dfrelay_deploy.networks.simulation import Fault
from tests.agents.dataplane.virtual import VirtualMesh, udp

BUILDING = yaml.safe_load((EXAMPLES / "building.yaml").read_text())
ENDS = {name: (each["source"], each["destination"]) for name, each in BUILDING["streams"].items()}
CALL = {"mbps": 0.0688, "size": 172, "port": 5060}


@pytest.fixture
def mesh():
    return VirtualMesh.running(BUILDING)


def with_subnets(**subnets):
    tree = copy.deepcopy(BUILDING)
    for name, prefixes in subnets.items():
        tree["nodes"][name]["subnets"] = prefixes
    return VirtualMesh.running(tree)


def arrivals_of(mesh, source, packet):
    """Where it has come out a moment later."""
    mesh.arrived.clear()
    mesh.send(source, packet)
    mesh.run_for(0.02)
    return {name: packets[0][1] for name, packets in mesh.arrived.items() if packets}


def longest_gap(mesh, source, destination, since):
    times = [since, *(at for at, *_ in mesh.received(source, destination, since, 5060)), mesh.now]
    return max(later - earlier for earlier, later in pairwise(times))


@pytest.mark.parametrize("streams", [BUILDING["streams"], {}], ids=["streams", "no streams"])
def test_every_node_reaches_every_other_at_once_over_both_families(streams):
    mesh = VirtualMesh.running(BUILDING | {"streams": streams})
    for a, b in permutations(mesh.address, 2):
        for spelt in (str, ipv6_of):
            packet = udp(spelt(mesh.address[a]), spelt(mesh.address[b]), 56)
            assert arrivals_of(mesh, a, packet) == {b: packet}


def test_an_idle_mesh_falls_quiet(mesh):
    mesh.run_for(1)
    rounds = [agent.role.round for agent in mesh.agents.values()]
    mesh.run_for(5)
    assert [agent.role.round for agent in mesh.agents.values()] == rounds


def test_streams_only_keeps_all_other_pairs_apart():
    mesh = VirtualMesh.running(BUILDING | {"forwarding": {"streams_only": True}})
    camera, gateway, hall = (mesh.address[name] for name in ("camera", "gateway", "hall"))
    assert arrivals_of(mesh, "camera", udp(camera, gateway, 56)).keys() == {"gateway"}
    assert arrivals_of(mesh, "gateway", udp(gateway, camera, 56)).keys() == {"camera"}
    for packet in udp(camera, hall, 56), udp("192.168.1.9", gateway, 56):
        assert arrivals_of(mesh, "camera", packet)["camera"][20:22] == bytes([3, 13])


@pytest.mark.parametrize("ends", [ENDS["video"], ("camera", "sensor")], ids=["stream", "stranger"])
def test_a_lone_transfer_is_lent_the_whole_air(mesh, ends):
    # Either route would carry about 4.6 Mbit/s if windows cost nothing.
    mesh.stream(*ends, 4.1, 4)
    mesh.run_for(4)
    assert mesh.mbps(*ends, since=mesh.now - 2) > 4 > 2.5 * mesh.result.plan.streams["video"].mbps


def flood(mesh, seconds, streams=tuple(ENDS)):
    for name in streams:
        mesh.stream(*ENDS[name], 4, seconds)
    mesh.stream("yard", "stairs", 4, seconds)


def test_under_a_flood_each_stream_gets_its_promise_and_a_call_does_not_wait(mesh):
    flood(mesh, 4)
    mesh.stream("camera", "gateway", seconds=4, **CALL)
    mesh.run_for(1.5)
    since, mesh.in_windows = mesh.now, []
    mesh.run_for(2.5)
    for name, ends in ENDS.items():
        assert mesh.mbps(*ends, since) > 0.97 * mesh.result.plan.streams[name].mbps
    assert mesh.mbps("yard", "stairs", since) > 0
    delays = [delay for _, delay, _ in mesh.received("camera", "gateway", since, 5060)]
    assert len(delays) >= 124 and max(delays) < 0.015
    # Only a node's own sparse packets can push its datagrams beyond its guard time.
    overlaps = (a[1] - b[0] for a, b in pairwise(sorted(mesh.in_windows)) if a[2] != b[2])
    assert max(overlaps) < 0.0005


def floor_after_a_flood(mesh):
    flood(mesh, 3.3, ["readings", "backup"])
    mesh.stream("camera", "sensor", 4, 3.3, port=7)
    mesh.run_for(2)
    mesh.stream(*ENDS["video"], 1.5, 1.3)
    mesh.run_for(1.3)
    return mesh.received(*ENDS["video"])


def test_a_floor_takes_its_air_back_within_a_few_frames_a_hop(mesh):
    received = floor_after_a_flood(mesh)
    assert max(delay for _, delay, _ in received) < 0.2 and len(received) > 0.85 * 1.3 * 134


def test_a_floor_needs_its_place_in_the_queue(monkeypatch):
    monkeypatch.setattr(Queues, "_rank", lambda _, queue: (3, queue.served))
    assert max(delay for _, delay, _ in floor_after_a_flood(VirtualMesh.running(BUILDING))) > 0.2


def test_the_check_of_windows_fails_if_a_slot_is_lent_before_it_is_back(mesh, monkeypatch):
    monkeypatch.setattr(Lessor, "_release", lambda *_: None)
    flood(mesh, 1)
    with pytest.raises(AssertionError, match="in two windows"):
        mesh.run_for(1)


def test_keyframes_get_through_a_flood(mesh):
    flood(mesh, 4, ["readings", "backup"])
    for _ in range(3):
        mesh.run_for(1)
        mesh.stream(*ENDS["video"], 1000, 67 * 1400 * 8e-9)
    mesh.run_for(1)
    assert len(mesh.received(*ENDS["video"])) == 3 * 67


def test_a_flood_of_small_packets_cannot_go_round_the_windows(mesh):
    mesh.stream("yard", "stairs", 1, 2, size=100)
    mesh.run_for(2)
    sparse = mesh.forwarders["yard"].status.condition.load.sparse
    assert sparse < 0.01 and mesh.mbps("yard", "stairs", mesh.now - 1) > 0.95


@pytest.mark.parametrize(("victim", "most_seconds"), [("stairs", 2), ("control", 0.05)])
def test_a_call_outlives_a_relay_or_a_control_node(mesh, victim, most_seconds):
    mesh.stream("camera", "gateway", seconds=9, **CALL)
    mesh.run_for(1)
    relayed = mesh.agents["camera"].role.carrying.map.routes.best["gateway"].path
    mesh.kill(relayed[2] if victim == "stairs" else victim)
    since = mesh.now
    mesh.run_for(8)
    assert longest_gap(mesh, "camera", "gateway", since) < most_seconds


def test_a_node_that_had_forgotten_its_neighbours_answers_their_polls_again(mesh):
    mesh.schedule([], [Fault(frozenset({"hall"}), mesh.now, mesh.now + 7, can_send=True)])
    mesh.run_for(14)
    assert not any(map(mesh.problems, mesh.address))
    assert len(mesh.forwarders["hall"].table.next_hops) == 5


def test_bulk_traffic_goes_on_with_no_control_node_or_coordinator(mesh):
    mesh.kill("control")
    mesh.kill("coordinator")
    mesh.stream("camera", "gateway", 2, 8)
    mesh.run_for(8)
    received = mesh.received("camera", "gateway")
    assert (
        max(delay for _, delay, _ in received) < 1.6
        and mesh.mbps(*ENDS["video"], mesh.now - 2) > 1.9
    )


def test_a_lan_is_reached_through_its_node_and_a_flow_keeps_to_its_gateway():
    mesh = with_subnets(
        camera=["192.168.1.0/24", "2001:db8:1::/64"], gateway="0.0.0.0/0", yard="0.0.0.0/0"
    )
    for inside, outside in (
        ("192.168.1.9", mesh.address["sensor"]),
        ("2001:db8:1::9", "2001:db8:2::1"),
    ):
        assert arrivals_of(mesh, "sensor", udp(outside, inside, 56)).keys() == {"camera"}
    old, new = (udp("192.168.1.9", "203.0.113.1", 56, port) for port in (1, 2))
    assert arrivals_of(mesh, "camera", old).keys() == {"yard"}
    mesh.kill("yard")
    mesh.run_for(4)
    assert arrivals_of(mesh, "camera", old).keys() == {"gateway"}
    mesh.start("yard")
    mesh.run_for(3)
    assert arrivals_of(mesh, "camera", old).keys() == {"gateway"}
    assert arrivals_of(mesh, "camera", new).keys() == {"yard"}


def test_what_cannot_be_delivered_gets_an_error_and_is_counted(mesh):
    camera = mesh.address["camera"]
    for nowhere in "10.77.9.9", "203.0.113.1":
        error = arrivals_of(mesh, "camera", packet := udp(camera, nowhere, 56))["camera"]
        assert (error[9], error[20:22], error[28:]) == (1, bytes([3, 1]), packet)
    assert not arrivals_of(mesh, "camera", udp(camera, "224.0.0.251", 56))
    mesh.run_for(1)
    status = mesh.progress.view.result(mesh.now).network.agents["camera"]
    assert status.discarded == {"no route": 2, "multicast": 1}


def test_a_link_that_loses_large_frames_is_found_out_and_used_with_smaller_ones(mesh):
    mesh.loses = lambda sender, _, size: sender == "camera" and size > 1600
    mesh.stream(*ENDS["video"], 1.5, 10)
    mesh.run_for(10)
    assert mesh.mbps(*ENDS["video"], mesh.now - 3) > 1.45
    assert "loses frames above about 15" in mesh.problems("camera")


def test_a_firewall_is_named_where_it_is_and_the_neighbours_do_not_blame_the_air(mesh):
    mesh.loses = lambda _, receiver, __: receiver == "hall"
    mesh.run_for(8)
    assert "a firewall drops what they send; let UDP port 7399" in mesh.problems("hall")
    assert "hall is heard, but does not get our datagrams" in mesh.problems("camera")
    mesh.loses = lambda *_: False
    mesh.run_for(3)
    assert not mesh.problems("hall") and not mesh.problems("camera")


def test_a_node_on_a_budget_is_as_loud_as_it_must_be_and_keeps_to_the_budget_in_lent_air():
    tree = copy.deepcopy(BUILDING)
    tree["nodes"]["yard"]["power_dbm"] = 0
    mesh = VirtualMesh.running(tree | {"streams": {}})
    mesh.run_for(2)
    mesh.stream("yard", "hall", 2, 2)
    mesh.run_for(2)
    loudest = max(each.sending_dbm for each in mesh.agents["yard"].role.radio.setpoint.replies)
    sending = sum(stop - start for start, stop, name in mesh.in_windows if name == "yard") / 2
    assert loudest > 3 and 0.5 < sending * 10 ** (loudest / 10) <= 1
