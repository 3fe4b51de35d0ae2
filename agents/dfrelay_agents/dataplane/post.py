"""The socket on which an agent and its forwarder pass each other letters and greetings."""

import pickle
import socket
from collections.abc import Iterator
from contextlib import suppress

from dfrelay_agents.dataplane.table import Parcel

_LARGEST_BYTES = 1 << 17
_READS_IN_A_ROW = 64  # So that a flood keeps neither end from its other work.


class Post:
    """One end. It never blocks, and loses what the other end has no room for."""

    def __init__(self, end: socket.socket) -> None:
        end.setblocking(False)
        self._end = end

    @classmethod
    def pair(cls) -> tuple["Post", "Post"]:
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        return cls(ours), cls(theirs)

    def fileno(self) -> int:
        return self._end.fileno()

    def send(self, parcel: Parcel) -> None:
        with suppress(OSError):
            self._end.send(pickle.dumps(parcel))

    def received(self) -> Iterator[Parcel]:
        with suppress(BlockingIOError):
            for _ in range(_READS_IN_A_ROW):
                yield pickle.loads(self._end.recv(_LARGEST_BYTES))

    def close(self) -> None:
        self._end.close()
