"""A node with no other network: its own agent, and the way to the air for all on its host."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from dfrelay_agents.air.agent import AirAgent, peer_on_air
from dfrelay_agents.air.directory import DESKS_PER_HOST, Contact, Desk, Directory, deputy_at, desks
from dfrelay_agents.air.door import Door
from dfrelay_agents.air.greeter import Greeter
from dfrelay_agents.air.guest import frame, unframe
from dfrelay_agents.air.lodging import GuestPort, Lodging
from dfrelay_agents.air.messages import Dispatch, Revoked
from dfrelay_agents.air.revoking import Revoking
from dfrelay_agents.air.seats import CLOCK, Seats
from dfrelay_agents.control.agent import OPERATOR
from dfrelay_agents.control.mesh.node import MeshNode
from dfrelay_agents.control.role import Ports
from dfrelay_agents.dataplane.routing import Routing
from dfrelay_agents.dataplane.table import Greeting, Letter, Parcel
from dfrelay_agents.files.config import AgentConfig, Peer, RoleName
from dfrelay_agents.files.store import NodeStore
from dfrelay_agents.transport.neighbourhood import Event
from dfrelay_agents.wire import codec
from dfrelay_agents.wire.messages import BadMessageError, Body, Report

log = logging.getLogger(__name__)

_SIGNATURE_BYTES = 64
_FROM_OPERATOR = codec.vocabulary_of([Dispatch, Revoked])


@dataclass(frozen=True)
class HostPorts:
    to_air: Callable[[Parcel], None]
    guests: GuestPort
    store: NodeStore


class AirHost(AirAgent):
    role: MeshNode

    def __init__(
        self, file: AgentConfig, ports: Ports, host_ports: HostPorts, incarnation: int, now: float
    ) -> None:
        self._to_air, self._guest_key = host_ports.to_air, host_ports.guests.key
        self.seats, self._lodging = Seats(), Lodging(host_ports.guests)
        self._greeter = Greeter(self._to_air, self._refuse, incarnation)
        self._revoking, self._door = Revoking(host_ports.store), Door(ports, incarnation)
        self.directory = Directory({}, self.seats)
        self._mapped: object = None
        """The adverts that the directory was made from."""
        self._look_at = now
        self._frames: list[tuple[str, bytes]] = []
        self._holder: str | None = None
        self._configure_parts(file)
        super().__init__(file, ports, incarnation, now)

    @property
    def wake_at(self) -> float:
        if self.neighbours.news or self._frames:
            return -math.inf
        timers = self._greeter.wake_at, self.seats.wake_at, self._door.wake_at, self._look_at
        return min(super().wake_at, *timers)

    @property
    def sockets(self) -> Mapping[str, Peer]:
        return self._lodging.sockets

    @property
    def admitted(self) -> dict[str, str]:
        """The guests' key stays, since withdrawing one cuts off every subscriber for a moment."""
        return super().admitted | ({self._guest_key: "a guest"} if self._guest_key else {})

    def close(self) -> None:
        self._lodging.keep_only([])
        super().close()

    def receive(self, peer: str, data: bytes, now: float) -> None:
        """From a guest."""
        self._lodging.hear(peer, now)
        if isinstance(content := unframe(data), tuple):
            self._send(peer, *content, now)

    def receive_from_air(self, parcel: Parcel, now: float) -> None:
        if isinstance(parcel, Greeting):
            name = self._greeter.hear(parcel, now)
            self._follow_greeter(now)
            if name:
                self.neighbours.vouch(name, now)
            return
        sent_from, sent_to = divmod(parcel.desks, DESKS_PER_HOST)
        if sent_to == Desk.OPERATOR:
            self._take_order(parcel.data, now)
            return
        if parcel.is_direct:
            met = self._greeter.met.items()
            sender = next((name for name, each in met if each.node == parcel.node), None)
        else:
            sender = self.directory.sender(parcel.node, sent_from)
        if sender:
            self._deliver(sender, sent_to, parcel.data, now)

    def receive_from_operator(self, data: bytes, now: float) -> None:
        try:
            bodies = codec.decode(data, self.config.format, _FROM_OPERATOR, self._skip).bodies
        except BadMessageError as error:
            self.drop(OPERATOR, str(error), now)
            return
        for body in bodies:
            if isinstance(body, Revoked):
                self._take_revocations(OPERATOR, body, now)
                continue
            order = body.signature.ljust(_SIGNATURE_BYTES, b"\0") + body.envelope
            if body.recipient == self.config.name:
                self._take_order(order, now)
            elif address := self.directory.address_of(body.recipient):
                self._to_air(Letter(address[0], desks(Desk.OPERATOR, Desk.OPERATOR), order, False))

    def subscribed(self, topic: str) -> None:
        self._lodging.tell_again(topic)
        self._frames += self._door.subscribed(topic, self.watched)
        self._look_at = -math.inf

    def advance(self, now: float) -> list[tuple[str, bytes]]:
        self._greeter.advance(self._routing.forwarder, now)
        self._follow_greeter(now)
        if Revoked in self.neighbours.news:
            for name in list(self._greeter.met):
                if body := self.neighbours.get(name, Revoked):
                    self._take_revocations(name, body, now)
        for recipient, data in self.letters(now):
            self._send(self.config.name, recipient, data, now)
        is_due = now >= min(self._look_at, self.seats.wake_at)
        if is_due or self._routing.map.adverts is not self._mapped:
            self._follow_map(now)
        for recipient, data in self._door.letters(now):
            self._send(deputy_at(self.config.name), recipient, data, now)
        frames, self._frames = self._frames + self._door.reports(now), []
        return frames

    def report(self, now: float, fields: Mapping[str, Any] | None = None) -> Report:
        report, forwarder = super().report(now, fields), self._routing.forwarder
        error = forwarder.status.condition.clock_error if forwarder else None
        problems = [*report.problems, *filter(None, [self._revoking.problem])]
        if forwarder and forwarder.address and len(self._routing.map.adverts) < 2:
            problems.append(self._loneliness())
        revoked = len(self._revoking.known.keys)
        changes = {"clock_error_us": error, "revoked": revoked, "problems": problems}
        return report.model_copy(update=changes)

    @property
    def _routing(self) -> Routing:
        assert isinstance(self.role.carrying, Routing)
        return self.role.carrying

    @property
    def _node(self) -> int:
        assert self.file.node and self.file.node.tunnel
        return int(self.file.node.tunnel.address)

    @property
    def _cell(self) -> str:
        assert self.file.node and self.file.node.control
        return self.file.node.control

    @property
    def _hears(self) -> Mapping[RoleName, tuple[type[Body], ...]]:
        return {**self.role.hears, "node": (*self.role.hears["node"], Revoked)}

    def _configure_parts(self, file: AgentConfig) -> None:
        self._revoking.configure(file)
        self._greeter.configure(file, self._revoking.known.keys)
        for part in self.seats, self._lodging, self._door:
            part.configure(file)

    def _adopt(self, config: AgentConfig, now: float) -> None:
        self.file, self._look_at = config, now
        self._configure_parts(config)
        self._update_peers(now)

    def _with_peers(self) -> AgentConfig:
        """Its neighbours are those that its file expects, and any other that it has met."""
        config, cards = super()._with_peers(), self._greeter.cards
        part = config.node
        assert part
        neighbours = {name: card.transceiver for name, card in cards.items()}
        for name, expected in part.neighbours.items():
            mac = cards[name].mac if name in cards else None
            neighbours[name] = expected.model_copy(update={"mac": mac})
        gains = dict.fromkeys(neighbours) | part.gains
        part = part.model_copy(update={"neighbours": neighbours, "gains": gains})
        peers = dict.fromkeys(neighbours, peer_on_air("node")) | config.peers
        peers.setdefault(self._cell, peer_on_air("control"))
        return config.model_copy(update={"node": part, "peers": peers})

    def _update_peers(self, now: float) -> None:
        super()._update_peers(now)
        if (known := self._revoking.known).keys:
            for name in self.config.peers_in("node"):
                self.neighbours.post(name, Revoked(revocations=known))

    def _follow_greeter(self, now: float) -> None:
        routing, met = self._routing, self._greeter.met
        if met is routing.met:
            return
        before, routing.met = routing.met, met
        self._update_peers(now)
        for name in before.keys() & self.config.peers.keys():
            if before[name] != met.get(name):
                self.neighbours.replace(name, now)

    def _follow_map(self, now: float) -> None:
        routing, seats, name = self._routing, self.seats, self.config.name
        self._mapped = adverts = routing.map.adverts
        self._look_at = now + self.config.timing.heartbeat
        seats.advance(adverts, routing.map.paths, now)
        for seat, cause in list(self._lodging.run(self._guest_seats, now)):
            self.complain(
                f"the seat {seat}", f"leaves {seat} to another node, since here it {cause}", now
            )
            seats.decline(seat, now)
            seats.advance(adverts, routing.map.paths, now)
            self._lodging.keep_only(self._guest_seats)
        duties = seats.duties(is_watched=self._door.is_open(self.watched, now))
        for seat in set(duties.settled).symmetric_difference(routing.map.duties.settled):
            log.info("%s %s", "holds" if seat in duties.settled else "no longer holds", seat)
        if (duties, seats.holders.get(CLOCK)) != (routing.map.duties, routing.clock_holder):
            routing.map.duties, routing.clock_holder = duties, seats.holders.get(CLOCK)
            self.neighbours.news.add(Event.PORT)
        if (holder := seats.holders.get(self._cell)) != self._holder:
            self._holder = holder
            self.role.lessee.drop(self._cell, now)
            self.neighbours.news.add(Event.PORT)
        self.directory = directory = Directory(adverts, seats)
        contacts = directory.contacts_of(name) if name in directory.agents else {}
        self.follow({self._cell: Contact("control", None)} | contacts, now)
        self._door.follow(directory, now)
        self._frames += self._lodging.contacts(directory, now)

    @property
    def _guest_seats(self) -> list[str]:
        return [seat for seat in self.seats.duties(is_watched=False).claims if seat != CLOCK]

    def _send(self, sender: str, recipient: str, data: bytes, now: float) -> None:
        if sender == self.config.name and (neighbour := self._greeter.met.get(recipient)):
            self._to_air(Letter(neighbour.node, desks(Desk.NODE, Desk.NODE), data, True))
            return
        origin, end = self.directory.address_of(sender), self.directory.address_of(recipient)
        if not (origin and end) or origin[0] != self._node or origin[1] == end[1]:
            return
        if origin[0] == end[0]:
            self._deliver(sender, end[1], data, now)
        else:
            self._to_air(Letter(end[0], desks(origin[1], end[1]), data, False))

    def _deliver(self, sender: str, desk: int, data: bytes, now: float) -> None:
        if desk == Desk.NODE:
            self.take(sender, data, now)
        elif desk == Desk.DEPUTY:
            self._door.take(sender, data, now)
        elif guest := self.directory.sender(self._node, desk):
            self._frames.append((guest, frame(guest, sender, data)))

    def _take_order(self, order: bytes, now: float) -> None:
        """Any node could have written it, so it counts only with the operator's signature."""
        signature, envelope = order[:_SIGNATURE_BYTES], order[_SIGNATURE_BYTES:]
        if self._revoking.authority.has_ordered(envelope, signature):
            super().receive_from_operator(envelope, now)
            self.neighbours.news.add(Event.PORT)
        else:
            self.drop("a stranger", "only the operator may configure an agent", now)

    def _take_revocations(self, sender: str, body: Revoked, now: float) -> None:
        try:
            if self._revoking.take(body.revocations):
                self._greeter.configure(self.file, body.revocations.keys)
                self._follow_greeter(now)
                self._status_due = True
        except BadMessageError as error:
            self.drop(sender, str(error), now)

    def _refuse(self, problem: str, now: float) -> None:
        self.complain("a stranger", problem, now)

    def _loneliness(self) -> str:
        assert self.file.node and self.file.node.tunnel
        return (
            f"has met no neighbour; check that {self.file.node.tunnel.interface} has joined their "
            "network, and that a firewall lets UDP port 7399 and ICMPv6 in on it"
        )
