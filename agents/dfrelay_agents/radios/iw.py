"""Linux Wi-Fi through `iw`: each station's RSSI in, and one transmit power out."""

import math
import os
import re
import shutil
import subprocess
from typing import Annotated

from pydantic import Field

from dfrelay.errors import InputError
from dfrelay.link import from_db
from dfrelay.scenario_file import Decibels
from dfrelay.schema import Model
from dfrelay_agents.radio import Setpoint, Site

MAX_INACTIVE_MS = 10_000
"""`iw` repeats a station's last signal long after the station has gone."""

_TIMEOUT = 5.0
_READBACK_TOLERANCE_DB = 0.5
_STATION = re.compile(r"^Station ([0-9a-f:]{17})", re.MULTILINE | re.IGNORECASE)


class Station(Model):
    mac: Annotated[str, Field(pattern=r"^[0-9A-Fa-f]{2}(:[0-9A-Fa-f]{2}){5}$")]
    power_dbm: Decibels
    """What the station sends at. Its RSSI here, less this, is the gain in both directions."""


class IwRadio:
    def __init__(
        self,
        site: Site,
        interface: Annotated[str, Field(pattern=r"^[^\s/-][^\s/]{0,14}$")],
        stations: dict[str, Station],
        min_power_dbm: int = 0,
    ) -> None:
        # Debian keeps iw in /usr/sbin, which is not on an ordinary user's PATH.
        program = shutil.which("iw") or shutil.which("iw", path=f"/usr/sbin{os.pathsep}/sbin")
        if program is None:
            raise InputError("iw is not installed; install it, with `apt install iw` on Debian")
        self._program, self._interface, self._min_power_dbm = program, interface, min_power_dbm
        self._stations = {name: s for name, s in stations.items() if name in site.receivers}

    def measure(self) -> dict[str, float]:
        signals = parse_signals(self._iw("station", "dump"))
        return {
            name: signals[station.mac.lower()] - station.power_dbm
            for name, station in self._stations.items()
            if station.mac.lower() in signals
        }

    def apply(self, setpoint: Setpoint) -> None:
        # Wi-Fi keeps to no slots and may send all the time, so only the average is within budget.
        wanted = 10 * math.log10(sum(from_db(t.average_dbm) for t in setpoint.transmissions))
        # Many drivers take whole dBm only. Rounding first keeps 9.999 from becoming 9.
        power_dbm = math.floor(round(wanted, 2))
        self._set_power(max(power_dbm, self._min_power_dbm))
        if power_dbm < self._min_power_dbm:
            raise RuntimeError(
                f"{self._interface} sends at its lowest power, {self._min_power_dbm} dBm, above "
                f"the setpoint of {wanted:.1f} dBm; lower min_power_dbm if the hardware allows"
            )

    def silence(self) -> None:
        """The lowest power. Taking the interface down could cut the agent off for good."""
        self._set_power(self._min_power_dbm)

    def _set_power(self, dbm: int) -> None:
        self._iw("set", "txpower", "fixed", str(100 * dbm))
        actual = _field("txpower", "dBm", self._iw("info"))
        if actual is None or abs(actual - dbm) > _READBACK_TOLERANCE_DB:
            reported = "no power" if actual is None else f"{actual:g} dBm"
            raise RuntimeError(
                f"{self._interface} was set to {dbm} dBm but reports {reported}; "
                "its driver ignores the setting, or `iw reg get` shows a lower limit"
            )

    def _iw(self, *arguments: str) -> str:
        command = ["dev", self._interface, *arguments]
        done = subprocess.run(
            [self._program, *command],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=_TIMEOUT,
        )
        if done.returncode:
            denied = "not permitted" in done.stderr
            cure = "give the agent CAP_NET_ADMIN" if denied else "check the interface with `iw dev`"
            raise RuntimeError(f"iw {' '.join(command)}: {done.stderr.strip()}; {cure}")
        return done.stdout


def parse_signals(dump: str) -> dict[str, float]:
    """The RSSI in dBm of each station in `iw dev DEV station dump` that has a fresh one."""
    signals = {}
    _, *parts = _STATION.split(dump)
    for mac, block in zip(parts[::2], parts[1::2], strict=True):
        levels = (_field(name, "dBm", block) for name in ("signal avg:", "signal:"))
        # A driver that does not measure prints 0, a positive value or nothing.
        measured = [level for level in levels if level is not None and level < 0]
        if measured and (_field("inactive time:", "ms", block) or 0) <= MAX_INACTIVE_MS:
            signals[mac.lower()] = measured[0]
    return signals


def _field(name: str, unit: str, text: str) -> float | None:
    """The number on the line that starts with `name`, before any [values for each antenna]."""
    pattern = rf"^[ \t]*{name}[ \t]*(-?\d+(?:\.\d+)?)[ \t]*(?:\[.*\][ \t]*)?{unit}"
    found = re.search(pattern, text, re.MULTILINE)
    return float(found[1]) if found else None
