"""A forwarder's loop, between its switch and its descriptors."""

import errno
import math
import os
import select
import socket
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING

from dfrelay_agents.dataplane.averages import TALLY_EVERY, MovingAverage
from dfrelay_agents.dataplane.switch import Switch
from dfrelay_agents.dataplane.table import PORT, SECOND, Status

if TYPE_CHECKING:
    from dfrelay_agents.dataplane.pipes.switch import PipeSwitch

READS_IN_A_STEP = 16  # Of each kind, so that a flood cannot make us miss a slot.
# Waking costs more than a packet does. So once reads have come oftener than the first of these for
# the second, packets are gathered for the third, as in an adapter's interrupt moderation.
_READ_EVERY, _READS_BURST, _GATHER_FOR = 1500, 20_000, 2000
_FAULT_SHOWN_FOR = 3 * SECOND  # Even a link that is lost is polled again within this time.
_CAUSES = {
    errno.EPERM: f"a firewall drops its datagrams; let UDP port {PORT} out on the radio",
    errno.EMSGSIZE: "the radio's MTU was lowered, and is being raised again",
}
LARGEST_BYTES = 1 << 15
_CLOCK_STEP = 20  # Smaller changes of the wall clock's offset are noise from reading two clocks.


def microseconds() -> int:
    return time.monotonic_ns() // 1000


class ForwarderLoop:
    _wall_clock = time.CLOCK_REALTIME

    def __init__(
        self, agent: Connection, tunnel: int, radio: socket.socket, switch: "Switch | PipeSwitch"
    ) -> None:
        self._agent, self._tunnel, self._radio, self._switch = agent, tunnel, radio, switch
        self._urgent = [agent.fileno()]
        """The descriptors that are never left to gather."""
        self._scope = radio.getsockname()[3]
        self._serial = self._followed = self._wall_offset = self._fault_ends = 0
        self._status_at = self._reads_paid_at = microseconds()
        self._average = MovingAverage()
        self._condition = switch.condition
        self._fault: str | None = None
        self._heard: set[str] = set()
        """The neighbours that datagrams have come from since the last was sent to them."""

    def step(self) -> None:
        switch, agent, radio = self._switch, self._agent, self._radio
        wake_at = min(switch.wake_at, self._status_at)
        if self._followed != self._serial:
            wake_at = min(wake_at, switch.clear_at)
        packets_from, now = [self._tunnel, radio.fileno()], microseconds()
        gathered = packets_from if self._reads_paid_at > now + _READS_BURST else []
        wait = min(max(wake_at - now, 0), _GATHER_FOR if gathered else math.inf)
        waited_for = [*self._urgent, *([] if gathered else packets_from)]
        # Unlike poll, select takes microseconds.
        ready = select.select(waited_for, [], [], wait / SECOND)[0] + gathered
        now, reads = self._read_clocks(), 0
        if agent.fileno() in ready:
            self._serial, table = agent.recv()
            switch.follow(table, now, self._wall_offset)
        with suppress(BlockingIOError):
            for _ in range(READS_IN_A_STEP if self._tunnel in ready else 0):
                switch.from_host(os.read(self._tunnel, LARGEST_BYTES), now)
                reads += 1
        with suppress(BlockingIOError):
            for _ in range(READS_IN_A_STEP if radio.fileno() in ready else 0):
                datagram, (address, *_) = radio.recvfrom(LARGEST_BYTES)
                reads += 1
                if switch.from_air(datagram, address, now, self._wall_offset):
                    self._heard.add(address)
        self._read_others(ready, now)
        paid_at = max(self._reads_paid_at, now) + reads * _READ_EVERY
        self._reads_paid_at = min(paid_at, now + 2 * _READS_BURST)
        switch.advance(now := microseconds(), self._wall_offset)
        self._write()
        has_followed = self._followed != self._serial and now >= switch.clear_at
        if now >= self._status_at or has_followed or switch.condition != self._condition:
            self._report(now)

    def _read_others(self, ready: list[int], now: int) -> None:
        """This loop has none."""

    def _read_clocks(self) -> int:
        now = microseconds()
        wall, after = time.clock_gettime_ns(self._wall_clock) // 1000, microseconds()
        if after - now < _CLOCK_STEP < abs(wall - now - self._wall_offset):
            self._wall_offset = wall - now
        return after

    def _write(self) -> None:
        switch = self._switch
        for datagram, address in switch.to_air:
            # Otherwise Linux probes the neighbour now and then, in whoever's slot it happens to be.
            flags = socket.MSG_CONFIRM * (address in self._heard)
            self._heard.discard(address)
            try:
                self._radio.sendto(datagram, flags, (address, PORT, 0, self._scope))
            except BlockingIOError:
                pass  # The radio is behind, and the destination will count the loss.
            except OSError as error:
                self._fault_ends = microseconds() + _FAULT_SHOWN_FOR
                self._fault = _CAUSES.get(error.errno or 0, f"cannot send: {error.strerror}")
        for packet in switch.to_host:
            with suppress(OSError):
                os.write(self._tunnel, packet)
        switch.to_air.clear()
        switch.to_host.clear()

    def _report(self, now: int) -> None:
        if now >= self._switch.clear_at:
            self._followed = self._serial
        if now >= self._status_at:
            self._status_at = now + TALLY_EVERY
            self._average.add(self._switch.tallies(), now)
        switch, fault = self._switch, self._fault if now < self._fault_ends else None
        self._condition, rates = switch.condition, self._average.rates
        self._agent.send(
            Status(self._followed, rates, self._condition, switch.discarded, fault, switch.losses())
        )
