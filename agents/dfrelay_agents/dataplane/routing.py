"""From a node's links, routes, claims and window to its forwarder's table."""

import math
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from ipaddress import ip_network
from types import MappingProxyType
from typing import Any

from dfrelay.model.airtime import PACKET_HEADER_BYTES, TUNNEL_MTU
from dfrelay.model.link import LinkId, from_db
from dfrelay.model.rates import ModeTable, TableMode
from dfrelay.plan import slots
from dfrelay.plan.mesh.levels import FLOOR_LEVEL, Claim
from dfrelay_agents.dataplane.carrying import Carrying, Permit, pace_of
from dfrelay_agents.dataplane.datagrams import LABELS
from dfrelay_agents.dataplane.messages import Forwarded, LinkReport
from dfrelay_agents.dataplane.queues import LONGEST_WAIT
from dfrelay_agents.dataplane.table import (
    PORT,
    SECOND,
    Acquaintance,
    Adjacency,
    ForwarderPort,
    Owed,
    OwnStream,
    PlannedRoute,
    Table,
    TimeSource,
)
from dfrelay_agents.dataplane.tuning import Tuning, tune
from dfrelay_agents.files.config import AgentConfig, raw_key
from dfrelay_agents.memo import Memo
from dfrelay_agents.topology.mesh_map import MeshMap, OwnAirtimes
from dfrelay_agents.topology.messages import Advert
from dfrelay_agents.topology.routes import RouteChoice

# The bytes that a byte of a promise takes in a queue, if it comes in TCP's full segments.
_QUEUED_PER_PAYLOAD = (TUNNEL_MTU + PACKET_HEADER_BYTES) / 1448
# What a fading link carries varies from second to second, and a floor is to hold in each of them.
# With half of this, a floor holds in about 87% of the seconds of the trial's phase `fading`.
_HEADROOM_PER_SCATTER_DB = 0.16
_IDLE_POLL_ON_AIR = 8 * SECOND  # There, hellos show that an idle neighbour is alive.


