"""The shortest way to every node, from the adverts of all. It needs no plan.

A link's length is the airtime of a full datagram on it, so a fast detour beats a slow direct hop.
"""

import heapq
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

from dfrelay_agents.topology.messages import Advert

# A node that does not relay passes on no packets, and the agents' messages only where no relay can.
_THROUGH_NO_RELAY = 1 << 60
_HYSTERESIS = 0.9  # Another first hop must bring the airtime below this part, or routes would flap.


class NodeRoute(NamedTuple):
    airtime: int
    """The microseconds that a full datagram takes over all of its hops."""
    path: tuple[str, ...]

    @property
    def carries_packets(self) -> bool:
        return self.airtime < _THROUGH_NO_RELAY


class RouteChoice(NamedTuple):
    """Both are by destination."""

    best: Mapping[str, NodeRoute] = {}
    spares: Mapping[str, str] = {}
    """A neighbour whose own route passes neither this node nor the best route's first relay."""


class ShortestPaths:
    """A link counts only if both of its ends advertise it, so a dead node's last word does not."""

    def __init__(self, adverts: Mapping[str, Advert]) -> None:
        self._adverts = adverts
        self.links = {
            name: {
                other: airtime
                for other, airtime in advert.links.items()
                if other in adverts and name in adverts[other].links
            }
            for name, advert in adverts.items()
        }
        self._found: dict[str, dict[str, NodeRoute]] = {}

    def starting_at(self, start: str) -> Mapping[str, NodeRoute]:
        """By Dijkstra's algorithm. Names break ties, so that all nodes find the same paths."""
        if start not in self._found:
            found = self._found[start] = {}
            frontier = [NodeRoute(0, (start,))]
            while frontier:
                route = heapq.heappop(frontier)
                if found.setdefault(end := route.path[-1], route) is route:
                    so_far = route.airtime + (end != start) * self._toll_at(end)
                    for other, airtime in self.links[end].items():
                        if other not in found:
                            longer = NodeRoute(so_far + airtime, (*route.path, other))
                            heapq.heappush(frontier, longer)
        return self._found[start]

    def choose(self, name: str, suspects: Collection[str], before: RouteChoice) -> RouteChoice:
        """`suspects` are neighbours that it has just lost.

        They may well be dead, which the others have yet to notice, so a route through one is the
        last resort.
        """

        def rank(route: NodeRoute) -> tuple[bool, bool, float, NodeRoute]:
            _, hop, *_ = route.path
            end, is_suspect = route.path[-1], any(node in suspects for node in route.path[:-1])
            # Only a first hop that is nearer to the end may be kept, or two could keep each other.
            is_kept = (
                end in before.best
                and before.best[end].path[1] == hop
                and self.starting_at(hop)[end].airtime < self.starting_at(name)[end].airtime
            )
            airtime = route.airtime * (_HYSTERESIS if is_kept else 1.0)
            return not route.carries_packets, is_suspect, airtime, route

        offers = defaultdict(list)
        for neighbour, airtime in self.links[name].items():
            for end, onward in self.starting_at(neighbour).items():
                if name not in onward.path:
                    total = airtime + (end != neighbour) * self._toll_at(neighbour) + onward.airtime
                    offers[end].append(NodeRoute(total, (name, *onward.path)))
        best, spares = {}, {}
        for end, routes in offers.items():
            best[end], *others = sorted(routes, key=rank)
            avoided = best[end].path[1]
            apart = (r for r in others if r.carries_packets and avoided not in r.path[:-1])
            if spare := next(apart, None):
                spares[end] = spare.path[1]
        return RouteChoice(best, spares)

    def _toll_at(self, name: str) -> int:
        return 0 if self._adverts[name].relays else _THROUGH_NO_RELAY
