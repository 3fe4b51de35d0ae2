"""Linux Wi-Fi through `iw`: each station's RSSI in, and one transmit power out."""

import logging
import math
import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import Annotated

from pydantic import Field

from dfrelay.errors import InputError
from dfrelay.files.schema import Model
from dfrelay.model.entries import Decibels, InterfaceName
from dfrelay.model.link import from_db
from dfrelay_agents.files.programs import find_program
from dfrelay_agents.radio import MAX_SIGNAL_AGE, Setpoint, Site

log = logging.getLogger(__name__)

MAX_INACTIVE_MS = 10_000
"""`iw` repeats a station's last signal long after the station has gone."""

_TIMEOUT = 5.0  # Seconds. `iw` answers at once unless its driver is stuck.
_READBACK_TOLERANCE_DB = 0.5  # Hardware rounds to its own steps. More would hide a loud radio.
_STATION = re.compile(r"^Station ([0-9a-f:]{17})", re.MULTILINE | re.IGNORECASE)


class Station(Model):
    mac: Annotated[str, Field(pattern=r"^[0-9A-Fa-f]{2}(:[0-9A-Fa-f]{2}){5}$")]
    power_dbm: Decibels | None = None
    """The station's power, if it is fixed. Its RSSI here, less this, is the gain both ways."""


class _Powers(Model):
    found_dbm: float | None
    """The power before dfrelay first changed it, if the interface gave one."""
    left_dbm: list[float | None]
    """What the interface may read now, unless somebody else has set its power since."""


class _Note:
    """A file that keeps the power that was found, for the successor of an agent that is killed.

    It is not in the agent's folder, since each `dfrelay run` has a new one.
    """

    def __init__(self, interface: str) -> None:
        self._path = Path(tempfile.gettempdir(), f"dfrelay-iw-{os.geteuid()}-{interface}.json")
        self._has_warned = False

    def read(self) -> _Powers | None:
        try:
            # Anyone may put a file in that folder.
            if self._path.lstat().st_uid != os.geteuid():
                return None
            return _Powers.model_validate_json(self._path.read_bytes())
        except (OSError, ValueError):
            return None

    def write(self, powers: _Powers) -> None:
        # Not write_atomically, which follows links, and would flush to an SD card at each change.
        try:
            with tempfile.TemporaryDirectory(dir=self._path.parent) as folder:
                draft = Path(folder, "draft")
                draft.write_text(powers.model_dump_json())
                draft.replace(self._path)
        except OSError as error:
            if not self._has_warned:
                log.warning("the Wi-Fi power cannot be restored if the agent is killed: %s", error)
            self._has_warned = True

    def remove(self) -> None:
        if self.read():
            self._path.unlink(missing_ok=True)


