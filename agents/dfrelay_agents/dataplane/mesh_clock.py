"""The mesh's time, from timestamps between neighbours. All times are in microseconds.

One node's oscillator is the reference, and each other node follows its neighbour on the way there.
A pair compares its two free-running oscillators, and the follower then adds the leader's own
correction. So a leader's past errors are in no fit, and errors only add up along the way.

Contention and queues can only delay a timestamp. In each direction the fit is therefore the line
that lies just under all samples (Moon, Skelly and Towsley, 1999), and the offset lies between the
two.
"""

import math
import random
import struct
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from dfrelay_agents.dataplane.table import SECOND, TimeSource

_STAMP = struct.Struct("!qqqqiHI")
"""An answer: when the question left and arrived, when this leaves, the leader's correction then and
its rate in parts per billion, its error, and its reference. A question has only the first, and is
as long, so that both take the same airtime."""
_NO_REFERENCE = 0
_MOST_ERROR = 0xFFFF

# More samples average better, and follow a crystal that warms up later.
_SAMPLES_KEPT = 128
_PARTS = 4  # The samples are also fitted in this many parts, whose disagreement shows the error.
_LEAST_SAMPLES = 4 * _PARTS
# A fit is used for about this part of the time that its samples span, and within these limits.
_PAUSE_OF_SPAN, _SHORTEST_PAUSE, _LONGEST_PAUSE = 1 / 24, SECOND // 16, 3 * SECOND // 2
# An answer waits for up to this long, or its delay would depend on that of its question.
_LONGEST_WAIT = SECOND // 100
_MOST_SKEW = 300e-6  # Wi-Fi's crystals are within 25 ppm, and a host's within 100.

Sample = tuple[int, int]


class Line(NamedTuple):
    at: int
    value: float
    slope: float

    def __call__(self, time: int) -> float:
        return self.value + self.slope * (time - self.at)


class MeshClock:
    """It is given the time of the node's own oscillator."""

    def __init__(self, node: int, seed: int) -> None:
        self._node, self._chance = node, random.Random(seed)
        self._source = TimeSource()
        self._correction = self._error = Line(0, 0.0, 0.0)
        self._reference = _NO_REFERENCE
        """The node whose time it keeps."""
        self._exchanges: dict[int, deque[tuple[Sample, Sample]]] = {}
        """With each neighbour that it has followed."""
        self._ask_at: float = math.inf
        self._answers: dict[int, tuple[int, int, int]] = {}
        """For each follower: when its answer is due, and when its question left and arrived."""

    @property
    def wake_at(self) -> float:
        return min([self._ask_at, *(due for due, *_ in self._answers.values())])

    def correction(self, now: int) -> int:
        """What to add to the oscillator's time."""
        return round(self._correction(now))

    def error(self, now: int) -> int | None:
        """None while it does not keep the mesh's time. With no reference, it runs on as it was."""
        is_set = self._reference != _NO_REFERENCE
        is_current = self._source.reference in (None, self._reference)
        return round(self._error(now)) if is_set and is_current else None

    def follow(self, source: TimeSource, now: int) -> None:
        if source != self._source:
            self._source, self._ask_at = source, math.inf if source.leader is None else now
        if source.reference == self._node:
            # It keeps the correction that it has, so that the frame does not jump.
            self._reference, self._error = self._node, Line(now, 0.0, 0.0)

    def forget(self, neighbour: int) -> None:
        """Its host may have started again, and its oscillator with it."""
        self._exchanges.pop(neighbour, None)
        self._answers.pop(neighbour, None)

    def stamps(self, now: int) -> Iterator[tuple[int, bytes]]:
        """Those that are due, each with its neighbour. They must be sent at once."""
        for follower, (due, asked, arrived) in list(self._answers.items()):
            if now >= due:
                del self._answers[follower]
                error, rate = self.error(now), round(self._correction.slope * 1e9)
                reference = _NO_REFERENCE if error is None else self._reference
                state = self.correction(now), rate, min(error or 0, _MOST_ERROR), reference
                yield follower, _STAMP.pack(asked, arrived, now, *state)
        if now >= self._ask_at and (leader := self._source.leader) is not None:
            self._ask_at = now + self._pause(leader) * self._chance.uniform(0.9, 1.1)
            yield leader, _STAMP.pack(now, 0, 0, 0, 0, 0, _NO_REFERENCE)

    def hear(self, neighbour: int, stamp: bytes, arrived: int, now: int) -> None:
        if len(stamp) < _STAMP.size:
            return
        asked, reached, left, correction, rate, error, reference = _STAMP.unpack_from(stamp)
        if not left:
            self._answers[neighbour] = now + self._chance.randrange(_LONGEST_WAIT), asked, arrived
            return
        exchanges = self._exchanges.setdefault(neighbour, deque(maxlen=_SAMPLES_KEPT))
        if not exchanges or asked > exchanges[-1][0][0]:
            exchanges.append(((asked, reached - asked), (arrived, arrived - left)))
        is_wanted = TimeSource(reference, neighbour) == self._source
        if is_wanted and len(exchanges) >= _LEAST_SAMPLES:
            self._adopt(list(exchanges), Line(left, correction, rate / 1e9), error, now)
            self._reference = reference

    def _adopt(
        self, exchanges: Sequence[tuple[Sample, Sample]], leaders: Line, error: int, now: int
    ) -> None:
        ahead = _offset(exchanges, now)
        correction = ahead.value + leaders(now + round(ahead.value))
        slope = min(max(ahead.slope + leaders.slope, -_MOST_SKEW), _MOST_SKEW)
        self._correction = Line(now, correction, slope)
        _, values, slopes = zip(
            *(_offset(exchanges[n::_PARTS], now) for n in range(_PARTS)), strict=True
        )
        own_error, slope_error = ((max(each) - min(each)) / 2 for each in (values, slopes))
        self._error = Line(now, math.hypot(error, own_error), slope_error)

    def _pause(self, leader: int) -> float:
        exchanges = self._exchanges.get(leader) or deque()
        if len(exchanges) < _LEAST_SAMPLES or self._reference != self._source.reference:
            return _SHORTEST_PAUSE
        span = exchanges[-1][0][0] - exchanges[0][0][0]
        return min(max(span * _PAUSE_OF_SPAN, _SHORTEST_PAUSE), _LONGEST_PAUSE)


def _offset(exchanges: Sequence[tuple[Sample, Sample]], now: int) -> Line:
    """How far the leader's oscillator is ahead. The least delays are taken to be alike."""
    there, back = (_line_under(samples) for samples in zip(*exchanges, strict=True))
    slope = min(max((there.slope - back.slope) / 2, -_MOST_SKEW), _MOST_SKEW)
    middle = (there.at + back.at) // 2
    return Line(now, (there(middle) - back(middle)) / 2 + slope * (now - middle), slope)


def _line_under(samples: Sequence[Sample]) -> Line:
    """Of the lines under all samples, the nearest to them: their hull's edge at their mean time."""
    hull: list[Sample] = []
    for time, value in samples:
        while len(hull) > 1 and _slope(hull[-2], hull[-1]) >= _slope(hull[-1], (time, value)):
            hull.pop()
        hull.append((time, value))
    middle = sum(time for time, _ in samples) // len(samples)
    before, after = next(edge for edge in pairwise(hull) if edge[1][0] >= middle)
    return Line(middle, Line(*before, slope := _slope(before, after))(middle), slope)


def _slope(a: Sample, b: Sample) -> float:
    return (b[1] - a[1]) / max(b[0] - a[0], 1)
