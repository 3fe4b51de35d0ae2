"""Envelopes as a test reads and forges them, with every kind of message that any agent hears."""

import pkgutil
from collections import defaultdict

import msgpack

from dfrelay_agents.air.messages import Dispatch, Relayed, Revoked
from dfrelay_agents.control.optimisers import OPTIMISERS, report_vocabulary
from dfrelay_agents.wire import codec, deltas
from dfrelay_agents.wire.messages import Configure, Envelope


def vocabulary(protocol):
    roles = map(pkgutil.resolve_name, OPTIMISERS[protocol].roles.values())
    heard = [kind for role in roles for kinds in role.hears.values() for kind in kinds]
    return codec.vocabulary_of([*heard, Configure, Dispatch, Relayed, Revoked]) | report_vocabulary(
        protocol
    )


_VOCABULARIES = {protocol: vocabulary(protocol) for protocol in OPTIMISERS}


def decode(data, protocol=1):
    return codec.decode(data, protocol, _VOCABULARIES[protocol])


def encode(topic, *bodies, protocol=1):
    return codec.encode(topic, Envelope(1, 1, False, list(bodies)), protocol)


def eavesdrop(simulation, on_messages):
    """Call `on_messages(sender, receiver, maps)` for each envelope of protocol 2, as it is sent."""
    transcripts, incarnations = defaultdict(deltas.Transcript), {}

    def note(sender, receiver, data):
        pair, packed = (sender, receiver), {}
        if delta := deltas.delta_in(data):
            _, *values = transcripts[pair].read(incarnations[sender], delta, 1 << 20) or [None]
            packed = {msgpack.unpackb(value)["kind"]: value for value in values}
        else:
            envelope = codec.decode(data, 2, _VOCABULARIES[2], packed=packed)
            incarnations[sender] = envelope.incarnation
            if envelope.understands:
                transcripts.pop(pair, None)
        transcripts[pair].packed |= packed
        on_messages(sender, receiver, list(map(msgpack.unpackb, packed.values())))

    simulation.on_frame = note
