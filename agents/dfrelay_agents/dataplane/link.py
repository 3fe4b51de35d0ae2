"""The air between this node and one neighbour: its datagrams, and whether they get there.

A datagram may poll the neighbour, which answers in its next one. Only an answer shows that the link
works both ways. Polls and answers ride on traffic where there is any.
"""

import math
from collections.abc import Iterable, Iterator

from dfrelay_agents.dataplane.cipher import Cipher, number_of
from dfrelay_agents.dataplane.datagrams import (
    AFTER_PROBE,
    ANSWER,
    IN_WINDOW,
    LETTERS,
    POLL,
    PREAMBLE,
    PROBE,
    REPEAT,
    REQUEST,
    SEQUENCES,
    MeshPacket,
    whole_packets,
)
from dfrelay_agents.dataplane.frame_size import FrameSize
from dfrelay_agents.dataplane.loss import LossMeter
from dfrelay_agents.dataplane.repair import Gaps, Repeats, Segment
from dfrelay_agents.dataplane.table import SECOND, Adjacency

_IP_AND_UDP_BYTES = 40 + 8
OVERHEAD_BYTES = _IP_AND_UDP_BYTES + 9 + PREAMBLE.size + 16
"""A datagram is this much larger than its packets, with the cipher's counter and tag."""

_POLL_IN_USE, _POLL_LOST = SECOND // 8, SECOND
_POLL_LOSSY = SECOND // 2  # Routes avoid such a link, so only answers can show that it has mended.
_WAIT_FOR_A_RIDE = SECOND // 40  # For this long, a poll or an answer waits for other traffic.
# After two polls with no answer a link gets no bulk traffic, since the radio would repeat each
# datagram many times, far into the windows of others. After five it counts as lost.
_POLLS_TO_PAUSE, _POLLS_TO_LOSE = 2, 5


