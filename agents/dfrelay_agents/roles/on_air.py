"""A transmitter's slow side: its leases, its setpoint and its radio's measurements."""

import math
from collections.abc import Iterable

import numpy as np

from dfrelay.errors import listed
from dfrelay.model.entries import RadioChoice
from dfrelay.model.link import snr, to_db
from dfrelay.model.network import fit_budget
from dfrelay.plan import slots
from dfrelay.plan.booking import under_peak
from dfrelay_agents.files.config import AgentConfig
from dfrelay_agents.radio import Setpoint, Transmission
from dfrelay_agents.radios.host import RadioPort
from dfrelay_agents.radios.smoothing import GainTracker
from dfrelay_agents.roles.base import Ports
from dfrelay_agents.roles.lease import Lease, LeaseState
from dfrelay_agents.wire.messages import Assignment, Receipt, Schedule
from dfrelay_agents.wire.neighbourhood import Neighbourhood


class OnAir:
    def __init__(self, neighbours: Neighbourhood, ports: Ports) -> None:
        self._neighbours, self._ports = neighbours, ports
        self.setpoint: Setpoint | None = None
        self.wake_at = math.inf
        self.lapsing: list[str] = []
        """The control nodes whose lease is running out."""
        self._leases: dict[str, Lease] = {}
        self._clashing: list[str] = []
        """The control nodes that have assigned slots which the radio uses for another."""
        self._receipts: dict[str, Receipt] = {}
        self._radio: RadioPort | None = None
        self._opened_for: tuple[RadioChoice | None, set[str]] | None = None

    def configure(self, config: AgentConfig, now: float) -> None:
        assert config.transmitter
        self._config, self._part = config, config.transmitter
        self._links = {link.key: link for link in self._part.links}
        self._receivers: dict[str, set[str]] = {link.control: set() for link in self._part.links}
        for link in self._part.links:
            self._receivers[link.control] |= link.receivers(config.name)
        neighbours, held = self._neighbours, self._leases
        self._leases = {
            control: held.get(control) or Lease(neighbours.incarnation, now - neighbours.started)
            for control in self._receivers
        }
        self._assignments: list[Assignment] | None = None
        self._is_priced = False
        self._measure_at = now
        self._snr: dict[str, dict[str, float]] = {control: {} for control in self._receivers}

        wanted = self._part.radio, set().union(*self._receivers.values())
        if wanted != self._opened_for:
            self.close()
            self._opened_for, self._radio = wanted, self._ports.open_radio(config)
            self._gains = GainTracker()
            # Long enough for a driver that is slow to start to have been reported.
            self._first_gains_by = now + config.timing.patience + config.timing.heartbeat
            self._measuring = self._radio is not None
            self._has_gains = self._had_gains = False

    def advance(self, price: float, now: float) -> None:
        neighbours, timing, age = (
            self._neighbours,
            self._config.timing,
            now - self._neighbours.started,
        )
        live: dict[str, Schedule] = {}
        self.lapsing, self.wake_at = [], math.inf
        for control, lease in self._leases.items():
            if schedule := neighbours.get(control, Schedule):
                lease.renew(schedule, neighbours.incarnation_of(control), age)
            state, until = lease.state(age, timing.lease)
            self.wake_at = min(self.wake_at, neighbours.started + until)
            if lease.schedule and state is not LeaseState.LAPSED:
                live[control] = lease.schedule
            if state is LeaseState.LAPSING:
                self.lapsing.append(control)
        assignments = [
            assignment
            for control, schedule in live.items()
            for assignment in schedule.assignments
            if (link := self._links.get(assignment.link)) and link.control == control
        ]
        if assignments != self._assignments or (price > 0) != self._is_priced:
            self._assignments, self._is_priced = assignments, price > 0
            self.setpoint = self._setpoint(self._one_in_each_slot(assignments), price)
            if self._radio:
                self._radio.command(self.setpoint)

        caught_up = self._radio is None or self._radio.caught_up
        if self._radio:
            self._measure(self._radio, now)
            self.wake_at = min(self.wake_at, self._measure_at if caught_up else now + timing.repeat)
        for control in self._receivers:
            self._acknowledge(control, live.get(control), caught_up, now)

    @property
    def radio_fault(self) -> bool:
        """Whether the radio cannot send what the leases say."""
        return bool(self._clashing) or (self._radio is not None and self._radio.has_failed)

    def problems(self) -> list[str]:
        found = []
        if self._clashing:
            found.append(
                f"{listed(self._clashing)} assigned it slots that it uses for another cell; "
                "put the cells in one exclusive group"
            )
        if self._radio and (problem := self._radio.problem):
            found.append(problem)
        elif self._radio and not self._measuring and not self._has_gains:
            cause = "its gains have all expired" if self._had_gains else "it has measured no gain"
            found.append(f"radio: {cause}, so the scenario's gains are in use")
        return found

    def close(self) -> None:
        self.setpoint = None
        if self._radio:
            self._radio.close()

    def _one_in_each_slot(self, assignments: Iterable[Assignment]) -> list[Assignment]:
        """Cells that share a radio get different slots, but an older coordinator may not know."""
        kept, busy, clashing = [], 0, set()
        for each in assignments:
            wanted = slots.from_ranges(each.slots)
            free, busy = wanted & ~busy, busy | wanted
            if free != wanted:
                clashing.add(self._links[each.link].control)
            if free:
                power = each.power * (free.bit_count() / wanted.bit_count())
                kept.append(Assignment(link=each.link, slots=slots.to_ranges(free), power=power))
        self._clashing = sorted(clashing)
        return kept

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
                receiver=self._links[each.link].next_hop(self._config.name),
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
            self._has_gains, self._had_gains = bool(gains), self._had_gains or bool(gains)
            # The radio's thread keeps its own time, so its first gains may come just after we look.
            soon = math.inf if gains else self._config.timing.heartbeat
            self._measure_at = now + min(part.radio.interval, soon)
            heard = {name: snr(db, part.power_dbm, part.noise_dbm) for name, db in gains.items()}
            for control, receivers in self._receivers.items():
                self._snr[control] = {name: heard[name] for name in heard if name in receivers}

    def _acknowledge(
        self, control: str, live: Schedule | None, caught_up: bool, now: float
    ) -> None:
        """A schedule is acknowledged once the radio follows it, and until its lease lapses."""
        before, incarnation = self._receipts.get(control), self._leases[control].incarnation
        schedule = before.schedule if before and live else None
        if live and caught_up:
            schedule = incarnation or 0, live.serial
        age = now - self._neighbours.started
        heard, measuring = self._snr[control], self._measuring
        said = before and (before.schedule, before.snr, before.measuring)
        news = said != (schedule, heard, measuring)
        if news or (before and age >= before.stamp[1] + self._config.timing.replan):
            self._receipts[control] = Receipt(
                stamp=(self._neighbours.incarnation, age),
                schedule=schedule,
                snr=heard,
                measuring=measuring,
            )
            self._neighbours.post(control, self._receipts[control], urgent=news)
