"""Links are judged by what arrives, routes leave those that fail, and `status` says why."""

import random
import statistics
from collections import defaultdict
from itertools import permutations

import pytest

from dfrelay_agents.dataplane.repair import Repeats
from dfrelay_agents.dataplane.switch import Switch
from dfrelay_agents.radios import smoothing
from dfrelay_agents.topology import routes
from dfrelay_deploy.networks.simulation import ControlChannel
from tests.agents.dataplane.test_network import BUILDING, CALL, ENDS, longest_gap
from tests.agents.dataplane.virtual_radios import RadioMesh, optimum_of, rician_db

ONE_HOP = BUILDING | {"streams": {"s": {"source": "camera", "destination": "hall"}}}
VIDEO = BUILDING | {"streams": {"video": BUILDING["streams"]["video"]}}


def link(result, sender, receiver):
    return next(e for e in result.radio_links if (e.sender, e.receiver) == (sender, receiver))


def call_loss(mesh, seconds):
    since = mesh.now
    for ends in ENDS["video"], ENDS["video"][::-1]:
        mesh.stream(*ends, seconds=seconds, **CALL)
    mesh.run_for(seconds + 0.1)
    ways = ENDS["video"], ENDS["video"][::-1]
    return 1 - sum(len(mesh.received(*ends, since, 5060)) for ends in ways) / (100 * seconds)


@pytest.mark.parametrize(("error_db", "mbps"), [(-3, 36), (7, 12)], ids=["cautious", "bold"])
def test_the_plan_and_its_proof_follow_what_a_link_carries(error_db, mbps):
    mesh = RadioMesh.running(ONE_HOP, error_db=error_db)
    assert link(mesh.view(), "camera", "hall").phy_mbps == 18 and "learnt" not in str(mesh.view())
    mesh.stream("camera", "hall", 4, 6)
    mesh.run_for(7)
    result = mesh.view()
    assert link(result, "camera", "hall").phy_mbps == mbps and "at the rates learnt" in str(result)
    true = optimum_of(ONE_HOP | {"margin_db": 0, "noise_dbm": -95 + error_db})
    assert result.converged and result.value == pytest.approx(true, rel=0.01)


def test_a_link_that_is_untried_gains_no_more_than_its_margin():
    mesh = RadioMesh.running(ONE_HOP, error_db=-8)
    mesh.stream("camera", "hall", 4, 5)
    mesh.run_for(6)
    tried, untried = (link(mesh.view(), "camera", to).learnt_db for to in ("hall", "yard"))
    assert tried > 9 and untried == pytest.approx(BUILDING["margin_db"])


def test_short_frames_teach_a_link_nothing():
    mesh = RadioMesh.running(VIDEO, error_db=-3)
    call_loss(mesh, 10)
    assert not any(each.learnt_db for each in mesh.view().radio_links)


@pytest.mark.system
def test_a_link_that_did_badly_is_given_another_chance():
    mesh = RadioMesh.running(ONE_HOP, error_db=7)
    mesh.stream("camera", "hall", 2, 6)
    mesh.run_for(30)
    assert link(mesh.view(), "camera", "hall").learnt_db < 0
    mesh.run_for(40)
    assert not link(mesh.view(), "camera", "hall").learnt_db


def loss_in_a_fade(relay):
    mesh = RadioMesh.running(VIDEO)
    start = mesh.now + 1
    mesh.fade_db = lambda *ends: min(max(8 * (mesh.now - start), 0), 25) * (relay in ends)
    return call_loss(mesh, 4), mesh.view().health.text


def test_a_call_leaves_a_fading_relay_before_its_frames_are_lost(monkeypatch):
    loss, said = loss_in_a_fade("hall")
    assert loss == 0 and "hall" in said and "has faded to" in said
    monkeypatch.setattr(smoothing, "_STEADY_DIP_DB", 100)
    assert loss_in_a_fade("hall")[0] > 0.02


def gap_when_a_relay_dies():
    mesh = RadioMesh.running(VIDEO)
    mesh.stream(*ENDS["video"], seconds=3, **CALL)
    mesh.run_for(0.5)
    mesh.kill("stairs")
    mesh.run_for(2.5)
    return longest_gap(mesh, *ENDS["video"], mesh.now - 2.6)


def test_packets_take_the_spare_before_any_route_has_changed(monkeypatch):
    assert gap_when_a_relay_dies() < 0.6
    monkeypatch.setattr(Switch, "_answers", lambda switch, node: switch._is_usable(node))
    assert gap_when_a_relay_dies() > 0.8


@pytest.mark.system
def test_a_lossy_relay_is_named_and_avoided_until_it_mends():
    mesh = RadioMesh.running(VIDEO)
    mesh.drops = lambda sender: 0.3 * (sender == "hall")
    assert call_loss(mesh, 1) > 0.15
    call_loss(mesh, 7)
    assert call_loss(mesh, 3) == 0
    result = mesh.view()
    assert all("hall" not in route.nodes for route in result.plan.streams["video"].routes)
    assert result.health.state == "impaired"
    assert (
        result.health.text.startswith("the link from hall to") and "% of its" in result.health.text
    )
    mesh.drops = lambda _: 0
    mesh.run_for(70)
    assert (health := mesh.view().health).state == "working", health.text
    assert "hall" in mesh.view().plan.streams["video"].routes[0].nodes


