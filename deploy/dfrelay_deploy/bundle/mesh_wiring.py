"""A mesh cut into its nodes: each is told of its neighbours, and of nothing further away."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import combinations, permutations
from typing import Any

import numpy as np

from dfrelay.model.addresses import addresses
from dfrelay.model.link import Hop, LinkId, from_db
from dfrelay.model.mesh import NONE, Mesh, check_cells
from dfrelay.model.scenario import Scenario
from dfrelay.plan.placement import Placer
from dfrelay.plan.slots import Mask
from dfrelay_agents.files.config import FarEnd, NodePart, StreamPart, Transceiver, Tunnel
from dfrelay_deploy.bundle.attachments import Attachments
from dfrelay_deploy.bundle.wiring import Wiring

# Where a radio measures, a pair is allowed if its gain is within this of making a link.
_NEARLY = from_db(10)


class MeshWiring(Wiring):
    protocol = 2

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario = scenario.as_mesh()
        assert scenario.mesh
        self._mesh = mesh = scenario.mesh
        self._placer = Placer([*scenario.groups, *scenario.interfering], scenario.file.slots)
        self._receivers: dict[str, set[str]] = defaultdict(set)
        self._neighbours: dict[str, set[str]] = defaultdict(set)
        self._graphs: dict[str, set[int]] = defaultdict(set)
        sends_in: dict[str, set[str]] = defaultdict(set)
        used_by: dict[str, set[str]] = defaultdict(set)
        for graph, link in {*_links(mesh), *_links_to_come(scenario, mesh)}:
            cell = self._cell(graph, link.sender)
            for name in link.transmitters:
                self._receivers[name] |= {*link.nodes} - {name, link.sender}
                sends_in[name].add(cell)
            if mesh.forwards:
                self._receivers[link.receiver].add(link.sender)  # Of its replies.
            for name in link.nodes:
                self._neighbours[name] |= {*link.nodes} - {name}
                self._graphs[name].add(graph)
                used_by[name].add(cell)

        cells = set().union(*sends_in.values())
        rivals = {cell: self._placer.rivals(cell) for cell in cells}
        self._sharing = {
            name: sorted({c for a, b in combinations(own, 2) if b not in rivals[a] for c in (a, b)})
            for name, own in used_by.items()
        }
        self.radio_roles = {name: "node" for name in mesh.nodes if name in used_by}
        self.cells = [name for name in mesh.cells if name in cells]
        self.shared_radios = [list(p) for p in scenario.interfering if cells.issuperset(p)]
        self.together = [
            (name, other)
            for name in self.radio_roles
            for other in (*self._neighbours[name], *sends_in[name], *self._sharing[name])
        ]

    def radio_parts(self, attachments: Attachments) -> dict[str, dict[str, Any]]:
        scenario, mesh, parts = self._scenario, self._mesh, {}
        file, streams = scenario.file, self._streams_at()
        tunnels = self._tunnels() if file.forwarding else {}
        common = {key: getattr(file, key) for key in _SHARED_KEYS}
        for index, name in enumerate(mesh.nodes):
            if name not in self.radio_roles:
                continue
            radio, receivers = file.nodes[name].radio, self._receivers[name]
            # A sender must know what a relay reaches to cooperate with it, and how well it hears
            # a receiver to count on its replies.
            onward = receivers if mesh.rate_model.combines else {name} if mesh.forwards else set()
            part = NodePart(
                **dict(self._transceiver(name, receivers)),
                **common,
                weight_scale=10.0 ** math.ceil(math.log10(mesh.weight.sum())),
                radio=radio and attachments.carry(name, radio, scenario.folder),
                control=None if (cell := mesh.own_cell[index]) == NONE else mesh.cells[cell],
                sharing=self._sharing[name],
                neighbours={
                    n: self._transceiver(n, onward) for n in sorted(self._neighbours[name])
                },
                streams=streams[name],
                tunnel=tunnels.get(name),
            )
            parts[name] = {"node": part}
        return parts

    def control_fields(self, cell: str) -> dict[str, Any]:
        return {"links": [], "shared": sorted(n for n, own in self._sharing.items() if cell in own)}

    def starting_slots(self, held: Mapping[str, Mask]) -> dict[str, Mask]:
        shares = {name: self._scenario.shares[name] for name in self.cells}
        return self._placer.place(self._placer.counts(shares, {}), held, {})

    def _tunnels(self) -> dict[str, Tunnel]:
        file = self._scenario.file
        assert file.forwarding
        address = addresses(file)
        far_ends: dict[str, dict[str, FarEnd]] = defaultdict(dict)
        for name, stream in file.streams.items():
            for near, far in permutations((stream.source, stream.destination)):
                far_ends[near][name] = FarEnd(address=address[far], port=stream.port)
        return {
            name: Tunnel(
                interface=node.interface or file.forwarding.interface,
                address=address[name],
                far_ends=far_ends[name],
            )
            for name, node in file.nodes.items()
        }

    def _cell(self, graph: int, sender: str) -> str:
        mesh = self._mesh
        cell = mesh.graph_cell[graph]
        cell = mesh.own_cell[mesh.number[sender]] if cell == NONE else cell
        check_cells([sender] * bool(cell == NONE), mesh.cells)
        return mesh.cells[int(cell)]

    def _transceiver(self, name: str, receivers: set[str]) -> Transceiver:
        node = self._scenario.file.nodes[name]
        gains = {n: self._mesh.gains.db(name, n) for n in sorted(receivers & self._receivers[name])}
        return Transceiver(
            power_dbm=node.power_dbm,
            peak_dbm=node.peak_dbm,
            relays=node.role != "user",
            gains={n: db if db > -math.inf else None for n, db in gains.items()},
        )

    def _streams_at(self) -> dict[str, dict[str, StreamPart]]:
        """A stream that any relay may carry in its own cell needs no entry at the relays."""
        mesh, file = self._mesh, self._scenario.file
        in_graph = defaultdict(set)
        for name, graphs in self._graphs.items():
            for graph in graphs:
                in_graph[graph].add(name)
        found: dict[str, dict[str, StreamPart]] = defaultdict(dict)
        for index, (name, stream) in enumerate(file.streams.items()):
            graph, ends = mesh.graph_of[index], {stream.source, stream.destination}
            is_open = file.multi_hop and stream.relays is None
            relays = set() if is_open and not stream.control else _names(mesh, mesh.relays[graph])
            for node in ends | (relays & in_graph[graph]):
                demand = float(mesh.demand[index])
                found[node][name] = StreamPart(
                    source=stream.source,
                    destination=stream.destination,
                    control=stream.control,
                    relays=None if is_open else sorted((relays - ends) & self._neighbours[node]),
                    weight=stream.weight,
                    floor=mesh.floor[index],
                    demand=demand if demand < math.inf else None,
                )
        return found


_SHARED_KEYS = (
    "noise_dbm",
    "margin_db",
    "bandwidth_mhz",
    "modem",
    "multi_hop",
    "min_share",
    "forwarding",
)


def _names(mesh: Mesh, numbers: np.ndarray) -> set[str]:
    return {mesh.nodes[number] for number in numbers.tolist()}


def _links(mesh: Mesh) -> Iterator[tuple[int, LinkId]]:
    """Those that work at the scenario's gains."""
    links = mesh.links
    reaches = links.sd * np.minimum(mesh.peak[links.sender], 1e90) >= mesh.rate_model.least_snr
    for link in np.flatnonzero(reaches).tolist():
        yield int(links.graph[link]), mesh.link_id(link)