class Routing(Carrying):
    _tuning = Tuning()
    met: Mapping[str, Acquaintance] = MappingProxyType({})
    """Where the control plane is on the air: the neighbours that have shown their credentials."""
    clock_holder: str | None = None

    @cached_property
    def _ever_used(self) -> set[str]:
        """On the air it also meets neighbours that were never near enough, which is no fault."""
        return set()

    @cached_property
    def map(self) -> MeshMap:
        return MeshMap(self._neighbours)

    def configure(self, config: AgentConfig) -> None:
        super().configure(config)
        self.map.configure(config)
        self._told: Mapping[str, Forwarded] = {}
        self._routed_at: dict[str, float] = {}
        """For each neighbour that it is too quiet for, when it last had a route to it."""
        self._recent: dict[int, tuple[PlannedRoute, float]] = {}
        """By label, each route and when it is to be forgotten."""
        self._indispensable: set[str] = set()
        self._tune = Memo(tune)
        self._announcements, self._table = Memo(self._announce), Memo(self._make_table)

    def report(self) -> dict[str, Any]:
        if self.forwarder is None:
            return {}
        tallies, losses = self.forwarder.status.tallies.items(), self.forwarder.status.losses
        own = self.map.adverts.get(self._config.name)
        routed_over = own.links if own else {}
        return super().report() | {
            "offered": {name: each.offered for name, each in tallies if each.offered},
            "throttled": [name for name, each in tallies if each.dropped],
            "links": {
                name: self._link_report(name, mode, losses.get(name))
                for name, mode in self._tuning.modes.items()
                if name in self._ever_used or name in routed_over or not self._config.air
            },
        }

    def _link_report(self, name: str, mode: TableMode, loss: float | None) -> LinkReport:
        assert mode.airtime
        attempts, state = self._links.attempts.get(name), "up" if self._is_up(name) else "weak"
        if name in self.lost or name not in self._told:
            state = "lost"
        elif name in self.lossy:
            state = "lossy"
        return LinkReport(
            state=state,
            phy_mbps=float((attempts or mode.airtime).phy_mbps),
            attempts=attempts.per_frame if attempts else None,
            learnt_db=self._links.learnt_db(name),
            signal_dbm=self._links.signal_dbm(name),
            loss=loss,
        )

    def _command(
        self, forwarder: ForwarderPort, permit: Permit, told: Mapping[str, Forwarded], now: float
    ) -> None:
        links, condition, frame = self._links, forwarder.status.condition, self._config.frame
        self._told = told = {name: each for name, each in told.items() if each.address}
        self.lost = sorted(condition.unanswered & told.keys())
        self.lossy = [name for name, each in told.items() if each.is_lossy]
        # A neighbour that has lost the link can find it again only if this end answers its polls.
        known = self._tuning.modes.keys() | self.met.keys()
        polled = (name for name, each in told.items() if each.is_deaf or name in known)
        down = [name for name in polled if not self._is_up(name)]
        loudest = self._loudest_mw(permit, told, now)
        self._tuning = tuning = self._tune(self._part, links.reach, links.gains, down, loudest)
        self.replies, most = tuning.replies, self._affordable(permit)
        self.load = condition.load._replace(most=most)

        news = permit.claims, forwarder.address, forwarder.life, tuning.spared
        for name, body in self._announcements(*news, condition.unheard, condition.lossy).items():
            self._neighbours.post(name, body)
        self.map.advance(self._airtimes(), self.lost, now)
        routes, adverts = self.map.routes, self.map.adverts
        planned = permit.claims, permit.rates, permit.admitted, links.scatter_db
        self._ever_used.update(filter(self._is_up, tuning.modes))
        adjacent = self._adjacent(told, now)
        table = self._table(adjacent, told, routes, adverts, self.clock_holder, *planned)
        with_window = [(lease, end) for lease, end in permit.leases if lease.window]
        window = slots.union(slots.from_ranges(lease.window) for lease, _ in with_window)
        ends = min((end for _, end in with_window or permit.leases), default=0.0)
        table = replace(
            table,
            routes=self._with_recent(table.routes, now),
            window=tuple(self._timed(slots.first(window, int(most * frame)), table.frame)),
            lease_ends=int(ends * SECOND),
            stretch=max((lease.stretch for lease, _ in with_window), default=1.0),
            most=most,
        )
        forwarder.command(table)

    def _with_recent(
        self, routes: Mapping[int, PlannedRoute], now: float
    ) -> dict[int, PlannedRoute]:
        """A route that was given up is kept for the packets that are still on their way."""
        latest, recent = now + LONGEST_WAIT / SECOND, self._recent.items()
        self._recent = {n: (route, min(end, latest)) for n, (route, end) in recent if now < end}
        self._recent |= {label: (route, math.inf) for label, route in routes.items()}
        return {label: route for label, (route, _) in self._recent.items()}

    def _adjacent(self, told: Mapping[str, Forwarded], now: float) -> dict[int, Adjacency]:
        """By wire a neighbour says how to reach it. On the air it has shown that before it can."""
        modes, attempts, config = self._tuning.modes, self._links.attempts, self._config
        paces = {name: pace_of(attempts.get(name, mode).airtime) for name, mode in modes.items()}
        if not config.air:
            return {
                each.node: Adjacency(
                    name, each.address, each.life, raw_key(config.peers[name].key), paces[name]
                )
                for name, each in told.items()
                if each.address and name in modes
            }
        modem = self._links.reach.rate_model
        assert isinstance(modem, ModeTable)
        slowest, routed_over = pace_of(modem.modes[0].airtime), self.map.adverts[config.name].links
        return {
            each.node: Adjacency(
                *(name, each.address, each.life, each.public_key, paces.get(name, slowest)),
                idle_poll=_IDLE_POLL_ON_AIR if name in routed_over else None,
            )
            for name, each in self.met.items()
            if not self._neighbours.is_gone(name, now)
        }

    def _airtimes(self) -> OwnAirtimes:
        mtu = self._part.forwarding.mtu if self._part.forwarding else 0
        strong: dict[str, int] = {}
        weak: dict[str, int] = {}
        for name, mode in self._tuning.modes.items():
            if name in self._told and name not in self.lost:
                (strong if self._is_up(name) else weak)[name] = pace_of(mode.airtime).duration(mtu)
        return OwnAirtimes(strong, weak)

    def _is_up(self, name: str) -> bool:
        is_listed = LinkId(self._config.name, name, None) in self._links.gains
        return is_listed and name in self._told and name not in self.lost

    def _loudest_mw(self, permit: Permit, told: Mapping[str, Forwarded], now: float) -> float:
        """A node with a budget is only as loud as that allows all the time, or as it has to be.

        It has to be heard on the plan's links, and by any neighbour that no other route reaches.
        """
        part, reach = self._part, self._links.reach
        if not part.per_mw:
            return part.peak_mw
        routed = {name for name, route in self.map.routes.best.items() if route.carries_packets}
        self._routed_at = {
            name: now if name in routed else self._routed_at.get(name, now)
            for name in self._tuning.spared
        }
        overdue = now - self._config.timing.heartbeat
        self._indispensable.update(name for name, at in self._routed_at.items() if at < overdue)
        needed = [each.milliwatts for each in permit.transmitting]
        needed += (reach.needed_mw(name, each.mode) for name, each in told.items() if each.routes)
        needed += (reach.needed_mw(name, 0.0) for name in self._indispensable)
        return min(max([1 / part.per_mw, *needed]), part.peak_mw)

    def _affordable(self, permit: Permit) -> float:
        """The part of the frame for which its budget pays, at its radio's one power."""
        powers = [from_db(reply.sending_dbm) for reply in self.replies]
        powers += (each.milliwatts for each in permit.transmitting)
        return 1 / max(max(powers, default=0.0) * self._part.per_mw, 1.0)

    def _timed(self, window: slots.Mask, length: int) -> Iterator[tuple[int, int]]:
        assert self._part.forwarding
        guard = round(self._part.forwarding.guard_ms * 1000)
        for run in slots.to_ranges(window):
            start, stop = (slot * length // self._config.frame for slot in run)
            if stop - guard > start:
                yield start, stop - guard

    def _announce(
        self,
        claims: Sequence[Claim],
        address: str | None,
        life: int,
        spared: list[str],
        unheard: frozenset[str],
        lossy: frozenset[str],
    ) -> dict[str, Forwarded]:
        assert self._part.tunnel
        routes: dict[str, dict[int, str]] = defaultdict(dict)
        fastest: dict[str, float] = defaultdict(float)
        for claim in claims:
            stream, link, mode = claim.booking
            routes[link.receiver][claim.label] = stream
            fastest[link.receiver] = max(fastest[link.receiver], mode)
        return {
            name: Forwarded(
                address=None if name in spared else address,
                mode=fastest[name],
                routes=list(routes[name].items()),
                node=int(self._part.tunnel.address),
                life=life,
                is_deaf=name in unheard,
                is_lossy=name in lossy,
            )
            for name in self._part.neighbours
        }

    def _make_table(
        self,
        neighbours: Mapping[int, Adjacency],
        told: Mapping[str, Forwarded],
        routes: RouteChoice,
        adverts: Mapping[str, Advert],
        clock_holder: str | None,
        claims: Sequence[Claim],
        rates: Mapping[int, float],
        admitted: Mapping[int, float],
        scatter_db: Mapping[str, float],
    ) -> Table:
        part = self._part
        assert part.tunnel and part.forwarding and part.bandwidth_mhz
        number = {each.name: node for node, each in neighbours.items()}
        usable = sorted(
            r for r in routes.best.values() if r.carries_packets and r.path[1] in number
        )
        prefixes = defaultdict(list)
        for advert in (adverts[route.path[-1]] for route in usable):
            for subnet in advert.subnets:
                prefixes[ip_network(subnet)].append(advert.node)

        # A stream that the plan gives no route still has a label, so that its packets are counted.
        planned = {_own_label(stream): PlannedRoute(stream) for stream in part.tunnel.far_ends}
        for each in told.values():
            planned |= {label % LABELS: PlannedRoute(stream) for label, stream in each.routes}
        frame = round(part.forwarding.frame_ms * 1000)
        to_bytes = part.bandwidth_mhz * 1e6 / 8 * _QUEUED_PER_PAYLOAD * frame / SECOND
        shares: dict[str, dict[int, float]] = defaultdict(dict)
        floors, promises = defaultdict[str, float](float), defaultdict[str, float](float)
        for claim in claims:
            (stream, link, _), label = claim.booking, claim.label
            planned[label % LABELS] = PlannedRoute(stream, number.get(link.receiver))
            # A floor goes by its level, since its slots lag behind whenever a link changes mode.
            headroom = 1 + _HEADROOM_PER_SCATTER_DB * scatter_db.get(link.receiver, 0.0)
            floors[stream] += claim.rate_at(FLOOR_LEVEL) * headroom * to_bytes
            promises[stream] += (rate := admitted.get(label, rates.get(label, 0.0))) * to_bytes
            if admitted.get(label):
                shares[stream][label % LABELS] = rate
        far_ends = part.tunnel.far_ends
        streams = {
            name: OwnStream(
                int(far_ends[name].address),
                far_ends[name].port,
                shares.get(name, {_own_label(name): 1.0}),
            )
            for name in self._config.own_streams
        }
        hops = {
            adverts[n].node: number[r.path[1]]
            for n, r in routes.best.items()
            if r.path[1] in number
        }
        reference = holder.node if (holder := adverts.get(clock_holder or "")) else None
        partners = frozenset(int(far.address) for far in far_ends.values())
        return Table(
            frame=frame,
            neighbours=neighbours,
            next_hops={adverts[r.path[-1]].node: number[r.path[1]] for r in usable},
            spare_hops={
                adverts[n].node: number[k] for n, k in routes.spares.items() if k in number
            },
            prefixes={prefix: tuple(nodes) for prefix, nodes in prefixes.items()},
            routes=planned,
            owed={name: Owed(floor, max(floor, promises[name])) for name, floor in floors.items()},
            streams=streams,
            partners=partners if part.forwarding.streams_only else None,
            letter_hops=hops if self._config.air else {},
            time_source=TimeSource(reference, hops.get(reference or 0)),
        )

    def _link_problems(self, forwarder: ForwarderPort) -> list[str]:
        assert self._part.tunnel
        condition, radio = forwarder.status.condition, self._part.tunnel.interface
        cure = f"let UDP port {PORT} and ICMPv6 in on {radio}"
        found = [
            f"the link to {name} loses frames above about {size} bytes, so smaller ones are sent, "
            "and it carries less than planned; lower forwarding.mtu"
            for name, size in condition.largest
        ]
        if self._tuning.modes and condition.unheard >= self._tuning.modes.keys():
            if not all(self._told[name].is_deaf for name in self.lost):
                return [f"its neighbours hear it, but a firewall drops what they send; {cure}"]
            return [f"hears no neighbour on the air; check that {radio} has joined, and {cure}"]
        for name in self.lost:
            if name in condition.unheard:
                found.append(f"{name} does not answer on the air, so that link is not used")
            else:
                found.append(f"{name} is heard, but does not get our datagrams; see its problems")
        found += (
            f"too many datagrams from {name} go missing, so that link is the last resort"
            for name in sorted(condition.lossy - condition.unanswered)
        )
        return found


def _own_label(stream: str) -> int:
    return zlib.crc32(stream.encode()) or 1
