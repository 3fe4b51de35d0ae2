"""A transmitter's radio, if it has one: opening it, and keeping what it measures."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from dfrelay.errors import listed
from dfrelay.model.entries import RadioChoice
from dfrelay_agents.files.config import AgentConfig
from dfrelay_agents.radio import Sent, Setpoint
from dfrelay_agents.radios.host import RadioPort, steady_dbm
from dfrelay_agents.radios.listening import Listening, StatedPower
from dfrelay_agents.radios.smoothing import GainTracker


class _RadioSetup(NamedTuple):
    """What a driver is told when it is opened. If any of it changes, it is opened again."""

    choice: RadioChoice | None
    receivers: set[str]
    steady_dbm: float | None
    has_windows: bool
    macs: Mapping[str, str]


class RadioWatch:
    def __init__(
        self,
        open_radio: Callable[[AgentConfig], RadioPort | None],
        power_of: Callable[[str], StatedPower | None] = lambda _: None,
    ) -> None:
        """`power_of` gives what a neighbour says it sends at, or None while it is absent."""
        self._open_radio, self._power_of = open_radio, power_of
        self.gains: Mapping[str, float] = {}
        """In dB, to each receiver."""
        self.sent: Mapping[str, Sent] = {}
        self._listening = Listening(power_of, minds_fading=False)
        self.measuring = False
        """The radio has just started, and first gains are still expected."""
        self.wake_at = math.inf
        self.setpoint: Setpoint | None = None
        self._radio: RadioPort | None = None
        self._opened_as: _RadioSetup | None = None

    def configure(self, config: AgentConfig, now: float) -> None:
        self._config, self._measure_at = config, now
        has_windows = config.node is not None and config.node.has_windows
        limit, before = steady_dbm(config), self._opened_as
        opening = _RadioSetup(config.radio, config.receivers, limit, has_windows, config.macs)
        if opening == before:
            return
        self.close()
        self._opened_as, self._radio = opening, self._open_radio(config)
        # A node that meets a new neighbour still knows the others.
        if config.air and before and (before.choice, before.steady_dbm) == (config.radio, limit):
            self._command(self.setpoint)
            return
        self._command(None)
        self._listening = Listening(self._power_of, minds_fading=has_windows)
        self._outward, self.gains, self.sent, self._had_gains = GainTracker(), {}, {}, False
        # Long enough for a driver that is slow to start to have been reported.
        self._first_gains_by = now + config.timing.patience + config.timing.heartbeat
        self.measuring = self._radio is not None

    def command(self, setpoint: Setpoint | None) -> None:
        if setpoint != self.setpoint:
            self._command(setpoint)

    def advance(self, now: float) -> bool:
        """Take in new measurements. True if the radio follows the last command."""
        radio, choice, timing = self._radio, self._config.radio, self._config.timing
        if not (radio and choice):
            self.wake_at = math.inf
            return True
        caught_up = radio.caught_up
        if now >= self._measure_at:
            self.gains = self._outward.update(radio.measurements(), choice, now)
            self._listening.take(radio.signals(), self._config, now)
            self.sent = radio.sent()
            self._had_gains |= self._has_gains
            if self._has_gains or radio.problem or now >= self._first_gains_by:
                self.measuring = False
            # The radio's thread keeps its own time, so its first gains may come just after we look.
            soon = math.inf if self._has_gains else timing.heartbeat
            self._measure_at = now + min(choice.interval, soon)
        self.wake_at = self._measure_at if caught_up else now + timing.repeat
        return caught_up

    @property
    def incoming(self) -> Mapping[str, float]:
        """In dB, from each neighbour that it has heard."""
        return self._listening.gains

    @property
    def scatter_db(self) -> Mapping[str, float]:
        """By how much those that fade vary."""
        return self._listening.scatter_db

    @property
    def has_failed(self) -> bool:
        return self._radio is not None and self._radio.has_failed

    @property
    def sending_dbm(self) -> float | None:
        return self._radio.sending_dbm if self._radio else None

    def problems(self) -> list[str]:
        if self._radio and (problem := self._radio.problem):
            return [problem]
        if untold := sorted(self._listening.untold - self.gains.keys()):
            return [
                f"radio: it hears {listed(untold)} but can measure no gain, as the power is not "
                "known; use a driver there that reports its power, or give this driver that power"
            ]
        if self._radio and not self.measuring and not self._has_gains:
            cause = "its gains have all expired" if self._had_gains else "it has measured no gain"
            return [f"radio: {cause}, so the scenario's gains are in use"]
        return []

    def close(self) -> None:
        if self._radio:
            self._radio.close()

    def _command(self, setpoint: Setpoint | None) -> None:
        self.setpoint = setpoint
        if self._radio:
            self._radio.command(setpoint)

    @property
    def _has_gains(self) -> bool:
        return bool(self.gains or self.incoming)
