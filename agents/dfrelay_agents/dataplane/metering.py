"""Measuring, frame by frame, how long a window this node could use."""

from collections import Counter
from collections.abc import Iterable, Mapping

from dfrelay_agents.dataplane.datagrams import ACKS, MeshPacket
from dfrelay_agents.dataplane.link import OVERHEAD_BYTES, AirLink
from dfrelay_agents.dataplane.queues import FlowQueue
from dfrelay_agents.dataplane.table import Owed, Table
from dfrelay_agents.mac.load import Load

_EWMA_GAIN = 1 / 8  # Averages over a few of TCP's round trips, within which it sends in bursts.
_SPARSE_EWMA_GAIN = 1 / 32  # A frame holds only one or two packets of a call.
_IDLE_FRAMES = 25  # A window is given back after this many frames with nothing to send.
# A node asks for this many times what has lately come, so that a flow has room to grow. Within its
# promise a stream gets more room, since nobody else has a claim to that air.
_HEADROOM, _HEADROOM_WHEN_OWED = 1.1, 2.0
_BACKLOG_FRAMES = 2  # Beyond that, it asks for enough to clear a standing queue in this time.
# Moving windows costs airtime and messages. So a change is told only if it is this large, as a part
# of the old figure and of the frame, and a fall only this many frames after the last change.
_LEAST_CHANGE, _LEAST_PART = 0.15, 0.01
_FRAMES_TO_RISE, _FRAMES_TO_FALL = 2, 10
# The last datagram to each neighbour is not full. With less room in it than this, a window for a
# few acknowledgements would hold none once it is rounded to slots, or begun a little late.
_SLACK_BYTES = 300

_Class = tuple[int, int | None]
"""A neighbour, and a label or else None for acknowledgements."""


class LoadMeter:
    def __init__(self, guard: int) -> None:
        self.load = Load()
        self.guard = guard
        self._arrived = Counter[_Class]()
        """Bytes, in this frame."""
        self._rates: dict[_Class, float] = {}
        """Bytes in a frame, on average."""
        self._idle_frames = Counter[_Class]()
        self._sparse = self._sparse_rate = 0.0
        self._frames_untold = 0

    @property
    def is_idle(self) -> bool:
        return not (self._rates or self._arrived or self._sparse or self.load != Load())

    def count(self, neighbour: int, packet: MeshPacket) -> None:
        self._arrived[neighbour, None if packet.flow == ACKS else packet.label] += packet.size

    def count_sparse(self, airtime: int) -> None:
        self._sparse += airtime

    def end_frame(
        self, queues: Iterable[FlowQueue], links: Mapping[int, AirLink], table: Table
    ) -> None:
        backlog, flows = Counter[_Class](), 0
        for queue in queues:
            backlog[queue.neighbour, None if queue.flow == ACKS else queue.label] += queue.size
            flows += queue.flow != ACKS
        self._average(backlog, links)
        new = self._load(backlog, links, table)._replace(flows=flows)
        self._arrived.clear()
        self._frames_untold += 1
        if self._is_news(new):
            self.load, self._frames_untold = new, 0

    def _average(self, backlog: Mapping[_Class, int], links: Mapping[int, AirLink]) -> None:
        self._sparse_rate += _SPARSE_EWMA_GAIN * (self._sparse - self._sparse_rate)
        self._sparse = 0.0
        for key in {*self._rates, *self._arrived}:
            rate = self._rates.get(key, 0.0)
            self._rates[key] = rate + _EWMA_GAIN * (self._arrived[key] - rate)
            is_busy = key in self._arrived or key in backlog
            self._idle_frames[key] = 0 if is_busy else self._idle_frames[key] + 1
            if self._idle_frames[key] > _IDLE_FRAMES or key[0] not in links:
                del self._rates[key], self._idle_frames[key]

    def _load(self, backlog: Counter[_Class], links: Mapping[int, AirLink], table: Table) -> Load:
        floor = owed = wanted = 0.0
        data_to: dict[int, float] = {}
        left = dict(table.owed)
        for (neighbour, label), rate in self._rates.items():
            per_byte, queued = links[neighbour].airtime_per_byte, backlog[neighbour, label]
            standing = max(queued - self._arrived[neighbour, label], 0)
            asked = _HEADROOM * rate + standing / _BACKLOG_FRAMES
            in_floor = in_promise = asked if label is None else 0.0
            if (route := table.routes.get(label or 0)) and (due := left.get(route.stream)):
                in_promise = min(_HEADROOM_WHEN_OWED * rate + queued, due.promise)
                in_floor = min(in_promise, due.floor)
                left[route.stream] = Owed(due.floor - in_floor, due.promise - in_promise)
            floor, owed = floor + in_floor * per_byte, owed + in_promise * per_byte
            wanted += max(asked, in_promise) * per_byte
            data_to[neighbour] = data_to.get(neighbour, 0.0) + rate * (label is not None)
        last_bytes = OVERHEAD_BYTES + _SLACK_BYTES
        fixed = sum(links[each].neighbour.pace.duration(last_bytes) for each in data_to)
        fixed += self.guard * bool(data_to)
        floor, owed, wanted = (min((fixed + x) / table.frame, 1.0) for x in (floor, owed, wanted))
        onward = max(filter(data_to.get, data_to), key=data_to.__getitem__, default=None)
        name = None if onward is None else links[onward].neighbour.name
        sparse = self._sparse_rate / table.frame
        return Load(floor, owed, wanted, sparse * (sparse > _LEAST_PART / 2), onward=name)

    def _is_news(self, new: Load) -> bool:
        old = self.load
        if bool(new.wanted) != bool(old.wanted) or new == Load():
            return True
        for before, after in zip(old[:4], new[:4], strict=True):
            pause = _FRAMES_TO_RISE if after > before else _FRAMES_TO_FALL
            is_large = abs(after - before) > max(_LEAST_CHANGE * before, _LEAST_PART)
            if is_large and self._frames_untold >= pause:
                return True
        return False
