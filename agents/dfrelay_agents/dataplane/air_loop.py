"""A forwarder's loop where the control plane is on the air."""

import socket
import struct
import time
from contextlib import suppress
from multiprocessing.connection import Connection

from dfrelay_agents.dataplane.air_switch import AirSwitch
from dfrelay_agents.dataplane.cipher import is_sealed
from dfrelay_agents.dataplane.loop import (
    LARGEST_BYTES,
    READS_IN_A_STEP,
    ForwarderLoop,
    microseconds,
)
from dfrelay_agents.dataplane.post import Post
from dfrelay_agents.dataplane.table import SECOND

_SO_TIMESTAMPNS_NEW = 64  # It has the same layout on hosts of 32 and of 64 bits.
_TIMESPEC = struct.Struct("qq")


class AirLoop(ForwarderLoop):
    _wall_clock = time.CLOCK_MONOTONIC_RAW  # No time daemon steps or slews this one.
    _switch: AirSwitch

    def __init__(
        self,
        agent: Connection,
        tunnel: int,
        radio: socket.socket,
        switch: AirSwitch,
        ear: int,
        post: int,
    ) -> None:
        super().__init__(agent, tunnel, radio, switch)
        self._ear, self._post = socket.socket(fileno=ear), Post(socket.socket(fileno=post))
        self._ear.setblocking(False)
        self._urgent += ear, post
        radio.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS_NEW, 1)

    def _read_radio(self, now: int) -> None:
        """The kernel notes when a datagram came, which may be long before this process wakes."""
        room = socket.CMSG_SPACE(_TIMESPEC.size)
        datagram, notes, _, (address, *_) = self._radio.recvmsg(LARGEST_BYTES, room)
        age = 0
        for _, _, note in notes:
            seconds, nanoseconds = _TIMESPEC.unpack(note)
            age = time.time_ns() // 1000 - seconds * SECOND - nanoseconds // 1000
        # The time of day may have been stepped since. An age that is too small does no harm.
        age = (age if 0 <= age < SECOND // 10 else 0) - (microseconds() - now)
        if self._switch.from_air(datagram, address, now, self._wall_offset, age):
            self._heard.add(address)

    def _read_others(self, ready: list[int], now: int) -> None:
        with suppress(BlockingIOError):
            for _ in range(READS_IN_A_STEP if self._ear.fileno() in ready else 0):
                datagram, (address, *_) = self._ear.recvfrom(LARGEST_BYTES)
                if not is_sealed(datagram):
                    self._switch.from_air(datagram, address, now, self._wall_offset)
        for parcel in self._post.received() if self._post.fileno() in ready else ():
            self._switch.from_agent(parcel, now)

    def _write(self) -> None:
        super()._write()
        for parcel in self._switch.to_agent:
            self._post.send(parcel)
        self._switch.to_agent.clear()
