"""A node's forwarding, without I/O: packets, datagrams and the time go in, and come out."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from ipaddress import IPv4Network, IPv6Network

from dfrelay_agents.dataplane import ip
from dfrelay_agents.dataplane.cipher import Identity, Keyring
from dfrelay_agents.dataplane.datagrams import DETOURED, MOST_HOPS, SPARSE, MeshPacket
from dfrelay_agents.dataplane.egress import Egress
from dfrelay_agents.dataplane.ingress import Ingress
from dfrelay_agents.dataplane.ip import Refusal
from dfrelay_agents.dataplane.link import OVERHEAD_BYTES, AirLink
from dfrelay_agents.dataplane.metering import LoadMeter
from dfrelay_agents.dataplane.pacing import Opening, Pacer
from dfrelay_agents.dataplane.queues import Queues
from dfrelay_agents.dataplane.table import SECOND, Condition, Table, Tally

# The radio is given datagrams this far ahead of the air. Less needs more punctual wake-ups, and
# more keeps a sparse packet waiting behind them.
_LEAD = 3000
_NEARLY_IDLE = 500  # Until the air is this near to idle, a datagram that is not full waits.
_LEAST_PACKET_BYTES = 32  # Less room than this at the end of a window is not worth a datagram.
# A node's sparse packets may take this part of the air, and it may save that up for so long. Any
# beyond that wait for its window, so that a crowd of small flows cannot break the floors.
_SPARSE_PART, _SPARSE_BURST = 0.1, SECOND // 4
_DEAF_AFTER = 5 * SECOND // 2  # A neighbour that has lost us still polls in every second.
_ERROR_EVERY, _ERROR_BURST = SECOND // 50, SECOND


class Switch:
    def __init__(
        self, own: Identity, prefixes: tuple[IPv4Network, IPv6Network], mtu: int, guard: int
    ) -> None:
        self.to_air: list[tuple[bytes, str]] = []
        """Each datagram with its neighbour's address. The caller empties this and `to_host`."""
        self.to_host: list[bytes] = []
        self.discarded = Counter[str]()
        self.wake_at: float = math.inf
        self.clear_at = 0
        """When all that it sent before it took the last table will have left."""
        self._own, self._mtu, self._guard, self._table = own, mtu, guard, Table()
        self._ingress, self._egress = Ingress(own.node, prefixes), Egress()
        self._queues, self._pacer, self._meter = Queues(self._count_drop), Pacer(), LoadMeter(guard)
        self._links: dict[int, AirLink] = {}
        self._by_address: dict[str, AirLink] = {}
        self._keyring = Keyring(own)
        self._dropped = Counter[int]()
        """By label, since the last tally."""
        self._frame_at: float = math.inf
        self._upkeep_at: float = math.inf
        self._sparse_at = self._error_at = 0.0
        self.condition = Condition()

    def follow(self, table: Table, now: int, wall_offset: int) -> None:
        before, self._links = self._links, {}
        for node, neighbour in table.neighbours.items():
            if (link := before.get(node)) is None or link.neighbour.life != neighbour.life:
                link = AirLink(neighbour, self._keyring.cipher_for(node, neighbour), self._mtu, now)
            self._links[node], link.neighbour = link, neighbour
        self._by_address = {link.neighbour.address: link for link in self._links.values()}
        self._table, self._upkeep_at = table, now
        self.clear_at = min(self._pacer.busy_until, now + _LEAD + table.frame)
        for packet in self._queues.withdraw(lambda node: not self._is_usable(node)):
            self._forward(packet, now)

    def from_host(self, data: bytes, now: int) -> None:
        summary = ip.summarise(data)
        if summary is None or summary.is_multicast:
            self.discarded["multicast" if summary else "not IP"] += 1
            return
        packet = self._ingress.admit(data, summary, self._table, now)
        if isinstance(packet, Refusal):
            self._refuse(data, self._own.node, packet, now)
        else:
            self._forward(packet, now)

    def from_air(self, datagram: bytes, address: str, now: int, wall_offset: int) -> bool:
        """False if it is refused: as a stranger's, a forgery or a replay."""
        link = self._by_address.get(address)
        if link is None or (packets := link.receive(datagram, now)) is None:
            self.discarded["not authentic"] += 1
            return False
        self._take_in(packets, now)
        self._upkeep_at = min(self._upkeep_at, now if self._is_in_doubt(link) else link.wake_at)
        return True

    def advance(self, now: int, wall_offset: int) -> None:
        if now >= self._frame_at:
            self._begin_frame(now)
        send_at = self._send_in_window(now, wall_offset)
        if now >= self._upkeep_at:
            # Polls ride on traffic if they can, and packets that were held back may now be queued.
            self._keep_links_up(now)
            send_at = self._send_in_window(now, wall_offset)
        self.to_host += self._egress.release(self._table, now)
        self.wake_at = min(send_at, self._frame_at, self._upkeep_at, self._egress.wake_at)

    def tallies(self) -> dict[str, Tally]:
        """Since the last call."""
        counts, self._egress.counts = self._egress.counts, defaultdict(Counter)
        for field, by_label in ("waited", self._queues.waited), ("dropped", self._dropped):
            for label, count in by_label.items():
                if route := self._table.routes.get(label):
                    counts[route.stream][field] += count
            by_label.clear()
        for stream, payload in self._ingress.offered.items():
            counts[stream]["offered"] = payload
        self._ingress.offered.clear()
        return {
            stream: Tally(**each)._replace(waited=each["waited"] / SECOND)
            for stream, each in counts.items()
        }

    def losses(self) -> dict[str, float]:
        meters = {link.neighbour.name: link.incoming for link in self._links.values()}
        return {name: meter.loss for name, meter in meters.items() if meter.loss is not None}

    def _take_in(self, packets: Iterable[MeshPacket], now: int) -> None:
        for packet in packets:
            if packet.destination == self._own.node:
                self._deliver(packet, now)
            elif packet.flags & MOST_HOPS:
                self._forward(packet._replace(flags=packet.flags - 1), now)
            else:
                self._refuse(packet.data, packet.source, Refusal.HOP_LIMIT, now)

    def _forward(self, packet: MeshPacket, now: int) -> None:
        node, is_detour = self._next_hop(packet)
        if is_detour:
            packet = packet._replace(flags=packet.flags | DETOURED)
        if node is None or (link := self._links.get(node)) is None:
            self._refuse(packet.data, packet.source, Refusal.NO_ROUTE, now)
            return
        if not (packet.flags & SPARSE and self._send_at_once(link, packet, now)):
            self._queues.add(node, packet, now)
            self._meter.count(node, packet)
        self._frame_at = min(self._frame_at, now + self._table.frame * bool(self._table.window))

    def _next_hop(self, packet: MeshPacket) -> tuple[int | None, bool]:
        """A stream's packet follows its label. Any other goes the shortest way to its node.

        The flag says that it leaves its way. It then neither returns to its label's route nor takes
        a spare, or it could go round for ever.
        """
        table, is_on_its_way = self._table, not packet.flags & DETOURED
        route = table.routes.get(packet.label) if is_on_its_way else None
        if route and not packet.flags & SPARSE and self._answers(route.next_hop):
            return route.next_hop, False
        shortest = table.next_hops.get(packet.destination)
        if is_on_its_way and not self._answers(shortest):
            spare = table.spare_hops.get(packet.destination)
            if self._answers(spare):
                return spare, True
        return shortest, bool(packet.label) and not packet.flags & SPARSE

    def _answers(self, node: int | None) -> bool:
        return node in self._links and not self._links[node].is_paused

    def _send_at_once(self, link: AirLink, packet: MeshPacket, now: int) -> bool:
        size = OVERHEAD_BYTES + packet.size
        airtime = link.neighbour.pace.duration(size)
        earned_at = max(self._sparse_at, now) + airtime / min(_SPARSE_PART, self._table.most)
        if earned_at > now + _SPARSE_BURST or size > link.size.carried:
            return False
        self._sparse_at = earned_at
        self._meter.count_sparse(airtime)
        self._emit(link, link.sparse(packet, now))
        return True

    def _send_in_window(self, now: int, wall_offset: int) -> float:
        """Hand the radio what is due. Returns when there may be more."""
        while (node := self._next_neighbour()) is not None:
            opening = self._opening(now, wall_offset)
            if now < opening.start:
                return opening.start
            send = self._send_repeat if self._links[node].repeats.asked else self._send_queued
            if (later := send(node, opening, now)) is not None:
                return later
        return math.inf

    def _opening(self, now: int, wall_offset: int) -> Opening:
        return self._pacer.opening(self._table, now, wall_offset)

    def _send_queued(self, node: int, opening: Opening, now: int) -> float | None:
        """One datagram or, if it is not time for one, when to try again."""
        link, pacer, queues = self._links[node], self._pacer, self._queues
        pace = link.neighbour.pace
        size = min(pace.size_within(pacer.room(opening, now)), link.size.carried)
        if size < OVERHEAD_BYTES + _LEAST_PACKET_BYTES:
            return max(opening.stop, now + 1)
        filled = min(OVERHEAD_BYTES + len(link.rest) + queues.size_for(node), size)
        lead = _LEAD if filled == size else _NEARLY_IDLE
        if pacer.busy_until > now + lead:
            return pacer.busy_until - lead // 2
        self._emit(link, link.in_window(queues.take(node, link.airtime_per_byte, now), size, now))
        pacer.spend(pace.duration(filled) * opening.stretch, now)
        return None

    def _send_repeat(self, node: int, opening: Opening, now: int) -> float | None:
        """Likewise. A repeat that does not fit in a whole window is given up."""
        link, pacer = self._links[node], self._pacer
        pace, size = link.neighbour.pace, OVERHEAD_BYTES + len(link.repeats.asked[0].body)
        # It cannot be cut, and may have filled a whole window that was begun on time.
        most = pace.size_within(pacer.room(opening, now) + self._guard / 2)
        if pacer.busy_until > now + _LEAD:
            return pacer.busy_until - _LEAD // 2
        if size > most and pacer.busy_until > opening.start:
            return max(opening.stop, now + 1)
        segment = link.repeats.asked.popleft()
        if size <= min(most, link.size.carried):
            self._emit(link, link.repeat(segment, now))
            pacer.spend(pace.duration(size) * opening.stretch, now)
        return None

    def _next_neighbour(self) -> int | None:
        links = self._links
        for node, link in links.items():
            if link.repeats.asked and not link.is_paused:
                return node
        if queue := self._queues.next_queue(lambda node: not links[node].is_paused):
            return queue.neighbour
        return next(
            (node for node, link in links.items() if link.rest and not link.is_paused), None
        )

    def _emit(self, link: AirLink, datagram: bytes) -> None:
        self.to_air.append((datagram, link.neighbour.address))
        self._upkeep_at = min(self._upkeep_at, link.wake_at)

    def _begin_frame(self, now: int) -> None:
        table, meter = self._table, self._meter
        self._queues.begin_frame(table, now)
        meter.end_frame(self._queues.waiting.values(), self._links, table)
        self.condition = self.condition._replace(load=meter.load)
        is_late = now >= self._frame_at + table.frame
        self._frame_at = (now if is_late else self._frame_at) + table.frame
        if not meter.load.wanted:
            self._pacer.rest()
        if meter.is_idle:
            self._frame_at = math.inf

    def _keep_links_up(self, now: int) -> None:
        links = self._links.values()
        for link in links:
            self.to_air += (
                (each, link.neighbour.address) for each in link.upkeep(now, self._table.frame)
            )
            self._take_in(link.gaps.packets(), now)
        self._upkeep_at = min((link.wake_at for link in links), default=math.inf)
        lost = [link for link in links if link.is_lost]
        self.condition = self.condition._replace(
            unanswered=frozenset(link.neighbour.name for link in lost),
            unheard=frozenset(
                link.neighbour.name for link in lost if now > link.heard_at + _DEAF_AFTER
            ),
            lossy=frozenset(link.neighbour.name for link in links if link.incoming.is_lossy),
            largest=tuple((k.neighbour.name, k.size.carried) for k in links if k.size.is_limited),
        )

    def _is_in_doubt(self, link: AirLink) -> bool:
        """Whether the agent believes it to be lost, and so must hear at once if it is back."""
        return link.neighbour.name in self.condition.unanswered

    def _is_usable(self, node: int) -> bool:
        return node in self._links and not self._links[node].is_lost

    def _deliver(self, packet: MeshPacket, now: int) -> None:
        table = self._table
        if table.partners is not None:
            summary = ip.summarise(packet.data)
            ends = summary and (summary.destination, summary.source)
            if not (ends and self._ingress.is_allowed(*ends, packet.source, table)):
                self.discarded["prohibited"] += 1
                return
        self.to_host += self._egress.add(packet, table, now)

    def _refuse(self, data: bytes, source: int, refusal: Refusal, now: int) -> None:
        """Count a packet that cannot be delivered, and tell its sender."""
        self.discarded[refusal.name.lower().replace("_", " ")] += 1
        summary, earned_at = ip.summarise(data), max(self._error_at, now) + _ERROR_EVERY
        if summary and summary.deserves_error and earned_at <= now + _ERROR_BURST:
            self._error_at, error = earned_at, ip.error_about(data, summary, refusal)
            if source == self._own.node:
                self.to_host.append(error)
            else:
                self._forward(
                    MeshPacket(self._own.node, source, 0, 0, MOST_HOPS | SPARSE, 1, error), now
                )

    def _count_drop(self, packet: MeshPacket) -> None:
        """A stream's destination counts its losses too, by the gaps in its numbers."""
        self.discarded["queue full"] += 1
        self._dropped[packet.label] += 1
