"""The mesh's time, from timestamps between neighbours. All times are in microseconds.

One node's oscillator is the reference, and each other node follows its neighbour on the way there.
A pair compares its two free-running oscillators, and the follower then adds the leader's own
correction. So a leader's past errors are in no fit, and errors only add up along the way.
"""

import math
import random
import struct
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from dfrelay_agents.dataplane.clock_fit import LEAST_EXCHANGES, Exchange, Line, fit_offset
from dfrelay_agents.dataplane.table import SECOND, TimeSource

_NO_REFERENCE = 0
_NUMBERS = _MOST_ERROR = 0xFFFF
_EXCHANGES_KEPT = 160  # More average better, and follow a crystal that warms up later.
# A fit is used for about this part of the time that its exchanges span, and within these limits.
_PAUSE_OF_SPAN, _SHORTEST_PAUSE, _LONGEST_PAUSE = 1 / 40, SECOND // 16, SECOND
# An answer waits for up to this long, or its delay would depend on that of its question.
_LONGEST_WAIT = SECOND // 100
_FIELDS = struct.Struct("!HqqqiHI")


class Timestamp(NamedTuple):
    """A question and its answer are equally long, so that they take the same airtime."""

    number: int
    """An answer has that of its question."""
    reached: int
    """When the question arrived, or 0 in the question itself."""
    last_left: int
    """When the answer with the number before this one left, or 0. That is known only afterwards."""
    correction: int
    """The sender's at the time `reached`, or in a question at the time that it is written."""
    rate_ppb: int
    error: int
    reference: int


class _Answered(NamedTuple):
    """An exchange that lacks only the time at which its answer left."""

    number: int
    asked: int
    reached: int
    arrived: int

    def completed(self, left: int) -> Exchange:
        there, back = self.reached - self.asked, self.arrived - left
        return Exchange((self.asked + self.arrived) // 2, (there - back) / 2, there + back)


@dataclass(slots=True)
class _Leader:
    exchanges: deque[Exchange] = field(default_factory=lambda: deque(maxlen=_EXCHANGES_KEPT))
    number: int = 0
    left: int | None = None
    """The latest question, and when it left."""
    answered: _Answered | None = None

    @property
    def is_measured(self) -> bool:
        return len(self.exchanges) >= LEAST_EXCHANGES


@dataclass(slots=True)
class _Question:
    """A follower's latest."""

    number: int
    reached: int
    due_at: float
    last_left: int
    left: int = 0


class MeshClock:
    """It is given the time of the node's own oscillator."""

    def __init__(self, node: int, seed: int) -> None:
        self._node, self._chance = node, random.Random(seed)
        self._source = TimeSource()
        self._correction = self._error = Line(0, 0.0, 0.0)
        self._reference = _NO_REFERENCE
        """The node whose time it keeps."""
        self._leaders: dict[int, _Leader] = {}
        self._questions: dict[int, _Question] = {}
        self._ask_at: float = math.inf

    @property
    def wake_at(self) -> float:
        return min([self._ask_at, *(each.due_at for each in self._questions.values())])

    def correction(self, now: int) -> int:
        """What to add to the oscillator's time."""
        return round(self._correction(now))

    def error(self, now: int) -> int | None:
        """None while it does not keep the mesh's time. With no reference, it runs on as it was."""
        is_set = self._reference != _NO_REFERENCE
        is_current = self._source.reference in (None, self._reference)
        return max(round(self._error(now)), 0) if is_set and is_current else None

    def follow(self, source: TimeSource, now: int) -> None:
        if source != self._source:
            self._source, self._ask_at = source, math.inf if source.leader is None else now
        if source.reference == self._node:
            # It keeps the correction that it has, so that the frame does not jump.
            self._reference, self._error = self._node, Line(now, 0.0, 0.0)

    def forget(self, neighbour: int) -> None:
        """Its host may have started again, and its oscillator with it."""
        self._leaders.pop(neighbour, None)
        self._questions.pop(neighbour, None)

    def stamps(self, now: int) -> Iterator[tuple[int, Timestamp]]:
        """Those that are due, each with its neighbour. Tell `note_departure` when each has left."""
        for node, each in self._questions.items():
            if now >= each.due_at:
                each.due_at = math.inf
                yield node, self._stamp(each.number, each.reached, each.last_left, each.reached)
        if now >= self._ask_at and (node := self._source.leader or 0):
            leader = self._leaders.setdefault(node, _Leader())
            leader.number, leader.left = (leader.number + 1) % _NUMBERS, None
            self._ask_at = now + self._pause(leader) * self._chance.uniform(0.9, 1.1)
            yield node, self._stamp(leader.number, 0, 0, now)

    def note_departure(self, neighbour: int, stamp: Timestamp, left: int) -> None:
        ends = self._questions if stamp.reached else self._leaders
        if (end := ends.get(neighbour)) and end.number == stamp.number:
            end.left = left

    def hear(self, neighbour: int, stamp: Timestamp, arrived: int) -> None:
        before = (stamp.number - 1) % _NUMBERS
        if not stamp.reached:
            last, due_at = (
                self._questions.get(neighbour),
                arrived + self._chance.random() * _LONGEST_WAIT,
            )
            last_left = last.left if last and last.number == before else 0
            self._questions[neighbour] = _Question(stamp.number, arrived, due_at, last_left)
        elif (leader := self._leaders.get(neighbour)) and leader.number == stamp.number:
            if stamp.last_left and leader.answered and leader.answered.number == before:
                leader.exchanges.append(leader.answered.completed(stamp.last_left))
            asked, leader.left = leader.left, None
            leader.answered = (
                _Answered(stamp.number, asked, stamp.reached, arrived) if asked else None
            )
            if leader.is_measured and TimeSource(stamp.reference, neighbour) == self._source:
                self._adopt(leader, stamp, arrived)

    def _stamp(self, number: int, reached: int, last_left: int, at: int) -> Timestamp:
        error, rate = self.error(at), round(self._correction.slope * 1e9)
        reference = _NO_REFERENCE if error is None else self._reference
        state = self.correction(at), rate, min(error or 0, _MOST_ERROR), reference
        return Timestamp(number, reached, last_left, *state)

    def _adopt(self, leader: _Leader, stamp: Timestamp, now: int) -> None:
        ahead, error = fit_offset(leader.exchanges, now)
        leaders = Line(stamp.reached, stamp.correction, stamp.rate_ppb / 1e9)
        correction = ahead.value + leaders(now + round(ahead.value))
        self._correction = Line(now, correction, ahead.slope + leaders.slope)
        self._error = error._replace(value=math.hypot(stamp.error, error.value))
        self._reference = stamp.reference

    def _pause(self, leader: _Leader) -> float:
        if not leader.is_measured or self._reference != self._source.reference:
            return _SHORTEST_PAUSE
        span = leader.exchanges[-1].at - leader.exchanges[0].at
        return min(max(span * _PAUSE_OF_SPAN, _SHORTEST_PAUSE), _LONGEST_PAUSE)


def pack(stamp: Timestamp) -> bytes:
    return _FIELDS.pack(*stamp)


def unpack(data: bytes) -> Timestamp | None:
    return Timestamp(*_FIELDS.unpack_from(data)) if len(data) >= _FIELDS.size else None
