"""Who talks to whom in each protocol, and what each radio's agent is told."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from dfrelay.model.dormant import with_dormant_links
from dfrelay.model.scenario import Scenario
from dfrelay.plan.placement import Placer
from dfrelay.plan.slots import Mask
from dfrelay_agents.files.config import LinkEnds, RoleName, TransmitterPart
from dfrelay_deploy.bundle.attachments import Attachments


class Wiring(ABC):
    protocol: int
    radio_roles: dict[str, RoleName]
    cells: list[str]
    """Those that have a link."""
    together: Iterable[Sequence[str]]
    """Sets of agents in which each talks to all the others."""
    shared_radios: list[list[str]]
    """Pairs of cells that the coordinator must keep apart, though they share no group."""

    @abstractmethod
    def radio_parts(self, attachments: Attachments) -> dict[str, dict[str, Any]]:
        """For each radio's agent, the entry of its file that its role needs."""

    @abstractmethod
    def control_fields(self, cell: str) -> dict[str, Any]:
        """The fields of a `ControlPart` that name its links or its nodes."""

    @abstractmethod
    def starting_slots(self, held: Mapping[str, Mask]) -> dict[str, Mask]:
        """A placement of the scenario's shares, near the one that is `held`."""


class PaperWiring(Wiring):
    protocol = 1

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario = with_dormant_links(scenario)
        links = scenario.links
        self.radio_roles = {link.source: "source" for link in links}
        self.radio_roles |= {link.relay: "relay" for link in links if link.relay}
        self.cells = list(scenario.cells)
        self.together = [link.agents for link in links]
        self.shared_radios = [list(pair) for pair in scenario.shared_radios]

    def radio_parts(self, attachments: Attachments) -> dict[str, dict[str, Any]]:
        scenario = self._scenario
        links_of: dict[str, list[LinkEnds]] = defaultdict(list)
        for link in scenario.links:
            ends = LinkEnds(**{name: getattr(link, name) for name in LinkEnds.model_fields})
            for name in link.transmitters:
                links_of[name].append(ends)
        parts = {}
        for name, own in links_of.items():
            node = scenario.file.nodes[name]
            part = TransmitterPart(
                power_dbm=node.mean_dbm,
                peak_ratio=node.peak_ratio,
                noise_dbm=scenario.file.noise_dbm,
                radio=node.radio and attachments.carry(name, node.radio, scenario.folder),
                links=own,
            )
            parts[name] = {"transmitter": part}
        return parts

    def control_fields(self, cell: str) -> dict[str, Any]:
        return {"links": self._scenario.cells[cell]}

    def starting_slots(self, held: Mapping[str, Mask]) -> dict[str, Mask]:
        scenario = self._scenario
        placer = Placer(scenario.slot_groups, scenario.file.slots)
        shares = {name: scenario.shares[name] for name in self.cells}
        return placer.place(placer.counts(shares, {}), held, {})
