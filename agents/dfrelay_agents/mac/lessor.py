"""A control node's side of the leases: which transmitter may be sending in which slot.

A slot is released before it is leased again. Once taken from a booking, it stays out of use until
its sender has acknowledged that, or until the sender's lease must have lapsed.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from dfrelay.model.entries import COORDINATOR
from dfrelay.plan import slots
from dfrelay.plan.slots import Mask
from dfrelay_agents.files.config import AgentConfig
from dfrelay_agents.mac.lease import CLOCK_MARGIN
from dfrelay_agents.mac.messages import Leased, Stamp, Stamped
from dfrelay_agents.transport.neighbourhood import Neighbourhood

K = TypeVar("K", bound=Hashable)


class Use(NamedTuple, Generic[K]):
    """One transmitter's part in a booking. The optimiser chooses what names a booking."""

    booking: K
    sender: str


@dataclass(slots=True)
class _Tenant:
    lease_ends: float
    """When its lease must have lapsed, unless we renew it."""
    released: Mask = 0
    """Slots that are taken back, but that it may still be using."""
    released_until: float = -math.inf
    released_in: int = 1
    """It has let go of them at that time, or as soon as it acknowledges this serial."""
    released_since: float = -math.inf
    posted: Leased | None = None
    terms: Mapping[str, Any] | None = None

    @property
    def next_serial(self) -> int:
        return self.posted.serial + 1 if self.posted else 1


class Lessor(Generic[K]):
    """In each step call `review`, then `lease` if the slots are to change, and then `post`."""

    def __init__(
        self, neighbours: Neighbourhood, lease_kind: type[Leased], receipt_kind: type[Stamped]
    ) -> None:
        self._neighbours = neighbours
        self._lease_kind, self._receipt_kind = lease_kind, receipt_kind
        self.on_air: dict[Use[K], Mask] = {}
        self.heard: list[str] = []
        """The transmitters that are not gone."""
        self.unleased: dict[str, float] = {}
        """Those of them that acknowledge no live lease, and since when."""
        self.usable: list[str] = []
        """Those that are heard, and have had a lease within `timing.silence`."""
        self._tenants: dict[str, _Tenant] = {}
        """Former transmitters stay, since they may still be using released slots."""
        self._leased_in: dict[Use[K], int] = {}
        """The serial from which on every lease has held all of a use's slots."""

    def configure(self, config: AgentConfig, now: float) -> None:
        self._timing, self._term = config.timing, config.timing.lease * CLOCK_MARGIN
        self.transmitters = [name for name in config.peers if name != COORDINATOR]
        # Before a restart we may have leased out anything.
        anything = 0 if self._tenants else slots.whole(config.frame)
        for name in self.transmitters:
            self._tenants.setdefault(name, _Tenant(now, anything, now + self._term))

    def review(self, now: float) -> None:
        """Take in the transmitters' receipts and the passing of time."""
        neighbours, timing = self._neighbours, self._timing
        for name, tenant in self._tenants.items():
            if now >= tenant.released_until or self.acknowledged(name) >= tenant.released_in:
                tenant.released = 0
        self.heard = neighbours.present(self.transmitters, now)
        since = self.unleased
        self.unleased = {n: since.get(n, now) for n in self.heard if not self.acknowledged(n)}
        is_starting = now < neighbours.started + timing.patience
        self.usable = [
            name
            for name in self.heard
            if is_starting or now < self.unleased.get(name, now) + timing.silence
        ]

    def lease(self, wanted: Mapping[Use[K], Mask], now: float) -> None:
        """Release what is no longer wanted, and put on the air whatever is not being released."""
        before = self.on_air
        for use, mask in before.items():
            if lost := mask & ~wanted.get(use, 0):
                self._release(self._tenants[use.sender], lost, now)
        free = ~self.released
        self.on_air = {use: mask & free for use, mask in wanted.items() if mask & free}
        self._leased_in = {
            use: self._tenants[use.sender].next_serial
            if mask & ~before.get(use, 0)
            else self._leased_in[use]
            for use, mask in self.on_air.items()
        }

    def post(self, name: str, terms: Mapping[str, Any], now: float, **dated: float) -> None:
        """Keep a transmitter's lease up to date. `terms` are the message's fields for `on_air`.

        The `dated` fields are sent along, but a change in them alone is no reason to send.
        """
        tenant, before = self._tenants[name], self._tenants[name].posted
        if (stamped := self._neighbours.get(name, self._receipt_kind) or before) is None:
            return
        changed = not before or terms != tenant.terms or before.serial < tenant.released_in
        restamped = not before or stamped.stamp != before.stamp
        if restamped:
            tenant.lease_ends = now + self._term
        if changed or restamped:
            serial = before.serial if before and not changed else tenant.next_serial
            tenant.terms = terms
            tenant.posted = self._lease_kind(serial=serial, stamp=stamped.stamp, **terms, **dated)
            is_prompt = self._neighbours.renewal is not None
            urgent = changed or is_prompt or self._is_lapsing(before, stamped.stamp)
            self._neighbours.post(name, tenant.posted, urgent=urgent)

    def acknowledged(self, name: str) -> int:
        """The serial of ours that a transmitter has on the air, or 0."""
        receipt = self._neighbours.get(name, self._receipt_kind)
        serial = receipt.schedule if receipt else None
        return serial.number if serial and serial.incarnation == self._neighbours.incarnation else 0

    def is_current(self, name: str) -> bool:
        """Whether a transmitter has acknowledged its latest lease."""
        posted = self._tenants[name].posted
        return posted is not None and self.acknowledged(name) >= posted.serial

    @property
    def awaited(self) -> list[str]:
        return [name for name in self.heard if not self.is_current(name)]

    @property
    def wake_at(self) -> float:
        waits = (each.released_until for each in self._tenants.values() if each.released)
        return min(waits, default=math.inf)

    @property
    def unconfirmed(self) -> list[K]:
        """The bookings that are not known to be on the air."""
        uses = (use for use, n in self._leased_in.items() if self.acknowledged(use.sender) < n)
        return list(dict.fromkeys(use.booking for use in uses))

    @property
    def released(self) -> Mask:
        """The slots that are taken back, but may still be on the air."""
        return slots.union(each.released for each in self._tenants.values())

    def overdue(self, now: float) -> Mask:
        """The released slots that will probably come back only when their lease lapses."""
        return slots.union(
            each.released
            for name, each in self._tenants.items()
            if name not in self.transmitters
            or now >= each.released_since + self._timing.heartbeat / 2
        )

    def is_draining(self, held: Mask) -> bool:
        """Whether slots that the cell no longer holds may still be on the air."""
        return bool((self.released | slots.union(self.on_air.values())) & ~held)

    def _release(self, tenant: _Tenant, mask: Mask, now: float) -> None:
        if not tenant.released:
            tenant.released_since = now
        tenant.released |= mask
        tenant.released_until = max(tenant.released_until, tenant.lease_ends)
        tenant.released_in = tenant.next_serial

    def _is_lapsing(self, posted: Leased | None, stamp: Stamp) -> bool:
        """Whether to renew a lease at once. A stamp that is only a little newer can wait."""
        if posted is None or posted.stamp.incarnation != stamp.incarnation:
            return True
        return stamp.age >= posted.stamp.age + self._term / 2
