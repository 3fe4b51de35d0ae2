"""A mesh cut into its nodes: each is told of its neighbours, and of nothing further away."""

import math
from collections import defaultdict
from functools import cached_property
from itertools import combinations, permutations

from dfrelay.model.addresses import addresses
from dfrelay.model.cells import rival_pairs
from dfrelay.model.entries import RadioChoice
from dfrelay.model.mesh import NONE, check_cells
from dfrelay.model.scenario import Scenario
from dfrelay.plan.slots import Mask
from dfrelay_agents.files.config import FarEnd, NodePart, StreamPart, Transceiver, Tunnel
from dfrelay_deploy.bundle.mesh_links import open_hops, wired_links
from dfrelay_deploy.bundle.wiring import Entries, Wiring

# Routes can then leave a relay that fades by 5 dB in a second, before its frames are lost.
_INTERVAL_WITH_WINDOWS_SECONDS = 0.25


class MeshWiring(Wiring):
    protocol = 2

    def __init__(self, scenario: Scenario) -> None:
        scenario = scenario.as_mesh()
        assert scenario.mesh
        self._mesh = mesh = scenario.mesh
        self._receivers: dict[str, set[str]] = defaultdict(set)
        self._neighbours: dict[str, set[str]] = defaultdict(set)
        self._graphs: dict[str, set[int]] = defaultdict(set)
        sends_in: dict[str, set[str]] = defaultdict(set)
        used_by: dict[str, set[str]] = defaultdict(set)
        for graph, link in wired_links(scenario, mesh):
            cell = self._cell(graph, link.sender)
            for name in link.transmitters:
                self._receivers[name] |= {*link.nodes} - {name, link.sender}
                sends_in[name].add(cell)
            if mesh.forwards:
                self._receivers[link.receiver].add(link.sender)  # It sends replies back.
            for name in link.nodes:
                self._neighbours[name] |= {*link.nodes} - {name}
                self._graphs[name].add(graph)
                used_by[name].add(cell)
        for sender, receiver in open_hops(scenario, mesh):
            for near, far in permutations((sender, receiver)):
                self._receivers[near].add(far)
                self._neighbours[near].add(far)
        # On the air, even a node that no stream needs may be the only way for the agents' messages.
        has_all = mesh.is_open or bool(
            scenario.file.forwarding and scenario.file.forwarding.is_on_air
        )
        for name in mesh.nodes if has_all else list(used_by) if mesh.has_windows else ():
            home = mesh.cells[mesh.own_cell[mesh.number[name]]]
            sends_in[name].add(home)
            used_by[name].add(home)

        kept_apart = set(scenario.interfering)
        if mesh.has_windows:
            # Windows make no reservations, so cells that use one radio must take turns.
            kept_apart |= rival_pairs(map(list, used_by.values())) - rival_pairs(scenario.groups)
        super().__init__(scenario, sorted(kept_apart))
        cells = set().union(*sends_in.values())
        rivals = {cell: self._placer.rivals(cell) for cell in cells}
        self._sharing = {
            name: sorted({c for a, b in combinations(own, 2) if b not in rivals[a] for c in (a, b)})
            for name, own in used_by.items()
        }
        self.radio_roles = {name: "node" for name in mesh.nodes if name in used_by}
        self.cells = [name for name in mesh.cells if name in cells]
        self.together = [
            (name, other)
            for name in self.radio_roles
            for other in (*self._neighbours[name], *sends_in[name], *self._sharing[name])
        ]

    def radio_entries(self, name: str, radio: RadioChoice | None, *, plans_only: bool) -> Entries:
        mesh, file, receivers = self._mesh, self._scenario.file, self._receivers[name]
        # A sender must know what a relay reaches to cooperate with it, and how well it hears
        # a receiver to count on its replies.
        onward = receivers if mesh.rate_model.combines else {name} if mesh.forwards else set()
        cell = mesh.own_cell[mesh.number[name]]
        if radio and mesh.has_windows and "interval" not in radio.model_fields_set:
            radio = radio.model_copy(update={"interval": _INTERVAL_WITH_WINDOWS_SECONDS})
        part = NodePart(
            **dict(self._transceiver(name, receivers)),
            noise_dbm=file.noise_dbm,
            margin_db=file.margin_db,
            bandwidth_mhz=file.bandwidth_mhz,
            modem=file.modem,
            multi_hop=file.multi_hop,
            min_share=file.min_share,
            weight_scale=10.0 ** math.ceil(math.log10(mesh.weight.sum() or 1)),
            radio=radio,
            control=None if cell == NONE else mesh.cells[cell],
            sharing=self._sharing[name],
            neighbours={n: self._transceiver(n, onward) for n in sorted(self._neighbours[name])},
            streams=self._streams_at[name],
            forwarding=file.forwarding,
            tunnel=self._tunnels[name] if file.forwarding and not plans_only else None,
        )
        return {"node": part}

    def _links_of_cell(self, cell: str) -> Entries:
        shared = sorted(name for name, own in self._sharing.items() if cell in own)
        return {"links": [], "shared": shared, "has_windows": self._mesh.has_windows}

    def _granted_share(self, cell: str, placed: Mask) -> float:
        """A mesh's coordinator deals in slots alone, so a share is the part that they make."""
        return placed.bit_count() / self._scenario.file.slots

    @cached_property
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
                subnets=node.subnets,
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

    @cached_property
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
            relays = (
                set() if is_open and not stream.control else mesh.node_names(mesh.relays[graph])
            )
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
