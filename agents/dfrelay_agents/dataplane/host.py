"""An agent's forwarder: starting it, and keeping it and the kernel to the newest table."""

import logging
import math
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any

from dfrelay_agents.dataplane import kernel, wifi
from dfrelay_agents.dataplane.clock import ClockWatch
from dfrelay_agents.dataplane.kernel import MissingError
from dfrelay_agents.dataplane.pipes.upkeep import PipeUpkeep
from dfrelay_agents.dataplane.table import Status
from dfrelay_agents.dataplane.upkeep import Upkeep
from dfrelay_agents.files.config import AgentConfig

log = logging.getLogger(__name__)

_CHECK_EVERY_SECONDS = 1.0  # This often it looks at the host, or tries again to start.
_HUNG_AFTER_SECONDS, _START_SECONDS, _CLOSE_SECONDS = 5.0, 60.0, 2.0


class Forwarder:
    """All that may block is done in a thread of its own."""

    def __init__(
        self,
        config: AgentConfig,
        predecessor: "Forwarder | None",
        on_news: Callable[[], object],
        post: int | None = None,
    ) -> None:
        """That thread calls `on_news` when the agent should look at the forwarder at once.

        `post` is the forwarder's end of a `Post`, where the control plane is on the air.
        """
        assert config.node and config.node.tunnel and config.node.forwarding
        self._config, self._predecessor, self._on_news = config, predecessor, on_news
        self._tunnel, self._entry = config.node.tunnel, config.node.forwarding
        self._post = post
        self.address: str | None = None
        self.mac: str | None = None
        self.failure: str | None = None
        self.life, self.status = 0, Status()
        self.problems: list[str] = []
        self._clock = ClockWatch(self._entry.guard_ms)
        self._wanted: tuple[int, Any] = 0, None
        self._is_closing = False
        self._rung, self._bell = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        self._thread = threading.Thread(target=self._work, name="forwarder", daemon=True)
        self._thread.start()

    @property
    def caught_up(self) -> bool:
        return self.address is None or self.status.serial == self._wanted[0]

    def command(self, table: Any) -> None:
        serial, before = self._wanted
        if table != before:
            self._wanted = serial + (before is None or table.slots != before.slots), table
            self._ring()

    def close(self) -> None:
        if not self._is_closing:
            self._is_closing = True
            os.close(self._bell)

    def wait_until_closed(self) -> None:
        self._thread.join(_CLOSE_SECONDS)

    def _ring(self) -> None:
        with suppress(BlockingIOError):
            os.write(self._bell, b"!")

    def _work(self) -> None:
        if self._predecessor:
            self._predecessor.wait_until_closed()
            self._predecessor = None
        while not self._is_closing:
            try:
                with ExitStack() as cleanup:
                    self._run(cleanup)
            except Exception as error:  # Whatever it is, the node must not seem to forward.
                cause = str(error) or "its process has ended"
                if (failure := f"cannot forward packets: {cause}") != self.failure:
                    log.warning("%s", failure)
                self.failure = failure
            self.address, self.status = None, Status()
            retry_at = time.monotonic() + _CHECK_EVERY_SECONDS
            while not self._is_closing and wait([self._rung], retry_at - time.monotonic()):
                os.read(self._rung, 4096)
        os.close(self._rung)

    def _run(self, cleanup: ExitStack) -> None:
        interface, entry = self._tunnel.interface, self._entry
        self.life = int.from_bytes(os.urandom(6))
        if entry.wifi:
            wifi.join(interface, entry.wifi)
        # Only the forwarder may hold these, so that they close when it ends.
        with ExitStack() as lent:
            descriptor, name = kernel.open_tunnel()
            lent.callback(os.close, descriptor)
            place = kernel.link_local_address(interface)
            radio = lent.enter_context(kernel.open_radio(interface, *place))
            undo = list(filter(None, [kernel.raise_mtu(interface, entry.mtu)]))
            cleanup.callback(lambda: [subprocess.run(each, capture_output=True) for each in undo])
            upkeep = (Upkeep if entry.has_windows else PipeUpkeep)(self._config, name, self.life)
            cleanup.callback(upkeep.close)
            undo += upkeep.undo
            ours, theirs = Pipe()
            lent.enter_context(theirs)
            passed = [theirs.fileno(), descriptor, radio.fileno()]
            if self._post is not None:
                ear = lent.enter_context(kernel.open_ear(interface, place[1]))
                self.mac = kernel.mac_address(interface)
                passed += ear.fileno(), self._post
            command = [sys.executable, "-P", "-m", "dfrelay_agents.dataplane", *map(str, passed)]
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=passed)
        cleanup.callback(process.wait)
        cleanup.callback(process.kill)
        cleanup.enter_context(ours)
        ours.send((upkeep.make_switch, undo))
        log.info("forwards as %s through %s and %s", self._tunnel.address, name, interface)
        self._serve(ours, upkeep, place)

    def _serve(
        self, forwarder: Connection, upkeep: Upkeep | PipeUpkeep, place: tuple[str, int]
    ) -> None:
        sent, check_at, heard_at = None, -math.inf, time.monotonic()
        while not self._is_closing:
            if (now := time.monotonic()) >= check_at:
                check_at = now + _CHECK_EVERY_SECONDS
                self._check_host(upkeep, place, now)
            serial, table = self._wanted
            table = table and replace(table, keeps_slots=self._clock.keeps_slots)
            if table and (serial, table) != sent:
                forwarder.send(sent := (serial, table))
                upkeep.follow(table)
            ready = wait([forwarder, self._rung], _CHECK_EVERY_SECONDS)
            if self._rung in ready:
                os.read(self._rung, 4096)
            if forwarder in ready:
                before, self.status = self.status, upkeep.completed(forwarder.recv())
                is_same = (before.serial, before.condition) == (
                    self.status.serial,
                    self.status.condition,
                )
                is_new, heard_at = self.address is None, time.monotonic()
                self.address, self.failure = place[0], None
                if is_new or not is_same:
                    self._on_news()
            elif time.monotonic() > heard_at + (
                _HUNG_AFTER_SECONDS if self.address else _START_SECONDS
            ):
                raise MissingError("its process hangs")

    def _check_host(self, upkeep: Upkeep | PipeUpkeep, place: tuple[str, int], now: float) -> None:
        interface = self._tunnel.interface
        if kernel.link_local_address(interface) != place:
            raise MissingError(f"{interface} was made anew, or its address has changed")
        kernel.raise_mtu(interface, self._entry.mtu)
        upkeep.check(now)
        if not (self._entry.trust_clock or self._config.air):
            self._clock.look(now)
        problems = [*filter(None, [self._clock.problem]), *upkeep.problems]
        for problem in set(problems).difference(self.problems):
            log.warning("%s", problem)
        self.problems = problems
