"""What an agent last heard from each neighbour, and what it owes them.

Order comes from (incarnation, sequence). An incarnation is a random number that a process draws
when it starts, so it needs no clock and no stored counter. An unknown one is believed at once, and
the one that it replaces is ignored for as long as the new one is heard, in case some of its frames
are still under way. Safety does not rest on this: leases and grants refuse old messages themselves.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

from dfrelay_agents import codec
from dfrelay_agents.config import AgentConfig
from dfrelay_agents.messages import Body, Frame, Offer, Price

B = TypeVar("B", bound=Body)

_BEATS_PER_FULL_REPEAT = 5
_INCARNATIONS_REMEMBERED = 16


@dataclass(slots=True)
class _Neighbour:
    known_since: float
    incarnation: int | None = None
    heard_at: float | None = None
    inbox: dict[type, Body] = field(default_factory=dict)
    sequences: dict[type, int] = field(default_factory=dict)
    replaced: deque[int] = field(default_factory=lambda: deque(maxlen=_INCARNATIONS_REMEMBERED))
    outbox: dict[type, Body] = field(default_factory=dict)


class Neighbourhood:
    def __init__(self, config: AgentConfig, incarnation: int, now: float) -> None:
        self.incarnation, self.started = incarnation, now
        self.news: set[type] = set()
        """The kinds of message that have changed. `Frame` stands for the peers, or the time."""
        self._peers: dict[str, _Neighbour] = {}
        self._changed: dict[str, dict[type, Body]] = {}
        self._owed_everything: dict[str, bool] = {}
        self._sequence = self._beats = 0
        self.configure(config, now)

    def configure(self, config: AgentConfig, now: float) -> None:
        self._timing = config.timing
        self._silence = config.timing.silence
        self._peers = {name: self._peers.get(name) or _Neighbour(now) for name in config.peers}
        self.news.add(Frame)

    def get(self, peer: str, kind: type[B]) -> B | None:
        """The newest message of a kind. A repeat keeps the old object, so `is` tells news."""
        neighbour = self._peers.get(peer)
        return neighbour and neighbour.inbox.get(kind)  # type: ignore[return-value]

    def incarnation_of(self, peer: str) -> int | None:
        return self._peers[peer].incarnation

    def gone_at(self, peer: str) -> float:
        """When the peer counts as gone, unless it is heard before."""
        neighbour = self._peers[peer]
        if neighbour.heard_at is None:
            return neighbour.known_since + self._timing.patience
        return neighbour.heard_at + self._silence

    def present(self, peers: Iterable[str], now: float) -> list[str]:
        return [peer for peer in peers if now < self.gone_at(peer)]

    def silences(self, now: float) -> dict[str, float]:
        """For how long each peer that is gone has been silent."""
        return {
            name: now - (peer.known_since if peer.heard_at is None else peer.heard_at)
            for name, peer in self._peers.items()
            if now >= self.gone_at(name)
        }

    def overdue(self, now: float) -> tuple[list[str], float]:
        """The peers that missed a heartbeat but are not gone, and when that may next change."""
        late, next_change = [], math.inf
        grace, silence = 1.5 * self._timing.heartbeat, self._silence
        for name, peer in self._peers.items():
            heard_at = peer.heard_at
            if heard_at is not None and now < heard_at + grace:
                next_change = min(next_change, heard_at + grace)
            elif heard_at is not None and now < heard_at + silence:
                late.append(name)
                next_change = min(next_change, heard_at + silence)
        return late, next_change

    def take(self, name: str, frame: Frame, now: float) -> None:
        peer = self._peers[name]
        if frame.incarnation != peer.incarnation:
            if frame.incarnation in peer.replaced and now < self.gone_at(name):
                return
            if peer.incarnation is not None:
                peer.replaced.append(peer.incarnation)
            peer.incarnation, peer.inbox, peer.sequences = frame.incarnation, {}, {}
            self.news.add(Frame)
            self.repeat([name])
        if now >= self.gone_at(name):
            self.news.add(Frame)
        peer.heard_at = now
        for body in frame.bodies:
            kind = type(body)
            if frame.sequence > peer.sequences.get(kind, -1):
                peer.sequences[kind] = frame.sequence
                if not _same(known := peer.inbox.get(kind), body):
                    peer.inbox[kind] = body
                    if frame.ask or not _only_restamped(known, body):
                        self.news.add(kind)
        if frame.ask:
            self.repeat([name])

    def post(self, peer: str, body: Body, *, urgent: bool = True) -> None:
        """Set our state towards a peer. Unless it is urgent news, it waits for a heartbeat."""
        outbox = self._peers[peer].outbox
        if urgent and not _same(outbox.get(type(body)), body):
            self._changed.setdefault(peer, {})[type(body)] = body
        outbox[type(body)] = body

    def repeat(self, peers: Iterable[str], *, ask: bool = False) -> None:
        """Send these peers all of our state again and, if `ask`, have them do the same."""
        for peer in peers:
            self._owed_everything[peer] = ask or self._owed_everything.get(peer, False)

    def beat(self) -> None:
        """A heartbeat. Most leave out the rounds' messages, for which whoever waits will ask."""
        self._beats += 1
        if self._beats % _BEATS_PER_FULL_REPEAT == 1:
            self.repeat(self._peers)
        for name, peer in self._peers.items():
            slow = {kind: body for kind, body in peer.outbox.items() if kind not in (Offer, Price)}
            self._changed.setdefault(name, {}).update(slow)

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


def _only_restamped(known: Body | None, body: Body) -> bool:
    """A lease's new stamp is no news. It is taken up at the next heartbeat."""
    return known is not None and known.__dict__ | {"stamp": 0} == body.__dict__ | {"stamp": 0}


def _same(known: Body | None, body: Body) -> bool:
    """Much quicker than the models' own `==`, and most frames are repeats."""
    return known is not None and known.__dict__ == body.__dict__
