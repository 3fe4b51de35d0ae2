"""A host's side of its guests: starting them, telling them their peers, and noticing their end."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Protocol

from dfrelay.model.entries import COORDINATOR
from dfrelay_agents.air.directory import Contact, Contacts, Directory
from dfrelay_agents.air.guest import frame
from dfrelay_agents.files.config import AgentConfig, AirPart, Peer

_PATIENCES_TO_START = 4  # On a small host, a coordinator's libraries take many seconds to load.


class GuestPort(Protocol):
    """The guests' processes. No call blocks."""

    @property
    def key(self) -> str | None:
        """The public key of all of them."""

    def start(self, file: AgentConfig) -> Peer:
        """It fills in the guest's socket and keys, and raises OSError if it cannot start it."""

    def stop(self, name: str) -> None: ...

    def has_ended(self, name: str) -> bool: ...


@dataclass
class _Lodger:
    file: AgentConfig
    peer: Peer
    given_up_at: float
    told: Contacts = field(default_factory=dict)
    tell_at: float = -math.inf
    seen_at: dict[str, float] = field(default_factory=dict)
    """When each of its peers could last be reached."""


class Lodging:
    def __init__(self, port: GuestPort) -> None:
        self._port = port
        self._lodgers: dict[str, _Lodger] = {}
        self.sockets: dict[str, Peer] = {}
        """It is replaced, and never changed."""

    def configure(self, host: AgentConfig) -> None:
        self._host = host
        self.keep_only([n for n, each in self._lodgers.items() if each.file == self._file_of(n)])

    def keep_only(self, seats: Collection[str]) -> None:
        for name in self._lodgers.keys() - seats:
            self._port.stop(name)
            del self._lodgers[name]
            self.sockets = {n: each.peer for n, each in self._lodgers.items()}

    def run(self, seats: Collection[str], now: float) -> Iterator[tuple[str, str]]:
        """Have a guest for each of these seats. Yields those that have failed, with the cause."""
        self.keep_only(seats)
        for name in seats:
            if lodger := self._lodgers.get(name):
                if self._port.has_ended(name) or now >= lodger.given_up_at:
                    yield name, "has ended" if self._port.has_ended(name) else "hangs"
                continue
            try:
                peer = self._port.start(file := self._file_of(name))
            except OSError as error:
                yield name, f"cannot be started ({error.strerror})"
            else:
                patience = _PATIENCES_TO_START * self._host.timing.patience
                self._lodgers[name] = _Lodger(file, peer, now + patience)
                self.sockets = self.sockets | {name: peer}

    def hear(self, name: str, now: float) -> None:
        if lodger := self._lodgers.get(name):
            lodger.given_up_at = now + self._host.timing.lease

    def tell_again(self, name: str) -> None:
        if lodger := self._lodgers.get(name):
            lodger.tell_at = -math.inf

    def contacts(self, directory: Directory, now: float) -> Iterator[tuple[str, bytes]]:
        """The frames that are due. A peer that is lost stays listed until its lease has lapsed."""
        timing = self._host.timing
        for name, lodger in self._lodgers.items():
            is_seated = name in directory.agents and directory.agents[name].host == self._host.name
            found = directory.contacts_of(name) if is_seated else {}
            lodger.seen_at |= dict.fromkeys(found, now)
            lodger.seen_at = {n: at for n, at in lodger.seen_at.items() if now < at + timing.lease}
            lost = {
                n: Contact(each.role, None)
                for n, each in lodger.told.items()
                if n in lodger.seen_at and each.role != "deputy"
            }
            if (contacts := lost | found) != lodger.told or now >= lodger.tell_at:
                lodger.told, lodger.tell_at = contacts, now + timing.replan
                yield name, frame(name, None, contacts)

    def _file_of(self, seat: str) -> AgentConfig:
        host, air = self._host, self._host.air
        assert air
        role = "coordinator" if seat == COORDINATOR else "control"
        pace = AirPart(datagram_us=air.datagram_us, byte_us=air.byte_us)
        changes = {"name": seat, "role": role, "revision": 0, "node": None, "air": pace}
        return host.model_copy(update=changes | {role: getattr(air, role)})
