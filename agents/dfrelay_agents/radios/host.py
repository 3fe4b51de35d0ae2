"""Running a radio driver so that nothing it does can stall or crash its agent."""

import logging
import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import astuple
from pathlib import Path
from typing import Any, Protocol

from pydantic import ConfigDict, ValidationError, validate_call

from dfrelay.errors import InputError
from dfrelay.files.user_classes import class_in, load_module, locate
from dfrelay.model.entries import RadioChoice
from dfrelay_agents.files.config import AgentConfig
from dfrelay_agents.radio import Radio, Sent, Setpoint, Site

log = logging.getLogger(__name__)

DRIVER_ENTRY_POINTS = "dfrelay.radios"

_HUNG_AFTER_SECONDS = 5.0  # A driver that is only slow answers well within this time.
_RETRY_START_SECONDS = 5.0  # A start can be costly, so a failed one is not repeated at once.
_RETRY_ROUTES_SECONDS = 30.0  # Each trial of a faulty radio interrupts the streams through it.
_CLOSE_WITHIN_SECONDS = 2.0  # A supervisor kills the agent 3 s after asking it to stop.


class RadioPort(Protocol):
    """A radio as its role sees it. No call blocks or raises."""

    @property
    def problem(self) -> str | None: ...

    @property
    def caught_up(self) -> bool:
        """Whether the radio has stopped following every command but the last."""

    @property
    def has_failed(self) -> bool:
        """Whether it cannot follow commands. A radio that only fails to measure still can."""

    def command(self, setpoint: Setpoint | None) -> None: ...

    def measurements(self) -> Mapping[str, float]:
        """Gains in dB that were measured since the last call."""

    def signals(self) -> Mapping[str, float]:
        """The neighbours' powers in dBm as they arrived since the last call, if it can listen."""

    def sent(self) -> Mapping[str, Sent]:
        """Its latest counters for each neighbour, if it has any."""

    @property
    def sending_dbm(self) -> float | None:
        """The power that neighbours measure it by, if it says."""

    def close(self) -> None: ...


def driver_class(name: str, folder: Path) -> type[Radio]:
    path = locate("driver", name, DRIVER_ENTRY_POINTS)
    if path.is_in_file:
        module = load_module(str(folder / path.place), (folder / path.place).read_bytes())
    else:
        module = load_module(path.place)
    kind: type[Radio] = class_in(path.place, module, path.attribute)
    return kind


def steady_dbm(config: AgentConfig) -> float | None:
    limits = (config.node.peak_dbm, config.node.power_dbm) if config.node else ()
    return min((dbm for dbm in limits if dbm is not None), default=None)


class GuardedRadio:
    """Calls the driver in the caller's thread, and turns what it raises into `problem`."""

    def __init__(
        self,
        config: AgentConfig,
        folder: Path,
        clock: Callable[[], float],
        driver: Radio | None = None,
    ) -> None:
        """Without `driver`, it builds the one that the configuration names."""
        assert config.radio
        receivers = tuple(sorted(config.receivers))
        self.site = Site(config.name, receivers, folder, clock, steady_dbm(config), config.macs)
        self.choice: RadioChoice = config.radio
        self.sending_dbm: float | None = None
        self._is_in_mesh = config.node is not None
        self._has_windows = config.node is not None and config.node.has_windows
        self.caught_up = True
        self.patience = config.timing.patience
        self.driver = driver
        self._start_at = self._distrusted_until = -math.inf
        self._wanted: Setpoint | None = None
        self._faults: dict[str, str] = {}

    @property
    def problem(self) -> str | None:
        return "; ".join(self._faults.copy().values()) or None

    @property
    def has_failed(self) -> bool:
        return any(call in self._faults for call in ("start", "apply", "silence"))

    def command(self, setpoint: Setpoint | None) -> None:
        self._wanted = setpoint
        if driver := self._started():
            applied = setpoint and self._attempt("apply", lambda: driver.apply(setpoint))
            # A radio that cannot follow its new setpoint must not go on with the old one.
            self.caught_up = applied or self._attempt("silence", lambda: driver.silence())
            if applied:
                self._faults.pop("silence", None)
            elif setpoint and self._is_in_mesh:
                # The fault takes the routes away, and they would come straight back if it ended.
                self._distrusted_until = self.site.clock() + _RETRY_ROUTES_SECONDS
            elif not setpoint and self.site.clock() >= self._distrusted_until:
                self._faults.pop("apply", None)
            self._read_power()

    def measurements(self) -> Mapping[str, float]:
        if self.driver is None or self.has_failed:
            self.command(self._wanted)
        return self._read("measure", "gain")

    def signals(self) -> Mapping[str, float]:
        self._read_power()
        return self._read("listen", "signal") if self._offers("listen") else {}

    def sent(self) -> Mapping[str, Sent]:
        counters: dict[str, Sent] = {}

        def read() -> None:
            told = self.driver.sent()  # type: ignore[union-attr]
            for name in told.keys() & set(self.site.receivers):
                frames, size, retries, mbps = astuple(told[name])
                if not 1e-6 < float(mbps) < 1e6:
                    raise ValueError(f"the rate to {name} is not a plausible number of Mbit/s")
                counters[name] = Sent(int(frames), int(size), int(retries), float(mbps))

        if self._has_windows and self._offers("sent"):
            self._attempt("sent", read)
        return counters

    def close(self) -> None:
        if self.driver:
            self.command(None)
            self._attempt("close", getattr(self.driver, "close", lambda: None))

    def _offers(self, call: str) -> bool:
        """Whether the driver has this optional method, and the network a use for it."""
        return self._is_in_mesh and hasattr(self.driver, call)

    def _read(self, call: str, noun: str) -> dict[str, float]:
        levels: dict[str, float] = {}

        def read() -> None:
            measured = getattr(self.driver, call)()
            levels.update({n: float(measured[n]) for n in self.site.receivers if n in measured})
            if absurd := {n: levels.pop(n) for n in list(levels) if not abs(levels[n]) < 1e3}:
                raise ValueError(f"{min(absurd)}'s {noun} is not a plausible number of dB")

        if self.driver:
            self._attempt(call, read)
        return levels

    def _read_power(self) -> None:
        def read() -> None:
            dbm = self.driver.sending_dbm()  # type: ignore[union-attr]
            if dbm is not None and not abs(dbm := float(dbm)) < 300:
                raise ValueError("its power is not a plausible number of dBm")
            self.sending_dbm = dbm

        if self._offers("sending_dbm") and not self._attempt("sending_dbm", read):
            self.sending_dbm = None

    def _started(self) -> Radio | None:
        if self.driver is None and self.site.clock() >= self._start_at:
            self._start_at = self.site.clock() + _RETRY_START_SECONDS
            self._attempt("start", self._start)
        return self.driver

    def _start(self) -> None:
        kind = driver_class(self.choice.driver, self.site.folder)
        convert = validate_call(config=ConfigDict(arbitrary_types_allowed=True))
        driver = kind.__new__(kind)
        try:
            convert(kind.__init__)(driver, self.site, **self.choice.options)  # type: ignore[call-arg]
        except ValidationError as error:
            faults = (f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors())
            raise InputError(f"{'; '.join(faults)}; correct its options") from None
        self.driver = driver

    def _attempt(self, call: str, action: Callable[[], Any]) -> bool:
        try:
            action()
        except (Exception, SystemExit) as error:
            cause = " ".join(str(error).split())[:300]
            fault = f"radio {self.choice.driver}: {call} raised {type(error).__name__}: {cause}"
            if call not in self._faults:
                log.warning("%s", fault)
            self._faults[call] = fault
            return False
        self._faults.pop(call, None)
        return True


