"""A forwarder's loop where the control plane is on the air."""

import socket
import struct
import time
from contextlib import suppress
from multiprocessing.connection import Connection

from dfrelay_agents.dataplane.air_switch import AirSwitch
from dfrelay_agents.dataplane.loop import (
    LARGEST_BYTES,
    READS_IN_A_STEP,
    ForwarderLoop,
    microseconds,
)
from dfrelay_agents.dataplane.post import Post
from dfrelay_agents.dataplane.table import EVERYONE, PORT, SECOND

# Python takes hundreds of microseconds to wake and to send, so the kernel notes the times: when a
# datagram arrives, and when it enters the interface's queue. Neither needs the driver's help.
_SO_TIMESTAMPING_NEW = 65
_RX_SOFTWARE, _SOFTWARE, _TX_SCHED, _OPT_TSONLY = 1 << 3, 1 << 4, 1 << 8, 1 << 11
_TIMESPEC, _NOTES_BYTES = struct.Struct("qq"), 256
_OLDEST, _HELD_UP = SECOND // 20, 50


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
        wanted = _RX_SOFTWARE | _SOFTWARE | _TX_SCHED | _OPT_TSONLY
        self._ear.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPING_NEW, wanted)

    def _read_others(self, ready: list[int], now: int) -> None:
        if self._ear.fileno() in ready:
            self._departure()  # One that was noted late would keep the socket readable.
            with suppress(BlockingIOError):
                for _ in range(READS_IN_A_STEP):
                    datagram, notes, _, (address, *_) = self._ear.recvmsg(
                        LARGEST_BYTES, _NOTES_BYTES
                    )
                    arrived = _time_in(notes) or microseconds()
                    self._switch.from_everyone(datagram, address, arrived, self._wall_offset)
        for parcel in self._post.received() if self._post.fileno() in ready else ():
            self._switch.from_agent(parcel, now)

    def _write(self) -> None:
        switch = self._switch
        for datagram, neighbour, stamp in switch.stamps:
            with suppress(OSError):  # The other datagrams will meet the same fault, and name it.
                before = microseconds()
                self._ear.sendto(datagram, (EVERYONE, PORT, 0, self._scope))
                left = max(self._departure() or before, before)
                switch.clock.note_departure(neighbour, stamp, left + self._wall_offset)
        super()._write()
        for parcel in switch.to_agent:
            self._post.send(parcel)
        switch.stamps.clear()
        switch.to_agent.clear()

    def _departure(self) -> int | None:
        try:
            return _time_in(self._ear.recvmsg(0, _NOTES_BYTES, socket.MSG_ERRQUEUE)[1])
        except BlockingIOError:
            return None


def _time_in(notes: list[tuple[int, int, bytes]]) -> int | None:
    """The kernel notes the time of day, which is of no use if that has been stepped since."""
    for level, kind, note in notes:
        if (level, kind) == (socket.SOL_SOCKET, _SO_TIMESTAMPING_NEW):
            seconds, nanoseconds = _TIMESPEC.unpack_from(note)
            # Were this process held up between the two clocks, the time would be wrong.
            before, today, now = microseconds(), time.time_ns() // 1000, microseconds()
            age = today - seconds * SECOND - nanoseconds // 1000
            return (
                (before + now) // 2 - age
                if 0 <= age < _OLDEST and now - before < _HELD_UP
                else None
            )
    return None
