"""Putting a stream's packets back in order at its destination, where it is split over routes."""

import math
from collections.abc import Collection, Iterator

from dfrelay_agents.forwarding.datagrams import NUMBERS, Packet

_FAR = NUMBERS // 8  # A number this far from the one that is due means that the source restarted.


class Resequencer:
    """Each route keeps its own order. So a packet is lost once every route has passed it."""

    def __init__(self) -> None:
        self.lost = self.waited = 0
        self.wake_at: float = math.inf
        self._due: int | None = None
        self._held: dict[int, tuple[int, bytes]] = {}
        """In the order in which they came."""
        self._newest: dict[int, int] = {}
        """By label. Numbers here do not wrap around."""

    def add(self, packet: Packet, now: int) -> Iterator[bytes]:
        """Yields what cannot be put in order any more."""
        due = packet.number if self._due is None else self._due
        number = due + (packet.number - due + NUMBERS // 2) % NUMBERS - NUMBERS // 2
        is_new = packet.label not in self._newest
        if abs(number - due) > _FAR or (number < due and not is_new and len(self._newest) == 1):
            yield from (self._held[each][1] for each in sorted(self._held))
            due, self._held, self._newest = number, {}, {}
        self._due, self._newest[packet.label] = due, number
        if number < due:
            self.lost = max(self.lost - 1, 0)
            yield packet.data
        else:
            self._held[number] = now, packet.data

    def release(self, labels: Collection[int], patience: int, now: int) -> Iterator[bytes]:
        """`labels` are those of the routes that end here."""
        held, self._newest = self._held, {k: n for k, n in self._newest.items() if k in labels}
        passed = min((self._newest.get(label, -math.inf) for label in labels), default=math.inf)
        while held and self._due is not None:
            if self._due not in held:
                first = min(held)
                if passed < first and now < self._oldest() + patience:
                    break
                self.lost, self._due = self.lost + first - self._due, first
            since, data = held.pop(self._due)
            self._due, self.waited = self._due + 1, self.waited + now - since
            yield data
        self.wake_at = self._oldest() + patience if held else math.inf

    def _oldest(self) -> int:
        return next(iter(self._held.values()))[0]
