"""The switch of a node with no other network, which also carries letters and keeps time."""

import struct
from dataclasses import replace
from ipaddress import IPv4Network, IPv6Network

from dfrelay_agents.dataplane.cipher import Identity, Keyring, is_sealed
from dfrelay_agents.dataplane.datagrams import MOST_HOPS, MeshPacket
from dfrelay_agents.dataplane.letters import Letters
from dfrelay_agents.dataplane.link import AirLink
from dfrelay_agents.dataplane.mesh_clock import MeshClock, Timestamp, pack, unpack
from dfrelay_agents.dataplane.pacing import Opening
from dfrelay_agents.dataplane.switch import Switch
from dfrelay_agents.dataplane.table import Greeting, Letter, Parcel, Table

# A timestamp is sent to everyone, with this and its recipient in front. The radio then neither
# chooses its mode nor repeats it, so it takes the same time in both directions.
_STAMP, _STAMP_FRONT = 6, struct.Struct("!BI")
_MOST_LETTER_BYTES = 0xFFFF
# With an error of more than this part of the frame, its guard times would leave little of a window.
_MOST_ERROR_OF_FRAME = 1 / 20
_ERROR_STEP = 25  # The agent is told the error in such steps, since its observers hear each change.


class AirSwitch(Switch):
    """Here `wall_offset` leads to the host's free-running oscillator."""

    def __init__(
        self, own: Identity, prefixes: tuple[IPv4Network, IPv6Network], mtu: int, guard: int
    ) -> None:
        super().__init__(own, prefixes, mtu, guard)
        self.to_agent: list[Parcel] = []
        self.stamps: list[tuple[bytes, int, Timestamp]] = []
        """The caller empties both. It sends each of these datagrams to everyone, and gives the rest
        to the clock's `note_departure`."""
        self.clock = MeshClock(own.node, own.life)
        self._stamp_keys = Keyring(own, b"dfrelay stamp")
        self._letters = Letters(lambda: self.discarded.update(["late letter"]))
        self._lives: dict[int, int] = {}

    def follow(self, table: Table, now: int, wall_offset: int) -> None:
        for node, neighbour in table.neighbours.items():
            if self._lives.get(node) != neighbour.life:
                self._lives[node] = neighbour.life
                self.clock.forget(node)
        self.clock.follow(table.time_source, now + wall_offset)
        self._letters.look_again(now)
        super().follow(table, now, wall_offset)

    def from_agent(self, parcel: Parcel, now: int) -> None:
        if isinstance(parcel, Greeting):
            self.to_air.append((parcel.data, parcel.address))
        elif len(parcel.data) > _MOST_LETTER_BYTES:
            self.discarded["letter too long"] += 1
        else:
            ends, hops = (self._own.node, parcel.node), 0 if parcel.is_direct else MOST_HOPS
            self._letters.add(MeshPacket(*ends, 0, 0, hops, parcel.desks, parcel.data), now)

    def from_air(self, datagram: bytes, address: str, now: int, wall_offset: int) -> bool:
        if not is_sealed(datagram):
            self.to_agent.append(Greeting(address, datagram))
            return False
        if not super().from_air(datagram, address, now, wall_offset):
            return False
        if (link := self._by_address[address]).letters:
            body, link.letters = link.letters, b""
            for letter in self._letters.receive(self._node_of(link), body):
                self._take_letter(letter, now)
        return True

    def from_everyone(self, datagram: bytes, address: str, arrived: int, wall_offset: int) -> None:
        """A datagram that was sent to all neighbours. `arrived` is when it reached the host."""
        if datagram[:1] != bytes([_STAMP]):
            self.to_agent.append(Greeting(address, datagram))
        elif datagram.startswith(_STAMP_FRONT.pack(_STAMP, self._own.node)) and (
            link := self._by_address.get(address)
        ):
            cipher = self._stamp_keys.cipher_for(node := self._node_of(link), link.neighbour)
            if stamp := unpack(cipher.open(datagram[_STAMP_FRONT.size :]) or b""):
                self.clock.hear(node, stamp, arrived + wall_offset)

    def advance(self, now: int, wall_offset: int) -> None:
        for node, stamp in self.clock.stamps(now + wall_offset):
            if link := self._links.get(node):
                sealed = self._stamp_keys.cipher_for(node, link.neighbour).seal(pack(stamp))
                self.stamps.append((_STAMP_FRONT.pack(_STAMP, node) + sealed, node, stamp))
        if now >= self._letters.wake_at:
            for link, body, airtime in self._letters.due(self._letter_hop, self._links, now):
                self._emit(link, link.with_letters(body, now))
                self._meter.count_sparse(airtime)
        self._mind_error(self.clock.error(now + wall_offset))
        super().advance(now, wall_offset)
        self.wake_at = min(self.wake_at, self._letters.wake_at, self.clock.wake_at - wall_offset)

    def _opening(self, now: int, wall_offset: int) -> Opening:
        """The error lengthens the guard time."""
        table, error = self._table, self.clock.error(now + wall_offset)
        if error is None or error > _MOST_ERROR_OF_FRAME * table.frame:
            return self._pacer.opening(replace(table, keeps_slots=False), now, wall_offset)
        mesh_offset = wall_offset + self.clock.correction(now + wall_offset)
        return self._pacer.opening(table, now, mesh_offset, error)

    def _mind_error(self, error: int | None) -> None:
        self._meter.guard, told = self._guard + (error or 0), self.condition.clock_error
        if error is None or told is None or not told / 2 - _ERROR_STEP < error <= told:
            rounded = None if error is None else (error // _ERROR_STEP + 1) * _ERROR_STEP
            if rounded != told:
                self.condition = self.condition._replace(clock_error=rounded)

    def _node_of(self, link: AirLink) -> int:
        return next(node for node, each in self._links.items() if each is link)

    def _take_letter(self, letter: MeshPacket, now: int) -> None:
        if letter.destination == self._own.node:
            self.to_agent.append(Letter(letter.source, letter.flow, letter.data, not letter.flags))
        elif letter.flags > 1:
            self._letters.add(letter._replace(flags=letter.flags - 1), now)

    def _letter_hop(self, letter: MeshPacket) -> int | None:
        if not letter.flags:
            return letter.destination
        shortest = self._table.letter_hops.get(letter.destination)
        spare = self._table.spare_hops.get(letter.destination)
        return spare if not self._answers(shortest) and self._answers(spare) else shortest
