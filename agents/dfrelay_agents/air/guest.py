"""A control node or the coordinator, run by the node that holds its seat.

It is a process of its own, and talks only to that host, which passes its letters on. A frame
between the two is a topic and then msgpack: a name and an envelope, or nil and the guest's
contacts.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import msgpack

from dfrelay_agents.air.agent import AirAgent
from dfrelay_agents.air.directory import Contact, Contacts
from dfrelay_agents.control.role import Ports
from dfrelay_agents.files.config import AgentConfig, Peer
from dfrelay_agents.files.store import NoStore
from dfrelay_agents.wire import codec
from dfrelay_agents.wire.messages import Report


def frame(topic: str, name: str | None, content: bytes | Contacts) -> bytes:
    return codec.prefix(topic) + msgpack.packb([name, content])  # type: ignore[no-any-return]


def unframe(data: bytes) -> tuple[str, bytes] | Contacts:
    name, content = msgpack.unpackb(data.partition(b"\0")[2])
    return (name, content) if name else {n: Contact(*each) for n, each in content.items()}


class Guest(AirAgent):
    def __init__(self, file: AgentConfig, ports: Ports, incarnation: int, now: float) -> None:
        (self._host,) = file.peers
        self._sign_of_life_at = now
        # Another part of the mesh may have a coordinator too, and a control node may follow either.
        store = NoStore(file.control.tenure if file.control else "")
        super().__init__(file, replace(ports, store=store, may_have_twin=True), incarnation, now)

    @property
    def wake_at(self) -> float:
        return min(super().wake_at if self._contacts else math.inf, self._sign_of_life_at)

    @property
    def sockets(self) -> Mapping[str, Peer]:
        return self.file.peers

    def receive(self, peer: str, data: bytes, now: float) -> None:
        if isinstance(content := unframe(data), tuple):
            self.take(*content, now)
        elif content:
            self.follow(content, now)

    def advance(self, now: float) -> list[tuple[str, bytes]]:
        """It has no contacts, and does nothing, until its host's claim has settled."""
        letters = self.letters(now) if self._contacts else []
        frames = [frame(self._host, name, data) for name, data in letters]
        if now >= self._sign_of_life_at:
            self._sign_of_life_at = now + self.config.timing.heartbeat
            frames = frames or [frame(self._host, None, {})]
        return [(self._host, each) for each in frames]

    def report(self, now: float, fields: Mapping[str, Any] | None = None) -> Report:
        return super().report(now, fields).model_copy(update={"host": self._host})

    def _with_peers(self) -> AgentConfig:
        """A coordinator deals only with the cells of its own part of the mesh."""
        config = super()._with_peers()
        if (part := config.coordinator) is None:
            return config
        cells = config.peers.keys()
        groups = [kept for group in part.groups if (kept := [n for n in group if n in cells])]
        # A node that has missed an `apply` may be in a cell that the file no longer has.
        unknown = [[a, b] for a in cells - part.starting_shares.keys() for b in cells if a != b]
        pairs = [pair for pair in part.shared_radios if cells >= set(pair)] + sorted(unknown)
        part = part.model_copy(update={"groups": groups, "shared_radios": pairs})
        return config.model_copy(update={"coordinator": part})