class AirLink:
    def __init__(self, neighbour: Adjacency, cipher: Cipher, mtu: int, now: int) -> None:
        self.neighbour, self._cipher = neighbour, cipher
        self.size, self.incoming = FrameSize(mtu), LossMeter(now)
        self.rest = b""
        """What is still to be sent of a packet that was cut."""
        self.heard_at = now
        self.repeats, self.gaps, self._sequence = Repeats(), Gaps(), 0
        self.letters = b""
        """Those of the last datagram. The caller takes them."""
        self._polled_at = now - (neighbour.idle_poll or 0)
        self._unanswered = 0
        self._is_in_use = False
        self._answer_at: float = math.inf
        self._largest_sent = self._largest_polled = self._largest_heard = self._answer = 0

    @property
    def is_paused(self) -> bool:
        """The latest poll does not count, as its answer may be on its way."""
        return self._unanswered > _POLLS_TO_PAUSE

    @property
    def is_lost(self) -> bool:
        return self._unanswered > _POLLS_TO_LOSE

    @property
    def airtime_per_byte(self) -> float:
        """Of packets, in full datagrams."""
        size = self.size.carried
        return self.neighbour.pace.duration(size) / (size - OVERHEAD_BYTES)

    @property
    def wake_at(self) -> float:
        return min(self._poll_at + _WAIT_FOR_A_RIDE, self._answer_at, self.gaps.wake_at)

    def sparse(self, packet: MeshPacket, now: int) -> bytes:
        self._is_in_use = True
        return self._datagram(0, packet.pack(), now)

    def with_letters(self, body: bytes, now: int) -> bytes:
        return self._datagram(LETTERS, body, now)

    def in_window(self, packets: Iterator[MeshPacket], size: int, now: int) -> bytes:
        """A datagram of at most `size`. It draws from `packets` only as many as it begins."""
        room, parts = size - OVERHEAD_BYTES, [self.rest]
        continued, left = min(len(self.rest), room), room - len(self.rest)
        while left > 0 and (packet := next(packets, None)):
            parts.append(packet.pack())
            left -= len(parts[-1])
        body = b"".join(parts)
        self.rest, self._is_in_use = body[room:], True
        self._sequence = (self._sequence + 1) % SEQUENCES
        self.repeats.keep(segment := Segment(self._sequence, continued, body[:room]))
        return self._datagram(IN_WINDOW, segment.body, now, segment)

    def repeat(self, segment: Segment, now: int) -> bytes:
        return self._datagram(IN_WINDOW | REPEAT, segment.body, now, segment)

    def upkeep(self, now: int, frame: int) -> Iterator[bytes]:
        """The requests for repeats, and the polls, answers and probes that have found no ride."""
        if now >= self.gaps.wake_at and (missing := self.gaps.requests(now, frame)):
            yield self._datagram(REQUEST, missing, now)
        if now >= self.wake_at:
            is_polling, flags = now >= self._poll_at, 0
            if is_polling and not self._unanswered and (size := self.size.to_probe(now)):
                yield self._datagram(PROBE, bytes(size - OVERHEAD_BYTES), now)
                flags = AFTER_PROBE
            yield self._datagram(flags, b"", now)

    def receive(self, datagram: bytes, now: int) -> Iterable[MeshPacket] | None:
        """None if it is refused."""
        content = self._cipher.open(datagram)
        if content is None or len(content) < PREAMBLE.size:
            return None
        flags, arrived, sequence, continued = PREAMBLE.unpack_from(content)
        body, self.heard_at = content[PREAMBLE.size :], now
        self._largest_heard = max(self._largest_heard, OVERHEAD_BYTES + len(body))
        self.incoming.count(number_of(datagram), now, follows_probe=bool(flags & AFTER_PROBE))
        if flags & POLL:
            self._answer, self._largest_heard = self._largest_heard, 0
            self._answer_at = min(self._answer_at, now + _WAIT_FOR_A_RIDE)
        if flags & ANSWER and self._unanswered:
            self._unanswered = 0
            self.size.hear(self._largest_polled, arrived, now)
        if not flags & REPEAT:
            self.gaps.hear_of(sequence, now, has_come=bool(flags & IN_WINDOW))
        if flags & IN_WINDOW:
            self.gaps.add(Segment(sequence, continued, body))
        elif flags & LETTERS:
            self.letters = body
        elif flags & REQUEST:
            self.repeats.ask(body)
        elif body and not flags & PROBE:
            return [*self.gaps.packets(), *whole_packets(body)[0]]
        return self.gaps.packets()

    @property
    def _poll_at(self) -> float:
        if self.is_lost:
            return self._polled_at + _POLL_LOST
        if self._is_in_use or self._unanswered:
            return self._polled_at + _POLL_IN_USE
        if (idle_poll := self.neighbour.idle_poll) is None:
            return math.inf
        if self.size.to_probe(self._polled_at):
            return self._polled_at + _POLL_IN_USE
        return self._polled_at + (_POLL_LOSSY if self.incoming.is_lossy else idle_poll)

    def _datagram(self, flags: int, body: bytes, now: int, segment: Segment | None = None) -> bytes:
        self._largest_sent = max(self._largest_sent, OVERHEAD_BYTES + len(body))
        # While the size is in doubt, a large datagram must not take a poll or an answer with it.
        if not body or not (flags & PROBE or self._unanswered > 1):
            if now >= self._answer_at - _WAIT_FOR_A_RIDE:
                flags, self._answer_at = flags | ANSWER, math.inf
            is_free = not body or not (self._unanswered or self.size.to_probe(now))
            if now >= self._poll_at and is_free:
                flags |= POLL
                self._note_poll(now)
        place = segment[:2] if segment else (self._sequence, 0)
        preamble = PREAMBLE.pack(flags, self._answer, *place)
        return self._cipher.seal(preamble + body)

    def _note_poll(self, now: int) -> None:
        # A poll that is repeated still asks about the datagrams that went before the first.
        earlier = self._largest_polled if self._unanswered == 1 else 0
        self._largest_polled, self._largest_sent = max(self._largest_sent, earlier), 0
        self._polled_at, self._is_in_use = now, False
        self._unanswered += 1
