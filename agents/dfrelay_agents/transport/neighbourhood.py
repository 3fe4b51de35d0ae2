"""What an agent last heard from each neighbour, and what it owes them.

Order comes from (incarnation, sequence). An incarnation is a random number that a process draws
when it starts, so it needs no clock and no stored counter. An unknown one is believed at once, and
the one that it replaces is ignored for as long as the new one is heard, in case its envelopes are
still under way. Safety does not rest on this: leases and grants refuse old messages themselves.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from enum import Enum, auto
from typing import TypeVar

from dfrelay_agents import released
from dfrelay_agents.files.config import AgentConfig
from dfrelay_agents.transport.delivery import Delivery, Loss
from dfrelay_agents.transport.peer import PeerState, is_only_renewed, is_same
from dfrelay_agents.wire import codec
from dfrelay_agents.wire.deltas import Delta, Transcript
from dfrelay_agents.wire.messages import Body, Echo, Envelope

B = TypeVar("B", bound=Body)
Kinds = set[type[Body]]

# One heartbeat in this many carries every message. A lower number would mend a lost offer or price
# sooner, at the cost of more traffic in an idle network.
_BEATS_PER_FULL_REPEAT = 5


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


class Neighbourhood:
    renewal: float | None = None
    """Where no regular heartbeat carries a lease's stamps: how often they are sent on their own."""

    def __init__(self, config: AgentConfig, incarnation: int, now: float) -> None:
        self.incarnation, self.started = incarnation, now
        self.news: set[type[Body] | Event] = set()
        """What has happened since the role last acted: events, and the messages that changed."""
        self.announced: Mapping[str, frozenset[str]] = {}
        """For each peer, the kinds that we take from it and that it cannot take for granted."""
        self._peers: dict[str, PeerState] = {}
        self._changed: dict[str, Kinds] = {}
        self._due: dict[str, Kinds] = {}
        """The peers that get an envelope even with no news, and the kinds that it must carry."""
        self._pinged: dict[str, None] = {}
        self._packed: dict[type[Body], tuple[Body, bytes]] = {}
        """The last that was packed of each kind, which often goes to several peers."""
        self._unconfirmed: dict[str, Delivery] = {}
        self._loss = Loss()
        self._owed_everything: dict[str, bool] = {}
        self._sequence = self._beats = 0
        self.round = self.heard_round = 0
        """In protocol 2, the round that our envelopes carry, and the latest that any other has."""
        self.configure(config, now)

    def configure(self, config: AgentConfig, now: float) -> None:
        self._timing, self._protocol = config.timing, config.format
        self._peers = {name: self._peers.get(name) or PeerState(now) for name in config.peers}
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
        return self._is_lossy and all(self._peers[n].delivery.may_confirm for n in peers)

    def take(
        self, name: str, envelope: Envelope, now: float, packed: Mapping[str, bytes] | None = None
    ) -> None:
        """`packed` has its messages as they were sent, by kind, if deltas may follow."""
        peer, is_first = self._peers[name], self._peers[name].incarnation is None
        is_new = envelope.incarnation != peer.incarnation
        if is_new:
            # A delta that cannot be read counts as heard, but may well be from the replaced one.
            is_heard = not (self.is_gone(name, now) or peer.is_out_of_step)
            if envelope.incarnation in peer.replaced and is_heard:
                return
            if not is_first:
                self._changed[name] = set(peer.outbox)
            peer.restart(envelope.incarnation)
        if envelope.understands and not envelope.understands <= peer.understands:
            peer.understands, is_new = released.KINDS | envelope.understands, True
        if is_new:
            self.news.add(Event.PEERS)
            # A delta shows a peer whether it has missed what we sent before we heard of it.
            if is_first and peer.takes_deltas and peer.has_been_sent_all:
                self._due.setdefault(name, set())
            else:
                self.repeat([name])
        self._take_transcript(peer, envelope, packed or {})
        newer = [b for b in envelope.bodies if envelope.sequence > peer.sequences.get(b.kind, -1)]
        peer.sequences |= dict.fromkeys((body.kind for body in newer), envelope.sequence)
        self._hear(name, newer, envelope.round, envelope.ask, now)
        peer.delivery.take(envelope.echo, self._loss, now)
        if envelope.echo and envelope.echo.wants_confirmation:
            peer.wants_confirmation = True
            self._due.setdefault(name, set())
        if envelope.ask:
            self.repeat([name])

    def expand(self, name: str, delta: Delta, max_bytes: int, now: float) -> list[bytes] | None:
        """Do what a delta asks, and unpack it. If it follows one that was lost, ask for all."""
        peer = self._peers[name]
        if delta.ask:
            self.repeat([name])
        elif delta.ping:
            self._due.setdefault(name, set())
        is_known = peer.incarnation is not None
        values = peer.received.read(peer.incarnation or 0, delta, max_bytes) if is_known else None
        peer.is_out_of_step = values is None
        self._loss.count(1 + peer.is_out_of_step)
        if values is None:
            self._hear(name, [], 0, False, now)
            if now >= peer.ask_again_at:
                peer.ask_again_at = now + self._timing.repeat
                self._due.setdefault(name, set())
        return values

    def take_delta(self, name: str, delta: Delta, content: codec.DeltaContent, now: float) -> None:
        peer, (round, bodies, packed) = self._peers[name], content
        peer.received.packed |= packed
        peer.sequences |= dict.fromkeys(packed, peer.newest_sequence)
        self._hear(name, bodies, round, delta.ask or delta.ping, now)

    def post(self, peer: str, body: Body, *, urgent: bool = True) -> None:
        """Set our state towards a peer. Unless it is urgent news, it waits for a heartbeat."""
        outbox = self._peers[peer].outbox
        if (
            urgent
            and self.understands(peer, body.kind)
            and not is_same(outbox.get(type(body)), body)
        ):
            self._changed.setdefault(peer, set()).add(type(body))
        outbox[type(body)] = body

    def posted(self, peer: str, kind: type[B]) -> B | None:
        return self._peers[peer].outbox.get(kind)  # type: ignore[return-value]

    def repeat(self, peers: Iterable[str], *, ask: bool = False) -> None:
        """Send these peers all of our state again and, if `ask`, have them do the same."""
        for peer in peers:
            self._owed_everything[peer] = ask or self._owed_everything.get(peer, False)

    def ask(self, peers: Iterable[str]) -> None:
        """Have these peers send what is due from them, in case it was lost."""
        self.repeat(peers, ask=True)

    def beat(self) -> None:
        """Send every peer a heartbeat."""
        self._beats += 1
        if self._beats % _BEATS_PER_FULL_REPEAT == 1:
            self.repeat(name for name, peer in self._peers.items() if not self._gets_deltas(peer))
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
        *,
        deflate: bool = False,
    ) -> bytes:
        self._sequence += 1
        order = self.incarnation, self._sequence
        envelope = Envelope(*order, ask, bodies, self.round, echo, understands)
        return codec.encode(topic, envelope, self._protocol, deflate=deflate)

    @property
    def repeat_at(self) -> float:
        """When `flush` must be called at the latest."""
        return min((each.repeat_at for each in self._unconfirmed.values()), default=math.inf)

    def flush(self, now: float) -> list[tuple[str, bytes]]:
        changed, due, everything = self._changed, self._due, self._owed_everything
        pinged, self._pinged = self._pinged, {}
        self._changed, self._due, self._owed_everything = {}, {}, {}
        for name, delivery in list(self._unconfirmed.items()):
            if delivery.is_hopeless or name not in self._peers:
                delivery.give_up()
            if not delivery.unconfirmed:
                del self._unconfirmed[name]
            elif now >= delivery.repeat_at:
                changed.setdefault(name, set())
        envelopes: list[tuple[str, bytes]] = []
        for name in {**changed, **due, **everything, **pinged}:
            if not self._is_addressed(name, now):
                continue
            peer, news = self._peers[name], changed.get(name)
            if self._gets_deltas(peer) and name not in everything and peer.has_been_sent_all:
                is_due = name in due or name in pinged
                if delta := self._delta_to(peer, None if is_due else news, ping=name in pinged):
                    envelopes.append((name, codec.prefix(name) + delta))
            else:
                ask = everything.get(name, None if peer.has_been_sent_all else False)
                ask = True if peer.is_out_of_step or name in pinged else ask
                envelopes += (
                    (name, data) for data in self._to(name, news, due.get(name), ask, now)
                )
                peer.wants_confirmation = False
        return envelopes

    @property
    def _is_lossy(self) -> bool:
        return self._loss.matters

    def _is_addressed(self, name: str, now: float) -> bool:
        return name in self._peers

    def _takes_deflated(self, peer: PeerState) -> bool:
        return peer.takes_deltas

    def _gets_deltas(self, peer: PeerState) -> bool:
        """Where envelopes get lost, each must stand alone. A delta also confirms nothing."""
        needs_envelopes = self._is_lossy or peer.delivery.unconfirmed or peer.wants_confirmation
        return self._takes_deflated(peer) and not needs_envelopes

    def _hear(self, name: str, bodies: list[Body], round: int, is_urgent: bool, now: float) -> None:
        peer = self._peers[name]
        if self.is_gone(name, now):
            self.news.add(Event.PEERS)
        peer.heard_at, self.heard_round = now, max(self.heard_round, round)
        for body in bodies:
            if not is_same(known := peer.inbox.get(kind := type(body)), body):
                peer.inbox[kind] = body
                if is_urgent or not is_only_renewed(known, body):
                    self.news.add(kind)

    def _take_transcript(
        self, peer: PeerState, envelope: Envelope, packed: Mapping[str, bytes]
    ) -> None:
        # Only an envelope with all of its sender's state has an announcement.
        if envelope.understands and envelope.sequence > peer.newest_sequence:
            peer.received, peer.is_out_of_step = Transcript(), False
        peer.newest_sequence = max(peer.newest_sequence, envelope.sequence)
        for kind, value in packed.items():
            if envelope.sequence > peer.sequences.get(kind, -1):
                peer.received.packed[kind] = value

    def _pack(self, body: Body) -> bytes:
        last = self._packed.get(type(body))
        if last is None or last[0] is not body:
            last = self._packed[type(body)] = body, codec.pack(body)
        return last[1]

    def _delta_to(self, peer: PeerState, kinds: Kinds | None, *, ping: bool) -> bytes | None:
        """What has changed of these kinds, if anything. With None, a delta is sent in any case."""
        bodies = (body for kind, body in peer.sendable.items() if kinds is None or kind in kinds)
        packed = ((body.kind, self._pack(body)) for body in bodies)
        news = {kind: value for kind, value in packed if value != peer.sent.packed.get(kind)}
        if not news and kinds is not None:
            return None
        ask = peer.is_out_of_step and kinds is None
        return peer.sent.write(self.incarnation, self.round, news, ask=ask, ping=ping)

    def _to(
        self, name: str, news: Kinds | None, due: Kinds | None, ask: bool | None, now: float
    ) -> Iterator[bytes]:
        """`ask` is None unless the peer is owed everything. Empty `news` stands for a repeat."""
        peer = self._peers[name]
        outbox, delivery = peer.sendable, peer.delivery

        def write(bodies: list[Body], *, confirm: bool, is_whole: bool = False) -> bytes:
            is_understood = bool(bodies) or delivery.heard is not None
            echo = delivery.echo(now, confirm=confirm) if is_understood else None
            if is_whole:
                peer.sent, peer.has_been_sent_all = Transcript(), True
            if self._protocol > 1:
                peer.sent.packed |= {body.kind: self._pack(body) for body in bodies}
            announced = self.announced.get(name) if is_whole else None
            deflate = self._takes_deflated(peer)
            asks = is_whole and bool(ask)
            return self.envelope(name, bodies, asks, echo, announced, deflate=deflate)

        if news is None and ask is None:
            bodies = [body for kind, body in outbox.items() if kind in (due or ())]
            yield write(bodies, confirm=False)
            # A lost confirmation has the news sent twice again, which costs far more than a copy.
            if not bodies and delivery.heard is not None and self._loss.is_heavy:
                yield write([], confirm=False)
            return
        if news and self.are_repeating([name]):
            delivery.track(news)
            self._unconfirmed[name] = delivery
        kinds = delivery.unconfirmed.union(news or (), due or ())
        bodies = [body for kind, body in outbox.items() if ask is not None or kind in kinds]
        confirm = bool(delivery.unconfirmed)
        if confirm:
            delivery.plan_repeat(self._timing, now)
        yield write(bodies, confirm=confirm, is_whole=ask is not None)
        awaited = {kind for kind in news or delivery.unconfirmed if kind.is_awaited}
        if awaited and confirm and news is not None and self._loss.is_heavy:
            copy = [body for body in bodies if type(body) in awaited]
            yield write(copy, confirm=awaited == delivery.unconfirmed)
