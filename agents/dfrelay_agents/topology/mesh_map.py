"""Who can be reached, and by which links: link-state routing among the agents.

Each node advertises its own links, and neighbours pass on the newest advert of every node. A new
advert goes at once only down the shortest paths from its origin, so each node gets it once. The
other neighbours hear it with the next heartbeat, which mends whatever that missed.
"""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from dfrelay_agents.files.config import AgentConfig
from dfrelay_agents.topology.messages import Advert, Adverts, Duties
from dfrelay_agents.topology.routes import RouteChoice, ShortestPaths
from dfrelay_agents.transport.neighbourhood import Neighbourhood
from dfrelay_agents.wire.messages import MAX_COUNT

# A link that still answers, but is too weak or too lossy for the plan, counts as this many times as
# long as in the slowest mode. So any detour of ordinary length is preferred.
_LAST_RESORT = 20
# Every advert costs a message to each node. So a link that only changes its mode is advertised
# later in a larger mesh, which then has at most this many such adverts in a heartbeat. A node may
# save up a few, with which routes follow a fade down through the modes.
_RETIMED_PER_HEARTBEAT, _RETIMED_AT_ONCE = 12, 4


class OwnAirtimes(NamedTuple):
    """The microseconds that a full datagram takes on each of a node's links that answers."""

    strong: Mapping[str, int]
    weak: Mapping[str, int]


class MeshMap:
    def __init__(self, neighbours: Neighbourhood) -> None:
        self._neighbours = neighbours
        self.duties = Duties()
        self.adverts: dict[str, Advert] = {}
        """Of the nodes that can be reached, this one included."""
        self.paths = ShortestPaths({})
        self.routes = RouteChoice()
        self.wake_at = math.inf
        self._known: dict[str, Advert] = {}
        self._heard: Mapping[str, Adverts] = {}
        self._sent: dict[str, Mapping[str, Advert]] = {}
        self._airtimes = OwnAirtimes({}, {})
        self._lost_at: Mapping[str, float] = {}
        self._suspects: list[str] = []
        self._paid_at = -math.inf

    def configure(self, config: AgentConfig) -> None:
        self._config, self.wake_at = config, -math.inf

    def advance(self, airtimes: OwnAirtimes, lost: Collection[str], now: float) -> None:
        name, timing, own = self._config.name, self._config.timing, self._known.get(self._name)
        told = ((n, self._neighbours.get(n, Adverts)) for n in (*airtimes.strong, *airtimes.weak))
        heard = {neighbour: body for neighbour, body in told if body}
        self._lost_at = {neighbour: self._lost_at.get(neighbour, now) for neighbour in lost}
        suspects = [n for n, at in self._lost_at.items() if now < at + timing.silence]
        is_same = (airtimes, suspects, heard) == (self._airtimes, self._suspects, self._heard)
        if is_same and own and own.duties == self.duties and now < self.wake_at:
            return
        for neighbour, body in heard.items():
            if body is not self._heard.get(neighbour):
                self._learn(body)
        self._heard, self._airtimes, self._suspects = heard, airtimes, suspects
        self._advertise(now)
        self.paths = ShortestPaths(dict(self._known))
        self.adverts = {n: self._known[n] for n in sorted(self.paths.starting_at(name))}
        self.routes = self.paths.choose(name, suspects, self.routes)
        self._pass_on()

    @property
    def _name(self) -> str:
        return self._config.name

    def _learn(self, body: Adverts) -> None:
        for origin, advert in body.nodes.items():
            if (known := self._known.get(origin)) is None or advert.rank > known.rank:
                self._known[origin] = advert

    def _advertise(self, now: float) -> None:
        """An advert from before its own restart may outrank its own, and is outbid at once."""
        part, timing, old = self._config.node, self._config.timing, self._known.get(self._name)
        assert part and part.tunnel
        new = Advert(
            serial=old.serial if old else 0,
            incarnation=self._neighbours.incarnation,
            node=int(part.tunnel.address),
            relays=part.relays,
            links=self._links_to_advertise(),
            subnets=tuple(map(str, part.tunnel.subnets)),
            duties=self.duties,
        )
        self.wake_at = math.inf
        if new == old:
            return
        if old and _is_only_retimed(old, new):
            pause = timing.heartbeat * len(self.adverts) / _RETIMED_PER_HEARTBEAT
            if now < (allowed_at := self._paid_at - (_RETIMED_AT_ONCE - 1) * pause):
                self.wake_at = allowed_at
                return
            self._paid_at = max(self._paid_at, now) + pause
        self._known[self._name] = new.model_copy(update={"serial": min(new.serial + 1, MAX_COUNT)})

    def _links_to_advertise(self) -> dict[str, int]:
        """A weak link comes and goes, so it is left out while a detour is shorter."""
        strong, weak = self._airtimes
        links, own = dict(strong), self._known.get(self._name)
        if weak:
            without = {self._name: own.model_copy(update={"links": strong})} if own else {}
            detours = ShortestPaths(self._known | without).starting_at(self._name) if own else {}
            for name, airtime in weak.items():
                if name not in detours or detours[name].airtime > airtime * _LAST_RESORT:
                    links[name] = airtime * _LAST_RESORT
        return dict(sorted(links.items()))

    def _pass_on(self) -> None:
        body, linked = Adverts.model_construct(nodes=self.adverts), self.adverts[self._name].links
        self._sent = {name: self._sent.get(name, {}) for name in linked}
        for name in linked:
            if is_urgent := any(self._owes(name, *each) for each in self.adverts.items()):
                self._sent[name] = self.adverts
            self._neighbours.post(name, body, urgent=is_urgent)

    def _owes(self, neighbour: str, origin: str, advert: Advert) -> bool:
        """Whether the neighbour lacks this advert, and is to get it from this node."""
        told = self._heard[neighbour].nodes.get(origin) if neighbour in self._heard else None
        if any(
            its and its.rank >= advert.rank for its in (told, self._sent[neighbour].get(origin))
        ):
            return False
        if origin == self._name or (told and told.incarnation != advert.incarnation):
            return True
        route = self.paths.starting_at(origin).get(neighbour)
        return route is not None and route.path[-2:-1] == (self._name,)


def _is_only_retimed(old: Advert, new: Advert) -> bool:
    """Whether it has the same links, and none has become or ceased to be the last resort."""
    ratios = (new.links[name] / max(airtime, 1) for name, airtime in old.links.items())
    return (
        old.links.keys() == new.links.keys()
        and all(2 / _LAST_RESORT < ratio < _LAST_RESORT / 2 for ratio in ratios)
        and old.model_copy(update={"links": new.links}) == new
    )
