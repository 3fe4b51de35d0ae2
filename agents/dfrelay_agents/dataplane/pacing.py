"""When the radio may be given the next datagram, so that it is on the air within the window."""

import math
from typing import NamedTuple

from dfrelay_agents.dataplane.table import SECOND, Table

# A node with no window contends for the air as plain Wi-Fi does. It keeps to this part of the time,
# which a route of three hops can carry, so that its queue stays where it can be managed.
_CONTENDING_PART = 1 / 3
# It does so at once if it has no lease, and also if its lease has brought no window for this long.
_WINDOW_PATIENCE = SECOND // 2


class Opening(NamedTuple):
    """The stretch of time that is open now, or else the next."""

    start: float
    stop: float
    stretch: float
    """A datagram takes up this many times its airtime."""


class Pacer:
    def __init__(self) -> None:
        self.busy_until = 0
        """When all that the radio has been given will have left."""
        self._windowless_since: int | None = None

    def spend(self, airtime: float, now: int) -> None:
        self.busy_until = max(self.busy_until, now) + round(airtime)

    def room(self, opening: Opening, now: int) -> float:
        """The airtime that is left of it."""
        return min(opening.stop - max(self.busy_until, now), SECOND) / opening.stretch

    def rest(self) -> None:
        """The node has no more use for a window."""
        self._windowless_since = None

    def opening(self, table: Table, now: int, wall_offset: int, error: int = 0) -> Opening:
        """Call this whenever packets wait. Each run of the window ends sooner by `error`."""
        has_lease = now < table.lease_ends
        if not (has_lease and table.window):
            self._windowless_since = self._windowless_since or now
            start = self._windowless_since + _WINDOW_PATIENCE if has_lease else now
            return Opening(start, math.inf, 1 / min(_CONTENDING_PART, table.most))
        self._windowless_since = None
        if not table.keeps_slots:
            length = sum(stop - start for start, stop in table.window)
            return Opening(now, table.lease_ends, table.stretch * table.frame / length)
        at = (now + wall_offset) % table.frame
        first_start, first_stop = table.window[0]
        in_next_frame = table.frame + first_start, table.frame + first_stop
        start, stop = next((run for run in table.window if at < run[1] - error), in_next_frame)
        ends_at = min(now - at + max(stop - error, start), table.lease_ends)
        return Opening(now - at + start, ends_at, table.stretch)