def over_nothing_but_lossy_links():
    mesh = RadioMesh.running(VIDEO)
    mesh.drops = lambda sender: 0.3 * (sender == "camera")
    mesh.stream(*ENDS["video"], 1.5, 6)
    mesh.run_for(6)
    return mesh.view()


def test_a_lossy_link_is_still_used_where_there_is_no_other_way(monkeypatch):
    result = over_nothing_but_lossy_links()
    assert result.measured["video"].floor_met and result.health.state == "impaired"
    monkeypatch.setattr(Repeats, "ask", lambda *_: None)
    result = over_nothing_but_lossy_links()
    assert result.measured["video"].floor_met is False and result.health.state == "failing"
    assert "below its floor of 1.5. Likely cause: the link from camera to" in result.health.text


def numbers_through_a_lossy_air():
    mesh = RadioMesh.running(VIDEO)
    in_windows_from = mesh.now + 0.2  # A flow's first packets are sparse, and are not repeated.
    mesh.drops = lambda _: 0.03 * (mesh.now > in_windows_from)
    mesh.stream("camera", "sensor", 1.4, 2)
    mesh.run_for(2.5)
    return [round((at - delay) / 0.008) for at, delay, _ in mesh.received("camera", "sensor")]


def test_what_the_radios_lose_is_repeated_and_arrives_in_order(monkeypatch):
    numbers = numbers_through_a_lossy_air()
    assert numbers == list(range(numbers[0], numbers[0] + 250))
    monkeypatch.setattr(Repeats, "ask", lambda *_: None)
    numbers = numbers_through_a_lossy_air()
    assert 200 < len(numbers) < 240 and numbers == sorted(numbers)


def test_a_floor_keeps_its_priority_and_its_order_while_a_link_changes_mode():
    mesh = RadioMesh.running(BUILDING, channel=ControlChannel(delay=0.04))
    start, labels = mesh.now + 1, set()
    mesh.fade_db = lambda *ends: 6 * ("camera" in ends) * (mesh.now > start)
    mesh.stream(*ENDS["video"], 1.4, 3)
    mesh.stream("camera", "yard", 12, 3)
    mesh.stream(*ENDS["backup"], 8, 3)
    for _ in range(32):
        mesh.run_for(0.1)
        labels.update(mesh.forwarders["camera"].table.streams["video"].shares)
    assert len(labels) > 1
    received = mesh.received(*ENDS["video"])
    sent = [at - delay for at, delay, _ in received]
    assert len(sent) == 375 and sent == sorted(sent) and mesh.view().measured["video"].loss == 0
    assert max(delay for at, delay, _ in received if at - delay > start) < 0.15


def route_changes_under_fading(seconds):
    mesh, draws = RadioMesh.running(VIDEO), defaultdict(random.Random)
    for ends in permutations(mesh.address, 2):
        draws[ends].seed(" ".join(ends))
    mesh.loses, mesh.fade_db = lambda *_: False, lambda *ends: rician_db(draws[ends])
    mesh.run_for(10)
    changes, before = 0, None
    for _ in range(4 * seconds):
        mesh.run_for(0.25)
        now = mesh.agents["camera"].role.carrying.map.routes.best["gateway"].path
        changes, before = changes + (now != (before or now)), now
    links = (each for each in mesh.view().radio_links if each.state == "up")
    return changes, statistics.median(each.learnt_db or 0 for each in links)


@pytest.mark.system
def test_fast_fading_widens_the_margin_and_moves_no_route(monkeypatch):
    changes, offset_db = route_changes_under_fading(10)
    assert changes == 0 and -6 < offset_db < 0
    monkeypatch.setattr(smoothing, "_LEAST_SWINGS", 1000)
    monkeypatch.setattr(routes, "_HYSTERESIS", 1)
    assert route_changes_under_fading(10)[0] > 3


def test_status_judges_a_floor_by_what_arrives_and_only_while_it_is_called_on():
    mesh = RadioMesh.running(BUILDING)
    assert mesh.view().health.text == "every node answers, and no stream is sending"
    for mbps, is_met in (0.5, None), (1.5, True):
        mesh.stream(*ENDS["video"], mbps, 6)
        mesh.run_for(6)
        video = (result := mesh.view()).measured["video"]
        assert video.offered_mbps == pytest.approx(mbps, rel=0.02) and video.floor_met is is_met
        assert result.health.state == "working"
    hop = link(result, "camera", "hall")
    assert (hop.state, round(hop.signal_dbm), hop.loss) == ("up", -78, 0)
    assert result.network.agents["hall"].addresses == ["10.77.0.2", "fd64:6672:6c79::a4d:2"]

    mesh.kill("gateway")
    mesh.stream(*ENDS["video"], 1.5, 5)
    mesh.run_for(5)
    assert mesh.view().health.text.endswith("Likely cause: gateway is dead or cut off")
