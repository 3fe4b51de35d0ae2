"""The driver: which power and which modes a setpoint asks of a Wi-Fi interface."""

import math
from typing import Annotated, TypeVar

from pydantic import Field

from dfrelay.errors import InputError
from dfrelay.files.schema import Model
from dfrelay.model.entries import Decibels, InterfaceName
from dfrelay.model.link import from_db
from dfrelay_agents.radio import Sent, Setpoint, Site
from dfrelay_agents.radios.iw import rule
from dfrelay_agents.radios.iw.bitrates import Bitrates
from dfrelay_agents.radios.iw.interface import Interface
from dfrelay_agents.radios.iw.output import (
    parse_known_power,
    parse_latest_signals,
    parse_sent,
    parse_signals,
)
from dfrelay_agents.radios.iw.power import PowerSetting

T = TypeVar("T")


class KnownStation(Model):
    mac: Annotated[str, Field(pattern=r"^[0-9A-Fa-f]{2}(:[0-9A-Fa-f]{2}){5}$")]
    power_dbm: Decibels | None = None
    """The station's power, if it is fixed. Its RSSI here, less this, is the gain both ways."""


class IwRadio:
    def __init__(
        self,
        site: Site,
        interface: InterfaceName,
        stations: dict[str, KnownStation] | None = None,
        min_power_dbm: int = 0,
        fixed_modes: bool = False,
    ) -> None:
        self._has_fixed_modes = fixed_modes
        self._interface = Interface(interface)
        self._power, self._bitrates = PowerSetting(self._interface), Bitrates(self._interface)
        self._min_power_dbm = max(min_power_dbm, rule.LEAST_DBM)
        stations = {n: KnownStation(mac=mac) for n, mac in site.macs.items()} | (stations or {})
        self._stations = {name: s for name, s in stations.items() if name in site.receivers}
        self._steady_dbm = site.steady_dbm
        unknown = [name for name, station in self._stations.items() if station.power_dbm is None]
        if unknown and site.steady_dbm is None:
            raise InputError(
                f"station {min(unknown)} has no power_dbm, so it can never be measured: only in a "
                "mesh do nodes tell each other their power; give the power that it sends at, or "
                "use scenario format 2"
            )
        self._dump: str | None = None  # From `measure`, for the `listen` that follows it.
        self._sent: dict[str, Sent] = {}

    def measure(self) -> dict[str, float]:
        self._dump = self._interface.run("station", "dump")
        return {
            name: dbm - power_dbm
            for name, dbm in self._by_name(parse_signals(self._dump)).items()
            if (power_dbm := self._stations[name].power_dbm) is not None
        }

    def listen(self) -> dict[str, float]:
        dump, self._dump = self._dump, None
        dump = self._interface.run("station", "dump") if dump is None else dump
        self._sent = {} if self._has_fixed_modes else self._by_name(parse_sent(dump))
        return self._by_name(parse_latest_signals(dump))

    def sent(self) -> dict[str, Sent]:
        return self._sent

    def sending_dbm(self) -> float | None:
        return parse_known_power(self._interface.read_info())

    def apply(self, setpoint: Setpoint) -> None:
        if setpoint.most_dbm is not None:
            self._send_in_slots(setpoint, setpoint.most_dbm)
            return
        self._bitrates.lift()
        if self._steady_dbm is None:
            self._send_average(setpoint)
        else:
            self._send_steadily(setpoint, self._steady_dbm)

    def silence(self) -> None:
        """Taking the interface down could cut the agent off for good, so it only sets a power."""
        # A neighbour that cannot hear our beacons could never find that a link has come back.
        self._bitrates.lift()
        if self._steady_dbm is not None:
            power_dbm = rule.whole_dbm(self._steady_dbm, self._steady_dbm, self._min_power_dbm)
            self._check(power_dbm, self._power.set(power_dbm), self._steady_dbm)
        # An agent starts with silence, and may need the present power to reach its control node.
        elif self._power.is_changed:
            self._power.set(self._min_power_dbm)

    def close(self) -> None:
        try:
            self._power.restore()
        finally:
            self._bitrates.lift()

    def _by_name(self, by_mac: dict[str, T]) -> dict[str, T]:
        macs = {name: station.mac.lower() for name, station in self._stations.items()}
        return {name: by_mac[mac] for name, mac in macs.items() if mac in by_mac}

    def _send_average(self, setpoint: Setpoint) -> None:
        # Wi-Fi keeps to no slots and may send all the time, so only the average is within budget.
        wanted = 10 * math.log10(sum(from_db(t.average_dbm) for t in setpoint.transmissions))
        # Many drivers take whole dBm only. Rounding first keeps 9.999 from becoming 9.
        power_dbm = max(math.floor(round(wanted, 2)), self._min_power_dbm)
        self._check(power_dbm, self._power.set(power_dbm), wanted, "the setpoint", "power_dbm")

    def _send_steadily(self, setpoint: Setpoint, limit: float) -> None:
        needed = rule.needed_dbm(setpoint)
        power_dbm = rule.whole_dbm(needed, limit, self._min_power_dbm)
        self._check(power_dbm, self._power.set(power_dbm), limit)
        if power_dbm < needed - rule.TOLERANCE_DB:
            self._warn_held_to(
                power_dbm, "Wi-Fi keeps to no slots, so its power must be within the budget"
            )

    def _send_in_slots(self, setpoint: Setpoint, limit: float) -> None:
        needed = rule.needed_dbm(setpoint)
        power_dbm = rule.whole_dbm(needed, limit, self._min_power_dbm)
        # Such a setpoint changes with every route's rate, and mostly needs the same power.
        actual = self._power.ensure(power_dbm)
        self._check(power_dbm, actual, limit)
        if power_dbm < needed - rule.TOLERANCE_DB:
            self._warn_held_to(power_dbm, "one power must serve all of its slots within its limits")
        self._bitrates.restrict(rule.modes_at(power_dbm if actual is None else actual, setpoint))

    def _warn_held_to(self, power_dbm: int, reason: str) -> None:
        self._interface.warn_once(
            f"is held to {power_dbm} dBm, below what a link needs, so rates may fall short: "
            f"{reason}; set the node's peak_dbm to {power_dbm}, and the plan will count on no more"
        )

    def _check(
        self,
        power_dbm: int,
        actual: float | None,
        limit: float,
        limit_name: str = "the node's limit",
        keys: str = "peak_dbm and power_dbm",
    ) -> None:
        # An interface reports more than it was set to only where it can go no lower.
        lowest_dbm = actual if actual and actual > power_dbm + rule.TOLERANCE_DB else power_dbm
        if lowest_dbm > limit + rule.TOLERANCE_DB:
            cure = "lower min_power_dbm if the hardware allows, " if self._min_power_dbm else ""
            raise RuntimeError(
                f"{self._interface.name} sends at its lowest power, {lowest_dbm:g} dBm, above "
                f"{limit_name} of {limit:.1f} dBm; {cure}raise the node's {keys}, or use a radio "
                "that can send more quietly"
            )
        # Neither is a fault: the agent would answer with silence, and then try again for ever.
        if actual is None:
            self._interface.warn_once("reports no power, so its setpoints cannot be checked")
        elif actual < power_dbm - rule.TOLERANCE_DB:
            self._interface.warn_once(
                f"sends at {actual:g} dBm, below its setpoint, so rates may fall short; "
                f"keep the node's {keys} within the limit that `iw reg get` shows"
            )
