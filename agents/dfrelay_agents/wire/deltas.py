"""Protocol 2 in few bytes: messages are deflated against those that the recipient already has.

Both ends keep a transcript, which is the last message of each kind. A delta has a checksum of that
transcript, so one that follows a loss is never misread. Its recipient asks for everything instead.
"""

import zlib
from collections.abc import Iterable
from typing import NamedTuple

import msgpack

from dfrelay_agents.wire.messages import BadMessageError

KIND = "delta"
"""An agent that takes deflated envelopes and deltas announces this, as if it were a message."""

# These follow the topic, where a plain envelope has the mark of a msgpack array.
_DEFLATED, _DELTA, _ASK, _PING = 1, 4, 1, 2
_CHECKSUM_BYTES = 4
_RAW_DEFLATE, _MEMORY_LEVEL = -15, 5

_WORDS = """
    delta adverts revocations report role node control revision round dropped skipped discarded
    problems silent_peers plan_is_due radio_fault measuring idle group_prices gains planned_gains
    demands free_share_prices absent_slots status holding packets state phy_mbps attempts learnt_db
    signal_dbm loss needs token heard share draining least full grant lending is_crowded cell-bid
    cell-price bid nodes incarnation relays links subnets duties cell settled forwarded address
    routes life mode mw requests ready orders answers bids claims quotes price allotments level
    absent slots serial sending wanted in_use window owed stretch confirmation stamp schedule
    reserved taken issued load failed distances power_price streams hearing usable sending_dbm
    heard_db onward offset_db kind echo
"""
_PRIMER = b"".join(map(msgpack.packb, _WORDS.split()))
"""Every dictionary begins with this. It is part of the protocol, and must never change."""


class Delta(NamedTuple):
    ask: bool
    """Asks the recipient to send all of its messages again now."""
    ping: bool
    """Asks it for an answer now, with whatever it has yet to send."""
    checksum: int
    payload: bytes


def deflated(envelope: bytes) -> bytes:
    """A plain envelope after its topic, in a form that needs no transcript."""
    return bytes([_DEFLATED]) + _deflate(envelope, _PRIMER)


def inflated(data: bytes, max_bytes: int) -> bytes:
    """The inverse of `deflated`, which leaves a plain envelope as it is."""
    if data[:1] != bytes([_DEFLATED]):
        return data
    if (envelope := _inflate(data[1:], _PRIMER, max_bytes)) is None:
        raise BadMessageError(f"it does not inflate to at most {max_bytes} bytes")
    return envelope


def delta_in(data: bytes) -> Delta | None:
    """None if what follows the topic is no delta."""
    _, _, rest = data.partition(b"\0")
    if len(rest) <= _CHECKSUM_BYTES or rest[0] & ~(_ASK | _PING) != _DELTA:
        return None
    checksum, payload = rest[1 : 1 + _CHECKSUM_BYTES], rest[1 + _CHECKSUM_BYTES :]
    return Delta(bool(rest[0] & _ASK), bool(rest[0] & _PING), int.from_bytes(checksum), payload)


class Transcript:
    """One direction between two agents."""

    def __init__(self) -> None:
        self.packed: dict[str, bytes] = {}
        """The last message of each kind, as msgpack."""

    def write(
        self, incarnation: int, round: int, news: dict[str, bytes], *, ask: bool, ping: bool
    ) -> bytes:
        """A delta, without its topic."""
        dictionary = self._dictionary()
        text = b"".join([msgpack.packb(round), *news.values()]) if news else b""
        self.packed |= news
        checksum = _checksum(incarnation, dictionary, text).to_bytes(_CHECKSUM_BYTES)
        payload = _deflate(text, dictionary) if text else b""
        return bytes([_DELTA | _ASK * ask | _PING * ping]) + checksum + payload

    def read(self, incarnation: int, delta: Delta, max_bytes: int) -> list[bytes] | None:
        """The packed round and messages, or None if they were written on another transcript."""
        dictionary = self._dictionary()
        text = _inflate(delta.payload, dictionary, max_bytes) if delta.payload else b""
        if text is None or _checksum(incarnation, dictionary, text) != delta.checksum:
            return None
        return list(_values_in(text)) if text else []

    def _dictionary(self) -> bytes:
        return b"".join([_PRIMER, *(self.packed[kind] for kind in sorted(self.packed))])


def _checksum(incarnation: int, dictionary: bytes, text: bytes) -> int:
    return zlib.crc32(text, zlib.crc32(dictionary, incarnation & 0xFFFF_FFFF))


def _deflate(text: bytes, dictionary: bytes) -> bytes:
    packer = zlib.compressobj(wbits=_RAW_DEFLATE, memLevel=_MEMORY_LEVEL, zdict=dictionary)
    return packer.compress(text) + packer.flush()


def _inflate(payload: bytes, dictionary: bytes, max_bytes: int) -> bytes | None:
    unpacker = zlib.decompressobj(_RAW_DEFLATE, dictionary)
    try:
        text = unpacker.decompress(payload, max_bytes)
    except zlib.error:
        return None
    return text if unpacker.eof else None


def _values_in(text: bytes) -> Iterable[bytes]:
    unpacker, start = msgpack.Unpacker(max_buffer_size=len(text)), 0
    unpacker.feed(text)
    while start < len(text):
        try:
            unpacker.skip()
        except (ValueError, msgpack.UnpackException):
            raise BadMessageError("its delta is not a row of msgpack values") from None
        yield text[start : (start := unpacker.tell())]
