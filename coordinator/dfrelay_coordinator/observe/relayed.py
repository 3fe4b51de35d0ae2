"""Watching a mesh that has no wires, through whichever one of its nodes answers first."""

import time
from collections.abc import Iterator, Sequence

from dfrelay.errors import InputError, listed
from dfrelay_agents.air.credentials import Signer
from dfrelay_agents.air.messages import DOOR_TOPIC, Dispatch, Relayed, Revoked
from dfrelay_agents.files.config import AgentConfig, Peer
from dfrelay_agents.wire import codec
from dfrelay_agents.wire.messages import Body, Envelope, Report
from dfrelay_coordinator.observe.roster import Roster
from dfrelay_coordinator.observe.watch import Watch, order_for

_KNOCK = "?"  # No name begins with this.


def open_watch(
    roster: Roster, via: str | None = None, *, topics: Sequence[str] = (codec.STATUS_TOPIC,)
) -> Watch:
    """`via` is the name of a node, or a host on which one runs."""
    check_via(roster, via)
    return RelayedWatch(roster, via) if roster.is_on_air else Watch(roster, topics=topics)


def check_via(roster: Roster, via: str | None) -> None:
    if roster.is_on_air:
        _doors(roster, via)
    elif via:
        raise InputError("--via: is only for a mesh with 'forwarding.control: air'; leave it out")


class RelayedWatch(Watch):
    def __init__(self, roster: Roster, via: str | None) -> None:
        super().__init__(roster, agents={})
        self._roster, self._doors = roster, _doors(roster, via)
        self._vocabulary = codec.vocabulary_of([Relayed])
        self._heard_at = 0.0
        self._knock()

    def reports(self, timeout: float) -> Iterator[tuple[str, Report]]:
        if self._door and time.monotonic() > self._heard_at + self._silence:
            self._knock()
        for name, bodies in self._envelopes(timeout):
            if self._door is None and name.startswith(_KNOCK):
                self._enter(name.removeprefix(_KNOCK))
                return
            self._heard_at = time.monotonic()
            yield from (
                (each.agent, each.report) for each in bodies if each.agent in self._roster.agents
            )

    def configure(self, config: AgentConfig) -> None:
        envelope, secret_key = order_for(config, deflate=True), self._roster.secret_key
        signature = Signer(secret_key).order(envelope) if secret_key else b""
        self._send(Dispatch(recipient=config.name, envelope=envelope, signature=signature))

    def revoke(self) -> None:
        """Tell the mesh of the roster's revoked keys. Each node's report then counts them."""
        assert self._roster.secret_key
        revocations = Signer(self._roster.secret_key).revocations(self._roster.revoked)
        self._send(Revoked(revocations=revocations))

    def _knock(self) -> None:
        """Only one node may be watched, since every agent reports to each node that is."""
        self._door: str | None = None
        doors = {_KNOCK + name: peer for name, peer in self._doors.items()}
        self._follow(doors, [DOOR_TOPIC])
        addresses = listed(dict.fromkeys(peer.address for peer in doors.values()), 3)
        self.problems[next(iter(self._doors))] = (
            f"no node answers at {addresses}; run this on a node, or name the address of one that "
            "you can reach with --via"
        )

    def _enter(self, name: str) -> None:
        self._door, self._heard_at = name, time.monotonic()
        self._follow({name: self._doors[name]}, [codec.STATUS_TOPIC])
        self.problems.clear()

    def _send(self, body: Body) -> None:
        if self._door:
            data = codec.encode(codec.OPERATOR_TOPIC, Envelope(0, 0, False, [body]), self._protocol)
            self._subscriptions.send_upstream(self._door, data)

    def _cannot_hear(self, name: str, cause: str) -> None:
        """At a host that the user has named, all keys but one are wrong."""
        if not name.startswith(_KNOCK):
            super()._cannot_hear(name, cause)


def _doors(roster: Roster, via: str | None) -> dict[str, Peer]:
    nodes: dict[str, Peer] = {n: each for n, each in roster.agents.items() if each.role == "node"}
    if via is None or via in nodes:
        return {via: nodes[via]} if via else nodes
    if roster.addressing.socket_folder or not via.strip("[]") or any(c in via for c in " /"):
        raise InputError(f"--via: {via} is no node or host; the nodes are {listed(nodes)}")
    host = f"[{via.strip('[]')}]" if ":" in via else via
    return {
        name: each.model_copy(update={"address": f"tcp://{host}:{each.address.rpartition(':')[2]}"})
        for name, each in nodes.items()
    }