def _links_to_come(scenario: Scenario, mesh: Mesh) -> Iterator[tuple[int, LinkId]]:
    """Those that would work if radios measured better gains, between the pairs that are allowed."""
    if not any(node.radio for node in scenario.file.nodes.values()):
        return
    hops = set(_allowed_hops(scenario, mesh))
    onward = defaultdict(set)
    for sender, receiver in hops:
        onward[sender].add(receiver)
    for graph, numbers in enumerate(mesh.relays):
        sources, destinations = (
            _names(mesh, e[mesh.graph_of == graph]) for e in (mesh.source, mesh.destination)
        )
        relays = _names(mesh, numbers)
        between = relays if mesh.multi_hop else set()
        for sender in sources | between:
            receivers = (destinations | between) - {sender}
            yield from ((graph, LinkId(sender, n, None)) for n in onward[sender] & receivers)
            for relay in onward[sender] & (relays if mesh.multi_hop else relays - destinations):
                for receiver in onward[relay] & receivers:
                    if mesh.rate_model.combines:
                        yield graph, LinkId(sender, receiver, relay)
                    else:
                        yield graph, LinkId(sender, relay, None)
                        yield graph, LinkId(relay, receiver, None)


def _allowed_hops(scenario: Scenario, mesh: Mesh) -> Iterator[Hop]:
    file, everyone = scenario.file, np.arange(len(mesh.nodes))
    measures = np.array([node.radio is not None for node in file.nodes.values()])
    needed = mesh.rate_model.least_snr * mesh.margin / mesh.peak
    for node, near, gain in mesh.gains.stronger_than(needed / _NEARLY, everyone, everyone):
        hoped = gain * np.where(measures[node] | measures[near], _NEARLY, 1)
        for other in near[(gain > 0) & (hoped >= needed[node])].tolist():
            yield mesh.nodes[node], mesh.nodes[other]
    for each in file.gains:
        if file.nodes[each.sender].radio or file.nodes[each.receiver].radio:
            yield from ((each.sender, each.receiver), (each.receiver, each.sender))
    for index, stream in enumerate(file.streams.values()):
        # Any of a stream's relays may become its best. Only where it may take any number of hops
        # over every relay are far ones left out, or all nodes would be each other's neighbours.
        if stream.relays is not None or not mesh.multi_hop:
            for hop in _hops_of(mesh, index):
                if any(file.nodes[node].radio for node in hop):
                    yield hop


def _hops_of(mesh: Mesh, stream: int) -> Iterator[Hop]:
    """Every hop that the stream's routes could have, at any gains."""
    graph, ends = mesh.graph_of[stream], (mesh.source[stream], mesh.destination[stream])
    # A cooperating relay of a single link sends in its source's cell, and any other in its own.
    has_cell = (mesh.own_cell != NONE) | (mesh.graph_cell[graph] != NONE) | mesh.has_one_link_routes
    relays = [node for node in mesh.relays[graph] if has_cell[node] and node not in ends]
    pairs = [ends, *((ends[0], node) for node in relays), *((node, ends[1]) for node in relays)]
    pairs += permutations(relays, 2) if mesh.multi_hop else ()
    return ((mesh.nodes[sender], mesh.nodes[receiver]) for sender, receiver in pairs)
