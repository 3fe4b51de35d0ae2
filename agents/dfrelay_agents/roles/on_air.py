"""A transmitter's slow side: its leases, its setpoint and its radio's measurements.

A lease runs from a stamp that the transmitter itself sent and its control node sent back. However
long those messages took, the control node therefore knows by when the lease has lapsed.
"""

import math
from dataclasses import dataclass

import numpy as np

from dfrelay import slots
from dfrelay.booking import under_peak
from dfrelay.link import snr, to_db
from dfrelay.network import fit_budget
from dfrelay_agents.config import AgentConfig
from dfrelay_agents.gains import GainTracker
from dfrelay_agents.messages import Assignment, Receipt, Schedule
from dfrelay_agents.neighbourhood import Neighbourhood
from dfrelay_agents.radio import Setpoint, Transmission
from dfrelay_agents.radio_host import RadioPort, next_hop
from dfrelay_agents.roles.base import Surroundings


@dataclass(frozen=True)
class _Lease:
    incarnation: int
    schedule: Schedule
    since: float


class OnAir:
    def __init__(self, hood: Neighbourhood, world: Surroundings) -> None:
        self._hood, self._world = hood, world
        self.setpoint: Setpoint | None = None
        self.wake_at = math.inf
        self.lapsing: list[str] = []
        """The control nodes whose lease is running out."""
        self._leases: dict[str, _Lease] = {}
        self._receipts: dict[str, Receipt] = {}
        self._radio: RadioPort | None = None
        self._radio_settings: object = None

    def configure(self, config: AgentConfig, now: float) -> None:
        assert config.transmitter
        self._config, self._part = config, config.transmitter
        self._routes = {route.key: route for route in self._part.links}
        self._receivers: dict[str, set[str]] = {route.control: set() for route in self._part.links}
        for route in self._part.links:
            self._receivers[route.control] |= {next_hop(route, config.name), route.destination}
        self._leases = {c: lease for c, lease in self._leases.items() if c in self._receivers}
        self._basis: object = None
        self._measure_at = now
        self._snr: dict[str, dict[str, float]] = {control: {} for control in self._receivers}

        radio_settings = self._part.radio, set().union(*self._receivers.values())
        if radio_settings != self._radio_settings:
            self.close()
            self._radio_settings, self._radio = radio_settings, self._world.open_radio(config)
            self._gains = GainTracker()
            # Long enough for a driver that is slow to start to have been reported.
            self._first_gains_by = now + config.timing.patience + config.timing.heartbeat
            self._measuring = self._radio is not None

    def advance(self, price: float, now: float) -> None:
        timing = self._config.timing
        for control in self._receivers:
            self._renew(control, now)
        live = {c: lease for c, lease in self._leases.items() if now < lease.since + timing.lease}
        assignments = [
            assignment
            for control, lease in live.items()
            for assignment in lease.schedule.assignments
            if (route := self._routes.get(assignment.link)) and route.control == control
        ]
        if (assignments, price > 0) != self._basis:
            self._basis = assignments, price > 0
            self.setpoint = self._setpoint(assignments, price)
            if self._radio:
                self._radio.command(self.setpoint)

        wake = [lease.since + timing.lease for lease in live.values()]
        caught_up = self._radio is None or self._radio.caught_up
        if self._radio:
            self._measure(self._radio, now)
            wake += [self._measure_at] if caught_up else [now + timing.repeat]
        for control in self._receivers:
            self._acknowledge(control, caught_up, now)
        renew_at = {control: lease.since + timing.lease / 2 for control, lease in live.items()}
        self.wake_at = min(wake + [at for at in renew_at.values() if at > now], default=math.inf)
        self.lapsing = [control for control, at in renew_at.items() if at <= now]

    def problems(self) -> list[str]:
        return [problem] if self._radio and (problem := self._radio.problem) else []

    def close(self) -> None:
        self.setpoint = None
        if self._radio:
            self._radio.close()

    def _renew(self, control: str, now: float) -> None:
        schedule, held = self._hood.get(control, Schedule), self._leases.get(control)
        if schedule and not (held and held.schedule is schedule):
            stamped_by, since = schedule.stamp[0], self._hood.started + schedule.stamp[1]
            in_order = since <= now + 1e-6 and not (held and since < held.since)
            if stamped_by == self._hood.incarnation and in_order:
                incarnation = self._hood.incarnation_of(control) or 0
                self._leases[control] = _Lease(incarnation, schedule, since)

    def _setpoint(self, assignments: list[Assignment], price: float) -> Setpoint | None:
        frame = self._config.frame
        numbers = [slots.numbers(slots.from_ranges(each.slots)) for each in assignments]
        asked = np.array([each.power for each in assignments])
        time = np.array([len(each) / frame for each in numbers])
        averages = under_peak(fit_budget(asked, asked.sum(), price), time, self._part.peak_ratio)

        def dbm(fraction: float) -> float:
            """Rounded down, so that rounding can break no limit."""
            return math.floor((self._part.power_dbm + to_db(fraction)) * 100 + 1e-9) / 100

        transmissions = tuple(
            Transmission(
                *each.link,
                receiver=next_hop(self._routes[each.link], self._config.name),
                slots=own,
                average_dbm=dbm(average),
                sending_dbm=dbm(average * frame / len(own)),
            )
            for each, own, average in zip(assignments, numbers, averages, strict=True)
            if average > 0
        )
        return Setpoint(frame, transmissions) if transmissions else None

    def _measure(self, radio: RadioPort, now: float) -> None:
        part = self._part
        if part.radio and now >= self._measure_at:
            gains = self._gains.update(radio.measurements(), part.radio, now)
            if gains or radio.problem or now >= self._first_gains_by:
                self._measuring = False
            # The radio's thread keeps its own time, so its first gains may come just after we look.
            soon = math.inf if gains else self._config.timing.heartbeat
            self._measure_at = now + min(part.radio.interval, soon)
            heard = {name: snr(db, part.power_dbm, part.noise_dbm) for name, db in gains.items()}
            for control, receivers in self._receivers.items():
                self._snr[control] = {name: heard[name] for name in heard if name in receivers}

    def _acknowledge(self, control: str, caught_up: bool, now: float) -> None:
        """A schedule is acknowledged only once the radio follows it."""
        before, lease = self._receipts.get(control), self._leases.get(control)
        schedule = before.schedule if before else None
        if lease and caught_up:
            schedule = lease.incarnation, lease.schedule.serial
        age = now - self._hood.started
        heard, measuring = self._snr[control], self._measuring
        said = before and (before.schedule, before.snr, before.measuring)
        news = said != (schedule, heard, measuring)
        if news or (before and age >= before.stamp[1] + self._config.timing.replan):
            self._receipts[control] = Receipt(
                stamp=(self._hood.incarnation, age),
                schedule=schedule,
                snr=heard,
                measuring=measuring,
            )
            self._hood.post(control, self._receipts[control], urgent=news)
