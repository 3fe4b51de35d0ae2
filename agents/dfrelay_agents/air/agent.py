"""An agent whose peers come and go, as its host finds them."""

from collections.abc import Mapping
from typing import ClassVar

from dfrelay_agents.air.directory import Contacts
from dfrelay_agents.control.agent import Agent
from dfrelay_agents.control.role import Ports
from dfrelay_agents.files.config import ON_AIR, AgentConfig, Peer, RoleName
from dfrelay_agents.transport.on_air import AirNeighbourhood
from dfrelay_agents.wire import codec
from dfrelay_agents.wire.messages import Report


def peer_on_air(role: RoleName) -> Peer:
    return Peer(role=role, address=ON_AIR, key=None)


class AirAgent(Agent):
    neighbourhood_type: ClassVar = AirNeighbourhood
    neighbours: AirNeighbourhood

    def __init__(self, file: AgentConfig, ports: Ports, incarnation: int, now: float) -> None:
        self.file = file
        """Its `config` is this with the peers that it has at present."""
        self._contacts: Contacts = {}
        self._deputies: list[str] = []
        super().__init__(self._with_peers(), ports, incarnation, now, phase=-now)

    def follow(self, contacts: Contacts, now: float) -> None:
        """Call this in each heartbeat, and whenever they change."""
        before, self._contacts = self._contacts, contacts
        deputies = [name for name, each in contacts.items() if each.role == "deputy"]
        if contacts.keys() != before.keys():
            self._status_due |= deputies != self._deputies
            self._deputies = deputies
            self._update_peers(now)
        for name, (_, host) in contacts.items():
            if name in before and host != before[name].host:
                self.neighbours.replace(name, now)
            if host:
                self.neighbours.vouch(name, now)

    def take(self, sender: str, data: bytes, now: float) -> None:
        """An envelope without its topic."""
        if sender in self.config.peers or sender in self._deputies:
            super().receive(sender, b"\0" + data, now)

    def letters(self, now: float) -> list[tuple[str, bytes]]:
        """Its envelopes without their topics, each with its recipient."""
        return [(name, data.partition(b"\0")[2]) for name, data in super().advance(now)]

    @property
    def _topics(self) -> set[str]:
        return {codec.STATUS_TOPIC} if self._deputies else set()

    def _with_peers(self) -> AgentConfig:
        """A role knows nothing of observers."""
        contacts = self._contacts.items()
        peers = {name: peer_on_air(each.role) for name, each in contacts if each.role != "deputy"}
        return self.file.model_copy(update={"peers": peers})

    def _update_peers(self, now: float) -> None:
        config = self._with_peers().with_radio(self._ports.own_radio)
        peers = config.peers | dict.fromkeys(self._deputies, peer_on_air("deputy"))
        self.neighbours.configure(config.model_copy(update={"peers": peers}), now)
        if config != self.config:
            self.config = config
            self._configure_role(now)
        self._announce(peers)

    def _envelopes_with(self, reports: Mapping[str, Report], now: float) -> list[tuple[str, bytes]]:
        for report in reports.values():
            for name in self._deputies:
                self.neighbours.post(name, report)
        return self.neighbours.flush(now)
