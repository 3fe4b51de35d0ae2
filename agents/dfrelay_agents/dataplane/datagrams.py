"""What is inside a datagram on the air. docs/mesh-protocol.md gives the format.

The packets that wait for one neighbour form a stream of bytes, which is cut so that every datagram
is full and the last one just fills the window. A link then carries the same bytes whatever the size
of the packets.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

LABELS = 1 << 32
"""A label is sent modulo this."""

POLL, ANSWER, IN_WINDOW, PROBE, AFTER_PROBE, REQUEST, REPEAT, LETTERS = (1 << n for n in range(8))
"""The flags of a datagram."""
SEQUENCES = 256
PREAMBLE = struct.Struct("!BHBH")
"""The flags; for an answer, the largest datagram that came before the poll; the sequence number of
this datagram of a window, or else of the last; and how many of its first bytes go on with an
earlier packet."""

SPARSE, DETOURED, MOST_HOPS = 0x80, 0x40, 0x3F
"""A packet's flags share one byte with the hops that it has left."""
ACKS, IS_TCP = 0, 0x80
"""The flow of all bare acknowledgements, and the bit that marks any other flow of TCP."""

_HEADER = struct.Struct("!HIIIHBB")


class MeshPacket(NamedTuple):
    source: int
    destination: int
    label: int
    """That of a stream's route, or else 0."""
    number: int
    """Counted up for each stream, so that its destination can restore the order."""
    flags: int
    flow: int
    data: bytes

    def pack(self) -> bytes:
        return _HEADER.pack(len(self.data), *self[:-1]) + self.data

    @property
    def size(self) -> int:
        return _HEADER.size + len(self.data)


def whole_packets(data: bytes) -> tuple[list[MeshPacket], bytes]:
    """The packets at the start of `data`, and what is left of it."""
    packets, at = [], 0
    while at + _HEADER.size <= len(data):
        size, *fields = _HEADER.unpack_from(data, at)
        if (end := at + _HEADER.size + size) > len(data):
            break
        packets.append(MeshPacket._make([*fields, data[end - size : end]]))
        at = end
    return packets, data[at:]


class Reassembly:
    """Whole packets from one neighbour's datagrams. A packet that lacks a part is lost."""

    def __init__(self) -> None:
        self._begun, self._due = b"", -1

    def packets(self, sequence: int, continued: int, body: bytes) -> Iterator[MeshPacket]:
        if continued and not (self._begun and sequence == self._due):
            self._begun, body = b"", body[continued:]
        packets, self._begun = whole_packets(self._begun + body if continued else body)
        self._due = (sequence + 1) % SEQUENCES
        return iter(packets)