class ThreadedRadio:
    """Moves a guarded radio's calls to a thread of their own. Only the newest command counts."""

    def __init__(self, radio: GuardedRadio, predecessor: "ThreadedRadio | None" = None) -> None:
        """Its driver starts once the `predecessor`'s, which may be in a slow call, has closed."""
        self._radio, self._clock = radio, radio.site.clock
        self._predecessor = predecessor
        self._changed = threading.Condition()
        self._wanted: Setpoint | None = None
        self._commands, self._followed = 1, 0
        self._closing = False
        self._measured: dict[str, float] = {}
        self._signals: dict[str, float] = {}
        self._sent: Mapping[str, Sent] = {}
        self._busy_since: float | None = None
        self._hang_logged = False
        # A daemon thread, so that a driver that hangs cannot keep the process alive.
        self._thread = threading.Thread(target=self._work, name="radio", daemon=True)
        self._thread.start()

    @property
    def problem(self) -> str | None:
        hang = self._hang()
        if hang and not self._hang_logged:
            log.warning("%s", hang)
        self._hang_logged = hang is not None
        return hang or self._radio.problem

    @property
    def has_failed(self) -> bool:
        return self._radio.has_failed or self._hang() is not None

    @property
    def sending_dbm(self) -> float | None:
        return self._radio.sending_dbm

    @property
    def caught_up(self) -> bool:
        return self._followed == self._commands and self._radio.caught_up

    def command(self, setpoint: Setpoint | None) -> None:
        with self._changed:
            if setpoint != self._wanted:
                self._wanted, self._commands = setpoint, self._commands + 1
                self._changed.notify()

    def measurements(self) -> Mapping[str, float]:
        with self._changed:
            measured, self._measured = self._measured, {}
        return measured

    def signals(self) -> Mapping[str, float]:
        with self._changed:
            signals, self._signals = self._signals, {}
        return signals

    def sent(self) -> Mapping[str, Sent]:
        return self._sent

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify()

    def wait_until_closed(self) -> None:
        self._thread.join(_CLOSE_WITHIN_SECONDS)
        if self._thread.is_alive() and self._radio.driver:
            log.warning("radio %s: is busy, and may not be silent", self._radio.choice.driver)

    def _hang(self) -> str | None:
        radio, since = self._radio, self._busy_since
        # Starting may mean reading a long trace, on cores that other agents are starting on.
        limit = _HUNG_AFTER_SECONDS if radio.driver else max(_HUNG_AFTER_SECONDS, radio.patience)
        if since is None or self._clock() < since + limit:
            return None
        call = "a call" if radio.driver else "its start"
        call = "the driver before it" if self._predecessor else call
        return f"radio {radio.choice.driver}: {call} has hung for over {limit:.0f} s"

    def _work(self) -> None:
        if self._predecessor:
            self._busy_since = self._clock()
            self._predecessor._thread.join()
            self._predecessor = None
        measure_at = self._clock()
        while True:
            with self._changed:
                self._changed.wait_for(
                    lambda: self._closing or self._followed != self._commands,
                    measure_at - self._clock(),
                )
                if self._closing:
                    break
                wanted, commands = self._wanted, self._commands
            self._busy_since = self._clock()
            if commands != self._followed:
                self._radio.command(wanted)
                self._followed = commands
            if self._clock() >= measure_at:
                measured, signals = self._radio.measurements(), self._radio.signals()
                self._sent = self._radio.sent()
                measure_at = self._clock() + self._radio.choice.interval
                with self._changed:
                    self._measured.update(measured)
                    self._signals.update(signals)
            self._busy_since = None
        self._radio.close()
