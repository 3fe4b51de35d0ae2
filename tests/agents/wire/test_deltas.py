"""Deltas: small while nothing is lost, and never misread when something is."""

import random
import zlib
from typing import Literal

import msgpack
import pytest

import dfrelay
from dfrelay.settings import Settings
from dfrelay_agents.topology.messages import Hearing
from dfrelay_agents.wire import codec, deltas
from dfrelay_agents.wire.messages import Envelope
from dfrelay_deploy.networks.simulation import ControlChannel, Simulation
from tests.network import ladder


def at_rest(**channel):
    simulation = Simulation(dfrelay.load(ladder()), Settings(gap=0.01), ControlChannel(**channel))
    assert simulation.converge(500).converged
    simulation.run_until(simulation.now + 5.5)
    return simulation


def disagreements(simulation):
    """The messages that a peer holds otherwise than they were posted, apart from their stamps."""
    found = []
    for name, agent in simulation.agents.items():
        for peer in agent.config.peers:
            for kind, body in agent.neighbours._peers[peer].sendable.items():
                theirs = simulation.agents[peer].neighbours.get(name, kind)
                dated = {"stamp", "issued"}
                if not theirs or theirs.model_dump(exclude=dated) != body.model_dump(exclude=dated):
                    found.append((name, peer, body.kind))
    return found


def hearing(db):
    return Hearing(usable=True, sending_dbm=None, heard_db=db, onward={})


def test_a_heartbeat_between_idle_neighbours_is_five_bytes_after_its_topic():
    simulation, sizes = at_rest(), set()
    simulation.on_frame = lambda a, b, data: {a, b} == {"a", "p"} and sizes.add(len(data))
    simulation.run_until(simulation.now + 10)
    assert sizes == {len(b"a\0") + 5}


def test_the_last_delta_is_lost_and_the_next_heartbeat_mends_that():
    simulation = at_rest()
    simulation.channel = ControlChannel(loss=1)
    simulation.agents["a"].neighbours.post("p", hearing(-70.0))
    simulation._act("a")
    simulation.channel = ControlChannel()
    assert disagreements(simulation) == [("a", "p", "hearing")]
    simulation.run_until(simulation.now + 1.1)
    assert not disagreements(simulation)


def test_a_peer_that_sees_no_loss_still_confirms_the_news_of_one_that_does():
    simulation, sent = at_rest(), []
    sender = simulation.agents["a"].neighbours
    sender._loss.count(4)
    assert sender.are_repeating(["p"]) and not simulation.agents["p"].neighbours._is_lossy
    simulation.on_frame = lambda a, b, data: (a, b) == ("a", "p") and sent.append(data)
    sender.post("p", hearing(-70.0))
    simulation._act("a")
    simulation.run_until(simulation.now + 0.005)
    assert sent and not sender._peers["p"].delivery.unconfirmed


def test_a_straggler_from_a_life_that_was_never_heard_does_not_shut_out_the_present_one():
    simulation = at_rest()
    straggler = codec.encode("p", Envelope(12345, 1, False, [hearing(-70.0)]), 2)
    simulation.deliver("a", "p", straggler)
    assert disagreements(simulation)
    simulation.run_until(simulation.now + 6)
    assert not disagreements(simulation)


@pytest.mark.parametrize("seed", range(4))
def test_loss_that_is_too_rare_to_be_minded_is_mended_all_the_same(seed):
    simulation = at_rest(loss=0.02, jitter=0.02, duplication=0.05)
    simulation._random.seed(seed)
    simulation.channel = ControlChannel()
    simulation.run_until(simulation.now + 6)
    assert not disagreements(simulation)
    assert not any(agent.dropped for agent in simulation.agents.values())


def test_a_delta_is_read_only_on_its_own_transcript_and_from_its_own_incarnation():
    writer, reader = deltas.Transcript(), deltas.Transcript()
    news = [{"hearing": codec.pack(hearing(db))} for db in (-70.0, -71.0)]
    first, second = (
        deltas.delta_in(b"p\0" + writer.write(7, 3, each, ask=False, ping=False)) for each in news
    )
    assert reader.read(7, second, 1000) is None
    assert reader.read(8, first, 1000) is None
    assert reader.read(7, first, 1000) == [msgpack.packb(3), news[0]["hearing"]]
    reader.packed |= news[0]
    assert reader.read(7, second, 1000) == [msgpack.packb(3), news[1]["hearing"]]
    assert len(second.payload) < 12


def test_a_later_releases_field_is_skipped_and_the_transcripts_stay_alike():
    class LaterHearing(Hearing):
        kind: Literal["hearing"] = "hearing"
        colour: str

    simulation = at_rest()
    sender, recipient = simulation.agents["a"].neighbours, simulation.agents["p"]
    del sender._peers["p"].outbox[Hearing]
    for colour in "red", "green":
        sender.post("p", LaterHearing(**dict(hearing(None)), colour=colour))
        simulation._act("a")
        simulation.run_until(simulation.now + 0.01)
        assert not recipient.neighbours._peers["a"].is_out_of_step
    assert (recipient.skipped, recipient.dropped) == (2, 0)


def test_no_damaged_delta_or_deflated_envelope_crashes_an_agent():
    simulation, frames, chance = (
        Simulation(dfrelay.load(ladder()), Settings()),
        [],
        random.Random(1),
    )
    simulation.on_frame = lambda *frame: frames.append(frame)
    simulation.start("p")
    simulation.run_until(0.2)
    simulation.on_frame = lambda *_: None
    for _ in range(2000):
        sender, receiver, data = chance.choice(frames)
        at = chance.randrange(len(receiver) + 2, len(data))
        damaged = data[:at] + chance.randbytes(chance.randint(0, 2)) + data[at + 1 :]
        simulation.deliver(sender, receiver, damaged)
    assert any(agent.dropped for agent in simulation.agents.values())


def test_an_envelope_that_inflates_beyond_the_limit_is_refused():
    bomb = b"p\0\1" + zlib.compress(bytes(1 << 24), wbits=-15)
    with pytest.raises(codec.BadMessageError, match="does not inflate to at most 524288 bytes"):
        codec.decode(bomb, 2, {}, max_bytes=512 << 10)
