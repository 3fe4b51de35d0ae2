"""Each stream's cheapest route, as a path vector that spreads from its destination.

It spreads only as far as a route could still be of use to the source, so a node hears of the
streams that pass near it and of no others.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from dfrelay.model.link import LinkId
from dfrelay.model.network import MAX_PRICE
from dfrelay.optimise.admm.columns import LEAST_PRICE, Path
from dfrelay_agents.control.mesh.holding_back import (
    MOST_HELD_ROUNDS,
    TRIGGER,
    is_triggered,
    relative_change,
)
from dfrelay_agents.control.mesh.messages import MAX_HOPS, Distance, Distances, Quotes, Search
from dfrelay_agents.control.mesh.ways import Way, Ways
from dfrelay_agents.files.config import AgentConfig
from dfrelay_agents.memo import Memo
from dfrelay_agents.topology.links import OwnLinks
from dfrelay_agents.transport.neighbourhood import Neighbourhood

_FIRST_RING_HOPS = 8  # An expanding ring search doubles this until the source is heard from.
_NO_RELAYS = (None,) * MAX_HOPS
_NEW_PATH_HELD_ROUNDS = 6  # A path that is new is sent by then, although it costs the same.
_DEADBAND_OF_GAP = 0.02  # A smaller change is never sent. Such errors add up along a route.


_PricedWays = Memo[Ways, float, Mapping[str, float], list[str], Mapping[str, list[Way]]]


class _CellTerms(NamedTuple):
    price: float
    absent: list[str]


class RouteSearch:
    def __init__(self, neighbours: Neighbourhood, links: OwnLinks) -> None:
        self._neighbours, self._links = neighbours, links
        self.found: dict[str, tuple[float, Path]] = {}
        """The cheapest route of each of the node's own streams, and its cost."""
        self.wake_at = math.inf
        self._searches: dict[str, tuple[Search, float]] = {}
        """For the streams that end here, with when to widen each."""
        self.told = Distances(power_price=0.0, streams={})
        self._held_rounds = 0

    def configure(self, config: AgentConfig) -> None:
        assert config.node
        self._config, self._part = config, config.node
        self._combines = config.node.rate_model.combines
        self._most_hops = MAX_HOPS if self._part.multi_hop else 1 if self._combines else 2
        self._ways, self._cheapest = Memo(Ways), Memo(self._find_cheapest)
        self._priced = defaultdict[str | None, _PricedWays](lambda: Memo(Ways.priced))
        self._change = Memo(self._largest_change)
        self._tell(self.told)

    def may_use(self, stream: str, link: LinkId) -> bool:
        """Whether the stream may cooperate with the link's relay, as far as the file says."""
        known = self._part.streams.get(stream)
        return link.relay is None or not known or known.relays is None or link.relay in known.relays

    def play(
        self,
        quotes: Mapping[str | None, Quotes],
        power_price: float,
        asked: Mapping[str, Search],
        now: float,
    ) -> bool:
        """`asked` has the searches that sources want of the streams that end here.

        True if it has held back a change, which a later round must tell.
        """
        links, neighbours = self._links, self._neighbours
        heard = {name: each for name in links.peers if (each := neighbours.get(name, Distances))}
        cells = {cell: _CellTerms(each.price, each.absent) for cell, each in quotes.items()}
        ways = self._ways(self._config.name, self._part, links.gains)
        self.found, passing = self._cheapest(heard, ways, cells, power_price)
        own = self._at_destination(asked, now) | passing
        change = self._change(self.told, own, power_price)
        self._held_rounds += 1
        if change <= _DEADBAND_OF_GAP * self._config.settings.gap:
            return False
        if not is_triggered(change, self._held_rounds):
            return True
        self._tell(Distances.model_construct(power_price=power_price, streams=own))
        return False

    def _tell(self, distances: Distances) -> None:
        self.told, self._held_rounds = distances, 0
        for name in self._part.neighbours:
            self._neighbours.post(name, distances)

    def _largest_change(
        self, told: Distances, own: Mapping[str, Distance], power_price: float
    ) -> float:
        """As a part of what the stream's routes cost."""
        change = 0.0
        for stream in told.streams.keys() | own.keys():
            if (old := told.streams.get(stream)) and (new := own.get(stream)):
                is_unlimited = new.cost_limit == MAX_PRICE
                scale = max(old.cost, new.cost) if is_unlimited else new.cost_limit
                change = max(change, abs(new.cost - old.cost) / (scale or 1.0))
                if new[1:] != old[1:]:
                    rounds = 1 if new.cost_limit > old.cost_limit else _NEW_PATH_HELD_ROUNDS
                    change = max(change, TRIGGER / rounds)
            else:
                # To the neighbours, no route is like one that is at the limit.
                only = old or own[stream]
                below_limit = 1 - only.cost / (only.cost_limit or 1.0)
                change = max(change, below_limit, TRIGGER / MOST_HELD_ROUNDS)
        if self._combines:
            change = max(change, relative_change(told.power_price, power_price))
        return change

    def _find_cheapest(
        self,
        heard: Mapping[str, Distances],
        ways: Ways,
        cells: Mapping[str | None, _CellTerms],
        power_price: float,
    ) -> tuple[dict[str, tuple[float, Path]], dict[str, Distance]]:
        """The routes of the node's own streams, and the distances of those that may pass it."""
        name, part = self._config.name, self._part
        least = LEAST_PRICE * part.weight_scale
        power_prices = {node: each.power_price + least for node, each in heard.items()}
        power_prices[name] = power_price + least

        priced = {
            cell: self._priced[cell](ways, terms.price + least, power_prices, terms.absent)
            for cell, terms in cells.items()
        }
        usual = priced.get(part.control, {})
        special = {stream: priced.get(part.cell_of(stream), {}) for stream in part.streams}

        costs: dict[str, float] = {}
        best: dict[str, tuple[LinkId, Distance]] = {}
        for neighbour, distances in heard.items():
            for stream, onward in distances.streams.items():
                for cost, link in special.get(stream, usual).get(neighbour, ()):
                    if cost + onward.cost >= costs.get(stream, math.inf):
                        break
                    if self._may_extend(stream, link, onward):
                        costs[stream], best[stream] = cost + onward.cost, (link, onward)
                        break

        found, passing = {}, {}
        for stream, (link, onward) in best.items():
            cost, path = costs[stream], (name, *onward.path)
            relays = (link.relay, *onward.relays) if self._combines else ()
            if onward.source == name:
                found[stream] = cost, tuple(map(LinkId, path, path[1:], (*relays, *_NO_RELAYS)))
            elif cost <= onward.cost_limit:
                passing[stream] = Distance(cost, *onward[1:-2], path, relays)
        return found, passing

    def _may_extend(self, stream: str, link: LinkId, onward: Distance) -> bool:
        """Whether this node may put that link in front of a neighbour's route."""
        name, part = self._config.name, self._part
        if name in onward.path or link.relay in (onward.source, onward.path[-1]):
            return False
        if link.relay and not self.may_use(stream, link):
            return False
        may_carry = stream in part.streams if onward.is_listed else part.relays
        return onward.source == name or (may_carry and len(onward.path) < onward.hop_limit)

    def _at_destination(self, asked: Mapping[str, Search], now: float) -> dict[str, Distance]:
        name, part, searches = self._config.name, self._part, {}
        distances: dict[str, Distance] = {}
        for stream, spec in part.streams.items():
            if spec.destination != name:
                continue
            search, widen_at = self._searches.get(
                stream, (Search(MAX_PRICE, _FIRST_RING_HOPS), math.inf)
            )
            if stream in asked:
                search, widen_at = asked[stream], math.inf
            elif widen_at == math.inf or now >= widen_at:
                search = Search(MAX_PRICE, min(search.hops * (1 + (now >= widen_at)), MAX_HOPS))
                can_widen = search.hops < self._most_hops
                widen_at = now + self._config.timing.replan if can_widen else math.inf
            searches[stream] = search, widen_at
            is_listed = not part.multi_hop or spec.relays is not None or bool(spec.control)
            hops = min(search.hops, self._most_hops)
            distances[stream] = Distance(
                0.0, search.cost, hops, spec.source, is_listed, (name,), ()
            )
        self._searches = searches
        self.wake_at = min((widen_at for _, widen_at in searches.values()), default=math.inf)
        return distances
