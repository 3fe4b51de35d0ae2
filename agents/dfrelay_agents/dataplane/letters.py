"""The agents' own messages on the air. They go ahead of all queued packets, within a cap."""

import math
import struct
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from dfrelay_agents.dataplane.datagrams import SEQUENCES, MeshPacket, Reassembly
from dfrelay_agents.dataplane.link import OVERHEAD_BYTES, AirLink
from dfrelay_agents.dataplane.table import SECOND

# A node's letters, with those that it passes on, may take this part of the air. It may save that up
# for so long, which lets it tell a new neighbour everything at once.
AIR_PART, _BURST = 0.05, SECOND
# Agents mend a loss within about this time, so an older letter is of no use. Until then one may
# wait for the cap, or for the table with its route, which comes from the agent by a slower way.
_LONGEST_WAIT = SECOND
_PLACE = struct.Struct("!BH")
"""A datagram's sequence number, and how many of its bytes go on with an earlier letter."""


class _Waiting(NamedTuple):
    since: int
    letter: MeshPacket


class Letters:
    def __init__(self, on_drop: Callable[[], None]) -> None:
        self._on_drop = on_drop
        self.wake_at: float = math.inf
        self._waiting = deque[_Waiting]()
        self._paid_at = 0.0
        self._sequences = defaultdict[int, int](int)
        self._reassemblies = defaultdict[int, Reassembly](Reassembly)

    def add(self, letter: MeshPacket, now: int) -> None:
        self._waiting.append(_Waiting(now, letter))
        self.wake_at = min(self.wake_at, now)

    def look_again(self, now: int) -> None:
        """There may be new routes."""
        self.wake_at = now if self._waiting else math.inf

    def receive(self, neighbour: int, body: bytes) -> Iterator[MeshPacket]:
        if len(body) >= _PLACE.size:
            (sequence, continued), text = _PLACE.unpack_from(body), body[_PLACE.size :]
            yield from self._reassemblies[neighbour].packets(sequence, continued, text)

    def due(
        self, next_hop: Callable[[MeshPacket], int | None], links: Mapping[int, AirLink], now: int
    ) -> Iterator[tuple[AirLink, bytes, int]]:
        """The bodies of the datagrams to send now, each with its link and its airtime."""
        while self._waiting and now > self._waiting[0].since + _LONGEST_WAIT:
            self._waiting.popleft()
            self._on_drop()
        while now >= self._paid_at - _BURST:
            hops = [next_hop(each.letter) for each in self._waiting]
            if (node := next((hop for hop in hops if hop in links), None)) is None:
                break
            # One datagram's worth at a time, so that the cap is not overshot by more than that.
            letters, room, waiting = [], links[node].size.carried - OVERHEAD_BYTES, self._waiting
            self._waiting = deque()
            for hop, each in zip(hops, waiting, strict=True):
                if hop == node and room > 0:
                    letters.append(each.letter.pack())
                    room -= each.letter.size
                else:
                    self._waiting.append(each)
            for body in self._cut(node, letters, links[node].size.carried):
                airtime = links[node].neighbour.pace.duration(OVERHEAD_BYTES + len(body))
                self._paid_at = max(self._paid_at, now) + airtime / AIR_PART
                yield links[node], body, airtime
        self.wake_at = math.inf
        if self._waiting:
            is_capped, expires_at = (
                now < self._paid_at - _BURST,
                self._waiting[0].since + _LONGEST_WAIT,
            )
            self.wake_at = min(self._paid_at - _BURST if is_capped else math.inf, expires_at + 1)

    def _cut(self, node: int, letters: list[bytes], size: int) -> Iterator[bytes]:
        room, rest = size - OVERHEAD_BYTES - _PLACE.size, b""
        while rest or letters:
            continued, text = min(len(rest), room), rest
            while letters and len(text) < room:
                text += letters.pop(0)
            rest = text[room:]
            self._sequences[node] = sequence = (self._sequences[node] + 1) % SEQUENCES
            yield _PLACE.pack(sequence, continued) + text[:room]
