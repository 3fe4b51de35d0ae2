"""A node's part in carrying packets, as far as it is the same for both formats of datagrams."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from dfrelay.model.modems import Airtime
from dfrelay.plan.mesh.levels import Claim
from dfrelay_agents.dataplane.messages import Forwarded, PacketRates
from dfrelay_agents.dataplane.table import ForwarderPort, Pace
from dfrelay_agents.files.config import AgentConfig, Tunnel
from dfrelay_agents.mac.load import Load
from dfrelay_agents.mac.messages import Slots, Transmitting
from dfrelay_agents.radio import Reply
from dfrelay_agents.topology.links import OwnLinks
from dfrelay_agents.transport.neighbourhood import Neighbourhood


class Permit(NamedTuple):
    """What the plan and the leases allow this node."""

    claims: Sequence[Claim]
    """Those of the links on which it is the sender."""
    transmitting: Sequence[Transmitting]
    rates: Mapping[int, float]
    """By label, what its slots carry of each route."""
    admitted: Mapping[int, float]
    """By label, the rate of each route of its own streams."""
    leases: Sequence[tuple[Slots, float]]
    """The live ones, each with its end."""


class _ForwarderSetup(NamedTuple):
    """What a forwarder is started with. If any of it changes, it is started again."""

    tunnel: Tunnel | None
    forwarding: dict[str, object] | None
    own_streams: list[str]


class Carrying(ABC):
    def __init__(
        self,
        neighbours: Neighbourhood,
        links: OwnLinks,
        open_forwarder: Callable[[AgentConfig], ForwarderPort | None],
    ) -> None:
        self._neighbours, self._links, self._open_forwarder = neighbours, links, open_forwarder
        self.forwarder: ForwarderPort | None = None
        self.replies: tuple[Reply, ...] = ()
        """The neighbours that the radio must reach, beside those of the plan's links."""
        self.lost: list[str] = []
        """The neighbours that have lately stopped answering on the air."""
        self.lossy: list[str] = []
        """Those that answer, but miss too many of its datagrams."""
        self.load: Load | None = None
        self.wake_at = math.inf
        self._opened_as: _ForwarderSetup | None = None

    def configure(self, config: AgentConfig) -> None:
        assert config.node
        self._config, self._part = config, (part := config.node)
        # A forwarder learns these from its tables, and any new stream in the mesh may change them.
        entry = part.forwarding
        fixed = entry.model_dump(exclude={"frame_ms", "windows"}) if entry else None
        setup = _ForwarderSetup(part.tunnel, fixed, config.own_streams)
        if setup != self._opened_as:
            self.close()
            self._opened_as, self.replies, self.wake_at = setup, (), math.inf
            self.lost, self.lossy = [], []
            self.forwarder = self._open_forwarder(config) if part.tunnel else None

    @property
    def has_failed(self) -> bool:
        return self.forwarder is not None and self.forwarder.failure is not None

    def advance(self, permit: Permit, now: float) -> bool:
        """True if the forwarder keeps to these slots."""
        if not (forwarder := self.forwarder):
            return True
        neighbours = self._neighbours
        present = neighbours.present(self._part.neighbours, now)
        told = {name: each for name in present if (each := neighbours.get(name, Forwarded))}
        self._command(forwarder, permit, told, now)
        self.wake_at = now + self._config.timing.replan
        return forwarder.caught_up

    def report(self) -> dict[str, Any]:
        """Its fields of a `MeshReport`."""
        if self.forwarder is None:
            return {}
        status = self.forwarder.status
        return {
            "packets": {name: PacketRates(*each[:4]) for name, each in status.tallies.items()},
            "discarded": dict(status.discarded),
        }

    def offered(self, stream: str) -> float:
        """What the host has lately sent of one of its own streams, in bit/s/Hz."""
        tally = self.forwarder.status.tallies.get(stream) if self.forwarder else None
        return 8e-6 * tally.offered / (self._part.bandwidth_mhz or 1.0) if tally else 0.0

    def problems(self) -> list[str]:
        if not (forwarder := self.forwarder):
            return []
        fault = forwarder.status.fault and f"forwarding: {forwarder.status.fault}"
        found = forwarder.failure, *forwarder.problems, fault
        # A node that cannot send loses its links too, and must not blame its neighbours for that.
        links = [] if fault else self._link_problems(forwarder)
        return [each for each in found if each] + links

    def close(self) -> None:
        if self.forwarder:
            self.forwarder.close()

    @abstractmethod
    def _command(
        self, forwarder: ForwarderPort, permit: Permit, told: Mapping[str, Forwarded], now: float
    ) -> None:
        """Give the forwarder its table, and tell the neighbours what to expect from it."""

    def _link_problems(self, forwarder: ForwarderPort) -> list[str]:
        return [
            f"{name} does not answer on the air, so that link is not used" for name in self.lost
        ]


def pace_of(airtime: Airtime | None) -> Pace:
    assert airtime
    return Pace(airtime.overhead_us, 8 / airtime.phy_mbps)
