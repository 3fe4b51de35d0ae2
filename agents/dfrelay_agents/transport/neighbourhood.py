"""What an agent last heard from each neighbour, and what it owes them.

Order comes from (incarnation, sequence). An incarnation is a random number that a process draws
when it starts, so it needs no clock and no stored counter. An unknown one is believed at once, and
the one that it replaces is ignored for as long as the new one is heard, in case its envelopes are
still under way. Safety does not rest on this: leases and grants refuse old messages themselves.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TypeVar

from dfrelay_agents import released
from dfrelay_agents.files.config import AgentConfig
from dfrelay_agents.transport.delivery import Delivery, Loss
from dfrelay_agents.wire import codec
from dfrelay_agents.wire.messages import Body, Echo, Envelope

B = TypeVar("B", bound=Body)
Kinds = set[type[Body]]

# One heartbeat in this many carries every message. A lower number would mend a lost offer or price
# sooner, at the cost of more traffic in an idle network.
_BEATS_PER_FULL_REPEAT = 5
_INCARNATIONS_REMEMBERED = 16  # No peer restarts this often while one envelope is under way.


class Event(Enum):
    """News that is not a message."""

    PEERS = auto()
    """A peer has appeared, restarted or come back, or has announced what it understands."""
    TIMER = auto()
    PORT = auto()
    """Something beside the agent, such as its forwarder, has news."""


class Liveness(Enum):
    """Any envelope makes a neighbour ALIVE. Silence leads on to LATE, and then to GONE."""

    EXPECTED = auto()
    """It has never been heard, and is GONE once our patience ends."""
    ALIVE = auto()
    LATE = auto()
    """It has missed a heartbeat, and is asked for its state."""
    GONE = auto()


@dataclass(slots=True)
class _Neighbour:
    known_since: float
    incarnation: int | None = None
    heard_at: float | None = None
    inbox: dict[type[Body], Body] = field(default_factory=dict)
    sequences: dict[type[Body], int] = field(default_factory=dict)
    replaced: deque[int] = field(default_factory=lambda: deque(maxlen=_INCARNATIONS_REMEMBERED))
    outbox: dict[type[Body], Body] = field(default_factory=dict)
    delivery: Delivery = field(default_factory=Delivery)
    understands: frozenset[str] = released.KINDS

    @property
    def sendable(self) -> dict[type[Body], Body]:
        return {kind: body for kind, body in self.outbox.items() if body.kind in self.understands}


class Neighbourhood:
    def __init__(self, config: AgentConfig, incarnation: int, now: float) -> None:
        self.incarnation, self.started = incarnation, now
        self.news: set[type[Body] | Event] = set()
        """What has happened since the role last acted: events, and the messages that changed."""
        self.announced: Mapping[str, frozenset[str]] = {}
        """For each peer, the kinds that we take from it and that it cannot take for granted."""
        self._peers: dict[str, _Neighbour] = {}
        self._changed: dict[str, Kinds] = {}
        self._due: dict[str, Kinds] = {}
        """The peers that get an envelope even with no news, and the kinds that it must carry."""
        self._unconfirmed: dict[str, Delivery] = {}
        self._loss = Loss()
        self._owed_everything: dict[str, bool] = {}
        self._sequence = self._beats = 0
        self.round = self.heard_round = 0
        """In protocol 2, the round that our envelopes carry, and the latest that any other has."""
        self.configure(config, now)

    def configure(self, config: AgentConfig, now: float) -> None:
        self._timing, self._protocol = config.timing, config.format
        self._peers = {name: self._peers.get(name) or _Neighbour(now) for name in config.peers}
        self.news.add(Event.PEERS)

    def get(self, peer: str, kind: type[B]) -> B | None:
        """The newest message of a kind. A repeat keeps the old object, so `is` tells news."""
        neighbour = self._peers.get(peer)
        return neighbour and neighbour.inbox.get(kind)  # type: ignore[return-value]

    def incarnation_of(self, peer: str) -> int | None:
        return self._peers[peer].incarnation

    def understands(self, peer: str, kind: str) -> bool:
        """Whether messages of this kind reach the peer. If not, they wait in its outbox."""
        return kind in self._peers[peer].understands

    def liveness(self, peer: str, now: float) -> tuple[Liveness, float]:
        """The peer's state, and when that ends unless the peer is heard."""
        neighbour, timing = self._peers[peer], self._timing
        if (heard_at := neighbour.heard_at) is None:
            state, until = Liveness.EXPECTED, neighbour.known_since + timing.patience
        elif now < (until := heard_at + 1.5 * timing.heartbeat):
            state = Liveness.ALIVE
        else:
            state, until = Liveness.LATE, heard_at + timing.silence
        return (state, until) if now < until else (Liveness.GONE, math.inf)

    def is_gone(self, peer: str, now: float) -> bool:
        return self.liveness(peer, now)[0] is Liveness.GONE

    def present(self, peers: Iterable[str], now: float) -> list[str]:
        return [peer for peer in peers if not self.is_gone(peer, now)]

    def silences(self, now: float) -> dict[str, float]:
        """For how long each peer that is gone has been silent."""
        return {
            name: now - (peer.known_since if peer.heard_at is None else peer.heard_at)
            for name, peer in self._peers.items()
            if self.is_gone(name, now)
        }

    def overdue(self, now: float) -> tuple[list[str], float]:
        """The peers that missed a heartbeat but are not gone, and when that may next change."""
        states = {name: self.liveness(name, now) for name in self._peers}
        changes = (until for state, until in states.values() if state is not Liveness.EXPECTED)
        late = [name for name, (state, _) in states.items() if state is Liveness.LATE]
        return late, min(changes, default=math.inf)

    def quiet_until(self, *, is_busy: bool) -> float:
        """Until then, no round may add to what it has sent."""
        return -math.inf

    def are_repeating(self, peers: Iterable[str]) -> bool:
        """Whether these peers and we confirm and repeat our news, as the channel loses some."""
        return self._loss.matters and all(self._peers[n].delivery.may_confirm for n in peers)

    def take(self, name: str, envelope: Envelope, now: float) -> None:
        peer = self._peers[name]
        if envelope.incarnation != peer.incarnation:
            if envelope.incarnation in peer.replaced and not self.is_gone(name, now):
                return
            if peer.incarnation is not None:
                peer.replaced.append(peer.incarnation)
                self._changed[name] = set(peer.outbox)
            peer.incarnation, peer.inbox, peer.sequences = envelope.incarnation, {}, {}
            peer.understands = released.KINDS
            peer.delivery.restart()
            self.news.add(Event.PEERS)
            self.repeat([name])
        if self.is_gone(name, now):
            self.news.add(Event.PEERS)
        if envelope.understands and not envelope.understands <= peer.understands:
            peer.understands = released.KINDS | envelope.understands
            self.news.add(Event.PEERS)
            self.repeat([name])
        peer.heard_at, self.heard_round = now, max(self.heard_round, envelope.round)
        for body in envelope.bodies:
            kind = type(body)
            if envelope.sequence > peer.sequences.get(kind, -1):
                peer.sequences[kind] = envelope.sequence
                if not _same(known := peer.inbox.get(kind), body):
                    peer.inbox[kind] = body
                    if envelope.ask or not _is_only_renewed(known, body):
                        self.news.add(kind)
        peer.delivery.take(envelope.echo, self._loss, now)
        if envelope.echo and envelope.echo.wants_confirmation:
            self._due.setdefault(name, set())
        if envelope.ask:
            self.repeat([name])

    def post(self, peer: str, body: Body, *, urgent: bool = True) -> None:
        """Set our state towards a peer. Unless it is urgent news, it waits for a heartbeat."""
        outbox = self._peers[peer].outbox
        if urgent and self.understands(peer, body.kind) and not _same(outbox.get(type(body)), body):
            self._changed.setdefault(peer, set()).add(type(body))
        outbox[type(body)] = body

    def posted(self, peer: str, kind: type[B]) -> B | None:
        return self._peers[peer].outbox.get(kind)  # type: ignore[return-value]

    def repeat(self, peers: Iterable[str], *, ask: bool = False) -> None:
        """Send these peers all of our state again and, if `ask`, have them do the same."""
        for peer in peers:
            self._owed_everything[peer] = ask or self._owed_everything.get(peer, False)

    def beat(self) -> None:
        """Send every peer a heartbeat."""
        self._beats += 1
        if self._beats % _BEATS_PER_FULL_REPEAT == 1:
            self.repeat(self._peers)
        for name, peer in self._peers.items():
            kinds = (kind for kind in peer.outbox if kind.is_in_every_heartbeat)
            self._due.setdefault(name, set()).update(kinds)

    def envelope(
        self,
        topic: str,
        bodies: list[Body],
        ask: bool = False,
        echo: Echo | None = None,
        understands: frozenset[str] | None = None,
    ) -> bytes:
        self._sequence += 1
        order = self.incarnation, self._sequence
        envelope = Envelope(*order, ask, bodies, self.round, echo, understands)
        return codec.encode(topic, envelope, self._protocol)

    @property
    def repeat_at(self) -> float:
        """When `flush` must be called at the latest."""
        return min((each.repeat_at for each in self._unconfirmed.values()), default=math.inf)

    def flush(self, now: float) -> list[tuple[str, bytes]]:
        changed, due, everything = self._changed, self._due, self._owed_everything
        self._changed, self._due, self._owed_everything = {}, {}, {}
        for name, delivery in list(self._unconfirmed.items()):
            if delivery.is_hopeless or name not in self._peers:
                delivery.give_up()
            if not delivery.unconfirmed:
                del self._unconfirmed[name]
            elif now >= delivery.repeat_at:
                changed.setdefault(name, set())
        return [
            (name, data)
            for name in changed | due | everything
            if name in self._peers
            for data in self._to(name, changed.get(name), due.get(name), everything.get(name), now)
        ]

    def _to(
        self, name: str, news: Kinds | None, due: Kinds | None, ask: bool | None, now: float
    ) -> Iterator[bytes]:
        """`ask` is None unless the peer is owed everything. Empty `news` stands for a repeat."""
        outbox, delivery = self._peers[name].sendable, self._peers[name].delivery

        def echo(bodies: list[Body], *, confirm: bool) -> Echo | None:
            is_understood = bool(bodies) or delivery.heard is not None
            return delivery.echo(now, confirm=confirm) if is_understood else None

        if news is None and ask is None:
            bodies = [body for kind, body in outbox.items() if kind in (due or ())]
            yield self.envelope(name, bodies, echo=echo(bodies, confirm=False))
            # A lost confirmation has the news sent twice again, which costs far more than a copy.
            if not bodies and delivery.heard is not None and self._loss.is_heavy:
                yield self.envelope(name, [], echo=echo([], confirm=False))
            return
        if news and self.are_repeating([name]):
            delivery.track(news)
            self._unconfirmed[name] = delivery
        kinds = delivery.unconfirmed.union(news or (), due or ())
        bodies = [body for kind, body in outbox.items() if ask is not None or kind in kinds]
        confirm = bool(delivery.unconfirmed)
        if confirm:
            delivery.plan_repeat(self._timing, now)
        announced = None if ask is None else self.announced.get(name)
        yield self.envelope(name, bodies, bool(ask), echo(bodies, confirm=confirm), announced)
        awaited = {kind for kind in news or delivery.unconfirmed if kind.is_awaited}
        if awaited and confirm and news is not None and self._loss.is_heavy:
            copy = [body for body in bodies if type(body) in awaited]
            is_whole = awaited == delivery.unconfirmed
            yield self.envelope(name, copy, echo=echo(copy, confirm=is_whole))


def _is_only_renewed(known: Body | None, body: Body) -> bool:
    if known is None or (field := body.renewed_field) is None:
        return False
    return known.__dict__ | {field: None} == body.__dict__ | {field: None}


def _same(known: Body | None, body: Body) -> bool:
    """Much quicker than the models' own `==`, and most envelopes are repeats."""
    return known is not None and known.__dict__ == body.__dict__
