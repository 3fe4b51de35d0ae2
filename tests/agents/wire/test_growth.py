"""A later release adds a message and a field, and its agents run beside today's."""

from typing import ClassVar, Literal

import msgpack
import pytest

import dfrelay
from dfrelay.settings import Settings
from dfrelay_agents import released
from dfrelay_agents.control import agent
from dfrelay_agents.control.mesh.node import MeshNode
from dfrelay_agents.control.optimisers import role_for
from dfrelay_agents.wire import codec
from dfrelay_agents.wire.messages import Body, Report
from dfrelay_deploy.networks.simulation import ControlChannel, Simulation
from tests.agents import frames
from tests.network import ladder
from tests.support import ROOT


class Greeting(Body):
    kind: Literal["greeting"] = "greeting"
    text: str


class LaterNode(MeshNode):
    hears: ClassVar = MeshNode.hears | {"node": (*MeshNode.hears["node"], Greeting)}

    def configure(self, config, now):
        super().configure(config, now)
        for name in config.peers_in("node"):
            self.neighbours.post(name, Greeting(text=f"from {config.name}"))


@pytest.fixture
def later(monkeypatch):
    """The names of the nodes that run the later release, from their next start."""
    names = {"a", "p"}
    monkeypatch.setattr(
        agent, "role_for", lambda config: LaterNode if config.name in names else role_for(config)
    )
    return names


def unpacked(data):
    return msgpack.unpackb(data.partition(b"\0")[2])


def greeted_pairs(simulation):
    pairs = set()

    def note(sender, receiver, bodies):
        if any(body["kind"] == "greeting" for body in bodies):
            pairs.add((sender, receiver))

    frames.eavesdrop(simulation, note)
    return pairs


@pytest.mark.parametrize("loss", [0, 0.3])
def test_a_new_kind_goes_only_to_peers_that_have_announced_it(later, loss):
    simulation = Simulation(dfrelay.load(ladder()), Settings(gap=0.01), ControlChannel(loss))
    pairs, agents = greeted_pairs(simulation), simulation.agents
    assert simulation.converge(500).converged
    assert simulation.run_until(30, lambda: agents["p"].neighbours.get("a", Greeting))
    assert agents["p"].neighbours.get("a", Greeting).text == "from a"
    assert "q" in agents["a"].config.peers and not agents["a"].neighbours.understands(
        "q", "greeting"
    )
    assert pairs == {("a", "p"), ("p", "a")}
    assert not any(each.skipped or each.dropped for each in agents.values())


def test_what_a_peer_understands_is_learnt_again_when_it_restarts(later):
    simulation = Simulation(dfrelay.load(ladder()), Settings())
    pairs = greeted_pairs(simulation)
    simulation.run_until(0.1)
    later.symmetric_difference_update("pq")
    simulation.start("p")
    simulation.start("q")
    simulation.run_until(0.2)
    pairs.clear()
    for name in "apq":
        simulation.agents[name].neighbours.repeat(simulation.agents[name].config.peers)
    simulation.run_until(2)
    assert pairs == {("a", "q"), ("q", "a")}


@pytest.mark.parametrize(("scenario", "protocol"), [("paper", 1), (ladder(), 2)])
def test_unknown_kinds_fields_and_elements_are_skipped_and_counted(scenario, protocol):
    def converged(grow):
        simulation = Simulation(dfrelay.load(scenario), Settings(gap=0.01))
        deliver, added = simulation.deliver, dict.fromkeys(simulation.agents, 0)
        for each in simulation.agents.values():
            each.neighbours.announced = {}  # So all envelopes stay plain, and can be edited.

        def grown(sender, receiver, data):
            tree = unpacked(data)
            bodies = [body | {"colour": "red"} for body in tree[4]]
            tree[4] = [*bodies, {"kind": "greeting", "text": "hello"}]
            tree += [None] * (6 + protocol - len(tree)) + ["an element"]
            added[receiver] += len(bodies) + 2
            deliver(sender, receiver, codec.prefix(receiver) + msgpack.packb(tree))

        simulation.deliver = grown if grow else deliver
        result = simulation.converge(100)
        assert {name: each.skipped for name, each in simulation.agents.items()} == added
        return result

    plain, grown = converged(False), converged(True)
    assert grown.converged and (grown.rounds, grown.value) == (plain.rounds, plain.value)
    for status in grown.network.agents.values():
        assert not status.dropped_messages and not status.problems
    assert grown.network.agents["c1"].skipped_unknown > 0


def test_every_kind_that_needs_no_announcement_is_in_a_released_sample():
    files = (ROOT / "tests/formats").rglob("*.hex")
    samples = [bytes.fromhex(line) for file in files for line in file.read_text().split()]
    envelopes = [unpacked(frame) for frame in samples if b"\xa4kind" in frame]
    assert {body["kind"] for tree in envelopes for body in tree[4]} == released.KINDS


def test_every_kind_of_message_is_heard_by_some_role_and_means_one_thing():
    def derived(kind):
        return [each for child in kind.__subclasses__() for each in (child, *derived(child))]

    heard = {*frames.vocabulary(1).values(), *frames.vocabulary(2).values()}
    ours = (each for each in derived(Body) if each.__module__.startswith("dfrelay"))
    defined = [each for each in ours if "kind" in each.__annotations__]
    assert set(defined) - heard == {Report}, "a role must name a new message in `hears`"
    assert len(codec.vocabulary_of(defined)) == len(defined)
