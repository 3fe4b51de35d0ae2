"""A node of a mesh. It prices its own power, and takes part in every stream that passes near it."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, ClassVar

from dfrelay.model.link import LinkId
from dfrelay.optimise.admm.clearing import Bid, Quote, clearing_price, total
from dfrelay_agents.control.mesh import messages as mesh
from dfrelay_agents.control.mesh.messages import (
    Answer,
    Distances,
    Order,
    Quotes,
)
from dfrelay_agents.control.mesh.paced import PacedRole
from dfrelay_agents.control.mesh.requesting import Requesting
from dfrelay_agents.control.mesh.search import RouteSearch
from dfrelay_agents.control.mesh.sending import Sending
from dfrelay_agents.control.mesh.source import Source
from dfrelay_agents.control.mesh.trees import Relaying, branches, post_streams
from dfrelay_agents.control.role import Ports, Premises
from dfrelay_agents.dataplane.carrying import Carrying
from dfrelay_agents.dataplane.messages import Forwarded
from dfrelay_agents.dataplane.pipes.carrying import PipeCarrying
from dfrelay_agents.dataplane.routing import Routing
from dfrelay_agents.files.config import AgentConfig, NodePart
from dfrelay_agents.mac.lessee import Lessee
from dfrelay_agents.mac.messages import Confirmation, Slots
from dfrelay_agents.radios.watch import RadioWatch
from dfrelay_agents.topology.links import OwnLinks
from dfrelay_agents.topology.messages import Adverts, Hearing
from dfrelay_agents.transport.neighbourhood import Neighbourhood
from dfrelay_agents.wire.codec import BadMessageError
from dfrelay_agents.wire.messages import Body


class MeshNode(PacedRole):
    hears: ClassVar = {
        "node": (
            Hearing,
            Adverts,
            Forwarded,
            Distances,
            mesh.Orders,
            mesh.Answers,
            mesh.SlotRequests,
            mesh.Ready,
        ),
        "control": (Quotes, Slots),
    }
    opens_rounds = True
    starts_no_round = Slots, Hearing, Forwarded, Adverts

    def __init__(self, neighbours: Neighbourhood, ports: Ports) -> None:
        super().__init__(neighbours, ports)
        self.links = links = OwnLinks(neighbours)
        self.radio = RadioWatch(ports.open_radio, links.power_of)
        self.carrying: Carrying = Routing(neighbours, links, ports.open_forwarder)
        self.lessee = Lessee(neighbours, self.radio, Slots, Confirmation)
        self.sending = Sending(self.lessee, links, neighbours.started)
        self.search, self.requesting = RouteSearch(neighbours, links), Requesting(neighbours, links)
        self.sources: dict[str, Source] = {}
        self._orders = Relaying[Order, Answer](neighbours, mesh.Orders, mesh.Answers)
        self._cells: list[str] = []
        """Those in which it may be a link's sender."""
        self._present: list[str] = []
        self._quotes: dict[str | None, Quotes] = {}
        self._price = 0.0

    def configure(self, config: AgentConfig, now: float) -> None:
        super().configure(config, now)
        assert config.node
        part = config.node
        kept = self.sources if self.sources and _has_same_model(self._part, part) else {}
        self._part: NodePart = part
        self.sources = {
            name: kept[name]
            if name in kept and kept[name].spec == part.streams[name]
            else Source(name, config)
            for name in config.own_streams
        }
        # A cell that it has left must still hear that it asks for nothing.
        named = {*self._cells, part.control, *(stream.control for stream in part.streams.values())}
        self._cells = [name for name in config.peers_in("control") if name in named]
        self.links.configure(config)
        self.search.configure(config)
        self.radio.configure(config, now)
        kind = PipeCarrying if part.forwarding and not part.has_windows else Routing
        if not isinstance(self.carrying, kind):
            self.carrying.close()
            self.carrying = kind(self.neighbours, self.links, self.ports.open_forwarder)
        self.carrying.configure(config)
        self.sending.configure(config, self.carrying, now)
        self.requesting.configure(config, self.sources, self._cells)

    def check(self, peer: str, body: Body) -> None:
        if isinstance(body, mesh.Orders | mesh.SlotRequests):
            name = self.config.name
            if any(own.node != name or not own.depth for own, *_ in body.streams.values()):
                raise BadMessageError(f"its {body.kind} do not start with ours")
        elif isinstance(body, Distances) and any(d.path[0] != peer for d in body.streams.values()):
            raise BadMessageError("its distances are not its own")

    @property
    def round_at(self) -> float:
        return min(self.search.wake_at, self.requesting.round_at)

    @property
    def is_busy(self) -> bool:
        """Its windows follow its load only as quickly as it answers their leases."""
        return bool(self.carrying.load and self.carrying.load.wanted)

    def keep_time(self, now: float) -> bool:
        has_new_slots = self._send(now)
        before, self._present = self._present, self.neighbours.present(self._cells, now)
        lost, lossy = self.carrying.lost, self.carrying.lossy
        has_new_links = self.links.advance(self.radio, self._has_failed, lost, lossy, now)
        if has_new_links:
            self._send(now)  # The powers follow the gains at once.
        news = has_new_slots, has_new_links, before != self._present, self._follow_loads(now)
        return any(news)

    def play(self, now: float) -> bool:
        quotes = {name: self.neighbours.get(name, Quotes) for name in self._present}
        self._quotes = {n: q for n, q in quotes.items() if q and self.config.name not in q.absent}
        answers = self._answer_orders()
        asked = {name: own.search for name, (own, *_) in self._orders.entries.items() if own.search}
        levels = {cell: quotes.level for cell, quotes in self._quotes.items()}
        requesting = self.requesting
        sent_for = requesting.claims, requesting.admitted
        is_unfinished = [
            self.search.play(self._quotes, self._price, asked, now),
            self._play_sources(answers),
            requesting.play(levels, self.sending.ready, now),
            (requesting.claims, requesting.admitted) != sent_for and self._send(now),
        ]
        return any(is_unfinished)

    def round_report(self) -> dict[str, Any] | None:
        part = self._part
        return self._iterate() if self.sources or part.per_mw or part.radio or part.tunnel else None

    def report(self) -> dict[str, Any]:
        traffic = self.requesting.traffic.values()
        carried = [route for each in traffic for route in each.carried.values()]
        return {
            **self._iterate(),
            **self.carrying.report(),
            "plan_is_due": self.requesting.round_at < math.inf,
            "status": mesh.NodeStatus(self.sending.transmitting, carried),
        }

    @property
    def premises(self) -> Premises:
        gains = self.links.measured | self.links.planned
        return Premises(self._has_failed, self.radio.measuring, gains)

    @property
    def _has_failed(self) -> bool:
        return self.radio.has_failed or self.carrying.has_failed

    def problems(self) -> list[str]:
        return self.radio.problems() + self.carrying.problems()

    def close(self) -> None:
        self.carrying.close()
        self.radio.close()

    def _iterate(self) -> dict[str, Any]:
        return {
            "idle": self.idle,
            "price": self._price,
            "routes": {name: source.route_rates() for name, source in self.sources.items()},
            "demands": {
                n: each.load.demand for n, each in self.sources.items() if each.load.demand
            },
            "free_share_prices": [
                (name, *each)
                for name, source in self.sources.items()
                for each in source.optimiser.free_share_prices.items()
            ],
            "gains": self.links.measured,
            "planned_gains": self.links.planned,
            "measuring": self.radio.measuring,
            "radio_fault": self._has_failed,
        }

    def _send(self, now: float) -> bool:
        """True if what its slots can carry has changed."""
        has_changed = self.sending.advance(self.requesting.claims, self.requesting.admitted, now)
        self.awaited = self.lessee.lapsing
        self.wake_at = min(self.wake_at, self.lessee.wake_at, self.carrying.wake_at)
        return has_changed

    def _follow_loads(self, now: float) -> bool:
        is_crowded = any(quotes.is_crowded for quotes in self._quotes.values())
        changes = [
            source.follow_load(self.carrying.offered(name), is_crowded=is_crowded, now=now)
            for name, source in self.sources.items()
        ]
        return any(changes)

    def _is_up(self, stream: str, link: LinkId) -> bool:
        quotes = self._quotes.get(self._part.cell_of(stream))
        is_ours = link in self.links.gains and self.search.may_use(stream, link)
        return is_ours and quotes is not None and not any(n in quotes.absent for n in link.nodes)

    def _answer_orders(self) -> dict[str, list[Answer]]:
        part, orders = self._part, self._orders
        orders.listen(self.links.peers, {name: each.orders for name, each in self.sources.items()})
        bids = (own.power for own, *_ in orders.entries.values() if own.power)
        self._price = price = clearing_price(total(bids), 1.0)
        answers = {}
        for stream, entries in orders.entries.items():
            own, cell = entries[0], part.cell_of(stream)
            quotes, gains = self._quotes.get(cell), self.links.gains
            answer = Answer(
                self.config.name,
                cell,
                Quote(quotes.price, quotes.allotments.get(stream)) if quotes else None,
                Quote(price, own.power and own.power.at(price)),
                part.peak_mw,
                part.per_mw,
                bool(part.sharing or (part.forwarding and part.per_mw)),
                tuple((k, gains[k] if self._is_up(stream, k) else None) for k in own.links),
                tuple(child for child in branches(entries) if child not in self.links.peers),
            )
            answers[stream] = orders.replies(stream, answer)
        return answers

    def _play_sources(self, answers: Mapping[str, list[Answer]]) -> bool:
        """True while a source has not settled, or has new orders."""
        part, orders, is_unfinished = self._part, self._orders, False
        for stream, source in self.sources.items():
            if found := self.search.found.get(stream):
                source.consider(*found)
            # Every link holds `min_share`, so each must be known to the optimisation.
            for link in self.links.gains if part.min_share else ():
                if link.receiver == source.spec.destination and self._is_up(stream, link):
                    source.consider(-math.inf, (link,))
            source.play(answers[stream], self.requesting.traffic[stream].paths)
            is_unfinished |= not source.is_settled or source.orders != orders.entries[stream]
            orders.entries[stream] = source.orders
        orders.pass_on(answers, part.neighbours)
        bids: dict[str | None, dict[str, tuple[int, Bid]]] = defaultdict(dict)
        for stream, (own, *_) in orders.entries.items():
            if own.share:
                bids[part.cell_of(stream)][stream] = own.depth, own.share
        for control in self._cells:
            post_streams(self.neighbours, control, mesh.Bids, bids[control])
        return is_unfinished


def _has_same_model(old: NodePart, new: NodePart) -> bool:
    """Whether what a source has learnt under one file still holds under the other."""
    keys = "modem", "bandwidth_mhz", "forwarding", "multi_hop", "min_share", "weight_scale"
    return all(getattr(old, key) == getattr(new, key) for key in keys)
