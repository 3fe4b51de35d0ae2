"""A transmitter's side of the leases: it keeps its radio within them, and says when it does."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Generic, TypeVar

from dfrelay_agents.files.config import Timing
from dfrelay_agents.mac.lease import Lease
from dfrelay_agents.mac.messages import Leased, Serial, Stamp, Stamped
from dfrelay_agents.radio import Setpoint
from dfrelay_agents.radios.watch import RadioWatch
from dfrelay_agents.transport.neighbourhood import Neighbourhood

S = TypeVar("S", bound=Leased)
R = TypeVar("R", bound=Stamped)


class Lessee(Generic[S, R]):
    """In each step call `renew`, `follow` a setpoint made from `live`, and then `acknowledge`."""

    def __init__(
        self,
        neighbours: Neighbourhood,
        radio: RadioWatch,
        lease_kind: type[S],
        receipt_kind: type[R],
    ) -> None:
        self._neighbours, self._radio = neighbours, radio
        self._lease_kind, self._receipt_kind = lease_kind, receipt_kind
        self.leases: dict[str, Lease[S]] = {}
        """One from each control node."""
        self.live: dict[str, S] = {}
        self.lapsing: list[str] = []
        """The control nodes whose lease is half over, and who are therefore asked to renew it."""
        self.receipts: dict[str, R] = {}
        self._changes_at = math.inf

    def configure(self, controls: Iterable[str], timing: Timing, now: float) -> None:
        self._timing = timing
        self.leases = {name: self.leases.get(name) or Lease(*self._stamp(now)) for name in controls}

    def drop(self, control: str, now: float) -> None:
        """End a lease, and take no other that was asked for until now."""
        if control in self.leases:
            self.leases[control] = Lease(*self._stamp(now))
            self.receipts.pop(control, None)

    @property
    def wake_at(self) -> float:
        return min(self._changes_at, self._radio.wake_at)

    def renew(self, now: float) -> None:
        """Take in the control nodes' leases and the passing of time."""
        neighbours, age = self._neighbours, self._stamp(now).age
        self.live, self.lapsing, self._changes_at = {}, [], math.inf
        for control, lease in self.leases.items():
            if schedule := neighbours.get(control, self._lease_kind):
                lease.renew(schedule, neighbours.incarnation_of(control), age)
            if lease.schedule and now < (end := self.end_of(lease.schedule)):
                self.live[control], halfway = lease.schedule, end - self._timing.lease / 2
                self._changes_at = min(self._changes_at, halfway if now < halfway else end)
                if now >= halfway:
                    self.lapsing.append(control)

    def end_of(self, schedule: S) -> float:
        """When a live lease lapses, unless it is renewed."""
        return self._neighbours.started + schedule.stamp.age + self._timing.lease

    def follow(self, setpoint: Setpoint | None, now: float) -> bool:
        """Tell the radio what to send. True once it does."""
        self._radio.command(setpoint)
        return self._radio.advance(now)

    def acknowledge(
        self, control: str, caught_up: bool, said: Mapping[str, Any], now: float, **dated: float
    ) -> None:
        """A lease is acknowledged once the radio has `caught_up` with it, and until it lapses.

        `said` has the receipt's other fields. The `dated` ones are sent along, but a change in
        them alone is no reason to send.
        """
        before, stamp, live = self.receipts.get(control), self._stamp(now), self.live.get(control)
        serial = before.schedule if before and live else None
        if live and caught_up:
            serial = Serial(self.leases[control].incarnation or 0, live.serial)
        fields = {"schedule": serial, **said}
        is_news = not before or any(getattr(before, key) != new for key, new in fields.items())
        renewal = self._neighbours.renewal
        if is_news or (before and stamp.age >= before.stamp.age + (renewal or self._timing.replan)):
            self.receipts[control] = self._receipt_kind(stamp=stamp, **fields, **dated)
            self._neighbours.post(control, self.receipts[control], urgent=is_news or bool(renewal))

    def _stamp(self, now: float) -> Stamp:
        return Stamp(self._neighbours.incarnation, now - self._neighbours.started)
