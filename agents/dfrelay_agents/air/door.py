"""The operator's way in through one node: its deputy, and the reports that it passes on."""

import math
from collections.abc import Collection

from dfrelay_agents.air.agent import AirAgent
from dfrelay_agents.air.directory import Directory, deputy_at
from dfrelay_agents.air.messages import DOOR_TOPIC, Relayed
from dfrelay_agents.control.mesh.messages import MeshReport
from dfrelay_agents.control.role import Ports
from dfrelay_agents.files.config import AgentConfig
from dfrelay_agents.wire import codec
from dfrelay_agents.wire.messages import Body, Envelope

# A new deputy is sent every report whole, so one is kept for the operator's next command.
_LINGER_HEARTBEATS = 10


class Door:
    def __init__(self, ports: Ports, incarnation: int) -> None:
        self._ports, self._incarnation = ports, incarnation
        self._deputy: AirAgent | None = None
        self._reachable: list[str] = []
        self._shown: dict[str, MeshReport] = {}
        self._watched_at = self._show_all_at = -math.inf

    def configure(self, host: AgentConfig) -> None:
        changes = {"name": deputy_at(host.name), "role": "deputy", "node": None}
        self._file = host.model_copy(update=changes)

    @property
    def wake_at(self) -> float:
        if (deputy := self._deputy) is None:
            return math.inf
        return -math.inf if deputy.neighbours.news else min(deputy.wake_at, self._show_all_at)

    def subscribed(self, topic: str, watched: set[str]) -> list[tuple[str, bytes]]:
        if topic == codec.STATUS_TOPIC:
            watched.add(topic)
            self._shown = {}
        return [self._envelope(topic, [])] if topic == DOOR_TOPIC else []

    def is_open(self, watched: Collection[str], now: float) -> bool:
        if watched:
            self._watched_at = now
        return now < self._watched_at + _LINGER_HEARTBEATS * self._file.timing.heartbeat

    def follow(self, directory: Directory, now: float) -> None:
        if self._file.name not in directory.agents:
            self._deputy = None
            return
        if self._deputy is None:
            self._incarnation += 1
            self._deputy = AirAgent(self._file, self._ports, self._incarnation, now)
        self._deputy.follow(contacts := directory.contacts_of(self._file.name), now)
        self._reachable = [name for name, each in contacts.items() if each.host]

    def take(self, sender: str, data: bytes, now: float) -> None:
        if self._deputy:
            self._deputy.take(sender, data, now)

    def letters(self, now: float) -> list[tuple[str, bytes]]:
        return self._deputy.letters(now) if self._deputy else []

    def reports(self, now: float) -> list[tuple[str, bytes]]:
        """Agents send only changes, and an observer takes one that says nothing for dead."""
        if self._deputy is None:
            return []
        if now >= self._show_all_at:
            self._shown, self._show_all_at = {}, now + self._file.timing.heartbeat
        relayed = []
        for name in self._reachable:
            report = self._deputy.neighbours.get(name, MeshReport)
            if report and report is not self._shown.get(name):
                self._shown[name] = report
                relayed.append(Relayed.model_construct(agent=name, report=report))
        return [self._envelope(codec.STATUS_TOPIC, [each]) for each in relayed]

    def _envelope(self, topic: str, bodies: list[Body]) -> tuple[str, bytes]:
        return topic, codec.encode(topic, Envelope(0, 0, False, bodies), self._file.format)
