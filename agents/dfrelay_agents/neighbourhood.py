"""What an agent last heard from each neighbour, and what it owes them.

Order comes from (incarnation, sequence). An incarnation is a random number that a process draws
when it starts, so it needs no clock and no stored counter. An unknown one is believed at once, and
the one that it replaces is ignored for a while, in case some of its frames are still under way.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

from dfrelay_agents import codec
from dfrelay_agents.config import AgentConfig
from dfrelay_agents.messages import Body, Frame

B = TypeVar("B", bound=Body)


class Inbox:
    """The newest message of each kind from one sender."""

    def __init__(self) -> None:
        self.incarnation: int | None = None
        self.heard_at: float | None = None
        self._latest: dict[type, tuple[int, Body]] = {}
        self._replaced: dict[int, float] = {}

    def get(self, kind: type[B]) -> B | None:
        return self._latest.get(kind, (0, None))[1]  # type: ignore[return-value]

    def take(self, frame: Frame, now: float, memory: float) -> bool:
        """File a frame. False if it is from an incarnation replaced under `memory` seconds ago."""
        if frame.incarnation != self.incarnation:
            self._replaced = {old: at for old, at in self._replaced.items() if now < at + memory}
            if frame.incarnation in self._replaced:
                return False
            if self.incarnation is not None:
                self._replaced[self.incarnation] = now
            self.incarnation, self._latest = frame.incarnation, {}
        fresh = not frame.bodies
        for body in frame.bodies:
            sequence, known = self._latest.get(type(body), (-1, None))
            if frame.sequence > sequence:
                # A repeat keeps the old object, so that `is` tells whether there is news.
                self._latest[type(body)] = (
                    frame.sequence,
                    known if known and body == known else body,
                )
                fresh = True
        if fresh:
            self.heard_at = now
        return True


@dataclass
class _Neighbour:
    known_since: float
    inbox: Inbox = field(default_factory=Inbox)
    outbox: dict[type, Body] = field(default_factory=dict)


class Neighbourhood:
    def __init__(self, config: AgentConfig, incarnation: int, now: float) -> None:
        self.incarnation, self.started = incarnation, now
        self._peers: dict[str, _Neighbour] = {}
        self._changed: dict[str, dict[type, Body]] = {}
        self._owed_everything: dict[str, bool] = {}
        self._sequence = 0
        self.configure(config, now)

    def configure(self, config: AgentConfig, now: float) -> None:
        self._timing = config.timing
        self._peers = {name: self._peers.get(name) or _Neighbour(now) for name in config.peers}

    def get(self, peer: str, kind: type[B]) -> B | None:
        return self._peers[peer].inbox.get(kind) if peer in self._peers else None

    def incarnation_of(self, peer: str) -> int | None:
        return self._peers[peer].inbox.incarnation

    def gone_at(self, peer: str) -> float:
        """When the peer counts as gone, unless it is heard before."""
        neighbour = self._peers[peer]
        if neighbour.inbox.heard_at is None:
            return neighbour.known_since + self._timing.patience
        return neighbour.inbox.heard_at + self._timing.silence

    def present(self, peers: Iterable[str], now: float) -> list[str]:
        return [peer for peer in peers if now < self.gone_at(peer)]

    def silences(self, now: float) -> dict[str, float]:
        """For how long each peer that is gone has been silent."""
        return {
            name: now - (peer.known_since if peer.inbox.heard_at is None else peer.inbox.heard_at)
            for name, peer in self._peers.items()
            if now >= self.gone_at(name)
        }

    def overdue(self, now: float) -> tuple[list[str], float]:
        """The peers that missed a heartbeat but are not gone, and when that may next change."""
        late, next_change = [], math.inf
        grace, silence = 1.5 * self._timing.heartbeat, self._timing.silence
        for name, peer in self._peers.items():
            heard_at = peer.inbox.heard_at
            if heard_at is not None and now < heard_at + grace:
                next_change = min(next_change, heard_at + grace)
            elif heard_at is not None and now < heard_at + silence:
                late.append(name)
                next_change = min(next_change, heard_at + silence)
        return late, next_change

    def take(self, peer: str, frame: Frame, now: float) -> None:
        inbox = self._peers[peer].inbox
        newcomer = frame.incarnation != inbox.incarnation
        if inbox.take(frame, now, self._timing.silence) and (frame.ask or newcomer):
            self.repeat([peer])

    def post(self, peer: str, body: Body, *, urgent: bool = True) -> None:
        """Set our state towards a peer. Unless it is urgent news, it waits for a heartbeat."""
        outbox = self._peers[peer].outbox
        if urgent and outbox.get(type(body)) != body:
            self._changed.setdefault(peer, {})[type(body)] = body
        outbox[type(body)] = body

    def repeat(self, peers: Iterable[str], *, ask: bool = False) -> None:
        """Send these peers all of our state again and, if `ask`, have them do the same."""
        for peer in peers:
            self._owed_everything[peer] = ask or self._owed_everything.get(peer, False)

    def frame(self, topic: str, bodies: Iterable[Body], ask: bool = False) -> bytes:
        self._sequence += 1
        return codec.encode(topic, self.incarnation, self._sequence, ask, list(bodies))

    def flush(self) -> Iterator[tuple[str, bytes]]:
        changed, everything = self._changed, self._owed_everything
        self._changed, self._owed_everything = {}, {}
        for name in changed | everything:
            if name in self._peers:
                bodies = self._peers[name].outbox if name in everything else changed[name]
                yield name, self.frame(name, bodies.values(), everything.get(name, False))