class IwRadio:
    def __init__(
        self,
        site: Site,
        interface: InterfaceName,
        stations: dict[str, Station],
        min_power_dbm: int = 0,
    ) -> None:
        program = find_program("iw")
        if program is None:
            raise InputError("iw is not installed; install it, with `apt install iw` on Debian")
        self._program, self._interface = program, interface
        # Linux refuses a negative power, and the interface would stay as loud as it was.
        self._min_power_dbm = max(min_power_dbm, 0)
        self._stations = {name: s for name, s in stations.items() if name in site.receivers}
        self._steady_dbm = site.steady_dbm
        unknown = [name for name, station in self._stations.items() if station.power_dbm is None]
        if unknown and site.steady_dbm is None:
            raise InputError(
                f"station {min(unknown)} has no power_dbm, so it can never be measured: only in a "
                "mesh do nodes tell each other their power; give the power that it sends at, or "
                "use scenario format 2"
            )
        self._note = _Note(interface)
        self._powers: _Powers | None = None  # Until the power is first set.
        self._dump: str | None = None  # From `measure`, for the `listen` that follows it.
        self._warnings: set[str] = set()

    def measure(self) -> dict[str, float]:
        self._dump = self._iw("station", "dump")
        return {
            name: dbm - power_dbm
            for name, dbm in self._by_name(parse_signals(self._dump)).items()
            if (power_dbm := self._stations[name].power_dbm) is not None
        }

    def listen(self) -> dict[str, float]:
        dump, self._dump = self._dump, None
        dump = self._iw("station", "dump") if dump is None else dump
        # Linux averages over frames, so its average trails an idle station's new power for long.
        return self._by_name(parse_signals(dump, ("signal:", "signal avg:"), 1000 * MAX_SIGNAL_AGE))

    def sending_dbm(self) -> float | None:
        return _known_power(self._iw("info"))

    def apply(self, setpoint: Setpoint) -> None:
        if self._steady_dbm is None:
            self._send_average(setpoint)
            return
        # One power serves every link, so it must be that of the link that needs most.
        needed = max(each.sending_dbm for each in setpoint.transmissions)
        power_dbm = self._send_within(self._steady_dbm, needed)
        if power_dbm < needed - _READBACK_TOLERANCE_DB:
            self._warn(
                f"is held to {power_dbm} dBm, below what a link needs, so rates may fall short: "
                "Wi-Fi keeps to no slots, so its power must be within the budget; "
                f"set the node's peak_dbm to {power_dbm}, and the plan will count on no more"
            )

    def silence(self) -> None:
        """Taking the interface down could cut the agent off for good, so it only sets a power."""
        if self._steady_dbm is not None:
            # A neighbour that cannot hear our beacons could never find that a link has come back.
            self._send_within(self._steady_dbm, self._steady_dbm)
        # An agent starts with silence, and may need the present power to reach its control node.
        elif self._powers:
            self._set_power(self._min_power_dbm)

    def close(self) -> None:
        """Restore the power that was found."""
        if powers := self._powers or self._inherited():
            # iw does not tell auto from fixed, so it was auto unless that proves to be louder.
            self._iw("set", "txpower", "auto")
            found, automatic = powers.found_dbm, self._power()
            if found is not None and automatic is not None and automatic > found:
                self._fix_power(max(math.floor(found), 0))
            self._powers = None
            self._note.remove()

    def _by_name(self, signals: dict[str, float]) -> dict[str, float]:
        macs = {name: station.mac.lower() for name, station in self._stations.items()}
        return {name: signals[mac] for name, mac in macs.items() if mac in signals}

    def _send_average(self, setpoint: Setpoint) -> None:
        # Wi-Fi keeps to no slots and may send all the time, so only the average is within budget.
        wanted = 10 * math.log10(sum(from_db(t.average_dbm) for t in setpoint.transmissions))
        # Many drivers take whole dBm only. Rounding first keeps 9.999 from becoming 9.
        power_dbm = max(math.floor(round(wanted, 2)), self._min_power_dbm)
        self._send_at(power_dbm, wanted, "the setpoint", "power_dbm")

    def _send_within(self, limit: float, needed: float) -> int:
        """Set and return the least whole power that meets the need, as far as the limit allows."""
        whole = min(math.ceil(round(needed, 2)), math.floor(round(limit, 2)))
        power_dbm = max(whole, self._min_power_dbm)
        self._send_at(power_dbm, limit, "the node's limit", "peak_dbm and power_dbm")
        return power_dbm

    def _send_at(self, power_dbm: int, limit: float, limit_name: str, keys: str) -> None:
        actual = self._set_power(power_dbm)
        if power_dbm > limit + _READBACK_TOLERANCE_DB:
            cure = "lower min_power_dbm if the hardware allows, " if self._min_power_dbm else ""
            raise RuntimeError(
                f"{self._interface} sends at its lowest power, {power_dbm} dBm, above {limit_name} "
                f"of {limit:.1f} dBm; {cure}raise the node's {keys}, or use a radio that can "
                "send more quietly"
            )
        # Neither is a fault: the agent would answer with silence, and then try again for ever.
        if actual is None:
            self._warn("reports no power, so its setpoints cannot be checked")
        elif actual < power_dbm - _READBACK_TOLERANCE_DB:
            self._warn(
                f"sends at {actual:g} dBm, below its setpoint, so rates may fall short; "
                f"keep the node's {keys} within the limit that `iw reg get` shows"
            )

    def _inherited(self) -> _Powers | None:
        powers = self._note.read()
        return powers if powers and self._power() in powers.left_dbm else None

    def _as_found(self) -> _Powers:
        info = self._iw("info")
        return _Powers(found_dbm=_known_power(info), left_dbm=[_field("txpower", "dBm", info)])

    def _set_power(self, dbm: int) -> float | None:
        """Returns the power that the interface then reports, which is never a louder one."""
        powers = self._powers or self._inherited() or self._as_found()
        # Noted first, as the agent may be killed at any point.
        self._keep(powers.found_dbm, {*powers.left_dbm, dbm})
        self._fix_power(dbm)
        actual = self._power()
        self._keep(powers.found_dbm, {actual})
        if actual is not None and actual > dbm + _READBACK_TOLERANCE_DB:
            raise RuntimeError(
                f"{self._interface} was set to {dbm} dBm but reports {actual:g} dBm; check that it "
                "has joined a network, and raise min_power_dbm if it cannot go that low; otherwise "
                "its driver ignores the setting, so use another adapter"
            )
        return actual

    def _keep(self, found_dbm: float | None, left_dbm: set[float | None]) -> None:
        self._powers = _Powers(found_dbm=found_dbm, left_dbm=list(left_dbm))
        self._note.write(self._powers)

    def _fix_power(self, dbm: int) -> None:
        self._iw("set", "txpower", "fixed", str(100 * dbm))

    def _power(self) -> float | None:
        return _field("txpower", "dBm", self._iw("info"))

    def _warn(self, warning: str) -> None:
        if warning not in self._warnings:
            log.warning("%s %s", self._interface, warning)
        self._warnings.add(warning)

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


def parse_signals(
    dump: str,
    lines: tuple[str, ...] = ("signal avg:", "signal:"),
    max_inactive_ms: float = MAX_INACTIVE_MS,
) -> dict[str, float]:
    """The RSSI in dBm of each station in `iw dev DEV station dump` that has a fresh one.

    It is from the first of the `lines` that holds a measurement.
    """
    signals = {}
    _, *parts = _STATION.split(dump)
    for mac, block in zip(parts[::2], parts[1::2], strict=True):
        levels = (_field(name, "dBm", block) for name in lines)
        # A driver that does not measure prints 0, a positive value or nothing.
        measured = [level for level in levels if level is not None and level < 0]
        if measured and (_field("inactive time:", "ms", block) or 0) <= max_inactive_ms:
            signals[mac.lower()] = measured[0]
    return signals


def _known_power(info: str) -> float | None:
    dbm = _field("txpower", "dBm", info)
    # An interface that has never been up reads 0 dBm, whatever it will send at.
    return None if dbm == 0 and "\tchannel " not in info else dbm


def _field(name: str, unit: str, text: str) -> float | None:
    """The number on the line that starts with `name`, before any [values for each antenna]."""
    pattern = rf"^[ \t]*{name}[ \t]*(-?\d+(?:\.\d+)?)[ \t]*(?:\[.*\][ \t]*)?{unit}"
    found = re.search(pattern, text, re.MULTILINE)
    return float(found[1]) if found else None
